"""What a scan keeps of each member."""

from typing import Any, NamedTuple

import numpy as np

from lsfjax._base.arrays import Array, freeze, namespace, real_dtype
from lsfjax._base.errors import Status
from lsfjax._mesh.public import grid_of
from lsfjax._problem.family import Outline
from lsfjax._solve import Attempt, attempt


class Rows(NamedTuple):
    """Results, with one row a member."""

    energies: Array
    errors: Array
    converged: Array
    status: Array
    L: Array
    center: Array

    @classmethod
    def of(cls, result: Attempt | Status) -> "Rows":
        if isinstance(result, Status):
            return cls(np.nan, np.nan, False, int(result), np.nan, np.nan)
        spectrum = result.spectrum
        ok, mesh = namespace(spectrum).where(spectrum.status == 0, 1.0, np.nan), grid_of(spectrum.mesh)
        return cls(
            spectrum.energies, spectrum.errors, spectrum.converged, spectrum.status, ok * mesh.L, ok * mesh.center
        )

    @classmethod
    def blank(cls, shape: tuple[int, ...], levels: int, outline: Outline) -> "Rows":
        def nan(*extra: int) -> np.ndarray:
            return np.full((*shape, *extra), np.nan, real_dtype())

        return cls(
            nan(levels) * np.complex64(1) if outline.is_complex else nan(levels),
            nan(levels),
            np.zeros((*shape, levels), bool),
            np.zeros(shape, np.int32),
            nan(*outline.axes),
            nan(*outline.axes),
        )

    def take(self, index: Any) -> "Rows":
        return Rows(*(field[index] for field in self))

    def put(self, index: Any, rows: "Rows") -> None:
        for field, new in zip(self, rows, strict=True):
            field[index] = new


def solved(problem: Any, levels: range, options: dict[str, Any]) -> tuple[Rows, Array]:
    """One member's row, and whether it is settled. Both routes run this, with `options` for `attempt`."""
    result = attempt(problem, levels, **options)
    result = result._replace(spectrum=freeze(result.spectrum))
    return Rows.of(result), result.settled & (result.spectrum.status == 0)

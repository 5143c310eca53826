"""The Schrödinger equation in several dimensions, as the user states it."""

import math
from collections.abc import Sequence
from typing import Any

from lsfjax._base import checks
from lsfjax._base.arrays import Array

from .boundaries import Bloch
from .problems import Function, LineProblem, Problem

_FEWEST_AXES, _MOST_AXES = 2, 4


class SchrodingerND(Problem):
    """-sum_i (hbar^2 / 2 mass_i) d^2 psi / dx_i^2 + potential psi = E psi, in two to four dimensions.

    `potential` is called as `V(x, y, ...)` with one number an axis, and then `args` if there are any. It returns a
    number, or a Hermitian matrix of channels.

    Args:
        dims: The number of axes, for all of space.
        domain: In place of `dims`, one interval an axis. An end may be infinite, and solutions decay there.
        mass: One number, or one an axis.
        boundary: "dirichlet", "periodic" or a `Bloch`: one for all axes, or one for each.

    >>> dot = SchrodingerND(lambda x, y: x**2 + 4 * y**2, dims=2, mass=0.5)
    >>> lsf.solve(dot, 4).energies.round(8)
    Array([3., 5., 7., 7.], dtype=float64)
    """

    potential: Function
    mass: tuple[Array, ...]
    hbar: Array
    _axes: tuple[LineProblem, ...]

    def __init__(
        self,
        potential: Function,
        args: Any = None,
        *,
        dims: int | None = None,
        domain: Sequence[tuple[Array, Array]] | None = None,
        mass: Array | Sequence[Array] = 1.0,
        hbar: Array = 1.0,
        boundary: str | Bloch | Sequence[str | Bloch] = "dirichlet",
    ) -> None:
        intervals = _checked_domain(dims, domain)
        masses = checks.per_axis("mass", mass, len(intervals))
        conditions = checks.per_axis("boundary", boundary, len(intervals))
        if any(map(callable, masses)):
            raise TypeError(
                "mass must be a number or one an axis: only Schrodinger takes one that depends on position."
            )
        if not all(isinstance(one, Bloch) or one in ("dirichlet", "periodic") for one in conditions):
            raise ValueError(f"boundary must be 'dirichlet', 'periodic' or a Bloch for each axis, got {boundary!r}.")
        vars(self).update(
            potential=checks.function("potential", potential),
            args=args,
            mass=tuple(checks.positive("mass", one) for one in masses),
            hbar=checks.positive("hbar", hbar),
            _axes=tuple(LineProblem(None, ends, (), one, ()) for ends, one in zip(intervals, conditions, strict=True)),
        )

    @property
    def dims(self) -> int:
        return len(self._axes)

    @property
    def domain(self) -> tuple[tuple[Array, Array], ...]:
        return tuple(axis.domain for axis in self._axes)

    @property
    def boundary(self) -> tuple[str | Bloch, ...]:
        return tuple("dirichlet" if isinstance(axis.boundary, tuple) else axis.boundary for axis in self._axes)


def _checked_domain(dims: Any, domain: Any) -> list[Any]:
    if dims is None and domain is None:
        raise TypeError("SchrodingerND needs dims, for all of space, or a domain with one interval an axis.")
    if dims is not None:
        if isinstance(dims, int) and dims == 1:
            raise ValueError("dims must be between 2 and 4, got 1. For one coordinate, use lsfjax.Schrodinger.")
        dims = checks.integer("dims", dims, _FEWEST_AXES, _MOST_AXES)
    if domain is None:
        return [(-math.inf, math.inf)] * dims
    try:
        intervals = [(low, high) for low, high in domain]
    except (TypeError, ValueError):
        raise TypeError(f"domain must be one interval an axis, such as [(0, 1), (0, 2)], got {domain!r}.") from None
    if not _FEWEST_AXES <= len(intervals) <= _MOST_AXES or dims not in (None, len(intervals)):
        raise ValueError(f"domain must have {dims or 'two to four'} intervals, one an axis, got {len(intervals)}.")
    return intervals


def axes_of(problem: SchrodingerND) -> tuple[LineProblem, ...]:
    """The domain and the boundary of each axis."""
    return problem._axes

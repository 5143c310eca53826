"""How the members of one chunk are solved: at given sizes, or each to the tolerance.

A plan's choices depend only on the scan's arguments and on the chunk in hand, so a resumed scan repeats them.
"""

import functools
import itertools
from typing import Any

import numpy as np

from lsfjax._base.errors import Status
from lsfjax._discrete.line import SIZES
from lsfjax._discrete.mesh import Mesh, grid_of
from lsfjax._solve import Attempt

from .batches import Batches, Rows

_WORTH_COMPILING = 64  # members; fewer are searched one by one sooner than a kernel compiles
_RUNGS = 3


class GivenSizes:
    """The uniform mesh at each given N."""

    def __init__(self, batches: Batches, sizes: list[int], L: Any) -> None:
        self.batches, self.family, self.sizes, self.L = batches, batches.family, sizes, L
        self.typical_N = max(sizes)
        self.family.require_sound(batches.levels, batches.tolerance, N=min(sizes), L=L)

    def __call__(self, index: np.ndarray, chunk: int) -> Rows:
        rows = Rows.blank((len(index), len(self.sizes)), self.batches.levels)
        if not self.family.traceable:
            for (row, member), (column, N) in itertools.product(enumerate(index), enumerate(self.sizes)):
                alone = self.family.attempt(member, self.batches.levels, self.batches.tolerance, N=N, L=self.L)
                rows.put((row, column), Rows.of(alone))
            return rows
        fixed, shared = ({"L": self.L}, {}) if self.L is None or isinstance(self.L, str) else ({}, {"L": self.L})
        for column, N in enumerate(self.sizes):
            # Sizes within a factor of two share one kernel, in which N is traced.
            alike = [size for size in self.sizes if (max(size, 64) - 1).bit_length() == (max(N, 64) - 1).bit_length()]
            if len(set(alike)) == 1:
                result = self.batches(index, chunk, fixed=fixed | {"N": N}, **shared)
            else:
                result = self.batches(index, chunk, fixed=fixed | {"max_N": max(alike)}, N=N, **shared)
            rows.put((slice(None), column), result[0])
        return rows


class ToTolerance:
    """Fitted boxes at growing N, and for the members that still miss, the full search and its meshes."""

    def __init__(self, batches: Batches) -> None:
        self.batches, self.family, self.levels = batches, batches.family, batches.levels
        self.typical_N = next((size for size in SIZES if size >= 2 * self.levels + 24), SIZES[-1])
        self.family.require_sound(self.levels, batches.tolerance)

    def _attempt(self, member: int, **options: Any) -> Attempt | Status:
        return self.family.attempt(member, self.levels, self.batches.tolerance, **options)

    @functools.cached_property
    def ladder(self) -> list[int]:
        """The sizes at which fitted boxes are tried, judged on three members against the full search.

        The search looks at the potential far more closely, so a fitted box that disagrees with it shows a
        family with features too narrow for the ladder.
        """
        sizes = [size for size in SIZES if size >= self.typical_N][: _RUNGS + 2]
        first = len(sizes)
        for member in np.linspace(0, len(self.family.members) - 1, 3 * self.family.uniform).astype(int):
            searched = self._attempt(member)
            if isinstance(searched, Status):
                continue
            for rung, N in enumerate(sizes[:_RUNGS]):
                fitted = self._attempt(member, N=N, L="auto")
                if isinstance(fitted, Attempt) and fitted.settled:
                    a, b = fitted.spectrum, searched.spectrum
                    if np.any(np.abs(a.energies - b.energies) > 10 * (a.errors + b.errors)):
                        return []
                    first = min(first, rung)
                    break
        return sizes[first : first + _RUNGS]

    def __call__(self, index: np.ndarray, chunk: int) -> Rows:
        rows, pending = Rows.blank((len(index), 1), self.levels), np.arange(len(index))
        chunks = len(self.family.members) / len(index)

        def worthwhile() -> bool:
            """Judged as if every chunk were like this one, but a lone straggler says little about the others."""
            return self.family.traceable and (len(pending) - 1) * chunks > _WORTH_COMPILING

        for rung, N in enumerate(self.ladder if worthwhile() else []):
            if not worthwhile():
                break
            size = min(self.batches.capacity(N), chunk if rung == 0 else max(min(chunk, 8), chunk // 16))
            result, settled = self.batches(index[pending], size, fixed={"N": N, "L": "auto"})
            rows.put((pending, 0), result)
            pending = pending[~settled & (result.status != Status.INVALID_INPUT)]

        pause = wait = 0  # searches to make before a mesh is shared again, doubled whenever sharing fails
        while len(pending):
            pilot, pending = pending[0], pending[1:]
            searched = self._attempt(index[pilot])
            rows.put((pilot, 0), Rows.of(searched))
            if isinstance(searched, Status):
                continue
            if (wait := wait - 1) < 0 and searched.settled and worthwhile():
                mesh, before = Mesh(grid_of(searched.spectrum.mesh).standardized(spare=True)), len(pending)
                pending = self._share(mesh, index, pending, rows)
                pause = wait = 0 if len(pending) < before else 2 * pause + 1
        return rows

    def _share(self, mesh: Mesh, index: np.ndarray, pending: np.ndarray, rows: Rows) -> np.ndarray:
        """Try one member's mesh on those after it, for as long as it serves. Returns who is still pending."""
        size = min(self.batches.capacity(mesh.N), 8 * self.batches.devices.size)
        left = np.ones(len(pending), bool)
        for start in range(0, len(pending), size):
            batch = pending[start : start + size]
            result, settled = self.batches(index[batch], size, fixed={}, mesh=mesh)
            rows.put((batch[settled], 0), result.take(settled))
            left[start : start + size] = ~settled
            if settled.mean() < 0.25:
                break
        return pending[left]

"""How the members of one chunk are solved: at given sizes, or each to the tolerance.

A plan's choices depend only on the scan's arguments and on the chunk in hand, so a resumed scan repeats them.
"""

import dataclasses
import functools
import itertools
from typing import Any

import numpy as np

from lsfjax._adapt.real_levels.meshes import AMPLE, LARGEST_UNIFORM
from lsfjax._axes.even import SIZES
from lsfjax._base.errors import Status
from lsfjax._mesh.public import Mesh, grid_of
from lsfjax._problem.family import Outline
from lsfjax._solve import Attempt

from .batches import Batches, Size
from .family import Family
from .rows import Rows

# So few members are searched one by one sooner than a batch is compiled. A whole scan of so few on one axis is
# searched in any case, since that is soon done and looks more closely.
_FEW = 64
_FEW_FOR_NUMPY = 2
_RUNGS = 3
_STRAGGLERS = 64  # in a compiled batch of a later rung
_STILL_SERVING = 0.25  # of a batch: a mesh that settles fewer is not tried on members that are even less alike


class GivenSizes:
    """The uniform mesh at each given N."""

    def __init__(self, batches: Batches, sizes: list[Size], L: Any) -> None:
        self.batches, self.family, self.sizes, self.L = batches, batches.family, sizes, L
        self.largest = max(sizes, key=np.prod)
        self.chunk = batches.chunk(self.largest)
        self.family.require_sound(batches.levels, batches.tolerance, N=min(sizes, key=np.prod), L=L)

    def __call__(self, index: np.ndarray, chunk: int) -> Rows:
        rows = Rows.blank((len(index), len(self.sizes)), len(self.batches.levels), self.family.outline)
        if not self.family.traceable:
            for (row, member), (column, N) in itertools.product(enumerate(index), enumerate(self.sizes)):
                alone = self.family.attempt(member, self.batches.levels, self.batches.tolerance, N=N, L=self.L)
                rows.put((row, column), Rows.of(alone))
            return rows
        size = min(chunk, self.batches.capacity(self.largest))
        fixed, shared = ({"L": self.L}, {}) if self.L is None or isinstance(self.L, str) else ({}, {"L": self.L})
        for column, N in enumerate(self.sizes):
            alike = [N] if self.family.outline.axes else [size for size in self.sizes if _octave(size) == _octave(N)]
            if len(set(alike)) == 1 or not self.batches.compiles:
                result = self.batches(index, size, fixed=fixed | {"N": N}, **shared)
            else:
                result = self.batches(index, size, fixed=fixed | {"max_N": max(alike)}, N=N, **shared)
            rows.put((slice(None), column), result[0])
        return rows


def _octave(N: Any) -> int:
    """Sizes of one axis that are within a factor of two share one kernel, in which N is traced."""
    return (max(N, 64) - 1).bit_length()


class ToTolerance:
    """Fitted boxes at growing N, and for the members that still miss, the full search and its meshes."""

    def __init__(self, batches: Batches) -> None:
        self.batches, self.family, self.levels = batches, batches.family, batches.levels
        self.members = self.family.members
        self.typical_N = next((size for size in SIZES if size >= 2 * self.levels.stop + 24), SIZES[-1])
        self.family.require_sound(self.levels, batches.tolerance)

    def _attempt(self, member: int, **options: Any) -> Attempt | Status:
        return self.family.attempt(member, self.levels, self.batches.tolerance, **options)

    @functools.cached_property
    def central(self) -> "_Pilot":
        member = self.members.most_central(self.members.sample)
        return _Pilot(self.family, member, self._attempt(member, thrifty=True))

    @functools.cached_property
    def chunk(self) -> int:
        batched = self._worthwhile(len(self.members), len(self.members))
        if batched and not self.ladder and self.central.mesh:
            return self.batches.chunk(self.central.mesh)
        return self.batches.chunk(self.typical_N) if batched and self.ladder else self.batches.capacity(self.typical_N)

    @functools.cached_property
    def ladder(self) -> list[int]:
        """The sizes at which fitted boxes are tried, judged on three members against the full search.

        The search looks at the potential far more closely, so a fitted box that disagrees with it shows a
        family with features too narrow for the ladder.
        """
        sizes = [size for size in SIZES if size >= self.typical_N][: _RUNGS + 2]
        if not self.family.outline.uniform or self.typical_N * max(self.family.outline.channels, 1) > LARGEST_UNIFORM:
            return []
        central, rungs = self.central, sizes[:_RUNGS]
        on_elements = central.mesh and central.mesh.kind != "uniform"
        if on_elements and (central.is_rough or not self._fitted([central.member], rungs[-1])[1].all()):
            return []
        searches = {member: self._attempt(member) for member in (0, len(self.members) - 1)} | {
            central.member: central.searched
        }
        left = {member: Rows.of(found) for member, found in searches.items() if isinstance(found, Attempt)}
        first = len(sizes)
        for rung, N in enumerate(rungs):
            members = list(left)
            if not members:
                break
            rows, settled = self._fitted(members, N)
            for row in np.flatnonzero(settled):
                a, b, first = rows.take(row), left.pop(members[row]), min(first, rung)
                if np.any(np.abs(a.energies - b.energies) > 10 * (a.errors + b.errors)):
                    return []
        return sizes[first : first + _RUNGS]

    def _fitted(self, members: list[int], N: int) -> tuple[Rows, np.ndarray]:
        return self.batches.few(np.array(members), N=N, L="auto")

    def _worthwhile(self, pending: int, chunk: int) -> bool:
        """Whether a batch is quicker than the search. Compiled code serves all chunks, taken to be like this one.

        Only the search can tell that no complex level has come out of the continuum.
        """
        outline = self.family.outline
        is_small = len(self.members) <= _FEW and not (outline.axes or outline.channels)
        few = _FEW if self.batches.compiles or is_small else _FEW_FOR_NUMPY
        share = len(self.members) / chunk if self.batches.compiles else 1
        return self.family.traceable and not outline.is_complex and (pending - 1) * share > few

    def __call__(self, index: np.ndarray, chunk: int) -> Rows:
        rows, pending = Rows.blank((len(index), 1), len(self.levels), self.family.outline), np.arange(len(index))

        def worthwhile() -> bool:
            return self._worthwhile(len(pending), len(index))

        for rung, N in enumerate(self.ladder if worthwhile() else []):
            if not worthwhile():
                break
            padded = rung > 0 and self.batches.compiles
            size = min(self.batches.capacity(N), max(min(chunk, 8), min(chunk // 16, _STRAGGLERS)) if padded else chunk)
            result, settled = self.batches(index[pending], size, fixed={"N": N, "L": "auto"})
            rows.put((pending, 0), result)
            pending = pending[~settled & (result.status != Status.INVALID_INPUT)]
        if worthwhile() and not self.ladder and self.central.mesh:
            pending = self._share(self.central, index, pending, rows, chunk)

        pause = wait = 0  # searches to make before a mesh is shared again, doubled whenever sharing fails
        while len(pending):
            # After `_share` they are in order of distance from the last pilot, so this one lies amid others.
            row, pending = pending[len(pending) // 2], np.delete(pending, len(pending) // 2)
            pilot = _Pilot(self.family, index[row], self._attempt(index[row]))
            rows.put((row, 0), Rows.of(pilot.searched))
            if (wait := wait - 1) < 0 and worthwhile() and pilot.mesh:
                before, pending = len(pending), self._share(pilot, index, pending, rows, chunk)
                pause = wait = 0 if len(pending) < before else 2 * pause + 1
        return rows

    def _share(self, pilot: "_Pilot", index: np.ndarray, pending: np.ndarray, rows: Rows, chunk: int) -> np.ndarray:
        """Try one member's mesh on those most like it, for as long as it serves. Returns who is still pending."""
        assert pilot.mesh is not None
        pending = pending[np.argsort(self.members.distances(index[pending], pilot.member), kind="stable")]
        size = min(self.batches.capacity(pilot.mesh), chunk)
        left, start, step = np.ones(len(pending), bool), 0, size * self.batches.threads
        while start < len(pending):
            batch = pending[start : start + step]
            result, settled = self.batches(index[batch], size, fixed={}, mesh=pilot.mesh)
            rows.put((batch[settled], 0), result.take(settled))
            left[start : start + step] = ~settled
            if settled[-size:].mean() < _STILL_SERVING:
                break
            start, step = start + step, 4 * step if settled.all() else size
        return pending[left]


@dataclasses.dataclass
class _Pilot:
    """A member that has had the full search."""

    family: Family
    member: int
    searched: Attempt | Status

    @functools.cached_property
    def operator(self) -> Any:
        return self.family.operator(self.member)

    @property
    def is_rough(self) -> bool:
        """Against an end of the domain or across a jump, the uniform mesh converges only as a power of N."""
        assert self.mesh is not None
        axis = grid_of(self.mesh).elements
        return bool(np.isin(axis.edges, self.operator.geometry.breakpoints).any() or len(axis.switches.edges))

    @functools.cached_property
    def mesh(self) -> Mesh | None:
        """For its neighbors, if it has one worth sharing."""
        if isinstance(self.searched, Status) or not self.searched.settled:
            return None
        if not self.family.traceable or self.family.outline != Outline.of(self.operator):
            return None  # two of its deltas have met
        grid = grid_of(self.searched.spectrum.mesh)
        return Mesh(grid.for_neighbors(self.operator, finer=grid.kind == "uniform" or self.searched.share_used > AMPLE))

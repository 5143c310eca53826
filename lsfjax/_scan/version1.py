"""How a chunk of format 1 is known. It has samples of its two end members, and of the others only their results."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import eps, freeze
from lsfjax._base.errors import Status
from lsfjax._problem.operator import Operator

from .family import BAD_NUMBERS, Family
from .plans import GivenSizes, ToTolerance
from .rows import Rows

_ROUNDINGS = 1000  # by which two machines may differ
_ESTIMATES = 10  # by which two meshes may differ, in units of their estimated errors
# To solve every member again would undo the checkpoint. So beyond this many, only every so many are.
_ALL_UP_TO, _LARGEST_STRIDE = 1024, 31


class Probe(NamedTuple):
    member: int
    x: np.ndarray
    values: np.ndarray  # p, q and w at x, then the knots and end conditions. NaN alone if the member is invalid

    def matches(self, family: Family) -> bool:
        try:
            operator = Operator.of(family.problem(self.member))
            geometry = freeze(operator.geometry)
            with np.errstate(all="ignore"):
                new = np.concatenate(
                    [*operator.curve(self.x), geometry.breakpoints, geometry.conditions.ravel(), [geometry.wrap]]
                )
        except BAD_NUMBERS:
            new = np.full(1, np.nan)
        return _agree(new, self.values)


def probes_in(archive: Mapping[str, np.ndarray]) -> list[Probe]:
    return [Probe(int(i), archive[f"probe_x_{i}"], archive[f"probe_{i}"]) for i in archive["probed"]]


def _agree(new: np.ndarray, stored: np.ndarray) -> bool:
    """Equal but for rounding, which differs between machines. Near a zero, the neighbors set its scale."""
    if new.shape != stored.shape:
        return False
    with np.errstate(all="ignore"):
        size = np.abs(np.nan_to_num(stored, posinf=0, neginf=0))
        scale = np.maximum(size, np.minimum(np.roll(size, 1), np.roll(size, -1)) + np.quantile(size, 0.1))
        close = np.abs(new - stored) <= _ROUNDINGS * eps() * scale
        return bool(np.all(close | (new == stored) | (np.isnan(new) & np.isnan(stored))))


def first_changed(plan: GivenSizes | ToTolerance, unprobed: np.ndarray, results: Rows, chunk: int) -> int | None:
    """Solve members of `unprobed` again, and return the first whose stored result is not that of this family."""
    chosen = unprobed[:: int(np.clip(-(-len(unprobed) // _ALL_UP_TO), 1, _LARGEST_STRIDE))]
    for first in range(0, len(chosen), chunk):
        index = chosen[first : first + chunk]
        new, stored = plan(index, chunk), results.take(index)
        # Another failure that has turned into a result may be the merit of a newer solver.
        changed = (new.status != stored.status) & np.isin(stored.status, [Status.OK, Status.INVALID_INPUT])
        shift = np.abs(new.energies - stored.energies)
        scale = np.abs(stored.energies).max(axis=-1, keepdims=True)
        moved = shift > _ESTIMATES * (new.errors + stored.errors) + _ROUNDINGS * eps() * scale
        if isinstance(plan, ToTolerance):
            moved &= new.converged & stored.converged  # the others depend on the mesh
        elif plan.L != "auto":
            moved |= _beyond_rounding(plan, index, stored, shift)
        if (found := (changed | moved.any(axis=-1)).any(axis=-1)).any():
            return int(index[found.argmax()])
    return None


def _beyond_rounding(plan: GivenSizes, index: np.ndarray, stored: Rows, shift: np.ndarray) -> np.ndarray:
    """These arguments fix the matrix, so the levels must agree to its rounding, however large their errors are."""
    rounding = _ROUNDINGS * eps() * np.square(plan.sizes)[None, :, None]
    beyond = shift > rounding * np.abs(stored.energies).max(axis=-1, keepdims=True)
    # Levels near 0 say nothing of the matrix's size. Its kinetic part does.
    for row in np.flatnonzero(beyond.any(axis=(1, 2))):
        p = Operator.of(plan.family.problem(index[row])).frozen(np.nan_to_num(stored.center[row])).p
        beyond[row] &= shift[row] > rounding[0] * (p / stored.L[row] ** 2)[:, None]
    return beyond

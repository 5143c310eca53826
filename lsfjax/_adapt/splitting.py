"""Refine an axis of elements by splitting those that carry too much of the error."""

import dataclasses
from collections.abc import Callable, Iterable

import numpy as np

from lsfjax._axes.elements.polynomials import DEGREE
from lsfjax._base.arrays import eps
from lsfjax._eigen import Shift
from lsfjax._mesh import Grid, Solution

from .criterion import MESH_SHARE, Criterion
from .layout import SHORTEST
from .loop import adapt

_GRADING = 0.2  # Elements that close in on a singular point shrink by this factor each.
_MOST_LAYERS = 8  # One round adds at most this many of them.
_MOST_ROUNDS = 100
_NEGLIGIBLE_SHARE = 0.1  # The elements that are not split hold at most this share of the tolerance together.
_OUTWEIGHED = 1e-6  # An error this far below the worst element's may be a side effect of that one.
_LATTICE, _ALIKE = 32, 0.7  # From this many elements on, all those of that share of the worst one's length are split.


class Splitter:
    """It halves elements, and counts its cuts on each side of each point that may be singular.

    Where halving did not help, the error sits on the point itself, and ever more layers are graded towards it.
    `jumps` may name a better place than the middle for the elements between its arguments, or NaN. In a symmetric
    problem, `mirrored` makes edges symmetric.
    """

    def __init__(
        self,
        singular_points: Iterable[float],
        jumps: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
        mirrored: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        self._visits = {(point, side): 0 for point in singular_points for side in (-1, 1)}
        self._jumps, self.mirrored = jumps, mirrored

    def __call__(self, edges: np.ndarray, chosen: np.ndarray, most: int) -> np.ndarray:
        """The edges after the `chosen` elements are split, in that order, while there are fewer than `most`."""
        lows, highs, cuts = edges[chosen], edges[chosen + 1], []
        jumps = np.nan * lows if self._jumps is None else self._jumps(lows, highs)
        for low, high, jump in zip(lows, highs, jumps, strict=True):
            shortest = max(SHORTEST * eps() * max(abs(low), abs(high)), eps() ** 3 * (edges[-1] - edges[0]))
            new = [jump] if low + shortest < jump < high - shortest else self._graded(low, high)
            cuts += [cut for cut in new if min(cut - low, high - cut) > shortest]
        edges = np.union1d(edges, cuts[: max(most + 1 - len(edges), 0)])
        return edges if self.mirrored is None else self.mirrored(edges)

    def _graded(self, low: float, high: float) -> list[float]:
        cuts = [(low + high) / 2]
        for end, side in ((low, 1), (high, -1)):
            if (end, side) in self._visits:
                layers = np.arange(1, min(2 * self._visits[end, side], _MOST_LAYERS) + 1)
                cuts += list(end + side * (high - low) / 2 * _GRADING**layers)
                self._visits[end, side] += 1
        return cuts


def split_until_met(
    criterion: Criterion,
    grid: Grid,
    solve: Callable[[Grid], Solution],
    splitter: Splitter,
    is_held_back: Callable[[Solution], bool],
) -> Solution:
    """The caller says whether a solution `is_held_back` by something that splitting does not mend."""
    most = criterion.max_N // DEGREE

    def refine(grid: Grid, solution: Solution) -> Grid | None:
        if criterion.from_mesh(solution) <= MESH_SHARE or is_held_back(solution):
            return None
        edges = splitter(grid.edges, _marked(criterion, solution, splitter.mirrored is not None), most)
        if not len(grid.edges) < len(edges) <= most + 1:
            return None
        axis = grid.elements.split_at(edges)
        if not (solution.first or grid.symmetry.has_complex_levels):  # the lowest level is now known
            axis = dataclasses.replace(axis, shift=Shift(solution.energies[0] - axis.shift.step / 2, axis.shift.step))
        return grid.with_axes([axis])

    return adapt(grid, solve, refine, rounds=_MOST_ROUNDS, criterion=criterion)


def _marked(criterion: Criterion, solution: Solution, symmetric: bool) -> np.ndarray:
    """The elements to split, for the levels or for their derivatives, the worst first."""
    shares = criterion.by_part(solution).max(axis=2)
    if symmetric:
        shares = np.maximum(shares, shares[:, ::-1])
    least = np.maximum(_NEGLIGIBLE_SHARE / shares.shape[1], _OUTWEIGHED * shares.max(axis=1, keepdims=True))
    chosen = np.flatnonzero(np.any(shares > least, axis=0))
    chosen = chosen[np.argsort(-shares.max(axis=0)[chosen], kind="stable")]
    widths = np.diff(solution.grid.edges)
    if len(widths) < _LATTICE or not _crowded(criterion, solution) or widths[chosen[0]] < np.median(widths) / 4:
        return chosen
    return np.append(chosen, np.setdiff1d(np.flatnonzero(widths > _ALIKE * widths[chosen[0]]), chosen))


def _crowded(criterion: Criterion, solution: Solution) -> bool:
    """Whether a level that is not wanted lies within the error of one that is.

    In a deep lattice the levels then take turns, each in a well of its own, so all wells are refined together.
    """
    rows, gaps = solution.rows(criterion.levels), np.pad(np.abs(np.diff(solution.energies)), 1, constant_values=np.inf)
    return bool(min(gaps[rows.start], gaps[min(rows.stop, len(gaps) - 1)]) < solution.errors[rows].max())

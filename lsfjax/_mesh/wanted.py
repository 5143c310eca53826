"""Which levels are wanted: a range of indices, or all those in an interval of energy."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from lsfjax._base import checks
from lsfjax._base.arrays import freeze, traced

from .grid import Grid
from .solution import Solution
from .solve import count_below

DEFAULT_LEVELS = 10
_MOST_DOUBT = 1e-9  # No error, however large, draws a level in from further than this share of the span.


class Window(NamedTuple):
    """It holds bound levels only. One that lies within its error of an end counts as inside."""

    low: float
    high: float

    @classmethod
    def of(cls, window: Any) -> Self:
        ends = freeze(checks.pair("window", window))
        if traced(ends):
            raise ValueError("window fixes an array's shape, so under jit or vmap pass a range of levels instead.")
        low, high = (checks.number("window", end, "a pair of energies", lambda E: not math.isnan(E)) for end in ends)
        if not low < high:
            raise ValueError(f"window must be (low, high) with low < high, got ({low}, {high}).")
        return cls(low, high)

    def counted_on(self, grid: Grid, operator: Any) -> range:
        """The indices of the levels that a mesh has in it, with a neighbor on each side."""
        finite = np.isfinite(self)
        counts = count_below(grid, operator.without_derivatives(), np.where(finite, self, 0.0))
        start, stop = np.where(finite, np.nan_to_num(counts), 0).astype(int).tolist()
        return range(max(start - 1, 0), max(start, stop) + 1)

    def solved_by(
        self, solve: Callable[[range], Solution], first: range, most: float = math.inf
    ) -> tuple[Solution, range]:
        """Ask for more levels until the outermost lie outside the window, which proves that none is missing."""
        solved, wider = None, first
        while solved != (wider := range(int(min(wider.start, most - 1)), int(min(wider.stop, most)))):
            solved, solution = wider, solve(wider)
            (below, above), more = self._outside(solution, solved), 2 + len(solved) // 2
            wider = range(
                solved.start if below[0] else max(solved.start - more, 0), solved.stop + more * (not above[-1])
            )
        return solution, self.inside(solution, wider)

    def remedy(self, has_continuum: bool) -> str:
        """The advice for a window that holds too many levels."""
        if self == BOUND:
            return "Pass a number for levels."
        return "End the window well below the continuum." if has_continuum else "Give the window an upper end."

    def infinitely_many(self, *, has_continuum: bool) -> ValueError:
        cause = "has a long-range attractive tail" if has_continuum else "has no continuum"
        return ValueError(f"This problem {cause}, so it has infinitely many bound levels. {self.remedy(has_continuum)}")

    def inside(self, solution: Solution, solved: range) -> range:
        found = solved.start + np.flatnonzero(~np.logical_or(*self._outside(solution, solved)))
        return range(found[0], found[-1] + 1) if len(found) else range(0)

    def _outside(self, solution: Solution, solved: range) -> tuple[np.ndarray, np.ndarray]:
        energies, errors, bound = (
            part[solution.rows(solved)] for part in freeze((solution.energies, solution.errors, solution.bound))
        )
        energies, errors = energies.real, np.minimum(errors, _MOST_DOUBT * solution.span)
        return bound & (energies + errors < self.low), ~bound | (energies - errors > self.high)


BOUND = Window(-math.inf, math.inf)


def wanted_levels(levels: Any, window: Any = None) -> range | Window | None:
    """What the user asked for, checked. None is the default."""
    if window is not None:
        if levels is not None:
            raise ValueError(
                f"levels and window each say which levels are wanted: pass one, got levels={levels!r} too."
            )
        return Window.of(window)
    if isinstance(levels, str):
        checks.choice("levels, if not a number or a range,", levels, ["bound"])
        return BOUND
    if not isinstance(levels, range):
        return None if levels is None else range(checks.integer("levels", levels, 1))
    if not levels or levels.start < 0 or levels.step < 0:
        raise ValueError(f"levels must be a rising range of indices, from 0 or more, that is not empty, got {levels}.")
    return range(levels.start, levels[-1] + 1, levels.step)


def within(levels: range | Window | None, unknowns: int, *, plain: bool = True) -> range:
    """The levels to solve for first, on a mesh with so many functions. A `plain` one has one axis and one channel."""
    if not isinstance(levels, range):
        return range(min(DEFAULT_LEVELS, unknowns))
    if levels.stop > unknowns:
        shown, count = levels if levels.start else levels.stop, f"N - 1 = {unknowns}" if plain else unknowns
        raise ValueError(f"levels must be at most {count}, the number of functions, got {shown}.")
    return levels

"""What a search is after, how far a solution is from it, and what to tell the user if it stays there."""

import dataclasses

import numpy as np

from lsfjax._base.arrays import Array
from lsfjax._base.errors import raise_if_known
from lsfjax._discrete.interface import Grid, Solution
from lsfjax._discrete.tolerance import Tolerance
from lsfjax._problem.equation import Equation

_NEARLY_FULL = 0.7  # of max_N: one more round of splitting would pass it
_GRADED = 1e-11  # of the box: an element this short has been closing in on a singular point


@dataclasses.dataclass(frozen=True)
class Goal:
    """Levels that are not bound belong to the box, and no mesh makes them right, so they are not judged."""

    equation: Equation
    tolerance: Tolerance
    levels: int
    max_N: int

    def solve(self, grid: Grid) -> Solution:
        solution = grid.solve(self.equation, self.levels)
        raise_if_known(solution.status)
        return solution

    def _ratios(self, solution: Solution, errors: Array, room: Array) -> Array:
        return np.where(solution.bound, np.nan_to_num(errors / room, nan=np.inf), 0)[..., : self.levels]

    def misses(self, solution: Solution) -> Array:
        """Each level's error over what it may be."""
        return self._ratios(solution, solution.errors, self.tolerance.allowed(solution))

    def met(self, solution: Solution) -> bool:
        return bool(solution.bound[: self.levels].all() and self.misses(solution).max() <= 1)

    def excess(self, solution: Solution, part: Array) -> Array:
        """The worst ratio of a `part` of the errors to the room that rounding leaves, or to the rounding itself."""
        room = np.maximum(self.tolerance.allowed(solution) - solution.rounding, solution.rounding / 4)
        return self._ratios(solution, part, room).max(axis=-1)

    def advice(self, solution: Solution) -> str:
        """The likely cause of a missed tolerance, and its remedy."""
        grid, worst = solution.grid, self.misses(solution).argmax()
        half_error, widths = solution.errors[worst] / 2, np.diff(grid.edges)
        if _NEARLY_FULL * self.max_N < grid.N:
            return f"The mesh is limited by max_N = {self.max_N}: raise it, and list any jump or kink in `breakpoints`."
        if solution.wall_errors[worst] > half_error:
            return "The state does not die out within reach. Check the potential far out, or set `domain`."
        graded = widths.min() < _GRADED * grid.L
        if solution.rounding[worst] > half_error and not graded:
            return "Rounding allows no better. Loosen rtol or atol, or use lsfjax.precise."
        element = widths.argmin() if graded else solution.mesh_errors[:, worst].argmax()
        return (
            f"The error gathers near x = {grid.edges[element : element + 2].mean():.6g}. If a coefficient jumps or "
            "is singular there, list the point in `breakpoints`. If it is listed already, the singularity is too "
            "strong to resolve, and may be too strong for a lowest level to exist."
        )

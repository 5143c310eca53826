"""What a search is after, how far a solution is from it, and what to tell the user if it stays there."""

import dataclasses

import numpy as np

from lsfjax._base.arrays import Array
from lsfjax._base.errors import raise_if_known
from lsfjax._discrete.derivative_errors import DerivativeErrors
from lsfjax._discrete.interface import Grid, Solution
from lsfjax._discrete.tolerance import Tolerance
from lsfjax._discrete.walls import tail_errors
from lsfjax._problem.equation import Equation
from lsfjax._problem.frobenius import SingularEnd
from lsfjax._problem.variations import Differentiated

from .limits import remedy_for

_NEARLY_FULL = 0.7  # of max_N: one more round of splitting would pass it
_GRADED = 1e-11  # of the box: an element this short has been closing in on a singular point
_DERIVATIVE_MARGIN = 1e-3  # the search aims this far below the error at which a derivative is reported


@dataclasses.dataclass(frozen=True)
class Goal:
    """Levels that are not bound belong to the box, and no mesh makes them right, so they are not judged.

    Errors are measured in what they may be. Where there are two rows, those of the derivatives are the second.
    """

    equation: Equation
    tolerance: Tolerance
    levels: range
    max_N: int
    differentiated: Differentiated | None
    singular_ends: tuple[SingularEnd, ...]
    band_bottom: float  # no level above this is bound, whatever the samples beyond the walls show
    thrifty: bool = False  # whether the mesh will serve many problems, so that a smaller one is worth looking for

    def solve(self, grid: Grid, *, smooth: bool = False) -> Solution:
        """Where the region is known to be `smooth`, no look between the points is needed."""
        solution = self.with_bands(grid.solve(self.equation, self.levels, surveyed=smooth))
        raise_if_known(solution.status)
        if self.differentiated is None:
            return solution
        errors = grid.derivative_errors(self.equation, self.differentiated, solution.states)
        return dataclasses.replace(solution, derivative_errors=errors)

    def with_bands(self, solution: Solution) -> Solution:
        return dataclasses.replace(solution, threshold=min(solution.threshold, self.band_bottom))

    def bound(self, solution: Solution) -> np.ndarray:
        return solution.bound[solution.rows(self.levels)]

    def _ratios(self, solution: Solution, errors: Array, room: Array) -> Array:
        return np.where(solution.bound, np.nan_to_num(errors / room, nan=np.inf), 0)[..., solution.rows(self.levels)]

    def _of_derivatives(self, solution: Solution, part: str) -> Array:
        errors = solution.derivative_errors or DerivativeErrors.zero(*solution.mesh_errors.shape)
        return self._ratios(solution, getattr(errors, part), _DERIVATIVE_MARGIN * self.tolerance.derivative_rtol)

    def _of_levels(self, solution: Solution, errors: Array) -> Array:
        """A part of the errors, over the room that rounding leaves, or over the rounding itself."""
        room = np.maximum(self.tolerance.allowed(solution) - solution.rounding, solution.rounding / 4)
        return self._ratios(solution, errors, room)

    def misses(self, solution: Solution) -> np.ndarray:
        """The worst error of the levels, and that of their derivatives."""
        levels = self._ratios(solution, solution.errors, self.tolerance.allowed(solution))
        return np.array([levels.max(), self._of_derivatives(solution, "total").max()])

    def met(self, solution: Solution) -> bool:
        return bool(self.bound(solution).all() and self.misses(solution).max() <= 1)

    def rank(self, solution: Solution) -> tuple[int, float, float]:
        """Smaller is better. The levels come first."""
        levels, derivatives = self.misses(solution)
        return -self.bound(solution).sum(), max(levels, 1), max(levels, derivatives)

    def by_part(self, solution: Solution) -> np.ndarray:
        """With the axes (levels or derivatives, part of the mesh, level)."""
        return np.stack([self._of_levels(solution, solution.mesh_errors), self._of_derivatives(solution, "mesh")])

    def from_mesh(self, solution: Solution) -> float:
        return self.by_part(solution).sum(axis=1).max()

    def from_walls(self, solution: Solution) -> float:
        return max(self._of_levels(solution, solution.wall_errors).max(), self._of_derivatives(solution, "walls").max())

    def advice(self, solution: Solution) -> str:
        """The likely cause of a missed tolerance, and its remedy."""
        grid, ratios = solution.grid, self._ratios(solution, solution.errors, self.tolerance.allowed(solution))
        if _NEARLY_FULL * self.max_N < grid.N:
            return f"The mesh is limited by max_N = {self.max_N}. {remedy_for(self.max_N)}"
        if ratios.max() <= 1 and solution.derivative_errors is not None:
            return self._advice_on_derivatives(solution)
        worst, widths = self.levels[ratios.argmax()] - solution.first, np.diff(grid.edges)
        half_error = solution.errors[worst] / 2
        if solution.wall_errors[worst] > half_error:
            return "The state does not die out within reach. Check the potential far out, or set `domain`."
        if self.equation.tails and tail_errors(self.equation, solution.states)[worst] > half_error:
            return "The state reaches where the potential's formula overflows or loses its digits. Rewrite the formula."
        graded = widths.min() < _GRADED * grid.L
        if solution.rounding[worst] > half_error and not graded:
            return "Rounding allows no better. Loosen rtol or atol, or use lsfjax.precise."
        element = widths.argmin() if graded else solution.mesh_errors[:, worst].argmax()
        return (
            f"The error gathers near x = {grid.edges[element : element + 2].mean():.6g}. If a coefficient jumps or "
            "is singular there, list the point in `breakpoints`. If it is listed already, the singularity is too "
            "strong to resolve, and may be too strong for a lowest level to exist."
        )

    def _advice_on_derivatives(self, solution: Solution) -> str:
        shares = self._of_derivatives(solution, "mesh").max(axis=1)
        if self.from_walls(solution) > shares.sum():
            return (
                "A coefficient's change with a parameter grows faster than the states decay, so they may be infinite."
            )
        element = shares.argmax()
        return (
            "A coefficient's change with a parameter is too singular, too rough or undefined near "
            f"x = {solution.grid.edges[element : element + 2].mean():.6g}, so they may be infinite. If a singularity "
            "moves with the parameter, list its place in `breakpoints` or `domain` as a function of the parameter."
        )

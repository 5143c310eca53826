"""What a search is after, and what to tell the user if it stays out of reach."""

import dataclasses

import numpy as np

from lsfjax._base.errors import raise_if_known
from lsfjax._choose.judge import Judge
from lsfjax._discrete.interface import Grid, Solution
from lsfjax._discrete.states import LineStates
from lsfjax._discrete.walls import tail_errors
from lsfjax._problem.frobenius import SingularEnd
from lsfjax._problem.operator import Operator

from .limits import remedy_for

_NEARLY_FULL = 0.7  # of max_N: one more round of splitting would pass it
_GRADED = 1e-11  # of the box: an element this short has been closing in on a singular point


@dataclasses.dataclass(frozen=True)
class Goal(Judge):
    operator: Operator
    max_N: int
    singular_ends: tuple[SingularEnd, ...]
    band_bottom: float  # no level above this is bound, whatever the samples beyond the walls show
    thrifty: bool = False  # whether the mesh will serve many problems, so that a smaller one is worth looking for

    def solve(self, grid: Grid, *, smooth: bool = False) -> Solution:
        """Where the region is known to be `smooth`, no look between the points is needed."""
        solution = self.with_bands(grid.solve(self.operator, self.levels, surveyed=smooth))
        raise_if_known(solution.status)
        return self.with_derivative_errors(grid, solution)

    def with_bands(self, solution: Solution) -> Solution:
        return dataclasses.replace(solution, threshold=min(solution.threshold, self.band_bottom))

    def advice(self, solution: Solution) -> str:
        """The likely cause of a missed tolerance, and its remedy."""
        grid, ratios = solution.grid, self.ratios(solution, solution.errors, self.tolerance.allowed(solution))
        if _NEARLY_FULL * self.max_N < grid.N:
            return f"The mesh is limited by max_N = {self.max_N}. {remedy_for(self.max_N, self.operator.channels)}"
        if ratios.max() <= 1 and solution.derivative_errors is not None:
            return self._advice_on_derivatives(solution)
        worst, widths = self.levels[ratios.argmax()] - solution.first, np.diff(grid.edges)
        half_error = solution.errors[worst] / 2
        if solution.wall_errors[worst] > half_error:
            return "The state does not die out within reach. Check the potential far out, or set `domain`."
        assert isinstance(solution.states, LineStates)
        if self.operator.tails and tail_errors(self.operator, solution.states)[worst] > half_error:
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
        shares = self.of_derivatives(solution, "mesh").max(axis=1)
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

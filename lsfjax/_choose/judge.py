"""What the searches share: how far a solution is from the tolerance, and what they return."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from lsfjax._base.arrays import Array, inside_jit, traced
from lsfjax._discrete.derivative_errors import DerivativeErrors
from lsfjax._discrete.interface import Grid, Solution
from lsfjax._discrete.tolerance import Tolerance
from lsfjax._problem.variations import Differentiated

_DERIVATIVE_MARGIN = 1e-3  # the search aims this far below the error at which a derivative is reported
OF_ROUNDING = "Rounding allows no better. Loosen rtol or atol."
_NOT_TRACEABLE = (
    "The search for a mesh needs the problem's values, which are not known under jit, vmap, jax.checkpoint or a "
    "lax loop. Pass N, or pass the mesh of a solve made outside, as in solve(problem, mesh=earlier.mesh). For many "
    "problems at once, use lsfjax.scan."
)


class Found(NamedTuple):
    solution: Solution
    levels: range
    advice: str  # what to do if a level has missed the tolerance


def require_known(*frozen: Any) -> None:
    if inside_jit() or traced(frozen):
        raise ValueError(_NOT_TRACEABLE)


@dataclasses.dataclass(frozen=True)
class Judge:
    """Levels that are not bound belong to the box, and no mesh makes them right, so they are not judged.

    Errors are measured in what they may be. Where there are two rows, those of the derivatives are the second.
    """

    operator: Any
    tolerance: Tolerance
    levels: range
    differentiated: Differentiated | None

    def with_derivative_errors(self, grid: Grid, solution: Solution) -> Solution:
        if self.differentiated is None:
            return solution
        errors = grid.derivative_errors(self.operator, self.differentiated, solution.states)
        return dataclasses.replace(solution, derivative_errors=errors)

    def bound(self, solution: Solution) -> np.ndarray:
        return solution.bound[solution.rows(self.levels)]

    def ratios(self, solution: Solution, errors: Array, room: Array) -> Array:
        return np.where(solution.bound, np.nan_to_num(errors / room, nan=np.inf), 0)[..., solution.rows(self.levels)]

    def of_derivatives(self, solution: Solution, part: str) -> Array:
        errors = solution.derivative_errors or DerivativeErrors.zero(*solution.mesh_errors.shape)
        return self.ratios(solution, getattr(errors, part), _DERIVATIVE_MARGIN * self.tolerance.derivative_rtol)

    def of_levels(self, solution: Solution, errors: Array) -> Array:
        """A part of the errors, over the room that rounding leaves, or over the rounding itself."""
        room = np.maximum(self.tolerance.allowed(solution) - solution.rounding, solution.rounding / 4)
        return self.ratios(solution, errors, room)

    def misses(self, solution: Solution) -> np.ndarray:
        """The worst error of the levels, and that of their derivatives."""
        levels = self.ratios(solution, solution.errors, self.tolerance.allowed(solution))
        return np.array([levels.max(), self.of_derivatives(solution, "total").max()])

    def met(self, solution: Solution) -> bool:
        return bool(self.bound(solution).all() and self.misses(solution).max() <= 1)

    def rank(self, solution: Solution) -> tuple[int, float, float]:
        """Smaller is better. The levels come first."""
        levels, derivatives = self.misses(solution)
        return -self.bound(solution).sum(), max(levels, 1), max(levels, derivatives)

    def by_part(self, solution: Solution) -> np.ndarray:
        """With the axes (levels or derivatives, part of the mesh, level)."""
        return np.stack([self.of_levels(solution, solution.mesh_errors), self.of_derivatives(solution, "mesh")])

    def from_mesh(self, solution: Solution) -> float:
        return self.by_part(solution).sum(axis=1).max()

    def from_walls(self, solution: Solution) -> float:
        return max(self.of_levels(solution, solution.wall_errors).max(), self.of_derivatives(solution, "walls").max())

"""The stopping criterion of a search, what a search is asked, and what it returns."""

import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np

from lsfjax._base.arrays import Array, eps, freeze, inside_jit, traced
from lsfjax._base.errors import raise_if_known
from lsfjax._estimate.derivatives import DerivativeErrors
from lsfjax._mesh import Solution, derivative_errors, with_derivatives
from lsfjax._mesh.tolerance import Tolerance, default_rtol
from lsfjax._mesh.wanted import Window
from lsfjax._problem.operator import Operator
from lsfjax._problem.variations import Differentiated, how_differentiated

MESH_SHARE, WALL_SHARE = 0.5, 0.3
"""The mesh and the walls may take these shares of the tolerance."""
WALL_GROWTH = 1.5
"""Walls that take more than their share get this many times the e-folds of decay."""
_SPARE_EFOLDS = 6  # The wavefunctions need this many more e-folds of decay before a wall than the energies do.
_DERIVATIVE_MARGIN = 1e-3  # The search aims this far below the error at which a derivative is reported.
_LARGEST = np.finfo(float).max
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
class Criterion:
    """It measures each error against its tolerance, so that a ratio up to one is acceptable.

    Levels that are not bound belong to the box, and no mesh makes them right, so they do not count.
    """

    operator: Operator  # without derivatives
    tolerance: Tolerance
    differentiated: Differentiated | None
    levels: range = range(1)
    max_N: int = 0  # of a mesh on one axis

    @classmethod
    def of(cls, operator: Operator, tolerance: Tolerance, *, of_states: bool = True) -> Self:
        known, tolerance = freeze((operator, tolerance))
        require_known(known, tolerance)
        raise_if_known(known.status)
        return cls(known, tolerance, how_differentiated(operator, of_states=of_states))

    def efolds(self, spare: float = 1.0) -> float:
        """The e-folds by which states on one axis must decay before a wall. The energy's error is the tail's square."""
        return spare * _SPARE_EFOLDS - np.log(np.clip(self.tolerance.rtol, eps(), default_rtol())) / 2

    def with_derivative_errors(self, solution: Solution) -> Solution:
        if self.differentiated is None:
            return solution
        errors = derivative_errors(solution.grid, self.operator, self.differentiated, solution.states)
        return dataclasses.replace(solution, derivative_errors=errors)

    def bound(self, solution: Solution) -> np.ndarray:
        return solution.bound[solution.rows(self.levels)]

    def ratios(self, solution: Solution, errors: Array, room: Array) -> Array:
        ratios = np.minimum(errors / room, _LARGEST)
        return np.where(solution.bound, np.where(np.isnan(ratios), np.inf, ratios), 0)[..., solution.rows(self.levels)]

    def of_derivatives(self, solution: Solution, part: str) -> Array:
        if solution.derivative_errors is None:
            return getattr(DerivativeErrors.zero(*solution.mesh_errors.shape), part)[..., solution.rows(self.levels)]
        room = _DERIVATIVE_MARGIN * self.tolerance.derivative_rtol
        return self.ratios(solution, getattr(solution.derivative_errors, part), room)

    def of_levels(self, solution: Solution, errors: Array) -> Array:
        """A part of the errors, over the room that rounding leaves, or over a quarter of the rounding."""
        room = np.maximum(self.tolerance.allowed(solution) - solution.rounding, solution.rounding / 4)
        return self.ratios(solution, errors, room)

    def misses(self, solution: Solution) -> np.ndarray:
        """The worst error of the levels and that of their derivatives, each over its tolerance."""
        levels = self.ratios(solution, solution.errors, self.tolerance.allowed(solution))
        return np.array([levels.max(), self.of_derivatives(solution, "total").max()])

    def met(self, solution: Solution) -> bool:
        return bool(self.bound(solution).all() and self.misses(solution).max() <= 1)

    def rank(self, solution: Solution) -> tuple[int, float, float]:
        """Smaller is better. The levels come first."""
        levels, derivatives = self.misses(solution)
        return -self.bound(solution).sum(), max(levels, 1), max(levels, derivatives)

    def by_part(self, solution: Solution) -> np.ndarray:
        """The ratios with the axes (levels or derivatives, part of the mesh, level)."""
        return np.stack([self.of_levels(solution, solution.mesh_errors), self.of_derivatives(solution, "mesh")])

    def from_mesh(self, solution: Solution) -> float:
        return self.by_part(solution).sum(axis=1).max()

    def from_walls(self, solution: Solution) -> float:
        return max(self.of_levels(solution, solution.wall_errors).max(), self.of_derivatives(solution, "walls").max())


class Request(NamedTuple):
    operator: Operator  # with its derivatives
    criterion: Criterion
    levels: range | Window
    hint: Any  # a place near which to look for a narrow well, or None
    max_N: Any  # as the user gave it
    thrifty: bool  # whether the mesh will serve many problems, so that a smaller one is worth looking for
    mesh_only: bool  # whether the caller will compute only energies on the mesh, and their first derivatives

    def found(self, solution: Solution, levels: range, advice: str) -> Found:
        needs_derivatives = self.criterion.differentiated is not None and not self.mesh_only
        return Found(with_derivatives(solution, self.operator) if needs_derivatives else solution, levels, advice)

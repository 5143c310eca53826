"""What a search is after, how far a solution is from it, and what to tell the user if it stays there."""

import dataclasses

import numpy as np

from .._backend import Array
from .._discrete import Solution, solve_on
from .._discrete.solution import Tolerance
from .._equation import Equation
from .._errors import raise_if_known
from .._mesh import Mesh


@dataclasses.dataclass(frozen=True)
class Goal:
    """Levels that are not bound belong to the box, and no mesh makes them right, so they are not judged."""

    equation: Equation
    tolerance: Tolerance
    levels: int
    max_N: int

    def solve(self, mesh: Mesh) -> Solution:
        solution = solve_on(self.equation, mesh, self.levels)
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
        mesh, worst = solution.mesh, self.misses(solution).argmax()
        half_error, widths = solution.errors[worst] / 2, np.diff(mesh.edges)
        if mesh._size > 0.7 * self.max_N:
            return f"The mesh is limited by max_N = {self.max_N}: raise it, and list any jump or kink in `breakpoints`."
        if solution.wall_errors[worst] > half_error:
            return "The state does not die out within reach. Check the potential far out, or set `domain`."
        graded = widths.min() < 1e-11 * mesh.L
        if solution.rounding[worst] > half_error and not graded:
            return "Rounding allows no better. Loosen rtol or atol, or use lsfjax.precise."
        element = widths.argmin() if graded else solution.mesh_errors[:, worst].argmax()
        return (
            f"The error gathers near x = {mesh.edges[element : element + 2].mean():.6g}. If a coefficient jumps or "
            "is singular there, list the point in `breakpoints`. If it is listed already, the singularity is too "
            "strong to resolve, and may be too strong for a lowest level to exist."
        )

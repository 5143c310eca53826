"""What to tell the user when a mesh of one axis has missed its tolerance."""

import numpy as np

from lsfjax._base.arrays import eps
from lsfjax._estimate.walls import tail_errors
from lsfjax._mesh import Solution
from lsfjax._mesh.grid import largest_N

from .criterion import OF_ROUNDING, Criterion

_NEARLY_FULL = 0.7  # Above this share of max_N, one more round of splitting would pass it.
_GRADED = 1e-11  # An element with this share of the box has been closing in on a singular point.
_ILL_CONDITIONED = 1e5  # An ill conditioned level has this many times the rounding of an ordinary one.


def advice(criterion: Criterion, solution: Solution, of_walls: str) -> str:
    """The likely cause and its remedy. `of_walls` is the advice if the walls are at fault."""
    grid, operator, is_complex = solution.grid, criterion.operator, solution.grid.symmetry.has_complex_levels
    ratios = criterion.ratios(solution, solution.errors, criterion.tolerance.allowed(solution))
    if not criterion.levels:
        return ""
    # A complex level that is lost takes those above it along, so the first to miss shows the cause.
    worst = criterion.levels[(ratios > 1 if is_complex else ratios).argmax()] - solution.first
    size = solution.span + abs(solution.energies[worst])
    if is_complex and ratios.max() > 1 and solution.rounding[worst] > _ILL_CONDITIONED * eps() * size:
        return (
            "That level is ill conditioned, as one is near an exceptional point, high in a complex spectrum or far "
            "below the real axis, so rounding allows no better. Loosen rtol."
        )
    if _NEARLY_FULL * criterion.max_N < grid.N:
        remedy = "Raise it" if criterion.max_N < largest_N(operator.channels) else "Loosen rtol"
        return (
            f"The mesh is limited by max_N = {criterion.max_N}. {remedy}, and list any jump or kink in `breakpoints`."
        )
    if ratios.max() <= 1 and solution.derivative_errors is not None:
        return _on_derivatives(criterion, solution)
    half_error, widths, states = solution.errors[worst] / 2, np.diff(grid.edges), solution.states
    if solution.wall_errors[worst] > half_error:
        return of_walls
    if operator.tails and tail_errors(operator, states.pencil, states.pairs.vectors)[worst] > half_error:
        return "The state reaches where the potential's formula overflows or loses its digits. Rewrite the formula."
    graded = widths.min() < _GRADED * grid.L
    if solution.rounding[worst] > half_error and not graded:
        return OF_ROUNDING if is_complex else "Rounding allows no better. Loosen rtol or atol, or use lsfjax.precise."
    element = widths.argmin() if graded else solution.mesh_errors[:, worst].argmax()
    return (
        f"The error gathers near x = {grid.edges[element : element + 2].mean():.6g}. If a coefficient jumps or "
        "is singular there, list the point in `breakpoints`. If it is listed already, the singularity is too "
        "strong to resolve, and may be too strong for a lowest level to exist."
    )


def _on_derivatives(criterion: Criterion, solution: Solution) -> str:
    shares = criterion.of_derivatives(solution, "mesh").max(axis=1)
    off_axis = ", or cannot be continued to complex x" if solution.states.pencil.path else ""
    if criterion.from_walls(solution) > shares.sum():
        return (
            f"A coefficient's change with a parameter grows faster than the states decay{off_axis}, so they may be "
            "infinite."
        )
    element = shares.argmax()
    return (
        "A coefficient's change with a parameter is too singular, too rough or undefined near "
        f"x = {solution.grid.edges[element : element + 2].mean():.6g}{off_axis}, so they may be infinite. If a "
        "singularity moves with the parameter, list its place in `breakpoints` or `domain` as a function of the "
        "parameter."
    )

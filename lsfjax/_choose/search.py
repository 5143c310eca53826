"""The search for a mesh that meets a tolerance.

A survey gives an energy above the wanted levels and the region that goes with it. The uniform mesh is tried
where the problem is smooth, since it is the cheapest. Otherwise elements are laid out and then split wherever
the error estimate points. If the levels turn out to lie higher, all is done again for that energy.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._backend import eps, freeze, inside_jit, traced
from .._discrete import Solution, solve_on
from .._discrete.solution import Tolerance
from .._equation import Equation
from .._errors import raise_if_known, warn
from .._mesh import carried
from .._polynomials import DEGREE
from .goal import Goal
from .placement import Placement
from .refine import largest_uniform, refine_elements, refine_uniform
from .region import Region
from .sizes import standard_size
from .survey import Survey

_NOT_TRACEABLE = (
    "The search for a mesh cannot run under jit or vmap. Pass N, or pass the mesh of a solve made outside, "
    "as in solve(problem, mesh=earlier.mesh). For many problems at once, use lsfjax.scan."
)
_MOST_REGIONS = 5


class Found(NamedTuple):
    solution: Solution
    levels: int
    advice: str  # what to do if a level has missed the tolerance


def search(equation: Equation, levels: int | str, tolerance: Tolerance, center: Any, max_N: Any) -> Found:
    known = equation.known(otherwise=_NOT_TRACEABLE)
    if inside_jit() or traced(freeze((tolerance, center))):
        raise ValueError(_NOT_TRACEABLE)
    raise_if_known(known.status)
    hint = None if center is None else float(freeze(Placement.of(known.geometry, center).anchor))
    limit = None if max_N is None else _checks.integer("max_N", max_N, 2, _checks.MAX_N)

    with np.errstate(all="ignore"):
        survey = Survey(known, known.geometry, varying=known.varying, hint=hint)
        count = levels if isinstance(levels, int) else _more_than_are_bound(survey)
        while True:
            roomy = min(max(2048, 16 * count, 3 * DEGREE * len(known.geometry.knots)), _checks.MAX_N)
            goal = Goal(known, freeze(tolerance), count, limit or roomy)
            solution, region = _pursue(goal, survey, levels == "bound", equation.differentiated)
            if levels != "bound" or not solution.bound.all():
                break
            count += 2 + count // 2
        advice = goal.advice(solution)

    count = levels if isinstance(levels, int) else int(solution.bound.sum())
    mesh = dataclasses.replace(solution.mesh, _searched=True)
    if not equation.differentiated:
        return Found(dataclasses.replace(solution, mesh=mesh), count, advice)
    if len(jumps := region.roughness.jumps):
        warn(
            f"A coefficient jumps at x = {', '.join(f'{x:.9g}' for x in jumps)}. The levels allow for that, but "
            "their derivatives take it to stay in place. List it in `breakpoints`."
        )
    mesh = mesh if limit else standard_size(mesh)
    return Found(solve_on(equation, carried(mesh, equation.geometry), max(count, 1)), count, advice)


def _more_than_are_bound(survey: Survey) -> int:
    if survey.infinitely_many:
        cause = "has no continuum" if survey.threshold == np.inf else "has a long-range attractive tail"
        raise ValueError(f"This problem {cause}, so it has infinitely many bound levels. Pass a number for levels.")
    if np.ptp(survey.U) == 0 and not survey.springs():
        warn("The potential was flat wherever it was sampled. If it has a narrow well, pass `center` near it.")
    return 2 + (int(survey.count_below(survey.ceiling)) if survey.has_well else 0)


def _pursue(goal: Goal, survey: Survey, to_threshold: bool, differentiated: bool) -> tuple[Solution, Region]:
    """Solve in regions that grow until they hold the wanted levels."""
    if goal.levels >= goal.max_N:
        raise ValueError(f"levels must be below max_N = {goal.max_N}, got {goal.levels}.")
    energy = survey.energy(goal.levels)
    if to_threshold and survey.has_well:
        energy = survey.ceiling
    # The energy's error is the square of the tail; the margin is for the wavefunctions.
    exponent = 6 - np.log(np.clip(goal.tolerance.rtol, eps(), max(1e-10, 1000 * eps()))) / 2
    for _ in range(_MOST_REGIONS):
        region = Region(survey, energy, exponent, goal.max_N // DEGREE)
        solution = _solve_in(goal, region, differentiated)
        top = min(solution.energies[goal.levels - 1], survey.ceiling)
        if solution.mesh._size >= goal.max_N and not to_threshold:
            break
        if top > energy and survey.has_well:
            energy = min(top + 0.1 * (top - energy), (top + survey.ceiling) / 2)
        elif goal.misses(solution).max() > 1 and goal.excess(solution, solution.wall_errors) > 0.3:
            exponent *= 1.5
        else:
            break
    return solution, region


def _solve_in(goal: Goal, region: Region, differentiated: bool) -> Solution:
    uniform, most = not goal.equation.beyond_uniform, goal.max_N // DEGREE
    # Between the domain's own walls the uniform mesh converges only by luck, which a derivative may not share.
    lucky = differentiated and region.touches_an_end
    if uniform and region.roughness.smooth and not lucky and (solution := refine_uniform(goal, region)):
        return solution
    elements_fit = most >= len(region.stops) and DEGREE * most > goal.levels + 2 * DEGREE
    if not (elements_fit or uniform):
        raise ValueError(f"max_N = {goal.max_N} is too small for this problem's elements: raise it.")
    solutions = [refine_elements(goal, region)] if elements_fit else []
    if uniform and most <= 16 and not (solutions and goal.met(solutions[0])):
        solutions.append(largest_uniform(goal))
    return min(solutions, key=lambda one: (-one.bound[: goal.levels].sum(), goal.misses(one).max()))

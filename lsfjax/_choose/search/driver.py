"""The steps of the search.

A survey gives an energy above the wanted levels and the region that goes with it. The uniform mesh is tried
where the problem is smooth, since it is the cheapest. Otherwise elements are laid out and then split wherever
the error estimate points. If the levels turn out to lie higher, all is done again for that energy.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from lsfjax._base import checks
from lsfjax._base.arrays import eps, freeze, inside_jit, traced
from lsfjax._base.errors import raise_if_known, warn
from lsfjax._choose.placement import Placement
from lsfjax._discrete.elements.polynomials import DEGREE
from lsfjax._discrete.interface import Solution
from lsfjax._discrete.tolerance import Tolerance, default_rtol
from lsfjax._problem.equation import Equation

from .goal import Goal
from .refine import largest_uniform, refine_elements, refine_uniform
from .region import Region
from .survey import Survey

_NOT_TRACEABLE = (
    "The search for a mesh cannot run under jit or vmap. Pass N, or pass the mesh of a solve made outside, "
    "as in solve(problem, mesh=earlier.mesh). For many problems at once, use lsfjax.scan."
)
# The default limit on N: a second's work, or more where there are many levels or breakpoints.
_DEFAULT_MAX_N, _POINTS_A_LEVEL, _ELEMENTS_A_KNOT = 2048, 16, 3
_MOST_REGIONS = 5
_SPARE_EFOLDS = 6  # of decay before a wall, beyond what the energies need: these are for the wavefunctions
_OVERSHOOT = 0.1  # a new region aims this much further than the last one fell short
_WALL_SHARE, _WALL_GROWTH = 0.3, 1.5  # walls that take this share of the tolerance get this many times the decay
_FEW_ELEMENTS = 16  # where max_N allows no more, a uniform mesh may do better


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
    limit = None if max_N is None else checks.integer("max_N", max_N, 2, checks.MAX_N)

    with np.errstate(all="ignore"):
        survey = Survey(known, known.geometry, varying=known.varying, hint=hint)
        count = levels if isinstance(levels, int) else _more_than_are_bound(survey)
        while True:
            goal = Goal(known, freeze(tolerance), count, limit or _default_max_N(known, count))
            solution, region = _solve_in_growing_regions(goal, survey, levels == "bound", equation.differentiated)
            if levels != "bound" or not solution.bound.all():
                break
            count += 2 + count // 2
        advice = goal.advice(solution)

    count = levels if isinstance(levels, int) else int(solution.bound.sum())
    grid = solution.grid.as_searched()
    if not equation.differentiated:
        return Found(dataclasses.replace(solution, grid=grid), count, advice)
    if len(jumps := region.roughness.jumps):
        warn(
            f"A coefficient jumps at x = {', '.join(f'{x:.9g}' for x in jumps)}. The levels allow for that, but "
            "their derivatives take it to stay in place. List it in `breakpoints`."
        )
    grid = grid if limit else grid.standardized()
    return Found(grid.carried(equation).solve(equation, max(count, 1)), count, advice)


def _default_max_N(equation: Equation, levels: int) -> int:
    for_knots = _ELEMENTS_A_KNOT * DEGREE * len(equation.geometry.knots)
    return min(max(_DEFAULT_MAX_N, _POINTS_A_LEVEL * levels, for_knots), checks.MAX_N)


def _more_than_are_bound(survey: Survey) -> int:
    if survey.infinitely_many:
        cause = "has no continuum" if survey.threshold == np.inf else "has a long-range attractive tail"
        raise ValueError(f"This problem {cause}, so it has infinitely many bound levels. Pass a number for levels.")
    if np.ptp(survey.U) == 0 and not survey.surface_states():
        warn("The potential was flat wherever it was sampled. If it has a narrow well, pass `center` near it.")
    return 2 + (int(survey.count_below(survey.ceiling)) if survey.has_well else 0)


def _solve_in_growing_regions(
    goal: Goal, survey: Survey, to_threshold: bool, differentiated: bool
) -> tuple[Solution, Region]:
    """Raise the energy, or move the walls out, until the region holds the wanted levels."""
    if goal.levels >= goal.max_N:
        raise ValueError(f"levels must be below max_N = {goal.max_N}, got {goal.levels}.")
    energy = survey.energy(goal.levels)
    if to_threshold and survey.has_well:
        energy = survey.ceiling
    # The energy's error is the square of the tail.
    exponent = _SPARE_EFOLDS - np.log(np.clip(goal.tolerance.rtol, eps(), default_rtol())) / 2
    for _ in range(_MOST_REGIONS):
        region = Region(survey, energy, exponent, goal.max_N // DEGREE)
        solution = _solve_in(goal, region, differentiated)
        top = min(solution.energies[goal.levels - 1], survey.ceiling)
        if goal.max_N <= solution.grid.N and not to_threshold:
            break
        if top > energy and survey.has_well:
            energy = min(top + _OVERSHOOT * (top - energy), (top + survey.ceiling) / 2)
        elif goal.misses(solution).max() > 1 and goal.excess(solution, solution.wall_errors) > _WALL_SHARE:
            exponent *= _WALL_GROWTH
        else:
            break
    return solution, region


def _solve_in(goal: Goal, region: Region, differentiated: bool) -> Solution:
    uniform, most = not goal.equation.beyond_uniform, goal.max_N // DEGREE
    # Between the domain's own walls the uniform mesh converges quickly only if the potential is even about them.
    # Its derivative need not be.
    suits_uniform = uniform and region.roughness.smooth and not (differentiated and region.touches_an_end)
    if suits_uniform and (solution := refine_uniform(goal, region)):
        return solution
    elements_fit = most >= len(region.stops) and DEGREE * most > goal.levels + 2 * DEGREE
    if not (elements_fit or uniform):
        raise ValueError(f"max_N = {goal.max_N} is too small for this problem's elements: raise it.")
    solutions = [refine_elements(goal, region)] if elements_fit else []
    if uniform and most <= _FEW_ELEMENTS and not (solutions and goal.met(solutions[0])):
        solutions.append(largest_uniform(goal))
    return min(solutions, key=lambda one: (-one.bound[: goal.levels].sum(), goal.misses(one).max()))

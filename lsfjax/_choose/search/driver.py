"""The steps of the search.

A survey gives an energy above the wanted levels and the region that goes with it. The uniform mesh is tried
where the problem is smooth, since it is the cheapest. Otherwise elements are laid out and then split wherever
the error estimate points. If the levels turn out to lie higher, all is done again for that energy.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from lsfjax._base import checks
from lsfjax._base.arrays import eps, freeze, inside_jit, traced
from lsfjax._base.errors import SolveError, raise_if_known, warn
from lsfjax._choose.placement import Placement
from lsfjax._discrete.elements.polynomials import DEGREE
from lsfjax._discrete.interface import Grid, Solution
from lsfjax._discrete.tolerance import Tolerance, default_rtol
from lsfjax._problem.equation import Equation
from lsfjax._problem.variations import how_differentiated, variations_of

from . import far_field
from .goal import Goal
from .jumps import warn_of_moving_jumps
from .refine import largest_uniform, refine_elements, refine_uniform
from .region import Region
from .singular_ends import singular_ends
from .survey import Survey

_NOT_TRACEABLE = (
    "The search for a mesh needs the problem's values, which are not known under jit, vmap, jax.checkpoint or a "
    "lax loop. Pass N, or pass the mesh of a solve made outside, as in solve(problem, mesh=earlier.mesh). For many "
    "problems at once, use lsfjax.scan."
)
_BANDS = (
    "The potential keeps oscillating far out, so above {:.6g} the spectrum may be bands, and no level there counts as "
    'bound. For the edges of the bands, solve one period with boundary="periodic" and with "antiperiodic".'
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


class _Outcome(NamedTuple):
    goal: Goal
    solution: Solution
    region: Region


def search(equation: Equation, levels: int | str, tolerance: Tolerance, center: Any, max_N: Any) -> Found:
    """The levels on the mesh that it finds, with derivatives if the equation has any."""
    goal, solution, region = _find(equation, levels, tolerance, center, max_N)
    count = levels if isinstance(levels, int) else int(solution.bound.sum())
    grid = solution.grid.as_searched(goal.equation)
    if goal.band_bottom < np.inf and not solution.bound[: goal.levels].all():
        warn(_BANDS.format(goal.band_bottom))
    if goal.differentiated is None:
        return Found(dataclasses.replace(solution, grid=grid), count, goal.advice(solution))

    warn_of_moving_jumps(goal.equation, goal.differentiated, region.roughness.jumps)
    grid, equation = grid if max_N else grid.standardized(), grid.continued(equation)
    live = goal.with_bands(grid.carried(equation).solve(equation, max(count, 1), surveyed=True))
    errors = jax.tree.map(lambda part: part[..., : len(live.energies)], solution.derivative_errors)
    return Found(dataclasses.replace(live, derivative_errors=errors), count, goal.advice(solution))


def search_mesh(equation: Equation, levels: int, tolerance: Tolerance) -> Grid:
    """The mesh alone, for a caller that computes only the energies on it, and their first derivatives."""
    found = _find(equation, levels, tolerance, None, None, of_states=False)
    return found.solution.grid.as_searched(found.goal.equation)


def _find(
    equation: Equation, levels: int | str, tolerance: Tolerance, center: Any, max_N: Any, of_states: bool = True
) -> _Outcome:
    known, tolerance, center = freeze((equation, tolerance, center))
    if inside_jit() or traced(known, tolerance, center):
        raise ValueError(_NOT_TRACEABLE)
    raise_if_known(known.status)
    hint = None if center is None else float(Placement.of(known.geometry, center).anchor)
    limit = None if max_N is None else checks.integer("max_N", max_N, 2, checks.MAX_N)

    ladders = far_field.ladders(known, hint)
    if tails := far_field.continuations(known, ladders):
        known = known.with_tails(tails)
        ladders = far_field.ladders(known, hint)
    confined = [int(tail.outwards > 0) for tail in tails if tail.is_wall]
    survey = Survey(
        known, known.geometry, varying=known.varying, hint=hint, ladders=ladders.values(), confined=confined
    )
    differentiated, ends = how_differentiated(equation.with_tails(tails)), singular_ends(known, survey)
    differentiated = differentiated and differentiated._replace(of_states=of_states)
    count = levels if isinstance(levels, int) else _more_than_are_bound(survey)
    while True:
        most = limit or _default_max_N(known, count)
        goal = Goal(known, tolerance, count, most, differentiated, ends, survey.band_bottom)
        try:
            solution, region = _solve_in_growing_regions(goal, survey, levels == "bound")
        except SolveError as error:
            raise survey.explained(error) from None
        if levels != "bound" or not solution.bound.all():
            return _Outcome(goal, solution, region)
        count += 2 + count // 2


def _default_max_N(equation: Equation, levels: int) -> int:
    for_knots = _ELEMENTS_A_KNOT * DEGREE * len(equation.geometry.knots)
    return min(max(_DEFAULT_MAX_N, _POINTS_A_LEVEL * levels, for_knots), checks.MAX_N)


def _more_than_are_bound(survey: Survey) -> int:
    if survey.infinitely_many:
        cause = "has no continuum" if survey.threshold == np.inf else "has a long-range attractive tail"
        raise ValueError(f"This problem {cause}, so it has infinitely many bound levels. Pass a number for levels.")
    if np.ptp(survey.U) == 0 and not survey.surface_states():
        warn("The potential was flat wherever it was sampled. If it has a narrow well, pass `center` near it.")
    count = 2 + (int(survey.count_below(survey.ceiling)) if survey.has_well else 0)
    if count >= checks.MAX_N // 2:
        raise ValueError(
            f"By WKB this problem has some {count:.0e} bound levels or more, which is too many to solve for. A tail "
            "that oscillates may make that an overestimate. Pass a number for levels."
        )
    return count


def _solve_in_growing_regions(goal: Goal, survey: Survey, to_threshold: bool) -> tuple[Solution, Region]:
    """Raise the energy, or move the walls out, until the region holds the wanted levels."""
    if goal.levels >= goal.max_N:
        raise ValueError(f"levels must be below max_N = {goal.max_N}, got {goal.levels}.")
    energy = survey.energy(goal.levels)
    if to_threshold and survey.has_well:
        energy = survey.ceiling
    # The energy's error is the square of the tail.
    exponent = _SPARE_EFOLDS - np.log(np.clip(goal.tolerance.rtol, eps(), default_rtol())) / 2
    variations = goal.differentiated and variations_of(goal.equation, goal.differentiated)
    for _ in range(_MOST_REGIONS):
        region = Region(survey, energy, exponent, goal.max_N // DEGREE, variations)
        solution = _solve_in(goal, region)
        top = min(solution.energies[goal.levels - 1], survey.ceiling)
        if goal.max_N <= solution.grid.N and not to_threshold:
            break
        if top > energy and survey.has_well:
            energy = min(top + _OVERSHOOT * (top - energy), (top + survey.ceiling) / 2)
        elif goal.misses(solution).max() > 1 and goal.from_walls(solution) > _WALL_SHARE:
            exponent *= _WALL_GROWTH
        else:
            break
    return solution, region


def _solve_in(goal: Goal, region: Region) -> Solution:
    uniform, most = not goal.equation.beyond_uniform, goal.max_N // DEGREE
    # Between the domain's own walls the uniform mesh converges quickly only if the potential is even about them.
    # Its derivative need not be.
    suits_uniform = uniform and region.smooth and not (goal.differentiated and region.touches_an_end)
    if suits_uniform and (solution := refine_uniform(goal, region)):
        return solution
    elements_fit = most >= len(region.stops) and DEGREE * most > goal.levels + 2 * DEGREE
    if not (elements_fit or uniform):
        raise ValueError(f"max_N = {goal.max_N} is too small for this problem's elements: raise it.")
    solutions = [refine_elements(goal, region)] if elements_fit else []
    if uniform and most <= _FEW_ELEMENTS and not (solutions and goal.met(solutions[0])):
        solutions.append(largest_uniform(goal))
    return min(solutions, key=goal.rank)

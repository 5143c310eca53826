"""The steps of the search for real levels on one axis.

A survey gives an energy above the wanted levels and the region that goes with it. The uniform mesh is tried
where the problem is smooth, since it is the cheapest. Otherwise elements are laid out and then split wherever
the error estimate points. If the levels turn out to lie higher, all is done again for that energy.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from lsfjax._adapt.advice import advice
from lsfjax._adapt.criterion import WALL_GROWTH, WALL_SHARE, Found, Request
from lsfjax._adapt.loop import adapt
from lsfjax._axes.elements.polynomials import DEGREE
from lsfjax._base import checks
from lsfjax._base.errors import SolveError, warn
from lsfjax._mesh import Solution
from lsfjax._mesh.grid import largest_N
from lsfjax._mesh.wanted import Window
from lsfjax._problem.operator import Operator
from lsfjax._problem.variations import how_differentiated, variations_of
from lsfjax._survey import far_field
from lsfjax._survey.real_survey import RealSurvey
from lsfjax._survey.sampled import Formula
from lsfjax._survey.singular_ends import singular_ends

from . import limits
from .jumps import warn_of_moving_jumps
from .meshes import RealCriterion, first_elements, largest_uniform, refine_elements, refine_uniform
from .region import Region

_BANDS = (
    "The potential keeps oscillating far out, so above {:.6g} the spectrum may be bands, and no level there counts as "
    'bound. For the bands, solve one period with boundary=Bloch(k), or for their edges with "periodic".'
)
_MOST_REGIONS = 5
_MOST_BOUND = 4096
_OF_WALLS = "The state does not die out within reach. Check the potential far out, or set `domain`."
_OVERSHOOT = 0.1  # A new region aims this much further than the last one fell short.
_MANY_ELEMENTS = 64
_FEW_ELEMENTS = 16  # Where max_N allows no more, a uniform mesh may do better.


class _Outcome(NamedTuple):
    criterion: RealCriterion
    solution: Solution
    region: Region


def find(request: Request) -> Found:
    (criterion, solution, region), levels = _find(request), request.levels
    wanted = levels if isinstance(levels, range) else levels.inside(solution, criterion.levels)
    grid, remedy = dataclasses.replace(solution.grid, searched=True), advice(criterion, solution, _OF_WALLS)
    if criterion.band_bottom < np.inf and not (criterion.bound(solution).all() or request.mesh_only):
        warn(_BANDS.format(criterion.band_bottom))
    if criterion.differentiated is not None and not request.mesh_only:
        warn_of_moving_jumps(criterion.operator, criterion.differentiated, region.roughness.jumps)
    may_be_bound = _tails_are_unresolved(criterion.operator, solution)
    return request.found(dataclasses.replace(solution, grid=grid, may_be_bound=may_be_bound), wanted, remedy)


def _tails_are_unresolved(operator: Operator, solution: Solution) -> bool:
    """Under a spin-orbit term a long tail needs many elements. Too few may lift a bound level into the continuum."""
    if not (operator.couples_slopes and operator.has_shifts):
        return False
    above = solution.energies - solution.threshold
    oscillates = operator.largest_wavenumbers(solution.grid.edges[[0, -1]], solution.energies[0]).any()
    return bool(oscillates and np.any((above > 0) & (solution.mesh_errors.sum(axis=0) > above)))


def _find(request: Request) -> _Outcome:
    operator, criterion, levels, hint, max_N, thrifty, mesh_only = request
    known, differentiated = criterion.operator, criterion.differentiated
    limit = None if max_N is None else checks.integer("max_N", max_N, 2, largest_N(known.channels))
    limits.refuse_too_large(len(known.geometry.breakpoints), "This problem", "It has too many breakpoints and deltas.")
    if isinstance(levels, range):
        limits.refuse_too_high(levels)

    if known.couples_slopes:  # a bad mass would pass for a potential that is nowhere finite
        known.status_at(np.array([known.geometry.inner_point]))
    far_field.refuse_swamped_channel(known)
    ladders = far_field.ladders(known, hint)
    if tails := far_field.continuations(known, ladders):
        known = known.with_tails(tails)
        ladders = far_field.ladders(known, hint)
        differentiated = how_differentiated(operator.with_tails(tails), of_states=not mesh_only)
    confined = [int(tail.outwards > 0) for tail in tails if tail.is_wall]
    survey = RealSurvey(
        known.curve,
        known.geometry,
        varying=known.varying,
        hint=hint,
        ladders=ladders.values(),
        confined=confined,
        formula=Formula(
            known.joints if known.has_tables else None,
            known.switch_places if known.switching else None,
            known.by_row,
            known.rounding
            if any(ladder.is_noisy for ladder in ladders.values()) or any(known.geometry.finite)
            else None,
            lambda: known.complaint,
            known.adiabatic_gaps if known.channels > 1 else None,
            known.mass_ratios if known.masses_differ else None,
            known.largest_wavenumbers if known.couples_slopes else None,
            known.slope_rows if known.couples_slopes else None,
            known.common_shift if known.has_shifts else None,
            known.least_energies if known.couples_slopes and known.has_shifts else None,
            known.hidden_attractions if known.couples_slopes and known.has_shifts else None,
        ),
    )
    found = singular_ends(known, survey, survey.state_size), survey.band_bottom
    criterion = RealCriterion(
        known, criterion.tolerance, differentiated, range(1), largest_N(known.channels), *found, thrifty
    )
    try:
        if isinstance(levels, range):
            return _solve_in_growing_regions(dataclasses.replace(criterion, levels=levels), survey, limit)
        return _solve_window(criterion, levels, survey, limit)
    except SolveError as error:
        raise survey.explained(error) from None


def _solve_window(criterion: RealCriterion, window: Window, survey: RealSurvey, limit: int | None) -> _Outcome:
    """Ask for more levels until there is one on each side of the window."""
    if window.low >= min(survey.threshold, survey.ceiling):  # all of it lies in the continuum
        return _solve_in_growing_regions(criterion, survey, limit)
    to_threshold = window.high >= min(survey.threshold, survey.ceiling)
    stop = _more_than_are_bound(survey, window) if to_threshold else 1
    counted = Window(window.low, -np.inf if to_threshold else window.high)
    start, highest = 0, max(counted)
    if highest > survey.bottom:
        region = _region(criterion, survey, highest, _first_exponent(criterion), limit)
        found = counted.counted_on(first_elements(criterion, region), criterion.operator)
        start, stop = found.start, max(stop, found.stop)

    outcomes = []

    def solve(levels: range) -> Solution:
        limits.refuse_too_high(levels)
        outcomes.append(
            _solve_in_growing_regions(dataclasses.replace(criterion, levels=levels), survey, limit, to_threshold)
        )
        return outcomes[-1].solution

    window.solved_by(solve, range(start, stop))
    return outcomes[-1]


def _more_than_are_bound(survey: RealSurvey, window: Window) -> int:
    if survey.infinitely_many:
        raise window.infinitely_many(has_continuum=survey.threshold < np.inf)
    if np.ptp(survey.U) == 0 and not survey.surface_states.samples.size and not len(survey.geometry.deltas.places):
        warn("The potential was flat wherever it was sampled. If it has a narrow well, pass `center` near it.")
    count = 2 + (int(survey.count_below(survey.ceiling)) if survey.has_well else 0)
    if count - survey.count_below(min(window.low, survey.ceiling)) >= _MOST_BOUND:
        raise ValueError(
            f"By WKB this problem has some {count:.0e} bound levels or more, which is too many to solve for. A tail "
            f"that oscillates may make that an overestimate. {window.remedy(survey.threshold < np.inf)}"
        )
    return count + (survey.in_higher_channels(survey.ceiling) if survey.has_well else 0)


def _first_exponent(criterion: RealCriterion) -> float:
    """A thrifty mesh gives no wavefunctions, and keeps half of their e-folds as room for its neighbors."""
    return criterion.efolds(0.5 if criterion.thrifty else 1.0)


def _region(criterion: RealCriterion, survey: RealSurvey, energy: float, exponent: float, limit: int | None) -> Region:
    def max_N(elements: float) -> int:
        if energy >= survey.ceiling or not survey.has_well:  # the box is then far longer than the states need
            elements = len(survey.geometry.breakpoints) + len(survey.joints)
        limits.refuse_too_large(elements, "This problem", "Ask for lower levels, or shorten the domain.")
        return limit or limits.default_max_N(criterion.levels, elements, criterion.operator.channels)

    if criterion.operator.masses_differ and len(survey.gaps):  # a mass that turns negative would pass for a barrier
        low, high = survey.window(energy, exponent, checked=False)
        nearest = survey.gaps[abs(survey.gaps - (low + high) / 2) < high - low]
        criterion.operator.status_at(np.append(nearest, survey.geometry.inner_point))
    variations = criterion.differentiated and variations_of(criterion.operator, criterion.differentiated)
    return Region(survey, energy, exponent, max_N, variations)


def _solve_in_growing_regions(
    criterion: RealCriterion, survey: RealSurvey, limit: int | None, to_threshold: bool = False
) -> _Outcome:
    """Raise the energy, or move the walls out, until the region holds the wanted levels."""
    if criterion.levels.stop >= (limit or criterion.max_N):
        raise ValueError(f"levels must be below max_N = {limit or criterion.max_N}, got {criterion.levels.stop}.")
    outcomes = []

    def solve(plan: tuple[float, float]) -> Solution:
        region = _region(criterion, survey, *plan, limit)
        limited = dataclasses.replace(criterion, max_N=region.max_N)
        outcomes.append(_Outcome(limited, _solve_in(limited, region), region))
        return outcomes[-1].solution

    def larger(plan: tuple[float, float], solution: Solution) -> tuple[float, float] | None:
        (energy, exponent), region = plan, outcomes[-1].region
        top = min(solution.energies[solution.rows(criterion.levels)][-1], survey.ceiling)
        if region.max_N <= solution.grid.N and not to_threshold:
            return None
        if top > energy and survey.has_well and not _serves_anyway(criterion, solution, region, top, exponent):
            return min(top + _OVERSHOOT * (top - energy), (top + survey.ceiling) / 2), exponent
        walls_are_close = criterion.misses(solution).max() > 1 and criterion.from_walls(solution) > WALL_SHARE
        return (energy, WALL_GROWTH * exponent) if walls_are_close else None

    energy = survey.energy(criterion.levels.stop)
    first = survey.ceiling if to_threshold and survey.has_well else energy, _first_exponent(criterion)
    adapt(first, solve, larger, rounds=_MOST_REGIONS)
    return outcomes[-1]


def _serves_anyway(
    criterion: RealCriterion, solution: Solution, region: Region, energy: float, exponent: float
) -> bool:
    """Whether a large mesh that was made for a lower energy will do. Its own points are then a close enough look."""
    if solution.grid.N < DEGREE * _MANY_ELEMENTS or not criterion.met(solution):
        return False
    low, high = region.survey.window(energy, exponent)
    return bool(region.walls[0] <= low and high <= region.walls[1])


def _solve_in(criterion: RealCriterion, region: Region) -> Solution:
    uniform, most = not criterion.operator.beyond_uniform, criterion.max_N // DEGREE
    # Between the domain's own walls the uniform mesh converges quickly only if the potential is even about them.
    # Its derivative need not be.
    suits_uniform = uniform and region.smooth and not (criterion.differentiated and region.touches_an_end)
    if suits_uniform and (solution := refine_uniform(criterion, region)):
        return solution
    elements_fit = most >= len(region.fixed_edges) and DEGREE * most > criterion.levels.stop + 2 * DEGREE
    if not (elements_fit or uniform):
        raise ValueError(f"max_N = {criterion.max_N} is too small for this problem's elements: raise it.")
    solutions = [refine_elements(criterion, region)] if elements_fit else []
    if uniform and most <= _FEW_ELEMENTS and not (solutions and criterion.met(solutions[0])):
        solutions.append(largest_uniform(criterion))
    return min(solutions, key=criterion.rank)

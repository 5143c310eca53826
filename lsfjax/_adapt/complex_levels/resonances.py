"""All poles with outgoing waves in a window."""

import dataclasses

import numpy as np

from lsfjax._adapt.advice import advice
from lsfjax._adapt.criterion import Criterion, Found, Request
from lsfjax._adapt.real_levels import search as real_levels
from lsfjax._axes.elements.polynomials import DEGREE
from lsfjax._base.arrays import eps, real_dtype
from lsfjax._mesh import Grid, with_derivatives
from lsfjax._mesh.complex_levels import examined
from lsfjax._mesh.grid import Poles
from lsfjax._mesh.poles import half_widths, with_widths
from lsfjax._mesh.solution import Solution
from lsfjax._mesh.tolerance import Tolerance
from lsfjax._mesh.wanted import Window
from lsfjax._problem.operator import Operator
from lsfjax._survey.complex_survey import ComplexSurvey, PoleWindow
from lsfjax._survey.complex_wkb import ComplexWKB
from lsfjax._survey.cutoffs import shifts_by_cutoffs
from lsfjax._survey.rays import Ray, best_ray

from . import refine
from .candidates import NEAR_A_THRESHOLD, NOTHING, Angles, CoarseLevels, coarse_levels
from .contour import MOST_ELEMENTS, Resolution, grid_for

_ANGLES = np.radians([38, 50, 62, 72, 26, 14, 6])
_DEPTHS = np.array([0, 1 / 16, 1 / 4, 1 / 2, 1])  # A window is outlined at these shares of its greatest depth.
_HEADING_BELOW = np.radians(-70)  # A row of poles at this angle from a threshold may go on below it.
# States are shown this many lengths beyond the barriers, unless they grow by more e-folds than that.
_SHOWN_LENGTHS, _HARMLESS_GROWTH = 12, 2.5
_NARROW = 3e5  # A width below this many times its error comes from the flux.
_NARROWING, _MOST_NARROWINGS = 2.5, 6
_WIDTH_RTOL = 1e-6
_OF_WALLS = "No one contour suits all these poles. Ask for them in narrower windows, or lower max_width."


def search_resonances(operator: Operator, window: PoleWindow, tolerance: Tolerance) -> tuple[Found, str]:
    """The poles, with derivatives if the operator has any, and a warning about those that may be missing, or ""."""
    criterion = dataclasses.replace(Criterion.of(operator, tolerance), max_N=DEGREE * MOST_ELEMENTS)
    survey = ComplexSurvey(criterion.operator, criterion.differentiated, None, window)
    survey.refuse_endless_ends(window.high)
    for end in filter(None, survey.ends):
        if np.any(end.long_range & (end.thresholds.real > window.low) & (end.thresholds.real <= window.high)):
            raise ValueError(
                "This problem has a long-range attractive tail, so infinitely many poles lie just below its threshold. "
                "End the window well below the threshold, or start it there."
            )

    def angles(side: int, _: complex) -> np.ndarray:
        end = survey.ends[side]
        return _ANGLES if end and (end.falls or np.any(end.thresholds.real < window.high)) else _ANGLES[:0]

    found, samples = _coarse_levels_in(survey, window, angles)
    if len(found.uncertain) >= len(samples) and not len(found.levels) and np.isin(samples, found.uncertain).all():
        raise survey.no_continuation()
    if len(found.uncertain):
        found, missing = _narrowed_until_sure(survey, found, window, angles)
    else:
        missing = _missing_below_the_threshold(survey, found, window)
    found = _bound_states(survey, window, criterion.tolerance).with_(found, window.high - window.low)
    poles = found.levels[_within(found.levels, 10 * found.errors, window)]

    stand_in = found.levels[:1] if len(found.levels) else samples[~np.isin(samples, found.uncertain)][:1]
    for _ in range(2):  # a pole may turn out to lie just outside
        criterion = dataclasses.replace(criterion, levels=range(len(poles)))
        solution = _solved(survey, criterion, np.sort_complex(poles if len(poles) else stand_in), angles)
        inside = _within(solution.energies, np.minimum(solution.errors, 1e-9 * solution.span), window)[: len(poles)]
        if inside.all():
            break
        poles = solution.energies[inside]
    remedy, kept = advice(criterion, solution, _OF_WALLS), solution.grid.poles
    assert kept is not None
    kept = dataclasses.replace(kept, cutoff_errors=shifts_by_cutoffs(survey, solution))
    solution = dataclasses.replace(solution, grid=dataclasses.replace(solution.grid, poles=kept))
    if criterion.differentiated is not None and len(poles):
        solution = with_derivatives(solution, operator)
    else:
        operator = survey.operator
    return Found(with_widths(solution, operator, surveyed=True), criterion.levels, remedy), missing


def _coarse_levels_in(survey: ComplexSurvey, window: PoleWindow, angles: Angles) -> tuple[CoarseLevels, np.ndarray]:
    """The coarse levels in the window, and the energies that outline it."""
    samples, half = _samples(survey, window), window.max_width / 2
    corners = complex(window.low, -half), complex(window.high, half * survey.operator.has_complex_levels)
    found = coarse_levels(survey, samples, *corners, angles)
    return found._replace(uncertain=found.uncertain[_within(found.uncertain, np.zeros(1), window)]), samples


def _bound_states(survey: ComplexSurvey, window: PoleWindow, tolerance: Tolerance) -> CoarseLevels:
    """The search for real levels counts them, so it cannot skip one."""
    threshold = survey.thresholds.real.min(initial=np.inf)
    if survey.falls or survey.operator.has_complex_levels or window.low >= threshold:
        return NOTHING
    criterion, wanted = Criterion.of(survey.operator, tolerance), Window(window.low, window.high)
    solution, levels, _ = real_levels.find(Request(survey.operator, criterion, wanted, None, None, False, False))
    rows = solution.rows(levels)
    return CoarseLevels(solution.energies[rows] + 0j, solution.errors[rows], np.empty(0, complex))


def _within(poles: np.ndarray, margin: np.ndarray, window: PoleWindow) -> np.ndarray:
    return (
        (poles.real + margin >= window.low)
        & (poles.real - margin <= window.high)
        & (2 * (np.abs(poles.imag) - margin) <= window.max_width)
    )


def _samples(survey: ComplexSurvey, window: PoleWindow) -> np.ndarray:
    """Energies that outline the window and close in on its thresholds, the narrowest first."""
    (low, high, max_width), thresholds = window, np.unique(survey.thresholds.real)
    depths = -1j * max_width / 2 * np.append(_DEPTHS, [-1.0] * survey.operator.has_complex_levels)
    real = np.linspace(high, low, 5)
    samples = [(depths[:, None] + real).ravel()]
    offsets = (high - low) * NEAR_A_THRESHOLD[:-1]
    for threshold in thresholds:
        samples += [threshold + (offsets[:, None] * np.exp(1j * np.radians([0, -45, 180]))).ravel()]
        samples += [threshold + (depths[1:, None] + offsets[-1] * np.array([1, -1])).ravel()]
    found = np.concatenate(samples)
    found = found[_within(found, np.zeros(1), window)]
    found = found[np.abs(found[:, None] - thresholds).min(axis=1, initial=np.inf) > 0.9 * offsets[-1]]
    if not survey.falls:  # below all thresholds there are only bound states
        closed = found.real < thresholds.min(initial=np.inf)
        found = found[~closed | (found.imag == 0) | survey.operator.has_complex_levels]
    return found[np.argsort(np.abs(found.imag), kind="stable")]


def _narrowed_until_sure(
    survey: ComplexSurvey, found: CoarseLevels, window: PoleWindow, angles: Angles
) -> tuple[CoarseLevels, str]:
    """A doubt may hide narrower poles too. So the width that is named as safe is one whose own search left none."""
    uncertain, place = found.uncertain, found.uncertain[np.abs(found.uncertain.imag).argmin()].real
    for _ in range(_MOST_NARROWINGS):
        if not (len(uncertain) and uncertain.imag.all()):
            break
        window = window._replace(max_width=float(f"{2 * np.abs(uncertain.imag).min() / _NARROWING:.2g}"))
        narrower = _coarse_levels_in(survey, window, angles)[0]
        found, uncertain = found.with_(narrower, window.high - window.low), narrower.uncertain
    safe = 0.0 if len(uncertain) else window.max_width
    remedy = f"Lower max_width to {safe:g}." if safe else "Narrow the window."
    if survey.why_not_continued:
        remedy += f" The potential cannot be continued to complex x, which broad poles need. {survey.why_not_continued}"
    return found, (
        f"The window reaches poles that are too broad to find: from a width of {safe:g} on, some may be missing, first "
        f"near Re E = {place:.6g}. {remedy}"
    ).strip()


def _missing_below_the_threshold(survey: ComplexSurvey, found: CoarseLevels, window: PoleWindow) -> str:
    threshold = -np.inf if survey.falls else survey.thresholds.real.min(initial=np.inf)
    if not window.low < threshold < np.inf:
        return ""
    angles = np.angle(found.levels - threshold)
    heading_there = np.any((angles < _HEADING_BELOW) & (angles > -0.9 * np.pi))
    if not (heading_there or window.high <= threshold <= survey.bottom(survey.core)):
        return ""
    return (
        f"Below the threshold at {threshold:.6g}, poles other than bound states are too broad to find, so some "
        "may be missing. Start the window at the threshold."
    )


def _solved(survey: ComplexSurvey, criterion: Criterion, poles: np.ndarray, angles: Angles) -> Solution:
    """The refined poles. The mesh has its `Poles`, but the imaginary parts are still those of the eigenvalues."""
    operator, wkb = survey.operator, ComplexWKB(survey, poles)
    resolution = refine.resolution_for(criterion)

    def solve(grid: Grid) -> Solution:
        return criterion.with_derivative_errors(
            examined(grid, operator, poles).solution(absorbs=operator.has_complex_levels)
        )

    def lay_out(resolution: Resolution) -> Grid:
        return _grid(wkb, resolution, [_well_out(wkb, side) for side in (0, 1)], angles)

    solution = refine.refined(criterion, wkb, lay_out, resolution, solve)
    grid, values = solution.grid, solution.energies
    is_open = survey.falls | (values.real > survey.thresholds.real.min(initial=np.inf))
    allowed = np.maximum(solution.errors, 1e-3 * criterion.tolerance.allowed(solution))
    is_narrow = is_open & (np.abs(values.imag) < _NARROW * allowed) & (not operator.has_complex_levels)
    narrow = np.flatnonzero(is_narrow)[: len(criterion.levels)]
    far = _far_grid(survey, criterion, values[narrow], angles) if len(narrow) else None
    kept = Poles(
        solution.states.pairs.vectors, len(criterion.levels), tuple(narrow.tolist()), far, np.zeros(len(values))
    )
    return dataclasses.replace(solution, grid=dataclasses.replace(grid, poles=kept))


def _well_out(wkb: ComplexWKB, side: int) -> float:
    """A scaling radius that leaves a good stretch of the states on the real axis, if that costs few digits."""
    outwards, edge = 2 * side - 1, wkb.survey.structure[side]
    to_exit = min(abs(wkb.turning_point(side) - edge), 3 * _SHOWN_LENGTHS * wkb.length)
    places = edge + outwards * np.linspace(0, to_exit + _SHOWN_LENGTHS * wkb.length, 32)
    return float(places[max(np.sum(wkb.growth(side, places).max(axis=1) < _HARMLESS_GROWTH) - 1, 0)])


def _grid(wkb: ComplexWKB, resolution: Resolution, radii: list[float], angles: Angles) -> Grid:
    rays: list[Ray | None] = []
    for side, radius in enumerate(radii):
        tried = angles(side, 0j)
        ray = best_ray(wkb, side, tried, resolution.efolds, at_least=radius) if len(tried) else None
        if len(tried) and not (ray and ray.serves.all()):
            options = [ray, *(best_ray(wkb, side, tried, resolution.efolds * share) for share in (1.0, 0.4))]
            ray = max(filter(None, options), key=lambda one: one.serves.sum(), default=None)
            if ray is None:
                raise wkb.survey.no_continuation()
        rays.append(ray)
    served = np.all([ray.serves for ray in rays if ray] or [np.ones(len(wkb.energies), bool)], axis=0)
    return grid_for(wkb, rays, resolution, served if served.any() else None)


def _far_grid(survey: ComplexSurvey, criterion: Criterion, poles: np.ndarray, angles: Angles) -> Grid:
    """A mesh whose scaling radii lie beyond the barriers, through which it keeps the states' relative accuracy."""
    wkb, deepest = ComplexWKB(survey, poles.real + 0j), -np.log(np.finfo(real_dtype()).tiny) / 2
    radii = []
    for side in (0, 1):
        outwards, exit_ = 2 * side - 1, wkb.turning_point(side)
        edge = np.searchsorted(wkb.x, survey.structure[side]).clip(max=len(wkb.x) - 1)
        action = np.abs(wkb.action - wkb.action[edge]).min(axis=1)
        within = outwards * (outwards * wkb.x[action < deepest]).max()
        exit_ = outwards * min(outwards * exit_, outwards * within)
        radii.append(exit_ + 0.1 * (exit_ - survey.structure[side]) + outwards * wkb.length)

    resolution = refine.resolution_for(criterion)._replace(barriers=deepest)
    tolerance = Tolerance(max(_WIDTH_RTOL, eps() ** 0.5), 0.0)
    of_widths = dataclasses.replace(criterion, tolerance=tolerance, differentiated=None, levels=range(len(poles)))

    def solve(grid: Grid) -> Solution:
        return half_widths(grid, survey.operator, poles)

    return refine.refined(
        of_widths, wkb, lambda resolution: _grid(wkb, resolution, radii, angles), resolution, solve
    ).grid

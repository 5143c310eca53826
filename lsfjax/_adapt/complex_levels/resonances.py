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
from lsfjax._survey.complex_survey import Region, Terrain
from lsfjax._survey.complex_wkb import Outlook
from lsfjax._survey.cutoffs import shifts_by_cutoffs
from lsfjax._survey.rays import Ray, best_ray

from . import refine
from .candidates import NOTHING, Angles, Scouted, scouted
from .contour import MOST_ELEMENTS, Demand, grid_for

_ANGLES = np.radians([38, 50, 62, 72, 26, 14, 6])
_DEPTHS = np.array([0, 1 / 16, 1 / 4, 1 / 2, 1])  # of the deepest pole, for the energies that outline a window
_NEAR_A_THRESHOLD = np.array([1e-2, 1e-4, 1e-6])  # of the window
_HEADING_BELOW = np.radians(-70)  # the angle of E - threshold from which a row of poles may go on below it
_SHOWN_LENGTHS, _HARMLESS_GROWTH = 12, 2.5  # of the real axis beyond the barriers, and the e-folds that this may cost
_NARROW = 1e5  # times its error: a smaller width comes from the flux
_NARROWING, _MOST_NARROWINGS = 2.5, 6
_WIDTH_RTOL = 1e-6
_OF_WALLS = "No one contour suits all these poles. Ask for them in narrower windows, or lower max_width."


def search_resonances(operator: Operator, region: Region, tolerance: Tolerance) -> tuple[Found, str]:
    """The poles, with derivatives if the equation has any. And which others may be missing, if any may."""
    criterion = dataclasses.replace(Criterion.of(operator, tolerance), max_N=DEGREE * MOST_ELEMENTS)
    terrain = Terrain(criterion.operator, criterion.differentiated, None, region)
    terrain.refuse_endless_ends(region.high)
    for end in filter(None, terrain.ends):
        if np.any(end.long_range & (end.thresholds.real > region.low) & (end.thresholds.real <= region.high)):
            raise ValueError(
                "This problem has a long-range attractive tail, so infinitely many poles lie just below its threshold. "
                "End the window well below the threshold, or start it there."
            )

    def angles(side: int, _: complex) -> np.ndarray:
        end = terrain.ends[side]
        return _ANGLES if end and (end.falls or np.any(end.thresholds.real < region.high)) else _ANGLES[:0]

    found, samples = _scouted_in(terrain, region, angles)
    if len(found.doubtful) >= len(samples) and not len(found.levels) and np.isin(samples, found.doubtful).all():
        raise terrain.no_continuation()
    if len(found.doubtful):
        found, missing = _narrowed_until_sure(terrain, found, region, angles)
    else:
        missing = _missing_below_the_threshold(terrain, found, region)
    found = _bound_states(terrain, region, criterion.tolerance).with_(found, region.high - region.low)
    poles = found.levels[_within(found.levels, 10 * found.errors, region)]

    stand_in = found.levels[:1] if len(found.levels) else samples[~np.isin(samples, found.doubtful)][:1]
    for _ in range(2):  # a pole may turn out to lie just outside
        criterion = dataclasses.replace(criterion, levels=range(len(poles)))
        solution = _solved(terrain, criterion, np.sort_complex(poles if len(poles) else stand_in), angles)
        inside = _within(solution.energies, np.minimum(solution.errors, 1e-9 * solution.span), region)[: len(poles)]
        if inside.all():
            break
        poles = solution.energies[inside]
    remedy, kept = advice(criterion, solution, _OF_WALLS), solution.grid.poles
    assert kept is not None
    kept = dataclasses.replace(kept, cutoff_errors=shifts_by_cutoffs(terrain, solution))
    solution = dataclasses.replace(solution, grid=dataclasses.replace(solution.grid, poles=kept))
    if criterion.differentiated is not None and len(poles):
        solution = with_derivatives(solution, operator)
    else:
        operator = terrain.operator
    return Found(with_widths(solution, operator, surveyed=True), criterion.levels, remedy), missing


def _scouted_in(terrain: Terrain, region: Region, angles: Angles) -> tuple[Scouted, np.ndarray]:
    """And the energies that outline the region."""
    samples, half = _samples(terrain, region), region.max_width / 2
    corners = complex(region.low, -half), complex(region.high, half * terrain.operator.has_complex_levels)
    found = scouted(terrain, samples, *corners, angles)
    return found._replace(doubtful=found.doubtful[_within(found.doubtful, np.zeros(1), region)]), samples


def _bound_states(terrain: Terrain, region: Region, tolerance: Tolerance) -> Scouted:
    """The search for real levels counts them, so it cannot skip one."""
    threshold = terrain.thresholds.real.min(initial=np.inf)
    if terrain.falls or terrain.operator.has_complex_levels or region.low >= threshold:
        return NOTHING
    criterion, window = Criterion.of(terrain.operator, tolerance), Window(region.low, region.high)
    solution, levels, _ = real_levels.find(Request(terrain.operator, criterion, window, None, None, False, False))
    rows = solution.rows(levels)
    return Scouted(solution.energies[rows] + 0j, solution.errors[rows], np.empty(0, complex))


def _within(poles: np.ndarray, margin: np.ndarray, region: Region) -> np.ndarray:
    return (
        (poles.real + margin >= region.low)
        & (poles.real - margin <= region.high)
        & (2 * (np.abs(poles.imag) - margin) <= region.max_width)
    )


def _samples(terrain: Terrain, region: Region) -> np.ndarray:
    """Energies that outline the window and close in on its thresholds, the narrowest first."""
    (low, high, max_width), thresholds = region, np.unique(terrain.thresholds.real)
    depths = -1j * max_width / 2 * np.append(_DEPTHS, [-1.0] * terrain.operator.has_complex_levels)
    real = np.linspace(high, low, 5)
    samples = [(depths[:, None] + real).ravel()]
    offsets = (high - low) * _NEAR_A_THRESHOLD
    for threshold in thresholds:
        samples += [threshold + (offsets[:, None] * np.exp(1j * np.radians([0, -45, 180]))).ravel()]
        samples += [threshold + (depths[1:, None] + offsets[-1] * np.array([1, -1])).ravel()]
    found = np.concatenate(samples)
    found = found[_within(found, np.zeros(1), region)]
    found = found[np.abs(found[:, None] - thresholds).min(axis=1, initial=np.inf) > 0.9 * offsets[-1]]
    if not terrain.falls:  # below all thresholds there are only bound states
        closed = found.real < thresholds.min(initial=np.inf)
        found = found[~closed | (found.imag == 0) | terrain.operator.has_complex_levels]
    return found[np.argsort(np.abs(found.imag), kind="stable")]


def _narrowed_until_sure(terrain: Terrain, found: Scouted, region: Region, angles: Angles) -> tuple[Scouted, str]:
    """A doubt may hide narrower poles too. So the width that is named as safe is one whose own search left none."""
    doubtful, place = found.doubtful, found.doubtful[np.abs(found.doubtful.imag).argmin()].real
    for _ in range(_MOST_NARROWINGS):
        if not (len(doubtful) and doubtful.imag.all()):
            break
        region = region._replace(max_width=float(f"{2 * np.abs(doubtful.imag).min() / _NARROWING:.2g}"))
        narrower = _scouted_in(terrain, region, angles)[0]
        found, doubtful = found.with_(narrower, region.high - region.low), narrower.doubtful
    safe = 0.0 if len(doubtful) else region.max_width
    remedy = f"Lower max_width to {safe:g}." if safe else "Narrow the window."
    if terrain.why_not_continued:
        remedy += (
            f" The potential cannot be continued to complex x, which broad poles need. {terrain.why_not_continued}"
        )
    return found, (
        f"The window reaches poles that are too broad to find: from a width of {safe:g} on, some may be missing, first "
        f"near Re E = {place:.6g}. {remedy}"
    ).strip()


def _missing_below_the_threshold(terrain: Terrain, found: Scouted, region: Region) -> str:
    threshold = -np.inf if terrain.falls else terrain.thresholds.real.min(initial=np.inf)
    if not region.low < threshold < np.inf:
        return ""
    angles = np.angle(found.levels - threshold)
    heading_there = np.any((angles < _HEADING_BELOW) & (angles > -0.9 * np.pi))
    if not (heading_there or region.high <= threshold <= terrain.bottom(terrain.core)):
        return ""
    return (
        f"Below the threshold at {threshold:.6g}, poles other than bound states are too broad to find, so some "
        "may be missing. Start the window at the threshold."
    )


def _solved(terrain: Terrain, criterion: Criterion, poles: np.ndarray, angles: Angles) -> Solution:
    """On a mesh with its `Poles`, but with the eigenvalues' own imaginary parts."""
    operator, outlook = terrain.operator, Outlook(terrain, poles)
    demand = refine.demand_for(criterion)

    def solve(grid: Grid) -> Solution:
        return criterion.with_derivative_errors(
            examined(grid, operator, poles).solution(absorbs=operator.has_complex_levels)
        )

    def lay_out(demand: Demand) -> Grid:
        return _grid(outlook, demand, [_well_out(outlook, side) for side in (0, 1)], angles)

    solution = refine.refined(criterion, outlook, lay_out, demand, solve)
    grid, values = solution.grid, solution.energies
    is_open = terrain.falls | (values.real > terrain.thresholds.real.min(initial=np.inf))
    allowed = np.maximum(solution.errors, 1e-3 * criterion.tolerance.allowed(solution))
    is_narrow = is_open & (np.abs(values.imag) < _NARROW * 10 * allowed) & (not operator.has_complex_levels)
    narrow = np.flatnonzero(is_narrow)[: len(criterion.levels)]
    far = _far_grid(terrain, criterion, values[narrow], angles) if len(narrow) else None
    kept = Poles(
        solution.states.pairs.vectors, len(criterion.levels), tuple(narrow.tolist()), far, np.zeros(len(values))
    )
    return dataclasses.replace(solution, grid=dataclasses.replace(grid, poles=kept))


def _well_out(outlook: Outlook, side: int) -> float:
    """A bend that leaves a good stretch of the states on the real axis, if that costs few digits."""
    outwards, mark = 2 * side - 1, outlook.terrain.marks[side]
    to_exit = min(abs(outlook.turning_point(side) - mark), 3 * _SHOWN_LENGTHS * outlook.length)
    places = mark + outwards * np.linspace(0, to_exit + _SHOWN_LENGTHS * outlook.length, 32)
    return float(places[max(np.sum(outlook.growth(side, places).max(axis=1) < _HARMLESS_GROWTH) - 1, 0)])


def _grid(outlook: Outlook, demand: Demand, bends: list[float], angles: Angles) -> Grid:
    rays: list[Ray | None] = []
    for side, bend in enumerate(bends):
        tried = angles(side, 0j)
        ray = best_ray(outlook, side, tried, demand.efolds, at_least=bend) if len(tried) else None
        if len(tried) and not (ray and ray.serves.all()):
            options = [ray, *(best_ray(outlook, side, tried, demand.efolds * share) for share in (1.0, 0.4))]
            ray = max(filter(None, options), key=lambda one: one.serves.sum(), default=None)
            if ray is None:
                raise outlook.terrain.no_continuation()
        rays.append(ray)
    served = np.all([ray.serves for ray in rays if ray] or [np.ones(len(outlook.energies), bool)], axis=0)
    return grid_for(outlook, rays, demand, served if served.any() else None)


def _far_grid(terrain: Terrain, criterion: Criterion, poles: np.ndarray, angles: Angles) -> Grid:
    """Its bends lie beyond the barriers, through which it keeps the states' relative accuracy."""
    outlook, deepest = Outlook(terrain, poles.real + 0j), -np.log(np.finfo(real_dtype()).tiny) / 2
    bends = []
    for side in (0, 1):
        outwards, exit_ = 2 * side - 1, outlook.turning_point(side)
        mark = np.searchsorted(outlook.x, terrain.marks[side]).clip(max=len(outlook.x) - 1)
        action = np.abs(outlook.action - outlook.action[mark]).min(axis=1)
        within = outwards * (outwards * outlook.x[action < deepest]).max()
        exit_ = outwards * min(outwards * exit_, outwards * within)
        bends.append(exit_ + 0.1 * (exit_ - terrain.marks[side]) + outwards * outlook.length)

    demand, tolerance = (
        refine.demand_for(criterion)._replace(barriers=deepest),
        Tolerance(max(_WIDTH_RTOL, eps() ** 0.5), 0.0),
    )
    of_widths = dataclasses.replace(criterion, tolerance=tolerance, differentiated=None, levels=range(len(poles)))

    def solve(grid: Grid) -> Solution:
        return half_widths(grid, terrain.operator, poles)

    return refine.refined(of_widths, outlook, lambda demand: _grid(outlook, demand, bends, angles), demand, solve).grid

"""Refine a mesh over a region until a goal is met: a uniform one by its N, elements by splitting."""

import contextlib
import dataclasses

import numpy as np

from lsfjax._base.arrays import eps
from lsfjax._base.errors import SolveError, raise_if_known
from lsfjax._discrete.columns import magnitude
from lsfjax._discrete.elements.gauss import GAUSS
from lsfjax._discrete.elements.grid import ElementGrid, padded
from lsfjax._discrete.elements.polynomials import DEGREE
from lsfjax._discrete.elements.tanh_sinh import TANH_SINH
from lsfjax._discrete.interface import Solution
from lsfjax._discrete.line import SIZES
from lsfjax._discrete.uniform.grid import UniformGrid
from lsfjax._eigen import Floor
from lsfjax._pms.fitted_box import fitted_box

from . import layout
from .goal import Goal
from .region import Region

_MESH_SHARE = 0.5  # of the tolerance, that the mesh may take. The rest is for the walls

# Ten digits need this many points for each half wavelength at the top level's largest momentum, and a fixed
# number more for the tail in momentum.
_POINTS_A_HALF_WAVE, _TAIL_POINTS = 1.25, 24
_UNIFORM_ADVANTAGE = 1.5  # a uniform mesh this many times as large as one of elements costs about the same
LARGEST_UNIFORM = 512  # beyond it elements, whose cost is linear, are far quicker
_LARGEST_COUPLED = 800  # the same for N times the number of channels
_UNIFORM_TRIES = 3
_EXPONENTIAL_GAIN = 1e3  # from one size to the next. Less means that the error falls only as a power of N
# The most that two larger sizes can be expected to gain. Against an end of the domain convergence is as a rule
# a power of N.
_WITHIN_REACH, _WITHIN_REACH_AT_AN_END = 1e6, 1e2

AMPLE = 0.05
"""Elements that use this share of the tolerance can take a wavelength a tenth shorter."""
_STRETCHES = 1.1 ** np.arange(1, 7)
_PATIENCE = 3  # rounds of splitting that may pass without halving the error
_SMOOTH_GAIN = 30  # a round that gains less is held back by the joints of a table, if there are any
_WORTH_A_SECOND_TRY = 1024  # elements: where more miss the tolerance, the rule is not the likely cause
_POLE_LOOKS = np.array([0.75, 0.5, 0.25])  # distances from a stop, as powers of the precision
_POLE_GROWTH = 1.2  # from one of those to the next. A logarithm gains 1.5
_LATTICE, _ALIKE = 32, 0.7  # elements; and the share of the worst one's length from which another is split with it
_REFUTED = 10  # times an error estimate
_NEGLIGIBLE_SHARE = 0.1  # of the tolerance: the elements that are not split hold at most this together
_OUTWEIGHED = 1e-6  # an error this far below the worst element's may be a side effect of that one


def refine_uniform(goal: Goal, region: Region) -> Solution | None:
    """A uniform mesh that meets the goal, if one converges quickly and is not much larger than elements would be."""
    survey, (low, high), last = region.survey, region.walls, np.inf
    wavenumber = np.sqrt((region.energy - survey.U.min()) / survey.K[0])
    least = max(_POINTS_A_HALF_WAVE * wavenumber * (high - low) / np.pi + _TAIL_POINTS, goal.levels.stop + 2)
    largest = _LARGEST_COUPLED // goal.operator.channels if goal.operator.channels else LARGEST_UNIFORM
    most = min(_UNIFORM_ADVANTAGE * DEGREE * len(region.edges(goal.max_N // DEGREE)), goal.max_N, largest)
    within_reach = _WITHIN_REACH_AT_AN_END if region.touches_an_end else _WITHIN_REACH
    with contextlib.suppress(SolveError):  # a point may hit a removable singularity
        for size in [size for size in SIZES if least <= size <= most][:_UNIFORM_TRIES]:
            solution = goal.solve(UniformGrid.of(goal.operator, np.array(region.walls), size), smooth=True)
            if goal.met(solution):
                return solution
            excess = goal.from_mesh(solution)
            of_levels = goal.by_part(solution)[0].max()  # a derivative may start far off, and still converge at once
            if not (_MESH_SHARE < excess < last / _EXPONENTIAL_GAIN and of_levels < within_reach):
                break
            last = excess
    return None


def largest_uniform(goal: Goal) -> Solution:
    """The best that can be done where `max_N` is too small for elements."""
    edges, status = fitted_box(goal.operator, goal.max_N, goal.levels.stop, None)
    raise_if_known(status)
    return goal.solve(UniformGrid.of(goal.operator, edges, goal.max_N))


def first_elements(goal: Goal, region: Region) -> ElementGrid:
    edges = padded(region.edges(region.max_N // DEGREE), 2 * (goal.levels.stop // (2 * DEGREE) + 1))
    floor = Floor(region.survey.bottom, (region.energy - region.survey.bottom) / 2)
    rule = TANH_SINH if goal.singular_ends or _has_poles(goal, region, edges) else GAUSS
    return ElementGrid.of(goal.operator, edges, floor, goal.singular_ends, rule)


def _has_poles(goal: Goal, region: Region, edges: np.ndarray) -> bool:
    """Whether a coefficient diverges at a stop. For q at a hard wall that does not count, as y^2 cancels it."""
    stops, (low, high) = np.searchsorted(edges, region.stops), goal.operator.geometry.conditions[:, 1] == 0
    places, neighbors = (
        edges[np.concatenate([stops[:-1], stops[1:]])],
        edges[np.concatenate([stops[:-1] + 1, stops[1:] - 1])],
    )
    least = 4 * eps() * np.abs(places / (neighbors - places))
    p, q, w = goal.operator.coefficients(
        places + (neighbors - places) * np.maximum(eps() ** _POLE_LOOKS[:, None], least)
    )
    p, q, w = np.abs(p), magnitude(q, goal.operator.channels), np.abs(w)
    q[:, [0, -1]] *= [not low, not high]
    return any(np.any((f[0] > _POLE_GROWTH * f[1]) & (f[1] > _POLE_GROWTH * f[2])) for f in (p, q, w))


def refine_elements(goal: Goal, region: Region) -> Solution:
    """With the cheap rule of quadrature, and if that falls short, with the one for singular coefficients."""
    grid = first_elements(goal, region)
    if goal.thrifty and (sparse := _sparser(goal, region, grid)):
        return sparse
    solution = _split_until_met(goal, region, grid)
    if goal.from_mesh(solution) > _MESH_SHARE and region.has_spare_joints:
        return refine_elements(goal, region.with_joints())
    missed = goal.misses(solution).max() > 1 and goal.from_walls(solution) < 1
    if missed and grid.rule == GAUSS and len(solution.grid.edges) <= _WORTH_A_SECOND_TRY:
        return min(solution, _split_until_met(goal, region, dataclasses.replace(grid, rule=TANH_SINH)), key=goal.rank)
    return solution


def _sparser(goal: Goal, region: Region, grid: ElementGrid) -> Solution | None:
    """The first layout is made to be safe. One with longer elements is often ample too."""
    found, count = None, len(grid.edges)
    with contextlib.suppress(SolveError):
        for stretch in _STRETCHES:
            edges = region.edges(goal.max_N // DEGREE, stretch)
            if len(edges) < count and DEGREE * (len(edges) - 2) > goal.levels.stop:
                solution, count = goal.solve(grid.with_edges(edges, grid.floor)), len(edges)
                if not (goal.met(solution) and goal.misses(solution).max() <= AMPLE):
                    break
                found = solution
    return found


def _split_until_met(goal: Goal, region: Region, grid: ElementGrid) -> Solution:
    most = goal.max_N // DEGREE
    may_be_singular = [stop for stop in region.stops if stop not in region.walls or stop in region.survey.anchors]
    visits = {(stop, side): 0 for stop in may_be_singular for side in (-1, 1)}
    best = solution = goal.solve(grid, smooth=region.smooth)
    waited = 0
    while waited <= _PATIENCE and (excess := goal.from_mesh(solution)) > _MESH_SHARE:
        edges = region.mirrored(layout.split(grid.edges, _worst_elements(goal, region, solution), visits, most))
        if not len(grid.edges) < len(edges) <= most + 1:
            break
        lowest = grid.floor.shift if solution.first else solution.energies[0] - grid.floor.step / 2
        grid = grid.with_edges(edges, grid.floor._replace(shift=lowest))
        try:
            solution = goal.solve(grid, smooth=region.smooth)
        except SolveError:  # the elements have grown too small for rounding
            break
        if region.has_spare_joints and goal.from_mesh(solution) > max(excess / _SMOOTH_GAIN, _MESH_SHARE):
            return solution
        if _refutes(solution, best):
            best, waited = solution, 0
            continue
        before, after = goal.misses(best), goal.misses(solution)
        waited = 0 if np.any((before > 2 * after) & (before > _MESH_SHARE)) else waited + 1
        best = min(solution, best, key=goal.rank)
    return best


def _refutes(finer: Solution, coarser: Solution) -> bool:
    """Whether the finer mesh has found something that the coarser one's error estimate missed."""
    count = len(coarser.energies)
    moved = np.abs(finer.energies[:count] - coarser.energies) - finer.rounding[:count]
    return bool(np.any(coarser.bound & (moved > _REFUTED * coarser.errors)))


def _worst_elements(goal: Goal, region: Region, solution: Solution) -> np.ndarray:
    """The elements to split, for the levels or for their derivatives, the worst first."""
    shares = goal.by_part(solution).max(axis=2)
    if region.center is not None:
        shares = np.maximum(shares, shares[:, ::-1])
    least = np.maximum(_NEGLIGIBLE_SHARE / shares.shape[1], _OUTWEIGHED * shares.max(axis=1, keepdims=True))
    chosen = np.flatnonzero(np.any(shares > least, axis=0))
    chosen = chosen[np.argsort(-shares.max(axis=0)[chosen], kind="stable")]
    widths = np.diff(solution.grid.edges)
    if len(widths) < _LATTICE or not _crowded(goal, solution) or widths[chosen[0]] < np.median(widths) / 4:
        return chosen
    return np.append(chosen, np.setdiff1d(np.flatnonzero(widths > _ALIKE * widths[chosen[0]]), chosen))


def _crowded(goal: Goal, solution: Solution) -> bool:
    """Whether a level that is not wanted lies within the error of one that is.

    In a deep lattice the levels then take turns, each in a well of its own, so all wells are refined together.
    """
    rows, gaps = solution.rows(goal.levels), np.diff(solution.energies, prepend=-np.inf, append=np.inf)
    return bool(min(gaps[rows.start], gaps[min(rows.stop, len(gaps) - 1)]) < solution.errors[rows].max())

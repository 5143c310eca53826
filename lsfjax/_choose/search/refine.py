"""Refine a mesh over a region until a goal is met: a uniform one by its N, elements by splitting."""

import contextlib

import numpy as np

from lsfjax._base.errors import SolveError, raise_if_known
from lsfjax._choose.fitted_box import fitted_box
from lsfjax._discrete.elements.grid import ElementGrid, padded
from lsfjax._discrete.elements.polynomials import DEGREE
from lsfjax._discrete.interface import Solution
from lsfjax._discrete.line import SIZES
from lsfjax._discrete.uniform.grid import UniformGrid
from lsfjax._eigen import Floor

from . import layout
from .goal import Goal
from .region import Region

_MESH_SHARE = 0.5  # of the tolerance, that the mesh may take. The rest is for the walls

# Ten digits need this many points for each half wavelength at the top level's largest momentum, and a fixed
# number more for the tail in momentum.
_POINTS_A_HALF_WAVE, _TAIL_POINTS = 1.25, 24
_UNIFORM_ADVANTAGE = 1.5  # a uniform mesh this many times as large as one of elements costs about the same
_UNIFORM_TRIES = 3
_EXPONENTIAL_GAIN = 1e3  # from one size to the next. Less means that the error falls only as a power of N
# The most that two larger sizes can be expected to gain. Against an end of the domain convergence is as a rule
# a power of N.
_WITHIN_REACH, _WITHIN_REACH_AT_AN_END = 1e6, 1e2

_PATIENCE = 3  # rounds of splitting that may pass without halving the error
_REFUTED = 10  # times an error estimate
_NEGLIGIBLE_SHARE = 0.1  # of the tolerance: the elements that are not split hold at most this together
_OUTWEIGHED = 1e-6  # an error this far below the worst element's may be a side effect of that one


def refine_uniform(goal: Goal, region: Region) -> Solution | None:
    """A uniform mesh that meets the goal, if one converges quickly and is not much larger than elements would be."""
    survey, (low, high), last = region.survey, region.walls, np.inf
    wavenumber = np.sqrt((region.energy - survey.U.min()) / survey.K[0])
    least = max(_POINTS_A_HALF_WAVE * wavenumber * (high - low) / np.pi + _TAIL_POINTS, goal.levels + 2)
    most = min(_UNIFORM_ADVANTAGE * DEGREE * len(region.edges(goal.max_N)), goal.max_N)
    within_reach = _WITHIN_REACH_AT_AN_END if region.touches_an_end else _WITHIN_REACH
    with contextlib.suppress(SolveError):  # a point may hit a removable singularity
        for size in [size for size in SIZES if least <= size <= most][:_UNIFORM_TRIES]:
            solution = goal.solve(UniformGrid.of(goal.equation.geometry, np.array(region.walls), size), smooth=True)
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
    edges, status = fitted_box(goal.equation, goal.max_N, goal.levels, None)
    raise_if_known(status)
    return goal.solve(UniformGrid.of(goal.equation.geometry, edges, goal.max_N))


def refine_elements(goal: Goal, region: Region) -> Solution:
    most, bottom, geometry = goal.max_N // DEGREE, region.survey.bottom, goal.equation.geometry
    edges = padded(region.edges(most), 2 * (goal.levels // (2 * DEGREE) + 1))
    may_be_singular = [stop for stop in region.stops if stop not in region.walls or stop in region.survey.anchors]
    visits = {(stop, side): 0 for stop in may_be_singular for side in (-1, 1)}
    step = (region.energy - bottom) / 2
    best = solution = goal.solve(
        ElementGrid.of(geometry, edges, Floor(bottom, step), goal.singular_ends), smooth=region.smooth
    )
    waited = 0
    while waited <= _PATIENCE and goal.from_mesh(solution) > _MESH_SHARE:
        finer = region.mirrored(layout.split(edges, _worst_elements(goal, region, solution), visits, most))
        if not len(edges) < len(finer) <= most + 1:
            break
        edges, floor = finer, Floor(solution.energies[0] - step / 2, step)
        try:
            solution = goal.solve(ElementGrid.of(geometry, edges, floor, goal.singular_ends), smooth=region.smooth)
        except SolveError:  # the elements have grown too small for rounding
            break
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
    return chosen[np.argsort(-shares.max(axis=0)[chosen], kind="stable")]

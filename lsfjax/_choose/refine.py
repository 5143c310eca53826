"""Refine a mesh over a region until a goal is met: a uniform one by its N, elements by splitting."""

import contextlib

import numpy as np

from .._discrete import Solution
from .._errors import SolveError, raise_if_known
from .._mesh import element_mesh, uniform_mesh
from .._polynomials import DEGREE
from . import layout
from .fitted_box import fitted_box
from .goal import Goal
from .region import Region
from .sizes import SIZES

_PATIENCE = 3  # rounds of splitting that may pass without halving the error


def refine_uniform(goal: Goal, region: Region) -> Solution | None:
    """A uniform mesh that meets the goal, if one converges quickly and is not much larger than elements would be."""
    survey, (low, high), last = region.survey, region.walls, np.inf
    momentum = np.sqrt((region.energy - survey.U.min()) / survey.K[0])
    least = max(1.25 * momentum * (high - low) / np.pi + 24, goal.levels + 2)
    most = min(1.5 * DEGREE * len(region.edges(goal.max_N)), goal.max_N)
    with contextlib.suppress(SolveError):  # a point may hit a removable singularity
        for size in [size for size in SIZES if least <= size <= most][:3]:
            solution = goal.solve(uniform_mesh(goal.equation.geometry, np.array(region.walls), size))
            if goal.met(solution):
                return solution
            # Against an end of the domain, convergence is as a rule a power of N, and a larger N gains little.
            excess = goal.excess(solution, solution.mesh_errors[0])
            if not 0.5 < excess < min(last / 1e3, 1e2 if region.touches_an_end else 1e6):
                break
            last = excess
    return None


def largest_uniform(goal: Goal) -> Solution:
    """The best that can be done where `max_N` is too small for elements."""
    edges, status = fitted_box(goal.equation, goal.max_N, goal.levels, None)
    raise_if_known(status)
    return goal.solve(uniform_mesh(goal.equation.geometry, edges, goal.max_N))


def refine_elements(goal: Goal, region: Region) -> Solution:
    most, bottom, stops = goal.max_N // DEGREE, region.survey.bottom, region.stops
    edges = layout.padded(region.edges(most), 2 * (goal.levels // (2 * DEGREE) + 1))
    suspects = [stop for stop in stops if stop not in region.walls or stop in region.survey.anchors]
    visits = {(stop, side): 0 for stop in suspects for side in (-1, 1)}
    step = (region.energy - bottom) / 2
    best = solution = goal.solve(element_mesh(goal.equation.geometry, edges, np.array([bottom, step])))
    waited = 0
    while waited <= _PATIENCE and goal.excess(solution, solution.mesh_errors.sum(axis=0)) > 0.5:
        shares = goal.excess(solution, solution.mesh_errors)
        if region.center is not None:
            shares = np.maximum(shares, shares[::-1])
        chosen = np.flatnonzero(shares > max(0.1 / len(shares), 1e-6 * shares.max()))
        finer = region.mirrored(layout.split(edges, chosen[np.argsort(-shares[chosen], kind="stable")], visits, most))
        if not len(edges) < len(finer) <= most + 1:
            break
        edges, floor = finer, np.array([solution.energies[0] - step / 2, step])
        try:
            solution = goal.solve(element_mesh(goal.equation.geometry, edges, floor))
        except SolveError:  # the elements have grown too small for rounding
            break
        gain = goal.misses(best).max() / goal.misses(solution).max()
        waited = 0 if gain > 2 else waited + 1
        best = best if gain < 1 and best.bound.sum() >= solution.bound.sum() else solution
    return best

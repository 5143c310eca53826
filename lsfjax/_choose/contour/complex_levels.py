"""The lowest levels of a complex potential, whose states decay along the real axis."""

import dataclasses
from bisect import bisect_left
from typing import Any

import numpy as np

from lsfjax._base import checks
from lsfjax._base.arrays import eps, freeze
from lsfjax._base.errors import SolveError, Status, warn
from lsfjax._choose.judge import Found, Judge
from lsfjax._discrete.contour.grid import ContourGrid, refuse_unsupported
from lsfjax._discrete.contour.levels import in_order
from lsfjax._discrete.interface import Grid, Solution
from lsfjax._discrete.tolerance import Tolerance
from lsfjax._discrete.wanted import Window
from lsfjax._problem.equation import Equation

from . import refine
from .layout import capped, grid_for
from .outlook import Outlook
from .scout import scouted
from .terrain import Terrain

_ANGLES = np.radians([40, 25, 12])
_MOST_REGIONS = 7
_SLANT = 1.2  # how far Im E may stray from the potential's own values, in the span of the real parts
_NEAR_A_THRESHOLD = np.array([1e-2, 1e-4, 1e-6, 1e-8])  # of the depth
_MOST_ELEMENTS = 1200
_SPARE = 2  # levels
_OF_WALLS = "The state decays too slowly for the largest box: the level all but touches the continuum. Loosen rtol."
_UNSURE = "Near E = {:.4g} the search could not tell levels from the continuum, so one may be missing there."


def search(
    equation: Equation, levels: range | Window, tolerance: Tolerance, center: Any, max_N: Any, thrifty: bool
) -> Found:
    """The levels on the mesh that it finds, with derivatives if the equation has any."""
    judge, solution, wanted = _find(equation, levels, tolerance, center, max_N, of_states=True)
    advice, grid = refine.advice(judge, solution, _OF_WALLS), solution.grid
    if judge.differentiated is None:
        return Found(solution, wanted, advice)
    assert isinstance(grid, ContourGrid)
    return Found(grid.carried(equation).with_derivatives(equation, solution), wanted, advice)


def search_mesh(equation: Equation, levels: int, tolerance: Tolerance) -> Grid:
    return _find(equation, range(levels), tolerance, None, None, of_states=False)[1].grid


def _find(
    equation: Equation, levels: range | Window, tolerance: Tolerance, center: Any, max_N: Any, *, of_states: bool
) -> tuple[Judge, Solution, range]:
    refuse_unsupported(equation, "A complex potential")
    terrain, tolerance = Terrain(equation, center, physical_sheet=True, of_states=of_states), freeze(tolerance)
    max_N = None if max_N is None else checks.integer("max_N", max_N, 2)
    energies, are_sure = _rough_levels(terrain, levels)
    count = (
        levels.stop
        if isinstance(levels, range)
        else max(int(np.sum(energies.real <= levels.high + eps() ** 0.5 * np.abs(energies))), 1)
    )
    judge = Judge(
        terrain.equation, tolerance, levels if isinstance(levels, range) else range(count), terrain.differentiated
    )
    solution = _solved(terrain, judge, energies, are_sure, max_N)
    return judge, solution, levels if isinstance(levels, range) else levels.inside(solution, judge.levels)


def _rough_levels(terrain: Terrain, levels: range | Window) -> tuple[np.ndarray, bool]:
    """In order, up to the highest wanted one, or all that there are. And whether each was confirmed."""
    thresholds, wanted = terrain.thresholds, levels.stop if isinstance(levels, range) else 0
    crowded = [end.thresholds[end.long_range] for end in terrain.ends if end]
    ceiling = min([_highest_possible(terrain), *np.concatenate([[np.inf], *crowded]).real])
    if isinstance(levels, Window) and levels.high >= ceiling and (ceiling == np.inf or sum(map(len, crowded))):
        raise levels.infinitely_many(has_continuum=len(thresholds) > 0)
    bottom, guess = _bottom_and_guess(terrain, wanted + _SPARE)
    top, slant, closeness = (
        min(guess if isinstance(levels, range) else max(levels.high, guess), ceiling),
        _SLANT,
        1 if sum(map(len, crowded)) else 3,
    )
    top = ceiling if len(thresholds) and top >= thresholds.real.min() else top

    def angles(side: int, energy: complex) -> np.ndarray:
        end = terrain.ends[side]
        turns = end and len(end.thresholds) and top > end.thresholds[0].real - 1e-3 * (top - bottom)
        return _ANGLES * (-1 if energy.imag < end.thresholds[0].imag else 1) if end and turns else _ANGLES[:0]

    for _ in range(_MOST_REGIONS):
        low, high = _rectangle(terrain, bottom, top, slant)
        found = scouted(terrain, _samples(terrain, low, high, closeness), low, high, angles)
        has_continuum = any(len(angles(side, 0j)) for side in (0, 1))
        energies = found.levels if has_continuum else np.append(found.levels, found.doubtful)
        energies = energies[in_order(energies, 0 * energies.real + 1e-6 * (top - bottom), False, top - bottom)]
        needed = energies[:wanted] if wanted else energies
        strays = np.any(np.minimum(high.imag - needed.imag, needed.imag - low.imag) < 0.3 * slant * (top - bottom))
        if strays and any(end and not len(end.thresholds) for end in terrain.ends):
            slant *= 2
        elif len(energies) >= wanted or (top == ceiling and closeness == len(_NEAR_A_THRESHOLD)):
            break
        elif top == ceiling:
            closeness += 1
        else:
            top = min(bottom + 1.6 * (top - bottom), ceiling)
    highest = energies[wanted - 1].real if 0 < wanted <= len(energies) else top
    unsure = found.doubtful[found.doubtful.real <= highest]
    if has_continuum and len(unsure):
        warn(_UNSURE.format(unsure[0]))
    return energies[: wanted + 1 or None] if wanted else energies, has_continuum or not len(unsure)


def _highest_possible(terrain: Terrain) -> float:
    """Above the potential, a state decays only if one pass gains or loses more than its reflections let out."""
    ends = [end for end in terrain.ends if end and len(end.thresholds)]
    if not ends:
        return np.inf
    finite = np.array(terrain.geometry.finite).any()
    U = terrain.U[:, 0]
    tails = np.min([np.abs(U - end.thresholds[0]) for end in ends], axis=0)
    steps = max(
        abs(ends[0].thresholds[0] - ends[-1].thresholds[0]),
        *(np.abs(terrain.geometry.deltas.strengths) ** 2 / terrain.K.min()),
        0.0,
    )
    size = max(
        tails[(tails > terrain.centrifugal / 4) | (not finite)].clip(max=_reachable(terrain)).max(initial=0.0), steps
    )
    absorption = np.minimum(np.min([np.abs((U - end.thresholds[0]).imag) for end in ends], axis=0), size)
    near = np.abs(terrain.x - np.mean(terrain.marks)) < np.ptp(terrain.marks) + 100 * np.sqrt(
        terrain.K.min() / (size or 1.0)
    )
    k = np.trapezoid((absorption / terrain.K)[near], terrain.x[near]) / 2
    k /= max(np.log(4 * terrain.K.min() * k**2 / (size or 1.0) + 1) / 2, 1.0)
    return float(max(end.thresholds[0].real for end in ends) + max(2 * size, terrain.K.min() * k**2) or 1.0)


def _reachable(terrain: Terrain) -> float:
    """A bound on the potential's size that leaves out hard cores, which no state enters."""
    U = terrain.U[:, 0]
    soft = (U.real <= terrain.thresholds.real.max()) & (np.abs(U) > terrain.centrifugal / 4)
    at_marks = np.abs(U[np.searchsorted(terrain.x, terrain.extrema).clip(max=len(U) - 1)])
    return float(
        max(
            np.abs(U[soft]).max(initial=0.0),
            at_marks.max(initial=0.0),
            np.abs(U.imag[np.abs(U.imag) > U.real.clip(min=0) + terrain.centrifugal / 4]).max(initial=0.0),
        )
        or np.abs(U[terrain.core]).min()
    )


def _bottom_and_guess(terrain: Terrain, count: int) -> tuple[float, float]:
    """The second is where WKB puts so many levels, with the distance from the lowest point as the potential."""
    U = terrain.U[:, 0]
    reference = np.append(terrain.thresholds, U[(np.abs(U) + terrain.centrifugal).argmin()])[0]
    lowest = (U.real + np.abs((U - reference).imag) * (not len(terrain.thresholds)) + terrain.centrifugal / 2).argmin()
    if (not terrain.geometry.finite[0] and lowest == 0 and terrain.falls) or (
        not terrain.geometry.finite[1] and lowest == len(U) - 1 and terrain.falls
    ):
        raise SolveError(Status.UNBOUNDED, "The potential's real part falls without limit.")
    heights, weights = (
        np.abs(U - U[lowest]) + terrain.centrifugal / 4,
        np.gradient(terrain.x) / np.sqrt(terrain.K) / np.pi,
    )
    ladder = (heights[lowest] + heights.min() + eps() * abs(U[lowest]) or eps()) * 2.0 ** np.arange(-4, 200)
    enough = bisect_left(ladder, True, key=lambda height: np.sqrt(np.maximum(height - heights, 0)) @ weights >= count)
    span = ladder[min(enough, len(ladder) - 1)]
    nearby = terrain.core | (np.abs(U.imag - U[lowest].imag) < span)
    return min(terrain.bottom(nearby), U[lowest].real) - 1e-3 * span, U[lowest].real + span


def _rectangle(terrain: Terrain, bottom: float, top: float, slant: float) -> tuple[complex, complex]:
    """A level's imaginary part is a mean of the potential's."""
    U, confined = terrain.U[:, 0], any(end and not len(end.thresholds) for end in terrain.ends)
    felt = (U.real <= top + (top - bottom)) & (
        (np.abs(U.imag) > terrain.centrifugal / 4) | (np.abs(U.imag) <= top - bottom)
    )
    values = U.imag[felt & (terrain.core | (not confined))]
    values, margin = values if len(values) else U.imag[terrain.core], (slant if confined else 1e-3) * (top - bottom)
    return complex(bottom, values.min() - margin), complex(top, values.max() + margin)


def _samples(terrain: Terrain, low: complex, high: complex, closeness: int) -> np.ndarray:
    """Energies that outline the rectangle, and close in on its thresholds and their continua."""
    real, size = np.linspace(high.real, low.real, 5), abs(high - low)
    samples = [(real[:, None] + 1j * np.linspace(high.imag, low.imag, 4)).ravel()]
    for threshold in np.unique(terrain.thresholds):
        if threshold.real <= high.real + 1e-3 * size:
            offsets = size * _NEAR_A_THRESHOLD[:closeness, None] * np.exp(1j * np.radians([180, 90, -90, 1, -1]))
            samples += [
                threshold + offsets.ravel(),
                (real[real > threshold.real, None] + 1j * (threshold.imag + 1e-9 * size * np.array([1, -1]))).ravel(),
            ]
    found = np.concatenate(samples)
    inside = (found.real <= high.real) & (found.imag >= low.imag) & (found.imag <= high.imag)
    return found[
        inside
        & (
            np.abs(found[:, None] - terrain.thresholds).min(axis=1, initial=np.inf)
            >= 0.99 * size * _NEAR_A_THRESHOLD[closeness - 1]
        )
    ]


def _solved(terrain: Terrain, judge: Judge, energies: np.ndarray, are_sure: bool, max_N: int | None) -> Solution:
    """Where the rough levels are not sure, all eigenvalues are computed on each mesh."""
    equation, count = terrain.equation, judge.levels.stop
    threshold = (
        terrain.thresholds[terrain.thresholds.real.argmin()]
        if len(terrain.thresholds)
        else terrain.U[terrain.core, 0][0]
    )
    outlook = Outlook(terrain, energies[:count] if len(energies) else np.array([threshold - 1.0 + 0j]))
    demand = capped(refine.demand_for(judge.tolerance)._replace(most_elements=_MOST_ELEMENTS), max_N)
    if len(terrain.thresholds):  # the continuum below the highest level must show as what it is
        demand = demand._replace(
            wavenumber=np.sqrt(max((outlook.energies.real - threshold.real).max(), 0.0) / terrain.K[-1])
        )
    elif not are_sure:  # a condition number magnifies what is left at the walls
        demand = demand._replace(efolds=demand.efolds - np.log(eps()) / 2, radians=0.8 * demand.radians)

    def solve(grid: ContourGrid) -> tuple[Solution, refine.Misses]:
        missing = np.arange(1, 1 + max(count - len(energies), 0))
        of_box = threshold + terrain.K[-1] * (np.pi * missing / (2 * grid.L)) ** 2
        examined = grid.examined(
            equation, np.append(energies[:count], of_box) if are_sure else min(count + 1, grid.unknowns)
        )
        solution = grid.in_order(equation, examined, surveyed=True)
        if are_sure:  # a level whose box is too short is still a level
            solution = dataclasses.replace(solution, of_the_box=np.arange(count) >= len(energies))
        solution = judge.with_derivative_errors(grid, solution)
        return solution, refine.misses_of(judge, solution)

    return refine.refined(outlook, lambda demand: grid_for(outlook, [None, None], demand), demand, solve)

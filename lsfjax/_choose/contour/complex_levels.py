"""The lowest levels of a complex potential, whose states decay along the real axis."""

import dataclasses
from typing import Any

import numpy as np

from lsfjax._base import checks
from lsfjax._base.arrays import eps, freeze
from lsfjax._choose.judge import Found, Judge
from lsfjax._discrete.contour.grid import ContourGrid, refuse_unsupported
from lsfjax._discrete.interface import Grid, Solution
from lsfjax._discrete.tolerance import Tolerance
from lsfjax._discrete.wanted import Window
from lsfjax._problem.operator import Operator

from . import refine
from .layout import capped, grid_for
from .lowest import rough_levels
from .outlook import Outlook
from .terrain import Terrain

_MOST_ELEMENTS = 1200
_OF_WALLS = "The state decays too slowly for the largest box: the level all but touches the continuum. Loosen rtol."


def search(
    operator: Operator, levels: range | Window, tolerance: Tolerance, center: Any, max_N: Any, thrifty: bool
) -> Found:
    """The levels on the mesh that it finds, with derivatives if the equation has any."""
    judge, solution, wanted = _find(operator, levels, tolerance, center, max_N, of_states=True)
    advice, grid = refine.advice(judge, solution, _OF_WALLS), solution.grid
    if judge.differentiated is None:
        return Found(solution, wanted, advice)
    assert isinstance(grid, ContourGrid)
    return Found(grid.carried(operator).with_derivatives(operator, solution), wanted, advice)


def search_mesh(operator: Operator, levels: int, tolerance: Tolerance) -> Grid:
    return _find(operator, range(levels), tolerance, None, None, of_states=False)[1].grid


def _find(
    operator: Operator, levels: range | Window, tolerance: Tolerance, center: Any, max_N: Any, *, of_states: bool
) -> tuple[Judge, Solution, range]:
    refuse_unsupported(operator, "A complex potential")
    terrain, tolerance = Terrain(operator, center, physical_sheet=True, of_states=of_states), freeze(tolerance)
    max_N = None if max_N is None else checks.integer("max_N", max_N, 2)
    energies, are_sure = rough_levels(terrain, levels)
    if isinstance(levels, range):
        solved = levels
    else:
        solved = range(max(int(np.sum(energies.real <= levels.high + eps() ** 0.5 * np.abs(energies))), 1))
    judge = Judge(terrain.operator, tolerance, solved, terrain.differentiated)
    solution = _solved(terrain, judge, energies, are_sure, max_N)
    return judge, solution, levels if isinstance(levels, range) else levels.inside(solution, judge.levels)


def _solved(terrain: Terrain, judge: Judge, energies: np.ndarray, are_sure: bool, max_N: int | None) -> Solution:
    """Where the rough levels are not sure, all eigenvalues are computed on each mesh."""
    operator, count = terrain.operator, judge.levels.stop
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
            operator, np.append(energies[:count], of_box) if are_sure else min(count + 1, grid.unknowns)
        )
        solution = grid.in_order(operator, examined, surveyed=True)
        if are_sure:  # a level whose box is too short is still a level
            solution = dataclasses.replace(solution, of_the_box=np.arange(count) >= len(energies))
        solution = judge.with_derivative_errors(grid, solution)
        return solution, refine.misses_of(judge, solution)

    return refine.refined(outlook, lambda demand: grid_for(outlook, [None, None], demand), demand, solve)

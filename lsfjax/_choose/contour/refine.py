"""Split elements and move walls until complex levels meet a tolerance."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lsfjax._base.arrays import eps
from lsfjax._choose.judge import OF_ROUNDING, Judge
from lsfjax._discrete.contour.grid import ContourGrid
from lsfjax._discrete.interface import Solution
from lsfjax._discrete.tolerance import Tolerance, default_rtol

from . import resolution
from .layout import Demand
from .outlook import Outlook

Result = TypeVar("Result")

_SPARE_EFOLDS = 5
_RADIANS = 8.0
_MOST_ROUNDS, _MOST_BOXES, _PATIENCE = 30, 3, 3
_MESH_SHARE, _WALL_SHARE = 0.5, 0.3
_MORE_EFOLDS = 1.4
_ILL_CONDITIONED = 1e3  # times the rounding of a level with no such trouble


class Misses(NamedTuple):
    """Errors, in what they may be."""

    by_element: np.ndarray  # with the axes (element, anything)
    walls: float


def demand_for(tolerance: Tolerance) -> Demand:
    rtol = float(np.clip(tolerance.rtol, eps(), default_rtol()))
    return Demand(_SPARE_EFOLDS - np.log(rtol) / 2, _RADIANS, 100 * rtol)


def misses_of(judge: Judge, solution: Solution) -> Misses:
    return Misses(np.hstack(list(judge.by_part(solution))), judge.from_walls(solution))


def refined(
    outlook: Outlook,
    lay_out: Callable[[Demand], ContourGrid],
    demand: Demand,
    solve: Callable[[ContourGrid], tuple[Result, Misses]],
) -> Result:
    """The best result that `solve` gave."""
    best: Any = None
    for _ in range(_MOST_BOXES):
        grid, history = lay_out(demand), [np.inf]
        for _ in range(_MOST_ROUNDS):
            result, misses = solve(grid)
            history.append(misses.by_element.sum(axis=0).max(initial=0.0))
            if best is None or history[-1] + misses.walls <= best[1]:
                best = result, history[-1] + misses.walls
            stalled = len(history) > _PATIENCE + 1 and history[-1] > history[-1 - _PATIENCE] / 2
            if history[-1] <= _MESH_SHARE or stalled or misses.walls > max(history[-1], _WALL_SHARE):
                break
            worst = misses.by_element.max(axis=1)
            order = np.argsort(worst)
            chosen = order[(np.cumsum(worst[order]) > _MESH_SHARE / 4) & (worst[order] > 1e-6 * worst.max())][::-1]
            edges = resolution.split(
                outlook, grid.edges, chosen[: demand.most_elements + 1 - len(grid.edges)], grid.contour.path.bends
            )
            if len(edges) == len(grid.edges):
                break
            grid = grid.with_edges(edges)
        if misses.walls <= _WALL_SHARE:
            break
        demand = demand._replace(efolds=_MORE_EFOLDS * demand.efolds)
    return best[0]


def advice(judge: Judge, solution: Solution, of_walls: str) -> str:
    """The likely cause of a missed tolerance, and its remedy."""
    ratios, grid = judge.ratios(solution, solution.errors, judge.tolerance.allowed(solution)), solution.grid
    if ratios.max(initial=0.0) <= 1:
        return (
            "A coefficient's change with a parameter is too rough, grows too fast, or cannot be continued to complex x."
        )
    worst = judge.levels[(ratios > 1).argmax()]
    if solution.rounding[worst] > _ILL_CONDITIONED * eps() * 1e2 * (solution.span + abs(solution.energies[worst])):
        return (
            "That level is ill conditioned, as one is near an exceptional point, high in a complex spectrum or far "
            "below the real axis, so rounding allows no better. Loosen rtol."
        )
    if solution.wall_errors[worst] > solution.errors[worst] / 2:
        return of_walls
    if solution.rounding[worst] > solution.errors[worst] / 2:
        return OF_ROUNDING
    element = solution.mesh_errors[:, worst].argmax()
    return (
        f"The error gathers near x = {grid.edges[element : element + 2].mean():.6g}. If a coefficient is singular "
        "there, list the point in `breakpoints`. Otherwise raise max_N if you set one, or loosen rtol."
    )

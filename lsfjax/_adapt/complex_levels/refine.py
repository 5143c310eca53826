"""Split the elements of a contour and move its walls, until complex levels meet the criterion."""

from collections.abc import Callable

import numpy as np

from lsfjax._adapt.criterion import WALL_GROWTH, WALL_SHARE, Criterion
from lsfjax._adapt.loop import adapt
from lsfjax._adapt.splitting import split_until_met
from lsfjax._axes.elements.polynomials import DEGREE
from lsfjax._base.arrays import eps
from lsfjax._mesh import Grid, Solution
from lsfjax._mesh.tolerance import default_rtol
from lsfjax._survey.complex_wkb import Outlook

from .contour import Demand, splitter_for

_RADIANS = 8.0
_MOST_BOXES = 3


def demand_for(criterion: Criterion) -> Demand:
    misfit = 100 * float(np.clip(criterion.tolerance.rtol, eps(), default_rtol()))
    return Demand(criterion.efolds() - 1, _RADIANS, misfit, most_elements=max(criterion.max_N // DEGREE, 2))


def refined(
    criterion: Criterion,
    outlook: Outlook,
    lay_out: Callable[[Demand], Grid],
    demand: Demand,
    solve: Callable[[Grid], Solution],
) -> Solution:
    def needs_wider_box(solution: Solution) -> bool:
        return criterion.from_walls(solution) > max(criterion.from_mesh(solution), WALL_SHARE)

    def in_box(demand: Demand) -> Solution:
        grid = lay_out(demand)
        return split_until_met(
            criterion, grid, solve, splitter_for(outlook, np.array(grid.elements.box)), needs_wider_box
        )

    def wider(demand: Demand, solution: Solution) -> Demand | None:
        return (
            demand._replace(efolds=WALL_GROWTH * demand.efolds) if criterion.from_walls(solution) > WALL_SHARE else None
        )

    return (
        adapt(demand, in_box, wider, rounds=_MOST_BOXES, criterion=criterion)
        if criterion.levels
        else solve(lay_out(demand))
    )

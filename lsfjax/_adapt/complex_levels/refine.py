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
from lsfjax._survey.complex_wkb import ComplexWKB

from .contour import Resolution, splitter_for

_RADIANS = 8.0
_MOST_BOXES = 3


def resolution_for(criterion: Criterion) -> Resolution:
    misfit = 100 * float(np.clip(criterion.tolerance.rtol, eps(), default_rtol()))
    return Resolution(criterion.efolds() - 1, _RADIANS, misfit, most_elements=max(criterion.max_N // DEGREE, 2))


def refined(
    criterion: Criterion,
    wkb: ComplexWKB,
    lay_out: Callable[[Resolution], Grid],
    resolution: Resolution,
    solve: Callable[[Grid], Solution],
) -> Solution:
    def needs_wider_box(solution: Solution) -> bool:
        return criterion.from_walls(solution) > max(criterion.from_mesh(solution), WALL_SHARE)

    def in_box(resolution: Resolution) -> Solution:
        grid = lay_out(resolution)
        return split_until_met(criterion, grid, solve, splitter_for(wkb, np.array(grid.elements.box)), needs_wider_box)

    def wider(resolution: Resolution, solution: Solution) -> Resolution | None:
        return (
            resolution._replace(efolds=WALL_GROWTH * resolution.efolds)
            if criterion.from_walls(solution) > WALL_SHARE
            else None
        )

    return (
        adapt(resolution, in_box, wider, rounds=_MOST_BOXES, criterion=criterion)
        if criterion.levels
        else solve(lay_out(resolution))
    )

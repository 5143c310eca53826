"""A mesh that was made for a real potential serves a complex one too."""

import dataclasses

import numpy as np

from lsfjax._discrete.elements.grid import ElementGrid
from lsfjax._discrete.interface import Grid
from lsfjax._discrete.uniform.grid import UniformGrid
from lsfjax._problem.operator import Operator

from .grid import ContourGrid, refuse_unsupported
from .poles import PoleGrid
from .uniform import ComplexUniformGrid
from .weak_form import Contour


def for_complex_levels(grid: Grid, operator: Operator) -> Grid:
    """`grid` itself, unless the potential is complex and it is not."""
    if isinstance(grid, PoleGrid):
        raise ValueError("mesh comes from resonances: pass it to resonances, not to solve.")
    if not operator.has_complex_levels:
        if isinstance(grid, ContourGrid | ComplexUniformGrid):
            raise ValueError(
                "mesh comes from a complex potential, and this one is real. Add 0j to it, or solve without mesh."
            )
        return grid
    assert operator.dims == 1
    refuse_unsupported(operator, "A complex potential")
    if isinstance(grid, UniformGrid):
        return ComplexUniformGrid.like(grid)
    if not isinstance(grid, ElementGrid):
        return grid
    contour = Contour(grid.edges, np.zeros(2), np.zeros(2), (0, len(grid.edges) - 1))
    made = ContourGrid.of(
        operator, contour, grid.singular_ends, grid.floor.shift + 0.3j * grid.floor.step, grid.floor.step
    )
    return dataclasses.replace(made, knots=grid.knots, finite=grid.finite, switches=grid.switches)

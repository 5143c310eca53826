"""The levels of an operator on a given mesh.

Each route assembles the pencil, finds its eigenpairs without derivatives, estimates their errors, and then attaches the
derivatives. The routes differ in how they know that no level is missing: Sturm's theorem counts the real levels on one
axis, all eigenvalues are computed for a complex potential, and on several axes the potential's wells are inspected.
"""

import dataclasses
import math

import numpy as np

from lsfjax._axes import Sines
from lsfjax._axes.points import size_status
from lsfjax._base.arrays import Array
from lsfjax._estimate import residuals_of
from lsfjax._estimate.derivatives import DerivativeErrors
from lsfjax._problem.operator import Operator
from lsfjax._problem.variations import Differentiated
from lsfjax._programs import part_of
from lsfjax._states import States

from . import complex_levels, poles, real_levels, several_axes
from .grid import Grid
from .solution import Solution


def solve_on(grid: Grid, operator: Operator, wanted: range, *, surveyed: bool = False) -> Solution:
    """The levels with these indices, and their neighbors: some above if there is room, and any number below.

    The errors include what oversampling shows between the points, unless the caller has `surveyed` the problem itself.
    """
    if grid.poles is not None:
        return poles.followed(grid, operator, surveyed=surveyed)
    route = several_axes if operator.point else complex_levels if grid.symmetry.has_complex_levels else real_levels
    return route.lowest(grid, operator, wanted, surveyed=surveyed)


def with_derivatives(known: Solution, operator: Operator) -> Solution:
    """A solution that was found for the operator's values alone, as a function of the operator."""
    operator = known.grid.continued(operator)
    grid, pairs, count = known.grid.carried(operator), known.states.pairs, len(known.energies)
    levels = known.states.pencil.wanted if operator.point else count  # the pencil's units may depend on it
    pencil, energies = grid.assembled(operator, levels).with_derivatives(pairs)
    states = dataclasses.replace(known.states, pencil=pencil)
    return dataclasses.replace(known, grid=grid, states=states, energies=part_of(energies, slice(count)))


def derivative_errors(
    grid: Grid, operator: Operator, differentiated: Differentiated, states: States
) -> DerivativeErrors:
    """Nothing that is passed carries derivatives."""
    return residuals_of(states.pencil).derivative_errors(
        operator, grid.axes[0], differentiated, states.pencil, states.pairs
    )


def count_below(grid: Grid, operator: Operator, energies: np.ndarray) -> np.ndarray:
    """The number of levels that a known mesh has below each energy."""
    if grid.symmetry.has_complex_levels:  # nothing counts complex levels, so a window is solved from the lowest one
        return np.zeros(len(energies))
    if operator.point:
        return several_axes.count_below(grid, operator, energies)
    return grid.assembled(operator, grid.unknowns).known.count_below(energies)


def status_of_size(grid: Grid, levels: int, earlier: Array) -> Array:
    """The `earlier` status, or a failure if a traced N cannot hold so many levels."""
    axis, least = grid.axes[0], math.ceil(levels / max(grid.channels, 1))
    return size_status(axis.size, axis.traced_N, least, earlier) if isinstance(axis, Sines) else earlier

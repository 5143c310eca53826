"""What a solve gives on any mesh."""

import numpy as np

from lsfjax._base.arrays import Array, freeze, record, static
from lsfjax._base.shapes import ByPart, Errors, Flags, Levels
from lsfjax._estimate.derivatives import DerivativeErrors
from lsfjax._states import States, rows_of

from .grid import Grid


@record
class Solution:
    """Levels with their states and the parts of their errors. Only `energies` and `states` carry derivatives."""

    grid: Grid
    states: States
    energies: Levels
    status: Array
    first: int = static()  # the index of the first level here
    span: Array  # from the problem's lowest energy, or about, to the highest one here
    threshold: Array  # where the continuum starts
    mesh_errors: ByPart  # one row for each part of the mesh that can be refined alone
    wall_errors: Errors  # from the walls, from missed states, and from levels that may have changed places
    rounding: Errors  # and whatever else no refinement removes
    derivative_errors: DerivativeErrors | None = None  # where derivatives are held to the tolerance
    in_continuum: Array = np.False_  # which complex levels belong to the box. No threshold tells those apart
    upper_limits: Array = np.False_  # which resonances' widths are only that
    may_be_bound: Array = np.False_  # whether a bound level may lie too close to the continuum for the box to show it

    def rows(self, wanted: range) -> slice:
        """The rows of the levels with these indices."""
        return rows_of(wanted, self.first)

    @property
    def errors(self) -> Errors:
        return self.mesh_errors.sum(axis=0) + self.wall_errors + self.rounding

    @property
    def bound(self) -> Flags:
        return (freeze(self.energies).real + self.rounding < self.threshold) & ~self.in_continuum

"""What the rest of the package may ask of a mesh and of its states.

`solve`, `scan`, `fit` and `Spectrum` use these names and no others. So a new kind of mesh, or of state, is a new
class with these methods. Nothing here assumes one axis or one real component: where a problem has several axes,
`N`, `L`, `center` and `h` have one entry an axis, and positions come as one array an axis. Each `operator` is the
kind that goes with the mesh: an `Operator`, or for several axes an `Operator`.
"""

from collections.abc import Callable
from typing import Any, Protocol, Self

import numpy as np

from lsfjax._base.arrays import Array, freeze, record, static
from lsfjax._eigen import Eigenpairs
from lsfjax._plot import Picture
from lsfjax._problem.variations import Differentiated

from .derivative_errors import DerivativeErrors

UNLIKE = "other must be the spectrum of a problem with as many axes and channels as this one."


class Grid(Protocol):
    """Where a problem is sampled: the pytree inside a public `Mesh`."""

    @property
    def kind(self) -> str: ...

    @property
    def description(self) -> str:
        """What a printed spectrum says that it is on."""

    @property
    def edges(self) -> Array: ...

    @property
    def N(self) -> Array: ...

    @property
    def L(self) -> Array: ...

    @property
    def center(self) -> Array: ...

    @property
    def h(self) -> Array: ...

    @property
    def x(self) -> Array: ...

    @property
    def unknowns(self) -> int:
        """The number of basis functions that arrays have room for, and so the most levels that it can give."""

    @property
    def searched(self) -> bool:
        """Whether it was made to meet a tolerance."""

    @property
    def is_batch(self) -> bool:
        """Whether it holds many meshes, as one that comes out of `vmap` does."""

    @property
    def batches_on_cpu(self) -> bool:
        """Whether `vmap` is safe and worth while on a CPU. If not, members are solved one by one."""

    def status(self, levels: int, earlier: Array) -> Array:
        """The `earlier` status, or a failure if a traced size cannot hold `levels`."""

    def numbers_held(self, wanted: range, native: bool) -> int:
        """Roughly, while one member of a batch is solved, with the `native` kernels or without."""

    def count_below(self, operator: Any, energies: np.ndarray) -> np.ndarray:
        """The number of levels that it has below each energy. Nothing that is passed is traced."""

    def solve(self, operator: Any, wanted: range, *, surveyed: bool = False) -> "Solution":
        """The levels with these indices, and their neighbors: one above if there is room, and any number below.

        The errors include a close look between the points, unless the caller has `surveyed` the problem itself.
        """

    def derivative_errors(self, operator: Any, differentiated: Differentiated, states: Any) -> DerivativeErrors:
        """For the states that `solve` gave. Nothing that is passed carries derivatives."""

    def continued(self, operator: Any) -> Any:
        """`operator`, with its tails continued as they were for the problem that this mesh was made for."""

    def carried(self, operator: Any) -> Self:
        """This mesh, made for another problem, moved onto the domain of `operator`. Refuses one that cannot be."""

    def as_searched(self, operator: Any) -> Self:
        """Marked as made by a search for this equation."""

    def standardized(self) -> Self:
        """Refined to one of a few sizes, so that compiled code is reused."""

    def for_neighbors(self, operator: Any, *, finer: bool = True) -> Self:
        """Standardized, with room for problems near its own: wider, and unless it is ample already, `finer`."""

    def jittered(self, operator: Any) -> Self:
        """A slightly different mesh that is just as good, to show which digits of a result are the mesh's own."""


class States(Protocol):
    """The states of a solution, as a pytree. Results have the level as their first axis, and carry derivatives."""

    @property
    def pairs(self) -> Eigenpairs:
        """In the mesh's own units. They start with the solution's levels, and may go on above them."""

    def at(self, *x: Array) -> Array:
        """The wavefunctions, with any components before the axes of the positions."""

    def matrix_elements(self, f: Callable[..., Array]) -> Array:
        """The matrix of a user's function of position."""

    def overlaps(self, other: Any) -> Array: ...

    def weights(self) -> Array:
        """Each channel's share of each state."""

    def picture(self, energies: Array, bound: Array) -> Picture:
        """What to draw for the states, which have these energies."""

    def varied_with(self, operator: Any) -> Self:
        """These states, told which changes of their equation their derivatives are taken in."""

    def only(self, wanted: range) -> Self:
        """Those with these indices, of which there is at least one."""

    def unless_failed(self, status: Array) -> Self:
        """These states, or NaN where a traced `status` is a failure."""


@record
class Solution:
    """What a solve gives on any mesh. Only `energies` and `states` carry derivatives."""

    grid: Grid
    states: States
    energies: Array
    status: Array
    first: int = static()  # the index of the first level here
    span: Array  # from the problem's lowest energy, or about, to the highest one here
    threshold: Array  # where the continuum starts
    mesh_errors: Array  # one row for each part of the mesh that can be refined alone
    wall_errors: Array  # falls as the box grows
    rounding: Array
    derivative_errors: DerivativeErrors | None = None  # where derivatives are held to the tolerance
    of_the_box: Array = np.False_  # which complex levels belong to the box. No threshold tells those apart
    upper_limits: Array = np.False_  # which resonances' widths are only that
    may_be_bound: Array = np.False_  # whether a bound level may lie too close to the continuum for the box to show it

    def rows(self, wanted: range) -> slice:
        """Where the levels with these indices are."""
        return rows_of(wanted, self.first)

    @property
    def errors(self) -> Array:
        return self.mesh_errors.sum(axis=0) + self.wall_errors + self.rounding

    @property
    def bound(self) -> Array:
        return (freeze(self.energies).real + self.rounding < self.threshold) & ~self.of_the_box


def rows_of(wanted: range, first: int) -> slice:
    return slice(wanted.start - first, wanted.stop - first, wanted.step) if wanted else slice(0)

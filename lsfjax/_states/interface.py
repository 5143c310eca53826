"""What states are on any axes."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, Self

from lsfjax._base import checks
from lsfjax._base.arrays import Array, freeze, record, static
from lsfjax._base.errors import nan_unless_ok
from lsfjax._base.shapes import Edges, Flags, Levels, Matrix, Points
from lsfjax._eigen import Eigenpairs
from lsfjax._plot import Picture
from lsfjax._problem.functions import Pointwise
from lsfjax._problem.geometry import as_row
from lsfjax._problem.operator import Operator
from lsfjax._programs import part_of

from .integrals import observable


def rows_of(wanted: range, first: int) -> slice:
    """The rows of the levels with these indices, among levels that start at the index `first`."""
    return slice(wanted.start - first, wanted.stop - first, wanted.step) if wanted else slice(0)


def _checked_orders(derivative: Any, dims: int) -> tuple[int, ...]:
    if dims > 1 and not checks.is_array(derivative) and checks.integer("derivative", derivative, 0, 1):
        raise ValueError(
            f"derivative must have one order for each of the {dims} axes, such as {(1, *[0] * (dims - 1))}, got 1."
        )
    orders = checks.per_axis("derivative", derivative, dims) if dims > 1 else [derivative]
    return tuple(checks.integer("derivative", order, 0, 1) for order in orders)


@record
class States(abc.ABC):
    """Eigenpairs of a pencil, in its units. Results have the level as their first axis, and carry derivatives."""

    pencil: Any
    pairs: Eigenpairs
    first: int = static()  # the index of the first pair
    # None shows all. The pairs that are not shown still help to settle ties and signs.
    shown: range | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    @abc.abstractmethod
    def edges(self) -> list[Edges]:
        """The edges of each axis."""

    @abc.abstractmethod
    def values_at(self, x: tuple[Points, ...]) -> Array:
        """The wavefunctions, with the axes (level, channel, ...)."""

    @abc.abstractmethod
    def matrix_of(self, f: Pointwise, derivative: tuple[int, ...]) -> Matrix:
        """`derivative` has, for each axis, the order of the derivative that acts on the right state."""

    @abc.abstractmethod
    def overlaps_with(self, other: Self) -> Matrix: ...

    @abc.abstractmethod
    def weights(self) -> Array:
        """Each channel's share of each state."""

    @abc.abstractmethod
    def picture(self, energies: Levels, bound: Flags) -> Picture:
        """What to draw for the states, which have these energies."""

    def varied_with(self, operator: Operator) -> Self:
        """These states, told which changes of the operator their derivatives are taken in."""
        return self

    @property
    def channels(self) -> int:
        """0 if the user's problem has none."""
        return self.pencil.channels

    @property
    def columns(self) -> slice:
        return slice(None) if self.shown is None else rows_of(self.shown, self.first)

    def only(self, wanted: range) -> Self:
        """The states with these indices, of which there is at least one."""
        return dataclasses.replace(self, shown=wanted)

    def unless_failed(self, status: Array) -> Self:
        """These states, or NaN where a traced `status` is a failure."""
        return dataclasses.replace(self, pairs=self.pairs._replace(vectors=nan_unless_ok(status, self.pairs.vectors)))

    def at(self, *x: Array) -> Array:
        dims = len(self.edges)
        if len(x) != dims:
            takes = "one x for a problem of one coordinate" if dims == 1 else f"one array for each of the {dims} axes"
            raise TypeError(f"wavefunctions takes {takes}, got {len(x)} arguments.")
        values = self.values_at(x)
        return values if self.channels else part_of(values, slice(None), 0)

    def matrix_elements(self, f: Callable[..., Array], derivative: Any = 0) -> Array:
        """The matrix of a user's function of position."""
        orders = _checked_orders(derivative, len(self.edges))
        middle = [edges.mean() for edges in freeze(self.edges)]
        dims, near = (len(middle), as_row(middle)) if len(middle) > 1 else (0, middle[0])
        return self.matrix_of(observable(f, self.channels, dims=dims, near=near), orders)

    def overlaps(self, other: Self) -> Matrix:
        if len({(len(one.edges), max(one.pencil.channels, 1)) for one in (self, other)}) > 1:
            raise ValueError("other must be the spectrum of a problem with as many axes and channels as this one.")
        return self.overlaps_with(other)

"""What every kind of axis provides."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple, Self

import numpy as np

from lsfjax._base.arrays import Array, namespace, record
from lsfjax._base.ordered import places_in, search_sorted
from lsfjax._base.shapes import Edges, Points
from lsfjax._problem.geometry import Geometry
from lsfjax._problem.operator import Operator
from lsfjax._programs import staged


@record
class Axis(abc.ABC):
    """A finite basis of functions along one coordinate. In a batch of meshes, the arrays have leading axes."""

    edges: Edges  # the two walls and, between them, the joints of any elements

    kind: ClassVar[str]  # `Mesh.kind` shows it to users.
    ring = False  # whether the functions themselves are periodic

    @property
    @abc.abstractmethod
    def N(self) -> Array:
        """The number of intervals between the points."""

    @property
    @abc.abstractmethod
    def count(self) -> int:
        """The most levels that one channel can give."""

    @property
    @abc.abstractmethod
    def points(self) -> Points:
        """One point for each function."""

    @abc.abstractmethod
    def standardized(self, least: float, most: int, *, alone: bool) -> Self:
        """The axis refined to one of a few sizes, so that compiled code is reused.

        N is then `least` or more, unless that passes the axis's own limit, or for elements `most`. An axis that is
        `alone` in its mesh is cheap, and takes larger steps.
        """

    @property
    def box(self) -> tuple[Array, Array]:
        """The ends of the stretch of the real axis on which the states are known."""
        return self.edges[..., 0], self.edges[..., -1]

    def on(self, edges: Edges) -> Self:
        """The same functions, with each edge moved to a new place."""
        return dataclasses.replace(self, edges=edges)

    def following(self, operator: Operator, geometry: Geometry) -> Self:
        """The axis adjusted to a nearby problem, onto whose breakpoints it has been stretched already."""
        return self

    def for_batches(self, operator: Operator) -> Self:
        """The axis with whatever it must remember of this problem in order to follow many others."""
        return self

    def on_switches(self, operator: Operator) -> Array:
        """Whether each edge lies on a jump or a kink that the formula shows."""
        return False


class Quadrature(NamedTuple):
    """A rule along one axis, with the basis at its points. The tables have one row a point."""

    x: Array
    weights: Array
    values: Array
    slopes: Array


@record
class ProductAxis(Axis):
    """An axis that can be one of several. Each function is large at one of the `points`, and zero at the others."""

    @property
    def width(self) -> Array:
        return self.edges[-1] - self.edges[0]

    @property
    @abc.abstractmethod
    def cells(self) -> Array:
        """The length that each point stands for. Its function is one over the root of that there."""

    @property
    @abc.abstractmethod
    def order(self) -> int:
        """The most intervals between two edges."""

    @abc.abstractmethod
    def spacing_at(self, x: Array) -> Array:
        """Half the shortest wavelength that the axis holds at these places."""

    @abc.abstractmethod
    def nearest(self, x: Array) -> Array:
        """The index of the point nearest to each place."""

    @abc.abstractmethod
    def functions(self, x: Array, *, slopes: bool = False) -> Array:
        """The basis functions or their `slopes`, with Bloch's phase and one row a place. They vanish outside."""

    @abc.abstractmethod
    def quadrature(self, oversampling: float = 1.0) -> Quadrature:
        """A rule that is just good enough for the weak form, or that has so many times its points."""

    @abc.abstractmethod
    def pieces(self, oversampling: float) -> tuple[np.ndarray, np.ndarray]:
        """For each point of that rule, the index of its interval between the edges, and its place there in (-1, 1)."""

    @abc.abstractmethod
    def interpolation_from_rule(self, x: Array, oversampling: float = 1.0) -> Array:
        """The matrix from a smooth function at the points of that rule to its values at x."""

    @abc.abstractmethod
    def richer(self) -> Self:
        """An axis whose functions include these, and enough more to show most of their error."""

    def carried_to(self, other: "ProductAxis") -> Array:
        """The matrix from a state's coefficients on this axis to those on another, by interpolation."""
        return self.functions(other.points) * (other.cells**0.5 / other.phases(other.points))[:, None]

    def phases(self, x: Array) -> Array:
        """Bloch's factor between a state and the values that stand for it."""
        return namespace(self, x).ones_like(x)

    def at(self, fractions: np.ndarray) -> Array:
        """The places at these shares of the width."""
        return (self.edges[0] + self.edges[-1]) / 2 + self.width * (fractions - 0.5)


@staged
def stretched(edges: Edges, old: Array, new: Array) -> Edges:
    """The edges after the `old` breakpoints have moved to the `new` ones."""
    # Each edge moves with its nearest breakpoint, so that the tiny elements beside a singular point keep their shape.
    xp = namespace(edges)
    nearest = places_in(old, edges)[0]
    strain = xp.pad(xp.diff(new) / xp.diff(old) - 1, 1)[search_sorted(old, edges)]
    offset = edges - old[nearest]
    return xp.where(offset == 0, new[nearest], edges + (new - old)[nearest] + offset * strain)

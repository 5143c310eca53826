"""What `LineStates` needs from a kind of mesh of one coordinate."""

from typing import NamedTuple, Protocol

from lsfjax._base.arrays import Array, squared
from lsfjax._eigen import Pencil


class Rule(NamedTuple):
    """A quadrature rule for states: the integral of psi_i* f psi_j w is a sum of weights values_i* f values_j."""

    x: Array
    weights: Array
    values: Array  # with the axes (point, channel, level)

    @property
    def density(self) -> Array:
        """The states' squares, with the axes (point, level)."""
        return squared(self.values).sum(axis=1)


class Matrices(Pencil, Protocol):
    """A problem's matrices on a mesh, and the way back from eigenvectors, as columns, to functions."""

    @property
    def channels(self) -> int:
        """0 if the potential is a plain number. Its states then have one channel."""

    @property
    def edges(self) -> Array:
        """Those of the pieces of the mesh."""

    @property
    def points(self) -> Array:
        """Those at which the problem was sampled, in order."""

    @property
    def smooth_between(self) -> Array:
        """Points between which the states are smooth."""

    @property
    def order(self) -> int:
        """Gauss points between two of those that integrate the product of two states."""

    @property
    def spare_degree(self) -> int:
        """That of a polynomial on each piece that `quadrature` can take beside two states."""

    @property
    def periodic(self) -> bool: ...

    @property
    def phase(self) -> Array | None:
        """Bloch's factor from one cell to the next, if the states have one. They are then complex."""

    def evaluate(self, vectors: Array, x: Array, *, weighted: bool = False) -> Array:
        """The states, times w if `weighted`, with the axes (point, channel, level)."""

    def at_nodes(self, vectors: Array) -> Array:
        """The same at the mesh's points, in order, up to a positive factor for each point."""

    def quadrature(self, vectors: Array) -> Rule:
        """The mesh's own rule, which has as many points on each piece, in order."""

    def weighted_states(self, vectors: Array, x: Array) -> tuple[Array, Array]:
        """What a `Rule` at these points has as its weights for each unit of length, and as its values."""

    def fringe(self, vectors: Array, x: Array) -> Array:
        """For each point and state, whether it lies just inside the place where the state is cut off."""

    def reflection(self, vectors: Array) -> tuple[Array, Array]:
        """Whether the problem is symmetric about the center, and the overlaps with the mirrored states."""

    def mirrored(self, vectors: Array) -> Array:
        """The vectors of the states' mirror images, on a symmetric mesh."""

    def curve(self) -> tuple[Array, Array]:
        """Rising x, and q / w there, dense enough to draw. With channels, it has a column for each one's own."""

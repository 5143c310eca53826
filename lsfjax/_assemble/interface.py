"""What assembly returns, and what the estimate and the states may ask of a pencil on one axis."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax

from lsfjax._axes.elements.path import Path
from lsfjax._base.arrays import Array, squared
from lsfjax._base.shapes import Edges, Flags, Levels, Points, Vectors, Wavefunctions
from lsfjax._eigen import Blocks, Eigenpairs, Pencil
from lsfjax._problem.channels import Symmetry
from lsfjax._problem.coefficients import Coefficients

from .columns import less
from .phase import Phase


class Assembled(NamedTuple):
    """Eigenpairs are found on the `known` pencil, which has no derivatives. They get theirs afterwards."""

    known: Any
    status: Array
    with_derivatives: Callable[[Eigenpairs], tuple[Any, Levels]]  # It gives the pencil and the levels.


class Scale(NamedTuple):
    """An eigenvalue of the pencil stands for the energy `floor + unit * value`."""

    floor: Array
    unit: Array

    def of_potential(self, samples: Any, channels: int) -> Any:
        """A pytree of the potential's samples, in the units of the pencil."""
        return jax.tree.map(lambda V: less(V, self.floor, channels) / self.unit, samples)


class Rule(NamedTuple):
    """A quadrature rule for states: the integral of psi_i* f psi_j w is a sum of weights values_i* f values_j."""

    x: Points
    weights: Array
    values: Wavefunctions
    slopes: Wavefunctions | None = None  # With these in place of values_j, the sum has the derivative of psi_j.

    @property
    def kets(self) -> Wavefunctions:
        return self.values if self.slopes is None else self.slopes

    def in_units(self, wavenumbers: Array) -> "Rule":
        """The rule with each level's slopes divided by its wavenumber."""
        return self if self.slopes is None else self._replace(slopes=self.slopes / wavenumbers[None, None, :])

    @property
    def size(self) -> Array:
        """The `density`, or with slopes a like measure of the size of an integrand."""
        if self.slopes is None:
            return self.density
        return self.density**0.5 * (self.density + squared(self.slopes).sum(axis=1)) ** 0.5

    @property
    def density(self) -> Array:
        """The states' squares, with the axes (point, level)."""
        return squared(self.values).sum(axis=1)


class LinePencil(Pencil, Protocol):
    """A problem's matrices on a mesh, and the way back from eigenvectors, as columns, to functions."""

    @property
    def symmetry(self) -> Symmetry: ...

    @property
    def scale(self) -> Scale: ...

    def eigenpairs(self, wanted: range) -> tuple[int, Levels, Vectors]:
        """For a Hermitian pencil, the index of the first level that was solved for, the values and the vectors."""

    def count_below(self, energies: Levels) -> Array:
        """For a known Hermitian pencil, the number of levels below each energy."""

    def blocks(self) -> Blocks:
        """A complex symmetric pencil, in the form that its eigensolver takes."""

    @property
    def start(self) -> tuple[Array, Array]:
        """A complex eigenvalue near the lowest ones, and their rough distance from it."""

    @property
    def open_walls(self) -> Array:
        """Whether each wall lies inside the domain, so that it cuts the states off."""

    @property
    def path(self) -> Path | None:
        """The complex path of the mesh, or None if it lies on the real axis."""

    def on_real_axis(self, vectors: Vectors) -> tuple["LinePencil", Vectors]:
        """The pencil and the vectors without their parts on any rays."""

    def in_padding(self, vectors: Vectors) -> Flags:
        """Whether each vector lives on the rows that a traced N leaves unused."""

    def at_walls(self, vectors: Vectors) -> tuple[Coefficients, Array]:
        """The coefficients beside the two walls, and the states' slopes there with the axes (side, channel, level)."""

    @property
    def channels(self) -> int:
        """0 if the potential is a plain number. Its states then have one channel."""

    @property
    def edges(self) -> Edges:
        """The edges of the pieces of the mesh."""

    @property
    def points(self) -> Points:
        """The points at which the problem was sampled, in order."""

    @property
    def smooth_between(self) -> Edges:
        """Points between which the states are smooth."""

    @property
    def order(self) -> int:
        """Gauss points between two of those that integrate the product of two states."""

    @property
    def spare_degree(self) -> int:
        """The degree of a polynomial on each piece that `quadrature` can integrate beside two states."""

    @property
    def periodic(self) -> bool: ...

    @property
    def phase(self) -> Array | None:
        """On a ring, the vectors' factor from one end to the other, if it is complex. So are they then."""

    @property
    def bloch_factor(self) -> Array | None:
        """The states' factor from one cell to the next, under Bloch's condition."""

    @property
    def gauge(self) -> Phase | None:
        """The phase that `evaluate` gives to the states. A `Rule` leaves it out, since it cancels there."""

    @property
    def is_scalar(self) -> bool:
        """Whether the user's states have no channels, even if the matrices have one."""

    def evaluate(self, vectors: Vectors, x: Points, *, weighted: bool = False) -> Wavefunctions:
        """The states, times w if `weighted`, with the axes (point, channel, level)."""

    def at_nodes(self, vectors: Vectors) -> Wavefunctions:
        """The states at the mesh's points, in order, up to a positive factor for each point."""

    def quadrature(self, vectors: Vectors, *, slopes: bool = False) -> Rule:
        """The mesh's own rule, which has as many points on each piece, in order."""

    def rule_at(self, vectors: Vectors, x: Points, *, slopes: bool = False) -> Rule:
        """A `Rule` at these points, with its weights for each unit of length."""

    def fringe(self, vectors: Vectors, x: Points) -> Array:
        """For each point and state, whether it lies just inside the place where the state is cut off."""

    def reflection(self, vectors: Vectors) -> tuple[Array, Array]:
        """Whether the problem is symmetric about the center, and the overlaps with the mirrored states."""

    def mirrored(self, vectors: Vectors) -> Vectors:
        """The vectors of the states' mirror images, on a symmetric mesh."""

    def drawn_potential(self) -> tuple[Array, Array]:
        """Rising x, and the real or complex q / w there, dense enough to draw, with a column for any channel."""

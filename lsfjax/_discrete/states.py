"""Real states of one coordinate, on either kind of mesh: their values and their integrals."""

import dataclasses
from collections.abc import Callable
from typing import Protocol, Self

import numpy as np

from lsfjax._base.arrays import Array, freeze, namespace, record, staged
from lsfjax._base.errors import nan_unless_ok
from lsfjax._eigen import Pencil, differentiable_vectors
from lsfjax._plot import LevelDiagram
from lsfjax._problem.pointwise import Pointwise, checked

from . import signs
from .quadrature import composite_gauss

_VISIBLE = 0.005  # of a state's peak
_DRAWN_POINTS = 1500


class Matrices(Pencil, Protocol):
    """A problem's matrices on a mesh, and the way back from eigenvectors, as columns, to functions."""

    @property
    def edges(self) -> Array: ...

    @property
    def order(self) -> int:
        """Gauss points between two edges that integrate the product of two states."""

    @property
    def periodic(self) -> bool: ...

    def evaluate(self, vectors: Array, x: Array, *, weighted: bool = False) -> Array:
        """The states, times w if `weighted`, with one row a point."""

    def at_nodes(self, vectors: Array) -> Array:
        """The states at the mesh's points, in order, up to a positive factor for each point."""

    def quadrature(self, vectors: Array) -> tuple[Array, Array, Array]:
        """Points, weights that include w, and the states at those points."""

    def reflection(self, vectors: Array) -> tuple[Array, Array]:
        """Whether the problem is symmetric about the center, and the overlaps with the mirrored states."""

    def curve(self) -> tuple[Array, Array]:
        """Rising x, and q / w there, dense enough to draw."""


@record
class LineStates:
    """Eigenpairs of `matrices`, in its units and without derivatives."""

    matrices: Matrices
    values: Array
    vectors: Array
    resolution: Array  # values closer than this cannot be told apart

    def settled_vectors(self) -> Array:
        """The eigenvectors with their signs and ties settled, and with derivatives."""
        return differentiable_vectors(self.matrices, self.values, _settle(freeze(self)))

    def at(self, *x: Array) -> Array:
        return _evaluate(self.matrices, self.settled_vectors(), *x)

    def matrix_elements(self, f: Callable[..., Array]) -> Array:
        x, weights, values = _quadrature(self.matrices, self.settled_vectors())
        return _sandwich(weights, Pointwise(checked("f", f))(x), values)

    def overlaps(self, other: Self) -> Array:
        return _overlaps(self.matrices, self.settled_vectors(), other.matrices, other.settled_vectors())

    def density(self) -> tuple[Array, Array]:
        x, weights, values = _quadrature(*freeze((self.matrices, self.vectors)))
        return x, (weights[:, None] * values**2).T

    def picture(self, energies: Array, bound: Array) -> LevelDiagram:
        points, potential = self.matrices.curve()
        x = np.linspace(*self._extent(points, bound), _DRAWN_POINTS)
        return LevelDiagram(points, potential, x, self.at(x)[: len(energies)], energies, bound)

    def _extent(self, points: np.ndarray, bound: np.ndarray) -> tuple[float, float]:
        """Where the bound states can be seen, which may be a tiny part of the box."""
        low, high = self.matrices.edges[[0, -1]]
        if not len(bound):
            return low, high
        size = np.abs(self.at(points))[: len(bound)][bound if bound.any() else slice(None)]
        visible = points[(size >= _VISIBLE * size.max(axis=1, keepdims=True)).any(axis=0)]
        margin = 0.1 * np.ptp(visible) or (high - low) / (len(points) + 1)
        return max(visible[0] - margin, low), min(visible[-1] + margin, high)

    def unless_failed(self, status: Array) -> Self:
        return dataclasses.replace(self, vectors=nan_unless_ok(status, self.vectors))


@staged
def _settle(states: LineStates) -> Array:
    xp, matrices = namespace(states), states.matrices
    failed = ~xp.all(xp.isfinite(states.vectors))
    vectors = xp.where(failed, 0.0, states.vectors)
    vectors = vectors @ signs.parity_rotation(states.values, states.resolution, *matrices.reflection(vectors))
    at_nodes = xp.nan_to_num(matrices.at_nodes(vectors))
    sign = signs.first_lobe_signs(at_nodes) if matrices.periodic else signs.leftmost_signs(at_nodes)
    return xp.where(failed, np.nan, vectors * sign[None, :])


@staged
def _evaluate(matrices: Matrices, vectors: Array, x: Array) -> Array:
    return matrices.evaluate(vectors, x.ravel()).T.reshape(vectors.shape[1], *x.shape)


@staged
def _quadrature(matrices: Matrices, vectors: Array) -> tuple[Array, Array, Array]:
    return matrices.quadrature(vectors)


@staged
def _sandwich(weights: Array, f: Array, values: Array) -> Array:
    return (values * namespace(f).where(weights == 0, 0.0, weights * f)[:, None]).T @ values


@staged
def _overlaps(left: Matrices, left_vectors: Array, right: Matrices, right_vectors: Array) -> Array:
    # Both sets of states are smooth between the edges of the two meshes taken together.
    xp = namespace(left)
    edges = xp.sort(xp.concatenate([left.edges, right.edges]))
    x, weights = composite_gauss(edges, max(left.order, right.order))
    bra = left.evaluate(left_vectors, x, weighted=True) * weights[:, None]
    return bra.T @ right.evaluate(right_vectors, x)

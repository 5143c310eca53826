"""Real states of one coordinate, on either kind of mesh: their values and their integrals."""

import dataclasses
from collections.abc import Callable
from typing import Self

import numpy as np

from lsfjax._base.arrays import Array, eps, freeze, namespace, record, staged
from lsfjax._base.errors import nan_unless_ok
from lsfjax._eigen import differentiable_vectors
from lsfjax._plot import LevelDiagram
from lsfjax._problem.functions import pointwise

from . import signs
from .integrals import matrix_of
from .matrices import Matrices
from .quadrature import composite_gauss

_VISIBLE = 0.005  # of a state's peak
_DRAWN_POINTS = 1500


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

    def matrix_elements(self, f: Callable[..., Array], levels: int) -> Array:
        return matrix_of(pointwise("f", f), self.matrices, self.settled_vectors()[:, : max(levels, 1)], levels)

    def overlaps(self, other: Self) -> Array:
        return _overlaps(self.matrices, self.settled_vectors(), other.matrices, other.settled_vectors())

    def density(self) -> tuple[Array, Array]:
        x, weights, values = freeze(self.matrices).quadrature(freeze(self.vectors))
        return x, (weights[:, None] * values**2).T

    def picture(self, energies: Array, bound: Array) -> LevelDiagram:
        x = np.linspace(*self._extent(self.matrices.points, bound), _DRAWN_POINTS)
        return LevelDiagram(*self.matrices.curve(), x, self.at(x)[: len(energies)], energies, bound)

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
    rotation = signs.parity_rotation(states.values, states.resolution, *matrices.reflection(vectors))
    # Where a state has died out it stays zero, and takes no rounding from the states that go on.
    reached = (1.0 * (vectors != 0)) @ (1.0 * (xp.abs(rotation) > eps() ** 0.4)) > 0
    vectors = xp.where(reached, vectors @ rotation, 0.0)
    at_nodes = xp.nan_to_num(matrices.at_nodes(vectors))
    sign = signs.first_lobe_signs(at_nodes) if matrices.periodic else signs.leftmost_signs(at_nodes)
    return xp.where(failed, np.nan, vectors * sign[None, :])


@staged
def _evaluate(matrices: Matrices, vectors: Array, x: Array) -> Array:
    return matrices.evaluate(vectors, x.ravel()).T.reshape(vectors.shape[1], *x.shape)


@staged
def _overlaps(left: Matrices, left_vectors: Array, right: Matrices, right_vectors: Array) -> Array:
    # Both sets of states are smooth between the points of the two meshes taken together.
    xp = namespace(left)
    edges = xp.sort(xp.concatenate([left.smooth_between, right.smooth_between]))
    x, weights = composite_gauss(edges, max(left.order, right.order))
    bra = left.evaluate(left_vectors, x, weighted=True) * weights[:, None]
    return bra.T @ right.evaluate(right_vectors, x)

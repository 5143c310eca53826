"""States of one coordinate, on either kind of mesh: their values and their integrals."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from lsfjax._base.arrays import Array, eps, freeze, namespace, record, squared, staged, static
from lsfjax._base.errors import nan_unless_ok
from lsfjax._eigen import Eigenpairs, differentiable_vectors
from lsfjax._plot import LevelDiagram

from . import signs
from .integrals import between, matrix_of, observable
from .interface import UNLIKE, rows_of
from .matrices import Matrices
from .parity import keeps_parity
from .quadrature import composite_gauss

_VISIBLE = 0.005  # of a state's peak
_DRAWN_POINTS = 1500


@record
class LineStates:
    """Eigenpairs of `matrices`, in its units. Those that are not shown still help to settle ties and signs."""

    matrices: Matrices
    pairs: Eigenpairs
    first: int = static()  # the index of the first pair
    shown: range | None = dataclasses.field(default=None, metadata={"static": True})  # None is all
    keeps_parity: Array = 0.0

    def varied_with(self, operator: Any) -> Self:
        return dataclasses.replace(self, keeps_parity=keeps_parity(operator, self.matrices, self.pairs))

    def only(self, wanted: range) -> Self:
        return dataclasses.replace(self, shown=wanted)

    @property
    def columns(self) -> slice:
        return slice(None) if self.shown is None else rows_of(self.shown, self.first)

    def on_axis(self, vectors: Array) -> Array:
        """The vectors of `pairs` as `matrices` holds them."""
        return vectors

    def settled_vectors(self) -> Array:
        """The eigenvectors with their signs and ties settled, and with derivatives."""
        if self.matrices.phase is not None or self.matrices.channels:
            vectors = differentiable_vectors(self.matrices, self.pairs)
            return _with_fixed_phases(self.matrices, vectors[:, self.columns])
        vectors, parities = _settle(*freeze((self.matrices, self.pairs)), first=self.first)
        settled = self.pairs._replace(vectors=vectors, parities=self.keeps_parity * parities)
        return differentiable_vectors(self.matrices, settled)[:, self.columns]

    def at(self, *x: Array) -> Array:
        if len(x) != 1:
            raise TypeError(f"wavefunctions takes one x for a problem of one coordinate, got {len(x)} arguments.")
        values = _evaluate(self.matrices, self.settled_vectors(), *x)
        return values if self.matrices.channels else values[:, 0]

    def matrix_elements(self, f: Callable[..., Array]) -> Array:
        middle = freeze(self.matrices.edges.mean())
        return matrix_of(observable(f, self.matrices.channels, near=middle), self.matrices, self.settled_vectors())

    def overlaps(self, other: Any) -> Array:
        if not isinstance(other, LineStates) or max(self.matrices.channels, 1) != max(other.matrices.channels, 1):
            raise ValueError(UNLIKE)
        if type(other) is not LineStates:  # complex levels know where their states end
            return other.overlaps(self).T
        return overlaps_between(self.matrices, self.settled_vectors(), other.matrices, other.settled_vectors())

    def weights(self) -> Array:
        return _weights(self.matrices, self.settled_vectors())

    def density(self) -> tuple[Array, Array]:
        """The points of a quadrature rule, and the probability of each state at each, without derivatives."""
        rule = freeze(self.matrices).quadrature(freeze(self.on_axis(self.pairs.vectors))[:, self.columns])
        return rule.x, (rule.weights[:, None] * rule.density).T

    def picture(self, energies: Array, bound: Array) -> LevelDiagram:
        x = np.linspace(*self._extent(self.matrices.points, bound), _DRAWN_POINTS)
        return LevelDiagram(*self.matrices.curve(), x, self.drawn(x)[: len(energies)].real, energies, bound)

    def drawn(self, x: np.ndarray) -> np.ndarray:
        return _evaluate(self.matrices, self.settled_vectors(), x)

    def _extent(self, points: np.ndarray, bound: np.ndarray) -> tuple[float, float]:
        """Where the bound states can be seen, which may be a tiny part of the box."""
        low, high = self.matrices.edges[[0, -1]]
        if not len(bound):
            return low, high
        size = np.abs(self.drawn(points)).max(axis=1)[: len(bound)][bound if bound.any() else slice(None)]
        visible = points[(size >= _VISIBLE * size.max(axis=1, keepdims=True)).any(axis=0)]
        margin = 0.1 * np.ptp(visible) or (high - low) / (len(points) + 1)
        return max(visible[0] - margin, low), min(visible[-1] + margin, high)

    def unless_failed(self, status: Array) -> Self:
        return dataclasses.replace(self, pairs=self.pairs._replace(vectors=nan_unless_ok(status, self.pairs.vectors)))


@staged
def _settle(matrices: Matrices, pairs: Eigenpairs, *, first: int) -> tuple[Array, Array]:
    """The vectors, and their parities, which are 0 unless the problem is symmetric."""
    xp = namespace(matrices, pairs)
    failed = ~xp.all(xp.isfinite(pairs.vectors))
    vectors = xp.where(failed, 0.0, pairs.vectors)
    symmetric, mirrored = matrices.reflection(vectors)
    rotation = signs.parity_rotation(pairs.values, pairs.resolution, symmetric, mirrored, first)
    parities = xp.diag(rotation.T @ mirrored @ rotation)
    parities = xp.where(symmetric & (xp.abs(parities) > 1 - eps() ** 0.5), parities, 0.0)  # a partner may be unsolved
    # Where a state has died out it stays zero, and takes no rounding from the states that go on.
    reached = (1.0 * (vectors != 0)) @ (1.0 * (xp.abs(rotation) > eps() ** 0.4)) > 0
    vectors = xp.where(reached, vectors @ rotation, 0.0)
    at_nodes = xp.nan_to_num(matrices.at_nodes(vectors)[:, 0])
    sign = signs.first_lobe_signs(at_nodes) if first or matrices.periodic else signs.leftmost_signs(at_nodes)
    return xp.where(failed, np.nan, vectors * sign[None, :]), parities


@staged
def _with_fixed_phases(matrices: Matrices, vectors: Array) -> Array:
    rule = matrices.quadrature(vectors)
    return vectors * signs.fixing(rule.values, rule.weights, matrices.at_nodes(vectors))


@staged
def _weights(matrices: Matrices, vectors: Array) -> Array:
    rule = matrices.quadrature(vectors)
    return (rule.weights[:, None, None] * squared(rule.values)).sum(axis=0).T


@staged
def _evaluate(matrices: Matrices, vectors: Array, x: Array) -> Array:
    xp, (low, high), flat, factor = namespace(matrices, x), (matrices.edges[0], matrices.edges[-1]), x.ravel(), 1.0
    if matrices.phase is not None:
        cell = freeze(xp.floor((flat - low) / (high - low)))
        flat, factor = flat - cell * (high - low), xp.exp(1j * cell * xp.angle(matrices.phase))[:, None, None]
        flat = flat + freeze(xp.clip(flat, low, high) - flat)  # rounding may have left it outside
    return (factor * matrices.evaluate(vectors, flat)).T.reshape(vectors.shape[1], max(matrices.channels, 1), *x.shape)


@staged
def overlaps_between(left: Matrices, left_vectors: Array, right: Matrices, right_vectors: Array) -> Array:
    # Both sets of states are smooth between the points of the two meshes taken together.
    xp = namespace(left)
    edges = xp.sort(xp.concatenate([left.smooth_between, right.smooth_between]))
    x, weights = composite_gauss(edges, max(left.order, right.order))
    return between(left.evaluate(left_vectors, x, weighted=True), weights, right.evaluate(right_vectors, x))

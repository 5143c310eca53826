"""The matrices of the weak form on a mesh of polynomial elements.

This is the one assembly for all that the uniform mesh cannot take. Unknowns are the values at the edges,
then each element's inner functions. An edge whose value is fixed keeps its place, cut off from the rest.
"""

from collections.abc import Callable

import numpy as np

from lsfjax._base.arrays import Array, eps, in_blocks, namespace, record, staged, static
from lsfjax._discrete.matrices import Rule
from lsfjax._discrete.quadrature import FROM_LEFT, FROM_RIGHT, WEIGHTS, tanh_sinh_points
from lsfjax._eigen import Floor, diagonalize_pair
from lsfjax._problem.frobenius import NO_FACTOR, Factor
from lsfjax._problem.geometry import Geometry
from lsfjax._problem.samples import Samples

from . import polynomials as poly
from .between import interpolated

# w times a state is expanded in this many Legendre polynomials, for overlaps with another mesh.
_WEIGHTED_TERMS = 24
_LEGENDRE = np.stack(poly.legendre((FROM_LEFT - FROM_RIGHT) / 2, _WEIGHTED_TERMS)[0], axis=1)
_PROJECTION = (np.arange(_WEIGHTED_TERMS) + 0.5)[:, None] * (_LEGENDRE * WEIGHTS[:, None]).T
_GRADED = 0.2 ** np.arange(12)
_FRINGE = 0.2  # of the last element that a state reaches: about two e-folds of its decay


def _shapes(from_left: Array, from_right: Array) -> Array:
    return poly.shapes(from_left, from_right)[0]


def _legendre(from_left: Array, from_right: Array) -> Array:
    return namespace(from_left).stack(poly.legendre((from_left - from_right) / 2, _WEIGHTED_TERMS)[0], axis=1)


def integrals(left: np.ndarray, samples: Array, right: np.ndarray) -> Array:
    """For each row of samples f, the matrix of integrals over (-1, 1) of left_i f right_j."""
    return (samples * WEIGHTS[None, :])[:, None, :] * left.T[None] @ right


@record
class Elements:
    edges: Array
    samples: Samples  # one row an element, at the points of the tanh-sinh rule
    stiffness: Array  # one block of A an element
    mass: Array  # and of M
    boundary_terms: Array  # what a Robin condition adds to A at each end
    free: Array  # 1 at an end whose value is unknown, else 0
    floor: Floor
    open_walls: Array
    factor: Factor  # the states are this times the polynomials, and `samples` belongs to those
    wrap: int = static()

    order = poly.DEGREE + _WEIGHTED_TERMS // 2
    spare_degree = 32

    @property
    def periodic(self) -> bool:
        return self.wrap != 0

    @property
    def half(self) -> Array:
        return (self.edges[1:] - self.edges[:-1]) / 2

    @property
    def points(self) -> Array:
        return tanh_sinh_points(self.edges).ravel()

    @property
    def smooth_between(self) -> Array:
        """The edges, and points that close in on the ends if a power is factored out."""
        edges, half = self.edges, self.half
        graded = [edges[0] + half[0] * _GRADED, edges[-1] - half[-1] * _GRADED] if self.factor.places else []
        return namespace(self).concatenate([edges, *graded])

    def _joints(self) -> tuple[Array, Array]:
        """The matrix from unknowns to the values at the edges, and which of those unknowns are in use."""
        xp, count = namespace(self), len(self.edges)
        used = xp.concatenate([self.free[:1], xp.ones(count - 2), self.free[1:] * (self.wrap == 0)])
        return xp.diag(used) + self.wrap * np.eye(count, k=1 - count), used

    def local(self, vectors: Array) -> Array:
        """Coefficients with axes (element, function, column)."""
        count = len(self.edges)
        joints = (self._joints()[0] @ vectors[:count])[:, None]
        inner = vectors[count:].reshape(count - 1, poly.DEGREE - 1, -1)
        return namespace(self, vectors).concatenate([joints[:-1], joints[1:], inner], axis=1)

    def gather(self, local: Array) -> Array:
        """The transpose of `local`."""
        xp = namespace(self, local)
        joints = xp.pad(local[:, 0], ((0, 1), (0, 0))) + xp.pad(local[:, 1], ((1, 0), (0, 0)))
        return xp.concatenate([self._joints()[0].T @ joints, local[:, 2:].reshape(-1, local.shape[2])])

    def only_on(self, vectors: Array, kept: Array) -> Array:
        """The vectors with each column set to zero on the elements where `kept` is false for it."""
        xp = namespace(self, vectors)
        at_edges = xp.concatenate([kept[:1], kept[1:] & kept[:-1], kept[-1:]])
        return xp.where(xp.concatenate([at_edges, xp.repeat(kept, poly.DEGREE - 1, axis=0)]), vectors, 0.0)

    def apply(self, vectors: Array) -> tuple[Array, Array]:
        local, count = self.local(vectors), len(self.edges)
        unused = namespace(self).pad(1 - self._joints()[1], (0, len(vectors) - count))[:, None]
        return self.gather(self.stiffness @ local) + unused * vectors, self.gather(self.mass @ local)

    def dense(self) -> tuple[Array, Array]:
        return self.apply(namespace(self).eye(poly.DEGREE * len(self.half) + 1))

    def inner(self, vector: Array) -> Array:
        """The coefficients of each element's inner functions, by rising degree."""
        return vector[len(self.edges) :].reshape(len(self.half), -1)

    def diagonalize(self) -> tuple[Array, Array, Array]:
        return diagonalize_pair(*self.dense(), self.floor)

    def evaluate(self, vectors: Array, x: Array, *, weighted: bool = False) -> Array:
        xp, local = namespace(self, vectors, x), self.local(vectors)
        outside = (x < self.edges[0]) | (x > self.edges[-1])
        x = xp.where(outside, self.edges[1], x)
        if weighted:
            w = self.samples.w / self.factor(tanh_sinh_points(self.edges)) ** 2
            local = _PROJECTION @ (w[:, :, None] * (poly.VALUES @ local))
        values = self._series(local, x, _legendre if weighted else _shapes)
        return xp.where(outside[:, None], 0.0, (self.factor(x) * xp.ones_like(x))[:, None] * values)

    def _locate(self, x: Array) -> tuple[Array, Array, Array]:
        """The element of each point, and 1 + t and 1 - t in it."""
        xp = namespace(self, x)
        edges, half = xp.asarray(self.edges), xp.asarray(self.half)
        element = xp.clip(xp.searchsorted(edges, x, side="right") - 1, 0, len(half) - 1)
        return element, (x - edges[element]) / half[element], (edges[element + 1] - x) / half[element]

    def _series(self, local: Array, x: Array, functions: Callable[[Array, Array], Array]) -> Array:
        xp = namespace(self, local, x)

        def at(x: Array) -> Array:
            element, from_left, from_right = self._locate(x)
            return (functions(from_left, from_right)[:, None, :] @ xp.asarray(local)[element])[:, 0]

        return in_blocks(at, x, 2**18 // local.shape[2], xp)

    def at_nodes(self, vectors: Array) -> Array:
        weight = (self.half * (self.samples.w @ WEIGHTS)) ** 0.5
        return (weight[:, None, None] * (poly.NODE_VALUES @ self.local(vectors))).reshape(-1, vectors.shape[1])

    def quadrature(self, vectors: Array) -> Rule:
        weights = self.half[:, None] * WEIGHTS[None, :] * self.samples.w
        values = (poly.VALUES @ self.local(vectors)).reshape(-1, vectors.shape[1])
        return Rule(self.points, weights.ravel(), values)

    def weighted_states(self, vectors: Array, x: Array) -> tuple[Array, Array]:
        return interpolated(self.samples.w, *self._locate(x)), self._series(self.local(vectors), x, _shapes)

    def fringe(self, vectors: Array, x: Array) -> Array:
        xp, low, high = namespace(self, vectors), self.edges[:-1, None], self.edges[1:, None]
        alive = xp.any(self.local(vectors) != 0, axis=1)
        first = xp.where(alive, low + _FRINGE * (high - low), np.inf).min(axis=0)
        last = xp.where(alive, high - _FRINGE * (high - low), -np.inf).max(axis=0)
        first = xp.where(self.open_walls[0] | ~alive[0], first, -np.inf)
        last = xp.where(self.open_walls[1] | ~alive[-1], last, np.inf)
        return (x[:, None] < first[None, :]) | (x[:, None] > last[None, :])

    def reflection(self, vectors: Array) -> tuple[Array, Array]:
        xp, half, (p, q, w) = namespace(self, vectors), self.half, self.samples
        reach = xp.abs(self.edges[1:]) + xp.abs(self.edges[:-1])
        noise = 64 * eps() * (1 + (reach + reach[::-1]) / half)
        symmetric = xp.all(xp.abs(half - half[::-1]) <= noise * half) & (self.free[0] == self.free[1])
        symmetric &= xp.abs(self.boundary_terms[0] - self.boundary_terms[1]) <= 64 * eps() * xp.abs(
            self.boundary_terms[0]
        )
        for f, size in ((p, p), (w, w), (q, xp.abs(q) + p / half[:, None] ** 2)):
            # Rounding can put the outermost points across a jump, so the neighbors' sizes count too.
            scale = xp.pad(size @ WEIGHTS, 1)
            scale = scale[:-2] + scale[1:-1] + scale[2:]
            symmetric &= xp.all(xp.abs(f - f[::-1, ::-1]) @ WEIGHTS <= noise * scale)
        _, weights, values = self.quadrature(vectors)
        return symmetric, (values * weights[:, None]).T @ values[::-1]

    def curve(self) -> tuple[Array, Array]:
        points, first = np.unique(self.points, return_index=True)
        p, q, w = (values.ravel()[first] for values in self.samples)
        with np.errstate(all="ignore"):
            if self.factor.places:  # undo `Factored`, with the slope of p by differences
                first_slope, second_slope = self.factor.log_slopes(points)
                squared = self.factor(points) ** 2
                q = q + p * second_slope + squared * first_slope * np.gradient(p / squared, points)
            return points, q / w


@staged
def assemble(edges: Array, samples: Samples, geometry: Geometry, floor: Floor, factor: Factor = NO_FACTOR) -> Elements:
    xp, half, (p, q, w) = namespace(edges), (edges[1:] - edges[:-1])[:, None] / 2, samples
    # The domain's condition holds where the box reaches its end. Any other wall is a hard one.
    a, b = geometry.conditions.T
    on_ends = xp.stack([edges[0] == geometry.low, edges[-1] == geometry.high])
    free = on_ends & (b != 0)
    boundary_terms = xp.where(free, np.array([-1, 1]) * a / xp.where(free, b, 1.0), 0.0)
    corners = np.zeros((len(half), poly.DEGREE + 1, poly.DEGREE + 1, 2))
    corners[0, 0, 0, 0] = corners[-1, 1, 1, 1] = 1
    stiffness = integrals(poly.SLOPES, p / half, poly.SLOPES) + integrals(poly.VALUES, q * half, poly.VALUES)
    mass = integrals(poly.VALUES, w * half, poly.VALUES)
    return Elements(
        edges,
        samples,
        stiffness + corners @ boundary_terms,
        mass,
        boundary_terms,
        1.0 * free,
        floor,
        ~on_ends,
        factor,
        geometry.wrap,
    )

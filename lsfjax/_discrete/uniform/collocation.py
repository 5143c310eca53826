"""Collocation with little sinc functions: the paper's matrix.

The matrix is kept in units of the box's lowest kinetic energy, p (pi / 2L)^2, and counted from the lowest
sample of the potential. Its kinetic part then depends on N alone, and the user's units cannot overflow it.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import Akima1DInterpolator

from lsfjax._base.arrays import Array, eps, freeze, in_blocks, namespace, record, staged, static
from lsfjax._base.errors import Status, flag
from lsfjax._base.hermitian import diagonal as diagonal_of
from lsfjax._discrete.columns import acting, by_channel, cut, less, magnitude
from lsfjax._discrete.matrices import Rule
from lsfjax._discrete.quadrature import composite_gauss, gauss
from lsfjax._eigen import Eigenpairs, dense_resolvent, differentiable_values, lowest
from lsfjax._problem.channels import on_all
from lsfjax._problem.coefficients import at_each_entry

from . import sines
from .points import uniform_points

# A wall far above the top kinetic energy N^2 costs every level its digits. Once one passes the first
# multiple, the potential is cut at the second, which moves a level by a thousandth of its mesh error.
_STEEP, _CUT = 1e5, 1e3
_FRINGE = 1.5  # spacings from a wall, which takes in one point


class Scale(NamedTuple):
    """An eigenvalue of the matrix stands for the energy `floor + unit * value`."""

    floor: Array
    unit: Array


@record
class Uniform:
    edges: Array
    traced_N: Array | None
    diagonal: Array  # one number a point, or one matrix of channels
    potential: Array  # the same in the user's units
    ceiling: Array  # at which the diagonal was cut
    scale: Scale
    open_walls: Array
    size: int = static()

    is_standard, periodic, phase = True, False, None

    @property
    def channels(self) -> int:
        return self.diagonal.shape[-1] if self.diagonal.ndim > 1 else 0

    @property
    def N(self) -> Array:
        return self.size if self.traced_N is None else self.traced_N

    @property
    def order(self) -> int:
        return 2 * self.size + 16

    @property
    def points(self) -> Array:
        return uniform_points(self.edges, self.traced_N, size=self.size)

    @property
    def smooth_between(self) -> Array:
        return self.edges

    @property
    def spare_degree(self) -> int:
        return self.size // 2  # the rule is exact to degree 4N, and two states take a little over pi N

    @property
    def resolution(self) -> Array:
        """The rounding of the eigenvalues."""
        return 2 * eps() * (self.N**2 + magnitude(self.diagonal, self.channels).max())

    def kinetic(self) -> Array:
        return sines.kinetic(namespace(self), freeze(self.N), self.size)

    def columns(self, vectors: Array) -> Array:
        return vectors.reshape(self.size - 1, -1)

    def apply(self, vectors: Array) -> tuple[Array, Array]:
        columns = self.columns(vectors)
        return (self.kinetic() @ columns + acting(self.diagonal, columns)).reshape(vectors.shape), vectors

    def dense(self) -> Array:
        xp = namespace(self)
        if not self.channels:
            return self.kinetic() + xp.diag(self.diagonal)
        return self.apply(xp.eye((self.size - 1) * self.channels))[0]

    def resolvent(self, pairs: Eigenpairs) -> Callable[[Array], Array]:
        return dense_resolvent(self.dense(), len(pairs.values), pairs.resolution)

    def _coefficients(self, vectors: Array) -> Array:
        xp = namespace(self, vectors)
        scale = xp.sqrt(2 / (self.edges[1] - self.edges[0]))
        return scale * (sines.transform(xp, freeze(self.N), self.size) @ self.columns(vectors))

    def evaluate(self, vectors: Array, x: Array, *, weighted: bool = False) -> Array:
        xp, (low, high), coefficients = namespace(self, vectors, x), self.edges, self._coefficients(vectors)
        theta = np.pi * xp.where((x < low) | (x > high), 0.0, x - low) / (high - low)
        values = in_blocks(lambda part: sines.series(xp, coefficients, part), theta, 2**22 // self.size, xp)
        return values.reshape(len(x), max(self.channels, 1), vectors.shape[1])

    def at_nodes(self, vectors: Array) -> Array:
        return by_channel(self.columns(vectors), self.channels)

    def quadrature(self, vectors: Array) -> Rule:
        xp = namespace(self, vectors)
        values = sines.series(xp, self._coefficients(vectors), np.pi / 2 * (1 + gauss(self.order)[0]))
        return Rule(*composite_gauss(self.edges, self.order), by_channel(values, self.channels))

    def weighted_states(self, vectors: Array, x: Array) -> tuple[Array, Array]:
        return namespace(x).ones_like(x), self.evaluate(vectors, x)

    def fringe(self, vectors: Array, x: Array) -> Array:
        low, high = self.edges
        width = _FRINGE * (high - low) / self.N
        return ((self.open_walls[0] & (x < low + width)) | (self.open_walls[1] & (x > high - width)))[:, None]

    def reflection(self, vectors: Array) -> tuple[Array, Array]:
        xp, q = namespace(self, vectors), self.potential
        # The samples are as uncertain as rounding makes them, that of x included.
        steps = xp.pad(xp.abs(xp.diff(q)), 1)
        reach = self.N * xp.abs(self.edges).max() / (self.edges[1] - self.edges[0])
        noise = 16 * eps() * (xp.abs(q) + xp.abs(q.min()) + reach * (steps[1:] + steps[:-1]))
        return xp.all(xp.abs(q - self.mirrored(q)) <= noise), vectors.T @ self.mirrored(vectors)

    def mirrored(self, vectors: Array) -> Array:
        xp, j = namespace(self, vectors), np.arange(1, self.size)
        return xp.asarray(vectors)[xp.where(j < self.N, self.N - j, j).astype(int) - 1]

    def curve(self) -> tuple[Array, Array]:
        """The points are too few to draw with straight lines. Akima's curve does not ring at a jump."""
        points, first = np.unique(self.points, return_index=True)
        potential = (diagonal_of(self.potential) if self.channels else self.potential)[first]
        if len(points) < 3:
            return points, potential
        x = np.linspace(points[0], points[-1], 8 * len(points))
        return x, Akima1DInterpolator(points, potential, method="makima")(x)


def kinetic_unit(width: Array, stiffness: Array) -> Array:
    """The lowest kinetic energy in a box."""
    return stiffness * (np.pi / width) ** 2


@staged
def assemble(
    edges: Array, traced_N: Array | None, q: Array, stiffness: Array, open_walls: Array, *, size: int, levels: int
) -> tuple[Uniform, Array]:
    xp, j, channels = namespace(q), np.arange(1, size), q.shape[-1] if q.ndim > 1 else 0
    N = size if traced_N is None else traced_N
    lowest_entry = diagonal_of(q).min(axis=1) if channels else q
    unit, floor = kinetic_unit(edges[1] - edges[0], stiffness), lowest_entry.min()
    diagonal = less(q, floor, channels) / unit
    finite = xp.all(xp.isfinite(diagonal))
    room = (((lowest_entry - floor) / unit < _CUT / 10 * N * N) & (j < N)).sum() >= levels
    ceiling = xp.where(room & (abs(diagonal).max() > _STEEP * N * N), _CUT * N * N, np.inf)
    diagonal = xp.where(finite, diagonal, 0.0)
    diagonal = cut(diagonal, ceiling, channels)
    if traced_N is not None:  # padding lies just above the true spectrum, and ties with nothing
        padding = magnitude(diagonal, channels).max() + N * N + j
        padding = on_all(padding, q) + np.diag(np.arange(channels) / channels) if channels else padding
        diagonal = xp.where(at_each_entry(j < N, q), diagonal, padding)
    matrices = Uniform(edges, traced_N, diagonal, q, ceiling, Scale(floor, unit), open_walls, size)
    return matrices, flag(finite, Status.NOT_FINITE)


@staged
def with_derivatives(
    known: Uniform, values: Array, vectors: Array, edges: Array, q: Array, stiffness: Array
) -> tuple[Uniform, Array]:
    """The matrices and energies as functions of the last three arguments. Padding and cut walls stay fixed."""
    floor, unit, channels = known.scale.floor, kinetic_unit(edges[1] - edges[0], stiffness), known.channels
    live, in_use = less(q, floor, channels) / unit, np.arange(1, known.size) < known.N
    if channels:  # one channel may be cut where another lives
        live = cut(live, known.ceiling, channels)
    else:
        in_use = in_use & (freeze(live) <= known.ceiling)
    diagonal = known.diagonal + namespace(q).where(at_each_entry(in_use, q), live - freeze(live), 0.0)
    matrices = dataclasses.replace(known, edges=edges, diagonal=diagonal)
    return matrices, floor + unit * differentiable_values(matrices, Eigenpairs(values, vectors, known.resolution))


@staged
def eigenpairs(matrices: Uniform, *, count: int) -> tuple[Array, Array]:
    if not matrices.channels:
        return lowest(matrices.kinetic(), matrices.diagonal, count, matrices.N - 1.0)
    matrix = matrices.dense()
    return lowest(matrix, np.zeros(len(matrix)), count, (matrices.N - 1.0) * matrices.channels)

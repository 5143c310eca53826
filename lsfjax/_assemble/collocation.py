"""Collocation with little sinc functions: the paper's matrix.

The matrix is kept in units of the box's lowest kinetic energy, p (pi / 2L)^2, and counted from the lowest
sample of the potential. Its kinetic part then depends on N alone, and the user's units cannot overflow it.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy.interpolate import Akima1DInterpolator

from lsfjax._axes import Sines, sines
from lsfjax._axes.points import uniform_points
from lsfjax._axes.quadrature import composite_gauss, gauss
from lsfjax._base.arrays import Array, eps, freeze, in_blocks, namespace, real_dtype, record, static, traced
from lsfjax._base.checks import MAX_N
from lsfjax._base.errors import Status, first_failure, flag, raise_if_known
from lsfjax._base.hermitian import diagonal as diagonal_of
from lsfjax._eigen import Blocks, Eigenpairs, dense_resolvent, differentiable_values, lowest
from lsfjax._problem.channels import Symmetry, on_all, symmetry_status
from lsfjax._problem.coefficients import Coefficients, at_each_entry
from lsfjax._problem.operator import Operator
from lsfjax._programs import deferred, staged

from .columns import acting, by_channel, cut, less, magnitude, summed
from .interface import Assembled, Rule, Scale

# A wall far above the top kinetic energy N^2 costs every level its digits. Once one passes the first
# multiple, the potential is cut at the second, which moves a level by a thousandth of its mesh error.
_STEEP, CUT = 1e5, 1e3
FRINGE = 1.5  # A state counts as cut off within this many spacings of a wall, which takes in one point.


@record
class Collocation:
    edges: Array
    traced_N: Array | None
    diagonal: Array  # one number a point, or one matrix of channels
    potential: Array  # the same in the user's units
    ceiling: Array  # at which the diagonal was cut
    scale: Scale
    open_walls: Array
    size: int = static()
    symmetry: Symmetry = static()

    is_standard, periodic, is_scalar = True, False, False
    phase = bloch_factor = gauge = path = None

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
        if self.symmetry.has_complex_levels:
            return self.blocks().resolvent(pairs)
        return dense_resolvent(self.dense(), len(pairs.values), pairs.resolution)

    def eigenpairs(self, wanted: range) -> tuple[int, Array, Array]:
        return 0, *_lowest(self, count=wanted.stop)

    def count_below(self, energies: Array) -> Array:
        return np.searchsorted(self.scale.floor + self.scale.unit * np.linalg.eigvalsh(self.dense()), energies)

    def blocks(self) -> Blocks:
        matrix = self.dense()
        xp = namespace(matrix)
        return Blocks(matrix[None], xp.eye(len(matrix))[None] + 0j, xp.ones((1, len(matrix))), 0, False)

    @property
    def start(self) -> tuple[Array, Array]:
        return -(1 + 1j / np.pi) * self.N, 1.0 * self.N

    def on_real_axis(self, vectors: Array) -> tuple["Collocation", Array]:
        return self, vectors

    def in_padding(self, vectors: Array) -> Array:
        density = summed(abs(self.columns(vectors)) ** 2, self.channels)
        return (np.arange(1, self.size) >= self.N) @ density > density.sum(axis=0) / 2

    def at_walls(self, vectors: Array) -> tuple[Coefficients, Array]:
        xp, width, (floor, unit) = namespace(self, vectors), self.edges[1] - self.edges[0], self.scale
        outermost = xp.stack([self.diagonal[0], xp.asarray(self.diagonal)[xp.asarray(self.N - 2).astype(int)]])
        beside = Coefficients(
            unit * (width / np.pi) ** 2 * np.ones(2), less(unit * outermost, -floor, self.channels), np.ones(2)
        )
        slopes = sines.wall_slopes(xp, self.N, self.size) @ self.columns(vectors)
        return beside, by_channel(slopes, self.channels) * np.pi / width * xp.sqrt(self.N / width)

    def _coefficients(self, vectors: Array) -> Array:
        xp = namespace(self, vectors)
        scale = xp.sqrt(2 / (self.edges[1] - self.edges[0]))
        return scale * (sines.transform(xp, freeze(self.N), self.size) @ self.columns(vectors))

    def evaluate(self, vectors: Array, x: Array, *, weighted: bool = False) -> Array:
        return self._series(vectors, x)

    def _series(self, vectors: Array, x: Array, *, slopes: bool = False) -> Array:
        xp, (low, high), coefficients = namespace(self, vectors, x), self.edges, self._coefficients(vectors)
        theta = np.pi * xp.where((x < low) | (x > high), 0.0, x - low) / (high - low)
        coefficients = coefficients * np.pi / (high - low) if slopes else coefficients
        values = in_blocks(
            lambda part: sines.series(xp, coefficients, part, slopes=slopes), theta, 2**22 // self.size, xp
        )
        return values.reshape(len(x), max(self.channels, 1), vectors.shape[1])

    def at_nodes(self, vectors: Array) -> Array:
        return by_channel(self.columns(vectors), self.channels)

    def quadrature(self, vectors: Array, *, slopes: bool = False) -> Rule:
        xp = namespace(self, vectors)
        values = sines.series(xp, self._coefficients(vectors), np.pi / 2 * (1 + gauss(self.order)[0]))
        rule = Rule(*composite_gauss(self.edges, self.order), by_channel(values, self.channels))
        return rule._replace(slopes=self._series(vectors, rule.x, slopes=True)) if slopes else rule

    def rule_at(self, vectors: Array, x: Array, *, slopes: bool = False) -> Rule:
        rule = Rule(x, namespace(x).ones_like(x), self._series(vectors, x))
        return rule._replace(slopes=self._series(vectors, x, slopes=True)) if slopes else rule

    def fringe(self, vectors: Array, x: Array) -> Array:
        low, high = self.edges
        width = FRINGE * (high - low) / self.N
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

    def drawn_potential(self) -> tuple[Array, Array]:
        """The points are too few to draw with straight lines. Akima's curve does not ring at a jump."""
        points, first = np.unique(self.points, return_index=True)
        potential = (np.diagonal(self.potential, axis1=1, axis2=2) if self.channels else self.potential)[first]
        if len(points) < 3:
            return points, potential
        x = np.linspace(points[0], points[-1], 8 * len(points))
        real, imaginary = (Akima1DInterpolator(points, f, method="makima")(x) for f in (potential.real, potential.imag))
        return x, real + 1j * imaginary


def can_be_cut(channels: int, symmetry: Symmetry) -> bool:
    """A complex symmetric matrix has no orthogonal eigenvectors along which to cut a steep wall off."""
    return not (channels and symmetry.has_complex_levels)


def kinetic_unit(width: Array, stiffness: Array) -> Array:
    """The lowest kinetic energy in a box."""
    return stiffness * (np.pi / width) ** 2


def potential_of(operator: Operator, x: Array, symmetry: Symmetry) -> Array:
    """The potential with its symmetry made exact. A complex one that overflows stands for a very high wall."""
    q = operator.coefficients(x).q
    if operator.channels:
        return symmetry.part_of(q)
    if symmetry.has_complex_levels:
        return namespace(q).where(abs(freeze(q)) == np.inf, np.finfo(real_dtype()).max ** 0.5, q)
    return q


def assemble(operator: Operator, axis: Sines, levels: int, symmetry: Symmetry) -> Assembled:
    if axis.count * operator.channels > MAX_N:
        raise ValueError(f"N times the {operator.channels} channels must be at most {MAX_N}, got N = {axis.size}.")
    x, stiffness = axis.points, operator.stiffness
    q, (edges, ends) = potential_of(operator, x, symmetry), freeze((axis.edges, operator.ends[0]))
    given = edges, *freeze((axis.traced_N, q, stiffness)), edges != ends
    known, status = _matrix(*given, size=axis.size, levels=levels, symmetry=symmetry)
    if operator.channels:
        as_given = operator.without_derivatives().coefficients(freeze(x)).q
        status = first_failure(status, symmetry_status(symmetry, as_given, x, known.scale.unit))
    raise_if_known(status)
    return Assembled(known, status, lambda pairs: _with_derivatives(known, pairs, axis.edges, q, stiffness))


@staged
def _matrix(
    edges: Array,
    traced_N: Array | None,
    q: Array,
    stiffness: Array,
    open_walls: Array,
    *,
    size: int,
    levels: int,
    symmetry: Symmetry,
) -> tuple[Collocation, Array]:
    xp, j, channels = namespace(q), np.arange(1, size), q.shape[-1] if q.ndim > 1 else 0
    N = size if traced_N is None else traced_N
    lowest_entry = diagonal_of(q).min(axis=1) if channels else q.real
    unit, floor = kinetic_unit(edges[1] - edges[0], stiffness), lowest_entry.min()
    diagonal = less(q, floor, channels) / unit
    finite = xp.all(xp.isfinite(diagonal))
    room = (((lowest_entry - floor) / unit < CUT / 10 * N * N) & (j < N)).sum() >= levels
    room &= can_be_cut(channels, symmetry)
    ceiling = xp.where(room & (abs(diagonal).max() > _STEEP * N * N), CUT * N * N, np.inf)
    diagonal = xp.where(finite, diagonal, 0.0)
    diagonal = cut(diagonal, ceiling, channels)
    if traced_N is not None:  # padding lies just above the true spectrum, and ties with nothing
        padding = magnitude(diagonal, channels).max() + N * N + j
        padding = on_all(padding, q) + np.diag(np.arange(channels) / channels) if channels else padding
        diagonal = xp.where(at_each_entry(j < N, q), diagonal, padding)
    matrices = Collocation(edges, traced_N, diagonal, q, ceiling, Scale(floor, unit), open_walls, size, symmetry)
    return matrices, flag(finite, Status.NOT_FINITE)


@staged
def _with_derivatives(
    known: Collocation, pairs: Eigenpairs, edges: Array, q: Array, stiffness: Array
) -> tuple[Collocation, Array]:
    """The matrices and energies as functions of the last three arguments. Padding and cut walls stay fixed."""
    floor, unit, channels = known.scale.floor, kinetic_unit(edges[1] - edges[0], stiffness), known.channels
    live, in_use = less(q, floor, channels) / unit, np.arange(1, known.size) < known.N
    if channels:  # one channel may be cut where another lives
        live = cut(live, known.ceiling, channels)
    else:
        in_use = in_use & (abs(freeze(live)) <= known.ceiling)
    diagonal = known.diagonal + namespace(q).where(at_each_entry(in_use, q), live - freeze(live), 0.0)
    matrices = dataclasses.replace(known, edges=edges, diagonal=diagonal)
    if not traced(matrices) or matrices.symmetry.has_complex_levels:
        return matrices, floor + unit * differentiable_values(matrices, pairs)
    return matrices, floor + unit * deferred(differentiable_values, matrices, pairs, leaner=_without_the_vectors)


def _without_the_vectors(matrices: Collocation, pairs: Eigenpairs) -> Array:
    """A derivative rule would keep the vectors alive. This one has its own, which XLA drops unless they are used."""
    vectors = _lowest(freeze(matrices), count=len(pairs.values))[1]
    return differentiable_values(matrices, pairs._replace(vectors=vectors))


@staged
def _lowest(matrices: Collocation, *, count: int) -> tuple[Array, Array]:
    if not matrices.channels:
        return lowest(matrices.kinetic(), matrices.diagonal, count, matrices.N - 1.0)
    matrix = matrices.dense()
    return lowest(matrix, np.zeros(len(matrix)), count, (matrices.N - 1.0) * matrices.channels)

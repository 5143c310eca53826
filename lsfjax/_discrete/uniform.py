"""Collocation with little sinc functions: the paper's matrix, and an estimate of its error.

The matrix is kept in units of the box's lowest kinetic energy, p (pi / 2L)^2, and counted from the lowest
sample of the potential. Its kinetic part then depends on N alone, and the user's units cannot overflow it.
"""

import dataclasses

import numpy as np

from .. import _sines
from .._backend import Array, eps, freeze, in_blocks, namespace, record, staged, static
from .._eigen import differentiable_values, lowest
from .._equation import Equation
from .._errors import Status, flag, raise_if_known
from .._mesh import Mesh, uniform_points
from .._quadrature import composite_gauss, gauss
from .solution import Solution, States
from .walls import beyond_walls

# A wall far above the top kinetic energy N^2 costs every level its digits. Once one passes the first
# multiple, the potential is cut at the second, which moves a level by a thousandth of its mesh error.
_STEEP, _CUT = 1e5, 1e3


@record
class Uniform:
    edges: Array
    count: Array | None
    diagonal: Array
    potential: Array  # at the points, in the user's units
    size: int = static()

    periodic = False

    @property
    def N(self) -> Array:
        return self.size if self.count is None else self.count

    @property
    def order(self) -> int:
        return 2 * self.size + 16

    @property
    def resolution(self) -> Array:
        """The rounding of the eigenvalues."""
        return 2 * eps() * (self.N**2 + self.diagonal.max())

    def kinetic(self) -> Array:
        return _sines.kinetic(namespace(self), freeze(self.N), self.size)

    def apply(self, vectors: Array) -> tuple[Array, Array]:
        return self.kinetic() @ vectors + self.diagonal[:, None] * vectors, vectors

    def diagonalize(self) -> tuple[Array, Array, Array]:
        xp = namespace(self)
        values, vectors = xp.linalg.eigh(self.kinetic() + xp.diag(self.diagonal))
        return vectors, values, xp.ones_like(values)

    def _coefficients(self, vectors: Array) -> Array:
        xp = namespace(self, vectors)
        scale = xp.sqrt(2 / (self.edges[1] - self.edges[0]))
        return scale * (_sines.transform(xp, freeze(self.N), self.size) @ vectors)

    def evaluate(self, vectors: Array, x: Array, *, weighted: bool = False) -> Array:
        xp, (low, high), coefficients = namespace(self, vectors, x), self.edges, self._coefficients(vectors)
        theta = np.pi * xp.where((x < low) | (x > high), 0.0, x - low) / (high - low)
        return in_blocks(lambda part: _sines.series(xp, coefficients, part), theta, 2**22 // self.size, xp)

    def at_nodes(self, vectors: Array) -> Array:
        return vectors

    def quadrature(self, vectors: Array) -> tuple[Array, Array, Array]:
        xp = namespace(self, vectors)
        values = _sines.series(xp, self._coefficients(vectors), np.pi / 2 * (1 + gauss(self.order)[0]))
        return *composite_gauss(self.edges, self.order), values

    def reflection(self, vectors: Array) -> tuple[Array, Array]:
        xp, j, q = namespace(self, vectors), np.arange(1, self.size), self.potential
        mirror = xp.where(j < self.N, self.N - j, j).astype(int) - 1
        # The samples are as uncertain as rounding makes them, that of x included.
        steps = xp.pad(xp.abs(xp.diff(q)), 1)
        reach = self.N * xp.abs(self.edges).max() / (self.edges[1] - self.edges[0])
        noise = 16 * eps() * (xp.abs(q) + xp.abs(q.min()) + reach * (steps[1:] + steps[:-1]))
        return xp.all(xp.abs(q - q[mirror]) <= noise), vectors.T @ vectors[mirror]

    def curve(self) -> tuple[Array, Array]:
        return uniform_points(self.edges, self.count, size=self.size), self.potential


def solve_uniform(equation: Equation, mesh: Mesh, count: int) -> Solution:
    x = uniform_points(mesh.edges, mesh._count, size=mesh._size)
    q, stiffness = equation(x).q, equation.stiffness
    known, floor, unit, status = _assemble(
        *freeze((mesh.edges, mesh._count, q, stiffness)), size=mesh._size, levels=count
    )
    raise_if_known(status)
    values, vectors = _eigenpairs(known, count=count)
    matrices, energies = _with_derivatives(known, floor, values, vectors, mesh.edges, q, stiffness)

    middles = equation.frozen(uniform_points(known.edges, known.count, size=known.size, middles=True)).q
    errors, flux = _estimate(known, values, vectors, middles, floor, unit)
    walls, threshold = beyond_walls(equation, known.edges, freeze(energies), flux)
    rounding = unit * known.resolution + 2 * eps() * abs(freeze(energies))
    states = States(matrices, values, vectors, known.resolution)
    return Solution(mesh, states, energies, status, threshold, errors[None], walls, rounding)


def _unit(edges: Array, stiffness: Array) -> Array:
    return stiffness * (np.pi / (edges[1] - edges[0])) ** 2


@staged
def _assemble(
    edges: Array, count: Array | None, q: Array, stiffness: Array, *, size: int, levels: int
) -> tuple[Uniform, Array, Array, Array]:
    xp, j = namespace(q), np.arange(1, size)
    N = size if count is None else count
    unit, floor = _unit(edges, stiffness), q.min()
    diagonal = (q - floor) / unit
    finite = xp.all(xp.isfinite(diagonal))
    room = ((diagonal < _CUT / 10 * N * N) & (j < N)).sum() >= levels
    cut = xp.where(room & (diagonal.max() > _STEEP * N * N), _CUT * N * N, np.inf)
    diagonal = xp.where(finite, xp.where(diagonal > cut, cut, diagonal), 0.0)
    if count is not None:  # padding lies just above the true spectrum, and ties with nothing
        diagonal = xp.where(j < N, diagonal, diagonal.max() + N * N + j)
    return Uniform(edges, count, diagonal, q, size), floor, unit, flag(finite, Status.NOT_FINITE)


@staged
def _with_derivatives(
    known: Uniform, floor: Array, values: Array, vectors: Array, edges: Array, q: Array, stiffness: Array
) -> tuple[Uniform, Array]:
    """The matrices and energies as functions of the last three arguments. Padding and cut walls stay fixed."""
    unit = _unit(edges, stiffness)
    live = (q - floor) / unit
    in_use = (np.arange(1, known.size) < known.N) & (freeze(live) <= 1.001 * known.diagonal + 1)
    diagonal = known.diagonal + namespace(q).where(in_use, live - freeze(live), 0.0)
    matrices = dataclasses.replace(known, edges=edges, diagonal=diagonal)
    return matrices, floor + unit * differentiable_values(matrices, values, vectors, known.resolution)


@staged
def _eigenpairs(matrices: Uniform, *, count: int) -> tuple[Array, Array]:
    return lowest(matrices.kinetic(), matrices.diagonal, count)


@staged
def _estimate(
    matrices: Uniform, values: Array, vectors: Array, middles: Array, floor: Array, unit: Array
) -> tuple[Array, Array]:
    """The error from the spacing, and p y'^2 at the walls.

    Collocation leaves no residual at the points, so the residual between them is all of it. The error is
    its overlap with the state, plus its square over the kinetic energy at which it oscillates.
    """
    xp, N, size, diagonal = namespace(matrices), matrices.N, matrices.size, matrices.diagonal
    between = _sines.to_midpoints(xp, N, size)
    state, pulled = between @ vectors, between @ (diagonal[:, None] * vectors)
    # Inside a steep wall the interpolant only rings, so the wall counts no higher than the mesh can feel.
    potential = xp.minimum(((middles - floor) / unit)[:, None], values[None, :] + 4 * N * N)
    residual = potential * state - pulled
    # Smooth windows keep the overlaps at two jumps of the potential from cancelling.
    windows = xp.cos(np.pi / N * np.outer(np.arange(4), np.arange(size) + 0.5))
    first, second = xp.abs(windows @ (state * residual)).max(axis=0), (residual**2).sum(axis=0) / N / N
    errors = 3 * (first + second)
    # A level that may be off by more than its distance to a higher one puts that one's index in doubt.
    passed_up = errors[None, :] - (values[:, None] - values[None, :])
    errors = unit * xp.where(np.tri(len(values), dtype=bool), passed_up, 0.0).max(axis=1)

    slopes = _sines.wall_slopes(xp, N, size) @ vectors
    flux = unit * slopes**2 * N / (matrices.edges[1] - matrices.edges[0])
    return xp.where(xp.isnan(errors), np.inf, errors), flux

"""Rayleigh-Ritz energies in the span of the little sinc functions: upper bounds on the levels.

Collocation energies are not bounds, and sink without limit as the box grows. Here the potential's matrix is
integrated, to rounding for a smooth potential. The bound includes the eigensolver's own rounding, so that a search is
not drawn to boxes whose steep walls only make noise.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from lsfjax._assemble.collocation import kinetic_unit
from lsfjax._assemble.columns import acting, less
from lsfjax._assemble.tensor import Tensor, block_size, lowest_block, pencil_of
from lsfjax._axes import EvenAxis, sines
from lsfjax._axes.lattice import along_each, lattice
from lsfjax._axes.quadrature import composite_gauss
from lsfjax._base.arrays import Array, adjoint, eps, freeze, record
from lsfjax._base.hermitian import diagonal
from lsfjax._eigen import Eigenpairs, dense_resolvent, differentiable_values, lowest
from lsfjax._problem.channels import hermitian_part
from lsfjax._problem.operator import Operator

_POINTS_A_WAVE, _SPARE_POINTS = 1.75, 16  # of the Gauss rule on one of several axes: two states take pi / 2


@record
class _Dense:
    matrix: Array

    is_standard = True

    def apply(self, vectors: Array) -> tuple[Array, Array]:
        return self.matrix @ vectors, vectors

    def resolvent(self, pairs: Eigenpairs) -> Callable[[Array], Array]:
        return dense_resolvent(self.matrix, len(pairs.values), pairs.resolution)


def on_one_axis(operator: Operator, N: int, L: Array, center: Array, count: int) -> Array:
    t, weights = composite_gauss(np.linspace(-1, 1, 2 * (N // 4) + 9), 32)
    waves = sines.series(np, np.eye(N - 1), np.pi / 2 * (1 + t))
    unit, channels = kinetic_unit(2 * L, operator.stiffness), max(operator.channels, 1)
    potential = hermitian_part(operator.coefficients(center + L * t).q.reshape(-1, channels, channels)) / unit
    floor = diagonal(freeze(potential)).min()
    weighted = weights[:, None, None] * less(potential, floor, channels)
    matrix = jnp.einsum("ki,kab,kj->iajb", waves, weighted, waves).reshape((N - 1) * channels, -1)
    matrix = matrix + np.diag(np.repeat(np.arange(1.0, N) ** 2, channels))
    finite = jnp.isfinite(matrix).all()
    known = freeze(jnp.where(finite, matrix, 0.0))
    rounding = 4 * eps() * (jnp.abs(known).max() + jnp.abs(floor))
    values, vectors = lowest(known, jnp.zeros(len(matrix)), count)
    values = differentiable_values(_Dense(matrix), Eigenpairs(values, vectors, rounding))
    return jnp.where(finite, unit * (floor + values + rounding), jnp.nan)


@record
class _Integrated(Tensor):
    """The collocated potential still serves the preconditioner."""

    to_quadrature: tuple[Array, ...] = ()
    weighted: Array = None  # the potential at the quadrature's points, times their weights

    def times_potential(self, columns: Array) -> Array:
        product = acting(self.weighted, along_each(self.to_quadrature, columns))
        return along_each([adjoint(matrix) for matrix in self.to_quadrature], product)


def on_several_axes(operator: Operator, axes: tuple[EvenAxis, ...], count: int) -> Array:
    (collocated, status), channels = pencil_of(operator, axes, count, wall_terms=False), operator.channels
    scale = freeze(collocated.scale)
    rules = [composite_gauss(np.arange(2.0), math.ceil(_POINTS_A_WAVE * axis.N) + _SPARE_POINTS) for axis in axes]
    V = operator.coefficients(lattice([axis.at(t) for axis, (t, _) in zip(axes, rules, strict=True)])).q
    V = less(hermitian_part(V) if channels else V, scale.floor, channels) / scale.unit
    weights = lattice([axis.N * weights for axis, (_, weights) in zip(axes, rules, strict=True)]).prod(axis=-1)
    to_quadrature = tuple(axis.interpolation(t) for axis, (t, _) in zip(axes, rules, strict=True))
    finite = jnp.isfinite(V).all() & (status == 0)
    weighted = jnp.where(finite, V, 0.0) * (weights[..., None, None] if channels else weights)
    hamiltonian = _Integrated(**vars(collocated), to_quadrature=to_quadrature, weighted=weighted)
    known = freeze(hamiltonian)
    block = lowest_block(known, None, None, np.inf, size=block_size(count, known.rows))
    rounding = 4 * eps() * (known.norm + abs(block.values).max() + abs(scale.floor / scale.unit))
    values = differentiable_values(hamiltonian, Eigenpairs(block.values, block.vectors, rounding))[:count]
    return jnp.where(finite, scale.floor + scale.unit * (values + rounding), jnp.nan)

"""Wavefunctions and their integrals, from eigenvectors whose signs and ties are first settled."""

import jax
import numpy as np
import scipy.linalg

from .._backend import Array, eps, freeze, namespace, staged, traced
from .._eigen import differentiable_vectors
from .._quadrature import composite_gauss
from .solution import Discretization, States


def settled(states: States) -> Array:
    """The eigenvectors, with derivatives."""
    return differentiable_vectors(states.matrices, states.values, _settle(freeze(states)))


@staged
def _settle(states: States) -> Array:
    xp = namespace(states)
    failed = ~xp.all(xp.isfinite(states.vectors))
    vectors = xp.where(failed, 0.0, states.vectors)
    vectors = vectors @ _parity_rotation(states, *states.matrices.reflection(vectors))
    at_nodes = xp.nan_to_num(states.matrices.at_nodes(vectors))
    signs = _first_lobe_signs(at_nodes) if states.matrices.periodic else _leftmost_signs(at_nodes)
    return xp.where(failed, np.nan, vectors * signs[None, :])


def _parity_rotation(states: States, symmetric: Array, mirrored: Array) -> Array:
    """The rotation that makes every state of a symmetric problem even or odd, however small the splitting.

    With c above the levels, (H - c) R has the eigenvectors of H. Its eigenvalues are E - c for even states
    and c - E for odd ones, so that a pair that H cannot split lies far apart.
    """
    xp, values = namespace(states), states.values
    index, depth = xp.arange(len(values)), values[-1] + 0.01 * states.resolution / eps() - values
    split, rotation = xp.linalg.eigh(xp.where(symmetric, -mirrored * xp.sqrt(xp.outer(depth, depth)), 0.0))
    # Within a tie, even and odd take turns, as Sturm's theorem has them do.
    turn = xp.where(split < 0, 2 * index, 2 * index[::-1] + 1)
    order = xp.argsort(8 * states.resolution * turn - xp.abs(split))
    return xp.where(symmetric, rotation[:, order], xp.eye(len(values)))


def _leftmost_signs(values: Array) -> Array:
    """Signs that make each state's leftmost lobe positive, even where it is far below rounding.

    The lowest states form a Chebyshev system: their determinant at any ordered points has one sign. Gaussian
    elimination finds points at which it is large, and each pivot then gives the sign of one more state.
    """
    xp, count = namespace(values), values.shape[1]
    rows: Array
    if traced(values):
        factors, _, rows = jax.lax.linalg.lu(values)
    else:
        places, _, factors = scipy.linalg.lu(values, p_indices=True, check_finite=False)
        rows = np.argsort(places)
    rows = rows[:count]
    earlier_on_left = xp.tril(rows[None, :] < rows[:, None]).sum(axis=1)
    return xp.where(xp.diagonal(factors) < 0, -1.0, 1.0) * (1 - 2 * (earlier_on_left % 2))


def _first_lobe_signs(values: Array) -> Array:
    """On a ring no lobe is leftmost, so the first sizable one after the start is made positive."""
    xp = namespace(values)
    first = xp.argmax(xp.abs(values) > 0.01 * xp.abs(values).max(axis=0, keepdims=True), axis=0)
    return xp.where(xp.take_along_axis(values, first[None, :], axis=0)[0] < 0, -1.0, 1.0)


@staged
def evaluate(matrices: Discretization, vectors: Array, x: Array) -> Array:
    return matrices.evaluate(vectors, x.ravel()).T.reshape(vectors.shape[1], *x.shape)


@staged
def quadrature(matrices: Discretization, vectors: Array) -> tuple[Array, Array, Array]:
    return matrices.quadrature(vectors)


@staged
def sandwich(weights: Array, f: Array, values: Array) -> Array:
    return (values * namespace(f).where(weights == 0, 0.0, weights * f)[:, None]).T @ values


@staged
def overlaps(left: Discretization, left_vectors: Array, right: Discretization, right_vectors: Array) -> Array:
    # Both sets of states are smooth between the edges of the two meshes taken together.
    xp = namespace(left)
    edges = xp.sort(xp.concatenate([left.edges, right.edges]))
    x, weights = composite_gauss(edges, max(left.order, right.order))
    bra = left.evaluate(left_vectors, x, weighted=True) * weights[:, None]
    return bra.T @ right.evaluate(right_vectors, x)

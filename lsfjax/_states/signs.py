"""Fix what an eigensolver leaves open: the sign of each state, and the parity of states that tie."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from lsfjax._base.arrays import Array, eps, freeze, namespace, squared, traced

_LEADING = 0.4  # A leading channel has at least this fraction of an even share of the probability.


def parity_rotation(values: Array, resolution: Array, symmetric: Array, mirrored: Array, first: int) -> Array:
    """The rotation that makes every state of a symmetric problem even or odd, however small the splitting.

    With c above the levels, (H - c) R has the eigenvectors of H. Its eigenvalues are E - c for even states
    and c - E for odd ones, so that a pair that H cannot split lies far apart.
    """
    xp = namespace(values)
    index, depth = xp.arange(len(values)), values[-1] + 0.01 * resolution / eps() - values
    split, rotation = xp.linalg.eigh(xp.where(symmetric, -mirrored * xp.sqrt(xp.outer(depth, depth)), 0.0))
    # Within a tie, even and odd take turns, as Sturm's theorem has them do. Above the lowest level it is not known
    # whose turn comes first, and the best fit to the indices is taken.
    odd, energies = split >= 0, (values - values[0]) @ rotation**2
    # A state whose partner was not solved has no parity, and its eigenvalue says nothing of its place. Its energy does.
    rank = xp.argsort(xp.argsort(energies))
    alike_below = ((odd[:, None] == odd[None, :]) & (rank[:, None] < rank[None, :])).sum(axis=0)
    turns = 2 * alike_below[None, :] + odd[None, :] * np.array([[1], [-1], [3], [-3]] if first else [[1]])
    orders = xp.argsort(energies[None, :] + 8 * resolution * turns, axis=1)
    order = orders[xp.argmax((odd[orders] == ((first + index) % 2 == 1)[None, :]).sum(axis=1))]
    return xp.where(symmetric, rotation[:, order], xp.eye(len(values)))


def leftmost_signs(values: Array) -> Array:
    """Signs that make each state's leftmost lobe positive, even where it is far below rounding.

    The lowest states form a Chebyshev system: their determinant at any ordered points has one sign. Gaussian
    elimination finds points at which it is large, and each pivot then gives the sign of one more state.
    """
    xp = namespace(values)
    rows, pivots = _pivots(values) if traced(values) else _pivots_by_lapack(values)
    earlier_on_left = xp.tril(rows[None, :] < rows[:, None]).sum(axis=1)
    return xp.where(pivots < 0, -1.0, 1.0) * (1 - 2 * (earlier_on_left % 2))


def _pivots_by_lapack(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    places, _, factors = scipy.linalg.lu(values, p_indices=True, check_finite=False)
    return np.argsort(places)[: values.shape[1]], np.diagonal(factors)


def _pivots(values: Array) -> tuple[Array, Array]:
    """The rows and the values of the pivots. On a GPU, JAX's own `lu` would take a batch member by member."""

    def eliminate(rest: Array, column: Array) -> tuple[Array, tuple[Array, Array]]:
        entries = rest[:, column]
        row = jnp.argmax(jnp.abs(entries))
        pivot = entries[row]
        return rest - jnp.outer(entries / jnp.where(pivot == 0, 1.0, pivot), rest[row]), (row, pivot)

    return jax.lax.scan(eliminate, values, jnp.arange(values.shape[1]))[1]


def first_lobe_signs(values: Array) -> Array:
    """The first sizable lobe is made positive. On a ring none is leftmost, nor is one known without lower states."""
    xp = namespace(values)
    first = xp.argmax(xp.abs(values) > 0.01 * xp.abs(values).max(axis=0, keepdims=True), axis=0)
    return xp.where(xp.take_along_axis(values, first[None, :], axis=0)[0] < 0, -1.0, 1.0)


def leading_channel(weights: Array) -> Array:
    """For each state, the first channel that holds a good part of it. `weights` has the axes (channel, level)."""
    return namespace(weights).argmax(weights > _LEADING / len(weights), axis=0)


def fixing(values: Array, weights: Array, in_order: Array) -> Array:
    """The factors that make each state's leading channel as nearly real as it can be, with its first lobe positive.

    The integral of its square, with no conjugate, is then positive. `values` are at the points of a quadrature rule
    with these `weights`, and both they and those `in_order` have the axes (point, channel, level).
    """
    xp = namespace(values, weights)
    channel = leading_channel(freeze((weights[:, None, None] * squared(values)).sum(axis=0)))
    leads, phase = np.arange(values.shape[1])[:, None] == channel, xp.ones(values.shape[2])
    if np.iscomplexobj(values):
        square = weights @ (leads * values).sum(axis=1) ** 2
        phase = xp.exp(-0.5j * xp.angle(xp.where(abs(square) > eps() ** 0.5, square, 1.0)))
    return phase * first_lobe_signs(freeze((leads * in_order).sum(axis=1) * phase).real)

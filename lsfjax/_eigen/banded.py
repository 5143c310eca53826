"""Gaussian elimination with row pivoting, for a stack of complex symmetric band matrices.

A matrix with b entries on each side of its diagonal is held as rows of 2b + 1. Each entry of a solution is as accurate
as its neighbors, however small they all are, which is what a narrow resonance's width needs.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.linalg import lapack

from lsfjax._base.arrays import Array, eps, inside_jit, per_device, traced


def solver(bands: Array) -> Callable[[Array], Array]:
    """A solver for matrices with entries of size one. It solves each with its own row of the right-hand side."""
    if traced(bands) or inside_jit():
        factors = jax.vmap(_factored)(jnp.asarray(bands))
        return lambda right: jax.vmap(_solved)(factors, right)
    side, by_lapack = bands.shape[2] // 2, [_by_lapack(band) for band in bands]

    def solve(right: Array) -> Array:
        if traced(right):
            return jax.vmap(lambda band, row: _solved(_factored(band), row))(jnp.asarray(bands), right)
        return np.stack(
            [lapack.zgbtrs(lu, side, side, row, order)[0] for (lu, order), row in zip(by_lapack, right, strict=True)]
        )

    return solve


def _by_lapack(band: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    side = band.shape[1] // 2
    with_room = np.concatenate([np.zeros((len(band), side)), band], axis=1).T
    lu, order, _ = lapack.zgbtrf(with_room, side, side, overwrite_ab=True)
    lu[2 * side, lu[2 * side] == 0] = eps()
    return lu, order


def _swapped(rows: Array, pivot: Array) -> tuple[Array, Array]:
    """The pivot's row, and the others, with the first in its place."""
    is_pivot = (jnp.arange(1, len(rows)) == pivot).reshape(-1, *[1] * (rows.ndim - 1))
    return rows[pivot], jnp.where(is_pivot, rows[:1], rows[1:])


def _factored(band: Array) -> tuple[Array, Array, Array]:
    """For each row: its pivot, its multipliers, and the row of the upper factor. A window of b + 1 rows slides down."""
    side = band.shape[1] // 2
    band = jnp.pad(band, ((0, side + 1), (0, 0)))
    columns = np.arange(2 * side + 1)[None, :] + np.arange(side, -1, -1)[:, None]
    window = jnp.take_along_axis(jnp.pad(band[: side + 1], ((0, 0), (0, side))), columns, axis=1)

    def eliminate(window: Array, entering: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        pivot = jnp.argmax(abs(window[:, 0].real) + abs(window[:, 0].imag))
        upper, rest = _swapped(window, pivot)
        upper = upper.at[0].set(1 / jnp.where(upper[0] == 0, eps(), upper[0]))
        multipliers = rest[:, 0] * upper[0]
        rest = jnp.pad(rest[:, 1:] - multipliers[:, None] * upper[None, 1:], ((0, 0), (0, 1)))
        return jnp.concatenate([rest, entering[None]]), (pivot, multipliers, upper)

    return lax.scan(eliminate, window, band[side + 1 :])[1]


def _solved(factors: tuple[Array, Array, Array], right: Array) -> Array:
    pivots, multipliers, upper = factors
    side = multipliers.shape[1]
    right = jnp.pad(right.astype(upper.dtype), (0, side + 1))

    def forwards(window: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        first, rest = _swapped(window, row[0])
        return jnp.append(rest - row[1] * first, row[2]), first

    def backwards(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        value = (row[1] - (row[0][1:] * later).sum()) * row[0][0]
        return jnp.concatenate([value[None], later[:-1]]), value

    halfway = lax.scan(forwards, right[: side + 1], (pivots, multipliers, right[side + 1 :]))[1]
    return lax.scan(backwards, per_device(jnp.zeros(2 * side, upper.dtype)), (upper, halfway), reverse=True)[1]

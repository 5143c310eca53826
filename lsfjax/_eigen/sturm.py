"""The lowest eigenvalues of tridiagonal matrices, by bisection on Sturm's count.

Bisection cannot skip a level, and takes as long for a cluster as for anything else, which lets a whole block
move in step. The last axis runs over the matrices.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax

from lsfjax._base.arrays import Array


def normalized(main: Array, off: Array) -> tuple[Array, Array, Array]:
    """The diagonals scaled to a norm of at most one, and the scale."""
    scale = jnp.abs(main).max(axis=0) + 2 * jnp.abs(off).max(axis=0)
    scale = jnp.where(scale > 0, scale, 1.0)
    return main / scale[None, :], off / scale[None, :], scale


def lowest_values(main: Array, off: Array, count: int, *, unroll: bool) -> Array:
    """Shape (count, matrices), for normalized matrices. Unrolled, it is over twice as fast but slow to compile."""
    precision, below = jnp.finfo(main.dtype), _count_by_minors if unroll else _count_by_pivots
    # No coupling is left at zero, so that a zero in the recurrence cannot stick or give 0 / 0.
    squares = jnp.maximum(jnp.pad(off, ((1, 0), (0, 0))) ** 2, precision.eps**2 / 16)
    index = lax.iota(main.dtype, count)[:, None]

    def halve(_: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, move = state
        return jnp.where(below(main[:, None], squares[:, None], x) > index, x - move, x + move), move / 2

    start = jnp.zeros_like(main, shape=(count, main.shape[1])), jnp.full((), 0.5, main.dtype)
    return lax.fori_loop(0, precision.nmant + 1, halve, start)[0]


def _count_by_pivots(main: Array, squares: Array, x: Array) -> Array:
    """How many eigenvalues lie below x: the negative pivots of the shifted matrix."""

    def pivot(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        new = row[0] - x - row[1] / last
        return new, jnp.signbit(new)

    return lax.scan(pivot, jnp.full_like(x, jnp.inf), (main, squares))[1].sum(axis=0, dtype=x.dtype)


def _count_by_minors(main: Array, squares: Array, x: Array) -> Array:
    """The same count from the sign changes of the leading minors, which needs no division. Up to 64 rows."""
    # A row can double a minor or shrink it by eps. So minors start huge, and are lifted before they underflow.
    precision = jnp.finfo(x.dtype)
    headroom, bits = precision.maxexp - 68, jnp.uint64 if precision.bits == 64 else jnp.uint32
    minor, previous, changes = jnp.full_like(x, 2.0**headroom), jnp.zeros_like(x), jnp.zeros(x.shape, bits)
    for row in range(len(main)):
        if row and row % (headroom // (precision.nmant + 3)) == 0:
            lift = jnp.where(jnp.abs(minor) + jnp.abs(previous) < 1, 2.0**headroom, 1)
            minor, previous = minor * lift, previous * lift
        minor, previous = (main[row] - x) * minor - squares[row] * previous, minor
        changes += (minor.view(bits) ^ previous.view(bits)) >> (precision.bits - 1)
    return changes.astype(x.dtype)


def shifts(values: Array) -> Array:
    """Shifts for inverse iteration. A few roundings off, so that all members of a cluster grow alike."""
    return values - 4.6 * jnp.finfo(values.dtype).eps


def starting_vectors(size: int, count: int, dtype: Any) -> Array:
    """Columns without pattern. They are computed, since `custom_vmap` fails on constants under a batched `cond`."""
    bits = (lax.iota(jnp.uint32, size * count) + 1) * jnp.uint32(2654435761)
    for _ in range(2):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(2246822519)
    return (bits.astype(dtype) / 2.0**32 - 0.5).reshape(size, count)

"""The lowest eigenvalues of tridiagonal matrices, by bisection on Sturm's count.

Bisection cannot skip a level, and takes as long for a cluster as for anything else, which is what lets a
whole batch move in step.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from .._backend import Array

_LANES = 64  # matrices bisected side by side: enough to fill the vector units, few enough to stay in cache
_UNROLL_UP_TO = 64  # rows; an unrolled count is over twice as fast, but slower to compile


def eigenvalues(main: Array, off: Array, count: int) -> Array:
    """The lowest `count` eigenvalues of one tridiagonal matrix whose norm is at most one."""
    # No coupling is left at zero, so that a zero in the recurrence cannot stick or give 0 / 0.
    squares = jnp.maximum(jnp.pad(off, (1, 0)) ** 2, jnp.finfo(main.dtype).eps ** 2 / 16)
    return _batched(count)(main[None], squares[None])[0]


@functools.cache
def _batched(count: int) -> Any:
    """The solver for a stack of matrices. `vmap` lengthens the stack, which becomes the innermost axis."""

    @custom_vmap
    def solve(main: Array, squares: Array) -> Array:
        members, size = main.shape
        lanes = min(members, _LANES)
        blocks = [
            jnp.pad(part, ((0, -members % lanes), (0, 0)), constant_values=1).reshape(-1, lanes, size).mT
            for part in (main, squares)
        ]
        below = _count_unrolled if lanes == _LANES and size <= _UNROLL_UP_TO else _count
        return lax.map(lambda block: _bisect(below, *block, count), blocks).mT.reshape(-1, count)[:members]

    @solve.def_vmap
    def lengthen(axis_size: int, batched: list[bool], *parts: Array) -> tuple[Array, bool]:
        stacks = [
            part if is_batched else jnp.broadcast_to(part, (axis_size, *part.shape))
            for part, is_batched in zip(parts, batched, strict=True)
        ]
        members, size = stacks[0].shape[1:]
        if axis_size == 0:
            return jnp.zeros((0, members, count), stacks[0].dtype), True
        return solve(*(stack.reshape(-1, size) for stack in stacks)).reshape(axis_size, members, count), True

    return solve


def _bisect(count_below: Any, main: Array, squares: Array, count: int) -> Array:
    index = jnp.arange(count, dtype=main.dtype)[:, None]
    moves = 0.5 ** jnp.arange(1, jnp.finfo(main.dtype).nmant + 2, dtype=main.dtype)

    def halve(x: Array, move: Array) -> tuple[Array, None]:
        return jnp.where(count_below(main[:, None], squares[:, None], x) > index, x - move, x + move), None

    return lax.scan(halve, jnp.zeros_like(main, shape=(count, main.shape[1])), moves)[0]


def _count(main: Array, squares: Array, x: Array) -> jax.Array:
    """How many eigenvalues lie below x: the negative pivots of the shifted matrix."""

    def pivot(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        new = row[0] - x - row[1] / last
        return new, jnp.signbit(new)

    return lax.scan(pivot, jnp.full_like(x, jnp.inf), (main, squares))[1].sum(axis=0, dtype=x.dtype)


def _count_unrolled(main: Array, squares: Array, x: Array) -> Array:
    """The same count from the sign changes of the leading minors, which needs almost no division."""
    # Each row shrinks a minor by eps at most, so this many fit in the exponent's range.
    rescale_every = 16 if x.dtype == jnp.float64 else 4
    minor, previous, changes = jnp.ones_like(x), jnp.zeros_like(x), jnp.zeros_like(x)
    for row in range(len(main)):
        if row and row % rescale_every == 0:
            scale = 1 / (jnp.abs(minor) + jnp.abs(previous))
            minor, previous = minor * scale, previous * scale
        minor, previous = (main[row] - x) * minor - squares[row] * previous, minor
        changes = jnp.where((minor < 0) != (previous < 0), changes + 1, changes)
    return changes

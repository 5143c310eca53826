"""Tables of the sine basis that spans the little sinc functions.

The box is 0 < theta < pi and point j sits at j pi / N. Tables have `size` - 1 rows; where N is traced and
smaller than `size`, the rest are padding and hold zero.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from lsfjax._base.arrays import Array, traced

# Up to this size a table is cached and enters compiled code as a constant. Larger ones would bloat it.
_CONSTANT_UP_TO = 256


def _table(build: Callable[[Any, Array, Array], Array]) -> Callable[[Any, Array, int], Array]:
    @functools.lru_cache(maxsize=16)
    def constant(N: int, size: int) -> np.ndarray:
        return build(np, N, np.arange(1, size))

    def table(xp: Any, N: Array, size: int) -> Array:
        if size <= _CONSTANT_UP_TO and not traced(N):
            return constant(int(N), size)
        return build(xp, N, xp.arange(1, size))

    return table


def _sine(xp: Any, N: Array, steps: Array) -> Array:
    """sin(pi steps / 2N) for whole `steps`, reduced exactly so that large N loses no digits."""
    return xp.sin(np.pi / (2 * N) * ((steps + 2 * N) % (4 * N) - 2 * N))


@_table
def kinetic(xp: Any, N: Array, j: Array) -> Array:
    """Minus the second derivative in theta, acting on values. Its eigenvalues are 1, 4, ..., (N-1)^2."""
    d = xp.arange(2 * len(j) + 1)
    folded = xp.clip(xp.minimum(d, 2 * N - d), 1, None)
    band = xp.where(d == 0, (2.0 * N * N + 1) / 6, (0.5 - d % 2) / xp.sin(np.pi / (2 * N) * folded) ** 2)
    row, column = j[:, None], j[None, :]
    return xp.where((row < N) & (column < N), band[xp.abs(row - column)] - band[row + column], 0.0)


@_table
def transform(xp: Any, N: Array, j: Array) -> Array:
    """The symmetric, orthogonal matrix between values and sine coefficients."""
    row, column = j[:, None], j[None, :]
    return xp.where((row < N) & (column < N), xp.sqrt(2 / N) * _sine(xp, N, 2 * row * column), 0.0)


@_table
def to_midpoints(xp: Any, N: Array, j: Array) -> Array:
    """Interpolates values to the middles of the N intervals."""
    middle, column = 2 * xp.arange(len(j) + 1)[:, None] + 1, j[None, :]
    sign = 1 - 2 * ((middle // 2 - column) % 2)
    angle = np.pi / (4 * N)
    near, far = xp.tan(angle * (middle - 2 * column)), xp.tan(angle * (middle + 2 * column))
    return xp.where((middle < 2 * N) & (column < N), sign * (1 / near - 1 / far) / (2 * N), 0.0)


@_table
def cosines(xp: Any, N: Array, j: Array) -> Array:
    """Sums a cosine series of 2N terms at the middles and the points, which take turns from the first middle on."""
    place, k = xp.arange(1, 2 * len(j) + 2)[:, None], xp.arange(2 * len(j) + 2)[None, :]
    return xp.where(k < 2 * N, xp.where(k == 0, 0.5, _sine(xp, N, place * k + N)), 0.0)


@_table
def wall_slopes(xp: Any, N: Array, j: Array) -> Array:
    """Takes values to the derivative in theta at theta = 0 and at theta = pi, each up to its sign."""
    tangent, sign = xp.tan(np.pi / (2 * N) * j), 1 - 2 * (j % 2)
    return xp.where((j < N)[None, :], xp.stack([sign / tangent, sign * tangent]), 0.0)


def series(xp: Any, coefficients: Array, theta: Array, *, slopes: bool = False) -> Array:
    """The sine series or its derivative in theta, with one column of `coefficients` a function, one row a point."""
    orders = xp.arange(1, len(coefficients) + 1)[None, :]
    return (orders * xp.cos(theta[:, None] * orders) if slopes else xp.sin(theta[:, None] * orders)) @ coefficients

"""Little sinc, sinc and conformally mapped sinc functions, with their grids and derivative matrices.

Each family has N - 1 functions, and function k is one at grid point k and zero at the others. Functions
come back with shape `(N - 1, *x.shape)`. Derivative matrices act on values: `D[j, k]` is the derivative of
function k at point j. That is the transpose of the paper's c_kj.
"""

import math
from typing import Any

import jax
import numpy as np

from lsfjax._axes import sincs, sines
from lsfjax._base import checks
from lsfjax._base.arrays import Array, namespace, to_jax
from lsfjax._programs import staged

__all__ = [
    "conformal_grid",
    "conformal_matrix",
    "conformal_sinc",
    "grid",
    "little_sinc",
    "little_sinc_matrix",
    "sinc",
    "sinc_matrix",
]

Domain = tuple[Array, Array]


def _size(N: Any) -> int:
    return checks.integer("N", N, 2, checks.MAX_N)


def grid(N: int, domain: Domain = (-1.0, 1.0)) -> jax.Array:
    """The N - 1 inner points that cut `domain` into N equal intervals."""
    N, (a, b) = _size(N), checks.interval(domain)
    return to_jax((a + b) / 2 + (b - a) * ((np.arange(1, N) - N / 2) / N))


def little_sinc(N: int, x: Array, domain: Domain = (-1.0, 1.0)) -> jax.Array:
    """The little sinc functions of `grid(N, domain)`. They vanish at the ends and outside.

    They are summed as sine series. The paper's closed form is 0/0 at the grid points, where it and its
    derivatives lose every digit; the series has no such points.

    >>> little_sinc(4, 0.5).round(12) + 0
    Array([0., 0., 1.], dtype=float64)
    """
    return to_jax(_little_sinc(checks.points(x), *checks.interval(domain), N=_size(N)))


@staged
def _little_sinc(x: Array, a: Array, b: Array, *, N: int) -> Array:
    xp, flat = namespace(x), x.ravel()
    outside = (flat < a) | (flat > b)
    theta = np.pi * xp.where(outside, 0.0, flat - a) / (b - a)
    values = sines.series(xp, math.sqrt(2 / N) * sines.transform(xp, N, N), theta)
    return values.T.reshape(N - 1, *x.shape)


def little_sinc_matrix(N: int, domain: Domain = (-1.0, 1.0), order: int = 2) -> jax.Array:
    """The first or second derivative on `grid(N, domain)`. The second is not the square of the first."""
    N, (a, b) = _size(N), checks.interval(domain)
    if checks.integer("order", order, 1, 2) == 2:
        return to_jax(-((np.pi / (b - a)) ** 2) * sines.kinetic(np, N, N))
    j, k = np.ogrid[1:N, 1:N]
    near = np.where(j == k, 0.0, 1 / np.tan(np.pi / (2 * N) * np.where(j == k, 1, j - k)))
    return to_jax(np.pi / (2 * (b - a)) * ((-1.0) ** (j - k) * (near - 1 / np.tan(np.pi / (2 * N) * (j + k)))))


def sinc(N: int, x: Array, domain: Domain = (-1.0, 1.0)) -> jax.Array:
    """The ordinary sinc functions centered on `grid(N, domain)`. They extend over the whole line."""
    a, b = checks.interval(domain)
    return to_jax(sincs.cardinal((checks.points(x) - (a + b) / 2) * (_size(N) / (b - a)), N=_size(N)))


def sinc_matrix(N: int, domain: Domain = (-1.0, 1.0), order: int = 2) -> jax.Array:
    """The derivative of any order of the sinc functions on `grid(N, domain)`."""
    N, (a, b), order = _size(N), checks.interval(domain), checks.integer("order", order, 0)
    return to_jax((N / (b - a)) ** order * _unit_sinc_matrix(N, order))


def _unit_sinc_matrix(N: int, order: int) -> np.ndarray:
    # The derivative at d is the mean of (it)^order exp(itd) over |t| < pi. Integrating by parts gives a
    # recurrence in the order, stable upwards while order < pi |d| and downwards otherwise.
    d = np.arange(1.0, N - 1)

    def source(r: int) -> np.ndarray:
        return (-1.0) ** (d + r // 2) * np.pi ** (r - 1) * (r % 2)

    upwards = np.zeros_like(d)
    for r in range(1, order + 1):
        upwards = (source(r) - r * upwards) / d
    downwards = np.zeros_like(d)
    stable = order <= np.pi * d
    for r in range(2 * order + 40, order, -1):
        downwards = (source(r) - np.where(stable, 0.0, d) * downwards) / r
    diagonal = 0.0 if order % 2 else (-1) ** (order // 2) * np.pi**order / (order + 1)
    band = np.concatenate([[diagonal], np.where(stable, upwards, downwards)])
    j, k = np.ogrid[1:N, 1:N]
    return band[np.abs(j - k)] * np.where(j < k, (-1.0) ** order, 1.0)


def _conformal(N: Any, h: Any, domain: Any) -> tuple[int, Array, Array, Array]:
    return _size(N), sincs.conformal_step(_size(N), h), *checks.interval(domain)


def _fractions(N: int, h: Array) -> Array:
    return 1 / (1 + namespace(h).exp(-h * (np.arange(1, N) - N / 2)))


def conformal_grid(N: int, domain: Domain = (-1.0, 1.0), h: Array | None = None) -> jax.Array:
    """The N - 1 points at which log((x - a) / (b - x)) moves in steps of h, by default pi / sqrt(N)."""
    N, h, a, b = _conformal(N, h, domain)
    return to_jax(a + (b - a) * _fractions(N, h))


def conformal_sinc(N: int, x: Array, domain: Domain = (-1.0, 1.0), h: Array | None = None) -> jax.Array:
    """Sinc functions of log((x - a) / (b - x)), centered on `conformal_grid`. Zero at the ends and outside."""
    N, h, a, b = _conformal(N, h, domain)
    return to_jax(sincs.conformal(checks.points(x), h, a, b, N=N))


def conformal_matrix(N: int, domain: Domain = (-1.0, 1.0), order: int = 2, h: Array | None = None) -> jax.Array:
    """The first or second derivative in x on `conformal_grid(N, domain, h)`."""
    N, h, a, b = _conformal(N, h, domain)
    left = _fractions(N, h)[:, None]
    right = left[::-1]
    slope, first = 1 / ((b - a) * left * right), _unit_sinc_matrix(N, 1) / h
    if checks.integer("order", order, 1, 2) == 1:
        return to_jax(slope * first)
    return to_jax(slope**2 * (_unit_sinc_matrix(N, 2) / h**2 + (left - right) * first))

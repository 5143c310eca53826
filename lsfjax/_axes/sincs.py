"""Ordinary sinc functions, and those under the conformal map of an interval."""

import math

import numpy as np

from lsfjax._base import checks
from lsfjax._base.arrays import Array, namespace
from lsfjax._programs import staged


@staged
def cardinal(steps: Array, *, N: int) -> Array:
    """sinc(steps - k) for the N - 1 offsets k that lie evenly about zero."""
    xp = namespace(steps)
    z = np.pi * (steps[None] - (np.arange(1, N) - N / 2).reshape(-1, *[1] * steps.ndim))
    near = xp.abs(z) < 1  # the derivatives of sin(z) / z cancel there, so its Taylor series takes over
    small, large = xp.where(near, z, 0.0), xp.where(near, 1.0, z)
    series = 0.0
    for n in range(11, -1, -1):
        series = 1 / math.factorial(2 * n + 1) - small**2 * series
    return xp.where(near, series, xp.sin(large) / large)


def conformal_step(N: int, h: Array | None) -> Array:
    """The default balances the error of the step against that of the cut-off, for a simple zero at each end."""
    return math.pi / math.sqrt(N) if h is None else checks.positive("h", h)


@staged
def conformal(x: Array, h: Array, a: Array, b: Array, *, N: int) -> Array:
    xp = namespace(x)
    outside = (x <= a) | (x >= b)
    x = xp.where(outside, (a + b) / 2, x)
    return xp.where(outside[None], 0.0, cardinal(xp.log((x - a) / (b - x)) / h, N=N))

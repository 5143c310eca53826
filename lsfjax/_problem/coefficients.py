"""The coefficients of -(p y')' + q y = E w y at some points."""

from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import Array, eps, namespace, real_dtype


class Coefficients(NamedTuple):
    p: Array
    q: Array  # Where there are channels, it may be their matrix at each point.
    w: Array


def at_each_entry(values: Array, like: Array) -> Array:
    """One value a point, with an axis of length one for each further axis of `like`."""
    return values if np.ndim(values) == np.ndim(like) else namespace(values).asarray(values)[..., None, None]


def liouville_barrier(x: Array, samples: Coefficients) -> Array:
    """The repulsive part of what the Liouville transformation adds to q / w, along the last axis.

    That is m''/m with m = (p w)^(1/4), in the variable that makes p = w. It is what confines the solutions of
    Hermite's or Laguerre's equation, whose q is zero. Differences on the given points are good enough for
    that; those that rounding swamps count as zero.
    """
    xp = namespace(x, samples)
    log_m, speed = (xp.log(samples.p) + xp.log(samples.w)) / 4, xp.sqrt(samples.p / samples.w)
    rise, run = xp.diff(log_m), xp.diff(x) * 2 / (speed[..., 1:] + speed[..., :-1])
    slope = xp.where(xp.abs(rise) > eps() ** 0.5, rise / run, 0.0)
    before, after = slope[..., :-1], slope[..., 1:]
    inner = 2 * (after - before) / (run[..., 1:] + run[..., :-1]) + before * after
    inner = xp.where(before * after <= 0, 0.0, xp.maximum(inner, 0.0))
    return xp.concatenate([inner[..., :1], inner, inner[..., -1:]], axis=-1)


def with_some_weight(samples: Coefficients) -> Coefficients:
    """Samples that may be divided by w.

    Where it is zero, a tiny one stands in, and an attractive q counts as no well.
    """
    xp, (p, q, w) = namespace(samples), samples
    weightless = (w >= 0) & (w < xp.minimum(underflowing(), eps() ** 4 * p))
    return Coefficients(p, xp.where(weightless, xp.maximum(q, 0.0), q), xp.where(weightless, eps() ** 4 * p, w))


def underflowing() -> float:
    """A smaller p or w is about to lose its digits."""
    return float(np.finfo(real_dtype()).tiny) / eps()


def usable(samples: Coefficients) -> Array:
    """Whether the coefficients are finite at each point, with p positive and w not negative."""
    xp, (p, q, w) = namespace(samples), samples
    return xp.isfinite(q) & (p > 0) & (p < np.inf) & (w >= 0) & (w < np.inf)

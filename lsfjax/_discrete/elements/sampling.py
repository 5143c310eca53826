"""A problem's coefficients at the quadrature points of each element, however singular they are at its ends."""

from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import Array, eps, freeze, namespace, staged, traced
from lsfjax._base.errors import Status, flag
from lsfjax._discrete.quadrature import FROM_LEFT, WEIGHTS, negligible_points, tanh_sinh_points
from lsfjax._problem.frobenius import Factored
from lsfjax._problem.samples import Samples

_MIDDLE = len(WEIGHTS) // 2
_POWER_PRECISION = 0.01  # two measures of a pole's power must agree this well, and keep this far from 0 and -1
_POWER_SAFETY = 30  # times the difference between those two measures
_UNEXPLAINED_SLIVER = 2.0  # times the distance from an end to the first point, where no power law holds


class Sampled(NamedTuple):
    samples: Samples  # one row an element
    slivers: Array  # the length at each end of each element that the rule does not account for
    status: Array


def sample(equation: Factored, edges: Array) -> Sampled:
    """The rule comes within 1e-22 of an end, where a formula such as 1 / (1 - exp(-x)) breaks down.

    Such points weigh nothing and are dropped. They are also moved, or their NaN could return through a derivative.
    """
    x = tanh_sinh_points(edges)
    samples = equation.frozen(x)
    keep, status = _screen(samples)
    factors, slivers = _follow_poles(freeze(edges), freeze(x), samples)
    if traced(equation, x):
        samples = equation(_moved(x, keep))
        keep = keep & _screen(freeze(samples))[0]  # JAX and NumPy may round such a formula differently
    return Sampled(_kept(samples, factors, keep), slivers, status)


def integrable(edges: Array, samples: Samples) -> Samples:
    """Samples of other functions than the coefficients, corrected in the same way."""
    keep = namespace(samples).isfinite(sum(samples)) | ~negligible_points()[None, :]
    return _kept(samples, _follow_poles(edges, tanh_sinh_points(edges), samples)[0], keep)


@staged
def _screen(samples: Samples) -> tuple[Array, Array]:
    """Which samples are sound, and whether those that are not can be done without."""
    xp, (p, q, w) = namespace(samples), samples
    finite, positive = xp.isfinite(p + q + w), (p >= 0) & (w >= 0)
    negligible = negligible_points()[None, :]
    status = flag(xp.all(finite | negligible), Status.NOT_FINITE)
    present = xp.all(xp.any(p > 0, axis=1)) & xp.any(w > 0)
    return finite & positive, flag(xp.all(positive | negligible) & present, Status.INVALID_INPUT, status)


@staged
def _moved(x: Array, keep: Array) -> Array:
    return namespace(x).where(keep, x, x[:, _MIDDLE, None])


@staged
def _kept(samples: Samples, factors: Array, keep: Array) -> Samples:
    return Samples(*(namespace(keep).where(keep, f * factor, 0.0) for f, factor in zip(samples, factors, strict=True)))


def _from_each_end(values: Array) -> Array:
    """The last axis as two: the element's end, and the points from that end inwards."""
    return namespace(values).stack([values[..., :_MIDDLE], values[..., :_MIDDLE:-1]], axis=-2)


def _power_law(distance: Array, f: Array) -> tuple[Array, Array]:
    """The power of the distance that f follows towards each end, and how far a second measure of it differs."""
    xp, inner = namespace(f), np.searchsorted(FROM_LEFT, [eps() ** 0.4, eps() ** 0.2])
    powers = xp.log(f[..., inner] / f[..., :1]) / xp.log(distance[..., inner] / distance[..., :1])[None]
    return powers[..., 0], xp.abs(powers[..., 0] - powers[..., 1])


@staged
def _follow_poles(edges: Array, x: Array, samples: Samples) -> tuple[Array, Array]:
    """Factors that undo the rounding of x beside an integrable pole, and the slivers that stay unaccounted for.

    Floats come no closer than 1e-16 to a pole at x = 1, which leaves out 1e-8 of the integral of a
    1 / sqrt(1 - x). So the power is measured on the samples, and carries them to where the points should be.
    Arrays have the axes (coefficient, element, end, point).
    """
    xp, half = namespace(x), (edges[1:] - edges[:-1])[:, None] / 2
    actual = xp.abs(_from_each_end(x) - xp.stack([edges[:-1], edges[1:]], axis=1)[:, :, None])
    intended = (half * FROM_LEFT[None, :_MIDDLE])[:, None, :]
    ratio = (intended / actual)[None]
    power, uncertainty = _power_law(actual, _from_each_end(xp.stack(samples)))
    diverges = power < -_POWER_PRECISION
    pole = diverges & (power > _POWER_PRECISION - 1) & (uncertainty < _POWER_PRECISION)

    factors = ratio ** xp.where(pole, power, 0.0)[..., None]
    left, right = factors[:, :, 0], factors[:, :, 1, ::-1]
    factors = xp.concatenate([left, xp.ones_like(left[..., :1]), right], axis=-1)

    # The power is uncertain, and the rule itself stops short of the end.
    left_out = (_POWER_SAFETY * uncertainty + ratio[..., 0] ** (1 + power)) / (1 + power) ** 2
    share = xp.where(pole, left_out * ratio[..., 0] ** -power, 0.0).max(axis=0)
    unexplained = xp.any(diverges & ~pole, axis=0) | ~xp.any(pole, axis=0)
    return factors, actual[..., 0] * xp.where(unexplained, _UNEXPLAINED_SLIVER, share)

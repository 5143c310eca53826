"""A problem's coefficients at the quadrature points of each element, however singular they are at its ends."""

from typing import NamedTuple

from lsfjax._base.arrays import Array, freeze, namespace, staged, traced
from lsfjax._base.errors import Status, flag
from lsfjax._discrete.quadrature import negligible_points
from lsfjax._problem.frobenius import Factored
from lsfjax._problem.samples import Samples

from .rules import ElementRule


class Sampled(NamedTuple):
    samples: Samples  # one row an element
    slivers: Array  # the length at each end of each element that the rule does not account for
    status: Array


def sample(equation: Factored, edges: Array, rule: ElementRule) -> Sampled:
    """A rule may come within 1e-22 of an end, where a formula such as 1 / (1 - exp(-x)) breaks down.

    Such points weigh nothing and are dropped. They are also moved, or their NaN could return through a derivative.
    """
    x, negligible = rule.points(edges), negligible_points(rule.from_left)
    samples = equation.frozen(x)
    keep, status = _screen(samples, negligible)
    factors, slivers = rule.corrections(freeze(edges), freeze(x), samples)
    if traced(equation, x) and negligible.any():
        samples = equation(_moved(x, keep))
        keep = keep & _screen(freeze(samples), negligible)[0]  # JAX and NumPy may round such a formula differently
    elif traced(equation, x):
        samples = equation(x)
    return Sampled(_kept(samples, factors, keep), slivers, status)


def integrable(edges: Array, samples: Samples, rule: ElementRule) -> Samples:
    """Samples of other functions than the coefficients, corrected in the same way."""
    keep = namespace(samples).isfinite(sum(samples)) | ~negligible_points(rule.from_left)[None, :]
    return _kept(samples, rule.corrections(edges, rule.points(edges), samples)[0], keep)


@staged
def _screen(samples: Samples, negligible: Array) -> tuple[Array, Array]:
    """Which samples are sound, and whether those that are not can be done without."""
    xp, (p, q, w) = namespace(samples), samples
    finite, positive = xp.isfinite(p + q + w), (p >= 0) & (w >= 0)
    status = flag(xp.all(finite | negligible[None, :]), Status.NOT_FINITE)
    present = xp.all(xp.any(p > 0, axis=1)) & xp.any(w > 0)
    return finite & positive, flag(xp.all(positive | negligible[None, :]) & present, Status.INVALID_INPUT, status)


@staged
def _moved(x: Array, keep: Array) -> Array:
    return namespace(x).where(keep, x, x[:, x.shape[1] // 2, None])


@staged
def _kept(samples: Samples, factors: Array, keep: Array) -> Samples:
    return Samples(*(namespace(keep).where(keep, f * factor, 0.0) for f, factor in zip(samples, factors, strict=True)))

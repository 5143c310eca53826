"""A problem's coefficients at the quadrature points of each element, however singular they are at its ends."""

from typing import NamedTuple

from lsfjax._base.arrays import Array, freeze, namespace, staged, traced
from lsfjax._base.errors import Status, first_failure, flag
from lsfjax._discrete.quadrature import negligible_points
from lsfjax._problem.channels import hermitian_part, hermitian_status
from lsfjax._problem.coefficients import Coefficients, at_each_entry
from lsfjax._problem.frobenius import Factored

from .rules import ElementRule


class Sampled(NamedTuple):
    samples: Coefficients  # one row an element
    slivers: Array  # the length at each end of each element that the rule does not account for
    status: Array


def sample(factored: Factored, edges: Array, rule: ElementRule) -> Sampled:
    """A rule may come within 1e-22 of an end, where a formula such as 1 / (1 - exp(-x)) breaks down.

    Such points weigh nothing and are dropped. They are also moved, or their NaN could return through a derivative.
    """
    x, negligible = rule.points(edges), negligible_points(rule.from_left)
    samples = factored.frozen(x)
    keep, status = _screen(_as_numbers(samples), negligible)
    factors, slivers = rule.corrections(freeze(edges), freeze(x), _as_numbers(samples))
    if factored.original.channels:
        kinetic = samples.p / freeze(edges[-1] - edges[0]) ** 2
        status = first_failure(status, hermitian_status(samples.q, x, kinetic[..., None, None]))
    if traced(factored, x) and negligible.any():
        samples = factored(_moved(x, keep))
        keep = keep & _screen(_as_numbers(freeze(samples)), negligible)[0]  # JAX and NumPy may round it differently
    elif traced(factored, x):
        samples = factored(x)
    return Sampled(_kept(samples, factors, keep), slivers, status)


def integrable(edges: Array, samples: Coefficients, rule: ElementRule) -> Coefficients:
    """Samples of other functions than the coefficients, corrected in the same way."""
    numbers = _as_numbers(samples)
    keep = namespace(samples).isfinite(sum(numbers)) | ~negligible_points(rule.from_left)[None, :]
    return _kept(samples, rule.corrections(edges, rule.points(edges), numbers)[0], keep)


def _as_numbers(samples: Coefficients) -> Coefficients:
    """A matrix of channels is as singular as its largest entry."""
    return samples if samples.q.ndim == samples.p.ndim else samples._replace(q=abs(samples.q).max(axis=(-2, -1)))


@staged
def _screen(samples: Coefficients, negligible: Array) -> tuple[Array, Array]:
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
def _kept(samples: Coefficients, factors: Array, keep: Array) -> Coefficients:
    xp = namespace(samples, keep)
    p, q, w = (
        xp.where(at_each_entry(keep, f), f * at_each_entry(factor, f), 0.0)
        for f, factor in zip(samples, factors, strict=True)
    )
    return Coefficients(p, q if q.ndim == p.ndim else hermitian_part(q), w)

"""A problem's coefficients at the quadrature points of each element, however singular they are at its ends."""

from collections.abc import Callable

import numpy as np

from lsfjax._axes import Elements
from lsfjax._axes.elements.rules import ElementRule
from lsfjax._axes.quadrature import negligible_points
from lsfjax._base.arrays import Array, freeze, namespace, traced
from lsfjax._base.errors import Status, first_failure, flag
from lsfjax._problem.channels import Symmetry, symmetry_status
from lsfjax._problem.coefficients import Coefficients, at_each_entry
from lsfjax._problem.frobenius import Factored
from lsfjax._programs import staged


def sampler(factored: Factored, axis: Elements) -> Callable[[Array], Coefficients]:
    """The function that gives the coefficients along the axis's path, at points with one row an element."""
    path = axis.path
    if path is None:
        return factored
    return lambda s: path.sampled(factored, factored.original.off_axis, factored.factor, s)


def sample(factored: Factored, axis: Elements, symmetry: Symmetry) -> tuple[Coefficients, Array, Array]:
    """The samples, the length at each end of each element that the rule does not account for, and a status.

    A rule may come within 1e-22 of an end, where a formula such as 1 / (1 - exp(-x)) breaks down. Such points weigh
    nothing and are dropped. They are also moved, or their NaN could return through a derivative.
    """
    edges, rule = axis.edges, axis.rule
    x, negligible = rule.points(edges), negligible_points(rule.from_left)
    samples = sampler(factored.without_derivatives(), freeze(axis))(freeze(x))
    keep, status = _screen(_as_numbers(samples), negligible)
    factors, slivers = rule.corrections(freeze(edges), freeze(x), _as_numbers(samples))
    if factored.original.channels:
        kinetic = abs(samples.p) / freeze(edges[-1] - edges[0]) ** 2
        status = first_failure(status, symmetry_status(symmetry, samples.q, x, kinetic[..., None, None]))
    if traced(factored, x) and negligible.any():
        samples = sampler(factored, axis)(_moved(x, keep))
        keep = keep & _screen(_as_numbers(freeze(samples)), negligible)[0]  # JAX and NumPy may round it differently
    elif traced(factored, x):
        samples = sampler(factored, axis)(x)
    return _kept(samples, factors, keep, symmetry=symmetry), slivers, status


def integrable(edges: Array, samples: Coefficients, rule: ElementRule, symmetry: Symmetry) -> Coefficients:
    """Samples of other functions than the coefficients, corrected in the same way."""
    numbers = _as_numbers(samples)
    keep = namespace(samples).isfinite(sum(numbers)) | ~negligible_points(rule.from_left)[None, :]
    return _kept(samples, rule.corrections(edges, rule.points(edges), numbers)[0], keep, symmetry=symmetry)


def _as_numbers(samples: Coefficients) -> Coefficients:
    """The samples as one real number a point. A matrix of channels is as singular as its largest entry."""
    p, q, w = (namespace(f).where(f.imag == 0, f.real, abs(f)) if np.iscomplexobj(f) else f for f in samples)
    return Coefficients(p, q if q.ndim == p.ndim else abs(q).max(axis=(-2, -1)), w)


@staged
def _screen(samples: Coefficients, negligible: Array) -> tuple[Array, Array]:
    """Whether each sample is sound, and a status that says whether the others can be done without."""
    xp, (p, q, w) = namespace(samples), samples
    finite, positive = xp.isfinite(p + q + w), (p >= 0) & (w >= 0)
    status = flag(xp.all(finite | negligible[None, :]), Status.NOT_FINITE)
    present = xp.all(xp.any(p > 0, axis=1)) & xp.any(w > 0)
    return finite & positive, flag(xp.all(positive | negligible[None, :]) & present, Status.INVALID_INPUT, status)


@staged
def _moved(x: Array, keep: Array) -> Array:
    return namespace(x).where(keep, x, x[:, x.shape[1] // 2, None])


@staged
def _kept(samples: Coefficients, factors: Array, keep: Array, *, symmetry: Symmetry) -> Coefficients:
    xp = namespace(samples, keep)
    p, q, w = (
        xp.where(at_each_entry(keep, f), f * at_each_entry(factor, f), 0.0)
        for f, factor in zip(samples, factors, strict=True)
    )
    return Coefficients(p, q if q.ndim == p.ndim else symmetry.part_of(q), w)

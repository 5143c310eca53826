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
from lsfjax._problem.operator import Operator
from lsfjax._problem.slope_terms import on_values
from lsfjax._programs import staged

from .phase import Phase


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
    known, slopes = factored.without_derivatives(), factored.original.couples_slopes
    samples = sampler(known, freeze(axis))(freeze(x))
    valid = known.original.status_at(freeze(x)) if slopes else 0
    keep, status = _screen(_as_numbers(samples, slopes), negligible)
    factors, slivers = rule.corrections(freeze(edges), freeze(x), _as_numbers(samples, slopes))
    if factored.original.channels:
        kinetic = abs(samples.p) / freeze(edges[-1] - edges[0]) ** 2
        symmetric = symmetry_status(symmetry, on_values(samples.q, slopes), x, kinetic[..., None, None])
        status = first_failure(valid, first_failure(status, symmetric))
    if traced(factored, x) and negligible.any():
        samples = sampler(factored, axis)(_moved(x, keep))
        keep = keep & _screen(_as_numbers(freeze(samples), slopes), negligible)[0]  # JAX may round it differently
    elif traced(factored, x):
        samples = sampler(factored, axis)(x)
    return _kept(samples, factors, keep, symmetry=symmetry), slivers, status


def sample_phase(operator: Operator, axis: Elements) -> tuple[Phase, Array]:
    """The phase of the states, and a status. A shift that overflows counts as none, and the estimate sees that."""
    x, negligible = axis.rule.points(axis.edges), negligible_points(axis.rule.from_left)
    shifts = operator.without_derivatives().common_shift(freeze(x))
    keep, status = _screen_shifts(shifts, negligible)
    if traced(operator, x):
        shifts = operator.common_shift(_moved(x, keep))
    return _phase(axis.edges, shifts, keep, rule=axis.rule), status


@staged
def _screen_shifts(shifts: Array, negligible: Array) -> tuple[Array, Array]:
    xp = namespace(shifts)
    return xp.isfinite(shifts), flag(xp.all(~xp.isnan(shifts) | negligible[None, :]), Status.NOT_FINITE)


@staged
def _phase(edges: Array, shifts: Array, keep: Array, *, rule: ElementRule) -> Phase:
    return Phase.of(edges, namespace(shifts, keep).where(keep, shifts, 0.0), rule)


def integrable(
    edges: Array, samples: Coefficients, rule: ElementRule, symmetry: Symmetry, couples_slopes: bool
) -> Coefficients:
    """Samples of other functions than the coefficients, corrected in the same way."""
    numbers = _as_numbers(samples, couples_slopes)
    keep = namespace(samples).isfinite(sum(numbers)) | ~negligible_points(rule.from_left)[None, :]
    return _kept(samples, rule.corrections(edges, rule.points(edges), numbers)[0], keep, symmetry=symmetry)


def _as_numbers(samples: Coefficients, couples_slopes: bool) -> Coefficients:
    """The samples as one real number a point. A matrix of channels is as singular as its largest entry."""
    samples = samples._replace(q=on_values(samples.q, couples_slopes))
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

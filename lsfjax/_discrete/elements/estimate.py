"""Each element's share of each level's error. Results have the axes (element, level)."""

import numpy as np

from lsfjax._base.arrays import Array, namespace
from lsfjax._discrete.quadrature import FROM_LEFT, FROM_RIGHT, HALVES
from lsfjax._problem.samples import Samples

from . import between
from . import polynomials as poly
from .fields import Fields

# The spare functions see nearly all of a smooth state's error, but only a tenth of it beside a singularity
# as strong as x^0.6.
_TRUNCATION_SAFETY = 10
_QUADRATURE_SAFETY = 3
_POLE_TIP = 1e-3  # of an element, at each end: what lies there may be the tip of a pole, which is no well
_BINDING_PHASE = 0.5  # a narrow well with less binds too weakly to matter under a barrier
_MOST_RADIANS = 0.75 * poly.DEGREE  # that half an element can carry at all


def mesh_errors(fields: Fields, energies: Array, close: Samples | None) -> Array:
    """`close` holds coefficients at `between.close_points`, or None for one that is constant or needs no look."""
    errors = _TRUNCATION_SAFETY * truncation(fields, fields, energies) + _QUADRATURE_SAFETY * quadrature(
        fields, energies
    )
    if close is None:
        return errors + _hidden_wells(fields, fields.excess(energies))
    own = Samples(fields.p[:, :, 0], fields.q[:, :, 0], fields.w[:, :, 0])
    nothing = between.Unseen(0 * own.p, 0 * own.p)
    p, q, w = (nothing if f is None else between.unseen(seen, f) for seen, f in zip(own, close, strict=True))
    errors = errors + _QUADRATURE_SAFETY * missed(fields, Samples(p.mean, q.mean, w.mean), energies)
    errors = errors + _hidden_wells(fields, fields.excess(energies) - 2 * q.deepest[:, :, None])
    return namespace(errors).where(namespace(errors).isnan(errors), np.inf, errors)


def sliver_errors(fields: Fields, energies: Array, slivers: Array) -> Array:
    """For each level, what the quadrature leaves out at the ends of all the elements."""
    density = abs(_energy_density(fields, energies))
    return (slivers[:, :1] * density[:, 0] + slivers[:, 1:] * density[:, -1]).sum(axis=0)


def _energy_density(fields: Fields, energies: Array) -> Array:
    return fields.p * fields.slope**2 + fields.excess(energies) * fields.y**2


def truncation(source: Fields, fields: Fields, energies: Array) -> Array:
    """How far the spare functions would lower each level, by second-order perturbation theory.

    The coefficients of `source` couple them to the states: those of the problem, or those of a change to it.
    """
    xp, weights, half = namespace(fields), fields.weights, fields.half
    coupling = poly.SPARE_SLOPES.T @ (weights * source.p * fields.slope / half)
    coupling = coupling + poly.SPARE_VALUES.T @ (weights * source.excess(energies) * fields.y)
    denominator = (poly.SPARE_SLOPES**2).T @ (weights * fields.p / half**2)
    denominator = denominator + (poly.SPARE_VALUES**2).T @ (weights * xp.maximum(fields.excess(energies), 0.0))
    return (coupling * (coupling / denominator)).sum(axis=1)


def quadrature(fields: Fields, energies: Array) -> Array:
    """The difference between the even and the odd points of the rule."""
    return abs(HALVES @ (fields.weights * _energy_density(fields, energies)))


def missed(fields: Fields, unseen: Samples, energies: Array) -> Array:
    """The first-order shift by parts of the coefficients that lie between the points."""
    p, q, w = (values[:, :, None] for values in unseen)
    return fields.by_element(p * fields.slope**2 + (q + abs(energies)[None, None, :] * w) * fields.y**2)


def _hidden_wells(fields: Fields, excess: Array) -> Array:
    """The depth of any well that its element is far too long for. Its states are lost, and may lie below these."""
    xp, half = namespace(fields), fields.half[:, 0]
    inner = ((FROM_LEFT > _POLE_TIP) & (FROM_RIGHT > _POLE_TIP))[None, :, None]
    wavenumber = xp.sqrt(xp.where(inner & (fields.p > 0), xp.maximum(-excess, 0.0) / fields.p, 0.0))
    phase = fields.by_element(wavenumber)
    allowed_length = fields.by_element(wavenumber > 0)
    mean_wavenumber = phase / xp.where(allowed_length > 0, allowed_length, 1.0)
    depth = mean_wavenumber**2 * fields.by_element(fields.p) / fields.by_element(fields.w)
    return xp.where((phase > _BINDING_PHASE) & (mean_wavenumber * half > _MOST_RADIANS), depth, 0.0)

"""What lies beyond the box: the error that its walls cause, and the start of the continuum."""

from typing import Any, NamedTuple

import numpy as np

from lsfjax._assemble import LinePencil
from lsfjax._base.arrays import Array, freeze, namespace, single_precision, traced
from lsfjax._native import Kernel, call, native_or
from lsfjax._problem.coefficients import Coefficients, liouville_barrier, underflowing, with_some_weight
from lsfjax._problem.continuation import uncertainty
from lsfjax._problem.geometry import Deltas, Geometry
from lsfjax._problem.operator import Operator
from lsfjax._programs import staged

_RATIO = 1.03
_NEAR = _RATIO ** np.arange(176) - 1
_CLOSER = _RATIO ** np.linspace(-1, 1, 32)
_REACH = {single: np.concatenate([_NEAR, np.geomspace(300, 1e7 if single else 1e15, 16)]) for single in (False, True)}
"""Distances from a wall, in units of L: close enough to meet a second well, then out to "infinity"."""


class Outside(NamedTuple):
    """What the samples beyond each wall show. The last two are indices of samples."""

    lowest: Array
    farthest: Array  # that is defined
    likeliest_dip: Array


def beyond_walls(
    operator: Operator, edges: Array, energies: Array, flux: Array, *, surveyed: bool
) -> tuple[Array, Array]:
    """The levels' errors and the continuum's threshold. `flux` is p y'^2, one row a wall.

    Unless the caller has `surveyed` the problem, the likeliest sign of a narrow well on each side gets a closer look.
    """
    geometry = freeze(operator.geometry)
    x, gaps = _places_outside(
        _after(flux, edges) if traced(flux) else edges, geometry, _REACH[single_precision()][None, :]
    )
    samples = operator.frozen(x)
    potential = _potential(x, samples, varying=operator.varying)
    seen = _looked_outside(potential, energies)
    if not surveyed:
        x = _places_outside(edges, geometry, _around(seen.likeliest_dip))[0]
        seen = _with_closer(seen, _potential(x, operator.frozen(x), varying=operator.varying))
    errors, threshold = _errors_and_threshold(
        samples, potential, seen, gaps, edges, energies, flux, varying=operator.varying
    )
    if len(geometry.deltas.places):
        errors = errors + _missed_deltas(geometry.deltas, operator.frozen(geometry.deltas.places), edges, energies)
    return errors, threshold


@staged
def _after(flux: Array, edges: Array) -> Array:
    """The edges, since no flux is negative. XLA must wait for the flux, and so reuses the memory that that took."""
    return namespace(flux).where(flux[0, 0] < 0, np.nan, edges)


@staged
def _missed_deltas(deltas: Deltas, samples: Coefficients, edges: Array, energies: Array) -> Array:
    """How far each level lies above the state that an attractive delta function outside the box binds."""
    xp, (p, q, w) = namespace(edges), samples
    outside = ((deltas.places < edges[0]) | (deltas.places > edges[-1])) & (deltas.strengths < 0)
    return xp.maximum(energies - xp.where(outside, (q - deltas.strengths**2 / (4 * p)) / w, np.inf).min(), 0.0)


@staged
def _places_outside(edges: Array, geometry: Geometry, reach: Array) -> tuple[Array, Array]:
    xp = namespace(edges)
    walls, gaps = xp.stack([edges[0], edges[-1]]), xp.stack([edges[0] - geometry.low, geometry.high - edges[-1]])
    start, units = xp.where(gaps > 0, walls, walls.mean()), (gaps > 0) * np.array([-1, 1]) * (edges[-1] - edges[0]) / 2
    if any(geometry.finite):
        reach = xp.minimum(reach, 0.999 * 2 * gaps[:, None] / (edges[-1] - edges[0]))
    return start[:, None] + units[:, None] * reach, gaps


@staged
def _potential(x: Array, samples: Coefficients, *, varying: bool) -> Array:
    if not varying:
        return samples.q / samples.w[:, :1]
    samples = with_some_weight(samples)
    return samples.q / samples.w + liouville_barrier(x, samples)


@staged
def _looked_outside(potential: Array, energies: Array) -> Outside:
    return native_or(look_outside_natively, look_outside, potential, 2 * energies[0] - energies[-1])


def look_outside(potential: Array, zero: Array) -> Outside:
    """The tail of a narrow well shows as a dip long before any sample falls into the well.

    A dip is measured by about the fourth difference of the logarithm of the height above `zero`. That hardly sees a
    power or an exponential.
    """
    xp = namespace(potential)
    height = potential[:, : len(_NEAR)] - zero
    undefined = namespace(potential).isnan(potential)
    bend = height[:, :-2] * height[:, 2:] / height[:, 1:-1] ** 2
    dip = 2 * bend[:, 1:-1] - bend[:, :-2] - bend[:, 2:]
    farthest = xp.where(undefined, 0, np.arange(potential.shape[1])[None, :]).max(axis=1)
    likeliest = 2 + xp.argmax(xp.where(xp.isfinite(dip) & (dip > 0), dip, 0.0), axis=1)
    return Outside(
        xp.where(undefined, np.inf, potential).min(axis=1), farthest.astype(np.int32), likeliest.astype(np.int32)
    )


def look_outside_natively(potential: Array, zero: Array, **options: Any) -> Outside:
    arrays = potential, namespace(zero).asarray(zero)[None]
    lowest, farthest, likeliest = call(Kernel.OUTSIDE, arrays, [(2, 3)], [len(_NEAR)], **options)[0].T
    return Outside(lowest, farthest.astype(np.int32), likeliest.astype(np.int32))


@staged
def _around(sample: Array) -> Array:
    return namespace(sample).asarray(1 + _NEAR)[sample][:, None] * _CLOSER[None, :] - 1


@staged
def _with_closer(seen: Outside, potential: Array) -> Outside:
    xp = namespace(seen, potential)
    return seen._replace(lowest=xp.minimum(seen.lowest, xp.where(xp.isnan(potential), np.inf, potential).min(axis=1)))


@staged
def _errors_and_threshold(
    samples: Coefficients,
    potential: Array,
    seen: Outside,
    gaps: Array,
    edges: Array,
    energies: Array,
    flux: Array,
    *,
    varying: bool,
) -> tuple[Array, Array]:
    xp = namespace(potential)
    nearest_and_farthest = xp.stack([0 * seen.farthest, seen.farthest], axis=1)
    limits = xp.take_along_axis(potential, seen.farthest[:, None], axis=1)[:, 0]
    p, w = (
        xp.take_along_axis(f, nearest_and_farthest, axis=1) if varying else f[:, :2] for f in (samples.p, samples.w)
    )
    weightless = (w < underflowing()) & (p > underflowing())  # no continuum starts where w is zero
    samples = with_some_weight(samples) if varying else samples
    threshold = xp.where(xp.isinf(gaps) & ~xp.isnan(limits) & ~weightless[:, 1], limits, np.inf).min()

    # Moving a wall out by d lowers a level by p y'^2 d, and a decaying state reaches 1 / (2 kappa) further.
    height, gap = seen.lowest[:, None] - energies[None, :], gaps[:, None]
    kappa = xp.sqrt(xp.abs(height) * samples.w[:, :1] / samples.p[:, :1])
    reach = xp.minimum(xp.minimum(gap, edges[-1] - edges[0]), xp.where(height > 0, 0.5 / kappa, np.inf))
    # Where there is room outside for a state below a level, the level may not even have the right index.
    missed = xp.where((height < 0) & (kappa * gap > 1) & ~weightless[:, :1], -height, 0.0)
    return xp.where(gap > 0, 2 * flux * reach + missed, 0.0).sum(axis=0), threshold


def tail_errors(operator: Operator, matrices: LinePencil, vectors: Array) -> Array:
    """A tail that was continued past its formula is uncertain, and so are the levels that reach it."""
    if not operator.tails:
        return 0.0
    rule = matrices.quadrature(vectors)
    return (abs(rule.weights) * uncertainty(freeze(operator.tails), rule.x)) @ rule.density

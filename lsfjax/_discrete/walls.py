"""What lies beyond the box: the error that its walls cause, and the start of the continuum."""

import numpy as np

from lsfjax._base.arrays import Array, freeze, namespace, single_precision, staged
from lsfjax._problem.continuation import uncertainty
from lsfjax._problem.equation import Equation
from lsfjax._problem.geometry import Deltas, Geometry
from lsfjax._problem.samples import Samples, liouville_barrier, underflowing, with_some_weight

from .interface import States

_NEAR = 1.03 ** np.arange(176) - 1
_REACH = {single: np.concatenate([_NEAR, np.geomspace(300, 1e7 if single else 1e15, 16)]) for single in (False, True)}
"""Distances from a wall, in units of L: close enough to meet a second well, then out to "infinity"."""


def beyond_walls(equation: Equation, edges: Array, energies: Array, flux: Array) -> tuple[Array, Array]:
    """The levels' errors and the continuum's threshold. `flux` is p y'^2, one row a wall."""
    geometry = freeze(equation.geometry)
    x, gaps = _outside(edges, geometry)
    errors, threshold = _judge(x, equation.frozen(x), gaps, edges, energies, flux, varying=equation.varying)
    if len(geometry.deltas.places):
        errors = errors + _missed_deltas(geometry.deltas, equation.frozen(geometry.deltas.places), edges, energies)
    return errors, threshold


@staged
def _missed_deltas(deltas: Deltas, samples: Samples, edges: Array, energies: Array) -> Array:
    """How far each level lies above the state that an attractive delta function outside the box binds."""
    xp, (p, q, w) = namespace(edges), samples
    outside = ((deltas.places < edges[0]) | (deltas.places > edges[-1])) & (deltas.strengths < 0)
    return xp.maximum(energies - xp.where(outside, (q - deltas.strengths**2 / (4 * p)) / w, np.inf).min(), 0.0)


@staged
def _outside(edges: Array, geometry: Geometry) -> tuple[Array, Array]:
    xp = namespace(edges)
    walls = xp.stack([edges[0], edges[-1]])[:, None]
    gaps = xp.stack([edges[0] - geometry.low, geometry.high - edges[-1]])
    distance = xp.minimum((edges[-1] - edges[0]) / 2 * _REACH[single_precision()][None, :], 0.999 * gaps[:, None])
    return xp.where(gaps[:, None] > 0, walls + np.array([[-1], [1]]) * distance, walls.mean()), gaps


@staged
def _judge(
    x: Array, samples: Samples, gaps: Array, edges: Array, energies: Array, flux: Array, *, varying: bool
) -> tuple[Array, Array]:
    xp = namespace(x)
    weightless = (samples.w < underflowing()) & (samples.p > underflowing())  # no continuum starts where w is zero
    samples = with_some_weight(samples) if varying else samples
    potential = samples.q / samples.w + (liouville_barrier(x, samples) if varying else 0.0)
    defined = ~xp.isnan(potential)
    lowest = xp.where(defined, potential, np.inf).min(axis=1)
    farthest = xp.where(defined, xp.arange(x.shape[1])[None, :], 0).max(axis=1)
    limits = xp.take_along_axis(xp.where(weightless, np.inf, potential), farthest[:, None], axis=1)[:, 0]
    threshold = xp.where(xp.isinf(gaps) & ~xp.isnan(limits), limits, np.inf).min()

    # Moving a wall out by d lowers a level by p y'^2 d, and a decaying state reaches 1 / (2 kappa) further.
    height, gap = lowest[:, None] - energies[None, :], gaps[:, None]
    kappa = xp.sqrt(xp.abs(height) * (samples.w / samples.p)[:, :1])
    reach = xp.minimum(xp.minimum(gap, edges[-1] - edges[0]), xp.where(height > 0, 0.5 / kappa, np.inf))
    # Where there is room outside for a state below a level, the level may not even have the right index.
    missed = xp.where((height < 0) & (kappa * gap > 1) & ~weightless[:, :1], -height, 0.0)
    return xp.where(gap > 0, 2 * flux * reach + missed, 0.0).sum(axis=0), threshold


def tail_errors(equation: Equation, states: States) -> Array:
    """A tail that was continued past its formula is uncertain, and so are the levels that reach it."""
    if not equation.tails:
        return 0.0
    x, density = states.density()
    return density @ uncertainty(freeze(equation.tails), x)

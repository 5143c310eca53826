"""What the elements miss of the phase that a vector potential gives to the states. See _assemble/phase.py."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from lsfjax._assemble.galerkin import Galerkin
from lsfjax._axes.elements import polynomials as poly
from lsfjax._axes.elements.rules import NOISE
from lsfjax._axes.quadrature import negligible_points
from lsfjax._base.arrays import Array, eps, namespace

from .fields import Fields
from .inside import SAFETY

_ROUNDINGS = 4  # The flux is off by this many roundings of its terms.


class Shifts(NamedTuple):
    """The common shift of the wavenumber, or a change of it, with one row an element."""

    at_points: Array
    oversampled: Array | None

    @classmethod
    def of(cls, function: Callable[[Array], Array], matrices: Galerkin, *, surveyed: bool = False) -> Self:
        closer = matrices.rule.oversampling_points(matrices.edges, surveyed=surveyed)
        return cls(function(matrices.rule.points(matrices.edges)), None if closer is None else function(closer))


class Missed(NamedTuple):
    """Angles, for each element."""

    across: Array  # the error of the phase's change across it
    within: Array  # a bound on the error of the phase anywhere in it
    size: Array  # the integral of the shift's magnitude


def missed(matrices: Galerkin, shifts: Shifts) -> Missed:
    """An element on which the shift is not finite misses all of its phase."""
    xp, rule = namespace(matrices, shifts), matrices.rule
    finite, weights = xp.isfinite(shifts.at_points), matrices.half[:, None] * rule.weights[None, :]
    samples = xp.where(finite, shifts.at_points, 0.0)
    across = abs((weights * samples) @ rule.halves)
    if shifts.oversampled is not None:
        across = across + (weights * rule.unseen(matrices.edges, samples, shifts.oversampled).mean).sum(axis=1)
    is_lost = xp.any(~finite & ~negligible_points(rule.from_left)[None, :], axis=1) | ~xp.isfinite(across)
    across, size = xp.where(is_lost, np.pi, across), (weights * abs(samples)).sum(axis=1)
    legendre = poly.legendre((rule.from_left - rule.from_right) / 2, len(rule.tables.projection))
    left_out = (weights * abs(samples - samples @ rule.tables.projection.T @ legendre.T)).sum(axis=1)
    return Missed(across, across + xp.maximum(left_out - NOISE * eps() * size, 0.0), size)


def reach(matrices: Galerkin, probability: Array) -> Array:
    """The probability that an error of the phase in each element turns against the rest of the state."""
    xp = namespace(probability)
    if matrices.periodic:
        return 0 * probability + probability.sum(axis=0, keepdims=True)
    return xp.minimum(xp.cumsum(probability, axis=0), xp.cumsum(probability[::-1], axis=0)[::-1])


def errors(matrices: Galerkin, shifts: Shifts, local: Array) -> tuple[Array, Array]:
    """Each element's share of each level's error, and the levels' rounding, for states that are not yet normalized.

    On a ring, an error of the flux moves a level by the current times that. Elsewhere it moves no level, but turns
    the part of the state that lies beyond. That counts as any other error of a state does, in second order.
    """
    xp, angles = namespace(matrices, shifts, local), missed(matrices, shifts)
    fields = Fields.of(matrices.rule, matrices.half, matrices.samples, local, matrices.couples_slopes)
    beyond = reach(matrices, fields.by_element(fields.density))
    of_states = matrices.chain.shift.step * xp.minimum(angles.within, 1.0)[:, None] ** 2 * beyond
    if not matrices.periodic:
        return of_states, 0.0
    # Where two levels cross, a state may hold currents in both directions. So each point's current counts by its size.
    flux = fields.p * fields.slope + fields.from_couplings[1]
    current = fields.integral(abs(fields.y) * abs(flux)) / matrices.half.sum()
    return of_states + SAFETY * angles.across[:, None] * current[
        None, :
    ], _ROUNDINGS * eps() * angles.size.sum() * current

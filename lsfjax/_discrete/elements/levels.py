"""The lowest levels on a mesh of elements."""

from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import Array, eps, namespace, running_max, staged
from lsfjax._eigen import lowest_of_pair
from lsfjax._problem.samples import Samples

from . import estimate
from . import polynomials as poly
from .fields import Fields
from .weak_form import Elements

_SUM_ROUNDINGS = 16  # of the terms of a Rayleigh quotient
_SECOND_ORDER_SAFETY = 4
_OCCUPIED = 1e-3  # a probability in one element
_DIED_OUT = 25  # a WKB exponent, counted from the last element that is occupied


class Levels(NamedTuple):
    energies: Array
    vectors: Array
    errors: Array  # one row an element
    rounding: Array  # what no refinement removes
    flux: Array  # p y'^2, one row a wall


@staged
def lowest_levels(matrices: Elements, slivers: Array, close: Samples | None, *, count: int) -> Levels:
    xp = namespace(matrices)
    eigenvalues, vectors = lowest_of_pair(*matrices.dense(), matrices.floor, count)
    unscaled = Fields.of(matrices, vectors)
    vectors = vectors / xp.sqrt(unscaled.integral(unscaled.w * unscaled.y**2))[None, :]
    fields, local = Fields.of(matrices, vectors), matrices.local(vectors)

    energies, magnitudes = _rayleigh_quotients(matrices, fields, local)
    errors = estimate.mesh_errors(fields, energies, close)
    rounding = _rounding(energies, magnitudes, eigenvalues) + estimate.sliver_errors(fields, energies, slivers)
    flux = _flux(matrices, local)
    vectors = matrices.only_on(vectors, _alive(fields, energies, (matrices.boundary_terms < 0) | matrices.periodic))
    return Levels(xp.sort(energies), vectors, errors, rounding, flux)


def _alive(fields: Fields, energies: Array, sources: Array) -> Array:
    """For each element and level, whether the state has yet to die out, by WKB.

    Beyond that, the computed state is only rounding and truncation. The box may go on for a million times as far,
    and there a function that grows would turn that noise into a wrong integral or derivative. `sources` marks the
    ends at which a state may rise again: those of a ring, and those that attract.
    """
    xp, excess = namespace(fields), fields.excess(energies)
    probability = fields.by_element(fields.w * fields.y**2)
    occupied = (probability > _OCCUPIED) | xp.any(excess < 0, axis=1)
    occupied |= xp.concatenate([sources[:1], xp.zeros(len(excess) - 2, bool), sources[1:]])[:, None]
    kappa = xp.sqrt(xp.where(fields.p > 0, xp.maximum(excess, 0.0) / fields.p, 0.0))
    decay = xp.where(occupied, 0.0, xp.minimum(fields.by_element(kappa), 2 * _DIED_OUT))
    after = xp.cumsum(decay, axis=0)
    before = after - decay
    from_the_left = before - running_max(xp.where(occupied, after, -np.inf))
    from_the_right = -running_max(xp.where(occupied, -before, -np.inf), reverse=True) - after
    return ~(xp.minimum(from_the_left, from_the_right) > _DIED_OUT)


def _rayleigh_quotients(matrices: Elements, fields: Fields, local: Array) -> tuple[Array, Array]:
    """The energies, and the size of the terms that make them up.

    Summed point by point, the quotient keeps the digits that tiny elements take from the matrix.
    """
    xp, kinetic, terms = namespace(fields), fields.p * fields.slope**2, matrices.boundary_terms
    at_ends = xp.stack([local[0, 0], local[-1, 1]]) ** 2
    energies = fields.integral(kinetic + fields.q * fields.y**2) + terms @ at_ends
    return energies, fields.integral(kinetic + xp.abs(fields.q) * fields.y**2) + xp.abs(terms) @ at_ends


def _rounding(energies: Array, magnitudes: Array, eigenvalues: Array) -> Array:
    """What rounding did to an eigenvalue in first order, it does to the Rayleigh quotient in second order."""
    xp = namespace(energies)
    first_order = xp.abs(energies - eigenvalues)
    gaps = xp.pad(xp.abs(xp.diff(energies)), 1, constant_values=np.inf)
    second_order = first_order**2 / xp.maximum(xp.minimum(gaps[1:], gaps[:-1]), first_order)
    in_the_sum = eps() * (_SUM_ROUNDINGS * magnitudes + energies[-1] - energies[0])
    return in_the_sum + _SECOND_ORDER_SAFETY * xp.where(first_order > 0, second_order, 0.0)


def _flux(matrices: Elements, local: Array) -> Array:
    xp, half, p = namespace(local), matrices.half, matrices.samples.p
    slopes = xp.stack([poly.END_SLOPES[0] @ local[0] / half[0], poly.END_SLOPES[1] @ local[-1] / half[-1]])
    return xp.stack([p[0, 0], p[-1, -1]])[:, None] * slopes**2

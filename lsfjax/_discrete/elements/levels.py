"""Levels on a mesh of elements, with their errors."""

from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import Array, eps, namespace, over_rows, running_max, squared, staged
from lsfjax._discrete.columns import summed
from lsfjax._native import native_or
from lsfjax._problem.channels import entries
from lsfjax._problem.coefficients import Coefficients
from lsfjax._problem.continuation import Continuation, uncertainty

from . import estimate
from . import polynomials as poly
from .rules import Unseen
from .weak_form import Elements

_SUM_ROUNDINGS = 16  # of the terms of a Rayleigh quotient
_TYPICAL_ROUNDING = 0.25
_SECOND_ORDER_SAFETY = 4
OCCUPIED = 1e-3  # a probability in one element
_DIED_OUT = 25  # a WKB exponent, counted from the last element that is occupied


class Levels(NamedTuple):
    energies: Array
    vectors: Array
    errors: Array  # one row an element
    rounding: Array  # what no refinement removes
    flux: Array  # p y'^2, one row a wall
    probability: Array  # one row an element


@staged
def levels_of(
    matrices: Elements, tails: tuple[Continuation, ...], slivers: Array, close: Coefficients, *, first: int, count: int
) -> Levels:
    """`close` holds the coefficients at the rule's close points, or None for one that needs no look."""
    xp, terms = namespace(matrices), matrices.point_terms
    eigenvalues, vectors = matrices.chain.eigenpairs(first, count)
    local = matrices.local(vectors)
    uncertain = matrices.samples.w * uncertainty(tails, matrices.rule.points(matrices.edges))
    between, dips = unseen(matrices, matrices.samples, close)
    given = estimate.Given(matrices.half, matrices.samples, uncertain, slivers, between, dips, local, eigenvalues)
    if matrices.channels:
        shares = estimate.shares(given, rule=matrices.rule)
    else:
        shares = native_or(estimate.shares_natively, estimate.shares, given, rule=matrices.rule)

    # Summed point by point, the Rayleigh quotient keeps the digits that tiny elements take from the matrix.
    norm = shares.probability.sum(axis=0)
    at_edges = summed(squared(xp.concatenate([local[:, 0], local[-1:, 1]])), matrices.channels)
    energies = (shares.energy.sum(axis=0) + terms @ at_edges) / norm
    magnitudes = (shares.magnitude.sum(axis=0) + xp.abs(terms) @ at_edges) / norm
    errors = shares.error / norm[None, :] + shares.hidden_well
    rounding = _rounding(energies, magnitudes, eigenvalues) + shares.irreducible.sum(axis=0) / norm
    pinning = _pinning(matrices, shares.probability)
    energies, rounding = xp.where(pinning[0] > 1, np.nan, energies), rounding + xp.minimum(pinning, 1) ** 2 * magnitudes
    vectors = matrices.only_on(vectors / xp.sqrt(norm)[None, :], _alive(matrices, shares))
    errors = xp.where(xp.isnan(errors), np.inf, errors)
    return Levels(
        xp.sort(energies), vectors, errors, rounding, _flux(matrices, local) / norm, shares.probability / norm
    )


def unseen(matrices: Elements, samples: Coefficients, close: Coefficients) -> tuple[Coefficients, Array | None]:
    """What the `close` look finds of each coefficient between its samples, and the deepest dips of q."""
    walls = Coefficients(None, matrices.hard_walls, None)
    p, q, w = (
        None if closely is None else (_unseen if seen.ndim == 2 else _unseen_in_matrices)(matrices, seen, closely, at)
        for seen, closely, at in zip(samples, close, walls, strict=True)
    )
    return Coefficients(*(found and found.mean for found in (p, q, w))), q and q.deepest


def _unseen(matrices: Elements, samples: Array, close: Array, walls: Array | None) -> Unseen:
    return matrices.rule.unseen(matrices.edges, samples, close, walls)


def _unseen_in_matrices(matrices: Elements, samples: Array, close: Array, walls: Array | None) -> Unseen:
    """A matrix of the mean departures, and the deepest in any entry."""
    xp, channels = namespace(samples, close), samples.shape[-1]
    found = over_rows(lambda pair: _unseen(matrices, pair[0], pair[1], walls), (entries(samples), entries(close)))
    rows, columns = np.triu_indices(channels)
    pairs = np.eye(channels)[rows, :, None] * np.eye(channels)[columns, None, :]
    places = np.maximum(pairs, pairs.mT)
    places = np.concatenate([places, places[rows != columns]])[: len(found.mean)]  # any imaginary parts come last
    return Unseen(xp.tensordot(found.mean, places, (0, 0)), found.deepest.max(axis=0))


def _alive(matrices: Elements, shares: estimate.Shares) -> Array:
    """For each element and level, whether the state has yet to die out, by WKB.

    Beyond that, the computed state is only rounding and truncation. The box may go on for a million times as far,
    and there a function that grows would turn that noise into a wrong integral or derivative. A state may rise
    again at the ends of a ring, and beside an edge that attracts.
    """
    xp, edge = namespace(matrices), np.arange(len(matrices.edges))
    sources = (matrices.point_terms < 0) | (matrices.periodic & (edge % edge[-1] == 0))
    occupied = (shares.probability > OCCUPIED) | (shares.allowed > 0) | (sources[1:] | sources[:-1])[:, None]
    decay = xp.where(occupied, 0.0, xp.minimum(shares.decay, 2 * _DIED_OUT))
    after = xp.cumsum(decay, axis=0)
    before = after - decay
    from_the_left = before - running_max(xp.where(occupied, after, -np.inf))
    from_the_right = -running_max(xp.where(occupied, -before, -np.inf), reverse=True) - after
    return ~(xp.minimum(from_the_left, from_the_right) > _DIED_OUT)


def _rounding(energies: Array, magnitudes: Array, eigenvalues: Array) -> Array:
    """What rounding did to an eigenvalue in first order, it does to the Rayleigh quotient in second order."""
    xp = namespace(energies)
    first_order = xp.abs(energies - eigenvalues)
    gaps = xp.pad(xp.abs(xp.diff(energies)), 1, constant_values=np.inf)
    second_order = first_order**2 / xp.maximum(xp.minimum(gaps[1:], gaps[:-1]), first_order)
    in_the_sum = eps() * (_SUM_ROUNDINGS * magnitudes + energies[-1] - energies[0])
    return in_the_sum + _SECOND_ORDER_SAFETY * xp.where(first_order > 0, second_order, 0.0)


def _pinning(matrices: Elements, probability: Array) -> Array:
    """The rounding of a tiny element's matrix acts as a delta function. This is its strength over each state's own.

    Above one it is a wall, at which the state vanishes, so that its energy shows no sign of it. Beside a true wall it
    does no harm.
    """
    xp, stiffness = namespace(matrices), matrices.samples.p @ matrices.rule.weights / matrices.half
    compliance, (left, right) = 1 / stiffness, matrices.hard_walls
    to_left, to_right = xp.cumsum(compliance), xp.cumsum(compliance[::-1])[::-1]
    to_a_wall = xp.minimum(xp.where(left > 0, to_left, np.inf), xp.where(right > 0, to_right, np.inf))
    noise = _TYPICAL_ROUNDING * eps() * stiffness[:, None]
    return (noise * xp.minimum(to_a_wall[:, None], 1 / (stiffness @ probability)[None, :])).max(axis=0)


def _flux(matrices: Elements, local: Array) -> Array:
    xp, half, p = namespace(local), matrices.half, matrices.samples.p
    slopes = xp.stack([poly.END_SLOPES[0] @ local[0] / half[0], poly.END_SLOPES[1] @ local[-1] / half[-1]])
    return xp.stack([p[0, 0], p[-1, -1]])[:, None] * summed(squared(slopes), matrices.channels)

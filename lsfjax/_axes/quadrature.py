"""Quadrature rules on (-1, 1), and their points on a row of intervals."""

import functools

import numpy as np
import scipy.special

from lsfjax._base.arrays import Array, eps, freeze, may_hold, namespace, traced
from lsfjax._programs import staged

# The tanh-sinh rule takes singular ends in its stride. This step integrates polynomials of degree 40 to
# rounding with every other point alone, so the two halves of the rule check each other.
_STEP = 1 / 32
_MIDDLE = 112
_U = _STEP * np.arange(-_MIDDLE, _MIDDLE + 1)


def from_left_at(position: np.ndarray) -> np.ndarray:
    """1 + t at a position in the row of the rule's points, which need not be a whole number."""
    return 2 / (1 + np.exp(-np.pi * np.sinh(_STEP * (position - _MIDDLE))))


def position_of(from_left: Array, from_right: Array) -> Array:
    """The inverse of `from_left_at`, held within the row."""
    xp, least = namespace(from_left, from_right), FROM_LEFT[0]
    logit = xp.log(xp.maximum(from_left, least)) - xp.log(xp.maximum(from_right, least))
    return _MIDDLE + xp.arcsinh(logit / np.pi) / _STEP


FROM_LEFT = from_left_at(np.arange(len(_U)))
"""1 + t at each point t of the tanh-sinh rule, to full relative precision."""
FROM_RIGHT = FROM_LEFT[::-1]
WEIGHTS = _STEP * np.pi / 2 * np.cosh(_U) * FROM_LEFT * FROM_RIGHT
HALVES = (-1.0) ** np.arange(len(_U))
"""These signs, times the weights, give half the difference between the two halves of the rule."""


def negligible_points(from_left: np.ndarray = FROM_LEFT) -> np.ndarray:
    """The points so close to an end that one which cannot be evaluated may be left out."""
    return np.minimum(from_left, from_left[::-1]) < eps() ** 0.5


@staged
def end_margins(edges: Array) -> Array:
    """How far points keep from the two ends of each interval, so that rounding puts none on an end."""
    xp, width = namespace(edges), edges[1:] - edges[:-1]
    ends = xp.stack([edges[:-1], edges[1:]], axis=1)
    return xp.minimum(2 * eps() * (xp.abs(ends) + eps() * width[:, None]), width[:, None] / 4)


def points_on(edges: Array, from_left: np.ndarray, from_right: np.ndarray) -> Array:
    """A rule's points on each interval between `edges`, one row an interval. Each is placed from its nearer end."""
    nearer = from_left < from_right
    shares = np.stack([nearer, ~nearer, np.where(nearer, from_left, -from_right)])
    return _points_on(edges, shares, nearest=float(from_left.min()))


@staged
def _points_on(edges: Array, shares: Array, *, nearest: float) -> Array:
    """`shares` has those of the left end, of the right end and of half the width, with one column a point."""
    x = namespace(edges).stack([edges[:-1], edges[1:], (edges[1:] - edges[:-1]) / 2], axis=1) @ shares
    if nearest > eps() ** 0.25:  # an interval that is short enough for that to round away is of no use
        return x
    known, edges = freeze((x, edges))
    xp, margin = namespace(edges), end_margins(edges)
    if not may_hold(margin > nearest * (edges[1:] - edges[:-1])[:, None] / 2):
        return x
    inside = xp.minimum(xp.maximum(known, edges[:-1, None] + margin[:, :1]), edges[1:, None] - margin[:, 1:])
    return inside + (x - known) if traced(x) else inside


@functools.lru_cache(maxsize=16)
def gauss(order: int) -> tuple[np.ndarray, np.ndarray]:
    return scipy.special.roots_legendre(order)


def composite_gauss(edges: Array, order: int) -> tuple[Array, Array]:
    """Points and weights of a Gauss rule on every interval between `edges`."""
    t, weights = gauss(order)
    half = (edges[1:] - edges[:-1])[:, None] / 2
    return (edges[:-1, None] + half * (1 + t)[None, :]).ravel(), (half * weights[None, :]).ravel()

"""The cheap rule, for elements on which the coefficients are smooth.

It integrates two states times the polynomial through a coefficient's samples exactly. So its whole error is the
coefficient's departure from that polynomial, which oversampling measures.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, Self

import numpy as np

from lsfjax._axes.quadrature import end_margins, gauss, points_on
from lsfjax._base.arrays import Array, eps, namespace, traced
from lsfjax._native import Kernel, call, native_or
from lsfjax._problem.coefficients import Coefficients

from . import polynomials as poly
from .rules import NARROWEST, NOISE, ElementRule, Unseen

_POINTS = 2 * poly.DEGREE
_T, _WEIGHTS = gauss(_POINTS)
TO_LEGENDRE = poly.legendre_projection(1 + _T, 1 - _T, _WEIGHTS, _POINTS)
"""The matrix from the samples on an element to the Legendre series through them."""

# The points cut an element into cells, and each cell is looked at in this many places.
_FEW_LOOKS = 8  # The native kernel needs a multiple of this.
_LOOKS = _FEW_LOOKS * round(np.diff(_T).max() / 2 / NARROWEST / _FEW_LOOKS)
# On a mesh; and on one whose elements are so short that a few looks see a thousandth of the box.
_MOST_LOOKS, _MOST_LOOKS_IF_SHORT = 2**22, 2**19
_STRETCHED = 1.25  # An element's share of the box may grow by this factor as the breakpoints move.
_NEAREST = 1e-14  # The samples in an element's outer cells come within this share of its length of the ends.
_STEEPEST = 100  # A function's slope is taken to be at most this many times its range over the element.


class _Look(NamedTuple):
    """Arrays have the axes (cell, place)."""

    from_left: np.ndarray
    weights: np.ndarray
    prediction: np.ndarray  # from the samples, which are the first axis


@functools.cache
def _look(places: int) -> _Look:
    cuts = 1 + _T
    graded = np.geomspace(2 * _NEAREST, cuts[0], places + 1)
    inner = cuts[:-1, None] + np.diff(cuts)[:, None] * (np.arange(places) + 0.5) / places
    from_left = np.vstack([graded[:-1], inner, 2 - graded[-2::-1]])
    weights = np.vstack([np.diff(graded), np.repeat(np.diff(cuts)[:, None] / places, places, 1), np.diff(graded)[::-1]])
    legendre = np.polynomial.legendre.legvander(from_left - 1, _POINTS - 1)
    return _Look(from_left, weights, np.ascontiguousarray(np.moveaxis(legendre @ TO_LEGENDRE, -1, 0)))


@dataclasses.dataclass(frozen=True)
class Gauss(ElementRule):
    looks: int = _LOOKS

    from_left, weights, halves = 1 + _T, _WEIGHTS, np.zeros(_POINTS)
    spare_degree = 28  # a little less than is exact, which leaves room for w

    def for_batches(self, edges: np.ndarray) -> Self:
        needed = _LOOKS * min(_STRETCHED * np.diff(edges).max() / np.ptp(edges), 1)
        return dataclasses.replace(self, looks=_FEW_LOOKS * max(math.ceil(needed / _FEW_LOOKS), 2))

    def corrections(self, edges: Array, x: Array, samples: Coefficients) -> tuple[Array, Array]:
        return np.ones(len(samples)), end_margins(edges)

    def oversampling_points(self, edges: Array, *, surveyed: bool = False) -> Array:
        many = self.looks * _POINTS * len(edges)
        short = not traced(edges) and self.looks * np.diff(edges).max() < _FEW_LOOKS * np.ptp(edges)
        few = surveyed or many > (_MOST_LOOKS_IF_SHORT if short else _MOST_LOOKS)
        from_left = _look(_FEW_LOOKS if few else self.looks).from_left.ravel()
        return points_on(edges, from_left, from_left[::-1])

    def unseen(self, edges: Array, samples: Array, oversampled: Array, hard_walls: Array | None = None) -> Unseen:
        xp, count = namespace(edges, samples, oversampled), len(samples)
        walls = np.zeros((count, 2)) if hard_walls is None else hard_walls[None, :] * _outer_ends(count)
        grain = xp.maximum(xp.abs(edges[1:]), xp.abs(edges[:-1])) / (edges[1:] - edges[:-1])
        return Unseen(*native_or(departures_natively, departures, samples, oversampled, walls, grain))

    def interpolated(self, samples: Array, element: Array, from_left: Array, from_right: Array) -> Array:
        xp = namespace(samples, from_left)
        legendre = poly.legendre((from_left - from_right) / 2, _POINTS)
        return (xp.asarray(samples @ TO_LEGENDRE.T)[element] * legendre).sum(axis=1)


def _outer_ends(count: int) -> np.ndarray:
    return 1.0 * (np.arange(count)[:, None] == np.array([0, count - 1]))


def departures(samples: Array, oversampled: Array, walls: Array, grain: Array) -> tuple[Array, Array]:
    """`walls` marks the ends at which states vanish, and `grain` is each element's distance from 0 in its lengths.

    At such an end the function is multiplied by the square of the distance, and the states' squares are divided by
    it. So a Coulomb or a centrifugal term counts as smooth, as indeed the rule integrates it exactly.
    """
    xp, look = namespace(samples, oversampled), _look(oversampled.shape[1] // (_POINTS + 1))

    def taper(from_left: np.ndarray) -> Array:
        left, right = (xp.where(walls[:, [side]] > 0, from_left[None, :: 1 - 2 * side] ** 2, 1.0) for side in (0, 1))
        return left * right

    at_samples, flat = taper(1 + _T), look.from_left.ravel()
    samples, oversampled = samples * at_samples, oversampled * taper(flat)
    departure = oversampled - samples @ look.prediction.reshape(_POINTS, -1)
    noise = eps() * (NOISE * xp.abs(samples).max(axis=1) + _STEEPEST * grain * xp.ptp(samples, axis=1))
    at_an_end = np.minimum(flat, flat[::-1]) < eps() ** 0.5  # where a formula may break down, and nothing is lost
    harmless = (xp.abs(departure) <= noise[:, None]) | (at_an_end[None, :] & ~xp.isfinite(departure))
    departure = xp.where(harmless, 0.0, departure).reshape(-1, *look.weights.shape)

    integrals = _on_samples((xp.abs(departure) * look.weights[None]).sum(axis=2))
    deepest = _on_samples(xp.maximum(-departure, 0.0).max(axis=2))
    return integrals / _WEIGHTS[None, :] / at_samples, deepest / at_samples


def _on_samples(by_cell: Array) -> Array:
    """Share each cell's value between its two samples, as a state may have a node at one.

    An outer cell has only one.
    """
    shares = np.pad(np.full(_POINTS - 1, 0.5), 1, constant_values=1.0)
    return by_cell[:, 1:] * shares[None, 1:] + by_cell[:, :-1] * shares[None, :-1]


def departures_natively(
    samples: Array, oversampled: Array, walls: Array, grain: Array, **options: Any
) -> tuple[Array, Array]:
    xp, look = namespace(samples, oversampled), _look(oversampled.shape[1] // (_POINTS + 1))
    given = xp.concatenate([walls, eps() * _STEEPEST * grain[:, None]], axis=1)
    tables = np.array([eps() * NOISE, eps() ** 0.5]), 1 + _T, _WEIGHTS, *look
    arrays = samples, oversampled, given, *(table[None] for table in tables)
    found = call(Kernel.DEPARTURES, arrays, [(len(samples), 2 * _POINTS)], **options)[0]
    return found[:, :_POINTS], found[:, _POINTS:]


GAUSS = Gauss()

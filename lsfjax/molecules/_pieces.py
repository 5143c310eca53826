"""A table's spline, with a wall inside it and a tail beyond it."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import interpolate

from lsfjax._base.arrays import Array, namespace
from lsfjax._programs import staged

from ._gaps import Reach, bridged, gaps, is_monotone
from ._splines import spline_through
from ._tail import Tail, last_slope_of, power_law_slope, tail_at, tail_of

_WALL_POWERS = 2, 13  # times 1 / r: the wall's rate stays between those of 1/r and of r^-12
_LEVELLED_OFF = 2e-3  # of the depth: the table counts as level from where it stays this close to its last value
_SLOPE_SAMPLES = np.linspace(0, 1, 17)  # on each interval, to see whether the spline turns back in it
_MONOTONE_UP_TO = 3  # a cubic is monotone if its end slopes are at most this times its secant (Fritsch and Carlson)


class Wall(NamedTuple):
    """V = A + B exp(-rate r) below the first point, with this value and slope there."""

    value: Array
    slope: Array
    rate: Array


class Pieces(NamedTuple):
    """A curve measured from the lowest tabulated energy."""

    knots: np.ndarray
    coefficients: np.ndarray  # of r^2 V on each interval, highest power first
    wall: Wall
    tail: Tail
    monotone_from: Array  # the r from which monotone cubics replace the spline
    gaps: np.ndarray  # one row of two r for each that is bridged


def fit_pieces(r: np.ndarray, V: np.ndarray, reach: Reach, degree: int, power: float, limit: float | None) -> Pieces:
    spline = spline_through(r[: reach.rows], (r * r * V)[: reach.rows], degree)
    slopes = _slope(spline, r[: reach.last, None] + np.diff(r)[: reach.last, None] * _SLOPE_SAMPLES)
    first = _first_ripple(r, V, slopes, power_law_slope(r, V, power))
    starts = gaps(r, first)
    ends, (r, V) = np.transpose([r[starts], r[starts + 1]]), bridged(r, V, starts, power)
    tail = tail_of(r, V, slopes[-1, -1] if first == len(r) - 1 else None, power, limit)
    coefficients = np.zeros((max(degree + 1, 6), len(r) - 1))  # r^2 times a cubic needs six
    for n in range(spline.k + 1):
        coefficients[-1 - n, :first] = spline(r[:first], n) / math.factorial(n)
    if first < len(r) - 1:
        coefficients[-6:, first:] = _monotone_cubics(r, V, first, _slope(spline, r[first]), last_slope_of(tail, r[-1]))
    return Pieces(r, coefficients, _wall(spline, r[0], V[0]), tail, r[first], ends)


def _slope(spline: Any, r: Array) -> Array:
    """V', from the spline of r^2 V."""
    return (spline(r, 1) - 2 * spline(r) / r) / r**2


def _wall(spline: Any, r: float, V: float) -> Wall:
    slope = _slope(spline, r)
    if slope >= 0:  # a wall that does not rise inwards is held level
        return Wall(V, 0.0, 1.0)
    curvature = (spline(r, 2) - 2 * V - 4 * r * slope) / r**2
    return Wall(V, slope, np.clip(-curvature / slope, _WALL_POWERS[0] / r, _WALL_POWERS[1] / r))


def _first_ripple(r: np.ndarray, V: np.ndarray, slopes: np.ndarray, expected_slope: float) -> int:
    """The first interval in which the table has levelled off and the spline rings, or else the spline's last row.

    Points far out are sparse or rounded, and a ripple through them would bind levels that do not exist.
    """
    secants = np.diff(V) / np.diff(r)
    far_from_last = np.flatnonzero(~(np.abs(V[:-1] - V[-1]) < _LEVELLED_OFF * V[-1]))
    levelled_off = np.arange(len(secants)) > far_from_last.max(initial=-1)
    count = len(slopes)
    rings = is_monotone(V)[:count] & ((slopes * secants[:count, None]).min(axis=1) <= 0)
    if count == len(secants):
        rings[-1] |= not abs(slopes[-1, -1] - expected_slope) <= abs(expected_slope) / 2
    return int(np.append(levelled_off[:count] & rings, True).argmax())


def _monotone_cubics(r: np.ndarray, V: np.ndarray, first: int, spline_slope: float, last_slope: float) -> np.ndarray:
    """The coefficients of r^2 V for the intervals from `first` on."""
    slopes = np.append(interpolate.PchipInterpolator(r, V)(r[:-1], 1), last_slope)[first:]
    secant = (V[first + 1] - V[first]) / (r[first + 1] - r[first])
    if secant and 0 < spline_slope / secant < _MONOTONE_UP_TO:
        slopes[0] = spline_slope
    last_secant = (V[-1] - V[-2]) / (r[-1] - r[-2])
    slopes[-1] = np.median([0, last_slope, _MONOTONE_UP_TO * last_secant])
    cubics, at = interpolate.CubicHermiteSpline(r[first:], V[first:], slopes).c, r[first:-1]
    return np.sum(
        [np.pad(factor * cubics, ((n, 2 - n), (0, 0))) for n, factor in enumerate([1, 2 * at, at**2])], axis=0
    )


@staged
def evaluate(r: Array, pieces: Pieces) -> Array:
    xp, knots, wall, tail = namespace(r), pieces.knots, pieces.wall, pieces.tail
    below, above = r < knots[0], r > knots[-1]
    inside = xp.where(below, knots[0], xp.where(above, knots[-1], r))
    piece = xp.searchsorted(knots[1:-1], inside, side="right")
    offset, spline = inside - knots[piece], pieces.coefficients[0][piece]
    for row in pieces.coefficients[1:]:
        spline = spline * offset + row[piece]
    in_wall = wall.value - wall.slope / wall.rate * xp.expm1(wall.rate * xp.where(below, knots[0] - r, 0.0))
    in_tail = tail_at(knots[-1] / xp.where(above, r, knots[-1]), tail)
    return xp.where(below, in_wall, xp.where(above, in_tail, spline / inside**2))

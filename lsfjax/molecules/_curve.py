"""A table of r and V as a smooth function that JAX can trace."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import interpolate

from lsfjax._base import checks
from lsfjax._base.arrays import Array, namespace, staged, to_jax

from . import _units

_WALL_POWERS = 2, 13  # times 1 / r: the wall's rate stays between those of 1/r and of r^-12
_LEVELLED_OFF = 2e-3  # of the depth: the table counts as level from where it stays this close to its last value
_SLOPE_SAMPLES = np.linspace(0, 1, 17)  # on each interval, to see whether the spline turns back in it
_MONOTONE_UP_TO = 3  # a cubic is monotone if its end slopes are at most this times its secant (Fritsch and Carlson)


class Wall(NamedTuple):
    """V = A + B exp(-rate r) below the first point, with this value and slope there."""

    value: Array
    slope: Array
    rate: Array


class Tail(NamedTuple):
    """V = limit - C / r^power beyond the last point, with this value there."""

    value: Array
    limit: Array
    power: Array


class Pieces(NamedTuple):
    """A curve measured from the lowest tabulated energy."""

    knots: np.ndarray
    coefficients: np.ndarray  # of r^2 V on each interval, highest power first
    wall: Wall
    tail: Tail
    monotone_from: Array  # the r from which monotone cubics replace the spline


class Interpolant(NamedTuple):
    """What the rest of the package may know of a `Curve`."""

    zero: float  # the lowest tabulated energy
    pieces: Pieces
    other_degree: Pieces  # how far a spline of another degree departs from `pieces` measures the table's own error


class Curve:
    """A potential in cm^-1 as a function of r in angstrom, on the table's own zero of energy.

    Inside the table it is a spline of r^2 V, which is far smoother than V. Below the first point it continues
    as A + B exp(-c r), and beyond the last as V_inf - C / r^n. Both match the spline's value and slope.
    Where the table has levelled off and the spline would ring, monotone cubics take its place.

    Args:
        r, V: The table, in any order.
        units: Its units of length and energy, such as ("bohr", "hartree").
        degree: Of the spline: 1, 3, 5, 7 or 9.
        tail_power: n, which is 6 for two neutral atoms in S states and 4 for an ion and an atom.

    Attributes:
        r, V: The table, sorted, in angstrom and cm^-1.
        asymptote: V_inf.
    """

    def __init__(self, r: Any, V: Any, units: Any, *, degree: int = 5, tail_power: float = 6) -> None:
        length, energy = _units.unit_names(units)
        self.degree = checks.integer("degree", degree, 1, 9)
        self.tail_power = checks.number("tail_power", tail_power, "a number above 2", lambda n: 2 < n < np.inf)
        r, V = np.asarray(r, float), np.asarray(V, float)
        if degree % 2 == 0:
            raise ValueError(f"degree must be odd, got {degree}.")
        if r.ndim != 1 or r.shape != V.shape or not np.isfinite(r + V).all():
            raise ValueError(f"r and V must be finite rows of one length, got shapes {r.shape} and {V.shape}.")
        if len(r) <= max(degree, 3):
            raise ValueError(f"a spline of degree {degree} needs at least {max(degree, 3) + 1} points, got {len(r)}.")
        order = np.argsort(r)
        self.r, self.V = r[order] * _units.LENGTHS[length], V[order] * _units.ENERGIES[energy]
        if self.r[0] <= 0 or np.any(np.diff(self.r) == 0):
            raise ValueError("r must be positive, with no value twice.")
        zero = float(self.V.min())
        other_degree = degree + 2 if len(r) > degree + 2 else max(degree - 2, 1)
        splines = (_fit_pieces(self.r, self.V - zero, k, self.tail_power) for k in (degree, other_degree))
        self._interpolant = Interpolant(zero, *splines)
        self.asymptote = zero + float(self._interpolant.pieces.tail.limit)

    def __call__(self, r: Array) -> jax.Array:
        return to_jax(self._interpolant.zero + evaluate(checks.points(r), self._interpolant.pieces))

    def __repr__(self) -> str:
        return f"Curve({len(self.r)} points from {self.r[0]:.4g} to {self.r[-1]:.4g} angstrom, degree {self.degree})"


def interpolant_of(curve: Curve) -> Interpolant:
    return curve._interpolant


def _fit_pieces(r: np.ndarray, V: np.ndarray, degree: int, power: float) -> Pieces:
    spline = interpolate.make_interp_spline(r, r * r * V, k=degree)
    coefficients = np.array([spline(r[:-1], n) / math.factorial(n) for n in range(degree, -1, -1)])
    coefficients = np.pad(coefficients, ((max(5 - degree, 0), 0), (0, 0)))  # r^2 times a cubic needs six
    slopes = _slope(spline, r[:-1, None] + np.diff(r)[:, None] * _SLOPE_SAMPLES)
    # The slope at the last point of the power law that passes through the last two.
    power_law_slope = power * (V[-1] - V[-2]) / ((r[-1] / r[-2]) ** power - 1) / r[-1]
    first = _first_ripple(r, V, slopes, power_law_slope)
    if first is None:
        last_slope, monotone_from = slopes[-1, -1], r[-1]
    else:
        last_slope, monotone_from = power_law_slope, r[first]
        coefficients[:, first:] = 0
        coefficients[-6:, first:] = _monotone_cubics(r, V, first, slopes[first, 0], last_slope)
    tail = Tail(V[-1], V[-1] + r[-1] * last_slope / power, np.float64(power))
    return Pieces(r, coefficients, _wall(spline, r[0], V[0]), tail, monotone_from)


def _slope(spline: Any, r: Array) -> Array:
    """V', from the spline of r^2 V."""
    return (spline(r, 1) - 2 * spline(r) / r) / r**2


def _wall(spline: Any, r: float, V: float) -> Wall:
    slope = _slope(spline, r)
    if slope >= 0:  # a wall that does not rise inwards is held level
        return Wall(V, 0.0, 1.0)
    curvature = (spline(r, 2) - 2 * V - 4 * r * slope) / r**2
    return Wall(V, slope, np.clip(-curvature / slope, _WALL_POWERS[0] / r, _WALL_POWERS[1] / r))


def _first_ripple(r: np.ndarray, V: np.ndarray, slopes: np.ndarray, power_law_slope: float) -> int | None:
    """The first interval in which the table has levelled off and the spline rings, if there is one.

    Points far out are sparse or rounded, and a ripple through them would bind levels that do not exist.
    """
    secants = np.diff(V) / np.diff(r)
    far_from_last = np.flatnonzero(~(np.abs(V[:-1] - V[-1]) < _LEVELLED_OFF * V[-1]))
    levelled_off = np.arange(len(secants)) > far_from_last.max(initial=-1)
    neighbors = np.pad(secants, 1, mode="edge")
    table_is_monotone = (secants * neighbors[:-2] >= 0) & (secants * neighbors[2:] >= 0)
    spline_turns_back = (slopes * secants[:, None]).min(axis=1) <= 0
    rings = table_is_monotone & spline_turns_back
    ends_on_power_law = abs(slopes[-1, -1] - power_law_slope) <= abs(power_law_slope) / 2
    rings[-1] |= not ends_on_power_law
    return int(np.argmax(levelled_off & rings)) if (levelled_off & rings).any() else None


def _monotone_cubics(r: np.ndarray, V: np.ndarray, first: int, spline_slope: float, last_slope: float) -> np.ndarray:
    """The coefficients of r^2 V for the intervals from `first` on."""
    slopes = np.append(interpolate.PchipInterpolator(r, V)(r[:-1], 1), last_slope)[first:]
    secant = (V[first + 1] - V[first]) / (r[first + 1] - r[first])
    if secant and 0 < spline_slope / secant < _MONOTONE_UP_TO:
        slopes[0] = spline_slope
    cubics = interpolate.CubicHermiteSpline(r[first:], V[first:], slopes).c.T
    return np.array([np.convolve(cubic, [1, 2 * at, at**2]) for cubic, at in zip(cubics, r[first:-1], strict=True)]).T


@staged
def evaluate(r: Array, pieces: Pieces) -> Array:
    xp, knots, wall, tail = namespace(r), pieces.knots, pieces.wall, pieces.tail
    below, above = r < knots[0], r > knots[-1]
    inside = xp.where(below, knots[0], xp.where(above, knots[-1], r))
    piece = xp.clip(xp.searchsorted(knots, inside, side="right") - 1, 0, len(knots) - 2)
    spline = 0.0
    for row in pieces.coefficients:
        spline = spline * (inside - knots[piece]) + row[piece]
    in_wall = wall.value - wall.slope / wall.rate * xp.expm1(wall.rate * xp.where(below, knots[0] - r, 0.0))
    in_tail = tail.limit + (tail.value - tail.limit) * (knots[-1] / xp.where(above, r, knots[-1])) ** tail.power
    return xp.where(below, in_wall, xp.where(above, in_tail, spline / inside**2))

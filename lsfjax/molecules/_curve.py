"""A table of r and V as a smooth function that JAX can trace."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import interpolate

from .. import _checks
from .._backend import Array, namespace, staged, to_jax
from . import _units


class Pieces(NamedTuple):
    """A curve measured from the lowest tabulated energy."""

    knots: np.ndarray
    coefficients: np.ndarray  # of r^2 V on each interval, highest power first
    wall: np.ndarray  # V, V' and the rate of the exponential, at the first point
    tail: np.ndarray  # V at the last point, its limit, the power, and the r from which cubics replace the spline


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
        self.degree = _checks.integer("degree", degree, 1, 9)
        self.tail_power = _checks.number("tail_power", tail_power, "a number above 2", lambda n: 2 < n < np.inf)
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
        self._zero = float(self.V.min())
        self._pieces = self._spline(degree)
        # How far a spline of another degree departs from this one is the measure of the table's own error.
        self._rival = self._spline(degree + 2 if len(r) > degree + 2 else max(degree - 2, 1))
        self.asymptote = self._zero + float(self._pieces.tail[1])

    def _spline(self, degree: int) -> Pieces:
        r, V = self.r, self.V - self._zero
        spline = interpolate.make_interp_spline(r, r * r * V, k=degree)
        coefficients = np.array([spline(r[:-1], n) / np.prod(np.arange(1.0, n + 1)) for n in range(degree, -1, -1)])
        inner = _slope(spline, r[0])
        curvature = (spline(r[0], 2) - 2 * V[0] - 4 * r[0] * inner) / r[0] ** 2
        # A wall that does not rise inwards is held level. Its rate stays between those of 1/r and of r^-12.
        rate = np.clip(-curvature / inner, 2 / r[0], 13 / r[0]) if inner < 0 else 1.0
        coefficients = np.pad(coefficients, ((max(5 - degree, 0), 0), (0, 0)))
        slope, calm = _calm_tail(r, V, spline, coefficients, self.tail_power)
        tail = [V[-1], V[-1] + r[-1] * slope / self.tail_power, self.tail_power, calm]
        return Pieces(r, coefficients, np.array([V[0], min(inner, 0), rate]), np.array(tail))

    def __call__(self, r: Array) -> jax.Array:
        return to_jax(self._zero + evaluate(_checks.points(r), self._pieces))

    def __repr__(self) -> str:
        return f"Curve({len(self.r)} points from {self.r[0]:.4g} to {self.r[-1]:.4g} angstrom, degree {self.degree})"


def _slope(spline: Any, r: Array) -> Array:
    """V', from the spline of r^2 V."""
    return (spline(r, 1) - 2 * spline(r) / r) / r**2


def _calm_tail(
    r: np.ndarray, V: np.ndarray, spline: Any, coefficients: np.ndarray, power: float
) -> tuple[float, float]:
    """Where the curve has levelled off and the spline rings, put monotone cubics in `coefficients`.

    Points far out are sparse or rounded, and a ripple through them would bind levels that do not exist.
    Returns the slope at the last point, and the r at which the cubics begin.
    """
    widths, secants = np.diff(r), np.diff(V) / np.diff(r)
    by_law = power * (V[-1] - V[-2]) / ((r[-1] / r[-2]) ** power - 1) / r[-1]
    inner = _slope(spline, r[:-1, None] + widths[:, None] * np.linspace(0, 1, 17))
    level = np.minimum.accumulate(np.abs(V[:-1] - V[-1])[::-1] < 2e-3 * V[-1])[::-1]
    steady = (secants * np.roll(secants, 1) >= 0) & (secants * np.append(secants[1:], secants[-1]) >= 0)
    rings = steady & ((inner * secants[:, None]).min(axis=1) <= 0)
    rings[-1] |= not abs(inner[-1, -1] - by_law) <= abs(by_law) / 2
    if not (level & rings).any():
        return inner[-1, -1], r[-1]

    first = int(np.argmax(level & rings))
    slopes = np.append(interpolate.PchipInterpolator(r, V)(r[:-1], 1), by_law)[first:]
    if secants[first] and 0 < inner[first, 0] / secants[first] < 3:  # the spline's own slope keeps it monotone
        slopes[0] = inner[first, 0]
    cubics = interpolate.CubicHermiteSpline(r[first:], V[first:], slopes).c
    coefficients[:, first:] = 0
    for i, cubic in enumerate(cubics.T, first):
        coefficients[-6:, i] = np.convolve(cubic, [1, 2 * r[i], r[i] ** 2])
    return by_law, r[first]


@staged
def evaluate(r: Array, pieces: Pieces) -> Array:
    xp, (knots, coefficients, (first, slope, rate), (last, limit, power, _)) = namespace(r), pieces
    below, above = r < knots[0], r > knots[-1]
    inside = xp.where(below, knots[0], xp.where(above, knots[-1], r))
    piece = xp.clip(xp.searchsorted(knots, inside, side="right") - 1, 0, len(knots) - 2)
    spline = 0.0
    for row in coefficients:
        spline = spline * (inside - knots[piece]) + row[piece]
    wall = first - slope / rate * xp.expm1(rate * xp.where(below, knots[0] - r, 0.0))
    tail = limit + (last - limit) * (knots[-1] / xp.where(above, r, knots[-1])) ** power
    return xp.where(below, wall, xp.where(above, tail, spline / inside**2))

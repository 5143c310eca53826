"""A table of r and V as a smooth function that JAX can trace."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from lsfjax._base import checks
from lsfjax._base.arrays import Array, to_jax
from lsfjax._base.errors import warn

from . import _units
from ._gaps import Reach, reach_of_a_spline
from ._pieces import Pieces, evaluate, fit_pieces
from ._points import Points, Source
from ._splines import noise_trials, other_degree, spline_through

_FEWEST_POINTS = 4
_BEYOND_THE_MINIMUM = 3  # rows that a bridge needs before it


class Interpolant(NamedTuple):
    """What the rest of the package may know of a `Curve`."""

    zero: float  # the lowest tabulated energy
    pieces: Pieces
    other_degree: Pieces  # how far a spline of another degree departs from `pieces` measures the table's own error
    guessed_limit: float | None  # the asymptote that the table suggests, if the user has given another
    reach: Reach  # of both splines
    trials: np.ndarray  # columns of errors that noise or rounding may have left in the table
    noise: Callable[[np.ndarray], np.ndarray]  # and their splines, up to `pieces.monotone_from`


class Curve:
    """A potential in cm^-1 as a function of r in angstrom, on the table's own zero of energy.

    Inside the table it is a spline of r^2 V, which is far smoother than V. Below the first point it continues
    as A + B exp(-c r), and beyond the last as V_inf - C / r^n. Where the table has levelled off and the spline would
    ring, monotone cubics take its place, and a long gap is bridged by a smooth decay. It warns of any point that lies
    far off the curve through its neighbors, and of any break.

    Args:
        r, V: The table, in any order.
        units: Its units of length and energy, such as ("bohr", "hartree").
        degree: Of the spline: 1, 3, 5, 7 or 9. A table with too few points gets a lower one, and a warning.
        tail_power: n, which is 6 for two neutral atoms in S states, 4 for an ion and an atom, and 1 for two ions.
        limit: V_inf, in the table's unit. By default it is estimated from the end of the table.

    Attributes:
        r, V: The table, sorted, in angstrom and cm^-1.
        asymptote: V_inf, in cm^-1.
    """

    def __init__(
        self, r: Any, V: Any, units: Any, *, degree: int = 5, tail_power: float = 6, limit: float | None = None
    ) -> None:
        self._fit(r, V, units, degree, tail_power, limit, None)

    def _fit(
        self, r: Any, V: Any, units: Any, degree: int, tail_power: float, limit: Any, source: Source | None
    ) -> None:
        points = Points.of(r, V, units, _units.ENERGY, _FEWEST_POINTS)
        self.r, self.V, self.degree = points.r, points.values, _usable(degree, len(points.r))
        self.tail_power = checks.number("tail_power", tail_power, "a number of 1 or more", lambda n: 1 <= n < np.inf)
        zero = float(self.V.min())
        bottom = self.V[:-1].argmin()  # a gap in the well is better left to the spline, unless the curve has no well
        least = (bottom + _BEYOND_THE_MINIMUM) * (self.V[-1] > self.V[bottom])
        reach = reach_of_a_spline(self.r, self.V - zero, self.degree, power=2, least=least)
        table = self.r, self.V - zero, reach
        pieces, guessed = fit_pieces(*table, self.degree, self.tail_power, None), None
        if limit is not None:
            guessed, depth = zero + float(pieces.tail.limit), _checked_limit(limit, units) - zero
            pieces = fit_pieces(*table, self.degree, self.tail_power, depth)
        other = fit_pieces(*table, other_degree(self.degree, reach.rows), self.tail_power, pieces.tail.limit)
        trials, smooth = noise_trials(points.noise), max(np.sum(self.r <= pieces.monotone_from), 2)
        noise = spline_through(self.r[:smooth], trials[:smooth], self.degree)
        other = other._replace(tail=pieces.tail)
        self._interpolant = Interpolant(zero, pieces, other, guessed, reach, trials, noise)
        self.asymptote = zero + float(pieces.tail.limit)
        points.warn_of_outliers(self.V[self.V.argmin() :].max() - zero or np.ptp(self.V), source)

    def __call__(self, r: Array) -> jax.Array:
        return to_jax(self._interpolant.zero + evaluate(checks.points(r), self._interpolant.pieces))

    def __repr__(self) -> str:
        return f"Curve({len(self.r)} points from {self.r[0]:.4g} to {self.r[-1]:.4g} angstrom, degree {self.degree})"


def interpolant_of(curve: Curve) -> Interpolant:
    return curve._interpolant


def curve_from_lines(r: Any, V: Any, units: Any, degree: int, tail_power: float, limit: Any, source: Source) -> Curve:
    """A `Curve` whose warnings name the place from which each point came."""
    curve = Curve.__new__(Curve)
    curve._fit(r, V, units, degree, tail_power, limit, source)
    return curve


def _usable(degree: int, points: int) -> int:
    degree = checks.integer("degree", degree, 1, 9)
    if degree % 2 == 0:
        raise ValueError(f"degree must be odd, got {degree}.")
    if points > degree:
        return degree
    lower = points - 1 - points % 2
    warn(
        f"{points} points are too few for a spline of degree {degree}, so it has degree {lower}. Add points, or ask "
        f"for degree={lower} (--degree {lower})."
    )
    return lower


def _checked_limit(limit: Any, units: Any) -> float:
    """In cm^-1."""
    limit = checks.number("limit", limit, "a finite energy in the table's unit", np.isfinite)
    return float(limit) * _units.ENERGIES[_units.unit_names(units)[1]]

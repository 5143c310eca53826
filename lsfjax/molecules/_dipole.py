"""A table of r and a dipole moment as a function."""

from typing import Any, NamedTuple

import jax
import numpy as np

from lsfjax._base import checks
from lsfjax._base.arrays import Array, freeze, namespace, to_jax
from lsfjax._problem.tabulated import HIGHEST_DEGREE, tabulated

from . import _units
from ._gaps import bridged, gaps, reach_of_a_spline
from ._points import Points, Source
from ._splines import noise_trials, other_degree, spline_through

_TAIL_POWER = 6


class Dipole:
    """A dipole or transition moment in debye, as a function of r in angstrom.

    It is a spline inside the table, and holds the table's end values outside it. Gaps and outliers are as in a `Curve`.

    Args:
        r, moment: The table, in any order.
        units: Its units of length and of the moment, such as ("angstrom", "debye") or ("bohr", "au").
        degree: Of the spline. A table with too few points for it gets the one polynomial through them.

    Attributes:
        r, moment: The table, sorted, in angstrom and debye.
    """

    def __init__(self, r: Any, moment: Any, units: Any, *, degree: int = 5) -> None:
        self._fit(r, moment, units, degree, None)

    def _fit(self, r: Any, moment: Any, units: Any, degree: int, source: Source | None) -> None:
        points = Points.of(r, moment, units, _units.DIPOLE, least=2)
        self.r, self.moment = r, moment = points.r, points.values
        self.degree = checks.integer("degree", degree, 1, HIGHEST_DEGREE)
        rows, self._last_row = reach_of_a_spline(r, moment, self.degree)
        self._spline = tabulated(r[:rows], moment[:rows], self.degree)
        self._other = spline_through(r[:rows], moment[:rows], other_degree(self.degree, rows, HIGHEST_DEGREE))
        self._noise = spline_through(r[:rows], noise_trials(points.noise[:rows]), self.degree)
        self._bridged = bridged(r, moment, gaps(r, self._last_row), _TAIL_POWER)
        points.warn_of_outliers(np.abs(moment).max(), source)

    def __call__(self, r: Array) -> jax.Array:
        r = checks.points(r)
        xp, on_spline = namespace(r), self._spline(r)
        if self._last_row == len(self.r) - 1:
            return on_spline
        return to_jax(xp.where(r > self.r[self._last_row], xp.interp(r, *self._bridged), on_spline))

    def __repr__(self) -> str:
        return f"Dipole({len(self.r)} points from {self.r[0]:.4g} to {self.r[-1]:.4g} angstrom, degree {self.degree})"


def dipole_from_lines(r: Any, moment: Any, units: Any, degree: int, source: Source) -> Dipole:
    """A `Dipole` whose warnings name the place from which each point came."""
    dipole = Dipole.__new__(Dipole)
    dipole._fit(r, moment, units, degree, source)
    return dipole


class Uncertainty(NamedTuple):
    """What a dipole might just as well be, less what it is taken to be."""

    inside: np.ndarray  # the table, by a spline of another degree
    outside: np.ndarray  # the table or its spline, by a straight line
    noise: np.ndarray  # with one row a trial


def uncertainty(dipole: Dipole, r: np.ndarray) -> Uncertainty:
    within = np.clip(r, dipole.r[0], dipole.r[dipole._last_row])
    slopes = np.diff(dipole.moment) / np.diff(dipole.r)
    slope = np.where(r < within, slopes[0], slopes[dipole._last_row - 1])
    taken, at_the_end = freeze((dipole(r), dipole(within)))
    outside = np.abs((r - within) * slope) + np.abs(taken - at_the_end)
    return Uncertainty(dipole._other(within) - at_the_end, outside, dipole._noise(within).T)

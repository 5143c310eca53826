"""`constants`: the equilibrium constants of a curve."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from lsfjax._base.arrays import freeze
from lsfjax._base.errors import warn
from lsfjax._mesh.tolerance import Tolerance
from lsfjax._solve import attempt

from ._curve import Curve, interpolant_of
from ._diatomic import checked_curve, kinetic_constant, problem_of
from ._ladder import Ladder, level_rtol
from ._pieces import Pieces, fit_pieces
from ._profile import Point, Profile, minimum
from ._splines import spread
from ._uncertainty import warn_if_on_a_guess
from ._units import reduced_mass

_FITTED = 4  # levels
_FILLED = 0.35  # of the well, at most, by those levels
_DIP = 0.01  # of the depth: a fall by this much ends the well
_EXACT = 1e-12  # of its range: a table with less noise counts as exact
_UNSURE = 0.01  # of a constant: if another spline changes it by more, that is reported


@dataclasses.dataclass(frozen=True)
class Constants:
    """In angstrom and cm^-1. With u = v + 1/2, G(v) = omega_e u - omega_e_x_e u^2 and B(v) = B_e - alpha_e u."""

    r_e: float
    D_e: float
    """The asymptote's height above the minimum."""
    D_0: float
    """And above the lowest level. It is NaN if no level is bound."""
    omega_e: float
    omega_e_x_e: float
    B_e: float
    """hbar^2 / (2 mu r_e^2)."""
    alpha_e: float
    asymptote: float
    """On the table's zero."""


class _Series(NamedTuple):
    omega_e: float
    omega_e_x_e: float
    alpha_e: float


def constants(curve: Curve, masses: Any) -> Constants:
    """Those of the deepest well. The series in v + 1/2 are cubics through its four lowest levels.

    >>> r = np.linspace(0.5, 9, 120)
    >>> morse = Curve(r, 37000 * (1 - np.exp(-1.9 * (r - 1.27))) ** 2, ("angstrom", "cm-1"))
    >>> round(constants(morse, ("1H", "35Cl")).omega_e, 1)
    3032.2
    """
    interpolant, mass = interpolant_of(checked_curve("curve", curve)), reduced_mass(masses)
    pieces, limit = interpolant.pieces, float(interpolant.pieces.tail.limit)
    bottom = minimum(pieces)
    series, other = (_series(spline, mass, bottom) for spline in (pieces, interpolant.other_degree))
    shifts = np.abs(np.subtract(other, series)) + _from_noise(curve, mass, bottom, series)
    changes = dict(zip(series._fields, shifts / np.abs(series), strict=True))
    if unsure := [f"{name} by {change:.0%}" for name, change in changes.items() if change > _UNSURE]:
        warn(
            f"A spline of another degree, or the table's noise, changes {', '.join(unsure)}. Add points near the "
            "minimum, or more digits."
        )
    ground = Ladder(pieces, mass, vmax=0).bound(0)
    if not len(ground.v):
        warn("No level is bound, so there is no D_0. Check the units and the masses.")
    warn_if_on_a_guess(curve, "D_e and D_0")
    return Constants(
        r_e=float(bottom.r),
        D_e=float(limit - bottom.V),
        D_0=limit - float(ground.spectrum.energies[0]) if len(ground.v) else np.nan,
        B_e=float(kinetic_constant(mass) / bottom.r**2),
        asymptote=curve.asymptote,
        **series._asdict(),
    )


def _from_noise(curve: Curve, mass: float, bottom: Point, series: _Series) -> np.ndarray:
    zero, pieces, *_ = interpolant = interpolant_of(curve)
    if np.abs(interpolant.trials).max() < _EXACT * np.ptp(curve.V):
        return np.zeros(len(series))
    shape = curve.degree, curve.tail_power, pieces.tail.limit
    tables = (curve.V - zero + errors for errors in interpolant.trials.T)
    splines = (fit_pieces(curve.r, V, interpolant.reach, *shape) for V in tables)
    return spread(np.subtract([_series(spline, mass, bottom) for spline in splines], series))


def _series(pieces: Pieces, mass: float, bottom: Point) -> _Series:
    """Where the well or its table holds too few levels, from a heavier isotope by the isotope relations."""
    profile = Profile.of(pieces, mass)
    inner, outer = (_rim(profile, pieces, bottom, side) for side in (-1, 1))
    in_well = (profile.r >= inner.r) & (profile.r <= outer.r)
    well = Profile(profile.r[in_well], profile.V[in_well], profile.kinetic)
    held = well.levels_below(bottom.V + _FILLED * (min(inner.V, outer.V) - bottom.V)) - 0.5
    if not held > 0:
        raise ValueError("The curve has no well around its lowest point. Check the columns, or add points there.")
    rho = min(held / (_FITTED - 0.5), 1.0)  # the root of the ratio of the reduced masses
    problem = problem_of(pieces, mass / rho**2, 0, (inner.r, outer.r))
    spectrum = attempt(problem, range(_FITTED), Tolerance.of(level_rtol(), None)).spectrum
    B = np.diag(freeze(spectrum.matrix_elements(lambda r: kinetic_constant(mass) * rho**2 / r**2)))
    of_G, of_B = (polynomial.polyfit(np.arange(_FITTED) + 0.5, y, _FITTED - 1) for y in (freeze(spectrum.energies), B))
    return _Series(float(of_G[1] / rho), float(-of_G[2] / rho**2), float(-of_B[1] / rho**3))


def _rim(profile: Profile, pieces: Pieces, bottom: Point, side: int) -> Point:
    """On one side, the top of the first barrier or else the end of the table."""
    beside = (side * (profile.r - bottom.r) > 0) & (profile.r >= pieces.knots[0]) & (profile.r <= pieces.knots[-1])
    r, V = profile.r[beside][::side], profile.V[beside][::side]
    highest = np.maximum.accumulate(V)
    past = np.flatnonzero(highest - V > _DIP * (profile.V[profile.r > bottom.r].max() - bottom.V))
    top = V[: past[0]].argmax() if len(past) else len(V) - 1
    return Point(r[top], V[top])

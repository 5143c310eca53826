"""The bound levels of a diatomic molecule, and the Franck-Condon factors between two of its states."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lsfjax._base import checks
from lsfjax._base.arrays import Array, eps, freeze
from lsfjax._base.errors import warn
from lsfjax._discrete.states import LineStates
from lsfjax._problem.problems import Schrodinger
from lsfjax._solve import solve
from lsfjax._spectrum import Spectrum, states_of

from ._curve import Curve, Interpolant, evaluate, interpolant_of
from ._units import HBAR, reduced_mass

_NOTICEABLE = 0.01  # cm^-1: a level that owes more than this to the extrapolation is flagged
_NOTICEABLE_SHARE = 1e-3  # and so is one with this much of its weight outside the table


@dataclasses.dataclass(frozen=True, eq=False)
class Levels:
    """NumPy arrays with one entry a level, by J and then by v."""

    v: np.ndarray
    J: np.ndarray
    energies: np.ndarray
    """In cm^-1, on the table's zero of energy."""
    errors: np.ndarray
    """The sum of the estimates for the solver, the interpolation and the extrapolation."""
    B: np.ndarray
    """The rotational constant <hbar^2 / (2 mu r^2)>, in cm^-1."""
    r_mean: np.ndarray
    """<r>, in angstrom."""
    extrapolated: np.ndarray
    """Whether the level owes more than 0.01 cm^-1 to the curve outside the table, or has 0.1% of its weight there."""
    _spectra: dict[int, Spectrum] = dataclasses.field(repr=False)


@dataclasses.dataclass(frozen=True, eq=False)
class FranckCondon:
    factors: np.ndarray
    """Squared overlaps, as `factors[upper v, lower v]`."""
    lower: Levels
    upper: Levels


def diatomic(curve: Callable[[Array], Array], masses: Any, J: Array = 0) -> Schrodinger:
    """The radial problem for a `Curve`, or for any potential in cm^-1 and angstrom, to solve, scan or fit.

    `masses` is a pair of numbers in u or of isotope names, or one number, the reduced mass.
    """
    joints = curve.r[[0, -1]] if isinstance(curve, Curve) else ()
    return _radial_problem(curve, reduced_mass(masses), J, joints)


def _radial_problem(potential: Callable[[Array], Array], mass: Array, J: Array, joints: Any) -> Schrodinger:
    return Schrodinger(potential, mass=mass, hbar=HBAR, ell=J, domain=(0, np.inf), breakpoints=joints)


def levels(curve: Curve, masses: Any, J: int | Sequence[int] = 0) -> Levels:
    """Every level below the asymptote, for one J or several. Those held only by a barrier are not bound.

    It warns if any depends on the extrapolation.

    >>> r = np.linspace(0.5, 9, 120)
    >>> morse = Curve(r, 4.6 * (1 - np.exp(-1.9 * (r - 1.27))) ** 2, ("angstrom", "eV"))
    >>> round(float(levels(morse, ("1H", "35Cl")).energies[0]))
    1503
    """
    if not isinstance(curve, Curve):
        raise TypeError(f"curve must be a Curve, as from read_curve, got {curve!r}. For a formula, use diatomic.")
    mass, values = reduced_mass(masses), [checks.integer("J", j, 0) for j in np.ravel(J)]
    if not values:
        raise ValueError(f"J must be an integer or a sequence of them, got {J!r}.")
    # Solved from the bottom of the well, since total energies would leave the tolerance no digits to work with.
    interpolant = interpolant_of(curve)
    depth = abs(curve.asymptote - interpolant.zero)
    rtol, spectra, columns = max(1e-9, 1000 * eps()), {}, []
    for j in dict.fromkeys(values):
        problem = _radial_problem(lambda r: evaluate(r, interpolant.pieces), mass, j, curve.r[[0, -1]])
        spectra[j] = solve(problem, "bound", rtol=rtol, atol=rtol * depth)
        columns.append(_columns(interpolant, mass, j, spectra[j]))
    fields: list[Any] = [*map(np.concatenate, zip(*columns, strict=True)), spectra]
    result = Levels(*fields)
    if result.extrapolated.any():
        first = result.extrapolated.argmax()
        warn(
            f"{result.extrapolated.sum()} of {len(result.v)} levels, from v = {result.v[first]} at "
            f"J = {result.J[first]}, depend on the extrapolation outside the table's {curve.r[0]:.4g} to "
            f"{curve.r[-1]:.4g} angstrom. Their errors allow for it; extend the table to pin them down."
        )
    elif curve.asymptote - curve.V[-1] > max(_NOTICEABLE, _NOTICEABLE_SHARE * depth) or curve.V[0] < curve.asymptote:
        warn("The table ends below the extrapolated asymptote, so the number of levels depends on the extrapolation.")
    return result


class _Columns(NamedTuple):
    """The arrays of `Levels`, for one J."""

    v: np.ndarray
    J: np.ndarray
    energies: np.ndarray
    errors: np.ndarray
    B: np.ndarray
    r_mean: np.ndarray
    extrapolated: np.ndarray


def _columns(interpolant: Interpolant, mass: float, J: int, spectrum: Spectrum) -> _Columns:
    spectrum = freeze(spectrum)
    count, (first, last) = len(spectrum.energies), interpolant.pieces.knots[[0, -1]]
    states = states_of(spectrum)
    assert isinstance(states, LineStates)
    r, density = states.density()
    density, inside = density[:count], (r >= first) & (r <= last)
    interpolation, extrapolation = _table_errors(interpolant, r, density, inside)
    return _Columns(
        v=np.arange(count),
        J=np.full(count, J),
        energies=interpolant.zero + spectrum.energies,
        errors=spectrum.errors + interpolation + extrapolation,
        B=HBAR**2 / (2 * mass) * density @ r**-2,
        r_mean=density @ r,
        extrapolated=(extrapolation > _NOTICEABLE) | (density @ ~inside > _NOTICEABLE_SHARE),
    )


def _table_errors(
    interpolant: Interpolant, r: np.ndarray, density: np.ndarray, inside: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """First-order shifts: on taking a spline of another degree, and on holding the curve level outside the table."""
    pieces = interpolant.pieces
    V = evaluate(r, pieces)
    interpolation = np.abs(density @ np.where(inside, evaluate(r, interpolant.other_degree) - V, 0))
    # Both splines share the monotone cubics, so there the whole depth counts as unknown.
    interpolation += density @ np.where(inside & (r > pieces.monotone_from), np.abs(V - pieces.tail.value), 0)
    held_level = evaluate(np.clip(r, pieces.knots[0], pieces.knots[-1]), pieces)
    return interpolation, density @ np.abs(V - held_level)


def spectrum_at(found: Levels, J: int) -> Spectrum:
    """The solver's result for one J, with the curve's lowest tabulated energy as its zero."""
    return found._spectra[J]


def franck_condon(lower: Curve, upper: Curve, masses: Any, J: int = 0) -> FranckCondon:
    """The factors between all bound levels of two curves at one J. What a row lacks of 1 lies in the continuum."""
    J = checks.integer("J", J, 0)
    below, above = levels(lower, masses, J), levels(upper, masses, J)
    return FranckCondon(freeze(above._spectra[J].overlaps(below._spectra[J])) ** 2, below, above)

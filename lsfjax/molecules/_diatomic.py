"""The bound levels of a diatomic molecule, and the Franck-Condon factors between two of its states."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .. import _checks
from .._backend import Array, eps, freeze
from .._discrete import states
from .._errors import warn
from .._problems import Schrodinger
from .._solve import solve
from .._spectrum import Spectrum
from ._curve import Curve, evaluate
from ._units import HBAR, reduced_mass

_NOTICEABLE = 0.01  # cm^-1: a level that owes more than this to the extrapolation is flagged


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
    return Schrodinger(curve, mass=reduced_mass(masses), hbar=HBAR, ell=J, domain=(0, np.inf), breakpoints=joints)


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
    mass, values = reduced_mass(masses), [_checks.integer("J", j, 0) for j in np.ravel(J)]
    if not values:
        raise ValueError(f"J must be an integer or a sequence of them, got {J!r}.")
    # Solved from the bottom of the well, since total energies would leave the tolerance no digits to work with.
    depth = abs(curve.asymptote - curve._zero)
    rtol, spectra, columns = max(1e-9, 1000 * eps()), {}, []
    for j in dict.fromkeys(values):
        problem = Schrodinger(
            lambda r: evaluate(r, curve._pieces),
            mass=mass,
            hbar=HBAR,
            ell=j,
            domain=(0, np.inf),
            breakpoints=curve.r[[0, -1]],
        )
        spectra[j] = solve(problem, "bound", rtol=rtol, atol=rtol * depth)
        columns.append(_columns(curve, mass, j, spectra[j]))
    fields: list[Any] = [*map(np.concatenate, zip(*columns, strict=True)), spectra]
    result = Levels(*fields)
    if result.extrapolated.any():
        first = result.extrapolated.argmax()
        warn(
            f"{result.extrapolated.sum()} of {len(result.v)} levels, from v = {result.v[first]} at "
            f"J = {result.J[first]}, depend on the extrapolation outside the table's {curve.r[0]:.4g} to "
            f"{curve.r[-1]:.4g} angstrom. Their errors allow for it; extend the table to pin them down."
        )
    elif curve.asymptote - curve.V[-1] > max(_NOTICEABLE, 1e-3 * depth) or curve.V[0] < curve.asymptote:
        warn("The table ends below the extrapolated asymptote, so the number of levels depends on the extrapolation.")
    return result


def _columns(curve: Curve, mass: float, J: int, spectrum: Spectrum) -> tuple[np.ndarray, ...]:
    spectrum = freeze(spectrum)
    count = len(spectrum.energies)
    matrices, vectors = spectrum._states.matrices, spectrum._states.vectors
    r, weights, values = states.quadrature(matrices, vectors)
    density = (weights[:, None] * values[:, :count] ** 2).T
    V, inside = evaluate(r, curve._pieces), (r >= curve.r[0]) & (r <= curve.r[-1])
    # First-order shifts: on taking a spline of another degree, and on holding the curve level outside the table.
    interpolation = np.abs(density @ np.where(inside, evaluate(r, curve._rival) - V, 0))
    last, *_, calm = curve._pieces.tail
    interpolation += density @ np.where(inside & (r > calm), np.abs(V - last), 0)
    extrapolation = density @ np.abs(V - evaluate(np.clip(r, curve.r[0], curve.r[-1]), curve._pieces))
    errors = spectrum.errors + interpolation + extrapolation
    B = HBAR**2 / (2 * mass) * density @ r**-2
    energies = curve._zero + spectrum.energies
    return (
        np.arange(count),
        np.full(count, J),
        energies,
        errors,
        B,
        density @ r,
        (extrapolation > _NOTICEABLE) | (density @ ~inside > 1e-3),
    )


def franck_condon(lower: Curve, upper: Curve, masses: Any, J: int = 0) -> FranckCondon:
    """The factors between all bound levels of two curves at one J. What a row lacks of 1 lies in the continuum."""
    J = _checks.integer("J", J, 0)
    below, above = levels(lower, masses, J), levels(upper, masses, J)
    return FranckCondon(freeze(above._spectra[J].overlaps(below._spectra[J])) ** 2, below, above)

"""The radial problem of a diatomic molecule."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lsfjax._base.arrays import Array
from lsfjax._problem.problems import Schrodinger

from ._curve import Curve
from ._pieces import Pieces, evaluate
from ._units import HBAR, reduced_mass


def diatomic(curve: Callable[[Array], Array], masses: Any, J: Array = 0) -> Schrodinger:
    """The radial problem for a `Curve`, or for any potential in cm^-1 and angstrom, to solve, scan or fit.

    `masses` is a pair of numbers in u or of isotope names, or one number, the reduced mass.
    """
    joints = curve.r[[0, -1]] if isinstance(curve, Curve) else ()
    return _radial(curve, reduced_mass(masses), J, joints, (0, np.inf))


def problem_of(pieces: Pieces, mass: float, J: int, domain: tuple[float, float] = (0, np.inf)) -> Schrodinger:
    """Measured from the bottom of the well, since total energies would leave the tolerance no digits to work with."""
    joints = [r for r in pieces.knots[[0, -1]] if domain[0] < r < domain[1]]
    return _radial(lambda r: evaluate(r, pieces), mass, J, joints, domain)


def _radial(potential: Callable[[Array], Array], mass: Array, J: Array, joints: Any, domain: Any) -> Schrodinger:
    return Schrodinger(potential, mass=mass, hbar=HBAR, ell=J, domain=domain, breakpoints=joints)


def kinetic_constant(mass: float) -> float:
    """hbar^2 / 2 mu, in cm^-1 angstrom^2."""
    return HBAR**2 / (2 * mass)


def checked_curve(name: str, curve: Any) -> Curve:
    if not isinstance(curve, Curve):
        raise TypeError(f"{name} must be a Curve, as from read_curve, got {curve!r}. For a formula, use diatomic.")
    return curve

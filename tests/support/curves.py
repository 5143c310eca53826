"""Molecular curves with known levels."""

from pathlib import Path

import numpy as np

from lsfjax import molecules

ROTATIONAL = 16.8576292  # hbar^2 / (2 u angstrom^2) in cm^-1
UNITS = ("angstrom", "cm-1")
AWKWARD = Path(__file__).parents[1] / "data" / "awkward"
HCL = 0.97959254  # the reduced mass for those files, which come from `morse` with `OF_HCL`
OF_HCL = {"depth": 37000, "rate": 1.9, "at": 1.27}
LENNARD_JONES_MASS = 15.17186628


def morse(r, exp=np.exp, depth=8000, rate=2, at=1.5):
    return depth * (1 - exp(-rate * (r - at))) ** 2


def morse_levels(mass=1.0, depth=8000, rate=2, at=1.5):
    s = np.sqrt(depth * mass / ROTATIONAL) / rate
    return depth - rate**2 * ROTATIONAL / mass * (s - np.arange(int(s + 0.5)) - 0.5) ** 2


def lennard_jones():
    r = np.geomspace(0.7, 20, 400)
    return molecules.Curve(r, 1000 * (r**-12 - 2 * r**-6), UNITS)


def sample_dipole(r):
    """With `lennard_jones`, the sample problem of R. J. Le Roy's program LEVEL."""
    return np.polyval([0.0005, -0.004, 0.03, -0.2, 1], r - 1)

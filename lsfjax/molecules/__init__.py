"""Diatomic molecules from tabulated potential curves. Lengths are in angstrom, energies in cm^-1, masses in u."""

from ._constants import Constants, constants
from ._curve import Curve
from ._diatomic import diatomic
from ._dipole import Dipole
from ._levels import Levels, levels
from ._read import MAX_FILE_BYTES, read_curve, read_dipole
from ._transitions import FranckCondon, Lines, franck_condon, lines
from ._units import reduced_mass

__all__ = [
    "MAX_FILE_BYTES",
    "Constants",
    "Curve",
    "Dipole",
    "FranckCondon",
    "Levels",
    "Lines",
    "constants",
    "diatomic",
    "franck_condon",
    "levels",
    "lines",
    "read_curve",
    "read_dipole",
    "reduced_mass",
]

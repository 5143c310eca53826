"""Diatomic molecules from tabulated potential curves. Lengths are in angstrom, energies in cm^-1, masses in u."""

from ._curve import Curve
from ._diatomic import FranckCondon, Levels, diatomic, franck_condon, levels
from ._read import MAX_FILE_BYTES, read_curve
from ._units import reduced_mass

__all__ = [
    "MAX_FILE_BYTES",
    "Curve",
    "FranckCondon",
    "Levels",
    "diatomic",
    "franck_condon",
    "levels",
    "read_curve",
    "reduced_mass",
]

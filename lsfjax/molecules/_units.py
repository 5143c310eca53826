"""Units and masses: their names, their sizes, and how a table's header spells them."""

import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np
import periodictable
from scipy import constants

from lsfjax._base import checks

_WAVENUMBER = constants.h * constants.c * 100  # joules in one cm^-1

LENGTHS = {"angstrom": 1.0, "bohr": constants.value("Bohr radius") / constants.angstrom, "nm": 10.0, "pm": 0.01}
ENERGIES = {
    "cm-1": 1.0,
    "hartree": constants.value("Hartree energy") / _WAVENUMBER,
    "eV": constants.eV / _WAVENUMBER,
    "kJ/mol": 1000 / constants.N_A / _WAVENUMBER,
    "kcal/mol": 1000 * constants.calorie / constants.N_A / _WAVENUMBER,
    "K": constants.k / _WAVENUMBER,
    "meV": constants.milli * constants.eV / _WAVENUMBER,
    "mEh": constants.milli * constants.value("Hartree energy") / _WAVENUMBER,
}
_DEBYE = 1e-21 / constants.c  # coulomb metres
DIPOLES = {
    "debye": 1.0,
    "ea0": constants.e * constants.value("Bohr radius") / _DEBYE,
    "e-angstrom": constants.e * constants.angstrom / _DEBYE,
}
EINSTEIN = 16 * np.pi**3 * 100**3 * _DEBYE**2 / (3 * constants.epsilon_0 * constants.h)
"""Einstein's A, in 1/s, for a wavenumber of 1 cm^-1 and a moment of 1 debye."""
HBAR = constants.hbar / constants.angstrom / (constants.atomic_mass * _WAVENUMBER) ** 0.5
"""In angstrom, cm^-1 and u."""

_INVERSE = r"\s?(?:\^|\*\*)?[{(]?-1[})]?"
_PER_MOLE = rf"(?:\s?/\s?mole?|[\s.*·_]?mole?{_INVERSE}|[\s_]per[\s_]mole?)"
# A bare A or K could be the name of a state, so those count only in brackets, after a slash or on their own.
_LETTER = r"(?-i:(?<=[(\[/]){0}|(?<=/ ){0}|^{0}$)"
_SPELLINGS = {
    "angstrom": r"[aå]ngstr(?:o|ö|oe)ms?|angs?|å|" + _LETTER.format("A"),
    "bohr": r"bohrs?|a_?0",
    "nm": r"nm|nanomet(?:er|re)s?",
    "pm": r"pm|picomet(?:er|re)s?",
    "cm-1": rf"cm{_INVERSE}|1/cm|wavenumbers?",
    "hartree": r"hartrees?|(?-i:E_?h|Ha)",
    "eV": r"ev|electron\s?volts?",
    "kJ/mol": "kj" + _PER_MOLE,
    "kcal/mol": "kcal" + _PER_MOLE,
    "K": r"kelvin|" + _LETTER.format("K"),
    "meV": r"(?-i:m)ev|milli-?electron\s?volts?",  # MeV is another unit
    "mEh": r"(?-i:mE_?h|mHa?)|(?:(?-i:m)|milli-?)hartrees?",
    "atomic": r"a\.u\.?|(?-i:au)|atomic\sunits?",
}
_DIPOLE_SPELLINGS = {
    "debye": r"debyes?|" + _LETTER.format("D"),
    "ea0": rf"e[\s.*·_-]?(?:{_SPELLINGS['bohr']})",
    "e-angstrom": rf"e[\s.*·_-]?(?:{_SPELLINGS['angstrom']}|(?-i:A))",
}
_FACTOR = re.compile(r"(?<![\w.])\d*\.?\d*(?:\d\d|\d\.|\.\d|\de-?\d)|[x×*]\s?10|=\s?-?\d|milli|micro|kilo", re.I)


class Quantity(NamedTuple):
    """What a column may hold."""

    name: str
    plural: str
    sizes: dict[str, float]
    atomic_unit: str
    spellings: dict[str, str]  # of all units that a header with this quantity may name

    @property
    def any_unit(self) -> re.Pattern[str]:
        choices = "|".join(f"({pattern})" for pattern in self.spellings.values())
        return re.compile(rf"(?<![^\W_])(?:{choices})(?![^\W_])", re.I)

    def spelled(self, match: re.Match[str]) -> str:
        return list(self.spellings)[(match.lastindex or 1) - 1]

    def standard(self, name: str) -> str | None:
        """The name of one of its units. "atomic" fits any quantity."""
        return self.atomic_unit if name == "atomic" else name if name in self.sizes else None


LENGTH = Quantity("length", "lengths", LENGTHS, "bohr", _SPELLINGS)
ENERGY = Quantity("energy", "energies", ENERGIES, "hartree", _SPELLINGS)
DIPOLE = Quantity("dipole", "dipoles", DIPOLES, "ea0", _DIPOLE_SPELLINGS | _SPELLINGS)


def plain(text: str) -> str:
    """Text with superscripts, odd spaces and the many minus signs in their plain forms."""
    text = unicodedata.normalize("NFKC", text)
    return re.sub("[\u200b\ufeff\x1a]", "", re.sub("[\u2010-\u2015\u2212]", "-", text))


def unit_names(units: Any, quantity: Quantity = ENERGY) -> tuple[str, str]:
    """The standard names of the units of r and of a quantity, which may also come as one string with a comma."""
    given = checks.pair("units", units.split(",") if isinstance(units, str) else units)
    names = []
    for unit, kind in zip(given, (LENGTH, quantity), strict=True):
        match = kind.any_unit.fullmatch(plain(str(unit)).strip())
        if not (name := match and kind.standard(kind.spelled(match))):
            raise ValueError(
                f"units must be those of length and {quantity.name}, the {kind.name} one of {', '.join(kind.sizes)} "
                f"or au, got {unit!r}."
            )
        names.append(name)
    return names[0], names[1]


def units_in(label: str, quantity: Quantity) -> list[str]:
    """Those that a header names, in order.

    It names none if it has a factor, as in "V / 1000 cm-1", or is a remark such as "De = 4.7 eV".
    """
    if _FACTOR.search(quantity.any_unit.sub(" ", label)):
        return []
    return [quantity.spelled(match) for match in quantity.any_unit.finditer(label)]


def resolve(length: str, other: str, quantity: Quantity) -> tuple[str, str] | None:
    """A header's units as standard names, or None unless they are those of r and of the quantity."""
    first, second = LENGTH.standard(length), quantity.standard(other)
    return (first, second) if first and second else None


def _mass(atom: Any) -> Any:
    if not isinstance(atom, str):
        return checks.positive("Each of masses", atom)
    name = plain(atom).strip()
    if re.fullmatch(r"[-+\d.eE]*\d\.?", name):
        return checks.positive("Each of masses", float(name))
    name = {"D": "2H", "T": "3H"}.get(name, name)
    match = re.fullmatch(r"(?P<A>\d+)-?(?P<X>[A-Z][a-z]?)", name) or re.fullmatch(
        r"(?P<X>[A-Z][a-z]?)-?(?P<A>\d+)", name
    )
    try:
        if match:
            return periodictable.elements.symbol(match["X"])[int(match["A"])].mass
    except (ValueError, KeyError, TypeError):
        pass
    raise ValueError(f"Each of masses must be a number in u or a known isotope, such as '1H' or '35Cl', got {atom!r}.")


def reduced_mass(masses: Any) -> Any:
    """In u, from a pair of masses or isotope names, which stand for neutral atoms. A single number is returned.

    >>> round(reduced_mass(("1H", "35Cl")), 6)
    0.979593
    """
    if isinstance(masses, str):
        masses = masses.split(",")
    if not isinstance(masses, list | tuple) and np.ndim(masses) == 0:
        return checks.positive("The reduced mass", masses)
    first, second = map(_mass, checks.pair("masses", masses))
    return first * second / (first + second)

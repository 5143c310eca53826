"""Units and masses: their names, their sizes, and how a table's header spells them."""

import re
import unicodedata
from typing import Any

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
}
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
    "atomic": r"a\.u\.?|(?-i:au)|atomic\sunits?",
}
_ANY_UNIT = re.compile(rf"(?<![^\W_])(?:{'|'.join(f'({pattern})' for pattern in _SPELLINGS.values())})(?![^\W_])", re.I)
_ATOMIC = {"length": "bohr", "energy": "hartree"}


def plain(text: str) -> str:
    """Text with superscripts, odd spaces and the many minus signs in their plain forms."""
    text = unicodedata.normalize("NFKC", text)
    return re.sub("[\u200b\ufeff\x1a]", "", re.sub("[\u2010-\u2015\u2212]", "-", text))


def _name(match: re.Match[str]) -> str:
    return list(_SPELLINGS)[(match.lastindex or 1) - 1]


def unit_names(units: Any) -> tuple[str, str]:
    """The standard names of a (length, energy) pair, which may also come as one string with a comma."""
    given = checks.pair("units", units.split(",") if isinstance(units, str) else units)
    names = []
    for unit, kind, known in zip(given, _ATOMIC, (LENGTHS, ENERGIES), strict=True):
        match = _ANY_UNIT.fullmatch(plain(str(unit)).strip())
        name = match and _name(match).replace("atomic", _ATOMIC[kind])
        if name not in known:
            raise ValueError(
                f"units must be a length and an energy, the {kind} one of {', '.join(known)}, got {unit!r}."
            )
        names.append(str(name))
    return names[0], names[1]


def units_in(label: str, width: int) -> list[str] | None:
    """The unit of each of `width` columns, if this header line leaves no doubt. "atomic" fits either kind."""
    if re.search(
        r"(?<![\w.])\d*\.?\d*(?:\d\d|\d\.|\.\d|\de-?\d)|[x×*]\s?10|=\s?-?\d|milli|micro|kilo",
        _ANY_UNIT.sub(" ", label),
        re.I,
    ):
        return None  # a factor, as in "V / 1000 cm-1", or a remark such as "De = 4.7 eV"
    found = [_name(match) for match in _ANY_UNIT.finditer(label)]
    return found if len(found) == width else None


def resolve(length: str, energy: str) -> tuple[str, str] | None:
    """A header's units for r and V as standard names, or None unless they are a length and an energy."""
    length, energy = length.replace("atomic", _ATOMIC["length"]), energy.replace("atomic", _ATOMIC["energy"])
    return (length, energy) if length in LENGTHS and energy in ENERGIES else None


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

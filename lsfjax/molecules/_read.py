"""`read_curve` and `read_dipole`: choose two columns of a file's table, and find their units."""

import contextlib
import math
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

from lsfjax._base import checks

from . import _units
from ._curve import Curve, curve_from_lines
from ._dipole import Dipole, dipole_from_lines
from ._points import Source
from ._table import Table, decode, parse
from ._units import DIPOLE, ENERGY, Quantity

MAX_FILE_BYTES = 4 * 2**20
_MOST_LISTED = 10
_ERRORS = re.compile(
    r"(?<![a-z])(?:err|unc|sig|std|stdev|sd\b)|[σ±]|\+/?-|^\W*(?:d|δ|delta_?|u\()[VEUR](?![a-z])", re.I
)
_ENERGIES = re.compile(r"\W*(?:[VEUW](?![a-z])|[Ee]nerg|[Pp]ot)")

Path = str | os.PathLike[str]
Columns = Sequence[int] | Literal["pairs"] | None


class _Point(NamedTuple):
    value: float
    line: int


class _Read(NamedTuple):
    r: list[float]
    values: list[float]
    units: tuple[str, str]
    source: Source


def read_curve(
    path: Path,
    units: tuple[str, str] | str | None = None,
    *,
    columns: Columns = None,
    degree: int = 5,
    tail_power: float = 6,
    limit: float | None = None,
) -> Curve:
    """Read a text table of r and V, of at most 4 MiB, as a `Curve`.

    Args:
        units: The file's units of length and energy, such as ("bohr", "hartree"). They may be left out if the
            line above the data names those of the chosen columns.
        columns: Those of r and V, counted from 1; needed if there are more than two and the header does not
            settle it. "pairs" reads any number of pairs a line.
            Pairs may be listed too, and may share a column, as turning points do: (3, 2, 4, 2).
        degree: With `tail_power` and `limit`, as in `Curve`.

    Raises:
        ValueError: For anything ambiguous or malformed, with the line and the cause.
    """
    read = _read(path, units, columns, ENERGY)
    with _naming(path):
        return curve_from_lines(read.r, read.values, read.units, degree, tail_power, limit, read.source)


def read_dipole(
    path: Path, units: tuple[str, str] | str | None = None, *, columns: Columns = None, degree: int = 5
) -> Dipole:
    """Read a table of r and a dipole moment, as `read_curve` does. The moment's unit is "debye" or "au"."""
    read = _read(path, units, columns, DIPOLE)
    with _naming(path):
        return dipole_from_lines(read.r, read.values, read.units, degree, read.source)


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def _read(path: Path, units: Any, columns: Any, quantity: Quantity) -> _Read:
    given = None if units is None else _units.unit_names(units, quantity)
    with open(path, "rb") as file:
        content = file.read(MAX_FILE_BYTES + 1)
    with _naming(path):
        if len(content) > MAX_FILE_BYTES:
            raise ValueError(f"it is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB. Thin the table out.")
        table = parse(decode(content))
        pairs = _pairs(table, columns, quantity)
        points, left_out = _points(table, pairs, quantity, ragged=isinstance(columns, str))
        stated = _header_units(table, pairs, quantity, needed=given is None)
        if not (chosen := given or stated):
            example = f"angstrom,{next(iter(quantity.sizes))}"
            raise ValueError(
                "its header does not name the units of the chosen columns, and units are never guessed. Give those of "
                f"length and {quantity.name}, as in units='{example}' or {_flag('units', quantity)} {example}. "
                f"Convert any {quantity.name} that is in none of {', '.join(quantity.sizes)}."
            )
    notes = [
        f"left out {len(lines)} rows with {cause}, on line {_listed(lines)}."
        for cause, lines in left_out.items()
        if lines
    ]
    if given and stated and given != stated:
        notes.append(f"read in {given} as asked, but its header says {stated}.")
    for note in notes:
        warnings.warn(f"{os.fspath(path)}: {note}", stacklevel=3)
    source = Source(os.fspath(path), [point.line for point in points.values()])
    return _Read(list(points), [point.value for point in points.values()], chosen, source)


def _flag(name: str, quantity: Quantity) -> str:
    return f"--dipole-{name}" if quantity is DIPOLE else f"--{name}"


def _listed(lines: list[int]) -> str:
    return ", ".join(map(str, lines[:_MOST_LISTED])) + ", ..." * (len(lines) > _MOST_LISTED)


def _pairs(table: Table, columns: Any, quantity: Quantity) -> list[tuple[int, int]]:
    """The columns of r and of the quantity, from 0."""
    if columns is None:
        return [_only_pair(table, quantity)]
    if isinstance(columns, str):
        checks.choice("columns, if not numbers,", columns, ["pairs"])
        chosen = list(range(table.width + table.width % 2))
    else:
        chosen = [checks.integer("Each of columns", column, 1, table.width) - 1 for column in columns]
    of_r, of_values = chosen[::2], chosen[1::2]
    if not chosen or len(chosen) % 2 or len(set(of_r)) < len(of_r) or set(of_r) & set(of_values):
        raise ValueError(f"columns must come in pairs (r, V), with no column of r used twice, got {tuple(columns)}.")
    return list(zip(of_r, of_values, strict=True))


def _only_pair(table: Table, quantity: Quantity) -> tuple[int, int]:
    names, filled = _column_units(table, quantity), table.filled
    fitting = [(i, j) for i in names for j in names if i != j and _units.resolve(names[i], names[j], quantity)]
    if len(filled) == 2:  # the header may show that r comes second
        return fitting[0] if fitting else (filled[0], filled[1])
    titles = dict(enumerate(table.titles))
    fitting = [pair for pair in fitting if not any(_ERRORS.search(titles.get(i, "")) for i in pair)]
    if len(fitting) == 1 and (quantity is DIPOLE or _is_the_only_curve(titles, *fitting[0])):
        return fitting[0]
    row, flag = max(table.rows, key=lambda row: sum(map(bool, row.cells))), _flag("columns", quantity)
    raise ValueError(
        f"line {row.line} has {len(row.cells)} columns. Choose those of r and the {quantity.name}, as in "
        f"columns=(1, 2) or {flag} 1,2. If a line holds several such pairs, pass columns='pairs' or {flag} pairs."
    )


def _is_the_only_curve(titles: dict[int, str], of_r: int, of_V: int) -> bool:
    """A header may give one unit for several curves, as in "r (bohr), X, A (hartree)"."""
    others = {i: title for i, title in titles.items() if i not in (of_r, of_V) and not _ERRORS.search(title)}
    return bool(titles) and not any(of_r < i < of_V or _ENERGIES.match(title) for i, title in others.items())


def _points(
    table: Table, pairs: list[tuple[int, int]], quantity: Quantity, *, ragged: bool
) -> tuple[dict[float, _Point], dict[str, list[int]]]:
    """The point at each r, and the lines that are left out, by their cause."""
    points: dict[float, _Point] = {}
    width, empty, at_origin = table.width, [], []
    for line, cells in table.rows:
        may_be_short = ragged or (len(pairs) > 1 and line == table.rows[-1].line)
        # Between spaces nothing marks an empty cell, and a separator that is missing may have run two together.
        if len(cells) < (width if table.separator == " " else 2) and not (may_be_short and len(cells) % 2 == 0):
            raise _unclear(line, cells, f"{len(cells)} of the {width} columns")
        if ragged and table.separator == " " and len(cells) % 2:
            raise _unclear(line, cells, f"{len(cells)} numbers, which do not make pairs")
        for pair in pairs:
            texts = [cells[i] if i < len(cells) else "" for i in pair]
            r = _cell(table, line, pair[0], texts[0])
            if r == 0:  # where a curve is often infinite
                at_origin.append(line)
                continue
            value = _cell(table, line, pair[1], texts[1])
            if r is None and value is None:
                continue
            if r is None or r < 0:
                raise ValueError(
                    f"line {line}: r in column {pair[0] + 1} must be positive, got {texts[0]!r}. Mend the line, or "
                    f"choose other columns with columns= or {_flag('columns', quantity)}."
                )
            if value is None:
                empty.append(line)
            elif points.setdefault(r, _Point(value, line)).value != value:
                raise ValueError(
                    f"line {points[r].line} and line {line} give r = {texts[0]} two {quantity.plural}, "
                    f"{points[r].value!r} and {value!r}. Remove one, or put # in front of it."
                )
    return points, {f"no {quantity.name}": empty, "r = 0": at_origin}


def _unclear(line: int, cells: list[str], what: str) -> ValueError:
    return ValueError(
        f"line {line} has {what}, so it is unclear which are missing: {' '.join(cells)[:60]!r}. "
        "Mend it, or put # in front of it."
    )


def _cell(table: Table, line: int, column: int, text: str) -> float | None:
    value = table.number(text)
    if text and (value is None or not math.isfinite(value)):
        raise ValueError(
            f"line {line}, column {column + 1}: {text[:40]!r} is not a finite number with the decimal mark "
            f"{table.decimal!r}. Mend it, or put # in front of the line."
        )
    return value


def _column_units(table: Table, quantity: Quantity) -> dict[int, str]:
    """Those that the line above the data names: column by column, or else one for each of them."""
    by_title = {i: _units.units_in(title, quantity) for i, title in enumerate(table.titles)}
    in_order, filled = _units.units_in(table.header, quantity), table.filled
    if len(in_order) == len(filled):
        return dict(zip(filled, in_order, strict=True))
    return {i: names[0] for i, names in by_title.items() if len(names) == 1}


def _header_units(
    table: Table, pairs: list[tuple[int, int]], quantity: Quantity, *, needed: bool
) -> tuple[str, str] | None:
    names = _column_units(table, quantity)
    if not names and len(pairs) > 1 and pairs == [(i, i + 1) for i in range(0, table.width, 2)]:
        for_all = _units.units_in(table.header, quantity)
        return _units.resolve(for_all[0], for_all[1], quantity) if len(for_all) == 2 else None
    found = {(names.get(r, ""), names.get(value, "")) for r, value in pairs}
    if len(found) > 1 and (needed or all(map(all, found))):
        raise ValueError(
            f"its header gives the chosen columns different units: {table.header!r}. Choose columns that agree."
        )
    return _units.resolve(*max(found), quantity)

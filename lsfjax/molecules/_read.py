"""`read_curve`: choose r and V from a file's table, and find their units."""

import math
import os
import warnings
from collections.abc import Sequence
from typing import Any

from lsfjax._base import checks

from . import _units
from ._curve import Curve
from ._table import Table, decode, parse

MAX_FILE_BYTES = 4 * 2**20


def read_curve(
    path: str | os.PathLike[str],
    units: tuple[str, str] | str | None = None,
    *,
    columns: Sequence[int] | None = None,
    degree: int = 5,
    tail_power: float = 6,
) -> Curve:
    """Read a text table of r and V, of at most 4 MiB, as a `Curve`.

    Args:
        units: The file's units of length and energy, such as ("bohr", "hartree"). They may be left out if the
            line above the data names the unit of every column.
        columns: Those of r and V, counted from 1; needed if there are more than two. Several pairs on a line
            are read by listing them all: (1, 2, 3, 4).
        degree: With `tail_power`, as in `Curve`.

    Raises:
        ValueError: For anything ambiguous or malformed, with the line and the cause.
    """
    given = None if units is None else _units.unit_names(units)
    with open(path, "rb") as file:
        content = file.read(MAX_FILE_BYTES + 1)
    try:
        if len(content) > MAX_FILE_BYTES:
            raise ValueError(f"it is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB. Thin the table out.")
        table = parse(decode(content))
        pairs = _pairs(table, columns)
        points, empty = _points(table, pairs)
        stated = _header_units(table, pairs)
        if not (given or stated):
            raise ValueError(
                "its header does not name one unit for each column, and units are never guessed. Give the units "
                "of length and energy, as in units='angstrom,cm-1' or --units angstrom,cm-1."
            )
        curve = Curve(
            list(points), [V for V, _ in points.values()], given or stated, degree=degree, tail_power=tail_power
        )
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None
    if empty:
        listed = ", ".join(map(str, empty[:10])) + ", ..." * (len(empty) > 10)
        warnings.warn(f"{os.fspath(path)}: left out {len(empty)} rows with no energy, on line {listed}.", stacklevel=2)
    if given and stated and given != stated:
        warnings.warn(f"{os.fspath(path)}: read in {given} as asked, but its header says {stated}.", stacklevel=2)
    return curve


def _width(table: Table) -> int:
    return max(len(row.cells) for row in table.rows)


def _filled(table: Table) -> list[int]:
    return sorted({i for row in table.rows for i, cell in enumerate(row.cells) if cell})


def _pairs(table: Table, columns: Any) -> list[tuple[int, int]]:
    """The columns of r and V, from 0."""
    if columns is None:
        if len(chosen := _filled(table)) > 2:
            row = max(table.rows, key=lambda row: sum(map(bool, row.cells)))
            raise ValueError(
                f"line {row.line} has {len(row.cells)} columns. Choose those of r and V, as in columns=(1, 2) or "
                "--columns 1,2; if a line holds several (r, V) pairs, list them all, as in 1,2,3,4."
            )
        names = _column_units(table)
        if (
            names
            and not _units.resolve(*(names[i] for i in chosen))
            and _units.resolve(*(names[i] for i in chosen[::-1]))
        ):
            chosen.reverse()  # the header shows that the energy comes first
    else:
        chosen = [checks.integer("Each of columns", column, 1, _width(table)) - 1 for column in columns]
        if not chosen or len(chosen) % 2 or len(set(chosen)) < len(chosen):
            raise ValueError(f"columns must be distinct and come in pairs (r, V), got {tuple(columns)}.")
    return list(zip(chosen[::2], chosen[1::2], strict=True))


def _points(table: Table, pairs: list[tuple[int, int]]) -> tuple[dict[float, tuple[float, int]], list[int]]:
    """V and its line for each r, and the lines that have an r but no V."""
    points: dict[float, tuple[float, int]] = {}
    width, empty = _width(table), []
    for line, cells in table.rows:
        last_of_pairs = len(pairs) > 1 and line == table.rows[-1].line and len(cells) % 2 == 0
        # Between spaces nothing marks an empty cell, and a separator that is missing may have run two together.
        if len(cells) < (width if table.separator == " " else 2) and not last_of_pairs:
            raise ValueError(
                f"line {line} has {len(cells)} of the {width} columns, so it is unclear which are missing: "
                f"{' '.join(cells)[:60]!r}. Mend it, or put # in front of it."
            )
        for pair in pairs:
            texts = [cells[i] if i < len(cells) else "" for i in pair]
            r, V = (_cell(table, line, column, text) for column, text in zip(pair, texts, strict=True))
            if r is None and V is None:
                continue
            if r is None or r <= 0:
                raise ValueError(f"line {line}: r in column {pair[0] + 1} must be positive, got {texts[0]!r}.")
            if V is None:
                empty.append(line)
            elif points.setdefault(r, (V, line))[0] != V:
                raise ValueError(
                    f"line {points[r][1]} and line {line} give r = {texts[0]} two energies, {points[r][0]!r} and "
                    f"{V!r}. Remove one, or put # in front of it."
                )
    return points, empty


def _cell(table: Table, line: int, column: int, text: str) -> float | None:
    value = table.number(text)
    if text and (value is None or not math.isfinite(value)):
        raise ValueError(
            f"line {line}, column {column + 1}: {text[:40]!r} is not a finite number with the decimal mark "
            f"{table.decimal!r}. Mend it, or put # in front of the line."
        )
    return value


def _column_units(table: Table) -> dict[int, str]:
    """The unit of each column, if the line above the data names them all."""
    filled = _filled(table)
    names = _units.units_in(table.labels[0], len(filled)) if table.labels else None
    return dict(zip(filled, names, strict=True)) if names else {}


def _header_units(table: Table, pairs: list[tuple[int, int]]) -> tuple[str, str] | None:
    names = _column_units(table)
    found = {(names.get(r, ""), names.get(V, "")) for r, V in pairs}
    if len(found) > 1:
        raise ValueError(f"its header gives the chosen columns different units: {table.labels[0]!r}.")
    return _units.resolve(*found.pop())

"""A command's result as text, JSON or CSV."""

import csv
import json
import math
import sys
from typing import Any, NamedTuple

import numpy as np

_DIGITS = 5  # significant ones, that a small number keeps
_SMALLEST_PLAIN = 1e-3


class Report(NamedTuple):
    title: str | None  # of the table, if there is one
    columns: dict[str, np.ndarray]
    numbers: dict[str, float]


class _Style(NamedTuple):
    unit: str
    form: str


_ENERGY, _CONSTANT, _ERROR = _Style("cm-1", ".4f"), _Style("cm-1", ".6f"), _Style("cm-1", ".1e")
_STYLES = {
    **dict.fromkeys(["energy", "wavenumber", "asymptote", "upper_asymptote", "D_e", "D_0", "omega_e"], _ENERGY),
    **dict.fromkeys(["B", "B_e", "alpha_e", "omega_e_x_e"], _CONSTANT),
    "error": _ERROR,
    "D": _Style("cm-1", ".5e"),
    "width": _Style("cm-1", ".4e"),
    "r_mean": _Style("angstrom", ".5f"),
    "r_e": _Style("angstrom", ".6f"),
    "factor": _Style("", ".6f"),
    "moment": _Style("debye", ".5e"),
    "moment_error": _ERROR._replace(unit="debye"),
    "A": _Style("s-1", ".5e"),
}
_PLAIN = _Style("", "")


def show(report: Report, style: str) -> None:
    title, columns, numbers = report
    rows = list(zip(*(column.tolist() for column in columns.values()), strict=True))
    if style == "json":
        table = {title: [_for_json(columns, row) for row in rows]} if title else {}
        print(json.dumps(table | _for_json(numbers, numbers.values()), indent=1))
    elif style == "csv":
        csv.writer(sys.stdout, lineterminator="\n").writerows(
            [columns, *rows] if title else [numbers, numbers.values()]
        )
    elif title:
        _aligned([[_title(name), *(_cell(name, v) for v in values.tolist())] for name, values in columns.items()])
        for name, value in numbers.items():
            print(f"# {_title(name)}: {_cell(name, value)}")
    else:
        _aligned([list(map(_title, numbers)), [_cell(name, value) for name, value in numbers.items()]])


def _for_json(names: Any, values: Any) -> dict[str, Any]:
    """JSON has no NaN and no infinity."""
    return {name: value if math.isfinite(value) else None for name, value in zip(names, values, strict=True)}


def _title(name: str) -> str:
    return "/".join(filter(None, [name, _STYLES.get(name, _PLAIN).unit]))


def _cell(name: str, value: Any) -> str:
    if isinstance(value, bool):
        return ("no", "yes")[value]
    form = _STYLES.get(name, _PLAIN).form
    if form.endswith("f") and 0 < abs(value) < 10.0 ** (_DIGITS - 1 - int(form[1:-1])):
        form = f"#.{_DIGITS}g" if abs(value) >= _SMALLEST_PLAIN else f".{_DIGITS - 1}e"
    return format(value, form)


def _aligned(columns: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in columns]
    for row in zip(*columns, strict=True):
        print("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))

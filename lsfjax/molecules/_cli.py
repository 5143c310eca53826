"""The `lsfjax` command, a shell over `lsfjax.molecules`."""

import argparse
import csv
import json
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from lsfjax._base.errors import SolveError
from lsfjax._base.version import __version__
from lsfjax._spectrum import picture_of

from ._curve import Curve, interpolant_of
from ._diatomic import franck_condon, levels, spectrum_at
from ._plot import plot_factors, plot_levels
from ._read import read_curve

_MOST_J = 2000
_FORMATS = {"energy": ".4f", "error": ".1e", "B": ".6f", "r_mean": ".5f", "wavenumber": ".4f", "factor": ".6f"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"lsfjax: error: {message} (see {self.prog} --help)\n")


def _columns(text: str) -> list[int]:
    try:
        return [int(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected column numbers such as 1,3, got {text!r}") from None


def _rotations(text: str) -> list[int]:
    try:
        bounds = [[int(end) for end in part.split(":", 1)] for part in text.split(",")]
    except ValueError:
        bounds = []
    if not bounds or not all(0 <= ends[0] <= ends[-1] <= _MOST_J for ends in bounds):
        raise argparse.ArgumentTypeError(f"expected J up to {_MOST_J} as in 3, 0:10 or 0,2,4, got {text!r}")
    return [J for ends in bounds for J in range(ends[0], ends[-1] + 1)]


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="lsfjax", description="Bound levels of a diatomic molecule from a tabulated curve.")
    parser.add_argument("--version", action="version", version=f"lsfjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    about = "Energies are in cm^-1 on the file's own zero, and lengths in angstrom."
    levels = commands.add_parser("levels", help="the bound levels of one curve", description=about)
    levels.add_argument("file", metavar="FILE", help="a text table of r and V")
    factors = commands.add_parser("franck-condon", help="Franck-Condon factors between two curves", description=about)
    factors.add_argument("file", metavar="LOWER", help="the table of the lower state")
    factors.add_argument("upper", metavar="UPPER", nargs="?", help="that of the upper state, if another file")
    for command in (levels, factors):
        add = command.add_argument
        add(
            "--units",
            metavar="LENGTH,ENERGY",
            help="angstrom, bohr, nm or pm, then cm-1, hartree, eV, kJ/mol, kcal/mol or K; "
            "needed unless the header names them",
        )
        mass = command.add_mutually_exclusive_group(required=True)
        mass.add_argument("--masses", metavar="A,B", help="two isotopes or masses in u, as in 1H,35Cl")
        mass.add_argument("--reduced-mass", metavar="U", type=float, help="in u, in place of --masses")
        add("--columns", metavar="R,V", type=_columns, help="those of r and V, from 1; needed if there are over two")
        add("--J", type=_rotations, default=[0], help="3, 0,2,4 or 0:10, which includes 10 (default: 0)")
        add("--degree", type=int, default=5, help="of the spline (default: 5)")
        add("--tail-power", metavar="N", type=float, default=6, help="V goes as r^-N past the table (default: 6)")
        style = command.add_mutually_exclusive_group()
        style.add_argument("--json", action="store_true", help="print JSON")
        style.add_argument("--csv", action="store_true", help="print CSV")
        add("--plot", metavar="OUT.png", help="draw the result for the first J")
    factors.add_argument("--upper-columns", metavar="R,V", type=_columns, help="if they differ from --columns")
    factors.add_argument("--upper-units", metavar="LENGTH,ENERGY", help="if they differ from --units")
    return parser


def _curve(options: argparse.Namespace, path: str, units: str | None, columns: list[int] | None) -> Curve:
    return read_curve(path, units, columns=columns, degree=options.degree, tail_power=options.tail_power)


def _levels(options: argparse.Namespace, masses: Any) -> tuple[str, dict[str, list], Any]:
    curve = _curve(options, options.file, options.units, options.columns)
    found = levels(curve, masses, options.J)
    columns = {"v": found.v, "J": found.J, "energy": found.energies, "error": found.errors, "B": found.B}
    columns |= {"r_mean": found.r_mean, "extrapolated": found.extrapolated}
    table = {name: column.tolist() for name, column in columns.items()}
    return (
        "levels",
        table,
        lambda: plot_levels(picture_of(spectrum_at(found, options.J[0])), interpolant_of(curve).zero),
    )


def _factors(options: argparse.Namespace, masses: Any) -> tuple[str, dict[str, list], Any]:
    if options.upper is None and options.upper_columns is None:
        raise ValueError("franck-condon needs two curves: name a second file, or pass --upper-columns.")
    lower = _curve(options, options.file, options.units, options.columns)
    upper = _curve(
        options,
        options.upper or options.file,
        options.upper_units or options.units,
        options.upper_columns or options.columns,
    )
    results = {J: franck_condon(lower, upper, masses, J) for J in options.J}
    rows = [
        (
            u,
            v,
            J,
            float(up.energies[u] - down.energies[v]),
            float(result.factors[u, v]),
            bool(up.extrapolated[u] | down.extrapolated[v]),
        )
        for J, result in results.items()
        for up, down in [(result.upper, result.lower)]
        for u in range(len(up.v))
        for v in range(len(down.v))
    ]
    names = ["upper_v", "lower_v", "J", "wavenumber", "factor", "extrapolated"]
    table = {name: [row[i] for row in rows] for i, name in enumerate(names)}
    return "factors", table, lambda: plot_factors(results[options.J[0]].factors)


def _print(title: str, table: dict[str, list], options: argparse.Namespace) -> None:
    rows = list(zip(*table.values(), strict=True))
    if options.json:
        print(json.dumps({title: [dict(zip(table, row, strict=True)) for row in rows]}, indent=1))
    elif options.csv:
        csv.writer(sys.stdout, lineterminator="\n").writerows([list(table), *rows])
    else:
        units = {"energy": "/cm-1", "error": "/cm-1", "B": "/cm-1", "wavenumber": "/cm-1", "r_mean": "/angstrom"}
        columns = [
            [
                name + units.get(name, ""),
                *(("no", "yes")[v] if isinstance(v, bool) else format(v, _FORMATS.get(name, "")) for v in values),
            ]
            for name, values in table.items()
        ]
        for line in zip(*([cell.rjust(max(map(len, column))) for cell in column] for column in columns), strict=True):
            print("  ".join(line))


def _say(kind: str, message: Any) -> None:
    print(f"lsfjax: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    run = _levels if options.command == "levels" else _factors
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            title, table, draw = run(options, options.reduced_mass if options.masses is None else options.masses)
            if options.plot:
                draw().savefig(options.plot, dpi=150)
        _print(title, table, options)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, TypeError, OSError, ImportError, SolveError) as error:
        _say("error", f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else error)
        return 1
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        _say("warning", message)
    if not table["J"]:
        _say("warning", "No level is bound. Check the units, the columns and the masses.")
    return 0

"""The `lsfjax` command's flags, and its way in and out."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from lsfjax._base.errors import SolveError
from lsfjax._base.version import __version__

from ._commands import COMMANDS
from ._levels import ZEROS
from ._report import show

_MOST_J = 2000
_ABOUT = "Energies are in cm^-1, and lengths in angstrom."
_NEGATIVE = re.compile(r"-\.?\d")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"lsfjax: error: {message} (see {self.prog} --help)\n")


def _columns(text: str) -> list[int] | str:
    try:
        return text if text == "pairs" else [int(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected column numbers such as 1,3, or pairs, got {text!r}") from None


def _quantum_numbers(text: str) -> list[int]:
    try:
        bounds = [[int(end) for end in part.split(":", 1)] for part in text.split(",")]
    except ValueError:
        bounds = []
    if not bounds or not all(0 <= ends[0] <= ends[-1] <= _MOST_J for ends in bounds):
        raise argparse.ArgumentTypeError(f"expected numbers up to {_MOST_J} as in 3, 0:10 or 0,2,4, got {text!r}")
    return [J for ends in bounds for J in range(ends[0], ends[-1] + 1)]


def _energy(text: str) -> float:
    """It may be copied from a table with Fortran's exponents."""
    try:
        return float(text.lower().replace("d", "e"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number, got {text!r}") from None


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="lsfjax", description="The spectrum of a diatomic molecule from tabulated curves.")
    parser.add_argument("--version", action="version", version=f"lsfjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str, *groups: Any) -> Any:
        made = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}. {_ABOUT}")
        made.add_argument("file", metavar="LOWER" if _upper_flags in groups else "FILE", help="a text table of r and V")
        for add_flags in (_curve_flags, *groups):
            add_flags(made)
        return made.add_argument

    add = command("levels", "the levels of one curve", _level_flags)
    add("--quasibound", action="store_true", help="add the levels behind a barrier, and a width for each level")
    add("--wavefunctions", metavar="OUT.csv", help="write r and the wavefunctions, one column a level")
    add("--v", type=_quantum_numbers, help="the levels whose wavefunctions are written, as for --J (default: all)")
    command("constants", "the equilibrium constants of one curve")
    command("franck-condon", "Franck-Condon factors between two curves", _level_flags, _upper_flags)
    add = command("lines", "the P and R lines of one or two Sigma states, by lower J", _level_flags, _upper_flags)
    add("--dipole", metavar="FILE", required=True, help="a text table of r and the dipole or transition moment")
    add("--dipole-units", metavar="LENGTH,DIPOLE", help="as in angstrom,debye or bohr,au, unless its header has them")
    add("--dipole-columns", metavar="R,MU", type=_columns, help="as --columns, for that table")
    return parser


def _curve_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "--units",
        metavar="LENGTH,ENERGY",
        help="angstrom, bohr, nm or pm, then cm-1, hartree, mEh, eV, meV, kJ/mol, kcal/mol or K; "
        "needed unless the header names them",
    )
    mass = command.add_mutually_exclusive_group(required=True)
    mass.add_argument("--masses", metavar="A,B", help="two isotopes or masses in u, as in 1H,35Cl")
    mass.add_argument("--reduced-mass", metavar="U", type=float, help="in u, in place of --masses")
    add("--columns", metavar="R,V", type=_columns, help="those of r and V, from 1, or pairs for several pairs a line")
    add("--degree", type=int, default=5, help="of the spline: 1, 3, 5, 7 or 9 (default: 5)")
    add("--tail-power", metavar="N", type=float, default=6, help="V goes as r^-N past the table (default: 6)")
    add("--limit", metavar="V", type=_energy, help="the asymptote, in the file's unit (default: from the table's end)")
    style = command.add_mutually_exclusive_group()
    style.add_argument("--json", action="store_true", help="print JSON")
    style.add_argument("--csv", action="store_true", help="print CSV")


def _level_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--J", type=_quantum_numbers, default=[0], help="3, 0,2,4 or 0:10, which includes 10 (default: 0)")
    add("--vmax", metavar="V", type=int, help="the highest v to list")
    add("--zero", choices=ZEROS, default="file", help="of energy; ground is v = J = 0 (default: file)")
    add("--plot", metavar="OUT.png", help="draw the result: all lines, or else the first J")


def _upper_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("upper", metavar="UPPER", nargs="?", help="that of the upper state, if another file")
    add("--upper-columns", metavar="R,V", type=_columns, help="if they differ from --columns")
    add("--upper-units", metavar="LENGTH,ENERGY", help="if they differ from --units")
    add("--upper-tail-power", metavar="N", type=float, help="if it differs from --tail-power")
    add("--upper-limit", metavar="V", type=_energy, help="as --limit, which is for the lower curve alone")
    add("--upper-offset", metavar="T", type=_energy, help="the upper curve's --zero above the lower one's, in cm^-1")


def _with_negative_values(arguments: Sequence[str]) -> list[str]:
    """argparse would take -4.6e2 for a flag."""
    joined: list[str] = []
    for argument in arguments:
        is_value = joined and joined[-1] in ("--limit", "--upper-limit", "--upper-offset") and _NEGATIVE.match(argument)
        joined.append(f"{joined.pop()}={argument}" if is_value else argument)
    return joined


def _say(kind: str, message: Any) -> None:
    print(f"lsfjax: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _explained(error: Exception) -> str:
    if isinstance(error, SolveError):  # whose own advice is for Python
        return f"The solver failed on this curve ({error.status.name}). Check --units and --columns, or try --degree 3."
    return f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else str(error)


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(_with_negative_values(sys.argv[1:] if arguments is None else arguments))
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            report = COMMANDS[options.command](options)
        show(report, "json" if options.json else "csv" if options.csv else "text")
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, TypeError, OSError, ImportError, SolveError) as error:
        _say("error", _explained(error))
        return 1
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        _say("warning", message)
    return 0

"""What each subcommand does: a shell over `lsfjax.molecules`."""

import dataclasses
from argparse import Namespace
from typing import Any

import numpy as np

from lsfjax._base.arrays import freeze
from lsfjax._base.errors import warn
from lsfjax._base.progress import progress_bar

from . import _plot
from ._constants import constants
from ._curve import Curve
from ._levels import Levels, levels, rungs_of
from ._read import read_curve, read_dipole
from ._report import Report
from ._transitions import both_levels, factors_between, lines
from ._uncertainty import error_of_the_asymptote, is_on_a_guess
from ._units import reduced_mass

_POINTS_AN_ELEMENT = 64  # in a file of wavefunctions
_MOST_WRITTEN = 2e7  # numbers
_NO_LEVEL = "No level is bound. Check the units, the columns, the masses and J, or set the asymptote with --limit."


def _masses(options: Namespace) -> Any:
    return options.reduced_mass if options.masses is None else options.masses


def _lower(options: Namespace) -> Curve:
    shape = {"degree": options.degree, "tail_power": options.tail_power, "limit": options.limit}
    return read_curve(options.file, options.units, columns=options.columns, **shape)


def _upper(options: Namespace) -> Curve | None:
    if options.upper is None and options.upper_columns is None:
        for name in ("units", "tail_power", "limit", "offset"):
            if getattr(options, f"upper_{name}") is not None:
                flag = f"--upper-{name.replace('_', '-')}"
                raise ValueError(f"{flag} needs two curves: name a second file, or pass --upper-columns.")
        return None
    return read_curve(
        options.upper or options.file,
        options.upper_units or options.units,
        columns=options.upper_columns or options.columns,
        degree=options.degree,
        tail_power=options.tail_power if options.upper_tail_power is None else options.upper_tail_power,
        limit=options.upper_limit,
    )


def _levels(options: Namespace) -> Report:
    if options.v is not None and not options.wavefunctions:
        raise ValueError("--v chooses the levels for --wavefunctions. To end the list, use --vmax.")
    choices = {"vmax": options.vmax, "zero": options.zero, "quasibound": options.quasibound}
    curve = _lower(options)
    found = levels(curve, _masses(options), options.J, **choices)
    _warn_of_gaps(options, found.J)
    _warn_of_the_asymptote(options, curve, found, "The asymptote")
    if options.wavefunctions:
        _write_wavefunctions(options.wavefunctions, found, options.v)
    if options.plot:
        _plot.save_levels(options.plot, curve, reduced_mass(_masses(options)), found, options.J[0])
    columns = {"v": found.v, "J": found.J, "energy": found.energies, "error": found.errors, "B": found.B}
    columns |= {"r_mean": found.r_mean, "extrapolated": found.extrapolated, "D": found.D}
    columns |= {"width": found.widths} if options.quasibound else {}
    return Report("levels", columns, {"asymptote": found.asymptote})


def _warn_of_gaps(options: Namespace, listed: np.ndarray) -> None:
    """Of each J that was asked for, and has no row."""
    missing = sorted(set(options.J) - set(listed.tolist()))
    if not len(listed):
        warn(_NO_LEVEL)
    elif missing:
        which = f"J = {missing[0]}" + f", nor at {len(missing) - 1} more up to J = {missing[-1]}" * (len(missing) > 1)
        warn(f"No level is bound at {which}, so the list has no row there.")


def _warn_of_the_asymptote(options: Namespace, curve: Curve, found: Levels, name: str) -> None:
    """A list that --vmax cuts short does not depend on it, so nothing else has warned, but it is printed."""
    if options.vmax in found.v and options.zero != "limit" and not options.csv and is_on_a_guess(curve):
        warn(
            f"{name} is extrapolated, and may be off by {error_of_the_asymptote(curve):.2g} cm-1 or more, as the table "
            "has not levelled off. Extend the table, or give the asymptote with --limit or --upper-limit."
        )


def _write_wavefunctions(path: str, found: Levels, wanted: list[int] | None) -> None:
    chosen = [(rung, np.isin(rung.v, rung.v if wanted is None else wanted)) for rung in rungs_of(found)]
    chosen = [(rung, rows) for rung, rows in chosen if rows.any()]
    if not chosen or not np.isin(wanted or [], found.v).all():
        listed = f"v goes up to {found.v.max()}" if len(found.v) else "no level is bound"
        raise ValueError(f"There is no such wavefunction to write: {listed}. Change --v, --vmax or --J.")
    r = _points([freeze(rung.spectrum.mesh.edges) for rung, _ in chosen])
    names = [f"v{v}_J{rung.J}" for rung, rows in chosen for v in rung.v[rows]]
    if len(names) * len(r) > _MOST_WRITTEN:
        raise ValueError(f"{len(names)} wavefunctions are too many for one file. Choose some with --v and --J.")
    table = np.vstack([r, *(rung.wavefunctions(r)[rows] for rung, rows in chosen)]).T
    np.savetxt(path, table, fmt="%.10g", delimiter=",", header=",".join(["r", *names]), comments="")


def _points(meshes: list[np.ndarray]) -> np.ndarray:
    """As dense as the finest of the meshes is at each place."""
    edges = np.unique(np.concatenate(meshes))
    middles, densities = (edges[1:] + edges[:-1]) / 2, np.zeros(len(edges) - 1)
    for mesh in meshes:
        densities = np.maximum(densities, np.pad(1 / np.diff(mesh), 1)[np.searchsorted(mesh, middles)])
    counted = np.append(0, np.cumsum(densities * np.diff(edges))) * _POINTS_AN_ELEMENT
    return np.interp(np.linspace(0, counted[-1], round(counted[-1]) + 1), counted, edges)


def _constants(options: Namespace) -> Report:
    return Report(None, {}, dataclasses.asdict(constants(_lower(options), _masses(options))))


def _factors(options: Namespace) -> Report:
    if (upper := _upper(options)) is None:
        raise ValueError("franck-condon needs two curves: name a second file, or pass --upper-columns.")
    choices = {"J": options.J, "vmax": options.vmax, "zero": options.zero}
    lower = _lower(options)
    below, above = both_levels(lower, upper, _masses(options), options.upper_offset, **choices)
    pairs = list(zip(rungs_of(above), rungs_of(below), strict=True))
    factors = [factors_between(*pair) for pair in progress_bar(iterable=pairs, unit=" J", leave=False)]
    if options.plot:
        _plot.save_factors(options.plot, factors[0])
    rows = [np.meshgrid(*(np.flatnonzero(up.J == one.J) for one in (above, below)), indexing="ij") for up, _ in pairs]
    u, v = np.concatenate([np.reshape(pair, (2, -1)) for pair in rows], axis=1)
    _warn_of_gaps(options, above.J[u])
    _warn_of_the_asymptote(options, lower, below, "The asymptote")
    _warn_of_the_asymptote(options, upper, above, "The upper asymptote")
    columns = {"upper_v": above.v[u], "lower_v": below.v[v], "J": above.J[u]}
    columns |= {"wavenumber": above.energies[u] - below.energies[v], "factor": np.concatenate(factors, axis=None)}
    columns |= {"extrapolated": above.extrapolated[u] | below.extrapolated[v]}
    return Report("factors", columns, {"asymptote": below.asymptote, "upper_asymptote": above.asymptote})


def _lines(options: Namespace) -> Report:
    dipole = read_dipole(options.dipole, options.dipole_units, columns=options.dipole_columns, degree=options.degree)
    choices = {"vmax": options.vmax, "zero": options.zero, "upper_offset": options.upper_offset}
    found = lines(_lower(options), _upper(options), _masses(options), dipole, options.J, **choices)
    if not len(found.A):
        warn("No upper level lies above a lower one." if len(found.upper.v) and len(found.lower.v) else _NO_LEVEL)
    else:
        _warn_of_gaps(options, found.lower.J)
    if options.plot:
        _plot.save_lines(options.plot, found)
    columns = {name: getattr(found, name) for name in ("upper_v", "upper_J", "lower_v", "lower_J")}
    columns |= {"wavenumber": found.wavenumbers, "moment": found.moments, "A": found.A}
    return Report("lines", columns | {"moment_error": found.moment_errors, "extrapolated": found.extrapolated}, {})


COMMANDS = {"levels": _levels, "constants": _constants, "franck-condon": _factors, "lines": _lines}

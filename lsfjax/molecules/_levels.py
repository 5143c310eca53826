"""`levels`: the levels of a diatomic molecule, with their constants and their errors."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from lsfjax._base import checks
from lsfjax._base.arrays import freeze
from lsfjax._base.errors import warn
from lsfjax._base.progress import progress_bar
from lsfjax._spectrum import states_of
from lsfjax._states.perturbation import shifts

from ._curve import Curve, interpolant_of
from ._diatomic import checked_curve, kinetic_constant
from ._ladder import Ladder, Rung, density_of
from ._pieces import evaluate
from ._profile import minimum
from ._splines import SAFETY
from ._uncertainty import (
    NOTICEABLE,
    NOTICEABLE_SHARE,
    error_of_the_asymptote,
    gap_that_matters,
    table_errors,
    warn_if_on_a_guess,
    warn_of_ends,
)
from ._units import reduced_mass

Zero = Literal["file", "minimum", "ground", "limit"]
ZEROS = get_args(Zero)


@dataclasses.dataclass(frozen=True, eq=False)
class Levels:
    """NumPy arrays with one entry a level, by J and then by v."""

    v: np.ndarray
    J: np.ndarray
    energies: np.ndarray
    """In cm^-1, from the chosen zero."""
    errors: np.ndarray
    """The sum of the estimates for the solver, the interpolation and the extrapolation."""
    B: np.ndarray
    """The rotational constant <hbar^2 / (2 mu r^2)>, in cm^-1. It is the slope of the energy in J (J + 1)."""
    r_mean: np.ndarray
    """<r>, in angstrom."""
    extrapolated: np.ndarray
    """Whether it owes 0.01 cm^-1 to the curve in a gap or outside the table, or has 0.1% of its weight outside."""
    D: np.ndarray
    """The distortion constant, in cm^-1: minus half the slope of B in J (J + 1)."""
    widths: np.ndarray
    """The full width in cm^-1, which is zero for a bound level."""
    asymptote: float
    """The curve's, from the same zero."""
    _rungs: list[Rung] = dataclasses.field(repr=False)
    _shift: float = dataclasses.field(repr=False)  # from the solver's zero to the chosen one

    def wavefunction(self, r: Any, v: int, J: int = 0) -> np.ndarray:
        """One level's radial function u(r) at points in angstrom. The integral of u^2 is 1, and u starts positive.

        A quasibound level gives the real part of its state, which is NaN far beyond the barrier. Its norm
        is near 1 inside the barrier, but a broad level has much more outside.
        """
        v, J = checks.integer("v", v, 0), checks.integer("J", J, 0)
        for rung in self._rungs:
            if rung.J == J and v in rung.v:
                return rung.wavefunctions(r)[v - rung.first_v]
        listed = f"v goes up to {self.v[self.J == J].max()}" if J in self.J else "there is none"
        raise ValueError(f"The level v = {v}, J = {J} is not among these: at that J, {listed}.")

    def wavefunctions(self, r: Any) -> np.ndarray:
        """Those of all levels, in their order, with shape `(levels, *r.shape)`."""
        return np.concatenate([rung.wavefunctions(r) for rung in self._rungs])


def levels(
    curve: Curve,
    masses: Any,
    J: int | Sequence[int] = 0,
    *,
    vmax: int | None = None,
    zero: Zero = "file",
    quasibound: bool = False,
    progress: bool | None = None,
) -> Levels:
    """Every level below the asymptote, for one J or several. It warns if any depends on the extrapolation.

    Args:
        vmax: The highest v to list. A tail as slow as 1/r^2 needs it.
        zero: Of energy: that of the "file", the curve's "minimum", the "ground" level v = J = 0, or the "limit".
        quasibound: Whether to add the levels behind a barrier, up to its top, with their widths.
        progress: Whether to show a bar. By default, for long work in a terminal or a notebook.

    >>> r = np.linspace(0.5, 9, 120)
    >>> morse = Curve(r, 4.6 * (1 - np.exp(-1.9 * (r - 1.27))) ** 2, ("angstrom", "eV"))
    >>> round(float(levels(morse, ("1H", "35Cl")).energies[0]))
    1503
    """
    interpolant, mass, wanted = interpolant_of(checked_curve("curve", curve)), reduced_mass(masses), rotations(J)
    vmax = None if vmax is None else checks.integer("vmax", vmax, 0)
    ladder, origin = Ladder(interpolant.pieces, mass, vmax), _origin(curve, mass, zero, quasibound)
    shift = -origin.energy
    solved: dict[int, list[tuple[Rung, dict]]] = {}
    for j in progress_bar(progress, iterable=sorted(wanted), unit=" J", leave=False):
        bound = ladder.bound(j)
        both = filter(None, [bound, ladder.quasibound(bound) if quasibound else None])
        solved[j] = [(rung, _columns(curve, mass, rung)) for rung in both]
    rungs, parts = zip(*(pair for j in wanted for pair in solved[j]), strict=True)
    columns = joined(parts)
    if zero == "ground" and 0 in solved and len(ground := columns["energies"][columns["J"] == 0]):
        shift = -ground[0]  # so that it is 0 to the last digit
    columns["energies"] += shift
    found = Levels(**columns, asymptote=float(interpolant.pieces.tail.limit + shift), _rungs=list(rungs), _shift=shift)
    _warn_of_levels(curve, found)
    warn_of_ends(curve, quasibound=quasibound, cut_short=vmax in found.v, said=any(found.extrapolated))
    if zero == "limit":
        warn_if_on_a_guess(curve, "These energies")
    return dataclasses.replace(found, errors=found.errors + origin.error)


def joined(parts: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Tables with the same columns, one below the other."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def rotations(J: Any) -> list[int]:
    """Each once, in the order given."""
    values = [checks.integer("J", j, 0) for j in np.ravel(J)]
    if not values:
        raise ValueError(f"J must be an integer or a sequence of them, got {J!r}.")
    return list(dict.fromkeys(values))


def rungs_of(found: Levels) -> list[Rung]:
    """The solver's results, whose zero is the curve's lowest tabulated energy."""
    return found._rungs


def shift_of(found: Levels) -> float:
    """What was added to the solver's energies."""
    return found._shift


def raised(found: Levels, by: float) -> Levels:
    return dataclasses.replace(
        found, energies=found.energies + by, asymptote=found.asymptote + by, _shift=found._shift + by
    )


class _Origin(NamedTuple):
    energy: float  # from the lowest tabulated one
    error: float = 0.0


def _origin(curve: Curve, mass: float, zero: str, quasibound: bool) -> _Origin:
    """The chosen zero. The ground level's error is much like the other levels' own, and partly cancels it."""
    interpolant = interpolant_of(curve)
    pieces = interpolant.pieces
    if checks.choice("zero", zero, ZEROS) == "ground":
        ladder = Ladder(pieces, mass, vmax=0)
        bound = ladder.bound(0)
        lowest = (ladder.quasibound(bound) if quasibound else None) or bound
        if not len(lowest.v):
            raise ValueError("No level is bound, so none can be the zero. Choose another zero= or --zero.")
        return _Origin(float(lowest.spectrum.energies[lowest.rows[0]].real))
    if zero == "minimum":
        r, V = minimum(pieces)
        return _Origin(V, SAFETY * abs(evaluate(np.array([r]), interpolant.other_degree)[0] - V))
    if zero == "limit":
        return _Origin(float(pieces.tail.limit), error_of_the_asymptote(curve))
    return _Origin(-interpolant.zero)


def _columns(curve: Curve, mass: float, rung: Rung) -> dict[str, np.ndarray]:
    """The arrays of `Levels`, with the solver's zero."""
    spectrum, rows = freeze(rung.spectrum), rung.rows
    states, (r, density) = states_of(spectrum), density_of(spectrum)
    errors = table_errors(curve, r, density[rows])
    B, minus_D = shifts(states, lambda r: kinetic_constant(mass) / r**2)
    leaks = np.iscomplexobj(spectrum.energies)  # so that a weight far out means nothing
    r_mean = shifts(states, lambda r: r)[0].real if leaks else density @ r
    return {
        "v": rung.v,
        "J": np.full(len(rung.v), rung.J),
        "energies": spectrum.energies[rows].real,
        "errors": spectrum.errors[rows] + errors.interpolation + errors.extrapolation,
        "B": B[rows].real,
        "r_mean": r_mean[rows],
        "extrapolated": (errors.extrapolation > NOTICEABLE) | (errors.weight_outside * (not leaks) > NOTICEABLE_SHARE),
        "D": -minus_D[rows].real,
        "widths": spectrum.widths[rows],
    }


def _warn_of_levels(curve: Curve, found: Levels) -> None:
    def some(chosen: np.ndarray) -> str:
        first = chosen.argmax()
        return f"{chosen.sum()} of {len(chosen)} levels, from v = {found.v[first]} at J = {found.J[first]},"

    missed = ~np.concatenate([freeze(rung.spectrum.converged)[rung.rows] for rung in rungs_of(found)])
    if missed.any():
        warn(
            f"{some(missed)} are less certain than the solver aims for. Their errors say by how much, and their widths "
            "may be only upper limits. If the table is rough, try degree=3 or --degree 3."
        )
    if found.extrapolated.any():
        place, remedy = f"outside the table's {curve.r[0]:.4g} to {curve.r[-1]:.4g} angstrom", "extend the table"
        if gap := gap_that_matters(curve, NOTICEABLE):
            place, remedy = f"into {gap}, or {place}", "add points there"
        elif interpolant_of(curve).guessed_limit is None:
            remedy += ", or give its asymptote with limit= or --limit"
        warn(
            f"{some(found.extrapolated)} depend on the extrapolation {place}. Their errors allow for it. To pin them "
            f"down, {remedy}."
        )
    steps = np.where(np.diff(found.v) == 1, np.diff(found.energies), 0)
    spacings = np.maximum(np.append(0, steps), np.append(steps, 0))[: len(found.v)]
    if (vague := (found.errors > spacings) & (spacings > 0) & ~found.extrapolated).any():
        warn(f"{some(vague)} have errors larger than their spacing. Check the table with --plot, and add points.")

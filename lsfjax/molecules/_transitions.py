"""Between the levels of two states, or of one: Franck-Condon factors, and the lines of Sigma states."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lsfjax._axes.elements.polynomials import DEGREE
from lsfjax._axes.quadrature import composite_gauss
from lsfjax._base import checks
from lsfjax._base.arrays import freeze
from lsfjax._base.errors import warn
from lsfjax._base.progress import progress_bar

from ._curve import Curve, interpolant_of
from ._diatomic import checked_curve
from ._dipole import Dipole, uncertainty
from ._ladder import Ladder, Rung
from ._levels import Levels, Zero, joined, levels, raised, rotations, rungs_of, shift_of
from ._splines import SAFETY, spread, with_neighbors
from ._units import EINSTEIN, reduced_mass

_POINTS = DEGREE + 4  # on each piece of the quadrature
_NOTICEABLE = 0.01  # of a moment


@dataclasses.dataclass(frozen=True, eq=False)
class FranckCondon:
    factors: np.ndarray
    """Squared overlaps, as `factors[upper v, lower v]`."""
    lower: Levels
    upper: Levels


@dataclasses.dataclass(frozen=True, eq=False)
class Lines:
    """NumPy arrays with one entry a line: by upper v, lower v, lower J, and then P before R."""

    upper_v: np.ndarray
    upper_J: np.ndarray
    lower_v: np.ndarray
    lower_J: np.ndarray
    wavenumbers: np.ndarray
    """In cm^-1."""
    moments: np.ndarray
    """<upper|dipole|lower>, in debye. Its sign is that for states which start positive."""
    A: np.ndarray
    """Einstein's coefficient for spontaneous emission, in 1/s."""
    moment_errors: np.ndarray
    """The changes on taking splines of another degree, and those that a tabulated dipole's ends and noise allow."""
    extrapolated: np.ndarray
    """Whether either level is, or the moment owes 1% to the dipole outside its table."""
    lower: Levels
    upper: Levels


def franck_condon(
    lower: Curve,
    upper: Curve,
    masses: Any,
    J: int = 0,
    *,
    vmax: int | None = None,
    zero: Zero = "file",
    upper_offset: float | None = None,
) -> FranckCondon:
    """The factors between all bound levels of two curves at one J. What a row lacks of 1 lies in the continuum.

    Args:
        vmax: With `zero`, as in `levels`.
        upper_offset: The height of the upper curve's zero above the lower one's, in cm^-1. With zero="minimum" that
            is the term energy T_e. Without it, the two tables share their zero.
    """
    below, above = both_levels(lower, upper, masses, upper_offset, J=checks.integer("J", J, 0), vmax=vmax, zero=zero)
    return FranckCondon(factors_between(rungs_of(above)[0], rungs_of(below)[0]), below, above)


def both_levels(lower: Curve, upper: Curve, masses: Any, offset: Any, **options: Any) -> tuple[Levels, Levels]:
    """Those of the lower curve and of the upper one, on one zero."""
    below = levels(checked_curve("lower", lower), masses, **options)
    return below, _upper_levels(upper, lower, below, masses, offset, **options)


def factors_between(up: Rung, down: Rung) -> np.ndarray:
    return freeze(up.spectrum.overlaps(down.spectrum))[np.ix_(up.rows, down.rows)] ** 2


def _upper_levels(upper: Curve, lower: Curve, below: Levels, masses: Any, offset: Any, **options: Any) -> Levels:
    checked_curve("upper", upper)
    if offset is not None:
        offset = checks.number("upper_offset", offset)
        return raised(levels(upper, masses, **options), offset)
    options["zero"] = "file"
    return raised(levels(upper, masses, **options), shift_of(below) - interpolant_of(lower).zero)


def lines(
    lower: Curve,
    upper: Curve | None,
    masses: Any,
    dipole: Callable[[Any], Any],
    J: int | Sequence[int] = 0,
    *,
    vmax: int | None = None,
    zero: Zero = "file",
    upper_offset: float | None = None,
    progress: bool | None = None,
) -> Lines:
    """The P and R lines between the bound levels of two Sigma states, whose upper level lies above the lower.

    Args:
        upper: None for the lines within one state.
        dipole: A `Dipole`, or any smooth function that takes an array of r in angstrom and gives debye.
        J: That of the lower level.
        vmax: With `zero` and `upper_offset`, as in `franck_condon`.
        progress: As in `levels`.
    """
    checks.function("dipole", dipole)
    pairs = [(j + step, j) for j in sorted(rotations(J)) for step in (-1, 1) if j + step >= 0]
    of_upper, of_lower = (sorted(set(column)) for column in zip(*pairs, strict=True))
    options: dict[str, Any] = {"vmax": vmax, "zero": zero, "progress": progress}
    if upper is None:
        if upper_offset is not None:
            raise ValueError("An upper offset needs an upper curve. Give one, or leave the offset out.")
        below = above = levels(checked_curve("lower", lower), masses, sorted({*of_upper, *of_lower}), **options)
        down = up = _states(lower, masses, below)
    else:
        below = levels(checked_curve("lower", lower), masses, of_lower, **options)
        above = _upper_levels(upper, lower, below, masses, upper_offset, J=of_upper, **options)
        down, up = _states(lower, masses, below), _states(upper, masses, above)
        if shift_of(above) - shift_of(below) < _NOTICEABLE * abs(below.asymptote - shift_of(below)):
            warn(
                "The upper curve starts no higher than the lower one, which must come first. If each table has its own "
                "zero, give the term energy with upper_offset= or --upper-offset."
            )
    parts = [_branch(up[j], down[k], dipole) for j, k in progress_bar(progress, iterable=pairs, leave=False)]
    columns = joined(parts)
    order = np.lexsort([columns[name] for name in ("upper_J", "lower_J", "lower_v", "upper_v")])
    order = order[columns["wavenumbers"][order] > 0]
    beyond = columns.pop("beyond_the_dipole")[order]
    found = Lines(**{name: column[order] for name, column in columns.items()}, lower=below, upper=above)
    if beyond.any():
        assert isinstance(dipole, Dipole)
        warn(
            f"{beyond.sum()} of {len(beyond)} lines depend on the dipole outside its table's {dipole.r[0]:.4g} to "
            f"{dipole.r[-1]:.4g} angstrom, where it is held level, or in a long gap of it. Add points to that table, "
            "or lower vmax= or --vmax."
        )
    return found


class _States(NamedTuple):
    """Those of one J."""

    rung: Rung
    other: Rung  # on a spline of another degree
    energies: np.ndarray
    extrapolated: np.ndarray

    def at(self, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On both splines. A level that the other one lacks is zero there."""
        states, other = self.rung.wavefunctions(r), self.other.wavefunctions(r)[: len(self.energies)]
        return states, np.pad(other, ((0, len(states) - len(other)), (0, 0)))


def _states(curve: Curve, masses: Any, found: Levels) -> dict[int, _States]:
    ladder = Ladder(interpolant_of(curve).other_degree, reduced_mass(masses), int(found.v.max(initial=0)))
    return {
        rung.J: _States(rung, ladder.bound(rung.J), found.energies[mine], found.extrapolated[mine])
        for rung in rungs_of(found)
        for mine in [found.J == rung.J]
    }


def _branch(up: _States, down: _States, dipole: Callable[[Any], Any]) -> dict[str, np.ndarray]:
    """The lines between two J, for every pair of v."""
    edges = [freeze(rung.spectrum.mesh.edges) for rung in (up.rung, down.rung, up.other, down.other)]
    edges += [dipole.r] if isinstance(dipole, Dipole) else []
    r, weights = composite_gauss(np.unique(np.concatenate(edges)), _POINTS)
    (bra, other_bra), (ket, other_ket) = up.at(r), down.at(r)
    mu = _values(dipole, r, needed=bra.any(axis=0) & ket.any(axis=0))
    moments = bra * (weights * mu) @ ket.T
    errors = SAFETY * np.abs(other_bra * (weights * mu) @ other_ket.T - moments)
    beyond = np.zeros(moments.shape, bool)
    if isinstance(dipole, Dipole):
        other, straight, trials = uncertainty(dipole, r)
        inside, *noisy = (np.abs(bra * (weights * doubt) @ ket.T) for doubt in (other, *trials))
        outside = sum(np.abs(bra * (weights * straight * side) @ ket.T) for side in (r < dipole.r[0], r > dipole.r[0]))
        errors += SAFETY * with_neighbors(inside) + outside + spread(np.array(noisy))
        beyond = outside > _NOTICEABLE * np.abs(moments)
    wavenumbers = up.energies[:, None] - down.energies
    honl_london = max(up.rung.J, down.rung.J)
    columns: dict[str, Any] = {
        "upper_v": up.rung.v[:, None],
        "upper_J": up.rung.J,
        "lower_v": down.rung.v,
        "lower_J": down.rung.J,
        "wavenumbers": wavenumbers,
        "moments": moments,
        "A": EINSTEIN * wavenumbers**3 * moments**2 * honl_london / (2 * up.rung.J + 1),
        "moment_errors": errors,
        "extrapolated": up.extrapolated[:, None] | down.extrapolated | beyond,
        "beyond_the_dipole": beyond,
    }
    return {name: np.broadcast_to(column, moments.shape).ravel() for name, column in columns.items()}


def _values(dipole: Callable[[Any], Any], r: np.ndarray, needed: Any) -> np.ndarray:
    mu = np.zeros(len(r))
    mu[needed] = freeze(dipole(r[needed])) if needed.any() else 0.0
    if not np.isfinite(mu).all():
        raise ValueError(
            f"dipole must be finite wherever the states reach, and is not at r = {r[~np.isfinite(mu)][0]:.4g}."
        )
    return mu

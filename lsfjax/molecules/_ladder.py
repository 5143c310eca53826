"""The vibrational levels of one curve for a row of J: those that are bound, and those behind a barrier."""

import warnings
from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import freeze
from lsfjax._base.errors import warn
from lsfjax._mesh.tolerance import Tolerance, default_rtol
from lsfjax._mesh.wanted import BOUND
from lsfjax._resonances import poles_in
from lsfjax._solve import again_on, attempt
from lsfjax._spectrum import Spectrum, states_of
from lsfjax._states.line import LineStates
from lsfjax._survey.complex_survey import PoleWindow

from ._diatomic import problem_of
from ._pieces import Pieces
from ._profile import Profile

MOST_LEVELS = 5000  # of one J
_RTOL = 1e-9
_WKB_DOUBT = 0.3  # levels
_HELD = 0.3  # of a pole's state lies behind the barrier, if it is a level and no ripple of the continuum
_STARTS = 17
_BROADEST = 0.25  # of the spacing. A level at the very top of a barrier has about a ninth


def level_rtol() -> float:
    return max(_RTOL, default_rtol())


class Rung(NamedTuple):
    """Consecutive levels of one J: the `rows` of a spectrum, whose first is `first_v`."""

    J: int
    first_v: int
    spectrum: Spectrum
    rows: np.ndarray

    @property
    def v(self) -> np.ndarray:
        return self.first_v + np.arange(len(self.rows))

    def wavefunctions(self, r: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):  # a resonance is NaN far beyond its barrier
            return freeze(self.spectrum.wavefunctions(r))[self.rows].real


class Ladder:
    """Ask for J in rising order: each then tries the mesh of the one before, which saves most of the time."""

    def __init__(self, pieces: Pieces, mass: float, vmax: int | None) -> None:
        self._pieces, self._mass, self._most = pieces, mass, np.inf if vmax is None else vmax + 1
        self._limit = float(pieces.tail.limit)
        rtol = level_rtol()
        self._tolerance = Tolerance.of(rtol, rtol * (abs(self._limit) or np.ptp(Profile.of(pieces, mass).V)))
        self._endless = pieces.tail.power <= 2 and pieces.tail.value < self._limit
        self._last: Rung | None = None
        if self._endless and vmax is None:
            raise ValueError(
                f"A tail that goes as 1/r^{pieces.tail.power:g} holds infinitely many levels. End the list with vmax= "
                "or --vmax."
            )

    def bound(self, J: int) -> Rung:
        profile = Profile.of(self._pieces, self._mass, J)
        expected = np.inf if self._endless else profile.levels_below(self._limit)
        if min(expected, self._most) > MOST_LEVELS:
            raise ValueError(
                f"This asks for over {MOST_LEVELS} levels at J = {J}. Check the units and the masses, and that any "
                "limit is in the table's unit. Or end the list sooner, with vmax= or --vmax."
            )
        self._last = self._on_last_mesh(J, expected) or self._searched(J, expected)
        return self._last

    def _searched(self, J: int, expected: float) -> Rung:
        wanted = range(int(self._most)) if self._most < expected else BOUND
        spectrum = attempt(problem_of(self._pieces, self._mass, J), wanted, self._tolerance).spectrum
        return Rung(J, 0, spectrum, np.arange(int(min(freeze(spectrum.bound).sum(), self._most))))

    def _on_last_mesh(self, J: int, expected: float) -> Rung | None:
        """Every level rises with J, so none can join the list. One that has left it must be gone beyond doubt."""
        last = self._last
        if last is None or last.J > J:
            return None
        if not len(last.v):
            return last._replace(J=J)
        spectrum = again_on(last.spectrum.mesh, problem_of(self._pieces, self._mass, J), len(last.v), self._tolerance)
        energies, errors, bound, converged = freeze(
            (spectrum.energies, spectrum.errors, spectrum.bound, spectrum.converged)
        )
        count = int(bound.sum())
        gone = bound.all() or energies[count] - errors[count] > self._limit or expected < count + 1 - _WKB_DOUBT
        return Rung(J, 0, spectrum, np.arange(count)) if gone and converged[:count].all() else None

    def quasibound(self, bound: Rung) -> Rung | None:
        """Those that follow the `bound` ones, up to the top of the barrier."""
        J, first = bound.J, len(bound.v)
        profile = Profile.of(self._pieces, self._mass, J)
        brim, held = profile.brim, profile.held()
        least, most = (int(np.floor(held + doubt).sum()) for doubt in (-_WKB_DOUBT, _WKB_DOUBT))
        trapped = (brim > profile.V) & (brim > self._limit)
        if first >= min(self._most, most) or not trapped.any():
            return None
        top, bottom = brim[trapped].max(), profile.V[trapped].min()
        starts = np.linspace(max(self._limit, bottom), top, _STARTS)[:-1]  # a search near a threshold is slow
        too_low = sum(np.floor(profile.held(energy) + _WKB_DOUBT).sum() <= first for energy in starts)
        wells = profile.wells(self._limit)
        broadest = np.minimum(_BROADEST * wells.spacings, 2 * (wells.brims - self._limit))
        window = PoleWindow(float(starts[max(too_low - 1, 0)]), float(top), float(broadest.max()))
        spectrum, complete = poles_in(window, problem_of(self._pieces, self._mass, J), self._tolerance)
        poles, (r, density) = freeze(spectrum.energies), density_of(spectrum)
        in_each = density[: len(poles)] @ (np.searchsorted(wells.tops, r)[:, None] == np.arange(len(wells.tops)))
        could_hold = (poles.real[:, None] < wells.brims) & (freeze(spectrum.widths)[:, None] < broadest)
        rows = np.flatnonzero((poles.real > self._limit) & ((in_each * could_hold).sum(axis=1) > _HELD))
        if not (least if complete else most) <= first + len(rows) <= most:
            warn(
                f"At J = {J}, {len(rows)} levels were found behind the barrier, where WKB has room for "
                f"{max(least - first, 0)} to {most - first}. A broad one near the top may be missing or extra. Check "
                "the curve with --plot."
            )
        return Rung(J, first, spectrum, rows[: int(min(len(rows), self._most - first))])


def density_of(spectrum: Spectrum) -> tuple[np.ndarray, np.ndarray]:
    """Points, and each state's probability at each."""
    states = states_of(freeze(spectrum))
    assert isinstance(states, LineStates)
    return states.density()

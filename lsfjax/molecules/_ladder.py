"""The vibrational levels of one curve for a row of J: those that are bound, and those behind a barrier."""

import warnings
from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import eps, freeze
from lsfjax._base.errors import warn
from lsfjax._discrete.tolerance import Tolerance
from lsfjax._discrete.wanted import BOUND
from lsfjax._resonances import resonances
from lsfjax._solve import again_on, attempt
from lsfjax._spectrum import Spectrum

from ._diatomic import problem_of
from ._pieces import Pieces
from ._profile import Profile

MOST_LEVELS = 5000  # of one J
_RTOL = 1e-9
_WKB_DOUBT = 0.3  # levels
_BROADEST = 0.5  # of the spacing. A level at the very top of a barrier has about a ninth


class Rung(NamedTuple):
    """Consecutive levels of one J: the `rows` of a spectrum, whose first is `first_v`."""

    J: int
    first_v: int
    spectrum: Spectrum
    rows: slice

    @property
    def v(self) -> np.ndarray:
        return self.first_v + np.arange(self.rows.stop - self.rows.start)

    def wavefunctions(self, r: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):  # a resonance is NaN far beyond its barrier
            return freeze(self.spectrum.wavefunctions(r))[self.rows].real


class Ladder:
    """Ask for J in rising order: each then tries the mesh of the one before, which saves most of the time."""

    def __init__(self, pieces: Pieces, mass: float, vmax: int | None) -> None:
        self._pieces, self._mass, self._most = pieces, mass, np.inf if vmax is None else vmax + 1
        self._limit = float(pieces.tail.limit)
        rtol = max(_RTOL, 1000 * eps())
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
        return Rung(J, 0, spectrum, slice(0, int(min(freeze(spectrum.bound).sum(), self._most))))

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
        return Rung(J, 0, spectrum, slice(0, count)) if gone and converged[:count].all() else None

    def quasibound(self, bound: Rung) -> Rung | None:
        """Those that follow the `bound` ones, up to the top of the barrier."""
        J, first = bound.J, len(bound.v)
        profile = Profile.of(self._pieces, self._mass, J)
        top = profile.barrier()
        if first >= self._most or top is None or self._limit >= top.V:
            return None
        expected = profile.levels_below(top.V, top.r)
        if expected < first + 1 - _WKB_DOUBT:
            return None
        bottom = profile.bottom(top.r)
        spacing = (top.V - bottom) / expected
        window = max(self._limit, bottom), top.V
        with warnings.catch_warnings(action="ignore"):  # WKB tells better whether a level is missing
            spectrum = resonances(
                problem_of(self._pieces, self._mass, J),
                window,
                max_width=min(_BROADEST * spacing, 2 * (top.V - self._limit)),
                rtol=self._tolerance.rtol,
                atol=self._tolerance.atol,
            )
        energies = freeze(spectrum.energies).real
        start = int(np.sum(energies < self._limit))
        if not expected - 1 - _WKB_DOUBT < first + len(energies) - start < expected + _WKB_DOUBT:
            warn(
                f"At J = {J}, {len(energies) - start} levels were found behind the barrier, and WKB expects "
                f"{max(expected - first - 0.5, 0):.1f}. Their v may be wrong. Check the curve with --plot."
            )
        return Rung(J, first, spectrum, slice(start, int(min(len(energies), start + self._most - first))))

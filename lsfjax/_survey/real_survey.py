"""A first look at a problem: where its wells are, how high a level lies, and how far that level reaches.

These are WKB estimates on samples at every scale. They only have to be close enough to start from, since
the search checks each mesh by the error estimate. This runs on known values, never under jit.
"""

from collections.abc import Callable, Collection, Iterable

import numpy as np

from lsfjax._base.arrays import bisect, eps
from lsfjax._base.errors import SolveError
from lsfjax._problem.coefficients import Coefficients, underflowing
from lsfjax._problem.geometry import Geometry

from . import asymptotes, wkb
from .far_field import Ladder
from .sampled import NO_FORMULA, PER_DECADE, Formula, SampledPotential

_SAMPLES_A_WELL, _MOST_EVEN_SAMPLES = 32, 2**20
_WEAKEST_BINDING = 1e-12  # A level within this share of the well's depth of the continuum cannot be told from it.
_NOISE_MARGIN = 100  # Nor can one that lies within this many times the noise of the tail.
# These shares of the kinetic energy beside a pole are tried in turn. The later ones are for shallow wells.
_POLE_SHARES = np.array([0.5, 1e-3, 1e-6, 1e-12])
_CURVE_SAMPLES, _CURVE_BITS = 64, 16
# A tail that oscillates is taken to fall by this many e-folds a radian, or to be bound by this share of the depth.
_SLOWEST_DECAY, _SHALLOWEST = 0.03, 0.1
_ENERGY_PRECISION = 1e-3  # WKB is no better


class RealSurvey(SampledPotential):
    """What WKB makes of a sampled potential, for real energies."""

    def __init__(
        self,
        sample: Callable[[np.ndarray], Coefficients],
        geometry: Geometry,
        *,
        varying: bool = False,
        hint: float | None = None,
        per_decade: int = PER_DECADE,
        ladders: Iterable[Ladder] = (),
        confined: Collection[int] = (),
        formula: Formula = NO_FORMULA,
    ) -> None:
        super().__init__(sample, geometry, varying, hint, per_decade, ladders, formula)
        asymptotes.refuse_collapse(self.x, self.samples, self.singular_points, geometry)
        self._tails = [asymptotes.Tail() if side in confined else self._read_tail(side) for side in (0, 1)]
        self.band_bottom = min((tail.limit for tail in self._tails if tail.oscillates), default=np.inf)
        self.threshold = min(tail.limit for tail in self._tails)
        self.zoom_on_minima()
        self.bottom = self._bottom()
        self.has_well = self._is_below_threshold(self.bottom)
        margin = max(_WEAKEST_BINDING, 100 * eps()) * (self.threshold - self.bottom) + 16 * eps() * abs(self.threshold)
        margin += _NOISE_MARGIN * max(tail.noise for tail in self._tails if tail.limit == self.threshold)
        margin += self._weakest_binding_with_waves()
        self.ceiling = self.threshold - margin if self.has_well and np.isfinite(margin) else np.inf
        """The highest energy that counts as bound."""
        if not self.has_well:  # any box will do to show that nothing is bound
            self.keep_within(
                min(100 * max(1, *np.abs(self.singular_points)), *(tail.few_periods for tail in self._tails))
            )
            self.bottom = (self.U + self._inverse_square_attraction() * self.centrifugal).min()

    def _read_tail(self, side: int) -> asymptotes.Tail:
        if self.geometry.finite[side] or self.samples.w[-side] < underflowing():
            return asymptotes.Tail()
        profile = asymptotes.Profile(self.x, self.U, self.K, self.noise, self.samples.q / self.samples.w)
        tail = asymptotes.read_tail(profile, self.gaps, self.geometry, side)
        if tail.limit == np.inf or self.by_row(self.x[:1]).q.ndim == 1:
            return tail
        for rows in (self.by_row(self.x).q, *(self.formula.slope_rows(self.x) if self.formula.slope_rows else ())):
            if not tail.oscillates:
                tail = asymptotes.with_turning_channels(tail, self.x, rows.T, self.geometry, side)
        if tail.oscillates and self.formula.least_energies:  # bands may then start below the local ones
            far = self.x[(2 * side - 1) * self.x > abs(self.x[-side]) ** 0.5]
            tail = tail._replace(limit=float(np.nanmin(self.formula.least_energies(far), initial=tail.limit)))
        return tail

    def _weakest_binding_with_waves(self) -> float:
        """Under a spin-orbit term a tail keeps oscillating, and a mesh can follow only so many of its waves."""
        if self.formula.largest_wavenumbers is None or not (self.has_well and np.isfinite(self.threshold)):
            return 0.0
        ends = np.array([-side for side, tail in enumerate(self._tails) if tail.limit == self.threshold])
        k = self.formula.largest_wavenumbers(self.x[ends], self.threshold)
        return min((self.K[ends] * (_SLOWEST_DECAY * k) ** 2).max(), _SHALLOWEST * (self.threshold - self.bottom))

    def _is_below_threshold(self, energy: float) -> bool:
        return energy < self.threshold - 16 * eps() * abs(energy)

    def explained(self, error: SolveError) -> SolveError:
        return asymptotes.with_advice_on_poles(error, self.x, self.samples, self.geometry)

    def _bottom(self) -> float:
        """An estimate of the lowest level. A pole counts only as deep as a state can follow it."""
        sources, rates = self.surface_states
        on_surfaces = (self.U[sources] - self.K[sources] * rates**2).min(initial=np.inf)
        attraction = self._inverse_square_attraction()
        for share in attraction + (1 - 2 * attraction) * _POLE_SHARES:
            bottom = min((self.U + _NOISE_MARGIN * self.noise + share * self.centrifugal).min(), on_surfaces)
            if self._is_below_threshold(bottom):
                break
        return float(bottom)

    def _inverse_square_attraction(self) -> float:
        """The strength of the strongest pole, in the kinetic energy beside it. Above 1/4, states would collapse."""
        beside = np.searchsorted(self.x, self.singular_points)
        nearest = np.concatenate([beside - 1, beside]).clip(0, len(self.x) - 1)
        return float(np.clip(-self.U[nearest] / self.centrifugal[nearest], 0, 0.25).max(initial=0))

    @property
    def infinitely_many(self) -> bool:
        limits = [tail for tail in self._tails if tail.limit <= self.threshold + 1e-9 * abs(self.threshold)]
        return self.threshold == np.inf or any(tail.long_range for tail in limits)

    def _phase_terms(self) -> tuple[np.ndarray, np.ndarray]:
        # Langer's term keeps the phase integral finite at an inverse-square pole.
        return self.U + self.centrifugal / 4, np.gradient(self.x) / np.sqrt(self.K) / np.pi

    def count_below(self, energy: float) -> float:
        U, weights = self._phase_terms()
        return float(np.sqrt(np.maximum(energy - U, 0)) @ weights)

    def energy(self, levels: int) -> float:
        """An energy a little above the lowest `levels`, or the ceiling if fewer seem to be bound."""
        energy = self._above(levels)
        low, high = self.window(energy, 1.0, checked=False)
        inside = (self.x >= low) & (self.x <= high)
        count = 0 if np.diff(self.x[inside]).max(initial=0) < (high - low) / 100 else 3 * self.per_decade
        while True:  # a long lattice has as many dips as samples, until it has enough of those
            if count:
                self.add(np.linspace(low, high, count))
            needed = _SAMPLES_A_WELL * self.wells_between(low, high)
            if needed <= max(1.5 * count, 3 * self.per_decade) or count == _MOST_EVEN_SAMPLES:
                return self._above(levels) if count else energy
            count = min(needed, _MOST_EVEN_SAMPLES)

    def _above(self, levels: int) -> float:
        """WKB lets a great many wells share a few levels, at an energy far below that of any one well."""
        energy = self._with_all_channels(self.quantized(levels + 1), levels + 1)
        return energy if energy > self.bottom else min(2 * self.bottom - self.U.min(), self.ceiling)

    def _phases(self, highest: float) -> Callable[[float], np.ndarray] | None:
        """The phase integrals of all adiabatic curves, for energies up to the `highest`. None without channels."""
        if self.formula.adiabatic_gaps is None:
            return None
        U, weights = self._phase_terms()
        phase = np.cumsum(np.sqrt(np.maximum(highest - U, 0)) * weights)
        if not 0 < phase[-1] < np.inf:
            return None
        # Each of these samples stands for an equal share of the lowest curve's phase.
        at = np.searchsorted(phase, phase[-1] * (np.arange(_CURVE_SAMPLES) + 0.5) / _CURVE_SAMPLES)
        curves = U[at, None] + self.formula.adiabatic_gaps(self.x[at])
        shares = phase[-1] / _CURVE_SAMPLES / np.sqrt(highest - U[at])
        masses = 1.0 if self.formula.mass_ratios is None else self.formula.mass_ratios(self.x[at])
        return lambda energy: shares @ np.sqrt(masses * np.fmax(energy - curves, 0))

    def in_higher_channels(self, energy: float) -> int:
        """About how many levels below this energy the curves above the lowest hold."""
        phases = self._phases(energy)
        return 0 if phases is None else int(np.round(phases(energy)[1:]).sum())

    def _with_all_channels(self, energy: float, count: int) -> float:
        """A lower energy, if the higher adiabatic curves hold enough whole levels for that."""
        phases = self._phases(energy)
        if phases is None or np.floor(phases(energy)).sum() < count:
            return energy
        return float(bisect(lambda trial: np.floor(phases(trial)).sum() >= count, self.bottom, energy, _CURVE_BITS))

    def quantized(self, count: int) -> float:
        """The energy at which the phase integral holds `count` levels, or the ceiling."""
        U, weights = self._phase_terms()
        order = np.argsort(U, kind="stable")
        U, weights = U[order], weights[order]

        def enough(energy: float) -> bool:
            below = np.searchsorted(U, energy)
            return np.sqrt(energy - U[:below]) @ weights[:below] >= count

        # Filled to any sample, the region below it holds `count` levels within this much more.
        low, high = U[0], min((U + (count / np.cumsum(weights)) ** 2).min(), self.ceiling)
        for _ in range(48):
            middle = (low + high) / 2
            if high - low < _ENERGY_PRECISION * min(high - U[0], self.threshold - high if self.has_well else np.inf):
                break
            low, high = (low, middle) if enough(middle) else (middle, high)
        return float(high)

    def state_size(self) -> float:
        """An estimate of the size of the lowest state."""
        deepest = (self.U + self.centrifugal / 2).argmin()
        return float(np.sqrt(self.K[deepest] / abs(self.quantized(2) - self.bottom)))

    def decay(self, energy: float) -> np.ndarray:
        """At each sample, the WKB exponent by which a state of this energy has fallen."""
        if energy not in self.decays:
            self.decays[energy] = self._decay(energy)
        return self.decays[energy]

    def _decay(self, energy: float) -> np.ndarray:
        allowed = energy >= self.U
        sources = self.surface_states.samples
        allowed[sources if len(sources) else self.U.argmin()] = True
        kappa = np.sqrt(np.maximum(self.U - energy, 0) / self.K)
        return wkb.decay(wkb.accumulated(kappa, self.x), allowed)

    def window(self, energy: float, exponent: float, *, checked: bool = True) -> tuple[float, float]:
        """Walls at which a state of this energy has fallen by exp(-exponent), or the ends of the domain."""
        geometry, decay = self.geometry, self.decay(energy)
        is_mild = (self.U[[0, -1]] - energy < wkb.MILD_BARRIER * self.centrifugal[[0, -1]]) & (
            self.steepness[[0, -1]] == 0
        )
        walls, reached = zip(
            *(wkb.wall(self.x, decay, exponent, side, geometry, is_mild[side]) for side in (0, 1)), strict=True
        )
        if checked:
            fixed_edges, core = np.where(reached, (geometry.low, geometry.high), walls), self.x[decay == 0][[0, -1]]
            gaps = self.gaps[(self.gaps > fixed_edges[0]) & (self.gaps < fixed_edges[1])]
            gaps = gaps[self.distance_to_singular(gaps) > eps() ** 0.5 * (walls[1] - walls[0])]
            if len(gaps):
                raise self.undefined(gaps[np.abs(gaps - core.mean()).argmin()])
        return walls[0], walls[1]

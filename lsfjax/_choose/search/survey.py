"""A first look at a problem: where its wells are, how high a level lies, and how far that level reaches.

These are WKB estimates on samples at every scale. They only have to be close enough to start from, since
the search checks each mesh by the error estimate. This runs on known values, never under jit.
"""

import functools
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import eps, single_precision
from lsfjax._base.errors import SolveError, Status
from lsfjax._problem.geometry import Geometry
from lsfjax._problem.samples import Samples, liouville_barrier, underflowing, usable, with_some_weight

from . import asymptotes
from .far_field import Ladder

_PER_DECADE = 310  # a well a thousandth as wide as its distance from 0 leaves a trace on these samples
_SPARSE_PER_DECADE = 24  # at scales where only power laws are expected
_LEAST_SAMPLES = 16
_STEEPEST_POWER = 16  # of the distance from an anchor, that one element can follow in p
_DWARFED = 1e-4  # of the kinetic energy beside an anchor: a smaller potential cannot bend a state
_DENSE_RUN = 1.15  # the ratio of distances over a run of dense samples
_MOST_WELLS = 64  # that get a closer look
_SAMPLES_A_WELL, _MOST_EVEN_SAMPLES = 32, 2**20
_ON_EACH_PIECE = np.array([0.01, 0.5, 0.99])
_ZOOM, _MOST_ZOOMS = np.linspace(0, 1, 65)[1:-1], 10
_UNRESOLVED = 0.01  # a dip between three samples of this share of their kinetic energy may hide a deeper one
_WEAKEST_BINDING = 1e-12  # of the well's depth: a level closer to the continuum cannot be told from it
_NOISE_MARGIN = 100  # nor can one within this many times the noise of the tail
_POLE_SHARES = np.array(
    [0.5, 1e-3, 1e-6, 1e-12]
)  # of the kinetic energy beside an anchor, the later ones for shallow wells
_ENERGY_PRECISION = 1e-3  # WKB is no better
_HARD_WALL = 1e4  # the most that one step adds to a WKB exponent, which keeps the sum's digits
_MILD_BARRIER = 1e3  # times K / x^2: the state is then a power of x up to about 30


class SurfaceStates(NamedTuple):
    """Those that attractive Robin conditions and delta functions can bind."""

    samples: np.ndarray  # the index of the one beside each
    decay_rates: np.ndarray


def _distances(per_decade: int) -> np.ndarray:
    return _distances_within(12 if single_precision() else 20, per_decade)


@functools.cache
def _distances_within(far: int, per_decade: int) -> np.ndarray:
    """Every scale from 1e-20 to 1e20, most densely from nuclear sizes in meters up to 1e8."""
    parts = [(-far, 3 - far, _SPARSE_PER_DECADE), (3 - far, 8, per_decade), (8, far, _SPARSE_PER_DECADE)]
    return np.concatenate([np.logspace(a, b, (b - a) * min(n, per_decade), endpoint=False) for a, b, n in parts])


def _around(points: np.ndarray) -> np.ndarray:
    return (points[:, None] + np.outer([-1, 1], _distances(max(3, _SPARSE_PER_DECADE - len(points)))).ravel()).ravel()


class Survey:
    """Samples of U = q / w and of the kinetic coefficient K = p / w, at increasing x."""

    def __init__(
        self,
        sample: Callable[[np.ndarray], Samples],
        geometry: Geometry,
        *,
        varying: bool = False,
        hint: float | None = None,
        per_decade: int = _PER_DECADE,
        ladders: Iterable[Ladder] = (),
        confined: Collection[int] = (),
        joints: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        self.sample, self.geometry, self._per_decade = sample, geometry, per_decade
        self._varying, self._reach = varying, np.inf
        self._noisy = [ladder for ladder in ladders if ladder.is_noisy]
        self.anchors = np.union1d(geometry.knots, [0.0] if geometry.low < 0 < geometry.high else [])
        """The points at which a coefficient may be singular: the knots, and 0 as the usual suspect."""
        self.x, self._samples = np.empty(0), Samples(*np.empty((3, 0)))
        self._gaps = np.empty(0)  # the points at which the coefficients are not usable

        self._sample_every_scale(hint)
        self.find_joints, self.joints = joints, np.empty(0) if joints is None else joints(self.x)
        """Those of any tables in the formula. Each piece is sampled, however short it is."""
        if len(self.joints):
            self._add((self.joints[:-1, None] + np.diff(self.joints)[:, None] * _ON_EACH_PIECE).ravel())

        asymptotes.refuse_collapse(self.x, self._samples, self.anchors, geometry)
        self._tails = [asymptotes.Tail() if side in confined else self._read_tail(side) for side in (0, 1)]
        self.band_bottom = min((tail.limit for tail in self._tails if tail.oscillates), default=np.inf)
        self.threshold = min(tail.limit for tail in self._tails)
        self._zoom_on_minima()
        self.bottom = self._bottom()
        self.has_well = self._is_below_threshold(self.bottom)
        margin = max(_WEAKEST_BINDING, 100 * eps()) * (self.threshold - self.bottom) + 16 * eps() * abs(self.threshold)
        margin += _NOISE_MARGIN * max(tail.noise for tail in self._tails if tail.limit == self.threshold)
        self.ceiling = self.threshold - margin if self.has_well and np.isfinite(margin) else np.inf
        """The highest energy that counts as bound."""
        if not self.has_well:  # any box will do to show that nothing is bound
            self._keep_within(min(100 * max(1, *np.abs(self.anchors)), *(tail.few_periods for tail in self._tails)))

    def _read_tail(self, side: int) -> asymptotes.Tail:
        if self.geometry.finite[side] or self._samples.w[-side] < underflowing():
            return asymptotes.Tail()
        return asymptotes.read_tail(
            asymptotes.Profile(self.x, self.U, self.K, self._noise, self._samples.q / self._samples.w),
            self._gaps,
            self.geometry,
            side,
        )

    def _sample_every_scale(self, hint: float | None) -> None:
        dense, knots = _distances(self._per_decade), self.geometry.knots
        origins = {np.clip(0.0, self.geometry.low, self.geometry.high), *([] if hint is None else [hint])}
        points = [origin + np.concatenate([-dense[::-1], dense]) for origin in origins]
        even = np.linspace(0, 1, max(64, 8 * self._per_decade // max(len(knots) - 1, 1)))
        self._add(*points, _around(knots), (knots[:-1, None] + np.diff(knots)[:, None] * even).ravel())
        if len(self.x) < _LEAST_SAMPLES:
            raise self._undefined(self._gaps[np.abs(np.log(np.abs(self._gaps))).argmin()])

    def _keep_within(self, reach: float) -> None:
        self._reach = reach
        kept = np.abs(self.x) <= reach
        self._set(self.x[kept], Samples(*(f[kept] for f in self._samples)))
        self._gaps = self._gaps[np.abs(self._gaps) <= reach]
        self.bottom = (self.U + self._inverse_square_attraction() * self.centrifugal).min()

    def _is_below_threshold(self, energy: float) -> bool:
        return energy < self.threshold - 16 * eps() * abs(energy)

    def explained(self, error: SolveError) -> SolveError:
        return asymptotes.with_advice_on_poles(error, self.x, self._samples, self.geometry)

    def look_around(self, points: np.ndarray) -> None:
        self._add(_around(points))

    def _add(self, *points: np.ndarray) -> None:
        x = np.sort(np.concatenate(points), kind="stable")  # which is quick on runs that are in order
        x = x[np.diff(x, prepend=-np.inf) > 0]
        x = x[(x > self.geometry.low) & (x < self.geometry.high) & (np.abs(x) <= self._reach)]
        x = x[
            (self._from_anchors(x) > 4 * eps() * np.abs(x))
            & (np.append(self.x, np.inf)[np.searchsorted(self.x, x)] != x)
        ]
        if not len(x):
            return
        samples = self.sample(x)
        good = usable(samples) & (
            np.minimum(samples.p, with_some_weight(samples).w if self._varying else samples.w) > underflowing()
        )
        if not good.all():
            self._gaps = np.union1d(self._gaps, x[~good])
            x, samples = x[good], Samples(*(f[good] for f in samples))
        if not (len(self.x) or self._varying):
            x, samples = self._thinned(x, samples)
        if len(self.x):
            places = np.searchsorted(self.x, x)
            x, samples = np.insert(self.x, places, x), Samples(*map(np.insert, self._samples, [places] * 3, samples))
        self._set(x, samples)

    def _thinned(self, x: np.ndarray, samples: Samples) -> tuple[np.ndarray, Samples]:
        """Most samples lie so close to an anchor that the kinetic energy dwarfs the potential. Where they also show no
        dip, a few are as good as all, and make every later step quicker."""
        p, q, w = samples
        run = max(self._per_decade // _SPARSE_PER_DECADE, 1)
        whole = (len(x) - 1) // run * run
        steps, distance = np.diff(q[: whole + 1]).reshape(-1, run), self._from_anchors(x[: whole + 1 : run])
        nearer, farther = np.minimum(distance[1:], distance[:-1]), np.maximum(distance[1:], distance[:-1])
        dwarfed = np.abs(q[:whole:run]) + np.abs(steps.sum(axis=1)) < _DWARFED * p[:whole:run] / farther**2
        rising, falling = (steps >= 0).all(axis=1), (steps <= 0).all(axis=1)
        dense = (farther < _DENSE_RUN * nearer) & (np.diff(x[: whole + 1 : run]) < nearer)
        dropped = np.zeros(len(x), bool)
        dropped[:whole].reshape(-1, run)[:, 1:] = (dwarfed & dense & (rising | falling))[:, None]
        kept = np.flatnonzero(~dropped)
        return x[kept], Samples(p[: len(kept)], q[kept], w[: len(kept)])

    def _set(self, x: np.ndarray, samples: Samples) -> None:
        self.x, self._samples = x, samples
        self._minima: np.ndarray | None = None
        self._surface_states: SurfaceStates | None = None
        p, q, w = samples = with_some_weight(self._samples) if self._varying else self._samples
        self.U, self.K = q / w, p / w
        self._decays: dict[float, np.ndarray] = {}
        self._noise = np.zeros_like(self.x)  # of U, where a formula's terms cancel
        for ladder in self._noisy:
            distance = ladder.outwards * (self.x - ladder.origin)
            self._noise = np.where(distance > 0, ladder.noise_at(distance)[1] / w, self._noise)
        self.steepness = self._steepness() if self._varying and len(self.x) > 2 else np.zeros_like(self.x)
        """How fast p grows or decays, beyond a modest power of the distance from an anchor."""
        if self._varying and len(self.x) > 2:
            # On a finite domain elements reach the ends, unless p vanishes too steeply there.
            counts = (self.steepness > 0) | (not all(self.geometry.finite))
            self.U += np.where(counts, np.nan_to_num(liouville_barrier(self.x, samples)), 0.0)
        self.centrifugal = self.K / self._from_anchors(self.x) ** 2
        """The kinetic energy that it takes to sit this close to an anchor."""

    def _from_anchors(self, x: np.ndarray) -> np.ndarray:
        if len(self.anchors) == 1:
            return np.abs(x - self.anchors[0])
        padded = np.concatenate([[-np.inf], self.anchors, [np.inf]])
        index = np.searchsorted(self.anchors, x)
        return np.minimum(x - padded[index], padded[index + 1] - x)

    def _steepness(self) -> np.ndarray:
        """A jump does not count."""
        distance, rise = self._from_anchors(self.x), np.diff(np.log(self._samples.p))
        slope = np.where(np.abs(rise) > eps() ** 0.5, rise / np.diff(self.x), 0.0)
        beyond_power = np.abs(slope) - 2 * _STEEPEST_POWER / (distance[1:] + distance[:-1])
        steady = np.where(slope[1:] * slope[:-1] > 0, np.minimum(beyond_power[1:], beyond_power[:-1]), 0)
        return np.pad(np.nan_to_num(steady, posinf=0).clip(min=0), 1, mode="edge")

    def minima(self) -> np.ndarray:
        """The indices of the lowest local minima that stand out from rounding."""
        index = self._dips()
        return index[np.argsort(self.U[index], kind="stable")[:_MOST_WELLS]]

    def wells_between(self, low: float, high: float) -> int:
        dips = self.x[self._dips()]
        return int(np.sum((dips >= low) & (dips <= high)))

    def _dips(self) -> np.ndarray:
        if self._minima is None:
            self._minima = self._find_minima()
        return self._minima

    def _find_minima(self) -> np.ndarray:
        U = self.U
        steps = np.diff(U)
        moving = np.flatnonzero(np.abs(steps) > 64 * (eps() * np.abs(U[1:]) + self._noise[1:]))
        rising = steps[moving] > 0
        turns = np.flatnonzero(~rising[:-1] & rising[1:])
        return (moving[turns] + 1 + moving[turns + 1]) // 2

    def _zoom_on_minima(self) -> None:
        """Sample each dip until it is resolved. The first sign of a far, narrow well may be a trace."""
        for attempt in range(_MOST_ZOOMS):
            i = self.minima()
            x, U = self.x, self.U
            width = x[i + 1] - x[i - 1]
            sharp = (U[i - 1] + U[i + 1] - 2 * U[i]) * width**2 > _UNRESOLVED * self.K[i]
            chosen = (sharp | (attempt == 0)) & (width > 1e3 * eps() * np.abs(x[i])) & (x[i - 1] * x[i + 1] > 0)
            if not chosen.any():
                return
            self._add((x[i - 1, None] + width[:, None] * _ZOOM)[chosen].ravel())

    @property
    def surface_states(self) -> SurfaceStates:
        if self._surface_states is None:
            self._surface_states = self._find_surface_states()
        return self._surface_states

    def _find_surface_states(self) -> SurfaceStates:
        (a, b), (places, strengths) = self.geometry.conditions.T, self.geometry.deltas
        samples = np.concatenate([[0, len(self.x) - 1], np.searchsorted(self.x, places).clip(max=len(self.x) - 1)])
        pulls = np.concatenate([np.array([1, -1]) * a / np.where(b == 0, np.inf, b), -strengths / 2])
        return SurfaceStates(samples[pulls > 0], (pulls / self._samples.p[samples])[pulls > 0])

    def _bottom(self) -> float:
        """Roughly the lowest level. A pole counts only as deep as a state can follow it."""
        sources, rates = self.surface_states
        on_surfaces = (self.U[sources] - self.K[sources] * rates**2).min(initial=np.inf)
        attraction = self._inverse_square_attraction()
        for share in attraction + (1 - 2 * attraction) * _POLE_SHARES:
            bottom = min((self.U + _NOISE_MARGIN * self._noise + share * self.centrifugal).min(), on_surfaces)
            if self._is_below_threshold(bottom):
                break
        return float(bottom)

    def _inverse_square_attraction(self) -> float:
        """That of the strongest pole, in units of the kinetic energy beside it. Above 1/4 states would collapse."""
        beside = np.searchsorted(self.x, self.anchors)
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
        count = 0 if np.diff(self.x[inside]).max(initial=0) < (high - low) / 100 else 3 * self._per_decade
        while True:  # a long lattice has as many dips as samples, until it has enough of those
            if count:
                self._add(np.linspace(low, high, count))
            needed = _SAMPLES_A_WELL * self.wells_between(low, high)
            if needed <= max(1.5 * count, 3 * self._per_decade) or count == _MOST_EVEN_SAMPLES:
                return self._above(levels) if count else energy
            count = min(needed, _MOST_EVEN_SAMPLES)

    def _above(self, levels: int) -> float:
        """WKB lets a great many wells share a few levels, at an energy far below that of any one well."""
        energy = self.quantized(levels + 1)
        return energy if energy > self.bottom else min(2 * self.bottom - self.U.min(), self.ceiling)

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

    def decay(self, energy: float) -> np.ndarray:
        """At each sample, the WKB exponent by which a state of this energy has fallen."""
        if energy not in self._decays:
            self._decays[energy] = self._decay(energy)
        return self._decays[energy]

    def _decay(self, energy: float) -> np.ndarray:
        allowed = energy >= self.U
        sources = self.surface_states.samples
        allowed[sources if len(sources) else self.U.argmin()] = True
        kappa = np.sqrt(np.maximum(self.U - energy, 0) / self.K)
        gain = np.minimum((kappa[1:] + kappa[:-1]) / 2 * np.diff(self.x), _HARD_WALL)
        action = np.concatenate([[0], np.cumsum(gain)])
        behind = np.maximum.accumulate(np.where(allowed, action, -np.inf))
        ahead = np.minimum.accumulate(np.where(allowed, action, np.inf)[::-1])[::-1]
        return np.minimum(action - behind, ahead - action)

    def window(self, energy: float, exponent: float, *, checked: bool = True) -> tuple[float, float]:
        """Walls at which a state of this energy has fallen by exp(-exponent), or the ends of the domain."""
        geometry, decay, last = self.geometry, self.decay(energy), len(self.x) - 1
        if geometry.wrap:
            decay = np.zeros_like(decay)
        live, core = np.flatnonzero(decay <= exponent)[[0, -1]], self.x[np.flatnonzero(decay == 0)[[0, -1]]]
        walls = self.x[np.clip(live + np.array([-1, 1]), 0, last)]
        stops = walls.copy()
        for side, (end, outermost) in enumerate([(geometry.low, 0), (geometry.high, last)]):
            reached = live[side] == outermost
            # A centrifugal barrier is better met at the end itself, where the state is a plain power.
            mild = self.U[outermost] - energy < _MILD_BARRIER * self.centrifugal[outermost]
            mild &= self.steepness[outermost] == 0
            if geometry.finite[side] and (reached or (mild and abs(walls[side] - end) < abs(core[side] - end) / 4)):
                walls[side] = stops[side] = end
            elif reached:
                stops[side] = end
        if checked:
            gaps = self._gaps[(self._gaps > stops[0]) & (self._gaps < stops[1])]
            gaps = gaps[self._from_anchors(gaps) > eps() ** 0.5 * (walls[1] - walls[0])]
            if len(gaps):
                raise self._undefined(gaps[np.abs(gaps - core.mean()).argmin()])
        return float(walls[0]), float(walls[1])

    def _undefined(self, x: float) -> SolveError:
        p, q, w = (float(value[0]) for value in self.sample(np.array([x])))
        complaint = getattr(self.sample, "complaint", "")
        if np.isfinite(p + q + w) or p < 0:
            return SolveError(Status.INVALID_INPUT, f"At x = {x:.6g}, p = {p:.3g} and w = {w:.3g}.")
        return SolveError(
            Status.NOT_FINITE, f"The states reach x = {x:.6g}, where the potential is {q}. {complaint}".strip()
        )

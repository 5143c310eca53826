"""A first look at a problem: where its wells are, how high a level lies, and how far that level reaches.

These are WKB estimates on samples at every scale. They only have to be close enough to start from, since
the search checks each mesh by the error estimate. This runs on known values, never under jit.
"""

from collections.abc import Callable

import numpy as np

from .._backend import eps, single_precision
from .._equation import Geometry, Samples, liouville_barrier, usable
from .._errors import SolveError, Status
from . import asymptotes

_MOST_WELLS = 64
_ZOOM = np.linspace(0, 1, 65)[1:-1]


def _distances(per_decade: int) -> np.ndarray:
    """Every scale from 1e-20 to 1e20, most densely from nuclear sizes in meters up to 1e8."""
    far = 12 if single_precision() else 20
    parts = [(-far, 3 - far, 24), (3 - far, 8, per_decade), (8, far, 24)]
    return np.concatenate([np.logspace(a, b, (b - a) * min(n, per_decade), endpoint=False) for a, b, n in parts])


def _around(points: np.ndarray) -> np.ndarray:
    return (points[:, None] + np.outer([-1, 1], _distances(max(3, 24 - len(points)))).ravel()).ravel()


class Survey:
    """Samples of U = q / w and of the kinetic coefficient K = p / w, at increasing x."""

    def __init__(
        self,
        sample: Callable[[np.ndarray], Samples],
        geometry: Geometry,
        *,
        varying: bool = False,
        hint: float | None = None,
        per_decade: int = 310,
    ) -> None:
        self.sample, self.geometry, self._per_decade = sample, geometry, per_decade
        self._barrier = varying and not all(geometry.finite)
        low, high, knots = geometry.low, geometry.high, geometry.knots
        self.anchors = np.union1d(knots, [0.0] if low < 0 < high else [])
        """The points at which a coefficient may be singular: the knots, and 0 as the usual suspect."""
        self.x, self._gaps, self._raw = np.empty(0), np.empty(0), np.empty((3, 0))

        dense = _distances(per_decade)
        origins = {np.clip(0.0, low, high), *([] if hint is None else [hint])}
        points = [origin + side * dense for origin in origins for side in (-1, 1)]
        inner = np.linspace(0, 1, max(64, 8 * per_decade // max(len(knots) - 1, 1)))
        self._add(*points, _around(knots), (knots[:-1, None] + np.diff(knots)[:, None] * inner).ravel())
        if len(self.x) < 16:
            raise self._undefined(self._gaps[np.abs(np.log(np.abs(self._gaps))).argmin()])

        asymptotes.refuse_collapse(self.x, Samples(*self._raw), self.anchors)
        self._tails = [asymptotes.Tail(self.x, self.U, self.K, self._gaps, geometry, side) for side in (0, 1)]
        self.threshold = min(tail.limit for tail in self._tails)
        self._zoom_on_minima()
        self.bottom = self._bottom()
        self.has_well = self.bottom < self.threshold - 16 * eps() * abs(self.bottom)
        # Levels closer to the continuum than this cannot be told from it.
        margin = max(1e-12, 100 * eps()) * (self.threshold - self.bottom) + 16 * eps() * abs(self.threshold)
        self.ceiling = self.threshold - margin if self.has_well and np.isfinite(margin) else np.inf
        if not self.has_well:  # any box will do to show that nothing is bound
            reach = 100 * max(1, *np.abs(self.anchors))
            self._keep(np.abs(self.x) <= reach)
            self._gaps = self._gaps[np.abs(self._gaps) <= reach]
            self.bottom = self.U.min()

    def look_around(self, points: np.ndarray) -> None:
        self._add(_around(points))

    def _add(self, *points: np.ndarray) -> None:
        x = np.unique(np.concatenate(points))
        x = x[(x > self.geometry.low) & (x < self.geometry.high)]
        x = x[(self._from_anchors(x) > 4 * eps() * np.abs(x)) & ~np.isin(x, self.x)]
        if not len(x):
            return
        samples = self.sample(x)
        good = usable(samples) & (np.minimum(samples.p, samples.w) > 1e-290)
        self._gaps = np.union1d(self._gaps, x[~good])
        self.x = np.concatenate([self.x, x[good]])
        self._raw = np.concatenate([self._raw, np.array(samples)[:, good]], axis=1)
        self._keep(np.argsort(self.x, kind="stable"))

    def _keep(self, index: np.ndarray) -> None:
        self.x, self._raw = self.x[index], self._raw[:, index]
        p, q, w = self._raw
        self.U, self.K = q / w, p / w
        if self._barrier and len(self.x) > 2:
            self.U += np.nan_to_num(liouville_barrier(self.x, Samples(p, q, w)))
        self.centrifugal = self.K / self._from_anchors(self.x) ** 2
        """The kinetic energy that it takes to sit this close to an anchor."""

    def _from_anchors(self, x: np.ndarray) -> np.ndarray:
        padded = np.concatenate([[-np.inf], self.anchors, [np.inf]])
        index = np.searchsorted(self.anchors, x)
        return np.minimum(x - padded[index], padded[index + 1] - x)

    def minima(self) -> np.ndarray:
        """The indices of the lowest local minima that stand out from rounding."""
        U = self.U
        steps = np.diff(U)
        moving = np.flatnonzero(np.abs(steps) > 64 * eps() * np.abs(U[1:]))
        turns = np.flatnonzero((steps[moving[:-1]] < 0) & (steps[moving[1:]] > 0))
        index = (moving[turns] + 1 + moving[turns + 1]) // 2
        return index[np.argsort(U[index], kind="stable")[:_MOST_WELLS]]

    def _zoom_on_minima(self) -> None:
        """Sample each dip until it is resolved. The first sign of a far, narrow well may be a trace."""
        for attempt in range(10):
            i = self.minima()
            x, U = self.x, self.U
            width = x[i + 1] - x[i - 1]
            sharp = (U[i - 1] + U[i + 1] - 2 * U[i]) * width**2 > 0.01 * self.K[i]
            chosen = (sharp | (attempt == 0)) & (width > 1e3 * eps() * np.abs(x[i])) & (x[i - 1] * x[i + 1] > 0)
            if not chosen.any():
                return
            self._add((x[i - 1, None] + width[:, None] * _ZOOM)[chosen].ravel())

    def springs(self) -> list[tuple[int, float]]:
        """For each Robin end that attracts: its sample, and the decay rate of the state that it can bind."""
        found = []
        for index, outwards, (a, b) in zip((0, -1), (-1, 1), self.geometry.conditions, strict=True):
            if outwards * a * b < 0:
                found.append((index, abs(a / b) / self._raw[0, index]))
        return found

    def _bottom(self) -> float:
        """Roughly the lowest level. A pole counts only as deep as a state can follow it."""
        on_ends = [self.U[i] - self.K[i] * rate**2 for i, rate in self.springs()]
        for share in (0.5, 1e-3, 1e-6, 1e-12):
            bottom = min([(self.U + share * self.centrifugal).min(), *on_ends])
            if bottom < self.threshold - 16 * eps() * abs(bottom):
                break
        return float(bottom)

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
        energy = self._quantize(levels + 1)
        low, high = self.window(energy, 1.0, checked=False)
        inside = self.x[(self.x >= low) & (self.x <= high)]
        if np.diff(inside).max(initial=0) < (high - low) / 100:
            return energy
        self._add(np.linspace(low, high, 3 * self._per_decade))
        return self._quantize(levels + 1)

    def _quantize(self, count: int) -> float:
        """The energy at which the phase integral holds `count` levels, or the ceiling."""
        U, weights = self._phase_terms()
        order = np.argsort(U)
        U, weights = U[order], weights[order]

        def enough(energy: float) -> bool:
            below = np.searchsorted(U, energy)
            return np.sqrt(energy - U[:below]) @ weights[:below] >= count

        # Filled to any sample, the region below it holds `count` levels within this much more.
        low, high = U[0], min((U + (count / np.cumsum(weights)) ** 2).min(), self.ceiling)
        for _ in range(48):
            middle = (low + high) / 2
            if high - low < 1e-3 * min(high - U[0], self.threshold - high if self.has_well else np.inf):
                break
            low, high = (low, middle) if enough(middle) else (middle, high)
        return float(high)

    def decay(self, energy: float) -> np.ndarray:
        """At each sample, the WKB exponent by which a state of this energy has fallen."""
        allowed = energy >= self.U
        allowed[[index for index, _ in self.springs()] or self.U.argmin()] = True
        kappa = np.sqrt(np.maximum(self.U - energy, 0) / self.K)
        gain = np.minimum((kappa[1:] + kappa[:-1]) / 2 * np.diff(self.x), 1e4)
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
            mild = self.U[outermost] - energy < 1e3 * self.centrifugal[outermost]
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
        if np.isfinite(p + q + w) or p < 0:
            return SolveError(Status.INVALID_INPUT, f"At x = {x:.6g}, p = {p:.3g} and w = {w:.3g}.")
        return SolveError(Status.NOT_FINITE, f"The states reach x = {x:.6g}, where the potential is {q}.")

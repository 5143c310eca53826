"""A problem's coefficients, sampled at every scale and more closely wherever they dip."""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import eps, single_precision
from lsfjax._base.errors import SolveError, Status
from lsfjax._problem.coefficients import Coefficients, liouville_barrier, underflowing, usable, with_some_weight
from lsfjax._problem.geometry import Geometry

from .far_field import Ladder

PER_DECADE = 310  # A well a thousandth as wide as its distance from 0 leaves a trace on these samples.
_SPARSE_PER_DECADE = 24  # This many serve at scales where only power laws are expected.
_LEAST_SAMPLES = 16
_STEEPEST_POWER = 16  # One element can follow a p that goes as this power of the distance from a singular point.
_DWARFED = 1e-4  # A potential below this share of the kinetic energy beside a singular point cannot bend a state.
_DENSE_RUN = 1.15  # Over a run of dense samples the distance changes by less than this factor.
_MOST_WELLS = 64  # This many of the deepest wells are sampled more closely.
_ON_EACH_PIECE = np.array([0.01, 0.5, 0.99])
_ZOOM, _MOST_ZOOMS = np.linspace(0, 1, 65)[1:-1], 10
UNRESOLVED = 0.01  # A dip between three samples of this share of their kinetic energy may hide a deeper one.
_FEW_POINTS, _NOISE_LOOKS = 8, 2  # Beside so few singular points, the noise is measured twice a decade.
_SWAMPED, _HARMLESS_NOISE = 1e-6, 1e-12  # These are shares of q, and of the kinetic energy there.


class Formula(NamedTuple):
    """What an `Operator` can tell beyond its values, by its methods of these names. None where there is nothing."""

    joints: Callable[[np.ndarray], np.ndarray] | None = None
    switch_places: Callable[[np.ndarray], np.ndarray] | None = None
    by_row: Callable[[np.ndarray], Coefficients] | None = None
    rounding: Callable[[np.ndarray], np.ndarray] | None = None
    complaint: Callable[[], str] = str
    adiabatic_gaps: Callable[[np.ndarray], np.ndarray] | None = None
    mass_ratios: Callable[[np.ndarray], np.ndarray] | None = None
    largest_wavenumbers: Callable[[np.ndarray, float], np.ndarray] | None = None
    slope_rows: Callable[[np.ndarray], tuple[np.ndarray, ...]] | None = None
    common_shift: Callable[[np.ndarray], np.ndarray] | None = None
    least_energies: Callable[[np.ndarray], np.ndarray] | None = None
    hidden_attractions: Callable[[np.ndarray], np.ndarray] | None = None


NO_FORMULA = Formula()


class SurfaceStates(NamedTuple):
    """The states that attractive Robin conditions and delta functions can bind."""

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


class SampledPotential:
    """Samples of U = q / w and of the kinetic coefficient K = p / w, at increasing x."""

    def __init__(
        self,
        sample: Callable[[np.ndarray], Coefficients],
        geometry: Geometry,
        varying: bool,
        hint: float | None,
        per_decade: int,
        ladders: Iterable[Ladder],
        formula: Formula,
    ) -> None:
        self.sample, self.geometry, self.per_decade = sample, geometry, per_decade
        self.formula, self.by_row = formula, formula.by_row or sample
        self._varying, self._reach = varying, np.inf
        self._noisy = [ladder for ladder in ladders if ladder.is_noisy]
        self.singular_points = np.union1d(geometry.breakpoints, [0.0] if geometry.low < 0 < geometry.high else [])
        """The points at which a coefficient may be singular: the breakpoints, and 0 as the usual suspect."""
        self.x, self.samples = np.empty(0), Coefficients(*np.empty((3, 0)))
        self.gaps = np.empty(0)  # the points at which the coefficients are not usable
        self._swamped = self._swamped_by_rounding()

        self._sample_every_scale(hint)
        self.joints = np.empty(0) if formula.joints is None else formula.joints(self.x)
        """The joints of any tables in the formula. Each piece is sampled, however short it is."""
        if len(self.joints):
            self.add((self.joints[:-1, None] + np.diff(self.joints)[:, None] * _ON_EACH_PIECE).ravel())

    def _swamped_by_rounding(self) -> float:
        """The distance from a singular point within which poles that cancel leave noise that would pass for wells."""
        if self.formula.rounding is None or not 0 < len(self.singular_points) <= _FEW_POINTS:
            return 0.0
        distance = _distances(_NOISE_LOOKS)
        x = self.singular_points[:, None, None] + np.array([[-1], [1]]) * distance
        x = np.where((x > self.geometry.low) & (x < self.geometry.high), x, np.nan)
        p, q, _ = self.sample(x[~np.isnan(x)])
        noise, distance = self.formula.rounding(x[~np.isnan(x)]), np.broadcast_to(distance, x.shape)[~np.isnan(x)]
        swamped = (noise > _SWAMPED * np.abs(q)) & (noise * distance**2 > _HARMLESS_NOISE * p)
        clear = distance[~swamped & (noise * distance**2 < _HARMLESS_NOISE * p) & (noise > 0)].min(initial=np.inf)
        beside = distance[swamped & (distance <= 10 * clear) & (clear < np.inf)]
        return float(2 * beside.max(initial=0)) if len(beside) >= _NOISE_LOOKS * 3 else 0.0

    def _sample_every_scale(self, hint: float | None) -> None:
        dense, breakpoints = _distances(self.per_decade), self.geometry.breakpoints
        origins = {np.clip(0.0, self.geometry.low, self.geometry.high), *([] if hint is None else [hint])}
        points = [origin + np.concatenate([-dense[::-1], dense]) for origin in origins]
        even = np.linspace(0, 1, max(64, 8 * self.per_decade // max(len(breakpoints) - 1, 1)))
        self.add(*points, _around(breakpoints), (breakpoints[:-1, None] + np.diff(breakpoints)[:, None] * even).ravel())
        if len(self.x) < _LEAST_SAMPLES:
            raise self.undefined(self.gaps[np.abs(np.log(np.abs(self.gaps))).argmin()])

    def keep_within(self, reach: float) -> None:
        self._reach = reach
        kept = np.abs(self.x) <= reach
        self._set(self.x[kept], Coefficients(*(f[kept] for f in self.samples)))
        self.gaps = self.gaps[np.abs(self.gaps) <= reach]

    def look_around(self, points: np.ndarray) -> None:
        self.add(_around(points))

    def add(self, *points: np.ndarray) -> None:
        x = np.sort(np.concatenate(points), kind="stable")  # which is quick on runs that are in order
        x = x[np.diff(x, prepend=-np.inf) > 0]
        x = x[(x > self.geometry.low) & (x < self.geometry.high) & (np.abs(x) <= self._reach)]
        x = x[
            (self.distance_to_singular(x) > np.maximum(4 * eps() * np.abs(x), self._swamped))
            & (np.append(self.x, np.inf)[np.searchsorted(self.x, x)] != x)
        ]
        if not len(x):
            return
        samples = self.sample(x)
        good = usable(samples) & (
            np.minimum(samples.p, with_some_weight(samples).w if self._varying else samples.w) > underflowing()
        )
        if not good.all():
            self.gaps = np.union1d(self.gaps, x[~good])
            x, samples = x[good], Coefficients(*(f[good] for f in samples))
        if not (len(self.x) or self._varying):
            x, samples = self._thinned(x, samples)
        if len(self.x):
            places = np.searchsorted(self.x, x)
            x = np.insert(self.x, places, x)
            samples = Coefficients(*map(np.insert, self.samples, [places] * 3, samples))
        self._set(x, samples)

    def _thinned(self, x: np.ndarray, samples: Coefficients) -> tuple[np.ndarray, Coefficients]:
        """Most samples lie so close to a singular point that the kinetic energy dwarfs the potential.

        Where they also show no dip, a few are as good as all, and make every later step quicker.
        """
        p, q, w = samples
        run = max(self.per_decade // _SPARSE_PER_DECADE, 1)
        whole = (len(x) - 1) // run * run
        steps, distance = np.diff(q[: whole + 1]).reshape(-1, run), self.distance_to_singular(x[: whole + 1 : run])
        nearer, farther = np.minimum(distance[1:], distance[:-1]), np.maximum(distance[1:], distance[:-1])
        dwarfed = np.abs(q[:whole:run]) + np.abs(steps.sum(axis=1)) < _DWARFED * p[:whole:run] / farther**2
        rising, falling = (steps >= 0).all(axis=1), (steps <= 0).all(axis=1)
        dense = (farther < _DENSE_RUN * nearer) & (np.diff(x[: whole + 1 : run]) < nearer)
        dropped = np.zeros(len(x), bool)
        dropped[:whole].reshape(-1, run)[:, 1:] = (dwarfed & dense & (rising | falling))[:, None]
        kept = np.flatnonzero(~dropped)
        return x[kept], Coefficients(p[: len(kept)], q[kept], w[: len(kept)])

    def _set(self, x: np.ndarray, samples: Coefficients) -> None:
        self.x, self.samples = x, samples
        self._minima: np.ndarray | None = None
        self._surface_states: SurfaceStates | None = None
        p, q, w = samples = with_some_weight(self.samples) if self._varying else self.samples
        self.U, self.K = q / w, p / w
        if self.formula.hidden_attractions and self.formula.least_energies:
            depth = self.formula.hidden_attractions(x)
            if len(at := np.flatnonzero(depth > 0)):
                self.U[at] -= np.fmin(depth[at], np.maximum(self.U[at] - self.formula.least_energies(x[at]), 0.0))
        self.decays: dict[float, np.ndarray] = {}  # the survey keeps these, for as long as the samples stay
        self.noise = np.zeros_like(self.x)  # of U, where a formula's terms cancel
        for ladder in self._noisy:
            distance = ladder.outwards * (self.x - ladder.origin)
            self.noise = np.where(distance > 0, ladder.noise_at(distance)[1] / w, self.noise)
        self.steepness = self._steepness() if self._varying and len(self.x) > 2 else np.zeros_like(self.x)
        """How fast p grows or decays, beyond a modest power of the distance from a singular point."""
        if self._varying and len(self.x) > 2:
            # On a finite domain elements reach the ends, unless p vanishes too steeply there.
            counts = (self.steepness > 0) | (not all(self.geometry.finite))
            self.U += np.where(counts, np.nan_to_num(liouville_barrier(self.x, samples)), 0.0)
        self.centrifugal = self.K / self.distance_to_singular(self.x) ** 2
        """The kinetic energy that it takes to sit this close to a singular point."""

    def distance_to_singular(self, x: np.ndarray) -> np.ndarray:
        if len(self.singular_points) == 1:
            return np.abs(x - self.singular_points[0])
        padded = np.concatenate([[-np.inf], self.singular_points, [np.inf]])
        index = np.searchsorted(self.singular_points, x)
        return np.minimum(x - padded[index], padded[index + 1] - x)

    def _steepness(self) -> np.ndarray:
        """A jump does not count."""
        distance, rise = self.distance_to_singular(self.x), np.diff(np.log(self.samples.p))
        slope = np.where(np.abs(rise) > eps() ** 0.5, rise / np.diff(self.x), 0.0)
        beyond_power = np.abs(slope) - 2 * _STEEPEST_POWER / (distance[1:] + distance[:-1])
        steady = np.where(slope[1:] * slope[:-1] > 0, np.minimum(beyond_power[1:], beyond_power[:-1]), 0)
        return np.pad(np.nan_to_num(steady, posinf=0).clip(min=0), 1, mode="edge")

    def minima(self) -> np.ndarray:
        """The indices of the lowest local minima that stand out from rounding."""
        index = self._dips()
        return index[np.argsort(self.U[index], kind="stable")[:_MOST_WELLS]]

    def wells_between(self, low: float, high: float) -> int:
        """Dips count only if they are deep and wide enough to bend a state, which noise is not."""
        dips = self._dips()
        dips = dips[(self.x[dips] >= low) & (self.x[dips] <= high)]
        if len(dips) < 2:
            return len(dips)
        barriers = np.maximum.reduceat(self.U, dips)[:-1] - self.U[dips[:-1]]
        return 1 + int(np.sum(barriers * np.diff(self.x[dips]) ** 2 > UNRESOLVED * self.K[dips[:-1]]))

    def _dips(self) -> np.ndarray:
        if self._minima is None:
            self._minima = self._find_minima()
        return self._minima

    def _find_minima(self) -> np.ndarray:
        U = self.U
        steps = np.diff(U)
        moving = np.flatnonzero(np.abs(steps) > 64 * (eps() * np.abs(U[1:]) + self.noise[1:]))
        rising = steps[moving] > 0
        turns = np.flatnonzero(~rising[:-1] & rising[1:])
        return (moving[turns] + 1 + moving[turns + 1]) // 2

    def zoom_on_minima(self) -> None:
        """Sample each dip until it is resolved. The first sign of a far, narrow well may be a trace."""
        for attempt in range(_MOST_ZOOMS):
            i = self.minima()
            x, U = self.x, self.U
            width = x[i + 1] - x[i - 1]
            sharp = (U[i - 1] + U[i + 1] - 2 * U[i]) * width**2 > UNRESOLVED * self.K[i]
            chosen = (sharp | (attempt == 0)) & (width > 1e3 * eps() * np.abs(x[i])) & (x[i - 1] * x[i + 1] > 0)
            if not chosen.any():
                return
            self.add((x[i - 1, None] + width[:, None] * _ZOOM)[chosen].ravel())

    @property
    def surface_states(self) -> SurfaceStates:
        if self._surface_states is None:
            self._surface_states = self._find_surface_states()
        return self._surface_states

    def _find_surface_states(self) -> SurfaceStates:
        (a, b), (places, strengths, _) = self.geometry.conditions.T, self.geometry.deltas
        samples = np.concatenate([[0, len(self.x) - 1], np.searchsorted(self.x, places).clip(max=len(self.x) - 1)])
        pulls = np.concatenate([np.array([1, -1]) * a / np.where(b == 0, np.inf, b), -strengths / 2])
        return SurfaceStates(samples[pulls > 0], (pulls / self.samples.p[samples])[pulls > 0])

    def undefined(self, x: float) -> SolveError:
        p, q, w = (float(value[0]) for value in self.sample(np.array([x])))
        complaint = self.formula.complaint()
        if np.isfinite(q) and min(p, w) > 0:
            return SolveError(Status.NOT_FINITE, f"The states reach x = {x:.6g}, where p or w underflows.")
        if np.isfinite(p + q + w) or p < 0:
            return SolveError(Status.INVALID_INPUT, f"At x = {x:.6g}, p = {p:.3g} and w = {w:.3g}.")
        return SolveError(
            Status.NOT_FINITE, f"The states reach x = {x:.6g}, where the potential is {q}. {complaint}".strip()
        )

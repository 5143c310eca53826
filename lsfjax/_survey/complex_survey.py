"""What the real axis shows of a problem: where it has structure, and what it tends to at each end."""

import functools
from typing import Any, NamedTuple

import numpy as np

from lsfjax._axes.elements.path import as_rows
from lsfjax._base.arrays import eps
from lsfjax._problem.channels import lowest_curve
from lsfjax._problem.coefficients import Coefficients
from lsfjax._problem.frobenius import SingularEnd
from lsfjax._problem.operator import Operator
from lsfjax._problem.variations import Differentiated, Variations, in_a_still_domain, off_axis_variations

from . import far_field
from .asymptotes import HARDY, OVERFLOWING, refuse_collapse
from .reflection import last_reflection
from .sampled import PER_DECADE, UNRESOLVED, Formula, SampledPotential
from .singular_ends import singular_ends

_SETTLED = 1e-5  # A tail that changes by less than this share over its last octave has levelled off.
_POLE = 1e6  # A pole is this many times as deep as a state can follow it.
_EVEN_SAMPLES, _MOST_ZOOMS = 600, 4
_ROUGHLY = 1e-3  # A power or an area that is read from samples has about this error.
_TAIL = 0.7  # A long-range tail still shows at the farthest distance times this power of the precision.


class PoleWindow(NamedTuple):
    """The part of the complex plane in which poles are wanted."""

    low: float
    high: float
    max_width: float


class End(NamedTuple):
    """What the potential does at an infinite end."""

    x: float  # a place near the farthest sample
    diagonal: np.ndarray  # of q / w far out
    levels_off: np.ndarray  # for each channel
    thresholds: np.ndarray  # of the channels that do
    falls: bool
    long_range: np.ndarray  # for each threshold, whether infinitely many levels lie just below it


def curves(samples: Coefficients) -> np.ndarray:
    """The eigenvalues of q / w, with the channel as a last axis."""
    _, q, w = samples
    if q.ndim == w.ndim:
        return (q / w)[..., None]
    finite = np.isfinite(q).all(axis=(-2, -1))[..., None]
    q = np.where(finite[..., None], q, 0.0)
    return np.where(finite, _eigenvalues(q), np.nan) / w[..., None]


def _eigenvalues(matrices: np.ndarray) -> np.ndarray:
    return np.linalg.eigvals(matrices) if np.iscomplexobj(matrices) else np.linalg.eigvalsh(matrices)


def diagonals(samples: Coefficients) -> np.ndarray:
    _, q, w = samples
    return (q[..., None] if q.ndim == w.ndim else np.diagonal(q, axis1=-2, axis2=-1)) / w[..., None]


class ComplexSurvey:
    """The potential's curves `U` and the kinetic coefficient `K` = p / w, at the rising points `x`.

    `structure` is the interval that holds all breakpoints, joints of tables and extrema.
    """

    def __init__(
        self,
        known: Operator,
        differentiated: Differentiated | None,
        hint: float | None,
        window: PoleWindow | None = None,
    ) -> None:
        """The `window` holds any poles that are wanted. Without one, states decay along the real axis."""
        self.operator, self.differentiated, self.physical_sheet = known, differentiated, window is None
        self._window = window
        self.geometry = geometry = known.geometry
        formula = Formula(known.joints if known.has_tables else None, complaint=lambda: known.complaint)
        self._ladders, self.overflow_limits = far_field.ladders(known, hint), np.array([-np.inf, np.inf])
        """Beyond the `overflow_limits` an overflow has changed the formula's value, so no contour may go there."""
        for side, ladder in self._ladders.items():
            if drop := far_field.first_drop(known, ladder):
                self.overflow_limits[side] = ladder.x(drop.distance)
        sample = known.curve if np.isinf(self.overflow_limits).all() else self._short_of_overflow
        self.sampled = sampled = SampledPotential(sample, geometry, known.varying, hint, PER_DECADE, (), formula)
        real_part = sampled.samples
        if known.has_complex_levels:
            q = known.coefficients(sampled.x).q.real
            real_part = real_part._replace(q=lowest_curve(q) if known.channels else q)
        refuse_collapse(sampled.x, real_part, sampled.singular_points, geometry)
        sampled.zoom_on_minima()
        switches = known.switch_places(sampled.x[None]) if known.switching else np.empty(0)
        on_zero = [0.0] * bool(np.any(np.abs(switches) <= eps() ** 2) and 0.0 in sampled.singular_points)
        switches = switches[sampled.distance_to_singular(switches) > 1e-12 * np.abs(switches) + eps() ** 2]
        self.fixed_edges, self.joints = np.union1d(np.append(geometry.breakpoints, on_zero), switches), sampled.joints
        self.features: dict[int, float] = {}  # the outermost on each side, once it has been sought
        self._singular_ends: tuple[SingularEnd, ...] | None = None
        self._sample()
        focus = self._zoom_on_focus()
        self.ends = [None if geometry.finite[side] else self._end(side) for side in (0, 1)]
        self.extrema = self.felt(0, self.felt(1, self._extrema()))
        structure = np.concatenate([self.fixed_edges, self.joints, self.extrema])
        self.structure: Any = (structure.min(), structure.max()) if len(structure) else (focus, focus)
        if self.structure[0] < self.structure[1]:
            sampled.add(np.linspace(structure.min(), structure.max(), _EVEN_SAMPLES))
            self._sample()

    def _short_of_overflow(self, x: np.ndarray) -> Coefficients:
        return self.operator.curve(np.where((x > self.overflow_limits[0]) & (x < self.overflow_limits[1]), x, np.nan))

    def _sample(self) -> None:
        self.x, self.K, self.centrifugal = self.sampled.x, self.sampled.K, self.sampled.centrifugal
        samples = self.operator.coefficients(self.x)
        self.U = self.ranges = np.sort(curves(samples), axis=1)
        """Re E and Im E of a level are means of those of V, so `ranges`, the eigenvalues of those two, bound them."""
        if self.operator.channels and self.operator.has_complex_levels:
            self.ranges = curves(samples._replace(q=samples.q.real)) + 1j * curves(samples._replace(q=samples.q.imag))

    def _zoom_on_focus(self) -> float:
        """The place at which states live if the potential has no extremum. It is sampled down to their wavelength.

        That is the turning point of a window's lowest energy, or else the place where a complex potential is flattest.
        """
        for _ in range(_MOST_ZOOMS):
            U, x = self.U[:, 0], self.x
            steps = np.abs(np.diff(U))
            if self._window is None:
                rank = np.where(steps > 1e3 * eps() * np.abs(U[1:]), steps / np.diff(x), np.inf)
            else:
                rank = np.where(np.diff(U.real > self._window.low), np.abs(x[1:]), np.inf)
            at = int(rank.argmin())
            if np.isinf(rank[at]):
                return 0.0
            if steps[at] * (x[at + 1] - x[at]) ** 2 < UNRESOLVED * self.K[at]:
                break
            self.sampled.add(np.linspace(x[max(at - 2, 0)], x[min(at + 3, len(x) - 1)], _EVEN_SAMPLES))
            self.sampled.zoom_on_minima()
            self._sample()
        return float(x[at])

    def _end(self, side: int) -> End:
        last, ladder = self.x[-side], self._ladders[side]
        middle = np.clip(ladder.origin, self.x[0], self.x[-1])
        farthest = middle + 0.9 * (last - middle)
        tails = tuple(filter(None, [far_field.before_overflow(self.operator, ladder)]))
        last = ladder.x(ladder.distance[-1]) if tails else last
        x = middle + (last - middle) * np.array([0.9, 0.45, eps() ** _TAIL])
        samples = self.operator.with_tails(tails).coefficients(x)
        far, nearer, _ = diagonals(samples)
        levels_off = (np.abs(far - nearer) <= _SETTLED * np.abs(far)) | (np.abs(far) < np.abs(nearer))
        at_end, _, in_tail = (
            np.reshape(q / w, (len(far), len(far)))[np.ix_(levels_off, levels_off)]
            for q, w in zip(*samples[1:], strict=True)
        )
        thresholds, tail = (np.sort(_eigenvalues(U)) for U in (at_end, in_tail))
        depth = (thresholds - tail).real - 64 * eps() * np.abs(thresholds)
        kinetic = samples.p[2] / samples.w[2] / (x[2] - middle) ** 2
        long_range = (abs(last) > eps() ** -_TAIL * 1e3) & (depth > HARDY * kinetic)
        vanishing = np.abs(thresholds) < np.abs(tail) / 10
        return End(
            farthest,
            far,
            levels_off,
            np.where(vanishing, 0.0, thresholds),
            bool(np.any(~levels_off & (far.real < nearer.real))),
            long_range,
        )

    def felt(self, side: int, places: np.ndarray) -> np.ndarray:
        """The places, brought in to the last one on this side that has any effect on the window's poles.

        A potential that falls stops reflecting the waves, and one that rises leaves their energies behind.
        """
        end, window, outwards, U = self.ends[side], self._window, 2 * side - 1, self.U[:, 0].real
        if window is None or end is None or end.levels_off.any():
            return places
        if end.falls:
            obstacles = np.concatenate([self.fixed_edges, self.joints, self.x[window.low < U]])
            if not len(obstacles):
                obstacles = np.array([0.0 if len(self.thresholds) else self.x[U.argmax()]])
            x = self.x[outwards * self.x >= (outwards * obstacles).max()][::outwards]
            if len(x) < 2 or np.all(outwards * places <= outwards * x[1]):
                return places
            last = last_reflection(x, self._lowest_wavenumbers, self.rows)
        else:
            allowed = np.flatnonzero(max(window.high, U.min()) >= U)
            last = self.x[np.clip(allowed[-side] + outwards, 0, len(U) - 1)]
        return outwards * np.minimum(outwards * places, outwards * last)

    def _lowest_wavenumbers(self, x: np.ndarray) -> np.ndarray:
        """The wavenumbers at the window's lowest and deepest corner, with the channel as a first axis."""
        assert self._window is not None
        p, _, w = samples = self.operator.coefficients(x)
        return np.sqrt((self._window.low - 0.5j * self._window.max_width - np.moveaxis(curves(samples), -1, 0)) * w / p)

    def _extrema(self) -> np.ndarray:
        found, lowest = [], self.U[:, 0].real
        beside_a_pole = (lowest + self.centrifugal / 2).argmin()
        if lowest.min() < -_POLE * abs(lowest[beside_a_pole]) and 0 < beside_a_pole < len(lowest) - 1:
            found.append(self.x[[beside_a_pole]])
        for curve in (*self.U.real.T, *(self.U.imag.T if self.operator.has_complex_levels else ())):
            steps, size = np.diff(curve), np.abs(self.U).max(axis=1)[1:]
            moving = np.flatnonzero(np.abs(steps) > 1e3 * eps() * size + np.finfo(np.float32).tiny)
            turns = np.flatnonzero(np.diff(steps[moving] > 0))
            found += [self.x[moving[turns] + 1], self.x[moving[turns + 1]]]
        return np.concatenate(found)

    @property
    def thresholds(self) -> np.ndarray:
        return np.concatenate([np.empty(0), *(end.thresholds for end in self.ends if end)])

    @property
    def falls(self) -> bool:
        return any(end.falls for end in self.ends if end)

    @functools.cached_property
    def core(self) -> np.ndarray:
        """Whether each sample lies within the `structure`, or next to it."""
        low, high = np.searchsorted(self.x, self.structure)
        return np.isin(np.arange(len(self.x)), np.arange(low - 1, high + 1))

    @functools.cached_property
    def far_rows(self) -> list[np.ndarray]:
        return [self.rows(np.array([self.x[-side] if end is None else end.x])) for side, end in enumerate(self.ends)]

    def bottom(self, among: np.ndarray) -> float:
        """An estimate of the least real part of a level that lives on these samples."""
        sources, rates = self.sampled.surface_states
        on_surfaces = self.ranges[sources].real.min(axis=1, initial=np.inf) - self.K[sources] * rates**2 * max(
            len(rates), 1
        )
        U = self.ranges.real.min(axis=1)[among]
        lowest, held_out = U.min(initial=np.inf), (U + self.centrifugal[among] / 2).min(initial=np.inf)
        if lowest < -_POLE * abs(held_out):  # a state follows a pole only as far as its kinetic energy lets it
            lowest = max(lowest, self._bottom_beside_a_pole(held_out))
        return float(min(lowest, on_surfaces.min(initial=np.inf)))

    def _bottom_beside_a_pole(self, held_out: float) -> float:
        """A well too weak for `held_out` to show still binds on a line, but less than a delta of its area does."""
        depth = np.maximum(-self.U.real.min(axis=1), 0.0)
        area, deepest = np.trapezoid(depth, self.x), depth.argmax()
        distance = self.sampled.distance_to_singular(self.x)
        has_an_area = (depth * distance)[distance.argmin()] < _ROUGHLY * area
        like_a_delta = -(area**2) / self.K[deepest]
        return like_a_delta if has_an_area and like_a_delta < -_POLE * abs(held_out) else min(held_out, 2 * held_out)

    def functions(self, z: np.ndarray) -> np.ndarray:
        """The user's functions at z, along a first axis."""
        return as_rows(self.operator.off_axis(np.ones(z.shape), z), z.shape)

    def rows(self, z: np.ndarray) -> np.ndarray:
        """The `functions`, and then their changes with any parameters that are differentiated."""
        rows = [self.functions(z)]
        off_axis = (
            self.differentiated and np.iscomplexobj(z) and off_axis_variations(self.operator, self.differentiated)
        )
        if off_axis:
            rows.append(as_rows(off_axis(np.ones(z.shape), z), z.shape))
        elif self.differentiated and self._on_axis_variations:
            rows.append(as_rows(self._on_axis_variations(z), z.shape))
        return np.concatenate(rows)

    @functools.cached_property
    def _on_axis_variations(self) -> Variations | None:
        assert self.differentiated is not None
        varied = in_a_still_domain(self.operator, self.differentiated)
        return Variations.of(_functions_alone, self.operator, varied)

    @property
    def why_not_continued(self) -> str:
        """Why no ray may have been found, as far as the functions or the real axis show it."""
        reasons = [function.why_not_continued for function in self.operator.functions.values()]
        for side, ladder in self._ladders.items():
            tail, last = far_field.before_overflow(self.operator, ladder), self.x[-side]
            is_cut_off = tail is None and not ladder.sound[-1] and np.abs(self.U[-side]).max() < OVERFLOWING
            if np.isfinite(self.overflow_limits[side]) or (is_cut_off and self.operator.overflows(1.1 * last)):
                reasons.append(f"The formula overflows near x = {last:.3g}, before it has died out: rewrite it.")
        return " ".join(filter(None, reasons))

    def no_continuation(self) -> ValueError:
        reason = self.why_not_continued or (
            "It grows off the axis, as one that keeps oscillating does, or it is not analytic there, as a real part or "
            "the far side of a logarithm's cut is not. A table that reaches far into its tail gives the narrow poles."
        )
        return ValueError(
            f"The potential has not died out where the waves leave, and it cannot be continued to complex x. {reason}"
        )

    def refuse_endless_ends(self, energy: float) -> None:
        """Where p / w vanishes as the square of the distance or faster, waves take for ever to reach a finite end."""
        for side in np.flatnonzero(self.geometry.finite) if self.operator.varying else ():
            place = (self.geometry.low, self.geometry.high)[side]
            distance = np.abs(self.x - place)
            near = np.flatnonzero((distance > 1e3 * distance.min()) & (distance < 1e5 * distance.min()))
            power = np.polyfit(np.log(distance[near]), np.log(self.K[near]), 1)[0] if len(near) > 1 else 0.0
            if power > 2 - _ROUGHLY and self.sampled.U[near].max() < energy:
                raise ValueError(
                    f"Waves take for ever to reach the end at x = {place:.6g}, as they do at a horizon, so no boundary "
                    "condition holds there. Move that end to infinity: write the problem in the tortoise coordinate, "
                    "which is the integral of sqrt(w / p)."
                )

    def singular_ends(self, length: float) -> tuple[SingularEnd, ...]:
        if self._singular_ends is None:
            self._singular_ends = singular_ends(self.operator, self.sampled, lambda: length)
        return self._singular_ends


def _functions_alone(operator: Operator, x: Any) -> Any:
    """The coefficients at x, with a centrifugal term that does not vary."""
    return operator.off_axis(1 + 0 * x, x)

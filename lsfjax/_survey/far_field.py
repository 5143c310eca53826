"""Where a formula stops making sense far out, and how to continue it from there.

Beyond x = 710, e^x / (1 + e^x)^2 is NaN and 1 / log(1 + e^x) drops to zero, while sqrt(x^2 + x) - x drowns in its own
rounding. Such a tail is replaced by a short series in 1 / x, if one agrees with the formula wherever that can be
trusted.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import Array, adjoint, eps, single_precision
from lsfjax._base.hermitian import diagonal, eigh
from lsfjax._problem.channels import lowest_curve
from lsfjax._problem.coefficients import Coefficients
from lsfjax._problem.continuation import Continuation
from lsfjax._problem.operator import Operator

_RUNGS_AN_OCTAVE = 4
# More roundings than this mean cancellation. An exponential about to underflow has a tenth of them.
_CANCELLATION = 1e4
_NOISE_SAFETY = 30
_NOISY, _SWAMPED = 0.4, 0.15  # A formula is noisy, or swamped, once its noise passes these powers of the precision.
_ROUNDINGS = 1e4  # A series must agree to this many roundings. An exponential magnifies those of x 700 times.
_NOISE_GROWTH = 2  # Each term of a series magnifies noise by this factor.
_MOST_TERMS = 5  # The series reaches the 1 / r^4 of an ion and an atom.
_CHECKED_POINTS, _TURNING_STRIDE = 2048, 32
_SPANS = 2.0 ** -np.arange(1, 8)  # A series is fitted on these shares of the distance to an overflow.
_RISING = 0.05  # The minima of a lattice differ by less than this share of a decade's range of values.
_BEYOND = np.array([2.0, 8.0, 1e3])  # A series is compared with a longer one at these multiples of its start.
_DRIFT_SAFETY = 3
_LEVEL_ENOUGH = 1e6  # A tail that grows by more over its last two octaves is a wall.
_ZOOM, _ZOOMS = np.linspace(0, 1, 65), 7
_FAR = 1e-6  # Noise counts as far out where the kinetic energy K / x^2 is this small beside the well.


class Ladder(NamedTuple):
    """Samples at geometric distances from `origin`, towards one infinite end."""

    origin: float
    outwards: int
    distance: np.ndarray
    samples: np.ndarray  # p, q and w
    noise: np.ndarray  # the rounding errors of each, as measured

    @property
    def sound(self) -> np.ndarray:
        return np.isfinite(self.samples).all(axis=0)

    @property
    def is_noisy(self) -> bool:
        """Whether q loses digits to cancellation."""
        return bool(np.any(self.noise[1] > _CANCELLATION * eps() * np.abs(self.samples[1])))

    def x(self, distance: Array) -> Array:
        return self.origin + self.outwards * distance

    def noise_at(self, distance: np.ndarray) -> np.ndarray:
        """The largest within two octaves, since a single measure may be zero by chance."""
        reach = 2 * _RUNGS_AN_OCTAVE
        padded = np.pad(np.nan_to_num(self.noise, nan=0, posinf=0), ((0, 0), (reach, reach)))
        nearby = np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1, axis=1).max(axis=2)
        return nearby[:, np.searchsorted(self.distance, distance).clip(max=len(self.distance) - 1)]


@functools.cache
def _rungs(precision: float) -> tuple[np.ndarray, np.ndarray]:
    """Distances, and factors that move x by so little that third differences leave only rounding errors."""
    octaves = 40 if single_precision() else 67
    distance = 2.0 ** np.arange(-octaves, octaves, 1 / _RUNGS_AN_OCTAVE) * (1 + 1 / np.pi**4)  # no round numbers
    return distance, 1 + np.arange(4)[:, None, None] * np.round(precision**-0.3) * precision


def _climb(operator: Operator, origin: float, sides: list[int]) -> dict[int, Ladder]:
    (distance, jitter), outwards, dice = _rungs(eps()), 2 * np.array(sides) - 1, np.random.default_rng(0)
    x = (origin + outwards[:, None] * distance) * jitter
    # A continued tail is sampled once a call, so its own noise shows only between calls.
    calls = np.split(x, len(x) if operator.tails else 1)

    def on_curve(part: np.ndarray) -> Coefficients:
        return operator.on_curve(operator.misrounded(part, dice))

    samples = np.concatenate([operator.in_blocks(on_curve, part) for part in calls], axis=1)
    noise = np.abs(np.diff(samples, 3, axis=1)[:, 0]) / 4
    return {side: Ladder(origin, 2 * side - 1, distance, samples[:, 0, i], noise[:, i]) for i, side in enumerate(sides)}


def ladders(operator: Operator, hint: float | None) -> dict[int, Ladder]:
    """One ladder for each infinite side, from a point at which the formula can be evaluated."""
    geometry = operator.geometry
    origin = float(np.clip(0.0, geometry.low, geometry.high))
    found = (
        {} if all(geometry.finite) else _climb(operator, origin, [side for side in (0, 1) if not geometry.finite[side]])
    )
    if len(found) == 2 and not all(one.sound.any() for one in found.values()):  # a well far to one side
        sound = np.concatenate([one.x(one.distance[one.sound]) for one in found.values()])
        if hint is not None or len(sound):
            origin = _foot_of_the_wall(operator, sound) if hint is None else hint
            return _climb(operator, origin, [0, 1])
    return found


def _foot_of_the_wall(operator: Operator, x: np.ndarray) -> float:
    """Of points that lead away from an overflow, the first at which the potential has an ordinary size."""
    _, q, w = operator.curve(x)
    return float(x[np.argmax(np.abs(q / w) <= 2 * np.median(np.abs(q / w)))])


def refuse_swamped_channel(operator: Operator) -> None:
    """A channel that levels off has no digits left far out, if the user's basis mixes it with one that confines."""
    operator = operator.without_shifts() if operator.has_shifts else operator  # a field that grows confines nothing
    for side in [side for side in (0, 1) if operator.channels and not operator.geometry.finite[side]]:
        x = (2 * side - 1) * eps() ** -np.array([0.5, 0.7])
        nearer, farther = np.abs(diagonal(operator.on_values(x).q)).min(axis=1)
        if np.inf > farther > 10 * nearer and abs(operator.curve(x).q[1]) < _ROUNDINGS * eps() * farther:
            raise ValueError(
                "Far out, the lowest channel is a difference of entries that grow without limit, so rounding hides its "
                "threshold. Use a basis in which that channel has a row of its own, or set a finite `domain`."
            )


def continuations(operator: Operator, found: dict[int, Ladder]) -> tuple[Continuation, ...]:
    depth_from = min((_effective(one).min() for one in found.values()), default=np.inf)
    tails = (_before_noise(operator, one, depth_from) or before_overflow(operator, one) for one in found.values())
    return tuple(tail for tail in tails if tail is not None)


def _effective(rungs: Ladder) -> np.ndarray:
    """U with the kinetic energy that keeps a state out of a pole, where it stands out from its noise."""
    p, q, w = rungs.samples
    U = (q + p / 2 / rungs.distance**2) / w
    clean = np.logical_and.accumulate(~(rungs.noise[1] > eps() ** 0.25 * np.abs(q)) | (rungs.distance < 1))
    return np.where(np.isfinite(U) & clean, U, np.inf)


class Drop(NamedTuple):
    """A jump that an overflow makes in a formula which stays finite."""

    distance: float  # on a ladder. The formula holds up to it
    height: float  # in q / w


def first_drop(operator: Operator, rungs: Ladder) -> Drop | None:
    @functools.cache
    def overflows(rung: int) -> int:
        return operator.overflows(rungs.x(rungs.distance[rung]))

    def between(low: int, high: int) -> Drop | None:
        if overflows(high) <= overflows(low):
            return None
        if high == low + 1:
            return _drop_between(operator, rungs, *rungs.distance[[low, high]])
        return between(low, (low + high) // 2) or between((low + high) // 2, high)

    sound = np.flatnonzero(rungs.sound | np.roll(rungs.sound, 1))  # a drop may come just before a NaN
    return between(sound[0], sound[-1]) if len(sound) and overflows(sound[-1]) else None


def _drop_between(operator: Operator, rungs: Ladder, low: float, high: float) -> Drop | None:
    """Zoom in on the largest step, for as long as it is high enough to reflect a wave."""
    for _ in range(_ZOOMS):
        distance = low + (high - low) * _ZOOM
        samples = np.array(operator.curve(rungs.x(distance)))
        sound = np.logical_and.accumulate(np.isfinite(samples).all(axis=0))
        if sound.sum() < 3:
            return None
        (p, q, w), samples, distance = samples[:, sound], samples[:, sound], distance[sound]
        steps = np.diff(samples) - np.median(np.diff(samples), axis=1, keepdims=True)
        sizes = np.stack([p, np.abs(q) + eps() ** 0.5 * p / distance**2, w]).max(axis=1, keepdims=True)
        shares = (np.abs(steps) / sizes).max(axis=0)
        at = int(shares.argmax())
        if not shares[at] > eps() ** 0.5:
            return None
        low, high = distance[at : at + 2]
    is_new = operator.overflows(rungs.x(high)) > operator.overflows(rungs.x(low))
    return Drop(low, abs(q[at + 1] / w[at + 1] - q[at] / w[at])) if is_new else None


def before_overflow(operator: Operator, rungs: Ladder) -> Continuation | None:
    if drop := first_drop(operator, rungs):
        held = Continuation(rungs.x(np.array([drop.distance])), 0.0, drop.height, rungs.outwards, is_wall=False)
        return _series_before(operator, rungs, drop.distance) or held
    breaks = np.flatnonzero(rungs.sound[:-1] & ~rungs.sound[1:])
    if not len(breaks):
        return None
    last = breaks[-1] if len(breaks) == 1 else breaks[np.argmax(np.cumsum(rungs.sound)[breaks] > rungs.sound.sum() / 2)]
    closer = np.linspace(rungs.distance[last], rungs.distance[last + 1], 256)
    horizon = closer[np.isfinite(operator.curve(rungs.x(closer))).all(axis=0).argmin()]
    if rungs.sound[-1] or not operator.overflows(rungs.x(rungs.distance[last + 1])):
        return None
    sizes = np.abs(rungs.samples[:, max(last - 10 * _RUNGS_AN_OCTAVE, 0) : last + 1])
    if np.any(sizes[:, -1] > _LEVEL_ENOUGH * np.nanmax(sizes[:, : -2 * _RUNGS_AN_OCTAVE], axis=1, initial=0)):
        return None
    return _series_before(operator, rungs, horizon)


def _series_before(operator: Operator, rungs: Ladder, horizon: float) -> Continuation | None:
    for span in horizon * _SPANS:
        inner, start = horizon - 1.5 * span, horizon - span
        end = horizon - span / 8  # just short of a NaN, one term of a ratio may have overflowed already
        scale = np.nanmax(np.abs(operator.curve(rungs.x(np.linspace(horizon / 1e3, inner, _CHECKED_POINTS)))), axis=1)
        trials = _series(operator, rungs, inner, start, np.linspace(inner, end, _CHECKED_POINTS), scale)
        if best := _best(trials, _ROUNDINGS * eps()):
            return best
    return None


def _before_noise(operator: Operator, rungs: Ladder, depth_from: float) -> Continuation | None:
    p, q, w = rungs.samples
    scale = np.stack([p, np.abs(q) + np.maximum(q - depth_from * w, 0), w])
    far = (p >= 0) & (p / rungs.distance**2 < _FAR * scale[1])  # a negative mass is a fault, and no noise
    can_bind = (rungs.noise[1] * rungs.distance**2 > p) & (rungs.noise[1] > _ROUNDINGS * eps() * scale[1])
    noisy = (np.any(rungs.noise > eps() ** _NOISY * scale, axis=0) | can_bind) & far
    if not noisy.any():
        return None
    onset = noisy.argmax()
    scale = scale[:, onset]
    swamped = np.any(rungs.noise > eps() ** _SWAMPED * scale[:, None], axis=0) & far | ~rungs.sound
    swamped[:onset] = False
    end = rungs.distance[swamped.argmax() if swamped.any() else -1] / 2
    trials = []
    for start in rungs.distance[onset] / 4.0 ** np.arange(1, 13):
        checked = np.geomspace(start / 4, max(end, 2 * start), _CHECKED_POINTS)
        trials += _series(operator, rungs, start / 4, start, checked, scale)
    return _best(trials, eps() ** _NOISY) or _wall(operator, rungs, rungs.distance[onset] / 2)


def _wall(operator: Operator, rungs: Ladder, distance: float) -> Continuation | None:
    """A potential whose lowest values keep rising from decade to decade confines, whatever its formula gives later."""
    _, q, w = operator.curve(rungs.x(distance * np.geomspace(1e-3, 1, 3 * _CHECKED_POINTS)))
    decades = (q / w).reshape(3, -1)
    earlier, later = np.diff(decades.min(axis=1))
    if later >= 0.9 * earlier and earlier > _RISING * np.ptp(decades[0]):
        return Continuation(rungs.x(np.array([distance])), 0.0, 0.0, rungs.outwards, is_wall=True)
    return None


class _Trial(NamedTuple):
    tail: Continuation
    error: float  # where the formula could be checked, relative to the coefficients' scale
    drift: float  # likewise, how far one more term would change it farther out


def _series(
    operator: Operator, rungs: Ladder, inner: float, start: float, checked: np.ndarray, scale: np.ndarray
) -> list[_Trial]:
    """Series in 1 / x with ever more terms, about the point that a centrifugal term would have.

    The arguments are distances.
    """
    origin = np.clip(0.0, operator.geometry.low, operator.geometry.high)
    x, noise = rungs.x(checked), rungs.noise_at(checked)
    formula, beyond, trials = np.array(operator.curve(x)), rungs.x(start * _BEYOND), []

    def series(terms: int) -> tuple[Continuation, Coefficients]:
        tail = Continuation(rungs.x(np.geomspace(start, inner, terms)), origin, 0.0, rungs.outwards, is_wall=False)
        return tail, operator.curve(tail.nodes)

    def values(tail: Continuation, samples: Coefficients, x: np.ndarray) -> np.ndarray:
        return np.array([tail(at_nodes, x) + 0 * x for at_nodes in samples])

    def relative(error: np.ndarray) -> float:
        return np.where(error == 0, 0, error / scale).max()

    past_origin = rungs.outwards * (rungs.x(inner) - origin) > 0
    for terms in range(1, 1 + (_MOST_TERMS if past_origin else 1)):
        tail, samples = series(terms)
        misfit = np.maximum(np.abs(values(tail, samples, x) - formula) - _NOISE_SAFETY * noise, 0).max(axis=1)
        misfit[1] = max(misfit[1], _turning(operator, tail, x[::_TURNING_STRIDE]) - _NOISE_SAFETY * noise[1, 0])
        error = misfit + rungs.noise_at(np.array([start, inner])).max(axis=1) * _NOISE_GROWTH ** (terms - 1)
        drift = np.abs(values(*series(terms + past_origin), beyond) - values(tail, samples, beyond)).max(axis=1)
        uncertainty = (error[1] + _DRIFT_SAFETY * drift[1]) / samples.w[0]
        trials.append(_Trial(dataclasses.replace(tail, uncertainty=uncertainty), relative(error), relative(drift)))
    return trials


def _turning(operator: Operator, tail: Continuation, x: np.ndarray) -> float:
    """How much higher the lowest channel of the series lies, in the formula's matrix, than that matrix's own."""
    if not operator.channels:
        return 0.0
    formula = operator.on_values(x).q
    own = lowest_curve(formula) if operator.couples_slopes else operator.curve(x).q
    lowest = eigh(tail(operator.on_values(tail.nodes).q, x) + 0 * formula)[1][..., :1]
    return float(np.nan_to_num((adjoint(lowest) @ formula @ lowest).real.ravel() - own).max())


def _best(trials: list[_Trial], allowed: float) -> Continuation | None:
    """Each further term must pay for itself, or it could make up a long-range tail."""
    passed = [trial for trial in trials if trial.error <= allowed and trial.drift <= eps() ** _NOISY]
    return (
        min(passed, key=lambda one: max(one.error, one.drift, eps()) * 10 ** len(one.tail.nodes)).tail
        if passed
        else None
    )

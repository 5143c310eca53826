"""Choose where a contour leaves the real axis, and at what angle.

A ray serves an energy if its outgoing wave dies out along it, if it passes no singularity of the potential, and if the
wave has not grown too much on the real axis: rounding errors grow as its square.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lsfjax._axes.elements.path import Path, is_analytic
from lsfjax._base.arrays import eps

from .complex_survey import End, curves, diagonals
from .complex_wkb import ComplexWKB, wavenumbers
from .features import outermost_feature
from .wkb import accumulated

_ALONG = np.append(0.0, np.geomspace(1e-2, 1e8, 300))  # A ray is sampled at these multiples of `wkb.length`.
_RADII = 0.25 * 2.0 ** np.arange(16)  # A scaling radius is tried at these multiples of it beyond the last feature.
_MOST_GROWTH = 0.33  # A wave may grow by this share of the precision's e-folds before it reaches the ray.
_MOST_REFLECTED = 2  # A wave that a later turning point sends back may grow along the ray by this many e-folds.
_NEARLY_FREE = 0.5  # No turning point is to come once the potential is below this share of the kinetic energy.
_MOST_RADIANS = 11  # A wave may take this many radians for each e-fold of its decay.
_TAME = 10  # Along a ray the potential may grow to this many times its size at the start, or the kinetic energy.
_LAST_PHASE = np.radians(170)  # If k dz passes half a turn, the wave that decays is the incoming one.
_CELL = 6  # Cauchy's test takes one cell for this many samples along the ray.
STEEP = np.radians(-170)
"""The angle of E - threshold down to which a pole is not a bound state."""


class Ray(NamedTuple):
    radius: float
    angle: float
    hold: float
    serves: np.ndarray  # each energy
    t: np.ndarray  # distances along it, as far as it is needed
    U: np.ndarray  # as far as it is known
    K: np.ndarray
    growth: np.ndarray  # of each energy's wave, up to the scaling radius
    free: int  # the point at which a wave is most nearly free

    def wavenumbers(self, wkb: ComplexWKB, energies: np.ndarray) -> np.ndarray:
        """The wavenumbers at `t` of the wave that is outgoing where it is free.

        Past a turning point it may be incoming.

        A ray with a negative angle is the mirror image of one for the conjugate problem.
        """
        if self.angle < 0:
            k = wavenumbers(self.U.conj(), self.K.conj(), energies.conj())
        else:
            cuts = np.where(is_below_thresholds(wkb, energies), STEEP, -np.pi / 2)
            k = wavenumbers(self.U, self.K, energies, cuts)
        across_the_cut = np.abs(k[1:] + k[:-1]) < np.abs(k[1:] - k[:-1])
        k[: self.free] *= np.cumprod(1 - 2 * across_the_cut[: self.free][::-1], axis=0)[::-1]
        return k[: len(self.t)]

    def decay(self, k: np.ndarray) -> np.ndarray:
        """The e-folds of decay along the ray, with the axes (point, channel, energy)."""
        return accumulated((k * np.exp(1j * abs(self.angle))).imag, self.t)


def is_below_thresholds(wkb: ComplexWKB, energies: np.ndarray) -> np.ndarray:
    """Whether each energy is a pole with outgoing waves, though below all thresholds.

    A complex potential's levels never are.
    """
    survey = wkb.survey
    if survey.falls or survey.physical_sheet or not len(survey.thresholds):
        return np.zeros(len(energies), bool)
    angles = np.angle(energies - survey.thresholds.real.min())
    return (angles > STEEP) & (angles < -np.pi / 2)


def shows_their_sheet(wkb: ComplexWKB, end: End, angle: float, energies: np.ndarray) -> np.ndarray:
    """A ray turns each channel's continuum by twice its angle. In the wedge that this sweeps, waves are outgoing."""
    kinetic = energies - end.thresholds[:, None]
    turned = np.angle(kinetic) * np.sign(angle)
    swept, lower = (turned < 0) & (turned > -2 * abs(angle)), turned < 0
    if wkb.survey.physical_sheet:
        return ~swept.any(axis=0)
    lowest = (end.thresholds == wkb.survey.thresholds.min())[:, None] if len(end.thresholds) else False
    outgoing = (kinetic.real > 0) | (lowest & is_below_thresholds(wkb, energies))
    return (swept == (outgoing & lower)).all(axis=0)


def best_ray(
    wkb: ComplexWKB,
    side: int,
    angles: Sequence[float],
    efolds: float,
    *,
    at_least: float | None = None,
    offset: float = 1.0,
) -> Ray | None:
    """The first ray that serves all the energies, or else the best, for which the first energy counts most."""
    best, best_score = None, 0
    for radius, has_died_out in _radii(wkb, side, at_least, offset):
        growth = wkb.growth(side, np.array([radius]))[0]
        if best is not None and not np.any(~best.serves & (growth < most_growth())):
            break
        for angle in angles:
            ray = _ray(wkb, side, radius, angle, efolds, growth, has_died_out)
            score = 0 if ray is None else ray.serves.sum() + len(growth) * ray.serves[0]
            if ray is not None and score > best_score and _passes_no_singularity(wkb, side, ray):
                best, best_score = ray, score
                if ray.serves.all():
                    return ray
        if has_died_out:
            break
    return best


def most_growth() -> float:
    return -_MOST_GROWTH * np.log(eps())


def _radii(wkb: ComplexWKB, side: int, at_least: float | None, offset: float) -> Iterator[tuple[float, bool]]:
    """Scaling radii from the last feature outwards, and whether the functions have died out at each."""
    outwards, start = 2 * side - 1, outermost_feature(wkb, side)
    distances = offset * wkb.length * _RADII + (0.0 if at_least is None else max(outwards * (at_least - start), 0.0))
    beyond = np.sort(outwards * (wkb.x - start))
    beyond = np.append(distances[0], beyond[beyond > distances[0]][::4])
    alive = np.flatnonzero(~_has_died_out(wkb, side, start + outwards * beyond, eps() ** 0.8))
    dead_from = distances[0] if not len(alive) else np.append(beyond, np.inf)[alive[-1] + 1] * offset**0.1
    yield from ((start + outwards * distance, False) for distance in distances[distances < dead_from])
    if dead_from <= distances[-1]:
        yield start + outwards * dead_from, True


def _has_died_out(wkb: ComplexWKB, side: int, z: np.ndarray, share: float) -> np.ndarray:
    survey = wkb.survey
    far = survey.far_rows[side]
    return (np.abs(survey.rows(z) - far) <= share * wkb.sizes[:, None] + 8 * eps() * np.abs(far)).all(axis=0)


def _ray(
    wkb: ComplexWKB, side: int, radius: float, angle: float, efolds: float, growth: np.ndarray, has_died_out: bool
) -> Ray | None:
    survey, E, t = wkb.survey, wkb.energies, wkb.length * _ALONG
    end, direction = survey.ends[side], (2 * side - 1) * np.exp(1j * angle)
    assert end is not None
    if has_died_out:
        hold, held = 0.0, np.full(len(t), radius)
    else:
        dead = _has_died_out(wkb, side, radius + direction * t, eps()) if end.levels_off.all() else 0 * t > 0
        hold = np.append(t[:-2], np.inf)[np.append(dead[:-2] & dead[1:-1] & dead[2:], True).argmax()]
        held = radius + direction * np.minimum(t, hold)
    samples = survey.operator.off_axis(radius + direction * t, held + 0j if hold else held)
    on_diagonal = diagonals(samples)
    departure = np.abs(on_diagonal - end.diagonal)
    tame = departure <= _TAME * (departure[0] + wkb.scale)
    phase = 2 * np.angle(wavenumbers(np.nan_to_num(on_diagonal), np.ones(len(t)), E.real.max(keepdims=True))[..., 0])
    outgoing = np.unwrap(phase, axis=0) / 2 + abs(angle) < _LAST_PHASE
    sound = np.isfinite(on_diagonal) & np.where(end.levels_off, tame, outgoing)
    short_of_overflow = (2 * side - 1) * (held.real - survey.overflow_limits[side]) < 0
    usable = slice(np.append(sound.all(axis=1) & short_of_overflow, False).argmin())
    if usable.stop < 2:
        return None
    left_over = departure[usable].max(axis=1)
    free = int(left_over.argmin() if end.levels_off.all() else usable.stop - 1)
    U, K = curves(samples)[usable], (samples.p / samples.w)[usable]
    ray = Ray(radius, angle, hold, growth > 0, t[usable], U, K, growth, free)
    k = ray.wavenumbers(wkb, E)
    by_channel = ray.decay(k)
    decay = by_channel.min(axis=1)
    needed = efolds + growth
    arrives = (decay >= needed).argmax(axis=0)
    radians = accumulated((np.abs(k) * (by_channel < needed)).max(axis=1), ray.t)
    before = np.arange(len(decay))[:, None] <= arrives
    swell, incoming = -(decay * before).min(axis=0), ((k.real < -np.abs(k.imag)).any(axis=1) & before).any(axis=0)
    serves = (arrives > 0) & (growth + swell < most_growth()) & ~(incoming & (swell > _MOST_REFLECTED))
    serves &= (radians[arrives, np.arange(len(E))] < _MOST_RADIANS * needed) & shows_their_sheet(wkb, end, angle, E)
    if end.levels_off.all():  # or else the wall would hide what the rest of the tail reflects
        serves &= left_over[free] <= _NEARLY_FREE * np.abs(E - end.thresholds[:, None]).min(axis=0)
    kept = slice(arrives[serves].max(initial=1) + 1)
    return ray._replace(serves=serves, t=ray.t[kept])


def _passes_no_singularity(wkb: ComplexWKB, side: int, ray: Ray) -> bool:
    if not ray.hold:
        return True
    t = np.unique(np.minimum(np.append(ray.t[(ray.t == 0) | (ray.t > wkb.length / 2)][::_CELL], ray.t[-1]), ray.hold))
    radii = np.array([ray.radius, np.inf] if side == 0 else [-np.inf, ray.radius])
    path = Path(radii, np.full(2, ray.angle), np.full(2, np.inf))
    return bool(is_analytic(wkb.survey.rows, path, ray.radius + (2 * side - 1) * t, wkb.sizes))

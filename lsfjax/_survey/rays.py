"""Choose where a contour leaves the real axis, and at what angle.

A ray serves an energy if its outgoing wave dies out along it, if it passes no singularity of the potential, and if the
wave has not grown too much before the bend: rounding errors grow as its square.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lsfjax._axes.elements.path import Path, is_analytic
from lsfjax._base.arrays import eps

from .complex_survey import End, curves, diagonals
from .complex_wkb import Outlook, wavenumbers
from .resolution import outermost_feature
from .wkb import accumulated

_ALONG = np.append(0.0, np.geomspace(1e-2, 1e8, 300))  # in the outlook's length
_BENDS = 0.25 * 2.0 ** np.arange(16)  # beyond the last feature, likewise
_MOST_GROWTH = 0.33  # of the e-folds of the precision
_MOST_REFLECTED = 2  # e-folds by which a wave that a later turning point sends back may grow along the ray
_NEARLY_FREE = 0.5  # of the kinetic energy, that is left of the potential, so that no turning point is to come
_MOST_RADIANS = 11  # of a wave, for each e-fold of its decay
_TAME = 10  # times the potential's distance from its limit at the bend, or the kinetic energy
_LAST_PHASE = np.radians(170)  # of k dz. Beyond half a turn, the wave that decays is the incoming one
_CELL = 6  # samples along the ray, for Cauchy's test
STEEP = np.radians(-170)
"""The angle of E - threshold down to which a pole is not a bound state."""


class Ray(NamedTuple):
    bend: float
    angle: float
    hold: float
    serves: np.ndarray  # each energy
    t: np.ndarray  # distances along it, as far as it is needed
    U: np.ndarray  # as far as it is known
    K: np.ndarray
    growth: np.ndarray  # of each energy's wave, up to the bend
    free: int  # the point at which a wave is most nearly free

    def wavenumbers(self, outlook: Outlook, energies: np.ndarray) -> np.ndarray:
        """At `t`, of the wave that is outgoing where it is free. Past a turning point, that one may be incoming.

        A ray with a negative angle is the mirror image of one for the conjugate problem.
        """
        if self.angle < 0:
            k = wavenumbers(self.U.conj(), self.K.conj(), energies.conj())
        else:
            cuts = np.where(is_below_thresholds(outlook, energies), STEEP, -np.pi / 2)
            k = wavenumbers(self.U, self.K, energies, cuts)
        across_the_cut = np.abs(k[1:] + k[:-1]) < np.abs(k[1:] - k[:-1])
        k[: self.free] *= np.cumprod(1 - 2 * across_the_cut[: self.free][::-1], axis=0)[::-1]
        return k[: len(self.t)]

    def decay(self, k: np.ndarray) -> np.ndarray:
        """With the axes (point, channel, energy)."""
        return accumulated((k * np.exp(1j * abs(self.angle))).imag, self.t)


def is_below_thresholds(outlook: Outlook, energies: np.ndarray) -> np.ndarray:
    """Which are poles with outgoing waves all the same. A complex potential's levels never are."""
    terrain = outlook.terrain
    if terrain.falls or terrain.physical_sheet or not len(terrain.thresholds):
        return np.zeros(len(energies), bool)
    angles = np.angle(energies - terrain.thresholds.real.min())
    return (angles > STEEP) & (angles < -np.pi / 2)


def shows_their_sheet(outlook: Outlook, end: End, angle: float, energies: np.ndarray) -> np.ndarray:
    """A ray turns each channel's continuum by twice its angle. In the wedge that this sweeps, waves are outgoing."""
    kinetic = energies - end.thresholds[:, None]
    turned = np.angle(kinetic) * np.sign(angle)
    swept, lower = (turned < 0) & (turned > -2 * abs(angle)), turned < 0
    if outlook.terrain.physical_sheet:
        return ~swept.any(axis=0)
    lowest = (end.thresholds == outlook.terrain.thresholds.min())[:, None] if len(end.thresholds) else False
    outgoing = (kinetic.real > 0) | (lowest & is_below_thresholds(outlook, energies))
    return (swept == (outgoing & lower)).all(axis=0)


def best_ray(
    outlook: Outlook,
    side: int,
    angles: Sequence[float],
    efolds: float,
    *,
    at_least: float | None = None,
    offset: float = 1.0,
) -> Ray | None:
    """The first that serves all the outlook's energies, or else the best, for which the first energy counts most."""
    best, best_score = None, 0
    for bend, has_died_out in _bends(outlook, side, at_least, offset):
        growth = outlook.growth(side, np.array([bend]))[0]
        if best is not None and not np.any(~best.serves & (growth < most_growth())):
            break
        for angle in angles:
            ray = _ray(outlook, side, bend, angle, efolds, growth, has_died_out)
            score = 0 if ray is None else ray.serves.sum() + len(growth) * ray.serves[0]
            if ray is not None and score > best_score and _passes_no_singularity(outlook, side, ray):
                best, best_score = ray, score
                if ray.serves.all():
                    return ray
        if has_died_out:
            break
    return best


def most_growth() -> float:
    return -_MOST_GROWTH * np.log(eps())


def _bends(outlook: Outlook, side: int, at_least: float | None, offset: float) -> Iterator[tuple[float, bool]]:
    """From the last feature outwards, and whether the functions have died out at each."""
    outwards, start = 2 * side - 1, outermost_feature(outlook, side)
    distances = offset * outlook.length * _BENDS + (
        0.0 if at_least is None else max(outwards * (at_least - start), 0.0)
    )
    beyond = np.sort(outwards * (outlook.x - start))
    beyond = np.append(distances[0], beyond[beyond > distances[0]][::4])
    alive = np.flatnonzero(~_has_died_out(outlook, side, start + outwards * beyond, eps() ** 0.8))
    dead_from = distances[0] if not len(alive) else np.append(beyond, np.inf)[alive[-1] + 1] * offset**0.1
    yield from ((start + outwards * distance, False) for distance in distances[distances < dead_from])
    if dead_from <= distances[-1]:
        yield start + outwards * dead_from, True


def _has_died_out(outlook: Outlook, side: int, z: np.ndarray, share: float) -> np.ndarray:
    terrain = outlook.terrain
    far = terrain.far_rows[side]
    return (np.abs(terrain.rows(z) - far) <= share * outlook.sizes[:, None] + 8 * eps() * np.abs(far)).all(axis=0)


def _ray(
    outlook: Outlook, side: int, bend: float, angle: float, efolds: float, growth: np.ndarray, has_died_out: bool
) -> Ray | None:
    terrain, E, t = outlook.terrain, outlook.energies, outlook.length * _ALONG
    end, direction = terrain.ends[side], (2 * side - 1) * np.exp(1j * angle)
    assert end is not None
    if has_died_out:
        hold, held = 0.0, np.full(len(t), bend)
    else:
        dead = _has_died_out(outlook, side, bend + direction * t, eps()) if end.levels_off.all() else 0 * t > 0
        hold = np.append(t[:-2], np.inf)[np.append(dead[:-2] & dead[1:-1] & dead[2:], True).argmax()]
        held = bend + direction * np.minimum(t, hold)
    samples = terrain.operator.off_axis(bend + direction * t, held + 0j if hold else held)
    on_diagonal = diagonals(samples)
    departure = np.abs(on_diagonal - end.diagonal)
    tame = departure <= _TAME * (departure[0] + outlook.scale)
    phase = 2 * np.angle(wavenumbers(np.nan_to_num(on_diagonal), np.ones(len(t)), E.real.max(keepdims=True))[..., 0])
    outgoing = np.unwrap(phase, axis=0) / 2 + abs(angle) < _LAST_PHASE
    sound = np.isfinite(on_diagonal) & np.where(end.levels_off, tame, outgoing)
    short_of_overflow = (2 * side - 1) * (held.real - terrain.horizons[side]) < 0
    usable = slice(np.append(sound.all(axis=1) & short_of_overflow, False).argmin())
    if usable.stop < 2:
        return None
    left_over = departure[usable].max(axis=1)
    free = int(left_over.argmin() if end.levels_off.all() else usable.stop - 1)
    U, K = curves(samples)[usable], (samples.p / samples.w)[usable]
    ray = Ray(bend, angle, hold, growth > 0, t[usable], U, K, growth, free)
    k = ray.wavenumbers(outlook, E)
    by_channel = ray.decay(k)
    decay = by_channel.min(axis=1)
    needed = efolds + growth
    arrives, radians = (
        (decay >= needed).argmax(axis=0),
        accumulated((np.abs(k) * (by_channel < needed)).max(axis=1), ray.t),
    )
    before = np.arange(len(decay))[:, None] <= arrives
    swell, incoming = -(decay * before).min(axis=0), ((k.real < -np.abs(k.imag)).any(axis=1) & before).any(axis=0)
    serves = (arrives > 0) & (growth + swell < most_growth()) & ~(incoming & (swell > _MOST_REFLECTED))
    serves &= (radians[arrives, np.arange(len(E))] < _MOST_RADIANS * needed) & shows_their_sheet(outlook, end, angle, E)
    if end.levels_off.all():  # or else the wall would hide what the rest of the tail reflects
        serves &= left_over[free] <= _NEARLY_FREE * np.abs(E - end.thresholds[:, None]).min(axis=0)
    kept = slice(arrives[serves].max(initial=1) + 1)
    return ray._replace(serves=serves, t=ray.t[kept])


def _passes_no_singularity(outlook: Outlook, side: int, ray: Ray) -> bool:
    if not ray.hold:
        return True
    t = np.unique(
        np.minimum(np.append(ray.t[(ray.t == 0) | (ray.t > outlook.length / 2)][::_CELL], ray.t[-1]), ray.hold)
    )
    bends = np.array([ray.bend, np.inf] if side == 0 else [-np.inf, ray.bend])
    path = Path(bends, np.full(2, ray.angle), np.full(2, np.inf))
    return bool(is_analytic(outlook.terrain.rows, path, ray.bend + (2 * side - 1) * t, outlook.sizes))

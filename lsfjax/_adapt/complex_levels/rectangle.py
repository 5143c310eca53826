"""A complex potential's lowest levels, roughly: the rectangle of energies that must hold them, and what is in it."""

import functools
from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import eps
from lsfjax._base.errors import SolveError, Status, warn
from lsfjax._estimate.ordering import in_order
from lsfjax._mesh.wanted import Window
from lsfjax._survey.complex_survey import Terrain

from .candidates import scouted

_ANGLES = np.radians([40, 25, 12])
_MOST_RECTANGLES, _GROWTH = 7, 1.6
_SLANT = 1.2  # how far Im E may stray from the potential's own values, in the span of the real parts
_NEAR_ITS_EDGE = 0.3  # of that margin
_NEAR_A_THRESHOLD = np.array([1e-2, 1e-4, 1e-6, 1e-8])  # of the rectangle
_AROUND_A_THRESHOLD = np.exp(1j * np.radians([180, 90, -90, 1, -1]))
_SLIVER = 1e-3  # of the span
_SPARE = 2  # levels
_TAIL_WAVES = 100  # radians beyond the marks, over which a tail's absorption counts
_CROWDED = (
    "Only {} levels were found below the threshold, though a long-range tail binds infinitely many. Ask for fewer. If "
    "the tail is more imaginary than real, they crowd down to the threshold from above, and none is the lowest: cut "
    "the tail off at some radius."
)
_UNSURE = "Near E = {:.4g} the search could not tell levels from the continuum, so one may be missing there."


class Rectangle(NamedTuple):
    bottom: float
    top: float
    slant: float
    closeness: int  # how many of `_NEAR_A_THRESHOLD` are sampled

    @property
    def span(self) -> float:
        return self.top - self.bottom

    def corners(self, terrain: Terrain) -> tuple[complex, complex]:
        """A level's imaginary part is a mean of the potential's."""
        U, confined = terrain.ranges, _grows_at_an_end(terrain)
        at_a_pole = (np.abs(U.imag) > self.span) & (np.abs(U.imag) <= terrain.centrifugal[:, None] / 4)
        felt = (U.real[:, :1] <= self.top + self.span) & ~at_a_pole & (terrain.core | (not confined))[:, None]
        values, margin = U.imag[felt if felt.any() else terrain.core], (self.slant if confined else _SLIVER) * self.span
        return complex(self.bottom, values.min() - margin), complex(self.top, values.max() + margin)

    def samples(self, terrain: Terrain) -> np.ndarray:
        """Energies that outline it, and close in on its thresholds and their continua."""
        low, high = self.corners(terrain)
        real, size = np.linspace(high.real, low.real, 5), abs(high - low)
        distances = size * _NEAR_A_THRESHOLD[: self.closeness]
        parts = [real[:, None] + 1j * np.linspace(high.imag, low.imag, 4)]
        for threshold in np.unique(terrain.thresholds):
            parts.append(threshold + distances[:, None] * _AROUND_A_THRESHOLD)
            parts.append(real[real > threshold.real, None] + 1j * (threshold.imag + 1e-9 * size * np.array([1, -1])))
        found = np.concatenate([part.ravel() for part in parts])
        inside = (found.real <= high.real) & (found.imag >= low.imag) & (found.imag <= high.imag)
        clear = np.abs(found[:, None] - terrain.thresholds).min(axis=1, initial=np.inf) >= 0.99 * distances[-1]
        return found[inside & clear]

    def angles(self, terrain: Terrain, side: int, energy: complex) -> np.ndarray:
        """Where it reaches a continuum, that is turned away from the energy."""
        end = terrain.ends[side]
        if end is None or not np.any(end.thresholds.real < self.top + _SLIVER * self.span):
            return _ANGLES[:0]
        return _ANGLES * (-1 if energy.imag < end.thresholds[0].imag else 1)


def rough_levels(terrain: Terrain, levels: range | Window) -> tuple[np.ndarray, bool]:
    """In order, up to the highest wanted one, or all that there are. And whether each was confirmed."""
    wanted = levels.stop if isinstance(levels, range) else 0
    crowded = np.concatenate([np.empty(0), *(end.thresholds[end.long_range].real for end in terrain.ends if end)])
    ceiling = float(crowded.min(initial=_highest_possible(terrain)))
    if isinstance(levels, Window) and levels.high >= ceiling and (ceiling == np.inf or len(crowded)):
        raise levels.infinitely_many(has_continuum=len(terrain.thresholds) > 0)
    bottom, top = _bottom_and_guess(terrain, wanted + _SPARE)
    top = min(top if isinstance(levels, range) else max(levels.high, top), ceiling)
    top = ceiling if np.any(terrain.thresholds.real <= top) else top
    box = Rectangle(bottom, top, _SLANT, 1 if len(crowded) else 3)

    for _ in range(_MOST_RECTANGLES):
        (low, high), angles = box.corners(terrain), functools.partial(box.angles, terrain)
        found, has_continuum = (
            scouted(terrain, box.samples(terrain), low, high, angles),
            any(len(angles(side, 0j)) for side in (0, 1)),
        )
        energies = found.levels if has_continuum else np.append(found.levels, found.doubtful)
        energies = energies[in_order(energies, np.full(len(energies), np.inf), False, box.span)]
        imaginary = energies[: wanted or None].imag
        room = np.minimum(high.imag - imaginary, imaginary - low.imag).min(initial=np.inf)
        if _grows_at_an_end(terrain) and room < _NEAR_ITS_EDGE * box.slant * box.span:
            box = box._replace(slant=2 * box.slant)
        elif len(energies) >= wanted or (box.top == ceiling and box.closeness == len(_NEAR_A_THRESHOLD)):
            break
        elif box.top == ceiling:
            box = box._replace(closeness=box.closeness + 1)
        else:
            box = box._replace(top=min(bottom + _GROWTH * box.span, ceiling))
    if len(crowded) and len(energies) < wanted:
        raise ValueError(_CROWDED.format(len(energies)))
    highest = energies[wanted - 1].real if 0 < wanted <= len(energies) else box.top
    unsure = found.doubtful[found.doubtful.real <= highest]
    if has_continuum and len(unsure):
        warn(_UNSURE.format(unsure[0]))
    return energies, has_continuum or not len(unsure)


def _grows_at_an_end(terrain: Terrain) -> bool:
    return any(end and not len(end.thresholds) for end in terrain.ends)


def _highest_possible(terrain: Terrain) -> float:
    """Above the potential, a state decays only if one pass gains or loses more than its reflections let out."""
    thresholds, K = terrain.thresholds, terrain.K.min()
    if not len(thresholds):
        return np.inf
    size = (
        max(
            _largest_felt(terrain),
            np.abs(thresholds - thresholds[0]).max(),
            *(terrain.geometry.deltas.strengths**2 / K),
        )
        or K
    )
    absorption = np.abs((terrain.U[:, :, None] - thresholds).imag).min(axis=2).max(axis=1).clip(max=size)
    near = np.abs(terrain.x - np.mean(terrain.marks)) < np.ptp(terrain.marks) + _TAIL_WAVES * np.sqrt(K / size)
    k = np.trapezoid((absorption / terrain.K)[near], terrain.x[near]) / 2
    k /= max(np.log(4 * K * k**2 / size + 1) / 2, 1.0)  # a fast wave is reflected weakly
    return float(thresholds.real.max() + max(2 * size, K * k**2))


def _largest_felt(terrain: Terrain) -> float:
    """The potential's distance from a threshold, leaving out poles and hard cores, which no state enters."""
    U = terrain.U[:, 0]
    distance = np.abs(terrain.U[:, :, None] - terrain.thresholds).min(axis=2).max(axis=1)
    above = U.real - terrain.thresholds.real.max()
    felt = (above <= np.abs(U.imag)) & (distance > terrain.centrifugal / 4)
    felt[np.searchsorted(terrain.x, terrain.extrema).clip(max=len(U) - 1)] = True
    return float(distance[felt].max(initial=0.0))


def _bottom_and_guess(terrain: Terrain, count: int) -> tuple[float, float]:
    """The second is where WKB puts so many levels, with the distance from the lowest point as the potential."""
    U, held_out = terrain.U[:, 0], terrain.centrifugal / 2
    absorption = 0.0 if len(terrain.thresholds) else np.abs((U - U[(np.abs(U) + held_out).argmin()]).imag)
    lowest = (U.real + absorption + held_out).argmin()
    if any(end and end.falls and lowest == side * (len(U) - 1) for side, end in enumerate(terrain.ends)):
        raise SolveError(Status.UNBOUNDED, "The potential's real part falls without limit.")
    heights, weights = np.abs(U - U[lowest]) + held_out / 2, np.gradient(terrain.x) / np.sqrt(terrain.K) / np.pi
    ladder = (heights[lowest] + eps() * abs(U[lowest])) * 2.0 ** np.arange(-4, 200)
    enough = bisect_left(ladder, True, key=lambda height: np.sqrt(np.maximum(height - heights, 0)) @ weights >= count)
    span = ladder[min(enough, len(ladder) - 1)]
    nearby = terrain.core | (np.abs(U.imag - U[lowest].imag) < span)
    return min(terrain.bottom(nearby), U[lowest].real) - _SLIVER * span, U[lowest].real + span

"""A complex potential's lowest levels, roughly: the rectangle of energies that must hold them, and what is in it."""

import functools
from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import eps
from lsfjax._base.errors import SolveError, Status, warn
from lsfjax._estimate.ordering import in_order
from lsfjax._mesh.wanted import Window
from lsfjax._survey.complex_survey import ComplexSurvey

from .candidates import NEAR_A_THRESHOLD, coarse_levels

_ANGLES = np.radians([40, 25, 12])
_MOST_RECTANGLES, _GROWTH = 7, 1.6
_SLANT = 1.2  # Im E may stray from the potential's own values by this many spans of the real parts.
_NEAR_ITS_EDGE = 0.3  # That margin is doubled if a level comes within this share of it.
_AROUND_A_THRESHOLD = np.exp(1j * np.radians([180, 90, -90, 1, -1]))
_SLIVER = 1e-3  # This share of the span is the least margin.
_CLEAR = 0.02  # A rectangle below the continuum stays this share of the well's depth away from it.
_SPARE = 2  # The first rectangle has room for this many more levels.
_TAIL_WAVES = 100  # A tail's absorption counts over this many radians beyond the structure.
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
    closeness: int  # how many of `NEAR_A_THRESHOLD` are sampled

    @property
    def span(self) -> float:
        return self.top - self.bottom

    def corners(self, survey: ComplexSurvey) -> tuple[complex, complex]:
        """A level's imaginary part is a mean of the potential's."""
        U, confined = survey.ranges, _grows_at_an_end(survey)
        at_a_pole = (np.abs(U.imag) > self.span) & (np.abs(U.imag) <= survey.centrifugal[:, None] / 4)
        near = survey.core | ((survey.x - survey.x.clip(*survey.structure)) ** 2 < survey.K / self.span)
        felt = (U.real[:, :1] <= self.top + self.span) & ~at_a_pole & (near | (not confined))[:, None]
        values, margin = U.imag[felt if felt.any() else survey.core], (self.slant if confined else _SLIVER) * self.span
        return complex(self.bottom, values.min() - margin), complex(self.top, values.max() + margin)

    def samples(self, survey: ComplexSurvey) -> np.ndarray:
        """Energies that outline it, and close in on its thresholds and their continua."""
        low, high = self.corners(survey)
        real, size = np.linspace(high.real, low.real, 5), abs(high - low)
        distances = size * NEAR_A_THRESHOLD[: self.closeness]
        parts = [real[:, None] + 1j * np.linspace(high.imag, low.imag, 4)]
        for threshold in np.unique(survey.thresholds):
            parts.append(threshold + distances[:, None] * _AROUND_A_THRESHOLD)
            parts.append(real[real > threshold.real, None] + 1j * (threshold.imag + 1e-9 * size * np.array([1, -1])))
        found = np.concatenate([part.ravel() for part in parts])
        inside = (found.real <= high.real) & (found.imag >= low.imag) & (found.imag <= high.imag)
        clear = np.abs(found[:, None] - survey.thresholds).min(axis=1, initial=np.inf) >= 0.99 * distances[-1]
        return found[inside & clear]

    def angles(self, survey: ComplexSurvey, side: int, energy: complex) -> np.ndarray:
        """The angles of the rays. Where the rectangle reaches a continuum, they turn that away from the energy."""
        end = survey.ends[side]
        if end is None or not np.any(end.thresholds.real < self.top + _SLIVER * self.span):
            return _ANGLES[:0]
        return _ANGLES * (-1 if energy.imag < end.thresholds[0].imag else 1)


def rough_levels(survey: ComplexSurvey, levels: range | Window) -> tuple[np.ndarray, bool]:
    """The levels in order, up to the highest wanted one, and whether all of them were confirmed."""
    wanted = levels.stop if isinstance(levels, range) else 0
    crowded = np.concatenate([np.empty(0), *(end.thresholds[end.long_range].real for end in survey.ends if end)])
    ceiling = float(crowded.min(initial=_highest_possible(survey)))
    if isinstance(levels, Window) and levels.high >= ceiling and (ceiling == np.inf or len(crowded)):
        raise levels.infinitely_many(has_continuum=len(survey.thresholds) > 0)
    bottom, top = _bottom_and_guess(survey, wanted + _SPARE)
    top = min(top if isinstance(levels, range) else max(levels.high, top), ceiling)
    threshold = survey.thresholds.real.min(initial=np.inf)
    if top >= threshold:  # The continuum is costly, so the levels below it come first, if WKB has enough of them there.
        below = threshold - _CLEAR * (threshold - bottom)
        wavenumbers = np.sqrt(np.maximum(below - survey.U.real, 0) / survey.K[:, None]).sum(axis=1)
        top = below if 0 < wanted <= np.trapezoid(wavenumbers, survey.x) / np.pi else ceiling
    box = Rectangle(bottom, top, _SLANT, 1 if len(crowded) else 3)

    for _ in range(_MOST_RECTANGLES):
        (low, high), angles = box.corners(survey), functools.partial(box.angles, survey)
        found = coarse_levels(survey, box.samples(survey), low, high, angles)
        has_continuum = any(len(angles(side, 0j)) for side in (0, 1))
        energies = found.levels if has_continuum else np.append(found.levels, found.uncertain)
        energies = energies[in_order(energies, np.full(len(energies), np.inf), False, box.span)]
        imaginary = energies[: wanted or None].imag
        room = np.minimum(high.imag - imaginary, imaginary - low.imag).min(initial=np.inf)
        if _grows_at_an_end(survey) and room < _NEAR_ITS_EDGE * box.slant * box.span:
            box = box._replace(slant=2 * box.slant)
        elif len(energies) >= wanted or (box.top == ceiling and box.closeness == len(NEAR_A_THRESHOLD)):
            break
        elif box.top == ceiling:
            box = box._replace(closeness=box.closeness + 1)
        else:
            top = bottom + _GROWTH * box.span
            box = box._replace(top=min(top, ceiling) if top < threshold else ceiling)
    if len(crowded) and len(energies) < wanted:
        raise ValueError(_CROWDED.format(len(energies)))
    highest = energies[wanted - 1].real if 0 < wanted <= len(energies) else box.top
    unsure = found.uncertain[found.uncertain.real <= highest]
    if has_continuum and len(unsure):
        warn(_UNSURE.format(unsure[0]))
    return energies, has_continuum or not len(unsure)


def _grows_at_an_end(survey: ComplexSurvey) -> bool:
    return any(end and not len(end.thresholds) for end in survey.ends)


def _highest_possible(survey: ComplexSurvey) -> float:
    """Above the potential, a state decays only if one pass gains or loses more than its reflections let out."""
    thresholds, K = survey.thresholds, survey.K.min()
    if not len(thresholds):
        return np.inf
    size = (
        max(_largest_felt(survey), np.abs(thresholds - thresholds[0]).max(), *(survey.geometry.deltas.strengths**2 / K))
        or K
    )
    absorption = np.abs((survey.U[:, :, None] - thresholds).imag).min(axis=2).max(axis=1).clip(max=size)
    near = np.abs(survey.x - np.mean(survey.structure)) < np.ptp(survey.structure) + _TAIL_WAVES * np.sqrt(K / size)
    k = np.trapezoid((absorption / survey.K)[near], survey.x[near]) / 2
    k /= max(np.log(4 * K * k**2 / size + 1) / 2, 1.0)  # a fast wave is reflected weakly
    return float(thresholds.real.max() + max(2 * size, K * k**2))


def _largest_felt(survey: ComplexSurvey) -> float:
    """The potential's distance from a threshold, leaving out poles and hard cores, which no state enters."""
    U = survey.U[:, 0]
    distance = np.abs(survey.U[:, :, None] - survey.thresholds).min(axis=2).max(axis=1)
    above = U.real - survey.thresholds.real.max()
    felt = (above <= np.abs(U.imag)) & (distance > survey.centrifugal / 4)
    felt[np.searchsorted(survey.x, survey.extrema).clip(max=len(U) - 1)] = True
    return float(distance[felt].max(initial=0.0))


def _bottom_and_guess(survey: ComplexSurvey, count: int) -> tuple[float, float]:
    """The second is where WKB puts so many levels, with the distance from the lowest point as the potential."""
    U, held_out = survey.U[:, 0], survey.centrifugal / 2
    absorption = 0.0 if len(survey.thresholds) else np.abs((U - U[(np.abs(U) + held_out).argmin()]).imag)
    lowest = (U.real + absorption + held_out).argmin()
    if any(end and end.falls and lowest == side * (len(U) - 1) for side, end in enumerate(survey.ends)):
        raise SolveError(Status.UNBOUNDED, "The potential's real part falls without limit.")
    heights, weights = np.abs(U - U[lowest]) + held_out / 2, np.gradient(survey.x) / np.sqrt(survey.K) / np.pi
    ladder = (heights[lowest] + eps() * abs(U[lowest])) * 2.0 ** np.arange(-4, 200)
    enough = bisect_left(ladder, True, key=lambda height: np.sqrt(np.maximum(height - heights, 0)) @ weights >= count)
    span = ladder[min(enough, len(ladder) - 1)]
    nearby = survey.core | (np.abs(U.imag - U[lowest].imag) < span)
    return min(survey.bottom(nearby), U[lowest].real) - _SLIVER * span, U[lowest].real + span

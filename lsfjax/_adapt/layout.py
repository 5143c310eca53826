"""Lay out elements of the lengths that the states up to a given energy need.

As in the survey, U is the potential q / w, and K is the kinetic coefficient p / w.
"""

import numpy as np

from lsfjax._base.arrays import eps
from lsfjax._survey.real_survey import Survey

_RADIANS, _EFOLDS = 8.5, 11.0  # what one element is given of an oscillation, and of a decay
_WEIGHT_EFOLDS = 10.0  # of p in one element. Three times as many make its matrix singular to rounding
_GROWTH = 1.3  # an element is at most exp(this) times as long as its neighbor
POWER_LAW = 30  # a barrier of up to this times K / x^2 makes a power of x that one element can follow
_WELL_WIDTHS = 3  # of a shallow well, that its element may span
_POLE_TIP = 1e-12  # a dip whose depth times its width squared is less than this times K is no well
SHORTEST = 1e3  # roundings of x
_POINTS_AN_ELEMENT = 32
_STRETCH = 0.1  # of an element: a remainder this small is shared out, and gets none of its own


def element_lengths(survey: Survey, energy: float, exponent: float) -> np.ndarray:
    """How long an element may be at each of the survey's samples."""
    length = _lengths_by_wavenumber(survey, energy, exponent)
    length = np.minimum(length, _lengths_by_weights(survey, energy, exponent))
    sources, decay_rates = survey.surface_states
    np.minimum.at(length, sources, _EFOLDS / 2 / decay_rates)
    for index in survey.minima():  # a shallow well is narrower than any wavelength
        length[index] = min(length[index], _WELL_WIDTHS * _well_width(survey, energy, index))
    if np.isinf(length).all():
        deepest = (survey.U + 1e-3 * survey.centrifugal).argmin()
        length[deepest] = np.sqrt(survey.K.min() / (energy - survey.bottom))
    return with_limited_growth(survey.x, length)


def _lengths_by_wavenumber(survey: Survey, energy: float, exponent: float) -> np.ndarray:
    kinetic = energy - survey.U
    # Near an anchor, an inverse-square term makes a power of x, not a wave: refinement deals with that.
    wave, decay = kinetic - survey.centrifugal / 4, -kinetic - POWER_LAW * survey.centrifugal
    demand = np.where(kinetic > 0, wave / _RADIANS**2, decay / _EFOLDS**2)
    return np.where((demand > 0) & (survey.decay(energy) <= exponent), np.sqrt(survey.K / demand), np.inf)


def _lengths_by_weights(survey: Survey, energy: float, exponent: float) -> np.ndarray | float:
    """Where p changes exponentially, the states change as its square root, whatever the potential."""
    rate = survey.steepness
    return (
        np.where((rate > 0) & (survey.decay(energy) <= exponent), _WEIGHT_EFOLDS / rate, np.inf)
        if rate.any()
        else np.inf
    )


def _well_width(survey: Survey, energy: float, index: int) -> float:
    """At half its depth below `energy`, for the minimum at this sample. Infinite if it is no well."""
    depth = energy - survey.U[index]
    above = survey.x[energy - depth / 2 < survey.U]
    beside = np.searchsorted(above, survey.x[index])
    if not (depth > 0 and 0 < beside < len(above)):
        return np.inf
    width = above[beside] - above[beside - 1]
    return width if depth * width**2 > _POLE_TIP * survey.K[index] else np.inf


def with_limited_growth(x: np.ndarray, length: np.ndarray) -> np.ndarray:
    """Two running minima do it. They are taken about the shortest element, which keeps its digits."""
    ramp = _GROWTH * (x - x[length.argmin()])
    rightwards = np.minimum.accumulate(length - ramp) + ramp
    leftwards = np.minimum.accumulate((length + ramp)[::-1])[::-1] - ramp
    return np.maximum(np.minimum(rightwards, leftwards), np.maximum(length.min(), SHORTEST * eps() * np.abs(x)))


def thinned(x: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same demand on a few dozen points an element. Most of the survey's crowd around its anchors."""
    elements = np.cumsum(np.diff(x, prepend=x[0]) / lengths)
    cell = np.floor(_POINTS_AN_ELEMENT * (elements - elements[lengths.argmin()]))
    changes = np.diff(cell) != 0
    kept = np.concatenate([[True], changes[1:] | changes[:-1], [True]])
    return x[kept], lengths[kept]


def _element_counter(x: np.ndarray, lengths: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points that include `stops`, and how many elements of these `lengths` fit up to each."""
    within = x[(x > stops[0]) & (x < stops[-1])]
    grid = np.insert(within, np.searchsorted(within, stops), stops)
    local = np.interp(grid, x, lengths)
    return grid, np.concatenate([[0], np.cumsum(np.diff(grid) * 2 / (local[1:] + local[:-1]))])


def demand(x: np.ndarray, lengths: np.ndarray, stops: np.ndarray) -> float:
    """About how many elements `lay_out` would make with no limit."""
    return float(max(_element_counter(x, lengths, stops)[1][-1], len(stops) - 1))


def lay_out(x: np.ndarray, lengths: np.ndarray, stops: np.ndarray, most: int) -> np.ndarray:
    """Edges that include `stops` and follow `lengths`, stretched if need be to `most` elements."""
    grid, total = _element_counter(x, lengths, stops)
    marks = total[np.searchsorted(grid, stops)]
    shares = np.diff(marks) * max(1, 2 / total[-1])
    counts = np.maximum(np.ceil(shares - _STRETCH), 1)
    if counts.sum() > most:
        counts = 1 + np.floor(shares / shares.sum() * max(most - len(shares), 0))
    cuts = counts.astype(int) - 1
    stretch = np.repeat(np.arange(len(cuts)), cuts)
    rank = 1 + np.arange(len(stretch)) - (np.cumsum(cuts) - cuts)[stretch]
    inner = marks[stretch] + rank * (np.diff(marks) / counts)[stretch]
    return np.union1d(stops, np.interp(inner, total, grid))

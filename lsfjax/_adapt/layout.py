"""Lay out elements of the lengths that the states up to a given energy need.

As in the survey, U is the potential q / w, and K is the kinetic coefficient p / w.
"""

import numpy as np

from lsfjax._assemble.columns import magnitude
from lsfjax._base.arrays import eps
from lsfjax._problem.operator import Operator
from lsfjax._survey.real_survey import RealSurvey

_RADIANS, _EFOLDS = 8.5, 11.0  # One element takes this much of an oscillation, and of a decay.
_WEIGHT_EFOLDS = 10.0  # One element takes this much growth of p. Thrice as much makes its matrix singular.
_GROWTH = 1.3  # An element is at most exp(this) times as long as its neighbor.
POWER_LAW = 30  # A barrier of up to this times K / x^2 makes a power of x that one element can follow.
_WELL_WIDTHS = 3  # An element spans at most this many widths of a shallow well.
_POLE_TIP = 1e-12  # A dip whose depth times its width squared is less than this times K is no well.
SHORTEST = 1e3  # An element is at least this many roundings of x long.
_POINTS_AN_ELEMENT = 32
_STRETCH = 0.1  # A remainder below this share of an element is shared out, and gets none of its own.
_POLE_LOOKS = np.array([0.75, 0.5, 0.25])  # A pole is probed at distances that are these powers of the precision.
_POLE_GROWTH = 1.2  # It must grow by this factor from one to the next. A logarithm gains 1.5.


def element_lengths(survey: RealSurvey, energy: float, exponent: float) -> np.ndarray:
    """How long an element may be at each of the survey's samples."""
    length = _lengths_by_wavenumber(survey, energy, exponent)
    length = np.minimum(length, _lengths_by_weights(survey, energy, exponent))
    sources, decay_rates = survey.surface_states
    if survey.formula.mass_ratios is not None and len(sources):  # the heaviest channel is bound most tightly
        decay_rates = decay_rates * survey.formula.mass_ratios(survey.x[sources]).max(axis=1)
    np.minimum.at(length, sources, _EFOLDS / 2 / decay_rates)
    for index in survey.minima():  # a shallow well is narrower than any wavelength
        length[index] = min(length[index], _WELL_WIDTHS * _well_width(survey, energy, index))
    if np.isinf(length).all():
        deepest = (survey.U + 1e-3 * survey.centrifugal).argmin()
        length[deepest] = np.sqrt(survey.K.min() / (energy - survey.bottom))
    return with_limited_growth(survey.x, length)


def _lengths_by_wavenumber(survey: RealSurvey, energy: float, exponent: float) -> np.ndarray:
    kinetic = energy - survey.U
    # Near a singular point, an inverse-square term makes a power of x, not a wave: refinement deals with that.
    wave, decay = kinetic - survey.centrifugal / 4, -kinetic - POWER_LAW * survey.centrifugal
    demand = np.where(kinetic > 0, wave / _RADIANS**2, decay / _EFOLDS**2)
    is_reached = survey.decay(energy) <= exponent
    if survey.formula.largest_wavenumbers is not None:  # of a heavy channel, or of a spin-orbit term
        k, K = survey.formula.largest_wavenumbers(survey.x[is_reached], energy), survey.K[is_reached]
        demand[is_reached] = np.fmax(demand[is_reached], (K * k**2 - survey.centrifugal[is_reached]) / _RADIANS**2)
    return np.where((demand > 0) & is_reached, np.sqrt(survey.K / demand), np.inf)


def _lengths_by_weights(survey: RealSurvey, energy: float, exponent: float) -> np.ndarray | float:
    """Where p changes exponentially, the states change as its square root, whatever the potential."""
    rate = survey.steepness
    return (
        np.where((rate > 0) & (survey.decay(energy) <= exponent), _WEIGHT_EFOLDS / rate, np.inf)
        if rate.any()
        else np.inf
    )


def _well_width(survey: RealSurvey, energy: float, index: int) -> float:
    """The width of the well at this sample, at half its depth below `energy`. It is infinite if there is no well."""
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
    """The same lengths on a few dozen points an element. Most of the survey's points crowd around the singular ones."""
    elements = np.cumsum(np.diff(x, prepend=x[0]) / lengths)
    cell = np.floor(_POINTS_AN_ELEMENT * (elements - elements[lengths.argmin()]))
    changes = np.diff(cell) != 0
    kept = np.concatenate([[True], changes[1:] | changes[:-1], [True]])
    return x[kept], lengths[kept]


def _element_counter(x: np.ndarray, lengths: np.ndarray, fixed_edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points that include `fixed_edges`, and how many elements of these `lengths` fit up to each."""
    within = x[(x > fixed_edges[0]) & (x < fixed_edges[-1])]
    grid = np.insert(within, np.searchsorted(within, fixed_edges), fixed_edges)
    local = np.interp(grid, x, lengths)
    return grid, np.concatenate([[0], np.cumsum(np.diff(grid) * 2 / (local[1:] + local[:-1]))])


def demand(x: np.ndarray, lengths: np.ndarray, fixed_edges: np.ndarray) -> float:
    """An estimate of how many elements `lay_out` would make with no limit."""
    return float(max(_element_counter(x, lengths, fixed_edges)[1][-1], len(fixed_edges) - 1))


def lay_out(x: np.ndarray, lengths: np.ndarray, fixed_edges: np.ndarray, most: int) -> np.ndarray:
    """Edges that include `fixed_edges` and follow `lengths`, stretched if need be to `most` elements."""
    grid, total = _element_counter(x, lengths, fixed_edges)
    counts_at_edges = total[np.searchsorted(grid, fixed_edges)]
    shares = np.diff(counts_at_edges) * max(1, 2 / total[-1])
    counts = np.maximum(np.ceil(shares - _STRETCH), 1)
    if counts.sum() > most:
        counts = 1 + np.floor(shares / shares.sum() * max(most - len(shares), 0))
    cuts = counts.astype(int) - 1
    stretch = np.repeat(np.arange(len(cuts)), cuts)
    rank = 1 + np.arange(len(stretch)) - (np.cumsum(cuts) - cuts)[stretch]
    inner = counts_at_edges[stretch] + rank * (np.diff(counts_at_edges) / counts)[stretch]
    return np.union1d(fixed_edges, np.interp(inner, total, grid))


def has_poles(operator: Operator, edges: np.ndarray, fixed_edges: np.ndarray) -> bool:
    """Whether a coefficient diverges at a fixed edge. At a hard wall q does not count, as y^2 cancels it."""
    index = np.searchsorted(edges, fixed_edges)
    low, high = operator.geometry.conditions[:, 1] == 0
    places = edges[np.concatenate([index[:-1], index[1:]])]
    neighbors = edges[np.concatenate([index[:-1] + 1, index[1:] - 1])]
    least = 4 * eps() * np.abs(places / (neighbors - places))
    p, q, w = operator.on_values(places + (neighbors - places) * np.maximum(eps() ** _POLE_LOOKS[:, None], least))
    p, q, w = np.abs(p), magnitude(q, operator.channels), np.abs(w)
    q[:, [0, -1]] *= [not low, not high]
    return any(np.any((f[0] > _POLE_GROWTH * f[1]) & (f[1] > _POLE_GROWTH * f[2])) for f in (p, q, w))

"""Long gaps in a table, as before a last row for the separated atoms. A spline would swing wildly across them."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ._splines import other_degree, spline_through

_LONG, _STEPS_BEFORE = 2.5, 5  # a gap is that many times the median of so many steps before it
_LEAST_RATIO = 1.1  # of the r at its two ends
_LEAST_ROWS = 4  # before a gap
_DISAGREEMENT = 0.02  # of its change across a gap: a spline that one of another degree contradicts by more is dropped
_LOOKS = np.linspace(0, 1, 17)
_POINTS = 48  # of a bridge
_POWERS = np.geomspace(0.5, 60, 400)[:, None]
_SHAPES = np.linspace(1e-6, 1, 11)[:, None, None]  # from a power law to an exponential


def gaps(r: np.ndarray, first: int = 0) -> np.ndarray:
    """The rows at which one starts, from the `first` on."""
    steps = np.diff(r)
    before = np.median(sliding_window_view(np.pad(steps, (_STEPS_BEFORE, 0), "edge"), _STEPS_BEFORE), axis=1)[:-1]
    found = np.flatnonzero((steps > _LONG * before) & (r[1:] > _LEAST_RATIO * r[:-1]))
    return found[found >= max(first, _LEAST_ROWS - 1)]


def is_monotone(y: np.ndarray) -> np.ndarray:
    """For each interval, whether the table goes the same way in those beside it."""
    directions = np.pad(np.sign(np.diff(y)), 1, "edge")
    return (directions[1:-1] * directions[:-2] >= 0) & (directions[1:-1] * directions[2:] >= 0)


class Reach(NamedTuple):
    """Of a spline."""

    rows: int  # that it goes through
    last: int  # the row up to which it is used


def reach_of_a_spline(r: np.ndarray, y: np.ndarray, degree: int, power: int = 0, least: int = 0) -> Reach:
    """That of r^power y is used up to the first gap in which it swings. It leaves out far rows if it then gets as far.

    Gaps within the `least` rows stay.
    """
    starts = gaps(r, least - 1)
    if not len(starts):
        return Reach(len(r), len(r) - 1)
    directions, monotone = np.sign(np.diff(y)), is_monotone(y)

    def reach(rows: int) -> Reach:
        inner = starts[starts < rows - 1]
        x = r[inner, None] + np.diff(r)[inner, None] * _LOOKS
        one, other = (
            spline_through(r[:rows], (r**power * y)[:rows], k)(x) / x**power
            for k in (degree, other_degree(degree, rows))
        )
        room = _DISAGREEMENT * np.ptp(one, axis=1) + np.finfo(float).eps ** 0.8 * np.abs(y).max()
        turns_back = (np.diff(one) * directions[inner, None] < 0).any(axis=1) & monotone[inner]
        return Reach(rows, inner[turns_back | (np.abs(other - one).max(axis=1) > room)].min(initial=rows - 1))

    return max(map(reach, [*starts + 1, len(r)]), key=lambda one: one.last)


def bridged(r: np.ndarray, y: np.ndarray, starts: np.ndarray, power: float) -> tuple[np.ndarray, np.ndarray]:
    """The table with points added in the gaps at these rows."""
    bridges = [_bridge(r[row - 2 : row + 2], y[row - 2 : row + 2], power) for row in starts]
    r, y = np.concatenate([[r, y], *bridges], axis=1)
    return np.sort(r), y[np.argsort(r)]


def _bridge(r: np.ndarray, y: np.ndarray, power: float) -> np.ndarray:
    """Between the last two of four points: the decay, from a power law to an exponential, that fits the first two best.

    Where the table turns back in the gap there is no such decay. It then gets a hump that falls off with `power`.
    """

    def share(at: np.ndarray, power: float | np.ndarray, shape: float | np.ndarray) -> np.ndarray:
        """Of the change across the gap."""
        ratios = np.append(at, r[3]) / r[2]
        with np.errstate(over="ignore"):
            decay = np.expm1(-power * np.expm1(shape * np.log(ratios)) / shape)
        return decay[..., :-1] / decay[..., -1:]

    shape, change = float(_SHAPES.min()), y[3] - y[2]
    if change * (y[2] - y[1]) > 0:
        misfits = np.abs(np.log(np.abs(change * share(r[:2], _POWERS, _SHAPES))) - _log_size(y[:2] - y[2]))
        powers = misfits[..., 1].argmin(axis=1)
        best = misfits[np.arange(len(powers)), powers, 0].argmin()
        power, shape = _POWERS[powers[best], 0], _SHAPES[best, 0, 0]
    lengths = np.geomspace(1, 1 + power * np.log(r[3] / r[2]), _POINTS + 2)[1:-1] - 1  # of the decay
    at = r[2] * np.exp(lengths / power)
    (before,), inside = share(r[1:2], power, shape), share(at, power, shape)
    hump = (y[1] - y[2] - change * before) / (before * (1 - before))
    return np.array([at, y[2] + inside * (change + hump * (1 - inside))])


def _log_size(values: np.ndarray) -> np.ndarray:
    return np.log(np.abs(values) + np.finfo(float).tiny)

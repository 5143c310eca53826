"""Find what a slip of the pen, a failed calculation or the joining of two scans has left in a table.

The method is intervention analysis (Tsay, J. Forecasting 7, 1, 1988):

1. The table's fifth differences remove its smooth part.
2. Each kind of error leaves a known pattern in them: one wrong point, a cluster of them, or a step with a kink.
3. Each pattern is fitted at each place, by least squares. If it shrinks the differences there by a factor g, and leaves
   n degrees of freedom, then noise alone would do as well with a probability of about g^-n.
4. Improbable fits that are large enough to matter are reported. Of those that overlap, the simplest is.
5. Wrong points are left out and all is done again, since one error can hide another.

Three faults leave no such pattern, and are tested directly: two points at nearly one r, a last point beyond a gap, and
two curves in one table.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from ._gaps import gaps
from ._roughness import MEDIAN_SIZE, RUN, TOO_COARSE, difference_weights, differences
from ._splines import spline_through

_BY_CHANCE, _BY_CHANCE_IF_SEVERAL = 1e-7, 1e-9  # More patterns of several points are tried than of one.
_LEAST_FREEDOM = 4  # A point at the table's end has fewer degrees of freedom than this, and could never be named.
_ABOVE_NOISE, _NOISE_FROM = 5, 51  # An error passes 5 standard deviations of the noise in the 51 runs around it.
_MARGIN = 2  # A fit includes this many runs on each side that its pattern does not touch.
_PATTERNS = (1, 0, 2, 3, 5, 8)  # The numbers of wrong points in a row, the simplest first. A step has 0.
_ROUNDINGS = 2  # An error of this much in the last printed place is none.
_TWINS = 0.05  # Points closer than this share of the steps beside them fix the spline's slope between them.
_TURNS = 6  # So many large turns are no single curve.
# These are shares of the table's scale. A curve from spectra has a harmless joint where its wall was added.
_NOTICEABLE, _HARMLESS_BREAK, _HARMLESS_ON_THE_WALL, _LARGE_TURN = 1e-4, 1e-3, 1e-2, 0.02

_CHECK = "Check it, and leave it out if it is wrong."
_BREAK = (
    "the table is not smooth between {} and {}. Check those points, and the sign if this is a moment. If they are "
    "right, add more there."
)
_NO_CURVE = "the table zigzags. Check that it holds only one curve, and that its columns are in the right order."


class Outlier(NamedTuple):
    rows: tuple[int, ...]
    text: str  # It has {} for the place of each row.


class _Fit(NamedTuple):
    log_chance: float
    first: int  # The pattern covers the rows from `first` to `last`.
    last: int
    offset: float


def outliers(r: np.ndarray, V: np.ndarray, scale: float, last_place: float, unit: str) -> list[Outlier]:
    """All that is suspect, in the order of r. `V` is measured from its lowest value, and `scale` is its size."""

    def side(offset: float) -> str:
        return f"{abs(offset):.3g} {unit} {'above' if offset > 0 else 'below'}"

    kept = np.flatnonzero(~_is_twin(r))
    found = _twins(r, V, kept, _NOTICEABLE * scale, unit)
    if _falls_back_across_a_gap(r, V, scale):
        text = f"the last point, at {{}}, lies far out and {side(V[-1] - V[-2])} the one before. {_CHECK}"
        found.append(Outlier((len(r) - 1,), text))
    while True:
        fits = _best_fits(r[kept], V[kept], scale, max(_NOTICEABLE * scale, _ROUNDINGS * last_place))
        if not (points := [fit for fit in fits if fit.first == fit.last]):
            break
        for fit in points:
            text = f"the point at {{}} lies {side(fit.offset)} the curve through its neighbors. {_CHECK}"
            found.append(Outlier((kept[fit.first],), text))
        kept = np.delete(kept, [fit.first for fit in points])
    for fit in fits:
        found.append(Outlier((kept[max(fit.first - 1, 0)], kept[min(fit.last + 1, len(kept) - 1)]), _BREAK))
    return sorted(found) or [Outlier((), _NO_CURVE)] * _zigzags(V, scale)


def _best_fits(r: np.ndarray, V: np.ndarray, scale: float, noticeable: float) -> list[_Fit]:
    if len(r) <= RUN + _MARGIN:
        return []
    best: list[_Fit] = []
    for fit in (fit for rows in _PATTERNS for fit in sorted(_fits(r, V, rows, scale, noticeable))):
        if all(fit.first - other.last >= RUN or other.first - fit.last >= RUN for other in best):
            best.append(fit)
    return best


def _filtered_patterns(r: np.ndarray, first: np.ndarray, runs: np.ndarray, rows: int) -> np.ndarray:
    """The differences that a pattern leaves, with the axes (its first row, run, its parameter)."""
    points, start = (runs[:, :, None] + np.arange(RUN))[..., None], first[:, None, None, None]
    if rows:
        pattern = points == start + np.arange(rows)
    else:
        pattern = (points >= start) * ((r[points] - r[start]) / np.gradient(r)[start]) ** np.arange(2)
    return (difference_weights(r)[runs][..., None] * pattern).sum(axis=2)


def _fits(r: np.ndarray, V: np.ndarray, rows: int, scale: float, noticeable: float) -> list[_Fit]:
    """The improbably good fits of so many wrong `rows`. No run counts that spans a gap."""
    observed = differences(r, V)
    spans_a_gap = sliding_window_view(np.isin(np.arange(len(r) - 1), gaps(r)), RUN - 1).any(axis=1)
    runs = np.arange(len(r) - max(rows - 1, 0))[:, None] + np.arange(1 - RUN - _MARGIN, rows + _MARGIN)
    is_used = np.isin(runs, np.flatnonzero(~spans_a_gap))
    runs = runs.clip(0, len(observed) - 1)
    first = np.flatnonzero(np.abs(observed[runs] * is_used).max(axis=1) > noticeable / RUN)
    runs, is_used = runs[first], is_used[first, :, None]

    pattern, before = _filtered_patterns(r, first, runs, rows) * is_used, observed[runs, None] * is_used
    offsets = np.linalg.pinv(pattern) @ before
    explained = np.abs(pattern @ offsets).max(axis=(1, 2))
    left = np.maximum(np.linalg.norm(before - pattern @ offsets, axis=(1, 2)), np.finfo(float).eps * scale)
    freedom = is_used.sum(axis=(1, 2)) - pattern.shape[2]
    log_chance = np.maximum(freedom, _LEAST_FREEDOM) * np.log(left / np.linalg.norm(before, axis=(1, 2)))

    if rows == 1:
        is_an_error = (log_chance < np.log(_BY_CHANCE)) & (np.abs(offsets[:, 0, 0]) > noticeable) & (freedom > 0)
    else:  # At the table's start, several points would fit any wall.
        harmless = scale * np.where(first < V.argmin(), _HARMLESS_ON_THE_WALL, _HARMLESS_BREAK)
        is_an_error = (log_chance < np.log(_BY_CHANCE_IF_SEVERAL)) & (explained > np.maximum(harmless, noticeable))
        is_an_error &= is_used[:, _MARGIN, 0] & is_used[:, -1 - _MARGIN, 0]
    noise = ndimage.median_filter(np.abs(observed), _NOISE_FROM)[runs[:, RUN]] / MEDIAN_SIZE
    chosen = np.flatnonzero(is_an_error & (explained > _ABOVE_NOISE * noise) & (left < TOO_COARSE * scale))
    return [_Fit(log_chance[i], first[i] - (not rows), first[i] + max(rows - 1, 0), offsets[i, 0, 0]) for i in chosen]


def _is_twin(r: np.ndarray) -> np.ndarray:
    """Whether each point all but repeats the r of the one before."""
    steps = np.pad(np.diff(r), 1, "reflect")
    return np.append(False, steps[1:-1] < _TWINS * np.minimum(steps[:-2], steps[2:]))


def _twins(r: np.ndarray, V: np.ndarray, others: np.ndarray, noticeable: float, unit: str) -> list[Outlier]:
    rows = np.setdiff1d(np.arange(len(r)), others)
    if not len(rows):
        return []
    one, other = (spline_through(r[others], (r * r * V)[others], degree)(r[rows]) / r[rows] ** 2 for degree in (7, 5))
    offsets, steps = np.abs(V[rows] - one), np.pad(np.diff(r), 1, "reflect")
    bends = offsets * steps[rows + 1] / steps[rows] / 4
    text = "the points at {{}} and {{}} all but coincide, and bend the spline by about {:.2g} {}. Leave one out."
    harmful = (bends > noticeable) & (offsets > 3 * np.abs(other - one))
    return [
        Outlier((row - 1, row), text.format(bend, unit))
        for row, bend in zip(rows[harmful], bends[harmful], strict=True)
    ]


def _falls_back_across_a_gap(r: np.ndarray, V: np.ndarray, scale: float) -> bool:
    if len(r) - 2 not in gaps(r):
        return False
    before, last = np.diff(V[-3:])
    return bool(before * last <= 0 and abs(last) > _LARGE_TURN * scale)


def _zigzags(V: np.ndarray, scale: float) -> bool:
    """Whether it often turns from one point to the next."""
    steps = np.diff(V)
    large = np.abs(steps) > _LARGE_TURN * scale
    return bool(np.sum((steps[1:] * steps[:-1] < 0) & large[1:] & large[:-1]) >= _TURNS)

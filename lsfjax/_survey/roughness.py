"""Find the jumps, kinks and narrow features that the user did not list as breakpoints."""

import bisect
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lsfjax._base.arrays import eps
from lsfjax._problem.channels import row_sums
from lsfjax._problem.slope_terms import Blocks
from lsfjax._problem.variations import Variations

from .real_survey import RealSurvey

_ORDER = 8  # At these spacings, a smooth function's differences of this order vanish to rounding.
_NOISE = 2e3  # A difference adds up 2^8 roundings of a sample, and a formula makes several.
_HARMLESS = 1e-11  # A relative difference of this size cannot reach the default tolerance.
_FIRST_LOOK, _LEAST_A_ROW = 16384, 384  # The first pass takes this many points in all, and on each element.
_LONGEST_LOOK, _SHORTEST_ROW = 2**19, 48  # It takes these instead where there are a great many elements.
_ZOOM_POINTS, _ZOOM_CELLS = 128, 5  # Each zoom covers this many of the last cells to either side.
_MOST_ZOOMS = 16  # This many exhaust a double.
# A feature gets an element's end if it stays rough through this many zooms, or is this strong at first sight.
_SHARP_ZOOMS, _STRONG = 2, 1e-3
# A kink's differences shrink with the spacing. Those of a jump keep this share of their size through this many zooms.
_JUMP_ZOOMS, _JUMP_SHARE = 4, 0.1
_SAME_PLACE = 1e-10  # Places that differ by this share of x are the same.
_STANDS_OUT = 1e-6  # A smaller difference, on one spacing, cannot reach the default tolerance.
_OCCUPIED = 2  # A state occupies a place until it has fallen by this many e-folds.
_MATRICES_AT_ONCE = 512
_OWN_SHARE = 0.1
_MANY = _ORDER + 1  # One jump makes fewer differences than this.


class Roughness(NamedTuple):
    smooth: bool
    points: np.ndarray  # where an element should end
    jumps: np.ndarray  # those of the points at which a coefficient jumps or is singular


class _Peaks(NamedTuple):
    """Local maxima of the differences."""

    x: np.ndarray
    spacing: np.ndarray  # of the samples that show each
    height: np.ndarray


class _Profile(NamedTuple):
    """A function at some points, and the size that its features are measured by."""

    values: np.ndarray
    size: np.ndarray


def find_roughness(
    survey: RealSurvey,
    edges: np.ndarray,
    breakpoints: np.ndarray,
    most: int,
    energy: float,
    exponent: float,
    variations: Variations | None = None,
) -> Roughness:
    """The roughness of the coefficients, or of their `variations` if those are given. None is sought at `breakpoints`.

    It gives the strongest points, but no more than `most`.
    """
    decay, x = survey.decay(energy), _rows(edges, breakpoints)

    def reached(points: np.ndarray) -> np.ndarray:
        return np.interp(points, survey.x, decay <= exponent) > 0

    coefficients = functools.partial(_coefficients, survey, energy)
    profiles: Callable[[np.ndarray], list[_Profile]] = coefficients
    if variations is not None:
        occupied = x[np.interp(x, survey.x, decay) <= _OCCUPIED]
        profiles = _of_variations(variations, coefficients, occupied, survey.formula.slope_rows is not None)
    seen, rounding = profiles(x), survey.formula.rounding if variations is None else None
    first = _peaks(x, _differences(x, seen, rounding), reached, 2 * most)
    # A faint feature that is wide for this spacing may still slip between the points of a uniform mesh.
    sparse = np.s_[:, :: max(x.shape[1] // _LEAST_A_ROW, 1)]
    faint = _peaks(
        x[sparse],
        _differences(x[sparse], [_Profile(f[sparse], size[sparse]) for f, size in seen], rounding),
        reached,
        1,
    )

    last, zooms = _zoom(first, lambda x: _differences(x, profiles(x), rounding))
    kept = _distinct(last, (zooms > _SHARP_ZOOMS) | (first.height > _STRONG), breakpoints)[:most]
    is_jump = (zooms > _JUMP_ZOOMS) & (last.height > _JUMP_SHARE * first.height)
    return Roughness(len(first.x) + len(faint.x) == 0, np.sort(last.x[kept]), np.sort(last.x[kept][is_jump[kept]]))


def sharpest_places(lows: np.ndarray, highs: np.ndarray, functions: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """For each interval, its strongest jump or kink, or NaN. The `functions` lie along a first axis, with size one."""

    def differences(x: np.ndarray) -> np.ndarray:
        values = functions(x)
        return _differences(x, [_Profile(f, np.ones(x.shape)) for f in (*values.real, *values.imag)])

    x = lows[:, None] + (highs - lows)[:, None] * (np.arange(_ZOOM_POINTS) + 0.5) / _ZOOM_POINTS
    strength = differences(x)
    first = _Peaks(x[np.arange(len(x)), strength.argmax(axis=1) + _ORDER // 2], x[:, 1] - x[:, 0], strength.max(axis=1))
    last, zooms = _zoom(first, differences)
    return np.where(zooms > _SHARP_ZOOMS, last.x, np.nan)


def stands_out(survey: RealSurvey, places: np.ndarray, walls: tuple[float, float], energy: float) -> bool:
    """Whether a coefficient at one of these places is far from what the first look's samples around it predict."""
    reach = _ORDER / 2 * (walls[1] - walls[0]) / _FIRST_LOOK
    places = places[(places - reach > walls[0]) & (places + reach < walls[1])]
    x = places[:, None] + reach * np.linspace(-1, 1, _ORDER + 1)
    return bool(len(x) and _differences(x, _coefficients(survey, energy, x)).max() > _STANDS_OUT)


def _coefficients(survey: RealSurvey, energy: float, x: np.ndarray) -> list[_Profile]:
    """With channels, each row of their matrix counts as one."""
    p, q, w = survey.by_row(x)
    size = (energy - survey.bottom) * w
    sized = [_Profile(f, size if w.all() else np.where(w == 0, np.abs(f), size)) for f in _numbers(q, p)]
    shift = None if survey.formula.common_shift is None else survey.formula.common_shift(x)
    if survey.formula.slope_rows is not None:
        mixed, slopes = survey.formula.slope_rows(x)
        # The common shift has been taken out of these, but its rounding stays.
        lost = np.zeros_like(p) if shift is None else np.abs(shift) * _NOISE * eps() / _HARMLESS
        sized = [_Profile(f, own + lost * np.abs(mixed).max(axis=-1)) for f, own in sized]
        sized += [_Profile(f, np.sqrt(size * p) + lost * p) for f in _numbers(mixed, p)]
        sized += [_Profile(f, p) for f in _numbers(slopes, p)]
    return [_Profile(p, p), *sized, _Profile(w, w), *([] if shift is None else [_Profile(shift, np.sqrt(size / p))])]


def _numbers(q: np.ndarray, like: np.ndarray) -> list[np.ndarray]:
    return [q] if q.ndim == like.ndim else list(np.ascontiguousarray(np.moveaxis(q, -1, 0)))


def _of_variations(
    variations: Variations,
    coefficients: Callable[[np.ndarray], list[_Profile]],
    occupied: np.ndarray,
    couples_slopes: bool,
) -> Callable[[np.ndarray], list[_Profile]]:
    """The profiles of the variations.

    Each is measured by its mean where the states are, plus enough of its coefficient to hide rounding.
    """

    def rows(q: np.ndarray) -> np.ndarray:
        return np.concatenate(list(map(row_sums, Blocks.of(q))), axis=-1) if couples_slopes else row_sums(q)

    def changes(x: np.ndarray) -> list[np.ndarray]:
        if not variations.are_matrices:
            return list(variations(x))
        blocks = (variations(part) for part in np.array_split(x.ravel(), x.size // _MATRICES_AT_ONCE + 1))
        p, q, w = (
            np.concatenate(parts, axis=1) for parts in zip(*((p, rows(q), w) for p, q, w in blocks), strict=True)
        )
        return [f.reshape(len(f), *x.shape) for f in (p, *_numbers(q, p), w)]

    means = np.nan_to_num(np.abs(np.array(changes(occupied)))).sum(axis=-1) / max(len(occupied), 1)

    def profiles(x: np.ndarray) -> list[_Profile]:
        return [
            _Profile(values, mean + _OWN_SHARE * (own.size + np.abs(own.values)))
            for own, by_direction, its_means in zip(coefficients(x)[: len(means)], changes(x), means, strict=True)
            for values, mean in zip(by_direction, its_means, strict=True)
        ]

    return profiles


def _rows(edges: np.ndarray, breakpoints: np.ndarray) -> np.ndarray:
    """Even points on each element. Rows overlap, so that nothing hides at a joint, but they stop at breakpoints."""
    walls, count = np.concatenate([[-np.inf], breakpoints, [np.inf]]), len(edges) - 1
    count = max(_FIRST_LOOK // count, min(_LONGEST_LOOK // count, _LEAST_A_ROW), _SHORTEST_ROW)
    piece, cell = np.searchsorted(walls, edges[:-1], side="right"), np.diff(edges) / count
    low = np.maximum(edges[:-1] - 2 * _ORDER * cell, walls[piece - 1] + cell / 2)
    high = np.minimum(edges[1:] + 2 * _ORDER * cell, walls[piece] - cell / 2)
    return np.linspace(low, high, count).T


def _differences(
    x: np.ndarray, profiles: list[_Profile], measure: Callable[..., np.ndarray] | None = None
) -> np.ndarray:
    """High differences along rows of evenly spaced x, relative, and zero if negligible.

    Rounding may be far larger than the values suggest. Where there are many such differences, its `measure` is taken.
    """
    inner, spacing = slice(_ORDER // 2, -_ORDER // 2), x[:, 1:2] - x[:, :1]
    result, measured = np.zeros_like(x[:, inner]), np.full(x.shape, np.nan)
    for f, size in profiles:
        if not any(f.strides) or np.ptp(f) == 0:
            continue
        difference = np.abs(np.diff(f, _ORDER))
        if not size.all():  # beside a stretch where w is zero
            size = np.where(size > 0, size, size.max(axis=1, keepdims=True))
        if not np.any(difference > _HARMLESS * size[:, inner] + _NOISE * eps() * np.abs(f[:, inner])):
            continue
        rounding = eps() * (np.abs(f) + np.abs(x * np.gradient(f, axis=1) / spacing))  # of f, and of x
        noise = _NOISE * rounding + _HARMLESS * size
        rows = np.flatnonzero((difference > noise[:, inner]).sum(axis=1) > _MANY)
        if measure is not None and len(rows):
            large = np.zeros(x.shape, bool)
            large[rows, inner] = (difference > noise[:, inner])[rows]
            if (new := _around(large, _ORDER // 2 + 2).any(axis=2) & np.isnan(measured)).any():
                measured[new] = measure(x[new])
                typical = np.median(_around(np.nan_to_num(measured), 2), axis=2)
                of_the_formula = _NOISE * _around(typical, _ORDER // 2).max(axis=2)
            noise[rows] = np.maximum(noise[rows], of_the_formula[rows])
        result = np.fmax(result, np.where(difference > noise[:, inner], difference / size[:, inner], 0))
    return result


def _around(rows: np.ndarray, reach: int) -> np.ndarray:
    return sliding_window_view(np.pad(rows, ((0, 0), (reach, reach)), mode="reflect"), 2 * reach + 1, axis=1)


def _peaks(x: np.ndarray, strength: np.ndarray, reached: Callable[[np.ndarray], np.ndarray], most: int) -> _Peaks:
    """The strongest peaks that the states reach. The rise towards a singular breakpoint has none."""
    if not strength.any():
        return _Peaks(*np.empty((3, 0)))
    around = sliding_window_view(np.pad(strength, ((0, 0), (_ORDER, _ORDER))), 2 * _ORDER + 1, axis=1)
    row, column = np.nonzero(np.pad(strength[:, 1:-1], ((0, 0), (1, 1))))
    points, spacing, heights = x[row, column + _ORDER // 2], x[row, 1] - x[row, 0], strength[row, column]
    matter = reached(points - _ORDER * spacing) | reached(points + _ORDER * spacing)
    peaks = np.flatnonzero((around[row, column].argmax(axis=1) == _ORDER) & matter)
    peaks = peaks[np.argsort(-heights[peaks])[:most]]
    return _Peaks(points[peaks], spacing[peaks], heights[peaks])


def _zoom(peaks: _Peaks, differences: Callable[[np.ndarray], np.ndarray]) -> tuple[_Peaks, np.ndarray]:
    """Close in on each peak until it turns smooth. Returns where each was last seen, and after how many zooms."""
    points, spacing, heights = (field.copy() for field in peaks)
    zooms = np.zeros(len(points), int)
    for zoom in range(_MOST_ZOOMS):
        i = np.flatnonzero((zooms == zoom) & (spacing > 16 * eps() * np.abs(points)))
        if not len(i):
            break
        x = points[i, None] + spacing[i, None] * np.linspace(-_ZOOM_CELLS, _ZOOM_CELLS, _ZOOM_POINTS)
        strength = differences(x)
        rough = strength.max(axis=1) > 0
        i, x, strength = i[rough], x[rough], strength[rough]
        points[i] = x[np.arange(len(i)), strength.argmax(axis=1) + _ORDER // 2]
        spacing[i], heights[i], zooms[i] = x[:, 1] - x[:, 0], strength.max(axis=1), zoom + 1
    points[np.abs(points) < _ORDER * spacing] = 0
    return _Peaks(points, spacing, heights), zooms


def _distinct(peaks: _Peaks, wanted: np.ndarray, breakpoints: np.ndarray) -> list[int]:
    """The indices of the `wanted` peaks that are neither at a breakpoint nor a second sight of a stronger one."""
    kept, taken = [], [-np.inf, *breakpoints.tolist(), np.inf]
    for index in np.flatnonzero(wanted):
        x, after = peaks.x[index], bisect.bisect(taken, peaks.x[index])
        if min(x - taken[after - 1], taken[after] - x) > 4 * _ORDER * peaks.spacing[index] + _SAME_PLACE * abs(x):
            kept.append(int(index))
            taken.insert(after, x)
    return kept

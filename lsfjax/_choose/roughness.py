"""Find the jumps, kinks and narrow features that the user did not list as breakpoints."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._backend import eps
from .survey import Survey

_ORDER = 8  # of the differences; on a smooth function, at these spacings, they vanish to rounding
_FIRST_LOOK, _ZOOM_POINTS, _MOST_ZOOMS, _MOST_POINTS = 384, 128, 16, 96


class Roughness(NamedTuple):
    smooth: bool
    points: np.ndarray  # where an element should end
    jumps: np.ndarray  # those of the points at which a coefficient jumps or is singular


def _measure(survey: Survey, x: np.ndarray, scale: float) -> np.ndarray:
    """High differences of the coefficients along rows of evenly spaced x, relative, and zero if negligible."""
    p, q, w = survey.sample(x)
    inner, spacing = slice(_ORDER // 2, -_ORDER // 2), x[:, 1:2] - x[:, :1]
    result = np.zeros_like(x[:, inner])
    for f, size in ((q, scale * w), (p, p), (w, w)):
        if np.ptp(f) == 0:
            continue
        difference = np.abs(np.diff(f, _ORDER))
        noise = 2e3 * eps() * (np.abs(f) + np.abs(x * np.gradient(f, axis=1) / spacing)) + 1e-11 * size
        result = np.fmax(result, np.where(difference > noise[:, inner], difference / size[:, inner], 0))
    return result


def find_roughness(survey: Survey, edges: np.ndarray, energy: float, exponent: float) -> Roughness:
    scale = energy - survey.bottom
    # Rows overlap, so that nothing hides at a joint, but they stop at knots, where roughness is expected.
    walls = np.concatenate([[-np.inf], survey.geometry.knots, [np.inf]])
    piece, cell = np.searchsorted(walls, edges[:-1], side="right"), np.diff(edges) / _FIRST_LOOK
    low = np.maximum(edges[:-1] - 2 * _ORDER * cell, walls[piece - 1] + cell / 2)
    high = np.minimum(edges[1:] + 2 * _ORDER * cell, walls[piece] - cell / 2)
    x = np.linspace(low, high, _FIRST_LOOK).T
    strength = _measure(survey, x, scale)
    x = x[:, _ORDER // 2 : -_ORDER // 2]

    around = sliding_window_view(np.pad(strength, ((0, 0), (_ORDER, _ORDER))), 2 * _ORDER + 1, axis=1)
    row, column = np.nonzero(strength[:, 1:-1])
    column = column + 1
    beside = x[row, column] + np.outer([-_ORDER, _ORDER], cell[row])
    reached = np.interp(beside, survey.x, survey.decay(energy) <= exponent).max(axis=0) > 0
    peaks = np.flatnonzero((around[row, column].argmax(axis=1) == _ORDER) & reached)
    peaks = peaks[np.argsort(-strength[row[peaks], column[peaks]])[: 2 * _MOST_POINTS]]
    row, column = row[peaks], column[peaks]
    points, cells, first = x[row, column], x[row, 1] - x[row, 0], strength[row, column]

    last, zooms = first.copy(), np.zeros(len(points), int)
    for zoom in range(_MOST_ZOOMS):
        i = np.flatnonzero((zooms == zoom) & (cells > 16 * eps() * np.abs(points)))
        if not len(i):
            break
        x = points[i, None] + cells[i, None] * np.linspace(-5, 5, _ZOOM_POINTS)
        strength = _measure(survey, x, scale)
        rough = strength.max(axis=1) > 0
        i, x, strength = i[rough], x[rough], strength[rough]
        points[i] = x[np.arange(len(i)), strength.argmax(axis=1) + _ORDER // 2]
        cells[i], last[i], zooms[i] = x[:, 1] - x[:, 0], strength.max(axis=1), zoom + 1

    points[np.abs(points) < _ORDER * cells] = 0
    kept: list[int] = []
    for index in np.flatnonzero((zooms > 2) | (first > 1e-3)):
        taken = np.concatenate([walls, points[kept]])
        if np.abs(taken - points[index]).min() > 4 * _ORDER * cells[index] + 1e-10 * abs(points[index]):
            kept.append(int(index))
    kept = kept[:_MOST_POINTS]
    jumps = (zooms > 4) & (last > first / 10)
    return Roughness(not len(points), np.sort(points[kept]), np.sort(points[kept][jumps[kept]]))

"""Find the jumps, kinks and narrow features that the user did not list as breakpoints."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._backend import eps
from .._equation import Samples
from .survey import Survey

_ORDER = 8  # of the differences; on a smooth function, at these spacings, they vanish to rounding
_FIRST_LOOK, _LEAST_A_ROW = 16384, 384  # points in all, and on each element
_ZOOM_POINTS, _MOST_ZOOMS, _MOST_POINTS = 128, 16, 96


class Roughness(NamedTuple):
    smooth: bool
    points: np.ndarray  # where an element should end
    jumps: np.ndarray  # those of the points at which a coefficient jumps or is singular


def _measure(x: np.ndarray, samples: Samples, scale: float) -> np.ndarray:
    """High differences of the coefficients along rows of evenly spaced x, relative, and zero if negligible."""
    p, q, w = samples
    inner, spacing = slice(_ORDER // 2, -_ORDER // 2), x[:, 1:2] - x[:, :1]
    result = np.zeros_like(x[:, inner])
    for f, size in ((q, scale * w), (p, p), (w, w)):
        if np.ptp(f) == 0:
            continue
        difference = np.abs(np.diff(f, _ORDER))
        noise = 2e3 * eps() * (np.abs(f) + np.abs(x * np.gradient(f, axis=1) / spacing)) + 1e-11 * size
        result = np.fmax(result, np.where(difference > noise[:, inner], difference / size[:, inner], 0))
    return result


def _rows(edges: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Even points on each element. Rows overlap, so that nothing hides at a joint, but they stop at knots."""
    walls, count = np.concatenate([[-np.inf], knots, [np.inf]]), max(_FIRST_LOOK // (len(edges) - 1), _LEAST_A_ROW)
    piece, cell = np.searchsorted(walls, edges[:-1], side="right"), np.diff(edges) / count
    low = np.maximum(edges[:-1] - 2 * _ORDER * cell, walls[piece - 1] + cell / 2)
    high = np.minimum(edges[1:] + 2 * _ORDER * cell, walls[piece] - cell / 2)
    return np.linspace(low, high, count).T


def _peaks(x: np.ndarray, strength: np.ndarray, reached: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, ...]:
    """The place, spacing and height of the strongest local maxima. The rise towards a singular knot has none."""
    around = sliding_window_view(np.pad(strength, ((0, 0), (_ORDER, _ORDER))), 2 * _ORDER + 1, axis=1)
    row, column = np.nonzero(np.pad(strength[:, 1:-1], ((0, 0), (1, 1))))
    points, cells, heights = x[row, column + _ORDER // 2], x[row, 1] - x[row, 0], strength[row, column]
    matter = reached(points - _ORDER * cells) | reached(points + _ORDER * cells)
    peaks = np.flatnonzero((around[row, column].argmax(axis=1) == _ORDER) & matter)
    peaks = peaks[np.argsort(-heights[peaks])[: 2 * _MOST_POINTS]]
    return points[peaks], cells[peaks], heights[peaks]


def find_roughness(survey: Survey, edges: np.ndarray, energy: float, exponent: float) -> Roughness:
    scale, live = energy - survey.bottom, survey.decay(energy) <= exponent

    def reached(points: np.ndarray) -> np.ndarray:
        return np.interp(points, survey.x, live) > 0

    x = _rows(edges, survey.geometry.knots)
    samples = survey.sample(x)
    points, cells, first = _peaks(x, _measure(x, samples, scale), reached)
    # A faint feature that is wide for this spacing may still slip between the points of a uniform mesh.
    sparse = np.s_[:, :: x.shape[1] // _LEAST_A_ROW]
    faint = _peaks(x[sparse], _measure(x[sparse], Samples(*(f[sparse] for f in samples)), scale), reached)[0]

    last, zooms = first.copy(), np.zeros(len(points), int)
    for zoom in range(_MOST_ZOOMS):
        i = np.flatnonzero((zooms == zoom) & (cells > 16 * eps() * np.abs(points)))
        if not len(i):
            break
        x = points[i, None] + cells[i, None] * np.linspace(-5, 5, _ZOOM_POINTS)
        strength = _measure(x, survey.sample(x), scale)
        rough = strength.max(axis=1) > 0
        i, x, strength = i[rough], x[rough], strength[rough]
        points[i] = x[np.arange(len(i)), strength.argmax(axis=1) + _ORDER // 2]
        cells[i], last[i], zooms[i] = x[:, 1] - x[:, 0], strength.max(axis=1), zoom + 1

    points[np.abs(points) < _ORDER * cells] = 0
    kept: list[int] = []
    for index in np.flatnonzero((zooms > 2) | (first > 1e-3)):
        taken = np.concatenate([[np.inf], survey.geometry.knots, points[kept]])
        if np.abs(taken - points[index]).min() > 4 * _ORDER * cells[index] + 1e-10 * abs(points[index]):
            kept.append(int(index))
    kept = kept[:_MOST_POINTS]
    jumps = (zooms > 4) & (last > first / 10)
    return Roughness(len(points) + len(faint) == 0, np.sort(points[kept]), np.sort(points[kept][jumps[kept]]))

"""Points that lie far off the curve through their neighbors, as a slip of the pen or a failed calculation leaves."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_NEIGHBORS = 5  # through which a polynomial passes
_SMOOTHER = 8  # times, that the table must be without the point
_SMOOTHER_AT_AN_END, _SMOOTHER_ON_THE_WALL = 40, 300  # the last and first points, where a curve may steepen of itself
_ABOVE_NOISE, _NOISE_FROM = 12, 25  # times the median roughness, among so many points on each side
_NOTICEABLE = 1e-4  # of the well's depth
_TOO_COARSE = 3e-3  # of it: where the neighbors are this rough themselves, they draw no curve
_MOST_SUSPECTS = 200


class Stray(NamedTuple):
    row: int
    offset: float


def strays(r: np.ndarray, V: np.ndarray) -> list[Stray]:
    """In the order of r. `V` is measured from its lowest value."""
    kept, found = np.arange(len(r)), []
    while len(kept) > _NEIGHBORS + 3 and (worst := _worst(r[kept], V[kept])):
        found.append(worst._replace(row=int(kept[worst.row])))
        kept = np.delete(kept, worst.row)
    return sorted(found)


def roughness(r: np.ndarray, V: np.ndarray) -> np.ndarray:
    """For each run of points, its distance from a polynomial in r^2 V: a divided difference, scaled to V's noise."""
    x, y = (sliding_window_view(column, _NEIGHBORS + 1) for column in (r, V))
    gaps = (x[:, :, None] - x[:, None, :]) / np.ptp(x, axis=1)[:, None, None] + np.eye(_NEIGHBORS + 1)
    weights = x * x / gaps.prod(axis=2)
    return np.abs((weights * y).sum(axis=1)) / np.linalg.norm(weights, axis=1)


def _worst(r: np.ndarray, V: np.ndarray) -> Stray | None:
    """The point without which the table gains most."""
    rough, depth = roughness(r, V), V[V.argmin() :].max()
    noticeable = _NOTICEABLE * depth
    around = sliding_window_view(np.pad(rough, _NEIGHBORS), _NEIGHBORS + 1).max(axis=1)
    noise = np.median(sliding_window_view(np.pad(rough, _NOISE_FROM, "reflect"), 2 * _NOISE_FROM + 1), axis=1)
    noise = np.pad(noise, (0, _NEIGHBORS), "edge") * (len(r) > 2 * _NOISE_FROM)
    suspects = np.flatnonzero(around > np.maximum(noticeable / 2, _ABOVE_NOISE * noise))
    gains = []
    for row in suspects[np.argsort(-around[suspects])[:_MOST_SUSPECTS]]:
        near = np.arange(max(row - _NEIGHBORS - 1, 0), min(row + _NEIGHBORS + 2, len(r)))
        near = near[near != row]
        needed = {0: _SMOOTHER_ON_THE_WALL, len(r) - 1: _SMOOTHER_AT_AN_END}.get(row, _SMOOTHER)
        without = max(roughness(r[near], V[near]).max(), np.finfo(float).eps * V.max())
        closest = near[np.argsort(np.abs(near - row), kind="stable")[:_NEIGHBORS]]
        expected = np.polynomial.Polynomial.fit(r[closest], (r * r * V)[closest], _NEIGHBORS - 1)(r[row]) / r[row] ** 2
        if needed * without < around[row] and without < _TOO_COARSE * depth and abs(V[row] - expected) > noticeable:
            gains.append((around[row] / without / needed, Stray(row, V[row] - expected)))
    return max(gains)[1] if gains else None

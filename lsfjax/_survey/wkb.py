"""The WKB estimate of how far states reach: a state falls as exp(-S), with the action S the integral of kappa.

Arrays have the samples as their first axis, and may have more for channels and energies.
"""

import numpy as np

from lsfjax._problem.geometry import Geometry

_HARD_WALL = 1e4  # One step adds no more than this to an action, which keeps the sum's digits.
MILD_BARRIER = 1e3
"""Below a centrifugal barrier of this many times K / x^2, the state is a power of x up to about 30."""


def accumulated(rates: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The integral of the rates from the first sample on."""
    steps = (rates[1:] + rates[:-1]) / 2 * np.diff(x).reshape(-1, *[1] * (rates.ndim - 1))
    return np.concatenate([np.zeros_like(rates[:1]), np.cumsum(np.minimum(steps, _HARD_WALL), axis=0)])


def decay(action: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """The e-folds by which a state has fallen since the nearest of the samples at which it may live."""
    behind = np.maximum.accumulate(np.where(sources, action, -np.inf))
    ahead = np.minimum.accumulate(np.where(sources, action, np.inf)[::-1])[::-1]
    return np.minimum(action - behind, ahead - action)


def wall(
    x: np.ndarray, decay: np.ndarray, efolds: float, side: int, geometry: Geometry, is_mild: bool
) -> tuple[float, bool]:
    """The place at which the `decay` passes so many e-folds, and whether the states reach the last sample instead.

    A finite end takes the wall's place if they reach it. It also does behind a centrifugal barrier that `is_mild`,
    since the state is a plain power there.
    """
    end, last = float((geometry.low, geometry.high)[side]), len(x) - 1
    live, core = (int(np.flatnonzero(decay <= limit)[-side]) for limit in (efolds, 0.0))
    place, reached = float(x[min(max(live + 2 * side - 1, 0), last)]), bool(geometry.wrap) or live == side * last
    on_end = geometry.finite[side] and (reached or (is_mild and abs(place - end) < abs(x[core] - end) / 4))
    return end if on_end else place, reached

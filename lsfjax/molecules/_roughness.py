"""The fifth differences of a table, which remove its smooth part and leave its noise and its errors.

A run is six consecutive points. Its difference is that of r^2 V, which is far smoother than V at short range. It is
scaled so that independent errors of size 1 in V give a difference of size 1.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

RUN = 6
MEDIAN_SIZE = 0.6745
"""The median magnitude of normal noise, in its standard deviation."""
TOO_COARSE = 3e-3
"""Where the differences exceed this share of the table's scale, its points are too far apart to draw a curve."""
_LEAST_RUNS, _RUNS = 6, 15  # Noise is measured on this many runs.


def difference_weights(r: np.ndarray) -> np.ndarray:
    """One row for each run, with the weights of its points."""
    x = sliding_window_view(r, RUN)
    apart = (x[:, :, None] - x[:, None, :]) / np.ptp(x, axis=1)[:, None, None] + np.eye(RUN)
    weights = x * x / apart.prod(axis=2)
    return weights / np.linalg.norm(weights, axis=1, keepdims=True)


def differences(r: np.ndarray, V: np.ndarray) -> np.ndarray:
    return (difference_weights(r) * sliding_window_view(V, RUN)).sum(axis=1) if len(r) >= RUN else np.empty(0)


def scatter(r: np.ndarray, V: np.ndarray) -> np.ndarray:
    """The standard deviation of the noise around each point, or 0 where it is too small to show.

    Noise makes the differences swing in sign. So do the features of a coarse table, but those are far larger.
    """
    if len(found := differences(r, V)) < _LEAST_RUNS:
        return np.zeros(len(r))
    runs = sliding_window_view(found, min(len(found), _RUNS))
    swings = np.mean(runs[:, 1:] * runs[:, :-1] < 0, axis=1) > 0.5  # pure noise does so four times out of five
    sizes, missing = np.median(np.abs(runs), axis=1) / MEDIAN_SIZE, len(r) - len(runs)
    is_noise = swings & (sizes < TOO_COARSE * np.ptp(V))
    return np.pad(sizes * is_noise, (missing // 2, missing - missing // 2), "edge")

"""Splines through a table, and those that it might have had as well."""

from decimal import Decimal

import numpy as np
from scipy import interpolate, ndimage

SAFETY = 2  # times the change on taking another degree, since that spline has an error of its own
_TRIALS = 8


def spline_through(r: np.ndarray, y: np.ndarray, degree: int) -> interpolate.BSpline:
    """Too few points for the degree get the one polynomial through them."""
    degree = min(degree, len(r) - 1)
    one_piece = np.repeat(r[[0, -1]], len(r)) if len(r) == degree + 1 else None  # SciPy may refuse an even degree
    return interpolate.make_interp_spline(r, y, k=degree, t=one_piece)


def other_degree(degree: int, points: int, most: int = 11) -> int:
    """That of a second spline, whose distance from the first measures the table's own error.

    On few points, splines of two high degrees are nearly the same polynomial, however wrong. It is then a lower one.
    """
    degree = min(degree, points - 1)
    if degree + 2 <= most and points > 2 * degree + 2:
        return degree + 2
    return degree - (2 if degree > 3 else 1)


def with_neighbors(shifts: np.ndarray) -> np.ndarray:
    """The largest of each level's shift and those of its neighbors in v, since one alone may pass through zero."""
    return ndimage.maximum_filter(shifts, size=3)


def last_places(values: np.ndarray) -> np.ndarray:
    """One in the last digit of each, if all were printed to as many decimals, or to as many significant digits."""
    numbers = [Decimal(repr(value)).normalize() for value in values.tolist() if value] or [Decimal(1)]
    digits = np.array([len(number.as_tuple().digits) for number in numbers])
    finest = (np.array([number.adjusted() for number in numbers]) - digits + 1).min()
    leading = np.floor(np.log10(np.abs(values) + np.finfo(float).tiny))
    return 10.0 ** np.maximum(leading - digits.max() + 1, finest)


def noise_trials(sizes: np.ndarray) -> np.ndarray:
    """A few columns of random errors with these standard deviations, the same in every run."""
    return sizes[:, None] * np.random.default_rng(0).choice([-1.0, 1.0], (len(sizes), _TRIALS))


def spread(shifts: np.ndarray) -> np.ndarray:
    """About three standard deviations of the shifts that the trials, along the first axis, have caused."""
    return 3 * np.sqrt(np.mean(shifts**2, axis=0))

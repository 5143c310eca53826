"""Find a problem's center of symmetry, so that its mesh can be symmetric and its states keep their parity."""

import numpy as np

from lsfjax._base.arrays import eps

from .real_survey import RealSurvey

SAME_PLACE = 1e-9
"""Points closer than this share of the region's half-length count as one."""
_NEAR_THE_MIDDLE = 0.4  # A center must lie this share of the window from both its walls.
_MOST_PAIRS = 512  # This many mirrored samples are compared.
_OFF_ROUND_NUMBERS = 1e-6 / np.pi  # Samples move by this share of a wavelength, so that none falls on a jump.
_TRIALS = np.linspace(-0.05, 0.05, 500)  # The survey places a center this well, in half-widths of the well.


def find_center(
    survey: RealSurvey, fixed_edges: np.ndarray, energy: float, window: tuple[float, float]
) -> float | None:
    """The center, to rounding, or None. `fixed_edges` are the inner points at which elements must end."""
    geometry = survey.geometry
    (a, b), (c, d) = geometry.conditions
    if geometry.finite[0] != geometry.finite[1] or abs(a * d + b * c) > 64 * eps() * abs(a * d):
        return None
    breakpoints = np.union1d(geometry.breakpoints, fixed_edges)
    center = (breakpoints[0] + breakpoints[-1]) / 2 if len(breakpoints) else _between_turning_points(survey, energy)
    reach = min(center - window[0], window[1] - center)
    if not reach > _NEAR_THE_MIDDLE * (window[1] - window[0]) or np.any(
        np.abs(breakpoints + breakpoints[::-1] - 2 * center) > SAME_PLACE * reach
    ):
        return None
    # Every dip is among the pairs: a narrow well with no mirror image would otherwise be mirrored away.
    chosen = np.union1d(np.arange(0, len(survey.x), len(survey.x) // _MOST_PAIRS + 1), survey.minima())
    offsets = np.concatenate([np.abs(survey.x[chosen] - center), reach * np.linspace(0, 1, _MOST_PAIRS)])
    wavelength = np.sqrt(survey.K.min() / (energy - survey.bottom))
    offsets = offsets[(offsets > 1e-6 * wavelength) & (offsets < reach)] - _OFF_ROUND_NUMBERS * wavelength
    p, q, w = survey.sample(center + np.outer([-1, 1], offsets))
    for f, size in ((p, p), (w, w), (q, np.abs(q) + w * (energy - survey.bottom))):
        if np.any(np.abs(f[0] - f[1]) > eps() ** 0.5 * size[0]):
            return None
    return float(center)


def _between_turning_points(survey: RealSurvey, energy: float) -> float:
    """The point from which the potential is equally high at equal distances, about the turning points."""
    below = survey.x[max((energy + survey.bottom) / 2, survey.U.min()) >= survey.U]
    center, half = (below[0] + below[-1]) / 2, (below[-1] - below[0]) / 2
    trials = center + half * _TRIALS
    for _ in range(2):
        _, q, w = survey.sample(np.append(trials, 0.0) + np.array([[-half], [half]]))
        imbalance = q[1] / w[1] - q[0] / w[0]
        if abs(center) < _TRIALS[-1] * half and abs(imbalance[-1]) <= 64 * eps() * abs(q[0, -1] / w[0, -1]):
            return 0.0
        imbalance = imbalance[:-1]
        crossings = np.flatnonzero(imbalance[:-1] * imbalance[1:] <= 0)
        if not len(crossings):
            break
        i = crossings[len(crossings) // 2]
        rise = imbalance[i + 1] - imbalance[i]
        center = trials[i] - (imbalance[i] / rise if rise else 0) * (trials[i + 1] - trials[i])
        trials = np.linspace(trials[i], trials[i + 1], len(trials))
    return float(center)

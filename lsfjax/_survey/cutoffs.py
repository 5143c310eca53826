"""Places where a potential stops changing only because its table ends.

Such a place reflects a little of an outgoing wave. The wave of a pole grows on its way out, so however faint that
echo is, it makes a row of poles of its own. They are exact for the table as it stands, and say nothing of the potential
that was tabulated.
"""

from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import eps
from lsfjax._mesh.solution import Solution
from lsfjax._problem.coefficients import Coefficients
from lsfjax._problem.functions.joints import bisected

from .complex_survey import ComplexSurvey, curves

_STRETCH, _SAMPLES = 0.1, 64  # The last part of a potential, as a share of its extent, shows how it ends.
_FAINT = 0.1  # A stretch that varies by less than this share of the potential's whole range is a tail.
_MANY_JOINTS, _LAST_PIECES = 16, 8  # A table with fewer joints is a list of layers or ramps, which ends by design.
_HARMLESS = 1e-3  # A shift below this share of half a width is ignored. A cutoff moves its own echoes far more.
_ECHO = 0.1  # An echo moves by about the spacing of standing waves on the mesh. This share of that marks one.


class Cutoff(NamedTuple):
    place: float
    step: float  # over this distance the potential departs from its own continuation
    departure: Coefficients  # by this much


def shifts_by_cutoffs(survey: ComplexSurvey, solution: Solution) -> np.ndarray:
    """How far each pole would move if the tables went on, which is infinite for an echo, and zero if harmless.

    In first order, a step of height h moves a pole by h psi^2 / 2k, and a kink of slope s by s psi^2 / (2k)^2.
    """
    E, shifts = solution.energies, np.zeros(len(solution.energies))
    for side in (0, 1):
        cutoff = survey.ends[side] and _cutoff(survey, side)
        if cutoff and abs(cutoff.place - solution.grid.center) <= solution.grid.L:
            x = np.array([cutoff.place])
            samples, density = survey.operator.coefficients(x), np.abs(solution.states.at(x).reshape(len(E), -1)) ** 2
            k = np.sqrt(np.abs(E[:, None] - curves(samples)).min(axis=1) * samples.w / samples.p)
            height = cutoff.departure.q + cutoff.departure.p * k**2 + cutoff.departure.w * np.abs(E)
            shift = height * density.sum(axis=1) / (2 * k) * np.maximum(1, 1 / (2 * k * cutoff.step))
            shifts += np.where(shift > _ECHO * samples.p / samples.w * k / (2 * solution.grid.L), np.inf, shift)
    is_open = survey.falls | (E.real > survey.thresholds.real.min(initial=np.inf)) | (np.abs(E.imag) > solution.errors)
    return np.where(is_open & (shifts > _HARMLESS * np.maximum(np.abs(E.imag), solution.errors)), shifts, 0.0)


def _cutoff(survey: ComplexSurvey, side: int) -> Cutoff | None:
    """The cutoff on one side, or None if the potential goes on or ends by design."""
    outwards, joints = 2 * side - 1, survey.joints[:: 2 * side - 1]
    place = _last_change(survey, side)
    if place is None or (len(joints) and outwards * (place - joints[-1]) > 0):
        place = joints[-1] if len(joints) else None
    if place is None:
        return None
    near = eps() ** 0.5 * (abs(place) + np.ptp(survey.structure))
    joints = joints[outwards * (joints - place) <= near]
    is_a_joint = len(joints) > 0 and abs(joints[-1] - place) <= near
    written = survey.geometry.breakpoints if is_a_joint else survey.fixed_edges
    if np.any(np.abs(written - place) <= near) or (is_a_joint and len(joints) < _MANY_JOINTS):
        return None

    last_pieces = abs(place - joints[-_LAST_PIECES - 1]) if is_a_joint else near
    step = max(_STRETCH * abs(place - survey.structure[1 - side]), last_pieces) / _SAMPLES
    rows = survey.functions(place + outwards * step * (np.arange(-_SAMPLES, 5) + 0.5))
    ranges = np.abs(np.hstack([survey.functions(survey.x[survey.core]), rows]) - rows[:, -1:]).max(axis=1)
    # A fifth difference compares the last sample before the place with a polynomial through the five beyond it.
    departures = np.maximum(2 * np.abs(np.diff(rows[:, -6:], 5)[:, 0]) - 200 * eps() * np.abs(rows[:, -1]), 0)
    worst = np.argmax(departures / np.where(ranges > 0, ranges, 1))
    if not _is_cut_short(rows[worst, : _SAMPLES + 1], ranges[worst], is_a_joint):
        return None
    return Cutoff(place, step, Coefficients(p=departures[-2], q=departures[:-2].max(), w=departures[-1]))


def _is_cut_short(values: np.ndarray, whole_range: float, is_a_table: bool) -> bool:
    """A long table is, if it ends in a tail or on a steady slope. In plain Python only a tail shows."""
    left = np.abs(values - values[-1])
    is_faint, falls = left.max() < _FAINT * whole_range, -np.diff(left)
    if is_a_table:
        return bool(is_faint or (falls.min() >= 0 and falls.max() < left.max() / 2))
    bends = np.abs(np.diff(values, 2)) > 1e3 * eps() * np.abs(values).max()
    return bool(is_faint and bends.sum() >= _LAST_PIECES)


def _last_change(survey: ComplexSurvey, side: int) -> float | None:
    """The place beyond which the user's functions are constant."""
    x = survey.x[:: 2 * side - 1]
    last = survey.functions(x[-1:])

    def is_held(at: np.ndarray) -> np.ndarray:
        return (survey.functions(at) == last).all(axis=0)

    changing = np.flatnonzero(~is_held(x))
    if not len(changing) or changing[-1] == len(x) - 2:
        return None
    return float(bisected(is_held, x[changing[-1:]], x[changing[-1:] + 1])[0])

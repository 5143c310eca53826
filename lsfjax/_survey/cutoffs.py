"""Places where a potential stops changing only because its table ends.

Such a place reflects a little of an outgoing wave. The wave of a pole grows on its way out, so however faint that
echo is, it makes a row of poles of its own. They are exact for the table as it stands, and say nothing of the potential
that was tabulated.
"""

from typing import NamedTuple

import numpy as np

from lsfjax._axes.elements.path import as_rows
from lsfjax._base.arrays import eps
from lsfjax._mesh.solution import Solution
from lsfjax._problem.coefficients import Coefficients
from lsfjax._problem.functions.joints import bisected

from .complex_survey import Terrain, curves

_STRETCH, _SAMPLES = 0.1, 64  # the last part of a potential, as a share of its extent, shows how it ends
_FAINT = 0.1  # of the potential's whole range: a stretch that varies by less is a tail
_MANY_JOINTS, _LAST_PIECES = 16, 8  # a table with fewer joints is a list of layers or ramps, which ends by design
_HARMLESS = 1e-3  # of half a pole's width. A cutoff moves its own echoes by 1 / log(1 / reflection) of that
_ECHO = 0.1  # of the spacing of waves that stand across the whole mesh. An echo moves by about one such spacing


class Cutoff(NamedTuple):
    place: float
    step: float  # over this distance the potential departs from its own continuation
    departure: Coefficients  # by this much


def shifts_by_cutoffs(terrain: Terrain, solution: Solution) -> np.ndarray:
    """How far each pole would move if the tables went on, which is infinite for an echo, and zero if harmless.

    In first order, a step of height h moves a pole by h psi^2 / 2k, and a kink of slope s by s psi^2 / (2k)^2.
    """
    E, shifts = solution.energies, np.zeros(len(solution.energies))
    for side in (0, 1):
        cutoff = terrain.ends[side] and _cutoff(terrain, side)
        if cutoff and abs(cutoff.place - solution.grid.center) <= solution.grid.L:
            x = np.array([cutoff.place])
            samples, density = terrain.operator.coefficients(x), np.abs(solution.states.at(x).reshape(len(E), -1)) ** 2
            k = np.sqrt(np.abs(E[:, None] - curves(samples)).min(axis=1) * samples.w / samples.p)
            height = cutoff.departure.q + cutoff.departure.p * k**2 + cutoff.departure.w * np.abs(E)
            shift = height * density.sum(axis=1) / (2 * k) * np.maximum(1, 1 / (2 * k * cutoff.step))
            shifts += np.where(shift > _ECHO * samples.p / samples.w * k / (2 * solution.grid.L), np.inf, shift)
    is_open = (
        terrain.falls | (E.real > terrain.thresholds.real.min(initial=np.inf)) | (np.abs(E.imag) > solution.errors)
    )
    return np.where(is_open & (shifts > _HARMLESS * np.maximum(np.abs(E.imag), solution.errors)), shifts, 0.0)


def _cutoff(terrain: Terrain, side: int) -> Cutoff | None:
    """None where the potential goes on, or where it ends by design."""
    outwards, joints = 2 * side - 1, terrain.joints[:: 2 * side - 1]
    place = _last_change(terrain, side)
    if place is None or (len(joints) and outwards * (place - joints[-1]) > 0):
        place = joints[-1] if len(joints) else None
    if place is None:
        return None
    near = eps() ** 0.5 * (abs(place) + np.ptp(terrain.marks))
    joints = joints[outwards * (joints - place) <= near]
    is_a_joint = len(joints) > 0 and abs(joints[-1] - place) <= near
    written = terrain.geometry.knots if is_a_joint else terrain.stops
    if np.any(np.abs(written - place) <= near) or (is_a_joint and len(joints) < _MANY_JOINTS):
        return None

    last_pieces = abs(place - joints[-_LAST_PIECES - 1]) if is_a_joint else near
    step = max(_STRETCH * abs(place - terrain.marks[1 - side]), last_pieces) / _SAMPLES
    rows = _functions(terrain, place + outwards * step * (np.arange(-_SAMPLES, 5) + 0.5))
    ranges = np.abs(np.hstack([_functions(terrain, terrain.x[terrain.core]), rows]) - rows[:, -1:]).max(axis=1)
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


def _functions(terrain: Terrain, x: np.ndarray) -> np.ndarray:
    return as_rows(terrain.operator.off_axis(np.ones(x.shape), x), x.shape)


def _last_change(terrain: Terrain, side: int) -> float | None:
    """The place beyond which the user's functions are constant."""
    x = terrain.x[:: 2 * side - 1]
    last = _functions(terrain, x[-1:])

    def is_held(at: np.ndarray) -> np.ndarray:
        return (_functions(terrain, at) == last).all(axis=0)

    changing = np.flatnonzero(~is_held(x))
    if not len(changing) or changing[-1] == len(x) - 2:
        return None
    return float(bisected(is_held, x[changing[-1:]], x[changing[-1:] + 1])[0])

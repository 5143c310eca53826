"""What a slip of the pen, a failed calculation or the joining of two scans leaves in a table."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ._gaps import gaps
from ._splines import spline_through

_NEIGHBORS = 5  # through which a polynomial passes
_SMOOTHER = 8  # times, that the table must be without the point
_SMOOTHER_AT_AN_END, _SMOOTHER_ON_THE_WALL = 40, 300  # the last and first points, where a curve may steepen of itself
_ABOVE_NOISE, _NOISE_FROM = 12, 25  # times the median roughness, among so many points on each side
_NOTICEABLE = 1e-4  # of the table's scale
_HARMLESS_BREAK, _HARMLESS_ON_THE_WALL = 1e-3, 1e-2  # of it. A curve from spectra has a joint where its wall is added
_TOO_COARSE = 3e-3  # of it: where the neighbors are this rough themselves, they draw no curve
_MOST_SUSPECTS = 200
MEDIAN_SIZE = 0.6745  # of normal noise
_LEAST_RUNS, _RUNS = 6, 15  # in which noise is sought
_ROUNDINGS = 2  # in the last printed place, which are no flaw
_EVEN = 2.2  # the ratio of the steps around a break. Where they grow, a smooth curve looks rough too
_TWINS = 0.05  # of the steps beside them: two points that are closer fix the spline's slope between them
_ZIGZAG, _TURNS = 0.02, 6  # of the scale, and so many turns of that size are no single curve
_ABOVE_BOTH_SIDES, _SIDES = 8, np.arange(5, 8)  # times the roughness so many runs away, that a break has

_CHECK = "Check it, and leave it out if it is wrong."
_BREAK = (
    "the table is not smooth between {} and {}. Check those points, and the sign if this is a moment. If they are "
    "right, add more there."
)
_NO_CURVE = "the table zigzags. Check that it holds only one curve, and that its columns are in the right order."


class Flaw(NamedTuple):
    rows: tuple[int, ...]
    text: str  # with {} for the place of each row


class Stray(NamedTuple):
    row: int
    offset: float


def flaws(r: np.ndarray, V: np.ndarray, scale: float, last_place: float, unit: str) -> list[Flaw]:
    """In the order of r. `V` is measured from its lowest value, and `scale` is the size of its features."""
    noticeable = max(_NOTICEABLE * scale, _ROUNDINGS * last_place)
    kept = np.flatnonzero(~_is_twin(r))
    found = _twins(r, V, kept, _NOTICEABLE * scale, unit)
    if _falls_back_across_a_gap(r, V, scale):
        change = f"{abs(V[-1] - V[-2]):.3g} {unit} {'above' if V[-1] > V[-2] else 'below'}"
        found += [Flaw((len(r) - 1,), f"the last point, at {{}}, lies far out and {change} the one before. {_CHECK}")]
    while len(kept) > _NEIGHBORS + 3 and (worst := _worst(r[kept], V[kept], scale, noticeable)):
        offset = f"{abs(worst.offset):.3g} {unit} {'above' if worst.offset > 0 else 'below'}"
        text = f"the point at {{}} lies {offset} the curve through its neighbors. {_CHECK}"
        found += [Flaw((kept[worst.row],), text)]
        kept = np.delete(kept, worst.row)
    found += [Flaw(tuple(kept[list(rows)]), _BREAK) for rows in _breaks(r[kept], V[kept], scale, noticeable)]
    return sorted(found) or [Flaw((), _NO_CURVE)] * _zigzags(V, scale)


def roughness(r: np.ndarray, V: np.ndarray) -> np.ndarray:
    """For each run of points, its distance from a polynomial in r^2 V."""
    return np.abs(_differences(r, V))


def scatter(r: np.ndarray, V: np.ndarray) -> np.ndarray:
    """The standard deviation of the noise around each point, or 0 where it is too small to show.

    Noise makes the differences swing in sign. So do the features of a coarse table, but those are far larger.
    """
    differences = _differences(r, V)
    if len(differences) < _LEAST_RUNS:
        return np.zeros(len(r))
    runs = sliding_window_view(differences, min(len(differences), _RUNS))
    swings = np.mean(runs[:, 1:] * runs[:, :-1] < 0, axis=1) > 0.5  # pure noise does so four times out of five
    sizes, missing = np.median(np.abs(runs), axis=1) / MEDIAN_SIZE, len(r) - len(runs)
    is_noise = swings & (sizes < _TOO_COARSE * np.ptp(V))
    return np.pad(sizes * is_noise, (missing // 2, missing - missing // 2), "edge")


def _differences(r: np.ndarray, V: np.ndarray) -> np.ndarray:
    """Divided ones of r^2 V, scaled to V's noise."""
    if len(r) <= _NEIGHBORS:
        return np.empty(0)
    x, y = (sliding_window_view(column, _NEIGHBORS + 1) for column in (r, V))
    apart = (x[:, :, None] - x[:, None, :]) / np.ptp(x, axis=1)[:, None, None] + np.eye(_NEIGHBORS + 1)
    weights = x * x / apart.prod(axis=2)
    return (weights * y).sum(axis=1) / np.linalg.norm(weights, axis=1)


def _is_twin(r: np.ndarray) -> np.ndarray:
    """Whether each point all but repeats the r of the one before."""
    steps = np.pad(np.diff(r), 1, "reflect")
    return np.append(False, steps[1:-1] < _TWINS * np.minimum(steps[:-2], steps[2:]))


def _twins(r: np.ndarray, V: np.ndarray, others: np.ndarray, noticeable: float, unit: str) -> list[Flaw]:
    rows = np.setdiff1d(np.arange(len(r)), others)
    if not len(rows):
        return []
    one, other = (spline_through(r[others], (r * r * V)[others], degree)(r[rows]) / r[rows] ** 2 for degree in (7, 5))
    offsets, steps = np.abs(V[rows] - one), np.pad(np.diff(r), 1, "reflect")
    bends = offsets * steps[rows + 1] / steps[rows] / 4
    text = "the points at {{}} and {{}} all but coincide, and bend the spline by about {:.2g} {}. Leave one out."
    harmful = (bends > noticeable) & (offsets > 3 * np.abs(other - one))
    return [
        Flaw((row - 1, row), text.format(bend, unit)) for row, bend in zip(rows[harmful], bends[harmful], strict=True)
    ]


def _falls_back_across_a_gap(r: np.ndarray, V: np.ndarray, scale: float) -> bool:
    if len(r) - 2 not in gaps(r):
        return False
    before, last = np.diff(V[-3:])
    return bool(before * last <= 0 and abs(last) > _ZIGZAG * scale)


def _breaks(r: np.ndarray, V: np.ndarray, scale: float, noticeable: float) -> list[tuple[int, int]]:
    """The rows on either side of each step, kink or cluster of bad points. There the differences swing in sign."""
    differences, found = _differences(r, V), list[tuple[int, int]]()
    rough = np.abs(differences)
    on_the_wall = np.arange(len(rough)) + _NEIGHBORS < V.argmin()
    harmless = np.maximum(scale * np.where(on_the_wall, _HARMLESS_ON_THE_WALL, _HARMLESS_BREAK), noticeable)
    is_large = rough > np.maximum(harmless, _ABOVE_NOISE * _usual(rough))
    suspects = np.argsort(-rough)[:_MOST_SUSPECTS]
    for run in suspects[is_large[suspects]]:
        sides = np.concatenate([run - _SIDES, run + _SIDES])
        beside = rough[sides[(sides >= 0) & (sides < len(rough))]]
        stands_out = len(beside) and rough[run] > _ABOVE_BOTH_SIDES * beside.max()
        near = differences[max(run - 3, 0) : run + 4]
        swings = np.diff(np.sign(near[np.abs(near) > rough[run] / 20])) != 0
        steps = np.diff(r[max(run - 2, 0) : run + _NEIGHBORS + 3])
        is_new = all(abs(run + 1 - low) > _NEIGHBORS for low, _ in found)
        if stands_out and is_new and swings.sum() >= 3 and steps.max() < _EVEN * steps.min():
            found.append((run + 1, run + _NEIGHBORS - 1))
    return found


def _usual(rough: np.ndarray) -> np.ndarray:
    """The roughness around each run. A short table has too few to tell."""
    if len(rough) + _NEIGHBORS <= 2 * _NOISE_FROM:
        return 0 * rough
    return np.median(sliding_window_view(np.pad(rough, _NOISE_FROM, "reflect"), 2 * _NOISE_FROM + 1), axis=1)


def _zigzags(V: np.ndarray, scale: float) -> bool:
    """Whether it often turns from one point to the next."""
    steps = np.diff(V)
    large = np.abs(steps) > _ZIGZAG * scale
    return bool(np.sum((steps[1:] * steps[:-1] < 0) & large[1:] & large[:-1]) >= _TURNS)


def _worst(r: np.ndarray, V: np.ndarray, scale: float, noticeable: float) -> Stray | None:
    """The point without which the table gains most."""
    rough = roughness(r, V)
    around = sliding_window_view(np.pad(rough, _NEIGHBORS), _NEIGHBORS + 1).max(axis=1)
    noise = np.pad(_usual(rough), (0, _NEIGHBORS), "edge")
    suspects = np.flatnonzero(around > np.maximum(noticeable / 2, _ABOVE_NOISE * noise))
    beyond_a_gap = gaps(r) + 1
    if np.any(beyond_a_gap >= len(r) - _NEIGHBORS):  # the last point's neighbors straddle it
        beyond_a_gap = np.append(beyond_a_gap, len(r) - 1)
    suspects, gains = np.setdiff1d(suspects, beyond_a_gap), []  # no polynomial says where those belong
    for row in suspects[np.argsort(-around[suspects])[:_MOST_SUSPECTS]]:
        near = np.arange(max(row - _NEIGHBORS - 1, 0), min(row + _NEIGHBORS + 2, len(r)))
        near = near[near != row]
        needed = {0: _SMOOTHER_ON_THE_WALL, len(r) - 1: _SMOOTHER_AT_AN_END}.get(row, _SMOOTHER)
        without = max(roughness(r[near], V[near]).max(), np.finfo(float).eps * V.max())
        closest = near[np.argsort(np.abs(near - row), kind="stable")[:_NEIGHBORS]]
        expected = np.polynomial.Polynomial.fit(r[closest], (r * r * V)[closest], _NEIGHBORS - 1)(r[row]) / r[row] ** 2
        if needed * without < around[row] and without < _TOO_COARSE * scale and abs(V[row] - expected) > noticeable:
            gains.append((around[row] / without / needed, Stray(row, V[row] - expected)))
    return max(gains)[1] if gains else None

"""How a curve goes on beyond its table, and so its asymptote."""

from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import Array, namespace

from ._roughness import MEDIAN_SIZE, differences

_LAST_FEW = 24  # points, among which noise shows
_ZIGZAG = 1 / 3  # of their curvatures change sign if noise rules. Pure noise gives three quarters
_MISFIT = 2  # times the noise, which so few points give only roughly
_OUTER_PART, _TRIALS = 0.7, 40  # of the last r: how far in a fit may reach; and the lengths that are tried
_STEEPEST = 40.0  # the power that a tail may start with


class Tail(NamedTuple):
    """V = limit - C x^power exp(bend x^2 / 2), where x is the last r of the table over r."""

    value: Array  # at the last point
    limit: Array
    power: Array
    bend: Array  # 0, unless the limit is given. It then joins the tail smoothly to the table


def tail_at(x: Array, tail: Tail) -> Array:
    return tail.limit + (tail.value - tail.limit) * x**tail.power * namespace(x).exp(tail.bend * (x * x - 1) / 2)


def last_slope_of(tail: Tail, r: float) -> float:
    return (tail.limit - tail.value) * (tail.power + tail.bend) / r


def power_law_slope(r: np.ndarray, V: np.ndarray, power: float) -> float:
    """At the last point, of the power law that passes through the last two."""
    return power * (V[-1] - V[-2]) / ((r[-1] / r[-2]) ** power - 1) / r[-1]


def tail_of(r: np.ndarray, V: np.ndarray, spline_slope: float | None, power: float, limit: float | None) -> Tail:
    """`spline_slope` is that at the last point, unless the spline rings there."""
    slope = _last_slope(r, V, spline_slope, power)
    if limit is None:
        rise = r[-1] * slope / power
        limit, starts_as = V[-1] + rise * (rise > 0 or _comes_down_from_a_barrier(r, V, slope, -rise)), power
    else:
        smooth = slope * (limit - V[-1]) > 0
        starts_as = min(r[-1] * slope / (limit - V[-1]), _STEEPEST) if smooth else power
    return Tail(V[-1], np.float64(limit), np.float64(power), np.float64(starts_as - power))


def _last_slope(r: np.ndarray, V: np.ndarray, spline_slope: float | None, power: float) -> float:
    """A spline's slope at its end magnifies any flaw in the last points, so it must agree with plainer measures."""
    if _is_noisy(r, V):
        return power * (_fitted_limit(r, V, power) - V[-1]) / r[-1]
    plain = power_law_slope(r, V, power)
    if spline_slope is None:
        return plain
    before, last = np.diff(V[-3:]) / np.diff(r[-3:])
    # In a smooth table, the slope goes on changing as it did between the last two intervals.
    change = (last - before) * (r[-1] - r[-2]) / (r[-1] - r[-3])
    in_line = abs(spline_slope - last - change) <= max(abs(change), abs(last) / 4) and spline_slope * last > 0
    return spline_slope if in_line else plain


def _is_noisy(r: np.ndarray, V: np.ndarray) -> bool:
    curvatures = np.diff((np.diff(V) / np.diff(r))[V.argmin() :])
    turns = curvatures[1:] * curvatures[:-1] <= 0
    return any(len(turns) >= count and turns[-count:].mean() > _ZIGZAG for count in (_LAST_FEW // 2, _LAST_FEW))


def noise_at_the_end(r: np.ndarray, V: np.ndarray) -> float:
    """Of the last points. Where they repeat, it is at least their rounding."""
    steps = np.abs(np.diff(V[V.argmin() :]))
    rounding = steps[steps > 0].min(initial=np.ptp(V)) / 12**0.5 if np.any(steps[-_LAST_FEW:] == 0) else 0.0
    count = max(_LAST_FEW, np.sum(r > _OUTER_PART * r[-1]))
    rough = np.abs(differences(r[-count:], V[-count:]))
    return max(np.median(rough) / MEDIAN_SIZE if len(rough) else np.inf, rounding)


def _fitted_limit(r: np.ndarray, V: np.ndarray, power: float) -> float:
    """Of a power law through the last points: as many as keep to it within their noise."""
    noise, limit = noise_at_the_end(r, V), V[-1]
    for count in np.unique(np.geomspace(2, max(np.sum(r > _OUTER_PART * r[-1]), 2), _TRIALS).round().astype(int)):
        x, y = (r[-1] / r[-count:]) ** power, V[-count:] - V[-1]
        line = np.polynomial.Polynomial.fit(x, y, 1)
        if count == 2 or np.linalg.norm(y - line(x)) < _MISFIT * noise * (count - 2) ** 0.5:
            limit = V[-1] + line(0.0)
    return limit


def highest_behind_a_well(V: np.ndarray) -> int:
    """The row of the highest point that has a lower one before it, or 0 if the table only falls."""
    return int(np.where(np.minimum.accumulate(V) < V, V, -np.inf).argmax())


def _comes_down_from_a_barrier(r: np.ndarray, V: np.ndarray, slope: float, fall_to_come: float) -> bool:
    """Whether a falling end is levelling out. If not, it says nothing of the asymptote, as when a scan breaks down."""
    top = highest_behind_a_well(V)
    steepest = (np.diff(V) / np.diff(r))[top:].min(initial=0.0)
    return bool(slope > steepest / 2 and fall_to_come <= V[top] - V[-1])

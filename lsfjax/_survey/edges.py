"""The jumps, kinks and poles of a problem of several axes, found on a lattice of samples. This runs on known values.

A formula shows its edges by its indicators. Those that it hides, or all if JAX cannot trace it, show in the samples.
An edge follows an axis if it is in the same place on a line nearby.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lsfjax._axes.lattice import lattice
from lsfjax._base.arrays import eps
from lsfjax._estimate.product_quadrature import measures
from lsfjax._problem.functions import switches
from lsfjax._problem.functions.joints import bisected
from lsfjax._problem.operator import Operator

_MOST_CROSSINGS = 96  # So many crossings of each indicator are examined along each axis.
_MOST_PEAKS, _MOST_KINKS, _MOST_POINTS = 48, 32, 12
_STANDS_OUT = 3  # A second difference may be an edge's if it is this many times those two samples away.
_FELT = 1e-9  # A jump counts from this share of p, or of the kinetic energy.
_ASIDE = np.array([1.0, 0.73, 0.59, 0.87])  # The line nearby lies these shares of a small step away.
_CLEARANCE = 30  # A kink that no formula shows must lie this many steps of its differences from an end.
_ZOOM = np.linspace(0, 1, 10)
_SHRINKING, _POINT_ZOOMS = 2.2, 48


class Edge(NamedTuple):
    axis: int
    point: np.ndarray  # on it
    indicator: int  # or -1, if no formula shows it
    height: float  # of the potential's jump
    follows_an_axis: bool
    is_jump: bool


class _Sampler(NamedTuple):
    operator: Operator
    unit: float  # a kinetic energy
    widths: np.ndarray  # of the box

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """All the problem's real numbers along a last axis, in its own scales. A hard wall is merely very high."""
        parts = zip(measures(self.operator.form(x), x.ndim - 1), (1.0, self.unit, self.unit**0.5), strict=True)
        values = np.concatenate([part / scale for part, scale in parts], axis=-1)
        values = np.concatenate([values.real, values.imag], axis=-1) if np.iscomplexobj(values) else values
        return np.clip(values, -1e100, 1e100)


def _on_lines(points: np.ndarray, axis: int, places: np.ndarray) -> np.ndarray:
    """Each point with its coordinate along the axis replaced by each of a row of places."""
    return np.where(
        np.arange(points.shape[-1]) == axis, places[..., None], points[:, None] if places.ndim > 1 else points
    )


def find_edges(operator: Operator, rows: Sequence[np.ndarray], unit: float) -> list[Edge]:
    """One entry for each place along an axis, and many for each curve."""
    sample = _Sampler(operator, unit, np.array([np.ptp(row) for row in rows]))
    with np.errstate(all="ignore"):
        found, seen = _by_indicators(sample, rows)
        if any(len(places) for places in seen):  # a thin layer may lie around the kink of an `abs`
            rows = [np.union1d(row, places + 1e-9 * np.ptp(row)) for row, places in zip(rows, seen, strict=True)]
            found = _by_indicators(sample, rows)[0]
        x = lattice(rows)
        values, indicators = sample(x), operator.indicators(x) if operator.switching else np.empty((*x.shape[:-1], 0))
        for axis in range(len(rows)):
            found += _by_values(sample, x, values, indicators, axis)
    return _distinct(found, sample.widths)


class _Crossings(NamedTuple):
    """Lines along an axis, on each of which one indicator passes through zero."""

    operator: Operator
    start: np.ndarray
    axis: int
    which: np.ndarray
    rises: np.ndarray

    def indicators(self, places: np.ndarray) -> np.ndarray:
        return self.operator.indicators(_on_lines(self.start, self.axis, places))

    def has_passed(self, places: np.ndarray) -> np.ndarray:
        return (self.indicators(places)[np.arange(len(places)), self.which] > 0) == self.rises

    def places(self, ends: np.ndarray) -> np.ndarray:
        """The zeros before these ends. The secant method finds most of them, and bisection the rest."""
        starts = self.start[:, self.axis]
        found = switches.located(self.indicators, (starts + ends) / 2, self.which, ends - starts)
        margin = 4 * eps() * (abs(found) + (ends - starts))
        is_found = (
            (found >= starts) & (found <= ends) & ~self.has_passed(found - margin) & self.has_passed(found + margin)
        )
        return bisected(self.has_passed, np.where(is_found, found, starts), np.where(is_found, found, ends))


def _by_indicators(sample: _Sampler, rows: Sequence[np.ndarray]) -> tuple[list[Edge], list[np.ndarray]]:
    """The edges, and for each axis the places at which an indicator changes its sign on every line."""
    operator, found, seen = sample.operator, [], [np.empty(0) for _ in rows]
    if not operator.switching:
        return [], seen
    x = lattice(rows)
    indicators = operator.indicators(x)
    for axis in range(len(rows)):
        values, points = np.moveaxis(indicators, axis, 0), np.moveaxis(x, axis, 0)
        *where, which = _thinned(np.nonzero(switches.crossed(values[:-1], values[1:])))
        if not len(which):
            continue
        start, rises = points[tuple(where)], values[(where[0] + 1, *where[1:], which)] > values[(*where, which)]

        line = _Crossings(operator, start, axis, which, rises)
        places = line.places(rows[axis][where[0] + 1])
        near = 1e-11 * sample.widths[axis] + 16 * eps() * abs(places)
        aside = 1e-4 * sample.widths * _ASIDE[: len(rows)] * (np.arange(len(rows)) != axis)
        nearby = line._replace(start=start + aside)
        aligned = ~nearby.has_passed(places - near) & nearby.has_passed(places + near)
        seen[axis] = np.unique(places[aligned])
        found += _classified(sample, _on_lines(start, axis, places), axis, near, which, aligned)
    return found, seen


def _thinned(crossings: tuple[np.ndarray, ...]) -> list[np.ndarray]:
    """Some crossings of each indicator between each two planes of samples, spread over those planes."""
    groups = crossings[-1] * (crossings[0].max(initial=0) + 1) + crossings[0]
    order = np.argsort(groups, kind="stable")
    _, first, counts = np.unique(groups[order], return_index=True, return_counts=True)
    strides = np.repeat(1 + counts // _MOST_CROSSINGS, counts)
    kept = order[(np.arange(len(order)) - np.repeat(first, counts)) % (strides + 1 - strides % 2) == 0]
    return [part[kept] for part in crossings]


def _classified(
    sample: _Sampler, points: np.ndarray, axis: int, near: np.ndarray, which: np.ndarray, aligned: np.ndarray
) -> list[Edge]:
    """Those of the places that are jumps, or kinks that follow an axis. Each is known to within `near`."""
    step = 1e-5 * sample.widths[axis] + 16 * near
    offsets = np.stack([-2 * step, -step, -near, near, step, 2 * step], axis=1)
    values = sample(_on_lines(points, axis, points[:, axis, None] + offsets))
    differences = np.nan_to_num(np.diff(values, axis=1))
    noise = 64 * eps() * np.nan_to_num(abs(values)).min(axis=1)
    slopes = np.minimum(abs(differences[:, 0]) + abs(differences[:, 4]), 1e50)
    beside = sample(_on_lines(points, axis, points[:, axis, None] + 3 * offsets[:, 2:4]))
    trends = np.minimum(np.nan_to_num(abs(beside - values[:, 2:4])).sum(axis=1), 1e50)  # steep beside a pole
    is_jump = (abs(differences[:, 2]) > _FELT + noise + 4 * trends).any(axis=1)
    inner, outer = differences[:, 3] - differences[:, 1], differences[:, 4] - differences[:, 0]
    is_kink = (
        (abs(inner) > 1e-5 * _FELT + noise + 4 * slopes * (near / step)[:, None]) & (abs(outer) < 2 * abs(inner))
    ).any(axis=1)
    sides = sample.operator.curve(_on_lines(points, axis, points[:, axis, None] + offsets[:, 2:4])).q
    heights = np.nan_to_num(abs(sides[:, 1] - sides[:, 0]), posinf=np.inf)
    # Singular coordinates look like a kink from close by.
    is_clear = abs(points[:, axis, None] - sample.operator.ends[axis]).min(axis=1) > _CLEARANCE * step
    kept = np.flatnonzero(is_jump | (is_kink & aligned & (is_clear | (which >= 0))))
    return [Edge(axis, points[i], int(which[i]), heights[i], bool(aligned[i]), bool(is_jump[i])) for i in kept]


def _by_values(sample: _Sampler, x: np.ndarray, values: np.ndarray, indicators: np.ndarray, axis: int) -> list[Edge]:
    """The edges that no indicator shows. The strongest sign of one between each two planes is examined."""
    values, x, indicators = (np.moveaxis(part, axis, 0) for part in (values, x, indicators))
    row = x.reshape(len(x), -1, x.shape[-1])[:, 0, axis]
    slopes = np.diff(values, axis=0) / np.diff(row).reshape(-1, *[1] * (values.ndim - 1))
    bends = np.nan_to_num(abs(np.diff(slopes, axis=0))).max(axis=-1)
    noise = 1e3 * eps() * np.nan_to_num(abs(values[1:-1])).max(axis=-1) / np.diff(row).min()
    around = np.maximum(np.roll(bends, 2, 0), np.roll(bends, -2, 0))
    is_shown = switches.crossed(indicators[:-1], indicators[1:]).any(axis=-1)
    bends = np.where((bends > _STANDS_OUT * around + noise) & ~is_shown[:-1] & ~is_shown[1:], bends, 0).reshape(
        len(bends), -1
    )
    planes = np.argsort(-bends.max(axis=1), kind="stable")[: min(_MOST_PEAKS, np.count_nonzero(bends.max(axis=1)))]
    if not len(planes):
        return []
    start = x[1:-1].reshape(len(bends), -1, x.shape[-1])[planes, bends[planes].argmax(axis=1)]
    aside = 1e-3 * sample.widths * _ASIDE[: x.shape[-1]] * (np.arange(x.shape[-1]) != axis)
    (places, near), (others, _) = (
        _zoomed(sample, at, axis, row[planes], row[planes + 2]) for at in (start, start + aside)
    )
    aligned = abs(places - others) < 1e-7 * sample.widths[axis]
    return _classified(sample, _on_lines(start, axis, places), axis, near, np.full(len(places), -1), aligned)


def _zoomed(
    sample: _Sampler, points: np.ndarray, axis: int, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Close in on the largest second difference of each line. This gives its place and how uncertain that is."""
    each, (low, high) = np.arange(len(points)), (low - (high - low) / 7, high + (high - low) / 7)
    least = 64 * eps() * (sample.widths[axis] * 1e-3 + abs(low))
    for _ in range(40):
        places = low[:, None] + (high - low)[:, None] * _ZOOM
        values = sample(_on_lines(points, axis, places))
        noise = 1e3 * eps() * np.nan_to_num(abs(values)).min(axis=1, keepdims=True)
        bends = np.nan_to_num(abs(np.diff(values, 2, axis=1)) - noise).max(axis=-1)
        best, goes_on = bends.argmax(axis=1) + 1, (bends.max(axis=1) > 0) & (high - low > least)
        if not goes_on.any():
            break
        margin = 1.4 * (high - low) / (len(_ZOOM) - 1)
        low, high = (np.where(goes_on, places[each, best] + side * margin, end) for side, end in ((-1, low), (1, high)))
    return (low + high) / 2, high - low


def _distinct(edges: list[Edge], widths: np.ndarray) -> list[Edge]:
    """Of those in one place along an axis, the middle one of the highest jumps stands for all."""
    kept = [edge for edge in edges if not edge.follows_an_axis]
    for axis, width in enumerate(widths):
        own = sorted(
            (edge for edge in edges if edge.follows_an_axis and edge.axis == axis), key=lambda edge: edge.point[axis]
        )
        cuts = 1 + np.flatnonzero(np.diff([edge.point[axis] for edge in own]) > 1e-9 * width)
        groups = [[own[i] for i in rows] for rows in np.split(np.arange(len(own)), cuts) if len(rows)]
        for group in groups if len(groups) <= _MOST_KINKS else (one for one in groups if any(e.is_jump for e in one)):
            best = max((edge.is_jump, edge.indicator) for edge in group)
            alike = [edge for edge in group if (edge.is_jump, edge.indicator) == best]
            kept.append(alike[len(alike) // 2]._replace(height=max(edge.height for edge in group)))
            kept += [
                edge._replace(axis=-1) for edge in {edge.indicator: edge for edge in group if edge.is_jump}.values()
            ]
    return kept


def find_points(
    operator: Operator, rows: Sequence[np.ndarray], minima: np.ndarray, sizes: np.ndarray, unit: float
) -> np.ndarray:
    """The poles and the tips of cones, one row each. They are sought at the `minima` of wells with these `sizes`, and
    at the peaks and dips of the lattice.
    """

    def height(x: np.ndarray) -> np.ndarray:
        samples = operator.curve(x)
        found = samples.q + ((samples.p * operator.mean_shifts(x) ** 2).sum(axis=-1) if operator.has_shifts else 0)
        return np.where(
            ((x > operator.ends[:, 0]) & (x < operator.ends[:, 1]) | operator.rings).all(axis=-1), found, np.nan
        )

    x, spacing = lattice(rows), lattice([np.gradient(row) for row in rows])
    starts, scales, signs = [minima], [sizes], [np.ones(len(minima))]
    with np.errstate(all="ignore"):
        values = height(x)
        for sign in (1, -1):
            padded = np.pad(sign * values, 1, mode="reflect")
            neighbors = [
                np.roll(padded, side, axis)[(slice(1, -1),) * len(rows)]
                for axis in range(len(rows))
                for side in (-1, 1)
            ]
            depth = np.where(
                np.min(neighbors, axis=0) >= sign * values, np.mean(neighbors, axis=0) - sign * values, 0
            ).ravel()
            chosen = np.argsort(-np.nan_to_num(depth, posinf=0), kind="stable")[:_MOST_POINTS]
            chosen = chosen[depth[chosen] > _FELT * unit]
            starts.append(x.reshape(-1, len(rows))[chosen])
            scales.append(spacing.reshape(-1, len(rows))[chosen])
            signs.append(np.full(len(chosen), sign))
        return _singular_tips(height, np.concatenate(starts), np.concatenate(scales), np.concatenate(signs), unit)


def _singular_tips(
    height: Callable[[np.ndarray], np.ndarray], x: np.ndarray, scales: np.ndarray, signs: np.ndarray, unit: float
) -> np.ndarray:
    """Close in on each extremum. Around a smooth one the rise falls as the square of the distance."""
    cube = lattice([np.linspace(-1, 1, 5) + 0.0137 * (1 + axis) for axis in range(x.shape[1])]).reshape(-1, x.shape[1])
    is_outer, first = abs(cube).max(axis=1) > 0.75, scales.copy()
    rises, slow = np.full(len(x), np.inf), np.zeros(len(x), int)
    active = np.arange(len(x))
    for _ in range(_POINT_ZOOMS):
        points = x[active, None] + scales[active, None] * cube
        values = np.nan_to_num(signs[active, None] * height(points), nan=np.inf, posinf=np.inf, neginf=-1e300)
        best, lowest = values.argmin(axis=1), values.min(axis=1)
        counts = (values < np.inf) & is_outer
        rise = np.where(counts, values - lowest[:, None], 0.0).sum(axis=1) / counts.sum(axis=1)
        rim = np.where(counts, values, np.inf).min(axis=1) - lowest
        is_steep = (rise > rises[active] / _SHRINKING**1.5) & (rim > 0.02 * rise)
        slow[active] = np.where(is_steep, slow[active] + 1, np.maximum(slow[active] - 1, 0))
        x[active], rises[active] = points[np.arange(len(active)), best], rise
        scales[active] /= _SHRINKING
        has_room = (scales[active] > 64 * eps() * abs(x[active])).all(axis=1)
        active = active[(rise > 1e-12 * unit + 1e3 * eps() * abs(lowest)) & has_room]
        if not len(active):
            break
    return np.where(abs(x) < 1e-9 * first, 0.0, x)[slow >= 10]

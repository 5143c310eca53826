"""L="auto": the box that suits the wanted levels at a given N.

This is a heuristic, built to be traced and to cost far less than the eigenvalues. It finds the highest wanted
level by WKB, then puts the walls where that state has decayed as far in x as it has in momentum at the
mesh's limit pi / h. The decay in momentum is that of a harmonic well of the same depth and width.
"""

import numpy as np

from .._backend import Array, bisect, eps, freeze, namespace, single_precision, staged, while_loop
from .._equation import Equation
from .._errors import Status, flag

_POINTS = 64
_CELLS = (2 * np.arange(_POINTS) + 1 - _POINTS) / _POINTS
_MOST_LOOKS, _MOST_ZOOMS = 32, 14
_LOPSIDED = 1.2  # the best for Morse and double wells; any value from 1 to 1.4 is within a digit of it
_DEAD = 10  # a WKB exponent
_UNSEEN = int(Status.NO_WELL)
_TAIL = np.concatenate([[0], np.geomspace(0.02, 300, 31)])
"""Distances past a turning point, in widths of the classical region."""


def fitted_box(equation: Equation, N: Array, levels: int, center: Array | None) -> tuple[Array, Array]:
    """The walls, without derivatives, and a status. A `center` that is given stays the center."""
    geometry, center = freeze(equation.geometry), freeze(center)
    well = freeze((geometry.low, geometry.high, equation.stiffness))

    def look(state: tuple) -> tuple:
        x = _ladder(well, 0.0 if center is None else center, state[3])
        return *_locate(well, x, equation.frozen(x).q, levels=levels, finite=geometry.finite), state[3] + 1

    # A narrow well may lie between the rungs of the ladder, so while none is seen, the rungs are moved.
    window, ceiling, status, _ = while_loop(
        lambda state: (state[2] == _UNSEEN) & (state[3] < _MOST_LOOKS), look, (np.zeros(2), 0.0, np.int32(_UNSEEN), 0.0)
    )

    def zoom(state: tuple) -> tuple:
        x = _cells(state[0])
        return *_zoom(well, state[0], x, equation.frozen(x).q, ceiling, levels=levels), state[3] + 1

    summary = while_loop(lambda state: state[2] & (state[3] < _MOST_ZOOMS), zoom, (window, np.zeros(6), True, 0))[1]
    x = _tails(well, summary)
    return _balance(well, summary, x, equation.frozen(x).q, freeze(N), center, status)


@staged
def _ladder(well: tuple, anchor: Array, attempt: Array) -> Array:
    """Points at every scale on both sides of the anchor."""
    xp, (low, high, _) = namespace(well), well
    least, most = (-36, 36) if single_precision() else (-64, 48)
    powers = np.union1d(np.arange(least, most + 1, 2), np.arange(-8, 12))
    steps = 2.0**powers * 4 ** (attempt * 0.618034 % 1)
    return xp.clip(xp.clip(anchor, low, high) + xp.concatenate([-steps[::-1], steps]), low, high)


def _walled(V: Array) -> Array:
    xp = namespace(V)
    return xp.where(xp.isfinite(V), V, np.inf)


def _hull(x: Array, V: Array, energy: Array) -> tuple[Array, Array]:
    """The outermost points that are below `energy`, or near which a dip between the samples may be."""
    xp = namespace(V)
    left, here, right = V[:-2], V[1:-1], V[2:]
    dip = xp.where((here < left) & (here <= right), left + right - 2 * here, 0.0)
    inside = V - xp.pad(dip, 1) <= energy
    return xp.where(inside, x, np.inf).min(), xp.where(inside, x, -np.inf).max()


@staged
def _locate(well: tuple, x: Array, V: Array, *, levels: int, finite: tuple[bool, bool]) -> tuple:
    """A window around the wanted levels, an energy that they stay below, and a status."""
    xp, (low, high, p) = namespace(V), well
    ends = [xp.where(xp.isnan(V[end]), np.inf, V[end]) for end in (0, -1) if not finite[end]]
    threshold, V = xp.stack([*ends, xp.asarray(np.inf)]).min(), _walled(V)
    kinetic = p / xp.diff(x) ** 2
    higher = xp.maximum(V[1:], V[:-1])
    # Confined to one cell, all the levels lie below `top`. The kinetic term keeps `bottom` out of a pole.
    top, bottom = (higher + (np.pi * (levels + 1)) ** 2 * kinetic).min(), (higher + 1e-3 * kinetic).min()
    bottom = xp.where(bottom < threshold, bottom, V.min())
    ceiling = xp.where(xp.isfinite(threshold), threshold - 1e-4 * (threshold - bottom), np.inf)
    first, last = _hull(x, V, xp.minimum(top, ceiling))
    window = xp.stack([xp.where(x < first, x, x[0]).max(), xp.where(x > last, x, x[-1]).min()])

    status = flag(xp.isfinite(V.min()), Status.NOT_FINITE)
    status = flag(V.min() < threshold, Status.NO_WELL, status)
    return xp.where(status == 0, window, xp.clip(np.array([-1.0, 1.0]), low, high)), ceiling, status


@staged
def _cells(window: Array) -> Array:
    return (window[0] + window[1]) / 2 + (window[1] - window[0]) / 2 * _CELLS


@staged
def _zoom(well: tuple, window: Array, x: Array, V: Array, ceiling: Array, *, levels: int) -> tuple:
    """The next window, what this one shows of the top level, and whether to zoom again."""
    xp, (low, high, p), V = namespace(V), well, _walled(V)
    width, bottom = window[1] - window[0], V.min()
    h = width / _POINTS
    unit = p / h / h
    scaled = (V - bottom) / unit

    def phase(energy: Array) -> Array:
        return xp.sqrt(xp.maximum(energy - scaled, 0.0)).sum()

    # Where fewer levels are bound than wanted, the box is fitted to the last one that is.
    room = xp.maximum(ceiling - bottom, 0.0) / unit
    most = phase(xp.minimum(room, 1e30))
    wanted = xp.minimum(np.pi * (levels - 0.5), xp.maximum(most - np.pi / 4, most / 2))
    highest = xp.minimum(room, wanted**2)
    height = highest * bisect(lambda t: phase(highest * t**4) > wanted, 0.0, 1.0, 11) ** 4
    energy = bottom + unit * height

    allowed = scaled <= height
    first, last = xp.where(allowed, x, np.inf).min(), xp.where(allowed, x, -np.inf).max()
    # The steeper side of the deepest well sets the decay in momentum, and a wider other side helps a little.
    deepest = xp.where(scaled == 0, x, -np.inf).max()
    nearest = xp.where(allowed, width, xp.abs(x - deepest)).min() - h / 2
    reach = xp.minimum(_LOPSIDED * nearest, (last - first + h) / 2)
    summary = xp.stack([first, last, h, energy, xp.sqrt(height) / h, reach])

    first, last = _hull(x, V, energy)
    cut = xp.stack([(first <= x[0]) & (window[0] > low), (last >= x[-1]) & (window[1] < high)])
    new = xp.stack([first, last]) + np.array([-1, 1]) * xp.where(cut, width, 2 * h)
    new = xp.clip(new, low, high)
    return new, summary, xp.any(cut) | (new[1] - new[0] < width / 2)


@staged
def _tails(well: tuple, summary: Array) -> Array:
    first, last, h = summary[:3]
    x = summary[:2, None] + (last - first + h) * np.outer([-1, 1], _TAIL)
    return namespace(x).clip(x, well[0], well[1])


@staged
def _balance(
    well: tuple, summary: Array, x: Array, V: Array, N: Array, center: Array | None, status: Array
) -> tuple[Array, Array]:
    xp, (low, high, p), (energy, momentum, reach) = namespace(V), well, summary[3:]
    undefined, steps = xp.isnan(V), xp.diff(x)
    kappa = xp.sqrt(xp.maximum(xp.where(undefined, np.inf, V) - energy, 0.0) / p)
    gain = xp.where(steps == 0, 1.0, xp.clip((kappa[:, 1:] + kappa[:, :-1]) / 2 * xp.abs(steps), eps(), 100))
    before, rate = gain @ np.triu(np.ones((len(_TAIL) - 1,) * 2), 1), 1 / gain

    def walls(decay: Array) -> Array:
        edges = x[:, 0] + (steps * xp.clip((decay - before) * rate, 0.0, 1.0)).sum(axis=1)
        if center is None:
            return edges
        L = xp.minimum(xp.abs(edges - center).max(), xp.minimum(center - low, high - center))
        return center + np.array([-1, 1]) * L

    def too_wide(decay: Array) -> Array:
        u = xp.maximum(np.pi * N / xp.diff(walls(decay))[0] / momentum, 1.0)
        root = xp.sqrt(u * u - 1)
        return decay > momentum * reach / 2 * (u * root - xp.log(u + root))

    # The energy's error is the square of the tail, so nothing is gained past half the digits.
    edges = walls(bisect(too_wide, 1.0, -np.log(eps()) / 2, 7))
    ends, close = xp.stack([low, high]), 0.05 * (summary[1] - summary[0]) if center is None else 0.0
    edges = xp.where(xp.abs(edges - ends) <= close + 4 * eps() * xp.abs(edges), ends, edges)
    # NaN counts as a wall only where the state has died out before it, as when two terms overflow.
    hit = undefined[:, 1:] & (before < _DEAD) & (x[:, 1:] != ends[:, None])
    status = flag(~xp.any(hit), Status.NOT_FINITE, status)
    status = flag(xp.isfinite(edges[1] - edges[0]) & (edges[0] < edges[1]), Status.NO_WELL, status)
    return edges, status

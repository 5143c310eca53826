"""The three steps of the fitted box, each on samples that it is given. `native.py` has their twins in C++."""

from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import Array, bisect, eps, namespace
from lsfjax._base.errors import Status, flag

BELOW_CONTINUUM = 1e-4  # of the well's depth: a box for a level closer to the threshold would starve the others
POLE_KINETIC = 1e-3  # this share of a cell's kinetic energy keeps the well's bottom out of a pole

ENERGY_BITS = 11
LOPSIDED = 1.2  # the best for Morse and double wells; any value from 1 to 1.4 is within a digit of it

DECAY_BITS = 7
HARD_WALL = 100  # the most that one step adds to the WKB exponent
DIED_OUT = 10  # the WKB exponent beyond which the potential may be undefined
SNAP_TO_END = 0.05  # of the classical region: a wall this close to an end of the domain is put on it


class Domain(NamedTuple):
    low: Array
    high: Array
    stiffness: Array  # hbar^2 / 2 mass


class Located(NamedTuple):
    window: Array  # holds the wanted levels
    ceiling: Array  # an energy that they stay below
    status: Array


class TopLevel(NamedTuple):
    """The highest wanted level, as the cells of one window show it."""

    first: Array  # the outermost classically allowed points
    last: Array
    spacing: Array  # of the cells
    energy: Array
    wavenumber: Array  # at the bottom of the well
    amplitude: Array  # of the harmonic motion that has the same decay in momentum


class Zoomed(NamedTuple):
    window: Array  # the next one
    top: TopLevel
    again: Array


def _walled(V: Array) -> Array:
    xp = namespace(V)
    return xp.where(xp.isfinite(V), V, np.inf)


def _outermost(x: Array, inside: Array) -> tuple[Array, Array]:
    xp = namespace(x, inside)
    return xp.where(inside, x, np.inf).min(), xp.where(inside, x, -np.inf).max()


def _hull(x: Array, V: Array, energy: Array) -> tuple[Array, Array]:
    """The outermost points that are below `energy`, or near which a dip between the samples may be."""
    xp = namespace(V)
    left, here, right = V[:-2], V[1:-1], V[2:]
    dip = xp.where((here < left) & (here <= right), left + right - 2 * here, 0.0)
    return _outermost(x, V - xp.pad(dip, 1) <= energy)


def locate(domain: Domain, x: Array, V: Array, *, levels: int, finite: tuple[bool, bool]) -> Located:
    xp = namespace(V)
    at_infinity = [xp.where(xp.isnan(V[end]), np.inf, V[end]) for end in (0, -1) if not finite[end]]
    threshold = xp.stack([*at_infinity, xp.asarray(np.inf)]).min()
    V = _walled(V)

    kinetic, higher = domain.stiffness / xp.diff(x) ** 2, xp.maximum(V[1:], V[:-1])
    above_levels = (higher + (np.pi * (levels + 1)) ** 2 * kinetic).min()  # as if confined to one cell
    bottom = (higher + POLE_KINETIC * kinetic).min()
    bottom = xp.where(bottom < threshold, bottom, V.min())
    ceiling = xp.where(xp.isfinite(threshold), threshold - BELOW_CONTINUUM * (threshold - bottom), np.inf)
    first, last = _hull(x, V, xp.minimum(above_levels, ceiling))
    window = xp.stack([xp.where(x < first, x, x[0]).max(), xp.where(x > last, x, x[-1]).min()])

    status = flag(xp.isfinite(V.min()), Status.NOT_FINITE)
    status = flag(V.min() < threshold, Status.NO_WELL, status)
    any_window = xp.clip(np.array([-1.0, 1.0]), domain.low, domain.high)
    return Located(xp.where(status == 0, window, any_window), ceiling, status)


def zoom(domain: Domain, x: Array, V: Array, window: Array, ceiling: Array, *, levels: int) -> Zoomed:
    """Narrow the window to the top level's classical region, or widen it on a side where it cuts that off."""
    xp, V, (low, high) = namespace(V), _walled(V), window
    top = _top_level(domain, high - low, x, V, ceiling, levels)
    first, last = _hull(x, V, top.energy)
    cut = xp.stack([(first <= x[0]) & (low > domain.low), (last >= x[-1]) & (high < domain.high)])
    window = xp.stack([first, last]) + np.array([-1, 1]) * xp.where(cut, high - low, 2 * top.spacing)
    window = xp.clip(window, domain.low, domain.high)
    return Zoomed(window, top, xp.any(cut) | (window[1] - window[0] < (high - low) / 2))


def _top_level(domain: Domain, width: Array, x: Array, V: Array, ceiling: Array, levels: int) -> TopLevel:
    xp, bottom, h = namespace(V), V.min(), width / len(x)
    unit = domain.stiffness / h / h
    scaled = (V - bottom) / unit
    height = _quantize(scaled, xp.maximum(ceiling - bottom, 0.0) / unit, levels)

    allowed = scaled <= height
    first, last = _outermost(x, allowed)
    # The steeper side of the deepest well sets the decay in momentum, and a wider other side helps a little.
    deepest = xp.where(scaled == 0, x, -np.inf).max()
    to_turning_point = xp.where(allowed, width, xp.abs(x - deepest)).min() - h / 2
    amplitude = xp.minimum(LOPSIDED * to_turning_point, (last - first + h) / 2)
    return TopLevel(first, last, h, bottom + unit * height, xp.sqrt(height) / h, amplitude)


def _quantize(V: Array, ceiling: Array, levels: int) -> Array:
    """The top level by Bohr and Sommerfeld's rule, in units where the cells and the stiffness are one."""
    xp = namespace(V)

    def phase(energy: Array) -> Array:
        return xp.sqrt(xp.maximum(energy - V, 0.0)).sum()

    # Where fewer levels are bound than wanted, the box is fitted to the last one that is.
    most = phase(xp.minimum(ceiling, 1e30))
    wanted = xp.minimum(np.pi * (levels - 0.5), xp.maximum(most - np.pi / 4, most / 2))
    highest = xp.minimum(ceiling, wanted**2)  # the deepest cell alone holds the wanted phase at this energy
    # Bisection in the fourth root spends its digits on low energies, where the level usually is.
    return highest * bisect(lambda t: phase(highest * t**4) > wanted, 0.0, 1.0, ENERGY_BITS) ** 4


def _momentum_exponent(top: TopLevel, wavenumber: Array) -> Array:
    """The WKB exponent by which a harmonic well's state has decayed at this wavenumber."""
    xp = namespace(top)
    u = xp.maximum(wavenumber / top.wavenumber, 1.0)
    root = xp.sqrt(u * u - 1)
    return top.wavenumber * top.amplitude / 2 * (u * root - xp.log(u + root))


class _Decay(NamedTuple):
    """The top level's WKB exponent along the tails, with one row a side and one column a step."""

    start: Array  # the turning points
    steps: Array
    before: Array  # the exponent at the start of each step
    per_gain: Array  # one over what the step adds to it

    def walls(self, exponent: Array) -> Array:
        """Where the exponent reaches this value."""
        taken = namespace(self).clip((exponent - self.before) * self.per_gain, 0.0, 1.0)
        return self.start + (self.steps * taken).sum(axis=1)


def _decay(domain: Domain, top: TopLevel, x: Array, V: Array) -> _Decay:
    xp, steps = namespace(V), x[:, 1:] - x[:, :-1]
    kappa = xp.sqrt(xp.maximum(xp.where(xp.isnan(V), np.inf, V) - top.energy, 0.0) / domain.stiffness)
    gain = xp.where(steps == 0, 1.0, xp.clip((kappa[:, 1:] + kappa[:, :-1]) / 2 * xp.abs(steps), eps(), HARD_WALL))
    running_sum = np.triu(np.ones((steps.shape[1],) * 2), 1)  # as a product, which XLA does faster than cumsum
    return _Decay(x[:, 0], steps, gain @ running_sum, 1 / gain)


def balance(domain: Domain, x: Array, V: Array, top: TopLevel, N: Array, center: Array | None) -> tuple[Array, Array]:
    xp, decay = namespace(V), _decay(domain, top, x, V)

    def walls(exponent: Array) -> Array:
        return decay.walls(exponent) if center is None else _centered(domain, decay.walls(exponent), center)

    def too_wide(exponent: Array) -> Array:
        return exponent > _momentum_exponent(top, np.pi * N / xp.diff(walls(exponent))[0])

    # The energy's error is the square of the tail, so nothing is gained past half the digits.
    edges = walls(bisect(too_wide, 1.0, -np.log(eps()) / 2, DECAY_BITS))
    edges = _snapped(domain, edges, SNAP_TO_END * (top.last - top.first) if center is None else 0.0)
    # NaN counts as a wall only where the state has died out before it, as when two terms overflow.
    inside = x[:, 1:] != xp.stack([domain.low, domain.high])[:, None]
    status = flag(~xp.any(xp.isnan(V[:, 1:]) & (decay.before < DIED_OUT) & inside), Status.NOT_FINITE)
    return edges, flag(xp.isfinite(edges[1] - edges[0]) & (edges[0] < edges[1]), Status.NO_WELL, status)


def _centered(domain: Domain, edges: Array, center: Array) -> Array:
    xp = namespace(edges, center)
    L = xp.minimum(xp.abs(edges - center).max(), xp.minimum(center - domain.low, domain.high - center))
    return center + np.array([-1, 1]) * L


def _snapped(domain: Domain, edges: Array, distance: Array) -> Array:
    """A wall within this distance of an end of the domain is put on it."""
    xp = namespace(edges)
    ends = xp.stack([domain.low, domain.high])
    return xp.where(xp.abs(edges - ends) <= distance + 4 * eps() * xp.abs(edges), ends, edges)

"""Look for the wells around a place, and say which of them a mesh lacks. This runs under `jit` too.

The potential is sampled on nested lattices, each twice as wide as the last. Every sample that lies below its
neighbors is followed down to a minimum, where a Gaussian trial state tells how low a level lies.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from lsfjax._assemble.gauge import Gauge
from lsfjax._axes import ProductAxis
from lsfjax._axes.lattice import others
from lsfjax._base.arrays import Array, namespace, per_device, traced, while_loop
from lsfjax._problem.operator import Operator

from .descent import descended
from .surface import inside
from .trial import Gaussian
from .well import Well, wells_at

# A lattice has this many points an axis. One lies on its center, where a row of wells would run.
_POINTS = {2: 65, 3: 33, 4: 15}
_LATTICES = 10
_COVERED = 0.4  # The next smaller lattice samples this share of a lattice's width more closely.
_DIPS_A_LATTICE = 128
_MOST_WELLS = 48  # This many of the deepest wells get a trial state.
_EMPTY = 1e-3  # A place is empty if the states' summed density is below this share of its peak.

HELD = 4.0
"""A mesh holds a well if it reaches this many of its state's standard deviations, in position and in momentum."""


class Dips(NamedTuple):
    """Samples that lie below their neighbors, with one row each. A row whose rank is infinite is padding."""

    x: Array
    spacings: Array
    ranks: Array  # among those of its own lattice, from the lowest


class _Minima(NamedTuple):
    x: Array
    values: Array
    scales: Array


class Occupied(NamedTuple):
    """The places that some states of a mesh occupy."""

    axes: tuple[ProductAxis, ...]
    density: Array  # their sum, at the points
    gauge: Gauge | None

    @property
    def peak(self) -> Array:
        xp = namespace(self)
        index = xp.unravel_index(xp.argmax(self.density), self.density.shape)
        return xp.stack([xp.asarray(axis.points)[place] for axis, place in zip(self.axes, index, strict=True)])

    def holds(self, operator: Operator, wells: Well) -> Array:
        xp, center = namespace(self, wells), namespace(wells).nan_to_num(wells.state.center)
        wavenumbers = xp.stack([np.pi / axis.spacing_at(center[:, i]) for i, axis in enumerate(self.axes)], axis=-1)
        walls = xp.stack([xp.stack(axis.box) for axis in self.axes])
        return holds(operator, walls, wavenumbers - carried_waves(operator, wells.state, self.gauge), wells)

    def fills(self, operator: Operator, wells: Well) -> Array:
        """Whether the states occupy each well. Its center may lie on an axis or a thin wall, where they vanish."""
        unit, state = np.eye(operator.dims), wells.state
        steps = np.vstack([0 * unit[:1], unit, -unit]) if operator.coordinates or operator.switching else 0 * unit[:1]
        places = state.inner_center(operator)[:, None] + state.widths[:, None] * steps[None] / 2
        found = self.at([places[..., axis] for axis in range(operator.dims)]).any(axis=1)
        return found | (wells.is_weak & self.at(list(wells.minimum.T))) if operator.coordinates else found

    def at(self, x: Sequence[Array]) -> Array:
        """There is one coordinate an axis, and they broadcast."""
        xp, nearest, within = namespace(self, x), [], True
        for axis, coordinate in zip(self.axes, x, strict=True):
            coordinate = xp.nan_to_num(coordinate, posinf=0.0, neginf=0.0) if axis.ring else xp.nan_to_num(coordinate)
            within = within & (axis.ring | ((coordinate >= axis.edges[0]) & (coordinate <= axis.edges[-1])))
            nearest.append(axis.nearest(coordinate if axis.ring else xp.clip(coordinate, *axis.box)))
        return within & xp.asarray(self.density > _EMPTY * self.density.max())[tuple(nearest)]


def dips_around(operator: Operator, center: Array, reach: Array, occupied: Occupied | None = None) -> Dips:
    """The dips outside the `occupied` places, on nested lattices whose smallest extends by `reach` to each side."""
    xp, dims = namespace(operator, center, reach), operator.dims
    t, reaches = np.linspace(-1, 1, _POINTS[dims]), reach * 2.0 ** np.arange(_LATTICES)[:, None]
    room = abs(operator.ends - center[:, None]) * (1 - 1 / len(t))
    spans = xp.minimum(reaches[..., None], room)  # with the axes (lattice, axis, side)
    rows = [center[axis] + xp.where(t < 0, spans[:, axis, :1], spans[:, axis, 1:]) * t for axis in range(dims)]
    V = inside(operator, xp.moveaxis(xp.stack(xp.broadcast_arrays(*_spread(rows))), 0, -1))
    near = [abs(row - center[axis]) < _COVERED * reaches[:, axis, None] for axis, row in enumerate(rows)]
    covered = functools.reduce(xp.logical_and, _spread([one & (np.arange(_LATTICES) > 0)[:, None] for one in near]))
    return _dips(rows, xp.where(_below_neighbors(V, spans == room) & ~covered, V, np.inf), occupied)


def dips_within(rows: Sequence[Array], V: Array, occupied: Occupied) -> Dips:
    """Among samples of the box, which lie at these `rows` of coordinates."""
    xp, closed = namespace(V), np.ones((1, len(rows), 2), bool)
    return _dips([row[None] for row in rows], xp.where(_below_neighbors(V[None], closed), V, np.inf), occupied)


def _spread(rows: Sequence[Array]) -> list[Array]:
    """Rows with the axes (lattice, point), made to broadcast over (lattice, first axis, second axis, ...)."""
    spread = [tuple(1 + other for other in others(axis, len(rows))) for axis in range(len(rows))]
    return [namespace(row).expand_dims(row, axes) for row, axes in zip(rows, spread, strict=True)]


def _below_neighbors(V: Array, closed: Array) -> Array:
    """A sample on a face counts only where the lattice is `closed` by the domain's end. Of equal ones, the first."""
    xp, dims, below = namespace(V, closed), V.ndim - 1, True
    for axis in range(dims):
        along = xp.moveaxis(V, 1 + axis, 1)
        falls, ends = along[:, 1:] < along[:, :-1], closed[:, axis].reshape(-1, 2, *[1] * (dims - 1))
        ends = xp.broadcast_to(ends, (len(V), 2, *falls.shape[2:]))
        falls = xp.concatenate([ends[:, :1], falls, ~ends[:, 1:]], axis=1)
        below = below & xp.moveaxis(falls[:, :-1] & ~falls[:, 1:], 1, 1 + axis)
    return below


def _dips(rows: Sequence[Array], V: Array, occupied: Occupied | None) -> Dips:
    """The lowest few on each lattice. `V` is infinite at all other samples."""
    xp, shape = namespace(rows, V, occupied), V.shape[1:]
    V = (V if occupied is None else xp.where(occupied.at(_spread(rows)), np.inf, V)).reshape(len(V), -1)

    def take_lowest(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        V, chosen, rank, _ = state
        lowest, any_left = V.argmin(axis=1)[:, None], V.min(axis=1)[:, None] < np.inf
        chosen = xp.where((np.arange(_DIPS_A_LATTICE) == rank) & any_left, lowest, chosen).astype(np.int32)
        return xp.where(np.arange(V.shape[1]) == lowest, np.inf, V), chosen, rank + 1, any_left.any()

    start = V, np.full((len(V), _DIPS_A_LATTICE), -1, np.int32), 0, V.min() < np.inf
    chosen = while_loop(lambda state: state[3] & (state[2] < _DIPS_A_LATTICE), take_lowest, start)[1]
    index = xp.unravel_index(xp.maximum(chosen, 0), shape)
    x = xp.stack([xp.take_along_axis(row, place, 1) for row, place in zip(rows, index, strict=True)], axis=-1)
    spacings = xp.stack([(row[:, -1:] - row[:, :1]) / row.shape[1] + 0 * chosen for row in rows], axis=-1)
    ranks = xp.where(chosen < 0, np.inf, np.arange(_DIPS_A_LATTICE))
    return Dips(x.reshape(-1, len(rows)), spacings.reshape(-1, len(rows)), ranks.ravel())


def wells_below(operator: Operator, *dips: Dips, threshold: Array = np.inf) -> Well:
    """Under `jit` their number is fixed, and the padding has infinite bounds. None lies above the `threshold`."""
    xp = namespace(operator, dips)
    x, spacings, ranks = (xp.concatenate(parts) for parts in zip(*dips, strict=True))
    order, count = xp.argsort(ranks, stable=True), xp.isfinite(ranks).sum()
    size = _MOST_WELLS if traced(operator, dips) else min(count, _MOST_WELLS)

    def with_next(state: tuple[_Minima, Array]) -> tuple[_Minima, Array]:
        """A sample says little of its well's depth, so all dips are followed, a batch at a time."""
        kept, start = state
        rows = start + np.arange(size)
        chosen = order[xp.where(rows < count, rows, start)]  # the padding repeats a row, and so keeps no loop running
        found = descended(operator, x[chosen], spacings[chosen])
        new = _Minima(found.x, xp.where(rows < count, found.values, np.inf), found.scales)
        both = _Minima(*map(xp.concatenate, zip(kept, new, strict=True)))
        deepest = xp.argsort(both.values, stable=True)[:size]
        return _Minima(*(part[deepest] for part in both)), start + size

    def followed() -> Well:
        nothing = _Minima(x[order[:size]], xp.full(size, np.inf), spacings[order[:size]])
        minima = while_loop(lambda state: state[1] < count, with_next, (nothing, 0))[0]
        is_dip = minima.values < threshold
        if not (traced(is_dip) or is_dip.any()):
            return no_wells(operator.dims)
        wells = wells_at(operator, *(part[xp.where(is_dip, np.arange(size), 0)] for part in minima))
        lower, upper = (xp.where(is_dip, bound, np.inf) for bound in (wells.lower, wells.upper))
        return Well(wells.minimum, wells.state, lower, upper, wells.is_weak & is_dip, wells.is_valley)

    if not traced(operator, dips):
        return followed() if count else no_wells(operator.dims)
    return lax.cond(count > 0, followed, lambda: per_device(no_wells(operator.dims, size)))


def no_wells(dims: int, padding: int = 0) -> Well:
    number, row, matrix = (np.full((padding, *[dims] * rank), np.inf) for rank in range(3))
    state = Gaussian(row, matrix, row, row, number, number, number, number, row, matrix)
    return Well(row, state, number, number, number < 0, number < 0)


def joined(*wells: Well) -> Well:
    return jax.tree.map(lambda *parts: namespace(parts).concatenate(parts), *wells)


def carried_waves(operator: Operator, state: Gaussian, gauge: Gauge | None) -> Array:
    """The wavenumbers that these states have at rest, in the gauge of the mesh."""
    if not operator.has_shifts:
        return 0.0
    xp, x = namespace(operator, state), state.inner_center(operator)
    return xp.nan_to_num(abs(operator.mean_shifts(x) + (0.0 if gauge is None else gauge.gradient(x))))


def holds(operator: Operator, edges: Array, wavenumbers: Array, wells: Well) -> Array:
    """Whether a mesh with these walls and top wavenumbers has room for each well's lowest state."""
    state = wells.state
    in_momentum = (state.shape**2 * state.frequencies[..., None, :] ** 2).sum(axis=-1) ** 0.5 / state.stiffness / 2
    room = (edges - state.center[..., None]) * np.array([-1, 1]) >= HELD * state.widths[..., None]
    return ((room | (edges == operator.ends)).all(axis=-1) & (wavenumbers >= HELD * in_momentum)).all(axis=-1)


def missed_levels(operator: Operator, wells: Well, occupied: Occupied) -> Array:
    """For each well, the energy above which the levels of a mesh may have the wrong index.

    A well that the states occupy shows in their own errors. One that the mesh holds has its level among them, unless
    the eigensolver has missed it, which only an upper bound can show.
    """
    xp = namespace(operator, wells, occupied)
    energies = xp.where(occupied.holds(operator, wells), wells.upper, wells.lower)
    return xp.where(occupied.fills(operator, wells), np.inf, energies)


def any_below(operator: Operator, wells: Well, occupied: Occupied, threshold: Array) -> Array:
    """Whether a well that the mesh lacks dips below the continuum, so that it may bind a level, however weakly."""
    lacking = ~(occupied.holds(operator, wells) | occupied.fills(operator, wells))
    return (lacking & wells.is_weak & (wells.state.potential < threshold)).any()

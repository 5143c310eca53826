"""The preconditioner of a `Product`: the inverse of a nearby operator that separates.

That operator has the form of Stäckel's, in which each axis has a kinetic coefficient a, a potential v and a weight m:

    S = sum over i of (a_i d_i^2 + v_i) times the product of the other m_j.

The modes of each axis then diagonalize it. The classical coordinates all have this form. So do those of space once the
motion about the axis has been taken out, mode by mode. The wells of the potential are filled up to the pencil's floor,
so that a pole does no harm, and each level gets a shift of its own.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from lsfjax._axes import ProductAxis
from lsfjax._axes.interface import Quadrature
from lsfjax._axes.lattice import along, along_each, from_points, others, outer_product, outer_sum
from lsfjax._base.arrays import Array, adjoint, eps, namespace, over_rows, record, squared, static
from lsfjax._base.hermitian import diagonal
from lsfjax._base.turns import without_threads_in_blas
from lsfjax._eigen.generalized import Shift, diagonalize_pair

if TYPE_CHECKING:
    from .product import Product

_LEAST_SHIFT = 0.1  # A level's shift is at least this share of the spread of the block.
_SMOOTHING_SHIFT = 6.0  # The damping is smoothed over the decay length that this many kinetic energies give.


@record
class Rooms:
    """Products of elements that together cover all that lies between hard walls, and overlap as far as they can.

    The operator separates in each, and the sum of their inverses is Schwarz's preconditioner.
    """

    elements: tuple[tuple[tuple[bool, ...], ...], ...] = static()  # for each room and axis, the elements that it has

    @classmethod
    def of(cls, is_open: np.ndarray) -> Self | None:
        """`is_open` has one entry for each product of elements. Every block of neighbors gets into some room."""
        if is_open.all():
            return None
        found: set[tuple[tuple[bool, ...], ...]] = set()
        seeds = [[(e,) for e in range(n)] + [(e, (e + 1) % n) for e in range(n)] for n in is_open.shape]
        for seed in sorted(itertools.product(*seeds), key=lambda seed: -sum(map(len, seed))):
            is_covered = any(all(row[e] for row, part in zip(room, seed, strict=True) for e in part) for room in found)
            if not is_covered and is_open[np.ix_(*seed)].all():
                found.add(_grown(is_open, seed))
        return cls(tuple(sorted(found)))


def _grown(is_open: Array, seed: Sequence[tuple[int, ...]]) -> tuple[tuple[bool, ...], ...]:
    """The room that these elements make once they have grown along one axis after another."""
    rows = [np.isin(np.arange(count), part) for count, part in zip(is_open.shape, seed, strict=True)]
    for axis in range(len(rows)):
        rows[axis] = np.ones_like(rows[axis])
        rows[axis] = is_open[np.ix_(*rows)].all(others(axis, len(rows)))
    return tuple(tuple(row.tolist()) for row in rows)


class _Room(NamedTuple):
    """The modes of each axis as columns, and for their products the diagonals of S and of the true weight.

    With an outer axis, all of these have its mode as a first axis.
    """

    modes: tuple[Array, ...]
    energies: Array
    masses: Array
    potential: Array  # that of S, at the quadrature points


@record
class Modes:
    rooms: tuple[_Room, ...]
    outer_modes: tuple[Array, ...]
    offsets: Array  # of each channel above the lowest
    damping: Array  # at each point, where the true potential lies far above that of S
    outer: int | None = static()  # the axis of revolution

    @classmethod
    def of(cls, pencil: "Product", *, damped: bool = True) -> Self:
        xp, dims, weights = namespace(pencil), len(pencil.axes), pencil.weights
        is_open = pencil.w > 0
        own = (
            xp.moveaxis(diagonal(xp.moveaxis(pencil.q, (0, 1), (-2, -1))), -1, 0) if pencil.channels else pencil.q[None]
        )
        for index, shift in enumerate(pencil.shifts):
            size = squared(shift).sum(axis=0) if pencil.channels else squared(shift)[None]
            own = own + pencil.p[index][index] * size
        lowest, w = own.min(axis=0), pencil.w / weights
        low = is_open & (lowest <= xp.where(is_open, lowest / pencil.w, np.inf).min().clip(0) * pencil.w + pencil.w)
        offsets = (low * (own - lowest)).reshape(len(own), -1).sum(axis=1) / (low * pencil.w).sum()
        potential = xp.where(is_open, xp.maximum(lowest / weights, 0.0) + w, np.inf)
        given = [pencil.p[index][index] / weights for index in range(dims)], potential, w
        outer, covers = _outer_axis(pencil), pencil.frame.features.rooms
        rooms, outer_modes = [], []
        for cover in [None] if covers is None else covers.elements:
            parts = [_part(pencil, index, None if cover is None else cover[index]) for index in range(dims)]
            modes, room = (None, _room(parts, *given)) if outer is None else _about_an_axis(parts, *given, outer)
            rooms.append(room)
            outer_modes.append(modes)
        found = cls(tuple(rooms), tuple(outer_modes), offsets - offsets.min(), pencil.free, outer)
        return dataclasses.replace(found, damping=found._smooth_damping(pencil, potential)) if damped else found

    def _smooth_damping(self, pencil: "Product", potential: Array) -> Array:
        """The root of the potential of S over the true one. A step in that would cost short elements much energy."""
        xp, outer = namespace(self, potential), self.outer
        models = [room.potential if outer is None else xp.expand_dims(room.potential[0], outer) for room in self.rooms]
        ratio = xp.sqrt(xp.clip(xp.nan_to_num(functools.reduce(xp.maximum, models) / potential), eps(), 1))
        loads = from_points([xp.stack([pencil.w * ratio, pencil.w])], [rule.values for rule in pencil.rules])
        smoothed = self._in_modes(loads, np.full(2, _SMOOTHING_SHIFT))
        return xp.clip(xp.nan_to_num(abs(smoothed[..., 0] / smoothed[..., 1])), ratio.min(), 1) * pencil.free

    def spread(self, values: Array) -> Array:
        return values[-1] - values[0] + 0.01

    def shifts(self, values: Array) -> Array:
        """How far below the lowest level of S each column is solved."""
        return namespace(values).asarray(values[-1] - values + _LEAST_SHIFT * self.spread(values))

    def _in_modes(self, columns: Array, shifts: Array) -> Array:
        xp, total = namespace(self, columns), 0.0
        for room, outer in zip(self.rooms, self.outer_modes, strict=True):
            levels = room.energies / room.masses
            gains = xp.nan_to_num(1 / (room.energies[..., None] + room.masses[..., None] * (shifts - levels.min())))
            part = (
                columns
                if self.outer is None
                else xp.moveaxis(along(adjoint(outer), columns, self.outer), self.outer, 0)
            )
            part = _along_each(room.modes, gains * _along_each([adjoint(modes) for modes in room.modes], part))
            total = total + (part if self.outer is None else along(outer, xp.moveaxis(part, 0, self.outer), self.outer))
        return total

    def shifted(self, residuals: Array, shifts: Array) -> Array:
        damping = self.damping[..., None]
        columns = residuals.reshape(*self.damping.shape, -1) * damping
        return (self._in_modes(columns, (self.offsets[:, None] + shifts).ravel()) * damping).reshape(residuals.shape)

    def __call__(self, residuals: Array, values: Array) -> Array:
        return self.shifted(residuals, self.shifts(values))


def _along_each(matrices: Sequence[Array], array: Array) -> Array:
    """`along_each`, where the matrices and the array may have one more axis in front."""
    if matrices[0].ndim == 2:
        return along_each(matrices, array)
    for axis, matrix in enumerate(matrices, 1):
        array = (
            matrix[:, None] @ array.reshape(len(array), -1, array.shape[axis], math.prod(array.shape[axis + 1 :]))
        ).reshape(array.shape)
    return array


class Part(NamedTuple):
    """One axis of a room."""

    rule: Quadrature
    points: Array  # whether each quadrature point lies in it
    functions: Array  # whether each function does


def _outer_axis(pencil: "Product") -> int | None:
    if len(pencil.axes) < 3 or not pencil.coordinates:
        return None
    rings = [index for index, axis in enumerate(pencil.axes) if axis.ring]
    return 1 if pencil.coordinates == "cylindrical" else max(rings, default=len(pencil.axes) - 1)


def _part(pencil: "Product", index: int, elements: tuple[bool, ...] | None) -> Part:
    axis: ProductAxis = pencil.axes[index]
    rule, piece = pencil.rules[index], axis.pieces(pencil.oversampling)[0]
    points = np.ones(len(piece), bool) if elements is None else np.array(elements)[piece]
    functions = pencil.free.max(axis=others(index, len(pencil.axes))) > 0
    return Part(rule, points, functions & (~points @ abs(rule.values) == 0))


def _log_mean(logs: Array, inside: Array, axes: tuple[int, ...]) -> Array:
    xp = namespace(logs, inside)
    return xp.where(inside, logs, 0.0).sum(axis=axes) / xp.maximum(inside.sum(axis=axes), 1)


def _room(parts: list[Part], p: list[Array], potential: Array, w: Array) -> _Room:
    xp, dims = namespace(parts, p, potential), len(parts)
    inside = (outer_product([1.0 * part.points for part in parts]) > 0) & (w > 0)
    logs = [xp.log(xp.where(inside, one, 1.0)) for one in p]
    profiles = [[_log_mean(one, inside, others(j, dims)) for j in range(dims)] for one in logs]
    means = [_log_mean(one, inside, tuple(range(dims))) for one in logs]
    m = [xp.exp(sum(profiles[i][j] - means[i] for i in others(j, dims)) / (dims - 1)) for j in range(dims)]
    reduced = xp.where(inside, potential / outer_product(m), np.inf)
    bottom = reduced.min()
    v = [xp.nan_to_num(reduced.min(axis=others(i, dims)) - bottom + bottom / dims, posinf=0.0) for i in range(dims)]
    modes, energies, masses, squares = zip(
        *(modes_of(part, xp.exp(profiles[i][i]), v[i] * m[i], m[i]) for i, part in enumerate(parts)), strict=True
    )
    energies = outer_sum([a / b for a, b in zip(energies, masses, strict=True)]) * outer_product(masses)
    return _Room(
        modes,
        xp.where(energies > 0, energies, 1.0),
        along_each(squares, w * inside),
        inside * outer_sum(v) * outer_product(m),
    )


def modes_of(part: Part, a: Array, v: Array, m: Array, ends: Array = 0.0) -> tuple[Array, ...]:
    """The modes of one axis, their energies and masses, and their squares times the weights of the quadrature.

    `ends` is added to the diagonal. The shift lies amid the eigenvalues, which may span twenty decades.
    """
    xp, weights = namespace(part, a, v, m), part.rule.weights * part.points
    values, slopes = (table * part.functions for table in (part.rule.values, part.rule.slopes))
    A = adjoint(slopes) * (weights * a) @ slopes + adjoint(values) * (weights * v) @ values
    M = adjoint(values) * (weights * m) @ values
    ratios = diagonal(A) / diagonal(M)
    highest, lowest = xp.where(part.functions, ratios, 0.0).max(), xp.where(part.functions, ratios, np.inf).min()
    shift = xp.sqrt(highest) * xp.sqrt(lowest) / len(ratios)
    A = A + xp.diag(xp.where(part.functions, ends, diagonal(A).max()))
    with without_threads_in_blas():
        modes = diagonalize_pair(A, M, Shift(-shift, shift))[0]
    modes = modes * part.functions[:, None]
    squares = squared(values @ modes).T * weights
    return (
        modes,
        squared(slopes @ modes).T @ (weights * a) + squares @ v + (squared(modes.T) * ends).sum(axis=1),
        squares @ m,
        squares,
    )


def _about_an_axis(parts: list[Part], p: list[Array], potential: Array, w: Array, outer: int) -> tuple[Array, _Room]:
    """The modes of the `outer` axis, and for each a room of the other axes with its centrifugal term."""
    xp, part = namespace(parts, p, potential), parts[outer]
    inside = xp.expand_dims(part.points, others(outer, len(parts))) & (w > 0)
    *p, w = (xp.exp(_log_mean(xp.log(xp.where(inside, one, 1.0)), inside, (outer,))) for one in (*p, w))
    potential, w = xp.where(inside, potential, np.inf).min(axis=outer), w * inside.any(axis=outer)
    one = xp.ones(len(part.points))
    modes, energies, masses, _ = modes_of(part, one, 0 * one, one)
    present = masses > eps() ** 2 * masses.max()
    scale = xp.where(present, masses, np.inf) ** -0.5

    def room(level: Array) -> _Room:
        rest = others(outer, len(parts))
        return _room([parts[i] for i in rest], [p[i] for i in rest], potential + level * p[outer], w)

    return modes * scale, over_rows(room, xp.where(present, energies / masses, 1.0), in_turn=True)

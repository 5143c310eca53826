"""The errors of levels on a product of any axes, for each element of each axis.

The states are put on richer axes with a finer quadrature. There the energy of each cell changes by the error of the
quadrature, and the residual gives the error of the basis, by second-order perturbation theory. Two rules can agree by
luck across a jump, so jumps and kinks are also looked for inside the elements, and just beside their edges.

The parts of the mesh are the elements of the first axis, those of the second and so on, and last any blurred edges.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from lsfjax._assemble import product
from lsfjax._assemble.columns import summed
from lsfjax._assemble.product import Loads, Product, acting
from lsfjax._assemble.separable import Modes
from lsfjax._axes import EvenAxis, HpElements, ProductAxis, Waves
from lsfjax._axes.lattice import along, along_each, lattice, others, to_points
from lsfjax._axes.quadrature import gauss
from lsfjax._base.arrays import Array, eps, namespace, over_rows, real_product, squared
from lsfjax._base.hermitian import diagonal
from lsfjax._problem.operator import Operator
from lsfjax._problem.terms import Form
from lsfjax._programs import staged

from .tensor import Residuals
from .tensor_walls import Tails

T = TypeVar("T")

_LOOKS = {2: 192, 3: 48, 4: 0}  # The finer quadrature has at least about this many points on each axis.
_WITH_BLUR = {2: 1.5, 3: 1.15, 4: 1.0}  # Across a blurred edge it has at least this many times the points.
_SINGULAR_SAFETY = 1.5  # The richer basis sees only half the error at a corner. The usual safety comes on top.
_SUM_ROUNDINGS = 32
_SLOW_DECAY = 4  # A spectrum that falls by less than this factor over its upper half is that of a jump or a kink.
_BESIDE = np.array([1e-9, 1e-3, 2e-3])  # An edge is looked at from these shares of its element.
_SLIVER = 0.4  # The outermost point of a Gauss rule lies this share of its weight from the edge.
_WIDER = 1.05  # The effect of a blur is measured by widening it this much.
_AT_ONCE = 2**22  # The states are taken in groups, which have about this many values on the finer points.


class Densities(NamedTuple):
    """The terms of each state's sums, with the axes (level, point, point, ...)."""

    probability: Array
    kinetic: Sequence[Array]  # one for each axis
    excess: Array  # of the potential over the level

    @classmethod
    def of(cls, pencil: Product, fields: Loads, values: Array) -> "Densities":
        probability = pencil.w * squared(fields.value).sum(axis=0)
        potential = real_product(fields.value, acting(pencil.q, fields.value)).sum(axis=0)
        kinetic = [real_product(*pair).sum(axis=0) for pair in zip(fields.slopes, pencil.fluxes(fields), strict=True)]
        return cls(probability, kinetic, potential - per_level(values, probability) * probability)

    @property
    def energy(self) -> Array:
        return sum(self.kinetic, self.excess)


def per_level(values: Array, like: Array) -> Array:
    return values.reshape(-1, *[1] * (like.ndim - 1))


def parts_of(axes: Sequence[ProductAxis]) -> list[slice]:
    """The rows of each axis's elements among the parts of the mesh."""
    stops = np.cumsum([axis.edges.shape[-1] - 1 for axis in axes]).tolist()
    return [slice(start, stop) for start, stop in zip([0, *stops], stops, strict=False)]


def richer_pencil(operator: Operator, pencil: Product) -> Product:
    axes = tuple(axis.richer() for axis in pencil.axes)
    points = math.prod(len(axis.pieces(1.0)[0]) for axis in axes) ** (1 / len(axes))
    least = 1.0 if pencil.frame.features.blur is None else _WITH_BLUR[len(axes)]
    return product.pencil_in(
        pencil.frame, operator, axes, pencil.wanted, max(least, round(_LOOKS[len(axes)] / points, 1))
    )


def embedded(pencil: Product, richer: Product, vectors: Array) -> Array:
    matrices = [old.carried_to(new) for old, new in zip(pencil.axes, richer.axes, strict=True)]
    return along_each(matrices, pencil.columns(vectors)).reshape(richer.rows, -1)


def _by_piece(pencil: Product, index: int) -> np.ndarray:
    """The matrix that sums the points of each element."""
    piece = pencil.axes[index].pieces(pencil.oversampling)[0]
    return 1.0 * (piece == np.arange(piece[-1] + 1)[:, None])


def by_cell(pencil: Product, density: Array, skipped: int | None = None) -> Array:
    """The sums over each product of elements, with the level first. The points of one axis may be `skipped`."""
    for index in range(len(pencil.axes)):
        density = density if index == skipped else along(_by_piece(pencil, index), density, 1 + index)
    return density


def _onto_axis(by_cells: Array, index: int) -> Array:
    """The sums over the other axes, with the axes (element, level)."""
    return by_cells.sum(axis=tuple(1 + other for other in others(index, by_cells.ndim - 1))).T


def quadrature_errors(pencil: Product, richer: Product, own: Array, finer: Array, size: Array) -> tuple[Array, Array]:
    """The errors in the integral of a density whose terms have this `size`: those seen, and those of rough places.

    Both have one row a part. A cell's error is shared among the axes as the density's shortest waves are.
    """
    xp, dims = namespace(own, finer), len(pencil.axes)
    noise = _SUM_ROUNDINGS * eps() * by_cell(pencil, size)
    seen = xp.maximum(abs(by_cell(richer, finer) - by_cell(pencil, own)) - noise, 0.0)
    tails, rough = [], []
    for index, axis in enumerate(richer.axes):
        rows = _ripples(
            isinstance(axis, EvenAxis), axis.ring, tuple(_by_piece(richer, index).sum(axis=1).astype(int).tolist())
        )
        waves = xp.moveaxis(along(rows, finer, 1 + index), 1 + index, 0)
        waves = xp.sqrt(squared(waves.reshape(2, 2, -1, *waves.shape[1:])).sum(axis=1))
        top, middle = (by_cell(richer, xp.moveaxis(part, 0, 1 + index), index) for part in waves)
        tails.append(top + eps() * noise)
        rough.append(xp.maximum(top - noise, 0.0) * xp.fmin(_SLOW_DECAY * top / (middle + tails[-1]), 1.0) ** 2)
    shares = [xp.nan_to_num(tail / sum(tails), nan=1 / dims) for tail in tails]
    return (
        xp.concatenate([_onto_axis(seen * share, index) for index, share in enumerate(shares)]),
        xp.concatenate([_onto_axis(part, index) for index, part in enumerate(rough)]),
    )


@functools.lru_cache(maxsize=32)
def _ripples(is_even: bool, ring: bool, orders: tuple[int, ...]) -> np.ndarray:
    """Rows that pick two of the shortest waves on each element, and two of twice their length.

    On an element they fade towards its ends, where a pole or a corner is in its place.
    """
    rows, start = np.zeros((4, len(orders), sum(orders))), 0
    for element, order in enumerate(orders):
        degrees = np.array([order - 1, order - 2, order // 2, order // 2 - 1])
        if is_even:
            angles = np.pi * (np.arange(order) + 0.5) / order
            waves = np.cos(
                np.outer(degrees[[1, 1, 3, 3]] // 2 * 2, angles) - np.pi / 2 * np.array([[0], [1], [0], [1]])
            )
            waves = waves if ring else np.cos(np.outer(degrees, angles))
        else:
            t, weights = gauss(order)
            root = np.sqrt(weights) * (1 - t * t)
            waves = (
                np.linalg.qr(root[:, None] * np.polynomial.legendre.legvander(t, order - 1))[0].T[degrees]
                * root
                / weights
            )
            waves /= abs(waves).max(axis=1, keepdims=True)
        rows[:, element, start : start + order], start = waves, start + order
    return rows.reshape(-1, start)


def surplus(axis: ProductAxis, richer: Product, vectors: Array, index: int) -> Array:
    """What the functions of this axis cannot hold of some vectors of a richer pencil, as columns."""
    new, columns = richer.axes[index], richer.columns(vectors)
    return columns - along(axis.carried_to(new) @ new.carried_to(axis), columns, index)


def missing_energy(axis: ProductAxis, richer: Product, vectors: Array, index: int) -> Array:
    """The kinetic energy of that surplus along its axis, with the axes (element, level)."""
    tables = [rule.slopes if other == index else rule.values for other, rule in enumerate(richer.rules)]
    density = richer.p[index][index] * squared(to_points(surplus(axis, richer, vectors, index), tables)[0])
    return summed(_by_piece(richer, index) @ _onto_axis(density, index), richer.channels)


def in_highest_degrees(pencil: Product, vectors: Array) -> Array:
    """The kinetic energy in each element's two highest degrees, with the axes (element, level). Even axes get NaN."""
    return np.concatenate(
        [
            missing_energy(axis.poorer(), pencil, vectors, index)
            if isinstance(axis, HpElements)
            else np.full((1, vectors.shape[1]), np.nan)
            for index, axis in enumerate(pencil.axes)
        ]
    )


def _truncation(pencil: Product, richer: Product, residuals: Array, corrections: Array) -> tuple[Array, Array]:
    """The error of the basis for each part, and the slopes of the correction at each part's two ends."""
    xp, errors, ends = namespace(pencil, residuals), [], []
    for index, axis in enumerate(richer.axes):
        missing = surplus(pencil.axes[index], richer, corrections, index)
        terms = real_product(richer.columns(residuals), missing).sum(axis=others(index, len(richer.axes)))
        terms, degrees = summed(terms, pencil.channels), getattr(axis, "degrees", (axis.count,))
        element = np.append(np.repeat(np.arange(len(degrees)), degrees), -1)[: axis.count]
        errors.append(abs((element == np.arange(len(degrees))[:, None]) @ terms))
        rule, outer = richer.rules[index], outermost(richer, index).ravel()
        slopes = along(rule.slopes[outer] * rule.weights[outer, None], missing, index)
        slopes = summed(squared(slopes).sum(axis=others(index, len(richer.axes))), pencil.channels)
        ends.append(slopes.reshape(len(degrees), 2, -1))
    return xp.concatenate(errors), xp.concatenate(ends)


def outermost(pencil: Product, index: int) -> np.ndarray:
    """The indices of the first and the last point of each element."""
    stops = np.cumsum(_by_piece(pencil, index).sum(axis=1).astype(int))
    return np.stack([np.append(0, stops[:-1]), stops - 1], axis=1)


def _in_the_shortest_waves(pencil: Product, vectors: Array) -> Array:
    """For each part, each state's share in the shortest waves of a ring.

    Where the problem has the ring's symmetry, a wave that the mesh lacks leaves no residual. But its level lies above
    that of the last wave which the mesh has, so that one must be empty.
    """
    xp, columns, rows = namespace(pencil, vectors), pencil.columns(vectors), []
    for index, axis in enumerate(pencil.axes):
        if isinstance(axis, Waves):
            shortest = squared(along(axis.shortest_waves(), columns, index)).reshape(-1, vectors.shape[1])
            rows.append(shortest.sum(axis=0, keepdims=True) / squared(vectors).sum(axis=0))
        else:
            rows.append(xp.zeros((axis.edges.shape[-1] - 1, vectors.shape[1])))
    return xp.concatenate(rows)


def beside_edges(pencil: Product, index: int, shares: np.ndarray) -> Array:
    """Points inside each element's two ends, with the axes (share, element and side, other points..., coordinate)."""
    xp, edges = namespace(pencil), pencil.axes[index].edges
    ends, widths = xp.stack([edges[:-1], edges[1:]], axis=1), (edges[1:] - edges[:-1])[:, None]
    rounding = xp.minimum(16 * eps() * abs(ends), widths * _BESIDE[1] / 8)
    row = ends + np.array([1, -1]) * xp.maximum(shares[:, None, None] * widths, rounding)
    x = xp.moveaxis(
        lattice([row.ravel() if axis == index else rule.x for axis, rule in enumerate(pencil.rules)]), index, 0
    )
    return x.reshape(len(shares), -1, *x.shape[1:])


def measures(form: Form, rank: int) -> list[Array]:
    """The logarithm of p, the potential and the shifts, each with its numbers along a last axis."""
    xp, shape = namespace(form), form.w.shape
    p = diagonal(form.p) if form.p.ndim > rank + 1 else form.p
    shifts = [
        (one * xp.sqrt(p[..., i] / form.w).reshape(*shape, *[1] * (one.ndim - rank)))
        for i, one in enumerate(form.shifts)
    ]
    shifts = xp.concatenate([one.reshape(*shape, -1) for one in shifts], axis=-1) if shifts else 0 * p
    return [xp.log(p), form.q.reshape(*shape, -1) / form.w[..., None], shifts]


def _slivers(operator: Operator, richer: Product) -> list[Array | None]:
    """For each axis of elements, the jumps of the `measures` between its edges and the nearest quadrature points."""

    def jumps(index: int) -> Array:
        x, axis, unit = beside_edges(richer, index, _BESIDE), richer.axes[index], richer.scale.unit
        xp, found = namespace(x, operator), []
        for values, scale in zip(
            measures(richer.form_at(operator, x), x.ndim - 1), (1.0, unit, unit**0.5), strict=True
        ):
            step, trend = (xp.nan_to_num(abs(values[i] - values[i + 1]), posinf=np.inf).max(axis=-1) for i in (0, 1))
            noise = 64 * eps() * xp.nan_to_num(abs(values[1]), posinf=0.0).max(axis=-1)
            found.append(xp.where(step > 4 * trend + noise, step / scale, 0.0))
        is_inner = (np.arange(x.shape[1]) % (x.shape[1] - 1) > 0) | axis.ring
        return xp.where(is_inner.reshape(-1, *[1] * (x.ndim - 3)), xp.stack(found), 0.0)

    with np.errstate(all="ignore"):
        return [jumps(index) if isinstance(axis, HpElements) else None for index, axis in enumerate(richer.axes)]


def _in_slivers(richer: Product, finer: Densities, jumps: list[Array | None]) -> Array:
    xp, rows = namespace(richer, finer), []
    for index, steps in enumerate(jumps):
        if steps is None:
            rows.append(xp.zeros((1, len(finer.probability))))
            continue
        chosen = outermost(richer, index).ravel()
        probability = xp.moveaxis(xp.take(finer.probability, chosen, 1 + index), 1 + index, 1)
        kinetic = abs(xp.moveaxis(sum(xp.take(one, chosen, 1 + index) for one in finer.kinetic), 1 + index, 1))
        finite = xp.where(steps == np.inf, 0.0, steps)
        terms = finite[0] * kinetic + finite[1] * probability + 2 * finite[2] * xp.sqrt(kinetic * probability)
        terms = _SLIVER * terms.reshape(len(terms), len(chosen) // 2, -1).sum(axis=2).T
        rows.append(terms + (steps == np.inf).any(axis=0).reshape(len(terms), -1).any(axis=1, keepdims=True))
    return xp.concatenate(rows)


def _crosses_a_wall(richer: Product) -> Array:
    """Whether each part has a cell that lies partly in a hard wall. The states are then kept out of all of it."""
    xp, is_wall = namespace(richer), 1.0 * (richer.w == 0)[None]
    is_cut = (by_cell(richer, is_wall) > 0) & (by_cell(richer, 1 - is_wall) > 0)
    return xp.concatenate([_onto_axis(1.0 * is_cut, index) > 0 for index in range(len(richer.axes))])


def tails(pencil: Product, own: Densities, fields: Loads, valley: Array) -> Tails:
    """The states on the points next to each wall. See `tensor_walls.tails`."""
    xp, found, ends = namespace(pencil, own), [], np.array([0, -1])
    for index, (axis, rule) in enumerate(zip(pencil.axes, pencil.rules, strict=True)):

        def layers(density: Array, index: int = index) -> Array:
            return _onto_axis(xp.take(density, ends % density.shape[1 + index], 1 + index), index)

        along_it, probability = layers(own.kinetic[index]), layers(own.probability)
        height = xp.minimum(layers(own.excess) + sum(map(layers, own.kinetic)) - along_it, valley * probability)
        stiffness = layers(pencil.p[index][index] * squared(fields.value).sum(axis=0))
        decay = axis.width * xp.sqrt(xp.nan_to_num(xp.maximum(height, 0.0) / stiffness))
        found.append(Tails(abs(along_it) * axis.width / rule.weights[ends, None] * (not axis.ring), decay))
    return Tails(*map(xp.stack, zip(*found, strict=True)))


class Inspection(NamedTuple):
    """Every array has the level as its last axis."""

    residuals: Residuals
    tails: Tails
    ends: Array  # the square of the slope of the basis's error, with the axes (element, side, level)


def inspected(operator: Operator, pencil: Product, values: Array, vectors: Array, valley: Array) -> Inspection:
    """`valley` is the threshold of any valley that meets the walls at a slant, in the pencil's units."""
    richer, blur, wider = richer_pencil(operator, pencil), pencil.frame.features.blur, None
    if blur is not None:
        features = dataclasses.replace(
            pencil.frame.features, blur=dataclasses.replace(blur, widths=_WIDER * blur.widths)
        )
        ceiling = pencil.scale.floor + (pencil.frame.ceiling - pencil.scale.floor) / _WIDER**2
        frame = dataclasses.replace(pencil.frame, features=features, ceiling=ceiling)
        wider = product.pencil_in(frame, operator, richer.axes, pencil.wanted, richer.oversampling)
    return _inspected(pencil, richer, wider, _slivers(operator, richer), values, vectors, valley)


@staged
def _inspected(
    pencil: Product, richer: Product, wider: Product | None, jumps: list, values: Array, vectors: Array, valley: Array
) -> Inspection:
    xp, modes, count = namespace(pencil, richer, vectors), Modes.of(richer, damped=False), len(values)

    def of_group(rows: Array) -> Inspection:
        group, states = xp.asarray(values)[rows], xp.asarray(vectors)[:, rows]
        fields, carried = pencil.fields(states), embedded(pencil, richer, states)
        finer_fields = richer.fields(carried)
        own, finer = Densities.of(pencil, fields, group), Densities.of(richer, finer_fields, group)
        size = sum(map(abs, own.kinetic), abs(own.excess) + pencil.norm * own.probability)
        first_order, rough = quadrature_errors(pencil, richer, own.energy, finer.energy, size)
        source = (
            acting(richer.q, finer_fields.value) - per_level(group, finer.probability) * richer.w * finer_fields.value
        )
        residuals = richer.tested(source, richer.fluxes(finer_fields)) + richer.on_faces(carried)
        truncation, ends = _truncation(pencil, richer, residuals, modes.shifted(residuals, modes.shifts(values)[rows]))
        second_order = _SINGULAR_SAFETY * truncation + _in_the_shortest_waves(pencil, states)
        rough = rough + _in_slivers(richer, finer, jumps) + _crosses_a_wall(richer)
        blurred = (
            xp.zeros((1, len(group)))
            if wider is None
            else _of_the_blur(finer, Densities.of(wider, finer_fields, group))
        )
        parts = (
            xp.concatenate([first_order, blurred]),
            *(xp.pad(one, ((0, 1), (0, 0))) for one in (second_order, rough)),
        )
        return Inspection(Residuals(*parts, None), tails(pencil, own, fields, valley - group), ends)

    return in_groups(of_group, count, richer)


def in_groups(function: Callable[[Array], T], count: int, richer: Product) -> T:
    """`function(rows)` for all levels, a few at a time. Its results have the level as their last axis."""
    size = min(max(_AT_ONCE // (richer.w.size * max(richer.channels, 1)), 1), count)
    if size == count:
        return function(np.arange(count))
    xp = namespace(richer)
    groups = xp.minimum(xp.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    found = over_rows(function, groups, in_turn=True)
    return jax.tree.map(lambda part: xp.moveaxis(part, 0, -2).reshape(*part.shape[1:-1], -1)[..., :count], found)


def _of_the_blur(finer: Densities, wider: Densities) -> Array:
    """The error falls at least as the square of the width. Those of the mass and of the potential may cancel."""
    changes = [
        (new - old).reshape(len(old), -1).sum(axis=1) / np.log(_WIDER)
        for new, old in ((wider.excess, finer.excess), (sum(wider.kinetic), sum(finer.kinetic)))
    ]
    return namespace(finer).maximum(abs(sum(changes)), sum(map(abs, changes)) / 4)[None] / 3

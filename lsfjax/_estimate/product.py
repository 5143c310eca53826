"""The errors of levels on a product of any axes, for each element of each axis.

The states are put on richer axes with a finer quadrature. There the energy of each cell changes by the error of the
quadrature, and the residual gives the error of the basis, by second-order perturbation theory.

The parts of the mesh are the elements of the first axis, those of the second and so on, and last any blurred edges.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from lsfjax._assemble import product
from lsfjax._assemble.columns import summed
from lsfjax._assemble.curved import Blur
from lsfjax._assemble.product import Loads, Product, acting
from lsfjax._assemble.separable import Modes
from lsfjax._axes import HpElements, ProductAxis, Waves
from lsfjax._axes.lattice import along, along_each, others, to_points
from lsfjax._base.arrays import Array, namespace, over_rows, real_product, squared
from lsfjax._problem.operator import Operator
from lsfjax._programs import staged

from .product_cells import Densities, by_piece, onto_axis, outermost, per_level
from .product_quadrature import (
    at_singular_ends,
    crosses_a_wall,
    hidden_layers,
    in_hidden_layers,
    in_slivers,
    quadrature_errors,
    slivers,
)
from .tensor import Residuals
from .tensor_walls import Tails

T = TypeVar("T")

_LOOKS = {2: 192, 3: 48, 4: 0}  # The finer quadrature has at least about this many points on each axis.
_WITH_BLUR = {2: 1.5, 3: 1.15, 4: 1.0}  # Across a blurred edge it has at least this many times the points.
_SINGULAR_SAFETY = 1.5  # The richer basis sees only half the error at a corner. The usual safety comes on top.
_WIDER = 1.05  # The effect of a blur is measured by widening it this much.
_AT_ONCE = 2**22  # The states are taken in groups, which have about this many values on the finer points.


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


def surplus(axis: ProductAxis, richer: Product, vectors: Array, index: int) -> Array:
    """What the functions of this axis cannot hold of some vectors of a richer pencil, as columns."""
    new, columns = richer.axes[index], richer.columns(vectors)
    return columns - along(axis.carried_to(new) @ new.carried_to(axis), columns, index)


def missing_energy(axis: ProductAxis, richer: Product, vectors: Array, index: int) -> Array:
    """The kinetic energy of that surplus along its axis, with the axes (element, level)."""
    tables = [rule.slopes if other == index else rule.values for other, rule in enumerate(richer.rules)]
    density = richer.p[index][index] * squared(to_points(surplus(axis, richer, vectors, index), tables)[0])
    return summed(by_piece(richer, index) @ onto_axis(density, index), richer.channels)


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


def tails(pencil: Product, own: Densities, fields: Loads, valley: Array) -> Tails:
    """The states on the points next to each wall. See `tensor_walls.tails`."""
    xp, found, ends = namespace(pencil, own), [], np.array([0, -1])
    for index, (axis, rule) in enumerate(zip(pencil.axes, pencil.rules, strict=True)):

        def layers(density: Array, index: int = index) -> Array:
            return onto_axis(xp.take(density, ends % density.shape[1 + index], 1 + index), index)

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
    unseen = slivers(operator, richer), hidden_layers(operator, richer, _peak(pencil, vectors))
    return _inspected(pencil, richer, wider, unseen, values, vectors, valley)


@staged
def _peak(pencil: Product, vectors: Array) -> list[Array]:
    """The quadrature point that carries most of the lowest state."""
    xp, density = namespace(pencil, vectors), pencil.w * squared(pencil.fields(vectors[:, :1]).value).sum(axis=(0, 1))
    index = xp.unravel_index(xp.argmax(density), density.shape)
    return [xp.asarray(rule.x)[place] for rule, place in zip(pencil.rules, index, strict=True)]


@staged
def _inspected(
    pencil: Product, richer: Product, wider: Product | None, unseen: tuple, values: Array, vectors: Array, valley: Array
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
        if pencil.coordinates:
            second_order = second_order + at_singular_ends(richer, finer, finer_fields.value)
        rough = rough + in_slivers(richer, finer, unseen[0]) + in_hidden_layers(richer, finer, unseen[1])
        rough = rough + crosses_a_wall(richer)
        blurred = (
            xp.zeros((1, len(group)))
            if wider is None
            else _of_the_blur(finer, Densities.of(wider, finer_fields, group), wider.frame.features.blur)
        )
        second_order, rough = (xp.pad(one, ((0, 1), (0, 0))) for one in (second_order, rough))
        found = Residuals(xp.concatenate([first_order, blurred]), second_order, rough, None)
        return Inspection(found, tails(pencil, own, fields, valley - group), ends)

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


def _of_the_blur(finer: Densities, wider: Densities, blur: Blur | None) -> Array:
    """The error falls at least as the square of the width. Those of the mass and of the potential may cancel.

    The errors at a wall that has been cut down scatter more.
    """
    of_potential, of_all = wider.excess - finer.excess, wider.energy - finer.energy
    changes = [one.reshape(len(one), -1).sum(axis=1) / np.log(_WIDER) for one in (of_potential, of_all - of_potential)]
    return (
        namespace(finer).maximum(abs(sum(changes)), sum(map(abs, changes)) / 4)[None]
        * (2 if blur and blur.has_walls else 1)
        / 3
    )

"""The relative errors of the levels' derivatives on a product of any axes, and the edges that make them wrong."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from lsfjax._assemble.curved import Blur, blurred_form
from lsfjax._assemble.product import Product, acting
from lsfjax._assemble.separable import Modes
from lsfjax._axes import Axis, HpElements
from lsfjax._axes.lattice import lattice, outer_product, outer_sum
from lsfjax._base.arrays import Array, freeze, namespace, over_rows, real_product
from lsfjax._base.ordered import among
from lsfjax._eigen import Eigenpairs
from lsfjax._problem.functions import switches
from lsfjax._problem.operator import Operator
from lsfjax._problem.terms import Form
from lsfjax._problem.variations import Differentiated, Variations
from lsfjax._programs import staged

from . import product as estimate
from .derivatives import DerivativeErrors, Sizes, cut_off, worst
from .inside import SAFETY
from .product_cells import Densities, outermost, parts_of, per_level
from .product_quadrature import beside_edges, measures, quadrature_errors

_JUMP = 1e-6  # A jump counts from this share of p, or of the kinetic energy.
_REACHED = 1e-14  # A state reaches a place if it has this share of its probability there.
_ALIKE = 1e-4  # Two parts of an edge move alike if their speeds agree this closely.
_BLURRED = 1e-3  # The derivative of a blurred edge is no better than the blur, so its mesh is held to this much less.


def derivative_errors(
    operator: Operator, axis: Axis, differentiated: Differentiated, pencil: Product, pairs: Eigenpairs
) -> DerivativeErrors:
    count, mask = min(pencil.wanted + 1, len(pairs.values)), differentiated.mask(operator)
    values, vectors = pairs.values[:count], pairs.vectors[:, :count]
    moving = [bool(geometry.breakpoints) for geometry in mask.geometries]
    still = dataclasses.replace(mask, geometries=jax.tree.map(lambda _: False, mask.geometries))
    varied = differentiated._replace(leaves=tuple(jax.tree.leaves(still)))
    blur, ceiling = pencil.frame.features.blur, pencil.frame.ceiling
    variations = Variations.of(_form, operator, varied, fixed=(blur, ceiling))
    errors = DerivativeErrors.zero(parts_of(pencil.axes)[-1].stop + 2, count)
    if variations is not None:
        richer = estimate.richer_pencil(operator, pencil)
        changes = [variations(lattice([rule.x for rule in one.rules])) for one in (pencil, richer)]
        fades = [_fade(operator, one, moving) for one in (pencil, richer)]
        errors = _errors(pencil, richer, values, vectors, changes, fades, response=differentiated.of_states)
    wrong = _leaves_its_edge(operator, varied, moving, pencil, vectors) | _opens_a_wall(operator, mask, pencil)
    return errors._replace(undefined=namespace(wrong).where(wrong, np.inf, np.zeros(count)))


def _form(operator: Operator, x: Array, blur: Blur | None, ceiling: Array) -> Form:
    return blurred_form(operator, x, blur, ceiling)


def _fade(operator: Operator, pencil: Product, moving: list[bool]) -> Array:
    """A smooth factor that vanishes on breakpoints that move, and at the seam of a cell that stretches.

    A pole that moves with its breakpoint seems one power stronger when only the parameter is varied. The mesh follows
    it, so that power is not there to resolve. Nor is a change periodic while the cell stays as it is.
    """
    xp, rows = namespace(operator, pencil), []
    for axis, rule, geometry, moves in zip(pencil.axes, pencil.rules, operator.geometries, moving, strict=True):
        row = xp.ones(len(rule.x))
        if moves and axis.ring:
            row = xp.sin(np.pi * (rule.x - axis.edges[0]) / axis.width) ** (2 if isinstance(axis, HpElements) else 12)
        inner = geometry.breakpoints[int(geometry.finite[0]) : len(geometry.breakpoints) - geometry.finite[1]]
        if moves and len(inner):
            squares = (rule.x[:, None] - inner) ** 2
            row = row * (squares / (squares + (axis.width / 8) ** 2)).prod(axis=1)
        rows.append(row)
    return outer_product(rows)


def _loads(pencil: Product, change: Product, values: Array, vectors: Array) -> tuple[Array, list[Array], Array, Array]:
    """The change of the source and of the fluxes, that of the energy's density, and the size of its terms."""
    fields = pencil.fields(vectors)
    source = acting(change.q, fields.value) - per_level(values, fields.value[0]) * change.w * fields.value
    fluxes = change.fluxes(fields)
    if change.shifts:
        turned = pencil.fluxes(fields._replace(slopes=[1j * acting(one, fields.value) for one in change.shifts]))
        fluxes = [one + other for one, other in zip(fluxes, turned, strict=True)]
        source = source + change.through_shifts(pencil.fluxes(fields))
    pairs = list(zip([fields.value, *fields.slopes], [source, *fluxes], strict=True))
    density, size = (sum(f(*pair).sum(axis=0) for pair in pairs) for f in (real_product, lambda a, b: abs(a) * abs(b)))
    return source, fluxes, density, size


@staged
def _errors(
    pencil: Product, richer: Product, values: Array, vectors: Array, changes: list, fades: list, *, response: bool
) -> DerivativeErrors:
    """`changes` holds the derivatives of the form on both pencils' points, with the direction as a first axis."""
    xp, count, dims = namespace(pencil, changes), len(values), len(pencil.axes)
    modes = Modes.of(richer, damped=False) if response else None
    own = Densities.of(pencil, pencil.fields(vectors), values)
    probability, kinetic = (
        own.probability.reshape(count, -1).T,
        (own.energy - own.excess).reshape(count, -1).sum(axis=1),
    )
    sides = [np.eye(len(rule.x))[[0, -1]] for rule in pencil.rules]
    fringe = outer_sum([(gaps > 0) @ ends for gaps, ends in zip(pencil.gaps, sides, strict=True)]).reshape(-1, 1) > 0
    weights = xp.asarray(pencil.w).reshape(-1, 1)

    def laid_out(one: Product, form: Form, fade: Array) -> Product:
        def faded(part: Array) -> Array:
            return part * fade.reshape(*fade.shape, *[1] * (part.ndim - dims))

        return one.with_coefficients(jax.tree.map(faded, form), one.w == 0)

    def errors(forms: list[Form]) -> DerivativeErrors:
        change, finer = map(laid_out, (pencil, richer), forms, fades)

        def of_group(rows: Array) -> tuple[Array, Array, Array]:
            group, states = xp.asarray(values)[rows], xp.asarray(vectors)[:, rows]
            density, size = _loads(pencil, change, group, states)[2:]
            source, fluxes, finer_density, _ = _loads(richer, finer, group, estimate.embedded(pencil, richer, states))
            first = sum(quadrature_errors(pencil, richer, density, finer_density, size))
            second = 0 * first
            if modes is not None:
                moved = modes.shifted(richer.tested(source, fluxes), modes.shifts(values)[rows])
                second = xp.concatenate(
                    [estimate.missing_energy(axis, richer, moved, i) for i, axis in enumerate(pencil.axes)]
                )
            return first, second, size.reshape(len(rows), -1).T

        first, second, size = estimate.in_groups(of_group, count, richer)
        amplitude, per_state = xp.sqrt(probability * weights), size / xp.where(probability > 0, probability, 1.0)
        typical = xp.minimum((per_state * amplitude).sum(axis=0) / amplitude.sum(axis=0), 1e3 * size.sum(axis=0).max())
        sizes = Sizes.of(size.sum(axis=0), typical, values + pencil.scale.floor / pencil.scale.unit, kinetic)
        mesh = SAFETY * sizes.relative(first, second) * (1 if pencil.frame.features.blur is None else _BLURRED)
        potential = abs(change.q).reshape(-1, len(weights)).max(axis=0)[:, None] / xp.where(weights > 0, weights, 1.0)
        walls = cut_off(potential, probability, fringe, sizes.first_order)
        return DerivativeErrors(xp.pad(mesh, ((0, 2), (0, 0))), walls, xp.zeros(count))

    return worst(over_rows(errors, changes, in_turn=True))


def _opens_a_wall(operator: Operator, mask: Any, pencil: Product) -> Array:
    """Whether Robin's b is varied where it is zero. The end has no function then, and cannot feel it."""
    found: Any = False
    for geometry, varied, gaps in zip(operator.geometries, mask.geometries, pencil.gaps, strict=True):
        if varied.conditions:
            found = found | ((geometry.conditions[:, 1] == 0) & (gaps == 0) & np.array(geometry.robin)).any()
    return found


def _leaves_its_edge(
    operator: Operator, varied: Differentiated, moving: list[bool], pencil: Product, vectors: Array
) -> Array:
    """Whether a jump between two elements moves in a way that their edge does not. A kink matters in second order.

    An edge follows one indicator at one place. So a jump must not tilt or bend, nor part from another on that edge.
    """
    if not any(jax.tree.leaves(varied.mask(operator).functions)):
        return np.False_
    moves = Variations.of(Operator.indicators, operator, varied._replace(order=1)) if operator.switching else None
    own, found = Densities.of(pencil, pencil.fields(vectors), 0 * vectors[0].real), np.False_
    reach = (own.probability + abs(sum(own.kinetic))).sum(axis=0)
    for index, axis in enumerate(pencil.axes):
        if isinstance(axis, HpElements):
            with np.errstate(all="ignore"):
                found = found | _leaves_along(operator, moves, moving[index], varied.order > 1, pencil, reach, index)
    return found


def _leaves_along(
    operator: Operator,
    moves: Variations | None,
    listed_move: bool,
    kinks: bool,
    pencil: Product,
    reach: Array,
    index: int,
) -> Array:
    axis, blur = pencil.axes[index], pencil.frame.features.blur
    assert isinstance(axis, HpElements)
    if len(axis.degrees) == 1:
        return np.False_
    x = beside_edges(pencil, index)[:, 1:-1]
    x = x.reshape(len(x), -1, 2, math.prod(x.shape[2:-1]), x.shape[-1])  # with the axes (share, edge, side, point)
    xp, rough = namespace(operator, pencil, x), _is_rough(operator, pencil, x, index, kinks)
    near = xp.moveaxis(xp.take(reach, outermost(pencil, index).ravel()[1:-1], index), index, 0)
    rough = rough & (near.reshape(len(rough), 2, -1).max(axis=1) > _REACHED)
    is_listed = among(freeze(axis.edges[1:-1]), operator.geometries[index].breakpoints)

    # A jump that no formula shows may move unseen.
    indicators = operator.indicators(x[:2]) if operator.switching else xp.zeros((2, *x.shape[1:-1], 0))
    crossed = switches.crossed(indicators[0, :, 0], indicators[0, :, 1]) & rough[..., None]
    is_hidden = ((rough & ~crossed.any(axis=-1)).any(axis=1) & ~is_listed).any() & (not kinks)
    if moves is None:
        return is_hidden

    # All that a formula shows on one edge must move at one speed, which is zero unless the edge follows it.
    if blur is not None:
        crossed = crossed & ~np.isin(np.arange(crossed.shape[-1]), blur.indicators)
    slopes = (indicators[1, :, 1] - indicators[1, :, 0]) / (x[1, :, 1] - x[1, :, 0])[..., index, None]
    speeds = xp.nan_to_num(moves(x[0, :, 0]) / slopes)
    highest, lowest = xp.where(crossed, speeds, -np.inf).max(axis=2), xp.where(crossed, speeds, np.inf).min(axis=2)
    allowed = _ALIKE * xp.where(crossed, abs(speeds), 0.0).max(axis=(2, 3)) + _JUMP * _ALIKE * axis.width
    tilts = (highest - lowest).max(axis=2) > allowed
    highest, lowest = highest.max(axis=2), lowest.min(axis=2)
    followed = np.empty(0) if axis.followed is None else axis.followed.edges
    is_followed = (np.arange(1, len(axis.degrees))[:, None] == followed[None]).any(axis=1)
    parts = xp.where(is_followed, highest - lowest, xp.maximum(highest, -lowest)) > allowed
    return (tilts | (parts & ~(is_listed & listed_move))).any() | is_hidden


def _is_rough(operator: Operator, pencil: Product, x: Array, index: int, kinks: bool) -> Array:
    """Whether a coefficient jumps across each edge at each point on it, or with `kinks`, whether its slope does."""
    xp, unit, width = namespace(operator, pencil, x), pencil.scale.unit, pencil.axes[index].width
    found, steps = np.False_, (x[2] - x[1])[..., index, None]
    for values, scale in zip(measures(pencil.form_at(operator, x), 4), (1.0, unit, unit**0.5), strict=True):
        jump, trends = values[0, :, 1] - values[0, :, 0], values[2] - values[1]
        bend = abs(trends[:, 0] / steps[:, 0] - trends[:, 1] / steps[:, 1])
        is_jump = abs(jump) > _JUMP * scale + xp.nan_to_num(abs(trends).sum(axis=1), posinf=0.0) / 100
        found = found | (is_jump | (kinks & (bend * width > scale))).any(axis=-1)
    return found

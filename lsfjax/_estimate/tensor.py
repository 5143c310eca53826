"""The errors that the spacing of a product mesh causes, axis by axis, in the levels and in their derivatives.

As on one axis, the residual halfway between the points gives a first and a second order. Those can cancel around a
hard edge or a pole, so such features are also found in the samples themselves, and counted without their signs.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from lsfjax._assemble.columns import acting, cut, cutting, magnitude, summed
from lsfjax._assemble.tensor import Tensor, with_wall_terms
from lsfjax._axes import Axis, EvenAxis
from lsfjax._axes.lattice import along, along_each, lattice, others, outer_sum
from lsfjax._base.arrays import Array, eps, inside_jit, namespace, over_rows, real_product, squared
from lsfjax._eigen import Eigenpairs
from lsfjax._problem.operator import Operator
from lsfjax._problem.variations import Differentiated, variations_of
from lsfjax._programs import staged

from .collocation import FELT
from .derivatives import DerivativeErrors, Sizes, cut_off, worst
from .inside import SAFETY
from .moving_edges import across_a_moving_edge

_LOOKS = {2: 384, 3: 96, 4: 0}  # Each axis is oversampled at this many points.
_MOST_LOOKS = 2**22
_ORDER = 8  # Differences of this order show a jump, a kink or a pole.
_JUMP = 2 ** (_ORDER - 1)  # Around a jump of one, their sizes add up to this.
_ALTERNATING = 8  # They count where smoothing makes them this many times smaller.
_NOISE = 1e4  # A difference within this many roundings of a sample is noise.
_FADING = 12  # The ends of a ring are faded by this power of a sine.


class Sampled(NamedTuple):
    """A function of position."""

    points: Array
    middles: tuple[Array, ...]  # with each axis in turn at its middles
    oversampled: Array | None  # at the middles of many more cells


def oversampling_cells(axes: tuple[EvenAxis, ...]) -> list[int] | None:
    """The number of cells along each axis. None if the mesh's own points and middles are about as many."""
    least = _LOOKS[len(axes)]
    looks = [max(least, 2 * axis.N) for axis in axes]
    return looks if any(least >= 3 * axis.N for axis in axes) and math.prod(looks) <= _MOST_LOOKS else None


def sampled(f: Callable[[Array], Array], axes: tuple[EvenAxis, ...], at_points: Array | None = None) -> Sampled:
    def on(rows: list[Array]) -> Array:
        # XLA would evaluate the constant parts of f while it compiles, which is a hundred times slower.
        return f(lattice(lax.optimization_barrier(rows) if inside_jit() else rows))

    points, looks = [axis.points for axis in axes], oversampling_cells(axes)
    middles = (on([*points[:index], axis.middles(), *points[index + 1 :]]) for index, axis in enumerate(axes))
    oversampled = None if looks is None else on([axis.middles(n) for axis, n in zip(axes, looks, strict=True)])
    return Sampled(on(points) if at_points is None else at_points, tuple(middles), oversampled)


class Residuals(NamedTuple):
    """What collocation misses of a term in the Hamiltonian, with the axes (axis, level)."""

    first_order: Array
    second_order: Array
    rough: Array  # from jumps, kinks and poles
    roughest: Array  # the place that adds most to that, for each axis


def _residuals(f: Sampled, uncut: Sampled, collocated: Array, hamiltonian: Tensor, columns: Array) -> Residuals:
    """f has been cut off where the potential is very high, and `collocated` is what the Hamiltonian holds of it."""
    xp, axes, channels = namespace(f, columns), hamiltonian.axes, hamiltonian.channels
    dims = len(axes)
    acted, density, by_axis = acting(collocated, columns), summed(squared(columns), channels), []
    for index, (axis, at_middles) in enumerate(zip(axes, f.middles, strict=True)):
        state = along(axis.to_middles(), columns, index)
        corrected = with_wall_terms(at_middles, axes, middles=[index]) if hamiltonian.wall_terms else at_middles
        residual = acting(corrected, state) - along(axis.to_middles(), acted, index)
        lines = along(axis.windows(), summed(real_product(state, residual), channels), index)
        first_order = xp.abs(lines.sum(axis=others(index, dims))).max(axis=0)
        second_order = summed(squared(residual).sum(axis=tuple(range(dims))), channels) / hamiltonian.top_kinetic[index]
        roughness = _roughness(f.points, at_middles, index, axis.ring, channels)
        if channels:  # the cut makes a kink in a high channel, even where a state lives in a low one
            roughness = xp.fmin(roughness, _roughness(uncut.points, uncut.middles[index], index, axis.ring, channels))
        rough = xp.tensordot(roughness, density, dims)
        by_axis.append(Residuals(first_order, second_order, rough, xp.argmax(roughness * density.sum(axis=-1))))
    found = Residuals(*map(xp.stack, zip(*by_axis, strict=True)))
    if f.oversampled is None:
        return found
    own = summed(real_product(columns, acted).sum(axis=tuple(range(dims))), channels)
    unseen = xp.abs(_integral(f.oversampled, axes, columns, channels) - own) - (found.first_order + found.rough).sum(
        axis=0
    )
    return found._replace(first_order=found.first_order + xp.maximum(unseen, 0.0) / dims)


def _integral(oversampled: Array, axes: tuple[EvenAxis, ...], columns: Array, channels: int) -> Array:
    """The integral of f over each state.

    A state's square has no waves shorter than the spacing, so only f's longer ones count.
    """
    smoothed = along_each(
        [
            axis.smoothing(n) @ axis.wall_terms(n, middles=True)
            for axis, n in zip(axes, oversampled.shape, strict=False)
        ],
        oversampled,
    )
    state = along_each([axis.to_middles(2 * axis.N) for axis in axes], columns)
    total = real_product(state, acting(smoothed, state)).sum(axis=tuple(range(len(axes))))
    return summed(total, channels) / 2 ** len(axes)


def _roughness(at_points: Array, at_middles: Array, index: int, ring: bool, channels: int) -> Array:
    """At each point, the size of any jump nearby along one axis. A kink or a pole counts as the jump that it makes."""
    xp, reach = namespace(at_points, at_middles), _ORDER // 2 + 3
    points, middles = xp.moveaxis(at_points, index, 0), xp.moveaxis(at_middles, index, 0)
    if ring:  # both rows then start with a middle, and end with one
        middles = xp.concatenate([middles[-1:], middles])
    row = xp.concatenate([xp.stack([middles[:-1], points], axis=1).reshape(-1, *points.shape[1:]), middles[-1:]])
    if len(row) <= 2 * reach + 2:
        return 0 * magnitude(at_points, channels)
    if ring:
        row = xp.concatenate([row[-reach - 1 : -1], row, row[1 : reach + 1]])
    differences = xp.diff(row, _ORDER, axis=0)
    smoothed = differences
    for _ in range(4):
        smoothed = (smoothed[1:] + smoothed[:-1]) / 2
    smooth = xp.maximum(xp.maximum(abs(smoothed[:-2]), abs(smoothed[1:-1])), abs(smoothed[2:]))
    noise = _NOISE * eps() * xp.maximum(abs(row[reach - 2 : -reach - 2]), abs(row[reach + 2 : 2 - reach]))
    rough = magnitude(xp.maximum(abs(differences[3:-3]) - _ALTERNATING * smooth - noise, 0.0), channels) / _JUMP
    rough = rough if ring else xp.pad(rough, [(reach, reach)] + [(0, 0)] * (rough.ndim - 1))
    return xp.moveaxis(rough[1::2] + (rough[:-1:2] + rough[2::2]) / 2, 0, index)


def _highest_felt(hamiltonian: Tensor, values: Array) -> Array:
    return abs(values[-1]) + FELT * hamiltonian.norm


@staged
def spacing_residuals(hamiltonian: Tensor, values: Array, vectors: Array, potential: Sampled) -> Residuals:
    """The residuals that the spacing causes, in the units of the Hamiltonian."""
    channels, ceiling = hamiltonian.channels, _highest_felt(hamiltonian, values)
    uncut = hamiltonian.scale.of_potential(potential, channels)
    felt = jax.tree.map(lambda V: cut(V, ceiling, channels), uncut)
    return _residuals(felt, uncut, hamiltonian.potential, hamiltonian, hamiltonian.columns(vectors))


def derivative_errors(
    operator: Operator, axis: Axis, differentiated: Differentiated, hamiltonian: Tensor, pairs: Eigenpairs
) -> DerivativeErrors:
    axes, count = hamiltonian.axes, min(hamiltonian.wanted + 1, len(pairs.values))
    variations, mask = variations_of(operator, differentiated), differentiated.mask(operator)
    if variations is None:
        return DerivativeErrors.zero(len(axes) + 1, count)
    beside_walls = [
        1.0 * (np.arange(one.count) == 0) * left + (np.arange(one.count) == one.count - 1) * right
        for one, (left, right) in zip(axes, hamiltonian.gaps > 0, strict=True)
    ]
    # A cell and its potential may change together. Neither change alone is then periodic, so its ends are faded.
    varied = any(jax.tree.leaves(mask.functions))
    faded = [index for index, one in enumerate(axes) if one.ring and mask.geometries[index].breakpoints and varied]

    def changes(x: Array) -> Array:
        values = variations(x)
        for index in faded:
            fading = (
                namespace(x, axes).sin(np.pi * (x[..., index] - axes[index].edges[0]) / axes[index].width) ** _FADING
            )
            values = values * fading.reshape(1, *fading.shape, *[1, 1] * bool(hamiltonian.channels))
        return values

    vectors, potential = pairs.vectors[:, :count], sampled(lambda x: operator.coefficients(x).q, axes)
    given = pairs.values[:count], vectors, potential, sampled(changes, axes), outer_sum(beside_walls) > 0
    errors = _derivative_errors(hamiltonian, *given, response=differentiated.of_states)
    probability = summed(squared(hamiltonian.columns(vectors)), hamiltonian.channels)
    span = hamiltonian.scale.unit * (pairs.values[-1] - pairs.values[0])
    return errors._replace(undefined=across_a_moving_edge(operator, differentiated, axes, probability, span))


@staged
def _derivative_errors(
    hamiltonian: Tensor,
    values: Array,
    vectors: Array,
    potential: Sampled,
    changes: Sampled,
    fringe: Array,
    *,
    response: bool,
) -> DerivativeErrors:
    """`changes` holds derivatives of the potential, with the direction as a first axis."""
    xp, channels, columns = namespace(hamiltonian, changes), hamiltonian.channels, hamiltonian.columns(vectors)
    axes, scale = hamiltonian.axes, hamiltonian.scale
    V, ceiling = scale.of_potential(potential, channels), _highest_felt(hamiltonian, values)
    flat = columns.reshape(-1, columns.shape[-1])
    kinetic = values - summed(
        real_product(flat, hamiltonian.times_potential(columns).reshape(flat.shape)), channels
    ).sum(axis=0)

    def errors(change: Sampled) -> DerivativeErrors:
        uncut = jax.tree.map(lambda dV: dV / scale.unit, change)
        f = jax.tree.map(lambda V, dV: cutting(V, ceiling, channels)(dV), V, uncut)
        found = _residuals(f, uncut, with_wall_terms(f.points, axes), hamiltonian, columns)
        at_points = f.points.reshape(len(flat), *f.points.shape[len(axes) :])
        sizes = Sizes.over(at_points, flat, channels, values + scale.floor / scale.unit, kinetic)
        mesh = sizes.relative(found.first_order + found.rough, response * found.second_order)
        size, probability = magnitude(at_points, channels)[:, None], summed(squared(flat), channels)
        walls = cut_off(size, probability, fringe.reshape(-1, 1), sizes.first_order)
        return DerivativeErrors(SAFETY * xp.pad(mesh, ((0, 1), (0, 0))), walls, xp.zeros_like(walls))

    return worst(over_rows(errors, changes))

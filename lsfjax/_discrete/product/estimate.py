"""The errors that the spacing of a product mesh causes, axis by axis, in the levels and in their derivatives.

As on one axis, the residual halfway between the points gives a first and a second order. Those can cancel around a
hard edge or a pole, so such features are also found in the samples themselves, and counted without their signs.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import lax

from lsfjax._base.arrays import Array, eps, inside_jit, namespace, over_rows, real_product, squared, staged
from lsfjax._discrete.columns import acting, cut, cutting, less, magnitude, summed
from lsfjax._discrete.derivative_errors import DerivativeErrors, Sizes, cut_off, worst
from lsfjax._discrete.uniform.collocation import Scale

from .axis import Axis, along, along_each, lattice, others
from .hamiltonian import Hamiltonian, with_wall_terms

SAFETY = 3
_FELT = 4  # times the top kinetic energy. In a higher wall the interpolant only rings, so none counts as higher
_LOOKS = {2: 384, 3: 96, 4: 0}  # samples of the close look along each axis
_MOST_LOOKS = 2**22
_ORDER = 8  # of the differences that show a jump, a kink or a pole
_JUMP = 2 ** (_ORDER - 1)  # the sum of their sizes around a jump of one
_ALTERNATING = 8  # they count where smoothing makes them this many times smaller
_NOISE = 1e4  # roundings of a sample


class Sampled(NamedTuple):
    """A function of position."""

    points: Array
    middles: tuple[Array, ...]  # with each axis in turn at its middles
    close: Array | None  # at the middles of many more cells


def close_looks(axes: tuple[Axis, ...]) -> list[int] | None:
    """The number of cells along each axis. None if the mesh's own points and middles are about as many."""
    least = _LOOKS[len(axes)]
    looks = [max(least, 2 * axis.N) for axis in axes]
    return looks if any(least >= 3 * axis.N for axis in axes) and math.prod(looks) <= _MOST_LOOKS else None


def sampled(f: Callable[[Array], Array], axes: tuple[Axis, ...], at_points: Array | None = None) -> Sampled:
    def on(rows: list[Array]) -> Array:
        # XLA would evaluate the constant parts of f while it compiles, which is a hundred times slower.
        return f(lattice(lax.optimization_barrier(rows) if inside_jit() else rows))

    points, looks = [axis.points for axis in axes], close_looks(axes)
    middles = (on([*points[:index], axis.middles(), *points[index + 1 :]]) for index, axis in enumerate(axes))
    close = None if looks is None else on([axis.middles(n) for axis, n in zip(axes, looks, strict=True)])
    return Sampled(on(points) if at_points is None else at_points, tuple(middles), close)


class Defects(NamedTuple):
    """What collocation misses of a term in the Hamiltonian, with the axes (axis, level)."""

    first_order: Array
    second_order: Array
    rough: Array  # from jumps, kinks and poles
    roughest: Array  # the place that adds most to that, for each axis


def _defects(
    f: Sampled,
    uncut: Sampled,
    collocated: Array,
    axes: tuple[Axis, ...],
    hamiltonian: Hamiltonian,
    columns: Array,
    wall_terms: bool,
) -> Defects:
    """f has been cut off where the potential is very high, and `collocated` is what the Hamiltonian holds of it."""
    xp, dims, channels = namespace(f, columns), len(axes), hamiltonian.channels
    acted, density, by_axis = acting(collocated, columns), summed(squared(columns), channels), []
    for index, (axis, at_middles) in enumerate(zip(axes, f.middles, strict=True)):
        state = along(axis.to_middles(), columns, index)
        corrected = with_wall_terms(at_middles, axes, middles=[index]) if wall_terms else at_middles
        residual = acting(corrected, state) - along(axis.to_middles(), acted, index)
        lines = along(axis.windows(), summed(real_product(state, residual), channels), index)
        first_order = xp.abs(lines.sum(axis=others(index, dims))).max(axis=0)
        second_order = summed(squared(residual).sum(axis=tuple(range(dims))), channels) / hamiltonian.top_kinetic[index]
        roughness = _roughness(f.points, at_middles, index, axis.ring, channels)
        if channels:  # the cut makes a kink in a high channel, even where a state lives in a low one
            roughness = xp.fmin(roughness, _roughness(uncut.points, uncut.middles[index], index, axis.ring, channels))
        rough = xp.tensordot(roughness, density, dims)
        by_axis.append(Defects(first_order, second_order, rough, xp.argmax(roughness * density.sum(axis=-1))))
    found = Defects(*map(xp.stack, zip(*by_axis, strict=True)))
    if f.close is None:
        return found
    own = summed(real_product(columns, acted).sum(axis=tuple(range(dims))), channels)
    unseen = xp.abs(_integral(f.close, axes, columns, channels) - own) - (found.first_order + found.rough).sum(axis=0)
    return found._replace(first_order=found.first_order + xp.maximum(unseen, 0.0) / dims)


def _integral(close: Array, axes: tuple[Axis, ...], columns: Array, channels: int) -> Array:
    """Over each state. Its square has no waves shorter than the spacing, so only the longer ones of f count."""
    smoothed = along_each(
        [axis.smoothing(n) @ axis.wall_terms(n, middles=True) for axis, n in zip(axes, close.shape, strict=False)],
        close,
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


def _in_matrix_units(potential: Sampled, scale: Scale, channels: int) -> Sampled:
    return jax.tree.map(lambda V: less(V, scale.floor, channels) / scale.unit, potential)


def _highest_felt(hamiltonian: Hamiltonian, values: Array) -> Array:
    return abs(values[-1]) + _FELT * hamiltonian.norm


@staged
def spacing_defects(
    hamiltonian: Hamiltonian,
    axes: tuple[Axis, ...],
    scale: Scale,
    values: Array,
    vectors: Array,
    potential: Sampled,
    *,
    wall_terms: bool,
) -> Defects:
    """In the units of the Hamiltonian."""
    channels, ceiling = hamiltonian.channels, _highest_felt(hamiltonian, values)
    uncut = _in_matrix_units(potential, scale, channels)
    felt = jax.tree.map(lambda V: cut(V, ceiling, channels), uncut)
    return _defects(felt, uncut, hamiltonian.potential, axes, hamiltonian, hamiltonian.columns(vectors), wall_terms)


@staged
def derivative_errors(
    hamiltonian: Hamiltonian,
    axes: tuple[Axis, ...],
    scale: Scale,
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
    V, ceiling = _in_matrix_units(potential, scale, channels), _highest_felt(hamiltonian, values)
    flat = columns.reshape(-1, columns.shape[-1])
    kinetic = values - summed(
        real_product(flat, hamiltonian.times_potential(columns).reshape(flat.shape)), channels
    ).sum(axis=0)

    def errors(change: Sampled) -> DerivativeErrors:
        uncut = jax.tree.map(lambda dV: dV / scale.unit, change)
        f = jax.tree.map(lambda V, dV: cutting(V, ceiling, channels)(dV), V, uncut)
        found = _defects(f, uncut, with_wall_terms(f.points, axes), axes, hamiltonian, columns, wall_terms=True)
        at_points = f.points.reshape(len(flat), *f.points.shape[len(axes) :])
        sizes = Sizes.over(at_points, flat, channels, values + scale.floor / scale.unit, kinetic)
        mesh = sizes.relative(found.first_order + found.rough, response * found.second_order)
        size, probability = magnitude(at_points, channels)[:, None], summed(squared(flat), channels)
        walls = cut_off(size, probability, fringe.reshape(-1, 1), sizes.first_order)
        return DerivativeErrors(SAFETY * xp.pad(mesh, ((0, 1), (0, 0))), walls, xp.zeros_like(walls))

    return worst(over_rows(errors, changes))

"""The errors of the levels on a uniform mesh, and of their derivatives.

Collocation leaves no residual at the points, so the residual between them is all of it. The error is its overlap
with the state, plus its square over the kinetic energy at which it oscillates.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lsfjax._assemble.collocation import Collocation, can_be_cut, potential_of
from lsfjax._assemble.columns import cut, cutting, magnitude, summed
from lsfjax._axes import Axis, sines
from lsfjax._axes.points import uniform_points
from lsfjax._base.arrays import Array, eps, namespace, over_rows, real_product, squared
from lsfjax._eigen import Eigenpairs
from lsfjax._native import Kernel, call, native_or
from lsfjax._problem.operator import Operator
from lsfjax._problem.variations import Differentiated, variations_of
from lsfjax._programs import staged

from .between import OVERSAMPLES, UNRESOLVED_DIP, Sampled, lowest_hidden_level, residuals, unseen, windows
from .derivatives import DerivativeErrors, Sizes, cut_off, worst
from .inside import SAFETY, ComplexLevels, RealLevels
from .ordering import passed_up
from .walls import tail_errors

_NATIVE_UP_TO = 128  # N. Beyond it the kernel's tables grow large, and the eigenvalues cost far more
FELT = 4  # A wall counts as at most this many top kinetic energies high, since the interpolant only rings in it.


def real_levels(
    operator: Operator, axis: Axis, matrices: Collocation, first: int, values: Array, vectors: Array, surveyed: bool
) -> RealLevels:
    """The potential is oversampled, unless the caller has `surveyed` the problem itself."""
    levels = _real_levels(matrices, values, vectors, _potential(operator, matrices, closely=not surveyed))
    return levels._replace(rounding=levels.rounding + tail_errors(operator, matrices, vectors))


def complex_levels(
    operator: Operator, axis: Axis, matrices: Collocation, values: Array, vectors: Array, surveyed: bool
) -> ComplexLevels:
    levels = _complex_levels(matrices, values, vectors, _potential(operator, matrices, closely=not surveyed))
    return levels._replace(rounding=tail_errors(operator, matrices, vectors))


def derivative_errors(
    operator: Operator, axis: Axis, differentiated: Differentiated, matrices: Collocation, pairs: Eigenpairs
) -> DerivativeErrors:
    variations = variations_of(operator, differentiated)
    if variations is None:
        return DerivativeErrors.zero(1, len(pairs.values))
    changes = _sampled(matrices, lambda x: variations(x).q, variations(matrices.points).q, closely=True)
    given = pairs.values, pairs.vectors, _potential(operator, matrices, closely=True), changes
    return _derivative_errors(matrices, *given, response=differentiated.of_states)


def _potential(operator: Operator, matrices: Collocation, *, closely: bool) -> Sampled:
    return _sampled(matrices, lambda x: potential_of(operator, x, matrices.symmetry), matrices.potential, closely)


def _sampled(matrices: Collocation, f: Callable[[Array], Array], at_points: Array, closely: bool) -> Sampled:
    middles = f(uniform_points(matrices.edges, matrices.traced_N, size=matrices.size, middles=True))
    if not closely or 2 * matrices.size > OVERSAMPLES:
        return Sampled(at_points, middles, None)
    return Sampled(at_points, middles, f(uniform_points(matrices.edges, None, size=OVERSAMPLES, middles=True)))


@staged
def _real_levels(matrices: Collocation, values: Array, vectors: Array, potential: Sampled) -> RealLevels:
    xp, N, scale = namespace(matrices), matrices.N, matrices.scale
    if matrices.traced_N is None and matrices.size <= _NATIVE_UP_TO and not matrices.channels:
        errors, slopes = native_or(spacing_errors_natively, spacing_errors, matrices, values, vectors, potential)
    else:
        errors, slopes = spacing_errors(matrices, values, vectors, potential)
    errors = scale.unit * passed_up(errors, values)

    flux = scale.unit * summed(squared(slopes), matrices.channels) * N / (matrices.edges[1] - matrices.edges[0])
    energies = scale.floor + scale.unit * values
    is_padding = np.arange(len(values)) >= (N - 1) * max(matrices.channels, 1)
    return RealLevels(
        Eigenpairs(values, vectors, matrices.resolution),
        energies,
        span=xp.where(is_padding, -np.inf, energies).max() - energies[0],
        mesh=xp.where(xp.isnan(errors), np.inf, errors)[None],
        rounding=scale.unit * matrices.resolution + 2 * eps() * xp.abs(energies),
        flux=flux,
        probability=summed(squared(matrices.columns(vectors)), matrices.channels),
        is_padding=is_padding,
    )


@staged
def _complex_levels(matrices: Collocation, values: Array, vectors: Array, potential: Sampled) -> ComplexLevels:
    unit, errors = matrices.scale.unit, spacing_errors(matrices, values, vectors, potential)[0]
    kinetic = unit * _kinetic_energies(matrices, vectors)
    return ComplexLevels(unit * errors[None], 0.0, kinetic, kinetic[None], matrices.N**2)


def _kinetic_energies(matrices: Collocation, vectors: Array) -> Array:
    columns = matrices.columns(vectors)
    energy, norm = (real_product(columns, other).sum(axis=0) for other in (matrices.kinetic() @ columns, columns))
    return summed(energy, matrices.channels) / summed(norm, matrices.channels)


def _highest_felt(matrices: Collocation, values: Array) -> Array:
    """For each level, the height beyond which a higher wall makes no difference to its residual."""
    heights = abs(values) if matrices.symmetry.has_complex_levels else namespace(values).maximum(values, 0.0)
    return heights + (FELT * matrices.N**2 if can_be_cut(matrices.channels, matrices.symmetry) else np.inf)


def spacing_errors_natively(
    matrices: Collocation, values: Array, vectors: Array, potential: Sampled, **options: Any
) -> tuple[Array, Array]:
    oversampled = np.zeros(0) if potential.oversampled is None else potential.oversampled
    given = namespace(matrices).asarray([*matrices.scale, SAFETY, FELT, UNRESOLVED_DIP], float)
    arrays = values, vectors, matrices.diagonal, potential.points, potential.middles, oversampled, given
    found = call(Kernel.SPACING_ERRORS, (*arrays, *_tables(matrices.size)), [(3 * len(values),)], **options)[0]
    return found[: len(values)], found[len(values) :].reshape(2, -1)


@functools.lru_cache(maxsize=16)
def _tables(N: int) -> tuple[np.ndarray, ...]:
    """The kernel's tables, as spacing_errors.h describes them."""
    even_then_odd = np.arange(2 * N).reshape(N, 2).T.ravel()
    steps = np.outer(even_then_odd, np.arange(1, OVERSAMPLES, 2)) % (4 * OVERSAMPLES)
    waves = 2 / OVERSAMPLES * np.cos(np.pi / (2 * OVERSAMPLES) * np.arange(4 * OVERSAMPLES))[steps]
    waves = np.ascontiguousarray(waves.reshape(2, N, -1).mT)
    cosines = np.ascontiguousarray(sines.cosines(np, N, N).T[even_then_odd])
    to_middles = np.vstack([sines.to_midpoints(np, N, N), sines.wall_slopes(np, N, N)])
    return to_middles, windows(N, np.arange(1, 2 * N) / 2), waves, cosines


def spacing_errors(matrices: Collocation, values: Array, vectors: Array, potential: Sampled) -> tuple[Array, Array]:
    """The errors in the units of the matrix, and the vectors' slopes at the two walls."""
    xp, N, V = namespace(matrices), matrices.N, matrices.scale.of_potential(potential, potential.channels)
    columns, highest_felt = matrices.columns(vectors), _highest_felt(matrices, values)
    felt = jax.tree.map(lambda samples: cut(samples, highest_felt.max(), V.channels), V)
    at_middles = felt.middles if V.channels else cut(V.middles[:, None], highest_felt[None, :], 0)
    found = residuals(V._replace(points=matrices.diagonal), columns, N, at_middles, matrices.symmetry)
    hidden = xp.maximum(values.real - lowest_hidden_level(felt, N), 0.0)
    errors = SAFETY * (found.first_order + found.second_order + unseen(felt, columns, N, matrices.symmetry)) + hidden
    return errors, sines.wall_slopes(xp, N, matrices.size) @ columns


@staged
def _derivative_errors(
    matrices: Collocation, values: Array, vectors: Array, potential: Sampled, changes: Sampled, *, response: bool
) -> DerivativeErrors:
    """`changes` holds derivatives of the potential, with the direction as a first axis."""
    xp, N, scale = namespace(matrices), matrices.N, matrices.scale
    columns, channels, V = (
        matrices.columns(vectors),
        matrices.channels,
        scale.of_potential(potential, potential.channels),
    )
    highest_felt = _highest_felt(matrices, values).max()
    felt = [None if samples is None else cutting(samples, highest_felt, channels) for samples in V]
    fringe = matrices.fringe(vectors, matrices.points)
    kinetic = _kinetic_energies(matrices, vectors)

    def errors(change: Sampled) -> DerivativeErrors:
        f = Sampled(*(scaled and scaled(samples / scale.unit) for scaled, samples in zip(felt, change, strict=True)))
        found = residuals(f, columns, N, f.middles, matrices.symmetry)
        sizes = Sizes.over(f.points, columns, channels, values + scale.floor / scale.unit, kinetic)
        mesh = sizes.relative(
            found.first_order + unseen(f, columns, N, matrices.symmetry), response * found.second_order
        )
        size, probability = magnitude(f.points, channels)[:, None], summed(squared(columns), channels)
        walls = cut_off(size, probability, fringe, sizes.first_order)
        return DerivativeErrors(SAFETY * mesh[None], walls, xp.zeros_like(walls))

    return worst(over_rows(errors, changes))

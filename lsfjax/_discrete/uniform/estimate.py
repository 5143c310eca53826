"""The errors of the levels on a uniform mesh, and of their derivatives.

Collocation leaves no residual at the points, so the residual between them is all of it. The error is its overlap
with the state, plus its square over the kinetic energy at which it oscillates.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from lsfjax._base.arrays import Array, eps, namespace, over_rows, real_product, squared, staged
from lsfjax._discrete.columns import acting, cut, cutting, less, magnitude, summed
from lsfjax._discrete.derivative_errors import DerivativeErrors, Sizes, cut_off, worst
from lsfjax._discrete.ordering import passed_up
from lsfjax._native import Kernel, call, native_or

from . import sines
from .between import CLOSE_LOOK, UNRESOLVED_DIP, Sampled, defects, lowest_hidden_level, unseen, windows
from .collocation import Scale, Uniform

_SAFETY = 3
_NATIVE_UP_TO = 128  # N. Beyond it the kernel's tables grow large, and the eigenvalues cost far more
_FELT = 4  # times the top kinetic energy. In a higher wall the interpolant only rings, so none counts as higher


class Estimate(NamedTuple):
    errors: Array  # from the spacing
    rounding: Array
    flux: Array  # p y'^2, one row a wall


@staged
def estimate(matrices: Uniform, values: Array, vectors: Array, potential: Sampled, energies: Array) -> Estimate:
    xp, N, scale = namespace(matrices), matrices.N, matrices.scale
    if matrices.traced_N is None and matrices.size <= _NATIVE_UP_TO and not matrices.channels:
        errors, slopes = native_or(spacing_errors_natively, spacing_errors, matrices, values, vectors, potential)
    else:
        errors, slopes = spacing_errors(matrices, values, vectors, potential)
    errors = scale.unit * passed_up(errors, values)

    flux = scale.unit * summed(squared(slopes), matrices.channels) * N / (matrices.edges[1] - matrices.edges[0])
    rounding = scale.unit * matrices.resolution + 2 * eps() * xp.abs(energies)
    return Estimate(xp.where(xp.isnan(errors), np.inf, errors), rounding, flux)


def _in_matrix_units(potential: Sampled, scale: Scale) -> Sampled:
    return jax.tree.map(lambda V: less(V, scale.floor, potential.channels) / scale.unit, potential)


def spacing_errors_natively(
    matrices: Uniform, values: Array, vectors: Array, potential: Sampled, **options: Any
) -> tuple[Array, Array]:
    close = np.zeros(0) if potential.close is None else potential.close
    given = namespace(matrices).asarray([*matrices.scale, _SAFETY, _FELT, UNRESOLVED_DIP], float)
    arrays = values, vectors, matrices.diagonal, potential.points, potential.middles, close, given
    found = call(Kernel.SPACING_ERRORS, (*arrays, *_tables(matrices.size)), [(3 * len(values),)], **options)[0]
    return found[: len(values)], found[len(values) :].reshape(2, -1)


@functools.lru_cache(maxsize=16)
def _tables(N: int) -> tuple[np.ndarray, ...]:
    """As spacing_errors.h describes them."""
    even_then_odd = np.arange(2 * N).reshape(N, 2).T.ravel()
    steps = np.outer(even_then_odd, np.arange(1, CLOSE_LOOK, 2)) % (4 * CLOSE_LOOK)
    waves = 2 / CLOSE_LOOK * np.cos(np.pi / (2 * CLOSE_LOOK) * np.arange(4 * CLOSE_LOOK))[steps]
    waves = np.ascontiguousarray(waves.reshape(2, N, -1).mT)
    cosines = np.ascontiguousarray(sines.cosines(np, N, N).T[even_then_odd])
    to_middles = np.vstack([sines.to_midpoints(np, N, N), sines.wall_slopes(np, N, N)])
    return to_middles, windows(N, np.arange(1, 2 * N) / 2), waves, cosines


def spacing_errors(matrices: Uniform, values: Array, vectors: Array, potential: Sampled) -> tuple[Array, Array]:
    """The errors in the units of the matrix, and the vectors' slopes at the two walls."""
    xp, N, V = namespace(matrices), matrices.N, _in_matrix_units(potential, matrices.scale)
    columns, highest_felt = matrices.columns(vectors), xp.maximum(values, 0.0) + _FELT * N * N
    felt = jax.tree.map(lambda samples: cut(samples, highest_felt[-1], V.channels), V)
    at_middles = felt.middles if V.channels else xp.minimum(V.middles[:, None], highest_felt[None, :])
    found = defects(V._replace(points=matrices.diagonal), columns, N, at_middles)
    hidden = xp.maximum(values - lowest_hidden_level(felt, N), 0.0)
    errors = _SAFETY * (found.first_order + found.second_order + unseen(felt, columns, N)) + hidden
    return errors, sines.wall_slopes(xp, N, matrices.size) @ columns


@staged
def derivative_errors(
    matrices: Uniform, values: Array, vectors: Array, potential: Sampled, changes: Sampled, *, response: bool
) -> DerivativeErrors:
    """`changes` holds derivatives of the potential, with the direction as a first axis."""
    xp, N, scale = namespace(matrices), matrices.N, matrices.scale
    columns, channels, V = matrices.columns(vectors), matrices.channels, _in_matrix_units(potential, scale)
    highest_felt = xp.maximum(values[-1], 0.0) + _FELT * N * N
    felt = [None if samples is None else cutting(samples, highest_felt, channels) for samples in V]
    fringe = matrices.fringe(vectors, matrices.points)
    kinetic = values - summed(real_product(columns, acting(matrices.diagonal, columns)), channels).sum(axis=0)

    def errors(change: Sampled) -> DerivativeErrors:
        f = Sampled(*(scaled and scaled(samples / scale.unit) for scaled, samples in zip(felt, change, strict=True)))
        found = defects(f, columns, N, f.middles)
        sizes = Sizes.over(f.points, columns, channels, values + scale.floor / scale.unit, kinetic)
        mesh = sizes.relative(found.first_order + unseen(f, columns, N), response * found.second_order)
        size, probability = magnitude(f.points, channels)[:, None], summed(squared(columns), channels)
        walls = cut_off(size, probability, fringe, sizes.first_order)
        return DerivativeErrors(_SAFETY * mesh[None], walls, xp.zeros_like(walls))

    return worst(over_rows(errors, changes))

"""The error of the levels on a uniform mesh.

Collocation leaves no residual at the points, so the residual between them is all of it. The error is its overlap
with the state, plus its square over the kinetic energy at which it oscillates.
"""

from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import Array, eps, namespace, staged

from . import sines
from .collocation import Scale, Uniform

_SAFETY = 3
_FELT = 4  # times the top kinetic energy. In a higher wall the interpolant only rings, so none counts as higher
_WINDOWS = 4  # smooth ones, which keep the overlaps at two jumps of the potential from cancelling


class Estimate(NamedTuple):
    errors: Array  # from the spacing
    rounding: Array
    flux: Array  # p y'^2, one row a wall


@staged
def estimate(
    matrices: Uniform, scale: Scale, values: Array, vectors: Array, middles: Array, energies: Array
) -> Estimate:
    """`middles` is the potential halfway between the points."""
    xp, N = namespace(matrices), matrices.N
    errors = _spacing_errors(matrices, values, vectors, (middles - scale.floor) / scale.unit)
    # A level that may be off by more than its distance to a higher one puts that one's index in doubt.
    passed_up = errors[None, :] - (values[:, None] - values[None, :])
    errors = scale.unit * xp.where(np.tri(len(values), dtype=bool), passed_up, 0.0).max(axis=1)

    slopes = sines.wall_slopes(xp, N, matrices.size) @ vectors
    flux = scale.unit * slopes**2 * N / (matrices.edges[1] - matrices.edges[0])
    rounding = scale.unit * matrices.resolution + 2 * eps() * xp.abs(energies)
    return Estimate(xp.where(xp.isnan(errors), np.inf, errors), rounding, flux)


def _spacing_errors(matrices: Uniform, values: Array, vectors: Array, middles: Array) -> Array:
    xp, N, size = namespace(matrices), matrices.N, matrices.size
    between = sines.to_midpoints(xp, N, size)
    state = between @ vectors
    potential = xp.minimum(middles[:, None], values[None, :] + _FELT * N * N)
    residual = potential * state - between @ (matrices.diagonal[:, None] * vectors)
    windows = xp.cos(np.pi / N * np.outer(np.arange(_WINDOWS), np.arange(size) + 0.5))
    first_order = xp.abs(windows @ (state * residual)).max(axis=0)
    second_order = (residual**2).sum(axis=0) / N / N
    return _SAFETY * (first_order + second_order)

"""The errors of the levels on a uniform mesh, and of their derivatives.

Collocation leaves no residual at the points, so the residual between them is all of it. The error is its overlap
with the state, plus its square over the kinetic energy at which it oscillates.
"""

from typing import NamedTuple

import jax
import numpy as np

from lsfjax._base.arrays import Array, eps, namespace, over_rows, staged
from lsfjax._discrete.derivative_errors import DerivativeErrors, Sizes, cut_off, worst

from . import sines
from .between import Sampled, defects, lowest_hidden_level, unseen
from .collocation import Scale, Uniform

_SAFETY = 3
_FELT = 4  # times the top kinetic energy. In a higher wall the interpolant only rings, so none counts as higher


class Estimate(NamedTuple):
    errors: Array  # from the spacing
    rounding: Array
    flux: Array  # p y'^2, one row a wall


@staged
def estimate(matrices: Uniform, values: Array, vectors: Array, potential: Sampled, energies: Array) -> Estimate:
    xp, N, scale = namespace(matrices), matrices.N, matrices.scale
    errors = _spacing_errors(matrices, values, vectors, _in_matrix_units(potential, scale))
    # A level that may be off by more than its distance to a higher one puts that one's index in doubt.
    passed_up = errors[None, :] - (values[:, None] - values[None, :])
    errors = scale.unit * xp.where(np.tri(len(values), dtype=bool), passed_up, 0.0).max(axis=1)

    slopes = sines.wall_slopes(xp, N, matrices.size) @ vectors
    flux = scale.unit * slopes**2 * N / (matrices.edges[1] - matrices.edges[0])
    rounding = scale.unit * matrices.resolution + 2 * eps() * xp.abs(energies)
    return Estimate(xp.where(xp.isnan(errors), np.inf, errors), rounding, flux)


def _in_matrix_units(potential: Sampled, scale: Scale) -> Sampled:
    return jax.tree.map(lambda V: (V - scale.floor) / scale.unit, potential)


def _spacing_errors(matrices: Uniform, values: Array, vectors: Array, V: Sampled) -> Array:
    xp, N = namespace(matrices), matrices.N
    highest_felt = values + _FELT * N * N
    at_middles = xp.minimum(V.middles[:, None], highest_felt[None, :])
    found = defects(V._replace(points=matrices.diagonal), vectors, N, at_middles)
    felt = jax.tree.map(lambda samples: xp.minimum(samples, highest_felt[-1]), V)
    hidden = xp.maximum(values - lowest_hidden_level(felt, N), 0.0)
    return _SAFETY * (found.first_order + found.second_order + unseen(felt, vectors, N)) + hidden


@staged
def derivative_errors(
    matrices: Uniform, values: Array, vectors: Array, potential: Sampled, changes: Sampled
) -> DerivativeErrors:
    """`changes` holds derivatives of the potential, with the direction as a first axis."""
    xp, N, scale = namespace(matrices), matrices.N, matrices.scale
    highest_felt = values[-1] + _FELT * N * N
    share_felt = jax.tree.map(lambda V: highest_felt / xp.maximum(V, highest_felt), _in_matrix_units(potential, scale))
    fringe = matrices.fringe(vectors, matrices.points)
    kinetic = values - matrices.diagonal @ vectors**2

    def errors(change: Sampled) -> DerivativeErrors:
        f = jax.tree.map(lambda samples, share: samples * share / scale.unit, change, share_felt)
        found, size = defects(f, vectors, N, f.middles[:, None]), xp.abs(f.points)
        typical = size @ xp.abs(vectors) / xp.abs(vectors).sum(axis=0)
        sizes = Sizes.of(size @ vectors**2, typical, values + scale.floor / scale.unit, kinetic)
        mesh = sizes.relative(found.first_order + unseen(f, vectors, N), found.second_order)
        return DerivativeErrors(_SAFETY * mesh[None], cut_off(size[:, None], vectors**2, fringe, sizes.first_order))

    return worst(over_rows(errors, changes))

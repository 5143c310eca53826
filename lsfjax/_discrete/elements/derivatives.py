"""Each element's share of the relative error of the levels' derivatives."""

import jax
import numpy as np

from lsfjax._base.arrays import Array, namespace, over_rows, staged
from lsfjax._discrete.derivative_errors import DerivativeErrors, Sizes, cut_off, worst
from lsfjax._discrete.quadrature import tanh_sinh_points
from lsfjax._problem.samples import Samples

from . import between, estimate
from .fields import Fields
from .sampling import integrable
from .weak_form import Elements

_OCCUPIED = 1e-3  # an element with this much of a state's probability


@staged
def derivative_errors(
    matrices: Elements,
    energies: Array,
    vectors: Array,
    changes: Samples,
    close: Samples,
    moving_knots: Array | None,
    *,
    response: bool,
) -> DerivativeErrors:
    """`changes` and `close` hold derivatives of the coefficients, with the direction as a first axis."""
    xp, fields, x = namespace(matrices), Fields.of(matrices, vectors), tanh_sinh_points(matrices.edges)
    fringe = matrices.fringe(vectors, x.ravel())
    probability = (fields.weights * fields.w * fields.y**2).reshape(fringe.shape)
    fade, close_fade = (_fade(fields, at, moving_knots) for at in (x, between.close_points(matrices.edges)))
    alive = xp.any(fields.y != 0, axis=(1, 2))
    kinetic = fields.integral(fields.p * fields.slope**2)

    def errors(sampled: tuple[Samples, Samples]) -> DerivativeErrors:
        samples = integrable(matrices.edges, Samples(*(xp.where(alive[:, None], f * fade, 0.0) for f in sampled[0])))
        closer = Samples(*(xp.where(alive[:, None, None], f * close_fade, 0.0) for f in sampled[1]))
        change = fields.with_coefficients(samples)
        potential = xp.abs(change.q) + xp.abs(energies[None, None, :] * change.w)
        stiffness = xp.abs(change.p) * fields.slope**2
        magnitude = stiffness + potential * fields.y**2
        typical = fields.integral(potential * xp.abs(fields.y)) / fields.integral(fields.w * xp.abs(fields.y))
        sizes = Sizes.of(fields.integral(magnitude), typical, energies, kinetic)

        unseen = jax.tree.map(lambda f, closely: between.unseen(f, closely).mean, samples, closer)
        first_order = estimate.quadrature(change, energies) + estimate.missed(fields, unseen, energies)
        mesh = sizes.relative(first_order, estimate.truncation(change, fields, energies) if response else 0.0)
        size = (potential / xp.where(fields.w > 0, fields.w, 1.0)).reshape(probability.shape)
        return DerivativeErrors(mesh, cut_off(size, probability, fringe, sizes.first_order))

    return worst(over_rows(errors, (changes, close)))


def _fade(fields: Fields, x: Array, knots: Array | None) -> Array:
    """A smooth factor that vanishes at knots that move.

    A singularity that moves with its knot seems one power stronger when only the parameter is varied. The mesh
    follows the knot, so that power is not there to resolve.
    """
    if knots is None:
        return 1.0
    xp = namespace(fields)
    occupied = fields.by_element(fields.w * fields.y**2)[:, 0] > _OCCUPIED
    after, before = x[..., None] - knots.reshape(*[1] * x.ndim, -1), knots.reshape(*[1] * x.ndim, -1) - x[..., None]
    left, right = (xp.where(side >= 0, side, np.inf).min(axis=-1) for side in (after, before))
    length = xp.minimum(2 * xp.where(occupied, fields.half[:, 0, 0], 0.0).max(), left + right)
    return 1 / (1 + length / left) / (1 + length / right)

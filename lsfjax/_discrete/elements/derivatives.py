"""Each element's share of the relative error of the levels' derivatives."""

import numpy as np

from lsfjax._base.arrays import Array, namespace, over_rows, staged
from lsfjax._base.ordered import search_sorted
from lsfjax._discrete.derivative_errors import DerivativeErrors, Sizes, cut_off, worst
from lsfjax._problem.samples import Samples

from . import estimate
from .fields import Fields
from .levels import unseen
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
    xp, rule, edges = namespace(matrices), matrices.rule, matrices.edges
    fields, x = Fields.of(rule, matrices.half, matrices.samples, matrices.local(vectors)), rule.points(edges)
    fringe = matrices.fringe(vectors, x.ravel())
    probability = (fields.weights * fields.w * fields.y2).reshape(fringe.shape)
    fade, close_x = _fade(fields, x, moving_knots), rule.close_points(edges)
    close_fade = None if close_x is None else _fade(fields, close_x, moving_knots)
    alive = xp.any(fields.y != 0, axis=(1, 2))
    kinetic = fields.integral(fields.p * fields.slope2)

    def errors(sampled: tuple[Samples, Samples]) -> DerivativeErrors:
        samples = integrable(edges, Samples(*(xp.where(alive[:, None], f * fade, 0.0) for f in sampled[0])), rule)
        closer = Samples(*(None if f is None else xp.where(alive[:, None], f * close_fade, 0.0) for f in sampled[1]))
        change = fields.with_coefficients(samples)
        potential = xp.abs(change.q) + xp.abs(energies[None, None, :] * change.w)
        stiffness = xp.abs(change.p) * fields.slope2
        magnitude = stiffness + potential * fields.y2
        typical = fields.integral(potential * xp.abs(fields.y)) / fields.integral(fields.w * xp.abs(fields.y))
        sizes = Sizes.of(fields.integral(magnitude), typical, energies, kinetic)

        between = unseen(matrices, samples, closer)[0]
        first_order = estimate.quadrature(change, energies) + estimate.missed(fields, between, energies)
        mesh = sizes.relative(first_order, estimate.truncation(change, fields, energies) if response else 0.0)
        size = (potential / xp.where(fields.w > 0, fields.w, 1.0)).reshape(probability.shape)
        return DerivativeErrors(mesh, cut_off(size, probability, fringe, sizes.first_order), xp.zeros_like(energies))

    return worst(over_rows(errors, (changes, close)))


def _fade(fields: Fields, x: Array, knots: Array | None) -> Array:
    """A smooth factor that vanishes at knots that move.

    A singularity that moves with its knot seems one power stronger when only the parameter is varied. The mesh
    follows the knot, so that power is not there to resolve.
    """
    if knots is None:
        return 1.0
    xp = namespace(fields)
    occupied = fields.by_element(fields.w * fields.y2)[:, 0] > _OCCUPIED
    piece, ends = search_sorted(knots, x), xp.concatenate([np.array([-np.inf]), knots, np.array([np.inf])])
    left, right = x - ends[piece], ends[piece + 1] - x
    length = xp.minimum(2 * xp.where(occupied, fields.half[:, 0, 0], 0.0).max(), left + right)
    return 1 / (1 + length / left) / (1 + length / right)

"""Each element's share of the relative error of the levels' derivatives."""

import jax
import numpy as np

from lsfjax._base.arrays import Array, namespace, over_rows, staged
from lsfjax._base.ordered import search_sorted
from lsfjax._discrete.columns import acting, magnitude, summed
from lsfjax._discrete.derivative_errors import DerivativeErrors, Sizes, cut_off, worst
from lsfjax._problem.coefficients import Coefficients, at_each_entry

from . import estimate
from .fields import Fields
from .levels import OCCUPIED, unseen
from .sampling import integrable
from .weak_form import Elements


@staged
def derivative_errors(
    matrices: Elements,
    energies: Array,
    vectors: Array,
    changes: Coefficients,
    close: Coefficients,
    moving_knots: Array | None,
    *,
    response: bool,
) -> DerivativeErrors:
    """`changes` and `close` hold derivatives of the coefficients, with the direction as a first axis."""
    xp, rule, edges = namespace(matrices), matrices.rule, matrices.edges
    fields, x = Fields.of(rule, matrices.half, matrices.samples, matrices.local(vectors)), rule.points(edges)
    fringe = matrices.fringe(vectors, x.ravel())
    density = summed(fields.weights * fields.w * fields.y2, fields.channels)
    fade, close_x = _fade(fields, x, moving_knots), rule.close_points(edges)
    close_fade = None if close_x is None else _fade(fields, close_x, moving_knots)
    alive = xp.any(fields.y != 0, axis=(1, 2))
    kinetic = fields.integral(fields.p * fields.slope2)

    def faded(changes: Coefficients, fade: Array) -> Coefficients:
        def one(f: Array) -> Array:
            shown = xp.broadcast_to(alive[:, None] * fade, f.shape[:2])
            return xp.where(at_each_entry(shown > 0, f), f * at_each_entry(shown, f), 0.0)

        return jax.tree.map(one, changes)

    def errors(sampled: tuple[Coefficients, Coefficients]) -> DerivativeErrors:
        samples, closer = integrable(edges, faded(sampled[0], fade), rule), faded(sampled[1], close_fade)
        change, amplitude = fields.with_coefficients(samples), xp.abs(fields.y)
        of_weight = xp.abs(fields.by_column(energies) * change.w)
        acted = acting(xp.abs(samples.q), amplitude) + of_weight * amplitude
        mean = fields.integral(xp.abs(change.p) * fields.slope2 + acted * amplitude)
        sizes = Sizes.of(mean, fields.integral(acted) / fields.integral(fields.w * amplitude), energies, kinetic)

        between = unseen(matrices, samples, closer)[0]
        first_order = estimate.quadrature(change, energies) + estimate.missed(fields, between, energies)
        mesh = sizes.relative(first_order, estimate.truncation(change, fields, energies) if response else 0.0)
        size = magnitude(samples.q, fields.channels)[:, :, None] + of_weight[:, :, : len(energies)]
        size = (size / xp.where(fields.w > 0, fields.w, 1.0)).reshape(fringe.shape)
        walls = cut_off(size, density.reshape(fringe.shape), fringe, sizes.first_order)
        return DerivativeErrors(mesh, walls, xp.zeros_like(energies))

    return worst(over_rows(errors, (changes, close)))


def _fade(fields: Fields, x: Array, knots: Array | None) -> Array:
    """A smooth factor that vanishes at knots that move.

    A singularity that moves with its knot seems one power stronger when only the parameter is varied. The mesh
    follows the knot, so that power is not there to resolve.
    """
    if knots is None:
        return 1.0
    xp = namespace(fields)
    occupied = fields.by_element(fields.w * fields.y2)[:, 0] > OCCUPIED
    piece, ends = search_sorted(knots, x), xp.concatenate([np.array([-np.inf]), knots, np.array([np.inf])])
    left, right = x - ends[piece], ends[piece + 1] - x
    length = xp.minimum(2 * xp.where(occupied, fields.half[:, 0, 0], 0.0).max(), left + right)
    return 1 / (1 + length / left) / (1 + length / right)

"""Each element's share of the relative error of the levels' derivatives."""

import functools
from typing import Any

import jax
import numpy as np

from lsfjax._assemble.columns import magnitude, summed
from lsfjax._assemble.galerkin import Galerkin
from lsfjax._assemble.sampling import integrable
from lsfjax._axes import Elements
from lsfjax._base.arrays import Array, eps, namespace, over_rows
from lsfjax._base.ordered import search_sorted
from lsfjax._eigen import Eigenpairs
from lsfjax._problem.coefficients import Coefficients, at_each_entry
from lsfjax._problem.operator import Operator
from lsfjax._problem.slope_terms import at_wavenumber
from lsfjax._problem.variations import Differentiated, Variations, in_a_still_domain, off_axis_variations, variations_of
from lsfjax._programs import staged

from . import phase
from . import shares as estimate
from .derivatives import ROUNDING_NOISE, DerivativeErrors, Sizes, cut_off, worst
from .fields import OCCUPIED, Fields
from .oversampling import held_drift, oversampled_on, unseen


def unresolved_changes(
    operator: Operator, axis: Elements, differentiated: Differentiated, matrices: Galerkin, pairs: Eigenpairs
) -> DerivativeErrors:
    variations: Any = variations_of(operator, differentiated, axis.singular_ends)
    if variations is None:
        return DerivativeErrors.zero(len(axis.edges) - 1, len(pairs.values))
    off_axis: Any = axis.path and off_axis_variations(operator, differentiated)
    if axis.path:
        variations = functools.partial(axis.path.sampled, variations, off_axis, matrices.factor)
    changes = (
        variations(axis.rule.points(axis.edges)),
        oversampled_on(matrices, variations),
        held_drift(matrices, off_axis),
    )
    moving_breakpoints = operator.geometry.breakpoints if differentiated.mask(operator).geometry.breakpoints else None
    errors = _errors(
        matrices, pairs.values, pairs.vectors, changes, moving_breakpoints, response=differentiated.of_states
    )
    if axis.path:
        sound = axis.path.passes_no_singularity(axis.edges, off_axis, changes[0])
        errors = errors._replace(walls=namespace(sound, errors).where(sound, errors.walls, np.inf))
    if operator.has_shifts and (matrices.periodic or differentiated.of_states):
        of_shift: Any = Variations.of(Operator.common_shift, operator, in_a_still_domain(operator, differentiated))
        changes_of_shift = phase.Shifts.of(of_shift, matrices)
        errors = errors._replace(mesh=errors.mesh + _of_the_phase(matrices, pairs.vectors, changes_of_shift))
    return errors


@staged
def _of_the_phase(matrices: Galerkin, vectors: Array, changes: phase.Shifts) -> Array:
    """The elements' shares of the relative error of the phase's change. `changes` have one row a direction."""
    xp = namespace(matrices, vectors, changes)
    assert matrices.gauge is not None
    fields = Fields.of(matrices.rule, matrices.half, matrices.samples, matrices.local(vectors), matrices.couples_slopes)
    reach = phase.reach(matrices, fields.by_element(fields.density)) ** 0.5
    own = (reach * phase.missed(matrices, phase.Shifts(matrices.gauge.samples, None)).size[:, None]).sum(axis=0)

    def errors(shifts: phase.Shifts) -> Array:
        angles = phase.missed(matrices, shifts)
        size = (reach * angles.size[:, None]).sum(axis=0) + ROUNDING_NOISE * own
        return reach * angles.within[:, None] / xp.where(size > 0, size, eps())[None, :]

    return over_rows(errors, changes).max(axis=0)


@staged
def _errors(
    matrices: Galerkin,
    energies: Array,
    vectors: Array,
    changes: tuple[Coefficients, Coefficients, Array | None],
    moving_breakpoints: Array | None,
    *,
    response: bool,
) -> DerivativeErrors:
    """`changes` holds the coefficients' derivatives, their close samples and their drift, one row a direction."""
    xp, rule, edges = namespace(matrices), matrices.rule, matrices.edges
    slopes, x = matrices.couples_slopes, rule.points(edges)
    fields = Fields.of(rule, matrices.half, matrices.samples, matrices.local(vectors), slopes)
    fringe = matrices.fringe(vectors, x.ravel())
    density = summed(fields.weights * fields.density, fields.channels)
    fade, finer_x = _fade(fields, x, moving_breakpoints), rule.oversampling_points(edges)
    finer_fade = None if finer_x is None else _fade(fields, finer_x, moving_breakpoints)
    alive = xp.any(fields.y != 0, axis=(1, 2))
    kinetic = fields.integral(abs(fields.p) * fields.slope2)

    def as_energy(q: Array) -> Array:
        p, _, w = matrices.samples
        return at_wavenumber(q, xp.sqrt(kinetic.mean() * w / xp.where(p > 0, p, 1.0))) if slopes else q

    def faded(changes: Coefficients, fade: Array) -> Coefficients:
        def one(f: Array) -> Array:
            shown = xp.broadcast_to(alive[:, None] * fade, f.shape[:2])
            return xp.where(at_each_entry(shown > 0, f), f * at_each_entry(shown, f), 0.0)

        return jax.tree.map(one, changes)

    def errors(sampled: tuple[Coefficients, Coefficients, Array | None]) -> DerivativeErrors:
        samples = integrable(edges, faded(sampled[0], fade), rule, matrices.symmetry, slopes)
        closer = faded(sampled[1], finer_fade)
        change, amplitude = fields.with_coefficients(samples), xp.abs(fields.y)
        of_weight = xp.abs(fields.by_column(energies) * change.w)
        acted, on_slopes = fields.acted_on(xp.abs(samples.q), amplitude, xp.abs(fields.slope))
        acted, of_p = acted + of_weight * amplitude, xp.abs(samples.p)[:, :, None] * fields.slope2
        mean = fields.integral(of_p + acted * amplitude + on_slopes * xp.abs(fields.slope))
        sizes = Sizes.of(mean, fields.integral(acted) / fields.integral(abs(fields.w) * amplitude), energies, kinetic)

        between = unseen(matrices, samples, closer, sampled[2])[0]
        first_order = estimate.quadrature(change, energies) + estimate.missed(fields, between, energies)
        mesh = sizes.relative(first_order, estimate.truncation(change, fields, energies) if response else 0.0)
        size = magnitude(as_energy(samples.q), fields.channels)[:, :, None] + of_weight[:, :, : len(energies)]
        size = (size / xp.where(fields.w != 0, abs(fields.w), 1.0)).reshape(fringe.shape)
        walls = cut_off(size, density.reshape(fringe.shape), fringe, sizes.first_order)
        return DerivativeErrors(mesh, walls, xp.zeros_like(energies))

    return worst(over_rows(errors, changes))


def _fade(fields: Fields, x: Array, breakpoints: Array | None) -> Array:
    """A smooth factor that vanishes at breakpoints that move.

    A singularity that moves with its breakpoint seems one power stronger when only the parameter is varied. The mesh
    follows it, so that power is not there to resolve.
    """
    if breakpoints is None:
        return 1.0
    xp = namespace(fields)
    occupied = fields.by_element(fields.density)[:, 0] > OCCUPIED
    piece, ends = search_sorted(breakpoints, x), xp.concatenate([np.array([-np.inf]), breakpoints, np.array([np.inf])])
    left, right = x - ends[piece], ends[piece + 1] - x
    length = xp.minimum(2 * xp.where(occupied, fields.half[:, 0, 0], 0.0).max(), left + right)
    return 1 / (1 + length / left) / (1 + length / right)

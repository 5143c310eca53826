"""The errors of levels on an axis of elements, summed from the shares of the elements."""

import numpy as np

from lsfjax._assemble.columns import acting, summed
from lsfjax._assemble.galerkin import Galerkin
from lsfjax._assemble.sampling import sampler
from lsfjax._axes import Elements
from lsfjax._base.arrays import Array, eps, may_hold, namespace, real_product, running_max, squared
from lsfjax._eigen import Eigenpairs
from lsfjax._native import native_or
from lsfjax._problem.coefficients import Coefficients
from lsfjax._problem.continuation import Continuation, uncertainty
from lsfjax._problem.frobenius import Factored
from lsfjax._problem.operator import Operator
from lsfjax._problem.slope_terms import stiffness_of
from lsfjax._problem.variations import Differentiated
from lsfjax._programs import staged

from . import galerkin_derivatives, phase, shares
from .derivatives import DerivativeErrors
from .fields import OCCUPIED, Fields
from .inside import SAFETY, ComplexLevels, RealLevels
from .oversampling import held_drift, oversampled_on, unseen
from .undefined import undefined

_SUM_ROUNDINGS = 16  # A Rayleigh quotient is off by this many roundings of its terms.
_TYPICAL_ROUNDING = 0.25
_SECOND_ORDER_SAFETY = 4
_DIED_OUT = 25  # A state has died out once it has fallen by this many e-folds from the last occupied element.


def real_levels(
    operator: Operator, axis: Elements, matrices: Galerkin, first: int, values: Array, vectors: Array, surveyed: bool
) -> RealLevels:
    """The elements are oversampled less densely where the caller has `surveyed` the problem itself."""
    oversampled = _oversampled(operator, axis, matrices, surveyed)
    shifts = phase.Shifts.of(operator.common_shift, matrices, surveyed=surveyed) if operator.has_shifts else None
    return _real_levels(matrices, operator.tails, oversampled, shifts, values, vectors, from_the_bottom=first == 0)


def complex_levels(
    operator: Operator, axis: Elements, matrices: Galerkin, values: Array, vectors: Array, surveyed: bool
) -> ComplexLevels:
    drift = held_drift(matrices, operator.off_axis)
    return _complex_levels(
        matrices, operator.tails, _oversampled(operator, axis, matrices, surveyed), drift, values, vectors
    )


def derivative_errors(
    operator: Operator, axis: Elements, differentiated: Differentiated, matrices: Galerkin, pairs: Eigenpairs
) -> DerivativeErrors:
    errors = galerkin_derivatives.unresolved_changes(operator, axis, differentiated, matrices, pairs)
    return errors._replace(undefined=undefined(operator, differentiated, axis.edges, pairs))


def _oversampled(operator: Operator, axis: Elements, matrices: Galerkin, surveyed: bool) -> Coefficients:
    factored = Factored(operator, axis.singular_ends, matrices.factor)
    oversampled = oversampled_on(matrices, sampler(factored, axis), surveyed=surveyed)
    return oversampled if factored.varying else oversampled._replace(p=None, w=None)


def _given(
    matrices: Galerkin,
    tails: tuple[Continuation, ...],
    oversampled: Coefficients,
    drift: Array,
    values: Array,
    vectors: Array,
) -> shares.Given:
    uncertain = abs(matrices.samples.w) * uncertainty(tails, matrices.rule.points(matrices.edges))
    between, dips = unseen(matrices, matrices.samples, oversampled, drift)
    local = matrices.local(vectors)
    return shares.Given(matrices.half, matrices.samples, uncertain, matrices.slivers, between, dips, local, values)


@staged
def _complex_levels(
    matrices: Galerkin,
    tails: tuple[Continuation, ...],
    oversampled: Coefficients,
    drift: Array,
    values: Array,
    vectors: Array,
) -> ComplexLevels:
    given = _given(matrices, tails, oversampled, drift, values, vectors)
    inner = matrices.path.inner if matrices.path else slice(None)
    fields = Fields.of(matrices.rule, matrices.half, matrices.samples, given.local)
    found = shares.errors_by_element(fields, given)
    kinetic = fields.by_element(abs(fields.p) * fields.slope2)[inner].sum(axis=0) / found.probability[inner].sum(axis=0)
    # A condition number magnifies the estimate's own rounding too, and no refinement would remove that.
    errors = namespace(found).maximum(found.error - SAFETY * _SUM_ROUNDINGS * eps() * found.magnitude, 0.0)
    return ComplexLevels(errors, found.irreducible.sum(axis=0), kinetic, found.magnitude)


@staged
def _real_levels(
    matrices: Galerkin,
    tails: tuple[Continuation, ...],
    oversampled: Coefficients,
    shifts: phase.Shifts | None,
    eigenvalues: Array,
    vectors: Array,
    *,
    from_the_bottom: bool,
) -> RealLevels:
    given = _given(matrices, tails, oversampled, None, eigenvalues, vectors)
    xp, terms, local = namespace(matrices), matrices.point_terms, given.local
    if matrices.channels:
        found = shares.shares(given, rule=matrices.rule, couples_slopes=matrices.couples_slopes)
    else:
        found = native_or(shares.shares_natively, shares.shares, given, rule=matrices.rule)
    if shifts is not None:
        of_mesh, of_rounding = phase.errors(matrices, shifts, local)
        found = found._replace(error=found.error + of_mesh, irreducible=found.irreducible + of_rounding / len(local))

    # Summed point by point, the Rayleigh quotient keeps the digits that tiny elements take from the matrix.
    norm = found.probability.sum(axis=0)
    on_edges = xp.concatenate([local[:, 0], local[-1:, 1]])
    at_edges = summed(squared(on_edges), matrices.channels)
    energies = (found.energy.sum(axis=0) + terms @ at_edges) / norm
    if matrices.point_couplings is not None:
        coupled = real_product(on_edges, acting(matrices.point_couplings, on_edges))
        energies = energies + summed(coupled.sum(axis=0), matrices.channels) / norm
    magnitudes = (found.magnitude.sum(axis=0) + xp.abs(terms) @ at_edges) / norm
    errors = found.error / norm[None, :] + found.hidden_well
    rounding = _rounding(energies, magnitudes, eigenvalues) + found.irreducible.sum(axis=0) / norm
    pinning = _pinning(matrices, found.probability)
    energies, rounding = xp.where(pinning[0] > 1, np.nan, energies), rounding + xp.minimum(pinning, 1) ** 2 * magnitudes
    beside_walls, slopes = matrices.at_walls(vectors)
    flux = beside_walls.p[:, None] * squared(slopes).sum(axis=1) / norm
    if matrices.couples_slopes:
        flux = real_product(slopes, stiffness_of(beside_walls) @ slopes).sum(axis=1) / norm[None, :]
    vectors = vectors * (1 / xp.sqrt(norm))[None, :]
    if may_hold(found.decay.sum(axis=0) > _DIED_OUT):
        vectors = matrices.only_on(vectors, _alive(matrices, found))
    errors = xp.where(xp.isnan(errors), np.inf, errors)
    # Where bands touch or channels tie, the mesh's error alone would part them.
    blur = xp.nan_to_num(errors.sum(axis=0), posinf=0) if matrices.periodic or matrices.channels else 0.0
    energies = xp.sort(energies)
    return RealLevels(
        Eigenpairs(energies, vectors, rounding.max(), blur),
        energies,
        span=energies[-1] - (energies[0] if from_the_bottom else xp.minimum(energies[0], matrices.chain.shift.energy)),
        mesh=errors,
        rounding=rounding,
        flux=flux,
        probability=found.probability / norm,
    )


def _alive(matrices: Galerkin, found: shares.Shares) -> Array:
    """For each element and level, whether the state has yet to die out, by WKB.

    Beyond that, the computed state is only rounding and truncation. The box may go on for a million times as far,
    and there a function that grows would turn that noise into a wrong integral or derivative. A state may rise
    again at the ends of a ring, and beside an edge that attracts.
    """
    xp, edge = namespace(matrices), np.arange(len(matrices.edges))
    sources = (matrices.point_terms < 0) | (matrices.periodic & (edge % edge[-1] == 0))
    occupied = (found.probability > OCCUPIED) | (found.allowed > 0) | (sources[1:] | sources[:-1])[:, None]
    decay = xp.where(occupied, 0.0, xp.minimum(found.decay, 2 * _DIED_OUT))
    after = xp.cumsum(decay, axis=0)
    before = after - decay
    from_the_left = before - running_max(xp.where(occupied, after, -np.inf))
    from_the_right = -running_max(xp.where(occupied, -before, -np.inf), reverse=True) - after
    return ~(xp.minimum(from_the_left, from_the_right) > _DIED_OUT)


def _rounding(energies: Array, magnitudes: Array, eigenvalues: Array) -> Array:
    """What rounding did to an eigenvalue in first order, it does to the Rayleigh quotient in second order."""
    xp = namespace(energies)
    first_order = xp.abs(energies - eigenvalues)
    gaps = xp.pad(xp.abs(xp.diff(energies)), 1, constant_values=np.inf)
    second_order = first_order**2 / xp.maximum(xp.minimum(gaps[1:], gaps[:-1]), first_order)
    in_the_sum = eps() * (_SUM_ROUNDINGS * magnitudes + energies[-1] - energies[0])
    return in_the_sum + _SECOND_ORDER_SAFETY * xp.where(first_order > 0, second_order, 0.0)


def _pinning(matrices: Galerkin, probability: Array) -> Array:
    """The rounding of a tiny element's matrix acts as a delta function. This is its strength over each state's own.

    Above one it is a wall, at which the state vanishes, so that its energy shows no sign of it. Beside a true wall it
    does no harm.
    """
    xp, stiffness = namespace(matrices), matrices.samples.p @ matrices.rule.weights / matrices.half
    compliance, (left, right) = 1 / stiffness, matrices.hard_walls
    to_left, to_right = xp.cumsum(compliance), xp.cumsum(compliance[::-1])[::-1]
    to_a_wall = xp.minimum(xp.where(left > 0, to_left, np.inf), xp.where(right > 0, to_right, np.inf))
    noise = _TYPICAL_ROUNDING * eps() * stiffness[:, None]
    return (noise * xp.minimum(to_a_wall[:, None], 1 / (stiffness @ probability)[None, :])).max(axis=0)

"""Each element's share of each level's energy and of its error. Results have the axes (element, level)."""

from typing import Any, NamedTuple

import numpy as np

from lsfjax._assemble.columns import summed
from lsfjax._axes.elements import polynomials as poly
from lsfjax._axes.elements.rules import ElementRule
from lsfjax._base.arrays import Array, adjoint, namespace
from lsfjax._base.hermitian import diagonal, inverse_and_pivots
from lsfjax._native import Kernel, call
from lsfjax._problem.bands import waves_at
from lsfjax._problem.channels import lowest_curve
from lsfjax._problem.coefficients import Coefficients
from lsfjax._problem.slope_terms import Blocks

from .fields import Fields
from .inside import SAFETY

# The spare functions see nearly all of a smooth state's error, but only a tenth of it beside a singularity
# as strong as x^0.6.
_TRUNCATION_SAFETY = 10
_POLE_TIP = 1e-3  # This share of an element at each end may hold the tip of a pole, which is no well.
_BINDING_PHASE = 0.5  # A narrow well with less binds too weakly to matter under a barrier.
_MOST_RADIANS = 0.75 * poly.DEGREE  # Half an element can carry no more of a wave than this.


class Given(NamedTuple):
    """Every array but the last has one row an element."""

    half: Array  # of its length
    samples: Coefficients
    uncertainty: Array  # of q, where a tail is continued past its formula
    slivers: Array  # the length at each end that the quadrature leaves out
    unseen: Coefficients  # the mean of what lies between the points, or None for a coefficient that needs no look
    dips: Array | None  # the deepest of q between them
    local: Array  # the states' coefficients
    energies: Array


class Shares(NamedTuple):
    """The first five are quadratic in the state."""

    probability: Array
    energy: Array
    magnitude: Array  # of the terms of the energy
    error: Array
    irreducible: Array  # the error from slivers and from uncertain tails
    hidden_well: Array  # its depth
    decay: Array  # the WKB exponent across the element
    allowed: Array  # 1 if it has a classically allowed point


class Errors(NamedTuple):
    """The shares that real and complex levels have in common."""

    probability: Array
    magnitude: Array
    error: Array
    irreducible: Array


def errors_by_element(fields: Fields, given: Given) -> Errors:
    energies, kinetic, y2, coupling = given.energies, fields.p * fields.slope2, fields.y2, fields.coupling_energy
    unresolved = quadrature(fields, energies) + missed(fields, given.unseen, energies)
    at_ends = abs(summed(kinetic + fields.excess(energies) * y2 + coupling, fields.channels))
    in_slivers = given.slivers[:, :1] * at_ends[:, 0] + given.slivers[:, 1:] * at_ends[:, -1]
    return Errors(
        probability=fields.by_element(fields.density),
        magnitude=fields.by_element(abs(kinetic) + abs(fields.q) * y2 + abs(coupling)),
        error=_TRUNCATION_SAFETY * truncation(fields, fields, energies) + SAFETY * unresolved,
        irreducible=in_slivers + fields.by_element(given.uncertainty[:, :, None] * y2),
    )


def shares(given: Given, *, rule: ElementRule, couples_slopes: bool = False) -> Shares:
    xp = namespace(given)
    fields = Fields.of(rule, given.half, given.samples, given.local, couples_slopes)
    lowest, local = _of_coupled_slopes(fields, given) if couples_slopes else _of_lowest_curve(fields, given)
    return Shares(
        **errors_by_element(fields, given)._asdict(),
        energy=fields.by_element(fields.p * fields.slope2 + fields.q * fields.y2 + fields.coupling_energy),
        hidden_well=_hidden_wells(lowest, local.wavenumber),
        decay=lowest.by_element(local.decay_rate),
        allowed=1.0 * xp.any(local.is_allowed, axis=1),
    )


class _LocalWaves(NamedTuple):
    """What WKB says at each point, with one column a level."""

    wavenumber: Array  # the largest, in any dip between the points too. It is zero where no wave can go
    decay_rate: Array  # the slowest
    is_allowed: Array


def _of_lowest_curve(fields: Fields, given: Given) -> tuple[Fields, _LocalWaves]:
    """The first result has the coefficients of one channel."""
    if fields.channels:
        fields = fields.with_coefficients(given.samples._replace(q=lowest_curve(given.samples.q)))
    xp, excess = namespace(given), fields.excess(given.energies)
    deepest = excess if given.dips is None else excess - 2 * given.dips[:, :, None]
    wavenumber, rate = (xp.sqrt(xp.where(fields.p > 0, xp.maximum(f, 0.0) / fields.p, 0.0)) for f in (-deepest, excess))
    return fields, _LocalWaves(wavenumber, rate, excess < 0)


def _of_coupled_slopes(fields: Fields, given: Given) -> tuple[Fields, _LocalWaves]:
    """A heavy channel or a spin-orbit term has shorter waves than the lowest curve shows."""
    xp, (p, _, w) = namespace(given), given.samples
    in_dips = 0.0 if given.dips is None else (2 * given.dips / w)[:, :, None]
    waves = waves_at(given.samples, given.energies[None, None, :] + in_dips)
    is_allowed, is_forbidden = ((p > 0)[:, :, None] & (sign * waves.squared > 0) for sign in (1, -1))
    wavenumber, rate = xp.where(is_allowed, waves.largest, 0.0), xp.sqrt(xp.where(is_forbidden, -waves.squared, 0.0))
    return fields.with_coefficients(Coefficients(p, 0 * p, w)), _LocalWaves(wavenumber, rate, is_allowed)


def shares_natively(given: Given, *, rule: ElementRule, **options: Any) -> Shares:
    xp, local, levels = namespace(given), given.local, len(given.energies)
    local = xp.concatenate([local.real, local.imag], axis=2) if np.iscomplexobj(local) else local
    looked = [row for row in (given.dips, given.unseen.q, given.unseen.p, given.unseen.w) if row is not None]
    rows = xp.stack([*given.samples, given.uncertainty, *looked], axis=1)
    lengths = xp.concatenate([given.half[:, None], given.slivers], axis=1)
    constants = np.array([_TRUNCATION_SAFETY, SAFETY, _BINDING_PHASE, _MOST_RADIANS])
    tables = rule.tables
    basis = np.hstack([tables.values, tables.spare_values]), np.hstack([tables.slopes, tables.spare_slopes])
    shared = given.energies, constants, np.stack([rule.weights, rule.halves, _inner_points(rule)]), *basis
    shapes = [(len(local), len(Shares._fields) * levels)]
    found = call(Kernel.SHARES, (local, rows, lengths, *(array[None] for array in shared)), shapes, **options)[0]
    return Shares(*xp.split(found, len(Shares._fields), axis=1))


def truncation(source: Fields, fields: Fields, energies: Array) -> Array:
    """How far the spare functions would lower each level, by second-order perturbation theory.

    The coefficients of `source` couple them to the states: those of the problem, or those of a change to it.
    """
    xp, weights, half, tables = namespace(fields), fields.weights, fields.half, fields.rule.tables
    force, flux = source.from_couplings
    coupling = tables.spare_slopes.T @ (weights * (source.p * fields.slope + flux) / half)
    force = source.excess(energies) * fields.y + force
    coupling = xp.abs(coupling + tables.spare_values.T @ (weights * force))
    stiffness, excess = _softened(fields, energies) if fields.couples_slopes else (fields.p, fields.excess(energies))
    denominator = (tables.spare_slopes**2).T @ (weights * abs(stiffness) / half**2)
    denominator = denominator + (tables.spare_values**2).T @ (weights * xp.maximum(excess.real, 0.0))
    return summed((coupling * (coupling / denominator)).sum(axis=1), fields.channels)


def _softened(fields: Fields, energies: Array) -> tuple[Array, Array]:
    """Each channel's p and q - E w, less what it saves when the other channels and its own slope give way."""
    assert fields.couplings is not None
    xp, levels, (_, mixed, slopes) = namespace(fields), len(energies), Blocks.of(fields.couplings)
    own = fields.p[:, :, ::levels]
    is_sampled = own > 0
    stiffness = slopes + xp.where(is_sampled, own, 1.0)[..., None] * np.eye(fields.channels)[None, None]
    compliance = inverse_and_pivots(stiffness)[0]
    softer, saved = is_sampled / diagonal(compliance), diagonal(adjoint(mixed) @ compliance @ mixed)
    return xp.repeat(softer, levels, axis=2), fields.excess(energies) - xp.repeat(saved, levels, axis=2)


def quadrature(fields: Fields, energies: Array) -> Array:
    """The rule's own estimate of its error."""
    density = fields.p * fields.slope2 + fields.excess(energies) * fields.y2 + fields.coupling_energy
    return abs(summed(fields.rule.halves @ (fields.weights * density), fields.channels))


def missed(fields: Fields, unseen: Coefficients, energies: Array) -> Array:
    """The first-order shift by parts of the coefficients that lie between the points."""
    p, w = (0.0 if values is None else values[:, :, None] for values in (unseen.p, unseen.w))
    potential = 0.0 if unseen.q is None else fields.at_most(unseen.q)
    return fields.by_element(p * fields.slope2 + potential + fields.by_column(abs(energies)) * w * fields.y2)


def _inner_points(rule: ElementRule) -> np.ndarray:
    return np.minimum(rule.from_left, rule.from_right) > _POLE_TIP


def _hidden_wells(fields: Fields, wavenumber: Array) -> Array:
    """The depth of any well that its element is far too long for. Its states are lost, and may lie below these."""
    xp, half = namespace(fields), fields.half[:, 0]
    wavenumber = xp.where(_inner_points(fields.rule)[None, :, None], wavenumber, 0.0)
    phase = fields.by_element(wavenumber)
    allowed_length = fields.by_element(wavenumber > 0)
    mean_wavenumber = phase / xp.where(allowed_length > 0, allowed_length, 1.0)
    depth = mean_wavenumber**2 * fields.by_element(fields.p) / fields.by_element(fields.w)
    return xp.where((phase > _BINDING_PHASE) & (mean_wavenumber * half > _MOST_RADIANS), depth, 0.0)

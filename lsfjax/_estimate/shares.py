"""Each element's share of each level's energy and of its error. Results have the axes (element, level)."""

from typing import Any, NamedTuple

import numpy as np

from lsfjax._assemble.columns import acting, summed
from lsfjax._axes.elements import polynomials as poly
from lsfjax._axes.elements.rules import ElementRule
from lsfjax._base.arrays import Array, namespace
from lsfjax._native import Kernel, call
from lsfjax._problem.channels import lowest_curve
from lsfjax._problem.coefficients import Coefficients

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


def shares(given: Given, *, rule: ElementRule) -> Shares:
    xp, energies = namespace(given), given.energies
    fields = Fields.of(rule, given.half, given.samples, given.local)
    lowest = (
        fields.with_coefficients(given.samples._replace(q=lowest_curve(given.samples.q))) if fields.channels else fields
    )
    excess = lowest.excess(energies)
    return Shares(
        **errors_by_element(fields, given)._asdict(),
        energy=fields.by_element(fields.p * fields.slope2 + fields.q * fields.y2 + fields.coupling_energy),
        hidden_well=_hidden_wells(lowest, excess if given.dips is None else excess - 2 * given.dips[:, :, None]),
        decay=lowest.by_element(xp.sqrt(xp.where(lowest.p > 0, xp.maximum(excess, 0.0) / lowest.p, 0.0))),
        allowed=1.0 * xp.any(excess < 0, axis=1),
    )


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
    coupling = tables.spare_slopes.T @ (weights * source.p * fields.slope / half)
    force = source.excess(energies) * fields.y + source.from_other_channels
    coupling = xp.abs(coupling + tables.spare_values.T @ (weights * force))
    denominator = (tables.spare_slopes**2).T @ (weights * abs(fields.p) / half**2)
    denominator = denominator + (tables.spare_values**2).T @ (weights * xp.maximum(fields.excess(energies).real, 0.0))
    return summed((coupling * (coupling / denominator)).sum(axis=1), fields.channels)


def quadrature(fields: Fields, energies: Array) -> Array:
    """The rule's own estimate of its error."""
    density = fields.p * fields.slope2 + fields.excess(energies) * fields.y2 + fields.coupling_energy
    return abs(summed(fields.rule.halves @ (fields.weights * density), fields.channels))


def missed(fields: Fields, unseen: Coefficients, energies: Array) -> Array:
    """The first-order shift by parts of the coefficients that lie between the points."""
    p, w = (0.0 if values is None else values[:, :, None] for values in (unseen.p, unseen.w))
    potential = 0.0 if unseen.q is None else abs(fields.y) * acting(unseen.q, abs(fields.y))
    return fields.by_element(p * fields.slope2 + potential + fields.by_column(abs(energies)) * w * fields.y2)


def _inner_points(rule: ElementRule) -> np.ndarray:
    return np.minimum(rule.from_left, rule.from_right) > _POLE_TIP


def _hidden_wells(fields: Fields, excess: Array) -> Array:
    """The depth of any well that its element is far too long for. Its states are lost, and may lie below these."""
    xp, half = namespace(fields), fields.half[:, 0]
    inner = _inner_points(fields.rule)[None, :, None]
    wavenumber = xp.sqrt(xp.where(inner & (fields.p > 0), xp.maximum(-excess, 0.0) / fields.p, 0.0))
    phase = fields.by_element(wavenumber)
    allowed_length = fields.by_element(wavenumber > 0)
    mean_wavenumber = phase / xp.where(allowed_length > 0, allowed_length, 1.0)
    depth = mean_wavenumber**2 * fields.by_element(fields.p) / fields.by_element(fields.w)
    return xp.where((phase > _BINDING_PHASE) & (mean_wavenumber * half > _MOST_RADIANS), depth, 0.0)

"""Derivatives that no mesh makes right."""

import jax
import numpy as np

from lsfjax._assemble.columns import magnitude
from lsfjax._axes.elements.following import on_switches
from lsfjax._base.arrays import Array, eps, namespace
from lsfjax._base.ordered import among
from lsfjax._eigen import Eigenpairs
from lsfjax._problem.coefficients import at_each_entry
from lsfjax._problem.functions import switches
from lsfjax._problem.operator import Operator
from lsfjax._problem.slope_terms import at_wavenumber, on_values
from lsfjax._problem.steps import is_a_step
from lsfjax._problem.variations import Differentiated, Variations, variations_of
from lsfjax._programs import staged

_ON_THE_EDGE = 1e-10  # A switch within this share of the box of an edge has none of its own.
_BESIDE_AN_EDGE = 1e-6  # The two sides of an edge are sampled at this share of the shorter element.
_JUMP = 1e-6  # A jump counts from this share of the coefficient, or for q of the span of the levels.
_ACCEPTABLE = 1e-5  # Rounding may spoil this share of a band's curvature.


def undefined(operator: Operator, differentiated: Differentiated, edges: Array, pairs: Eigenpairs) -> Array:
    """For each level, infinity if no mesh would make its derivative right, and else 0."""
    found = np.zeros(len(pairs.values), bool)
    if len(operator.geometry.deltas.places) and operator.switching:
        found = found | _delta_leaves_a_switch(operator, differentiated, edges, pairs.values)
    if len(edges) > 2 and any(jax.tree.leaves(differentiated.mask(operator).functions)):
        found = found | _hides_a_step(operator, differentiated, edges, pairs.values)
    if operator.geometry.wrap and differentiated.order > 1 and not operator.has_complex_levels:
        found = found | _all_but_touching(pairs)
    if operator.masses_differ and differentiated.mask(operator).geometry.conditions:
        # Such a wall would move by another distance for each channel.
        found = found | ((operator.geometry.conditions[:, 1] == 0) & np.array(operator.geometry.robin)).any()
    return namespace(found).where(found, np.inf, 0.0)


def _terms(operator: Operator, x: Array) -> list[Array]:
    """p, q and w, and then any common shift."""
    return [*operator.coefficients(x), *([operator.common_shift(x)] if operator.has_shifts else [])]


def _sizes(operator: Operator, x: Array, span: Array) -> list[Array]:
    """What a step in each of the `_terms` is measured by, at each point."""
    p, q, w = operator.coefficients(x)
    k = (span * w / p) ** 0.5 if operator.has_terms else 1.0
    size = magnitude(on_values(q, operator.couples_slopes), operator.channels) + span * w
    size = at_each_entry(size, q)
    if operator.couples_slopes:
        size = at_wavenumber(size + 0 * q.real, 1 / k)
    return [p, size, w, *([k] if operator.has_shifts else [])]


def _hides_a_step(operator: Operator, differentiated: Differentiated, edges: Array, energies: Array) -> Array:
    """Whether an edge lies on a jump whose movement the formula does not show, or in second order on such a kink.

    Where a kink moves, it is the coefficient's derivative in the parameter that jumps.
    """
    xp, places, widths = namespace(edges), edges[1:-1], edges[1:] - edges[:-1]
    near = _BESIDE_AN_EDGE * xp.minimum(widths[1:], widths[:-1]) + 1e3 * eps() * abs(places)
    variations = variations_of(operator, differentiated) if differentiated.order > 1 else None
    sizes = _sizes(operator, places - near, abs(energies[-1] - energies[0]))

    def relative(x: Array) -> Array:
        parts = [[f[None] for f in _terms(operator, x)], *([variations(x)] if variations else [])]
        rows = [
            f.reshape(len(f), *x.shape, -1) / size.reshape(1, *[1] * (x.ndim - 1), len(size), -1)
            for part in parts
            for f, size in zip(part, sizes, strict=False)
        ]
        return namespace(rows).concatenate([row.transpose(1, 2, 0, 3).reshape(*x.shape, -1) for row in rows], axis=2)

    shown = among(edges, operator.geometry.breakpoints) | on_switches(operator, edges)
    return (is_a_step(relative, places, near, _JUMP) & ~shown[1:-1]).any()


def _delta_leaves_a_switch(operator: Operator, differentiated: Differentiated, edges: Array, energies: Array) -> Array:
    """The two share an edge, so if they may part, the derivative would move both. A kink matters in second order."""
    deltas = operator.geometry.deltas
    near = _ON_THE_EDGE * (edges[-1] - edges[0]) + 4 * eps() * abs(deltas.places)
    x = namespace(near).stack([deltas.places - near, deltas.places + near])
    crossing = switches.crossed(*operator.indicators(x)) & (deltas.unlisted > 0)[:, None]
    if not differentiated.mask(operator).geometry.deltas.places:
        variations = Variations.of(Operator.indicators, operator, differentiated)
        crossing = crossing & (False if variations is None else (variations(deltas.places) != 0).any(axis=0))
    jumps = np.False_
    for f, size in zip(_terms(operator, x), _sizes(operator, x[0], abs(energies[-1] - energies[0])), strict=True):
        jumps = jumps | (abs(f[1] - f[0]) > _JUMP * size).reshape(len(size), -1).any(axis=1)
    return (crossing.any(axis=1) & (jumps | (differentiated.order > 1))).any()


@staged
def _all_but_touching(pairs: Eigenpairs) -> Array:
    """A false coupling c between two bands, by rounding or by the mesh, adds c^2 / gap^3 to their curvature."""
    xp, values = namespace(pairs), pairs.values
    gaps, coupling = xp.abs(values[:, None] - values[None, :]), pairs.resolution + pairs.blur
    spacing = (values[-1] - values[0]) / len(values)
    return xp.any(~pairs.tied & (coupling[:, None] ** 2 * spacing > _ACCEPTABLE * gaps**3), axis=1)

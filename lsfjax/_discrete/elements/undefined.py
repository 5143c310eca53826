"""Derivatives that no mesh makes right."""

import numpy as np

from lsfjax._base.arrays import Array, eps, namespace, staged
from lsfjax._base.ordered import among
from lsfjax._discrete.columns import magnitude
from lsfjax._eigen import Eigenpairs
from lsfjax._problem.equation import Equation
from lsfjax._problem.functions import hides_a_moving_jump, switches
from lsfjax._problem.variations import Differentiated, Variations

_ON_THE_EDGE = 1e-10  # of the box: a switch this close has no edge of its own
_JUMP = 1e-6  # relative to the coefficient, or for q to the span of the levels too
_ACCEPTABLE = 1e-5  # of a band's curvature


def undefined(equation: Equation, differentiated: Differentiated, edges: Array, pairs: Eigenpairs) -> Array:
    """For each level, infinity or 0."""
    found, marks = np.zeros(len(pairs.values), bool), differentiated.marks(equation).functions
    if len(equation.geometry.deltas.places) and equation.switching:
        found = found | _delta_leaves_a_switch(equation, differentiated, edges, pairs.values)
    if any(hides_a_moving_jump(f, marks[name]) for name, f in equation.functions.items()):
        near = _ON_THE_EDGE * (edges[-1] - edges[0]) + 4 * eps() * abs(edges[1:-1])
        jumps = _jumps(equation, edges[1:-1], near, pairs.values)
        found = found | (jumps & ~among(edges[1:-1], equation.geometry.knots)).any()
    if equation.geometry.wrap and differentiated.order > 1:
        found = found | _all_but_touching(pairs)
    return namespace(found).where(found, np.inf, 0.0)


def _delta_leaves_a_switch(equation: Equation, differentiated: Differentiated, edges: Array, energies: Array) -> Array:
    """The two share an edge, so if they may part, the derivative would move both. A kink matters in second order."""
    deltas = equation.geometry.deltas
    near = _ON_THE_EDGE * (edges[-1] - edges[0]) + 4 * eps() * abs(deltas.places)
    x = namespace(near).stack([deltas.places - near, deltas.places + near])
    crossing = switches.crossed(*equation.indicators(x)) & (deltas.own_knots > 0)[:, None]
    if not differentiated.marks(equation).geometry.deltas.places:
        variations = Variations.of(Equation.indicators, equation, differentiated)
        crossing = crossing & (False if variations is None else (variations(deltas.places) != 0).any(axis=0))
    jumps = _jumps(equation, deltas.places, near, energies)
    return (crossing.any(axis=1) & (jumps | (differentiated.order > 1))).any()


def _jumps(equation: Equation, places: Array, near: Array, energies: Array) -> Array:
    """Whether a coefficient jumps within `near` of each place."""
    p, q, w = equation.coupled(namespace(near).stack([places - near, places + near]))
    step, size = (magnitude(f, equation.channels) for f in (q[1] - q[0], q[0]))
    jumps = (abs(p[1] - p[0]) > _JUMP * p[0]) | (abs(w[1] - w[0]) > _JUMP * w[0])
    return jumps | (step > _JUMP * (size + abs(energies[-1] - energies[0]) * w[0]))


@staged
def _all_but_touching(pairs: Eigenpairs) -> Array:
    """A false coupling c between two bands, by rounding or by the mesh, adds c^2 / gap^3 to their curvature."""
    xp, values = namespace(pairs), pairs.values
    gaps, coupling = xp.abs(values[:, None] - values[None, :]), pairs.resolution + pairs.blur
    spacing = (values[-1] - values[0]) / len(values)
    return xp.any(~pairs.tied & (coupling[:, None] ** 2 * spacing > _ACCEPTABLE * gaps**3), axis=1)

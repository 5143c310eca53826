"""Move edges with a jump or a kink that is not listed, and give them the derivatives that autodiff would miss."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from lsfjax._axes.interface import stretched
from lsfjax._base.arrays import Array, eps, freeze, namespace, running_max, traced
from lsfjax._base.ordered import among
from lsfjax._problem.functions import switches
from lsfjax._problem.operator import Operator

_NEAR = 1e-4  # The search puts an edge within this share of the shorter element of its switch.
_NEAR_ROUNDINGS = 1e3
_MOST_PLACES = 8  # A switch with more places is a table's, whose joints cannot be told apart once they have moved.


class Switches(NamedTuple):
    """The edges that lie on a switch of the formula, and the indicator of each."""

    edges: Array
    indicators: Array


NO_SWITCHES = Switches(np.empty(0, int), np.empty(0, int))


def unlisted_switches(operator: Operator, edges: np.ndarray) -> Switches:
    if not operator.switching:
        return NO_SWITCHES
    crossing = np.array(switches_at(operator, edges))
    crossing &= (crossing.sum(axis=0) <= _MOST_PLACES)[None, :] & ~among(edges[1:-1], operator.geometry.breakpoints)[
        :, None
    ]
    inner = np.flatnonzero(crossing.any(axis=1))
    return Switches(1 + inner, crossing[inner].argmax(axis=1))


def on_switches(operator: Operator, edges: Array) -> Array:
    """Whether each edge lies on one."""
    if not operator.switching:
        return False
    crossing = freeze(switches_at(operator, edges))
    return namespace(crossing).pad(crossing.any(axis=1), 1)


def followed_edges(operator: Operator, edges: Array, found: Switches) -> Array:
    """The edges of another problem's mesh, moved onto this one's switches, with all their derivatives."""
    return following_conditions(operator, following_switches(operator, onto_switches(operator, edges, found)))


def onto_switches(operator: Operator, edges: Array, found: Switches) -> Array:
    """The edges of another problem's mesh, stretched onto this one's switches unless those have changed their order."""
    if not (len(found.edges) and operator.switching):
        return edges
    known, breakpoints = freeze((edges, operator.geometry.breakpoints))
    operator = operator.without_derivatives()
    xp = namespace(known, operator, found)
    places, widths = xp.asarray(known)[found.edges], xp.asarray(known[1:] - known[:-1])[found.edges]
    located = switches.located(operator.indicators, places, found.indicators, widths)
    xp = namespace(places, located)
    old, new = xp.concatenate([breakpoints, places]), xp.concatenate([breakpoints, located])
    order = xp.argsort(old)
    sound = xp.all(xp.diff(new[order]) > 0) & xp.all(xp.isfinite(new))
    return edges + freeze(xp.where(sound, stretched(known, old[order], new[order]) - known, 0.0))


def switches_at(operator: Operator, edges: Array) -> Array:
    """For each inner edge, which of the operator's indicators change sign there."""
    xp, widths = namespace(edges), edges[1:] - edges[:-1]
    near = _NEAR * xp.minimum(widths[1:], widths[:-1]) + _NEAR_ROUNDINGS * eps() * xp.abs(edges[1:-1])
    before, after = operator.without_derivatives().indicators(xp.stack([edges[1:-1] - near, edges[1:-1] + near]))
    return switches.crossed(before, after)


def following_switches(operator: Operator, edges: Array) -> Array:
    """The same edges, with the derivatives of that movement."""
    if not (operator.switching and traced(operator.switching, operator.geometry)):
        return edges
    known, breakpoints = freeze((edges, operator.geometry.breakpoints))
    crossing = freeze(switches_at(operator, known))
    listed = among(known, breakpoints)
    on_switch = namespace(crossing).pad(crossing.any(axis=1), 1) & ~listed
    if not traced(on_switch) and not on_switch.any():
        return edges
    moved = jnp.pad(switches.following(operator.indicators, known[1:-1], crossing.argmax(axis=1)) - known[1:-1], 1)
    extra = jnp.where(on_switch, moved - (edges - known), 0.0)
    return edges + _spread(known, extra, on_switch | listed)


def following_conditions(operator: Operator, edges: Array) -> Array:
    """The same edges, with the derivatives in b of a condition a y + b p y' = 0 whose b is zero.

    The end's value is then no unknown. But to second order in b, the condition is that of a hard wall which has
    moved so far that the integral of 1 / p has changed by b / a.
    """
    geometry = operator.geometry
    if not traced(geometry.conditions):
        return edges
    known, moves = freeze(edges), []
    for side, end in ((0, known[0]), (1, known[-1])):
        a, b = geometry.conditions[side]
        hard = geometry.finite[side] & (freeze(b) == 0) & (end == freeze((geometry.low, geometry.high)[side]))
        p = operator.frozen(jnp.asarray(end)).p
        hard &= jnp.isfinite(p) & (p > 0)
        change, place = jnp.where(hard, b, 0.0) / jnp.where(hard, a, 1.0), jnp.where(hard, edges[-side], known.mean())
        halfway: Array = place + change * jnp.where(hard, p, 0.0) / 2
        moves.append(change * operator.curve(halfway).p)
    is_wall = np.isin(np.arange(len(known)), [0, len(known) - 1])
    listed = among(known, freeze(geometry.breakpoints))
    return edges + _spread(known, jnp.zeros(len(known)).at[np.array([0, -1])].set(jnp.stack(moves)), listed | is_wall)


def _spread(x: Array, values: Array, given: Array) -> Array:
    """Interpolate between the `given` entries, so that the tiny elements beside one keep their shape."""
    xp, index = namespace(x, given), np.arange(len(x))
    before = running_max(xp.where(given, index, 0))
    after = -running_max(xp.where(given, -index, -index[-1]), reverse=True)
    x = xp.asarray(x)
    share = (x - x[before]) / xp.where(after > before, x[after] - x[before], 1.0)
    return values[before] + share * (values[after] - values[before])

"""Follow points of a potential in several dimensions down to its minima, each within its own basin.

The steps only compare values, so they follow a well's tail however faint it is.
"""

from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import Array, eps, namespace, running_max, while_loop
from lsfjax._base.hermitian import eigh
from lsfjax._problem.operator import Operator

from .surface import inside

_STEPS = 2.0 ** np.arange(-12, 7)  # A point tries these multiples of its scale on one axis.
_ALONG_NEWTON = 2.0 ** np.array([-6.0, -4, -3, -2, -1, 0, 1, 2, 4])
_MOST_ROUNDS = 14
_SETTLED = 0.02  # A point has settled once it gains less than this share of the local zero-point energy.
_RESCALED = 5  # A scale changes by at most this many octaves at a time.


class Descent(NamedTuple):
    """The state of a descent, with one row a point."""

    x: Array
    values: Array
    scales: Array  # the distance along each axis over which the potential bends a state there
    gain: Array  # by which the last step lowered the value
    moving: Array
    rounds: Array


def descended(operator: Operator, x: Array, scales: Array) -> Descent:
    def step(now: Descent) -> Descent:
        xp, (x, values, scales, bends) = namespace(operator, now), _step_down(operator, now.x, now.values, now.scales)
        gain, zero_point = now.values - values, (operator.stiffness_at(now.x) / scales**2).min(axis=1)
        rescaled = abs(xp.log2(scales / now.scales)).max(axis=1) > _RESCALED
        # In a well's tail the gains are tiny, but they grow.
        moving = (gain > xp.minimum(_SETTLED * zero_point * bends, now.gain)) | rescaled
        return Descent(x, values, scales, gain, now.moving & moving, now.rounds + 1)

    start = Descent(x, inside(operator, x), scales, np.zeros(len(x)), np.ones(len(x), bool), 0)
    return while_loop(lambda now: now.moving.any() & (now.rounds < _MOST_ROUNDS), step, start)


def _step_down(operator: Operator, x: Array, V: Array, scales: Array) -> tuple[Array, ...]:
    """Go to the lowest point on ladders along the axes and along Newton's direction.

    Returns that point, its value, the scales at the old point, and whether all of those were found.
    """
    xp, unit, each = namespace(operator, x, V, scales), np.eye(operator.dims), np.arange(len(x))
    steps = scales[:, :, None] * _STEPS  # with the axes (point, axis, rung)
    shifts = steps[..., None] * np.array([-1, 1])
    values = inside(operator, x[:, None, None, None] + shifts[..., None] * unit[:, None, None])
    rises, rounding = values - V[:, None, None, None], 1e5 * eps() * abs(V)[:, None, None]
    beside_a_wall = (rises == np.inf) & (rises[..., ::-1] < np.inf)  # a state has room on the other side
    bend = abs(xp.where(beside_a_wall, 0.0, rises).sum(axis=3))
    bent = bend > xp.maximum(operator.stiffness_at(x)[..., None] / steps**2, rounding)
    too_short = bend[..., -1] > 2 * bend[..., -2] + rounding[..., 0]  # the ladder, for a soft well
    unbent = xp.where(too_short, len(_STEPS) - 1, np.searchsorted(_STEPS, 1))
    rung = xp.where(bent.any(axis=2), bent.argmax(axis=2), unbent)[..., None]
    scales, beside = xp.take_along_axis(steps, rung, 2)[..., 0], xp.take_along_axis(values, rung[..., None], 2)[:, :, 0]

    values = _before_a_rise(values, V, 2).reshape(*x.shape, -1)
    moves = xp.take_along_axis(shifts.reshape(values.shape), values.argmin(axis=2)[..., None], 2)[..., 0]
    moves = xp.where(xp.isinf(values).all(axis=2), 0.0, moves)[:, None]
    newton = _newton_step(operator, x, V, scales, beside)[:, None] * _ALONG_NEWTON[:, None]
    options = x[:, None] + xp.concatenate([newton, 0 * moves, moves * unit, moves], axis=1)
    by_newton, by_axes = xp.split(inside(operator, options), [len(_ALONG_NEWTON)], axis=1)
    found = xp.concatenate([_before_a_rise(by_newton, V, 1), by_axes], axis=1)
    best = xp.where(found == -np.inf, np.inf, found).argmin(axis=1)
    lowered = found[each, best] < V
    x, V = xp.where(lowered[:, None], options[each, best], x), xp.where(lowered, found[each, best], V)
    return x, V, scales, bent.any(axis=2).all(axis=1)


def _newton_step(operator: Operator, x: Array, V: Array, scales: Array, beside: Array) -> Array:
    """Newton's step, from differences over the `scales`. `beside` holds the values on both sides along each axis."""
    xp, unit = namespace(operator, x, scales), np.eye(operator.dims)
    shifts = scales[:, :, None] * unit
    diagonals = (shifts[:, :, None] + shifts[:, None])[:, :, :, None] * np.array([[-1], [1]])
    corners = inside(operator, x[:, None, None, None] + diagonals)
    second = beside.sum(axis=2) - 2 * V[:, None]
    mixed = (corners.sum(axis=3) - 2 * V[:, None, None] - second[:, :, None] - second[:, None, :]) / 2
    curvatures, modes = eigh(xp.nan_to_num(xp.where(unit > 0, second[:, :, None], mixed), posinf=0, neginf=0))
    slopes = modes.mT @ (beside[..., 1:] - beside[..., :1]) / 2
    curvatures = xp.maximum(abs(curvatures), 1e-9 * abs(curvatures).max(axis=1, keepdims=True))
    return xp.nan_to_num(-scales * (modes @ (slopes / curvatures[..., None]))[..., 0], posinf=0, neginf=0)


def _before_a_rise(values: Array, start: Array, axis: int) -> Array:
    """The values along a ladder, and infinity from its first rise on. A step over a barrier would lose this well."""
    xp = namespace(values, start)
    values = xp.moveaxis(values, axis, 0)
    lowest = -running_max(-xp.minimum(values, start.reshape(-1, *[1] * (values.ndim - 2))))
    risen = running_max(1.0 * (values > lowest + 64 * eps() * abs(lowest))) > 0
    return xp.moveaxis(xp.where(risen, np.inf, values), 0, axis)

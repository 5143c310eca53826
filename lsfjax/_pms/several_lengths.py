"""The PMS lengths on several axes, by Newton's method from a start that sweeps over all scales give."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lsfjax._base.arrays import Array, eps, namespace, over_rows, while_loop
from lsfjax._base.errors import Status, first_failure, flag

from .one_length import doublings, first_minimum
from .trace import Trace

_SWEEP_POINTS = {2: 24, 3: 8, 4: 6}  # The potential's mean takes this many points an axis while the scale is sought.
_CYCLES = 2  # Each axis is swept this many times, in turn.
_LONGEST_STEP, _MOST_STEPS = 0.3, 60  # Newton's method takes steps of at most this in log L, and at most so many.


def _conditions(trace: Trace, s: Array) -> Array:
    """The PMS conditions, which are the derivatives of the trace, each relative to its axis's kinetic term."""
    return trace.slopes(s).mean(axis=0) / trace.kinetic(s)


def log_lengths(frozen: Trace, limits: Array, free: np.ndarray) -> tuple[Array, Array, Array]:
    """log L without derivatives, whether each axis is held at its limit, and a status. Only a `free` one is not."""
    with np.errstate(all="ignore"):
        limit = namespace(limits).log(limits)
        start, status = _swept(frozen.thinned(_SWEEP_POINTS[len(free)]), limit, free)
        return _newton(frozen, start, limit, free, status)


def with_derivatives(trace: Trace, root: Array, limits: Array, held: Array) -> Array:
    """log L, with the derivatives that the implicit function theorem gives it."""
    bounded = jnp.log(jnp.where(held, limits, 1.0))

    def conditions(s: Array) -> Array:
        return jnp.where(held, s - bounded, _conditions(trace, s))

    return lax.custom_root(conditions, root, lambda _, found: found, _solved_linear)


def _swept(trace: Trace, limit: Array, free: np.ndarray) -> tuple[Array, Array]:
    """A start within a factor of two: all lengths together at every scale, and then each alone."""
    ladder, xp = doublings(), namespace(trace.operator, trace.anchor, limit)

    def sweep(s: Array, moving: Array, end: Array) -> tuple[Array, Array]:
        def at(shift: Array) -> Array:
            return xp.where(free, xp.minimum(s + shift * moving, limit), limit)

        low, high, status = first_minimum(ladder, trace(at(ladder[:, None])), end)
        return at((low + high) / 2), status

    def one_axis(state: tuple) -> tuple:
        s, status, turn = state
        moving = xp.arange(len(free)) == xp.asarray(np.flatnonzero(free))[turn % free.sum()]
        s, failed = sweep(s, moving, xp.where(moving, limit - s, np.inf).min())
        return s, first_failure(status * (turn % free.sum() > 0), failed), turn + 1

    # These lengths give each axis the same kinetic energy.
    natural = xp.log(trace.kinetic(np.zeros(len(free)))) / 2
    together = sweep(natural - natural.mean(), free, np.inf)[0]
    return while_loop(lambda state: state[2] < _CYCLES * free.sum(), one_axis, (together, np.int32(0), 0))[:2]


class _Newton(NamedTuple):
    s: Array
    held: Array  # the axes that are not free, or press against the end of the domain
    move: Array
    rising: Array  # whether each condition rises with its own length
    steps: Array


def _newton(trace: Trace, s: Array, limit: Array, free: np.ndarray, status: Array) -> tuple[Array, Array, Array]:
    nudge, unit = eps() ** 0.4, np.eye(len(free))
    precision = eps() ** 0.8 if trace.operator.has_slopes else eps() ** 0.5

    def improve(state: _Newton) -> _Newton:
        slopes = over_rows(lambda s: _conditions(trace, s), state.s - nudge * np.vstack([np.zeros(len(free)), unit]))
        xp, slope = namespace(slopes), slopes[0]
        held = ~free | ((state.s >= limit) & (slope < 0))
        # Far from the root, the logarithm of the virial is much more nearly linear in s.
        jacobian = xp.where(held[:, None], unit, (slope - slopes[1:]).T / nudge)
        residual = xp.where(held, 0.0, xp.where(slope > -2, (slope + 2) * xp.log1p(slope / 2), slope))
        rising = xp.all(xp.diag(jacobian) > 0)
        move = xp.where(
            rising, _inverse(jacobian) @ residual, _LONGEST_STEP * xp.sign(residual) / (1 + state.steps / 4)
        )
        move = move / xp.maximum(abs(move).max() / _LONGEST_STEP, 1.0)
        return _Newton(xp.minimum(state.s - move, limit), held, abs(move).max(), rising, state.steps + 1)

    def unfinished(state: _Newton) -> Array:
        return (state.move > precision * (1 + abs(state.s).max())) & (state.steps < _MOST_STEPS)

    found = while_loop(unfinished, improve, _Newton(s, ~free, np.float64(1), np.False_, 0))
    status = flag(~namespace(found).isnan(found.move), Status.NOT_FINITE, status)
    return found.s, found.held, flag(found.rising & (found.move < math.sqrt(precision)), Status.NO_PMS_MINIMUM, status)


def _solved_linear(linear: Callable[[Array], Array], right: Array) -> Array:
    return _inverse(jax.jacfwd(linear)(jnp.zeros(len(right)))) @ right


def _inverse(matrix: Array) -> Array:
    """The inverse by Gauss and Jordan's elimination, written out, since there are at most four rows."""
    identity = np.eye(len(matrix))
    rows = namespace(matrix).concatenate([matrix, identity], axis=1)
    for index, unit in enumerate(identity):
        rows = rows - (rows[:, index] - unit)[:, None] * (rows[index] / rows[index, index])[None]
    return rows[:, len(matrix) :]

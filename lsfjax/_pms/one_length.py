"""The PMS length on one axis: the first minimum of the trace, sought over all scales and then bracketed."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from lsfjax._base.arrays import Array, eps, namespace, single_precision, while_loop
from lsfjax._base.errors import Status, flag
from lsfjax._programs import staged

from .trace import Trace, masked_sum

# A minimum must stay the lowest over this many doublings of L. The trace of a shallow well may dip once,
# then rise and sink to its asymptote; that dip says nothing about the best box.
_LOOK_AHEAD = 10
_MOST_STEPS = 64
_DIFFERENCE_PRECISION = 1e-9  # The root has this precision if JAX cannot differentiate the potential.


def doublings() -> np.ndarray:
    """The values of log L for L = 1, 2, 4, ... and 1/2, 1/4, ..., which span every scale."""
    most = 40 if single_precision() else 80
    return math.log(2) * np.arange(-most, most + 1)


def _slope(trace: Trace, s: Array) -> Array:
    """The PMS condition is that this derivative of the trace vanishes."""
    return masked_sum(trace.slopes(s), trace.real)


def log_length(frozen: Trace) -> tuple[Array, Array]:
    """log L, without derivatives, and a status."""
    with np.errstate(all="ignore"):
        limit = namespace(frozen.longest).log(frozen.longest)
        s = doublings()
        low, high, status = first_minimum(s, frozen.sweep(namespace(limit).minimum(s, limit)), limit)
        # A finer look first, so that the root is the deepest one where the potential oscillates.
        s = low + (high - low) * np.linspace(0, 1, 25)
        return _newton(frozen, *_around_least(s, frozen.sweep(s)), limit, status)


def with_derivatives(trace: Trace, root: Array) -> Array:
    """log L, with the derivatives that the implicit function theorem gives it."""
    return lax.custom_root(
        lambda s: _slope(trace, s), root, lambda _, found: found, lambda g, y: y / g(jnp.ones_like(y))
    )


@staged
def first_minimum(s: Array, values: Array, limit: Array) -> tuple[Array, Array, Array]:
    """The two `doublings` that bracket the first minimum of the values, and a status."""
    xp, count = namespace(values), len(s) - _LOOK_AHEAD
    defined = ~xp.isnan(values)
    # The first length past the limit stands for the limit itself.
    values = xp.where(defined & (s < limit + (s[1] - s[0])), values, np.inf)
    later = xp.stack([values[step : step + count] for step in range(1, _LOOK_AHEAD + 1)]).min(axis=0)
    rises = later - values[:count] > 64 * eps() * xp.abs(values[:count])
    index = xp.argmax(rises)
    found = xp.any(rises) & (index > 0)
    status = flag(found, Status.NO_PMS_MINIMUM, flag(found | xp.all(defined[:count]), Status.NOT_FINITE))
    index = xp.where(found, index, count // 2)
    s = xp.asarray(s)
    return s[index - 1], xp.minimum(s[index + 1], limit), status


@staged
def _around_least(s: Array, values: Array) -> tuple[Array, Array]:
    xp = namespace(values)
    index = xp.clip(xp.argmin(xp.where(xp.isnan(values), np.inf, values)), 1, len(s) - 2)
    return xp.asarray(s)[index - 1], xp.asarray(s)[index + 1]


class _Newton(NamedTuple):
    s: Array
    low: Array  # the root lies between these two
    high: Array
    error: Array  # about the square of a Newton step, or all of a bisection
    steps: Array


def _newton(trace: Trace, low: Array, high: Array, limit: Array, status: Array) -> tuple[Array, Array]:
    """Newton's method on the slope, falling back on bisection where it would leave the bracket."""
    nudge, precision = eps() ** 0.5, max(4 * eps(), _DIFFERENCE_PRECISION * (not trace.operator.has_slopes))

    def improve(state: _Newton) -> _Newton:
        return _newton_step(state, _slope(trace, state.s - np.array([0, nudge])), nudge)

    def unfinished(state: _Newton) -> Array:
        return (state.error > precision * (1 + abs(state.s))) & (state.steps < _MOST_STEPS)

    root = while_loop(unfinished, improve, _Newton((low + high) / 2, low, high, high - low, 0 * low)).s
    after = namespace(root, limit).minimum(root + eps() ** 0.25, limit)
    return root, _verify(trace.slopes(after), trace.real, status)


@staged
def _verify(slopes: Array, real: Array, status: Array) -> Array:
    """Judge the root by each point's slope just after it."""
    xp = namespace(slopes)
    rise = masked_sum(slopes, real)
    # Where the potential levels off, the trace also dips whenever a single inner point crosses the well.
    pull = xp.where(real, xp.abs(slopes - slopes[0]), 0.0)
    level = xp.abs(slopes[-1] - slopes[0]) + pull[xp.minimum(1, len(slopes) - 1)] < 1e-3 * pull.max()
    accident = level & ((pull > 0.1 * pull.max()).sum() <= 2)
    return flag((rise > 0) & ~accident, Status.NO_PMS_MINIMUM, flag(~xp.isnan(rise), Status.NOT_FINITE, status))


@staged
def _newton_step(state: _Newton, slopes: Array, nudge: Array) -> _Newton:
    xp, (s, low, high, _, steps) = namespace(slopes), state
    low, high = xp.where(slopes[0] < 0, s, low), xp.where(slopes[0] < 0, high, s)
    new = s - slopes[0] * nudge / (slopes[0] - slopes[1])
    bracketed = (new >= low) & (new <= high)
    new = xp.where(bracketed, new, (low + high) / 2)
    move = xp.abs(new - s)
    return _Newton(new, low, high, xp.where(bracketed, move * xp.minimum(10 * (move + nudge), 1.0), move), steps + 1)

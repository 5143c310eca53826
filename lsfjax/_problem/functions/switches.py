"""Where a formula changes from one branch to another, and how that place moves with the parameters.

Autodiff differentiates each branch, and so misses the delta function that a moving jump adds to the first
derivative, and a moving kink to the second. An integral gets that term back if its intervals end on the switch and
move with it. Each switch is a zero of some value of the program, such as a - b for `a < b`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lsfjax._base.arrays import Array, namespace, real_dtype, while_loop
from lsfjax._base.ordered import places_in
from lsfjax._programs.listing import Listing, Step

from .guarded import guarded_values

_NEWTON_STEPS = 3  # each makes one more derivative of the place exact
_LONGEST_ROW = 64  # whose entries are compared with each other
_SECANT_STEPS, _FIRST_STEP = 10, 1e-3


def _from_nearest_entry(table: Array, value: Array, sorter: Array | None = None) -> Array:
    """With a sign that alternates from entry to entry, so that it changes only at the entries."""
    table = table if sorter is None else jnp.asarray(table)[sorter]
    index = places_in(lax.stop_gradient(jnp.asarray(table)), lax.stop_gradient(value))[0]
    return (1 - 2 * (index % 2)) * (value - jnp.asarray(table)[index])


def _from_the_others(a: Array) -> Array:
    """For each entry, by how much it lies above the lowest of the rest."""
    a = jnp.ravel(a)
    return a - jnp.where(np.eye(len(a), dtype=bool), np.inf, a[None, :]).min(axis=1)


def _from_each_other(a: Array, *_: Array) -> Array:
    first, second = np.triu_indices(np.size(a), 1)
    return jnp.ravel(a)[first] - jnp.ravel(a)[second]


_OF_A_ROW: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(("argmin", "reduce_min"), _from_the_others),
    **dict.fromkeys(("argmax", "reduce_max"), lambda a: _from_the_others(-a)),
    "sort": _from_each_other,
}
_TO_INTEGERS = ("convert_element_type", "bitcast_convert_type")  # the second is how JAX reads a sign bit

CHANGES_SIGN: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(("lt", "le", "gt", "ge", "max", "min"), lambda a, b: a - b),
    "searchsorted": _from_nearest_entry,
    **dict.fromkeys(("abs", "sign", "bitcast_convert_type"), lambda a: a),
    **dict.fromkeys(("floor", "ceil", "convert_element_type"), lambda a: namespace(a).sin(np.pi * a)),
    "round": lambda a: namespace(a).cos(np.pi * a),
    "rem": lambda a, b: namespace(a, b).sin(np.pi * a / b),
    "clamp": lambda low, a, high: (a - low) * (high - a),
}


def switching_steps(listing: Listing) -> list[Step]:
    """The largest entry that `logsumexp` takes out and puts back makes no kink, and its `stop_gradient` says so."""
    steps, live = [], set(listing.outputs)
    for step in reversed(listing.steps):
        is_live = step.name != "stop_gradient" and not live.isdisjoint(step.outputs)
        live.update(step.inputs if is_live else ())
        if any(step.varying) and _is_a_switch(step) and (is_live or not step.name.startswith("reduce")):
            steps.append(step)
    return steps[::-1]


def _is_a_switch(step: Step) -> bool:
    if not (step.name in CHANGES_SIGN or step.name in _OF_A_ROW):
        return False
    operand = step.equation.invars[0].aval
    is_real = jnp.issubdtype(operand.dtype, jnp.floating)
    if step.name in _OF_A_ROW:
        return is_real and 1 < operand.size <= _LONGEST_ROW
    return is_real and (step.name not in _TO_INTEGERS or step.result.dtype.kind in "iu")


def indicators(listing: Listing, x: Array, parameters: Sequence[Array]) -> Array:
    """At one point, a row of values of which one changes sign at each switch."""
    values = guarded_values(listing, x, parameters)

    def indicator(step: Step) -> Callable[..., Array]:
        return CHANGES_SIGN.get(step.name) or (_from_each_other if step.result.size > 1 else _OF_A_ROW[step.name])

    with jax.numpy_rank_promotion("allow"):
        rows = [indicator(step)(*(values[i] for i in step.inputs)) for step in switching_steps(listing)]
    return jnp.concatenate([jnp.ravel(row) for row in rows]).astype(real_dtype())


def crossed(before: Array, after: Array) -> Array:
    """Which indicators pass through zero between two points."""
    return (before != after) & (((before <= 0) & (after >= 0)) | ((before >= 0) & (after <= 0)))


class _Secant(NamedTuple):
    x: Array
    before: Array
    value_before: Array
    steps: Array


def located(indicate: Callable[[Array], Array], x: Array, which: Array, scale: Array) -> Array:
    """The zeros of the indicators numbered `which`, by the secant method from the points x."""

    def chosen(at: Array) -> Array:
        rows = indicate(at)
        xp = namespace(rows, which)
        return xp.take_along_axis(rows, xp.minimum(which, rows.shape[1] - 1)[:, None], axis=1)[:, 0]

    def unfinished(state: _Secant) -> Array:
        return (state.steps < _SECANT_STEPS) & (state.x != state.before).any()

    def step(state: _Secant) -> _Secant:
        x, value = state.x, chosen(state.x)
        moved = x - value * (x - state.before) / (value - state.value_before)
        return _Secant(namespace(moved).where(value == state.value_before, x, moved), x, value, state.steps + 1)

    beside = x + _FIRST_STEP * scale
    return while_loop(unfinished, step, _Secant(x, beside, chosen(beside), 0)).x


def following(indicate: Callable[[Array], Array], x: Array, which: Array) -> Array:
    """The points x, with the derivatives that keep the indicator numbered `which` constant at each."""

    def chosen(at: Array) -> Array:
        return jnp.take_along_axis(indicate(at), which[:, None], axis=1)[:, 0]

    x = jnp.asarray(x, real_dtype())
    slope = lax.stop_gradient(jax.grad(lambda at: chosen(at).sum())(x))
    usable = jnp.isfinite(slope) & (slope != 0)
    for _ in range(_NEWTON_STEPS):
        value = jnp.where(usable, chosen(x), 0.0)
        x = x - (value - lax.stop_gradient(value)) / jnp.where(usable, slope, 1.0)
    return x

"""Run a traced program so that its derivatives survive overflow and branches that are not taken.

Far out, -1 / cosh(x / a)^2 is -1 / inf = 0, but the chain rule gives its derivative as inf / inf. And a NaN in the
unused branch of a `where` returns in reverse mode as 0 * NaN. Both have one cure: at each point, a step that
overflows or is undefined counts as a constant. The formula's other terms keep their derivatives.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lsfjax._base.arrays import Array, real_dtype
from lsfjax._programs.elementwise import ELEMENTWISE
from lsfjax._programs.listing import Listing, Step, run

_CAN_OVERFLOW = {"exp", "exp2", "expm1", "sinh", "cosh", "pow", "div"}
_CAN_BE_UNDEFINED = {"log", "log1p", "sqrt", "rsqrt", "cbrt", "asin", "acos", "acosh", "atanh"}
_LINEAR = {"add", "add_any", "sub", "neg", "select_n", "convert_element_type", "copy", "stop_gradient", "real", "imag"}
_CLIPPING = {"max", "min", "clamp", "select_n", "abs", "custom_jvp_call"}
_STAND_IN = 0.5  # an operand at which the other steps are harmless
# As powers of the largest float. A derivative may be far larger than its value, so a step counts as overflowing
# well before it does; but not where the function itself is that large, as a weight may be.
_NEARLY_OVERFLOWING, _LARGE_RESULT = 0.8, 0.3


def guarded_values(listing: Listing, x: Array, parameters: Sequence[Array]) -> list[Array]:
    """Every value of the program at one point."""
    fragile = _downstream(listing, _is_hazard)  # the values that may be infinite or NaN at some points
    if not fragile:
        return run(listing, x, parameters)
    clipped = _downstream(listing, lambda step: step.name in _CLIPPING)

    plain = run(listing, *lax.stop_gradient((x, list(parameters))))
    largest = float(np.finfo(real_dtype()).max)
    size = functools.reduce(lax.max, (_largest(plain[index]) for index in listing.outputs))
    limit = jnp.where(size > largest**_LARGE_RESULT, largest, largest**_NEARLY_OVERFLOWING)
    values = listing.start(x, parameters)
    for step in listing.steps:
        operands = [values[index] for index in step.inputs]
        if _needs_guard(step, fragile):
            results = [_guarded(step, operands, plain, _is_sound(step, plain, limit, fragile, clipped))]
        else:
            results = step.bind(*operands)
        for index, value in zip(step.outputs, results, strict=True):
            values[index] = value
    return values


def _largest(value: Array) -> Array:
    return jnp.abs(value).max() if np.ndim(value) else jnp.abs(value)


def _is_hazard(step: Step) -> bool:
    if step.name == "div":
        return step.varying[1]
    if step.name == "integer_pow":
        return step.equation.params["y"] < 0
    return step.name in _CAN_OVERFLOW | _CAN_BE_UNDEFINED


def _downstream(listing: Listing, is_source: Callable[[Step], bool]) -> set[int]:
    """The values that depend on x through such a step."""
    found: set[int] = set()
    for step in listing.steps:
        if any(step.varying) and (is_source(step) or found.intersection(step.inputs)):
            found.update(step.outputs)
    return found


def _needs_guard(step: Step, fragile: set[int]) -> bool:
    nonlinear = step.name in ELEMENTWISE and step.name not in _LINEAR
    return nonlinear and step.outputs[0] in fragile and step.result.dtype == real_dtype()


def _is_sound(step: Step, plain: list[Array], limit: Array, fragile: set[int], clipped: set[int]) -> Array:
    watched = [plain[index] for index in (*step.inputs, *step.outputs) if index in fragile]
    sound = functools.reduce(lax.bitwise_and, (lax.lt(lax.abs(value), limit) for value in watched))
    if step.name in ("sqrt", "cbrt", "pow") and step.inputs[0] in clipped:
        # The root of something that is held at zero has no slope, though the chain rule says 0 * inf.
        whole_power = step.name == "pow" and plain[step.inputs[1]] % 1 == 0
        sound &= (plain[step.inputs[0]] != 0) | whole_power
    return sound


def _guarded(step: Step, operands: list[Array], plain: list[Array], sound: Array) -> Array:
    """Selecting the operands keeps NaN out of reverse mode, and selecting the result out of forward mode."""
    safe = [jnp.where(sound, a, _STAND_IN) if jnp.result_type(a) == real_dtype() else a for a in operands]
    result = _divide(*safe) if step.name == "div" else step.bind(*safe)[0]
    return jnp.where(sound, result, plain[step.outputs[0]])


@jax.custom_jvp
def _divide(a: Array, b: Array) -> Array:
    return lax.div(a, b)


@_divide.defjvp
def _divide_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """JAX's own rule goes through 1 / b^2, which underflows and drops a term of e^x / (1 + e^x) beyond x = 355."""
    (a, b), (da, db) = primals, tangents
    ratio = _divide(a, b)
    inverse = _divide(jnp.ones_like(b), b)
    return ratio, inverse * (da - ratio * db)

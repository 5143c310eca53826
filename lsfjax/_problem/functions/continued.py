"""Run a traced program at a complex x: the analytic continuation of the branch that it takes at the real part of x.

The program first runs at that real part, as a guide. Comparisons and lookups keep the guide's results, and all other
steps run again on complex numbers. One that has no continuation gives NaN, unless it has levelled off.

The conjugate of f(x) goes on as conj f(conj z), and so do its real and imaginary parts. Newer JAX takes those in every
product of a real and a complex number. A program with such steps runs at z and at conj z side by side.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import wofz

from lsfjax._base.arrays import Array, real_dtype
from lsfjax._programs.elementwise import ELEMENTWISE
from lsfjax._programs.listing import Listing, Step

from .guarded import guarded_values

_PIECEWISE_CONSTANT = {"sign", "floor", "ceil", "round"}
_WITH_THE_CONJUGATE = {
    "real": lambda f, conjugate: (f + conjugate) / 2,
    "imag": lambda f, conjugate: (f - conjugate) / 2j,
    "conj": lambda f, conjugate: conjugate,
}
_EXPONENTIAL = {"exp", "exp2", "expm1", "sinh", "cosh", "pow", "logistic"}
_NEARLY_OVERFLOWING = 0.3  # as a power of the largest float. A step that is beyond it keeps the guide's value
_STAND_IN = 0.5
_FURTHER = 1.5  # times an operand: a step that gives the same there has levelled off


def continued_output(listing: Listing, z: Array, parameters: Sequence[Array]) -> Array:
    """At one point."""
    guide = guarded_values(listing, z.real, parameters)
    mirrored = any(step.name in _WITH_THE_CONJUGATE and any(step.varying) for step in listing.steps)
    values, in_the_mirror = {0: z}, {0: z.conj()}
    runs = [(values, in_the_mirror), (in_the_mirror, values)][: 1 + mirrored]
    large: set[int] = set()  # the values that may overflow
    lacking = without_continuation(listing)
    for step in listing.steps:
        if not values.keys() & set(step.inputs) or step.name in _PIECEWISE_CONSTANT:
            continue
        if not any(jnp.issubdtype(variable.aval.dtype, jnp.inexact) for variable in step.equation.outvars):
            continue
        guides = [guide[index] for index in step.inputs]
        if step.name in _EXPONENTIAL or large & set(step.inputs):
            large.update(step.outputs)
        for own, other in runs:
            operands = [_as_complex(own.get(index, guide[index])) for index in step.inputs]
            if step.name in _WITH_THE_CONJUGATE:
                results = [_WITH_THE_CONJUGATE[step.name](operands[0], other[step.inputs[0]].conj())]
            elif step.outputs[0] in large and step.name in ELEMENTWISE and step.name != "select_n":
                results = [_short_of_overflow(step, operands, guides, guide[step.outputs[0]], lacking)]
            else:
                results = _continued(step, operands, guides, lacking)
            own.update(zip(step.outputs, results, strict=True))
    (output,) = listing.outputs
    return jnp.where(z.imag == 0, guide[output], _as_complex(values.get(output, guide[output])))


def without_continuation(listing: Listing) -> set[str]:
    """The names of the steps that have none, as far as the program has been run."""
    return listing.notes.setdefault(without_continuation, set())


def _as_complex(value: Array) -> Array:
    inexact = jnp.issubdtype(jnp.result_type(value), jnp.inexact)
    return jnp.asarray(value, jax.dtypes.canonicalize_dtype(complex)) if inexact else value


def _short_of_overflow(
    step: Step, operands: list[Array], guides: list[Array], guided: Array, lacking: set[str]
) -> Array:
    """1 / inf is 0 for real numbers, but NaN for complex ones."""
    limit = float(np.finfo(real_dtype()).max) ** _NEARLY_OVERFLOWING
    sound = lax.stop_gradient(sum(abs(value) for value in (*guides, guided))) < limit
    if step.name == "logistic":
        sound &= abs(guides[0]) < np.log(limit)
    safe = [jnp.where(sound, value, _STAND_IN) for value in operands]
    return jnp.where(sound, _continued(step, safe, guides, lacking)[0], guided)


def _continued(step: Step, operands: list[Array], guides: list[Array], lacking: set[str]) -> list[Array]:
    """A step that has no continuation adds its name to `lacking`."""
    first = operands[0]
    match step.name:
        case "abs" if jnp.iscomplexobj(guides[0]):
            return [first * np.nan]
        case "abs":
            return [jnp.where(guides[0] < 0, -first, first)]
        case "max" | "min":
            return [jnp.where((guides[0] > guides[1]) == (step.name == "max"), *operands)]
        case "clamp":
            low, value, high = guides
            return [jnp.where(value < low, first, jnp.where(value > high, operands[2], operands[1]))]
        case "rem":
            return [first - operands[1] * jnp.trunc(guides[0] / guides[1])]
        case "complex":
            return [first + 1j * operands[1]]
        case "convert_element_type":
            return [first]
        case "logistic":
            return [1 / (1 + jnp.exp(-first))]
        case "erf" | "erfc":
            side = jnp.where(guides[0] < 0, -1, 1)  # on which Faddeeva's function is small and accurate
            tail = side * jnp.exp(-first * first) * wofz(1j * side * first)
            return [side - tail if step.name == "erf" else 1 - side + tail]
        case "cbrt":
            return [jnp.sign(guides[0]) * (jnp.sign(guides[0]) * first) ** (1 / 3)]
        case "dot_general":
            return [lax.dot_general(first, operands[1], step.equation.params["dimension_numbers"])]
    try:
        if not any("jaxpr" in name or name == "branches" for name in step.equation.params):
            return step.bind(*operands)
    except (TypeError, NotImplementedError):  # JAX has this step for real numbers only
        pass
    lacking.add(step.name)
    moved = [
        value * _FURTHER if varies and jnp.iscomplexobj(new) else value
        for value, new, varies in zip(guides, operands, step.varying, strict=True)
    ]
    pairs = zip(step.bind(*guides), step.bind(*moved), strict=True)
    return [
        _as_complex(jnp.where(here == there, here, np.nan)) if jnp.issubdtype(here.dtype, jnp.inexact) else here
        for here, there in pairs
    ]

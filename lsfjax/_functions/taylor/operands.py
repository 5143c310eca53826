"""The operands of a step, which are series or plain arrays, and the rules that need no state."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from lsfjax._base.arrays import Array, namespace, traced

from . import series
from .steps import call, computed, inexact

_PADDED_TO = 24  # terms, enough for the paper's order 20


@dataclasses.dataclass(frozen=True)
class Series:
    """A value that depends on t. Any other value is a plain array."""

    terms: Array


def linear(step: Any, operands: list[Any]) -> list[Any]:
    """Term by term. Integer operands are indices."""
    arrays, axes, count = [], [], count_of(operands)
    for operand, variable in zip(operands, step.invars, strict=True):
        arrays.append(_padded(terms_of(operand, count, variable.aval.shape)) if inexact(variable.aval) else operand)
        axes.append(0 if inexact(variable.aval) else None)
    return [Series(terms[:count]) for terms in computed(jax.vmap(lambda *values: call(step, values), axes), arrays)]


def contraction(step: Any, a: Any, b: Any) -> Array:
    def dot(a: Array, b: Array) -> list[Array]:
        return call(step, [a, b])

    count = count_of([a, b])
    if not isinstance(b, Series):
        return computed(jax.vmap(dot, (0, None)), [_padded(a.terms), b])[0][:count]
    if not isinstance(a, Series):
        return computed(jax.vmap(dot, (None, 0)), [a, _padded(b.terms)])[0][:count]
    pairs = computed(jax.vmap(jax.vmap(dot, (None, 0)), (0, None)), [_padded(a.terms), _padded(b.terms)])[0]
    return namespace(pairs).stack([pairs[np.arange(k + 1), k - np.arange(k + 1)].sum(axis=0) for k in range(count)])


def _padded(terms: Array) -> Array:
    """JAX compiles an operation for each length, and every derivative rule on the way makes a series shorter."""
    return namespace(terms).pad(terms, [(0, -len(terms) % _PADDED_TO), *[(0, 0)] * (terms.ndim - 1)])


def power(base: Array, exponent_terms: Array | None, exponent: Any) -> Array:
    xp = namespace(base)
    if exponent_terms is not None:
        return series.exp(series.product(exponent_terms, series.log(base, xp.log(base[0]))))
    if not traced(exponent) and np.isrealobj(exponent) and np.all(exponent % 1 == 0):
        distinct, which = np.unique(exponent, return_inverse=True)
        return chosen(which.reshape(np.shape(exponent)), [series.whole_power(base, int(n)) for n in distinct])
    return series.power(base, exponent, base[0] ** exponent)


def chosen(which: Array, cases: list[Array]) -> Array:
    xp, result = namespace(which, cases), cases[0]
    which = xp.broadcast_to(which, result.shape[1:])[None].astype(np.int32)
    for number, case in enumerate(cases[1:], 1):
        result = xp.where(which == number, case, result)
    return result


def terms_of(value: Any, count: int, shape: tuple[int, ...]) -> Array:
    """Any value as a series of this length and shape."""
    if not isinstance(value, Series):
        return series.constant(namespace(value).broadcast_to(value, shape), np.empty((count, *shape)))
    terms = value.terms.reshape(count, *[1] * (len(shape) + 1 - value.terms.ndim), *value.terms.shape[1:])
    return namespace(terms).broadcast_to(terms, (count, *shape))


def count_of(operands: Sequence[Any]) -> int:
    return next(len(operand.terms) for operand in operands if isinstance(operand, Series))


def at_zero(value: Any) -> Array:
    return value.terms[0] if isinstance(value, Series) else value


def known_zero(value: Any) -> bool:
    return not isinstance(value, Series) and not traced(value) and not np.any(value)

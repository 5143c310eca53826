"""Derivatives at known values, with nothing compiled.

Under `grad` alone JAX would compile each step of a function, and again each step of its derivative. Here the whole
function is one primitive instead. Its derivative, its transpose and its batch are that same primitive on another
function, which JAX's own rules make from the first. So the derivatives are JAX's, to any order, but NumPy runs them.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from lsfjax._base.arrays import Array
from lsfjax._base.modes import standard_modes

from .listing import Listing, Store, type_of
from .on_host import run_on_arrays

_on_host = Primitive("on_host")
_on_host.multiple_results = True


class Call:
    """A function from arrays to a list of arrays. It is traced and listed once, and so is each that is made from it."""

    def __init__(self, function: Callable[..., Sequence[Array]], inputs: Sequence[Any], types: Sequence[Any]) -> None:
        self.function, self.inputs, self.types = standard_modes()(function), list(inputs), list(types)
        self._made = Store()

    @functools.cached_property
    def listing(self) -> Listing:
        return Listing.of_arrays(jax.make_jaxpr(self.function)(*self.inputs))

    def made(
        self, key: Any, function: Callable[..., Sequence[Array]], inputs: Sequence[Any], types: Sequence[Any]
    ) -> "Call":
        return self._made.get(key, lambda: Call(function, inputs, types))


@dataclasses.dataclass(frozen=True, eq=False)
class Bound:
    """A call with its first arguments, which have no derivatives. Call it on the others."""

    call: Call
    held: Sequence[Array]
    known: Sequence[Array] | None = None  # its results, if it will be called only on the values that gave them

    def __call__(self, *arguments: Array) -> list[Array]:
        return _on_host.bind(*arguments, bound=self)

    def run(self, *arguments: Array) -> list[jax.Array]:
        with np.errstate(all="ignore"):
            results = self.known or run_on_arrays(self.call.listing, *self.held, *arguments)
            pairs = zip(results, self.call.types, strict=True)
            return jax.device_put([np.array(np.broadcast_to(a, like.shape), like.dtype) for a, like in pairs])

    def of_function(
        self, key: Any, make: Callable[..., Sequence[Array]], types: Sequence[Any], *arguments: Array
    ) -> list[Array]:
        """`make(function, *arguments)`, in which `function` takes the arguments that are not held."""
        whole, count = self.call.function, len(self.held)

        def function(*values: Array) -> Sequence[Array]:
            return make(functools.partial(whole, *values[:count]), *values[count:])

        inputs = [*self.call.inputs[:count], *map(type_of, arguments)]
        return Bound(self.call.made((key, *inputs[count:]), function, inputs, types), self.held)(*arguments)


def dependent_part(closed: Any, held: int) -> tuple[Call, list[int]]:
    """The outputs of a closed jaxpr that have a derivative in its inputs beyond the first `held`, and their places."""
    listing = Listing(getattr(closed, "jaxpr", closed), closed.consts, plain=False, pointwise=False)
    moving = set(range(1 + held, 1 + len(closed.in_avals)))
    for step in listing.steps:
        if step.name != "stop_gradient" and not moving.isdisjoint(step.inputs):
            outputs = zip(step.outputs, step.equation.outvars, strict=True)
            moving.update(index for index, made in outputs if jax.dtypes.issubdtype(made.aval.dtype, np.inexact))
    rows = [row for row, index in enumerate(listing.outputs) if index in moving]

    def dependent(*values: Array) -> list[Array]:
        outputs = jaxpr_as_fun(closed)(*values)
        return [outputs[row] for row in rows]

    types = [closed.out_avals[row].update(weak_type=False) for row in rows]
    return Call(dependent, list(map(type_of, closed.in_avals)), types), rows


def only(function: Callable[..., Any], arguments: Sequence[Array], free: Sequence[bool]) -> Callable[..., Any]:
    """The function of the `free` arguments, with the others held."""

    def of_the_free(*values: Array) -> Any:
        given = iter(values)
        return function(*(next(given) if is_free else held for held, is_free in zip(arguments, free, strict=True)))

    return of_the_free


def chosen(items: Sequence[Any], wanted: Sequence[bool]) -> list[Any]:
    return [item for item, is_wanted in zip(items, wanted, strict=True) if is_wanted]


def _jvp(primals: Sequence[Array], tangents: Sequence[Array], *, bound: Bound) -> tuple[list[Array], list[Array]]:
    count, moving = len(primals), tuple(type(tangent) is not ad.Zero for tangent in tangents)

    def change(function: Callable[..., Any], *values: Array) -> list[Array]:
        at, direction = values[:count], list(values[count:])
        return jax.jvp(only(function, at, moving), chosen(at, moving), direction)[1]

    key = "change", moving
    return bound(*primals), bound.of_function(key, change, bound.call.types, *primals, *chosen(tangents, moving))


def _transpose(cotangents: Sequence[Array], *arguments: Array, bound: Bound) -> list[Array | None]:
    linear, used = tuple(map(ad.is_undefined_primal, arguments)), tuple(type(one) is not ad.Zero for one in cotangents)
    if not any(used):
        return [None] * len(arguments)
    types = [argument.aval.update(weak_type=False) for argument in chosen(arguments, linear)]

    def pulled_back(function: Callable[..., Any], *values: Array) -> list[Array]:
        given = iter(values)
        of_the_linear = only(function, [None if is_linear else next(given) for is_linear in linear], linear)
        return list(jax.linear_transpose(lambda *free: chosen(of_the_linear(*free), used), *types)(list(given)))

    others = chosen(arguments, [not is_linear for is_linear in linear])
    results = iter(
        bound.of_function(("transpose", linear, used), pulled_back, types, *others, *chosen(cotangents, used))
    )
    return [next(results) if is_linear else None for is_linear in linear]


def _batch(arguments: Sequence[Array], axes: Sequence[int | None], *, bound: Bound) -> tuple[list[Array], list[int]]:
    size = next(argument.shape[axis] for argument, axis in zip(arguments, axes, strict=True) if axis is not None)
    types, axes = [like.update(shape=(size, *like.shape)) for like in bound.call.types], tuple(axes)

    def batch(function: Callable[..., Any], *values: Array) -> list[Array]:
        return jax.vmap(function, axes)(*values)

    return bound.of_function(("batch", axes), batch, types, *arguments), [0] * len(types)


_on_host.def_impl(lambda *arguments, bound: bound.run(*arguments))
_on_host.def_abstract_eval(lambda *_, bound: bound.call.types)
ad.primitive_jvps[_on_host] = _jvp
ad.primitive_transposes[_on_host] = _transpose
batching.primitive_batchers[_on_host] = _batch
mlir.register_lowering(
    _on_host, mlir.lower_fun(lambda *arguments, bound: bound.call.function(*map(jnp.asarray, bound.held), *arguments))
)

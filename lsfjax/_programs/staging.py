"""Choose how a numerical function runs, by what is known of its arguments."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from lsfjax._base.arrays import Array, freeze, is_plain, traced, under_grad_alone
from lsfjax._base.modes import standard_modes

from .derivatives import Bound, Call, dependent_part
from .listing import once, type_of

F = TypeVar("F", bound=Callable[..., Any])


def staged(function: F) -> F:
    """Plain NumPy for known values, even under `grad`, and else `jax.jit`. Keyword-only arguments are static."""
    code = function.__code__
    static = code.co_varnames[code.co_argcount : code.co_argcount + code.co_kwonlyargcount]
    compiled = jax.jit(function, static_argnames=static)

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        leaves = jax.tree_util.tree_leaves(args)
        if not all(map(is_plain, leaves)):
            if traced(leaves):
                with standard_modes():
                    return differentiated_on_host(compiled, *args, values=call, **options)
            args = freeze(args)
        with np.errstate(all="ignore"):
            return function(*args, **options)

    return cast(F, call)


def part_of(array: Array, *key: slice | int) -> Array:
    """`array[key]`, which JAX would compile even outside `jit`."""
    bounds = tuple((one.start, one.stop, one.step) if isinstance(one, slice) else one for one in key)
    return differentiated_on_host(_part, array if traced(array) else freeze(array), bounds=bounds)


def _part(array: Array, *, bounds: tuple) -> Array:
    return array[tuple(slice(*one) if isinstance(one, tuple) else one for one in bounds)]


def differentiated_on_host(
    function: Callable[..., Any], *args: Any, values: Callable[..., Any] | None = None, **options: Any
) -> Any:
    """`function(*args, **options)`. Under `grad` alone, it and its derivatives compile nothing.

    The function must close over nothing that changes, since it is traced only once for the `options` and for arguments
    of these shapes. `values` may be a quicker way to its result on known arguments.
    """
    if not under_grad_alone(args):
        return function(*args, **options)
    leaves, structure = jax.tree.flatten(args)
    known, is_live = freeze(leaves), tuple(map(traced, leaves))
    order, held = np.argsort(is_live, kind="stable").tolist(), is_live.count(False)

    def of_leaves(*in_order: Array) -> Any:
        return function(*jax.tree.unflatten(structure, [in_order[at] for at in np.argsort(order)]), **options)

    def trace() -> tuple[Call, list[int], Any]:
        closed, shapes = jax.make_jaxpr(of_leaves, return_shape=True)(*(type_of(leaves[index]) for index in order))
        return *dependent_part(closed, held), jax.tree.structure(shapes)

    result = (values or function)(*jax.tree.unflatten(structure, known), **options)
    call, rows, layout = once(trace, (function, is_live, *options.items()), args)
    results = layout.flatten_up_to(result)
    if rows:
        bound = Bound(call, [known[index] for index in order[:held]], [results[row] for row in rows])
        for row, value in zip(rows, bound(*(leaves[index] for index in order[held:])), strict=True):
            results[row] = value
    return layout.unflatten(results)

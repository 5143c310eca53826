"""Put off the choice between ways to compute the same thing, until it is known where it runs and what is read of it.

JAX would trace every way at once, as `lax.platform_dependent` does, and most of the time of a first call would go to
code that is then thrown away. Here only the usual way is traced, and any other when it is chosen.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval

from lsfjax._base.arrays import Array, inside_jit
from lsfjax._base.modes import standard_modes

from .derivatives import Bound, Call, chosen, only
from .listing import type_of

_deferred = Primitive("deferred")
_deferred.multiple_results = True

Flat = Callable[..., Sequence[Array]]


@dataclasses.dataclass(frozen=True, eq=False)
class _Others:
    """The other ways, as functions from a list of arrays to a list of arrays."""

    off_the_cpu: Flat | None
    leaner: Flat | None
    dropped: tuple[bool, ...]  # the results that the leaner way does not give

    def each(self, change: Callable[[Flat], Flat]) -> "_Others":
        return _Others(self.off_the_cpu and change(self.off_the_cpu), self.leaner and change(self.leaner), self.dropped)


def deferred(
    usual: Callable[..., Any],
    *arguments: Any,
    off_the_cpu: Callable[..., Any] | None = None,
    leaner: Callable[..., Any] | None = None,
    dropped: tuple[int, ...] = (),
) -> Any:
    """`usual(*arguments)`, which other functions may replace. None may close over a traced value.

    `leaner` replaces it on a CPU once the program is complete, unless it is differentiated or any of the results at the
    places `dropped` is read. It must give placeholders for those, and is given only the arguments that it reads.
    """
    if jax.sharding.get_abstract_mesh().manual_axes:  # what `shard_map` knows is gone by the time of the choice
        return lax.platform_dependent(*arguments, cpu=usual, default=off_the_cpu) if off_the_cpu else usual(*arguments)
    leaves, structure = jax.tree.flatten(arguments)

    def flat(function: Callable[..., Any]) -> Flat:
        return standard_modes()(lambda *values: jax.tree.leaves(function(*jax.tree.unflatten(structure, values))))

    closed, shapes = jax.make_jaxpr(usual, return_shape=True)(*arguments)
    is_dropped = tuple(place in dropped for place in range(len(closed.out_avals)))
    results = _deferred.bind(*leaves, jaxpr=closed, others=_Others(off_the_cpu, leaner, is_dropped).each(flat))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def if_it_is_read(function: Callable[..., Any], *arguments: Any, like: Any) -> Any:
    """`function(*arguments)`, which under `jit` is not even traced unless its result, a pytree `like` this, is read."""
    if not inside_jit() or jax.sharding.get_abstract_mesh().manual_axes:
        return function(*arguments)
    (leaves, structure), (results, layout) = jax.tree.flatten(arguments), jax.tree.flatten(like)
    types = [jax.core.ShapedArray(one.shape, one.dtype) for one in map(type_of, results)]

    def flat(*values: Array) -> list[Array]:
        return jax.tree.leaves(function(*jax.tree.unflatten(structure, values)))

    return jax.tree.unflatten(layout, Bound(Call(flat, list(map(type_of, leaves)), types), [])(*leaves))


def _on_a_cpu(*arguments: Array, jaxpr: Any, others: _Others) -> Sequence[Array]:
    return jaxpr_as_fun(jaxpr)(*arguments)


def _elsewhere(*arguments: Array, jaxpr: Any, others: _Others) -> Sequence[Array]:
    results = (others.off_the_cpu or jaxpr_as_fun(jaxpr))(*arguments)
    return [jax.numpy.asarray(result, like.dtype) for result, like in zip(results, jaxpr.out_avals, strict=True)]


def _jvp(primals: Sequence[Array], tangents: Sequence[Array], *, jaxpr: Any, others: _Others) -> Any:
    """A function that is differentiated must be one that runs anywhere."""
    moving = [type(tangent) is not ad.Zero for tangent in tangents]
    return jax.jvp(only(jaxpr_as_fun(jaxpr), primals, moving), chosen(primals, moving), chosen(tangents, moving))


def _batch(arguments: Sequence[Array], axes: Sequence[int | None], *, jaxpr: Any, others: _Others) -> Any:
    batched = functools.partial(jax.vmap, in_axes=tuple(axes))
    closed = jax.make_jaxpr(batched(jaxpr_as_fun(jaxpr)))(*arguments)
    return _deferred.bind(*arguments, jaxpr=closed, others=others.each(batched)), [0] * len(closed.out_avals)


def _pruned(used: Sequence[bool], *given: Any) -> tuple[list[bool], Any]:
    """JAX's rule for dropping what is not read. Newer versions pass more before the equation."""
    equation = given[-1]
    usual, others, inputs = equation.params["jaxpr"], equation.params["others"], equation.invars
    if not any(used):
        return [False] * len(inputs), None
    if others.leaner is None or any(chosen(used, others.dropped)):
        return [True] * len(inputs), equation
    lean: Any = jax.make_jaxpr(others.leaner)(*usual.in_avals)
    read = [True] * len(inputs)
    if others.off_the_cpu is None:
        read = partial_eval.dce_jaxpr(getattr(lean, "jaxpr", lean), [True] * len(used))[1]
        unread = [np.broadcast_to(np.zeros((), like.dtype), like.shape) for like in usual.in_avals]
        lean = jax.make_jaxpr(only(jaxpr_as_fun(lean), unread, read))(*chosen(usual.in_avals, read))
    settings = {"jaxpr": lean, "others": dataclasses.replace(others, leaner=None)}
    return list(read), equation.replace(invars=chosen(inputs, read), params=settings)


_deferred.def_impl(lambda *arguments, **ways: jax.jit(functools.partial(_deferred.bind, **ways))(*arguments))
_deferred.def_abstract_eval(lambda *_, jaxpr, others: jaxpr.out_avals)
ad.primitive_jvps[_deferred] = _jvp
batching.primitive_batchers[_deferred] = _batch
partial_eval.dce_rules[_deferred] = _pruned
mlir.register_lowering(_deferred, mlir.lower_fun(_on_a_cpu), platform="cpu")
mlir.register_lowering(_deferred, mlir.lower_fun(_elsewhere))

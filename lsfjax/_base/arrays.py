"""Run the same array code on NumPy when its input is known, and on JAX when it is traced.

One small eigenproblem takes milliseconds to solve and seconds to compile. So the numerical code takes its
array module from `namespace`: an ordinary call compiles nothing of ours, whatever the mesh size, while
`jit`, `vmap` and `grad` see pure JAX. NumPy works in float64 always; `eps` is the precision of the samples.
"""

import dataclasses
import functools
import math
import os
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import get_opaque_trace_state

from .members import NUMPY, PerMember, known_array, turn_of, with_member_axis

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

_SINGLE, _DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
_SINGLE_EPS, _DOUBLE_EPS = float(np.finfo(_SINGLE).eps), float(np.finfo(_DOUBLE).eps)
_WIDEST = {"f": np.float64, "c": np.complex128}

Array = Any
"""A number, a NumPy array, a JAX array or a tracer."""

T = TypeVar("T")


def real_dtype() -> np.dtype:
    return _DOUBLE if jax.enable_x64.value else _SINGLE


def eps() -> float:
    return _DOUBLE_EPS if jax.enable_x64.value else _SINGLE_EPS


def single_precision() -> bool:
    return not jax.enable_x64.value


_Tracer = jax.core.Tracer
_leaves = jax.tree_util.tree_leaves


def traced(*trees: Any) -> bool:
    for leaf in _leaves(trees):  # noqa: SIM110 (this runs hundreds of times in a solve, and a generator is slower)
        if isinstance(leaf, _Tracer):
            return True
    return False


with jax.core.eval_context():
    _NO_TRANSFORMATION = get_opaque_trace_state()


def inside_jit() -> bool:
    if get_opaque_trace_state() == _NO_TRANSFORMATION:
        return False
    return traced(jax.device_put(np.zeros((), real_dtype())))


def namespace(*trees: Any) -> Any:
    if len(trees) == 1 and type(trees[0]) is np.ndarray:
        return np
    xp: Any = np
    for leaf in _leaves(trees):
        if isinstance(leaf, _Tracer):
            return jnp
        if type(leaf) is PerMember:
            xp = NUMPY
    return xp


def is_plain(leaf: Array) -> bool:
    """Whether NumPy can take it as it is."""
    kind = type(leaf)
    return kind is np.float64 or ((kind is np.ndarray or kind is PerMember) and leaf.dtype.char not in "efFgG")


def _known(leaf: Array) -> Array:
    if is_plain(leaf) or isinstance(leaf, _Tracer):
        return leaf
    value = known_array(leaf)
    return value.astype(_WIDEST.get(value.dtype.kind, value.dtype), copy=False)


def freeze(tree: Any) -> Any:
    """Drop derivatives. Under `grad` alone that leaves known values, which become NumPy arrays."""
    if is_plain(tree):
        return tree
    leaves, structure = jax.tree.flatten(tree)
    if all(map(is_plain, leaves)):
        return tree
    return jax.tree.unflatten(
        structure, [_known(lax.stop_gradient(a) if isinstance(a, _Tracer) else a) for a in leaves]
    )


def under_grad_alone(*trees: Any) -> bool:
    """Whether the trees are being differentiated at known values."""
    return traced(trees) and not inside_jit() and not traced(freeze(trees))


def to_jax(tree: Any) -> Any:
    """Turn results into JAX arrays of the working precision, without compiling a conversion."""

    def narrowed(leaf: Array) -> np.ndarray:
        value = np.asarray(leaf)
        with np.errstate(over="ignore"):
            return value.astype(jax.dtypes.canonicalize_dtype(value.dtype))

    leaves, structure = jax.tree.flatten(tree)
    stays = [isinstance(leaf, jax.Array | PerMember) for leaf in leaves]
    moved = iter(jax.device_put([narrowed(leaf) for leaf, same in zip(leaves, stays, strict=True) if not same]))
    return jax.tree.unflatten(
        structure, [leaf if same else next(moved) for leaf, same in zip(leaves, stays, strict=True)]
    )


def per_device(tree: T) -> T:
    """Inside `shard_map`, mark values as differing between devices, which JAX cannot infer of a loop or a kernel."""
    axes = jax.sharding.get_abstract_mesh().manual_axes
    if not axes:
        return tree
    mark = lax.pcast(jnp.asarray(True), axes, to="varying")
    return (
        tree
        if jax.typeof(mark) == jax.typeof(jnp.asarray(True))
        else jax.tree.map(lambda a: jnp.where(mark, a, a), tree)
    )


def while_loop(condition: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    """A Python loop for as long as the state is known, and `lax.while_loop` from there on."""
    compiling = inside_jit()
    while not (compiling or traced(state)):
        active = condition(state)
        if not (may_hold(active) if type(active) is PerMember else active):
            return state
        state = turn_of(active, body, state) if type(active) is PerMember else body(state)
    return lax.while_loop(condition, lambda state: per_device(body(state)), per_device(state))


def may_hold(condition: Array) -> bool:
    """Whether any entry is true, for any member of a batch. A traced one may be."""
    return traced(condition) or bool(with_member_axis(condition).any())


@custom_vmap
def _in_any_member(condition: Array) -> Array:
    """One answer for a whole traced batch. With one a member, `vmap` would compute both branches of a `cond`."""
    return condition


_in_any_member.def_vmap(lambda _, batched, condition: (_in_any_member(condition.any()), False))


def if_any(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()`, which is skipped if no member needs it. It must give `otherwise` where the `condition` fails."""
    if not traced(condition):
        return compute() if may_hold(condition) else otherwise
    return lax.cond(_in_any_member(condition.any()), lambda: per_device(compute()), lambda: per_device(otherwise))


def bisect(too_high: Callable[[Array], Array], low: Array, high: Array, steps: int) -> Array:
    """The point of [low, high] at which `too_high` turns true, to `steps` binary digits."""

    def halve(_: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        middle, move = state
        above = too_high(middle)
        return middle + namespace(above, move).where(above, -move, move), move / 2

    state = ((low + high) / 2, (high - low) / 4)
    if inside_jit():
        return lax.fori_loop(0, steps, lambda *loop: per_device(halve(*loop)), per_device(state))[0]
    for step in range(steps):
        state = halve(step, state)
    return state[0]


def in_blocks(function: Callable[[Array], Array], x: Array, size: int, xp: Any) -> Array:
    """`function(x)` for a function that maps points to rows, holding only `size` points at a time."""
    if len(x) <= size:
        return function(x)
    blocks = xp.pad(x, (0, -len(x) % size), mode="edge").reshape(-1, size)
    rows = lax.map(function, blocks) if xp is jnp else np.stack([function(block) for block in blocks])
    return rows.reshape(-1, *rows.shape[2:])[: len(x)]


def put(array: Array, index: Array, values: Array) -> Array:
    """`array` with these rows replaced. A NumPy array is changed in place."""
    if traced(array, index, values) or isinstance(array, jax.Array):
        return jnp.asarray(array).at[index].set(values)
    array[index] = values
    return array


def added_up(length: int, index: Array, values: Array) -> Array:
    """A row that holds the sum of the values with each index."""
    return jnp.zeros(length).at[index].add(values) if traced(index, values) else np.bincount(index, values, length)


def running_max(values: Array, *, reverse: bool = False) -> Array:
    """The running maximum along the first axis."""
    if traced(values):
        return lax.cummax(values, reverse=reverse)
    order = slice(None, None, -1 if reverse else 1)
    return np.maximum.accumulate(values[order])[order]


def squared(values: Array) -> Array:
    """The square of the magnitude."""
    return values.real**2 + values.imag**2 if np.iscomplexobj(values) else values**2


def adjoint(matrix: Array) -> Array:
    """The adjoint of one matrix, or of each in a stack."""
    return matrix.conj().mT if np.iscomplexobj(matrix) else matrix.mT


def real_product(left: Array, right: Array) -> Array:
    """The real part of conj(left) * right, entry by entry."""
    both_complex = np.iscomplexobj(left) and np.iscomplexobj(right)
    return left.real * right.real + left.imag * right.imag if both_complex else left.real * right.real


def scrambled(xp: Any, *shape: int) -> Array:
    """Numbers between -1 and 1 that look random. They come from a hash, so compiled code holds no table of them."""
    bits = xp.arange(1, 1 + math.prod(shape), dtype=np.uint32)
    for factor in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):  # the constants of Appleby's MurmurHash3
        bits = bits * np.uint32(factor)
        bits = bits ^ (bits >> np.uint32(15))
    return (bits.astype(float) / 2.0**31 - 1).reshape(shape)


def over_rows(function: Callable[[Any], Any], rows: Any, *, in_turn: bool = False) -> Any:
    """`jax.vmap(function)(rows)`, which for known values is a loop. So it is in compiled code, if `in_turn`."""
    if traced(rows):
        return lax.map(function, rows) if in_turn else jax.vmap(function)(rows)
    count = len(jax.tree.leaves(rows)[0])
    results = [function(jax.tree.map(lambda leaf, row=row: leaf[row], rows)) for row in range(count)]
    return jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *results)


@functools.cache
def reuse_freed_memory() -> None:
    """Once glibc has freed an array this large, it keeps smaller ones for reuse, and so needs no fresh pages."""
    np.empty(2**25 - 2**16, np.uint8)


def static() -> Any:
    """Marks a field of a `record` as part of its structure, not as data."""
    return dataclasses.field(metadata={"static": True})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
def record(cls: type[T]) -> type[T]:
    """Make a class an immutable dataclass and a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))

"""The native eigen kernel as a primitive of JAX, so that it computes eigenvectors only if something reads them.

A plain FFI call would have to compute them always, or be called twice and reduce each matrix twice.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir, partial_eval

from lsfjax import _native
from lsfjax._base.arrays import Array, real_dtype, traced


def natively(matrix: Array, diagonal: Array, size: Array, *, count: int, **options: str) -> tuple[Array, Array]:
    settings: dict[str, Any] = {"count": count, "with_vectors": True, "options": tuple(options.items())}
    if traced(matrix, diagonal, size):
        values, vectors = _eigenpairs.bind(
            *(jnp.asarray(a, real_dtype()) for a in (matrix, diagonal, size)), **settings
        )
    else:
        values, vectors = _call(matrix, diagonal, size, **settings)
    return values, vectors


def _shapes(matrix: Any, diagonal: Any, size: Any, count: int, with_vectors: bool) -> list[tuple[int, ...]]:
    batch = jnp.broadcast_shapes(matrix.shape[:-2], diagonal.shape[:-1], getattr(size, "shape", ()))
    return [(*batch, count), (*batch, diagonal.shape[-1], count)][: 1 + with_vectors]


def _call(*arrays: Array, count: int, with_vectors: bool, options: tuple) -> list[Array]:
    matrix, diagonal, size = arrays
    shapes = _shapes(matrix, diagonal, size, count, with_vectors)
    return _native.call(_native.Kernel.EIGENPAIRS, arrays, shapes, **dict(options))


def _results(matrix: Any, diagonal: Any, size: Any, *, count: int, with_vectors: bool, options: tuple) -> list[Any]:
    return [jax.core.ShapedArray(shape, real_dtype()) for shape in _shapes(matrix, diagonal, size, count, with_vectors)]


def _batched(arrays: list[Array], axes: list[int | None], **settings: Any) -> tuple[list[Array], list[int]]:
    """An argument that the members share keeps a batch axis of length one, and is not copied."""
    in_front = [a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in zip(arrays, axes, strict=True)]
    results = _eigenpairs.bind(*in_front, **settings)
    return results, [0] * len(results)


def _without_dead_results(used: list[bool], equation: Any) -> tuple[list[bool], Any]:
    if not any(used):
        return [False] * len(equation.invars), None
    if not any(used[1:]):
        equation = equation.replace(outvars=equation.outvars[:1], params=equation.params | {"with_vectors": False})
    return [True] * len(equation.invars), equation


_eigenpairs = Primitive("lsfjax_eigenpairs")
_eigenpairs.multiple_results = True
_eigenpairs.def_abstract_eval(_results)
_eigenpairs.def_impl(jax.jit(_call, static_argnames=("count", "with_vectors", "options")))
mlir.register_lowering(_eigenpairs, mlir.lower_fun(_call))
batching.primitive_batchers[_eigenpairs] = _batched
partial_eval.dce_rules[_eigenpairs] = _without_dead_results

"""The lowest eigenpairs of a symmetric matrix, by the route that suits where it runs and how many there are."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax
from jax.custom_batching import custom_vmap

from lsfjax._base.arrays import Array, traced

from . import one_by_one, side_by_side

_BLOCK = 32  # matrices at a time: enough to fill the vector unit, few enough to stay in cache
_LANES_FROM, _LANES_UP_TO = 512, 64  # the fewest matrices that repay compiling that route, and the most rows


def lowest(matrix: Array, diagonal: Array, count: int) -> tuple[Array, Array]:
    """The lowest `count` eigenvalues of `matrix + diag(diagonal)`, and eigenvectors as columns.

    The input must be finite and carry no derivatives. The diagonal comes apart so that a batch can share
    the matrix. Under `jit` on a CPU, eigenvectors that nothing reads are not computed.
    """
    if not traced(matrix, diagonal):
        return on_host(matrix, diagonal, count)
    # On a GPU the tridiagonal reduction loops over the batch, while eigh is batched.
    routes = {"cpu": functools.partial(on_cpu, count=count), "default": functools.partial(on_gpu, count=count)}
    return lax.platform_dependent(matrix, diagonal, **routes)


def _most_are_wanted(count: int, size: int) -> bool:
    return 2 * count > size or size < 4


def on_host(matrix: Array, diagonal: Array, count: int) -> tuple[Array, Array]:
    whole = matrix + np.diag(diagonal)
    if _most_are_wanted(count, len(diagonal)):
        values, vectors = scipy.linalg.eigh(whole, driver="evd", check_finite=False)
        return values[:count], vectors[:, :count]
    return scipy.linalg.eigh(whole, subset_by_index=(0, count - 1), driver="evx", check_finite=False)


def on_gpu(matrix: Array, diagonal: Array, count: int) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix + jnp.diag(diagonal), symmetrize_input=False)
    return values[:count], vectors[:, :count]


def on_cpu(matrix: Array, diagonal: Array, count: int) -> tuple[Array, Array]:
    """LAPACK never sees a batch here: inside `shard_map` that deadlocks jax 0.10.2 if every core is a device."""
    values, vectors = _for_stacks(count)(matrix[None], diagonal[None])
    return values[0], vectors[0]


@functools.cache
def _for_stacks(count: int) -> Callable[[Array, Array], tuple[Array, Array]]:
    """The solver for a stack of diagonals, with one matrix or as many. Each `vmap` only lengthens the stack."""

    @custom_vmap
    def solve(matrices: Array, diagonals: Array) -> tuple[Array, Array]:
        members, size = diagonals.shape
        if members == 0:
            return diagonals[:, :count], jnp.zeros_like(diagonals, shape=(0, size, count))
        if _most_are_wanted(count, size):
            return one_by_one.by_eigh(matrices, diagonals, count)
        lanes = members >= _LANES_FROM and size <= _LANES_UP_TO
        route, block = side_by_side.by_lanes if lanes else one_by_one.by_tridiagonal, min(members, _BLOCK)

        def blocks(stack: Array) -> Array:
            padding = [(0, -members % block)] + [(0, 0)] * (stack.ndim - 1)
            return jnp.pad(stack, padding).reshape(-1, block, *stack.shape[1:])

        results = lax.map(
            lambda parts: route(matrices if parts[0] is None else parts[0], parts[1], count),
            (None if len(matrices) == 1 else blocks(matrices), blocks(diagonals)),
        )
        return results[0].reshape(-1, count)[:members], results[1].reshape(-1, size, count)[:members]

    @solve.def_vmap
    def lengthen(extra: int, batched: list[bool], matrices: Array, diagonals: Array) -> tuple:
        members, size = diagonals.shape[-2:]
        if batched[0] or len(matrices) > 1:
            matrices = jnp.broadcast_to(matrices, (extra, members, size, size)).reshape(-1, size, size)
        values, vectors = solve(matrices, jnp.broadcast_to(diagonals, (extra, members, size)).reshape(-1, size))
        return (values.reshape(extra, members, count), vectors.reshape(extra, members, size, count)), (True, True)

    return solve

"""The lowest eigenpairs of a symmetric matrix: by the native kernel on a CPU, and by `eigh` anywhere else."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax
from jax.custom_batching import custom_vmap

from lsfjax._base.arrays import Array, traced
from lsfjax._native import Kernel, call, native_or, warn_once_of_the_slow_route

_GPU_BLOCK = 1024  # matrices at a time, since the workspace of a GPU's eigh can reach megabytes for each
_LARGE_BATCH = 256


def lowest(matrix: Array, diagonal: Array, count: int, size: Array | None = None) -> tuple[Array, Array]:
    """The lowest `count` eigenvalues of `matrix + diag(diagonal)`, and eigenvectors as columns.

    The input must carry no derivatives. The diagonal comes apart so that a batch can share the matrix. Any rows from
    `size` on must be padding, cut off from the rest and above its spectrum: the native kernel then skips them.
    """
    size = float(len(diagonal)) if size is None else size
    return native_or(natively, portably, matrix, diagonal, size, count=count)


def natively(matrix: Array, diagonal: Array, size: Array, *, count: int, **options: Any) -> tuple[Array, Array]:
    batch = np.broadcast_shapes(matrix.shape[:-2], diagonal.shape[:-1], np.shape(size))
    shapes = (*batch, count), (*batch, diagonal.shape[-1], count)
    values, vectors = call(Kernel.EIGENPAIRS, (matrix, diagonal, size), shapes, **options)
    return values, vectors


def portably(matrix: Array, diagonal: Array, size: Array, *, count: int) -> tuple[Array, Array]:
    if not traced(matrix, diagonal):
        return _by_scipy(matrix + np.diag(diagonal), count)
    values, vectors = _for_stacks(count)((matrix + jnp.diag(diagonal))[None])
    return values[0], vectors[0]


def _by_scipy(matrix: np.ndarray, count: int) -> tuple[Array, Array]:
    # At extreme scales the driver "evx" loses digits of its vectors.
    scale = np.ldexp(1.0, np.clip(np.frexp(np.abs(matrix).max())[1], -1000, 1000))
    most = 2 * count > len(matrix) or len(matrix) < 4
    options = {"driver": "evd"} if most else {"driver": "evx", "subset_by_index": (0, count - 1)}
    values, vectors = scipy.linalg.eigh(matrix / scale, check_finite=False, **options)
    return scale * values[:count], vectors[:, :count]


@functools.cache
def _for_stacks(count: int) -> Callable[[Array], tuple[Array, Array]]:
    """`eigh` for a stack of matrices. Each `vmap` only lengthens the stack."""

    def one(matrix: Array) -> tuple[Array, Array]:
        values, vectors = jnp.linalg.eigh(matrix, symmetrize_input=False)
        return values[:count], vectors[:, :count]

    @custom_vmap
    def solve(matrices: Array) -> tuple[Array, Array]:
        if len(matrices) >= _LARGE_BATCH:
            warn_once_of_the_slow_route()
        # LAPACK never sees a batch: inside `shard_map` that deadlocks jax 0.10.2 if every core is a device.
        in_blocks = functools.partial(lax.map, one, batch_size=_GPU_BLOCK)
        return lax.platform_dependent(matrices, cpu=functools.partial(lax.map, one), default=in_blocks)

    @solve.def_vmap
    def lengthen(extra: int, batched: list[bool], matrices: Array) -> tuple:
        results = solve(matrices.reshape(extra * matrices.shape[1], *matrices.shape[2:]))
        return tuple(part.reshape(*matrices.shape[:2], *part.shape[1:]) for part in results), (True, True)

    return solve

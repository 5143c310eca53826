"""The lowest eigenpairs of a Hermitian matrix: by the native kernel if it is real and on a CPU, and else by `eigh`."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg

from lsfjax._base.arrays import Array, namespace, traced
from lsfjax._base.hermitian import eigh_for_stacks
from lsfjax._base.members import each_member, has_members
from lsfjax._native import Kernel, call, native_or, warn_once_of_the_slow_route

_LARGE_BATCH = 256


def lowest(matrix: Array, diagonal: Array, count: int, size: Array | None = None) -> tuple[Array, Array]:
    """The lowest `count` eigenvalues of `matrix + diag(diagonal)`, and eigenvectors as columns.

    The input must carry no derivatives. The diagonal comes apart so that a batch can share the matrix. Any rows from
    `size` on must be padding, cut off from the rest and above its spectrum: the native kernel then skips them.
    """
    size = float(len(diagonal)) if size is None else size
    if np.iscomplexobj(matrix):
        return portably(matrix, diagonal, size, count=count)
    lean = {"leaner": functools.partial(natively, count=count, with_vectors=False), "dropped": (1,)}
    return native_or(natively, portably, matrix, diagonal, size, lean=lean, count=count)


def natively(
    matrix: Array, diagonal: Array, size: Array, *, count: int, with_vectors: bool = True, **options: Any
) -> tuple[Array, Array]:
    """The vectors take a third of the time. Without them, zeros stand in their place."""
    batch = np.broadcast_shapes(matrix.shape[:-2], diagonal.shape[:-1], np.shape(size))
    shapes = (*batch, count), (*batch, diagonal.shape[-1], count)
    found = call(Kernel.EIGENPAIRS, (matrix, diagonal, size), shapes[: 1 + with_vectors], [with_vectors], **options)
    return found[0], found[1] if with_vectors else namespace(found).zeros(shapes[1], found[0].dtype)


def portably(matrix: Array, diagonal: Array, size: Array, *, count: int) -> tuple[Array, Array]:
    if has_members((matrix, diagonal)):
        return each_member(portably, matrix, diagonal, size, count=count)
    if not traced(matrix, diagonal):
        return _by_scipy(matrix + np.diag(diagonal), count)
    values, vectors = eigh_for_stacks(count, _warn_of_a_large_batch)((matrix + jnp.diag(diagonal))[None])
    return values[0], vectors[0]


def _by_scipy(matrix: np.ndarray, count: int) -> tuple[Array, Array]:
    # At extreme scales the driver "evx" loses digits of its vectors.
    scale = np.ldexp(1.0, np.clip(np.frexp(np.abs(matrix).max())[1], -1000, 1000))
    most = 2 * count > len(matrix) or len(matrix) < 4
    options = {"driver": "evd"} if most else {"driver": "evx", "subset_by_index": (0, count - 1)}
    values, vectors = scipy.linalg.eigh(matrix / scale, check_finite=False, **options)
    return scale * values[:count], vectors[:, :count]


def _warn_of_a_large_batch(count: int) -> None:
    if count >= _LARGE_BATCH:
        warn_once_of_the_slow_route()

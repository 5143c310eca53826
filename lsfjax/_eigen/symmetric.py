"""The lowest eigenpairs of a symmetric matrix, by the route that suits where it runs."""

import functools

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax
from jax.custom_batching import sequential_vmap

from .._backend import Array, traced
from .tridiagonal import by_tridiagonal


def lowest(matrix: Array, diagonal: Array, count: int) -> tuple[Array, Array]:
    """The lowest `count` eigenvalues of `matrix + diag(diagonal)`, and eigenvectors as columns.

    The input must be finite and carry no derivatives. The diagonal comes apart so that a batch can share
    the matrix. Under `jit`, eigenvectors that nothing reads are not computed.
    """
    if not traced(matrix, diagonal):
        return by_lapack(matrix, diagonal, count)
    full = functools.partial(by_eigh, count=count)
    on_cpu = functools.partial(by_tridiagonal, count=count)
    if _most_are_wanted(count, len(diagonal)):
        on_cpu = sequential_vmap(lambda *parts: full(*parts))
    # On a GPU the tridiagonal reduction loops over the batch, while eigh is batched.
    return lax.platform_dependent(matrix, diagonal, cpu=on_cpu, default=full)


def _most_are_wanted(count: int, size: int) -> bool:
    return 2 * count > size or size < 4


def by_eigh(matrix: Array, diagonal: Array, count: int) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix + jnp.diag(diagonal), symmetrize_input=False)
    return values[:count], vectors[:, :count]


def by_lapack(matrix: Array, diagonal: Array, count: int) -> tuple[Array, Array]:
    whole = matrix + np.diag(diagonal)
    if _most_are_wanted(count, len(diagonal)):
        values, vectors = scipy.linalg.eigh(whole, driver="evd", check_finite=False)
        return values[:count], vectors[:, :count]
    return scipy.linalg.eigh(whole, subset_by_index=(0, count - 1), driver="evx", check_finite=False)

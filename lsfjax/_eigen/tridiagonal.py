"""The compiled CPU route: reduce to tridiagonal form, bisect for the wanted values, iterate for vectors.

LAPACK is called on one matrix at a time even under `vmap`. That keeps each matrix in cache, and a batched
LAPACK call inside `shard_map` deadlocks jax 0.10.2 when there are as many CPU devices as cores.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap

from .._backend import Array
from .sturm import eigenvalues


def by_tridiagonal(matrix: Array, diagonal: Array, count: int) -> tuple[Array, Array]:
    reflectors, main, off, taus = _reduce(matrix, diagonal)
    scale = jnp.abs(main).max() + 2 * jnp.abs(off).max()
    scale = jnp.where(scale > 0, scale, 1.0)
    main, off = main / scale, off / scale
    values = eigenvalues(main, off, count)
    return scale * values, _vectors(main, off, values, reflectors, taus)


@sequential_vmap
def _reduce(matrix: Array, diagonal: Array) -> tuple[Array, Array, Array, Array]:
    on_diagonal = jnp.eye(len(diagonal), dtype=bool)
    return lax.linalg.tridiagonal(jnp.where(on_diagonal, matrix + diagonal[None, :], matrix).T)


@sequential_vmap
def _vectors(main: Array, off: Array, values: Array, reflectors: Array, taus: Array) -> Array:
    """Two steps of inverse iteration for a tridiagonal matrix of norm below one."""
    size, count, tiny = len(main), len(values), jnp.finfo(main.dtype).eps
    # All shifted matrices form one long system. The shifts stay a few roundings off the eigenvalues, so that
    # the members of a cluster grow alike and their different starting vectors remain independent.
    shifted = (main[None, :] - values[:, None] + 4.6 * tiny).ravel()
    below, above = jnp.tile(jnp.pad(off, (1, 0)), count), jnp.tile(jnp.pad(off, (0, 1)), count)
    vectors: jax.Array = jnp.asarray(np.random.default_rng(0).normal(size=(count * size, 1)), main.dtype)
    for _ in range(2):
        vectors = lax.linalg.tridiagonal_solve(below, shifted, above, tiny * vectors)
    vectors = jnp.linalg.qr(vectors.reshape(count, size).T)[0]
    return jnp.concatenate([vectors[:1], lax.linalg.ormqr(reflectors[1:, :-1], taus, vectors[1:])])

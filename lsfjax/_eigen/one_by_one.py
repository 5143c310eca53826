"""Eigenpairs of a block of matrices, with LAPACK taking one matrix at a time."""

import jax.numpy as jnp
from jax import lax

from lsfjax._base.arrays import Array

from . import sturm


def dense(matrices: Array, diagonals: Array, index: Array) -> Array:
    """One member's matrix. A stack of one is shared by all."""
    matrix = matrices[0] if len(matrices) == 1 else matrices[index]
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + diagonals[index][None, :], matrix)


def by_eigh(matrices: Array, diagonals: Array, count: int) -> tuple[Array, Array]:
    def one(index: Array) -> tuple[Array, Array]:
        values, vectors = jnp.linalg.eigh(dense(matrices, diagonals, index), symmetrize_input=False)
        return values[:count], vectors[:, :count]

    return lax.map(one, lax.iota(int, len(diagonals)))


def by_tridiagonal(matrices: Array, diagonals: Array, count: int) -> tuple[Array, Array]:
    reflectors, main, off, taus = lax.map(
        lambda index: lax.linalg.tridiagonal(dense(matrices, diagonals, index).T), lax.iota(int, len(diagonals))
    )
    main, off, scale = sturm.normalized(main.T, off.T)
    values = sturm.lowest_values(main, off, count, unroll=False)
    vectors = lax.map(lambda parts: _vectors(*parts), (main.T, off.T, values.T, reflectors, taus))
    return (scale[None, :] * values).T, vectors


def _vectors(main: Array, off: Array, values: Array, reflectors: Array, taus: Array) -> Array:
    """Two steps of inverse iteration, with all the shifted matrices joined into one long system."""
    size, count, tiny = len(main), len(values), jnp.finfo(main.dtype).eps
    shifted = (main[None, :] - sturm.shifts(values)[:, None]).ravel()
    below, above = jnp.tile(jnp.pad(off, (1, 0)), count), jnp.tile(jnp.pad(off, (0, 1)), count)
    vectors = sturm.starting_vectors(size, count, main.dtype).T.reshape(-1, 1)
    for _ in range(2):
        vectors = lax.linalg.tridiagonal_solve(below, shifted, above, tiny * vectors)
    vectors = jnp.linalg.qr(vectors.reshape(count, size).T)[0]
    return jnp.concatenate([vectors[:1], lax.linalg.ormqr(reflectors[1:, :-1], taus, vectors[1:])])

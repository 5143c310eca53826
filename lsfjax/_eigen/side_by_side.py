"""Eigenpairs of a block of small matrices, worked on side by side in the lanes of the vector unit.

LAPACK spends most of its time on a small matrix in overhead. Here the last axis runs over the matrices, and
every operation is a plain loop along it. The shapes of the loops matter to XLA: a sum is written out or is a
matrix product, never a `reduce`, and what a large loop reads comes from the carry so that it is not recomputed
inside it. Rerun benchmarks/ after any change, on the oldest and the newest JAX.
"""

import functools

import jax.numpy as jnp
from jax import lax

from lsfjax._base.arrays import Array

from . import sturm

_STAGE = 12  # reflections between two trimmings of the matrix; each stage is compiled separately

_row = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)


def _total(terms: Array) -> Array:
    """The sum over the first axis, which is kept."""
    return (jnp.ones((1, len(terms)), terms.dtype) @ terms.reshape(len(terms), -1)).reshape(1, *terms.shape[1:])


def by_lanes(matrices: Array, diagonals: Array, count: int) -> tuple[Array, Array]:
    matrices, diagonals = jnp.moveaxis(matrices, 0, -1), diagonals.T
    scale = jnp.abs(matrices).max(axis=(0, 1)) + jnp.abs(diagonals).max(axis=0)
    scale = 1 / jnp.where(scale > 0, scale, 1.0)  # so that no square below can overflow
    on_diagonal = jnp.eye(len(diagonals), dtype=bool)[:, :, None]
    main, off, reflectors = _reduce(scale[None, None] * jnp.where(on_diagonal, matrices + diagonals[None], matrices))
    main, off, norm = sturm.normalized(main, off)
    values = sturm.lowest_values(main, off, count, unroll=True)
    vectors = _orthonormal(_inverse_iteration(main, off, values))

    def reflect(vectors: Array, u: Array) -> tuple[Array, None]:
        return vectors - u[:, None] * _total(u[:, None] * vectors), None

    vectors = lax.scan(reflect, vectors, reflectors, reverse=True)[0]
    return (values * (norm / scale)[None]).T, jnp.moveaxis(vectors, -1, 0)


def _reduce(matrix: Array) -> tuple[Array, Array, Array]:
    """Householder's tridiagonal form: the two diagonals, and each u of the reflections 1 - u u^T."""
    size, stages = len(matrix), []
    u = w = jnp.zeros_like(matrix[0])
    while (left := len(matrix)) > 1:
        steps = _STAGE if left > 1.8 * _STAGE else left - 1
        (matrix, u, w), (ends, reflectors) = lax.scan(_eliminate, (matrix, u, w), lax.iota(jnp.int32, steps))
        stages.append((ends[:, 0], ends[:, 1], jnp.pad(reflectors, ((0, 0), (size - left, 0), (0, 0)))))
        matrix, u, w = matrix[steps:, steps:], u[steps:], w[steps:]
    main, off, reflectors = (jnp.concatenate(parts) for parts in zip(*stages, strict=True))
    return jnp.concatenate([main, matrix[0] - 2 * u * w]), off, reflectors


def _eliminate(state: tuple[Array, Array, Array], j: Array) -> tuple[Array, Array]:
    """Apply the pending reflection, then find the one that clears row j."""
    matrix, u, w = state
    matrix = matrix - u[:, None] * w[None] - w[:, None] * u[None]
    row, index = _row(matrix, j), lax.iota(jnp.int32, len(u))[:, None]
    rest, first = jnp.where(index > j, row, 0), _row(row, j + 1)[None]
    square = _total(rest * rest)
    off = jnp.where(first > 0, -jnp.sqrt(square), jnp.sqrt(square))
    # A row that is negligible already is left alone, since its squares may have underflowed.
    length = jnp.where(square > jnp.finfo(u.dtype).eps ** 3, jnp.sqrt(square - off * first), jnp.inf)
    u = jnp.where(index == j + 1, rest - off, rest) / length
    product = sum(matrix[i] * u[i : i + 1] for i in range(len(u)))
    return (matrix, u, product - _total(product * u) / 2 * u), (jnp.stack([_row(row, j), off[0]]), u)


def _inverse_iteration(main: Array, off: Array, values: Array) -> Array:
    """Two steps with the factors L D L^T. Where a pivot is tiny the eigenvector is too, so none is exchanged."""
    tiny, shifts = jnp.finfo(main.dtype).eps, sturm.shifts(values)
    before, after = jnp.pad(off, ((1, 0), (0, 0)))[:, None], jnp.pad(off, ((0, 1), (0, 0)))[:, None]

    def invert(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        pivot = row[0] - shifts - row[1] ** 2 * last
        inverse = 1 / jnp.where(jnp.abs(pivot) < tiny / 4, tiny / 4, pivot)
        return inverse, inverse

    zero = jnp.zeros_like(values)
    inverses = lax.scan(invert, zero, (main[:, None], before))[1]

    def forward(last: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        return ((tiny * row[0] - row[1] * last) * row[2],) * 2

    def backward(last: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        return (row[0] - row[1] * row[2] * last,) * 2

    def solve(_: Array, vectors: Array) -> Array:
        halfway = lax.scan(forward, zero, (vectors, before, inverses))[1]
        return lax.scan(backward, zero, (halfway, after, inverses), reverse=True)[1]

    start = sturm.starting_vectors(len(main), len(values), main.dtype)[:, :, None]
    return lax.fori_loop(0, 2, solve, jnp.broadcast_to(start, inverses.shape))


def _orthonormal(vectors: Array) -> Array:
    """Modified Gram-Schmidt, which is what tells the members of a cluster apart."""
    index = lax.iota(jnp.int32, vectors.shape[1])[None, :, None]

    def project(j: Array, vectors: Array) -> Array:
        column = _row(vectors, j, axis=1)[:, None]
        overlaps = _total(column * vectors)
        return vectors - column * jnp.where(index > j, overlaps / _row(overlaps, j, axis=1)[:, None], 0)

    vectors = lax.fori_loop(0, vectors.shape[1] - 1, project, vectors)
    return vectors * lax.rsqrt(_total(vectors * vectors))

"""Every route of the eigen kernel against LAPACK's full solver."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from lsfjax._eigen import lowest, one_by_one, side_by_side, symmetric

SIZE, COUNT = 38, 9
KINDS = ["random", "ties", "clusters", "diagonal", "identity", "zero", "wilkinson", "graded", "twins"]


def matrix_of(kind, rng):
    if kind == "wilkinson":
        return np.eye(SIZE, k=1) + np.eye(SIZE, k=-1) - np.diag(np.abs(np.arange(SIZE) - (SIZE - 1) / 2))
    if kind in ("random", "graded", "twins"):
        size = SIZE // 2 if kind == "twins" else SIZE
        matrix = rng.normal(size=(size, size))
        matrix = matrix + matrix.T + np.diag(np.logspace(0, 9, size) * (kind == "graded"))
        return np.kron(np.eye(2), matrix) if kind == "twins" else matrix
    values = rng.integers(-4, 5, SIZE) * 1.0
    if kind in ("diagonal", "identity", "zero"):
        return np.diag({"diagonal": values, "identity": np.ones(SIZE), "zero": np.zeros(SIZE)}[kind])
    values += (kind == "clusters") * 10 ** rng.uniform(-16, -6) * rng.normal(size=SIZE)
    rotation = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0]
    return (rotation * values) @ rotation.T


ROUTES = {
    "tridiagonal": jax.jit(functools.partial(one_by_one.by_tridiagonal, count=COUNT)),
    "lanes": jax.jit(functools.partial(side_by_side.by_lanes, count=COUNT)),
    "gpu": jax.jit(jax.vmap(functools.partial(symmetric.on_gpu, count=COUNT))),
    "host": lambda *stacks: map(np.array, zip(*map(functools.partial(lowest, count=COUNT), *stacks), strict=True)),
}


@pytest.mark.quick
@pytest.mark.parametrize("route", ROUTES)
@given(seed=st.integers(0, 2**32), scale=st.sampled_from([1.0, 1e-60, 1e60]))
def test_hard_matrices(route, seed, scale):
    rng = np.random.default_rng(seed)
    matrices = np.array([matrix_of(kind, rng) for kind in KINDS])
    matrices = (matrices + matrices.mT) / 2
    diagonals = np.diagonal(matrices, axis1=1, axis2=2)
    values, vectors = map(np.asarray, ROUTES[route](scale * matrices * (1 - np.eye(SIZE)), scale * diagonals))
    for matrix, E, V in zip(matrices, values / scale, vectors, strict=True):
        norm = np.linalg.norm(matrix, 2) or 1 / scale
        assert_allclose(E, np.linalg.eigvalsh(matrix)[:COUNT], atol=1e-14 * norm)
        assert_allclose(V.T @ V, np.eye(COUNT), atol=1e-9)
        assert_allclose(matrix @ V, V * E, atol=1e-9 * norm)


def test_nested_batches_that_share_matrices_under_a_batched_branch():
    rng = np.random.default_rng(0)
    matrices, diagonals = rng.normal(size=(3, 12, 12)), rng.normal(size=(13, 12))
    matrices = matrices + matrices.mT

    def one(matrix, diagonal):
        return jax.lax.cond(diagonal[0] < 99, lambda: lowest(matrix, diagonal, 3)[0], lambda: jnp.zeros(3))

    values = jax.jit(jax.vmap(jax.vmap(one, (0, None)), (None, 0)))(matrices, diagonals)
    exact = np.linalg.eigvalsh(matrices[None] + diagonals[:, None, :, None] * np.eye(12))[..., :3]
    assert_allclose(values, exact, atol=1e-13)


def test_vectors_that_nothing_reads_are_not_computed():
    def program(part):
        function = jax.jit(lambda diagonal: symmetric.on_cpu(jnp.ones((20, 20)), diagonal, 3)[part])
        return function.lower(np.ones(20)).compile().as_text()

    if jax.default_backend() != "cpu":
        pytest.skip("This is about the CPU route.")
    assert "lapack_dormqr" in program(1)
    assert "lapack_dormqr" not in program(0)

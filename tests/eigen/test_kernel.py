"""Every route of the eigen kernel against LAPACK's full solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from lsfjax import _native
from lsfjax._eigen import lowest
from lsfjax._eigen.symmetric import natively, portably

pytestmark = pytest.mark.quick
native = pytest.mark.skipif(
    not _native.instruction_sets() or jax.default_backend() != "cpu", reason="The native kernels are not in use."
)
SIZE, COUNT = 38, 9
KINDS = [
    "random",
    "ties",
    "clusters",
    "diagonal",
    "identity",
    "zero",
    "wilkinson",
    "graded",
    "twins",
    "glued",
    "decaying",
]


def matrix_of(kind, rng, size=SIZE):
    if kind == "wilkinson":
        return np.eye(size, k=1) + np.eye(size, k=-1) - np.diag(np.abs(np.arange(size) - (size - 1) / 2))
    if kind == "glued":  # copies of Wilkinson's matrix, joined by next to nothing
        block = matrix_of("wilkinson", rng, 5)
        glue = 10 ** rng.uniform(-17, -6) * (np.eye(size, k=1) + np.eye(size, k=-1))
        return np.kron(np.eye(size // 5 + 1), block)[:size, :size] + glue
    if kind in ("random", "graded", "twins", "decaying"):
        part = (size + 1) // 2 if kind == "twins" else size
        matrix = rng.normal(size=(part, part))
        if kind == "decaying":  # as the inverse of an operator is
            matrix = np.logspace(0, -rng.uniform(4, 40), size)[:, None] * matrix
            return -matrix @ matrix.T
        matrix = matrix + matrix.T + np.diag(np.logspace(0, 9, part) * (kind == "graded"))
        return np.kron(np.eye(2), matrix)[-size:, -size:] if kind == "twins" else matrix
    values = rng.integers(-4, 5, size) * 1.0
    if kind in ("diagonal", "identity", "zero"):
        return np.diag({"diagonal": values, "identity": np.ones(size), "zero": np.zeros(size)}[kind])
    values += (kind == "clusters") * 10 ** rng.uniform(-16, -2) * rng.normal(size=size)
    rotation = np.linalg.qr(rng.normal(size=(size, size)))[0]
    return (rotation * values) @ rotation.T


def hard_matrices(rng, size=SIZE):
    matrices = np.array([matrix_of(kind, rng, size) for kind in KINDS])
    return (matrices + matrices.mT) / 2


def assert_eigenpairs(matrices, values, vectors, scale=1.0, precision=1e-14):
    for matrix, E, V in zip(matrices, np.asarray(values, float) / scale, np.asarray(vectors, float), strict=True):
        norm = np.linalg.norm(matrix, 2) or 1 / scale
        assert_allclose(E, np.linalg.eigvalsh(matrix)[: len(E)], rtol=0, atol=precision * norm)
        assert_allclose(V.T @ V, np.eye(len(E)), rtol=0, atol=300 * precision)
        assert_allclose(matrix @ V, V * E, rtol=0, atol=3 * precision * norm)


def one_by_one(route):
    return lambda *stacks: map(
        np.array, zip(*(route(*one, SIZE, count=COUNT) for one in zip(*stacks, strict=True)), strict=True)
    )


def compiled(route, **options):
    return jax.jit(jax.vmap(lambda matrix, diagonal: route(matrix, diagonal, SIZE, count=COUNT, **options)))


ROUTES = {
    "portable": compiled(portably),
    "portable, on the host": one_by_one(portably),
    **{name: compiled(natively, instruction_set=name) for name in _native.instruction_sets()},
    **({"on the host": one_by_one(natively)} if _native.instruction_sets() else {}),
}


@pytest.mark.parametrize("route", ROUTES)
@given(seed=st.integers(0, 2**32), scale=st.sampled_from([1.0, 1e-60, 1e60, 1e-280, 1e280]))
def test_hard_matrices(route, seed, scale):
    matrices = hard_matrices(np.random.default_rng(seed))
    diagonals = np.diagonal(matrices, axis1=1, axis2=2)
    with jax.default_device(jax.devices("cpu")[0] if route in _native.instruction_sets() else None):
        assert_eigenpairs(matrices, *ROUTES[route](scale * matrices * (1 - np.eye(SIZE)), scale * diagonals), scale)


@native
@pytest.mark.parametrize("name", _native.instruction_sets())
@given(
    seed=st.integers(0, 2**32), size=st.sampled_from([1, 2, 3, 4, 7, 17, 33, 64, 81, 130, 201]), share=st.floats(0, 1)
)
def test_any_size_and_any_number_of_levels(name, seed, size, share):
    matrices, count = hard_matrices(np.random.default_rng(seed), size), max(round(share * size), 1)
    found = natively(matrices, np.zeros((1, size)), np.full(1, size), count=count, instruction_set=name)
    assert_eigenpairs(matrices, *found, precision=2e-14)


@native
@pytest.mark.parametrize("name", _native.instruction_sets())
@pytest.mark.parametrize("size", [20, 210])
@pytest.mark.parametrize("spoiler", [np.nan, np.inf])
def test_a_bad_member_changes_no_bit_of_another(name, size, spoiler):
    matrices, zeros = hard_matrices(np.random.default_rng(0), size), np.zeros((1, size))
    good = natively(matrices, zeros, np.full(1, size), count=5, instruction_set=name)
    matrices[2, 3, 1] = matrices[2, 1, 3] = spoiler
    for before, after in zip(
        good, natively(matrices, zeros, np.full(1, size), count=5, instruction_set=name), strict=True
    ):
        assert np.isnan(after[2]).all()
        assert_array_equal(np.delete(after, 2, axis=0), np.delete(before, 2, axis=0))


@pytest.mark.parametrize("members", [0, 1, 7, 200])
def test_padding_and_batches_of_any_length(members):
    rng, index = np.random.default_rng(0), np.arange(24)
    sizes, matrices = rng.integers(1, 25, members), rng.normal(size=(members, 24, 24))
    real = index[None] < sizes[:, None]
    matrices, diagonals = (matrices + matrices.mT) * real[:, None] * real[:, :, None], np.where(real, 0.0, 30 + index)
    found = jax.jit(jax.vmap(lambda matrix, diagonal, size: lowest(matrix, diagonal, 4, size)))(
        matrices, diagonals, sizes
    )
    assert found[1].shape == (members, 24, 4)
    assert_eigenpairs(matrices + diagonals[:, :, None] * np.eye(24), *found)


def test_single_precision():
    matrices = hard_matrices(np.random.default_rng(0)).astype(np.float32)
    with jax.enable_x64(False):
        values, vectors = jax.jit(jax.vmap(lambda matrix: lowest(matrix, jnp.zeros(SIZE), COUNT)))(matrices)
    assert values.dtype == vectors.dtype == np.float32
    assert_eigenpairs(matrices.astype(float), values, vectors, precision=3e-6)


def test_nested_batches_that_share_matrices_under_a_batched_branch():
    rng = np.random.default_rng(0)
    matrices, diagonals = rng.normal(size=(3, 12, 12)), rng.normal(size=(13, 12))
    matrices = matrices + matrices.mT

    def one(matrix, diagonal):
        return jax.lax.cond(diagonal[0] < 99, lambda: lowest(matrix, diagonal, 3)[0], lambda: jnp.zeros(3))

    values = jax.jit(jax.vmap(jax.vmap(one, (0, None)), (None, 0)))(matrices, diagonals)
    exact = np.linalg.eigvalsh(matrices[None] + diagonals[:, None, :, None] * np.eye(12))[..., :3]
    assert_allclose(values, exact, atol=1e-13)

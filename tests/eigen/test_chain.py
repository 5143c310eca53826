"""The kernels for chains of elements, against LAPACK on the same matrices."""

import functools

import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from lsfjax import _native
from lsfjax._assemble.galerkin import weak_form
from lsfjax._axes.elements.gauss import GAUSS
from lsfjax._eigen import Shift, chain
from lsfjax._problem.coefficients import Coefficients
from lsfjax._problem.geometry import Geometry

pytestmark = pytest.mark.quick
each_route = pytest.mark.parametrize("name", [*_native.instruction_sets(), "portable"])
ENDS = {
    "walls": (0, [[1, 0], [1, 0]], None),
    "mixed": (0, [[0, 1], [1, 0]], None),
    "Robin": (0, [[2, 1], [-1, 1]], None),
    "periodic": (1, [[0, 1], [0, 1]], None),
    "antiperiodic": (-1, [[0, 1], [0, 1]], None),
    "Bloch": (1, [[0, 1], [0, 1]], 0.37),
    "Bloch at the center": (1, [[0, 1], [0, 1]], 0.0),
}
# On equal elements the free particle has levels on the poles of every element, and double ones on a ring. Deep wells
# make bands far narrower than rounding.
KINDS = ["free", "random", "deep wells", "two wells", "graded", "weightless"]


def made(kind, ends, size, rng, scale=1.0):
    widths = {"random": rng.uniform(0.3, 2, size), "graded": 0.5 ** (np.arange(size) % 8)}.get(kind, np.ones(size))
    edges = np.concatenate([[0], np.cumsum(widths)])
    x = GAUSS.points(edges)
    p, q, w = np.ones_like(x), np.zeros_like(x), np.ones_like(x)
    if kind == "random":
        p, q, w = 1.5 + np.sin(3 * x), rng.uniform(-60, 60, (size, 1)) * np.cos(x), rng.uniform(0.5, 2, (size, 1)) * w
    elif kind == "deep wells":
        q = 900 * w * (np.arange(size) % 3 != 0)[:, None]
    elif kind == "two wells":
        q = 100 * w * np.isin(np.arange(size), [0, size - 1], invert=True)[:, None]
    elif kind == "weightless":
        q, w = w, w * (np.arange(size) % 2 == 0)[:, None]
    wrap, conditions, k = ENDS[ends]
    conditions = np.array(conditions) * [scale, 1]
    geometry = Geometry(0.0, edges[-1], edges[[0, -1]], conditions, (True, True), wrap, bloch_k=k)
    shift = Shift(rng.uniform(-20, 20), rng.uniform(5, 50))
    return weak_form(edges, Coefficients(scale * p, scale * q, scale * w), geometry, shift, rule=GAUSS).chain


def by_route(job, name):
    if name == "portable":
        return getattr(chain, f"{job}_portably")
    return functools.partial(getattr(chain, f"{job}_natively"), instruction_set=name)


def by_lapack(matrices, scale=1.0):
    """All levels, and the rows that are in use. M may be singular, so the problem is inverted."""
    A, M = matrices.dense()
    used = np.ones(len(A), bool)
    used[[0, matrices.joints - 1]] = matrices.free * [1, matrices.phase is None]
    A, M = (matrix[np.ix_(used, used)] / scale for matrix in (A, M))
    with np.errstate(divide="ignore"):
        return 1 / scipy.linalg.eigvalsh(M, A + 300 * M)[::-1] - 300, used


CASES = {"kind": st.sampled_from(KINDS), "ends": st.sampled_from(list(ENDS)), "size": st.integers(1, 19)}


@each_route
@given(seed=st.integers(0, 2**32), scale=st.sampled_from([1.0, 1e-200, 1e200]), **CASES)
def test_any_levels_by_index(name, seed, scale, kind, ends, size):
    rng = np.random.default_rng(seed)
    matrices = made(kind, ends, size, rng, scale)
    exact, first, count = by_lapack(matrices, scale)[0], int(rng.integers(0, size)), int(rng.integers(3, 2 * size + 3))
    values, vectors = by_route("eigenpairs", name)(matrices, first=first, count=count)
    AV, MV = matrices.apply(vectors)
    span = 300 + abs(values).max()
    assert_allclose(values, exact[first : first + count], atol=1e-11 * span, rtol=0)
    assert_allclose(vectors.conj().T @ MV, np.eye(count), atol=1e-10)
    assert np.abs(AV - MV * values[None, :]).max() / scale**0.5 < 1e-11 * span


@each_route
@given(seed=st.integers(0, 2**32), **CASES)
def test_counts_and_solves_between_the_levels(name, seed, kind, ends, size):
    rng = np.random.default_rng(seed)
    matrices = made(kind, ends, size, rng)
    exact, used = by_lapack(matrices)
    poles = (np.pi * np.arange(1, 4)) ** 2  # those of an element of the free particle
    energies = np.concatenate([poles, rng.uniform(exact[0] - 10, exact[2 * size], 8)])
    energies = energies[np.abs(energies[:, None] - exact[None, : 7 * size]).min(axis=1) > 1e-3]
    counts = by_route("counted", name)(matrices, energies)
    assert_array_equal(counts, np.searchsorted(exact[: 7 * size], energies))
    assert_array_equal(counts, chain.counted_portably(matrices, energies))

    right = used[:, None] * rng.normal(size=(matrices.rows, len(energies))) * (1 + 0.5j if matrices.is_complex else 1)
    solution = by_route("solved", name)(matrices, energies, 0.0, right)
    AX, MX = matrices.apply(solution)
    assert_allclose(AX - MX * energies[None, :], right, atol=1e-11 * np.abs(solution).max() * 300)
    twin = chain.solved_portably(matrices, energies, 0.0, right)
    assert_allclose(solution, twin, atol=1e-7 * np.abs(solution).max())


@pytest.mark.parametrize("ends", ["walls", "Bloch"])
@pytest.mark.parametrize("spoiler", [np.nan, np.inf])
def test_a_bad_member_changes_no_bit_of_another(ends, spoiler):
    members = [made("random", ends, 3, np.random.default_rng(seed)) for seed in range(11)]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *members)
    solve = jax.jit(jax.vmap(lambda one: one.eigenpairs(0, 5)))
    with jax.default_device(jax.devices("cpu")[0]):
        good = jax.tree.map(np.array, solve(batch))
        batch.stiffness[4, 1, 5, 2] = spoiler
        spoiled = solve(batch)
    assert_allclose(good[0], [chain.eigenpairs_portably(one, first=0, count=5)[0] for one in members], atol=1e-10)
    for before, after in zip(good, spoiled, strict=True):
        assert np.isnan(after[4]).all()
        assert_array_equal(np.delete(after, 4, axis=0), np.delete(before, 4, axis=0))


def test_single_precision():
    matrices = made("random", "Robin", 5, np.random.default_rng(0))
    with jax.enable_x64(False):
        values = jax.jit(lambda one: one.eigenpairs(2, 6)[0])(matrices)
    assert values.dtype == np.float32
    assert_allclose(values, by_lapack(matrices)[0][2:8], atol=1e-3)

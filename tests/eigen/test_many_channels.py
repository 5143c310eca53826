"""Many channels: solvable ones, mixed by a constant rotation, so that their levels are known."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.stats
import wells
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lsfjax as lsf
from lsfjax._eigen import chain
from lsfjax._problem.channels import lowest_curve

HALF = 0, np.inf


def mixed(curves, count, seed=0, group=scipy.stats.ortho_group):
    U = group.rvs(count, random_state=seed)
    return lambda x: (U * curves(x)[None, :]) @ U.conj().T


@pytest.fixture
def by_iteration(monkeypatch):
    """The normal modes must not have to take over."""
    monkeypatch.setattr(chain, "eigenpairs_portably", lambda *_, **__: pytest.fail("the iteration gave up"))


@pytest.mark.quick
@settings(max_examples=6)
@given(
    seed=st.integers(0, 2**31), count=st.integers(8, 14), scale=st.sampled_from([1e-12, 1.0, 1e9]), ties=st.booleans()
)
def test_oscillators_at_any_scale(seed, count, scale, ties):
    rng = np.random.default_rng(seed)
    rates, floors = rng.uniform(0.8, 1.5, count), rng.uniform(0, 6, count)
    if ties:
        rates[:7], floors[:7] = 1.0, 0.0
    group = scipy.stats.unitary_group if seed % 2 else scipy.stats.ortho_group
    potential = mixed(lambda r: scale * (floors + (rates * r) ** 2), count, seed, group)
    found = lsf.solve(lsf.Schrodinger(potential, mass=0.5 / scale, ell=1), 4)
    exact = np.sort((floors + rates * (4 * np.arange(4)[:, None] + 5)).ravel())[:4]
    assert_allclose(found.energies, scale * exact, rtol=1e-10)
    assert_allclose(found.overlaps(found), np.eye(4), atol=1e-9)


def test_thirty_hydrogens_and_their_derivative(by_iteration):
    floors, charges = 0.05 * np.arange(30), 1 + 0.01 * np.arange(30)

    def levels(z):
        return lsf.solve(lsf.Schrodinger(mixed(lambda r: floors - z * charges / r, 30), domain=HALF), 2).energies

    values, slopes = jax.jvp(levels, (1.0,), (1.0,))
    assert_allclose(values, (floors - charges**2 / 2)[:2], rtol=1e-10)
    assert_allclose(slopes, -(charges[:2] ** 2), rtol=1e-7)


def test_levels_beside_the_continuum_of_a_huge_box(by_iteration):
    depths, floors = np.append(1.3, np.full(11, 0.2)), 0.5 * np.arange(12)
    potential = mixed(lambda x: floors - depths * (depths + 1) / jnp.cosh(x) ** 2, 12)
    assert_allclose(lsf.solve(lsf.Schrodinger(potential, mass=0.5), "bound").energies, [-1.69, -0.09], rtol=1e-9)


@pytest.mark.parametrize("k", [0.0, 0.3])
def test_a_ring(k, by_iteration):
    floors = np.append(0.0, 0.3 + np.arange(11) ** 0.5)
    ring = lsf.Schrodinger(mixed(lambda x: floors + 0 * x, 12), mass=0.5, domain=(0, 2 * np.pi), boundary=lsf.Bloch(k))
    exact = np.sort((floors + (k + np.arange(-3, 4)[:, None]) ** 2).ravel())
    assert_allclose(lsf.solve(ring, 6).energies, exact[:6], atol=1e-10)


def test_a_jump_in_one_entry_is_found_beside_huge_channels():
    floors = np.append([0.0, 50.0], 1e9 * np.arange(1, 11))
    step = np.diag(np.eye(12)[0])
    problem = lsf.Schrodinger(lambda x: np.diag(floors) + step * jnp.where(abs(x) < 1, 0.0, 30.0), mass=0.5)
    assert_allclose(lsf.solve(problem, 2).energies, wells.square_levels(30.0, 2), rtol=1e-9)


@pytest.mark.quick
@given(seed=st.integers(0, 2**31), decades=st.sampled_from([0, 4, 12, 40]), low=st.integers(1, 4))
def test_the_lowest_curve_keeps_its_digits_beside_far_higher_channels(seed, decades, low):
    rng = np.random.default_rng(seed)
    own = np.append(np.zeros(low), 10.0 ** rng.uniform(decades / 2, decades, 10 - low))
    couplings = rng.normal(size=(10, 10))
    matrix = np.diag(rng.permutation(own)) + couplings + couplings.T
    with mpmath.workdps(80):
        exact = float(min(mpmath.eigsy(mpmath.matrix(matrix.tolist()), eigvals_only=True)))
    assert_allclose(lowest_curve(np.stack([matrix] * 2)), exact, rtol=1e-13, atol=1e-13)

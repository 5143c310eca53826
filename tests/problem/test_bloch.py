"""Bands, and the complex states that go with them."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lsfjax as lsf

WAVES = np.arange(-20, 21)


def crystal(k, depth=1.0, period=2 * np.pi):
    """It has no center of symmetry."""

    def V(x):
        return 2 * depth * jnp.cos(2 * np.pi * x / period) + jnp.sin(4 * np.pi * x / period)

    return lsf.Schrodinger(V, mass=0.5, domain=(0, period), boundary=lsf.Bloch(k))


def free(k):
    return lsf.Schrodinger(lambda x: 0.0, mass=0.5, domain=(0, 2 * np.pi), boundary=lsf.Bloch(k))


def plane_waves(k, depth=1.0, period=2 * np.pi):
    """The levels and Fourier coefficients of `crystal`, by Hill's matrix."""
    below = depth * np.eye(len(WAVES), k=-1) - 0.5j * np.eye(len(WAVES), k=-2)
    return scipy.linalg.eigh(np.diag((k + 2 * np.pi / period * WAVES) ** 2) + below + below.conj().T)


@pytest.mark.quick
@settings(max_examples=10)
@given(k=st.floats(-2, 2), depth=st.floats(0.1, 8))
def test_levels_states_and_integrals(k, depth):
    spectrum, (levels, coefficients) = lsf.solve(crystal(k, depth), 4), plane_waves(k, depth)
    assert_allclose(spectrum.energies, levels[:4], atol=1e-9)
    x = np.linspace(-9, 15, 33)  # several cells
    exact = coefficients[:, :4].T @ np.exp(1j * np.outer(k + WAVES, x)) / np.sqrt(2 * np.pi)
    found = np.asarray(spectrum.wavefunctions(x))
    phases = (exact.conj() * found).sum(axis=1)
    phases /= abs(phases)
    assert_allclose(found, phases[:, None] * exact, atol=1e-5)
    states = coefficients[:, :4] * phases
    cosine = (np.eye(len(WAVES), k=1) + np.eye(len(WAVES), k=-1)) / 2
    assert_allclose(spectrum.matrix_elements(jnp.cos), states.conj().T @ cosine @ states, atol=1e-6)
    assert_allclose(spectrum.overlaps(spectrum), np.eye(4), atol=1e-10)


def test_the_zone_center_and_edge_give_the_real_states_of_a_ring():
    x = np.linspace(0, 6, 7)
    for k, boundary in ((0.0, "periodic"), (0.5, "antiperiodic")):
        ring = lsf.solve(lsf.Schrodinger(crystal(k).potential, mass=0.5, domain=(0, 2 * np.pi), boundary=boundary), 4)
        assert_allclose(lsf.solve(crystal(k), 4).wavefunctions(x), ring.wavefunctions(x), atol=1e-8)


@pytest.mark.parametrize("varied", ["k", *(pytest.param(name, marks=pytest.mark.slow) for name in ("depth", "period"))])
def test_two_derivatives_of_the_bands(varied):
    at = {"k": 0.2, "depth": 1.0, "period": 5.0}

    def bands(t):
        return lsf.solve(crystal(**at | {varied: t}), 3).energies

    def slope(t):
        return reference.slope(lambda s: plane_waves(**at | {varied: s})[0][:3], t)

    assert_allclose(jax.jacrev(bands)(at[varied]), slope(at[varied]), atol=1e-8)
    assert_allclose(jax.jacfwd(jax.jacfwd(bands))(at[varied]), reference.slope(slope, at[varied]), atol=1e-5)


@pytest.mark.slow
def test_derivatives_of_states_and_a_batch_of_k():
    mesh = lsf.solve(crystal(0.2), 3, rtol=1e-12).mesh

    def outputs(k):
        spectrum = lsf.solve(crystal(k), 2, mesh=mesh)
        values = jnp.append(spectrum.wavefunctions(jnp.array([1.0, 8.0])), spectrum.matrix_elements(jnp.sin)[0, 1])
        return jnp.concatenate([spectrum.energies, values.real, values.imag])

    k = np.array([0.1, 0.3])
    expected = [reference.slope(outputs, one) for one in k]
    assert_allclose(jax.jit(jax.vmap(jax.jacrev(outputs)))(k), expected, atol=1e-6)


@pytest.mark.parametrize("k", reference.slow_unless([0.5], [0.0, 0.5, 1e-4]))
def test_where_bands_touch_they_share_their_slope_and_keep_their_curvature(k):
    def bands(k):
        return lsf.solve(free(k), 5).energies

    expected = np.zeros(5) if k in (0, 0.5) else 2 * (k + np.array([0, -1, 1, -2, 2]))
    assert_allclose(jax.jacrev(bands)(k), expected, atol=1e-8)
    with pytest.warns(lsf.ConvergenceWarning, match="tie") if k in (0, 0.5) else contextlib.nullcontext():
        assert_allclose(jax.jacfwd(jax.jacrev(bands))(k), np.full(5, 2.0), atol=1e-4)


@pytest.mark.slow
def test_a_gap_that_only_the_mesh_opens_counts_as_closed():
    """All gaps of Lamé's potential but two are closed, so beyond them the mean of two bands is smooth."""

    def bands(k):
        return lsf.solve(reference.beyond(reference.BEYOND["lame_periodic"] | {"boundary": {"bloch_k": k}}), 9).energies

    with pytest.warns(lsf.ConvergenceWarning, match="6 of 9 levels tie"):
        curvature, step = jax.jacfwd(jax.jacfwd(bands))(0.0)[3:], 0.01
    differences = 2 * (bands(step) - bands(0.0))[3:].reshape(3, 2).mean(axis=1) / step**2
    assert_allclose(curvature, np.repeat(differences, 2), rtol=1e-3)


def test_a_sturm_liouville_problem_with_layers():
    """A photonic crystal of two layers, whose dispersion relation is known."""
    n, k = np.array([1.0, 3.0]), 1.1
    layers = lsf.SturmLiouville(1, 0, lsf.tabulated([0, 0.5, 1], n**2, 0), domain=(0, 1), boundary=lsf.Bloch(k))
    a, b = np.outer(n / 2, np.sqrt(lsf.solve(layers, 6).energies))
    assert_allclose(np.cos(a) * np.cos(b) - (3 + 1 / 3) / 2 * np.sin(a) * np.sin(b), np.cos(k), atol=1e-9)


@pytest.mark.slow
def test_a_scan_over_k_whose_checkpoint_knows_k(tmp_path):
    k = np.linspace(-0.5, 0.5, 81)
    result = lsf.scan(crystal, k, 3, checkpoint=tmp_path)
    assert result.converged.all()
    assert_allclose(result.energies, [plane_waves(one)[0][:3] for one in k], atol=1e-9)
    with pytest.raises(ValueError, match="another potential"):
        lsf.scan(lambda one: crystal(one + 1e-6), k, 3, checkpoint=tmp_path)


def test_bad_input():
    with pytest.raises(ValueError, match="needs a finite domain"):
        lsf.Schrodinger(jnp.cos, boundary=lsf.Bloch(0.1))
    with pytest.raises(ValueError, match="boundary must be"):
        lsf.Schrodinger(jnp.cos, domain=(0, 1), boundary=(lsf.Bloch(0.1), "dirichlet"))
    with pytest.raises(TypeError, match="Bloch's k"):
        lsf.Bloch(1j)
    with pytest.raises(ValueError, match="cannot take a Bloch boundary"):
        lsf.solve(free(0.1), N=20)


def test_a_curvature_that_rounding_swamps_is_flagged():
    with pytest.warns(lsf.ConvergenceWarning, match="bands all but touch"):
        jax.jacfwd(jax.jacrev(lambda k: lsf.solve(free(k), 5).energies))(1e-10)


@pytest.mark.parametrize("exp", [jnp.exp, np.exp])
def test_a_complex_function_between_bloch_states(exp):
    spectrum = lsf.solve(crystal(0.2), 3)
    expected = spectrum.matrix_elements(jnp.cos) + 1j * spectrum.matrix_elements(jnp.sin)
    assert_allclose(spectrum.matrix_elements(lambda x: exp(1j * x)), expected, atol=1e-12)

"""Channels whose matrix is complex symmetric, as it is with absorption."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import assert_honest, slope

import lsfjax as lsf
from lsfjax import Schrodinger

slow = pytest.mark.slow


def mixed(angle, first, second):
    """Two separate channels, turned by an angle that may be complex. That keeps the matrix symmetric."""
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    return lambda x: turn @ jnp.diag(jnp.array([first(x), second(x)])) @ turn.T


def coupled_wells(loss, coupling=0.4 + 0.1j):
    return Schrodinger(
        lambda x: jnp.array([[x * x, coupling * x], [coupling * x, x * x + 0.7 - 1j * loss * (1 + x * x)]]), mass=0.5
    )


def in_an_oscillator_basis(loss, coupling=0.4 + 0.1j, size=90):
    x = np.diag(np.sqrt(np.arange(1, size) / 2), 1)
    x, one, free = x + x.T, np.eye(size), np.diag(2 * np.arange(size) + 1.0)
    H = np.block([[free, coupling * x], [coupling * x, free + 0.7 * one - 1j * loss * (one + x @ x)]])
    return np.sort_complex(np.linalg.eigvals(H))[:4]


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=slow) for seed in range(2, 8))])
def test_random_couplings_against_an_oscillator_basis(seed):
    rng = np.random.default_rng(seed)
    loss, coupling = rng.uniform(-0.6, 0.6), complex(*rng.uniform(-0.8, 0.8, 2))
    spectrum = lsf.solve(coupled_wells(loss, coupling), 4)
    assert spectrum.converged.all()
    assert_honest(spectrum, in_an_oscillator_basis(loss, coupling), 12)


def test_the_uniform_mesh_and_the_matrix():
    exact = in_an_oscillator_basis(0.3)
    assert_allclose(lsf.solve(coupled_wells(0.3), 4, N=60, L=7.0).energies, exact, rtol=1e-9)
    H = np.asarray(lsf.hamiltonian(coupled_wells(0.3), 60, 7.0))
    assert_allclose(H, H.T, atol=1e-12)
    assert_allclose(np.sort_complex(np.linalg.eigvals(H))[:4], exact, rtol=1e-9)


def test_all_bound_levels_below_two_thresholds():
    strengths, thresholds = np.array([2.6 + 0.3j, 1.7 - 0.2j]), np.array([0.0, 0.5])
    wells = [lambda x, s=s, t=t: t - s * (s + 1) / jnp.cosh(x) ** 2 for s, t in zip(strengths, thresholds, strict=True)]
    exact = [t - (s - n) ** 2 for s, t in zip(strengths, thresholds, strict=True) for n in range(int(s.real) + 1)]
    spectrum = lsf.solve(Schrodinger(mixed(0.5, *wells), mass=0.5), "bound")
    assert spectrum.converged.all()
    assert_honest(spectrum, np.sort_complex(exact))


@pytest.mark.parametrize("loss", [8.0, pytest.param(500.0, marks=slow)])
def test_the_levels_of_a_channel_that_absorbs_strongly(loss):
    M = np.array([[0, 0.5], [0.5, -0.3 - 1j * loss]])
    spectrum = lsf.solve(Schrodinger(lambda x: x * x / 2 * jnp.eye(2) + M), 4)
    assert_honest(spectrum, np.sort_complex((np.linalg.eigvals(M) + np.array([[0.5], [1.5]])).ravel()))


def narrow_absorber(strength, coupling=0.0):
    """It is real but for a spike, which acts as a delta function in the second channel."""

    def potential(x):
        spike = strength * jnp.exp(-(((x - 2.2) / 1e-3) ** 2))
        return jnp.array([[x * x / 2 + 0.4, coupling], [np.conj(coupling), x * x / 2 - 1j * spike]])

    return Schrodinger(potential)


def test_a_narrow_absorber_is_found_or_refused():
    first_order = 1e-3 * np.exp(-(2.2**2))
    assert_allclose(lsf.solve(narrow_absorber(1.0), 1).widths, 2 * first_order, rtol=1e-4)
    with pytest.raises(ValueError, match=r"entries \[0, 1\] and \[1, 0\] differ"):
        lsf.solve(narrow_absorber(1.0, 0.3j), 1)
    with pytest.raises(ValueError, match="complex symmetric"):
        lsf.solve(narrow_absorber(1.0), 1, mesh=lsf.solve(narrow_absorber(0.0), 1).mesh)


@slow
def test_the_derivative_in_a_narrow_absorber_that_is_switched_off():
    found = jax.jacfwd(lambda strength: lsf.solve(narrow_absorber(strength), 1).energies[0])(0.0)
    assert_allclose(found, -1e-3j * np.exp(-(2.2**2)), rtol=1e-4)


def test_a_matrix_that_absorbs_only_far_from_the_origin():
    def well(center):
        inside = np.array([[-10 - 2j, 1.5], [1.5, -6]])
        return Schrodinger(lambda x: jnp.where(abs(x - center) < 1, inside, np.diag([0, 1.0])))

    assert_honest(lsf.solve(well(70.0), 2), lsf.solve(well(0.0), 2).energies, 11)


def test_resonances_of_absorbing_barriers():
    heights = np.array([10 - 0.4j, 7 + 0j])
    problem = Schrodinger(mixed(0.4 + 0.1j, *(lambda x, h=h: h / jnp.cosh(x) ** 2 for h in heights)), mass=0.5)
    spectrum = lsf.resonances(problem, (5, 12), max_width=8)
    assert spectrum.converged.all()
    assert_honest(spectrum, np.sort_complex((np.sqrt(heights - 0.25) - 0.5j) ** 2))


def test_states_are_orthonormal_with_nothing_conjugated():
    spectrum = lsf.solve(coupled_wells(0.3), 3)
    assert_allclose(spectrum.matrix_elements(lambda x: 1 + 0 * x), np.eye(3), atol=1e-8)
    x = np.linspace(-8, 8, 801)
    assert_allclose((np.asarray(spectrum.wavefunctions(x)) ** 2).sum(axis=(1, 2)) * 0.02, 1, atol=1e-7)
    spectrum.plot()
    plt.close("all")


@pytest.mark.parametrize("route", ["search", pytest.param("N", marks=slow), pytest.param("mesh", marks=slow)])
def test_derivatives(route):
    options = {"search": {}, "N": {"N": 50, "L": 6.5}, "mesh": {"mesh": lsf.solve(coupled_wells(0.3), 4).mesh}}[route]

    def levels(loss):
        return lsf.solve(coupled_wells(loss), 4, **options).energies

    slopes = jax.jacfwd(levels) if route == "search" else jax.jit(jax.jacfwd(levels))
    assert_allclose(slopes(0.3), slope(in_an_oscillator_basis, 0.3), atol=1e-6)


@slow
def test_a_derivative_where_the_absorption_vanishes_and_that_of_an_expectation():
    def level(loss):
        return lsf.solve(coupled_wells(loss, 0.4), 2).energies[1].imag

    assert_allclose(jax.grad(level)(0.0), slope(lambda g: in_an_oscillator_basis(g, 0.4)[1].imag, 0.0), atol=1e-6)

    def size(loss):
        return lsf.solve(coupled_wells(loss), 2).matrix_elements(lambda x: x * x)[0, 0].real

    assert_allclose(jax.grad(size)(0.3), slope(size, 0.3), atol=1e-6)


@slow
def test_a_scan_resumes_from_its_checkpoint(tmp_path):
    losses = np.linspace(0.1, 0.4, 5)
    for _ in range(2):
        result = lsf.scan(coupled_wells, losses, 4, checkpoint=tmp_path / "run")
        assert result.converged.all()
        assert_allclose(result.energies, [in_an_oscillator_basis(loss) for loss in losses], rtol=1e-9)

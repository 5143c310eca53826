"""Wavefunctions, matrix elements, overlaps and pictures, on both kinds of mesh."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import oscillator
from scipy import special

import lsfjax as lsf


def harmonic(kind, shift=0.0):
    problem = lsf.Schrodinger(lambda x: (x - shift) ** 2 / 2, breakpoints=[0.7] if kind == "elements" else [])
    spectrum = lsf.solve(problem, 6)
    assert spectrum.mesh.kind == kind
    return spectrum


@pytest.mark.quick
@pytest.mark.parametrize("kind", ["uniform", "elements"])
def test_hermite_functions(kind):
    spectrum, n, x = harmonic(kind), np.arange(6)[:, None, None], np.linspace(-9, 9, 60).reshape(3, 20)
    exact = special.eval_hermite(n, -x) * np.exp(-x * x / 2) / np.sqrt(2.0**n * special.factorial(n) * np.pi**0.5)
    assert_allclose(spectrum.wavefunctions(x), exact, atol=1e-7)
    assert not np.any(spectrum.wavefunctions([-np.inf, -50, 1e30]))
    assert spectrum.wavefunctions(1).shape == (6,)
    ladder = np.diag(np.sqrt(np.arange(1, 6) / 2), 1)
    assert_allclose(spectrum.matrix_elements(lambda x: x), -ladder - ladder.T, atol=1e-9)
    assert jax.jit(jax.grad(lambda x: spectrum.wavefunctions(x)[0]))(1.0) == pytest.approx(-np.exp(-0.5) / np.pi**0.25)


@pytest.mark.parametrize("kinds", [("uniform", "uniform"), ("uniform", "elements"), ("elements", "uniform")])
def test_overlaps_across_meshes_follow_poisson(kinds):
    row = np.asarray(harmonic(kinds[0]).overlaps(harmonic(kinds[1], 2.0)))[0]
    assert_allclose(row**2, np.exp(-2) * 2.0 ** np.arange(6) / special.factorial(np.arange(6)), atol=1e-9)


def test_hydrogen():
    spectrum, r = lsf.solve(lsf.Schrodinger(lambda r: -1 / r, domain=(0, np.inf)), 3), np.geomspace(1e-6, 30, 50)
    assert_allclose(spectrum.wavefunctions(r)[0], 2 * r * np.exp(-r), atol=1e-7)
    assert_allclose(np.diag(spectrum.matrix_elements(lambda r: r**-2)), 2 / np.arange(1, 4) ** 3, rtol=1e-7)


def test_states_are_normalized_with_the_weight():
    problem = lsf.SturmLiouville(lambda x: x, 0, lambda x: x, domain=(0, 1), boundary=("neumann", "dirichlet"))
    zeros, x = special.jn_zeros(0, 3)[:, None], np.linspace(0, 1, 11)
    spectrum = lsf.solve(problem, 3)
    assert_allclose(spectrum.wavefunctions(x), 2**0.5 * special.j0(zeros * x) / np.abs(special.j1(zeros)), atol=1e-8)
    assert_allclose(spectrum.overlaps(lsf.solve(problem, 20)), np.eye(3, 20), atol=1e-9)


SYMMETRIC = {
    "quartic": (lambda x: x**4 - 50 * x * x, 0.0, {}),
    "pms": (lambda x: x**4 - 50 * x * x, 0.0, {"N": 120}),
    "auto": (lambda x: x**4 - 50 * x * x, 0.0, {"N": 91, "L": "auto"}),
    "shifted": (lambda x: (x - 3.7) ** 4 - 50 * (x - 3.7) ** 2, 3.7, {}),
    "square": (lambda x: jnp.where(jnp.abs(jnp.abs(x - 0.3) - 3) < 1, 0, 400.0), 0.3, {}),
    "triple": (lambda x: x * x * (x * x - 25) ** 2 / 4, 0.0, {}),
}


@pytest.mark.parametrize("levels", [1, 2, 5])
@pytest.mark.parametrize("name", SYMMETRIC)
def test_parity_survives_a_splitting_below_rounding(name, levels):
    potential, center, options = SYMMETRIC[name]
    spectrum, x = lsf.solve(lsf.Schrodinger(potential), levels, **options), np.linspace(0, 8, 200)
    right, left = (np.asarray(spectrum.wavefunctions(center + side * x)) for side in (1, -1))
    assert_allclose(right, (-1.0) ** np.arange(levels)[:, None] * left, atol=1e-9)
    assert_allclose(spectrum.overlaps(spectrum), np.eye(levels), atol=1e-10)


def test_signs_are_stable_through_avoided_crossings():
    def states(tilt):
        return lsf.solve(lsf.Schrodinger(lambda x: x**4 - 7 * x * x + tilt * x, mass=0.5), 6, N=48, L=4.6)

    batch = jax.jit(jax.vmap(states))(jnp.linspace(-3, 3, 501) + 1e-3)
    values = np.asarray(batch.wavefunctions(np.linspace(-4.6, 4.6, 100)))
    assert np.all((values[1:] * values[:-1]).sum(axis=-1) > 0)
    assert_allclose(values[7], states(-3 + 7 * 0.012 + 1e-3).wavefunctions(np.linspace(-4.6, 4.6, 100)), atol=1e-9)


def test_printing():
    lines = repr(lsf.solve(oscillator(0.0), 2, N=10)).splitlines()
    assert "N = 10, L = 4.13731" in lines[0]
    assert lines[2].split()[:2] == ["0", "0.9999951442308"]
    assert lines[2].endswith("not converged")


@pytest.mark.parametrize("levels", [1, "bound"])
def test_plot_shows_the_states_and_not_the_whole_box(levels):
    spectrum = lsf.solve(lsf.Schrodinger(lambda x: -12 / jnp.cosh(x) ** 2, mass=0.5), levels)
    ax = spectrum.plot()
    assert len(ax.lines) == 1 + len(spectrum.energies)
    assert 1 < ax.get_xlim()[1] < 15
    assert ax.get_ylim()[0] < -9 < spectrum.energies[-1] + 1e-6 < ax.get_ylim()[1]
    assert spectrum.plot(ax) is ax
    plt.close("all")

"""Derivatives, batches, scans and fits of problems with several axes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import slope

import lsfjax as lsf
from lsfjax import SchrodingerND

inf, pi, slow = np.inf, np.pi, pytest.mark.slow


def coupled(c):
    return SchrodingerND(lambda x, y: x * x + y * y + 2 * c * x * y, dims=2, mass=0.5)


def coupled_levels(c):
    return np.array([1, 3, 1, 5]) * jnp.sqrt(1 - c) + np.array([1, 1, 3, 1]) * jnp.sqrt(1 + c)


def round_well(k):
    return SchrodingerND(lambda x, y: k * (x * x + y * y), dims=2, mass=0.5)


def round_levels(k):
    return np.array([2, 4, 4, 6.0]) * jnp.sqrt(k)


def zero_pi(flux, charge=0.1):
    return SchrodingerND(
        lambda phi, theta: -8 * jnp.cos(theta) * jnp.cos(phi - pi * flux) + 0.3 * phi**2,
        domain=[(-inf, inf), (-pi, pi)],
        mass=(0.05, 0.5),
        boundary=["dirichlet", lsf.Bloch(charge)],
    )


def jahn_teller(k):
    return SchrodingerND(lambda x, y: (x * x + y * y) / 2 * jnp.eye(2) + k * jnp.array([[x, y], [y, -x]]), dims=2)


@pytest.mark.quick
def test_a_gradient():
    assert_allclose(jax.jacrev(lambda c: lsf.solve(coupled(c), 4).energies)(0.3), jax.jacfwd(coupled_levels)(0.3), 1e-8)


@slow
@pytest.mark.parametrize(("family", "exact"), [(coupled, coupled_levels), (round_well, round_levels)])
def test_second_derivatives_with_ties_and_without(family, exact):
    assert_allclose(jax.hessian(lambda t: lsf.solve(family(t), 4).energies)(0.3), jax.hessian(exact)(0.3), rtol=1e-6)


CASES = {
    "a mass": lambda t: SchrodingerND(lambda x, y: x**4 + y * y + x * y, dims=2, mass=(t, 1.0)),
    "a wall": lambda t: SchrodingerND(lambda x, y: x * y + y * y, domain=[(0, 3 * t), (-inf, inf)]),
    "a flux": zero_pi,
    "a Bloch wavenumber": lambda t: zero_pi(0.2, t / 2),
    "a cell": lambda t: SchrodingerND(
        lambda x, y: jnp.cos(pi * x / t) * (3 + jnp.sin(y)), domain=[(0, 2 * t), (0, 2 * pi)], boundary=lsf.Bloch(0.3)
    ),
    "channels that tie": jahn_teller,
    "three axes": lambda t: SchrodingerND(lambda x, y, z: x * x + 2 * y * y + 3 * z * z + t * x * z, dims=3),
}


@slow
@pytest.mark.parametrize("name", CASES)
def test_derivatives_against_differences(name):
    def outputs(t):
        spectrum = lsf.solve(CASES[name](t), 2, rtol=1e-9)
        return jnp.append(spectrum.energies, jnp.trace(spectrum.matrix_elements(lambda *x: jnp.cos(x[1])).real))

    assert_allclose(jax.jacrev(outputs)(0.6), slope(outputs, 0.6, 5e-3), rtol=3e-5, atol=3e-6)


@slow
def test_with_N_the_derivative_is_that_of_the_number_returned():
    def outputs(c):
        spectrum = lsf.solve(coupled(c), 2, N=(7, 18), center=(0.1, 0.2))
        return jnp.concatenate([spectrum.energies, spectrum.wavefunctions(0.3, 0.1), spectrum.mesh.L])

    assert_allclose(jax.jit(jax.jacfwd(outputs))(0.3), slope(outputs, 0.3), atol=1e-8)


@slow
def test_a_derivative_across_a_curved_edge_is_right_or_flagged():
    def ground(radius, is_inside):
        well = SchrodingerND(lambda x, y: 9.0 * (1 - is_inside(radius**2 - x * x - y * y)), dims=2)
        return lsf.solve(well, 1, rtol=2e-3).energies[0]

    def radial(radius):
        return lsf.solve(lsf.Schrodinger(lambda r: 9.0 * (r > radius), coordinates="polar"), 1).energies[0]

    assert jax.grad(ground)(1.0, lambda s: s > 0) == pytest.approx(float(slope(radial, 1.0)), rel=0.01)
    with pytest.warns(lsf.ConvergenceWarning, match="edge"):
        jax.grad(ground)(1.0, lambda s: jnp.arctan2(0.0, -s) / pi)


@slow
def test_a_kink_may_move_and_an_edge_may_stay():
    def ground(shift, height):
        well = SchrodingerND(lambda x, y: abs(x - shift) + x * x + jnp.where(y > 4.5, height, 0) + y * y, dims=2)
        return lsf.solve(well, 1, rtol=1e-2).energies[0]

    apart = jax.grad(lambda shift: lsf.solve(lsf.Schrodinger(lambda x: abs(x - shift) + x * x), 1).energies[0])(0.3)
    assert_allclose(jax.grad(ground, (0, 1))(0.3, 1.0), [apart, 0], atol=0.03)


@slow
@pytest.mark.quick
def test_jit_and_vmap():
    mesh, values = lsf.solve(coupled(0.3), 4, rtol=1e-12).mesh, np.array([0.28, np.nan, 0.3, 0.99])
    batch = jax.jit(jax.vmap(lambda c: lsf.solve(coupled(c), 4, mesh=mesh)))(values)
    assert batch.converged.all(axis=1).tolist() == [True, False, True, False]
    assert batch.status.tolist() == [0, lsf.Status.NOT_FINITE, 0, 0] and batch.mesh.L.shape == (4, 2)
    assert_allclose(batch.energies[::2], jax.vmap(coupled_levels)(values[::2]), rtol=1e-10)
    assert batch.wavefunctions(np.zeros(3), 0.0).shape == (4, 4, 3)
    assert_allclose(batch.matrix_elements(lambda x, y: 1.0)[0], np.eye(4), atol=1e-10)


@slow
def test_a_compiled_gradient_through_ties():
    gradient = jax.jit(jax.jacrev(lambda k: lsf.solve(round_well(k), 4, N=28).energies))(0.3)
    assert_allclose(gradient, jax.jacfwd(round_levels)(0.3), rtol=1e-8)


@slow
def test_scans(tmp_path):
    values = np.linspace(0.1, 0.45, 80)
    result = lsf.scan(coupled, values, 4, checkpoint=tmp_path)
    assert result.converged.all() and result.L.shape == result.center.shape == (80, 2)
    assert_allclose(result.energies, jax.vmap(coupled_levels)(values), rtol=1e-10)
    assert np.array_equal(lsf.scan(coupled, values, 4, checkpoint=tmp_path).L, result.L)
    with pytest.raises(ValueError, match="potential"):
        lsf.scan(lambda c: coupled(c + 1e-6), values, 4, checkpoint=tmp_path)
    sized = lsf.scan(coupled, values[:3], 4, N=[(9, 12)], L=(4.0, 5.0))
    assert_allclose(sized.energies[2, 0], lsf.solve(coupled(values[2]), 4, N=(9, 12), L=(4.0, 5.0)).energies, 1e-12)


def test_a_short_scan_of_a_bloch_wavenumber():
    def free(k):
        return SchrodingerND(lambda x, y: y * y, domain=[(0, 1), (-inf, inf)], boundary=[lsf.Bloch(k), "dirichlet"])

    k = np.array([0.0, 1.0, 3.0])
    assert_allclose(lsf.scan(free, k, 1).energies[:, 0], k * k / 2 + 0.5**0.5, rtol=1e-10)


@slow
@pytest.mark.parametrize(("family", "exact"), [(coupled, coupled_levels), (round_well, round_levels)])
def test_fits(family, exact):
    result = lsf.fit(family, 0.22, exact(0.3))
    assert result.converged and result.params == pytest.approx(0.3, rel=1e-8)


@slow
def test_optimize_length():
    problem = SchrodingerND(lambda x, y: x * x + 100 * (y - 0.2) ** 2, dims=2, mass=0.5)
    apart = lsf.optimize_length(lsf.Schrodinger(lambda x: x * x, mass=0.5), 8, "energy")
    bound = lsf.optimize_length(problem, 8, "energy", optimize_center=True)
    assert bound.converged and bound.value == pytest.approx(11 * float(apart.value), rel=1e-6)
    assert_allclose(bound.L, apart.L * np.array([1, 0.1**0.5]), rtol=0.02)
    best = lsf.optimize_length(coupled(0.3), (10, 16), levels=3)

    def error(L):
        return np.abs(lsf.solve(coupled(0.3), 3, N=(10, 16), L=L).energies - coupled_levels(0.3)[:3]).sum()

    assert error(best.L) == pytest.approx(float(best.value), rel=1e-3) and best.value < best.history.value[0]
    assert all(error(best.L * (1 + 0.01 * step)) > error(best.L) for step in np.vstack([np.eye(2), -np.eye(2)]))


@slow
def test_optimize_length_leaves_a_ring_alone():
    best = lsf.optimize_length(zero_pi(0.2), (16, 13), "energy", L0=(6.0, None))
    assert best.L[1] == pytest.approx(pi) and 0 < best.value - lsf.solve(zero_pi(0.2), 1).energies[0] < 1e-2


@slow
@pytest.mark.parametrize("problem", [coupled, zero_pi, jahn_teller])
def test_export_for_cuda(problem):
    def outputs(t):
        spectrum = lsf.solve(problem(t), 2, N=17, L=5.0)
        return spectrum.energies.sum() + abs(spectrum.wavefunctions(0.1, 0.2)).sum(), spectrum.errors

    text = jax.export.export(jax.jit(jax.value_and_grad(outputs, has_aux=True)), platforms=["cuda"])(0.3).mlir_module()
    assert "stablehlo.while" in text
    assert not any(word in text for word in ("@lapack", "_callback", "lsfjax_kernels", "256x256x", "272x272x"))

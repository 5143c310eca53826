"""Matrix elements with a derivative on the right state, on one axis."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special
from spins import ONE, SX, SY, SZ

import lsfjax as lsf
from lsfjax import Schrodinger, solve

pi, inf = np.pi, np.inf
LOWERING = np.diag(np.sqrt([1.0, 2, 3]), 1) * -1  # each state's leftmost lobe is positive
SLOPE = (LOWERING - LOWERING.T) / 2**0.5


def oscillator(frequency=1.0, **options):
    return Schrodinger(lambda x: frequency**2 * x * x / 2, **options)


MESHES = pytest.mark.parametrize("options", [{}, {"breakpoints": [0.3]}], ids=["uniform", "elements"])


@MESHES
def test_the_oscillator(options):
    found = solve(oscillator(**options), 4)
    assert_allclose(found.matrix_elements(1, derivative=1), SLOPE, atol=1e-9)
    assert_allclose(found.matrix_elements(2j, derivative=1), 2j * SLOPE, atol=1e-9)
    assert_allclose(np.diag(found.matrix_elements(lambda x: x, derivative=1)), -0.5, rtol=1e-9)
    # The integral of psi psi' beyond a step is minus half the density at the step.
    beyond = found.matrix_elements(lambda x: jnp.where(x > 0.77, 1.0, 0.0), derivative=1)
    assert_allclose(beyond[0, 0], -np.exp(-(0.77**2)) / 2 / pi**0.5, rtol=1e-7)


def test_a_state_with_no_slope():
    found = solve(Schrodinger(lambda x: 0.0, domain=(0, pi), boundary="neumann"), 2)
    assert_allclose(found.matrix_elements(jnp.sin, derivative=1), [[0, -(0.5**0.5)], [0, 0]], atol=1e-10)


@pytest.mark.parametrize("field", [None, lambda x: 0.3 + 20 * jnp.sin(9 * x)])
def test_the_velocity_of_bloch_states_is_the_slope_of_their_band(field):
    def cell(k):
        return solve(Schrodinger(jnp.cos, domain=(0, 2 * pi), boundary=lsf.Bloch(k), vector_potential=field), 3)

    found = cell(0.1)
    velocity = -1j * found.matrix_elements(1, derivative=1) - found.matrix_elements(field or 0)
    assert_allclose(np.diag(velocity), (cell(0.1001).energies - cell(0.0999).energies) / 2e-4, atol=1e-7)


def test_the_commutator_with_x_for_channels():
    """i [H, x] = P / mass + B, whatever the gauge."""
    mass, A = np.array([[1.0, 0.3j], [-0.3j, 2.0]]), lambda x: 5 * x * x * ONE + x * SX
    problem = Schrodinger(lambda x: x * x * ONE + SZ, mass=mass, vector_potential=A, momentum_coupling=lambda x: SY)
    found, inverse = solve(problem, 4), np.linalg.inv(mass)
    velocity = -1j * found.matrix_elements(inverse, derivative=1)
    velocity += found.matrix_elements(lambda x: SY - (inverse @ A(x) + A(x) @ inverse) / 2)
    gaps = np.subtract.outer(*[np.asarray(found.energies)] * 2)
    assert_allclose(velocity, 1j * gaps * found.matrix_elements(lambda x: x), atol=1e-8)


def test_channels_on_the_uniform_mesh():
    found = solve(Schrodinger(lambda x: x * x * ONE + x * SX + SZ), 4, N=60, L=7.0)
    gaps = np.subtract.outer(*[np.asarray(found.energies)] * 2)
    assert_allclose(found.matrix_elements(1, derivative=1), -gaps * found.matrix_elements(lambda x: x), atol=1e-10)


@pytest.mark.parametrize("ell", [-0.5, -0.2, 1.0])
def test_a_power_at_a_singular_end(ell):
    """The state is r^(ell + 1) exp(-r^2 / 2), and by parts the integral of f psi psi' is that of -f' psi^2 / 2."""
    found = solve(oscillator(ell=ell), 1)
    assert_allclose(found.matrix_elements(lambda r: r, derivative=1), -0.5, rtol=1e-9)
    exact = -special.gamma(ell + 1.25) / special.gamma(ell + 1.5) / 4
    assert_allclose(found.matrix_elements(jnp.sqrt, derivative=1), exact, rtol=1e-7)


def test_radial_coordinates():
    hydrogen = solve(Schrodinger(lambda r: -1 / r, coordinates="spherical"), 1)
    assert_allclose(hydrogen.matrix_elements(1, derivative=1), -1, rtol=1e-9)
    assert_allclose(hydrogen.matrix_elements(lambda r: 1 / r**2, derivative=1), -2, rtol=1e-7)
    vortex = solve(oscillator(coordinates="polar", ell=0.3), 1)
    assert_allclose(vortex.matrix_elements(lambda r: r, derivative=1), -1, rtol=1e-9)


def test_an_integral_that_only_the_slope_makes_diverge_warns():
    hydrogen = solve(Schrodinger(lambda r: -1 / r, domain=(0, inf)), 1)
    assert_allclose(hydrogen.matrix_elements(lambda r: 1 / r, derivative=1), 1, rtol=1e-7)
    with pytest.warns(lsf.ConvergenceWarning, match="may diverge"):
        hydrogen.matrix_elements(lambda r: 1 / r**2, derivative=1)


def test_complex_levels():
    found = solve(oscillator(1 + 0.4j), 4)
    assert_allclose(found.matrix_elements(1, derivative=1) ** 2, (1 + 0.4j) * SLOPE**2, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("ell", [0.0, -0.3])
def test_resonances_take_the_slope_along_their_rays(ell):
    found = lsf.resonances(
        Schrodinger(lambda r: 15 * r * r * jnp.exp(-r), ell=ell, domain=(0, inf)), (2, 9), max_width=1.5
    )
    assert len(found.energies) > 1
    gaps = np.subtract.outer(*[np.asarray(found.energies)] * 2)
    assert_allclose(np.diag(found.matrix_elements(lambda r: r, derivative=1)), -0.5, atol=1e-6)
    assert_allclose(found.matrix_elements(1, derivative=1), -gaps * found.matrix_elements(lambda r: r), atol=1e-5)


@pytest.mark.slow
@MESHES
def test_under_grad_jit_and_vmap(options):
    def element(frequency, mesh=None):
        found = solve(oscillator(frequency, **options), 1, mesh=mesh)
        return found.matrix_elements(lambda x: jnp.sin(frequency * x), derivative=1)[0, 0]

    def exact(frequency):
        return -frequency / 2 * jnp.exp(-frequency / 4)

    assert_allclose(jax.value_and_grad(element)(1.0), jax.value_and_grad(exact)(1.0), rtol=1e-8)
    mesh, frequencies = solve(oscillator(**options), 4).mesh, np.array([0.97, 1.02])
    found = jax.jit(jax.vmap(jax.value_and_grad(lambda one: element(one, mesh))))(frequencies)
    assert_allclose(found, jax.vmap(jax.value_and_grad(exact))(frequencies), rtol=1e-8)


@pytest.mark.parametrize("order", [2, -1, 0.5, (1, 0)])
def test_other_orders_are_refused(order):
    with pytest.raises((TypeError, ValueError), match="derivative"):
        solve(oscillator(), 2, N=20).matrix_elements(1, derivative=order)

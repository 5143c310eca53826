"""Derivatives against finite differences of ordinary calls, and against theory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import oscillator, slope
from wells import square_levels

import lsfjax as lsf

X = np.array([0.3, 0.9])


def differences(f, at):
    return np.stack([slope(lambda t, axis=axis: f(at + t * axis), 0.0) for axis in np.eye(len(at))], axis=-1)


@pytest.mark.quick
def test_two_orders_through_a_coarse_pms_box():
    """At N = 9 the movement of the PMS length is a large part of every derivative."""

    def outputs(t):
        problem = lsf.Schrodinger(lambda x: x**2 + t[0] * x**4, mass=t[1])
        spectrum = lsf.solve(problem, 2, N=9, center=t[2])
        return jnp.concatenate([spectrum.energies, spectrum.wavefunctions(X).ravel(), spectrum.mesh.L[None]])

    at = np.array([1.0, 0.5, 0.2])
    both = jax.jit(jax.jacfwd(lambda t: (jax.jacrev(outputs)(t),) * 2, has_aux=True))
    second, first = both(at)
    assert_allclose(first, differences(outputs, at), atol=1e-8)
    assert_allclose(second, differences(lambda t: both(t)[1], at), atol=1e-7)


def test_perturbation_series_to_third_order():
    def ground(g):
        return lsf.solve(oscillator(g), 1, N=40, L=7.0).energies[0]

    second = jax.grad(jax.grad(ground))
    assert_allclose(jax.jit(jax.value_and_grad(second))(0.0), [-2 * 21 / 16, 6 * 333 / 64], rtol=1e-8)


def test_tied_levels():
    def outputs(a):
        spectrum = lsf.solve(lsf.Schrodinger(lambda x: x**4 - a * x * x, mass=0.5), 3, N=80, L="auto")
        return jnp.concatenate([spectrum.energies, spectrum.wavefunctions(np.array([-4.0, 3.8])).ravel()])

    assert outputs(32.0)[1] - outputs(32.0)[0] < 1e-12
    both = jax.jit(jax.jacfwd(lambda a: (jax.jacrev(outputs)(a),) * 2, has_aux=True))
    second, first = both(32.0)
    assert_allclose(first, slope(outputs, 32.0, 1e-2), atol=1e-7)
    assert_allclose(second, slope(lambda a: both(a)[1], 32.0, 1e-2), atol=1e-7)


@pytest.mark.parametrize("options", [{"N": 80, "L": 6.5}, {}])
def test_a_tilt_does_not_move_a_tied_pair_to_first_order(options):
    def levels(tilt):
        return lsf.solve(lsf.Schrodinger(lambda x: x**4 - 32 * x * x + tilt * x, mass=0.5), 3, **options).energies

    assert_allclose(jax.jacfwd(levels)(0.0), 0, atol=1e-9)


@pytest.mark.slow
def test_grad_of_vmap_over_n_with_matrix_elements_and_overlaps():
    fixed = lsf.solve(oscillator(0.0), 2, N=20)

    def one(g, N):
        spectrum = lsf.solve(oscillator(g), 2, N=N, L=2 + g, max_N=16)
        return spectrum.energies[1] + spectrum.matrix_elements(lambda x: g * x)[0, 1] + spectrum.overlaps(fixed)[0, 0]

    total = jax.jit(jax.grad(lambda g: jax.vmap(one, (None, 0))(g, jnp.array([7, 16])).sum()))
    assert total(1.0) == pytest.approx(slope(lambda g: one(g, 7) + one(g, 16), 1.0), rel=1e-8)


@pytest.mark.quick
def test_a_searched_solve_under_grad():
    def ground(t):
        return lsf.solve(lsf.Schrodinger(lambda r: -t[0] / r, mass=t[1], ell=t[2]), 1).energies[0]

    charge, mass, n = 1.5, 2.0, 2.0
    exact = [-mass * charge / n**2, -(charge**2) / (2 * n**2), mass * charge**2 / n**3]
    assert_allclose(jax.grad(ground)(jnp.array([charge, mass, n - 1])), exact, rtol=1e-8)


@pytest.mark.slow
def test_ends_breakpoints_and_robin_coefficients_to_second_order():
    def problem(t):
        return lsf.SturmLiouville(
            lambda x: jnp.where(x < t[0], 1.0, 2 + x),
            lambda x: t[3] * x,
            lambda x: 1 + t[3] * x * x,
            domain=(0.0, t[1]),
            breakpoints=[t[0]],
            boundary=(lsf.Robin(t[2], 1.0), "neumann"),
        )

    def outputs(t, mesh=None):
        spectrum = lsf.solve(problem(t), 2, mesh=mesh)
        return jnp.concatenate([spectrum.energies, spectrum.wavefunctions(X).ravel()])

    at = np.array([0.5, 1.2, 0.7, 0.4])
    mesh = lsf.solve(problem(at), 2).mesh
    both = jax.jit(jax.jacfwd(lambda t: (jax.jacrev(outputs)(t, mesh),) * 2, has_aux=True))
    second, first = both(at)
    assert_allclose(first, differences(outputs, at), atol=1e-7)
    assert_allclose(second, differences(lambda t: both(t)[1], at), atol=1e-6)


def square_well(half_width, listed=True):
    return lsf.Schrodinger(
        lambda x: jnp.where(jnp.abs(x) < half_width, 0.0, 50.0),
        mass=0.5,
        breakpoints=(-half_width, half_width) if listed else (),
    )


@pytest.mark.slow
def test_the_width_of_a_square_well():
    def ground(half_width, listed=True):
        return lsf.solve(square_well(half_width, listed), 1).energies[0]

    exact = slope(lambda a: square_levels(50 * a * a, 1)[0] / a**2, 1.0)
    assert jax.grad(ground)(1.0) == pytest.approx(exact, rel=1e-8)
    with pytest.warns(lsf.ConvergenceWarning, match="jumps at x = -1, 1"):
        jax.grad(ground)(1.0, False)


@pytest.mark.slow
def test_a_formula_that_breaks_down_at_the_end_keeps_a_finite_derivative():
    def ground(screening):
        def hulthen(r):
            return -screening * jnp.exp(-screening * r) / (1 - jnp.exp(-screening * r))

        return lsf.solve(lsf.Schrodinger(hulthen, domain=(0, np.inf)), 1).energies[0]

    assert jax.grad(ground)(0.1) == pytest.approx((1 - 0.05) / 2, rel=1e-6)


@pytest.mark.slow
def test_second_derivatives_of_a_pair_that_almost_ties():
    """The splitting falls from 3e-9 to below rounding."""

    def pair(a):
        return lsf.solve(lsf.Schrodinger(lambda x: x**4 - a * x * x, mass=0.5), 4, N=80, L=6.0).energies[:2]

    depths, step = np.linspace(14, 16.5, 40), 0.02
    expected = [(pair(a + step) + pair(a - step) - 2 * pair(a)) / step**2 for a in depths]
    assert_allclose(jax.jit(jax.vmap(jax.hessian(pair)))(depths), expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"N": 80, "L": 6.0}, {}], ids=["uniform", "elements"])
def test_the_states_of_a_pair_that_all_but_ties(options):
    """The even state is that of the half-line with a free end, where it has no partner."""

    def V(a):
        return lambda x: x**4 - a * x * x

    def state(a):
        problem = lsf.Schrodinger(V(a), mass=0.5, breakpoints=[] if options else [0.0])
        return lsf.solve(problem, 2, **options).wavefunctions(2.8)[0]

    def half(a):
        problem = lsf.Schrodinger(V(a), mass=0.5, domain=(0, np.inf), boundary="neumann")
        return lsf.solve(problem, 1, rtol=1e-13).wavefunctions(2.8)[0] / 2**0.5

    curvature = jax.jacfwd(jax.jacfwd(state))
    found = (jax.jit(curvature) if options else curvature)(15.5)
    assert_allclose(found, slope(lambda a: slope(half, a, 0.03), 15.5, 0.03), rtol=1e-5)


@pytest.mark.slow
def test_a_tied_pair_shares_its_curvature_when_the_weight_splits_it():
    def pair(c):
        ring = lsf.SturmLiouville(1, 0, lambda x: 1 + c * jnp.cos(2 * x), domain=(0, 2 * np.pi), boundary="periodic")
        return lsf.solve(ring, 3).energies[1:]

    with pytest.warns(lsf.ConvergenceWarning, match="2 of 3 levels tie"):
        curvatures = jax.jacfwd(jax.jacfwd(pair))(0.0)
    assert_allclose(curvatures, 2 * (pair(1e-3).mean() - 1) / 1e-6, rtol=1e-4)


def test_a_failed_member_has_no_gradient_either():
    def level(depth):
        return lsf.solve(lsf.Schrodinger(lambda x: -depth / jnp.cosh(x) ** 2), 1, N=48, L="auto").energies[0]

    slopes = jax.jit(jax.vmap(jax.grad(level)))(jnp.array([6, -0.25, np.nan]))
    assert_allclose(slopes, [-6 / 7, np.nan, np.nan], rtol=1e-6)

"""Delta functions in the potential."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lsfjax as lsf


def pair(a, g):
    return lsf.Schrodinger(lambda x: 0.0, deltas=[(-a, -g), (a, -g)])


def pair_levels(a, g):
    kappa = g + scipy.special.lambertw(np.array([2, -2]) * a * g * np.exp(-2 * a * g)).real / (2 * a)
    return -(kappa[: 1 + (2 * a * g > 1)] ** 2) / 2


@pytest.mark.quick
@settings(max_examples=15)
@given(strength=st.floats(0.05, 6).filter(lambda ag: abs(ag - 0.5) > 0.01), log_a=st.floats(-4, 4))
def test_a_pair_of_wells_at_any_scale(strength, log_a):
    a = 10**log_a
    spectrum, exact = lsf.solve(pair(a, strength / a), "bound"), pair_levels(a, strength / a)
    assert spectrum.converged.all()
    assert_allclose(spectrum.energies, exact, atol=-2e-10 * exact[0])


@pytest.mark.slow
def test_two_derivatives_in_place_and_strength():
    at = np.array([1.3, 0.9])

    def levels(t):
        return lsf.solve(pair(t[0], t[1]), 2).energies

    def slopes(t):
        return np.stack([reference.slope(lambda s, d=d: pair_levels(*(t + s * d)), 0.0) for d in np.eye(2)], axis=-1)

    assert_allclose(jax.jacrev(levels)(at), slopes(at), atol=1e-8)
    curvatures = np.stack([reference.slope(lambda s, d=d: slopes(at + s * d), 0.0) for d in np.eye(2)], axis=-1)
    assert_allclose(jax.hessian(levels)(at), curvatures, atol=1e-5)


@pytest.mark.slow
def test_the_state_and_its_derivatives():
    def state(t):
        return lsf.solve(lsf.Schrodinger(lambda x: 0.0, deltas=[(t[0], -t[1])]), 1).wavefunctions(1.0)[0]

    def exact(t):
        return jnp.sqrt(t[1]) * jnp.exp(-t[1] * abs(1 - t[0]))

    at = jnp.array([0.2, 1.5])
    assert_allclose(state(at), exact(at), rtol=1e-7)
    assert_allclose(jax.grad(state)(at), jax.grad(exact)(at), rtol=1e-5)


@pytest.mark.quick
def test_first_order_at_zero_strength_in_a_compiled_batch():
    def problem(place, g):
        return lsf.Schrodinger(lambda x: x * x / 2, deltas=[(place, g)])

    mesh, places = lsf.solve(problem(0.5, 0.0), 1).mesh, np.array([0.3, 0.8])
    slope = jax.grad(lambda g, place: lsf.solve(problem(place, g), 1, mesh=mesh).energies[0])
    assert_allclose(jax.jit(jax.vmap(slope, (None, 0)))(0.0, places), np.exp(-(places**2)) / np.pi**0.5, rtol=1e-7)


@pytest.mark.parametrize("deltas", [[(0, 9.0)], [(1, 9.0)], [(0, 4.0), (1, 5.0)], [(0.3, 4.0), (0.3, 5.0)]])
def test_a_comb_is_the_same_wherever_its_cell_starts(deltas):
    comb = lsf.Schrodinger(lambda x: 0.0, mass=0.5, domain=(0, 1), boundary=lsf.Bloch(1.0), deltas=deltas)
    q = np.sqrt(lsf.solve(comb, 5).energies)
    assert_allclose(np.cos(q) + 4.5 * np.sin(q) / q, np.cos(1.0), atol=1e-9)


def test_on_a_step_and_with_a_weight():
    """-(2 y')' + (3 [x > 1] - 8 delta(x - 1)) y = 5 E y has 2 (left + right decay rate) = 8."""
    step = lsf.SturmLiouville(
        2, lambda x: 3.0 * (x > 1), 5, domain=(-np.inf, np.inf), breakpoints=[1], deltas=[(1, -8)]
    )
    (E,) = lsf.solve(step, "bound").energies
    assert_allclose(np.sqrt(-5 * E / 2) + np.sqrt((3 - 5 * E) / 2), 4, rtol=1e-10)


def test_a_shell_beside_a_singular_end():
    """In a plane, a ring of radius a and strength g binds where g a I_0 K_0 = 1."""
    (E,) = lsf.solve(lsf.Schrodinger(lambda r: 0.0, mass=0.5, ell=-0.5, deltas=[(2.0, -1.5)]), 1).energies
    assert_allclose(3 * scipy.special.i0(2 * np.sqrt(-E)) * scipy.special.k0(2 * np.sqrt(-E)), 1, rtol=1e-9)


def test_a_delta_far_outside_is_found_and_a_reused_mesh_notices_it():
    def problem(g):
        return lsf.Schrodinger(lambda x: x * x / 2, deltas=[(30.0, g)])

    assert_allclose(lsf.solve(problem(-40.0), 2).energies, [-350, 0.5], rtol=2e-3)
    with pytest.warns(lsf.ConvergenceWarning, match="left this mesh behind"):
        lsf.solve(problem(-40.0), 2, mesh=lsf.solve(problem(1.0), 2).mesh)


def test_a_problem_is_differentiated_as_a_pytree():
    gradient = jax.grad(lambda problem: lsf.solve(problem, 1).energies[0])(pair(1.3, 0.9))
    assert_allclose(2 * gradient.deltas[1][0], reference.slope(lambda a: pair_levels(a, 0.9)[0], 1.3), rtol=1e-7)


def test_bad_input():
    for deltas, error, message in [
        ((0.0, 1.0), TypeError, "sequence of pairs"),
        ([(2.0, 1.0)], ValueError, "must lie in the domain"),
        ([(0.5, np.inf)], ValueError, "strength"),
        ([(0.5, 1j)], TypeError, "strength"),
    ]:
        with pytest.raises(error, match=message):
            lsf.Schrodinger(lambda x: x, domain=(0, 1), deltas=deltas)
    with pytest.raises(ValueError, match="cannot take deltas"):
        lsf.solve(pair(1.0, 1.0), N=20)
    with pytest.raises(ValueError, match="differentiated apart"):
        jax.grad(lambda a: lsf.Schrodinger(jnp.abs, breakpoints=[0.0], deltas=[(a, 1.0)]).deltas[0][0])(0.0)


def on_a_step(place, step, listed=False):
    def V(x):
        return x * x / 2 + jnp.where(x > step, 3.0, 0.0)

    return lsf.solve(lsf.Schrodinger(V, deltas=[(place, 2.0)], breakpoints=[place] * listed), 1).energies[0]


@pytest.mark.slow
@pytest.mark.parametrize("distance", [1e-3, -1e-6])
def test_a_step_close_by_does_not_move_with_the_delta(distance):
    place, h = 0.3 + distance, abs(distance) / 4
    expected = [
        reference.slope(lambda a: on_a_step(a, 0.3), place, h),
        reference.slope(lambda b: on_a_step(place, b), 0.3, h),
    ]
    assert_allclose(jax.grad(on_a_step, (0, 1))(place, 0.3), expected, rtol=1e-4)


@pytest.mark.slow
def test_on_a_step_the_derivative_is_flagged_unless_both_move_together():
    for moving in (0, 1):
        with pytest.warns(lsf.ConvergenceWarning, match="a delta lies on a jump"):
            jax.grad(on_a_step, moving)(0.3, 0.3)
    together = jax.grad(lambda a: on_a_step(a, a, listed=True))(0.3)
    assert_allclose(together, reference.slope(lambda a: on_a_step(a, a), 0.3), rtol=1e-7)


def test_points_that_all_but_coincide():
    for options in (
        {"breakpoints": [0.1 + 0.2], "deltas": [(0.3, -2.0)]},
        {"deltas": [(0.3, -1.0), (0.1 + 0.2, -1.0)]},
    ):
        assert_allclose(lsf.solve(lsf.Schrodinger(lambda x: 0.0, **options), "bound").energies, [-2], rtol=1e-10)
    with pytest.warns(lsf.ConvergenceWarning):
        close = lsf.solve(pair(1e-14, 1.0), 1)
    assert abs(close.energies + 2) < close.errors
    with pytest.raises(lsf.SolveError, match="all but coincide"):
        lsf.solve(pair(1e-19, 1.0), "bound")


@pytest.mark.slow
def test_a_scan_in_which_deltas_meet():
    def ring(place):
        return lsf.Schrodinger(lambda x: 0.0, domain=(0, 1), boundary="periodic", deltas=[(0.3, -1.0), (place, 2.0)])

    result = lsf.scan(ring, np.array([0.1, 0.3, 0.5] * 30), 2)
    assert result.converged.all()
    assert_allclose(result.energies[:3], [lsf.solve(ring(place), 2).energies for place in (0.1, 0.3, 0.5)], rtol=1e-9)

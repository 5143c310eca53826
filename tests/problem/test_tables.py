"""`tabulated`, and tables that come by `jnp.interp`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.integrate
import scipy.interpolate
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import lsfjax as lsf
from lsfjax._problem.functions import pointwise

X = np.linspace(-5, 5, 1001)
NOISY = X**2 + np.random.default_rng(0).normal(0, 2, len(X))


def shooting_step(V, joints, E):
    """Newton's correction to each level of -y'' + V y = E y between walls, by Runge-Kutta steps within the pieces."""
    E = E[None, :] + np.array([[0], [1e-6]])
    x = np.interp(np.arange(12 * (len(joints) - 1) + 1) / 12, np.arange(len(joints)), joints)
    state, h = np.stack([0 * E, 1 + 0 * E]), np.diff(x)
    for step, *values in zip(h, V(x[:-1] + 1e-9 * h), V(x[:-1] + h / 2), V(x[1:] - 1e-9 * h), strict=True):
        slopes = [0 * state]
        for share, value in zip((0, 0.5, 0.5, 1), np.array(values)[[0, 1, 1, 2]], strict=True):
            y, slope = state + share * step * slopes[-1]
            slopes.append(np.stack([slope, (value - E) * y]))
        state = state + step / 6 * (slopes[1] + 2 * slopes[2] + 2 * slopes[3] + slopes[4])
    return 1e-6 * state[0, 0] / (state[0, 1] - state[0, 0])


@pytest.mark.quick
@settings(max_examples=25)
@given(seed=st.integers(0, 2**32), degree=st.sampled_from([0, 1, 2, 3, 5, 7]), count=st.integers(2, 30))
def test_it_is_scipys_spline_and_holds_its_ends(seed, degree, count):
    rng = np.random.default_rng(seed)
    x, y = np.cumsum(rng.uniform(0.5, 1.5, count)), rng.normal(size=count)
    table, at = lsf.tabulated(x, y, degree), np.concatenate([x, rng.uniform(x[0], x[-1], 50)])
    assert_allclose(table(x), y, atol=1e-10)
    if degree != 2:  # for which SciPy's choice of knots has changed
        assert_allclose(table(at), scipy.interpolate.make_interp_spline(x, y, min(degree, count - 1))(at), atol=1e-9)
    assert_array_equal(table(np.array([-np.inf, -1e30, 1e30, np.inf, np.nan])), [y[0], y[0], y[-1], y[-1], np.nan])


@pytest.mark.slow
@pytest.mark.parametrize("degree", [0, 1, 4, 5])
def test_compiled_it_is_the_same_and_differentiable_in_both_rows(degree):
    rng = np.random.default_rng(degree)
    x, y, at = np.cumsum(rng.uniform(0.5, 1.5, 12)), rng.normal(size=12), np.linspace(0, 13, 40)
    dx, dy = rng.normal(size=(2, 12))

    def values(t):
        return lsf.tabulated(x + t * dx, y + t * dy, degree)(at)

    value, slope = jax.jit(lambda t: jax.jvp(values, (t,), (1.0,)))(0.0)
    assert_allclose(value, values(0.0), atol=1e-10)
    assert_allclose(slope, reference.slope(values, 0.0, 1e-5), atol=1e-6)


@pytest.mark.quick
@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("method", ["scan", "compare_all", "sort"])
def test_a_lookup_on_the_host_is_jaxs(side, method):
    table, at = jnp.array([0.0, 1.0, 1.0, 3.0]), np.array([-1, 0, 0.5, 1, 3, 4.0])

    def f(x):
        return jnp.arange(5.0)[jnp.searchsorted(table, x, side, method=method)]

    assert_array_equal(pointwise("f", f)(at), f(at))


@pytest.mark.quick
@pytest.mark.parametrize("degree", [0, 1, 3, 5, "interp"])
def test_a_noisy_profile_converges(degree):
    V = (lambda x: jnp.interp(x, X, NOISY)) if degree == "interp" else lsf.tabulated(X, NOISY, degree)
    spectrum = lsf.solve(lsf.Schrodinger(V, mass=0.5, domain=(-5, 5)), 5)
    assert spectrum.converged.all()
    peer = scipy.interpolate.make_interp_spline(X, NOISY, 1 if degree == "interp" else degree)
    assert np.abs(shooting_step(peer, X, np.asarray(spectrum.energies))).max() < 1e-7


def test_a_table_inside_a_formula_on_the_whole_line():
    table = lsf.tabulated(X, NOISY, 1)
    plain = lsf.solve(lsf.Schrodinger(table, mass=0.5), 4)
    moved = lsf.solve(lsf.Schrodinger(lambda x: 9 * table(1 - 3 * x) + 2, mass=0.5), 4)
    assert plain.converged.all() and moved.converged.all()
    assert_allclose(moved.energies, 9 * plain.energies + 2, rtol=1e-9)


def test_a_smooth_table_needs_no_element_for_each_piece():
    spectrum = lsf.solve(lsf.Schrodinger(lsf.tabulated(2 * X, 4 * X**2), mass=0.5), 3)
    assert_allclose(spectrum.energies, [1, 3, 5], rtol=1e-10)
    assert spectrum.mesh.N < 300


@pytest.mark.slow
@pytest.mark.parametrize("degree", [0, 1, 5])
def test_derivatives_in_the_values_and_in_a_shift(degree):
    x, y, direction = X[::25], NOISY[::25], np.cos(np.arange(41.0) ** 2)

    def level(y, shift):
        table = lsf.tabulated(x, y, degree)
        return lsf.solve(lsf.Schrodinger(lambda x: table(x - shift) + x * x, mass=0.5), 1, rtol=1e-12).energies[0]

    by_value, by_shift = jax.grad(level, (0, 1))(y, 0.1)
    assert_allclose(by_value.sum(), 1, rtol=1e-9)
    assert_allclose(by_value @ direction, reference.slope(lambda t: level(y + t * direction, 0.1), 0.0), atol=1e-7)
    assert_allclose(by_shift, reference.slope(lambda t: level(y, t), 0.1), atol=1e-7)


def test_matrix_elements_over_a_thousand_pieces():
    table = lsf.tabulated(X, NOISY, 1)
    spectrum = lsf.solve(lsf.Schrodinger(table, mass=0.5, domain=(-5, 5)), 2)
    x = np.linspace(-5, 5, 8001)
    expected = scipy.integrate.simpson(spectrum.wavefunctions(x) ** 2 * table(x)[None, :], x=x)
    assert_allclose(np.diag(spectrum.matrix_elements(table)), expected, atol=1e-8)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (([0, 2, 1], [1, 2, 3]), ValueError, r"x must rise, got x\[1\]"),
        (([0, 1, 1], [1, 2, 3]), ValueError, "x must rise"),
        (([0, 1, 2], [1, np.nan, 3]), ValueError, r"y\[1\] = nan"),
        (([0, 1, 2], [1, 2]), ValueError, "same length"),
        (([0], [1]), ValueError, "at least 2"),
        (([0, 1], [1j, 2]), TypeError, "real numbers"),
        (([0, 1], [[1, 2], [3, 4]]), ValueError, "one row"),
        (([0, 1], [1, 2], -1), ValueError, "degree"),
    ],
)
def test_bad_tables(arguments, error, message):
    with pytest.raises(error, match=message):
        lsf.tabulated(*arguments)


@pytest.mark.parametrize("samples", [2, 400])
@pytest.mark.parametrize("width", [1e-6, 1e-9])
def test_no_layer_is_too_thin(samples, width):
    x = np.union1d(np.linspace(0, 1, samples), [0.37, 0.37 + width])
    layer = lsf.Schrodinger(lsf.tabulated(x, 3 / (0.37 + width - 0.37) * (x == 0.37), 0), domain=(0, 1))
    delta = lsf.Schrodinger(lambda x: 0.0, domain=(0, 1), deltas=[(0.37, 3.0)])
    assert_allclose(lsf.solve(layer, 3, rtol=1e-6).energies, lsf.solve(delta, 3).energies, rtol=1e-5)

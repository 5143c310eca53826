import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from lsfjax import basis

pytestmark = pytest.mark.quick


def closed_form(N, k, x):
    """The paper's s_k on (-1, 1), in mpmath."""
    h = mpmath.mpf(2) / N
    a, b = mpmath.pi * (x - k * h) / (2 * N * h), mpmath.pi * (x + k * h) / (2 * N * h)
    return (mpmath.sin((2 * N + 1) * a) / mpmath.sin(a) - mpmath.cos((2 * N + 1) * b) / mpmath.cos(b)) / (2 * N)


@given(st.integers(2, 60), st.floats(-50, 50), st.floats(0.1, 30))
def test_little_sinc_functions_are_cardinal_and_orthogonal(N, start, width):
    domain = (start, start + width)
    assert_allclose(basis.little_sinc(N, basis.grid(N, domain), domain), np.eye(N - 1), atol=1e-10)
    t, weights = np.polynomial.legendre.leggauss(3 * N + 20)
    values = np.asarray(basis.little_sinc(N, start + width * (1 + t) / 2, domain))
    assert_allclose((values * weights) @ values.T, 2 / N * np.eye(N - 1), atol=1e-10)


@pytest.mark.parametrize("offset", [0.0, 1e-15, 1e-9, 1e-4, 0.07])
def test_values_and_derivatives_at_and_near_the_removable_singularity(offset):
    def f(x):
        return basis.little_sinc(10, x)[6]

    ours = [g(0.4 + offset) for g in (f, jax.jacfwd(f), jax.jacfwd(jax.jacfwd(f)))]
    with mpmath.workdps(80):
        exact = [float(mpmath.diff(lambda x: closed_form(10, 2, x), mpmath.mpf(0.4 + offset), n)) for n in range(3)]
    assert_allclose(ours, exact, atol=1e-12)


def test_little_sinc_tends_to_sinc_at_fixed_spacing():
    x = np.linspace(-3, 3, 41)
    gaps = [np.abs(basis.little_sinc(N, x, (-N / 2, N / 2))[N // 2 - 1] - np.sinc(x)).max() for N in (20, 200)]
    assert gaps[1] < 1e-4
    assert np.log10(gaps[0] / gaps[1]) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("family", ["little_sinc", "sinc", "conformal"])
def test_matrices_hold_the_derivatives_of_their_functions(family):
    function = getattr(basis, "conformal_sinc" if family == "conformal" else family)
    x = (basis.conformal_grid if family == "conformal" else basis.grid)(7, (1.0, 3.5))
    first = jax.jacfwd(lambda x: function(7, x, (1.0, 3.5)))
    assert_allclose(function(7, x, (1.0, 3.5)), np.eye(6), atol=1e-14)
    for order, derivative in enumerate(jax.jit(jax.vmap(lambda x: (first(x), jax.jacfwd(first)(x))))(x), 1):
        assert_allclose(getattr(basis, f"{family}_matrix")(7, (1.0, 3.5), order), derivative, atol=1e-11)


@pytest.mark.parametrize("order", [0, 3, 4, 9, 30])
def test_sinc_matrices_of_any_order(order):
    with mpmath.workdps(40):
        exact = [
            float(mpmath.quad(lambda t, d=d: (1j * t) ** order * mpmath.expj(t * d), [-mpmath.pi, 0, mpmath.pi]).real)
            for d in range(-6, 7)
        ]
    column = basis.sinc_matrix(14, (0, 14), order)[:, 6]
    assert_allclose(2 * np.pi * column, exact, atol=1e-14 * np.pi ** (order + 1))


def test_the_first_derivative_matrix_does_not_square_to_the_second():
    first, second = (basis.little_sinc_matrix(10, order=order) for order in (1, 2))
    assert jnp.abs(first @ first - second).max() > 1
    assert_allclose(np.linalg.eigvalsh(-second), (np.pi / 2 * np.arange(1, 10)) ** 2)

"""`taylor` gives mpmath's coefficients, or says that it cannot."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax import lax, nn
from jax.scipy import special
from numpy.testing import assert_allclose

import lsfjax as lsf


def softplus(x):
    return mp.log(1 + mp.exp(x))


SMOOTH = {  # a function, its twin in mpmath, and the points
    "hypot": (lambda x: jnp.hypot(x, 1), lambda x: mp.sqrt(1 + x * x), [1, 0, -1]),
    "sinc": (jnp.sinc, mp.sincpi, [0, 1e-3, 0.3, 100.3]),
    "softplus": (nn.softplus, softplus, [0, 30]),
    "logaddexp": (lambda x: jnp.logaddexp(x, -x), lambda x: mp.log(2 * mp.cosh(x)), [0]),
    "logsumexp": (lambda x: special.logsumexp(x * jnp.arange(2.0)), softplus, [0]),
    "mish": (nn.mish, lambda x: x * mp.tanh(softplus(x)), [0]),
    "tan": (jnp.tan, mp.tan, [0.3]),
    "arcsin": (jnp.arcsin, mp.asin, [0.3]),
    "erf": (special.erf, mp.erf, [0]),
    "i0": (special.i0, lambda x: mp.besseli(0, x), [2]),
    "powers": (lambda x: x**2.0 + (2 + x) ** 0.5 + 2**x, lambda x: x * x + mp.sqrt(2 + x) + 2**x, [0]),
    "complex": (lambda x: jnp.exp(1j * x).imag, mp.sin, [1]),
    "periodic": (lambda x: jnp.sin(2 * np.pi * (x % 1 - jnp.floor(x)) + 1), lambda x: mp.sin(2 * mp.pi * x + 1), [1]),
    "dot": (lambda x: jnp.full(2, x) @ (jnp.ones((2, 2)) @ jnp.full(2, jnp.exp(x))), lambda x: 4 * x * mp.exp(x), [1]),
    "scan": (lambda x: lax.fori_loop(0, 2, lambda _, y: jnp.sin(y), x), lambda x: mp.sin(mp.sin(x)), [0]),
    "cond": (lambda x: lax.cond(x > 0, jnp.exp, lambda x: 1 / jnp.exp(-x), x), mp.exp, [0]),
}


def coefficients(f, about, order):
    return lsf.taylor(f, about, order).args[0]


def exact(twin, about, order):
    with mp.workdps(40):
        return np.array([mp.chop(c, 1e-35) for c in mp.taylor(twin, mp.mpf(about), order, chop=False)], float)


def assert_close(found, expected):
    """A coefficient that vanishes is judged by the one before it."""
    scale = np.where(expected == 0, np.abs(np.roll(expected, 1)) + 1e-30, np.abs(expected))
    assert_allclose((found - expected) / scale, 0, atol=1e-7)


@pytest.mark.quick
@pytest.mark.parametrize("name", SMOOTH)
def test_against_mpmath(name):
    f, twin, points = SMOOTH[name]
    for about in points:
        expected = exact(twin, about, 20)
        assert_close(coefficients(f, about, 20), expected)
    assert_close(coefficients(f, about, 4), expected[:5])


def test_the_log_of_gamma_has_the_zeta_values():
    expected = [0, -np.euler_gamma, *((-1) ** k * float(mp.zeta(k)) / k for k in range(2, 21))]
    assert_allclose(coefficients(special.gammaln, 1.0, 20), expected, atol=1e-12)


@pytest.mark.parametrize("name", ["hypot", "softplus"])
def test_under_jit_and_grad_at_a_branch(name):
    f, twin, (about, *_) = SMOOTH[name]
    expected = exact(twin, about, 5)
    found, slopes = jax.jit(lambda a: jax.jvp(lambda a: coefficients(f, a, 4), (a,), (1.0,)))(float(about))
    assert_allclose(found, expected[:5], atol=1e-13)
    assert_allclose(slopes, np.arange(1, 6) * expected[1:], atol=1e-13)


@pytest.mark.parametrize(
    ("f", "about", "cause"),
    [
        (jnp.abs, 0.0, "order 1, it is not smooth"),
        (nn.elu, 0.0, "order 2, it is not smooth"),
        (lambda x: jnp.sin(x) / x, 1e-4, "rounding takes over"),
        (lambda x: jnp.where(x == 0, 1, jnp.sin(x) / x), 0.0, "0 / 0"),
        (special.spence, 1.0, "from a fit"),
        (lambda x: lax.while_loop(lambda y: y < 9, jnp.exp, x), 1.0, "while_loop"),
    ],
)
def test_what_cannot_be_expanded_is_refused(f, about, cause):
    with pytest.raises(ValueError, match=cause):
        lsf.taylor(f, about, 20)


def test_a_kink_at_a_traced_point_gives_nan():
    values = jax.jit(jax.vmap(lambda about: lsf.taylor(jnp.abs, about, 2)(3.0)))(jnp.array([0.0, 1.0]))
    assert_allclose(values, [np.nan, 3])

"""A traced function gives the same with NumPy as with JAX, and the same derivatives with its guards as without."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from lsfjax._problem.functions import pointwise

pytestmark = pytest.mark.quick
X = np.linspace(-2.3, 2.9, 14).reshape(2, 7)
TABLE = np.array([0.3, -1.0, 2.0, 0.5])


@jax.custom_jvp
def with_its_own_rule(x):
    return jnp.exp(x)


with_its_own_rule.defjvp(lambda x, dx: (with_its_own_rule(*x), 7 * dx[0]))

FUNCTIONS = [
    *(
        getattr(jnp, name)
        for name in [
            "sinh",
            "cosh",
            "tanh",
            "tan",
            "arctan",
            "arcsinh",
            "expm1",
            "exp2",
            "cbrt",
            "sign",
            "floor",
            "round",
            "sinc",
        ]
    ),
    *(jax.nn.softplus, jax.nn.sigmoid, jax.nn.relu, jax.scipy.special.erfc, jax.scipy.special.i0, with_its_own_rule),
    lambda x: x**-3 + x**5 + jnp.abs(x) ** 1.5 + jax.lax.rsqrt(1 + x * x) + jnp.arctan2(x, 2.0) + jnp.log1p(x * x),
    lambda x: x % 0.7 + x // 0.7 + jnp.clip(x, -1, 1) + jnp.astype(3 * x, int) // 2,
    lambda x: jnp.where((x > 0) & ~(x > 2) | (x == 1), x, 1 / x),
    lambda x: jnp.interp(x, np.arange(4.0), TABLE) + jnp.polyval(TABLE, x),
    lambda x: jnp.sum(TABLE * jnp.exp(-((x - TABLE) ** 2))) + jnp.tanh(x * TABLE)[1:3] @ TABLE[::2],
    lambda x: jnp.exp(1j * x).real + jnp.abs(x + 1j),
    lambda x: jax.lax.cond(x > 0, jnp.sin, jnp.cos, x) + jax.lax.fori_loop(0, 3, lambda _, y: jnp.cos(y), x),
    lambda x: jnp.linalg.eigvalsh(jnp.array([[x, 1.0], [1.0, -x]]))[0],
    lambda x: x * jax.random.normal(jax.random.key(0)) + jax.lax.stop_gradient(x),
    lambda x: 3,
]


@pytest.mark.parametrize("f", FUNCTIONS)
def test_values_and_derivatives(f):
    def scaled(a):
        return lambda x: 1.0 * f(a * x)

    def by_jax(a):
        return jax.vmap(scaled(a))(X.ravel()).reshape(X.shape)

    values, slopes = jax.jit(lambda a: jax.jvp(by_jax, (a,), (1.0,)))(1.1)
    assert_allclose(pointwise("f", scaled(1.1))(X), values, rtol=1e-12, atol=1e-14)
    guarded = jax.jit(jax.jacrev(lambda a: pointwise("f", scaled(a))(X)))(1.1)
    assert_allclose(guarded, slopes, rtol=1e-12, atol=1e-14)

"""A traced function gives the same with NumPy as with JAX, and the same derivatives with its guards as without."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import slow_unless

from lsfjax._problem.functions import Kinds, pointwise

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


KEY = jax.random.key(0)
UNARY = [
    *(jnp.exp, jnp.expm1, jnp.sin, jnp.cos, jnp.sinh, jnp.cosh, jnp.tanh, jnp.sqrt, jnp.log, jnp.log1p),
    *(jnp.square, jnp.conj, jnp.real, jnp.imag),
    *(jnp.abs, jnp.negative, jnp.reciprocal, jnp.arcsinh, jnp.arctan, jnp.sign, jax.lax.rsqrt),
    lambda z: jax.nn.sigmoid(z),
    lambda z: z**3,
    lambda z: z**-2,
    lambda z: z**0.7,
    lambda z: 2.0**z,
    lambda z: z + 0.3j,
    lambda z: jnp.floor(z.real),
    lambda z: jax.scipy.special.erf(z.real),
    lambda z: jnp.interp(z.real, np.arange(4.0), TABLE),
    lambda z: jax.random.uniform(jax.random.fold_in(KEY, jnp.floor(jnp.tanh(z.real) * 3.3).astype(int))),
    lambda z: 1.0 * jnp.searchsorted(TABLE, z.real, sorter=np.argsort(TABLE)),
    lambda z: jax.lax.cond(z.real > 0.11, jnp.sin, jnp.square, z),
    lambda z: jax.lax.scan(lambda total, c: (total + c * (z.real > c), total), 0.0 * z.real, TABLE)[1].sum(),
    jax.checkpoint(jnp.cos),
]
BINARY = [
    *(jnp.add, jnp.subtract, jnp.multiply),
    lambda a, b: a / (b + 0.123),  # the phase of a complex number over zero is anyone's guess
    lambda a, b: jnp.where(a.real > 0.13, a, b),
    lambda a, b: jnp.maximum(a.real, b.real),
    lambda a, b: jnp.copysign(a.real, jnp.nan_to_num(b.real) + 0.17),
    lambda a, b: jnp.array([[a, b], [1.0, a]]).T[0].sum(),
]


def random_formula(rng, depth):
    if not depth:
        scale, shift = rng.uniform(0.5, 1.5), rng.uniform(-1, 1) + (1j * rng.uniform(0.1, 1) if rng.integers(2) else 0)
        return lambda x: scale * x + shift
    steps = BINARY if rng.uniform() < 0.4 else UNARY
    step, parts = (
        steps[rng.integers(len(steps))],
        [random_formula(rng, depth - 1) for _ in range(1 + (steps is BINARY))],
    )
    return lambda x: step(*(part(x) for part in parts))


@pytest.mark.parametrize("seed", slow_unless(range(3), range(30)))
def test_random_real_and_complex_formulas(seed):
    rng = np.random.default_rng(seed)
    formulas = [random_formula(rng, rng.integers(1, 5)) for _ in range(12)]
    x = np.append(rng.uniform(-3, 3, 30), [-900.0, -400.0, 400.0, 900.0])
    by_jax = jax.jit(jax.vmap(lambda x: [f(x) for f in formulas]))
    for f, expected, nearby in zip(formulas, by_jax(x), by_jax(x * (1 + 1e-13)), strict=True):
        found = pointwise("f", f, kinds=Kinds(complex=True))(x)
        with np.errstate(all="ignore"):  # where rounding decides the value, the two may differ
            is_sure = np.abs(np.subtract(nearby, expected)) <= 1e-9 * np.abs(expected)
        assert_allclose(found[is_sure], np.asarray(expected)[is_sure], rtol=1e-8, atol=1e-12)

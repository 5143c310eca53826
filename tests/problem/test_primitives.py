"""NumPy runs the primitives of JAX as JAX does: at many points, for many members, and with their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from lsfjax._base.members import over_members
from lsfjax._problem.functions import Traced
from lsfjax._programs import differentiated_on_host, on_host

pytestmark = pytest.mark.quick
RNG = np.random.default_rng(0)
X, MEMBERS = np.linspace(-2.3, 2.9, 7), RNG.normal(size=(3, 3, 4))
PICKS = np.array([2, 0, 2])


def place(x):
    """An index that runs out of range on both sides."""
    return (2 * x).astype(int)


ARRANGING = {
    "shapes": lambda x, a: ((x * a).T.reshape(2, 6)[::-1, 1::2], jnp.tile(x * a[0], (2, 2)), jnp.squeeze(x * a[:1])),
    "joining": lambda x, a: (jnp.stack([x * a[0], a[1]], 1), jnp.concatenate([a, x * a]), jnp.split(x * a, [1], 1)),
    "unpacking": lambda x, a: [*(x * a)],
    "padding": lambda x, a: (lax.pad(a, x, [(1, -1, 1), (-1, 2, 0)]), jnp.diag(x * a[0], 1)),
    "reductions": lambda x, a: ((x * a).sum(0), (x + a).prod(), (x * a).max(1), (x * a).argmin(0), (a > x).any(1)),
    "running": lambda x, a: (jnp.cumsum(x * a, 1), lax.cummax(x * a, 0, reverse=True), jnp.cumprod(x + a[0])),
    "sorting": lambda x, a: (jnp.sort(x * a, 0), jnp.argsort(x * a[0]), jnp.lexsort([x * a[0], jnp.round(a[1])])),
    "products": lambda x, a: (a @ jnp.cos(x * a[0]), jnp.einsum("ij,kj->jki", x * a, a), jnp.outer(a[0], x * a[1])),
    "one index": lambda x, a: (a[0][place(x)], a[place(x), place(-x)], lax.dynamic_slice(x * a, (place(x), 1), (2, 2))),
    "many indices": lambda x, a: ((x * a)[PICKS, PICKS], a[:, PICKS + place(x)], jnp.take(a, place(x) + PICKS, 1)),
    "along an axis": lambda x, a: jnp.take_along_axis(a, jnp.argsort(x * a, 1), 1),
    "setting": lambda x, a: (
        a.at[1, 1:3].set(x),
        a.at[place(x)].set(x),
        lax.dynamic_update_slice(a, x * a[:2, :2], (1, 9)),
    ),
    "adding": lambda x, a: (a.at[PICKS, PICKS].add(x), a.at[:, place(x)].add(x), a.at[place(x)].add(x, mode="clip")),
    "whole numbers": lambda x, a: (
        place(5 * x) // 3,
        place(5 * x) % -3,
        place(x * 1e30),
        lax.div(place(a), place(x)),
        lax.rem(7, place(x)),
    ),
    "choices": lambda x, a: (lax.select_n(jnp.clip(place(x), 0, 2), *(x * a)), jnp.interp(x, jnp.sort(a[0]), a[1])),
}
LOOPS = {
    "cond": lambda x, a: x * lax.switch(place(a[0, 0]), [jnp.sin, jnp.cos, jnp.exp], a),
    "scan": lambda x, a: x * lax.scan(lambda y, row: (jnp.cos(y * row), y), a[0], a, reverse=True)[1],
    "while": lambda x, a: (
        x * a * lax.while_loop(lambda y: y < 40, lambda y: 2 * y + 1, lax.stop_gradient(a[0, 0] ** 2))
    ),
}
BY_JAX = {
    "special functions": lambda x, a: (jax.scipy.special.i0e(x * a[0, 0]), jax.scipy.special.digamma(a * a + 1) * x),
    "linear algebra": lambda x, a: (jnp.linalg.solve(a[:, :3] + x * jnp.eye(3), a[:, 3]), jnp.linalg.det(a[:, 1:])),
    "a large array beside x": lambda x, a: lax.fori_loop(0, 2, lambda i, y: y + jnp.tile(a, (2, 1))[i] @ a[0], x),
}
FUNCTIONS = ARRANGING | LOOPS | BY_JAX


def assert_same(found, expected):
    for one, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert np.shape(one) == np.shape(other)
        assert_allclose(np.asarray(one, float), np.asarray(other, float), rtol=1e-11, atol=1e-13)


@pytest.fixture(autouse=True)
def as_a_user():
    with jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture
def function(name, monkeypatch):
    if name not in BY_JAX:
        monkeypatch.setattr(on_host, "_by_jax", lambda step, *_: pytest.fail(f"{step.name} went to JAX"))
    return FUNCTIONS[name]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_at_many_points_for_many_members(function):
    traced, points = Traced.of(function, MEMBERS[0]), X * np.array([[1.0], [0.9], [-1.1]])
    expected = jax.jit(jax.vmap(jax.vmap(function, (0, None))))(points, MEMBERS)
    assert_same(traced(X), jax.tree.map(lambda part: part[0], expected))
    assert_same(over_members(lambda one: traced.with_arguments([one[1]])(one[0]), (points, MEMBERS)), expected)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_derivatives_on_whole_arrays(function):
    def total(a):
        # XLA's compiler crashes on the remainder of a constant by zero, so the points are hidden from it.
        parts = jax.tree.leaves(jax.vmap(function, (0, None))(X + 0 * lax.stop_gradient(a[0, 0]), a))
        return sum(jnp.sin(jnp.nan_to_num(part * 1.0).clip(-9, 9)).sum() for part in parts)

    def on_the_host(a):
        return differentiated_on_host(total, a, values=jax.jit(total))

    assert_same(jax.grad(on_the_host)(MEMBERS[0]), jax.jit(jax.grad(total))(MEMBERS[0]))

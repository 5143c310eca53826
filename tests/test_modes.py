"""JAX's debugging modes, threads and long loops."""

import concurrent.futures
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lsfjax as lsf

MODES = {
    "disable_jit": jax.disable_jit,
    "debug_nans": lambda: jax.debug_nans(True),
    "debug_infs": lambda: jax.debug_infs(True),
    "strict": lambda: jax.numpy_dtype_promotion("strict"),
    "leaks": jax.checking_leaks,
}


def morse(D, **options):
    return lsf.Schrodinger(lambda x: D * (jnp.exp(-2 * x) - 2 * jnp.exp(-x)), mass=0.5, **options)


def ground(D, **options):
    return lsf.solve(morse(D), 1, **options).energies[0]


@pytest.mark.quick
@pytest.mark.parametrize("mode", MODES)
def test_a_debugging_mode(mode):
    with MODES[mode]():
        assert_allclose(ground(100.0), -90.25)
        assert_allclose(jax.grad(ground)(100.0), -0.95)
        assert_allclose(jax.jit(lambda D: ground(D, N=40, L=2.0, center=0.5))(100.0), -90.25)


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
def test_everything_in_a_debugging_mode(mode):
    def on_elements(D):
        spectrum = lsf.solve(morse(D, breakpoints=[0.1]), 1)
        return spectrum.energies[0] + spectrum.matrix_elements(lambda x: 0 * jnp.abs(x))[0, 0]

    def sech(a):
        return lsf.solve(lsf.Schrodinger(lambda x: -6 / jnp.cosh(x / a) ** 2, mass=0.5), 2).energies[0]

    depths = jnp.array([100.0, 144.0])
    with MODES[mode]():
        assert_allclose(jax.vmap(lambda D: ground(D, N=40, L="auto"))(depths), [-90.25, -132.25])
        assert_allclose(jax.grad(lambda D: ground(D, N=70))(100.0), -0.95, rtol=1e-4)
        assert_allclose(jax.grad(on_elements)(100.0), -0.95)
        assert_allclose(jax.grad(sech)(1.0), -1.6)
        assert_allclose(lsf.scan(morse, depths, 1, N=40, L="auto").energies[:, 0], [-90.25, -132.25])
        assert_allclose(lsf.fit(morse, 90.0, [-90.25]).params, 100)


def test_checkpoint_is_named_as_the_reason_that_the_search_cannot_run():
    with pytest.raises(ValueError, match=r"jax\.checkpoint.*pass the mesh"):
        jax.grad(jax.checkpoint(ground))(100.0)
    mesh = lsf.solve(morse(100.0), 1).mesh
    assert_allclose(jax.grad(jax.checkpoint(lambda D: ground(D, mesh=mesh)))(100.0), -0.95)


def test_threads():
    depths = np.arange(10.0, 18.0) ** 2
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert_allclose(list(pool.map(ground, depths)), -((np.sqrt(depths) - 0.5) ** 2))


@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
@pytest.mark.parametrize("call", [lambda f: f(1.0), lambda f: jax.grad(f)(1.0)], ids=["plain", "grad"])
def test_a_loop_does_not_keep_what_its_potentials_closed_over(call, convert):
    def once(value):
        table = convert(np.full(1000, value))

        def level(k):
            return lsf.solve(lsf.Schrodinger(lambda x: k * x * x + jnp.sum(table[:2] * x)), 1).energies[0]

        call(level)
        return weakref.ref(table)

    tables = [once(value) for value in (0.1, 0.2, 0.3)]
    gc.collect()
    assert [table() is None for table in tables[:2]] == [True, True]

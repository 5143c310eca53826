"""What a first call compiles, and that what is kept from one call for the next is never stale."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lsfjax as lsf
from lsfjax._native import has_kernels

pytestmark = pytest.mark.quick
KNOTS = np.linspace(-6, 6, 25)
HALF = 0, np.inf
FAMILIES = {
    "sines": lambda g: lsf.Schrodinger(lambda x: x * x + g * x**4),
    "elements": lambda g: lsf.Schrodinger(lambda r: -50 / (1 + jnp.exp(2 * r - 9 * g)), domain=HALF),
    "a jump": lambda g: lsf.Schrodinger(lambda x: jnp.where(x < g, 0.0, 90.0), domain=HALF, breakpoints=[g]),
    "a table": lambda g: lsf.Schrodinger(lambda x: g * lsf.tabulated(KNOTS, KNOTS**2)(x), domain=(-6, 6)),
    "channels": lambda g: lsf.Schrodinger(lambda x: jnp.array([[x * x, g * x], [g * x, x * x + 1]])),
    "two axes": lambda g: lsf.SchrodingerND(lambda x, y: x * x + 1.7 * g * y * y, dims=2),
}


@pytest.fixture
def compiled(caplog):
    """The names of what has been compiled in this test."""
    jax.clear_caches()
    with jax.log_compiles():
        yield lambda: set(re.findall(r"Compiling jit\((\S+)\)", caplog.text))


def slope(f, at, step=1e-3):
    return (8 * (f(at + step) - f(at - step)) - f(at + 2 * step) + f(at - 2 * step)) / (12 * step)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_derivatives_of_levels_compile_nothing(name, compiled):
    def levels(g):
        return lsf.solve(FAMILIES[name](g), 2).energies

    at, weights = jax.device_put((np.float64(1.0), np.array([1.0, 2.0])))
    forward, (reverse,) = jax.jvp(levels, (at,), (at,))[1], jax.vjp(levels, at)[1](weights)
    assert compiled() <= {"add"}
    assert_allclose(forward, slope(lambda g: np.asarray(levels(g)), 1.0), rtol=1e-6)
    assert_allclose(reverse, np.asarray(forward) @ [1, 2], rtol=1e-12)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_scan_compiles_nothing(name, compiled, tmp_path):
    values = np.linspace(1, 1.1, 8 if name == "two axes" else 70)
    result = lsf.scan(FAMILIES[name], values, 2, checkpoint=tmp_path)
    assert not compiled()
    assert result.converged.all()
    assert_allclose(result.energies[::6], [lsf.solve(FAMILIES[name](g), 2).energies for g in values[::6]], rtol=1e-9)


def test_a_fit_compiles_nothing(compiled):
    result = lsf.fit(FAMILIES["elements"], 1.05, np.asarray(lsf.solve(FAMILIES["elements"](1.0), 3).energies))
    assert compiled() <= {"add", "broadcast_in_dim"}
    assert float(result.params) == pytest.approx(1, abs=1e-9)


def oscillator(k):
    """Its levels are sqrt(k) (2 n + 1)."""
    return lsf.solve(lsf.Schrodinger(lambda x: k * x * x, mass=0.5), 2).energies


TRANSFORMS = {
    "jacfwd": (jax.jacfwd(oscillator), 1 / 4),
    "jacrev": (jax.jacrev(oscillator), 1 / 4),
    "jit of a pushforward": (lambda k: jax.jit(jax.linearize(oscillator, k)[1])(1.0), 1 / 4),
    "jit of a pullback": (lambda k: jax.jit(jax.vmap(jax.vjp(oscillator, k)[1]))(jnp.eye(2))[0], 1 / 4),
    "a transposed pushforward": (
        lambda k: jax.vmap(jax.linear_transpose(jax.linearize(oscillator, k)[1], k))(jnp.eye(2))[0],
        1 / 4,
    ),
    "forward over reverse": (jax.hessian(oscillator), -1 / 32),
    "reverse over forward": (jax.jacrev(jax.jacfwd(oscillator)), -1 / 32),
    "reverse three times": (jax.jacrev(jax.jacrev(jax.jacrev(oscillator))), 3 / 256),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_every_way_to_differentiate(name):
    transformed, expected = TRANSFORMS[name]
    assert_allclose(transformed(4.0), expected * np.array([1, 3]), rtol=1e-8)


@pytest.mark.parametrize("nesting", [lambda f: f, jax.checkpoint], ids=["plain", "nested"])
def test_a_loop_of_derivatives_reads_nothing_stale(nesting):
    state = {"table": np.ones(200), "number": 1.0}
    same = jax.custom_jvp(lambda k: k)
    same.defjvps(lambda tangent, *_: tangent)

    def ground(k, wrapped):
        potential = nesting(lambda x: wrapped(k) * state["number"] * jnp.mean(state["table"] + 0 * x) * x * x)
        return lsf.solve(lsf.Schrodinger(potential, mass=0.5), 1).energies[0]

    def slopes():
        return [float(jax.grad(ground)(1.0, wrapped)) for wrapped in (lambda k: k, same)]

    assert slopes() == pytest.approx([0.5, 0.5])
    state["table"] *= 4
    assert slopes() == pytest.approx([1, 1])
    state.update(table=np.ones(200), number=9.0)
    assert slopes() == pytest.approx([1.5, 1.5])
    same.defjvps(lambda tangent, *_: 2 * tangent)
    assert slopes() == pytest.approx([1.5, 3])


def test_a_parameter_in_single_precision():
    def ground(k):
        return lsf.solve(lsf.Schrodinger(lambda x: (2 * k) * x * x, mass=0.5), 1).energies[0]

    assert jax.grad(ground)(jnp.float32(2)) == pytest.approx(0.5, rel=1e-6)


def on_sines(k):
    return lsf.solve(lsf.Schrodinger(lambda x: k * x * x, mass=0.5), 2, N=40, L=5.0)


@pytest.mark.skipif(not has_kernels(), reason="Only the native kernel can leave the vectors out.")
def test_compiled_code_makes_vectors_only_if_they_are_read():
    def makes_vectors(function):
        text = jax.jit(jax.vmap(function)).lower(np.ones(8)).compile().as_text()
        return bool(re.search(r"f64\[8,39,3\]\S*\) custom-call", text))

    assert not makes_vectors(lambda k: on_sines(k).energies)
    assert makes_vectors(lambda k: on_sines(k).errors)
    assert makes_vectors(jax.grad(lambda k: on_sines(k).energies[0]))


@pytest.mark.parametrize("nesting", [jax.jit, jax.checkpoint, lambda f: lambda k: jax.lax.map(f, k[None])[0]])
def test_code_that_has_lost_its_vectors_is_still_differentiated(nesting):
    pruned = jax.make_jaxpr(nesting(lambda k: on_sines(k).energies[1]))(4.0)
    jaxpr, _ = jax.interpreters.partial_eval.dce_jaxpr(getattr(pruned, "jaxpr", pruned), [True])

    def level(k):
        return jax.core.eval_jaxpr(jaxpr, pruned.consts, k)[0]

    assert jax.jit(jax.grad(level))(4.0) == pytest.approx(3 / 4, rel=1e-8)

"""Which families share compiled code, and those that cannot be compiled at all."""

import gc
import math
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import io_callback
from numpy.testing import assert_allclose

import lsfjax as lsf
from lsfjax._problem.keyed import Keyed
from lsfjax._problem.operator import Operator
from lsfjax._scan import batches

NESTINGS = {
    "plain": lambda f: f,
    "jit": jax.jit,
    "scan": lambda f: lambda x: lax.scan(lambda y, _: (f(y), None), x, length=1)[0],
    "cond": lambda f: lambda x: lax.cond(x > 0, f, jnp.square, x),
}


def spring(k):
    return lsf.Schrodinger(lambda x: k * x * x, mass=0.5)


def forward_rule(slope):
    square = jax.custom_jvp(lambda x: x * x)
    square.defjvps(lambda tangent, _, x: slope() * x * tangent)
    return square


def reverse_rule(slope):
    square = jax.custom_vjp(lambda x: x * x)
    square.defvjp(lambda x: (x * x, x), lambda x, cotangent: (slope() * x * cotangent,))
    return square


def compiled_slope(function):
    """dV/dx at 1, from whatever code the cache has for this potential."""
    return compiled(slope_kernel, lsf.Schrodinger(function), 1.0)


def compiled(kernel, problem, x):
    return Keyed(lambda _: problem, None).executable(kernel, (), x)(x)


def slope_kernel(make, x):
    return jax.grad(lambda x: Operator.of(make(None)).curve(x[None]).q[0])(x)


@pytest.mark.quick
@pytest.mark.parametrize("nesting", NESTINGS)
@pytest.mark.parametrize("rule", [forward_rule, reverse_rule])
def test_code_is_shared_by_equal_derivative_rules_only(rule, nesting, caplog):
    assert compiled_slope(NESTINGS[nesting](rule(lambda: 2.0))) == 2
    assert compiled_slope(NESTINGS[nesting](rule(lambda: 3.0))) == 3
    with jax.log_compiles():
        assert compiled_slope(NESTINGS[nesting](rule(lambda: 2.0))) == 2
    assert "Compiling jit(run)" not in caplog.text


@pytest.mark.parametrize("rule", [forward_rule, reverse_rule])
def test_a_rule_that_reads_a_changed_global(rule):
    state = {}
    square = rule(lambda: state["slope"])
    for state["slope"] in (2.0, 5.0):
        assert compiled_slope(square) == state["slope"]


def value_kernel(make, x):
    return Operator.of(make(None)).curve(x).q


@pytest.mark.parametrize("callback", [lambda *a: jax.pure_callback(*a, vmap_method="expand_dims"), io_callback])
def test_callbacks_with_other_bodies_or_other_state(callback):
    def value(body):
        problem = lsf.Schrodinger(lambda x: callback(body, jax.ShapeDtypeStruct((), x.dtype), x))
        return compiled(value_kernel, problem, np.array([3.0]))[0]

    def scaled(x):
        return state["k"] * np.asarray(x)

    assert [value(lambda x: np.asarray(x) ** 2), value(lambda x: np.asarray(x) ** 3)] == [9, 27]
    state = {}
    for state["k"] in (2.0, 5.0):
        assert value(scaled) == 3 * state["k"]


@pytest.mark.slow
def test_the_cache_lets_go_of_closures_and_parameters():
    def use(value):
        table = np.full(100, value)
        compiled(value_kernel, lsf.Schrodinger(lambda x: jnp.sum(table * x)), np.ones(1))
        return weakref.ref(table)

    tables, params = [use(float(i)) for i in range(24)], np.arange(1.0, 5.0)
    lsf.scan(spring, params, 3, N=24, L=5.0)
    params = weakref.ref(params)
    gc.collect()
    assert params() is None
    assert [table() for table in tables[:8]] == [None] * 8


@pytest.mark.parametrize("options", [{}, {"N": [40, 48]}], ids=["to a tolerance", "given sizes"])
def test_a_family_in_plain_python(options, tmp_path, capsys):
    def family(k):
        assert isinstance(k, np.float64 | jax.core.Tracer)
        return spring(math.sqrt(k) if k != 9 else 1 / (int(k) - 9))

    def run(family):
        return lsf.scan(family, [-1.0, 1.0, 9.0, 16.0], 2, checkpoint=tmp_path, progress=True, **options)

    for _ in range(2):
        with pytest.warns(lsf.ConvergenceWarning, match="failed with INVALID_INPUT, first member 0"):
            energies = run(family).energies
        assert_allclose(energies.reshape(4, -1, 2)[:, -1], [[np.nan] * 2, [1, 3], [np.nan] * 2, [2, 6]], rtol=1e-9)
        assert "4/4" in capsys.readouterr().err
    with pytest.raises(ValueError, match=r"another potential.*member 1"):
        run(lambda k: family(2 * k if k == 1 else k))


@pytest.mark.parametrize(
    ("error", "message", "family", "options"),
    [
        (TypeError, "must be a Schrodinger", np.exp, {}),
        (NameError, "undefined", lambda k: spring(np.exp(k) * undefined), {}),  # noqa: F821
        (ValueError, "L, if not a number", lambda k: spring(np.exp(k)), {"N": 20, "L": "best"}),
        (ValueError, "mass must be", lambda k: lsf.Schrodinger(jnp.square, mass=-1), {}),
        (ValueError, "breakpoints", lambda k: lsf.Schrodinger(jnp.abs, breakpoints=[float(k)]), {"N": 20}),
    ],
)
def test_a_mistake_is_raised_though_the_family_cannot_be_traced(error, message, family, options):
    with pytest.raises(error, match=message):
        lsf.scan(family, [1.0, 2.0], 2, **options)


@pytest.mark.quick
@pytest.mark.parametrize("nesting", ["plain", "jit"])
@pytest.mark.parametrize("solves", [0, np.inf], ids=["compiled", "by NumPy"])
def test_kept_code_does_not_read_an_array_that_has_changed(nesting, solves, monkeypatch):
    monkeypatch.setattr(batches, "WORTH_COMPILING", (solves, solves))

    def family(c):
        return lambda k: lsf.Schrodinger(NESTINGS[nesting](lambda x: k * x * x * jnp.mean(c + 0 * x)), mass=0.5)

    def ground(c):
        return lsf.scan(family(c), np.ones(2), 1, N=30, L=5.0).energies[0, 0]

    c = np.ones(200)
    assert ground(c) == pytest.approx(1)
    c *= 4
    assert ground(np.ones(200)) == pytest.approx(1)
    assert ground(c) == pytest.approx(2)


@pytest.mark.quick
def test_a_fit_does_not_read_an_array_that_has_changed():
    def fitted(c):
        return lsf.fit(
            lambda k: lsf.Schrodinger(lambda x: k * x * x * jnp.mean(c + 0 * x), mass=0.5), 1.1, [1.0]
        ).params

    c = np.ones(200)
    assert fitted(c) == pytest.approx(1)
    c *= 1.2
    assert fitted(np.ones(200)) == pytest.approx(1)

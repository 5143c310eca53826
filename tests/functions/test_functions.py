"""`interpolate`, `solve_bvp` and `taylor`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lsfjax as lsf

x = np.linspace(0, 1, 201)


@pytest.mark.parametrize(("basis", "error"), [("lsf", 1e-4), ("conformal", 1e-6)])
def test_interpolation_with_end_values(basis, error):
    u = lsf.interpolate(jnp.exp, (0, 1), 100, basis=basis)
    assert_allclose(u(x), np.exp(x), atol=error)
    assert_allclose(u([0, 1]), [1, np.e], atol=1e-13)
    assert np.isnan(u(1.1))


def test_an_undefined_end_counts_as_zero():
    u = lsf.interpolate(lambda x: x * jnp.log(x), (0, 1), 120, basis="conformal")
    assert_allclose(u(x[1:]), x[1:] * np.log(x[1:]), atol=1e-5)


def test_interpolation_is_differentiable_and_batchable():
    def value(k):
        return lsf.interpolate(lambda x: jnp.sin(k * x), (0.0, np.pi / k), 8)(0.3)

    k = np.array([1.0, 2.5])
    assert_allclose(jax.jit(jax.vmap(jax.grad(value)))(k), 0.3 * np.cos(0.3 * k), atol=1e-12)


def power_law(s, **options):
    """(1 + x)^s solves this, with every coefficient in play."""
    return lsf.solve_bvp(
        lambda x: (s * s + x) * (1 + x) ** s,
        (0, 1),
        d2=lambda x: (1 + x) ** 2,
        d1=lambda x: 1 + x,
        d0=lambda x: x,
        values=(1.0, 2.0**s),
        **options,
    )


def test_collocation_converges_at_second_order():
    errors = [np.abs(power_law(2.5, N=N)(x) - (1 + x) ** 2.5).max() for N in (20, 40, 80)]
    assert_allclose(-np.diff(np.log2(errors)), 2, atol=0.1)
    with pytest.warns(lsf.ConvergenceWarning, match="Raise N"):
        power_law(2.5, N=20, rtol=1e-8)


def test_conformal_collocation_in_a_batch_with_derivatives():
    s = np.array([0.5, 2.5])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda s: power_law(s, N=100, basis="conformal")(0.5))))(s)
    assert_allclose(values, 1.5**s, atol=1e-6)
    assert_allclose(slopes, np.log(1.5) * 1.5**s, atol=1e-5)


@pytest.mark.parametrize(
    ("f", "options", "exact"),
    [
        (0, {"d2": 1e-5, "d1": 1, "values": (1, 0)}, lambda x: np.exp(-x / 1e-5)),
        (lambda x: 0.75 / jnp.sqrt(x), {"d2": 1, "values": (0, 1)}, lambda x: x**1.5),
        (0, {"d2": 1, "d0": 1e4, "values": (0, np.sin(100))}, lambda x: np.sin(100 * x)),
        (0, {"d2": 1}, np.zeros_like),
    ],
    ids=["layer", "pole", "waves", "nothing"],
)
def test_to_a_tolerance(f, options, exact):
    assert_allclose(lsf.solve_bvp(f, (0, 1), **options)(x**4), exact(x**4), atol=1e-10)


@pytest.mark.slow
def test_the_search_runs_under_grad():
    gradient = jax.grad(lambda t: lsf.solve_bvp(t[0], (0, t[1]), d2=1)(0.5))(jnp.array([2.0, 1.0]))
    assert_allclose(gradient, [-0.125, -0.5], atol=1e-10)


@pytest.mark.parametrize("options", [{"N": 20}, {"N": 40, "basis": "conformal"}, {}])
@pytest.mark.parametrize("d1", [0.0, 2.0])
def test_a_singular_system_is_a_failure(options, d1):
    with pytest.raises(lsf.SolveError, match="singular"):
        lsf.solve_bvp(1.0, (0, 1), d2=1, d1=d1, d0=np.pi**2 + d1**2 / 4, **options)


def test_a_singular_member_spoils_no_other():
    batch = jax.jit(jax.vmap(lambda d0: lsf.solve_bvp(2.0, (0, 1), d2=1, d0=d0, N=20)))(jnp.array([0.0, np.pi**2]))
    assert batch.status.tolist() == [0, lsf.Status.SINGULAR]
    assert_allclose(batch(0.5), [-0.25, np.nan], atol=1e-3)


def test_taylor():
    assert_allclose(lsf.taylor(lambda x: x**4, 0.0, 4)(x), x**4, atol=1e-14)
    assert lsf.taylor(jnp.exp, 1.0, 0)(5.0) == pytest.approx(np.e)
    assert lsf.taylor(jnp.arctan, 0.0, 3)(0.5) == pytest.approx(0.5 - 0.5**3 / 3)
    assert jax.jit(jax.grad(lambda k: lsf.taylor(lambda x: jnp.exp(k * x), 0.0, 2)(1.0)))(3.0) == pytest.approx(4)
    with pytest.raises(ValueError, match="not finite"):
        lsf.taylor(jnp.log, 0.0, 2)

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from reference import slow_unless

import lsfjax as lsf

n = np.arange(6)


def morse(p, mass=0.5):
    return lsf.Schrodinger(lambda x: p["D"] * (1 - jnp.exp(-p["a"] * (x - p.get("r", 0)))) ** 2, mass=mass)


def morse_levels(D, a, mass=0.5):
    quantum = a * np.sqrt(2 * D / mass) * (n + 0.5)
    return quantum - quantum**2 / (4 * D)


@pytest.mark.parametrize("start", slow_unless([(120, 0.8)], [(120, 0.8), (80, 1.2), (120, 1.2), (80, 0.8)]))
def test_a_morse_well_from_six_levels(start):
    D, a = start
    result = lsf.fit(morse, {"D": D, "a": a}, morse_levels(100, 1))
    assert result.converged
    assert_allclose([result.params["D"], result.params["a"]], [100, 1], rtol=1e-7)
    assert np.abs(result.residuals).max() < 1e-7


def test_isotopes_with_missing_levels_and_the_covariance_of_the_closed_form():
    masses, sigma = [0.5, 1.0, 1.5], np.tile(0.01 * (1 + n), (3, 1))
    observed = np.array([morse_levels(400, 1, m) for m in masses]) + sigma * np.random.default_rng(0).normal(
        size=(3, 6)
    )
    observed[0, 2] = observed[2, 0] = np.nan
    result = lsf.fit(lambda p: [morse(p, m) for m in masses], {"D": 350.0, "a": 1.1}, observed, sigma=sigma)

    def closed_form(D, a):
        return np.array([morse_levels(D, a, m) for m in masses])

    D, a = (float(result.params[name]) for name in "Da")
    assert_allclose(result.residuals, observed - closed_form(D, a), atol=1e-7)
    columns = [closed_form(D + 1e-20j, a).imag, closed_form(D, a + 1e-20j).imag]
    jacobian = np.array([(column / 1e-20 / sigma)[~np.isnan(observed)] for column in columns]).T
    assert_allclose(result.covariance, np.linalg.inv(jacobian.T @ jacobian), rtol=1e-6)
    assert_allclose(jacobian.T @ (result.residuals / sigma)[~np.isnan(observed)], 0, atol=1e-2)


@pytest.mark.slow
def test_spacings_do_not_determine_a_shift():
    with pytest.warns(lsf.ConvergenceWarning, match=r"do not determine params\['r'\]"):
        result = lsf.fit(
            morse, {"D": 120, "a": 0.8, "r": 2}, np.diff(morse_levels(100, 1)), observable=jnp.diff, levels=6, sigma=0.1
        )
    assert result.undetermined == ("params['r']",)
    assert_allclose([result.params[name] for name in "Dar"], [100, 1, 2], rtol=1e-6)
    assert np.isinf(np.diag(result.covariance)).tolist() == [False, False, True]


@pytest.mark.quick
def test_two_parameters_that_only_appear_together():
    with pytest.warns(lsf.ConvergenceWarning, match=r"params\[0\], params\[1\]"):
        result = lsf.fit(lambda p: lsf.Schrodinger(lambda x: p[0] * p[1] * x * x, mass=0.5), np.ones(2), [2, None, 10])
    assert np.prod(result.params) == pytest.approx(4)


@pytest.mark.slow
def test_the_mesh_follows_a_far_start_and_j_values_share_it():
    def family(charge):
        return {ell: lsf.Schrodinger(lambda r: -charge / r, ell=ell) for ell in (1, 2)}

    result = lsf.fit(family, 0.3, {1: [-25 / 8, -25 / 18], 2: [None, -25 / 32]})
    assert result.converged
    assert float(result.params) == pytest.approx(5, rel=1e-9)


def spring(k):
    return lsf.Schrodinger(lambda x: k * x * x, mass=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [optax.adam(0.1), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_an_optax_optimizer(optimizer):
    result = lsf.fit(spring, 3.0, [2, 6], optimizer=optimizer)
    assert result.converged
    assert float(result.params) == pytest.approx(4, rel=1e-6)


@pytest.mark.slow
def test_running_out_of_steps_is_reported():
    with pytest.warns(lsf.ConvergenceWarning, match="max_steps"):
        assert not lsf.fit(spring, 3.0, [2, 6], max_steps=1).converged


@pytest.mark.parametrize(
    ("error", "message", "options"),
    [
        (ValueError, "observed must hold finite", {"observed": [np.nan]}),
        (ValueError, "one row of levels", {"observed": np.ones((2, 2))}),
        (ValueError, "observed must hold one array", {"family": lambda k: [spring(k)] * 3}),
        (ValueError, "sigma must be positive", {"sigma": [1, 0]}),
        (ValueError, "shape of observed", {"sigma": [1, 1, 1]}),
        (ValueError, "needs levels", {"observable": jnp.diff}),
        (ValueError, "shapes that observable gives", {"observable": jnp.diff, "levels": 2}),
        (ValueError, "params", {"params": np.nan}),
        (TypeError, "family must return a problem", {"family": lambda k: k}),
        (TypeError, "optax", {"optimizer": "adam"}),
    ],
)
def test_bad_input(error, message, options):
    with pytest.raises(error, match=message):
        lsf.fit(**{"family": spring, "params": 3.0, "observed": [2, 6]} | options)


def two_springs(stiffness):
    """One with stiffness(p[0]), whose levels are 2 and 6 where that is 4, on a floor of p[1]."""
    return lambda p: lsf.Schrodinger(lambda x: stiffness(p[0]) * x * x + p[1], mass=0.5)


@pytest.mark.slow
def test_a_parameter_is_fitted_once_its_gradient_is_no_longer_stopped():
    with pytest.warns(lsf.ConvergenceWarning, match=r"do not determine params\[0\]"):
        assert lsf.fit(two_springs(jax.lax.stop_gradient), np.array([3.0, 0.5]), [3, 7]).params[0] == 3
    assert_allclose(lsf.fit(two_springs(lambda k: k), np.array([3.0, 0.5]), [3, 7]).params, [4, 1], rtol=1e-8)


@pytest.mark.slow
def test_a_reverse_rule_sets_the_covariance():
    steep = jax.custom_vjp(lambda k: k)
    steep.defvjp(lambda k: (k, None), lambda _, cotangent: (2 * cotangent,))
    result = lsf.fit(lambda k: spring(steep(k)), 4.0, [2, 6], sigma=1.0)
    assert_allclose(result.covariance, [[1 / (0.5**2 + 1.5**2)]], rtol=1e-8)


def test_a_family_in_numpy_is_told_how_to_be_rewritten():
    with pytest.raises(TypeError, match=r"jax\.numpy"):
        lsf.fit(lambda k: spring(np.exp(k)), 1.0, [2, 6])


class Spring(equinox.Module):
    k: jax.Array
    shape: object = jnp.square
    label: str = "spring"
    active: bool = True
    absent: None = None
    scale: float = 0.5
    counts: jax.Array = equinox.field(default_factory=lambda: jnp.array([1, 2]))
    key: jax.Array = equinox.field(default_factory=lambda: jax.random.key(0))

    def __call__(self, x):
        return self.k * self.scale * self.counts[1] * self.shape(x) if self.active else 0.0


@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.3)], ids=["default", "optax"])
def test_the_floating_arrays_of_an_equinox_module_are_fitted(optimizer):
    start = Spring(jnp.array(3.0))
    result = lsf.fit(lambda module: lsf.Schrodinger(module, mass=0.5), start, [2, 6], optimizer=optimizer)
    assert isinstance(result.params, Spring)
    assert float(result.params.k) == pytest.approx(4, rel=1e-6)
    assert result.covariance.shape == (1, 1)
    assert all(new is old for new, old in zip(*(jax.tree.leaves(m)[1:] for m in (result.params, start)), strict=True))

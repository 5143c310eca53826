"""A pole is the problem's own, and no echo from an overflow, from the end of a table or from a wall."""

import warnings

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import pytest
from barriers import count_poles, layers
from numpy.testing import assert_allclose
from reference import assert_honest, slow_unless
from scipy import interpolate, special

import lsfjax as lsf
from lsfjax import Schrodinger, resonances


def regge_wheeler(r):
    return (1 - 1 / r) * (6 / r**2 - 3 / r**3)


def barrier(x):
    return 10 / np.cosh(x) ** 2


@pytest.mark.parametrize(
    "radius",
    [lambda x: 1 + np.real(special.lambertw(np.exp(x - 1))), lambda x: 1 + jnp.log(1 + jnp.exp(x))],
    ids=["scipy", "jax"],
)
def test_a_black_hole_whose_formula_overflows_is_refused(radius):
    with pytest.raises(ValueError, match=r"overflows near x = 7[01]"):
        resonances(Schrodinger(lambda x: regge_wheeler(radius(x)), mass=0.5), (0.1, 1))


def test_an_overflow_that_hides_a_pole_is_named():
    problem = Schrodinger(lambda r: 7.5 * r * r * jnp.exp(29 * r) / jnp.exp(30 * r), domain=(0, np.inf))
    with pytest.warns(lsf.ConvergenceWarning, match="overflows near x = 2[34]"):
        resonances(problem, (1, 5), max_width=3)


@pytest.mark.parametrize("xp", [np, jnp])
def test_an_overflow_that_no_contour_reaches_is_harmless(xp):
    def V(x, factor):
        return 10 / xp.cosh(x) ** 2 + factor(x) / (9 + x * x)

    def overflowing(x):
        return 1 - 1 / (1 + xp.exp(x - 400)) + 1 / (1 + xp.exp(x - 400))

    clean, found = (resonances(Schrodinger(lambda x, f=f: V(x, f)), (5, 12)) for f in (lambda x: 1, overflowing))
    assert_honest(found, clean.energies, 9)


@pytest.mark.parametrize("boundary", ["dirichlet", ("neumann", "dirichlet")])
@pytest.mark.parametrize("power", [1, 2])
def test_a_horizon_at_a_finite_end_is_refused_by_name(boundary, power):
    def f(r):
        return (1 - 1 / r) ** power

    hole = lsf.SturmLiouville(
        f, lambda r: 6 / r**2 - 3 / r**3, lambda r: 1 / f(r), domain=(1, np.inf), boundary=boundary
    )
    with pytest.raises(ValueError, match=r"for ever to reach the end at x = 1.*tortoise"):
        resonances(hole, (0.1, 1))


X = np.linspace(-3.5, 3.5, 101)
TABLES = {
    "a spline": lsf.tabulated(X, barrier(X)),
    "lines": lsf.tabulated(X, barrier(X), 1),
    "layers": lsf.tabulated(X, barrier(X), 0),
    "rounded": lsf.tabulated(X, barrier(X).round(2), 3),
    "zero outside": lambda x: jnp.interp(x, X, barrier(X), left=0, right=0),
    "with a formula": lambda x: lsf.tabulated(X, barrier(X) / 2)(x) + 5 / jnp.cosh(x) ** 2,
    "scipy": lambda x, spline=interpolate.CubicSpline(X, barrier(X)): spline(np.clip(x, -3.5, 3.5)),  # noqa: B008
}


@pytest.mark.parametrize("name", slow_unless(["a spline"], TABLES))
def test_echoes_from_the_end_of_a_table(name):
    problem = Schrodinger(TABLES[name], mass=0.5)
    with pytest.warns(lsf.ConvergenceWarning) as caught:
        found = resonances(problem, (5, 20), max_width=17)
    assert any("table ends" in str(one.message) for one in caught)
    is_echo = abs(found.energies - (9.75**0.5 - 0.5j) ** 2) > 0.5
    assert is_echo.sum() >= 2 or name == "scipy"  # which has no continuation, and so no broad poles
    assert np.isinf(found.errors[is_echo]).all() and not found.converged.any()
    with pytest.warns(lsf.ConvergenceWarning, match="table ends"):
        assert not resonances(problem, None, mesh=found.mesh).converged.any()


def test_a_potential_that_ends_by_design_keeps_its_poles():
    listed = resonances(Schrodinger(TABLES["a spline"], mass=0.5, breakpoints=[-3.5, 3.5]), (5, 12), max_width=12)
    written = Schrodinger(lambda x: 10 / jnp.cosh(jnp.clip(x, -3.5, 3.5)) ** 2, mass=0.5)
    assert len(listed.energies) > 1
    assert_allclose(listed.energies, resonances(written, (5, 12), max_width=12).energies, rtol=1e-4)
    shape = np.arange(41) / 8, np.resize([9.0, 0.0, 5.0], 40)
    stack = resonances(layers(*shape), (5, 20), max_width=8)
    assert stack.converged.all() and len(stack.energies) == count_poles((5, 20), 8, *shape) > 0


def test_the_error_function_is_continued_and_one_that_is_not_is_named():
    def alphas(erf):
        return Schrodinger(
            lambda r: -122.6 * np.e ** (-0.22 * r * r) + 5.76 * erf(0.75 * r) / r, mass=1 / 20.736, ell=2
        )

    by_jax, by_scipy = (resonances(alphas(erf), (1, 5), max_width=3) for erf in (jax.scipy.special.erf, special.erf))
    assert len(by_scipy.energies) == 1
    assert_honest(by_jax, by_scipy.energies, 9)
    with pytest.raises(ValueError, match="`bessel_i0e`"):
        resonances(Schrodinger(lambda r: 9 * r * jax.scipy.special.i0e(r) ** 4, domain=(0, np.inf)), (0.5, 5))


def test_a_pole_that_is_lost_gets_advice_for_resonances():
    mesh = resonances(Schrodinger(barrier, mass=0.5), (5, 12), max_width=20).mesh
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = resonances(Schrodinger(lambda x: 90 * barrier(x), mass=0.5), None, mesh=mesh)
    assert not found.converged.any() and caught
    assert all("call resonances without mesh" in str(one.message) for one in caught)

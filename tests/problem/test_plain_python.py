"""Potentials in NumPy, SciPy and `math`, or with a Python `if`."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import wells
from numpy.testing import assert_allclose
from scipy import interpolate, special

import lsfjax as lsf
from lsfjax import Schrodinger, SturmLiouville

pytestmark = pytest.mark.quick
n, inf = np.arange(4), np.inf
TABLE = np.linspace(-9, 9, 40)


def by_masks(x):
    V = np.zeros(len(x))
    V[np.abs(x) > 1] = 50
    return V


def changes_its_argument(x):
    x -= 1
    return np.square(x)


MORSE = 100 - (9.5 - n) ** 2
CASES = {
    "numpy": (lambda x: 100 * (1 - np.exp(-x)) ** 2, MORSE),
    "math": (lambda x: 100 * (1 - math.exp(-x)) ** 2, MORSE),
    "math, overflowing in a level tail": (lambda x: -20 / math.cosh(x) ** 2, -((4.0 - n) ** 2)),
    "numpy, NaN in a level tail": (lambda x: 20 * np.sinh(x) ** 2 / np.cosh(x) ** 2, 20 - (4.0 - n) ** 2),
    "if": (lambda x: 0 if abs(x) < 1 else 50, wells.square_levels(50, 4)),
    "max": (lambda x: max(x, -x), np.sort([*wells.airy_zeros(2), *wells.airy_zeros(2, 1)])),
    "scipy.special": (lambda x: special.eval_hermite(2, x) / 4 + 0.5, 2 * n + 1),
    "a spline": (interpolate.make_interp_spline(TABLE, TABLE**2, k=2), 2 * n + 1),
    "a table that refuses to extrapolate": (interpolate.interp1d(TABLE, TABLE**2, "cubic"), 2 * n + 1),
    "arrays only": (by_masks, wells.square_levels(50, 4)),
    "wrong on arrays": (lambda x: np.ones_like(x) * np.sum(np.square(np.asarray(x))), 2 * n + 1),
    "in place": (changes_its_argument, 2 * n + 1),
}


@pytest.mark.parametrize("name", CASES)
def test_to_a_tolerance(name):
    V, exact = CASES[name]
    spectrum = lsf.solve(Schrodinger(V, mass=0.5), 4)
    assert spectrum.converged.all()
    assert_allclose(spectrum.energies, exact, rtol=1e-10)


def test_the_bound_levels_end_where_math_overflows():
    assert_allclose(lsf.solve(Schrodinger(lambda x: -6 / math.cosh(x) ** 2, mass=0.5), "bound").energies, [-4, -1])


@pytest.mark.parametrize("L", ["pms", "modified", "auto", 4.0])
def test_at_a_given_size(L):
    plain, traced = (lsf.solve(Schrodinger(lambda x, m=m: m.cosh(x) + x), 3, N=20, L=L) for m in (math, jnp))
    assert_allclose(plain.mesh.L, traced.mesh.L, rtol=1e-8)
    assert_allclose(plain.energies, traced.energies, rtol=1e-9)


def test_every_coefficient_with_args_and_a_mesh():
    def problem(scale):
        def p(r, scale):
            return scale * math.fabs(r)

        return SturmLiouville(p, lambda r, _: 0.01 / float(r), lambda r, _: np.abs(r), scale, domain=(0, 1))

    first = lsf.solve(problem(1.0), 2)
    assert_allclose(special.jv(0.1, np.sqrt(first.energies)), 0, atol=1e-9)
    assert_allclose(special.jv(0.2, np.sqrt(4 * lsf.solve(problem(0.25), 2, mesh=first.mesh).energies)), 0, atol=1e-9)


def test_the_other_tools():
    assert lsf.interpolate(math.sin, (0, np.pi), 8)(np.pi / 6) == pytest.approx(0.5)
    assert lsf.solve_bvp(np.sin, (0, np.pi), d2=-1.0)(1.0) == pytest.approx(np.sin(1))


def test_an_error_where_the_states_live_is_quoted():
    with pytest.raises(lsf.SolveError, match=r"math domain error|expected a"):
        lsf.solve(Schrodinger(math.sqrt))


@pytest.mark.parametrize(
    "transform", [jax.jit, jax.grad, lambda f: lambda g: jax.vmap(f)(jnp.full(2, g))], ids=["jit", "grad", "vmap"]
)
@pytest.mark.parametrize(
    "family",
    [
        lambda g: Schrodinger(lambda x: g * np.cosh(x)),
        lambda g: Schrodinger(lambda x: math.cosh(g * x)),
        lambda g: Schrodinger(lambda x: x if x > 0 else -g * x),
        lambda g: Schrodinger(np.cosh, mass=g),
    ],
)
@pytest.mark.parametrize("options", [{}, {"N": 10}, {"N": 10, "L": 3.0}])
def test_a_transformation_says_how_to_rewrite_them(transform, family, options):
    with pytest.raises(TypeError, match=r"use jax\.numpy in place of numpy and math.*jax\.numpy\.where"):
        transform(lambda g: lsf.solve(family(g), 1, **options).energies[0])(1.0)


def test_fit_says_so_too():
    with pytest.raises(TypeError, match=r"use jax\.numpy"):
        lsf.fit(lambda g: Schrodinger(lambda x: g * np.cosh(x)), 1.0, [1.6])


@pytest.mark.parametrize("options", [{}, {"N": 60, "L": "auto"}])
def test_a_scan(options, tmp_path):
    def family(D):
        return Schrodinger(lambda x: D * (1 - math.exp(-x)) ** 2, mass=0.5)

    depths = np.array([100.0, 144.0, 400.0])
    for _ in range(2):
        result = lsf.scan(family, depths, 2, checkpoint=tmp_path, **options)
        assert_allclose(result.energies, depths[:, None] - (np.sqrt(depths[:, None]) - n[:2] - 0.5) ** 2, rtol=1e-9)

"""`matrix_elements` resolves its function, or says that it cannot."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

import lsfjax as lsf

pi = np.pi


def harmonic(kind, k=1.0, **options):
    return lsf.solve(lsf.Schrodinger(lambda x: k * x * x / 2, breakpoints=[0.7] * (kind == "elements")), 3, **options)


def by_quadpack(f, points):
    def state(n, x):
        return special.eval_hermite(n, -x) * np.exp(-x * x / 2) / np.sqrt(2**n * math.factorial(n) * pi**0.5)

    def entry(i, j):
        return integrate.quad(lambda x: state(i, x) * f(x, np) * state(j, x), -9, 9, points=points, limit=500)[0]

    return np.array([[entry(i, j) for j in range(3)] for i in range(3)])


FUNCTIONS = {
    "spike": (lambda x, m: m.exp(-((x / 0.05) ** 2)), [-0.3, 0.3]),
    "needle": (lambda x, m: 1e2 * m.exp(-(((x - 1.234) / 4e-3) ** 2)), [1.2, 1.27]),
    "ripple": (lambda x, m: m.sin(10 * x) ** 2, None),
    "kink": (lambda x, m: m.abs(x), [0]),
    "odd jump": (lambda x, m: m.sign(x), [0]),
    "window": (lambda x, m: m.where(m.abs(x - 0.5) < 0.01, 50.0, 0.0), [0.49, 0.51]),
    "pole": (lambda x, m: m.abs(x) ** -0.5, [0]),
    "logarithm": (lambda x, m: m.log(m.abs(x - 0.3)), [0.3]),
}


@pytest.mark.parametrize("kind", ["uniform", "elements"])
@pytest.mark.parametrize("module", [jnp, np], ids=["jax", "numpy"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_spikes_kinks_jumps_and_poles(name, module, kind):
    f, points = FUNCTIONS[name]
    assert_allclose(harmonic(kind).matrix_elements(lambda x: f(x, module)), by_quadpack(f, points), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["uniform", "elements"])
def test_in_a_compiled_batch(kind):
    def f(x, m, at):
        return m.exp(-(((x - at) / 0.02) ** 2)) + (1 - m.tanh((x - at) * 150)) / 2

    mesh, places = harmonic(kind).mesh, np.array([0.1, -0.83, 30.0])
    batch = jax.jit(jax.vmap(lambda at: harmonic(kind, 1 + 0 * at, mesh=mesh).matrix_elements(lambda x: f(x, jnp, at))))
    exact = [by_quadpack(lambda x, m, at=at: f(x, m, at), [at - 0.1, at + 0.1]) for at in places[:2]]
    assert_allclose(batch(places), [*exact, np.eye(3)], atol=1e-7)


@pytest.mark.slow
def test_jumps_and_kinks_move_with_their_parameters():
    spectrum = harmonic("uniform")

    def entries(a):
        return jnp.stack([spectrum.matrix_elements(f)[0, 0] for f in (lambda x: 1.0 * (x < a), lambda x: abs(x - a))])

    density = np.exp(-0.25) / pi**0.5
    second, first = jax.jacfwd(lambda a: (jax.jacrev(entries)(a),) * 2, has_aux=True)(0.5)
    assert_allclose([first, second], [[density, special.erf(0.5)], [-density, 2 * density]], rtol=1e-6)


@pytest.mark.slow
def test_a_fixed_jump_stays_in_place_while_the_box_moves():
    def probability(k):
        return harmonic("uniform", k, N=30).matrix_elements(lambda x: 1.0 * (x < 0.5))[0, 0]

    assert jax.jit(jax.grad(probability))(1.0) == pytest.approx(np.exp(-0.25) / pi**0.5 / 8, rel=1e-6)


@pytest.mark.slow
def test_the_derivative_in_a_coupling_that_is_zero():
    spectrum = harmonic("uniform")
    slope = jax.grad(lambda c: spectrum.matrix_elements(lambda x: x * x + c * jnp.exp(-((x / 0.05) ** 2)))[0, 0])(0.0)
    assert slope == pytest.approx(401**-0.5, rel=1e-7)


def test_a_singular_weight():
    chebyshev = lsf.SturmLiouville(
        lambda x: jnp.sqrt(1 - x * x), 0, lambda x: 1 / jnp.sqrt(1 - x * x), domain=(-1, 1), boundary="neumann"
    )
    mean = lsf.solve(chebyshev, 1).matrix_elements(lambda x: jnp.abs(x - 0.5))
    assert mean[0, 0] == pytest.approx(3**0.5 / pi + 1 / 6, rel=1e-6)


def test_functions_that_grow_in_a_vast_box():
    spectrum = lsf.solve(lsf.Schrodinger(lambda x: -6 / jnp.cosh(x) ** 2, mass=0.5), "bound")
    assert spectrum.mesh.L > 1e5
    exact = integrate.quad(lambda x: x**6 * 1.5 * np.tanh(x) ** 2 / np.cosh(x) ** 2, -50, 50)[0]
    assert spectrum.matrix_elements(lambda x: x**6)[1, 1] == pytest.approx(exact, rel=1e-6)
    with pytest.warns(lsf.ConvergenceWarning, match="died out"):
        spectrum.matrix_elements(np.cosh)


@pytest.mark.parametrize("kind", ["uniform", "elements"])
@pytest.mark.parametrize(
    ("f", "message"),
    [(lambda x: 1 / (x - 0.3) ** 2, "too singular"), (lambda x: jnp.exp(x * x), "died out"), (jnp.log, "NaN")],
)
def test_what_cannot_be_integrated_is_reported(f, message, kind):
    with pytest.warns(lsf.ConvergenceWarning, match=message):
        harmonic(kind).matrix_elements(f)


def test_under_jit_that_is_nan():
    spectrum = harmonic("uniform")
    assert np.isnan(jax.jit(lambda a: spectrum.matrix_elements(lambda x: 1 / (x - a) ** 2))(0.3)).all()


def test_a_nucleus_and_a_narrow_window():
    hydrogen = lsf.solve(lsf.Schrodinger(lambda r: -1 / r, domain=(0, np.inf)), 1)
    assert hydrogen.matrix_elements(lambda r: 3e12 * (r < 1e-4))[0, 0] == pytest.approx(4 - 6e-4, rel=1e-7)
    for place in (0.713, 0.1, -0.0421):
        window = harmonic("uniform").matrix_elements(lambda x, at=place: (abs(x - at) < 2.5e-4) / 5e-4)
        assert window[0, 0] == pytest.approx(np.exp(-(place**2)) / pi**0.5, rel=1e-6)

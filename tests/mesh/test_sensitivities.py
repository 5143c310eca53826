"""To a tolerance, a derivative is that of the exact level, or it is reported not to be."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import wells
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import slope
from scipy import integrate

import lsfjax as lsf
from lsfjax import Robin, Schrodinger, SturmLiouville

inf, pi = np.inf, np.pi


def ground(V, **options):
    return lambda t: lsf.solve(Schrodinger(lambda x: V(x, t), **options), 1).energies[0]


TAILS = {
    "sech": lambda x, a: -6 / jnp.cosh(x / a) ** 2,
    "Fermi": lambda x, a: -6 / (1 + jnp.exp((jnp.abs(x) - 1) / a * 4)),
    "logistic": lambda x, a: -24 * jnp.exp(2 * x / a) / (1 + jnp.exp(2 * x / a)) ** 2,
    "step and well": lambda x, a: jnp.exp(x / a) / (1 + jnp.exp(x / a)) - 6 / jnp.cosh(x / a),
    "Gaussian by division": lambda x, a: -6 / jnp.exp((x / a) ** 2),
}


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "sech")) for name in TAILS])
def test_exponential_tails(name):
    level = ground(TAILS[name], mass=0.5)
    assert jax.grad(level)(1.0) == pytest.approx(slope(level, 1.0, 3e-3), rel=1e-7)


@pytest.mark.slow
def test_a_tail_in_second_order_and_in_a_fit():
    def problem(a):
        return Schrodinger(lambda x: -6 / jnp.cosh(x / a) ** 2, mass=0.5)

    def exact(a):
        return -(((jnp.sqrt(6 * a * a + 0.25) - 0.5 - np.arange(2)) / a) ** 2)

    level = ground(TAILS["sech"], mass=0.5)
    assert jax.jacfwd(level)(1.0) == pytest.approx(-1.6, rel=1e-8)
    assert jax.hessian(level)(1.0) == pytest.approx(float(jax.hessian(exact)(1.0)[0]), rel=1e-7)
    assert lsf.fit(problem, 1.2, exact(1.0)).params == pytest.approx(1, rel=1e-8)


@pytest.mark.slow
def test_the_other_terms_keep_their_derivatives_where_one_overflows():
    def levels(t):
        def V(r):
            return -3 / (1 + jnp.exp((r - 1) / t[1])) - t[0] / r

        return lsf.solve(Schrodinger(V, domain=(0, inf)), 4).energies

    at = np.array([1.0, 0.02])
    differences = [slope(lambda h, axis=axis: levels(at + h * axis * at), 0.0, 1e-2) for axis in np.eye(2)]
    assert_allclose(jax.jacrev(levels)(at) * at[None], np.transpose(differences), rtol=1e-4, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("V", [lambda x, a: jnp.where(x > 0, a * x**2.5, 0), lambda x, a: jnp.maximum(a * x, 0) ** 2.5])
def test_a_branch_that_is_not_taken_may_be_undefined(V):
    level = ground(lambda x, a: x * x + V(x, a))
    assert jax.grad(level)(1.0) == pytest.approx(slope(level, 1.0), rel=1e-6)


PERTURBATIONS = {
    "spike": (lambda x: jnp.exp(-((x / 0.05) ** 2)), 401**-0.5),
    "ripple": (lambda x: jnp.sin(10 * x) ** 2, 0.5),
    "kink": (jnp.abs, pi**-0.5),
    "needle": (lambda x: jnp.exp(-(((x - 0.7) / 3e-4) ** 2)), 3e-4 * np.exp(-0.49 / (1 + 9e-8))),
    "step": (lambda x: 1.0 * (x > 1), 0.07864960352514258),
    "power": (lambda x: x**16, 2027025 / 256),
}


@pytest.mark.parametrize("name", reference.slow_unless(["ripple", "kink"], PERTURBATIONS))
def test_first_order_perturbation_theory_at_zero_coupling(name):
    f, exact = PERTURBATIONS[name]
    assert jax.grad(ground(lambda x, c: x * x / 2 + c * f(x)))(0.0) == pytest.approx(exact, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["spike", "ripple", "kink", "step"])
@pytest.mark.parametrize("second", [jax.hessian, lambda f: jax.grad(jax.grad(f)), lambda f: jax.jacfwd(jax.jacfwd(f))])
def test_second_order_perturbation_theory(name, second):
    """Dalgarno and Lewis: with F the integral of (f - mean) psi^2, E'' is -4 times the integral of F^2 / psi^2."""
    f, mean = PERTURBATIONS[name]
    x = np.linspace(-5, 5, 2_000_001)
    middles = (x[1:] + x[:-1]) / 2
    F = np.cumsum((np.asarray(f(middles)) - mean) * np.exp(-(middles**2)) / pi**0.5) * (x[1] - x[0])
    exact = -4 * integrate.trapezoid((F - F[-1] * (x[1:] > 0)) ** 2 * pi**0.5 * np.exp(x[1:] ** 2), x[1:])
    assert second(ground(lambda x, c: x * x / 2 + c * f(x)))(0.0) == pytest.approx(exact, rel=1e-5)


@pytest.mark.slow
def test_a_perturbation_that_appears_only_in_second_order():
    level = ground(lambda x, c: x * x / 2 + c * c * jnp.exp(-((x / 0.05) ** 2)))
    assert jax.hessian(level)(0.0) == pytest.approx(2 * 401**-0.5, rel=1e-6)


@pytest.mark.slow
def test_a_growing_perturbation_is_not_felt_where_the_state_has_died_out():
    def level(c):
        return lsf.solve(Schrodinger(lambda x: -6 / jnp.cosh(x) ** 2 + c * x**4, mass=0.5), "bound").energies

    weight = [lambda x: 0.75 / np.cosh(x) ** 4, lambda x: 1.5 * np.tanh(x) ** 2 / np.cosh(x) ** 2]
    exact = [integrate.quad(lambda x, w=w: x**4 * w(x), -40, 40)[0] for w in weight]
    assert_allclose(jax.jacfwd(level)(0.0), exact, rtol=1e-6)


@pytest.mark.slow
def test_an_infinite_derivative_is_reported():
    with pytest.warns(lsf.ConvergenceWarning, match="derivatives of 1 of 1 levels are not resolved"):
        jax.grad(ground(lambda x, c: x * x / 2 + c / jnp.abs(x - 0.3)))(0.0)


@pytest.mark.slow
def test_an_unlisted_kink_moves_with_its_parameter():
    level = ground(lambda x, t: t[1] * jnp.abs(x - t[0]), mass=0.5)
    curvature = -2 / 9 * wells.airy_zeros(1, 1)[0]
    assert_allclose(jax.hessian(level)(jnp.array([0.3, 1.0])), [[0, 0], [0, curvature]], atol=1e-6)


@pytest.mark.slow
def test_an_unlisted_jump():
    def problem(t):
        return Schrodinger(lambda x: jnp.where(jnp.abs(x) < t[0], 0.0, t[1]), mass=0.5)

    def exact(a, depth):
        return wells.square_levels(depth * a * a, 1)[0] / a**2

    in_depth = jax.grad(lambda depth: lsf.solve(problem([1.0, depth]), 1).energies[0])(50.0)
    assert in_depth == pytest.approx(slope(lambda depth: exact(1.0, depth), 50.0, 0.1), rel=1e-7)
    mesh = lsf.solve(problem([1.0, 50.0]), 1).mesh
    in_width = jax.jit(jax.grad(lambda a: lsf.solve(problem([a, 50.0]), 1, mesh=mesh).energies[0]))(1.0)
    assert in_width == pytest.approx(slope(lambda a: exact(a, 50.0), 1.0), rel=1e-7)


def spiked(c):
    return Schrodinger(lambda x: x * x / 2 + c * jnp.exp(-(((x - 0.4) / 0.02) ** 2)))


@pytest.mark.slow
@pytest.mark.quick
def test_a_mesh_says_when_it_does_not_resolve_a_derivative():
    def level(c, mesh):
        spectrum = lsf.solve(spiked(c), 1, mesh=mesh)
        return spectrum.energies[0], spectrum

    plain = lsf.solve(spiked(0.0), 1).mesh
    with pytest.warns(lsf.ConvergenceWarning, match="derivatives of 1 of 1 levels are not resolved"):
        jax.grad(level, has_aux=True)(0.0, plain)
    compiled = jax.jit(level)
    assert compiled(0.0, plain)[1].converged.all()
    assert not jax.grad(compiled, has_aux=True)(0.0, plain)[1].converged.any()

    fitting = jax.grad(level, has_aux=True)(0.0, None)[1].mesh
    derivative, spectrum = jax.jit(jax.grad(level, has_aux=True))(0.0, fitting)
    assert spectrum.converged.all()
    assert derivative == pytest.approx(0.02 / 1.0004**0.5 * np.exp(-0.16 / 1.0004), rel=1e-7)


@pytest.mark.slow
def test_a_fit_that_ends_at_zero_coupling_has_the_right_covariance():
    result = lsf.fit(spiked, 0.0, [0.5], sigma=1.0)
    assert result.converged
    assert result.covariance[0, 0] ** -0.5 == pytest.approx(0.02 / 1.0004**0.5 * np.exp(-0.16 / 1.0004), rel=1e-5)


def transformed(entry, depth, width, shift):
    """The entry with q scaled by `depth`, then x by `width`, then moved by `shift`."""
    original = reference.problem(entry)
    p, q, w = (lambda x, f=f: f((x - shift) / width) for f in (reference.function(entry[name]) for name in "pqw"))
    boundary = original.boundary
    if not isinstance(boundary, str):
        boundary = [Robin(end.a, end.b * width) if isinstance(end, Robin) else end for end in boundary]
    options = {
        "domain": [end if np.isinf(end) else shift + width * end for end in original.domain],
        "breakpoints": [shift + width * point for point in original.breakpoints],
        "boundary": boundary,
    }
    if isinstance(original, Schrodinger):
        return Schrodinger(lambda x: depth * q(x), mass=original.mass, **options)
    return SturmLiouville(p, lambda x: depth * q(x), w, **options)


QUICK = ("quartic",)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in reference.PROBLEMS]
)
def test_published_problems_in_a_depth_a_width_and_a_shift(name):
    """E(depth, width) = E(depth width^2, 1) / width^2, and a shift changes nothing."""
    entry = reference.PROBLEMS[name]

    def levels(t):
        return lsf.solve(transformed(entry, *t), 2).energies

    energies = np.asarray(levels([1.0, 1.0, 0.0]))
    in_depth = slope(lambda depth: levels([depth, 1.0, 0.0]), 1.0, 3e-3)
    exact = np.stack([in_depth, 2 * (in_depth - energies), 0 * energies], axis=1)
    size = np.abs(exact).max()
    for jacobian in (jax.jacfwd, jax.jacrev):
        assert_allclose(jacobian(levels)(jnp.array([1.0, 1.0, 0.0])), exact, rtol=1e-6, atol=1e-6 * size)


SHAPES = [
    lambda u: jnp.exp(-u * u),
    lambda u: jnp.exp(-jnp.abs(u)),
    lambda u: 1.0 * (jnp.abs(u) < 1),
    lambda u: jnp.cos(u) ** 2 / jnp.cosh(u / 30),
]


@pytest.mark.slow
@settings(max_examples=24)
@given(seed=st.integers(0, 2**32), kind=st.sampled_from(wells.KINDS), shape=st.sampled_from(SHAPES))
def test_random_wells_and_perturbations(seed, kind, shape):
    """Hellmann and Feynman's integral is taken by the midpoint rule, on a grid that suits the perturbation."""
    rng = np.random.default_rng(seed)
    problem, exact, length = wells.random_well(rng, kind)
    spectrum, unit = lsf.solve(problem, 3), np.ptp(exact)
    mean = float(spectrum.matrix_elements(lambda x: x)[0, 0])
    place, width = mean + 0.1 * length * rng.uniform(-1, 1), length * 10 ** rng.uniform(-3, -1.5)

    def f(x):
        return unit * shape((x - place) / width)

    def levels(c):
        perturbed = Schrodinger(lambda x: problem.potential(x) + c * f(x), mass=problem.mass, domain=problem.domain)
        return lsf.solve(perturbed, 3).energies

    x = place + width * (np.arange(-300_000, 300_000) + 0.5) / 500
    integral = np.asarray(spectrum.wavefunctions(x)) ** 2 @ np.asarray(f(x)) * width / 500
    assert_allclose(jax.jacrev(levels)(0.0), integral, rtol=1e-5, atol=1e-6 * integral.max())
    assert_allclose(np.diag(spectrum.matrix_elements(f)), integral, rtol=1e-5, atol=1e-6 * integral.max())


@jax.custom_vjp
def reverse_only(z):
    return jnp.cosh(z)


reverse_only.defvjp(lambda z: (jnp.cosh(z), z), lambda z, cotangent: (cotangent * jnp.sinh(z),))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"N": 30}])
def test_a_potential_with_a_rule_for_reverse_mode_only(options):
    def level(a):
        return lsf.solve(Schrodinger(lambda x: reverse_only(a * x)), 1, **options).energies[0]

    assert jax.grad(level)(1.0) == pytest.approx(slope(level, 1.0), rel=1e-8)


@pytest.mark.slow
def test_fitting_the_width_of_a_well_whose_jumps_are_not_listed():
    def problem(a):
        return Schrodinger(lambda x: jnp.where(jnp.abs(x) < a, 0.0, 50.0), mass=0.5)

    result = lsf.fit(problem, 1.1, wells.square_levels(50, 3))
    assert result.converged
    assert float(result.params) == pytest.approx(1, rel=1e-8)


@pytest.mark.slow
def test_a_robin_condition_that_is_a_hard_wall():
    """With y + b y' = 0 at x = 1, tan k = -b k, so k = pi (1 - b + b^2) to second order."""

    def level(b):
        return lsf.solve(SturmLiouville(1, 0, 1, domain=(0, 1), boundary=("dirichlet", Robin(1, b))), 1).energies[0]

    second, first = jax.jacfwd(lambda b: (jax.grad(level)(b),) * 2, has_aux=True)(0.0)
    assert_allclose([first, second], [-2 * pi**2, 6 * pi**2], rtol=1e-8)

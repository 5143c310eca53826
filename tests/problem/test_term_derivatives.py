"""The terms of test_terms.py under every transformation, and in what is built on the solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from spins import ONE, SX, SY, SZ, turned

import lsfjax as lsf
from lsfjax import Schrodinger, solve
from lsfjax._scan import batches

pi = np.pi


def ring(field, potential=jnp.cos, boundary="periodic"):
    return Schrodinger(potential, domain=(0, 2 * pi), boundary=boundary, vector_potential=field)


def spins(x):
    return x * x / 2 * ONE + 0.3 * SZ + 0.1 * x * SX


def step(x, place, inside, outside):
    return jnp.where(x < place, jnp.asarray(inside), jnp.asarray(outside))


FAMILIES = {
    "flux": lambda t: ring(lambda x: t / 3 + t * jnp.sin(3 * x) ** 2),
    "a step in the field of a ring": lambda t: ring(lambda x: step(x, 2 * t, 1.0, 0.1), boundary=lsf.Bloch(0.1 * t)),
    "the length of a ring": lambda t: Schrodinger(
        jnp.cos, domain=(0, 5 * t), boundary="periodic", vector_potential=lambda x: x / 9, hbar=t
    ),
    "a real coupling": lambda t: Schrodinger(jnp.square, momentum_coupling=lambda x: t * x, vector_potential=jnp.sin),
    "a complex coupling": lambda t: Schrodinger(jnp.square, momentum_coupling=lambda x: (1 + 1j * t) * jnp.tanh(t * x)),
    "spin-orbit": lambda t: Schrodinger(spins, momentum_coupling=lambda x: t * SY),
    "spin-orbit from zero": lambda t: Schrodinger(spins, momentum_coupling=lambda x: (t - 0.9) * SY),
    "a field of spins": lambda t: Schrodinger(spins, vector_potential=lambda x: t * x * SY + t * t * ONE),
    "masses": lambda t: Schrodinger(spins, mass=(t, 2 * t * t)),
    "equal masses": lambda t: Schrodinger(spins, mass=(t, 0.9)),
    "a matrix of masses": lambda t: Schrodinger(spins, mass=turned([t, 2.0]), deltas=[(t, -t)]),
    "a step in the masses": lambda t: Schrodinger(
        spins, mass=lambda x: step(x, t, [1.0, 2.0], [3.0, 0.5]), breakpoints=[t]
    ),
    "a step in the coupling": lambda t: Schrodinger(
        spins, momentum_coupling=lambda x: step(x, t, SY, 0 * SY), breakpoints=[t]
    ),
    "a Robin end": lambda t: Schrodinger(
        spins, mass=(1.0, 2.0), momentum_coupling=lambda x: SY, domain=(-t, 1), boundary=lsf.Robin(t, t * t)
    ),
    "a wall that turns soft": lambda t: Schrodinger(
        spins, momentum_coupling=lambda x: SY, domain=(-1, 1), boundary=("neumann", lsf.Robin(1.0, (t - 0.9) / 50))
    ),
    "ell": lambda t: Schrodinger(spins, ell=jnp.array([t, 2 * t])),
    "polar": lambda t: Schrodinger(
        jnp.square, ell=t / 3, mass=lambda r: step(r, t, 1.0, 2 * t), breakpoints=[t], coordinates="polar"
    ),
    "polar spins": lambda t: Schrodinger(
        spins, ell=jnp.array([t / 3, 1 + t / 3]), mass=(t, 2.0), momentum_coupling=lambda r: t * SY, coordinates="polar"
    ),
    "spherical": lambda t: Schrodinger(
        lambda r: -t / r, ell=t, mass=lambda r: 1 + t / (1 + r), coordinates="spherical", deltas=[(t, -0.2)]
    ),
}
QUICK = ["flux", "a real coupling"]
NAMES = [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in FAMILIES]
WEIGHTS = np.array([1.0, -0.7])


def differences(function, t=0.9, h=5e-3):
    """The first and the second derivative, to fourth order in the step."""
    values = np.array([function(t + h * shift) for shift in range(-2, 3)])
    return np.array([1, -8, 0, 8, -1]) @ values / (12 * h), np.array([-1, 16, -30, 16, -1]) @ values / (12 * h * h)


@pytest.mark.filterwarnings("ignore:A coefficient jumps")
@pytest.mark.parametrize("name", NAMES)
def test_first_and_second_derivatives(name):
    def levels(t, **options):
        return solve(FAMILIES[name](t), 2, **options).energies @ WEIGHTS

    if name == "a wall that turns soft":  # on one side of b = 0 there is a deep surface state, so that is left out
        t = np.linspace(0.9, 1.0, 6)
        expected = np.polynomial.Polynomial.fit(t - 0.9, [levels(one) for one in t], 5).convert().coef[1:3] * [1, 2]
    else:
        expected = differences(levels)
    assert_allclose(jax.value_and_grad(jax.grad(levels))(0.9), expected, rtol=1e-5, atol=2e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["flux", "a step in the coupling"])
def test_jit_and_vmap_on_a_mesh(name):
    family, t = FAMILIES[name], np.array([0.89, 0.91])
    mesh = solve(family(0.9), 2, rtol=1e-12).mesh

    def levels(t):
        found = solve(family(t), 2, mesh=mesh, rtol=1e-8)
        return found.energies @ WEIGHTS, found.converged

    (values, converged), slopes = jax.jit(jax.vmap(jax.value_and_grad(levels, has_aux=True)))(t)
    assert converged.all()
    assert_allclose(values, [solve(family(one), 2).energies @ WEIGHTS for one in t], rtol=1e-9)
    assert_allclose(slopes[0], differences(lambda one: solve(family(one), 2).energies @ WEIGHTS, t[0])[0], rtol=1e-6)


@pytest.mark.slow
def test_derivatives_of_states_include_their_phase():
    def value(t):
        problem = Schrodinger(lambda x: t * t * x * x / 2, vector_potential=lambda x: 30 * t * x * x)
        return solve(problem, 1).wavefunctions(0.7)[0].imag

    def exact(t):
        return (t / pi) ** 0.25 * jnp.exp(-t * 0.49 / 2) * jnp.sin(10 * t * 0.343)

    assert_allclose(jax.value_and_grad(value)(0.9), jax.value_and_grad(exact)(0.9), rtol=1e-6)


def test_the_mesh_resolves_a_change_of_the_field_that_the_field_itself_does_not_show():
    def level(t):
        return solve(ring(lambda x: 0.3 + t * jnp.exp(-(((x - 2) / 0.01) ** 2)), lambda x: 0.0), 1).energies[0]

    assert_allclose(jax.grad(level)(0.0), 0.3 * 0.01 / (2 * pi**0.5), rtol=1e-5)


def test_a_wall_that_would_move_apart_for_two_masses_has_no_derivative():
    def level(b):
        return solve(Schrodinger(spins, mass=(1.0, 2.0), domain=(-1, 1), boundary=lsf.Robin(1.0, b)), 1).energies[0]

    with pytest.warns(lsf.ConvergenceWarning, match="step away from b = 0"):
        jax.grad(level)(0.0)


@pytest.mark.slow
@pytest.mark.parametrize("is_compiled", [False, True])
@pytest.mark.parametrize("name", ["flux", "a complex coupling", "a step in the masses", "polar"])
def test_scan(name, is_compiled, monkeypatch):
    if is_compiled:
        monkeypatch.setattr(batches, "WORTH_COMPILING", (0, 0))
    t = np.linspace(0.85, 0.95, 24)
    found = lsf.scan(FAMILIES[name], t, 2)
    assert found.converged.all()
    assert_allclose(found.energies[::11], [solve(FAMILIES[name](one), 2).energies for one in t[::11]], rtol=1e-9)


@pytest.mark.slow
def test_fit():
    def model(p):
        return Schrodinger(spins, mass=(1.0, p["mass"]), momentum_coupling=lambda x: p["strength"] * SY)

    levels = solve(model({"mass": 2.0, "strength": 0.5}), 4).energies
    found = lsf.fit(model, {"mass": 1.8, "strength": 0.4}, levels)
    assert_allclose([found.params["mass"], found.params["strength"]], [2.0, 0.5], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["flux", "polar spins"])
def test_export_for_cuda(name):
    mesh = solve(FAMILIES[name](0.9), 2).mesh

    def results(t):
        found = solve(FAMILIES[name](t), 2, mesh=mesh)
        return found.energies, found.errors, found.wavefunctions(0.5), found.matrix_elements(1, derivative=1)

    text = jax.export.export(jax.jit(results), platforms=["cuda"])(0.9).mlir_module()
    assert "cusolver" in text
    assert not any(word in text for word in ("@lapack", "callback", "lsfjax_kernels"))


@pytest.mark.parametrize(
    ("name", "curves"), [("flux", 1), ("a complex coupling", 1), ("masses", 2), ("polar spins", 2)]
)
def test_plot(name, curves):
    lines = solve(FAMILIES[name](0.9), 2).plot().get_lines()
    plt.close("all")
    assert len(lines) >= 3 * curves
    assert all(np.isfinite(line.get_ydata()).any() and np.isrealobj(line.get_ydata()) for line in lines)

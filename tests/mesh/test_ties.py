"""Derivatives at levels that tie are right, or else flagged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import slow_unless

import lsfjax as lsf
from lsfjax import Schrodinger, SchrodingerND

pi, SPIN = np.pi, np.diag([1.0, -1.0])


def spin(B):
    return Schrodinger(lambda x: x * x / 2 * jnp.eye(2) + B * SPIN)


def ring(V, length=2 * pi, **options):
    return Schrodinger(V, **{"mass": 0.5, "domain": (0, length), "boundary": "periodic"} | options)


def trap(V, **options):
    return SchrodingerND(lambda x, y: (x * x + y * y) / 2 + V(x, y), dims=2, **options)


def differentiated(family, at, levels, order=1, **options):
    """The derivatives of the energies, and which levels count as converged while those are taken."""

    def energies(t):
        spectrum = lsf.solve(family(t), levels, **options)
        return spectrum.energies, spectrum.converged

    for _ in range(order):
        energies = jax.jacfwd(energies, has_aux=True)
    return energies(at)


def free_energy(B, **options):
    spectrum = lsf.solve(spin(B), 10, **options)
    return -jax.nn.logsumexp(-4 * spectrum.energies) / 4, spectrum.converged


@pytest.mark.parametrize("options", [{}, {"N": 40, "L": 7.0}], ids=["searched", "given"])
def test_a_susceptibility_at_zero_field(options):
    susceptibility = jax.grad(jax.grad(lambda B: free_energy(B, **options), has_aux=True), has_aux=True)
    with pytest.warns(lsf.ConvergenceWarning, match="second derivatives.*a small step away"):
        assert not susceptibility(0.0)[1].any()
    curie, converged = susceptibility(1e-5)
    assert converged.all() and curie == pytest.approx(-4, rel=1e-7)


@pytest.mark.slow
def test_a_sum_rule_over_states_that_tie():
    def strength(a):
        spectrum = lsf.solve(SchrodingerND(lambda x, y: (a * a * x * x + y * y) / 2, dims=2), 3)
        dipoles = spectrum.matrix_elements(lambda x, y: x)[0]
        return ((spectrum.energies - spectrum.energies[0]) * dipoles**2).sum(), spectrum.converged

    with pytest.warns(lsf.ConvergenceWarning, match="first being level 1.*derivatives of their states"):
        assert jax.grad(strength, has_aux=True)(1.0)[1].tolist() == [True, False, False]
    slope, converged = jax.grad(strength, has_aux=True)(1.001)
    assert converged.all() and abs(slope) < 1e-6


@pytest.mark.slow
def test_a_tie_that_splits_in_second_order():
    def rotor(F):
        return ring(lambda x: -F * jnp.cos(x))

    with pytest.warns(lsf.ConvergenceWarning, match="2 of 3 levels tie"):
        curvatures, converged = differentiated(rotor, 0.0, 3, order=2)
    assert converged.tolist() == [True, False, False] and curvatures[0] == pytest.approx(-1)
    assert_allclose(differentiated(rotor, 1e-3, 3, order=2)[0], [-1, -1 / 6, 5 / 6], rtol=1e-4)


SPLIT = {
    "a field": (spin, 0.0),
    "a field that is zero but for rounding": (spin, 1e-17),
    "a field in tiny units": (lambda B: spin(1e-24 * B), 0.0),
    "a field in huge units": (lambda B: spin(1e20 * B), 0.0),
    "two fields together": (lambda t: Schrodinger(lambda x: x * x * jnp.eye(2) + t[0] * t[1] * SPIN), np.zeros(2)),
    "a tilt": (lambda F: Schrodinger(lambda x: x**4 - 32 * x * x + F * x, mass=0.5), 0.0),
    "a flux": (lambda k: ring(lambda x: 0.0, boundary=lsf.Bloch(k)), 0.0),
    "a delta": (lambda g: ring(lambda x: 0.0, deltas=[(1.0, g)]), 0.0),
    "second order beside a shift": (lambda F: trap(lambda x, y: 5 * F + F * (x + y) * jnp.exp(-((x + y) ** 2))), 0.0),
    "one mass": (lambda m: trap(lambda x, y: 0.0, mass=(m, 1.0)), 1.0),
    "one wall": (lambda a: SchrodingerND(lambda x, y: 0.0, domain=[(0, a), (0, 1)]), 1.0),
    "one of three axes": (lambda a: SchrodingerND(lambda x, y, z: x * x + y * y + a * z * z, dims=3), 1.0),
}


@pytest.mark.parametrize("name", slow_unless(["a field in tiny units", "two fields together", "a tilt"], SPLIT))
def test_a_change_that_splits_a_tie_is_flagged_but_the_mean_slope_brings_no_warning(name):
    assert lsf.solve(SPLIT[name][0](SPLIT[name][1]), 2).converged.all()
    assert not differentiated(*SPLIT[name], 2)[1][1]


KEPT = {
    "an offset": (lambda c: Schrodinger(lambda x: (x * x + c) * jnp.eye(2)), 0.0),
    "a symmetric double well": (lambda a: Schrodinger(lambda x: x**4 - a * x * x, mass=0.5), 32.0),
    "a ring's length": (lambda length: ring(lambda x: 0.0, length), 5.0),
    "a mass for all axes": (lambda m: trap(lambda x, y: 0.0, mass=m), 1.0),
    "a square's side": (lambda a: SchrodingerND(lambda x, y: 0.0, domain=[(0, a), (0, a)]), 1.0),
    "a round perturbation": (lambda g: trap(lambda x, y: g * (x * x + y * y) ** 2), 0.0),
    "a far trap's place": (lambda c: SchrodingerND(lambda x, y: (x - c) ** 2 + y * y, dims=2), 1e4),
    "a parameter with no effect": (lambda c: trap(lambda x, y: 0 * c * x), 0.0),
}


@pytest.mark.parametrize("name", slow_unless(["an offset", "a square's side"], KEPT))
def test_a_change_that_keeps_a_tie_is_not_flagged(name):
    assert differentiated(*KEPT[name], 3)[1].all()


@pytest.mark.slow
def test_ties_in_compiled_code():
    mesh = lsf.solve(spin(0.0), 10).mesh
    susceptibility = jax.grad(jax.grad(lambda B: free_energy(B, mesh=mesh), has_aux=True), has_aux=True)
    values, converged = jax.jit(jax.vmap(susceptibility))(np.array([0.0, 0.1]))
    assert converged.all(axis=1).tolist() == [False, True]
    assert values[1] == pytest.approx(-4 / np.cosh(0.4) ** 2)
    for mass, flagged in ((lambda m: m, False), (lambda m: (m, 1.0), True)):
        slopes = jax.jit(
            lambda m, mass=mass: differentiated(lambda t: trap(lambda x, y: 0.0, mass=mass(t)), m, 3, N=30)
        )
        assert slopes(1.0)[1].tolist() == [True, not flagged, not flagged]

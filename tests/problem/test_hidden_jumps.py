"""A jump moves with its parameter however it is written, or else the derivative is flagged."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from reference import slope, slow_unless

import lsfjax as lsf

STEPS = {
    "checkpoint": jax.checkpoint(lambda x, a: 1.0 * (x > a)),
    "inside a branch": lambda x, a: lax.cond(x > -90, lambda: 1.0 * (x > a), lambda: 0.0),
    "astype": lambda x, a: 1.0 * jnp.clip(((x - a) / 50 + 1).astype(int), 0, 1),
    "copysign": lambda x, a: 0.5 + jnp.copysign(0.5, x - a),
    "argmin": lambda x, a: 1.0 * jnp.argmin(jnp.stack([x, a])),
    "argsort": lambda x, a: 1.0 * jnp.argsort(jnp.stack([x, a]))[0],
    "a short loop": lambda x, a: lax.fori_loop(0, 3, lambda _, total: total + (x > a) / 3, 0.0),
    "map": lambda x, a: lax.map(lambda place: 1.0 * (x > place), jnp.stack([a, a + 90])).sum(),
    "sorter": lambda x, a: 1.0 * jnp.searchsorted(jnp.stack([a + 90, a]), x, sorter=np.array([1, 0])),
}


def stepped(step, a):
    return lsf.Schrodinger(lambda x: x * x + 3 * step(x, jnp.asarray(a)))


HIDDEN = {
    "a long loop": lambda x, a: lax.fori_loop(0, 100, lambda _, total: total + (x > a) / 100, 0.0),
    "a loop's test": lambda x, a: lax.while_loop(lambda t: (t < 1) & (x > a), lambda t: t + 1.0, 0.0),
    "arctan2": lambda x, a: jnp.arctan2(0.0, a - x) / np.pi,
    "a root": lambda x, a: 0.5 + 0.5 * (x - a) / jnp.sqrt((x - a) ** 2 + 1e-300),
}


def level(a, family, **options):
    spectrum = lsf.solve(family(a), 1, **options)
    return spectrum.energies[0], spectrum.converged[0]


@pytest.mark.quick
@pytest.mark.parametrize("name", slow_unless(["checkpoint"], STEPS))
def test_the_derivative_in_the_place_of_a_step(name):
    exact = slope(lambda a: lsf.solve(stepped(lambda x, a: x > a, a), 1).energies[0], 0.3)
    with pytest.warns(lsf.ConvergenceWarning, match="List it in `breakpoints`"):
        assert jax.grad(lambda a: lsf.solve(stepped(STEPS[name], a), 1).energies[0])(0.3) == pytest.approx(exact, 1e-6)
    ground = lsf.solve(lsf.Schrodinger(lambda x: x * x / 2), 1)
    share = jax.grad(lambda a: ground.matrix_elements(lambda x: STEPS[name](x, a))[0, 0])(0.3)
    assert share == pytest.approx(-np.exp(-0.09) / np.pi**0.5, rel=1e-6)


@pytest.mark.parametrize("name", slow_unless(["arctan2"], HIDDEN))
def test_a_step_that_no_comparison_shows_is_flagged(name):
    def line(a):
        return stepped(HIDDEN[name], a)

    spectrum = lsf.solve(line(0.3), 1)
    with pytest.warns(lsf.ConvergenceWarning, match="does not show how a jump"):
        assert not jax.grad(level, has_aux=True)(0.3, line, mesh=spectrum.mesh)[1]
    with pytest.warns(lsf.ConvergenceWarning, match="lacks that movement|derivative of f is too singular"):
        jax.grad(lambda a: spectrum.matrix_elements(lambda x: HIDDEN[name](x, a))[0, 0])(0.5)


@pytest.mark.slow
def test_in_compiled_code_the_derivative_of_an_integral_across_a_hidden_step_is_nan():
    ground = lsf.solve(lsf.Schrodinger(lambda x: x * x / 2), 1)
    share = jax.jit(jax.value_and_grad(lambda a: ground.matrix_elements(lambda x: HIDDEN["arctan2"](x, a))[0, 0]))(0.5)
    assert share[0] == pytest.approx(math.erfc(0.5) / 2) and np.isnan(share[1])


@pytest.mark.slow
@pytest.mark.parametrize("step", [HIDDEN["arctan2"], STEPS["checkpoint"]], ids=["hidden", "shown"])
def test_a_step_that_moves_in_a_plane_is_followed_or_flagged(step):
    def plane(a):
        return lsf.SchrodingerND(lambda x, y: x * x + y * y + 3 * step(x, a), dims=2)

    def line(a):
        return lsf.Schrodinger(lambda x: x * x + 3 * step(x, a), breakpoints=(a,))

    if step is HIDDEN["arctan2"]:
        with pytest.warns(lsf.ConvergenceWarning, match="mesh cannot follow"):
            assert not jax.grad(level, has_aux=True)(0.3, plane, rtol=0.03)[1]
    else:
        found, converged = jax.grad(level, has_aux=True)(0.3, plane, rtol=1e-8)
        assert converged and found == pytest.approx(float(jax.grad(level, has_aux=True)(0.3, line)[0]), rel=1e-4)
    ground = lsf.solve(lsf.SchrodingerND(lambda x, y: x * x + y * y, dims=2), 1)
    with pytest.warns(lsf.ConvergenceWarning, match="lacks that movement"):
        jax.grad(lambda a: ground.matrix_elements(lambda x, y: step(x, a))[0, 0])(0.0)


@pytest.mark.slow
def test_a_kink_that_no_comparison_shows_is_flagged_in_second_order_if_it_moves():
    def moving(a):
        return lsf.Schrodinger(lambda x: x * x / 2 + jnp.sqrt((x - a) ** 2))

    def still(g):
        return lsf.Schrodinger(lambda x: x * x / 2 + g * jnp.sqrt((x - 0.37) ** 2))

    curvature = jax.grad(jax.grad(level, has_aux=True), has_aux=True)
    assert jax.grad(level, has_aux=True)(0.37, moving)[1] and curvature(1.0, still)[1]
    with pytest.warns(lsf.ConvergenceWarning, match="does not show how a jump or a kink moves"):
        assert not curvature(0.37, moving)[1]


@pytest.mark.slow
def test_the_curvature_in_the_place_of_a_kink_among_several_branches():
    def level(a):
        return lsf.solve(lsf.Schrodinger(lambda x: jnp.min(jnp.stack([(x - a) ** 2, 2 * (x + 1) ** 2]))), 1).energies[0]

    assert jax.grad(jax.grad(level))(0.5) == pytest.approx(slope(jax.grad(level), 0.5, 1e-2), rel=1e-4)

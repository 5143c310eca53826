"""A jump moves with its parameter however it is written, or else the derivative is flagged."""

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


def in_a_long_loop(x, a):
    return lax.fori_loop(0, 100, lambda _, total: total + (x > a) / 100, 0.0)


@pytest.mark.quick
@pytest.mark.parametrize("name", slow_unless(["checkpoint"], STEPS))
def test_the_derivative_in_the_place_of_a_step(name):
    exact = slope(lambda a: lsf.solve(stepped(lambda x, a: x > a, a), 1).energies[0], 0.3)
    with pytest.warns(lsf.ConvergenceWarning, match="List it in `breakpoints`"):
        assert jax.grad(lambda a: lsf.solve(stepped(STEPS[name], a), 1).energies[0])(0.3) == pytest.approx(exact, 1e-6)
    ground = lsf.solve(lsf.Schrodinger(lambda x: x * x / 2), 1)
    share = jax.grad(lambda a: ground.matrix_elements(lambda x: STEPS[name](x, a))[0, 0])(0.3)
    assert share == pytest.approx(-np.exp(-0.09) / np.pi**0.5, rel=1e-6)


@pytest.mark.slow
def test_a_step_in_a_long_loop_is_flagged():
    def level(a, family, **options):
        spectrum = lsf.solve(family(a), 1, **options)
        return spectrum.energies[0], spectrum.converged[0]

    def plane(a):
        return lsf.SchrodingerND(lambda x, y: x * x + y * y + 3 * in_a_long_loop(x, a), dims=2)

    def line(a):
        return stepped(in_a_long_loop, a)

    spectrum = lsf.solve(line(0.3), 1)
    for family, options in ((line, {"mesh": spectrum.mesh}), (plane, {"rtol": 0.03})):
        with pytest.warns(lsf.ConvergenceWarning, match="long loop"):
            assert not jax.grad(level, has_aux=True)(0.3, family, **options)[1]
    with pytest.warns(lsf.ConvergenceWarning, match="long loop"):
        jax.grad(lambda a: spectrum.matrix_elements(lambda x: in_a_long_loop(x, a))[0, 0])(0.5)


@pytest.mark.slow
def test_the_curvature_in_the_place_of_a_kink_among_several_branches():
    def level(a):
        return lsf.solve(lsf.Schrodinger(lambda x: jnp.min(jnp.stack([(x - a) ** 2, 2 * (x + 1) ** 2]))), 1).energies[0]

    assert jax.grad(jax.grad(level))(0.5) == pytest.approx(slope(jax.grad(level), 0.5, 1e-2), rel=1e-4)

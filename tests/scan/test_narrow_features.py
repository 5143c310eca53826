"""A feature down to a thousandth of the box is seen, wherever it falls between the points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lsfjax as lsf


@pytest.mark.slow
def test_a_spike_that_the_first_middle_and_last_members_lack():
    def family(t):
        return lsf.Schrodinger(lambda x: x * x / 2 + 5 * jnp.sin(2 * np.pi * t) * jnp.exp(-(((x - 0.5) / 0.01) ** 2)))

    t = np.linspace(0, 1, 101)
    result = lsf.scan(family, t, 1)
    assert result.converged.all()
    assert result.energies[25, 0] == pytest.approx(0.53714032, abs=1e-8)
    assert np.all(np.sign(np.round(result.energies[:, 0] - 0.5, 6)) == np.sign(np.round(np.sin(2 * np.pi * t), 6)))


SHAPES = {
    "Gaussian": lambda u: jnp.exp(-4 * u * u),
    "square": lambda u: 1.0 * (jnp.abs(u) < 0.5),
    "odd": lambda u: 100 * u * jnp.exp(-4 * u * u),
}


@pytest.mark.parametrize("kind", ["uniform", "elements", "traced N"])
def test_a_mesh_flags_a_feature_anywhere(kind):
    def problem(place, width, height, shape):
        def V(x):
            return x * x / 2 + height * jnp.stack([f((x - place) / width) for f in SHAPES.values()])[shape]

        return lsf.Schrodinger(V, breakpoints=[0.3] * (kind == "elements"))

    mesh = lsf.solve(problem(0.0, 1.0, 0.0, 0), 3).mesh

    @jax.jit
    def converged(N, members):
        options = {"N": N, "max_N": 64, "L": mesh.L} if kind == "traced N" else {"mesh": mesh}
        return jax.lax.map(lambda member: lsf.solve(problem(*member), 3, **options).converged, members)

    rng, count, box = np.random.default_rng(0), 150, 2 * float(mesh.L)
    width, shape = box * 10 ** rng.uniform(-3, -2.3, count), rng.integers(0, 3, count)
    faint = rng.choice([-1, 1], count) * 10 ** rng.uniform(-4, 1, count)
    assert converged(45, (np.zeros(count), width, np.zeros(count), shape)).all()
    place = rng.uniform(-2, 2, count)
    place[np.abs(place - 0.3) < 0.1] += 0.3  # beside a joint, the points are close enough to resolve it
    assert not converged(45, (place, width, faint, shape)).all(axis=1).any()
    # A well that binds a state of its own moves none of the others if it lies where they have died out.
    far = rng.choice([-1, 1], count) * rng.uniform(0.4, 0.495, count) * box
    assert not converged(45, (far, width, -40 / width, shape % 2)).any()


def test_a_batch_notices_a_narrow_well_far_outside_its_box():
    def problem(depth, place, width):
        return lsf.Schrodinger(lambda x: x * x - depth * jnp.exp(-(((x - place) / width) ** 2)), mass=0.5)

    rng = np.random.default_rng(0)
    place = rng.choice([-1, 1], 400) * rng.uniform(9, 60, 400)
    width = np.abs(place) * rng.uniform(0.005, 0.02, 400)
    batch = jax.jit(jax.vmap(lambda *member: lsf.solve(problem(*member), 3, N=48, L=7.0).converged))
    assert batch(0 * place, place, width).all()
    assert not batch(3 * place**2 + 10 / width**2, place, width).any()

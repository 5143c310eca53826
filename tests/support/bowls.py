"""Random wells of several dimensions whose levels are known in closed form: turned, shifted and scaled."""

import functools

import jax.numpy as jnp
import numpy as np
from scipy.stats import special_ortho_group

import lsfjax as lsf

LEVELS = 6
n = np.arange(LEVELS)


def harmonic(rng):
    omega = rng.uniform(1, 2.5)
    return lambda u: omega**2 * u**2, omega * (2 * n + 1)


def morse(rng):
    s = rng.uniform(18, 40)
    return lambda u: s * (1 - jnp.exp(-u / s**0.5)) ** 2, s - (s - n - 0.5) ** 2 / s


def poschl_teller(rng):
    s = rng.uniform(14, 30)
    return lambda u: -(s + 1) / jnp.cosh(u / s**0.5) ** 2, -((s - n) ** 2) / s


def sums(ladders):
    return np.sort(functools.reduce(np.add.outer, ladders).ravel())[:LEVELS]


def random_bowl(rng, dims=2, shift=30.0, decades=2.0):
    """A problem, its lowest levels, the well's place, and each axis's unit of length."""
    shapes, ladders = zip(*(rng.choice([harmonic, morse, poschl_teller])(rng) for _ in range(dims)), strict=True)
    rotation = special_ortho_group.rvs(dims, random_state=rng)
    lengths, unit = 10 ** rng.uniform(-decades, decades, dims), 10 ** rng.uniform(-2, 2)
    origin, offset = shift * lengths * rng.uniform(-1, 1, dims), unit * rng.uniform(-5, 5)

    def potential(*x):
        u = [(x[i] - origin[i]) / lengths[i] for i in range(dims)]
        return offset + unit * sum(
            shape(sum(weight * part for weight, part in zip(row, u, strict=True)))
            for shape, row in zip(shapes, rotation, strict=True)
        )

    problem = lsf.SchrodingerND(potential, dims=dims, mass=1 / (2 * unit * lengths**2))
    return problem, offset + unit * sums(ladders), origin, lengths


def assert_calibrated(solves):
    """The same demands as on one axis."""
    distances, errors, sizes = np.concatenate([[abs(s.energies - E), s.errors, abs(E)] for s, E in solves], axis=1)
    distances = np.maximum(distances - 4e-15 * sizes, 0)
    assert np.mean(distances <= errors) >= 0.95
    assert np.all(distances <= 10 * errors)
    visible = distances > 1e-12 * sizes
    assert np.median(errors[visible] / distances[visible]) < 100

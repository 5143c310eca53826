"""Random problems with known levels, in random gauges and coordinates, at random places and scales."""

import jax
import jax.numpy as jnp
import numpy as np
from bowls import LEVELS, harmonic, morse, poschl_teller, sums
from scipy import optimize, special

from lsfjax import SchrodingerND

inf, pi = np.inf, np.pi


def scales(rng):
    """A length, an energy, a place, and the mass with which the kinetic energy is minus the Laplacian in those."""
    length, unit = 10 ** rng.uniform(-2, 2, 2)
    return length, unit, length * rng.uniform(-20, 20, 2), 1 / (2 * unit * length**2)


def random_gauge(rng):
    """The gradient of a function with a quadratic part and a wave."""
    a, b, c, d, phase = rng.uniform(-1, 1, 5)
    return jax.grad(lambda u: a * u[0] ** 2 + b * u[0] * u[1] + 3 * c * u[1] + d * jnp.sin(u[0] + 0.7 * u[1] + phase))


def in_a_field(rng):
    """An elliptic dot in a uniform field, whose normal modes are known."""
    (length, unit, place, mass), gauge = scales(rng), random_gauge(rng)
    (a, b), B, share = rng.uniform(0.7, 1.6, 2), rng.uniform(-2, 2), rng.uniform(0, 1)

    def field(x, y):
        u = (jnp.stack([x, y]) - place) / length
        return (B * jnp.stack([-share * u[1], (1 - share) * u[0]]) + gauge(u)) / length

    def potential(x, y):
        return unit * ((a * (x - place[0])) ** 2 + (b * (y - place[1])) ** 2) / length**2

    fast, slow = np.hypot(a + b, B), np.hypot(a - b, B)
    ladders = [omega * (np.arange(LEVELS) + 0.5) for omega in (fast + slow, fast - slow)]
    return SchrodingerND(potential, dims=2, mass=mass, vector_potential=field), unit * sums(ladders)


def through_a_map(rng):
    """A separable well in coordinates that are sheared, stretched and bent."""
    shapes, ladders = zip(*(rng.choice([harmonic, morse, poschl_teller])(rng) for _ in range(2)), strict=True)
    (length, unit, place, mass), (shear, bend, stretch) = scales(rng), rng.uniform(-0.6, 0.6, 3)

    def plain(u, v):
        first = u + stretch * jnp.tanh(u - 0.3)
        return first, v + shear * first + bend * jnp.sin(first)

    def position(u, v):
        return place + length * jnp.stack(plain(u, v))

    def potential(u, v):
        return unit * sum(shape(x) for shape, x in zip(shapes, plain(u, v), strict=True))

    return SchrodingerND(potential, dims=2, mass=mass, coordinates=position), unit * sums(ladders)


def off_center(rng):
    """An elliptic dot in polar coordinates whose origin is not its center."""
    (length, unit, _, mass), (a, b), (c, d) = scales(rng), rng.uniform(0.8, 1.5, 2), rng.uniform(-1, 1, 2)

    def potential(r, phi):
        return unit * ((a * (r / length * jnp.cos(phi) - c)) ** 2 + (b * (r / length * jnp.sin(phi) - d)) ** 2)

    ladders = [omega * (2 * np.arange(LEVELS) + 1) for omega in (a, b)]
    return SchrodingerND(potential, dims=2, mass=mass, coordinates="polar"), unit * sums(ladders)


def square_well_levels(half, depth):
    """Those of -d^2/dx^2, from k half + arcsin(k / sqrt(depth)) = n pi / 2."""
    top = depth**0.5
    turns = np.arange(1, 1 + 2 * half * top / pi) * pi / 2
    return (
        np.array([optimize.brentq(lambda k, t=t: k * half + np.arcsin(k / top) - t, 0, top, xtol=1e-15) for t in turns])
        ** 2
    )


def with_steps(rng):
    """The sum of two square wells, whose edges are not listed."""
    (length, unit, place, mass), halves, depths = scales(rng), rng.uniform(1, 1.6, 2), rng.uniform(40, 200, 2)

    def potential(*x):
        return unit * sum(jnp.where(abs(x[i] - place[i]) < length * halves[i], 0.0, depths[i]) for i in range(2))

    return SchrodingerND(potential, dims=2, mass=mass), unit * sums(map(square_well_levels, halves, depths))


def with_a_pole(rng):
    """Hydrogen in cylindrical coordinates, with its nucleus somewhere on the axis."""
    (length, unit, place, mass), m = scales(rng), rng.integers(0, 3)

    def potential(r, z):
        return -2 * unit * length / jnp.sqrt(r * r + (z - place[0]) ** 2)

    shells = m + np.array([1.0, 2, 2])
    return SchrodingerND(potential, dims=2, mass=mass, coordinates="cylindrical", m=m), -unit / shells**2


def with_a_curved_wall(rng):
    """A disk, in Cartesian coordinates."""
    length, unit, place, mass = scales(rng)

    def potential(x, y):
        return jnp.where((x - place[0]) ** 2 + (y - place[1]) ** 2 < length**2, 0.0, inf)

    zeros = np.array([special.jn_zeros(m, 1)[0] for m in (0, 1, 1)])
    return SchrodingerND(
        potential, domain=place[:, None] + 1.3 * length * np.array([-1, 1]), mass=mass
    ), unit * zeros**2

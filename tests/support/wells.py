"""Random wells whose levels are known in closed form, at random places and scales."""

import functools

import jax.numpy as jnp
import mpmath
import numpy as np
from scipy import optimize

import lsfjax as lsf

n = np.arange(6)


@functools.cache
def airy_zeros(count, derivative=0):
    return np.array([-float(mpmath.airyaizero(k + 1, derivative)) for k in range(count)])


def harmonic(rng):
    return lambda u: u**2, 2 * n + 1.0, (-np.inf, np.inf)


def morse(rng):
    s = rng.uniform(7, 40)
    return lambda u: s * s * (1 - jnp.exp(-u)) ** 2, s * s - (s - n - 0.5) ** 2, (-np.inf, np.inf)


def poschl_teller(rng):
    s = rng.uniform(6, 30)
    return lambda u: -s * (s + 1) / jnp.cosh(u) ** 2, -((s - n) ** 2), (-np.inf, np.inf)


def coulomb(rng):
    ell = rng.choice([0, 1, 2, rng.uniform(0, 3)])
    return lambda u: ell * (ell + 1) / u**2 - 2 / u, -1 / (n + ell + 1) ** 2, (0, np.inf)


def radial_oscillator(rng):
    ell = rng.choice([0, 1, rng.uniform(0, 3)])
    return lambda u: ell * (ell + 1) / u**2 + u**2, 4 * n + 2 * ell + 3, (0, np.inf)


def bouncer(rng):
    return lambda u: u, airy_zeros(6), (0, np.inf)


def vee(rng):
    return jnp.abs, np.sort([*airy_zeros(3), *airy_zeros(3, 1)]), (-np.inf, np.inf)


def square_levels(depth, count):
    """The levels of a well between -1 and 1, for p = 1."""

    def mismatch(k, index):
        return k - (index + 1) * np.pi / 2 + np.arcsin(k / np.sqrt(depth))

    return np.array([optimize.brentq(mismatch, 0, np.sqrt(depth), (i,), 1e-15) ** 2 for i in range(count)])


def square(rng):
    depth = rng.uniform(90, 900)
    return lambda u: jnp.where(jnp.abs(u) < 1, 0.0, depth), square_levels(depth, 6), (-np.inf, np.inf)


def tangent(rng):
    s = rng.uniform(1.2, 8)
    return lambda u: s * (s - 1) / jnp.cos(u) ** 2, (n + s) ** 2, (-np.pi / 2, np.pi / 2)


KINDS = [harmonic, morse, poschl_teller, coulomb, radial_oscillator, bouncer, vee, square, tangent]


def random_well(rng, kind, shift=1.0):
    """A problem, its six lowest levels, and its unit of length."""
    shape, levels, domain = kind(rng)
    length, mass = 10 ** rng.uniform(-2, 2, 2)
    unit, origin = 1 / (2 * mass * length**2), shift * length * rng.uniform(-1, 1)
    offset = unit * rng.uniform(-5, 5)
    problem = lsf.Schrodinger(
        lambda x: unit * shape((x - origin) / length) + offset, mass=mass, domain=origin + length * np.array(domain)
    )
    return problem, unit * levels + offset, length

"""Layers and deltas, whose poles are the roots of their exact matching conditions."""

import itertools

import jax.numpy as jnp
import mpmath
import numpy as np
from scipy.integrate import solve_ivp

import lsfjax as lsf


def layers(joints, heights, deltas=(), half_line=False):
    """With mass 1/2, and no potential outside the joints."""
    table = jnp.concatenate([jnp.zeros(1), jnp.asarray(heights), jnp.zeros(1)])
    return lsf.Schrodinger(
        lambda x: table[jnp.searchsorted(jnp.asarray(joints), x)],
        mass=0.5,
        domain=(0 if half_line else -np.inf, np.inf),
        deltas=deltas,
    )


def mismatch(k, joints, heights, deltas=(), half_line=False, xp=np):
    """y' - i k y at the last joint, for the solution that leaves to the left or vanishes at 0. Deltas lie on joints."""
    y, slope = (xp.sin(k * joints[0]) / k, xp.cos(k * joints[0])) if half_line else (1 + 0 * k, -1j * k)
    strengths = dict(deltas)
    for (start, end), height in zip(itertools.pairwise(joints), heights, strict=True):
        slope, q = slope + strengths.get(start, 0.0) * y, xp.sqrt(k * k - height + 0j)
        cos, sin = xp.cos(q * (end - start)), xp.sin(q * (end - start))
        y, slope = y * cos + slope * sin / q, slope * cos - y * q * sin
    return slope - 1j * k * y


def pole_near(energy, *barrier):
    with mpmath.workdps(80):
        k = mpmath.sqrt(mpmath.mpc(complex(energy)))
        exact = [[mpmath.mpf(float(x)) for x in barrier[0]], *barrier[1:]]
        return complex(
            mpmath.findroot(lambda k: mismatch(k, *exact, xp=mpmath), (k, k * (1 + 1e-9)), verify=False) ** 2
        )


def count_poles(window, max_width, *barrier):
    """By the argument principle. The top of the rectangle lies above the real axis, where there are none."""
    (low, high), t = window, np.linspace(0, 1, 20000)
    corners = [low + 0.5j, low - 0.5j * max_width, high - 0.5j * max_width, high + 0.5j, low + 0.5j]
    energies = np.concatenate([a + (b - a) * t for a, b in itertools.pairwise(corners)])
    phase = np.unwrap(np.angle(mismatch(np.sqrt(energies), *barrier)))
    return round((phase[-1] - phase[0]) / (2 * np.pi))


def distance_to_a_pole(V, energy, bend=5.0, ray=14.0):
    """One Newton step on the Wronskian of the two outgoing waves, each shot inwards along a ray. The mass is 1/2."""

    def wronskian(E):
        k, waves = 1j * np.sqrt(-E) if abs(E.imag) < 1e-3 * -E.real else np.sqrt(E), []
        for side in (-1, 1):
            y = np.array([1, 1j * k * side])
            for start, end in itertools.pairwise(side * np.array([bend + ray * np.exp(0.6j), bend, 0])):

                def slopes(t, y, start=start, run=end - start):
                    return run * np.array([y[1], (V(start + run * t) - E) * y[0]])

                y = solve_ivp(slopes, (0, 1), y, "DOP853", rtol=1e-12, atol=1e-100).y[:, -1]
            waves.append(y)
        return np.linalg.det(waves)

    step = 1e-4 * min(abs(energy), 1)
    here = wronskian(complex(energy))
    return abs(here * step / (wronskian(complex(energy) + step) - here))


def random_barrier(rng):
    count = rng.integers(1, 5)
    joints = np.cumsum(rng.uniform(0.3, 1.3, count + 1))
    deltas = [(joints[0], rng.uniform(1, 12))] * rng.integers(0, 2)
    return joints, rng.uniform(0, 1, count) ** 2 * 90, deltas, bool(rng.integers(0, 2))

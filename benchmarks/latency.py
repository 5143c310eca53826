"""How long one waits: for the first result after import, and for later ones, each of which has a new lambda.

Each result is checked outside its time: a derivative against differences, and levels against a tighter solve.
"""

import functools
import json
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from common import error, in_fresh_process, once, quartic, quartics, table

import lsfjax as lsf

HALF = 0, np.inf
KNOTS = np.linspace(-6, 6, 41)


class Case(NamedTuple):
    """Both functions take a number near 1, which differs from call to call."""

    call: Callable
    expected: Callable


def anharmonic(g):
    return lsf.Schrodinger(lambda x: x**2 + g * x**4, mass=0.5)


def woods_saxon(depth, radius=7.0, surface=0.6):
    return lsf.Schrodinger(lambda r: -50 * depth / (1 + jnp.exp((r - radius) / surface)), mass=0.5, domain=HALF)


def spline(values):
    return lsf.Schrodinger(lsf.tabulated(KNOTS, values), mass=0.5, domain=(-6, 6))


def plane(g):
    return lsf.SchrodingerND(lambda x, y: x**2 + 2 * y**2 + 0.1 * g * x**2 * y**2, dims=2, mass=0.5)


def barrier(g):
    return lsf.Schrodinger(lambda r: 7.5 * g * r**2 * jnp.exp(-r), domain=HALF)


def square_well(a):
    return lsf.Schrodinger(lambda x: jnp.where(jnp.abs(x) < a, 0.0, 100.0), mass=0.5, breakpoints=(-a, a))


def lattice(k):
    cell = [(0, np.pi), (0, np.pi)]
    return lsf.SchrodingerND(
        lambda x, y: 2 * jnp.cos(2 * x) + 2 * jnp.cos(2 * y) + jnp.cos(2 * x) * jnp.cos(2 * y),
        domain=cell,
        boundary=[lsf.Bloch(k[0]), lsf.Bloch(k[1])],
        mass=0.5,
    )


def channels(count, g):
    """Rotational channels of an atom and a molecule: a Morse well, with a coupling that falls off beyond it."""
    j = np.arange(count)
    coupling = np.exp(-np.abs(j[:, None] - j) / 2) - np.eye(count)

    def potential(r):
        fall = jnp.exp(2 - r)
        return jnp.diag(20 * fall * (fall - 2) + j * (j + 1) * (0.05 + 1 / r**2)) + 2 * g * fall * coupling

    return lsf.Schrodinger(potential, mass=0.5, domain=HALF)


def levels(problem, count=10, **options):
    return lsf.solve(problem, count, **options).energies


def ground(family):
    return lambda value: levels(family(value), 1)[0]


def width(g):
    return lsf.resonances(barrier(g), (2, 5), max_width=0.5).widths[0]


def dipole(a, mesh=None):
    return lsf.solve(square_well(a), 2, mesh=mesh).matrix_elements(lambda x: x)[0, 1] ** 2


def slope(f, at, step=1e-3):
    return (8 * (f(at + step) - f(at - step)) - f(at + 2 * step) + f(at - 2 * step)) / (12 * step)


def derivative(f):
    return Case(jax.grad(f), functools.partial(slope, f))


def solved(family, count=10, **options):
    return Case(lambda g: levels(family(g), count, **options), lambda g: levels(family(g), count, rtol=1e-12))


def in_a_table():
    values, direction = KNOTS**2 + np.sin(KNOTS), np.cos(KNOTS)
    return Case(
        lambda g: np.asarray(jax.grad(ground(spline))(g * values)) @ direction,
        lambda g: slope(lambda t: ground(spline)(g * values + t * direction), 0.0),
    )


def fitted():
    truth = np.array([1.0, 7.0, 0.6])
    observed, start = np.asarray(levels(woods_saxon(*truth))), truth * [0.95, 1.03, 1.1]
    return Case(lambda g: lsf.fit(lambda p: woods_saxon(*p), g * start, observed).params, lambda _: truth)


def design_step():
    mesh = lsf.solve(square_well(1.0), 2).mesh
    return Case(jax.jit(jax.grad(lambda a: dipole(a, mesh))), functools.partial(slope, dipole))


def bands():
    path = np.linspace([0, 0], [0.9, 0.5], 80)
    return Case(
        lambda g: lsf.scan(lattice, g * path, 4, progress=False).energies[::20],
        lambda g: np.array([levels(lattice(k), 4, rtol=1e-12) for k in g * path[::20]]),
    )


def batch():
    compiled = jax.jit(jax.vmap(lambda abc: levels(quartic(abc), N=48, L="auto")))
    return Case(lambda g: compiled(g * quartics(2048))[0], lambda g: levels(quartic(g * quartics(1)[0]), rtol=1e-12))


CASES = {
    "`solve` of a quartic well": lambda: solved(anharmonic),
    "the same with `N=48`": lambda: solved(anharmonic, N=48),
    "two levels of 30 radial channels": lambda: solved(functools.partial(channels, 30), 2),
    "two levels of 40 radial channels": lambda: solved(functools.partial(channels, 40), 2),
    "`grad` of a quartic level": lambda: derivative(ground(anharmonic)),
    "`grad` of a Woods-Saxon level": lambda: derivative(ground(woods_saxon)),
    "`grad` in a table of 41 values": in_a_table,
    "`grad` of a level in a plane": lambda: derivative(ground(plane)),
    "`grad` of a resonance's width": lambda: derivative(width),
    "`grad` of a matrix element in a square well's width": lambda: derivative(dipole),
    "`jit` of that, on a mesh": design_step,
    "`fit` of a Woods-Saxon well": fitted,
    "`scan` of 80 values of k in a 2-D lattice": bands,
    "`jit(vmap(solve))` of 2,048 wells": batch,
}


def measure(name):
    case = CASES[name]()
    first, result = once(lambda: case.call(1.0))
    later = [once(lambda g=g: case.call(g))[0] for g in (1.001, 1.002, 1.003)[: 1 if first > 5 else None]]
    return f"{first:.2f}", f"{1e3 * np.median(later):.1f}", f"{error(np.asarray(result), case.expected(1.0)):.0e}"


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(sys.argv[1])))
    else:
        table(["Call", "First, s", "Later, ms", "Error"], [(name, *in_fresh_process(__file__, name)) for name in CASES])

"""Poles to 1e-8, beside every eigenvalue of a dense, complex scaled sine mesh."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from common import error, once, race, table

import lsfjax as lsf

TOLERANCE = 1e-8
ANGLES = (0.15, 0.3, 0.45, 0.6, 0.8)
SIZES = np.unique(np.geomspace(24, 700, 22).astype(int))


def lennard_jones(r, xp):
    return 1000 * (r**-12 - 2 * r**-6) + 600 / r**2


PROBLEMS = {  # the potential, the mass, whether it is radial, the window, the largest width, and the peer's boxes
    "cubic": (lambda x, xp: x * x / 2 - x**3 / 10, 1.0, False, (0, 2.4), 0.5, [(-7, 11), (-8, 14), (-12, 12)]),
    "barrier": (lambda x, xp: 10 / xp.cosh(x) ** 2, 0.5, False, (5, 12), 8, [(-6, 6), (-9, 9), (-14, 14)]),
    "Bain": (lambda r, xp: 7.5 * r * r * xp.exp(-r), 1.0, True, (1, 6), 3, [(0, 10), (0, 15), (0, 22)]),
    "Lennard-Jones": (lennard_jones, 0.5, True, (10, 130), 10, [(0.6, 4), (0.6, 6), (0.6, 10)]),
    "weak field": (lambda x, xp: -1 / xp.cosh(x) ** 2 - x / 20, 1.0, False, (-1, -0.3), 0.1, [(-11, 16), (-12, 24)]),
}


def dense(V, mass, box, angle, N):
    """The axis turns about the wall of a radial problem, and else about 0."""
    (low, high), j, turn = box, np.arange(1, N), np.exp(1j * angle)
    x, pivot, sines = low + (high - low) * j / N, max(low, 0), np.sqrt(2 / N) * np.sin(np.pi * np.outer(j, j) / N)
    kinetic = sines * (np.pi * j / (high - low) / turn) ** 2 / (2 * mass) @ sines
    return scipy.linalg.eig(kinetic + np.diag(V(pivot + (x - pivot) * turn, np)), right=False)


def row(name):
    V, mass, radial, window, max_width, boxes = PROBLEMS[name]

    def solve(factor=1.0, **options):
        problem = lsf.Schrodinger(lambda x: factor * V(x, jnp), mass=mass, domain=(0 if radial else -np.inf, np.inf))
        return lsf.resonances(problem, window, max_width=max_width, **options)

    truth, mesh = np.asarray(solve(rtol=1e-12).energies), solve(rtol=TOLERANCE).mesh
    settings = ((box, angle, N) for N in SIZES for box in boxes for angle in ANGLES)

    def miss(setting):
        values = dense(V, mass, *setting)
        return error(values[np.abs(values[:, None] - truth).argmin(axis=0)], truth)

    setting = next(setting for setting in settings if miss(setting) < TOLERANCE)
    followed = jax.jit(lambda factor: solve(factor, mesh=mesh, rtol=TOLERANCE).energies)
    wait = once(lambda: followed(1.0))[0]
    contenders = {
        "search": lambda: solve(rtol=TOLERANCE),
        "mesh": lambda: followed(1.0),
        "peer": lambda: dense(V, mass, *setting),
    }
    search, on_mesh, peer = race(contenders, rounds=5).values()
    times = (f"{1e3 * seconds:.1f}" for seconds in (search, on_mesh, peer))
    return name, len(truth), *times, setting[2], f"{peer / search:.2f}", f"{peer / on_mesh:.1f}", f"{wait:.0f}"


if __name__ == "__main__":
    header = [
        "Problem",
        "Poles",
        "Search, ms",
        "Compiled, ms",
        "`eig`, ms",
        "Its N",
        "Speed of search",
        "Speed, compiled",
        "Compiling, s",
    ]
    table(header, map(row, PROBLEMS))

"""One problem at a time, ten levels to 1e-10: the search, beside peers that are handed a box and a tuned setting."""

import itertools
import json
import math
import sys

import jax.numpy as jnp
import numpy as np
import pyslise
import scipy.linalg
from common import LEVELS, TOLERANCE, error, in_fresh_process, once, race, table

import lsfjax as lsf

WHOLE, HALF = (-np.inf, np.inf), (0, np.inf)
# The potential, for p = 1 and any array module; its domain; and a snug box for the peers.
PROBLEMS = {
    "anharmonic": (lambda x, m: x * x + x**4, WHOLE, (-4.2, 4.2)),
    "double well": (lambda x, m: x**4 - 8 * x * x, WHOLE, (-4.5, 4.5)),
    "Morse": (lambda x, m: 400 * (1 - m.exp(-x)) ** 2, WHOLE, (-1.3, 3.8)),
    "Woods-Saxon": (lambda x, m: -50 / (1 + m.exp((x - 7) / 0.6)), HALF, (0, 11)),
    "Airy": (lambda x, m: x, HALF, (0, 20.5)),
    "Paine": (lambda x, m: 1 / (x + 0.1) ** 2, (0, np.pi), (0, np.pi)),
    "hydrogen, ℓ = 1": (lambda x, m: 2 / x**2 - 2 / x, HALF, (1e-4, 480)),
}


def ours(name, **options):
    potential, domain, _ = PROBLEMS[name]
    return lsf.solve(lsf.Schrodinger(lambda x: potential(x, jnp), mass=0.5, domain=domain), **options).energies


def matslise(name, tolerance):
    potential, _, box = PROBLEMS[name]
    found = pyslise.Pyslise(lambda x: potential(x, math), *box, tolerance=tolerance).eigenvaluesByIndex(
        0, LEVELS, (0, 1)
    )
    return np.array([dict(found).get(index, np.inf) for index in range(LEVELS)])


def differences(name, setting):
    """Three-point differences on doubling grids, with Richardson extrapolation."""
    (potential, _, box), (intervals, grids) = PROBLEMS[name], setting
    rows = []
    for doubling in range(grids):
        x, h = np.linspace(*box, intervals * 2**doubling + 1, retstep=True)
        diagonals = 2 / h**2 + potential(x[1:-1], np), np.full(len(x) - 3, -1 / h**2)
        rows.append(scipy.linalg.eigvalsh_tridiagonal(*diagonals, select="i", select_range=(0, LEVELS - 1)))
    for order in range(1, grids):
        rows = [fine + (fine - coarse) / (4**order - 1) for coarse, fine in itertools.pairwise(rows)]
    return rows[0]


def tuned(peer, name, settings, reference):
    """The first setting that reaches the tolerance, or else the most accurate."""
    setting = min(settings, key=lambda setting: max(error(peer(name, setting), reference), TOLERANCE))
    return lambda: peer(name, setting)


def main():
    rows, grids = [], [(intervals, count) for intervals in (40, 64, 100, 160, 256, 400, 640) for count in (3, 4, 5)]
    grids.sort(key=lambda setting: setting[0] * 2 ** setting[1])
    for name in PROBLEMS:
        reference = ours(name, rtol=1e-12)
        contenders = {
            "ours": lambda name=name: ours(name),
            "pyslise": tuned(matslise, name, 10.0 ** -np.arange(6, 13), reference),
            "differences": tuned(differences, name, grids, reference),
        }
        times = race(contenders, 7)
        cells = [f"{1e3 * times[key]:.1f} ({error(run(), reference):.0e})" for key, run in contenders.items()]
        rows.append((name, f"{in_fresh_process(__file__, name):.1f}", *cells))
    table(["Problem", "lsfjax cold, s", "lsfjax warm, ms", "pyslise, ms", "SciPy differences, ms"], rows)


if __name__ == "__main__":
    print(json.dumps(once(lambda: ours(sys.argv[1]))[0])) if sys.argv[1:] else main()

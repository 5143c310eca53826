"""`scan` of 2,000 members on elements, ten levels to the default tolerance, beside pyslise in a snug box."""

import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pyslise
from common import LEVELS, TOLERANCE, error, once, race, table

import lsfjax as lsf

MEMBERS = 2000
CHECKED = slice(None, None, 50)  # the members on which pyslise's setting is chosen
HALF = 0, np.inf


class Family(NamedTuple):
    span: tuple[float, float]  # of the parameter
    ours: Callable
    theirs: Callable  # the arguments of pyslise.Pyslise, but for the tolerance


def square_well(a, **options):
    return lsf.Schrodinger(lambda x: jnp.where(jnp.abs(x) < a, 0.0, 100.0), mass=0.5, **options)


def square_well_for_pyslise(a):
    return {"V": lambda x: 0.0 if abs(x) < a else 100.0, "min": -a - 1.8, "max": a + 1.8, "jumps": [-a, a]}


FAMILIES = {
    "field in a box": Family(
        (0, 50),
        lambda F: lsf.Schrodinger(lambda x: F * x, mass=0.5, domain=(0, 3)),
        lambda F: {"V": lambda x: F * x, "min": 0, "max": 3},
    ),
    "square well": Family((2, 4), lambda a: square_well(a, breakpoints=(-a, a)), square_well_for_pyslise),
    "square well, jumps not listed": Family((2, 4), square_well, square_well_for_pyslise),
    "Woods-Saxon": Family(
        (0.5, 0.7),
        lambda a: lsf.Schrodinger(lambda r: -50 / (1 + jnp.exp((r - 7) / a)), mass=0.5, domain=HALF),
        lambda a: {"V": lambda r: -50 / (1 + math.exp((r - 7) / a)), "min": 0, "max": 10.5},
    ),
    "Yukawa, ℓ = 1": Family(
        (0, 0.003),
        lambda a: lsf.Schrodinger(lambda r: -2 * jnp.exp(-a * r) / r, mass=0.5, ell=1, domain=HALF),
        lambda a: {"V": lambda r: 2 / (r * r) - 2 * math.exp(-a * r) / r, "min": 5e-4, "max": 460},
    ),
}


def matslise(family, members, tolerance):
    def one(parameter):
        solver = pyslise.Pyslise(**family.theirs(parameter), tolerance=tolerance)
        found = dict(solver.eigenvaluesByIndex(0, LEVELS, (0, 1)))
        return [found.get(index, np.inf) for index in range(LEVELS)]

    return np.array([one(parameter) for parameter in members.tolist()])


def compare(family):
    members = np.random.default_rng(0).uniform(*family.span, MEMBERS)
    first, ours = once(lambda: lsf.scan(family.ours, members, progress=False))
    assert ours.converged.all()
    settings = [float(f"{lead}e-{digits}") for digits in range(6, 13) for lead in (10, 3)]
    tolerance = min(
        settings, key=lambda t: max(error(matslise(family, members[CHECKED], t), ours.energies[CHECKED]), TOLERANCE)
    )
    difference = error(matslise(family, members, tolerance), ours.energies)
    times = race(
        {
            "ours": lambda: lsf.scan(family.ours, members, progress=False).energies,
            "theirs": lambda: matslise(family, members, tolerance),
        }
    )
    each = [f"{1e6 * time / MEMBERS:.0f}" for time in times.values()]
    return *each, f"{times['theirs'] / times['ours']:.1f}", f"{difference:.0e}", f"{first:.1f}"


if __name__ == "__main__":
    header = ["Family", "lsfjax, µs", "pyslise, µs", "Speed against pyslise", "Worst difference", "First scan, s"]
    table(header, [(name, *compare(FAMILIES[name])) for name in sys.argv[1:] or FAMILIES])

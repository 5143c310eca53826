"""The first `scan` of a new process, ten levels to the default tolerance, beside a loop over pyslise in a snug box."""

import json
import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pyslise
from common import LEVELS, TOLERANCE, error, in_fresh_process, once, quartic, quartics, snug_box, table

import lsfjax as lsf

CHECKED = 40  # members, on which pyslise's setting is chosen
MOST_TIMED = 2000  # pyslise's time for more members is scaled from that for so many
ROUNDS = 5
HALF = 0, np.inf


class Family(NamedTuple):
    members: np.ndarray
    ours: Callable
    theirs: Callable  # the arguments of pyslise.Pyslise, but for the tolerance, from a member and its top level


def between(low, high):
    return np.random.default_rng(0).uniform(low, high, 2000)


def quartic_for_pyslise(abc, top):
    (a, b, c), (low, high) = abc, snug_box(abc, top, 12)
    return {"V": lambda x: x * x * (a + x * (b + x * c)), "min": low, "max": high}


def square_well(a, **options):
    return lsf.Schrodinger(lambda x: jnp.where(jnp.abs(x) < a, 0.0, 100.0), mass=0.5, **options)


def square_well_for_pyslise(a, _):
    return {"V": lambda x: 0.0 if abs(x) < a else 100.0, "min": -a - 1.8, "max": a + 1.8, "jumps": [-a, a]}


FAMILIES = {
    **{
        f"{count:,} quartic wells": Family(quartics(count), quartic, quartic_for_pyslise)
        for count in (100, 1000, 20_000)
    },
    "2,000 fields in a box": Family(
        between(0, 50),
        lambda F: lsf.Schrodinger(lambda x: F * x, mass=0.5, domain=(0, 3)),
        lambda F, _: {"V": lambda x: F * x, "min": 0, "max": 3},
    ),
    "2,000 square wells": Family(between(2, 4), lambda a: square_well(a, breakpoints=(-a, a)), square_well_for_pyslise),
    "the same, jumps not listed": Family(between(2, 4), square_well, square_well_for_pyslise),
    "2,000 Woods-Saxon wells": Family(
        between(0.5, 0.7),
        lambda a: lsf.Schrodinger(lambda r: -50 / (1 + jnp.exp((r - 7) / a)), mass=0.5, domain=HALF),
        lambda a, _: {"V": lambda r: -50 / (1 + math.exp((r - 7) / a)), "min": 0, "max": 10.5},
    ),
    "2,000 Yukawa wells, ℓ = 1": Family(
        between(0, 0.003),
        lambda a: lsf.Schrodinger(lambda r: -2 * jnp.exp(-a * r) / r, mass=0.5, ell=1, domain=HALF),
        lambda a, _: {"V": lambda r: 2 / (r * r) - 2 * math.exp(-a * r) / r, "min": 5e-4, "max": 460},
    ),
}


def matslise(problems, tolerance):
    def one(problem):
        found = dict(pyslise.Pyslise(**problem, tolerance=tolerance).eigenvaluesByIndex(0, LEVELS, (0, 1)))
        return [found.get(index, np.inf) for index in range(LEVELS)]

    return np.array([one(problem) for problem in problems])


def measure(family):
    """The times of a first scan, of a second and of pyslise, and their worst difference."""
    (first, ours), (later, _) = (once(lambda: lsf.scan(family.ours, family.members)) for _ in range(2))
    assert ours.converged.all()
    energies = ours.energies[:MOST_TIMED]
    problems = [family.theirs(member, E[-1]) for member, E in zip(family.members.tolist(), energies, strict=False)]
    settings = [float(f"{lead}e-{digits}") for digits in range(6, 13) for lead in (10, 3)]
    misses = (error(matslise(problems[:CHECKED], setting), energies[:CHECKED]) for setting in settings)
    tolerance = next(setting for setting, miss in zip(settings, misses, strict=True) if miss <= TOLERANCE)
    seconds, theirs = once(lambda: matslise(problems, tolerance))
    return first, later, seconds * len(family.members) / len(problems), error(theirs, energies)


def compare(name):
    """Each figure is the median over several processes."""
    first, later, theirs, difference = np.array([in_fresh_process(__file__, name) for _ in range(ROUNDS)]).T
    times, speeds = np.median([1e3 * first, 1e3 * theirs], axis=1), np.median(theirs / [first, later], axis=1)
    return *(f"{time:,.0f}" for time in times), *(f"{speed:.1f}" for speed in speeds), f"{difference.max():.0e}"


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(FAMILIES[sys.argv[1]])))
    else:
        header = ["Family", "First scan, ms", "pyslise, ms", "Speed, first", "Speed, later", "Worst difference"]
        table(header, [(name, *compare(name)) for name in FAMILIES])

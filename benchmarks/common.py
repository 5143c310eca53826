"""Timing, the shared workload and the table format."""

import json
import os
import resource
import subprocess
import sys
import time

import jax
import numpy as np

import lsfjax as lsf

LEVELS, TOLERANCE = 10, 1e-10


def quartics(count):
    """(a, b, c) of a x^2 + b x^3 + c x^4, one row a well."""
    return np.random.default_rng(0).uniform([-4, -0.5, 0.2], [4, 0.5, 2], (count, 3))


def potential(abc, x):
    return x * x * (abc[0] + x * (abc[1] + x * abc[2]))


def quartic(abc):
    return lsf.Schrodinger(lambda x: potential(abc, x), mass=0.5)


def snug_box(abc, top, exponent):
    """Walls where the top level has decayed by this WKB exponent. pyslise gets them free of charge."""
    x = np.linspace(-10, 10, 2001)
    excess = potential(abc, x) - top
    action = np.cumsum(np.sqrt(np.maximum(excess, 0))) * (x[1] - x[0])
    first, last = action[np.flatnonzero(excess < 0)[[0, -1]]]
    return np.interp([first - exponent, last + exponent], action, x)


def error(energies, reference):
    """The worst error: relative where a level is above 1, and absolute below."""
    return float(np.max(np.abs(energies - reference) / np.maximum(1, np.abs(reference))))


def once(function):
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def race(contenders, rounds=3):
    """The best time of each. They take turns, so that a machine whose speed drifts favors none."""
    times = [{name: once(function)[0] for name, function in contenders.items()} for _ in range(rounds)]
    return {name: min(row[name] for row in times) for name in contenders}


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|")
    print(flush=True)


def in_fresh_process(script, *arguments, cores=1):
    """What `script` prints as JSON, when it is held to this many cores and given no other setting."""
    available = [int(core) for core in os.environ.get("BENCHMARK_CORES", "").split(",") if core]
    if available:
        os.sched_setaffinity(0, available[:cores])
    try:
        command = [sys.executable, script, *map(str, arguments)]
        return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    finally:
        if available:
            os.sched_setaffinity(0, available[:1])

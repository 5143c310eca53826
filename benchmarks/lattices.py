"""Ten levels of 10 cos 2x between walls as the wells grow tenfold, with one channel and two; one level of x^4 too."""

import json
import sys
import tracemalloc

import jax.numpy as jnp
import numpy as np
from common import in_fresh_process, once, peak_megabytes, table

import lsfjax as lsf


def lattice(wells):
    return lsf.solve(lsf.Schrodinger(lambda x: 10 * jnp.cos(2 * x), mass=0.5, domain=(0, wells * np.pi)))


def two_channels(wells):
    def potential(x):
        return jnp.array([[10 * jnp.cos(2 * x), 1.0], [1.0, 3 + jnp.sin(2 * x)]])

    return lsf.solve(lsf.Schrodinger(potential, mass=0.5, domain=(0, wells * np.pi)))


def quartic(index):
    return lsf.solve(lsf.Schrodinger(lambda x: x**4, mass=0.5), range(index, index + 1))


def measure(solve, size):
    """The memory is what the process gains beyond its peak for a tiny problem, or NumPy's own peak if that is more."""
    solve(2)
    before = peak_megabytes()
    times, spectra = zip(*(once(lambda: solve(size)) for _ in range(3)), strict=True)
    gained = peak_megabytes() - before
    tracemalloc.start()
    solve(size)
    assert spectra[0].converged.all()
    return spectra[0].mesh.N, min(times), max(gained, tracemalloc.get_traced_memory()[1] / 2**20)


def rows(name, pairs):
    for pair in pairs:
        (_, time, memory), (N, later_time, later_memory) = (in_fresh_process(__file__, name, size) for size in pair)
        growth = f"{later_time / time:.1f}", f"{later_memory / memory:.1f}"
        yield f"{name}, {pair[0]:,} to {pair[1]:,}", f"{N:,}", f"{later_time:.2f}", f"{later_memory:.0f}", *growth


GROWTHS = {
    "wells": (lattice, [(12, 120), (160, 1600)]),
    "wells of two channels": (two_channels, [(30, 300)]),
    "index": (quartic, [(1000, 10_000), (15_000, 150_000)]),
}

if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(GROWTHS[sys.argv[1]][0], int(sys.argv[2]))))
    else:
        header = ["Growth", "N after", "Seconds after", "MB after", "Times the time", "Times the memory"]
        table(header, [row for name, (_, pairs) in GROWTHS.items() for row in rows(name, pairs)])

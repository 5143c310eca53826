"""How long one waits: for the first result after import, and in a loop that makes a new lambda each time."""

import json
import sys

import jax
import numpy as np
from common import in_fresh_process, once, quartic, quartics, table

import lsfjax as lsf


def levels(g, **options):
    return lsf.solve(lsf.Schrodinger(lambda x: x**2 + g * x**4, mass=0.5), **options).energies


BATCH = jax.jit(jax.vmap(lambda abc: lsf.solve(quartic(abc), N=48, L="auto").energies))
CALLS = {
    "solve(problem)": levels,
    "solve(problem, N=48)": lambda g: levels(g, N=48),
    "solve(problem, N=48, L='auto')": lambda g: levels(g, N=48, L="auto"),
    "grad of solve(problem)": jax.grad(lambda g: levels(g)[0]),
    "jit of solve(problem, N=48)": jax.jit(lambda g: levels(g, N=48)),
    "jit(vmap(solve)) of 2,048 wells": lambda g: BATCH(g * quartics(2048)),
    "scan of 1,000 wells": lambda g: lsf.scan(quartic, g * quartics(1000), progress=False).energies,
}

if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps([once(lambda g=g: CALLS[sys.argv[1]](g))[0] for g in np.linspace(1, 1.1, 12).tolist()]))
    else:
        times = {name: in_fresh_process(__file__, name) for name in CALLS}
        rows = [(f"`{name}`", f"{t[0]:.2f}", f"{1e3 * np.median(t[1:]):.1f}") for name, t in times.items()]
        table(["Call", "First, s", "Later, ms"], rows)

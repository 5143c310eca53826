"""N, the errors and the time of each published problem in tests/data.

`python benchmarks/published.py before.json` saves them. If that file exists, it lists what has grown since.
"""

import json
import sys
from pathlib import Path

import numpy as np
from common import once, table

import lsfjax as lsf

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
import reference

NOTABLE = {"unknowns": 1.2, "error": 10, "seconds": 1.3}  # factors of growth


def job_of(entry):
    """The call that solves it, and the exact levels by their place in the result."""
    if "levels" in entry:
        exact = {int(index): float(level) for index, (level, _) in entry["levels"].items()}
        return lambda: lsf.solve(reference.problem(entry), max(exact) + 1), exact
    problem = reference.beyond(entry)
    if entry["kind"] in ("complex", "resonance"):
        levels = reference.complex_values(entry)
    else:
        levels = np.array([float(level) for level in entry["values"].values()])
    if entry["kind"] == "resonance":
        (low, high), width = entry["window"], entry["max_width"]
        levels = levels[(levels.real > low) & (levels.real < high) & (-2 * levels.imag < width)]
        return lambda: lsf.resonances(problem, (low, high), max_width=width), dict(enumerate(levels))
    if "window" in entry:
        return lambda: lsf.solve(problem, window=entry["window"]), dict(enumerate(levels))
    if entry["kind"] == "window":
        highest = max(map(int, entry["values"]))
        return lambda: lsf.solve(problem, range(highest, highest + 1)), {0: levels[-1]}
    return lambda: lsf.solve(problem, "bound" if "bound" in entry else len(levels)), dict(enumerate(levels))


def measured(entry):
    solve, exact = job_of(entry)
    seconds, spectrum = once(solve)
    if seconds < 1:  # the first call also fills caches
        seconds = min(once(solve)[0] for _ in range(2))
    errors = np.abs(np.asarray(spectrum.energies)[list(exact)] - list(exact.values()))
    return {
        "unknowns": int(np.prod(spectrum.mesh.N)),
        "error": float(errors.max()),
        "estimate": float(spectrum.errors.max()),
        "seconds": seconds,
    }


def main(record=None):
    now = {name: measured(entry) for name, entry in (reference.PROBLEMS | reference.BEYOND).items()}
    if record and Path(record).exists():
        before = json.loads(Path(record).read_text())
        changes = [(name, key, before[name][key], now[name][key]) for name in before for key in NOTABLE]
        grown = [(name, key, f"{old:.3g}", f"{new:.3g}") for name, key, old, new in changes if new > NOTABLE[key] * old]
        table(["Problem", "What grew", "Before", "Now"], grown)
        return
    rows = [[name, *(f"{value:.3g}" for value in row.values())] for name, row in now.items()]
    table(["Problem", "Unknowns", "Error", "Estimate", "s"], rows)
    if record:
        Path(record).write_text(json.dumps(now, indent=1))


if __name__ == "__main__":
    main(*sys.argv[1:])

"""The published problems and figures in tests/data, ready to use."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import lsfjax as lsf

DATA = Path(__file__).parents[1] / "data"
PAPER = json.loads((DATA / "paper.json").read_text())
PROBLEMS = {entry["name"]: entry for entry in json.loads((DATA / "problems.json").read_text())["problems"]}
BEYOND = {entry["name"]: entry for entry in json.loads((DATA / "beyond.json").read_text())["problems"]}


def function(expression):
    return eval(f"lambda x: (lambda r: {expression})(x)", dict(vars(jnp)))


def problem(entry, general=False):
    """The entry as a Schrodinger problem where it is one, unless `general`."""
    boundary = entry["boundary"]
    if isinstance(boundary, list):
        boundary = [lsf.Robin(**end) if isinstance(end, dict) else end for end in boundary]
    domain = [eval(end, dict(vars(np))) for end in entry["domain"]]
    shape = {"domain": domain, "boundary": boundary, "breakpoints": entry["breakpoints"]}
    p, q, w = (function(entry[name]) for name in "pqw")
    if general or entry["w"] != "1" or "x" in entry["p"]:
        return lsf.SturmLiouville(p, q, w, **shape)
    return lsf.Schrodinger(q, mass=0.5 / p(0.0), **shape)


def beyond(entry):
    def condition(one):
        return lsf.Bloch(one["bloch_k"]) if isinstance(one, dict) else "dirichlet"

    variables, boundary = entry.get("variables", ["x"]), entry["boundary"]
    potential = eval(f"lambda {', '.join(variables)}: {entry['potential']}", {"jnp": jnp})
    given = {
        "mass": entry["mass"],
        "domain": np.array(np.vectorize(lambda end: float(eval(end, dict(vars(np)))))(entry["domain"])),
    }
    if len(variables) > 1:
        conditions = [*map(condition, boundary)] if isinstance(boundary, list) else condition(boundary)
        return lsf.SchrodingerND(potential, boundary=conditions, **given)
    return lsf.Schrodinger(
        potential,
        boundary=condition(boundary),
        breakpoints=entry.get("breakpoints", ()),
        deltas=[(delta["at"], delta["strength"]) for delta in entry.get("deltas", ())],
        **given,
    )


def of_kind(*kinds):
    return [name for name, entry in BEYOND.items() if entry["kind"] in kinds]


def slow_unless(quick, names):
    """Parameters for a test, of which only those in `quick` run with the README's command."""
    return [pytest.param(name, marks=[pytest.mark.slow] * (name not in quick)) for name in names]


def assert_honest(spectrum, exact, digits=14, *, flagged=False):
    """These are all the levels, and each lies within its error of the exact one, as far as that is known.

    An infinite error holds any level, so only a test that expects a warning, and says `flagged`, may have one.
    """
    exact = np.asarray(exact)
    assert spectrum.energies.shape == exact.shape, (spectrum.energies, exact)
    assert np.all(np.isfinite(spectrum.errors) | (flagged & ~spectrum.converged)), spectrum.errors
    distance = np.abs(spectrum.energies - exact) - 10.0**-digits * np.maximum(1, np.abs(exact))
    assert np.all(distance <= spectrum.errors), (distance, spectrum.errors)


def oscillator(g):
    return lsf.Schrodinger(lambda x: x**2 + g * x**4, mass=0.5)


def slope(f, at, step=1e-3):
    """A fourth-order finite difference."""
    return np.asarray(8 * (f(at + step) - f(at - step)) - (f(at + 2 * step) - f(at - 2 * step))) / (12 * step)


def run_python(*arguments, **variables):
    """A fresh interpreter, for settings that JAX reads once."""
    options = {"capture_output": True, "text": True, "timeout": 400, "env": os.environ | variables}
    result = subprocess.run([sys.executable, *map(str, arguments)], **options)
    assert result.returncode == 0, result.stderr[-3000:]
    return result.stdout


def complex_values(entry):
    return np.array([complex(*map(float, parts)) for parts in entry["values"].values()])

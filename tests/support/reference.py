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
from lsfjax import _native

DATA = Path(__file__).parents[1] / "data"
PAPER = json.loads((DATA / "paper.json").read_text())
PROBLEMS = {entry["name"]: entry for entry in json.loads((DATA / "problems.json").read_text())["problems"]}
BEYOND = {entry["name"]: entry for entry in json.loads((DATA / "beyond.json").read_text())["problems"]}
NATIVE = _native.has_kernels()
large = pytest.mark.skipif(not NATIVE, reason="Without the native kernels, elements have at most 8,192 unknowns.")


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
    boundary = entry["boundary"]
    return lsf.Schrodinger(
        eval(f"lambda x: {entry['potential']}", {"jnp": jnp}),
        mass=entry["mass"],
        domain=[eval(end, dict(vars(np))) for end in entry["domain"]],
        boundary=lsf.Bloch(boundary["bloch_k"]) if isinstance(boundary, dict) else "dirichlet",
        breakpoints=entry.get("breakpoints", ()),
        deltas=[(delta["at"], delta["strength"]) for delta in entry.get("deltas", ())],
    )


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

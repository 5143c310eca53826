"""The published problems and figures in tests/data, ready to use."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import lsfjax as lsf

DATA = Path(__file__).parents[1] / "data"
PAPER = json.loads((DATA / "paper.json").read_text())
PROBLEMS = {entry["name"]: entry for entry in json.loads((DATA / "problems.json").read_text())["problems"]}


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

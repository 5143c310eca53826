import math
import sys
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import oscillator

import lsfjax as lsf
from lsfjax import Schrodinger, solve

pytestmark = pytest.mark.quick
WELL, RADIAL = oscillator(1.0), Schrodinger(jnp.square, domain=(0, np.inf))
RING = Schrodinger(jnp.cos, domain=(0, 6), boundary="periodic")

CASES = [
    (ValueError, "levels.*9.*got 10", lambda: solve(WELL, 10, N=10)),
    (ValueError, "levels.*got 0", lambda: solve(WELL, 0)),
    (ValueError, "levels.*'bound'.*'all'", lambda: solve(WELL, "all")),
    (TypeError, "levels.*2.5", lambda: solve(WELL, 2.5)),
    (ValueError, "L must be a positive.*-1", lambda: solve(WELL, N=10, L=-1)),
    (ValueError, "L.*'pms'.*'best'", lambda: solve(WELL, N=10, L="best")),
    (ValueError, "L needs N", lambda: solve(WELL, L=3)),
    (ValueError, "N must be between 2 and 8192", lambda: solve(WELL, N=10**7)),
    (ValueError, "N must be between 2 and 8192", lambda: lsf.hamiltonian(WELL, 10**7, 1.0)),
    (TypeError, "N must be an integer", lambda: solve(WELL, N=10.0)),
    (ValueError, "max_N", lambda: solve(WELL, N=30, max_N=20)),
    (ValueError, "needs a static max_N", lambda: jax.jit(lambda N: solve(WELL, N=N))(10)),
    (ValueError, "rtol", lambda: solve(WELL, rtol=-1)),
    (ValueError, "rtol or atol", lambda: solve(WELL, rtol=0, atol=0)),
    (TypeError, "Wrap a potential", lambda: solve(jnp.square)),
    (TypeError, "potential must be a function", lambda: Schrodinger(np.ones(5))),
    (ValueError, "mass.*positive.*0.0", lambda: Schrodinger(jnp.square, mass=0)),
    (ValueError, "mass.*shape", lambda: solve(Schrodinger(jnp.square, mass=np.ones(2)))),
    (ValueError, "mass.*shape", lambda: Schrodinger(jnp.square, mass=np.ones((2, 3)))),
    (ValueError, "hbar", lambda: Schrodinger(jnp.square, hbar=np.nan)),
    (ValueError, "ell", lambda: Schrodinger(jnp.square, ell=-1)),
    (ValueError, "radius", lambda: Schrodinger(jnp.square, ell=1, domain=(-1, 1))),
    (ValueError, "domain.*a < b", lambda: Schrodinger(jnp.square, domain=(1, 0))),
    (TypeError, "domain must be a pair", lambda: Schrodinger(jnp.square, domain=3)),
    (ValueError, "breakpoints.*inside", lambda: Schrodinger(jnp.square, domain=(0, 1), breakpoints=[2])),
    (ValueError, "boundary must be", lambda: Schrodinger(jnp.square, domain=(0, 1), boundary="free")),
    (ValueError, "finite domain", lambda: Schrodinger(jnp.square, boundary="periodic")),
    (ValueError, "infinite end", lambda: Schrodinger(jnp.square, boundary="neumann")),
    (ValueError, "Robin", lambda: lsf.Robin(0, 0)),
    (ValueError, "crosses the end", lambda: solve(RADIAL, N=10, L=3, center=2)),
    (ValueError, "center must lie inside", lambda: lsf.hamiltonian(RADIAL, 10, 3.0)),
    (ValueError, "basis", lambda: lsf.trace(WELL, 10, 3.0, basis="fourier")),
    (ValueError, "cannot take boundary='periodic'", lambda: solve(RING, N=20)),
    (ValueError, "cannot take breakpoints", lambda: solve(Schrodinger(jnp.abs, breakpoints=[0]), N=20)),
    (ValueError, "cannot take a mass", lambda: lsf.pms_length(Schrodinger(jnp.square, mass=jnp.cosh), 20)),
    (ValueError, "same finite ends", lambda: solve(RADIAL, mesh=solve(WELL, N=10).mesh)),
    (ValueError, "mesh already fixes N", lambda: solve(WELL, N=10, mesh=solve(WELL, N=10).mesh)),
    (TypeError, "mesh must be", lambda: solve(WELL, mesh=np.linspace(0, 1))),
    (TypeError, "other must be a Spectrum", lambda: solve(WELL, N=10).overlaps(WELL)),
]


@pytest.mark.parametrize(("error", "message", "call"), CASES, ids=[case[1] for case in CASES])
def test_arguments(error, message, call):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("options", [{}, {"N": 20}, {"N": 20, "L": "auto"}, {"N": 20, "L": 3.0}])
@pytest.mark.parametrize(
    ("error", "message", "potential"),
    [
        (TypeError, "NoneType", lambda x: None if x > 0 else 1.0),
        (ValueError, r"shape \(2,\)", lambda x: [math.cos(x), 1.0]),
        (NameError, "undefined", lambda x: undefined * x),  # noqa: F821
        (lsf.SolveError, "NaN", lambda x: x * x + math.sqrt(x)),
        (TypeError, "NoneType", lambda x: None),
        (ValueError, r"shape \(2,\)", lambda x: jnp.stack([x, x])),
        (lsf.SolveError, "NaN", lambda x: x * jnp.nan),
        (lsf.SolveError, "NaN", lambda x: x * x + jnp.sqrt(x)),
    ],
)
def test_potentials(error, message, potential, options):
    with pytest.raises(error, match=message):
        solve(Schrodinger(potential), 3, **options)


def test_a_missing_extra_names_its_package(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="`pip install matplotlib`"):
        solve(WELL, N=10).plot()


def channels(count):
    return lambda *x: sum(one * one for one in x) * jnp.eye(count)


PLANE = lsf.SchrodingerND(lambda x, y: x * x + y * y, dims=2)


@pytest.mark.parametrize(
    ("limit", "call"),
    [
        ("1,700", lambda: solve(PLANE, 100_000)),
        ("Weyl.*1,700", lambda: solve(PLANE, window=(0, 1000))),
        ("at most 256", lambda: solve(Schrodinger(channels(1000)))),
        ("at most 256", lambda: solve(Schrodinger(channels(1000)), N=8, L="auto")),
        ("at most 32", lambda: solve(lsf.SchrodingerND(channels(200), dims=3))),
        ("4,096", lambda: solve(Schrodinger(lambda x: 1j * x**3), N=8000, L=9.0)),
    ],
)
def test_input_past_a_limit_is_refused_before_anything_large_is_allocated(limit, call):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=limit):
            call()
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("advice", "call"),
    [
        (r"Bloch\(kx\), Bloch\(ky\)", lambda: lsf.Bloch(np.array([0.1, 0.2]))),
        ("one mass an axis, use lsfjax.SchrodingerND", lambda: solve(Schrodinger(jnp.square, mass=(1.0, 2.0)))),
        ("one ell a channel", lambda: solve(Schrodinger(jnp.square, ell=[0, 2]))),
    ],
)
def test_several_values_in_place_of_one(advice, call):
    with pytest.raises((TypeError, ValueError), match=advice):
        call()

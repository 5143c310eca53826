"""Export for CUDA without a GPU, and float32."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import oscillator, run_python

import lsfjax as lsf
from lsfjax._discrete.tolerance import Tolerance
from lsfjax._discrete.uniform import collocation
from lsfjax._eigen import symmetric
from lsfjax._scan.batches import solve_batch


def hydrogen(charge):
    return lsf.Schrodinger(lambda r: -charge / r, domain=(0, np.inf))


PROGRAMS = {
    "solve": (lambda g: lsf.solve(oscillator(g), 3, N=30).wavefunctions(0.5), 1.0),
    "gradient": (jax.grad(lambda g: lsf.solve(oscillator(g), 3, N=30).energies[0]), 1.0),
    "vmap over N": (jax.vmap(lambda N: lsf.solve(oscillator(1.0), 3, N=N, max_N=32).errors), np.array([10, 20])),
    "optimize_length": (lambda g: lsf.optimize_length(oscillator(g), 10, levels=2).L, 1.0),
    "elements": (lambda mesh: lsf.solve(hydrogen(1.1), 3, mesh=mesh).energies, lsf.solve(hydrogen(1.0), 3).mesh),
    "scan": (
        lambda g: solve_batch(oscillator, 3, {"N": 32, "L": "auto"}, False, g, {"tolerance": Tolerance(1e-10, None)}),
        np.ones(4),
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.quick] * (name == "scan")) for name in PROGRAMS]
)
def test_export_for_cuda(name):
    function, argument = PROGRAMS[name]
    program = jax.export.export(jax.jit(lambda x: jax.tree.leaves(function(x))), platforms=["cuda"])(argument)
    text = program.mlir_module()
    assert "cusolver_syevd" in text
    assert not any(word in text for word in ("@lapack", "sytrd_ffi", "python_cpu_callback", "python_gpu_callback"))


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="The CPU route needs a CPU.")
def test_the_cuda_route_run_on_the_cpu_agrees_with_the_cpu_route(monkeypatch):
    def outputs(g):
        spectrum = lsf.solve(lsf.Schrodinger(lambda x: x**4 - g * x * x, mass=0.5), 4, N=60, L=5.5)
        return spectrum.energies, spectrum.errors

    def run(route):
        monkeypatch.setattr(collocation, "eigenpairs", lambda H, count: route(H.kinetic(), H.diagonal, count))
        return jax.jit(jax.vmap(lambda g: jax.jvp(outputs, (g,), (1.0,))))(np.array([-1.0, 5.0, 20.0]))

    for cuda, cpu in zip(*(jax.tree.leaves(run(route)) for route in (symmetric.on_gpu, symmetric.on_cpu)), strict=True):
        assert_allclose(cuda, cpu, atol=1e-10)


@pytest.mark.slow
def test_float32_runs_everything_with_honest_errors():
    result = json.loads(
        run_python("-W", "error", Path(__file__).parent / "support" / "float32_worker.py", JAX_ENABLE_X64="0")
    )
    assert result.pop("dtype") == "float32"
    for name, (found, exact, errors) in result.items():
        assert np.all(np.abs(np.subtract(found, exact)) <= errors), name
        assert np.max(errors) < 1e-3 * np.abs(exact).max(), name

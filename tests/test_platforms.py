"""Export for CUDA without a GPU, and float32."""

import json
import math
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from reference import oscillator, run_python

import lsfjax as lsf
from lsfjax._mesh.tolerance import Tolerance
from lsfjax._scan.compiled import solve_batch


def hydrogen(charge):
    return lsf.Schrodinger(lambda r: -charge / r, domain=(0, np.inf))


PROGRAMS = {
    "solve": (lambda g: lsf.solve(oscillator(g), 3, N=30).wavefunctions(0.5), 1.0),
    "gradient": (jax.grad(lambda g: lsf.solve(oscillator(g), 3, N=30).energies[0]), 1.0),
    "vmap over N": (jax.vmap(lambda N: lsf.solve(oscillator(1.0), 3, N=N, max_N=32).errors), np.array([10, 20])),
    "optimize_length": (lambda g: lsf.optimize_length(oscillator(g), 10, levels=2).L, 1.0),
    "elements": (lambda mesh: lsf.solve(hydrogen(1.1), 3, mesh=mesh).energies, lsf.solve(hydrogen(1.0), 3).mesh),
    "scan": (
        lambda g: solve_batch(
            oscillator, range(3), {"N": 32, "L": "auto"}, len(g), g, {"tolerance": Tolerance(1e-10, None)}
        ),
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
    assert not any(
        word in text
        for word in ("@lapack", "sytrd_ffi", "python_cpu_callback", "python_gpu_callback", "lsfjax_kernels")
    )


def test_resonances_export_but_a_complex_potential_does_not():
    """The README says so, and must change once JAX can export `eig`."""

    def barrier(height):
        return lsf.Schrodinger(lambda x: height / jax.numpy.cosh(x) ** 2, mass=0.5)

    def exported(function):
        return jax.export.export(jax.jit(function), platforms=["cuda"])(10.0).mlir_module()

    mesh = lsf.resonances(barrier(10.0), (5, 12), max_width=8).mesh
    assert "custom_call" not in exported(lambda height: lsf.resonances(barrier(height), None, mesh=mesh).energies)
    with pytest.raises(ValueError, match="eig"):
        exported(lambda g: lsf.solve(oscillator(1j * g), 3, N=20, L=4.0).energies)


@pytest.mark.slow
def test_a_high_level_exports_with_no_dense_matrix():
    def level(g, mesh=None):
        return lsf.solve(oscillator(g), range(10_000, 10_001), mesh=mesh)

    mesh = level(1.0).mesh
    text = jax.export.export(jax.jit(lambda g: level(g, mesh).energies), platforms=["cuda"])(1.0).mlir_module()
    shapes = {tuple(map(int, shape.split("x"))) for shape in re.findall(r"tensor<(\d+(?:x\d+)*)x", text)}
    assert 50_000 < mesh.N < max(map(math.prod, shapes)) < 500 * mesh.N


def test_a_gpu_takes_a_large_batch_in_blocks_and_no_member_alone():
    def states(g):
        return lsf.solve(oscillator(g), 3, N=20, L=4.0).wavefunctions(0.5)

    text = jax.export.export(jax.jit(jax.vmap(states)), platforms=["cuda"])(np.ones(5000)).mlir_module()
    solves = [line for line in text.splitlines() if "cusolver_syevd" in line and "19x19" in line]
    assert any("1024x19x19" in line for line in solves)
    assert not any("5000x19x19" in line for line in solves)
    assert "getrf" not in text


def test_no_product_in_a_derivative_may_round_to_ten_bits():
    def outputs(g):
        spectrum = lsf.solve(oscillator(g), 3, N=20, L=4.0)
        return spectrum.energies[0] + spectrum.wavefunctions(0.5)[0]

    text = jax.export.export(jax.jit(jax.grad(jax.grad(outputs))), platforms=["cuda"])(1.0).mlir_module()
    products = [line for line in text.splitlines() if "dot_general" in line and "stablehlo" in line]
    assert len(products) > 5
    assert all("HIGHEST" in line for line in products)


@pytest.mark.slow
def test_float32_runs_everything_with_honest_errors():
    result = json.loads(
        run_python("-W", "error", Path(__file__).parent / "support" / "float32_worker.py", JAX_ENABLE_X64="0")
    )
    assert result.pop("dtype") == "float32"
    for name, (found, exact, errors) in result.items():
        assert np.all(np.abs(np.subtract(found, exact)) <= errors), name
        assert np.max(errors) < 1e-3 * np.abs(exact).max(), name

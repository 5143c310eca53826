"""A scan gives the same with NumPy as in compiled code, and a checkpoint passes between the two."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import slow_unless

import lsfjax as lsf
from lsfjax._native import has_kernels
from lsfjax._scan import batches, on_host

VALUES = np.concatenate([np.linspace(1, 1.2, 78), [np.nan, -1.0]])


def spike(g):
    """A few members have a well so narrow that only the look between the points sees it."""
    return lsf.Schrodinger(lambda x: x * x - 9 * (abs(g - 1.1) < 0.003) * jnp.exp(-(((x - 0.31) / 0.01) ** 2)), mass=g)


CASES = {
    "fitted boxes": (spike, {}),
    "the PMS length": (lambda g: lsf.Schrodinger(lambda x: x**4, mass=g), {"N": [20, 30]}),
    "a jump": (lambda g: lsf.Schrodinger(lambda x: jnp.where(abs(x) < g, 0.0, 80.0), mass=g), {}),
    "a pole": (lambda g: lsf.Schrodinger(lambda r: -1 / r, ell=g / 3, mass=g), {}),
    "bands": (lambda g: lsf.Schrodinger(jnp.cos, domain=(0, 2 * np.pi), boundary=lsf.Bloch(g / 4), mass=g), {}),
    "channels": (lambda g: lsf.Schrodinger(lambda x: jnp.array([[x * x, x], [x, x * x + 1]]), mass=g), {}),
    "two axes": (lambda g: lsf.SchrodingerND(lambda x, y: x * x + 2 * y * y, dims=2, mass=g), {"N": 16, "L": 4.0}),
    "complex": (lambda g: lsf.Schrodinger(lambda x: (1 + 0.2j) * x * x, mass=g), {"N": 24, "L": 5.0}),
}


@contextlib.contextmanager
def route(compiled):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(batches, "WORTH_COMPILING", (0, 0) if compiled else batches.WORTH_COMPILING)
        with pytest.warns(lsf.ConvergenceWarning, match="INVALID_INPUT, first member 78") as caught:
            yield
    assert len(caught) == 1


@pytest.mark.parametrize("name", slow_unless(["fitted boxes", "a jump"], CASES))
def test_the_routes_agree_and_share_a_checkpoint(name, tmp_path):
    def scan(compiled, folder):
        with route(compiled):
            return lsf.scan(family, VALUES, 3, checkpoint=tmp_path / folder, chunk=40, **options)

    family, options = CASES[name]
    by_numpy, compiled = scan(False, "numpy"), scan(True, "compiled")
    assert_allclose(by_numpy.energies, compiled.energies, rtol=1e-9)
    assert_array_equal(by_numpy.status, compiled.status)
    assert_array_equal(by_numpy.converged, compiled.converged)
    assert options or by_numpy.converged[:78].all()
    for folder, stored in (("numpy", by_numpy), ("compiled", compiled)):
        (tmp_path / folder / "chunk-000001.npz").unlink()
        resumed = scan(folder == "numpy", folder)
        assert_array_equal(resumed.energies[:40], stored.energies[:40])
        assert_allclose(resumed.energies, stored.energies, rtol=1e-9)


def test_a_mistake_in_the_call_is_raised_and_blamed_on_no_member():
    with pytest.raises(ValueError, match="L, if not a number"):
        lsf.scan(spike, VALUES, 2, N=20, L="best")


def test_seeds_for_disorder():
    def family(seed):
        key = jax.random.key(seed)
        floor = jax.random.uniform(key)
        return lsf.Schrodinger(lambda x: x * x / 2 + floor + jax.random.uniform(jax.random.fold_in(key, 1 + (x > 1e9))))

    def exact(seed):
        key = jax.random.key(seed)
        return 0.5 + jax.random.uniform(key) + jax.random.uniform(jax.random.fold_in(key, 1))

    assert_allclose(
        lsf.scan(family, np.arange(6), 1, N=30, L=6.0).energies[:, 0], jax.vmap(exact)(np.arange(6)), rtol=1e-9
    )
    with pytest.raises(TypeError, match="Pass seeds"):
        lsf.scan(family, jax.random.split(jax.random.key(0), 3))


@pytest.mark.parametrize("name", ["the PMS length", "complex couplings"])
def test_a_batch_stays_whole(name, monkeypatch):
    families = {
        "the PMS length": lambda g: lsf.Schrodinger(lambda x: x * x + g * jnp.tanh(x) * abs(x) ** 3),
        "complex couplings": lambda g: lsf.Schrodinger(lambda x: jnp.array([[x * x, 1j * g], [-1j * g, 2 * x * x]])),
    }
    passes, solved = [], on_host.solved
    monkeypatch.setattr(on_host, "solved", lambda *given: (passes.append(given), solved(*given))[1])
    values = np.linspace(0.001, 0.002, 12)
    result = lsf.scan(families[name], values, 2, N=20)
    assert len(passes) == 1 or not has_kernels()
    assert_allclose(result.energies[5], lsf.solve(families[name](values[5]), 2, N=20).energies, rtol=1e-10)

"""Each native kernel against its portable twin, on every instruction set that the machine has."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import wells
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lsfjax as lsf
from lsfjax import _native
from lsfjax._choose.fitted_box import native, steps
from lsfjax._discrete.uniform import estimate

pytestmark = [pytest.mark.quick, pytest.mark.skipif(not _native.instruction_sets(), reason="No native kernels.")]
TWINS = {
    (native, "locate"): steps.locate,
    (native, "zoom"): steps.zoom,
    (native, "balance"): steps.balance,
    (estimate, "spacing_errors_natively"): estimate.spacing_errors,
}


def awkward(rng):
    """A spike, a hidden well, and in turn nothing, NaN or infinity far out."""
    place, height, far = rng.uniform(-4, 4), rng.choice([-3000.0, 2.0]), rng.choice([1e3, np.nan, np.inf])
    return (
        lambda u: np.where(np.abs(u) > 5, far, u * u + height * np.exp(-(((u - place) / 0.02) ** 2))),
        0,
        (-np.inf, np.inf),
    )


def level(rng):
    return lambda u: rng.choice([0.0, 1.0]) + 0 * u, 0, (-np.inf, 1)


@pytest.mark.parametrize("name", _native.instruction_sets())
@given(seed=st.integers(0, 2**32), kind=st.sampled_from([*wells.KINDS, awkward, level]), centered=st.booleans())
def test_every_call_of_a_solve_gives_what_its_twin_does(name, seed, kind, centered):
    compared = []

    def both(kernel, twin, *arrays, **settings):
        found, expected = kernel(*arrays, **settings, instruction_set=name), twin(*arrays, **settings)
        noise = 1e-13 * arrays[0].size ** 2 if twin is estimate.spacing_errors else 0
        for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
            assert_allclose(ours, theirs, rtol=1e-9, atol=noise)
        compared.append(twin)
        return found

    rng = np.random.default_rng(seed)
    problem, _, length = wells.random_well(rng, kind)
    low, high = problem.domain
    options = {"N": int(rng.integers(8, 128)), "L": "auto", "center": np.clip(0, low + length, high - length / 2)}
    with pytest.MonkeyPatch.context() as patch:
        for (module, attribute), twin in TWINS.items():
            patch.setattr(module, attribute, functools.partial(both, getattr(module, attribute), twin))
        try:
            lsf.solve(problem, int(rng.integers(1, 7)), **options | ({} if centered else {"center": None}))
        except lsf.SolveError:
            assert kind in (awkward, level)
    assert steps.balance in compared


def test_a_compiled_batch_gives_what_ordinary_calls_do():
    def outputs(t):
        spectrum = lsf.solve(lsf.Schrodinger(lambda x: t[0] * x * x + x**4, mass=t[1]), 4, N=18, L="auto")
        return jnp.concatenate([spectrum.energies, spectrum.errors, spectrum.mesh.edges])

    members = np.random.default_rng(0).uniform([-3, 0.5], [3, 2], (3, 50, 2))
    batch = np.asarray(jax.jit(jax.vmap(jax.vmap(outputs)))(members))
    alone = np.array([outputs(t.tolist()) for t in members[:, ::7].reshape(-1, 2)])
    assert_allclose(batch[:, ::7].reshape(alone.shape), alone, rtol=1e-6, atol=1e-12)  # estimates carry rounding

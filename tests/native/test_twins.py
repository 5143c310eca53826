"""Each native kernel against its portable twin, on every instruction set that the machine has."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import wells
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import lsfjax as lsf
from lsfjax import _native
from lsfjax._axes.elements import gauss
from lsfjax._estimate import collocation as estimate
from lsfjax._estimate import shares as element_estimate
from lsfjax._estimate import walls
from lsfjax._pms.fitted_box import native, steps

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


def by_elements(rng):
    """Problems that between them take both rules, a varying mass, a ring with a phase, and a continued tail."""
    a, place, height = rng.uniform(1, 3), rng.uniform(0.2, 0.8), rng.choice([-3e3, 3e3])

    def spike(x):
        return height * jnp.exp(-(((x - place) / 0.003) ** 2))

    return [
        lambda c: lsf.Schrodinger(lambda r: -a / r + c * spike(r), ell=1),
        lambda c: lsf.Schrodinger(lambda x: a * x + c * spike(x), domain=(0, 1), boundary=lsf.Bloch(a)),
        lambda c: lsf.Schrodinger(lambda x: x**-0.5 + c * spike(x), domain=(0, a), boundary="neumann"),
        lambda c: lsf.SturmLiouville(
            lambda x: a + x + c * spike(x) ** 2, 1, lambda x: 2 + jnp.tanh(c * spike(x)), domain=(0, 1)
        ),
        lambda c: lsf.Schrodinger(lambda r: c * spike(r) - 50 / (1 + jnp.exp(r - a)), domain=(0, np.inf)),
    ]


@pytest.mark.parametrize("name", _native.instruction_sets())
@settings(max_examples=15)
@given(seed=st.integers(0, 2**32), kind=st.integers(0, 4))
def test_the_sums_over_elements_give_what_their_twins_do(name, seed, kind):
    twins = {
        (element_estimate, "shares_natively"): element_estimate.shares,
        (gauss, "departures_natively"): gauss.departures,
    }
    compared = []

    def both(kernel, twin, *arrays, **settings):
        found, expected = kernel(*arrays, **settings, instruction_set=name), twin(*arrays, **settings)
        # Departures and errors are differences, which keep the rounding of what they are taken from.
        size = np.abs(arrays[0].energies if twin is element_estimate.shares else arrays[0]).max()
        for ours, theirs in zip(found, expected, strict=True):
            assert_allclose(ours, theirs, rtol=1e-8, atol=1e-11 * size)
        compared.append(twin)
        return found

    family = by_elements(np.random.default_rng(seed))[kind]
    mesh = lsf.solve(family(0.0), 3).mesh
    with pytest.MonkeyPatch.context() as patch:
        for (module, attribute), twin in twins.items():
            patch.setattr(module, attribute, functools.partial(both, getattr(module, attribute), twin))
        with pytest.warns(lsf.ConvergenceWarning, match="left this mesh behind"):
            lsf.solve(family(1.0), 3, mesh=mesh)
    assert element_estimate.shares in compared


@pytest.mark.parametrize("name", _native.instruction_sets())
@given(seed=st.integers(0, 2**32))
def test_the_look_beyond_the_walls(name, seed):
    rng, index = np.random.default_rng(seed), np.arange(192)[None, :]
    potential = 1.06**index - 0.5 * np.exp(-((index - rng.uniform(3, 60, (2, 1))) ** 2))
    potential[0, rng.integers(100, 193) :] = np.nan
    potential[1, rng.integers(100, 193) :] = np.inf
    with np.errstate(all="ignore"):
        assert_array_equal(
            walls.look_outside_natively(potential, -1.0, instruction_set=name), walls.look_outside(potential, -1.0)
        )

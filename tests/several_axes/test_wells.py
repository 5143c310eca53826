"""On several axes no well is lost, wherever it lies: in the search, on a reused mesh, in a scan and in a fit."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import assert_honest, slow_unless

import lsfjax as lsf
from lsfjax import Schrodinger, SchrodingerND

slow = pytest.mark.slow


def gaussian(x, place=(0, 0, 0, 0), width=1.0):
    return jnp.exp(-sum((one - at) ** 2 for one, at in zip(x, place, strict=False)) / width**2 / 2)


def radial_level(V, dims):
    """The lowest level of a round well, from its radial equation."""
    return float(lsf.solve(Schrodinger(V, domain=(0, np.inf), ell=(dims - 3) / 2), 1).energies[0])


def lowest_of(depth, width, dims):
    return radial_level(lambda r: -depth * gaussian([r], width=width), dims)


def direction(rng, dims):
    vector = rng.normal(size=dims)
    return vector / np.linalg.norm(vector)


def roughly(problem, levels, **options):
    """A mesh that spans wells far apart may miss the tolerance, but it must then say so."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", lsf.ConvergenceWarning)
        spectrum = lsf.solve(problem, levels, **options)
    assert spectrum.converged.all() != bool(caught)
    return spectrum


def test_the_deeper_of_two_wells_in_space():
    problem = SchrodingerND(lambda *x: -30 * gaussian(x) - 30.3 * gaussian(x, (17.88, 5.66, 5.8)), dims=3)
    assert_allclose(lsf.solve(problem, 1, rtol=1e-6).energies, -22.521385, atol=2e-5)


@slow
def test_three_optical_tweezers():
    def tweezers(x, y, z):
        q = 1 + (z / 3.1) ** 2
        return -2300 * sum(jnp.exp(-2 * ((x - 3 * i) ** 2 + y * y) / q) / q for i in range(3))

    assert_allclose(lsf.solve(SchrodingerND(tweezers, dims=3), 3, rtol=1e-6).energies, -2194.41, atol=0.01)


@slow
def test_a_tilted_double_well_in_four_dimensions():
    def V(x, y, z, t):
        return ((x - 3) ** 2 - 9) ** 2 / 8 - 0.02 * x + 2 * (y * y + z * z + t * t)

    assert_allclose(lsf.solve(SchrodingerND(V, dims=4), 1, rtol=1e-6).energies, 4.352686, atol=1e-5)


def tilted(e):
    return SchrodingerND(lambda x, y: (x * x - 25) ** 2 / 8 + e * x + 2 * y * y, dims=2)


@pytest.mark.parametrize("compiled", slow_unless([False], [False, True]))
def test_a_mesh_that_lacks_the_well_that_has_become_the_lowest(compiled):
    mesh = lsf.solve(tilted(2.0), 1).mesh
    if compiled:
        spectrum = jax.jit(lambda e: lsf.solve(tilted(e), 1, mesh=mesh))(-0.2)
    else:
        with pytest.warns(lsf.ConvergenceWarning, match="left this mesh behind"):
            spectrum = lsf.solve(tilted(-0.2), 1, mesh=mesh)
    assert not spectrum.converged.any()
    assert abs(spectrum.energies[0] - 2.495164) <= spectrum.errors[0]


def double_dot(e):
    return SchrodingerND(lambda *x: -30 * gaussian(x, (-4, 0)) - 30 * gaussian(x, (4, 0)) + e * jnp.tanh(x[0]), dims=2)


@slow
def test_a_scan_of_a_double_dot_follows_the_lower_dot():
    result = lsf.scan(double_dot, np.linspace(10, -1, 101), 1, rtol=1e-8)
    assert result.converged.all()
    assert result.energies[-1, 0] == pytest.approx(-25.774864, abs=1e-6)
    assert_allclose(result.energies[:, 0], lowest_of(30, 1, 2) - np.abs(np.linspace(10, -1, 101)), atol=0.01)


@slow
def test_a_fit_of_a_double_dot_does_not_pass_the_crossing():
    """No detuning gives so high a level, but one dot alone would reach it."""
    with warnings.catch_warnings(action="ignore", category=lsf.ConvergenceWarning):
        result = lsf.fit(double_dot, 6.0, [-23.7765], rtol=1e-7, max_steps=6)
    true = lsf.solve(double_dot(result.params), 1, rtol=1e-7).energies
    assert_allclose(-23.7765 - result.residuals, true, atol=1e-5)


def test_a_given_box_that_cuts_the_lower_well_of_one_axis():
    def V(x):
        return (x * x - 25) ** 2 / 8 - 0.03 * x

    exact = lsf.solve(Schrodinger(V), 1).energies
    assert_honest(lsf.solve(Schrodinger(V), 1, N=90, L=6.7, center=-1.3), exact)


# The limits that the README states: the farthest and the narrowest well, in widths of the first one.
FARTHEST, NARROWEST = {2: 300, 3: 300, 4: 150}, {2: 0.05, 3: 0.05, 4: 0.2}


@pytest.mark.parametrize("dims", slow_unless([2], [2, 3, 4]))
@pytest.mark.parametrize("seed", slow_unless([0], range(6)))
def test_a_lower_well_at_a_random_place(dims, seed):
    rng = np.random.default_rng([dims, seed])
    unit, origin = 10 ** rng.uniform(-1, 1), rng.uniform(-1, 1, dims)
    is_far = seed % 2 == 0
    width = 1.0 if is_far else NARROWEST[dims]
    place = direction(rng, dims) * (FARTHEST[dims] * rng.uniform(0.5, 1) if is_far else rng.uniform(5, 6))

    def pair(depth):
        def V(*x):
            x = [one / unit - at for one, at in zip(x, origin, strict=True)]
            return -30 * gaussian(x) - depth / width**2 * gaussian(x, place, width)

        return SchrodingerND(V, dims=dims, mass=unit**-2)

    exact, options = lowest_of(40 / width**2, width, dims), {"rtol": 1e-4}
    found = roughly(pair(40), 1, max_N={2: 200, 3: 60, 4: 24}[dims], **options)
    assert abs(found.energies[0] - exact) <= found.errors[0] + 1e-4 * abs(exact)
    with pytest.warns(lsf.ConvergenceWarning):
        assert not lsf.solve(pair(40), 1, mesh=lsf.solve(pair(0), 1, **options).mesh).converged.any()


@pytest.mark.parametrize("dims", slow_unless([2], [2, 3]))
@pytest.mark.parametrize("seed", slow_unless([0], range(4)))
def test_a_row_of_detuned_traps(dims, seed):
    rng = np.random.default_rng([dims, seed, 1])
    depths = 30 + rng.uniform(0, 2, rng.integers(2, 6))
    step = np.roll(np.eye(dims)[0] + 0.1 * direction(rng, dims), seed) * rng.uniform(8, 10)
    start = rng.uniform(-20, 20, dims)
    problem = SchrodingerND(lambda *x: -sum(d * gaussian(x, start + i * step) for i, d in enumerate(depths)), dims=dims)
    spectrum = lsf.solve(problem, len(depths), rtol=1e-5)
    assert_honest(spectrum, np.sort([lowest_of(depth, 1, dims) for depth in depths]), digits=9)


@pytest.mark.parametrize(("radius", "place"), [(4, 15), pytest.param(8, 20, marks=slow)])
def test_a_lower_well_in_the_shape_of_a_ring(radius, place):
    def ring(r):
        return -12 * gaussian([r], [radius], 0.5)

    problem = SchrodingerND(lambda x, y: -12 * gaussian((x, y)) + ring(jnp.hypot(x - place, y)), dims=2)
    assert_honest(lsf.solve(problem, 1, rtol=1e-4), [radial_level(ring, 2)], digits=9)


@slow
def test_the_deepest_of_many_traps():
    places = 10.0 * np.indices([8, 8]).reshape(2, -1)

    def array(lowest, depth):
        depths = jnp.full(places.shape[1], 10.0).at[0].set(12).at[lowest].set(depth)
        return SchrodingerND(lambda *x: -(depths * gaussian(x, places)).sum(), dims=2)

    mesh = lsf.solve(array(1, 10.0), 1, rtol=1e-4).mesh
    converged = jax.jit(lambda *trap: lsf.solve(array(*trap), 1, mesh=mesh).converged[0])
    assert converged(1, 10.0) and not any(converged(lowest, 12.5) for lowest in range(1, places.shape[1]))
    found = roughly(array(38, 12.5), 1, rtol=1e-4, max_N=300)
    assert abs(found.energies[0] - lowest_of(12.5, 1, 2)) <= found.errors[0] + 1e-6


@slow
@pytest.mark.parametrize(("dims", "depth", "level"), [(3, 1.8, -0.0389818), (2, 0.25, -0.00019535)])
def test_a_weakly_bound_level_is_found_or_announced(dims, depth, level):
    problem = SchrodingerND(lambda *x: -depth * gaussian(x, width=0.5**0.5), dims=dims)
    with warnings.catch_warnings(record=True, action="always") as caught:
        spectrum = lsf.solve(problem, "bound", rtol=1e-3, max_N={2: 150, 3: 60}[dims])
    if len(spectrum.energies):
        assert_honest(spectrum, [level], digits=7)
    else:
        assert any("too weakly bound" in str(one.message) for one in caught)


@slow
@pytest.mark.parametrize(("dims", "depth", "count"), [(3, 0.8, 0), (3, 4.0, 1), (2, 2.0, 1)])
def test_a_well_with_no_weakly_bound_level_brings_no_warning(dims, depth, count):
    problem = SchrodingerND(lambda *x: -depth * gaussian(x, width=0.5**0.5), dims=dims)
    spectrum = lsf.solve(problem, "bound", rtol=1e-4)
    assert_honest(spectrum, [lowest_of(depth, 0.5**0.5, dims) for _ in range(count)], digits=9)

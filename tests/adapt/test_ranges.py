"""Levels by index and by window, and the linear cost that makes high ones possible."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import BEYOND, of_kind

import lsfjax as lsf

OSCILLATOR = lsf.Schrodinger(lambda x: x * x, mass=0.5)


def box(length=np.pi):
    return lsf.Schrodinger(lambda x: 0.0, mass=0.5, domain=(0, length), boundary=("dirichlet", "neumann"))


@pytest.mark.quick
@pytest.mark.parametrize(
    "name", [name for name in BEYOND if name not in of_kind("nd", "coupled", "complex", "resonance")]
)
def test_published_problems(name):
    entry = BEYOND[name]
    problem, exact = reference.beyond(entry), {int(index): float(E) for index, E in entry["values"].items()}
    if "window" in entry or "bound" in entry:
        spectra = [lsf.solve(problem, window=entry["window"]) if "window" in entry else lsf.solve(problem, "bound")]
    elif entry["kind"] == "window":
        spectra = [lsf.solve(problem, range(index, index + 1)) for index in exact]
    else:
        spectra = [lsf.solve(problem, len(exact))]
    assert [int(index) for spectrum in spectra for index in spectrum.indices] == list(exact)
    for spectrum in spectra:
        expected = np.array([exact[index] for index in spectrum.indices.tolist()])
        assert spectrum.converged.all()
        assert np.all(np.abs(spectrum.energies - expected) <= 3 * spectrum.errors + 1e-12 * np.abs(expected))


@pytest.mark.parametrize("levels", [range(3, 6), range(0, 9, 4), range(70, 73), range(40, 61, 10)])
@pytest.mark.parametrize("breakpoints", [(), (0.3,)])
def test_a_range_has_the_states_of_those_levels(levels, breakpoints):
    spectrum = lsf.solve(lsf.Schrodinger(lambda x: x * x, mass=0.5, breakpoints=breakpoints), levels)
    n, x = np.array(levels), np.linspace(-4, 4, 9)
    assert_array_equal(spectrum.indices, n)
    assert_allclose(spectrum.energies, 2 * n + 1, rtol=1e-10)
    norm = np.sqrt(np.sqrt(np.pi) * 2.0**n * scipy.special.factorial(n))[:, None]
    exact = scipy.special.eval_hermite(n[:, None], -x) * np.exp(-x * x / 2) / norm
    assert_allclose(spectrum.wavefunctions(x), exact, atol=1e-5)
    assert_allclose(np.diag(spectrum.matrix_elements(lambda x: x * x)), n + 0.5, rtol=1e-7)
    assert_allclose(spectrum.overlaps(lsf.solve(OSCILLATOR, 8)), n[:, None] == np.arange(8), atol=1e-6)
    assert f"{levels[-1]:>5}  " in repr(spectrum)
    assert len(spectrum.plot().lines) == 1 + len(levels)


@settings(max_examples=15)
@given(low=st.floats(-20, 3000), width=st.floats(0.1, 300))
def test_a_window_holds_every_level_and_no_other(low, width):
    spectrum, exact = lsf.solve(box(), window=(low, low + width)), (np.arange(100) + 0.5) ** 2
    inside = np.flatnonzero((exact >= low - 1e-12) & (exact <= low + width + 1e-12))
    assert_array_equal(spectrum.indices, inside)
    assert_allclose(spectrum.energies, exact[inside], rtol=1e-10)


@pytest.mark.parametrize("options", [{}, {"N": 60}, {"mesh": lsf.solve(OSCILLATOR).mesh}])
def test_the_ends_of_a_window_count_and_it_may_be_empty(options):
    assert lsf.solve(OSCILLATOR, window=(3, 7), **options).indices.tolist() == [1, 2, 3]
    assert lsf.solve(OSCILLATOR, window=(-np.inf, 4), **options).indices.tolist() == [0, 1]
    for window in ((3.5, 4.5), (-9, -8)):
        empty = lsf.solve(OSCILLATOR, window=window, **options)
        assert empty.energies.shape == empty.indices.shape == (0,)
        assert empty.wavefunctions(np.zeros(4)).shape == (0, 4)
        assert empty.matrix_elements(lambda x: x).shape == empty.overlaps(empty).shape == (0, 0)


def test_a_window_stops_at_the_continuum():
    well = lsf.Schrodinger(lambda x: -20 / jnp.cosh(x) ** 2, mass=0.5)
    assert_allclose(lsf.solve(well, window=(-10, np.inf)).energies, [-9, -4, -1], rtol=1e-10)
    assert len(lsf.solve(well, window=(1, 2)).energies) == 0
    hydrogen = lsf.Schrodinger(lambda r: -1 / r, domain=(0, np.inf))
    assert lsf.solve(hydrogen, window=(-0.5 / 39.5**2, -0.5 / 42.5**2)).indices.tolist() == [39, 40, 41]
    with pytest.raises(ValueError, match=r"infinitely many.*End the window well below"):
        lsf.solve(hydrogen, window=(-0.1, 1))


@pytest.mark.slow
def test_derivatives_of_high_levels_and_of_their_states():
    def level(length, **options):
        spectrum = lsf.solve(box(length), **options)
        return jnp.stack([spectrum.energies[0], spectrum.wavefunctions(0.3)[0]])

    def exact(length):
        k = 60.5 * np.pi / length
        return jnp.stack([k * k, jnp.sqrt(2 / length) * jnp.sin(0.3 * k)])

    mesh, expected = lsf.solve(box(), range(60, 62), rtol=1e-13).mesh, jax.jacfwd(exact)(np.pi)
    assert_allclose(jax.jacrev(lambda a: level(a, window=(3600, 3700)))(np.pi), expected, rtol=1e-4)
    batch = jax.jit(jax.vmap(jax.jacfwd(lambda a: level(a, levels=range(60, 62), mesh=mesh))))(jnp.full(2, np.pi))
    assert_allclose(batch[1], expected, rtol=1e-4)


def test_a_scan_takes_a_range_and_its_checkpoint_knows_which(tmp_path):
    lengths = np.array([1.0, 2.0])
    result = lsf.scan(box, lengths, range(50, 53), checkpoint=tmp_path)
    assert_allclose(result.energies, ((np.arange(50, 53) + 0.5) * np.pi / lengths[:, None]) ** 2, rtol=1e-10)
    with pytest.raises(ValueError, match="levels"):
        lsf.scan(box, lengths, 3, checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("wells", "depth"), [(160, 5.0), pytest.param(1600, 5.0, marks=pytest.mark.slow), (200, 400.0)]
)
def test_a_long_lattice_has_mathieus_levels_and_orthogonal_states(wells, depth):
    """On a ring of whole cells, the band starts at a_0 and ends at b_1."""

    def lattice(boundary):
        return lsf.Schrodinger(
            lambda x: 2 * depth * jnp.cos(2 * x), mass=0.5, domain=(0, wells * np.pi), boundary=boundary
        )

    lowest = lsf.solve(lattice("periodic"), 9)
    top = lsf.solve(lattice("periodic"), range(wells - 3, wells + 1))
    assert lowest.converged.all() and top.converged.all()
    assert_allclose(lowest.energies[0], scipy.special.mathieu_a(0, depth), rtol=1e-9)
    assert_allclose(top.energies[2:], [scipy.special.mathieu_b(1, depth), scipy.special.mathieu_a(1, depth)], rtol=1e-9)
    assert_allclose(lowest.overlaps(lowest), np.eye(9), atol=1e-9)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"levels": range(3, 3)}, ValueError, "not empty"),
        ({"levels": range(-1, 3)}, ValueError, "from 0"),
        ({"levels": range(5, 1, -1)}, ValueError, "rising"),
        ({"levels": range(30, 31), "N": 20}, ValueError, "at most N - 1"),
        ({"levels": range(10**6, 10**6 + 1)}, ValueError, "at most 1048576"),
        ({"levels": 8000}, ValueError, "GB"),
        ({"window": (1e9, 1e9 + 1)}, ValueError, "at most 1048576"),
        ({"max_N": 10**7}, ValueError, "max_N must be between"),
        ({"levels": 3, "window": (0, 1)}, ValueError, "pass one"),
        ({"window": (2, 1)}, ValueError, "low < high"),
        ({"window": (0, np.nan)}, ValueError, "window"),
        ({"window": 3.0}, TypeError, "pair"),
        ({"window": (0, np.inf)}, ValueError, "infinitely many"),
        ({"window": (0, 9), "N": 30, "L": "auto"}, ValueError, "cannot take window"),
    ],
)
def test_bad_requests(options, error, message):
    with pytest.raises(error, match=message):
        lsf.solve(OSCILLATOR, **options)


def test_a_window_cannot_be_traced():
    with pytest.raises(ValueError, match="pass a number or a range"):
        jax.jit(lambda g: lsf.solve(reference.oscillator(g), N=20, window=(0, 9)).energies)(1.0)


@pytest.mark.parametrize("start", range(30, 44))
def test_each_of_a_symmetric_pair_has_one_state_whichever_range_asks_for_it(start):
    ring = lsf.Schrodinger(lambda x: 0.0, mass=0.5, domain=(0, 2 * np.pi), boundary="periodic")
    overlaps = lsf.solve(ring, range(start, start + 4)).overlaps(lsf.solve(ring, 48))
    assert_allclose(np.abs(overlaps), np.eye(48)[start : start + 4], atol=1e-6)

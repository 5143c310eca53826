"""Levels of complex potentials."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import BEYOND, assert_honest, complex_values, of_kind, slope, slow_unless
from scipy import special

import lsfjax as lsf
from lsfjax import Schrodinger

inf, n, slow = np.inf, np.arange(41), pytest.mark.slow


def spring(g):
    return Schrodinger(lambda x: (1 + 1j * g) * x * x, mass=0.5)


def spring_levels(g, count=3):
    return (2 * n[:count] + 1) * jnp.sqrt(1 + 1j * g)


def gain_and_loss(g):
    return Schrodinger(lambda x: 1j * g * x, domain=(-1, 1), mass=0.5)


def parts(values):
    return jnp.stack([values.real, values.imag])


@pytest.mark.parametrize("name", slow_unless(set(of_kind("complex")) - {"scarf2_broken"}, of_kind("complex")))
def test_published_problems(name):
    entry = BEYOND[name]
    exact = complex_values(entry)
    spectrum = lsf.solve(reference.beyond(entry), "bound" if "bound" in entry else len(exact))
    assert spectrum.converged.all() and len(spectrum.energies) == len(exact)
    assert_honest(spectrum, exact)


@pytest.mark.quick
@pytest.mark.parametrize("written", [lambda f: f, lambda f: f.real + 1j * f.imag, lambda f: (f.conj() * 2).conj() / 2])
def test_a_formula_is_continued_however_it_takes_its_parts(written):
    """Scarf's second potential. The levels with Re E > 0 decay too slowly to be found on the real axis."""
    problem = Schrodinger(lambda x: written((20j * jnp.tanh(x) - 12 / jnp.cosh(x)) / jnp.cosh(x)), mass=0.5)
    assert_honest(lsf.solve(problem, "bound"), complex_values(BEYOND["scarf2_broken"]))


@settings(max_examples=8)
@given(st.floats(-1.2, 1.2), st.floats(-3, 3), st.floats(-30, 30), st.floats(-1, 1))
def test_turned_scaled_and_shifted_oscillators(angle, decades, place, off_axis):
    length, turn = 10**decades, np.exp(1j * angle)
    problem = Schrodinger(lambda x: 2j + turn * (x / length - place - 1j * off_axis) ** 2, mass=0.5 / length**2)
    assert_honest(lsf.solve(problem, 4), 2j + (2 * n[:4] + 1) * turn**0.5)


@pytest.mark.quick
def test_singular_ends_slopes_and_rings():
    ion = Schrodinger(lambda r: -(1 + 0.3j) / r, ell=-0.5)
    assert_honest(lsf.solve(ion, 3, rtol=1e-8), -((1 + 0.3j) ** 2) / 2 / (n[:3] + 0.5) ** 2)
    slope_ = Schrodinger(lambda x: 1j * x, domain=(0, inf), mass=0.5)
    assert_honest(lsf.solve(slope_, 4), -special.ai_zeros(4)[0] * np.exp(1j * np.pi / 3), 11)
    for boundary, exact in (("periodic", [0, 4, 4]), ("antiperiodic", [1, 1, 9])):  # a one-sided wave moves no level
        ring = Schrodinger(lambda x: jnp.exp(14j * x), domain=(0, np.pi), boundary=boundary, mass=0.5)
        assert_allclose(lsf.solve(ring, 3).energies, exact, atol=1e-8)
    with pytest.raises(ValueError, match="infinitely many"):
        lsf.solve(ion, "bound")


@slow
def test_the_continuum_is_not_passed_off_as_levels():
    well, s = Schrodinger(lambda x: -(3 + 1j) / jnp.cosh(x) ** 2, mass=0.5), np.sqrt(3.25 + 1j) - 0.5
    assert_honest(lsf.solve(well, "bound"), -((s - n[:2]) ** 2))
    with pytest.warns(lsf.ConvergenceWarning, match="Only 2 of the 4"):
        assert lsf.solve(well, 4).bound.tolist() == [True, True, False, False]
    assert lsf.solve(well, 4, N=160, L=24.0).bound.tolist() == [True, True, False, False]
    assert len(lsf.solve(well, "bound", N=160, L=24.0).energies) == 2


@slow
def test_an_ill_conditioned_level_is_flagged():
    with pytest.warns(lsf.ConvergenceWarning, match="ill conditioned"):
        spectrum = lsf.solve(Schrodinger(lambda x: 1j * x * x, mass=0.5), 41)
    assert spectrum.converged[:10].all() and not spectrum.converged[30:].any()
    assert_honest(spectrum, (2 * n + 1) * np.exp(0.25j * np.pi))


def test_an_exceptional_point():
    low, high = 12.0, 13.0
    for _ in range(45):
        middle = (low + high) / 2
        pair = lsf.solve(gain_and_loss(middle), 2, N=16).energies
        low, high = (low, middle) if abs(pair.imag).max() > abs(np.diff(pair.real)) else (middle, high)
    spectrum = lsf.solve(gain_and_loss(low), 3, N=16)
    assert spectrum.errors[0] > 1e3 * spectrum.errors[2]
    with pytest.warns(lsf.ConvergenceWarning, match="ill conditioned"):
        lsf.solve(gain_and_loss(12.312455672260), 2)


@pytest.mark.quick
def test_the_papers_mesh():
    for L in ("pms", "auto", 5.0):
        for N in (12, 20, 36):
            assert_honest(lsf.solve(spring(1.0), 3, N=N, L=L), spring_levels(1.0))
    matrix = lsf.hamiltonian(spring(1.0), 20, 5.0)
    assert_allclose(lsf.solve(spring(1.0), 3, N=20, L=5.0).energies, np.sort(np.linalg.eigvals(matrix))[:3], rtol=1e-12)
    assert lsf.trace(spring(1.0), 20, 5.0) == pytest.approx(np.trace(matrix), rel=1e-13)


@pytest.mark.parametrize("options", [{}, {"N": 50, "L": 7.5}])
def test_states_and_integrals(options):
    spectrum, x, omega = lsf.solve(spring(1.0), 3, **options), np.linspace(-2, 2, 5), np.sqrt(1 + 1j)
    assert_allclose(spectrum.wavefunctions(x)[0], (omega / np.pi) ** 0.25 * np.exp(-omega * x * x / 2), atol=1e-6)
    assert_allclose(spectrum.overlaps(spectrum), np.eye(3), atol=1e-9)
    assert_allclose(np.diag(spectrum.matrix_elements(lambda x: x * x)), (n[:3] + 0.5) / omega, rtol=1e-7)
    real = lsf.solve(Schrodinger(lambda x: x * x, mass=0.5), 1)
    assert real.overlaps(spectrum)[0, 0] == pytest.approx(np.sqrt(2 * omega**0.5 / (1 + omega)), rel=1e-7)
    assert real.energies.dtype == real.widths.dtype == float and not real.widths.any()
    assert [line.get_label() for line in spectrum.plot().lines[:2]] == ["Re V", "Im V"]
    plt.close("all")


def test_ranges_windows_meshes_and_numpy():
    exact = spring_levels(1.0, 5)
    assert_honest(lsf.solve(spring(1.0), range(2, 4)), exact[2:4])
    assert lsf.solve(spring(1.0), window=(3, 8)).indices.tolist() == [1, 2, 3]
    assert_honest(lsf.solve(Schrodinger(lambda x: (1 + 1j) * np.square(x), mass=0.5), 3), exact[:3])
    for earlier in (spring(0.9), Schrodinger(lambda x: x * x, mass=0.5)):
        assert_honest(lsf.solve(spring(1.0), 3, mesh=lsf.solve(earlier, 5).mesh, rtol=1e-6), exact[:3])


@slow
@pytest.mark.parametrize("options", [{}, {"N": 44, "L": 7.0}])
def test_derivatives_against_a_closed_form(options):
    def found(g):
        return parts(lsf.solve(spring(g), 3, **options).energies)

    def exact(g):
        return parts(spring_levels(g))

    assert_allclose(jax.jacrev(found)(0.7), jax.jacfwd(exact)(0.7), rtol=1e-7)
    assert_allclose(jax.jacfwd(jax.jacrev(found))(0.7), jax.jacfwd(jax.jacfwd(exact))(0.7), rtol=1e-6)


@slow
def test_derivatives_of_states_in_a_well_that_widens():
    def outputs(a):
        spectrum = lsf.solve(Schrodinger(lambda x: jnp.where(abs(x) < a, -20 - 5j * a, 0.0), mass=0.5), 2)
        return parts(
            jnp.concatenate([spectrum.energies, spectrum.wavefunctions(0.3), spectrum.matrix_elements(lambda x: x)[0]])
        )

    assert_allclose(jax.jacrev(outputs)(1.0), slope(outputs, 1.0), atol=1e-5)


@slow
def test_jit_and_vmap_through_an_exceptional_point():
    mesh, values = lsf.solve(gain_and_loss(12.0), 3, rtol=1e-12).mesh, np.array([10.0, 15.0])
    batch = jax.jit(jax.vmap(lambda g: lsf.solve(gain_and_loss(g), 3, mesh=mesh)))(values)
    assert batch.converged.all() and batch.energies[1, 0].imag < -1
    assert_allclose(batch.energies, [lsf.solve(gain_and_loss(g), 3).energies for g in values], rtol=1e-9)
    by_size = jax.jit(jax.vmap(lambda N: lsf.solve(spring(1.0), 2, N=N, max_N=20, L=5.0).energies))(np.array([13, 20]))
    assert_allclose(by_size, [lsf.solve(spring(1.0), 2, N=N, L=5.0).energies for N in (13, 20)], rtol=1e-11)


@slow
def test_scan_and_fit(tmp_path):
    values = np.linspace(0, 1, 5)
    result = lsf.scan(spring, values, 3, checkpoint=tmp_path)
    assert result.converged.all()
    assert_allclose(result.energies, jax.vmap(spring_levels)(values), rtol=1e-10)
    assert np.array_equal(lsf.scan(spring, values, 3, checkpoint=tmp_path).energies, result.energies)
    with pytest.raises(ValueError, match="potential"):
        lsf.scan(lambda g: spring(-g), values, 3, checkpoint=tmp_path)
    assert_allclose(lsf.scan(spring, values, 3, N=44, L=7.0).energies, result.energies, rtol=1e-8)
    fitted = lsf.fit(spring, 0.3, parts(spring_levels(0.5)), observable=parts, levels=3)
    assert fitted.converged and fitted.params == pytest.approx(0.5, rel=1e-8)


@pytest.mark.parametrize(
    ("error", "message", "call"),
    [
        (ValueError, "Bloch", lambda: lsf.solve(Schrodinger(lambda x: 1j * x, domain=(0, 1), boundary=lsf.Bloch(0.1)))),
        (TypeError, "complex", lambda: lsf.solve(lsf.SchrodingerND(lambda x, y: 1j * x * y, dims=2))),
        (TypeError, "complex", lambda: lsf.solve(Schrodinger(lambda x: x * x, mass=lambda x: 1j + x))),
        (TypeError, "observable", lambda: lsf.fit(spring, 0.3, [1.0])),
        (TypeError, "real numbers", lambda: lsf.fit(spring, 0.3, [1.0], observable=lambda E: E, levels=1)),
        (TypeError, "complex", lambda: lsf.optimize_length(spring(1.0), 12)),
        (ValueError, "infinitely many", lambda: lsf.solve(spring(1.0), "bound")),
        (lsf.SolveError, "falls without limit", lambda: lsf.solve(Schrodinger(lambda x: 1j * x - x**4))),
    ],
)
def test_bad_input(error, message, call):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("depth", reference.slow_unless([8.5 + 0.5j], [8.5 + 0.5j, 20.5 + 0.01j, 12.5 + 2j, 40.3 - 3j]))
def test_every_level_of_a_deep_well(depth):
    found = lsf.solve(lsf.Schrodinger(lambda x: -depth * (depth + 1) / jnp.cosh(x) ** 2, mass=0.5), "bound")
    assert_allclose(found.energies, np.sort_complex(-((depth - np.arange(int(depth.real) + 1)) ** 2)), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_every_level_of_a_random_morse_well(seed):
    rng = np.random.default_rng(seed)
    s, rate, place = rng.integers(2, 25) + rng.uniform(0.7, 1.3), rng.uniform(0.3, 3), rng.uniform(-5, 5)
    s = s * (1 + 1j * rng.uniform(-0.02, 0.02))

    def potential(x):
        return (s * rate) ** 2 * (jnp.exp(-2 * rate * (x - place)) - 2 * jnp.exp(-rate * (x - place)))

    exact = -((rate * (s - 0.5 - np.arange(int(s.real + 0.5)))) ** 2)
    found = lsf.solve(lsf.Schrodinger(potential, mass=0.5), "bound")
    assert_allclose(found.energies, np.sort_complex(exact), atol=1e-8 * abs(exact[0]))


@pytest.mark.parametrize("mesh", [{}, {"N": 50, "L": 7}])
def test_a_faint_absorption_keeps_its_digits(mesh):
    found = lsf.solve(lsf.Schrodinger(lambda x: x * x * (1 - 1e-30j), mass=0.5), 4, **mesh)
    assert_allclose(found.widths, 1e-30 * np.array([1, 3, 5, 7]), rtol=1e-6)


def test_levels_that_crowd_down_to_their_threshold_have_no_lowest():
    with pytest.raises(ValueError, match="none is the lowest"):
        lsf.solve(lsf.Schrodinger(lambda r: -(1 + 2j) / r, domain=(0, np.inf)), 3)


@pytest.mark.parametrize("shift", [0j, 0.3j])
@pytest.mark.parametrize("s", slow_unless([0.01], [0.1, 0.01, 0.001]))
def test_a_weak_well_whose_formula_overflows(s, shift):
    problem = Schrodinger(lambda x: -s * (s + 1) / jnp.cosh(x + shift) ** 2, mass=0.5)
    assert_honest(lsf.solve(problem, "bound"), [-s * s])


def test_a_complex_sigmoid():
    shifted, real = (Schrodinger(lambda x, c=c: (x + c) ** 2 + jax.nn.sigmoid(x + c)) for c in (0.3j, 0.0))
    assert_honest(lsf.solve(shifted, 3), lsf.solve(real, 3).energies, 10)


@pytest.mark.parametrize("center", [10.0, -300.0])
def test_a_potential_with_no_extremum_far_from_the_origin(center):
    spectrum = lsf.solve(Schrodinger(lambda x: 1j * (x - center) ** 3, mass=0.5), 3)
    assert spectrum.converged.all()
    assert_allclose(spectrum.energies, [1.156267072, 4.109228753, 7.562273855], rtol=1e-9)  # Bender and Boettcher

"""The paper's method: matrices, the PMS length, and `solve` at a given N."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import oscillator, slope
from scipy import constants, optimize

import lsfjax as lsf

n = np.arange(10)


@pytest.mark.parametrize("basis", ["lsf", "sinc"])
@pytest.mark.parametrize("N", [2, 11, 16])
def test_trace_and_pms_length_agree_with_the_matrix(N, basis):
    problem = lsf.Schrodinger(lambda x: jnp.cosh(x) + x, mass=0.7, hbar=1.3)
    options = {"center": 0.4, "basis": basis}

    def trace(L):
        return np.trace(lsf.hamiltonian(problem, N, L, **options))

    assert lsf.trace(problem, N, 2.5, **options) == pytest.approx(trace(2.5), rel=1e-13)
    if N > 2:
        least = optimize.minimize_scalar(trace, bounds=(1, 9), options={"xatol": 1e-8}).x
        assert lsf.pms_length(problem, N, **options) == pytest.approx(least, rel=1e-6)


@pytest.mark.quick
@pytest.mark.parametrize("N", [2, 3, 15, 40])
def test_solve_diagonalizes_the_hamiltonian(N):
    problem = lsf.Schrodinger(lambda r: r * r, ell=2)
    spectrum = lsf.solve(problem, N=N, L=3.0, center=3.5)
    assert_allclose(spectrum.energies, np.linalg.eigvalsh(lsf.hamiltonian(problem, N, 3.0, center=3.5))[:10])
    assert_allclose(spectrum.mesh.x, 0.5 + 6 / N * np.arange(1, N))


@pytest.mark.parametrize("L", ["pms", "modified", "auto"])
@pytest.mark.parametrize(("mass", "omega"), [(constants.m_e, 1e15), (constants.m_p, 1e22), (1e-40, 1e-9)])
def test_any_scale(L, mass, omega):
    problem = lsf.Schrodinger(lambda x: mass * omega**2 * x**2 / 2, mass=mass, hbar=constants.hbar)
    assert_allclose(lsf.solve(problem, N=50, L=L).energies, constants.hbar * omega * (n + 0.5), rtol=1e-11)


@pytest.mark.parametrize("shift", [0.0, 0.37, 2.0])
@pytest.mark.parametrize("well", [lambda x: -6 / jnp.cosh(x) ** 2, lambda x: -jnp.exp(-x * x), lambda x: 0 * x])
def test_a_potential_that_levels_off_has_no_pms_length(well, shift):
    with pytest.raises(lsf.SolveError, match="no minimum") as caught:
        lsf.solve(lsf.Schrodinger(lambda x: well(x - shift), mass=0.5), 1, N=40)
    assert caught.value.status == lsf.Status.NO_PMS_MINIMUM


def test_boxes_follow_the_domain():
    box = lsf.solve(lsf.Schrodinger(lambda x: 0.0, mass=0.5, domain=(1, 1 + np.pi)), 4, N=9)
    assert_allclose(box.energies, [1, 4, 9, 16])
    assert box.converged.all()
    for domain, wall in [((0, np.inf), 0), ((-np.inf, 0), -1)]:
        for L in (None, "auto", 7.0):
            half = lsf.solve(lsf.Schrodinger(lambda x: x * x, mass=0.5, domain=domain), 3, N=30, L=L)
            assert half.mesh.edges[wall] == 0
            assert_allclose(half.energies, [3, 7, 11])


def test_auto_finds_a_far_well_and_beats_pms_on_the_lowest_levels():
    far = lsf.solve(lsf.Schrodinger(lambda x: 3 - 200 / jnp.cosh(x - 47) ** 2, mass=0.5), 4, N=80, L="auto")
    assert_allclose(far.energies, 3 - (np.sqrt(200.25) - 0.5 - n[:4]) ** 2, rtol=1e-10)
    deep = lsf.Schrodinger(lambda x: x**4 / 5 - 4 * x * x, mass=0.5)
    exact = lsf.solve(deep).energies
    pms, auto = (np.abs(lsf.solve(deep, N=48, L=L).energies - exact).max() for L in ("pms", "auto"))
    assert auto < 1e-10 < 1e-9 < pms


def test_a_steep_wall_costs_no_digits():
    morse = lsf.Schrodinger(lambda x: 400 * (1 - jnp.exp(-x)) ** 2, mass=0.5)
    assert_allclose(lsf.solve(morse, 3, N=400, L=14.0).energies, 400 - (19.5 - n[:3]) ** 2, rtol=1e-9)


def test_the_error_shows_a_well_outside_the_box():
    two = lsf.Schrodinger(lambda x: jnp.minimum(x * x, (x - 30) ** 2 - 5), mass=0.5)
    assert lsf.solve(two, 1, N=40, L=7.0).errors[0] > 5


def test_only_a_tolerance_that_was_given_warns():
    assert not lsf.solve(oscillator(1.0), 3, N=10).converged.any()
    assert lsf.solve(oscillator(1.0), 3, N=30, rtol=1e-6).converged.all()
    with pytest.warns(lsf.ConvergenceWarning, match="Raise N") as caught:
        lsf.solve(oscillator(1.0), 3, N=10, rtol=1e-6)
    assert caught[0].filename == __file__


def test_bound_levels_at_a_given_size():
    spectrum = lsf.solve(lsf.Schrodinger(lambda x: -12 / jnp.cosh(x) ** 2, mass=0.5), "bound", N=200, L=20.0)
    assert_allclose(spectrum.energies, [-9, -4, -1], rtol=1e-9)


@pytest.mark.quick
def test_vmap_over_n_compiles_once_and_equals_the_unpadded_result():
    traces, sizes, x = [], np.array([4, 9, 10, 33, 64, 65, 3]), np.linspace(-2, 2, 9)

    @jax.jit
    @jax.vmap
    def padded(N):
        traces.append(N)
        spectrum = lsf.solve(oscillator(1.0), 3, N=N, max_N=64)
        return spectrum, spectrum.wavefunctions(x)

    batch, states = padded(sizes)
    padded(sizes[::-1])
    assert len(traces) == 1
    assert batch.status.tolist() == [0] * 5 + [lsf.Status.INVALID_INPUT] * 2
    assert batch.mesh.x.shape == (7, 63)
    for i, N in enumerate(sizes[:5]):
        single = lsf.solve(oscillator(1.0), 3, N=N)
        assert_allclose(batch.energies[i], single.energies, atol=1e-11, rtol=0)
        assert_allclose(batch.errors[i], single.errors, rtol=1e-3, atol=1e-11)
        assert_allclose(states[i], single.wavefunctions(x), atol=1e-10)


@pytest.mark.quick
def test_one_bad_member_spoils_no_other():
    def member(k, mass):
        problem = lsf.Schrodinger(lambda x: jnp.where(k < 0, jnp.tanh(x) ** 2, k * x * x), mass=mass)
        spectrum = lsf.solve(problem, 2, N=24)
        return spectrum.energies[0], spectrum

    batch = jax.jit(jax.vmap(jax.value_and_grad(member, has_aux=True)))
    (_, spectra), slopes = batch(jnp.array([1, jnp.nan, -1, 1, 4]), jnp.array([0.5, 0.5, 0.5, -1, 0.5]))
    expected = ["OK", "NOT_FINITE", "NO_PMS_MINIMUM", "INVALID_INPUT", "OK"]
    assert [lsf.Status(status).name for status in spectra.status.tolist()] == expected
    assert np.isnan(spectra.energies[1:4]).all()
    assert not spectra.converged[1:4].any()
    assert_allclose(spectra.energies[::4], [[1, 3], [2, 6]], atol=1e-11)
    assert_allclose(slopes[::4], [0.5, 0.25], atol=1e-11)


def test_a_large_batch_of_quartics_with_gradients_and_honest_errors():
    wells = np.random.default_rng(0).uniform([-4, -0.5, 0.2], [4, 0.5, 2], (520, 3))
    wells[:20, 1] = 0

    def problem(t):
        return lsf.Schrodinger(lambda x: x * x * (t[0] + x * (t[1] + x * t[2])), mass=0.5)

    def levels(t):
        spectrum = lsf.solve(problem(t), N=52, L="auto")
        return spectrum.energies, (spectrum.energies, spectrum.errors)

    slopes, (energies, errors) = map(jax.device_get, jax.jit(jax.vmap(jax.jacfwd(levels, has_aux=True)))(wells))
    covered = []
    for i in range(0, 520, 13):
        exact = lsf.solve(problem(wells[i]), rtol=1e-13)
        assert_allclose(energies[i], exact.energies, rtol=1e-10, atol=1e-10)
        assert_allclose(slopes[i, :, 0], np.diag(exact.matrix_elements(lambda x: x * x)), atol=1e-6)
        covered.append(np.abs(energies[i] - exact.energies) <= errors[i] + exact.errors)
    assert np.mean(covered) > 0.97


def test_a_changed_global_is_not_read_stale_and_nothing_compiles(caplog):
    stiffness = {"k": 1.0}
    problem = lsf.Schrodinger(lambda x: stiffness["k"] * x * x, mass=0.5)
    assert lsf.solve(problem, 1, N=30).energies[0] == pytest.approx(1)
    stiffness["k"] = 4.0
    with jax.log_compiles():
        assert lsf.solve(problem, 2, N=31).energies.item(0) == pytest.approx(2)
        assert lsf.solve(lsf.Schrodinger(lambda x: 9.0 * x * x, mass=0.5), 1, N=40).energies.item(0) == pytest.approx(3)
    assert "Compiling" not in caplog.text


def test_problems_are_immutable_pytrees():
    problem = lsf.Schrodinger(lambda x, args: args["k"] * x * x, {"k": 2.0}, mass=0.5)
    with pytest.raises(AttributeError, match="immutable"):
        problem.mass = 1.0
    gradient = jax.jit(jax.grad(lambda problem: lsf.solve(problem, 1, N=24, L=5.0).energies[0]))(problem)
    assert_allclose([gradient.args["k"], gradient.mass, gradient.hbar], [8**-0.5, -(2**0.5), 2**0.5], rtol=1e-8)


def test_the_matrix_and_the_trace_are_differentiable_in_the_length():
    def corner(L):
        return lsf.hamiltonian(oscillator(1.0), 8, L)[0, 0] + lsf.trace(oscillator(1.0), 8, L, modified=True)

    assert jax.jit(jax.grad(corner))(2.0) == pytest.approx(slope(corner, 2.0), rel=1e-9)
    best = lsf.pms_length(oscillator(1.0), 8)
    assert jax.jit(jax.grad(lambda L: lsf.trace(oscillator(1.0), 8, L)))(best) == pytest.approx(0, abs=1e-11)


def test_a_searched_mesh_remembers_its_tolerance():
    problem = lsf.Schrodinger(lambda x: jnp.abs(x) ** 3.5 - 2 * jnp.abs(x - 0.3) ** 1.5)
    mesh = lsf.solve(problem, rtol=1e-5).mesh
    assert lsf.solve(problem, mesh=mesh).converged.all()
    assert jax.jit(lambda mesh: lsf.solve(problem, mesh=mesh).converged)(mesh).all()
    with pytest.warns(lsf.ConvergenceWarning, match="missed the tolerance"):
        lsf.solve(problem, mesh=mesh, rtol=1e-12)

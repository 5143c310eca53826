"""Coupled channels on one axis. Most expected values come from channels that a constant rotation decouples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import wells
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import BEYOND, assert_honest, of_kind, slope, slow_unless
from scipy.stats import special_ortho_group, unitary_group

import lsfjax as lsf
from lsfjax import Schrodinger

inf, n = np.inf, np.arange(12)


def turned(angle):
    return jnp.array([[jnp.cos(angle), -jnp.sin(angle)], [jnp.sin(angle), jnp.cos(angle)]])


def mixed(U, *curves):
    return lambda x: U @ jnp.diag(jnp.array([curve(x) for curve in curves], dtype=U.dtype)) @ U.conj().T


def lowest(count, *ladders):
    return jnp.sort(jnp.concatenate(ladders))[:count]


def springs(k, angle=0.4, **options):
    """Levels 2n + 1 and sqrt(k) (2n + 1) + 1/2."""
    return Schrodinger(mixed(turned(angle), lambda x: x**2, lambda x: k * x**2 + 0.5), mass=0.5, **options)


def spring_levels(k, count=5):
    return lowest(count, 2 * n + 1.0, jnp.sqrt(k) * (2 * n + 1) + 0.5)


def ions(Z):
    """Two Coulomb series, with thresholds 0 and 0.3."""
    return Schrodinger(mixed(turned(0.7), lambda r: -Z / r, lambda r: 0.3 - 2 / r), domain=(0, inf))


def ion_levels(Z, count=4):
    return lowest(count, -(Z**2) / 2 / (n + 1) ** 2, 0.3 - 2 / (n + 1.0) ** 2)


def rabi(g, splitting=0.4):
    return Schrodinger(lambda x: jnp.array([[x**2 / 2 + g * x, splitting], [splitting, x**2 / 2 - g * x]]))


@pytest.mark.parametrize("name", [name for name in of_kind("coupled") if len(BEYOND[name]["variables"]) == 1])
def test_published_problems(name):
    entry = BEYOND[name]
    exact = [float(value) for value in entry["values"].values()]
    spectrum = lsf.solve(reference.beyond(entry), "bound" if "bound" in entry else len(exact))
    assert spectrum.converged.all() and len(spectrum.energies) == len(exact)
    assert_honest(spectrum, exact, entry["digits"])
    assert_allclose(spectrum.weights.sum(axis=1), 1, rtol=1e-10)


def test_the_deuteron_has_reids_d_state_probability():
    assert lsf.solve(reference.beyond(BEYOND["deuteron_reid"]), 1).weights[0, 1] == pytest.approx(0.0647, abs=1e-4)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from(wells.KINDS), st.integers(1, 4), st.booleans())
def test_random_wells_behind_a_rotation(seed, kind, channels, is_complex):
    rng = np.random.default_rng(seed)
    problem, levels, _ = wells.random_well(rng, kind)
    offsets = np.append(0, rng.uniform(0, 1, channels - 1) * np.ptp(levels))
    group = unitary_group if is_complex else special_ortho_group
    U = group.rvs(channels, random_state=rng) if channels > 1 else np.eye(1)
    matrix = (U * offsets[None, :]) @ U.conj().T
    coupled = Schrodinger(
        lambda x: problem.potential(x) * np.eye(channels) + matrix, mass=problem.mass, domain=problem.domain
    )
    spectrum, exact = lsf.solve(coupled, 6), np.sort(np.add.outer(offsets, levels).ravel())[:6]
    assert spectrum.converged.all()
    assert np.all(np.abs(spectrum.energies - exact) <= 3 * spectrum.errors + 1e-13 * np.abs(levels).max())


@pytest.mark.quick
def test_states_weights_and_integrals():
    spectrum, x = lsf.solve(springs(4.0), 3), np.linspace(-2, 2, 5)
    direction = np.asarray(turned(0.4))
    assert spectrum.wavefunctions(np.zeros((4, 5))).shape == (3, 2, 4, 5)
    assert_allclose(
        spectrum.wavefunctions(x)[0], np.outer(direction[:, 0], np.exp(-x * x / 2) / np.pi**0.25), atol=1e-8
    )
    assert_allclose(spectrum.weights, direction.T[[0, 1, 0]] ** 2, atol=1e-10)
    assert_allclose(np.diag(spectrum.matrix_elements(lambda x: x * x)), [0.5, 0.25, 1.5], atol=1e-9)
    flip = spectrum.matrix_elements(lambda x: jnp.array([[0, 1.0], [1.0, 0]]))
    assert flip[0, 0] == pytest.approx(np.sin(0.8), abs=1e-9)
    other = lsf.solve(springs(4.0, angle=0.9, breakpoints=[0.3]), 1)
    assert other.mesh.kind == "elements" and abs(spectrum.overlaps(other)[0, 0]) == pytest.approx(np.cos(0.5), abs=1e-9)
    assert lsf.solve(reference.oscillator(1.0), 2).weights.shape == (2, 1)


@pytest.mark.slow
def test_thresholds_windows_and_high_levels():
    curves = (lambda x: -12 / jnp.cosh(x) ** 2), (lambda x: 5 - 20 / jnp.cosh(x) ** 2)
    problem, exact = Schrodinger(mixed(turned(0.3), *curves), mass=0.5), [-11, -9, -4, -4, -1]
    assert_honest(lsf.solve(problem, "bound"), exact)
    assert lsf.solve(problem, window=(-5, 9)).indices.tolist() == [2, 3, 4]
    with pytest.warns(lsf.ConvergenceWarning, match="Only 5 of the 6 levels are bound"):
        lsf.solve(problem, 6)
    with pytest.raises(ValueError, match="infinitely many"):
        lsf.solve(ions(1.0), "bound")
    m = np.arange(300)
    assert_honest(lsf.solve(springs(2.0), range(200, 203)), lowest(203, 2 * m + 1.0, 2**0.5 * (2 * m + 1) + 0.5)[200:])


SHAPES = {
    "ell": {"ell": 2},
    "a fractional ell": {"ell": -0.3},
    "a mass that varies": {"mass": lambda x: 1 + 0.3 * jnp.tanh(x)},
    "Robin": {"domain": (-1, 3), "boundary": (lsf.Robin(1, 2), "neumann")},
    "periodic": {"domain": (-2, 2), "boundary": "periodic"},
    "Bloch": {"domain": (-2, 2), "boundary": lsf.Bloch(0.3)},
    "deltas": {"deltas": [(0.4, -2.0)]},
}


@pytest.mark.parametrize("name", slow_unless(["ell", "Bloch"], SHAPES))
def test_all_else_applies_to_each_channel(name):
    curves = (lambda x: x**2), (lambda x: 2 * jnp.abs(x) + 0.2)
    apart = [lsf.solve(Schrodinger(curve, **SHAPES[name]), 6).energies for curve in curves]
    spectrum = lsf.solve(Schrodinger(mixed(turned(1.0), *curves), **SHAPES[name]), 6)
    assert spectrum.converged.all()
    assert_allclose(spectrum.energies, lowest(6, *apart), rtol=1e-9, atol=1e-9)
    assert_allclose(spectrum.overlaps(spectrum), np.eye(6), atol=1e-8)


def test_channels_with_their_own_singular_powers():
    curves = [lambda r, ell=ell: ell * (ell + 1) / 2 / r**2 - 1 / r for ell in (0.0, 0.3, 2.0)]
    U = special_ortho_group.rvs(3, random_state=1)
    exact = lowest(6, *(-0.5 / (n + 1 + ell) ** 2 for ell in (0, 0.3, 2)))
    for rotation in (np.eye(3), U):
        spectrum = lsf.solve(Schrodinger(mixed(rotation, *curves), domain=(0, inf)), 6, rtol=1e-8)
        assert spectrum.converged.all()
        assert_honest(spectrum, exact)


def test_a_long_lattice():
    cell = Schrodinger(lambda x: 10 * jnp.cos(2 * x), mass=0.5, domain=(0, 60 * np.pi))
    both = Schrodinger(mixed(turned(0.3), cell.potential, lambda x: 3 + 0 * x), mass=0.5, domain=cell.domain)
    assert_allclose(lsf.solve(both, 4).energies, lsf.solve(cell, 4).energies, rtol=1e-10)


def test_the_papers_tools():
    problem, parts = springs(2.0), [Schrodinger(V, mass=0.5) for V in (lambda x: x**2, lambda x: 2 * x**2 + 0.5)]
    matrix = lsf.hamiltonian(problem, 20, 4.0)
    apart = [np.linalg.eigvalsh(lsf.hamiltonian(part, 20, 4.0)) for part in parts]
    assert_allclose(np.linalg.eigvalsh(matrix), lowest(38, *apart), rtol=1e-12)
    assert lsf.trace(problem, 20, 4.0) == pytest.approx(np.trace(matrix), rel=1e-13)
    mean = Schrodinger(lambda x: 1.5 * x**2, mass=0.5)
    assert lsf.pms_length(problem, 20) == pytest.approx(float(lsf.pms_length(mean, 20)), rel=1e-12)
    for L in ("pms", "auto", 6.0):
        assert_honest(lsf.solve(problem, 5, N=24, L=L), spring_levels(2.0))


@pytest.mark.slow
def test_optimize_length():
    bound = lsf.optimize_length(springs(2.0), 14, "energy", levels=3)
    assert 0 < bound.value - spring_levels(2.0, 3).sum() < 1e-5
    best = lsf.optimize_length(springs(2.0), 14, levels=4)
    assert best.value <= best.history.value[0] and best.value < 1e-4


FAMILIES = {"uniform": (springs, spring_levels, 2.0), "elements": (ions, ion_levels, 1.3)}


@pytest.mark.parametrize("name", slow_unless(["uniform"], FAMILIES))
def test_first_and_second_derivatives(name):
    family, exact, at = FAMILIES[name]
    count = len(exact(at))

    def levels(t):
        return lsf.solve(family(t), count).energies

    assert_allclose(jax.jacrev(levels)(at), jax.jacfwd(exact)(at), atol=1e-7)
    assert_allclose(jax.jacfwd(jax.jacfwd(levels))(at), jax.jacfwd(jax.jacfwd(exact))(at), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("breakpoints", [(), (0.2,)])
def test_derivatives_of_states_with_a_complex_coupling(breakpoints):
    def outputs(t):
        def V(x):
            coupling = 0.4 * jnp.exp(1j * t * x)
            return jnp.array([[x**2 / 2 + t * x, coupling], [coupling.conj(), x**2 / 2 + 0.3]])

        s = lsf.solve(Schrodinger(V, breakpoints=breakpoints), 3)
        state = s.wavefunctions(0.3).ravel()
        return jnp.concatenate([s.energies, s.weights[:, 0], abs(s.matrix_elements(lambda x: x)[0]), state.real])

    assert_allclose(jax.jacfwd(outputs)(0.5), slope(outputs, 0.5), atol=1e-6)
    assert jax.grad(lambda t: outputs(t).sum())(0.5) == pytest.approx(slope(outputs, 0.5).sum(), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("breakpoints", [(), (0.2,)])
def test_derivatives_through_levels_that_tie(breakpoints):
    def levels(g):
        return lsf.solve(Schrodinger(rabi(g, 0.0).potential, breakpoints=breakpoints), 3).energies

    assert_allclose(jax.jacrev(levels)(0.7), -0.7, rtol=1e-8)
    assert_allclose(jax.hessian(levels)(0.7), -1, rtol=1e-6)


@pytest.mark.parametrize("name", slow_unless([], FAMILIES))
def test_jit_and_vmap(name):
    family, exact, at = FAMILIES[name]
    count, values = len(exact(at)), at * np.array([0.98, 1.0, np.nan, 1.02])
    mesh = lsf.solve(family(at), count, rtol=1e-12).mesh
    batch = jax.jit(jax.vmap(lambda t: lsf.solve(family(t), count, mesh=mesh)))(values)
    assert (batch.status == 0).tolist() == [True, True, False, True] and batch.weights.shape == (4, count, 2)
    assert_allclose(batch.energies[::3], jax.vmap(exact)(values[::3]), rtol=1e-9)
    gradient = jax.jit(jax.jacrev(lambda t: lsf.solve(family(t), count, mesh=mesh).energies))(at)
    assert_allclose(gradient, jax.jacfwd(exact)(at), atol=1e-7)


@pytest.mark.slow
def test_vmap_over_N():
    sizes = np.array([12, 17, 24])
    batch = jax.jit(jax.vmap(lambda N: lsf.solve(springs(2.0), 4, N=N, max_N=24, L="auto").energies))(sizes)
    assert_allclose(batch, [lsf.solve(springs(2.0), 4, N=N, L="auto").energies for N in sizes], rtol=1e-9)


@pytest.mark.parametrize("name", slow_unless([], FAMILIES))
def test_scan_and_fit(name, tmp_path):
    family, exact, at = FAMILIES[name]
    count, values = len(exact(at)), at * np.linspace(0.9, 1.2, 80)
    result = lsf.scan(family, values, count, checkpoint=tmp_path)
    assert result.converged.all()
    assert_allclose(result.energies, jax.vmap(exact)(values), rtol=1e-9, atol=1e-10)
    assert np.array_equal(lsf.scan(family, values, count, checkpoint=tmp_path).energies, result.energies)
    assert lsf.fit(family, 1.05 * at, exact(at)).params == pytest.approx(at, rel=1e-8)


@pytest.mark.parametrize("name", slow_unless([], FAMILIES))
def test_export_for_cuda(name):
    family, _, at = FAMILIES[name]
    mesh = lsf.solve(family(at), 3).mesh
    gradient = jax.jit(jax.grad(lambda t: lsf.solve(family(t), 3, mesh=mesh).weights[0, 0]))
    text = jax.export.export(gradient, platforms=["cuda"])(at).mlir_module()
    assert "cusolver" in text and not any(word in text for word in ("@lapack", "_callback", "lsfjax_kernels"))


def test_a_checkpoint_notices_another_coupling(tmp_path):
    lsf.scan(rabi, np.array([0.5, 0.7]), 2, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="potential"):
        lsf.scan(lambda g: rabi(g, 0.4001), np.array([0.5, 0.7]), 2, checkpoint=tmp_path)


def test_numpy_and_nested_lists():
    exact = lsf.solve(rabi(0.7), 4).energies
    for make in (np.array, list):
        problem = Schrodinger(lambda x, make=make: make([[x**2 / 2 + 0.7 * x, 0.4], [0.4, x**2 / 2 - 0.7 * x]]))
        assert_allclose(lsf.solve(problem, 4).energies, exact, rtol=1e-10)


@pytest.mark.parametrize("options", [{}, {"N": 20}])
@pytest.mark.parametrize("lower", [0.5, 2j])
def test_a_matrix_with_neither_symmetry_is_refused(options, lower):
    def problem(upper):
        return Schrodinger(lambda x: jnp.array([[x**2, upper], [lower, x**2]]))

    with pytest.raises(ValueError, match=r"Hermitian matrix, but at x = .* entry \[0, 1\]"):
        lsf.solve(problem(1j), **options)
    if options and lower == 0.5:
        spectrum = jax.jit(lambda upper: lsf.solve(problem(upper), 2, N=8, L=3.0))(1.0)
        assert spectrum.status == lsf.Status.INVALID_INPUT and np.isnan(spectrum.energies).all()


@pytest.mark.slow
def test_channels_whose_threshold_cannot_be_read():
    def helix(x):
        return 5 * turned(x) @ jnp.diag(jnp.array([1.0, -1])) @ turned(x).T - 0.3 / jnp.cosh(x) ** 2 * jnp.eye(2)

    with pytest.warns(lsf.ConvergenceWarning, match="keeps oscillating"):
        lsf.solve(Schrodinger(helix), "bound")
    for angle in (0.3, np.pi / 4):
        with pytest.raises(ValueError, match="rounding hides its threshold"):
            lsf.solve(Schrodinger(mixed(turned(angle), lambda x: -1 / jnp.cosh(x) ** 2, lambda x: x * x)), "bound")


def test_wrong_shapes():
    with pytest.raises(ValueError, match="square matrix"):
        lsf.solve(Schrodinger(lambda x: jnp.array([x**2, x**4])))
    spectrum = lsf.solve(rabi(0.7), 2)
    with pytest.raises(ValueError, match="2 by 2"):
        spectrum.matrix_elements(lambda x: jnp.eye(3))
    with pytest.raises(ValueError, match="as many axes and channels"):
        spectrum.overlaps(lsf.solve(reference.oscillator(1.0), 2))


def test_the_plot_has_a_curve_for_each_channel():
    import matplotlib.pyplot as plt

    axes = lsf.solve(rabi(0.7), 3).plot()
    assert len(axes.lines) == 2 + 3 * 2 and len(axes.get_legend().get_texts()) == 2
    plt.close("all")

"""Levels and states of problems with several axes."""

import io
import sys
import warnings

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import reference
from bowls import LEVELS, assert_calibrated, random_bowl, sums
from numpy.testing import assert_allclose
from reference import BEYOND, assert_honest, of_kind, slow_unless
from scipy import special

import lsfjax as lsf
from lsfjax import SchrodingerND
from lsfjax._base import progress
from lsfjax._eigen import iterative

inf, pi, n = np.inf, np.pi, np.arange(LEVELS)
PUBLISHED = [name for name in of_kind("nd", "coupled") if len(BEYOND[name]["variables"]) > 1]


def dot(stiffness=4.0, **options):
    return SchrodingerND(lambda x, y: x**2 + stiffness * y**2, dims=2, mass=0.5, **options)


@pytest.mark.parametrize("name", slow_unless(set(PUBLISHED) - {"helium_1d", "oscillator_4d", "x2y2"}, PUBLISHED))
def test_published_problems(name):
    entry = BEYOND[name]
    spectrum = lsf.solve(reference.beyond(entry), len(entry["values"]))
    assert spectrum.converged.all()
    assert_honest(spectrum, [float(value) for value in entry["values"].values()], entry["digits"])


@pytest.mark.parametrize(
    ("dims", "count"), [(2, 8), pytest.param(2, 72, marks=pytest.mark.slow), pytest.param(3, 8, marks=pytest.mark.slow)]
)
def test_the_search_is_honest_on_random_wells(dims, count):
    rng, solves = np.random.default_rng(count), []
    for _ in range(count):
        problem, exact, *_ = random_bowl(rng, dims)
        solves.append((lsf.solve(problem, LEVELS, rtol=10 ** rng.uniform(-10 if dims == 2 else -7, -4)), exact))
        assert solves[-1][0].converged.all()
    assert_calibrated(solves)


def test_given_meshes_are_honest_on_random_wells():
    rng, solves = np.random.default_rng(1), []
    for _ in range(48):
        problem, exact, origin, lengths = random_bowl(rng)
        mesh = {"N": rng.integers(10, 36, 2), "L": lengths * rng.uniform(3, 8, 2)}
        solves.append((lsf.solve(problem, LEVELS, center=origin + lengths * rng.uniform(-1, 1, 2), **mesh), exact))
    assert_calibrated(solves)


@pytest.mark.parametrize("place", [(0.0, 0.0), (3e3, -0.7), (-5e5, 40.0)])
def test_axes_of_very_different_scales_far_from_the_origin(place):
    def potential(x, y):
        u, v = (x - place[0]) / 100, (y - place[1]) / 0.01
        return u**2 + v**2 + u * v

    spectrum = lsf.solve(SchrodingerND(potential, dims=2, mass=(0.5e-4, 0.5e4)), LEVELS)
    assert_honest(spectrum, sums([k**0.5 * (2 * n + 1) for k in (0.5, 1.5)]), 11)
    assert_allclose(spectrum.mesh.center, place, atol=0.3 * float(spectrum.mesh.L[0]))


def test_every_well_is_taken_in():
    def two(x, y):
        return -30 * jnp.exp(-((x - 6) ** 2) - y**2) - 31 * jnp.exp(-((x + 6) ** 2) - (y - 3) ** 2)

    apart = [
        lsf.solve(lsf.Schrodinger(lambda r, depth=depth: -depth * jnp.exp(-(r**2)), ell=-0.5), 1).energies[0]
        for depth in (31, 30)
    ]
    assert_allclose(lsf.solve(SchrodingerND(two, dims=2), 2, rtol=1e-7).energies, apart, rtol=1e-7)


@pytest.mark.parametrize("seed", [0, 1, 2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 30))])
def test_random_rows_of_wells(seed):
    rng = np.random.default_rng(seed)
    count, angle = rng.integers(2, 4), rng.choice([0, rng.uniform(0, pi)])
    places, depths = np.cumsum([0, *rng.uniform(4, 14, count - 1)]), rng.uniform(9, 10.5, count)
    widths = rng.uniform(0.8, 1.6, count)

    def row(u):
        return -(depths * jnp.exp(-(((u - places) / widths) ** 2))).sum()

    def potential(x, y):
        return row(np.cos(angle) * x + np.sin(angle) * y) + 2 * (np.cos(angle) * y - np.sin(angle) * x) ** 2

    spectrum = lsf.solve(SchrodingerND(potential, dims=2), count, rtol=1e-5)
    assert spectrum.converged.all()
    assert_honest(spectrum, sums([lsf.solve(lsf.Schrodinger(row), 4).energies, 2 * n + 1.0])[:count], 10)


ENDS = {
    "open": {"domain": (-inf, inf)},
    "a half-line": {"domain": (0, inf)},
    "walls": {"domain": (-1, 2)},
    "periodic": {"domain": (0, 2 * pi), "boundary": "periodic"},
    "Bloch": {"domain": (-pi, pi), "boundary": lsf.Bloch(0.2)},
}


@pytest.mark.parametrize("first", ENDS)
@pytest.mark.parametrize("second", ["a half-line", "Bloch"])
def test_each_kind_of_axis(first, second):
    ends, masses = [ENDS[first], ENDS[second]], (0.7, 1.6)
    curves = [(lambda x: 3 * jnp.cos(x + 1)) if "boundary" in end else (lambda x: x**2) for end in ends]
    apart = [lsf.Schrodinger(V, mass=m, **end) for V, m, end in zip(curves, masses, ends, strict=True)]
    problem = SchrodingerND(
        lambda x, y: curves[0](x) + curves[1](y),
        domain=[end["domain"] for end in ends],
        boundary=[end.get("boundary", "dirichlet") for end in ends],
        mass=masses,
    )
    spectrum, parts = lsf.solve(problem, LEVELS, rtol=1e-8), [lsf.solve(one, LEVELS, rtol=1e-12) for one in apart]
    assert spectrum.converged.all()
    assert_honest(spectrum, sums([part.energies for part in parts]), 12)
    x, y = np.array([0.3, 0.9]), np.array([0.4, 1.0, 9.0])
    product = np.outer(parts[0].wavefunctions(x)[0], parts[1].wavefunctions(y)[0])
    state = spectrum.wavefunctions(x[:, None], y[None, :])[0]
    sign = np.sign((state / product).real[0, 0]) if first == second == "Bloch" else 1  # two phases add
    assert_allclose(state, sign * product, atol=1e-4)


@pytest.mark.parametrize("dims", [2, 3])
def test_no_partner_is_lost(dims):
    spectrum = lsf.solve(SchrodingerND(lambda *x: sum(one**2 for one in x), dims=dims, mass=0.5), 18, rtol=1e-6)
    shells = np.repeat(np.arange(6), special.comb(np.arange(6) + dims - 1, dims - 1).astype(int))
    assert_honest(spectrum, dims + 2.0 * shells[:18])
    assert_allclose(spectrum.overlaps(spectrum), np.eye(18), atol=1e-8)


def test_a_flat_torus_and_a_flat_box():
    torus = lsf.solve(SchrodingerND(lambda x, y: 0.0, domain=[(0, 2 * pi)] * 2, boundary="periodic", mass=0.5), 10)
    assert_honest(torus, [0, 1, 1, 1, 1, 2, 2, 2, 2, 4])
    box = lsf.solve(SchrodingerND(lambda x, y, z: 0.0, domain=[(0, pi)] * 3, mass=0.5), 5)
    assert_honest(box, [3, 6, 6, 6, 9])


def test_ranges_windows_and_bound_levels():
    assert_honest(lsf.solve(dot(), range(2, 7, 2)), [7, 9, 11])
    assert lsf.solve(dot(), window=(6, 10)).indices.tolist() == [2, 3, 4, 5]
    assert lsf.solve(dot(), window=(6, 10), N=30).indices.tolist() == [2, 3, 4, 5]
    with pytest.raises(ValueError, match="infinitely many"):
        lsf.solve(dot(), "bound")
    wire = SchrodingerND(lambda x, y: -3.75 / jnp.cosh(x) ** 2 + 4 * y**2, dims=2, mass=0.5)
    assert_honest(lsf.solve(wire, "bound", rtol=1e-6), [-0.25, 1.75])


@pytest.mark.slow
def test_a_shallow_level_is_found_or_reported():
    def wire(s):
        return SchrodingerND(lambda x, y: -s * (s + 1) / jnp.cosh(x) ** 2 + y * y, dims=2, mass=0.5)

    assert_honest(lsf.solve(wire(1.08), "bound", rtol=1e-4), 1 - np.array([1.08, 0.08]) ** 2)
    with pytest.warns(lsf.ConvergenceWarning, match="too weakly bound"):
        lsf.solve(wire(1.0001), "bound", rtol=1e-4, max_N=200)


def test_a_valley_that_follows_no_axis_starts_the_continuum():
    def guide(x, y):
        return -3.75 / jnp.cosh(0.8 * x + 0.6 * y) ** 2 + 9 * (0.8 * y - 0.6 * x) ** 2

    spectrum = lsf.solve(SchrodingerND(guide, dims=2, mass=0.5), "bound", rtol=1e-6)
    assert spectrum.converged.all()
    assert_honest(spectrum, [0.75, 2.75])


ROUGH = {
    "hard edge": (lambda r: jnp.where(r < 1, 0.0, 40.0), 0.0, "An edge is curved.*`coordinates`"),
    "Coulomb": (lambda r: -1 / r, 0.0, "closing in on .0, 0.*`coordinates`"),
    "a ring of kinks": (lambda r: 5 * abs(r - 1), 0.3, "edge, a kink or a pole.*`coordinates`"),
}


@pytest.mark.parametrize("name", slow_unless([], ROUGH))
def test_slow_convergence_is_reported_with_a_remedy(name):
    radial, shift, message = ROUGH[name]
    exact = lowest_of_a_round_well(radial)
    with pytest.warns(lsf.ConvergenceWarning, match=message):
        spectrum = lsf.solve(SchrodingerND(lambda x, y: radial(jnp.hypot(x - shift, y)), dims=2), 3, max_N=160)
    assert_honest(spectrum, exact, 10)
    assert np.all(spectrum.errors < np.abs(exact))


@pytest.mark.slow
def test_the_tip_of_a_cone_is_resolved():
    spectrum = lsf.solve(SchrodingerND(lambda x, y: 5 * jnp.hypot(x - 0.3, y), dims=2), 3)
    assert spectrum.converged.all()
    assert_honest(spectrum, lowest_of_a_round_well(lambda r: 5 * r), 10)


def lowest_of_a_round_well(radial):
    s, p = (lsf.solve(lsf.Schrodinger(radial, ell=m - 0.5), 2).energies for m in (0, 1))
    return np.sort([*s, p[0], p[0]])[:3]


@pytest.mark.parametrize("N", [15, 22, 31, 45])
def test_given_meshes_are_honest_on_a_hard_edge(N):
    radial = ROUGH["hard edge"][0]
    spectrum = lsf.solve(SchrodingerND(lambda x, y: radial(jnp.hypot(x, y)), dims=2), 3, N=N, L=1.9)
    assert_honest(spectrum, lowest_of_a_round_well(radial), 10)


@pytest.mark.quick
def test_states_and_integrals():
    spectrum, x, y = lsf.solve(dot(), 2), np.linspace(-1, 1, 4), np.linspace(0, 1, 3)[:, None]
    ground = 2**0.25 / pi**0.5 * np.exp(-x * x / 2 - y * y)
    assert_allclose(spectrum.wavefunctions(x, y), [ground, -(2**0.5) * x * ground], atol=1e-5)
    assert_allclose(spectrum.wavefunctions(x, x)[0], 2**0.25 / pi**0.5 * np.exp(-1.5 * x * x), atol=1e-5)
    assert spectrum.wavefunctions(0.0, 99.0).tolist() == [0, 0]
    assert_allclose(spectrum.matrix_elements(lambda x, y: x + y * y), [[0.25, -(0.5**0.5)], [-(0.5**0.5), 0.25]], 1e-8)
    assert spectrum.matrix_elements(lambda x, y: jnp.exp(1j * x))[0, 0] == pytest.approx(np.exp(-0.25), abs=1e-9)
    assert spectrum.overlaps(lsf.solve(dot(1.0), 1))[0, 0] == pytest.approx((8 / 9) ** 0.25, abs=1e-9)
    with pytest.warns(lsf.ConvergenceWarning, match="too singular or too rough"):
        spectrum.matrix_elements(lambda x, y: 1 / (x * x + y * y))


def test_the_papers_tools():
    problem = SchrodingerND(lambda x, y: x**4 + 3 * y**2 + (x * y) ** 2, dims=2, mass=(0.5, 2.0))
    N, L = (9, 12), np.array([2.5, 2.0])
    matrix = lsf.hamiltonian(problem, N, L)
    assert matrix.shape == (88, 88) and lsf.trace(problem, N, L) == pytest.approx(np.trace(matrix), rel=1e-13)
    assert_allclose(lsf.solve(problem, 5, N=N, L=L).energies, np.linalg.eigvalsh(matrix)[:5], rtol=1e-12)
    best = lsf.pms_length(problem, N)
    for step in np.vstack([np.eye(2), -np.eye(2)]):
        assert lsf.trace(problem, N, best * (1 + 1e-4 * step)) > lsf.trace(problem, N, best)
    assert_allclose(lsf.solve(problem, 1, N=N).mesh.L, best, rtol=1e-12)


@pytest.mark.parametrize("modified", [False, True])
def test_separable_problems_get_each_axis_its_own_pms_length(modified):
    curves, sizes = ((lambda x: 1e6 * x**4), (lambda y: jnp.cosh(y / 50))), (14, 21)
    problem = SchrodingerND(lambda x, y: curves[0](x) + curves[1](y), dims=2)
    apart = [lsf.pms_length(lsf.Schrodinger(V), N, modified=modified) for V, N in zip(curves, sizes, strict=True)]
    assert_allclose(lsf.pms_length(problem, sizes, modified=modified), apart, rtol=1e-8)


def test_the_iteration_agrees_with_a_dense_solver_on_rings_and_channels():
    def potential(x, y):
        coupling = 0.5 * jnp.exp(1j * y) * x
        return jnp.array([[x * x + jnp.cos(y), coupling], [coupling.conj(), 2 * x * x]])

    problem = SchrodingerND(potential, domain=[(-inf, inf), (0, 2 * pi)], boundary=["dirichlet", lsf.Bloch(0.3)])
    spectrum = lsf.solve(problem, 8, N=(20, 13), L=(4.0, None))
    assert_allclose(spectrum.energies, np.linalg.eigvalsh(lsf.hamiltonian(problem, (20, 13), (4.0, None)))[:8], 1e-11)
    assert spectrum.wavefunctions(np.zeros(3), 0.0).shape == (8, 2, 3)
    assert_allclose(spectrum.weights.sum(axis=1), 1)


def test_a_potential_in_plain_python():
    import math

    for V in (lambda x, y: np.square(x) + 4 * np.square(y), lambda x, y: math.pow(x, 2) + 4 * math.pow(y, 2)):
        assert_honest(lsf.solve(SchrodingerND(V, dims=2, mass=0.5), 3, rtol=1e-6), [3, 5, 7])
    assert_honest(lsf.solve(SchrodingerND(lambda x, y, k: x * x + k * y * y, 4.0, dims=2, mass=0.5), 2), [3, 5])


def test_a_solver_that_stalls_says_so(monkeypatch):
    monkeypatch.setattr(iterative, "MOST_STEPS", 1)
    entry = BEYOND["oscillator_rotated"]
    with pytest.warns(lsf.ConvergenceWarning, match="eigensolver did not converge"):
        spectrum = lsf.solve(reference.beyond(entry), 4, N=44, L=(6.5, 4.2), center=(3.0, -2.0))
    assert not spectrum.converged.any()
    assert_honest(spectrum, 4.25 + np.arange(4))


def test_progress_shows_in_a_terminal_only(monkeypatch):
    monkeypatch.setattr(progress, "PATIENCE", 0)
    for is_terminal in (False, True):
        screen = type("Screen", (io.StringIO,), {"isatty": lambda _, answer=is_terminal: answer})()
        monkeypatch.setattr(sys, "stderr", screen)
        lsf.solve(dot(), 2, N=31)
        assert ("900 unknowns" in screen.getvalue()) == is_terminal


def test_the_steps_that_an_accelerator_takes(monkeypatch):
    monkeypatch.setattr(iterative, "_has_accelerator", lambda: True)
    monkeypatch.setattr(iterative, "_WORTH_AN_ACCELERATOR", 0)
    assert_honest(lsf.solve(dot(), 3, N=24), [3, 5, 7])


def test_maps():
    axes = lsf.solve(dot(), 7, rtol=1e-5).plot()
    assert axes.shape == (2, 4) and axes[0, 1].get_title() == "E = 5"
    cube = lsf.solve(SchrodingerND(lambda x, y, z: x * x + 2 * y * y + 3 * z * z, dims=3), 2, N=10)
    assert cube.plot().size == 2
    with pytest.raises(ValueError, match="array of 2 axes"):
        cube.plot(plt.subplots()[1])
    plt.close("all")


def bowl(*x):
    return sum(one**2 for one in x)


@pytest.mark.parametrize(
    ("error", "message", "call"),
    [
        (TypeError, "SchrodingerND", lambda: lsf.solve(lsf.Schrodinger(lambda x, y: x * y))),
        (TypeError, "SchrodingerND", lambda: lsf.Schrodinger(bowl, domain=[(0, 1), (0, 1)])),
        (TypeError, "needs dims", lambda: SchrodingerND(bowl)),
        (ValueError, "dims must be between 2 and 4", lambda: SchrodingerND(bowl, dims=5)),
        (ValueError, "3 intervals", lambda: SchrodingerND(bowl, dims=3, domain=[(0, 1), (0, 1)])),
        (ValueError, "mass must be one value", lambda: SchrodingerND(bowl, dims=2, mass=(1, 2, 3))),
        (ValueError, "boundary", lambda: SchrodingerND(bowl, dims=2, boundary="neumann")),
        (ValueError, "finite", lambda: SchrodingerND(bowl, dims=2, boundary="periodic")),
        (TypeError, "called with 3 coordinates", lambda: lsf.solve(SchrodingerND(lambda x, y: x, dims=3))),
        (ValueError, "at most 4,194,304", lambda: lsf.solve(SchrodingerND(bowl, dims=4), N=400)),
        (ValueError, "GB", lambda: lsf.solve(SchrodingerND(bowl, dims=3), 100, N=150, L=5.0)),
        (ValueError, "rows", lambda: lsf.hamiltonian(SchrodingerND(bowl, dims=3), 40, 5.0)),
        (ValueError, "L='auto' takes one", lambda: lsf.solve(dot(), N=20, L="auto")),
        (ValueError, "as many axes", lambda: lsf.solve(dot(), mesh=lsf.solve(lsf.Schrodinger(bowl)).mesh)),
        (TypeError, "each of the 2 axes", lambda: lsf.solve(dot(), 1, N=8).wavefunctions(0.0)),
        (lsf.SolveError, "falls without limit", lambda: lsf.solve(SchrodingerND(lambda x, y: x * x - y, dims=2))),
        (lsf.SolveError, "falls without", lambda: lsf.solve(SchrodingerND(lambda x, y: (x + y) ** 2 - y / 9, dims=2))),
        (
            ValueError,
            "long-range",
            lambda: lsf.solve(SchrodingerND(lambda *x: -((1 + bowl(*x)) ** -0.5), dims=2), "bound"),
        ),
        (lsf.SolveError, "NaN", lambda: lsf.solve(SchrodingerND(lambda x, y: x * x + y**1.5, dims=2))),
    ],
)
def test_bad_input(error, message, call):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("seed", slow_unless([0], range(8)))
def test_an_integral_across_a_curved_step_is_right_or_flagged(seed):
    radius = np.random.default_rng(seed).uniform(0.3, 2.5) if seed else 1.0
    spectrum = lsf.solve(SchrodingerND(lambda x, y: (x * x + y * y) / 2, dims=2), 1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        inside = spectrum.matrix_elements(lambda x, y: x * x + y * y < radius**2)[0, 0]
    assert ["too rough" in str(one.message) for one in caught] == [True] or inside == pytest.approx(
        1 - np.exp(-(radius**2)), rel=1e-5
    )


@pytest.mark.parametrize("V", [lambda x: 0.3 * x, lambda x: (x - pi) ** 2 / 20], ids=["a step", "a kink"])
def test_a_cell_whose_sides_differ(V):
    cell = SchrodingerND(lambda x, y: jnp.cos(x) + V(y), domain=[(0, 2 * pi)] * 2, boundary=lsf.Bloch(0.2))
    with pytest.warns(lsf.ConvergenceWarning, match="not periodic along axis 1"):
        assert max(lsf.solve(cell, 3).mesh.N) < 200


@pytest.mark.slow
def test_smooth_channels_far_apart_have_no_edge():
    def V(*x):
        return jnp.array([[sum(one**2 for one in x) / 2, 0.01], [0.01, sum((one - 10) ** 2 for one in x) / 2]])

    spectrum = lsf.solve(SchrodingerND(V, dims=3), 1)
    assert spectrum.energies[0] == pytest.approx(1.5 - 0.01**2 / 149, abs=1e-9)  # by second-order perturbation theory

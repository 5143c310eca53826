"""Vector potentials, momentum couplings, masses of channels and radial coordinates on one axis: their levels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from spins import ONE, SX, SY, SZ, assert_levels, plane_wave_levels, turned

import lsfjax as lsf
from lsfjax import Schrodinger, solve

pi, inf = np.pi, np.inf
GAUGES = {
    "constant": lambda x: 1e4,
    "cubic": lambda x: 50 * x**3,
    "rippled": lambda x: 40 * jnp.sin(25 * x),
    "step": lambda x: jnp.where(x > 0.3, 30.0, -5.0),
    "exponential": jnp.cosh,
    "plain Python": lambda x: 3.0 if x > 0.3 else -x,
}


def well(x):
    return -6 / jnp.cosh(x) ** 2


@pytest.mark.parametrize("gauge", GAUGES)
def test_levels_do_not_depend_on_the_gauge(gauge):
    found = solve(Schrodinger(well, vector_potential=GAUGES[gauge]), "bound")
    assert_levels(found, [-4.5, -2, -0.5])


@pytest.mark.parametrize(
    ("gauge", "integral"),
    [
        ("cubic", lambda x: 12.5 * x**4),
        ("rippled", lambda x: 1.6 * (1 - np.cos(25 * x))),
        ("step", lambda x: np.where(x > 0.3, 30 * x - 10.5, -5 * x)),
    ],
)
def test_states_carry_the_phase_of_their_gauge(gauge, integral):
    x = np.linspace(-3, 3, 41)
    found = solve(Schrodinger(lambda x: x * x / 8, hbar=0.5, vector_potential=GAUGES[gauge]), 2)
    ground = pi**-0.25 * np.exp(-x * x / 2 + 2j * integral(x))
    assert_allclose(found.wavefunctions(x), [ground, -(2**0.5) * x * ground], atol=1e-6)


def test_overlaps_between_two_gauges_follow_the_waves_of_their_difference():
    plain = solve(Schrodinger(lambda x: x * x / 2), 1)
    for kick in (2.0, 200.0):
        kicked = solve(Schrodinger(lambda x: x * x / 2, vector_potential=lambda x, kick=kick: kick), 1)
        assert_allclose(plain.overlaps(kicked), np.exp(-kick * kick / 4), atol=1e-8)


@pytest.mark.slow
def test_overlaps_that_compiled_code_cannot_resolve_are_nan():
    def kicked(kick, mesh=None):
        return solve(Schrodinger(lambda x: x * x / 2, vector_potential=lambda x: kick), 1, mesh=mesh)

    plain = kicked(0.0)
    found = jax.jit(jax.vmap(lambda kick: plain.overlaps(kicked(kick, plain.mesh))[0, 0]))(np.array([2.0, 2000.0]))
    assert_allclose(found, [np.exp(-1), np.nan], atol=1e-8)


@pytest.mark.parametrize(("boundary", "k"), [("periodic", 0.0), ("antiperiodic", 0.5), (lsf.Bloch(0.2), 0.2)])
@pytest.mark.parametrize(
    ("field", "mean"),
    [
        (lambda x: 0.3 + 80 * jnp.cos(17 * x), 0.3),
        (lambda x: jnp.where(x < 1, 2.0, 0.0), 1 / pi),
        (lambda x: 20 * jnp.exp(-(((x - 2) / 0.02) ** 2)), 0.2 / pi**0.5),
    ],
)
def test_a_ring_feels_only_its_flux(boundary, k, field, mean):
    found = solve(Schrodinger(lambda x: 0.0, domain=(0, 2 * pi), boundary=boundary, vector_potential=field), 5)
    assert_levels(found, np.sort((np.arange(-5, 6) + k - mean) ** 2 / 2)[:5])
    first, last = found.wavefunctions(np.array([0, 2 * pi])).T
    assert_allclose(last, first * np.exp(2j * pi * k), atol=1e-9)


def test_bloch_states_go_on_by_their_own_phase_and_not_by_the_flux():
    cell = Schrodinger(jnp.cos, domain=(0, 2 * pi), boundary=lsf.Bloch(0.2), vector_potential=lambda x: 0.37)
    inside, beyond = solve(cell, 2).wavefunctions(np.array([1, 1 + 4 * pi])).T
    assert_allclose(beyond, inside * np.exp(0.8j * pi), atol=1e-12)


def test_a_real_coupling_lowers_the_potential_and_an_imaginary_one_adds_its_slope():
    real = Schrodinger(lambda x: x * x, momentum_coupling=lambda x: x)
    assert_levels(solve(real, 3), [0.5, 1.5, 2.5])
    # i b (P - P^H) / 2 is -b' / 2, so a step in b is a delta function.
    step = solve(Schrodinger(lambda x: 0.0, momentum_coupling=lambda x: 2j * jnp.sign(x)), 1)
    assert_levels(step, [-2.0])
    assert step.wavefunctions(np.zeros((2, 3))).shape == (1, 2, 3)
    with pytest.raises(ValueError, match="one number"):
        step.matrix_elements(lambda x: SX)


@pytest.mark.parametrize("boundary", ["periodic", lsf.Bloch(0.31)])
def test_all_terms_at_once_agree_with_plane_waves(boundary):
    terms = {
        "potential": lambda x: jnp.cos(x) * SZ + 0.4 * SY + jnp.sin(2 * x) * ONE,
        "mass": lambda x: (1.5 + 0.3 * jnp.cos(x)) * ONE + 0.5 * jnp.sin(x) * SY + 0.4 * SZ,
        "vector_potential": lambda x: (0.3 + jnp.sin(x)) * ONE + 0.7 * jnp.cos(x) * SX,
        "momentum_coupling": lambda x: jnp.array([[0.2, 0.5j + jnp.cos(x)], [0.1, 0.3j * jnp.sin(x)]]),
    }
    found = solve(Schrodinger(**terms, hbar=0.7, domain=(0, 2 * pi), boundary=boundary), 8)
    assert_levels(found, plane_wave_levels(**terms, hbar=0.7, k=getattr(boundary, "k", 0.0))[:8])


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", (lsf.Robin(1.0, 0.7), lsf.Robin(2.0, 0.5))])
def test_a_gauge_that_turns_the_spin_changes_no_level_at_any_end(boundary):
    """A = f(x) sigma_x goes away with a rotation about x, which leaves a potential in sigma_x alone."""
    options = {"domain": (-1, 2), "boundary": boundary, "deltas": [(0.5, -2.0)]}
    apart = [solve(Schrodinger(lambda x, sign=sign: x * x + sign * x, **options), 6).energies for sign in (1, -1)]
    field = lambda x: jnp.where(x > 0, 9 * x + 4, -7.0) * SX + 100 * x * x * ONE  # noqa: E731
    found = solve(Schrodinger(lambda x: x * x * ONE + x * SX, vector_potential=field, **options), 6)
    assert_levels(found, np.sort(np.concatenate(apart))[:6], slack=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("field", [lambda x: x * SX, lambda x: 3 * jnp.sin(2 * x) * SX])
def test_a_gauge_of_spins_may_grow_or_oscillate_for_ever(field):
    assert_levels(solve(Schrodinger(lambda x: well(x) * ONE, vector_potential=field), 4), [-4.5, -4.5, -2, -2])


def test_a_gauge_of_spins_that_swamps_the_tail_asks_for_a_domain():
    options = {"potential": lambda x: well(x) * ONE, "vector_potential": lambda x: x**3 / 9 * SY}
    with pytest.raises(lsf.SolveError, match="set `domain`"):
        solve(Schrodinger(**options), 2)
    assert_levels(solve(Schrodinger(**options, domain=(-7, 7)), 2), [-4.5, -4.5])


@pytest.mark.slow
def test_a_field_that_turns_with_its_gauge_binds_no_state_of_the_continuum():
    """In the gauge that has no A the Zeeman term is constant, and the continuum starts at -0.3."""

    def potential(x):
        return well(x) * ONE + 0.3 * (jnp.cos(2 * x) * SZ + jnp.sin(2 * x) * SY)

    with pytest.warns(lsf.ConvergenceWarning, match="keeps oscillating"):
        found = solve(Schrodinger(potential, vector_potential=lambda x: SX), "bound")
    assert_levels(found, [-4.8, -4.2, -2.3, -1.7, -0.8])


def test_a_far_well_that_only_the_slope_of_a_coupling_makes_is_found():
    problem = Schrodinger(lambda x: well(x), momentum_coupling=lambda x: 20j * jnp.tanh(x - 200))
    assert_levels(solve(problem, "bound"), [-8, -4.5, -4.5, -2, -2, -0.5, -0.5])


def test_no_level_of_a_channel_with_short_waves_is_missed():
    shifted = Schrodinger(
        lambda x: x * x / 2 * np.eye(3) + np.diag([0, 0.2, 0.1]), vector_potential=lambda x: np.diag([-60.0, 0, 60])
    )
    assert_levels(solve(shifted, 4), [0.5, 0.6, 0.7, 1.5])
    heavy = Schrodinger(lambda x: x * x / 2 * ONE + np.diag([0, 0.483]), mass=(1.0, 1e4))
    assert_levels(solve(heavy, 4), [0.488, 0.498, 0.5, 0.508])


def test_a_mesh_that_cannot_hold_the_waves_of_a_channel_says_so():
    def shifted(k):
        return Schrodinger(lambda x: x * x / 2 * np.eye(3), vector_potential=lambda x: k * np.diag([-1.0, 0, 1]))

    with pytest.warns(lsf.ConvergenceWarning, match="left this mesh"):
        assert not solve(shifted(60.0), 3, mesh=solve(shifted(0.1), 3).mesh).converged.any()


def test_windows_and_ranges():
    spin_orbit = Schrodinger(lambda x: x * x / 2 * ONE + 0.2 * SY, momentum_coupling=lambda x: 2 * SY)
    exact = np.sort(np.add.outer(np.arange(40) + 0.5 - 2, [-0.2, 0.2]).ravel())
    assert_levels(solve(spin_orbit, range(50, 53)), exact[50:53])
    assert_levels(solve(spin_orbit, window=(3.0, 5.0)), exact[(exact > 3) & (exact < 5)])


@pytest.mark.slow
def test_the_continuum_starts_at_the_bottom_of_the_band():
    """The coupling lowers all by 1/2. What lies between there and zero is not bound."""
    problem = Schrodinger(lambda x: well(x) * ONE, momentum_coupling=lambda x: SY)
    assert_levels(solve(problem, "bound"), np.repeat([-5, -2.5, -1], 2))
    with pytest.warns(lsf.ConvergenceWarning, match="Only 6 of the 8"):
        solve(problem, 8)


@pytest.mark.parametrize(("zeeman", "tilt"), [(0.3, 0.0), (2.0, 0.0), (0.3, 1e-3), (0.3, -1e-3)])
def test_a_delta_under_a_spin_orbit_band(zeeman, tilt):
    """Its levels are where 1 / g is an eigenvalue of the Green's function at the origin."""
    V = zeeman * SZ + tilt * SY
    t, weights = special.roots_legendre(2000)
    k, dk = np.tan(pi * t / 2), weights * pi / 2 / np.cos(pi * t / 2) ** 2
    bands, vectors = np.linalg.eigh(k[:, None, None] ** 2 / 2 * ONE + k[:, None, None] * SY + V)

    def mismatch(E, which):
        green = np.einsum("kan,kn,kbn->ab", vectors, dk[:, None] / (bands - E), vectors.conj()) / (2 * pi)
        return np.linalg.eigvalsh(green)[which] - 1 / 0.8

    top = bands.min() - 1e-3
    exact = [optimize.brentq(mismatch, -9, top, (i,), xtol=1e-14) for i in (1, 0) if mismatch(top, i) > 0]
    found = solve(Schrodinger(lambda x: V, momentum_coupling=lambda x: SY, deltas=[(0.0, -0.8)]), "bound")
    assert_levels(found, exact, slack=1e-11)


def test_a_level_whose_tail_has_too_many_waves_for_the_mesh_is_not_lost_in_silence():
    problem = Schrodinger(lambda x: 0 * ONE, momentum_coupling=lambda x: SX, deltas=[(0.0, -1e-3)])
    with pytest.warns(lsf.ConvergenceWarning, match="too weakly bound"):
        solve(problem, "bound", max_N=1024)


def test_masses_that_jump_match_the_flux_of_each_channel():
    def alone(inside, outside):
        def mismatch(E):
            k, kappa = (2 * inside * E) ** 0.5, (2 * outside * (1 - E)) ** 0.5
            return k / inside * np.tan(k) - kappa / outside

        return optimize.brentq(mismatch, 1e-9, min(1, pi**2 / 8 / inside - 1e-9), xtol=1e-15)

    problem = Schrodinger(
        lambda x: jnp.where(abs(x) < 1, 0.0, 1.0) * ONE,
        mass=lambda x: turned(jnp.where(abs(x) < 1, jnp.array([0.5, 1.1]), jnp.array([2.0, 0.3]))),
    )
    assert_levels(solve(problem, "bound"), sorted([alone(0.5, 2.0), alone(1.1, 0.3)]))


def test_tables():
    x = np.linspace(0, 2 * pi, 30)
    table = lsf.tabulated(x, 1 + np.sin(x) ** 2 * x, degree=1)
    mean = np.trapezoid(1 + np.sin(x) ** 2 * x, x) / (2 * pi)
    ring = Schrodinger(lambda x: 0.0, domain=(0, 2 * pi), boundary="periodic", vector_potential=lambda x: table(x) * SX)
    assert_levels(solve(ring, 4), np.repeat(np.sort((np.arange(6) - mean) ** 2 / 2)[:2], 2))


@pytest.mark.parametrize("units", [1e-9, 1e7])
def test_any_units(units):
    """Lengths are in `units`, and energies in the square of that."""
    problem = Schrodinger(
        lambda x: x * x / 2 * ONE,
        hbar=units**2,
        mass=lambda x: turned(jnp.array([1.0, 4.0])),
        vector_potential=lambda x: turned(jnp.array([1.0, -2.0])) * jnp.where(x > 0.3 * units, units, 0.0),
    )
    assert_levels(solve(problem, 4), np.array([0.25, 0.5, 0.75, 1.25]) * units**2)


@pytest.mark.parametrize(
    ("coordinates", "ell", "mass"),
    [
        ("polar", (0, 1), 1.0),
        ("polar", (0.3, 1.3), (3.0, 1.0)),
        ("polar", (0.3, 1.3), (1.0, 3.0)),
        ("spherical", (0, 2), (1.0, 3.0)),
        (None, (0, 2), 1.0),
        (None, (-0.5, 0.5), (3.0, 1.0)),
        (None, -0.5, (1.0, 3.0)),
    ],
)
def test_radial_channels(coordinates, ell, mass):
    found = solve(Schrodinger(lambda r: r * r / 2 * ONE, ell=ell, mass=mass, coordinates=coordinates), 5)
    lowest = np.add(ell, 1 if coordinates == "polar" else 1.5) + np.zeros(2)
    assert_levels(found, np.sort(((lowest + 2 * np.arange(5)[:, None]) / np.sqrt(mass)).ravel())[:5])


def disk_level(m, inside, outside, wall):
    """The lowest level of a disk of radius 2 with no potential, whose mass changes at r = 1."""

    def mismatch(E):
        k, q = (2 * inside * E) ** 0.5, (2 * outside * E) ** 0.5
        a, b = (special.jv(m, 2 * q), special.yv(m, 2 * q)) if wall else (special.jvp(m, 2 * q), special.yvp(m, 2 * q))
        value, slope = b * special.jv(m, q) - a * special.yv(m, q), b * special.jvp(m, q) - a * special.yvp(m, q)
        return k / inside * special.jvp(m, k) * value - q / outside * slope * special.jv(m, k)

    trials = np.geomspace(1e-4, 5, 200)
    first = np.flatnonzero(np.diff(np.sign([mismatch(E) for E in trials])))[0]
    return optimize.brentq(mismatch, *trials[first : first + 2], xtol=1e-16)


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann"])
def test_a_step_in_the_mass_beside_a_power_that_is_factored_out(boundary):
    options = {"coordinates": "polar", "ell": 0.3, "domain": (0, 2), "boundary": boundary}
    exact = [disk_level(0.3, *masses, wall=boundary == "dirichlet") for masses in ((1.0, 2.0), (1.5, 0.7))]
    assert_levels(solve(Schrodinger(lambda r: 0.0, mass=lambda r: jnp.where(r < 1, 1.0, 2.0), **options), 1), exact[:1])
    mass = lambda r: turned(jnp.where(r < 1, jnp.array([1.0, 1.5]), jnp.array([2.0, 0.7])))  # noqa: E731
    assert_levels(solve(Schrodinger(lambda r: 0 * ONE, mass=mass, **options), 2), sorted(exact))


def test_masses_that_vary_smoothly_at_a_critical_end():
    masses = [lambda r: 1 + r, lambda r: 3 / (1 + r * r)]
    options = {"coordinates": "spherical", "ell": -0.5, "domain": (0, 3), "boundary": lsf.Robin(1.0, 2.0)}
    apart = [solve(Schrodinger(lambda r: r, mass=mass, **options), 4, rtol=1e-12).energies for mass in masses]
    mass = lambda r: turned(jnp.array([one(r) for one in masses]))  # noqa: E731
    field = lambda r: turned(jnp.array([2 + r, -1.0]))  # noqa: E731
    found = solve(Schrodinger(lambda r: r * ONE, mass=mass, vector_potential=field, **options), 4)
    assert_levels(found, np.sort(np.concatenate(apart))[:4], slack=1e-11)


def test_masses_at_two_critical_ends_away_from_the_origin():
    """Each channel's equation is Legendre's, whose lowest level is zero."""
    problem = Schrodinger(lambda x: -turned([0.5, 0.25]) / (1 - x * x) ** 2, mass=turned([1.0, 2.0]), domain=(-1, 1))
    assert_allclose(solve(problem, 2).energies, 0, atol=2e-11)


def test_radial_states_have_their_weight():
    found, r = solve(Schrodinger(lambda r: -1 / r, coordinates="spherical"), 2), np.array([0.0, 1.0, 3.0])
    assert_levels(found, [-0.5, -0.125])
    assert_allclose(found.wavefunctions(r)[0], 2 * np.exp(-r), atol=1e-7)
    assert_allclose(np.diag(found.matrix_elements(lambda r: r)), [1.5, 6], rtol=1e-8)
    assert_allclose(np.diag(found.matrix_elements(lambda r: 1 / r**2)), [2, 0.25], rtol=1e-7)


def test_a_radial_shell_and_a_robin_end_act_on_the_radial_function():
    """With u = r R, the condition R + 2 p R' = 0 at r = 2 is u / 2 + 2 p u' = 0."""
    options = {"domain": (0, 2), "deltas": [(0.7, -1.0)]}
    exact = solve(Schrodinger(jnp.sin, boundary=("dirichlet", lsf.Robin(0.5, 2.0)), **options), 3).energies
    radial = Schrodinger(jnp.sin, coordinates="spherical", boundary=lsf.Robin(1.0, 2.0), **options)
    assert_levels(solve(radial, 3), exact, slack=1e-10)


def test_a_plain_ell_with_a_mass_that_varies_keeps_its_equation_and_warns():
    def mass(r):
        return 1 + r * r / 10

    with pytest.warns(lsf.ConvergenceWarning, match="coordinates='spherical'") as caught:
        found = solve(Schrodinger(jnp.square, mass=mass, ell=1), 3)
    assert len(caught) == 1
    written_out = Schrodinger(lambda r: r * r + 1 / (mass(r) * r * r), mass=mass, domain=(0, inf))
    assert_levels(found, solve(written_out, 3).energies, slack=1e-10)


def barrier(r):
    return 7.5 * r * r * jnp.exp(-r)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("coordinates", "ell", "plain"), [("spherical", 0, 0), ("spherical", 1, 1), ("polar", 0.3, -0.2)]
)
def test_resonances_in_radial_coordinates(coordinates, ell, plain):
    exact = lsf.resonances(Schrodinger(barrier, ell=plain, domain=(0, inf)), (2.5, 5.5), max_width=1)
    found = lsf.resonances(Schrodinger(barrier, ell=ell, coordinates=coordinates), (2.5, 5.5), max_width=1)
    assert len(exact.energies)
    assert_levels(found, exact.energies, slack=1e-9)


@pytest.mark.slow
def test_resonances_with_one_ell_a_channel():
    def poles(problem):
        return lsf.resonances(problem, (3, 5), max_width=2)

    exact = poles(Schrodinger(lambda r: barrier(r) * (ONE + 0.1 * SX) + np.diag([0, 1.0]) / r**2, domain=(0, inf)))
    found = poles(Schrodinger(lambda r: barrier(r) * (ONE + 0.1 * SX), ell=(0, 1), coordinates="spherical"))
    assert len(exact.energies)
    assert_levels(found, exact.energies, slack=1e-9)


@pytest.mark.parametrize(("ell", "shape"), [(1, 1.0), ((0, 1), ONE)])
def test_a_complex_potential_in_radial_coordinates(ell, shape):
    found = solve(Schrodinger(lambda r: (1 + 1j) * r * r / 2 * shape, ell=ell, coordinates="polar"), 3)
    assert_levels(found, np.sort(np.add.outer(np.add(ell, 1), [0, 2, 4]).ravel())[:3] * (1 + 1j) ** 0.5)


def spins(x):
    return x * x * ONE


TERMS = {
    "a vector_potential": {"vector_potential": jnp.sin},
    "a momentum_coupling": {"momentum_coupling": lambda x: SX},
    "a mass that differs between channels": {"mass": (1.0, 2.0)},
    "coordinates": {"coordinates": "polar"},
}


@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize(
    "call",
    [
        lambda problem: solve(problem, N=20),
        lambda problem: solve(problem, N=20, L="auto"),
        lambda problem: solve(problem, mesh=solve(Schrodinger(spins, domain=problem.domain), N=20).mesh),
        lambda problem: lsf.hamiltonian(problem, 20, 3.0, center=None),
        lambda problem: lsf.trace(problem, 20, 3.0, center=None),
        lambda problem: lsf.pms_length(problem, 20, center=None),
        lambda problem: lsf.optimize_length(problem, 20),
    ],
)
def test_the_uniform_mesh_refuses_by_name(term, call):
    with pytest.raises(ValueError, match=f"cannot take {term}"):
        call(Schrodinger(spins, **TERMS[term]))


def test_the_uniform_mesh_takes_one_ell_a_channel():
    def matrix(potential, ell):
        return lsf.hamiltonian(Schrodinger(potential, ell=ell, domain=(0, inf)), 8, 3.0, center=None)

    both = matrix(spins, (0, 2))
    assert_allclose([both[:7, :7], both[7:, 7:]], [matrix(jnp.square, 0), matrix(jnp.square, 2)], rtol=1e-14)


@pytest.mark.parametrize("term", list(TERMS)[:3])
def test_complex_levels_refuse_by_name(term):
    with pytest.raises(ValueError, match=f"resonances cannot take {term}"):
        lsf.resonances(Schrodinger(lambda x: -well(x) * ONE, **TERMS[term]), (1, 7))
    for potential in (lambda x: (1 + 1j) * x * x, lambda x: (1 + 1j) * spins(x)):
        with pytest.raises(ValueError, match=f"complex potential cannot take {term}|plain number"):
            solve(Schrodinger(potential, **TERMS[term]))


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("mass must be positive", {"mass": (1.0, -1.0)}),
        ("mass must be positive", {"mass": ONE + 2 * SX}),
        ("mass must be positive.*Hermitian", {"mass": np.array([[1, 0.1], [0, 1]])}),
        ("mass must be positive.*at x =", {"mass": lambda x: ONE + 2 * SX}),
        ("mass must be positive.*at x =", {"mass": lambda x: jnp.array([1.0, x])}),
        ("mass must be positive.*at x =", {"mass": lambda x: ONE + x * SX}),
        ("mass must be positive.*at x =", {"mass": lambda x: jnp.array([[1, 0.1], [0, 1]])}),
        ("vector_potential must be real, or a Hermitian", {"vector_potential": lambda x: 1j * SX}),
        ("vector_potential must be real, or a Hermitian", {"vector_potential": lambda x: 1j * (x < 0) * ONE}),
        ("vector_potential must return a real number", {"vector_potential": lambda x: 1j * x}),
        ("vector_potential must be a function", {"vector_potential": 0.3}),
        ("momentum_coupling must return one number", {"momentum_coupling": lambda x: jnp.ones(2)}),
        ("same number of channels.*mass has 3", {"mass": np.ones(3)}),
        ("same number of channels.*ell has 3", {"ell": (0, 1, 2)}),
        ("same number of channels.*momentum_coupling has 3", {"momentum_coupling": lambda x: np.eye(3)}),
        ("ell must be", {"ell": (0, -1)}),
        ("ell must be", {"ell": -0.5, "coordinates": "polar"}),
        ("coordinates.*'polar'", {"coordinates": "cylindrical"}),
        ("radius", {"coordinates": "polar", "domain": (0, 1), "boundary": "periodic"}),
    ],
)
def test_bad_input(message, options):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(Schrodinger(spins, **options), 2)


def test_a_potential_that_is_not_hermitian_or_a_field_that_is_undefined():
    with pytest.raises(ValueError, match="Hermitian"):
        solve(Schrodinger(lambda x: spins(x) + np.array([[0, 1], [0, 0]]), mass=(1.0, 2.0)))
    with pytest.raises(lsf.SolveError, match="NaN"):
        solve(Schrodinger(jnp.square, vector_potential=jnp.sqrt))


@pytest.mark.slow
def test_a_bad_member_of_a_batch_fails_alone():
    def problem(mixing):
        return Schrodinger(spins, mass=lambda x: ONE + mixing * SX)

    mesh = solve(problem(0.5), 2).mesh
    found = jax.vmap(lambda mixing: solve(problem(mixing), 2, mesh=mesh))(np.array([0.5, 1.5]))
    assert found.status.tolist() == [0, lsf.Status.INVALID_INPUT]
    assert_allclose(found.energies, [[3**-0.5, 1], [np.nan] * 2], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_errors_are_honest_for_random_gauges_places_and_scales(seed):
    """Two oscillators of different masses, in a turned basis, each with a gauge and a coupling of its own."""
    dice = np.random.default_rng(seed)
    length, energy = 10 ** dice.uniform(-3, 3, 2)
    place, masses, offsets = dice.normal() * 5 * length, 10 ** dice.uniform(-1, 1, 2), dice.uniform(0, 2, 2)
    heights, ripples, steps, couplings = dice.normal(size=(4, 2)) * np.array([[4], [3], [3], [1]])
    common, hbar, rtol = 10 ** dice.uniform(0, 3), length * energy**0.5, 10 ** dice.uniform(-11, -4)

    def field(x):
        t = (x - place) / length
        own = heights * jnp.sin(ripples * t) + steps * (t > offsets[0])
        return energy**0.5 * turned(own + common * jnp.cos(3 * t) * t)

    problem = Schrodinger(
        lambda x: energy * turned(((x - place) / length) ** 2 / 2 + offsets),
        mass=turned(masses),
        hbar=hbar,
        vector_potential=field,
        momentum_coupling=lambda x: energy**0.5 * turned(couplings),
    )
    exact = (np.arange(6)[:, None] + 0.5) / masses**0.5 + offsets - masses * couplings**2 / 2
    found = solve(problem, 6, rtol=rtol)
    assert found.converged.all()
    assert np.all(abs(found.energies - energy * np.sort(exact.ravel())[:6]) <= found.errors + 1e-14 * energy)

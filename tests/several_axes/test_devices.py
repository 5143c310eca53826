"""Levels and states with edges, masses, magnetic fields and curvilinear coordinates."""

import contextlib
import math

import devices
import disguises
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from bowls import assert_calibrated, sums
from devices import CASES, CURVED, SIGMA_X, SIGMA_Y
from numpy.testing import assert_allclose
from reference import assert_honest, slow_unless
from scipy import special

import lsfjax as lsf
from lsfjax import Robin, Schrodinger, SchrodingerND

inf, pi, slow = np.inf, np.pi, pytest.mark.slow
QUICK = {"Fock-Darwin, Landau's gauge", "ring with flux", "disk", "H2+, pi", "Rashba and Zeeman", "mass tensor"}


def assert_right(problem, exact, rtol=1e-8, **options):
    spectrum = lsf.solve(problem, len(exact), rtol=rtol, **options)
    assert spectrum.converged.all()
    assert_honest(spectrum, exact, 12)
    return spectrum


@pytest.mark.parametrize("name", slow_unless(QUICK, CASES))
def test_known_problems_untuned(name):
    problem, exact, digits, accuracy, rows = CASES[name]
    with pytest.warns(lsf.ConvergenceWarning, match="curved") if accuracy == CURVED else contextlib.nullcontext():
        spectrum = lsf.solve(problem(), range(rows[0], rows[-1] + 1) if rows else len(exact))
    assert spectrum.converged.all() or accuracy == CURVED
    assert_honest(spectrum, exact, digits)
    assert_allclose(spectrum.energies, exact, rtol=accuracy, atol=1e-10)


@slow
def test_long_tails_get_elements():
    spectrum = assert_right(devices.soft_coulomb(), devices.soft_coulomb_levels(), None)
    assert spectrum.mesh.kind == "elements" and max(spectrum.mesh.N) < 150


def test_a_smooth_well_keeps_the_papers_mesh():
    well = SchrodingerND(lambda x, y: jnp.hypot(1, x) ** 3 + jnp.hypot(2, y) ** 4, dims=2)
    assert lsf.solve(well, 2, rtol=1e-6).mesh.kind == "uniform"


KINDS = ["in_a_field", "through_a_map", "off_center", "with_steps", "with_a_pole", "with_a_curved_wall"]


@pytest.mark.parametrize(
    ("kind", "count"), [("off_center", 2), *(pytest.param(kind, 12, marks=slow) for kind in KINDS)]
)
def test_errors_are_honest_in_random_gauges_and_maps(kind, count):
    rng, solves = np.random.default_rng(count), []
    for _ in range(count):
        problem, exact = getattr(disguises, kind)(rng)
        exponents = (-3.5, -2) if kind == "with_a_curved_wall" else (-9, -4)
        solves.append((lsf.solve(problem, len(exact), rtol=10 ** rng.uniform(*exponents)), exact))
        assert solves[-1][0].converged.all()
    assert_calibrated(solves)


ENDS = {
    "Neumann": {"domain": (0, 2), "boundary": "neumann"},
    "Robin": {"domain": (-1, 1), "boundary": (Robin(2.0, 1.0), Robin(1.0, 3.0))},
    "an attractive end": {"domain": (0, inf), "boundary": Robin(1.5, 1.0)},
    "antiperiodic": {"domain": (0, 3), "boundary": "antiperiodic"},
    "a listed pole": {"domain": (-inf, inf), "breakpoints": (0.3,)},
    "a Bloch cell with a step": {"domain": (0, 3), "boundary": lsf.Bloch(0.4)},
}


@pytest.mark.parametrize("name", slow_unless({"Robin", "a Bloch cell with a step"}, ENDS))
def test_an_axis_takes_what_a_line_takes(name):
    def V(x):
        if "pole" in name:
            return x * x - abs(x - 0.3) ** -0.25
        return jnp.where(x < 1, 0.0, 4.0) if "step" in name else x * x / 4 if "end" in name else jnp.cos(2 * pi * x / 3)

    end = ENDS[name]
    problem = SchrodingerND(
        lambda x, y: V(x) + y * y,
        domain=[end["domain"], (-inf, inf)],
        boundary=[end.get("boundary", "dirichlet"), "dirichlet"],
        breakpoints=[end.get("breakpoints", ()), ()],
    )
    assert_right(problem, sums([lsf.solve(Schrodinger(V, **end), 6).energies, 2**0.5 * (np.arange(6) + 0.5)]), 1e-6)


def test_a_mass_that_varies_along_each_axis():
    masses = (lambda x: 1 + x * x / 2), (lambda y: jnp.where(y > 0.2, 2.0, 0.7))
    apart = [lsf.solve(Schrodinger(jnp.square, mass=mass), 6).energies for mass in masses]
    assert_right(
        SchrodingerND(lambda x, y: x * x + y * y, dims=2, mass=lambda x, y: (masses[0](x), masses[1](y))),
        sums(apart),
        1e-6,
    )


@slow
def test_spin_orbit_coupling_in_a_dot():
    """Rashba's and Dresselhaus's terms of equal strength are a pure gauge, which lowers each level by 2 m alpha^2."""
    coupling = 0.4 * (SIGMA_X - SIGMA_Y)
    dot = SchrodingerND(lambda x, y: (x * x + y * y) / 2, dims=2, momentum_coupling=lambda x, y: (coupling, coupling))
    assert_right(dot, np.array([1.0, 1, 2, 2, 2, 2]) - 2 * 0.4**2)


@slow
def test_rashbas_term_in_a_field():
    """A free gas has the Landau levels of Bychkov and Rashba."""
    B, alpha = 2.0, 0.7
    gas = SchrodingerND(
        lambda x, y: 0.0,
        dims=2,
        vector_potential=lambda x, y: (-B * y / 2, B * x / 2),
        momentum_coupling=lambda x, y: (-alpha * SIGMA_Y, alpha * SIGMA_X),
    )
    with pytest.warns(lsf.ConvergenceWarning) as caught:
        spectrum = lsf.solve(gas, 1, rtol=1e-6)
    assert any("infinitely degenerate" in str(one.message) for one in caught)
    assert spectrum.energies[0] == pytest.approx(B - np.sqrt(B * B / 4 + 2 * B * alpha**2), abs=1e-5)


def test_free_landau_levels_are_called_degenerate():
    gas = SchrodingerND(lambda x, y: 0.0, dims=2, vector_potential=lambda x, y: (0, 3 * x))
    with pytest.warns(lsf.ConvergenceWarning) as caught:
        spectrum = lsf.solve(gas, 2, rtol=1e-4)
    assert any("at 1.5, which is infinitely degenerate" in str(one.message) for one in caught)
    assert not spectrum.converged.any()


@slow
def test_a_field_confines_where_the_potential_does_not():
    trap = SchrodingerND(
        lambda x, y: 0.0, dims=2, vector_potential=lambda x, y: jnp.stack([-y, x]) * (1 + x * x + y * y)
    )
    radial = [Schrodinger(lambda r, m=m: (m / r - r - r**3) ** 2 / 2, coordinates="polar") for m in range(-1, 6)]
    assert_right(trap, np.sort([lsf.solve(one, 1).energies[0] for one in radial])[:3], 1e-6)


@slow
def test_a_well_in_a_field_has_levels_below_the_landau_level():
    def well(r):
        return -3 * jnp.exp(-r * r)

    problem = SchrodingerND(lambda x, y: well(jnp.hypot(x, y)), dims=2, vector_potential=lambda x, y: (0, x))
    radial = [Schrodinger(lambda r, m=m: well(r) + (m / r - r / 2) ** 2 / 2, coordinates="polar") for m in range(3)]
    assert_right(problem, [lsf.solve(one, 1).energies[0] for one in radial], 1e-6)


@slow
@pytest.mark.parametrize("coordinates", ["cylindrical", "spherical"])
def test_three_curvilinear_axes(coordinates):
    def potential(r, second, third):
        return (r * r + third**2) / 2 if coordinates == "cylindrical" else r * r / 2

    spectrum = assert_right(SchrodingerND(potential, dims=3, coordinates=coordinates), [1.5, 2.5, 2.5, 2.5], 1e-6)
    assert spectrum.matrix_elements(potential)[0, 0] == pytest.approx(0.75, rel=1e-4)


@slow
def test_a_box_in_space_with_steps():
    def potential(*x):
        return sum(jnp.where(abs(one) < half, 0.0, 60.0) for one, half in zip(x, (1, 1.1, 1.3), strict=True))

    ladders = [disguises.square_well_levels(half, 60.0) for half in (1, 1.1, 1.3)]
    assert_right(SchrodingerND(potential, dims=3, mass=0.5), sums(ladders)[:2], 1e-5)


@slow
def test_a_triangle_as_a_collapsed_square():
    """Its metric is far from separable, and one of its four sides is a point."""
    triangle = SchrodingerND(lambda u, v: 0.0, domain=[(0, pi), (0, 1)], coordinates=lambda u, v: (u, u * v), mass=0.5)
    assert_right(triangle, [5, 10, 13, 17])


def test_states_of_a_disk_are_normalized_over_its_area():
    spectrum, r, zero = lsf.solve(devices.disk(), 3), np.array([0.0, 0.3, 0.9]), special.jn_zeros(0, 1)[0]
    assert_allclose(spectrum.wavefunctions(r, 1.0)[0], special.j0(zero * r) / special.j1(zero) / pi**0.5, atol=1e-6)
    assert spectrum.matrix_elements(lambda r, phi: r * r)[0, 0] == pytest.approx(1 / 3 - 2 / 3 / zero**2, rel=1e-8)
    assert_allclose(spectrum.overlaps(spectrum), np.eye(3), atol=1e-9)
    angular_momentum = -1j * spectrum.matrix_elements(1, derivative=(0, 1))
    assert_allclose(np.linalg.eigvalsh(angular_momentum), [-1, 0, 1], atol=1e-8)


def test_states_are_in_the_users_gauge():
    x, y = np.array([0.3, -1.0]), np.array([0.5, 0.8])
    symmetric, landau = (lsf.solve(devices.fock_darwin(gauge=gauge), 2, rtol=1e-8) for gauge in (0.5, 0.0))
    ratios = landau.wavefunctions(x, y) / symmetric.wavefunctions(x, y) * np.exp(0.5j * x * y)[None]
    assert_allclose(ratios[:, 0], ratios[:, 1], rtol=1e-4)
    # The velocity is p - A, and it is also i [H, y].
    velocity = -1j * landau.matrix_elements(1, derivative=(0, 1)) + landau.matrix_elements(lambda x, y: x)
    gaps = np.subtract.outer(landau.energies, landau.energies)
    assert_allclose(velocity, 1j * gaps * landau.matrix_elements(lambda x, y: y), atol=1e-6)


def test_the_charges_of_a_qubit():
    qubit = SchrodingerND(
        lambda t, x: -12 * jnp.cos(t) * jnp.cos(x) + 0.38 * x * x,
        domain=[(0, 2 * pi), (-inf, inf)],
        boundary=["periodic", "dirichlet"],
        mass=(0.5 / 0.368, 0.5 / 4.56),
    )
    spectrum = lsf.solve(qubit, 6)
    along_t, along_x = (abs(spectrum.matrix_elements(1, derivative=order)[0]) for order in [(1, 0), (0, 1)])
    known = devices.known("zero_pi_charges", "|<0|d/dt|1>|", "|<0|d/dt|5>|", "|<0|d/dx|3>|")
    assert_allclose([along_t[1], along_t[5], along_x[3]], known, atol=1e-8)


@slow
def test_edges_that_plain_python_hides():
    def potential(x, y):
        return (0.0 if abs(x - 0.2) < 1 else 50.0) + math.pow(y, 2)

    ladders = disguises.square_well_levels(1.0, 50.0), 2 * np.arange(3) + 1.0
    assert_right(SchrodingerND(potential, dims=2, mass=0.5), sums(ladders)[:3], 1e-6)


@slow
def test_all_bound_levels_of_a_fibre():
    assert_honest(lsf.solve(devices.fibre("polar"), "bound", rtol=1e-6), CASES["fibre, polar"].exact)


@slow
def test_a_crossing_of_waveguides_binds_one_state():
    """Schult, Ravenhall and Wyld found it at 0.66 of the threshold."""
    cross = SchrodingerND(lambda x, y: jnp.where((abs(x - 40) < 0.5) | (abs(y + 11) < 0.5), 0, inf), dims=2, mass=0.5)
    assert_allclose(lsf.solve(cross, "bound", rtol=1e-4).energies / pi**2, [0.66], atol=0.005)


@slow
def test_a_heavy_mass_between_walls_is_a_well():
    def across(x):
        return 1 / (1 - 6 / pi**2 / jnp.cosh(x - 30) ** 2)

    strip = SchrodingerND(lambda x, y: 0.0, mass=lambda x, y: (1.0, across(x)), domain=[(-inf, inf), (0, 1)])
    assert_right(strip, pi**2 / 2 - np.array([2, 0.5]), 1e-5)


@slow
@pytest.mark.parametrize("term", ["mass", "potential"])
def test_a_thin_smooth_layer_is_seen(term):
    def layer(x):
        return 1 + 300 * jnp.exp(-(((x - 0.371) / 3e-4) ** 2))

    mass, V = (layer, lambda x: 0.0) if term == "mass" else (lambda x: 1.0, layer)
    box = SchrodingerND(lambda x, y: V(x), mass=lambda x, y: (mass(x), 1.0), domain=[(0, 1), (0, 1)])
    assert_right(box, lsf.solve(Schrodinger(V, mass=mass, domain=(0, 1)), 1).energies + pi**2 / 2, 1e-5)


def test_a_thin_wall_parts_two_rooms():
    box = SchrodingerND(lambda x, y: jnp.where(abs(x - 0.43) < 1e-4, inf, 0.0), domain=[(0, 1), (0, 2)], mass=0.5)
    assert_right(box, sums([(pi / np.array([0.4299, 0.5699])) ** 2, (pi / 2 * np.arange(1, 5)) ** 2])[:5], 1e-6)


def test_a_small_box_is_found_from_its_center():
    box = SchrodingerND(lambda x, y: jnp.where((abs(x - 300) < 0.01) & (abs(y + 2) < 0.02), 0.0, inf), dims=2, mass=0.5)
    assert_right(box, [(pi / 0.02) ** 2 + (pi / 0.04) ** 2], 1e-6, center=(300, -2))


@slow
@pytest.mark.parametrize(("flux", "is_resolved"), [(0.3, True), (1.0, True), (0.02, False), (0.005, False)])
def test_a_flux_line_is_right_or_flagged(flux, is_resolved):
    dot = SchrodingerND(
        lambda r, phi: r * r / 2, dims=2, coordinates="polar", vector_potential=lambda r, _: (0, flux / r)
    )
    with contextlib.nullcontext() if is_resolved else pytest.warns(lsf.ConvergenceWarning, match="missed"):
        spectrum = lsf.solve(dot, 1, rtol=1e-4)
    assert_honest(spectrum, [1 + flux % 1])


def test_a_vector_potential_that_breaks_at_a_seam_gets_a_warning():
    ends = {"domain": [(0, 2), (0, 5)], "boundary": ["dirichlet", "periodic"]}
    with pytest.warns(lsf.ConvergenceWarning, match="not periodic along axis 1"):
        lsf.solve(SchrodingerND(lambda x, y: 0.0, vector_potential=lambda x, y: (-y / 9, 0), **ends), 1, rtol=1e-2)


def test_overlaps_know_the_gauge_the_coordinates_and_m():
    def ground(**options):
        return lsf.solve(SchrodingerND(lambda x, y: (x * x + y * y) / 2, dims=2, **options), 1, rtol=1e-7)

    plain, revolved = ground(), ground(coordinates="cylindrical")
    for k in (2.0, 25.0):
        moving = ground(vector_potential=lambda x, y, k=k: (k, 0))
        assert abs(plain.overlaps(moving))[0, 0] == pytest.approx(np.exp(-k * k / 4), abs=1e-5)
    assert revolved.overlaps(ground(coordinates="cylindrical", m=1))[0, 0] == 0
    for one, other in [
        (plain, revolved),
        (ground(coordinates=lambda u, v: (u, v)), ground(coordinates=lambda u, v: (2 * u, v))),
    ]:
        with pytest.raises(ValueError, match="same coordinates"):
            one.overlaps(other)


def test_pictures_are_in_cartesian_space():
    for problem, width in [(devices.disk(radius=2.0), 2.0), (devices.h2_plus(), None), (devices.l_shape(), 1.0)]:
        first, second = lsf.solve(problem, 2, rtol=1e-3).plot().flat
        assert first.get_title() != second.get_title()
        assert width is None or first.get_xlim() == pytest.approx((-width, width), rel=0.01)
    plt.close("all")


def bowl(*x):
    return sum(one**2 for one in x)


def solving(**options):
    return lambda: lsf.solve(SchrodingerND(bowl, **{"dims": 2} | options), 1, rtol=1e-3)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("mass must be positive", solving(mass=lambda x, y: x * x - 1)),
        ("mass must be positive", solving(mass=lambda x, y: jnp.where(x > 1.5, -1.0, 1.0))),
        ("mass must be positive", solving(mass=[[1, 2], [2, 1]])),
        ("Hermitian", solving(mass=[[1, 0.1], [0.2, 1]])),
        ("mass must return", solving(mass=lambda x, y: jnp.ones(3))),
        ("must be real, or a Hermitian", solving(vector_potential=lambda x, y: (1j * y, x))),
        ("must be real, or a Hermitian", solving(vector_potential=lambda x, y: (np.array([[0, 1], [0, 0]]), x))),
        ("must return 2 components", solving(vector_potential=lambda x, y: (x, y, 0))),
        ("a last one along phi", solving(coordinates="cylindrical", vector_potential=lambda r, z: (0, r))),
        ("must return 2 components", solving(momentum_coupling=lambda x, y: x)),
        ("without a fold", solving(domain=[(-1, 2), (0, 1)], coordinates=lambda u, v: (u * u, v))),
        ("without a fold", solving(domain=[(-1, 2), (0, 1)], coordinates=lambda u, v: (u + v, u + v))),
        ("2 numbers or more", solving(coordinates=lambda u, v: u)),
        ("has the axes", solving(dims=3, coordinates="polar")),
        ("'polar'", solving(coordinates="elliptic")),
        ("r within", solving(domain=[(-1, 1), (0, 1)], coordinates="polar")),
        ("m needs coordinates", solving(m=1)),
        ("one number at each point", solving(coordinates="polar", mass=(1, 2))),
        ("one sequence for each", solving(breakpoints=[0.0, 1.0])),
        ("one order for each", lambda: solving()().matrix_elements(1, derivative=1)),
        ("vector_potential", lambda: lsf.hamiltonian(devices.fock_darwin(), 8, 3.0)),
        ("coordinates", lambda: lsf.trace(devices.disk(), 8, 3.0)),
        ("mass", lambda: lsf.pms_length(devices.wire(), 8)),
        ("mass tensor", lambda: lsf.solve(devices.mass_tensor(), N=20)),
    ],
)
def test_bad_input(message, call):
    with pytest.raises(ValueError, match=message):
        call()

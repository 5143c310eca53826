"""Poles with outgoing waves."""

import math
import re
import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import mpmath
import numpy as np
import pytest
import reference
from barriers import count_poles, distance_to_a_pole, layers, pole_near, random_barrier
from numpy.testing import assert_allclose
from reference import BEYOND, assert_honest, complex_values, of_kind, slope, slow_unless

import lsfjax as lsf
from lsfjax import Schrodinger, resonances

inf, slow = np.inf, pytest.mark.slow


def barrier(height=10.0):
    return Schrodinger(lambda x: height / jnp.cosh(x) ** 2, mass=0.5)


def barrier_poles(height, count):
    return (jnp.sqrt(height - 0.25) - 1j * (np.arange(count)[::-1] + 0.5)) ** 2


def bain(strength=7.5, exp=jnp.exp):
    return Schrodinger(lambda r: strength * r * r * exp(-r), domain=(0, inf))


def delta_in_a_field(field):
    return Schrodinger(lambda x: -field * x, deltas=[(0.0, -1.0)])


def delta_pole(field):
    """Where the Green's function of the field alone, which Airy functions make up, is -1 at the delta."""
    with mpmath.workdps(120):
        scale = mpmath.cbrt(2 * mpmath.mpf(field))

        def condition(E):
            z = -2 * E / scale**2
            return 2 * mpmath.pi * mpmath.airyai(z) * (mpmath.airybi(z) + 1j * mpmath.airyai(z)) - scale

        return complex(mpmath.findroot(condition, mpmath.mpc(-0.5)))


@pytest.mark.parametrize("name", of_kind("resonance"))
def test_published_problems(name):
    entry = BEYOND[name]
    exact, (low, high) = complex_values(entry), entry["window"]
    exact = exact[(exact.real > low) & (exact.real < high) & (-2 * exact.imag < entry["max_width"])]
    spectrum = resonances(reference.beyond(entry), entry["window"], max_width=entry["max_width"])
    assert spectrum.converged.all() and len(spectrum.energies) == len(exact)
    assert_honest(spectrum, exact, entry["digits"] - 1)
    assert_allclose(spectrum.widths, -2 * exact.imag, rtol=1e-6)


@pytest.mark.parametrize("seed", [*range(5), *(pytest.param(seed, marks=slow) for seed in range(5, 60))])
def test_random_barriers(seed):
    rng = np.random.default_rng(seed)
    shape, window, max_width = random_barrier(rng), (rng.uniform(0.5, 5), rng.uniform(20, 70)), rng.uniform(1, 8)
    spectrum = resonances(layers(*shape), window, max_width=max_width)
    exact = np.array([pole_near(energy, *shape) for energy in spectrum.energies])
    assert spectrum.converged.all() and len(np.unique(exact)) == len(exact) == count_poles(window, max_width, *shape)
    assert np.all(abs(spectrum.energies - exact) <= 3 * spectrum.errors)
    assert_allclose(spectrum.widths, -2 * exact.imag, rtol=1e-5)


@pytest.mark.parametrize("field", [0.2, 0.03, 0.004])
@pytest.mark.quick
def test_a_width_far_below_rounding(field):
    spectrum, exact = resonances(delta_in_a_field(field), (-1, -0.3), max_width=0.1), delta_pole(field)
    assert spectrum.converged.all()
    assert_honest(spectrum, [exact])
    assert_allclose(spectrum.widths, -2 * exact.imag, rtol=1e-5)


def test_a_width_below_the_range_of_floats_is_an_upper_limit():
    with pytest.warns(lsf.ConvergenceWarning, match="only upper limits"):
        spectrum = resonances(Schrodinger(lambda x: x * x / 2 - 1e-3 * x**3), (0, 1))
    assert not spectrum.converged[0] and 0 < spectrum.widths[0] < 1e-200


@pytest.mark.quick
def test_falling_potentials():
    assert_honest(resonances(Schrodinger(lambda x: -x * x / 2), (-1, 1), max_width=2), [-0.5j])
    mirrored = Schrodinger(lambda x: (x - 300) ** 2 / 2 + 0.1 * (x - 300) ** 3)
    assert_honest(resonances(mirrored, (0, 2.4), max_width=0.5), complex_values(BEYOND["cubic"])[:3], 12)
    with pytest.raises(lsf.SolveError, match="resonances finds"):
        lsf.solve(mirrored)


def test_bound_states_have_no_width_and_a_window_may_be_empty():
    well = Schrodinger(lambda x: (x * x / 2 - 0.8) * jnp.exp(-0.1 * x * x))
    spectrum = resonances(well, (-1, 1), max_width=0.1)
    assert_allclose(spectrum.energies[0], lsf.solve(well, 1).energies, rtol=1e-9)
    assert spectrum.widths[0] == 0 and spectrum.widths[1] == pytest.approx(1.1653e-4, rel=1e-4)  # Moiseyev's model
    empty = resonances(bain(), (1, 2), max_width=0.1)
    assert empty.energies.shape == (0,) and empty.wavefunctions(np.ones(3)).shape == (0, 3)


def test_a_singular_end_written_in_two_ways():
    def V(r):
        return 7.5 * r * r * jnp.exp(-r)

    weighted = lsf.SturmLiouville(lambda r: r / 2, lambda r: r * V(r), lambda r: r, domain=(0, inf), boundary="neumann")
    one, other = (resonances(problem, (1, 5), max_width=1) for problem in (Schrodinger(V, ell=-0.5), weighted))
    assert len(one.energies) == 1
    assert_allclose(one.energies, other.energies, rtol=1e-9)


def test_a_pole_of_the_potential_is_not_crossed():
    """A table has no continuation, so it cannot make that mistake."""

    def woods_saxon(r):
        return -50 / (1 + jnp.exp((r - 7) / 0.6))

    r = np.linspace(0, 30, 1501)
    one, other = (
        resonances(Schrodinger(V, ell=12, mass=0.5), (0.5, 8), max_width=0.5)
        for V in (woods_saxon, lsf.tabulated(r, woods_saxon(r)))
    )
    assert len(one.energies) == 1
    assert_allclose(one.energies, other.energies, rtol=1e-8)


@slow
def test_a_window_across_a_threshold():
    entry = BEYOND["sitnikov_tolstikhin"]
    spectrum = resonances(reference.beyond(entry), (6, 20), max_width=0.5)
    assert_honest(spectrum, complex_values(entry), 11)
    assert_allclose(spectrum.weights.sum(axis=1), 1, rtol=1e-9)


def test_potentials_in_numpy_and_in_plain_python():
    exact = complex_values(BEYOND["bain"])
    assert_honest(resonances(bain(exp=np.exp), (1, 6), max_width=3), exact[:2], 11)
    assert_honest(resonances(bain(exp=math.exp), (1, 6), max_width=0.1), exact[:1], 11)
    shell = Schrodinger(lambda r: 10.0 if 1 < r < 2 else 0.0, domain=(0, inf), mass=0.5)
    assert_honest(resonances(shell, (1, 20), max_width=6), complex_values(BEYOND["square_shell"])[:2], 12)
    with pytest.warns(lsf.ConvergenceWarning, match="too broad to find.*cannot be continued"):
        resonances(bain(exp=math.exp), (1, 6), max_width=3)
    with pytest.raises(ValueError, match="cannot be continued"):
        resonances(Schrodinger(lambda x: x * x / 2 - 0.1 * math.pow(x, 3)), (0, 2))


@slow
def test_broad_poles():
    assert_honest(resonances(barrier(), (0, 12), max_width=40), barrier_poles(10.0, 3))
    with pytest.warns(lsf.ConvergenceWarning, match="too broad to find"):
        resonances(barrier(), (-5, 12), max_width=50)


def test_states_and_integrals():
    spectrum, x = resonances(barrier(), (5, 12), max_width=8), np.linspace(-1, 1, 5)
    state = spectrum.wavefunctions(x)[0]
    assert_allclose(state / state[2], np.cosh(x) ** (0.5 + 1j * 9.75**0.5), rtol=1e-4)
    assert_allclose(spectrum.overlaps(spectrum), 1, rtol=1e-9)
    assert_allclose(spectrum.matrix_elements(lambda x: jnp.cosh(x) ** -2)[0], 1 - 0.5j / 9.75**0.5, rtol=1e-5)
    with pytest.warns(lsf.ConvergenceWarning, match="NaN beyond"):
        assert np.isnan(spectrum.wavefunctions(99.0))
    with pytest.warns(lsf.ConvergenceWarning, match="not analytic"):
        assert np.isnan(spectrum.matrix_elements(lambda x: jnp.abs(x - float(spectrum.mesh.L) - 0.5)))
    assert "imaginary part" in repr(spectrum) and spectrum.plot().texts[0].get_text() == "Im E = -3.1"
    plt.close("all")


def parts(energies):
    return jnp.stack([energies.real, energies.imag])


@slow
def test_derivatives_against_a_closed_form():
    def found(height):
        return parts(resonances(barrier(height), (5, 12), max_width=20).energies)

    def exact(height):
        return parts(barrier_poles(height, 2))

    assert_allclose(jax.jacrev(found)(10.0), jax.jacfwd(exact)(10.0), rtol=1e-7)
    assert_allclose(jax.jacfwd(jax.jacfwd(found))(10.0), jax.jacfwd(jax.jacfwd(exact))(10.0), atol=1e-7)


@slow
def test_the_derivative_of_a_narrow_width():
    def log_width(field):
        return jnp.log(resonances(delta_in_a_field(field), (-1, -0.3), max_width=0.1).widths[0])

    assert jax.grad(log_width)(0.01) == pytest.approx(
        slope(lambda F: np.log(-delta_pole(F).imag), 0.01, 1e-5), rel=1e-5
    )


CASES = {
    "a jump that is not listed": (
        lambda t: Schrodinger(lambda r: jnp.where((r > 1) & (r < 2 * t), 10.0, 0.0), domain=(0, inf), mass=0.5),
        (1, 20),
        6,
    ),
    "a delta": (lambda t: Schrodinger(lambda r: 0.0, domain=(0, inf), deltas=[(t, 9 * t)]), (1, 10), 1),
    "ell": (lambda t: Schrodinger(bain().potential, ell=t - 1.2, mass=t), (1, 5), 0.5),
    "a tail at zero strength": (
        lambda t: Schrodinger(lambda r: bain().potential(r) + (t - 1) / (1 + r * r), domain=(0, inf)),
        (1, 4),
        0.5,
    ),
    "channels": (lambda t: Schrodinger(lambda x: jnp.array([[x * x / 2, 0.1 * t], [0.1 * t, -t * x]])), (0, 1), 0.2),
}


@pytest.mark.parametrize("name", slow_unless([], CASES))
def test_derivatives_against_differences(name):
    family, window, max_width = CASES[name]

    def outputs(t):
        spectrum = resonances(family(t), window, max_width=max_width, rtol=1e-11)
        return parts(jnp.append(spectrum.energies, spectrum.wavefunctions(0.5).ravel()))

    assert_allclose(jax.jacfwd(outputs)(1.0), slope(outputs, 1.0, 1e-3), rtol=1e-4, atol=1e-5)


@slow
def test_jit_and_vmap():
    mesh, heights = resonances(barrier(), (5, 12), max_width=20, rtol=1e-11).mesh, np.array([9.8, 10.1, np.nan, 900])
    batch = jax.jit(jax.vmap(lambda height: resonances(barrier(height), None, mesh=mesh, rtol=1e-8)))(heights)
    assert (
        batch.converged.all(axis=1).tolist() == [True, True, False, False] and batch.status[2] == lsf.Status.NOT_FINITE
    )
    assert_allclose(batch.energies[:2], [barrier_poles(height, 2) for height in heights[:2]], rtol=1e-8)


@slow
def test_a_compiled_narrow_width_and_its_gradient():
    mesh = resonances(delta_in_a_field(0.01), (-1, -0.3), max_width=0.1).mesh

    def log_width(field):
        spectrum = resonances(delta_in_a_field(field), (-1, -0.3), mesh=mesh)
        return jnp.log(spectrum.widths[0]), spectrum.converged[0]

    (value, converged), gradient = jax.jit(jax.value_and_grad(log_width, has_aux=True))(0.0102)
    assert converged and value == pytest.approx(np.log(-2 * delta_pole(0.0102).imag), abs=1e-4)
    assert gradient == pytest.approx(slope(lambda F: np.log(-delta_pole(F).imag), 0.0102, 1e-5), rel=1e-4)
    text = jax.export.export(jax.jit(log_width), platforms=["cuda"])(0.01).mlir_module()
    assert not any(word in text for word in ("@lapack", "_callback", "lsfjax_kernels"))


def test_a_mesh_that_is_left_behind():
    mesh = resonances(delta_in_a_field(0.1), (-1, -0.3), max_width=0.1).mesh
    assert_honest(resonances(delta_in_a_field(0.101), None, mesh=mesh), [delta_pole(0.101)])
    with pytest.warns(lsf.ConvergenceWarning, match="left this mesh behind"):
        spectrum = resonances(delta_in_a_field(0.005), None, mesh=mesh)
    assert not spectrum.converged[0] and spectrum.widths[0] > -2 * delta_pole(0.005).imag


@pytest.mark.parametrize(
    ("error", "message", "call"),
    [
        (TypeError, "one coordinate", lambda: resonances(lsf.SchrodingerND(lambda x, y: x * y, dims=2), (0, 1))),
        (ValueError, "infinite end", lambda: resonances(Schrodinger(lambda x: x, domain=(0, 1)), (0, 1))),
        (ValueError, "finite ends", lambda: resonances(barrier(), (0, inf))),
        (ValueError, "max_width", lambda: resonances(barrier(), (0, 1), max_width=-1)),
        (ValueError, "infinitely many", lambda: resonances(Schrodinger(lambda r: -1 / r, domain=(0, inf)), (-1, 1))),
        (
            ValueError,
            "earlier result of resonances",
            lambda: resonances(bain(), (0, 1), mesh=lsf.solve(reference.oscillator(1.0)).mesh),
        ),
        (ValueError, "not to solve", lambda: lsf.solve(bain(), mesh=resonances(bain(), (3, 4)).mesh)),
        (ValueError, "not known under jit", lambda: jax.jit(lambda height: resonances(barrier(height), (5, 12)))(10.0)),
    ],
)
def test_bad_input(error, message, call):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.slow
def test_a_narrow_pole_behind_a_coulomb_barrier():
    """Two alpha particles, in MeV and fm. The pole is from shooting onto Whittaker's function."""

    def potential(r):
        return -122.6225 * jnp.exp(-0.22 * r * r) + 5.76 * jnp.where(r < 1.5, (3 - (r / 1.5) ** 2) / 3, 1 / r)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The window reaches poles that are too broad")
        found = lsf.resonances(lsf.Schrodinger(potential, mass=1 / 20.736, domain=(0, np.inf)), (0.01, 2), max_width=1)
    assert_allclose(found.energies, [0.1519856818 - 1.56141e-4j], atol=2e-9)


@pytest.mark.slow
@pytest.mark.parametrize("top", [1e3, 1e4])
def test_no_pole_is_missing_below_the_width_that_a_warning_names(top):
    problem = lsf.Schrodinger(lambda r: 7.5 * r * r * jnp.exp(-r), domain=(0, np.inf))
    with pytest.warns(lsf.ConvergenceWarning) as caught:
        found = lsf.resonances(problem, (1, top))
    safe = float(re.search(r"from a width of (\S+) on", str(caught[0].message))[1])
    j, turn = np.arange(1, 500), np.exp(0.85j)  # the whole axis, scaled, on a mesh of sines
    r, sines = 30 * j / 500 * turn, np.sqrt(2 / 500) * np.sin(np.pi * np.outer(j, j) / 500)
    values = np.linalg.eigvals(sines * (np.pi * j / 30 / turn) ** 2 / 2 @ sines + np.diag(7.5 * r * r * np.exp(-r)))
    widths = np.sort(-2 * values.imag[(values.real > 1) & (abs(values) < 20)])
    assert safe > 2
    assert_allclose(np.sort(found.widths[found.widths < safe]), widths[widths < safe], rtol=3e-3)


def test_a_mesh_notices_a_leak_on_its_walled_side():
    def tilted(field):
        return lsf.Schrodinger(lambda x: -1 / jnp.cosh(x) ** 2 - field * x)

    mesh = lsf.resonances(tilted(0.01), (-1, -0.3)).mesh
    with pytest.warns(lsf.ConvergenceWarning, match="left this mesh behind"):
        assert not lsf.resonances(tilted(-0.01), (-1, -0.3), mesh=mesh).converged.any()


def double_barrier(outer, at=0.0):
    edges = (at - outer, at - 1, at + 1, at + outer)
    return lsf.Schrodinger(lambda x: jnp.where((abs(x - at) > 1) & (abs(x - at) < outer), 10.0, 0.0), breakpoints=edges)


def test_layers_far_from_the_origin():
    near, far = (lsf.resonances(double_barrier(2.0, at), (0.1, 8), max_width=1) for at in (0.0, 1000.0))
    assert_allclose(far.energies, near.energies, rtol=1e-9)
    assert far.mesh.N < 2 * near.mesh.N


@pytest.mark.slow
def test_the_derivative_in_the_place_of_a_listed_jump():
    def width(outer):
        return lsf.resonances(double_barrier(outer), (0.1, 2), max_width=0.1).widths[0]

    assert_allclose(jax.grad(width)(2.0), (width(2.00001) - width(1.99999)) / 2e-5, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12, 24))
def test_random_gaussian_wells_and_barriers_against_a_scaled_axis(seed):
    rng = np.random.default_rng(seed)
    bumps = rng.uniform([-60, -2, 1], [30, 2, 2.2], (rng.integers(1, 4), 3))

    def potential(x, exp=jnp.exp):
        return sum(height * exp(-(((x - place) / width) ** 2)) for height, place, width in bumps)

    def scaled(L, angle, N=420):
        j, turn = np.arange(1, N), np.exp(1j * angle)
        sines = np.sqrt(2 / N) * np.sin(np.pi * np.outer(j, j) / N)
        kinetic = sines * (np.pi * j / (2 * L * turn)) ** 2 @ sines
        return np.linalg.eigvals(kinetic + np.diag(potential(L * (2 * j / N - 1) * turn, np.exp)))

    values, others = scaled(22, 0.32), scaled(24, 0.26)
    stable = values[(abs(values[:, None] - others).min(axis=1) < 1e-5) & (values.real < 20) & (values.imag > -1.5)]
    with warnings.catch_warnings():  # the peer lacks those too
        warnings.filterwarnings("ignore", ".*(too broad to find|ill conditioned)")
        found = lsf.resonances(lsf.Schrodinger(potential, mass=0.5), (-200, 20), max_width=3)
    assert np.all(abs(stable[:, None] - np.asarray(found.energies)).min(axis=1, initial=np.inf) < 1e-4)
    assert np.all(found.errors < 1e-5) and np.all(abs(np.diff(np.asarray(found.energies))) > 1e-9)
    for pole in np.asarray(found.energies):
        assert distance_to_a_pole(lambda z: potential(z, np.exp), pole) < 1e-5


WASHBOARD = [-142.154131033307 - 0.001723935003j, -138.329232232547 - 0.208255626663j]
"""From a contour that rises to a height of 0.3 and then runs parallel to the axis."""


@pytest.mark.parametrize(
    ("center", "scale", "domain"), [(0.0, 1.0, (-2, inf)), pytest.param(37.0, -0.02, (-inf, inf), marks=slow)]
)
def test_a_potential_that_ripples_all_the_way_down(center, scale, domain):
    def washboard(x):
        return -100 * (jnp.cos((x - center) / scale) + 0.9 * (x - center) / scale)

    spectrum = resonances(Schrodinger(washboard, domain=domain, mass=2 / scale**2), (-145, -137), max_width=1)
    assert spectrum.converged.all()
    assert_honest(spectrum, WASHBOARD, 13)


@pytest.mark.parametrize(("radius", "core"), [(10.0, 1.7), pytest.param(6.0, 2.1, marks=slow)])
def test_a_bent_waveguide_whose_potential_falls_exponentially(radius, core):
    k, cladding, edges = 2 * np.pi / 1.55, 1.45, (radius - 0.5, radius + 0.5)

    def potential(u):
        r = radius * jnp.exp(u / radius)
        return -((k * jnp.where((r > edges[0]) & (r < edges[1]), core, cladding) * r / radius) ** 2)

    def mismatch(E):
        def wave(kind, n, r):
            order = mpmath.sqrt(-E) * radius
            return [kind(order, k * n * r), n * (kind(order - 1, k * n * r) - kind(order + 1, k * n * r))]

        def ratio(outer, r):
            J, Y = wave(mpmath.besselj, core, r), wave(mpmath.bessely, core, r)
            return (J[0] * outer[1] - J[1] * outer[0]) / (Y[0] * outer[1] - Y[1] * outer[0])

        inside, outside = wave(mpmath.besselj, cladding, edges[0]), wave(mpmath.hankel1, cladding, edges[1])
        return ratio(inside, edges[0]) - ratio(outside, edges[1])

    top = -((k * core) ** 2)
    spectrum = resonances(Schrodinger(potential, mass=0.5), (1.2 * top, 0.85 * top), max_width=1)
    assert spectrum.converged.all() and len(spectrum.energies) == 1
    with mpmath.workdps(30):
        pole = complex(spectrum.energies[0])
        assert_honest(spectrum, [complex(mpmath.findroot(mismatch, (pole, pole + 1e-6)))])


@pytest.mark.parametrize("seed", [0, 1, 2, *(pytest.param(seed, marks=slow) for seed in range(3, 24))])
def test_an_exponential_fall_at_any_place_and_scale(seed):
    rng = np.random.default_rng(seed)
    center, scale = rng.uniform(-1000, 1000), rng.choice([-1, 1]) * 10 ** rng.uniform(-6, 4)

    def potential(x):
        return -8 * jnp.exp(-((x / scale - center) ** 2)) - jnp.exp(x / scale - center)

    spectrum = resonances(Schrodinger(potential, mass=scale**-2), (-8, -1), max_width=1)
    assert spectrum.converged.all()
    # These come from a separate spectral-element code on a complex contour.
    assert_allclose(spectrum.energies, [-7.3472138035 - 0.0036185653j, -4.5955005288 - 0.2934038643j], atol=1e-9)

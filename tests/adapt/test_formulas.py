"""Ordinary formulas that are hard on floating point, and causes that must be named correctly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import lsfjax as lsf
from lsfjax import Robin, Schrodinger, SturmLiouville

n, inf, pi = np.arange(100), np.inf, np.pi
HALF_LINE, WHOLE_LINE = (0, inf), (-inf, inf)


def sech_levels(strength, width=1.0):
    """Those of -strength / cosh(x / width)^2, for mass 1/2."""
    s = np.sqrt(strength * width**2 + 0.25) - 0.5
    return -(((s - n[: int(np.ceil(s - 1e-9))]) / width) ** 2)


def soft(x):
    return (1 + x * x) ** -0.5


def by_differences(V, L, count, points=4000):
    """An independent method, for mass 1: three-point differences in a box, extrapolated twice."""
    from scipy.linalg import eigvalsh_tridiagonal

    rows = []
    for size in (points, 2 * points, 4 * points):
        x, h = np.linspace(*L, size + 1, retstep=True)
        diagonals = 1 / h**2 + np.asarray(V(x[1:-1])), np.full(size - 2, -0.5 / h**2)
        rows.append(eigvalsh_tridiagonal(*diagonals, select="i", select_range=(0, count - 1)))
    return (rows[0] - 20 * rows[1] + 64 * rows[2]) / 45


OVERFLOWING = {
    "logistic": (lambda x: -40 * jnp.exp(x) / (1 + jnp.exp(x)) ** 2, sech_levels(10, 2)),
    "sinh over cosh": (lambda x: 6 * jnp.sinh(x) ** 2 / jnp.cosh(x) ** 2, [2, 5]),
    "inf before NaN": (lambda x: 12 * jnp.cosh(2 * x) / jnp.cosh(x) ** 2, 24 + sech_levels(12)),
    "zero before NaN": (lambda x: 6 * (jnp.sinh(x) ** 2 / (jnp.cosh(2 * x) + 1)) * 2, [2, 5]),
    "far from 0": (lambda x: 6 * jnp.sinh(x - 500) ** 2 / jnp.cosh(x - 500) ** 2, [2, 5]),
    "in meters": (lambda x: 6e20 * jnp.sinh(x * 1e10) ** 2 / jnp.cosh(x * 1e10) ** 2, [2e20, 5e20]),
    "barely bound": (lambda x: 2.0003 * jnp.sinh(x) ** 2 / jnp.cosh(x) ** 2, 2.0003 + sech_levels(2.0003)),
    "only inf": (lambda x: -6 * jnp.exp(-2 * jnp.abs(x)) * jnp.exp(2 * (jnp.abs(x) - jnp.log(jnp.cosh(x)))), [-4, -1]),
    "growing noise": (lambda x: -6 / jnp.cosh(x) ** 2 + ((jnp.hypot(x, 1) + 3) - jnp.hypot(x, 1)), [-1, 2]),
}


@pytest.mark.parametrize("name", OVERFLOWING)
def test_a_tail_that_has_levelled_off_may_overflow(name):
    V, exact = OVERFLOWING[name]
    spectrum = lsf.solve(Schrodinger(V, mass=0.5), "bound")
    assert spectrum.converged.all()
    assert_allclose(spectrum.energies, exact, rtol=1e-9, atol=1e-9 * np.abs(exact).max())


@pytest.mark.slow
def test_such_a_tail_goes_with_the_mesh_and_has_derivatives():
    def problem(D):
        return Schrodinger(lambda x: D * jnp.sinh(x) ** 2 / jnp.cosh(x) ** 2, mass=0.5)

    def top(D):
        spectrum = lsf.solve(problem(D), 2, mesh=mesh)
        return spectrum.energies[1], spectrum.converged

    mesh, s = lsf.solve(problem(2.003), "bound").mesh, np.sqrt(2.254) - 0.5
    (energy, converged), slope = jax.jit(jax.value_and_grad(top, has_aux=True))(2.004)
    assert converged.all()
    assert_allclose([energy, slope], [2.004 - (s - 1) ** 2, 1 - (s - 1) / (s + 0.5)], rtol=1e-8)


@pytest.mark.parametrize(("rest", "levels"), [(lambda r: 1 / r**2, "bound"), (lambda r: -0.05 / r, 12)])
def test_a_slow_tail_beside_a_term_that_overflows(rest, levels):
    def solved(surface):
        return lsf.solve(Schrodinger(lambda r: -40 * surface((r - 5) / 0.3) + rest(r), domain=HALF_LINE), levels)

    naive, safe = solved(lambda z: jnp.exp(z) / (1 + jnp.exp(z)) ** 2), solved(lambda z: 0.25 / jnp.cosh(z / 2) ** 2)
    assert naive.converged.all()
    assert_allclose(naive.energies, safe.energies, rtol=1e-8)


def test_rounding_in_a_tail_is_not_structure():
    def quadrupole(x):
        return soft(x + 1) + soft(x - 1) - 2 * soft(x)

    assert lsf.solve(Schrodinger(quadrupole), "bound").energies[0] == pytest.approx(-0.09591525, abs=1e-8)
    assert_allclose(lsf.solve(Schrodinger(quadrupole), 1).energies, by_differences(quadrupole, (-60, 60), 1), 1e-8)


@pytest.mark.parametrize(
    "V",
    [
        lambda x: soft(x + 1) - soft(x - 1),
        lambda x: 5 + soft(x - 0.2) - soft(x + 0.2),
        lambda x: jnp.sqrt(x * x + 1) - jnp.sqrt(x * x + 3),
        lambda x: x * x * (1 - jnp.abs(x) * soft(x)),
    ],
)
def test_a_long_range_tail_is_seen_through_its_rounding(V):
    with pytest.raises(ValueError, match="infinitely many"):
        lsf.solve(Schrodinger(V), "bound")


def test_a_dipole_below_the_critical_strength_binds_finitely_many():
    assert len(lsf.solve(Schrodinger(lambda x: 0.05 * (soft(x + 1) - soft(x - 1))), "bound").energies) == 1


def both(f, **options):
    return SturmLiouville(f, 0, f, **options)


WEIGHTS = {
    "Hermite": (both(lambda x: jnp.exp(-x * x), domain=WHOLE_LINE), 2 * n[:20]),
    "Hermite, 80 levels": (both(lambda x: jnp.exp(-x * x), domain=WHOLE_LINE), 2 * n[:80]),
    "Laguerre": (
        SturmLiouville(lambda x: x * jnp.exp(-x), 0, lambda x: jnp.exp(-x), domain=HALF_LINE, boundary="neumann"),
        n[:40],
    ),
    "exp(100 x)": (both(lambda x: jnp.exp(100 * x), domain=(0, 1)), 2500 + (pi * n[1:6]) ** 2),
    "exp(-600 x)": (both(lambda x: jnp.exp(-600 * x), domain=(0, 1)), 9e4 + (pi * n[1:6]) ** 2),
    "a ball in 42 dimensions": (
        both(lambda x: x**41, domain=(0, 1), boundary=("neumann", "dirichlet")),
        special.jn_zeros(20, 4) ** 2,
    ),
    "Gegenbauer": (
        SturmLiouville(lambda x: (1 - x * x) ** 31, 0, lambda x: (1 - x * x) ** 30, domain=(-1, 1), boundary="neumann"),
        n[:6] * (n[:6] + 61),
    ),
}


@pytest.mark.parametrize("name", WEIGHTS)
def test_weights_that_span_many_decades(name):
    problem, exact = WEIGHTS[name]
    spectrum = lsf.solve(problem, len(exact))
    assert spectrum.converged.all()
    assert_allclose(spectrum.energies, exact, rtol=1e-10, atol=1e-10 * np.ptp(exact))


@pytest.mark.parametrize("breakpoints", [(), (-50,)])
def test_a_weight_that_is_zero_in_places(breakpoints):
    """The internal waves of an ocean with a mixed layer."""
    ocean = SturmLiouville(
        1,
        0,
        lambda x: jnp.where(x < -50, (0.005 * jnp.exp(x / 800)) ** 2, 0),
        domain=(-4000, 0),
        breakpoints=breakpoints,
    )
    spectrum = lsf.solve(ocean, 3)
    assert spectrum.energies[0] == pytest.approx(0.478387316, abs=1e-9)
    assert_allclose(spectrum.overlaps(spectrum), np.eye(3), atol=1e-9)
    assert_allclose(spectrum.matrix_elements(lambda x: 1.0), np.eye(3), atol=1e-9)


def test_a_weight_that_is_zero_out_to_infinity():
    spectrum = lsf.solve(SturmLiouville(1, 1, lambda x: 1.0 * (jnp.abs(x) < 1), domain=WHOLE_LINE), 1)
    assert spectrum.energies[0] == pytest.approx(1 + optimize.brentq(lambda k: k * np.tan(k) - 1, 0, 1.5) ** 2)


@pytest.mark.parametrize(
    "V",
    [
        lambda x: 1600 * (x**-12 - x**-6) + 10 / x**2,
        lambda x: 50 * (x**-8 - 2 * x**-4),
        lambda x: 100 * (x**-9 - x**-3),
        lambda x: x + 1 / x**2,
    ],
)
def test_a_radial_potential_with_no_domain_gets_that_advice(V):
    with pytest.raises(lsf.SolveError, match=r"domain=\(0, inf\)") as caught:
        lsf.solve(Schrodinger(V), 3)
    assert ("not bounded below" in str(caught.value)) == (V(-1e-9) < 0 or V(-1e9) < -1e6)


def test_lennard_jones_on_the_half_line():
    problem = Schrodinger(lambda x: 1600 * (x**-12 - x**-6) + 10 / x**2, domain=HALF_LINE)
    assert lsf.solve(problem, 1).energies[0] == pytest.approx(-320.974754953, abs=1e-8)


@pytest.mark.parametrize(
    ("V", "band_bottom"),
    [(lambda x: jnp.where(x % 1 < 0.2, 40.0, 0.0), 3.947814628), (lambda x: jnp.cos(2 * x), -0.227569302)],
)
def test_a_lattice_on_the_whole_line_gets_the_advice_to_solve_one_period(V, band_bottom):
    with pytest.warns(lsf.ConvergenceWarning) as caught:
        spectrum = lsf.solve(Schrodinger(V), 3)
    assert "solve one period" in str(caught[0].message)
    assert "max_N" not in "".join(str(warning.message) for warning in caught)
    assert not spectrum.bound.any()
    assert spectrum.energies[0] > band_bottom


def test_one_period_gives_the_bottom_of_the_band():
    cell = Schrodinger(lambda x: jnp.where(x % 1 < 0.2, 40.0, 0.0), domain=(0, 1), boundary="periodic")
    assert lsf.solve(cell, 1).energies[0] == pytest.approx(3.947814628, abs=1e-9)


def test_a_defect_in_a_lattice_is_bound():
    def V(x):
        return jnp.cos(2 * x) - 8 * jnp.exp(-x * x)

    assert_allclose(lsf.solve(Schrodinger(V), 2).energies, by_differences(V, (-15, 15), 2, 1000), rtol=1e-9)


def test_y_cannot_be_zero_where_p_vanishes():
    with pytest.warns(lsf.ConvergenceWarning, match='pass "neumann"'):
        spectrum = lsf.solve(SturmLiouville(lambda r: r / 2, -1, lambda r: r, domain=HALF_LINE), 3)
    assert np.all(np.abs(spectrum.energies + 0.5 / (n[:3] + 0.5) ** 2) <= spectrum.errors)


def robin_root(order):
    """The lowest k at which y = sqrt(x) J(k x) has y + y' = 0 at x = 1."""
    return optimize.brentq(lambda k: 1.5 * special.jv(order, k) + k * special.jvp(order, k), 0.1, 2.6, xtol=1e-15)


CRITICAL = {
    "written out": (Schrodinger(lambda r: -1 / r - 1 / (8 * r * r), domain=HALF_LINE), -0.5 / (n[:4] + 0.5) ** 2),
    **{
        f"ell = {ell}": (Schrodinger(lambda r: -1 / r, ell=ell), -0.5 / (n[:4] + 1 + ell) ** 2)
        for ell in (-0.5, -0.5 + 1e-8, -0.49, -0.4, -0.1)
    },
    "oscillator": (Schrodinger(lambda r: r * r / 2, ell=-0.5), 2 * n[:6] + 1),
    "mirrored and shifted": (
        Schrodinger(lambda x: 1 / (x - 3) - 1 / (8 * (x - 3) ** 2), domain=(-inf, 3)),
        -0.5 / (n[:4] + 0.5) ** 2,
    ),
    "Bessel": (Schrodinger(lambda x: 0.0, mass=0.5, ell=-0.5, domain=(0, 1)), special.jn_zeros(0, 5) ** 2),
    "Bessel with Robin": (
        Schrodinger(lambda x: 0.0, mass=0.5, ell=-0.4, domain=(0, 1), boundary=("dirichlet", Robin(1, 1))),
        [robin_root(0.1) ** 2],
    ),
    "Legendre": (
        Schrodinger(lambda x: -0.25 / jnp.cos(x) ** 2, mass=0.5, domain=(-pi / 2, pi / 2)),
        (n[:6] + 0.5) ** 2,
    ),
    "a small flux": (
        SturmLiouville(lambda r: r / 2, lambda r: 0.0008 / r - 1, lambda r: r, domain=HALF_LINE),
        -0.5 / (n[:4] + 0.54) ** 2,
    ),
    "Chebyshev's second kind": (
        SturmLiouville(lambda x: jnp.sqrt(1 - x * x), 0, lambda x: 1 / jnp.sqrt(1 - x * x), domain=(-1, 1)),
        n[1:6] ** 2,
    ),
}


@pytest.mark.parametrize("name", CRITICAL)
def test_the_power_at_a_regular_singular_end_is_factored_out(name):
    problem, exact = CRITICAL[name]
    spectrum = lsf.solve(problem, len(exact))
    assert spectrum.converged.all()
    assert_allclose(spectrum.energies, exact, rtol=2e-10, atol=2e-10 * np.ptp(exact))
    assert_allclose(spectrum.overlaps(spectrum), np.eye(len(exact)), atol=1e-7)


@pytest.mark.quick
def test_the_states_and_derivatives_of_hydrogen_in_a_plane():
    def hydrogen(t):
        return Schrodinger(lambda r: -t[0] / r, ell=t[1])

    spectrum, r = lsf.solve(hydrogen([1.0, -0.5]), 1), np.append(0, np.geomspace(1e-9, 5, 20))
    assert_allclose(spectrum.wavefunctions(r)[0], 4 * np.sqrt(r) * np.exp(-2 * r), atol=1e-7)
    assert spectrum.matrix_elements(lambda r: 1 / r)[0, 0] == pytest.approx(4, rel=1e-7)
    slopes = jax.grad(lambda t: lsf.solve(hydrogen(t), 1).energies[0])(jnp.array([1.0, -0.5]))
    assert_allclose(slopes, [-4, 8], rtol=1e-6)


@pytest.mark.parametrize("depth", [0.3, 0.15])
def test_every_well_in_a_plane_binds(depth):
    def mismatch(kappa):
        k = np.sqrt(2 * depth - kappa**2)
        return k * special.j1(k) / special.j0(k) - kappa * special.k1(kappa) / special.k0(kappa)

    def disk(r):
        return -depth * (r < 1)

    exact = -(optimize.brentq(mismatch, 1e-9, depth**0.5, xtol=1e-16) ** 2) / 2
    radial = SturmLiouville(lambda r: r / 2, lambda r: r * disk(r), lambda r: r, domain=HALF_LINE, boundary="neumann")
    for problem in (Schrodinger(disk, ell=-0.5), radial):
        for levels in ("bound", 1):
            assert_allclose(lsf.solve(problem, levels).energies, [exact], rtol=1e-7)


def test_a_tail_that_is_still_changing_where_it_overflows_is_not_made_up():
    naive = Schrodinger(lambda x: -np.exp(x * x) * special.erfc(np.abs(x)))
    assert_allclose(lsf.solve(naive, 1).energies, lsf.solve(Schrodinger(lambda x: -special.erfcx(abs(x))), 1).energies)
    with pytest.raises((lsf.SolveError, lsf.ConvergenceWarning), match="reach"):
        lsf.solve(naive, 10)


@pytest.mark.parametrize(
    "V",
    [lambda x: x * x * (2 + jnp.sin(x)), lambda x: x * x * (1 + 0.1 * jnp.cos(x)), lambda x: (x * x + 1) ** 2 - x**4],
)
def test_a_wall_confines_whatever_its_formula_gives_far_out(V):
    assert_allclose(lsf.solve(Schrodinger(V), 2).energies, by_differences(V, (-8, 8), 2, 500), rtol=1e-9)
    with pytest.raises(ValueError, match="no continuum"):
        lsf.solve(Schrodinger(V), "bound")


def test_rounding_that_could_bind_levels_of_its_own():
    def V(x):
        a, b = np.sqrt(x * x + 1), np.sqrt(x * x + 2)
        return 3 * (np.tanh(x) ** 2 - 1) + a - b + 1 / (a + b)

    assert_allclose(lsf.solve(Schrodinger(V), "bound").energies, [-2, -0.5], rtol=1e-9)


def test_too_many_bound_levels_to_solve_for():
    with pytest.raises(ValueError, match="too many"):
        lsf.solve(Schrodinger(lambda x: -1e9 / jnp.cosh(x) ** 2), "bound")


@pytest.mark.slow
def test_a_changing_mass_is_no_lattice():
    problem = Schrodinger(lambda x: 20 * x * x / (1 + x * x), mass=lambda x: 0.5 / (1 + x * x))
    with pytest.warns(lsf.ConvergenceWarning) as caught:
        lsf.solve(problem, 8)
    assert "oscillating" not in "".join(str(warning.message) for warning in caught)


def test_a_weight_that_dies_out_leaves_no_continuum():
    spectrum = lsf.solve(SturmLiouville(1, 0, lambda x: jnp.exp(-x), domain=HALF_LINE), 3)
    assert_allclose(spectrum.energies, special.jn_zeros(0, 3) ** 2 / 4, rtol=1e-9)


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_tail_that_an_overflow_cuts_off(xp):
    def ion(softplus, power=1.0):
        return lsf.Schrodinger(lambda r: -1 / softplus(r) ** power, domain=(0, np.inf))

    def overflowing(r):
        return xp.log(1 + xp.exp(r))

    exact = lsf.solve(ion(lambda r: xp.logaddexp(0, r)), range(19, 22)).energies
    assert_allclose(lsf.solve(ion(overflowing), range(19, 22)).energies, exact, rtol=1e-7)
    with pytest.warns(lsf.ConvergenceWarning):
        assert not lsf.solve(ion(overflowing, 0.9), range(28, 30)).converged.any()


def test_a_well_beyond_a_harmless_overflow():
    problem = lsf.Schrodinger(lambda x: -3 / jnp.cosh(x) ** 2 - 6 / jnp.cosh(x - 1000) ** 2)
    assert_allclose(lsf.solve(problem, 1).energies, [-4.5], rtol=1e-9)


@pytest.mark.slow
def test_disorder_by_cell():
    def height(cell):
        return jax.random.uniform(jax.random.fold_in(jax.random.key(0), cell))

    cells = np.arange(-6, 6)
    table = lsf.tabulated(np.arange(-6, 7), jax.vmap(height)(cells), 0)
    found, listed = (
        lsf.solve(lsf.Schrodinger(V, domain=(-6, 6)), 4) for V in (lambda x: height(jnp.floor(x).astype(int)), table)
    )
    assert_allclose(found.energies, listed.energies, rtol=1e-9)


@pytest.mark.parametrize(("center", "scale"), [(400.0, 1.0), (400.0, 1e-6), (900.0, -30.0)])
def test_a_well_whose_wall_overflows_at_the_origin(center, scale):
    morse = lsf.Schrodinger(lambda x: 50 * (1 - jnp.exp(center - x / scale)) ** 2, mass=scale**-2)
    quanta = np.arange(10) + 0.5
    assert_allclose(lsf.solve(morse, "bound").energies, 10 * quanta - quanta**2 / 2, rtol=1e-10)

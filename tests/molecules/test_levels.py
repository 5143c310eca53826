import jax.numpy as jnp
import numpy as np
import pytest
from curves import (
    LENNARD_JONES_MASS,
    ROTATIONAL,
    UNITS,
    lennard_jones,
    morse,
    morse_levels,
)
from numpy.testing import assert_allclose, assert_array_equal
from reference import slow_unless
from scipy import special

import lsfjax as lsf
from lsfjax import molecules


@pytest.mark.quick
def test_a_tabulated_morse_curve_with_rotation():
    r = np.linspace(0.6, 14, 300)
    curve = molecules.Curve(r, morse(r) - 1e8, UNITS)
    found = molecules.levels(curve, (2, 2), J=[0, 7, 200])
    assert_allclose(found.energies[found.J == 0] + 1e8, morse_levels(), atol=2e-3)
    assert found.errors.max() < 2e-3
    assert 200 not in found.J
    formula = lsf.solve(molecules.diatomic(lambda r: morse(r, jnp.exp), 1.0, J=7), "bound")
    assert_allclose(found.energies[found.J == 7] + 1e8, formula.energies, atol=2e-3)
    assert_allclose(found.B[found.J == 7], ROTATIONAL * np.diag(formula.matrix_elements(lambda r: r**-2)), rtol=1e-5)
    assert_allclose(found.r_mean[found.J == 7], np.diag(formula.matrix_elements(lambda r: r)), rtol=1e-5)


def test_a_short_table_warns_and_its_errors_allow_for_it():
    r = np.linspace(1.0, 2.6, 40)
    with pytest.warns(lsf.ConvergenceWarning, match="depend on the extrapolation"):
        found = molecules.levels(molecules.Curve(r, morse(r), UNITS), 1.0)
    assert found.extrapolated[[0, -1]].tolist() == [False, True]
    assert np.all(np.abs(found.energies[:8] - morse_levels()[:8]) <= 3 * found.errors[:8] + 1e-4)


def test_the_lennard_jones_sample_of_level():
    """J = 0 is from the output of R. J. Le Roy's program. The pole was recomputed on two contours."""
    found = molecules.levels(lennard_jones(), LENNARD_JONES_MASS, [0, 18], quasibound=True)
    assert_allclose(found.energies[:3], [-811.5192, -507.1696, -287.8379], atol=1e-4)
    assert_allclose(found.B[:3], [1.0540426, 0.9332450, 0.8013476], atol=1e-7)
    assert_allclose(found.D[:3], [4.1381437e-5, 6.0793926e-5, 9.2177265e-5], rtol=1e-6)
    assert found.v[found.J == 18].tolist() == [0, 1, 2, 3]
    assert_allclose([found.energies[-1], found.widths[-1]], [58.452800, 0.998454], atol=2e-6)
    assert not found.widths[:-1].any()


@pytest.mark.slow
def test_b_and_d_are_the_derivatives_of_a_quasibound_level_too():
    def energy(x):
        problem = molecules.diatomic(lambda r: 1000 * (r**-12 - 2 * r**-6), LENNARD_JONES_MASS, (x + 0.25) ** 0.5 - 0.5)
        return float(lsf.resonances(problem, (40, 70), max_width=5, rtol=1e-12).energies[0].real)

    found = molecules.levels(lennard_jones(), LENNARD_JONES_MASS, 18, quasibound=True)
    below, at, above = (energy(18 * 19 + step) for step in (-0.1, 0, 0.1))
    assert_allclose([found.B[-1], found.D[-1]], [(above - below) / 0.2, (2 * at - above - below) / 0.02], rtol=1e-4)


@pytest.mark.slow
def test_quasibound_levels_go_on_where_bound_ones_end():
    found = molecules.levels(lennard_jones(), LENNARD_JONES_MASS, range(13, 19), vmax=3, quasibound=True)
    J, E, B = (column[found.v == 3] for column in (found.J, found.energies, found.B))
    assert_array_equal(J, np.arange(13, 19))
    assert_allclose(np.diff(E), (B[1:] + B[:-1]) * J[1:], rtol=0.01)
    assert E[0] < 0 < E[-1]
    assert_array_equal(found.widths > 0, found.energies > 0)


@pytest.mark.parametrize("seed", slow_unless([0], range(6)))
def test_a_row_of_j_loses_no_level(seed, quietly):
    mass = np.random.default_rng(seed).uniform(3, 10 + 20 * seed)
    found = molecules.levels(lennard_jones(), mass, range(12 + 6 * seed))
    for J in range(12 + 6 * seed):
        alone = lsf.solve(molecules.diatomic(lambda r: 1000 * (r**-12 - 2 * r**-6), mass, J), "bound")
        assert_allclose(found.energies[found.J == J], alone.energies, atol=1e-4)


def test_j_keeps_its_order_and_vmax_ends_the_list():
    found = molecules.levels(lennard_jones(), LENNARD_JONES_MASS, [17, 0, 17, 3], vmax=3)
    assert list(zip(found.J, found.v, strict=True)) == [(J, v) for J in (17, 0, 3) for v in range(3 if J == 17 else 4)]


@pytest.mark.parametrize(("zero", "origin"), [("minimum", 0), ("ground", morse_levels()[0]), ("limit", 8000)])
def test_zeros_of_energy(zero, origin):
    r = np.linspace(0.6, 14, 300)
    curve = molecules.Curve(r, morse(r) + 123456, UNITS)
    found, rotating = (molecules.levels(curve, 1.0, J, zero=zero) for J in (0, 1))
    assert_allclose(found.energies, morse_levels() - origin, atol=2e-3)
    assert found.asymptote == pytest.approx(8000 - origin, abs=1e-3)
    assert rotating.energies[0] - found.energies[0] == pytest.approx(2 * found.B[0] - 4 * found.D[0], abs=1e-6)


def test_an_ion_pair_has_hydrogen_like_levels():
    r = np.geomspace(0.15, 6, 200)
    curve = molecules.Curve(r, 30 * 31 * ROTATIONAL / r**2 - 2e4 / r, UNITS, tail_power=1, limit=0)
    with pytest.raises(ValueError, match=r"infinitely many levels.*--vmax"):
        molecules.levels(curve, 1.0)
    with pytest.warns(lsf.ConvergenceWarning, match="extrapolation"):
        found = molecules.levels(curve, 1.0, vmax=40)
    misses = np.abs(found.energies + 1e8 / ROTATIONAL / (31 + np.arange(41)) ** 2)
    assert misses[:10].max() < 1e-3
    assert np.all(misses < found.errors + 1e-3)


def test_wavefunctions_are_those_of_morse():
    r = np.linspace(0.6, 14, 300)
    found = molecules.levels(molecules.Curve(r, morse(r), UNITS), 1.0, [2, 0])
    s = np.sqrt(8000 / ROTATIONAL) / 2
    z, b = 2 * s * np.exp(-2 * (r - 1.5)), 2 * s - 7
    exact = (
        (2 * b * 6 / special.gamma(b + 4)) ** 0.5 * z ** (b / 2) * np.exp(-z / 2) * special.eval_genlaguerre(3, b, z)
    )
    assert_allclose(found.wavefunction(r, 3), -exact, atol=1e-5)
    assert_array_equal(found.wavefunctions(r)[(found.J == 0) & (found.v == 3)][0], found.wavefunction(r, 3))
    with pytest.raises(ValueError, match="v goes up to 10"):
        found.wavefunction(r, 11)


@pytest.mark.parametrize(
    ("options", "message"), [({"zero": "top"}, "zero"), ({"vmax": -1}, "vmax"), ({"J": []}, "J must be")]
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        molecules.levels(lennard_jones(), 1.0, **options)


@pytest.mark.parametrize("seed", slow_unless([0, 1], range(8)))
def test_the_constants_of_morse_curves(seed):
    depth, rate, at, mass = np.random.default_rng(seed).uniform([300, 1, 2, 3], [5e4, 3, 4, 60])
    r = at + np.linspace(-0.9, 18, 500) / rate
    found = molecules.constants(molecules.Curve(r, morse(r, np.exp, depth, rate, at) - 1e6, UNITS), mass)
    B, omega_x = ROTATIONAL / mass / at**2, ROTATIONAL / mass * rate**2
    omega = 2 * (depth * omega_x) ** 0.5
    assert_allclose([found.r_e, found.B_e, found.D_e, found.omega_e], [at, B, depth, omega], rtol=1e-5)
    assert_allclose([found.omega_e_x_e, found.D_0], [omega_x, depth - omega / 2 + omega_x / 4], rtol=1e-3)
    assert found.alpha_e == pytest.approx(6 * ((omega_x * B**3) ** 0.5 - B**2) / omega, rel=2e-3)  # Pekeris


def test_a_curve_with_no_well():
    r = np.linspace(1, 9, 40)
    curve = molecules.Curve(r, 1e4 / r**6, UNITS)
    assert len(molecules.levels(curve, 1.0, [0, 1], quasibound=True).v) == 0
    with pytest.raises(ValueError, match="no minimum"):
        molecules.constants(curve, 1.0)
    with pytest.raises(ValueError, match="none can be the zero"):
        molecules.levels(curve, 1.0, zero="ground")

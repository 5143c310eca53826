"""Tables as they come out of calculations: with gaps, failed points, joined scans and few digits."""

import re

import numpy as np
import pytest
from curves import HCL, OF_HCL, ROTATIONAL, UNITS, morse, morse_levels
from numpy.testing import assert_allclose, assert_array_equal

import lsfjax as lsf
from lsfjax import molecules

EXACT = morse_levels(HCL, **OF_HCL)
GRID = np.arange(8, 100) / 10
DEBYE = ("angstrom", "debye")


def hcl(r):
    return morse(r, **OF_HCL)


def dipole(r):
    return 1.8 * r * np.exp(-r / 2)


@pytest.mark.parametrize("seed", range(12))
def test_rows_for_the_separated_atoms(seed):
    end, far, degree = (
        np.random.default_rng(seed).uniform(2.5, 5),
        [[10], [100], [6, 10, 50]][seed % 3],
        3 + seed % 2 * 2,
    )
    r = np.append(np.arange(0.7, end, 0.05), far)
    with pytest.warns(lsf.ConvergenceWarning, match="the gap from"):
        found = molecules.levels(molecules.Curve(r, hcl(r), UNITS, degree=degree), HCL)
    count = min(len(EXACT), len(found.v))
    assert abs(len(found.v) - len(EXACT)) <= 3 and found.errors[0] < 0.5
    assert np.all(
        np.abs(found.energies[:count] - EXACT[:count]) < 3 * found.errors[:count] + 1e-3
    )  # ROTATIONAL has 9 digits


@pytest.mark.parametrize("seed", range(30))
def test_a_bridge_follows_a_power_law_or_an_exponential(seed):
    (end, far, rate), power_law = np.random.default_rng(seed).uniform([1.5, 6, 1.5], [3, 100, 5]), seed % 2

    def V(r):
        return 8000 * (r**-12 - 2 * r**-6) if power_law else morse(r, rate=rate, at=1)

    r, x = np.append(np.arange(0.8, end, 0.02), far), np.geomspace(1, far, 500)
    bridged = np.asarray(molecules.Curve(r, V(r), UNITS)(x))
    assert np.all(np.diff(bridged) > -1e-6)
    assert_allclose(bridged, V(x), atol=0.12 * (V(far) - V(r[-2])) + 0.1)


def test_a_dipole_is_bridged_too():
    r, x = np.append(np.arange(0.7, 4, 0.1), 20), np.linspace(1, 20)
    assert_allclose(molecules.Dipole(r, dipole(r), DEBYE)(x), dipole(x), atol=0.25)


def test_the_constants_of_a_table_with_a_gap():
    r = np.append(np.arange(0.7, 4, 0.05), 100)
    found = molecules.constants(molecules.Curve(r, hcl(r), UNITS), HCL)
    assert_allclose([found.D_e, found.omega_e_x_e], [37000, 1.9**2 * ROTATIONAL / HCL], rtol=1e-5)


FLAWED = {
    r"line 3\d and line 3\d: the table is not smooth": (GRID, np.where(np.isin(GRID, [3.8, 3.9]), 0, hcl(GRID))),
    r"not smooth between r = 1.9 and r = 2.2": (GRID, hcl(GRID) - 300 * (GRID > 2.05)),
    r"line 6 and line 93: the points at r = 1.3 and r = 1.3001": (
        np.append(GRID, 1.3001),
        np.append(hcl(GRID), hcl(1.3001) + 0.2),
    ),
    r"line 10: the last point, at r = 17,": (np.where(GRID == 1.7, 17, GRID), hcl(GRID)),
    r"zigzags": (np.append(GRID, GRID + 0.05), np.append(hcl(GRID), hcl(GRID) + 4e4)),
}


@pytest.mark.parametrize("message", FLAWED)
def test_a_flaw_is_named_with_its_lines(message, tmp_path):
    np.savetxt(tmp_path / "curve.dat", np.transpose(FLAWED[message]), fmt="%.4f")
    with pytest.warns(lsf.ConvergenceWarning, match=message) as caught:
        molecules.read_curve(tmp_path / "curve.dat", UNITS)
    assert len(caught) == 1


@pytest.mark.parametrize("seed", range(20))
def test_wrong_points_that_lie_close_together_do_not_hide_each_other(seed):
    rng = np.random.default_rng(seed)
    row, apart, errors = rng.integers(15, 70), rng.integers(1, 8), rng.choice([-1, 1], 2) * rng.uniform(200, 3000, 2)
    V = hcl(GRID)
    V[[row, row + apart]] += errors
    with pytest.warns(lsf.ConvergenceWarning, match="not smooth|curve through its neighbors") as caught:
        molecules.Curve(GRID, V, UNITS)
    named = [float(r) for warning in caught for r in re.findall(r"r = (\d+\.?\d*)", str(warning.message))]
    assert GRID[row] - 0.75 < min(named) <= GRID[row + apart] and GRID[row] <= max(named) < GRID[row + apart] + 0.75


def test_each_of_three_wrong_points_in_a_short_table_is_named():
    r = np.r_[np.arange(0.8, 2, 0.05), np.arange(2, 4, 0.2), 4, 4.5, 5, 6, 8, 10]
    V = hcl(r)
    V[[5, 15, 22]] += [80, -60, 150]
    with pytest.warns(lsf.ConvergenceWarning, match=r"r = (1.05|1.55|1.9) lies") as caught:
        molecules.Curve(r, V, UNITS)
    assert len(caught) == 3


def test_an_exact_point_beside_another_is_no_flaw():
    r = np.append(GRID, 1.3001)
    assert_array_equal(molecules.Curve(r, hcl(r), UNITS).r, np.sort(r))  # and a warning is an error


@pytest.mark.parametrize(
    ("factor", "message"), [(1 + 0.1 * (GRID == 1.4), "line 7: the point"), (np.sign(1.55 - GRID), "the sign")]
)
def test_the_flaws_of_a_dipole_are_named(factor, message, tmp_path):
    np.savetxt(tmp_path / "dipole.dat", np.transpose([GRID, factor * dipole(GRID)]))
    with pytest.warns(lsf.ConvergenceWarning, match=message):
        molecules.read_dipole(tmp_path / "dipole.dat", DEBYE)


def test_a_slight_fall_at_the_end_is_reported():
    r = np.arange(7, 150) / 10
    with pytest.warns(lsf.ConvergenceWarning, match="turns over"):
        molecules.levels(molecules.Curve(r, hcl(r) - 0.2 * np.maximum(r - 10, 0) ** 2, UNITS), HCL)


@pytest.mark.slow
def test_the_noise_of_a_table_is_measured_on_enough_points():
    r = np.linspace(0.6, 20, 600)
    for seed in range(200):
        V = hcl(r) + np.random.default_rng(seed).normal(0, 0.02, len(r))
        assert molecules.Curve(r, V, UNITS).asymptote == pytest.approx(37000, abs=0.3)


@pytest.mark.parametrize("unit", [1.0, 0.8065544])  # the second hides the rounding from the digits
def test_errors_include_a_tables_rounding(unit):
    r = np.arange(0.7, 9, 0.03).round(2)
    found = molecules.levels(molecules.Curve(r, unit * (hcl(r) / unit).round(), UNITS), HCL, vmax=15)
    assert np.all(np.abs(found.energies - EXACT[:16]) < found.errors) and found.errors.max() < 1


def test_the_errors_of_moments_include_a_dipoles_rounding():
    r, x = np.linspace(0.6, 9, 300), np.arange(0.7, 5, 0.2)
    curve = molecules.Curve(r, hcl(r), UNITS)
    exact, found = (
        molecules.lines(curve, None, HCL, moment, vmax=5)
        for moment in (dipole, molecules.Dipole(x, dipole(x).round(3), DEBYE))
    )
    assert np.all(np.abs(found.moments - exact.moments) < found.moment_errors) and found.moment_errors.max() < 2e-3


def test_constants_that_rounding_spoils_are_reported():
    r = np.arange(1.2, 1.351, 0.01)
    with pytest.warns(lsf.ConvergenceWarning, match=r"omega_e_x_e by \d\d"):
        molecules.constants(molecules.Curve(r, (hcl(r) / 219474.63).round(6), "angstrom,hartree", limit=0.17), HCL)


@pytest.mark.parametrize(
    ("J", "count", "last"), [(11, 9, 7949.9169), pytest.param(13, 9, 8058.8722, marks=pytest.mark.slow)]
)
def test_broad_poles_beyond_the_barrier_are_no_levels(J, count, last):
    """The energies come from a complex-scaled sine mesh, at two angles."""
    r = np.linspace(0.6, 14, 200)
    found = molecules.levels(molecules.Curve(r, morse(r), UNITS), 1.00705, J, quasibound=True)
    assert len(found.v) == count and found.energies[-1] == pytest.approx(last, abs=1e-3)


def test_rows_from_a_namelist(tmp_path):
    (tmp_path / "curve.dat").write_text("\n".join(f"{r} {hcl(r):.4f}," for r in GRID) + " /\n")
    assert_allclose(molecules.read_curve(tmp_path / "curve.dat", UNITS).V, hcl(GRID), atol=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_the_errors_of_a_few_ragged_points(seed, quietly):
    rows = 7 + seed % 6
    steps = np.linspace(0, 1, rows) + np.pad(np.random.default_rng(seed).uniform(-0.3, 0.3, rows - 2), 1) / rows
    r = 0.83 * 9 ** ((steps**1.7 + steps / 4) / 1.25)
    found = molecules.levels(molecules.Curve(r, hcl(r), UNITS), HCL, vmax=5)
    assert np.all(np.abs(found.energies - EXACT[:6]) < 3 * found.errors)


def test_a_guessed_asymptote_as_the_zero():
    r = np.arange(0.7, 2.5, 0.05)
    with pytest.warns(lsf.ConvergenceWarning, match="rest on an extrapolated asymptote"):
        found = molecules.levels(molecules.Curve(r, hcl(r), UNITS), HCL, vmax=2, zero="limit")
    assert np.all(np.abs(found.energies - (EXACT[:3] - 37000)) < found.errors)


def test_a_well_above_its_asymptote_has_constants(quietly):
    r = np.arange(0.7, 12, 0.03)
    found = molecules.constants(molecules.Curve(r, hcl(r) - 25000 * (1 + np.tanh(2 * (r - 7))), UNITS), HCL)
    assert_allclose([found.r_e, found.D_e, found.omega_e_x_e], [1.27, -13000, 1.9**2 * ROTATIONAL / HCL], rtol=1e-4)


@pytest.mark.parametrize("x", [[0.8, 1, 1.2, 1.5, 1.8, 2.3, 3, 5], [0.8, 1, 1.2, 1.4, 1.6, 2, 2.5, 3, 5, 10]])
def test_the_errors_of_moments_on_a_sparse_dipole(x, quietly):
    def peaked(r):
        return r**3 * np.exp(-0.7 * r**2)

    r, x = np.linspace(0.6, 9, 300), np.array(x)
    curve = molecules.Curve(r, hcl(r), UNITS)
    exact, found = (
        molecules.lines(curve, None, HCL, mu, vmax=7) for mu in (peaked, molecules.Dipole(x, peaked(x), DEBYE))
    )
    assert np.all(np.abs(found.moments - exact.moments) < 2 * found.moment_errors)

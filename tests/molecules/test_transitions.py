import numpy as np
import pytest
from curves import (
    LENNARD_JONES_MASS,
    ROTATIONAL,
    UNITS,
    lennard_jones,
    morse,
    morse_levels,
    sample_dipole,
)
from numpy.testing import assert_allclose
from scipy import special

import lsfjax as lsf
from lsfjax import molecules


def test_franck_condon_factors_of_shifted_harmonic_wells(quietly):
    r, stiffness = np.linspace(2, 4.1, 30), 1e4
    lower, upper = (molecules.Curve(r, stiffness * (r - at) ** 2, UNITS) for at in (3.0, 3.1))
    shift = 0.01 / 2 * np.sqrt(stiffness / (ROTATIONAL / 5))
    factors = molecules.franck_condon(lower, upper, 5.0).factors
    assert_allclose(factors[0, :4], np.exp(-shift) * shift ** np.arange(4) / special.factorial(np.arange(4)), atol=1e-8)


@pytest.mark.parametrize("tabulated", [False, True])
def test_the_lines_of_the_sample_of_level(tabulated):
    """From the output of R. J. Le Roy's program."""
    r = np.linspace(0.5, 6, 40)
    dipole = molecules.Dipole(r / 0.529177211, sample_dipole(r) / 2.54174647, "bohr,au") if tabulated else sample_dipole
    found = molecules.lines(lennard_jones(), None, LENNARD_JONES_MASS, dipole, [0, 1], vmax=1)
    rows = np.flatnonzero((found.upper_v == 1) & (found.lower_v == 0))[:2]
    assert (found.upper_J[rows].tolist(), found.lower_J[rows].tolist()) == ([1, 0], [0, 1])
    assert_allclose(found.wavenumbers[rows], [306.22, 302.24], atol=0.005)
    assert_allclose(
        [abs(found.moments[rows]), found.A[rows]], [[1.16152e-2, 1.02282e-2], [4.04964e-4, 9.05864e-4]], rtol=5e-6
    )
    assert len(found.A) == 7  # and four of pure rotation


def test_the_errors_of_overtones_cover_a_coarse_table(quietly):
    def moments(rows):
        r = np.linspace(0.6, 9, rows)
        curve, dipole = molecules.Curve(r, morse(r), UNITS), molecules.Dipole(r, r * np.exp(-r), "angstrom,debye")
        return molecules.lines(curve, None, 1.0, dipole, vmax=8)

    coarse, fine = moments(60), moments(600)
    assert np.mean(np.abs(coarse.moments - fine.moments) < 3 * coarse.moment_errors) > 0.9
    assert np.median(coarse.moment_errors / np.abs(fine.moments)) < 1e-2


def test_two_states_with_a_term_energy():
    r = np.linspace(0.6, 14, 300)
    lower, upper = molecules.Curve(r, morse(r) - 5e5, UNITS), molecules.Curve(r, morse(r, at=1.55) + 77, UNITS)
    options = {"zero": "minimum", "upper_offset": 2e4}
    found = molecules.lines(lower, upper, 1.0, lambda r: 2.0, 1, **options)
    factors = molecules.franck_condon(lower, upper, 1.0, **options)
    assert_allclose(factors.upper.energies, morse_levels() + 2e4, atol=2e-3)
    rows = (found.upper_v == 0) & (found.upper_J == 0)
    assert_allclose(found.moments[rows] ** 2, 4 * factors.factors[0], atol=4e-3)  # J differs by one
    assert found.wavenumbers[0] == pytest.approx(2e4 - 2 * found.lower.B[0], abs=0.01)
    shared = molecules.franck_condon(lower, upper, 1.0, zero="minimum")
    assert shared.upper.energies[0] - shared.lower.energies[0] == pytest.approx(5e5 + 77, abs=0.01)


def test_a_missing_term_energy_and_a_short_dipole_are_reported():
    curve = lennard_jones()
    with pytest.warns(lsf.ConvergenceWarning, match="--upper-offset"):
        molecules.lines(curve, curve, LENNARD_JONES_MASS, sample_dipole, vmax=1)
    r = np.linspace(0.95, 1.15, 9)
    with pytest.warns(lsf.ConvergenceWarning, match="dipole outside its table"):
        found = molecules.lines(
            curve, None, LENNARD_JONES_MASS, molecules.Dipole(r, sample_dipole(r), "Å,debye"), vmax=1
        )
    assert abs(abs(found.moments[1]) - 1.16152e-2) < 1.2 * found.moment_errors[1]
    assert found.extrapolated[1]

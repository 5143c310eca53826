"""Other people's curves, which are not part of the project."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lsfjax import molecules

CURVES = Path(__file__).parents[3] / "shared" / "reference" / "curves"
pytestmark = pytest.mark.skipif(
    not CURVES.is_dir(), reason="The published curves are other people's, and are not here."
)
HARTREE = 219474.6313632


def test_hydrogen_by_pachucki():
    found = molecules.levels(molecules.read_curve(CURVES / "h2_pachucki.dat"), (1.007276466621,) * 2)
    assert len(found.v) == 15
    assert_allclose([-HARTREE - found.energies[0], np.diff(found.energies)[0]], [36112.5927, 4163.4035], atol=1e-4)


def test_beryllium_hydride_by_koput(quietly):
    found = molecules.levels(molecules.read_curve(CURVES / "beh_koput.csv"), 0.90645672142)
    _, energies, B = np.loadtxt(CURVES / "beh_levels.csv", delimiter=",", skiprows=1).T
    assert_allclose(found.energies[:11], energies, atol=0.015)
    assert_allclose(found.B[:11], B, atol=5e-5)


def test_hydrogen_by_sharp(quietly):
    with pytest.warns(UserWarning, match=r"line 14: the point at r = 0.344"):
        found = molecules.levels(molecules.read_curve(CURVES / "h2_sharp.dat", "angstrom,eV"), "1H,1H")
    listed = np.loadtxt(CURVES / "h2_sharp_levels.dat", comments=["#", "v"])[:, 1] * 8065.544
    assert_allclose(np.diff(found.energies[:14]), np.diff(listed), atol=8)


def test_actinium_hydroxide(quietly):
    lower, upper = (molecules.read_curve(CURVES / "acoh_two_states.dat", columns=(1, i)) for i in (2, 3))
    factors = molecules.franck_condon(lower, upper, (227.028, 17.003)).factors
    assert_allclose(factors[0, :4], [0.889149, 0.105888, 0.004855, 0.000107], atol=2e-5)


def test_oxygen(quietly):
    lower, upper = (molecules.read_curve(CURVES / f"o2_{state}.dat", "angstrom,eV") for state in "xb")
    found = molecules.franck_condon(lower, upper, "16O,16O", vmax=4)
    assert_allclose([found.lower.energies[0], found.lower.B[0]], [787.398, 1.43768], rtol=2e-6)
    assert found.upper.energies[4] - found.lower.energies[0] == pytest.approx(51968.4, abs=0.05)
    assert_allclose(found.factors[:3, 0], [3.29e-9, 3.79e-8, 2.26e-7], rtol=3e-3)


def test_the_double_minimum_of_chlorine(quietly):
    """LEVEL puts a level of the inner well at 68476.4. Its v counts those of the outer well, which rest on the tail."""
    path, options = CURVES / "cl2_level.dat", {"units": "bohr,eV", "columns": "pairs", "degree": 3}
    assert len(molecules.levels(molecules.read_curve(path, **options), "35Cl,35Cl").v) > 30
    curve = molecules.read_curve(path, **options, limit=95440 / 8065.543937, tail_power=1)
    found = molecules.levels(curve, "35Cl,35Cl", vmax=65)
    (row,) = np.flatnonzero((abs(found.energies - 68476.4) < 2) & (found.r_mean < 2.28))
    assert (len(curve.r), len(found.v), found.errors[row] < 20) == (29, 66, True)
    assert abs(found.energies[56] - 68214.4) < found.errors[56]
    assert found.extrapolated[56]


@pytest.mark.parametrize("name", ["o2_x.dat", "o2_b.dat"])
def test_the_joints_of_a_published_curve_are_no_flaws(name):
    assert len(molecules.read_curve(CURVES / name, "angstrom,eV").r) > 1000  # and a warning is an error

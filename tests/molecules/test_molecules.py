import csv
import json
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import lsfjax as lsf
from lsfjax import molecules
from lsfjax.molecules._cli import main

CURVES = Path(__file__).parents[3] / "shared" / "reference" / "curves"
published = pytest.mark.skipif(not CURVES.is_dir(), reason="The published curves are other people's, and are not here.")
ROTATIONAL = 16.8576292  # hbar^2 / (2 u angstrom^2) in cm^-1
HARTREE = 219474.6313632
UNITS = ("angstrom", "cm-1")


def morse(r, exp=np.exp):
    return 8000 * (1 - exp(-2 * (r - 1.5))) ** 2


def morse_levels():
    s = np.sqrt(8000 / ROTATIONAL) / 2
    return 8000 - 4 * ROTATIONAL * (s - np.arange(int(s + 0.5)) - 0.5) ** 2


@pytest.fixture
def quietly():
    with warnings.catch_warnings(action="ignore", category=lsf.ConvergenceWarning):
        yield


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


def test_a_curve_is_smooth_across_the_ends_of_its_table():
    r = np.linspace(1.0, 2.6, 40)
    curve = molecules.Curve(r, morse(r), UNITS)
    assert_allclose(curve(r), morse(r), atol=1e-8)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(curve)))(np.array([1 - 1e-9, 1, 2.6, 2.6 + 1e-9]))
    assert_allclose([values[::2], slopes[::2]], [values[1::2], slopes[1::2]], rtol=1e-7)
    assert float(curve(1e4)) == pytest.approx(curve.asymptote)


def test_a_sparse_tail_does_not_ring():
    r = np.concatenate([np.linspace(0.8, 3, 30), [3.5, 4, 5, 6, 8, 10, 20]])
    curve = molecules.Curve(r, 1000 * ((1.2 / r) ** 12 - 2 * (1.2 / r) ** 6), UNITS)
    assert np.all(np.diff(curve(np.linspace(1.3, 40, 4000))) > 0)
    assert curve.asymptote == pytest.approx(0, abs=1e-6)


def test_franck_condon_factors_of_shifted_harmonic_wells(quietly):
    r, stiffness = np.linspace(2, 4.1, 30), 1e4
    lower, upper = (molecules.Curve(r, stiffness * (r - at) ** 2, UNITS) for at in (3.0, 3.1))
    shift = 0.01 / 2 * np.sqrt(stiffness / (ROTATIONAL / 5))
    factors = molecules.franck_condon(lower, upper, 5.0).factors
    assert_allclose(factors[0, :4], np.exp(-shift) * shift ** np.arange(4) / special.factorial(np.arange(4)), atol=1e-8)


@published
def test_hydrogen_by_pachucki():
    found = molecules.levels(molecules.read_curve(CURVES / "h2_pachucki.dat"), (1.007276466621,) * 2)
    assert len(found.v) == 15
    assert_allclose([-HARTREE - found.energies[0], np.diff(found.energies)[0]], [36112.5927, 4163.4035], atol=1e-4)


@published
def test_beryllium_hydride_by_koput(quietly):
    found = molecules.levels(molecules.read_curve(CURVES / "beh_koput.csv"), 0.90645672142)
    _, energies, B = np.loadtxt(CURVES / "beh_levels.csv", delimiter=",", skiprows=1).T
    assert_allclose(found.energies[:11], energies, atol=0.015)
    assert_allclose(found.B[:11], B, atol=5e-5)


@published
def test_hydrogen_by_sharp(quietly):
    found = molecules.levels(molecules.read_curve(CURVES / "h2_sharp.dat", "angstrom,eV"), "1H,1H")
    listed = np.loadtxt(CURVES / "h2_sharp_levels.dat", comments=["#", "v"])[:, 1] * 8065.544
    assert_allclose(np.diff(found.energies[:14]), np.diff(listed), atol=8)


@published
def test_actinium_hydroxide(quietly):
    lower, upper = (molecules.read_curve(CURVES / "acoh_two_states.dat", columns=(1, i)) for i in (2, 3))
    factors = molecules.franck_condon(lower, upper, (227.028, 17.003)).factors
    assert_allclose(factors[0, :4], [0.889149, 0.105888, 0.004855, 0.000107], atol=2e-5)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    r = np.linspace(0.6, 14, 300)
    np.savetxt(tmp_path / "curve.dat", np.transpose([r, morse(r), morse(r - 0.1) + 2e4]), header="r/Å V/cm-1 V/cm-1")
    monkeypatch.chdir(tmp_path)

    def run(line):
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


def test_the_levels_command(command, tmp_path):
    line = "levels curve.dat --columns 1,2 --reduced-mass 1"
    code, output, messages = command(f"{line} --J 0:1 --json --plot levels.png")
    rows = json.loads(output)["levels"]
    assert (code, messages) == (0, "")
    assert rows[0].keys() >= {"v", "J", "energy", "error", "B"}
    assert_allclose([row["energy"] for row in rows if row["J"] == 0], morse_levels(), atol=2e-3)
    assert rows[-1]["J"] == 1
    assert (tmp_path / "levels.png").read_bytes().startswith(b"\x89PNG")
    assert float(next(csv.DictReader(command(f"{line} --csv")[1].splitlines()))["energy"]) == rows[0]["energy"]
    assert command(line)[1].splitlines()[1].split()[:3] == ["0", "0", f"{rows[0]['energy']:.4f}"]


def test_the_franck_condon_command(command):
    output = command("franck-condon curve.dat --columns 1,2 --upper-columns 1,3 --masses 2,2 --json --plot f.png")[1]
    rows = json.loads(output)["factors"]
    assert rows[0]["wavenumber"] == pytest.approx(2e4, abs=1e-2)
    assert sum(row["factor"] for row in rows if row["upper_v"] == 0) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required"),
        ("levels missing.dat --masses 1H,1H", "missing.dat: No such file"),
        ("levels curve.dat --masses 1H,1H", "3 columns"),
        ("levels curve.dat --columns 1,2", "--masses"),
        ("levels curve.dat --columns 1,2 --masses H,H", "isotope"),
        ("levels curve.dat --columns 1,9 --masses 1H,1H", "columns"),
        ("levels curve.dat --masses 1H,1H --J 5:2", "--J"),
        ("levels curve.dat --columns 1,2 --masses 1H,1H --units feet,eV", "feet"),
        ("levels curve.dat --columns 1,2 --masses 1H,1H --plot nowhere/out.png", "nowhere"),
        ("franck-condon curve.dat --masses 1H,1H", "two curves"),
    ],
)
def test_errors_are_one_line(command, line, message):
    code, output, messages = command(line)
    assert code != 0
    assert (output, messages.count("\n")) == ("", 1)
    assert message in messages

import csv
import json
import shutil

import numpy as np
import pytest
from curves import AWKWARD, morse, morse_levels
from numpy.testing import assert_allclose

from lsfjax.molecules._cli import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    r = np.linspace(0.6, 14, 300)
    np.savetxt(tmp_path / "curve.dat", np.transpose([r, morse(r), morse(r - 0.1) + 2e4]), header="r/Å V/cm-1 V/cm-1")
    np.savetxt(tmp_path / "dipole.dat", np.transpose([r, r, 2 * r]), header="r (Å) spin dipole (D)")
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
    assert list(rows[0]) == ["v", "J", "energy", "error", "B", "r_mean", "extrapolated", "D"]
    assert json.loads(output)["asymptote"] == pytest.approx(8000)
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


def test_factors_for_several_j_are_those_for_each(command):
    line = "franck-condon curve.dat --columns 1,2 --upper-columns 1,3 --masses 2,2 --csv --J "
    together, *alone = (
        np.loadtxt(command(line + J)[1].splitlines()[1:], delimiter=",", usecols=range(5)) for J in ("12,0", "12", "0")
    )
    assert_allclose(together, np.concatenate(alone), atol=1e-5)


def test_a_limit_a_zero_and_the_last_v(command):
    output = command("levels curve.dat --columns 1,2 --reduced-mass 1 --limit 8.0005D3 --zero limit --vmax 1")[1]
    assert_allclose(np.loadtxt(output.splitlines()[1:], usecols=2), morse_levels()[:2] - 8000.5, atol=2e-3)
    assert output.splitlines()[-1] == "# asymptote/cm-1: 0.0000"
    assert (
        json.loads(command("levels curve.dat --columns 1,2 --reduced-mass 1 --limit -1e2 --json")[1])["asymptote"]
        == -100
    )


@pytest.mark.slow
def test_quasibound_levels_and_wavefunctions(command, tmp_path):
    line = "levels curve.dat --columns 1,2 --reduced-mass 1 --J 25,0 --quasibound --plot q.png"
    rows = json.loads(command(f"{line} --json --wavefunctions w.csv --v 0,2")[1])["levels"]
    assert [row["width"] > 0 for row in rows] == [row["energy"] > 8000 for row in rows]
    assert any(row["width"] for row in rows)
    table = np.genfromtxt(tmp_path / "w.csv", delimiter=",", names=True)
    assert table.dtype.names == ("r", "v0_J25", "v2_J25", "v0_J0", "v2_J0")
    assert np.trapezoid(table["v2_J25"] ** 2 * table["r"], table["r"]) == pytest.approx(rows[2]["r_mean"], rel=3e-4)


def test_the_constants_command(command):
    line = "constants curve.dat --columns 1,3 --reduced-mass 1"
    found = json.loads(command(f"{line} --json")[1])
    assert list(found)[:7] == ["r_e", "D_e", "D_0", "omega_e", "omega_e_x_e", "B_e", "alpha_e"]
    assert_allclose([found["r_e"], found["D_0"]], [1.6, 8000 - morse_levels()[0]], rtol=1e-6)
    assert float(next(csv.DictReader(command(f"{line} --csv")[1].splitlines()))["B_e"]) == found["B_e"]
    assert command(line)[1].split()[:2] == ["r_e/angstrom", "1.600000"]


def test_the_lines_command(command, tmp_path):
    line = "lines curve.dat --columns 1,2 --upper-columns 1,3 --masses 2,2 --dipole dipole.dat --J 1 --vmax 0"
    code, output, messages = command(f"{line} --upper-offset -1e3 --json --plot lines.png")
    P, R = json.loads(output)["lines"]
    assert (code, messages, P["upper_J"], R["upper_J"]) == (0, "", 0, 2)
    assert list(P)[:7] == ["upper_v", "upper_J", "lower_v", "lower_J", "wavenumber", "moment", "A"]
    assert P["wavenumber"] < 19000 < R["wavenumber"]
    assert P["A"] == pytest.approx(3.136189e-7 * P["wavenumber"] ** 3 * P["moment"] ** 2, rel=1e-6)
    assert (tmp_path / "lines.png").read_bytes().startswith(b"\x89PNG")


def test_small_numbers_keep_their_digits(command, tmp_path):
    shutil.copy(AWKWARD / "barely_bound.dat", tmp_path)
    line = "levels barely_bound.dat --masses 4He,4He"
    (row,), cells = json.loads(command(f"{line} --json")[1])["levels"], command(line)[1].splitlines()[1].split()
    assert abs(row["energy"]) < 1e-3
    assert_allclose(
        [float(cells[i]) for i in (2, 4, 5, 7)], [row[key] for key in ("energy", "B", "r_mean", "D")], rtol=1e-4
    )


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
        ("levels curve.dat --columns 1,2 --masses 1H,1H --tail-power 1", "--vmax"),
        ("levels curve.dat --columns pairs --masses 1H,1H", "line 2 has 3"),
        ("levels curve.dat --columns 1,2 --masses 1H,1H --wavefunctions w.csv --v 90", "v goes up to"),
        ("levels curve.dat --columns 1,2 --masses 1H,1H --limit nan", "limit"),
        ("lines curve.dat --columns 1,2 --masses 1H,1H --dipole curve.dat", "--dipole-columns"),
        ("lines curve.dat --columns 1,2 --masses 1H,1H --dipole curve.dat --dipole-columns 1,2", "--dipole-units"),
        ("lines curve.dat --columns 1,2 --masses 1H,1H --dipole dipole.dat --upper-offset 5", "two curves"),
    ],
)
def test_errors_are_one_line(command, line, message):
    code, output, messages = command(line)
    assert code != 0
    assert (output, messages.count("\n")) == ("", 1)
    assert message in messages


def test_a_J_that_binds_nothing_gets_a_note(command):
    code, output, messages = command("levels curve.dat --columns 1,2 --reduced-mass 1 --J 0,900 --vmax 1")
    assert code == 0 and len(output.splitlines()) == 4 and "No level is bound at J = 900" in messages


def test_an_extrapolated_asymptote_gets_a_note_even_with_vmax(command):
    r = np.linspace(0.6, 3.5, 80)
    np.savetxt("short.dat", np.transpose([r, morse(r)]), header="r/Å V/cm-1")
    line = "levels short.dat --reduced-mass 1 --vmax 1"
    assert "The asymptote is extrapolated" in command(line)[2]
    assert "asymptote" not in command(f"{line} --limit 8000")[2]

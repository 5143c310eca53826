"""Files as people save them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from lsfjax.molecules import MAX_FILE_BYTES, read_curve, read_dipole, reduced_mass

pytestmark = pytest.mark.quick
R = np.round(np.linspace(0.6, 4.0, 18), 3)
V = np.round(3e4 * (1 - np.exp(-2 * (R - 1.3))) ** 2 - 3e4, 3)
LINES = [f"{r},{v}" for r, v in zip(R, V, strict=True)]
UNITS = "angstrom,cm-1"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("curves") / "curve.txt"

    def save_and_read(lines, units=UNITS, encoding="utf-8", newline="\n", **options):
        path.write_bytes(newline.join(lines).encode(encoding, errors="replace"))
        return read_curve(path, units, **options)

    return save_and_read


def assert_clean(curve):
    assert_array_equal(curve.r, R)
    assert_array_equal(curve.V, V)


@settings(max_examples=200)
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp437"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]),
    dialect=st.sampled_from([",.", ", .", "\t.", "\t\t.", " .", "   .", ";.", ";,", "\t,", " ,"]),
    exponent=st.sampled_from(["", "e", "E", "D", "d"]),
    title=st.sampled_from(["", "Table 1", "R/Å  V", "# 1.0 2.0", "2 scans of H2, by MRCI", "r;V", "18"]),
    filler=st.sampled_from(["", "   ", "# a remark", "! 3 4"]),
    quoted=st.booleans(),
    unicode_minus=st.booleans(),
    order=st.permutations([*range(len(R)), 5]),
)
def test_any_spelling_gives_the_clean_curve(
    read, encoding, newline, dialect, exponent, title, filler, quoted, unicode_minus, order
):
    def spell(number):
        text = (f"{number:.9e}".replace("e", exponent) if exponent else str(number)).replace(".", dialect[-1])
        text = text.replace("-", "−") if unicode_minus and "utf" in encoding else text
        return f'"{text}"' if quoted else text

    order = [i for at, i in enumerate(order) if title != "18" or i not in order[:at]]
    rows = [spell(R[i]) + dialect[:-1] + spell(V[i]) for i in order]
    assert_clean(read([title, filler, *rows[:4], filler, *rows[4:], filler], encoding=encoding, newline=newline))


@given(
    row=st.integers(0, len(R) - 1),
    column=st.integers(0, 1),
    junk=st.sampled_from(["1.2.3", "O.5", "4x", "1e999", "NaN", "n/a"]),
)
def test_a_bad_cell_is_never_skipped(read, row, column, junk):
    cells = LINES[row].split(",")
    cells[column] = junk
    with pytest.raises(ValueError, match=f"line {row + 2}, column {column + 1}"):
        read(["r,V", *LINES[:row], ",".join(cells), *LINES[row + 1 :]])


@given(st.binary(max_size=200) | st.text('0123456789.,;-eD \t\n"#', max_size=200).map(str.encode))
def test_noise_gives_a_clear_error(tmp_path_factory, content):
    path = tmp_path_factory.mktemp("noise") / "noise.txt"
    path.write_bytes(content)
    with pytest.raises(ValueError, match=r"noise\.txt: "):
        read_curve(path)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([line + ",1" for line in LINES], "line 1 has 3 columns. Choose"),
        ([f"{a} {b}".replace(",", " ") for a, b in zip(LINES[:9], LINES[9:], strict=True)], "--columns pairs"),
        ([*LINES, "0.8,1"], "line 2 and line 19 give r = 0.8 two energies"),
        ([*LINES, "4.2"], "line 19 has 1 of the 2 columns"),
        ([*LINES[:5], "second scan", *LINES[5:]], "line 6"),
        ([*LINES[:5], "1.55,NaN", *LINES[5:]], "line 6, column 2"),
        ([*LINES[:5], "1.55,#N/A", *LINES[5:]], "line 6, column 2"),
        (["-1,9e9", *LINES], "line 1: r .* must be positive"),
        (LINES[:3], "needs at least 4 points"),
        (["r,V"], "no row with two numbers"),
        (["#" * MAX_FILE_BYTES, *LINES], "limit of 4 MiB"),
    ],
)
def test_what_is_ambiguous_names_its_line_and_cause(read, lines, message):
    with pytest.raises(ValueError, match=message):
        read(lines)


def test_columns_pairs_and_ragged_rows(read):
    assert_clean(read(["V/cm-1,r/Å", *(",".join(line.split(",")[::-1]) for line in LINES)], None))
    assert_clean(read([line.replace(",", ",7,") for line in LINES], columns=(1, 3)))
    spaced = [line.replace(",", " ") for line in LINES]
    assert_clean(read([" ".join(spaced[i : i + 4]) for i in range(0, 18, 4)], columns=range(1, 9)))
    with pytest.warns(UserWarning, match="left out 1 rows with no energy, on line 19"):
        assert_clean(read([*(line + ",1" for line in LINES), "5.0,,1"], columns=(1, 2)))
    with pytest.raises(ValueError, match="line 19 has 2 of the 3 columns"):
        read([*(line + " 1" for line in spaced), "5.0 1"], columns=(1, 2))


@given(counts=st.lists(st.integers(1, 6), min_size=18, max_size=18), separator=st.sampled_from([" ", ",", "\t"]))
def test_any_number_of_pairs_a_line(read, counts, separator):
    rows = [separator.join(row).replace(",", separator) for row in np.split(LINES, np.cumsum(counts)) if len(row)]
    assert_clean(read(["r/Å V/cm-1", *rows], None, columns="pairs"))


@pytest.mark.parametrize("first", ["0,9e9", "0.0,inf", "0,"])
def test_a_row_at_the_origin_is_left_out(read, first):
    with pytest.warns(UserWarning, match="r = 0, on line 2"):
        assert_clean(read(["r,V", first, *LINES]))


@pytest.mark.parametrize(
    "header", ["# n  R (Å)  E [cm-1]  mu (D)", "n R / Å  E/cm-1 <S^2>", "step R_angstrom V_cm-1 MP2"]
)
def test_the_units_of_some_columns(read, header):
    assert_clean(
        read([header, *(f"{n} {line.replace(',', ' ')} 1" for n, line in enumerate(LINES))], None, columns=(2, 3))
    )


@pytest.mark.parametrize(
    ("header", "size"),
    [("r/Å,mu/D", 1), ("r (Å),dipole (a.u.)", 2.541746), ("r/Å,d/(e a0)", 2.541746), ("Å,e Å", 4.803205)],
)
def test_the_units_of_a_dipole(tmp_path, header, size):
    (tmp_path / "dipole.csv").write_text("\n".join([header, *LINES]), encoding="utf-8")
    assert_allclose(read_dipole(tmp_path / "dipole.csv")(R), size * V, rtol=1e-6)


@pytest.mark.parametrize(
    ("header", "length", "energy"),
    [
        ("R/Å,V/cm⁻¹", 1, 1),
        ("# r (A), E (cm^-1)", 1, 1),
        ("r_pm,V_eV", 0.01, 8065.543937),
        ("r [a.u.],V [a.u.]", 0.529177211, 219474.6314),
        ("r / nm,V / kJ mol-1", 10, 83.593472),
        ("bohr,kcal/mol", 0.529177211, 349.755088),
        ("r (Angstrom),V (K)", 1, 0.6950348),
    ],
)
def test_units_from_the_header(read, header, length, energy):
    curve = read([header, *LINES], None)
    assert_allclose([curve.r, curve.V], [R * length, V * energy], rtol=1e-7)


@pytest.mark.parametrize(
    "header", ["r,V", "R,eV", "r/Å,V/MeV", "r/Å,V/1000 cm-1", "# re = 1.3 Å and De = 3.7 eV", "A state,K=0"]
)
def test_units_are_never_guessed(read, header):
    with pytest.raises(ValueError, match="never guessed"):
        read([header, *LINES], None)


def test_units_that_contradict_the_header_warn(read):
    with pytest.warns(UserWarning, match="header says"):
        assert_clean(read(["r/bohr,V/eV", *LINES]))
    with pytest.raises(ValueError, match="the length one of angstrom"):
        read(LINES, "eV,angstrom")


def test_masses():
    assert reduced_mass("1H,1H") == pytest.approx(1.00782503 / 2)
    assert reduced_mass(("D", "Cl-35")) == pytest.approx(reduced_mass((2.01410178, "34.96885269")))
    assert reduced_mass(0.9) == 0.9
    for masses in ("H,H", "1H,999Cl", "1H,1Xx", (1, -1)):
        with pytest.raises(ValueError, match="masses"):
            reduced_mass(masses)


@pytest.mark.parametrize(
    ("header", "extra"),
    [
        ("r/Å,V/cm-1,note", ",from the second scan"),
        ("r (Å),V (cm-1),error (cm-1)", ",0.5"),
        ("r (Å),V (cm-1),error (cm-1),", ",0.5,"),
        ("r/Å V/cm-1 σ/cm-1", " 0.5"),
        ("# R/Å E/cm-1 dE/cm-1", " 0.5"),
        ("r/Å V/cm-1 weight", " 2"),
        ("r/Å V/cm-1 notes", " near the inner wall"),
    ],
)
def test_a_header_settles_which_columns_hold_the_curve(read, header, extra):
    assert_clean(read([header, *(line.replace(",", extra[0]) + extra for line in LINES)], None))


@pytest.mark.parametrize("header", ["r/Å,X/cm-1,B/cm-1", "r (Å),X,B (cm-1)", "r/Å,V1/cm-1,V2", "r/Å,V,error/cm-1"])
def test_a_header_that_may_name_two_curves_settles_nothing(read, header):
    with pytest.raises(ValueError, match="Choose those of r"):
        read([header, *(line + ",1" for line in LINES)], None)


@pytest.mark.parametrize(("unit", "size"), [("meV", 8.065543937), ("mEh", 219.4746314), ("millihartree", 219.4746314)])
def test_thousandths_of_a_unit(read, unit, size):
    assert_allclose(read([f"r/Å,V/{unit}", *LINES], None).V, size * V, rtol=1e-8)
    assert_allclose(read(LINES, f"angstrom,{unit}").V, size * V, rtol=1e-8)
    with pytest.raises(ValueError, match="never guessed"):
        read(["r/Å,V/MeV", *LINES], None)

"""The curve through a table: its asymptote, and its flaws."""

import jax
import numpy as np
import pytest
from curves import (
    AWKWARD,
    HCL,
    OF_HCL,
    ROTATIONAL,
    UNITS,
    morse,
    morse_levels,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

import lsfjax as lsf
from lsfjax import molecules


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


@pytest.mark.parametrize("power", [1, 3, 6])
def test_a_given_limit_joins_the_table_smoothly(power):
    r = np.linspace(1.0, 2.6, 40)
    curve = molecules.Curve(r, morse(r) / 8065.543937, "angstrom,eV", limit=1.0, tail_power=power)
    slopes = jax.vmap(jax.grad(curve))(np.array([2.6, 2.6 + 1e-9]))
    assert_allclose([slopes[1], curve.asymptote], [slopes[0], 8065.543937], rtol=1e-7)
    far = curve.asymptote - curve(np.array([50.0, 100.0]))
    assert far[0] / far[1] == pytest.approx(2**power, rel=0.01)


def test_a_limit_in_the_wrong_unit_is_reported():
    r = np.linspace(0.6, 9, 100)
    with pytest.raises(ValueError, match="table's unit"):
        molecules.levels(molecules.Curve(r, morse(r) / 219474, "angstrom,hartree", limit=8000), 10.0)
    with pytest.warns(lsf.ConvergenceWarning, match="table's unit"):
        molecules.levels(molecules.Curve(r, morse(r), UNITS, limit=1.0), 1.0)


@settings(max_examples=60)
@given(rows=st.integers(60, 3000), end=st.floats(8, 30), rounded=st.booleans(), seed=st.integers(0, 999))
def test_noise_hardly_moves_the_asymptote(rows, end, rounded, seed):
    r = np.linspace(0.6, end, int(rows * end / 8))
    V = morse(r, **OF_HCL) + np.random.default_rng(seed).normal(0, 0.02 * (not rounded), len(r))
    assert molecules.Curve(r, V.round(1) if rounded else V, UNITS).asymptote == pytest.approx(
        37000, abs=1.5 if end < 10 else 0.3
    )


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "end"), [(0, 6), (1, 10), (2, 20)])
def test_noise_on_many_rows_does_not_change_the_count(seed, end, quietly):
    r = np.linspace(0.6, end, 20_000)
    curve = molecules.Curve(r, morse(r, **OF_HCL) + np.random.default_rng(seed).normal(0, 0.02, len(r)), UNITS)
    assert_allclose(molecules.levels(curve, HCL).energies[:24], morse_levels(HCL, **OF_HCL), atol=0.2)
    assert end < 8 or len(molecules.levels(curve, HCL).v) == 24


def smooth_table(rng):
    """Morse's or Lennard-Jones's curve, with even, growing or ragged steps."""
    rows, end = rng.integers(14, 120), rng.uniform(1.8, 6)
    steps = [np.ones(rows), np.geomspace(1, 12, rows), rng.uniform(0.5, 1.5, rows)][rng.integers(3)]
    x = 0.8 + (end - 0.8) * np.append(0, np.cumsum(steps)) / steps.sum()
    V = morse(x, rate=rng.uniform(1.5, 4), at=1) if rng.integers(2) else 8000 * (x**-12 - 2 * x**-6)
    return x, V.round(rng.integers(1, 6))


def test_no_point_of_a_smooth_table_is_called_stray():
    for seed in range(300):
        r, V = smooth_table(np.random.default_rng(seed))
        assert_array_equal(molecules.Curve(r, V, UNITS).V, V)  # and a warning is an error


@given(row=st.integers(0, 59), sign=st.sampled_from([-1, 1]))
def test_a_stray_point_is_named(row, sign):
    r = np.linspace(1.0, 4, 60)
    with pytest.warns(lsf.ConvergenceWarning, match=f"r = {r[row]:g} lies") as caught:
        molecules.Curve(r[::-1], (morse(r) + sign * 1500 * (np.arange(60) == row))[::-1], UNITS)
    assert len(caught) == 1


@pytest.mark.slow
def test_a_barrier_is_reported_and_its_levels_can_be_listed():
    def humped(r, exp=np.exp):
        return morse(r, exp) + 3000 * exp(-((r - 3) ** 2) * 2)

    r = np.linspace(0.7, 7, 150)
    curve = molecules.Curve(r, humped(r), UNITS)
    assert curve.asymptote == pytest.approx(8000, abs=1)
    with pytest.warns(lsf.ConvergenceWarning, match=r"turns over.*--quasibound"):
        bound = molecules.levels(curve, 1.0)
    found = molecules.levels(curve, 1.0, quasibound=True)
    x = np.linspace(0.7, 3.1, 4000)  # a wall under the barrier
    hop = ROTATIONAL / (x[1] - x[0]) ** 2
    boxed = linalg.eigvalsh_tridiagonal(humped(x) + 2 * hop, np.full(3999, -hop), "v", (0, 9000))
    assert len(bound.v) < len(boxed) <= len(found.v)
    assert_allclose(found.energies[: len(boxed)], boxed, atol=0.05)


def of_hcl(name, **options):
    return molecules.levels(molecules.read_curve(AWKWARD / name, **options), HCL)


def test_an_uneven_end(quietly):
    with pytest.warns(UserWarning, match=r"line 11: the point at r = 1.9 lies 1.7e.03 cm-1 above"):
        found = of_hcl("uneven_end.dat")
    assert found.energies[0] == pytest.approx(1500.6, abs=0.5)
    assert found.asymptote > 20822


def test_a_scan_that_turns_over():
    with pytest.warns(UserWarning, match="turns over at r = 3 angstrom"):
        assert_allclose(of_hcl("turns_over.dat").energies, morse_levels(HCL, **OF_HCL)[:13], atol=0.1)


def test_turning_points_share_their_energies(quietly):
    found = of_hcl("turning_points.dat", units=UNITS, columns=(3, 2, 4, 2))
    assert_allclose(found.energies[:2], [1500.6, 4408.5], atol=2)


def test_five_points(quietly):
    with pytest.warns(UserWarning, match="so it has degree 3"):
        found = of_hcl("five_points.dat", units=UNITS)
    assert abs(found.energies[0] - 1500.6) < found.errors[0] < 500


@pytest.mark.parametrize(("name", "columns"), [("index_column.csv", (2, 4)), ("dipole_column.csv", (1, 2))])
def test_the_header_names_the_units_of_the_chosen_columns(name, columns, quietly):
    found = molecules.levels(molecules.read_curve(AWKWARD / name, columns=columns), HCL, zero="minimum", vmax=1)
    assert_allclose(found.energies, morse_levels(HCL, **OF_HCL)[:2], atol=0.05)

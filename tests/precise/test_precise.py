import math
from concurrent.futures import ThreadPoolExecutor

import flint
import mpmath
import pytest
from mpmath import mpf
from reference import PAPER, PROBLEMS

import lsfjax as lsf
from lsfjax import precise


@pytest.mark.quick
def test_fifty_digits_of_the_quartic():
    before = mpmath.mp.prec, flint.ctx.prec
    result = precise.solve(lambda x: x**4, 3, digits=50, mass="0.5")
    assert (mpmath.mp.prec, flint.ctx.prec) == before
    with mpmath.workdps(60):
        for energy, (exact, _) in zip(result.energies, PROBLEMS["quartic"]["levels"].values(), strict=True):
            assert abs(energy - mpf(exact)) < 1e-49
    assert max(result.errors) < 1e-50


@pytest.mark.parametrize(
    ("potential", "exact", "digits"),
    [
        (lambda x: (x - 40) ** 2, ["1", "3", "5"], 120),
        (lambda x: 400 * (1 - mpmath.exp(-x)) ** 2, ["19.75", "57.75"], 30),
        (lambda x: -12 / mpmath.cosh(x) ** 2, ["-9", "-4"], 20),
    ],
)
def test_closed_forms_within_their_errors(potential, exact, digits):
    result = precise.solve(potential, len(exact), digits=digits, mass=0.5)
    with mpmath.workdps(digits + 10):
        for energy, error, value in zip(result.energies, result.errors, exact, strict=True):
            assert abs(energy - mpf(value)) <= error < abs(energy) / mpf(10) ** digits


def test_a_splitting_far_below_float64_matches_the_dense_solver():
    N, L = 41, mpf(5)
    result = precise.solve(lambda x: 60 * (x * x - 9) ** 2, 3, digits=40, N=N, L=L, mass="0.5")
    with mpmath.workdps(60):
        sines = mpmath.matrix([[mpmath.sinpi(mpf(j * m) / N) for m in range(1, N)] for j in range(1, N)])
        kinetic = sines * mpmath.diag([(m * mpmath.pi / (2 * L)) ** 2 for m in range(1, N)]) * sines * 2 / N
        potential = mpmath.diag([60 * ((L * (2 * j - N) / N) ** 2 - 9) ** 2 for j in range(1, N)])
        dense = sorted(mpmath.eigsy(kinetic + potential, eigvals_only=True))
        assert max(abs(a - b) for a, b in zip(result.energies, dense, strict=False)) < 1e-38


def test_tunnelling_splits_a_pair_that_float64_cannot():
    even, odd = precise.solve(lambda x: x**4 - 25 * x * x, 2, digits=35, mass="0.5").energies
    assert float(even) == float(odd) == pytest.approx(-149.2194561)
    assert 1e-24 < odd - even < 1e-22


def test_n_alone_takes_the_pms_length():
    row = PAPER["anharmonic"]["rows"][1]
    result = precise.solve(lambda x: x**2 + x**4, 1, N=row["N"], mass="0.5")
    assert float(result.L) == pytest.approx(row["L"], rel=1e-7)
    assert row["error"] < result.errors[0] < 10 * row["error"]


def test_a_potential_that_is_not_analytic_warns():
    with pytest.warns(lsf.ConvergenceWarning, match="analytic"):
        result = precise.solve(abs, 1, mass="0.5")
    assert abs(result.energies[0] - 1.0187929716) < result.errors[0]


@pytest.mark.parametrize(
    ("error", "message", "potential", "options"),
    [
        (TypeError, "binary fraction", lambda x: float(x) ** 2, {}),
        (TypeError, "binary fraction", lambda x: math.cosh(x), {"N": 10, "L": 3}),
        (ValueError, "digits must be between 1 and 500", abs, {"digits": 10**4}),
        (ValueError, "mass", abs, {"mass": "-1"}),
        (TypeError, "L must be", abs, {"L": "auto"}),
        (ValueError, "bind fewer", lambda x: -mpmath.exp(-x * x) / 10, {}),
        (lsf.SolveError, "not a real number", mpmath.sqrt, {"N": 10, "L": 3}),
    ],
)
def test_bad_input(error, message, potential, options):
    with pytest.raises(error, match=message):
        precise.solve(potential, 2, **options)


def test_threads_with_different_digits():
    def error(digits):
        well = precise.solve(lambda x: (mpmath.sqrt(2) * x) ** 2 / 2, 1, digits=digits, mass="0.5")
        return mpmath.fsub(well.energies[0], 1, exact=True)

    before, digits = (mpmath.mp.prec, flint.ctx.prec), [60, 8, 40, 12]
    with ThreadPoolExecutor(4) as pool:
        errors = list(pool.map(error, digits))
    assert all(abs(error) < 10.0**-wanted for error, wanted in zip(errors, digits, strict=True))
    assert (mpmath.mp.prec, flint.ctx.prec) == before


def test_a_precision_that_is_lowered_meanwhile_is_an_error_and_is_put_back():
    def meddling(x):
        mpmath.mp.dps = flint.ctx.dps = 10
        return x * x

    before = mpmath.mp.prec, flint.ctx.prec
    with pytest.raises(RuntimeError, match="fell below 45 digits"):
        precise.solve(meddling, 1)
    assert (mpmath.mp.prec, flint.ctx.prec) == before

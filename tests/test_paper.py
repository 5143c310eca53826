"""Every figure in tests/data/paper.json."""

import functools

import mpmath
import numpy as np
import pytest
from mpmath import mpf
from reference import PAPER, function, oscillator

import lsfjax as lsf

approx = functools.partial(pytest.approx, abs=0)
MORSE, WEI = PAPER["morse_table"], PAPER["morse_wei"]


def printed(value, figure):
    """Whether `value` rounds, or truncates, to a figure printed with few digits."""
    digits = len(f"{abs(figure):.6e}".split("e")[0].replace(".", "").rstrip("0"))
    return abs(value - figure) < 10.0 ** (np.floor(np.log10(abs(figure))) - digits + 1)


@pytest.mark.quick
def test_harmonic():
    small, large = PAPER["harmonic"]["rows"]
    spectrum = lsf.solve(oscillator(0.0), 3, N=10)
    errors = np.asarray(spectrum.energies) - [1, 3, 5]
    assert approx(small["L"], rel=1e-13) == spectrum.mesh.L
    assert errors == approx(small["errors"], rel=1e-8)
    assert all(map(printed, errors, small["printed"]["errors"]))
    mesh = lsf.solve(oscillator(0.0), N=50).mesh
    assert approx(large["L"], rel=1e-13) == mesh.L
    assert printed(mesh.L, large["printed"]["L"])
    assert printed(mesh.h, large["printed"]["h"])


@pytest.mark.quick
@pytest.mark.parametrize("row", PAPER["anharmonic"]["rows"], ids=lambda row: row["N"])
@pytest.mark.parametrize(("rule", "suffix"), [("pms", ""), ("modified", "_modified")])
def test_anharmonic(row, rule, suffix):
    exact = PAPER["anharmonic"]["E0"]
    spectrum = lsf.solve(oscillator(1.0), 1, N=row["N"], L=rule)
    assert approx(row["L" + suffix], rel=1e-13) == spectrum.mesh.L
    assert spectrum.energies[0] - float(exact) == pytest.approx(row["error" + suffix], abs=2e-13)
    precise = lsf.precise.solve(lambda x: x**2 + x**4, 1, digits=35, N=row["N"], L=spectrum.mesh.L, mass="0.5")
    with mpmath.workdps(50):
        assert float(precise.energies[0] - mpf(exact)) == pytest.approx(row["error" + suffix], rel=1e-4, abs=1e-30)


def test_global_error():
    row = PAPER["global_error"]
    result = lsf.optimize_length(lsf.Schrodinger(function(row["potential"]), mass=0.5), row["N"])
    assert result.history.L[0] == approx(row["L_pms"], rel=1e-13)
    assert result.history.value[0] == approx(row["sigma_pms"], rel=1e-10)
    assert approx(row["L_best"], rel=1e-6) == result.L
    assert result.value == approx(row["sigma_best"], rel=3e-6)
    assert result.converged


def exact_morse(ell):
    def potential(r):
        decay = mpmath.exp(-mpf("0.72") * (r - 2))
        return mpf("0.10262") * (decay**2 - 2 * decay) + ell * (ell + 1) / (1836 * r**2)

    return potential


@pytest.mark.parametrize("row", MORSE["rows"], ids=lambda row: f"ell{row['ell']}-N{row['N']}")
def test_morse_table(row):
    ell, N, potential = row["ell"], row["N"], function(MORSE["potential"])
    substitute = lsf.taylor(lambda r: potential(r) + ell * (ell + 1) / (1836 * r**2), 10.0, 20)
    L = lsf.pms_length(lsf.Schrodinger(substitute, mass=918), N, center=3.0)
    assert approx(row["L"], rel=1e-9) == L
    assert printed(2 * L / N, row["printed"]["h"])
    double = lsf.solve(lsf.Schrodinger(potential, mass=918, ell=ell), 6, N=N, L=L, center=3.0)
    precise = lsf.precise.solve(exact_morse(ell), 6, N=N, L=L, center=3, mass=918)
    for n in (0, 5):
        exact, expected = MORSE["exact"][str(ell)][str(n)], row[f"error_n{n}"]
        assert double.energies[n] - float(exact) == pytest.approx(expected, abs=1e-15)
        with mpmath.workdps(40):
            error = float(precise.energies[n] - mpf(exact))
        assert error == approx(expected, rel=1e-4)
        misprint = (ell, N, n) == (1, 40, 0)  # the paper has this entry's sign wrong
        assert printed(-error if misprint else error, row["printed"][f"error_n{n}"])
        assert abs(error) <= precise.errors[n] < 10 * abs(error)


@pytest.mark.parametrize("row", WEI["rows"], ids=lambda row: row["N"])
def test_wei_morse(row):
    L = lsf.pms_length(lsf.Schrodinger(function(WEI["potential"]), mass=WEI["mass"]), row["N"])
    assert approx(row["L"], rel=1e-12) == L
    with mpmath.workdps(45):
        depth, a = mpf("0.0224"), mpf("0.9374")
        result = lsf.precise.solve(lambda x: depth * (1 - mpmath.exp(-a * x)) ** 2, 2, N=row["N"], L=L, mass=119406)
        quanta = [a * mpmath.sqrt(2 * depth / 119406) * (n + 0.5) for n in (0, 1)]
        errors = [float(E - (q - q * q / (4 * depth))) for E, q in zip(result.energies, quanta, strict=True)]
    assert errors == approx([row["error_n0"], row["error_n1"]], rel=1e-6)
    assert printed(errors[0], row["printed"])


def source(x):
    return (4 / 25) ** 2 * (x**4 - 2 * x**3 - 29 * x**2 + 62 * x + 38)


def solution(x):
    return (4 / 25) ** 2 * (x + 1) ** 2 * (x - 4) ** 2


@pytest.mark.parametrize("row", PAPER["bvp"]["rows"], ids=lambda row: row["N"])
def test_boundary_value_problem(row):
    N, (t, weights) = row["N"], np.polynomial.legendre.leggauss(400)
    u, x = lsf.solve_bvp(source, (-1, 4), d2=-1, d1=1, d0=1, N=N), 1.5 + 2.5 * t
    values = np.asarray(u(lsf.basis.grid(N, (-1, 4))))
    errors = [
        u(1.5) - solution(1.5),
        2.5 * weights @ (np.asarray(u(x)) - solution(x)) ** 2,
        2.5 * weights @ solution(x) ** 2 - 5 / N * values @ values,
    ]
    expected = [row[f"log10_{name}"] for name in ("local", "integral", "norm_difference")]
    assert np.log10(np.abs(errors)) == pytest.approx(expected, abs=1e-3)


def test_boundary_value_problem_to_a_tolerance():
    x = np.linspace(-1, 4, 501)
    assert np.abs(lsf.solve_bvp(source, (-1, 4), d2=-1, d1=1, d0=1)(x) - solution(x)).max() < 1e-12


def test_interpolation():
    f, x, row = function("2*x**2 + x - 3*x**3"), np.linspace(0, 1, 20001), PAPER["interpolation"]
    assert np.abs(lsf.interpolate(f, (0, 1), 22)(x) - f(x)).max() == approx(row["max_error_lsf"], rel=1e-3)
    for h, expected in row["max_error_conformal"].items():
        conformal = lsf.interpolate(f, (0, 1), 22, basis="conformal", h=float(h))
        assert printed(np.abs(conformal(x) - f(x)).max(), expected)

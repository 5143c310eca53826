"""`solve` with nothing to tune."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import wells
from numpy.testing import assert_allclose
from scipy import constants, special

import lsfjax as lsf
from lsfjax import Robin, Schrodinger, SturmLiouville

n, inf, pi = np.arange(400), np.inf, np.pi
HALF_LINE = (0, inf)


@pytest.mark.parametrize("name", reference.PROBLEMS)
def test_published_problems(name):
    entry = reference.PROBLEMS[name]
    index = np.array([int(i) for i in entry["levels"]])
    exact, trust = np.array([[float(value), trust] for value, trust in entry["levels"].values()]).T
    for count, general in {(index[index <= 40].max() + 1, True), (index.max() + 1, False)}:
        spectrum, wanted = lsf.solve(reference.problem(entry, general), count), index < count
        energies, errors = (np.asarray(part)[index[wanted]] for part in (spectrum.energies, spectrum.errors))
        assert np.all(spectrum.converged)
        assert np.all(np.abs(energies - exact[wanted]) <= trust[wanted] + errors)
        assert_allclose(spectrum.overlaps(spectrum), np.eye(count), atol=1e-9)
    if "bound" in entry:
        assert len(lsf.solve(reference.problem(entry), "bound").energies) == entry["bound"]


def sech(depth, at=0.0):
    return lambda x: -depth * (depth + 1) / jnp.cosh(x - at) ** 2


COULOMB = constants.e**2 / (4 * pi * constants.epsilon_0)
CLOSED_FORMS = {
    "far": (Schrodinger(lambda x: (x + 1e6) ** 2 / 2), n[:10] + 0.5),
    "narrow": (Schrodinger(lambda x: 1e16 * (x - 0.37) ** 2 / 2), 1e8 * (n[:5] + 0.5)),
    "in a vast box": (Schrodinger(lambda x: (x - 12345) ** 2 / 2, domain=(-1e6, 1e6)), n[:5] + 0.5),
    "many levels": (Schrodinger(lambda x: x * x / 2), n[:300] + 0.5),
    "SI hydrogen": (
        Schrodinger(lambda r: -COULOMB / r, mass=constants.m_e, hbar=constants.hbar, domain=HALF_LINE),
        -constants.m_e * (COULOMB / constants.hbar) ** 2 / 2 / (n[:5] + 1) ** 2,
    ),
    "mirrored hydrogen": (Schrodinger(lambda x: 3 + 1 / (x + 2), domain=(-inf, -2)), 3 - 0.5 / (n[:5] + 1) ** 2),
    "fractional ell": (Schrodinger(lambda r: -1 / r, ell=-0.3), -0.5 / (n[:4] + 0.7) ** 2),
    "flat hydrogen": (
        SturmLiouville(lambda r: r / 2, -1, lambda r: r, domain=HALF_LINE, boundary="neumann"),
        -0.5 / (n[:5] + 0.5) ** 2,
    ),
    "two far wells": (
        Schrodinger(lambda x: jnp.minimum((x + 200) ** 2 / 2, 2 * (x - 500) ** 2 + 0.1)),
        np.sort([*(n + 0.5), *(2 * n + 1.1)])[:10],
    ),
    "unlisted kink": (
        Schrodinger(lambda x: jnp.abs(x - 1.234), mass=0.5),
        np.sort([*wells.airy_zeros(3), *wells.airy_zeros(3, 1)]),
    ),
    "unlisted cliff": (
        Schrodinger(lambda x: jnp.where(jnp.abs(x - 7.3) < 1, 0, 1e10), mass=0.5),
        wells.square_levels(1e10, 3),
    ),
    "ring": (Schrodinger(lambda x: 0.0, mass=0.5, domain=(0, 2 * pi), boundary="periodic"), ((n[:7] + 1) // 2) ** 2),
    "twisted ring": (
        Schrodinger(lambda x: 0.0, mass=0.5, domain=(1, 1 + pi), boundary="antiperiodic"),
        (n[:7] // 2 * 2 + 1) ** 2,
    ),
    "strong Robin": (SturmLiouville(1, 0, 1, domain=(0, 1), boundary=(Robin(1e4, 1), "dirichlet")), [-1e8]),
    "Hermite": (SturmLiouville(lambda x: jnp.exp(-x * x), 0, lambda x: jnp.exp(-x * x), domain=(-inf, inf)), 2 * n[:6]),
    "Laguerre": (
        SturmLiouville(lambda x: x * jnp.exp(-x), 0, lambda x: jnp.exp(-x), domain=HALF_LINE, boundary="neumann"),
        n[:6],
    ),
    "Chebyshev": (
        SturmLiouville(
            lambda x: jnp.sqrt(1 - x * x), 0, lambda x: 1 / jnp.sqrt(1 - x * x), domain=(-1, 1), boundary="neumann"
        ),
        n[:6] ** 2,
    ),
    "associated Legendre": (
        SturmLiouville(lambda x: 1 - x * x, lambda x: 1 / (1 - x * x), 1, domain=(-1, 1), boundary="neumann"),
        (n[:6] + 1) * (n[:6] + 2),
    ),
    "Bessel 1": (
        SturmLiouville(lambda x: x, lambda x: 1 / x, lambda x: x, domain=(0, 1), boundary=("neumann", "dirichlet")),
        special.jn_zeros(1, 6) ** 2,
    ),
    "growing mass": (  # p = x^2 has the solutions sin(k log x) / sqrt(x)
        Schrodinger(lambda x: 0.0, mass=lambda x: 0.5 / x**2, domain=(1, np.e)),
        0.25 + (pi * (n[:5] + 1)) ** 2,
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name):
    problem, exact = CLOSED_FORMS[name]
    spectrum = lsf.solve(problem, len(exact))
    assert np.all(spectrum.converged)
    assert_allclose(spectrum.energies, exact, rtol=1e-10, atol=1e-10 * np.ptp(exact))


@pytest.mark.quick
def test_the_uniform_mesh_is_used_where_it_converges():
    smooth, singular = lsf.solve(reference.oscillator(1.0)), lsf.solve(CLOSED_FORMS["flat hydrogen"][0])
    assert (smooth.mesh.kind, singular.mesh.kind) == ("uniform", "elements")
    assert smooth.mesh.N <= 64
    assert len(singular.mesh.x) == singular.mesh.N - 1
    assert np.all(np.diff(singular.mesh.x) > 0)


def test_a_pole_inside_the_domain_is_the_same_anywhere():
    def levels(at):
        return lsf.solve(Schrodinger(lambda x: -(jnp.abs(x - at) ** -0.5), breakpoints=[at]), 4).energies

    even = SturmLiouville(0.5, lambda x: -(x**-0.5), 1, domain=HALF_LINE, boundary="neumann")
    assert_allclose(levels(1.0), levels(0.0), rtol=1e-10)
    assert_allclose(levels(1.0)[::2], lsf.solve(even, 2).energies, rtol=1e-10)


def test_a_narrow_spike_is_not_missed():
    strength, width = 1e-3, 1e-3
    bump = Schrodinger(lambda x: x * x / 2 + strength / width / pi**0.5 * jnp.exp(-(((x - 0.3) / width) ** 2)))
    assert lsf.solve(bump, 1).energies[0] - 0.5 == pytest.approx(strength * np.exp(-0.09) / pi**0.5, rel=2e-3)


BOUND = {
    "a level at the threshold": (Schrodinger(sech(2), mass=0.5), [-4, -1]),
    "one just below it": (Schrodinger(sech(1.0001), mass=0.5), [-(1.0001**2), -1e-8]),
    "a very shallow well": (Schrodinger(sech(1e-5), mass=0.5), [-1e-10]),
    "a far well": (Schrodinger(sech(3, 777), mass=0.5), [-9, -4, -1]),
    "two wells": (Schrodinger(lambda x: sech(2)(x) + sech(1.5, 120)(x), mass=0.5), [-4, -2.25, -1, -0.25]),
    "a breakpoint far from the well": (Schrodinger(sech(2), mass=0.5, breakpoints=[4000]), [-4, -1]),
    "a Robin end": (Schrodinger(lambda x: 0.0, mass=0.5, domain=HALF_LINE, boundary=Robin(2, 1)), [-4]),
    "a barrier": (Schrodinger(lambda x: jnp.exp(-x * x)), []),
    "a weak Yukawa well": (Schrodinger(lambda r: -jnp.exp(-1.2 * r) / r, domain=HALF_LINE), []),
}


@pytest.mark.parametrize("name", BOUND)
def test_exactly_the_bound_levels(name):
    problem, exact = BOUND[name]
    spectrum = lsf.solve(problem, "bound")
    assert spectrum.energies.shape == (len(exact),)
    assert_allclose(spectrum.energies, exact, rtol=1e-6)
    assert spectrum.wavefunctions(np.zeros(3)).shape == (len(exact), 3)


def test_more_levels_than_are_bound():
    with pytest.warns(lsf.ConvergenceWarning, match="Only 2 of the 5"):
        spectrum = lsf.solve(Schrodinger(sech(2), mass=0.5), 5)
    assert spectrum.bound.tolist() == spectrum.converged.tolist() == [True, True, False, False, False]
    assert "not bound" in repr(spectrum)


@pytest.mark.parametrize("potential", [lambda r: 3 - 1 / r, lambda r: r, jnp.log, lambda r: -1 / (1 + r * r)])
def test_infinitely_many(potential):
    with pytest.raises(ValueError, match="infinitely many"):
        lsf.solve(Schrodinger(potential, domain=HALF_LINE), "bound")


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (Schrodinger(lambda x: x**3), "falls without limit"),
        (Schrodinger(lambda x: x * x + 1e-3 * x**3), "falls without limit"),
        (Schrodinger(lambda x: -1 / x**2, mass=0.5, domain=HALF_LINE), "fall into it"),
        (Schrodinger(lambda x: -1 / (x - 1) ** 2, mass=0.5, domain=(0, 1)), "x = 1"),
        (Schrodinger(jnp.sqrt), "potential is nan.*domain"),
        (Schrodinger(lambda x: jnp.where(jnp.abs(x) < 1, 0, inf)), "potential is inf.*domain"),
        (SturmLiouville(lambda x: x, 0, 1, domain=(-1, 1)), "positive"),
    ],
)
def test_hopeless_problems_name_their_cause(problem, cause):
    with pytest.raises(lsf.SolveError, match=cause):
        lsf.solve(problem, 3)


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        (Schrodinger(lambda x: -1 / x), {}, "singular"),
        (reference.oscillator(1.0), {"max_N": 16}, "max_N = 16"),
        (Schrodinger(lambda r: -1 / r, ell=1), {"max_N": 48}, "max_N = 48"),
        (reference.oscillator(1.0), {"rtol": 1e-17}, "Rounding"),
    ],
)
def test_a_missed_tolerance_warns(problem, options, cause):
    with pytest.warns(lsf.ConvergenceWarning, match=cause):
        spectrum = lsf.solve(problem, **options)
    assert not spectrum.converged.all()
    assert options.get("max_N", inf) >= spectrum.mesh.N


@pytest.mark.parametrize("mode", ["search", "auto", "pms", "number"])
def test_errors_are_honest(mode):
    rng, ratios = np.random.default_rng(1), []
    for kind in wells.KINDS * 8:
        problem, exact, _ = wells.random_well(rng, kind, shift=30 if mode == "search" else 0.5)
        options = {} if mode == "search" else {"N": int(rng.integers(10, 100)), "L": "auto"}
        if mode == "number":
            fitted = float(lsf.solve(problem, 6, **options).mesh.L)
            options["L"] = min(fitted * 2 ** rng.uniform(-1, 1), np.ptp(problem.domain) / 2)
        if mode == "pms" and kind is wells.square:  # whose trace dips only as single points cross the well
            with pytest.raises(lsf.SolveError, match="no PMS length"):
                lsf.solve(problem, 6, N=options["N"])
            continue
        spectrum = lsf.solve(problem, 6, **(options | {"L": None} if mode == "pms" else options))
        assert np.isfinite(spectrum.errors).all()
        ratios.append(np.abs(np.asarray(spectrum.energies) - exact) / np.asarray(spectrum.errors))
    assert np.mean(np.array(ratios) <= 1) >= 0.95
    assert np.max(ratios) < 10
    assert np.median(ratios) > 0.01


@pytest.mark.quick
def test_a_mesh_is_traceable_and_notices_when_it_is_left_behind():
    def hydrogen(charge):
        return Schrodinger(lambda r: -charge / r, domain=HALF_LINE)

    mesh, charges = lsf.solve(hydrogen(1.0), 3).mesh, np.array([1.0, 1.02, 0.2, 30.0, np.nan])
    batch = jax.device_get(jax.jit(jax.vmap(lambda z, m: lsf.solve(hydrogen(z), 3, mesh=m), (0, None)))(charges, mesh))
    assert batch.converged.all(axis=1).tolist() == [True, True, False, False, False]
    assert batch.status.tolist() == [0, 0, 0, 0, lsf.Status.NOT_FINITE]
    assert np.all((np.abs(batch.energies + (charges[:, None] / [1, 2, 3]) ** 2 / 2) <= batch.errors)[:4])
    with pytest.warns(lsf.ConvergenceWarning, match="left this mesh behind"):
        lsf.solve(hydrogen(0.2), 3, mesh=mesh)


def test_a_mesh_notices_a_well_that_appears_inside_a_long_element():
    def problem(depth):
        return Schrodinger(lambda x: sech(2)(x) - depth * jnp.exp(-((x - 150) ** 2)), mass=0.5)

    mesh = lsf.solve(problem(0.0), "bound").mesh
    with pytest.warns(lsf.ConvergenceWarning, match="left this mesh behind"):
        spectrum = lsf.solve(problem(12.0), 2, mesh=mesh)
    assert not spectrum.converged.any()


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_the_search_explains_that_it_cannot_be_traced(transform):
    with pytest.raises(ValueError, match=r"Pass N, or pass the mesh"):
        transform(lambda g: lsf.solve(reference.oscillator(g.sum())).energies)(jnp.ones(2))

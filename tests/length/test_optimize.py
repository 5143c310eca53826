import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from reference import PAPER, oscillator

import lsfjax as lsf

GROUND = float(PAPER["anharmonic"]["E0"])


@pytest.mark.slow
def test_the_ground_state_error_falls_a_hundredfold():
    result = lsf.optimize_length(oscillator(1.0), 20, "eigenvalue", reference=GROUND)
    error = abs(lsf.solve(oscillator(1.0), 1, N=20, L=result.L).energies[0] - GROUND)
    assert error < result.history.value[0] / 100
    assert result.converged
    assert result.value == result.history.value.min()


@pytest.mark.quick
def test_the_energy_is_a_close_upper_bound():
    result = lsf.optimize_length(oscillator(1.0), 10, "energy")
    assert 0 < result.value - GROUND < 4e-7
    assert result.converged


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["global", "eigenvalue"])
def test_a_batch_of_wells_against_a_dense_search(objective):
    def well(t):
        return lsf.Schrodinger(lambda x: t[0] * x * x + t[1] * x**3 + t[2] * x**6 + t[3] * jnp.cos(3 * x))

    wells = np.random.default_rng(3).uniform([-3, -1, 0.1, -1], [3, 1, 2, 1], (8, 4))
    exact = np.array([lsf.solve(well(t), 5).energies for t in wells])
    wanted = slice(2, 3) if objective == "eigenvalue" else slice(5)

    def optimize(t, levels):
        return lsf.optimize_length(well(t), 16, objective, levels=5, level=2, reference=levels)

    results = jax.device_get(jax.jit(jax.vmap(optimize))(wells, exact))
    assert results.converged.all()
    kinetic, u = -np.asarray(lsf.basis.little_sinc_matrix(16)) / 2, np.asarray(lsf.basis.grid(16))
    L = np.geomspace(0.5, 8, 3000)[:, None, None]
    for t, levels, value in zip(wells, exact, results.value, strict=True):
        energies = np.linalg.eigvalsh(kinetic / L**2 + np.asarray(well(t).potential(L * u)) * np.eye(15))
        assert value <= 1.1 * np.abs(energies[:, wanted] - levels[wanted]).sum(axis=1).min()


@pytest.mark.parametrize("optimizer", [optax.adam(1e-2), optax.sgd(0.2), optax.lbfgs()], ids=["adam", "sgd", "lbfgs"])
def test_any_optimizer_on_an_objective_that_sees_the_center(optimizer):
    def bowl(problem, N, L, center):
        return 1 + (L - 3.3) ** 2 + (center - 0.4) ** 2

    result = lsf.optimize_length(oscillator(1.0), 10, bowl, optimize_center=True, optimizer=optimizer, max_steps=999)
    assert (result.L, result.center) == pytest.approx((3.3, 0.4), abs=1e-4)
    assert result.converged
    assert result.steps < 999


def test_the_center_finds_an_off_center_well():
    result = lsf.optimize_length(lsf.Schrodinger(lambda x: (x - 2) ** 2), 12, "energy", optimize_center=True)
    assert result.center == pytest.approx(2, abs=1e-3)
    assert 0 < result.value - 0.5**0.5 < 1e-6


def test_a_diverging_optimizer_keeps_the_start_and_says_so():
    result = lsf.optimize_length(
        oscillator(1.0), 10, lambda _, N, L: (L - 3.01) ** 2, L0=3.0, optimizer=optax.sgd(50.0), max_steps=5
    )
    assert not result.converged
    assert result.value <= result.history.value[0] == pytest.approx(1e-4)


def test_the_box_stays_in_the_domain():
    result = lsf.optimize_length(lsf.Schrodinger(jnp.square, domain=(-1, 2)), 10, lambda _, N, L: -L)
    assert (result.L, result.converged) == (1, True)


@pytest.mark.parametrize(
    ("error", "message", "options"),
    [
        (ValueError, "objective", {"objective": "best"}),
        (ValueError, "level", {"level": 9}),
        (ValueError, "reference", {"levels": 3, "reference": [1.0, 2.0]}),
        (TypeError, "optax", {"optimizer": "adam"}),
        (TypeError, "center", {"objective": lambda _, N, L: L, "optimize_center": True}),
        (lsf.SolveError, "L0", {"problem": lsf.Schrodinger(lambda x: -jnp.exp(-x * x))}),
    ],
)
def test_bad_input(error, message, options):
    with pytest.raises(error, match=message):
        lsf.optimize_length(**{"problem": oscillator(1.0), "N": 10} | options)

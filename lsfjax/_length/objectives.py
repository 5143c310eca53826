"""What `optimize_length` can minimize, each as a function of L and the center."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lsfjax._base import checks
from lsfjax._base.arrays import Array, eps, freeze, record, traced
from lsfjax._discrete.quadrature import composite_gauss
from lsfjax._discrete.uniform import sines
from lsfjax._discrete.uniform.collocation import kinetic_unit
from lsfjax._eigen import Eigenpairs, dense_resolvent, differentiable_values, lowest
from lsfjax._problem.equation import Equation
from lsfjax._problem.problems import Problem
from lsfjax._solve import solve

Objective = Callable[[Array, Array], Array]


def objective_of(
    objective: Any, problem: Problem, N: int, levels: Any, level: Any, reference: Any, fine: dict[str, Any], moves: bool
) -> tuple[Objective, int]:
    """The function, and how many levels it looks at. `fine` is the box for a default reference."""
    level = checks.integer("level", level, 0, N - 2)
    count = N - 1 if levels is None else checks.integer("levels", levels, 1, N - 1)
    if callable(objective):
        return _custom(objective, problem, N, moves), count
    checks.choice("objective, if not a function,", objective, ["global", "eigenvalue", "energy"])
    if objective == "energy":
        if reference is not None:
            raise ValueError("objective='energy' takes no reference: it minimizes an upper bound.")
        first, count = (level, level + 1) if levels is None else (0, count)
        return lambda L, center: ritz_energies(problem, N, L, center, count)[first:].sum(), count

    first, count = (level, level + 1) if objective == "eigenvalue" else (0, count)
    if reference is None:
        reference = solve(problem, count, N=3 * N, **fine).energies
    reference = freeze(jnp.asarray(reference, float))
    if reference.ndim == 1 and levels is None and objective == "global":
        count = min(count, max(len(reference), 1))
    if reference.size == 1 and count - first == 1:
        wanted = reference.reshape(1)
    elif reference.ndim == 1 and len(reference) >= count:
        wanted = reference[first:count]
    else:
        raise ValueError(f"reference must hold the lowest {count} levels, got shape {reference.shape}.")
    if not traced(wanted) and not np.isfinite(wanted).all():
        raise ValueError(f"reference must be finite, got {wanted}.")

    stiffness = Equation.of(problem).stiffness

    def error(L: Array, center: Array) -> Array:
        errors = jnp.abs(solve(problem, count, N=N, L=L, center=center).energies[first:] - wanted)
        # Below rounding an error's sign is noise, and a descent that followed it would never come to rest.
        highest_kinetic = N * N * kinetic_unit(2 * L, stiffness)
        return jnp.maximum(errors, freeze(eps() * (highest_kinetic + jnp.abs(wanted)))).sum()

    return error, count


def _custom(function: Callable[..., Array], problem: Problem, N: int, moves: bool) -> Objective:
    sees_center = "center" in inspect.signature(function).parameters
    if moves and not sees_center:
        raise TypeError("With optimize_center, the objective needs a `center` argument: f(problem, N, L, center).")

    def call(L: Array, center: Array) -> Array:
        value = jnp.asarray(function(problem, N, L, **({"center": center} if sees_center else {})))
        if value.shape != () or jnp.iscomplexobj(value):
            raise ValueError(f"objective must return one real number, got {value.dtype} of shape {value.shape}.")
        return value.astype(float)

    return call


@record
class _Dense:
    matrix: Array

    is_standard = True

    def apply(self, vectors: Array) -> tuple[Array, Array]:
        return self.matrix @ vectors, vectors

    def resolvent(self, pairs: Eigenpairs) -> Callable[[Array], Array]:
        return dense_resolvent(self.matrix, len(pairs.values), pairs.resolution)


def ritz_energies(problem: Problem, N: int, L: Array, center: Array, count: int) -> jax.Array:
    """Rayleigh-Ritz energies in the span of the little sinc functions: upper bounds on the levels.

    Collocation energies are not bounds, and sink without limit as the box grows. Here the potential's matrix
    is integrated, to rounding for a smooth potential. The bound includes the eigensolver's own rounding, so
    that a search is not drawn to boxes whose steep walls only make noise.
    """
    equation = Equation.of(problem)
    t, weights = composite_gauss(np.linspace(-1, 1, 2 * (N // 4) + 9), 32)
    waves = sines.series(np, np.eye(N - 1), np.pi / 2 * (1 + t))
    unit = kinetic_unit(2 * L, equation.stiffness)
    potential = equation(center + L * t).q / unit
    floor = freeze(potential).min()
    matrix = (waves.T * (weights * (potential - floor))[None, :]) @ waves + np.diag(np.arange(1.0, N) ** 2)
    finite = jnp.isfinite(matrix).all()
    known = freeze(jnp.where(finite, matrix, 0.0))
    rounding = 4 * eps() * (jnp.abs(known).max() + jnp.abs(floor))
    values, vectors = lowest(known, jnp.zeros(N - 1), count)
    values = differentiable_values(_Dense(matrix), Eigenpairs(values, vectors, rounding))
    return jnp.where(finite, unit * (floor + values + rounding), jnp.nan)

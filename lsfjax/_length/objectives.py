"""What `optimize_length` can minimize, each as a function of L and the center."""

import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from lsfjax._base import checks
from lsfjax._base.arrays import Array, eps, freeze, traced
from lsfjax._problem.problems import Problem
from lsfjax._solve import solve

from .settings import Setting

Objective = Callable[[Array, Array], Array]


def objective_of(
    objective: Any,
    problem: Problem,
    setting: Setting,
    levels: Any,
    level: Any,
    reference: Any,
    from_pms: bool,
    moves: bool,
) -> tuple[Objective, int]:
    """The function, and how many levels it looks at."""
    N, level = setting.N, checks.integer("level", level, 0, setting.boxes.unknowns - 1)
    count = setting.default_levels if levels is None else checks.integer("levels", levels, 1, setting.boxes.unknowns)
    if callable(objective):
        return _custom(objective, problem, N, moves), count
    checks.choice("objective, if not a function,", objective, ["global", "eigenvalue", "energy"])
    if objective == "energy":
        if reference is not None:
            raise ValueError("objective='energy' takes no reference: it minimizes an upper bound.")
        first, count = (level, level + 1) if levels is None else (0, count)
        return lambda L, center: setting.upper_bounds(L, center, count)[first:].sum(), count

    first, count = (level, level + 1) if objective == "eigenvalue" else (0, count)
    if reference is None:
        reference = solve(problem, count, **setting.finer(from_pms)).energies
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

    def error(L: Array, center: Array) -> Array:
        errors = jnp.abs(solve(problem, count, N=N, L=L, center=center).energies[first:] - wanted)
        # Below rounding an error's sign is noise, and a descent that followed it would never come to rest.
        return jnp.maximum(errors, freeze(eps() * (setting.top_kinetic(L) + jnp.abs(wanted)))).sum()

    return error, count


def _custom(function: Callable[..., Array], problem: Problem, N: Any, moves: bool) -> Objective:
    sees_center = "center" in inspect.signature(function).parameters
    if moves and not sees_center:
        raise TypeError("With optimize_center, the objective needs a `center` argument: f(problem, N, L, center).")

    def call(L: Array, center: Array) -> Array:
        value = jnp.asarray(function(problem, N, L, **({"center": center} if sees_center else {})))
        if value.shape != () or jnp.iscomplexobj(value):
            raise ValueError(f"objective must return one real number, got {value.dtype} of shape {value.shape}.")
        return value.astype(float)

    return call

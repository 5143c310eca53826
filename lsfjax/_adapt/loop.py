"""The adaptive loop: solve, estimate the errors, and refine. `splitting.py` marks the elements to refine."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from lsfjax._base.errors import SolveError
from lsfjax._mesh import Solution

from .criterion import MESH_SHARE, Criterion

Plan = TypeVar("Plan")

_PATIENCE = 3  # This many rounds may pass without halving the error.
_REFUTED = 10  # An error estimate is refuted if the level then moves by this many times as much.


def adapt(
    plan: Plan,
    solve: Callable[[Plan], Solution],
    refine: Callable[[Plan, Solution], Plan | None],
    *,
    rounds: int,
    criterion: Criterion | None = None,
) -> Solution:
    """Solve on a plan, and on each next one that `refine` makes from the errors, until it gives None.

    A plan is a mesh, or anything from which one is made. The result is the last solution. With a `criterion` it is the
    best one instead, unless a finer mesh has refuted that. The loop then also ends once a solve fails or the errors
    have stopped falling, as they do at the limit of rounding.
    """
    best = solution = solve(plan)
    waited = 0
    for _ in range(rounds - 1):
        if waited > _PATIENCE or (refined := refine(plan, solution)) is None:
            break
        try:
            plan, solution = refined, solve(refined)
        except SolveError:  # elements may grow too small for rounding
            if criterion is None:
                raise
            break
        if criterion is None or _refutes(solution, best):
            best, waited = solution, 0
        else:
            before, after = criterion.misses(best), criterion.misses(solution)
            waited = 0 if np.any((before > 2 * after) & (before > MESH_SHARE)) else waited + 1
            best = min(solution, best, key=criterion.rank)
    return best


def _refutes(finer: Solution, coarser: Solution) -> bool:
    """Whether the finer mesh has found something that the coarser one's error estimate missed."""
    count = min(len(coarser.energies), len(finer.energies))
    moved = np.abs(finer.energies[:count] - coarser.energies[:count]) - finer.rounding[:count]
    return bool(np.any(coarser.bound[:count] & (moved > _REFUTED * coarser.errors[:count])))

"""The paper's meshes in a search: the errors of each axis and each wall say how its spacing and its box must change."""

import numpy as np

from lsfjax._axes import even_axis
from lsfjax._base.arrays import bisect
from lsfjax._mesh import Grid
from lsfjax._wells.well import Well

from . import refine
from .advice import broken_seam
from .plan import Plan
from .scope import (
    HOLDING_EFOLDS,
    ORDINARY,
    OUT_OF_REACH,
    PILOT_ACCURACY,
    PROGRESS,
    UNBOUND_WALL_MOVE,
    Round,
    Scope,
    Step,
)

_HOPELESS = {2: 2**15, 3: 2**16, 4: 2**17}  # A tolerance that is out of reach gets at most so many unknowns.
_HOPELESS_EFOLDS = 4
_COARSEST = 0.85  # With this share of the wavenumbers of a well's least mesh, the well is still held.
_HASTE = 0.05  # A wall moves by at least this share of the box for each of its earlier moves.


class UniformMeshes:
    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self.needed: Plan | None = None  # the least that holds the wells that have been taken in

    def grid(self, plan: Plan) -> Grid:
        operator = self.scope.operator
        edges, sizes = plan.laid_out(operator, self.scope.lowest.minimum, self.scope.max_N)
        return Grid.of(operator, *map(even_axis, operator.geometries, edges, sizes), searched=True)

    def unsure(self, last: Round) -> np.ndarray:
        """For each axis, whether a longer box may bring a level down from the continuum."""
        return last.diagnosis.squeezed[:, last.solution.rows(self.scope.criterion.levels)].any(axis=1)

    def with_wells(self, last: Round, wells: Well, top: float) -> Plan | None:
        """A plan that also holds the states of these wells up to the energy `top`, if the last one does not."""
        scope, plan = self.scope, last.errors.plan
        wider = plan
        for index in range(len(wells)):
            least = scope.plan_of(wells[index], top, HOLDING_EFOLDS)
            both = wider.with_(least)
            coarser = both.coarsened(scope.limit(ORDINARY))
            reached = np.minimum(coarser.wavenumbers, np.pi * scope.max_N / both.widths)
            if np.all(reached >= _COARSEST * least.wavenumbers):
                wider, least = coarser, least._replace(wavenumbers=np.minimum(least.wavenumbers, reached))
                self.needed = least if self.needed is None else self.needed.with_(least)
            else:
                scope.left_out = True
        return None if np.allclose(wider.sizes, plan.sizes) else wider

    def finer(self, last: Round, unsure: np.ndarray) -> Step | None:
        """The next step, or None if nothing is to be gained."""
        scope, (solution, diagnosis, now, before) = self.scope, last
        operator, criterion, plan = scope.operator, scope.criterion, now.plan
        growth, algebraic = refine.needed_growth(now, before)
        hopeless = algebraic.any() and plan.points * growth.prod() > OUT_OF_REACH * scope.limit(ORDINARY)
        if hopeless and broken_seam(criterion, solution, diagnosis) is not None:
            return None
        pushed = refine.pushed_walls(criterion, solution, diagnosis, now, now.mesh.sum() / 100 if hopeless else 0.0)
        moves = np.abs(pushed - plan.edges) / plan.widths[:, None]
        only_unsure = unsure.any() and not moves.any() and growth.max() == 1
        moves = np.maximum(moves, UNBOUND_WALL_MOVE * unsure[:, None] * np.isinf(operator.ends))
        moves = np.where(moves > 0, np.maximum(moves, np.minimum(_HASTE * scope.pushes, UNBOUND_WALL_MOVE)), 0.0)
        scope.pushes += moves > 0
        if growth.max() == 1 and not moves.any():
            return None

        exponent, accuracy = scope.exponent, scope.accuracy
        if hopeless:
            decay = max(now.efolds.min(), 0) / 2
            exponent = min(exponent, decay + _HOPELESS_EFOLDS)
            accuracy = max(accuracy, min(PILOT_ACCURACY, np.exp(-decay) / 1e3))
        snug = plan.fitted(operator, scope.top(solution), exponent).edges
        coarser = plan.wavenumbers * refine.coarsening(criterion, solution, now)
        start = Plan(np.where(scope.pushes > 0, plan.edges, snug), coarser)
        start = start if self.needed is None else start.with_(self.needed)
        edges = np.where(moves > 0, plan.widened(moves).edges, start.edges)
        wanted = Plan(edges, start.wavenumbers * refine.capped(growth)).within(operator)
        most = scope.limit(_HOPELESS) * (1 + only_unsure) if hopeless or only_unsure else scope.limit(ORDINARY)
        allowed = self._within_limits(start, wanted, most)
        changes = np.concatenate([allowed.widths / start.widths, allowed.wavenumbers / start.wavenumbers])
        is_limited = not np.allclose(allowed.sizes, wanted.sizes)
        return None if is_limited and changes.max() < PROGRESS else Step(allowed, accuracy)

    def _within_limits(self, start: Plan, wanted: Plan, most: float) -> Plan:
        """The plan as far from `start` towards `wanted` as the limits allow: first on each axis, and then on all."""
        zero, one, max_N = np.zeros(len(start.sizes)), np.ones(len(start.sizes)), self.scope.max_N
        if np.any(over := wanted.sizes > max_N):
            share = bisect(lambda share: start.towards(wanted, share).sizes > max_N, zero, one, 8)
            wanted = start.towards(wanted, np.where(over, share, 1.0))
        if wanted.points > most:
            share = bisect(lambda share: start.towards(wanted, share * one).points > most, 0.0, 1.0, 8)
            wanted = start.towards(wanted, share * one)
        return wanted

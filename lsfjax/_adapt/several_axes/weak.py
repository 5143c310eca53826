"""The meshes of the weak form in a search: when they take over, which axes get elements, and how they are refined."""

import dataclasses

import numpy as np

from lsfjax._assemble.product import Product
from lsfjax._assemble.tensor import MOST_POINTS, block_size
from lsfjax._mesh import Grid
from lsfjax._problem.open_ends import open_ends
from lsfjax._wells.missed import HELD, carried_waves
from lsfjax._wells.surface import inside
from lsfjax._wells.well import Well

from . import refine, refine_elements
from .layout import Core
from .mixed import Mixed
from .plan import Plan
from .scope import (
    HOLDING_EFOLDS,
    OUT_OF_REACH,
    PILOT_ACCURACY,
    PROGRESS,
    ROOM,
    UNBOUND_WALL_MOVE,
    Round,
    Scope,
    Step,
)

# These are the most unknowns without max_N, and the most for a tolerance that is out of reach.
_ORDINARY = {2: 2**17, 3: 2**19, 4: 2**19}
_HOPELESS = {2: 3 * 2**14, 3: 2**18, 4: 2**17}
_CHEAP = 2000  # A mesh of fewer unknowns saves no time.
_GROWTH = 8.0  # The points grow by at most this factor in one round.
_LONG_TAIL = {2: 96, 3: 48, 4: 28}  # An axis gets elements if its tails would take it beyond this N.
_STRETCHED = 1.5  # Only a box that grows by this factor counts as having long tails, or as new ground.
_MOST_PUSHES = 9
_ROUGH_SHARE = 0.05  # A mesh is rough if jumps, kinks and poles inside its cells make this share of its error.
_ROUGH_ROUNDS = 3  # One that is so for more rounds than this has an edge that it cannot follow.
_AT_THE_THRESHOLD = 1e-4  # No box grows for a state within this share of the well's kinetic energy of the threshold.
_WIDER_BOXES = (1.3, 4.0, 12.0)  # The walls of elements are first sought within these multiples of the model's box.
_SPARE_EFOLDS = 2.0  # They lie this much further out than those of an even axis, which costs little.
_ALONG_A_VALLEY = 30  # Junctions are sought up to this many boxes beyond a valley's first one.
_JUNCTION_WIDTHS = 20  # A junction gets this many widths of the valley's state on each side.
_FIRST_RADIANS = 4.5  # A first element takes this much of an oscillation.
_BLURRED_EFOLDS = 5.0  # A blurred edge is resolved until the states have decayed by this much.
_CORE_EFOLDS = 0.3  # A well's core ends where its states have decayed by this much.
_CONFINING = 30  # An axis confines if the potential far out lies this many times the levels' span above them.


class WeakMeshes:
    def __init__(self, scope: Scope) -> None:
        self.scope, self.operator = scope, scope.operator
        self.mixed = Mixed(scope.operator, scope.lowest)
        self.rough_rounds = 0

    def instead_of_first(self, uniform: Step) -> Step | None:
        """A first step, if the problem's terms or its edges forbid the paper's mesh."""
        scope, operator = self.scope, self.operator
        if not (operator.beyond_uniform or operator.switching):
            return None
        energy = scope.modelled_top(scope.count + 1)
        whole = scope.plan_of(scope.lowest, energy, scope.exponent).with_(uniform.plan)
        looked_at = self._along_the_valley(whole._replace(edges=self._far_walls(whole, energy)))
        if not (self._finds_edges(looked_at) or operator.beyond_uniform):
            return None
        if scope.lowest.is_valley:
            scope.lowest = self._at_a_junction(scope.lowest)
            self.mixed.state = scope.lowest.state
            whole, uniform = scope.plan_of(scope.lowest, energy, scope.exponent), scope.first_step()
        waves = carried_waves(operator, scope.lowest.state, None) * operator.rings
        plan = self._with_elements(uniform.plan._replace(wavenumbers=uniform.plan.wavenumbers + waves), whole, energy)
        self.mixed = self.mixed.with_room(_CHEAP / max(operator.channels, 1), plan, round(scope.exponent / 3))
        return Step(plan, scope.pilot_accuracy if any(self.mixed.layouts) else uniform.accuracy)

    def instead_of_finer(self, last: Round, unsure: np.ndarray) -> Step | None:
        """A first step, if the paper's mesh has met an edge, a pole or long tails."""
        scope, plan = self.scope, last.errors.plan
        growth, algebraic = refine.needed_growth(last.errors, last.before)
        moves = refine_elements.pushed_walls(scope.criterion, last, 0.0)
        moves = np.maximum(moves, UNBOUND_WALL_MOVE * unsure[:, None] * np.isinf(self.operator.ends))
        tails = self._long_tails(last, moves, growth)
        may_be_rough = self.mixed.surveyed is None and (self._is_rough(last) or algebraic.any() or tails.any())
        is_due = (may_be_rough and self._finds_edges(plan)) or (tails.any() and not self.mixed.has_hidden_walls)
        if not is_due or plan.sizes.min() > scope.max_N.min() / 2:
            return None
        whole = plan.widened(moves).within(self.operator)
        return Step(self._with_elements(plan, whole, self._top(last), tails), scope.pilot_accuracy)

    def grid(self, plan: Plan) -> Grid:
        scope = self.scope
        least = 6 * block_size(scope.count, MOST_POINTS) / max(self.operator.channels, 1)
        self.mixed = self.mixed.with_room(least, plan)
        return self.mixed.grid(*plan.laid_out(self.operator, scope.lowest.minimum, scope.max_N))

    def unsure(self, last: Round) -> np.ndarray:
        """For each axis, whether a longer box may bring a level down from the continuum."""
        scope, (solution, diagnosis, *_) = self.scope, last
        rows, is_endless = solution.rows(scope.criterion.levels), np.isinf(self.operator.ends).any(axis=1)
        is_above = solution.energies[rows] - solution.threshold > _AT_THE_THRESHOLD * scope.lowest.state.kinetic
        found = (diagnosis.squeezed[:, rows] & is_above).any(axis=1)
        if diagnosis.landau_level:  # the states of the box approach it faster than any power
            found = is_endless & is_above.any()
        elif not scope.criterion.bound(solution).all() and scope.is_long_range(solution):
            found = is_endless
        return found & (scope.pushes.max(axis=1) < _MOST_PUSHES)

    def with_wells(self, last: Round, wells: Well, top: float) -> Plan | None:
        """A plan that also holds these wells, if the last does not. An even axis that grows too long gets elements."""
        scope, pencil, plan = self.scope, last.solution.states.pencil, last.errors.plan
        start = self.mixed.points(plan)
        assert isinstance(pencil, Product)
        for well in (wells[index] for index in range(len(wells))):
            least, center, widths = scope.plan_of(well, top, HOLDING_EFOLDS), well.state.center, well.state.widths
            waves = least.wavenumbers + carried_waves(self.operator, well.state, pencil.frame.gauge)
            both, kept = plan.with_(Plan(least.edges, waves)), self.mixed.copy()
            too_long = (both.sizes > _STRETCHED * _LONG_TAIL[len(center)]) & ~self.operator.rings
            both = self._with_elements(both, both, top, too_long) if too_long.any() else both
            cores = map(Core, center - HELD * widths / 2, center + HELD * widths / 2, _FIRST_RADIANS / waves)
            mixed, both = self.mixed.holding(both, list(cores))
            if mixed.points(both) <= scope.limit(_ORDINARY) and np.all(mixed.sizes(both) <= scope.max_N):
                self.mixed, plan = mixed, both
            else:
                self.mixed, scope.left_out = kept, True
        if self.mixed.points(plan) == start and np.array_equal(plan.edges, last.errors.plan.edges):
            return None
        return self._with_elements(plan, plan, top) if self._finds_edges(plan) else plan

    def finer(self, last: Round, unsure: np.ndarray) -> Step | None:
        """The next step, or None if nothing is to be gained."""
        scope, operator, mixed, now = self.scope, self.operator, self.mixed, last.errors
        needs = refine_elements.Needs.of(scope.criterion, last, bool(unsure.any()))
        growth, algebraic = refine.needed_growth(now, last.before)
        hopeless = self._is_hopeless(last, needs)
        if self.rough_rounds == 1 and self._finds_edges(now.plan):
            return Step(self._with_elements(now.plan, now.plan, self._top(last)), scope.pilot_accuracy)

        # The walls move first, and then the mesh between them is refined as far as the limits allow.
        moves, tails = self._moves(last, growth, unsure, now.mesh.sum() / 3000 if hopeless else 0.0)
        scope.pushes += moves > 0
        wider = now.plan.widened(moves).within(operator) if moves.any() else now.plan
        most = min(scope.limit(_HOPELESS if hopeless else _ORDINARY), _GROWTH * mixed.points(now.plan))
        given = needs, refine.capped(growth), self._reach(wider, scope.top(last.solution)), most, scope.max_N
        finer, plan = refine_elements.within_limits(mixed, wider, *given)
        is_too_long = np.any(finer.sizes(plan) > np.maximum(scope.max_N, mixed.sizes(now.plan)) + 1)
        if is_too_long or finer.points(plan) > _STRETCHED * scope.limit(_ORDINARY):
            return None
        self.mixed = finer

        # An even axis gives way to elements where it converges slowly, and any axis where new edges turn up.
        is_stuck = mixed.is_even & ~operator.rings & (algebraic | np.any(plan.edges == operator.ends, axis=1))
        if (self._is_new_ground(plan) and self._finds_edges(plan)) or (tails | is_stuck).any():
            plan = self._with_elements(plan, plan, self._top(last), tails | is_stuck)
        elif not self._is_progress(mixed, now.plan, plan, most):
            self.mixed = mixed
            return None
        if not (hopeless or unsure.any()):
            return Step(plan, scope.accuracy)
        return Step(plan, max(scope.accuracy, min(PILOT_ACCURACY, np.exp(-max(now.efolds.min(), 0) / 2) / 1e2)))

    def _along_the_valley(self, plan: Plan) -> Plan:
        """Where the lowest well is a valley, a far wider box. A bend or a junction binds with no dip, but has edges."""
        state = self.scope.lowest.state
        if not self.scope.lowest.is_valley:
            return plan
        units = state.stiffness**0.5
        reach = units * (_ALONG_A_VALLEY * (plan.widths / units).max() + 3 * (abs(state.center) / units).max())
        return plan.widened((reach / plan.widths)[:, None])

    def _at_a_junction(self, valley: Well) -> Well:
        """The valley's state, moved along that to the nearest fixed place if there is one."""
        state = valley.state
        along = int((state.widths / state.stiffness**0.5).argmax())
        places = self.mixed.fixed[along]
        if not len(places):
            return valley
        nearest = places[abs(places - state.center[along]).argmin()]
        center = np.where(np.arange(len(state.center)) == along, nearest, state.center)
        return dataclasses.replace(valley, minimum=center, state=state._replace(center=center))

    def _around_junctions(self, walls: np.ndarray) -> np.ndarray:
        """Where the lowest well is a valley, walls that leave room on both sides of every fixed place."""
        state, places = self.scope.lowest.state, self.mixed.fixed
        if not self.scope.lowest.is_valley:
            return walls
        margins = _JUNCTION_WIDTHS * (state.widths / state.stiffness**0.5).min() * state.stiffness**0.5
        low = [np.min(row - margin, initial=np.inf) for row, margin in zip(places, margins, strict=True)]
        high = [np.max(row + margin, initial=-np.inf) for row, margin in zip(places, margins, strict=True)]
        wider = np.stack([np.minimum(walls[:, 0], low), np.maximum(walls[:, 1], high)], axis=1)
        return np.clip(wider, *self.operator.ends.T[..., None])

    def _is_progress(self, before: Mixed, old: Plan, new: Plan, most: float) -> bool:
        """Whether the next mesh is worth a solve. Near the limit of `most` points, it must gain more than a little."""
        growth, narrowing = self.mixed.points(new) / before.points(old), before.blur_scale / self.mixed.blur_scale
        if self.mixed.points(new) > most / _STRETCHED:
            return growth > PROGRESS**6 or narrowing > PROGRESS**3
        return growth > 1 or narrowing > 1 or not np.array_equal(old.edges, new.edges)

    def _top(self, last: Round) -> float:
        return min(self.scope.top(last.solution), last.solution.threshold)

    def _is_hopeless(self, last: Round, needs: refine_elements.Needs) -> bool:
        self.rough_rounds = self.rough_rounds + 1 if self._is_rough(last) else 0
        needed = refine_elements.points_needed(self.mixed, last.errors.plan, needs)
        has_a_staircase = self.mixed.has_hidden_curves and last.errors.mesh.sum() > 100
        is_out_of_reach = needed > OUT_OF_REACH * self.scope.limit(_ORDINARY)
        return is_out_of_reach or has_a_staircase or self.rough_rounds > _ROUGH_ROUNDS

    def _is_rough(self, last: Round) -> bool:
        criterion, (solution, diagnosis, *_) = self.scope.criterion, last
        rows = solution.rows(criterion.levels)
        rough, errors = diagnosis.rough[:, rows].sum(axis=0), solution.mesh_errors[:, rows].sum(axis=0)
        return bool(np.any((rough > _ROUGH_SHARE * errors) & (rough > criterion.tolerance.allowed(solution)[rows])))

    def _moves(
        self, last: Round, growth: np.ndarray, unsure: np.ndarray, slack: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """How far each wall moves, in widths of the box, and which even axes have long tails."""
        criterion, plan, is_even = self.scope.criterion, last.errors.plan, self.mixed.is_even
        moves = refine_elements.pushed_walls(criterion, last, slack)
        tails = is_even & self._long_tails(last, moves, growth)
        if is_even[~self.operator.rings].any():
            pushed = refine.pushed_walls(criterion, last.solution, last.diagnosis, last.errors, slack)
            moves = np.where((is_even & ~tails)[:, None], np.abs(pushed - plan.edges) / plan.widths[:, None], moves)
        for_unbound = np.where(is_even, UNBOUND_WALL_MOVE, 1.0) * unsure
        return np.maximum(moves, for_unbound[:, None] * np.isinf(self.operator.ends)), tails

    def _long_tails(self, last: Round, moves: np.ndarray, growth: np.ndarray) -> np.ndarray:
        """Whether each axis would spend most of its evenly spaced points on tails."""
        stretch, sizes = 1 + moves.sum(axis=1), last.errors.plan.sizes
        keeps_growing = stretch * 1.2 ** self.scope.pushes.max(axis=1) > _STRETCHED
        return keeps_growing & (sizes * stretch * growth > _LONG_TAIL[len(moves)]) & (last.solution.threshold < np.inf)

    def _is_new_ground(self, plan: Plan) -> bool:
        """Whether a formula with branches may have edges in this box that have not been looked for."""
        surveyed = self.mixed.surveyed
        is_wider = surveyed is None or np.any(np.diff(plan.edges) > _STRETCHED * np.diff(surveyed))
        return bool(is_wider and self.operator.switching)

    def _finds_edges(self, plan: Plan) -> bool:
        """Whether the weak form can do something about an edge or a pole that is new."""
        are_new = self.mixed.survey(plan.widened(ROOM).within(self.operator).edges, self.scope.wells)
        return are_new and (bool(self.operator.beyond_uniform) or not self.mixed.has_hidden_walls)

    def _with_elements(self, plan: Plan, whole: Plan, energy: float, also: np.ndarray | bool = False) -> Plan:
        """Give elements to the axes that need them, and `also` to these. The others keep the spacing of the `plan`.

        An even axis suits a smooth ring, and a smooth coordinate that confines the states before they reach an end.
        """
        scope, operator, mixed = self.scope, self.operator, self.mixed
        walls = np.where(
            open_ends(operator) & self._is_near_an_end(whole),
            operator.ends,
            self._around_junctions(self._far_walls(whole, energy)),
        )
        walls = mixed.with_room_for_a_blur(walls)
        is_ample = self._confines(whole, energy) & np.all(walls != operator.ends, axis=1) & (not operator.coordinates)
        suits_even = operator.rings | (is_ample & (not mixed.blurred))
        wanted = mixed.is_even & (mixed.has_fixed | ~suits_even | also)
        wells = [scope.lowest, *scope.other_wells(energy)]
        for index in np.flatnonzero(wanted).tolist():
            cores = [self._core(well, energy, index) for well in wells]
            mixed.with_elements(index, walls[index], cores + self._at_junctions(energy, index))
        plan = plan._replace(edges=np.where(wanted[:, None], walls, plan.edges))
        reach = self._reach(plan, energy)
        self.mixed, fitted = mixed.fitted(plan, reach)
        excess = self.mixed.points(fitted) / scope.limit(_HOPELESS)
        if (
            excess > 1 and mixed.blurred and wanted.any()
        ):  # a thin ring, say, gets the sharpest edge that can be afforded
            mixed.blur_scale *= excess ** (1 / operator.dims)
            self.mixed, fitted = mixed.fitted(plan, reach)
        return fitted

    def _is_near_an_end(self, plan: Plan) -> np.ndarray:
        """Whether the box goes on to each end if that is open. A Robin end may bind a state, however far away it is."""
        is_robin = np.array([axis.robin for axis in self.operator.geometries])
        return is_robin | (abs(self.operator.ends - plan.edges) < plan.widths[:, None])

    def _core(self, well: Well, energy: float, index: int) -> Core:
        core = self.scope.plan_of(well, energy, _CORE_EFOLDS)
        carried = carried_waves(self.operator, well.state, None) if self.operator.coordinates else 0.0
        low, high = core.edges[index]
        return Core(low, high, _FIRST_RADIANS / (core.wavenumbers + carried)[index])

    def _at_junctions(self, energy: float, index: int) -> list[Core]:
        """Where the lowest well is a valley, each fixed place gets elements as short as those across that."""
        well = self.scope.lowest
        if not well.is_valley:
            return []
        units = well.state.stiffness**0.5
        length = units[index] * min(self._core(well, energy, axis).length / unit for axis, unit in enumerate(units))
        return [Core(place, place, length) for place in self.mixed.fixed[index]]

    def _far_walls(self, plan: Plan, energy: float) -> np.ndarray:
        """The walls at which states of this energy have decayed, or else some way beyond those of the plan."""
        found, edges = np.zeros(plan.edges.shape, bool), plan.widened(UNBOUND_WALL_MOVE).edges
        for factor in _WIDER_BOXES:
            wider = plan.widened((factor - 1) / 2).within(self.operator)
            snug = wider.fitted(self.operator, energy, self.scope.exponent + _SPARE_EFOLDS).edges
            is_new = ~found & ((snug != wider.edges) | (snug == self.operator.ends))
            found, edges = found | is_new, np.where(is_new, snug, edges)
            if found.all():
                break
        return plan._replace(edges=edges).within(self.operator).edges

    def _confines(self, plan: Plan, energy: float) -> np.ndarray:
        """For each axis, whether the potential goes on rising on both sides of the well."""
        state, unit = self.scope.lowest.state, np.eye(self.operator.dims)
        far = inside(self.operator, state.center + np.array([-8, 8])[:, None, None] * plan.widths * unit)
        return np.all((far > energy + _CONFINING * (energy - state.bottom)) & (far < np.inf), axis=0)

    def _reach(self, plan: Plan, energy: float) -> np.ndarray:
        """The walls within which a blurred edge matters."""
        return plan.fitted(self.operator, energy, _BLURRED_EFOLDS).edges if self.mixed.blurred else plan.edges

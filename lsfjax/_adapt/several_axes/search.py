"""The search for a product mesh that meets a tolerance. It runs on known values, never under `jit`.

The lowest well's harmonic model gives a first box and spacing. After each solve, the errors of each axis and each wall
say how those must grow, and any well that lies below the highest level is taken in.
"""

import dataclasses

import numpy as np

from lsfjax._adapt.criterion import Found, Request
from lsfjax._adapt.loop import adapt
from lsfjax._assemble.tensor import MOST_ENTRIES, MOST_N, MOST_POINTS, Tensor, block_size, kinetic_units
from lsfjax._axes import even_axis
from lsfjax._axes.lattice import lattice
from lsfjax._base import checks
from lsfjax._base.arrays import bisect, eps
from lsfjax._base.errors import SolveError, Status, warn
from lsfjax._mesh import Grid, Solution
from lsfjax._mesh.several_axes import Diagnosis, Surveyed, examined, threshold_of
from lsfjax._mesh.tolerance import default_rtol
from lsfjax._mesh.wanted import DEFAULT_LEVELS, Window
from lsfjax._states.product import ProductStates
from lsfjax._survey.asymptotes import HARDY
from lsfjax._survey.valleys import find_valleys
from lsfjax._survey.wells import distinct, find_wells, flat_well, refuse_falling
from lsfjax._wells.missed import HELD, carried_waves
from lsfjax._wells.trial import Well, inside

from . import refine, refine_elements
from .advice import advice, broken_seam, shown
from .layout import Core
from .mixed import Mixed
from .plan import Oscillator, Plan, weyl_count

# Unknowns, by the number of axes: the most without max_N, the most for a tolerance that is out of reach, and the
# most for a first look.
_ORDINARY = {2: 2**18, 3: 2**19, 4: 2**20}
_HOPELESS = {2: 2**15, 3: 2**16, 4: 2**17}
_PILOT = {2: 2**12, 3: 2**13, 4: 2**15}
_ORDINARY_N = 1024  # Without max_N, one axis has at most this N, since its matrices are dense.
_OUT_OF_REACH = 8  # A tolerance is hopeless if it needs this many times the most points.
_POINTS_A_LEVEL = 16  # A mesh has at least this many points for each level.
_MOST_ROUNDS = 24
_SAFETY_EFOLDS = 2.2  # These e-folds of decay pay for the estimate's safety, and for each part's share.
_PILOT_EFOLDS, _PILOT_ACCURACY = 3.5, 1e-4
_ACCURACY_POWER = 0.8  # The vectors are iterated to this power of the tolerance.
_HOLDING_EFOLDS = 6.0  # A well's lowest state decays by this much on the least mesh that is taken for it.
_COARSEST = 0.85  # With this share of that mesh's wavenumbers, the well is still held.
_ROOM = 0.1  # The model's box is widened by this share on each side, for a well that is softer there.
_CHEAP, _GENEROUS = 1200, 1.2  # Below so many points, that much finer a mesh costs less than a second round.
_HEADROOM = 0.1  # The highest level may still rise by this share of the span.
_HOPELESS_EFOLDS = 4
_UNBOUND_WALL_MOVE = 0.25
_HASTE = 0.05  # A wall moves by at least this share of the box for each of its earlier moves.
_PROGRESS = 1.03  # A plan that changes by less is the last.
# The weak form costs more for each unknown. These are its limits, and its growth in one round.
_ORDINARY_WEAK = {2: 2**17, 3: 2**18, 4: 2**19}
_HOPELESS_WEAK = {2: 2**14, 3: 2**17, 4: 2**17}
_WEAK_GROWTH = 6.0
_LONG_TAIL = {2: 96, 3: 48, 4: 28}  # An axis gets elements if its tails would take it beyond this N.
_STRETCHED = 1.5  # Only a box that grows by this factor counts as having long tails.
_MOST_PUSHES = 9
_ROUGH_SHARE = 0.05  # A mesh is rough if jumps, kinks and poles inside its cells make this share of its error.
_ROUGH_ROUNDS = 3  # One that is so for more rounds than this has an edge that it cannot follow.
_ON_THE_LEVEL = 1e-6  # A state within this share of the depth of a Landau level belongs to it.
_WIDER_BOXES = (1.3, 4.0, 12.0)  # The walls of elements are first sought within these multiples of the model's box.
_FIRST_RADIANS = 4.5  # A first element takes this much of an oscillation.
_BLURRED_EFOLDS = 5.0  # A blurred edge is resolved until the states have decayed by this much.
_CORE_EFOLDS = 0.3  # A well's core ends where its states have decayed by this much.
_CONFINING = 30  # An axis confines if the potential far out lies this many times the levels' span above them.
_NO_WELL = "No well was found wherever the potential was sampled. If it has a narrow one, pass `center` near it."
_LANDAU = (
    "The continuum starts with a Landau level at {:.10g}, which is infinitely degenerate. Any number of states in a "
    "larger box would have that energy, so none counts as bound. Confine the states by a potential or a `domain`."
)
_FAR_OUT = np.array([30.0, 300.0])  # A long-range tail is probed at these widths of the box.


def find(request: Request) -> Found:
    run, levels = _Search(request), request.levels
    solution, wanted = (run.solve(levels), levels) if isinstance(levels, range) else run.solve_window(levels)
    reaches_it = (
        not run.criterion.bound(solution).all() if isinstance(levels, range) else levels.high >= solution.threshold
    )
    if run.diagnosis.landau_level and reaches_it:
        warn(_LANDAU.format(solution.threshold))
    elif not run.has_wells and run.operator.beyond_uniform and not run.criterion.bound(solution).any():
        warn(_NO_WELL)
    return request.found(solution, wanted, advice(run.criterion, solution, run.diagnosis, run.left_out))


class _Search:
    def __init__(self, request: Request) -> None:
        known, max_N = request.criterion.operator, request.max_N
        self.operator, self.criterion = known, request.criterion
        self.is_capped = max_N is not None
        caps = checks.per_axis("max_N", _ORDINARY_N if max_N is None else max_N, known.dims)
        self.max_N = np.array([checks.integer("max_N", one, 2) for one in caps]).clip(max=MOST_N)

        if known.has_terms:  # a bad mass would pass for a potential that is nowhere finite
            known.status_at(lattice([np.array([axis.inner_point]) for axis in known.geometries]))
        refuse_falling(known)
        self.wells = find_wells(known, request.hint)
        self.has_wells = bool(self.wells)
        if not (self.has_wells or known.beyond_uniform):
            warn(_NO_WELL)
        self.lowest = self.wells[0] if self.wells else flat_well(known)
        self.valleys = find_valleys(known, self.lowest)
        self.needed: Plan | None = None  # the least that holds the wells that have been taken in
        self.left_out = False  # whether a well was too far away for any mesh
        self.plan: Plan | None = None
        self.states: ProductStates | None = None
        self.diagnosis: Diagnosis  # of the last solve
        self.pushes = np.zeros((known.dims, 2), int)  # of each wall, so far
        self.rough_rounds = 0
        self.mixed = Mixed(known, self.lowest)
        self.is_weak = bool(known.beyond_uniform)  # whether the mesh is one of the weak form

    def _limit(self, table: dict[int, int]) -> float:
        """The most points that a mesh may have."""
        levels = self.criterion.levels.stop
        most = _most_points(levels)
        if self.is_weak and table is not _PILOT:
            table = _HOPELESS_WEAK if table is _HOPELESS else _ORDINARY_WEAK
        if not self.is_capped or table is _PILOT:
            most = min(most, max(table[self.operator.dims], 4 * _POINTS_A_LEVEL * levels))
        return 0.85 * most / max(self.operator.channels, 1)  # each N is yet to be rounded

    @property
    def _rtol(self) -> float:
        tolerance = self.criterion.tolerance
        from_atol = 0.0 if tolerance.atol is None else tolerance.atol / self.lowest.state.kinetic
        return float(np.clip(max(tolerance.rtol, min(from_atol, default_rtol() * 1e4)), 100 * eps(), 1e-3))

    @property
    def _exponent(self) -> float:
        return _SAFETY_EFOLDS - np.log(self._rtol) / 2

    @property
    def _accuracy(self) -> float:
        return min(self._rtol**_ACCURACY_POWER, self._rtol**0.5 / 100)

    def solve(self, levels: range) -> Solution:
        self.criterion = dataclasses.replace(self.criterion, levels=levels)
        history: list[refine.Errors] = []

        def solve(step: tuple[Plan, float]) -> Solution:
            solution = self._solve_on(*step)
            history.append(refine.Errors.of(self.criterion, solution, self.diagnosis))
            self.plan = history[-1].plan
            return solution

        def finer(step: tuple[Plan, float], solution: Solution) -> tuple[Plan, float] | None:
            wanted, accuracy = self._next_plan(solution, history[-1], history[-2] if len(history) > 1 else None)
            needs_accuracy = step[1] > self._accuracy == accuracy
            return (wanted or history[-1].plan, accuracy) if wanted or needs_accuracy else None

        first = self._first_step() if self.plan is None else (self.plan, self._accuracy)
        return adapt(first, solve, finer, rounds=_MOST_ROUNDS)

    def _first_step(self) -> tuple[Plan, float]:
        """Little sinc functions and plane waves are tried first, unless the problem's terms or its edges forbid that."""
        plan, accuracy = self._first_plan()
        if self.is_weak or self.operator.switching:
            excitation = Oscillator.of(self.lowest.state).excitation(self.criterion.levels.stop + 1)
            energy = self.lowest.state.energy + (1 + 2 * _HEADROOM) * excitation
            whole = self._plan_of(self.lowest, energy, self._exponent).with_(plan)
            if self._finds_edges(whole) or self.is_weak:
                return self._with_elements(plan, whole, energy), max(_PILOT_ACCURACY, accuracy)
        return plan, accuracy

    def _finds_edges(self, plan: Plan) -> bool:
        """Whether the weak form can do something about an edge or a pole that is new."""
        walls = Plan(_moved(plan, np.array(_ROOM)), plan.wavenumbers).within(self.operator).edges
        return self.mixed.survey(walls, self.wells) and not (self.mixed.has_hidden_walls and not self.is_weak)

    def _with_elements(self, plan: Plan, whole: Plan, energy: float, also: np.ndarray | None = None) -> Plan:
        """Give elements to the axes that need them, and `also` to these. The others keep the spacing of the `plan`.

        An even axis suits a ring, and a coordinate that is confined before the states reach any end, if both are smooth.
        """
        operator, self.is_weak = self.operator, True
        open_ends = np.array([(axis.conditions[:, 1] != 0) & axis.finite for axis in operator.geometries])
        walls = np.where(open_ends, operator.ends, self._far_walls(whole, energy))
        is_ample = self._confines(whole, energy) & np.all(walls != operator.ends, axis=1) & (not operator.coordinates)
        wanted = np.array([self.mixed.has_fixed(index) for index in range(operator.dims)]) | ~(
            is_ample | operator.rings
        )
        wanted |= (bool(self.mixed.blurred) & ~operator.rings) | (False if also is None else also)
        wanted &= np.array([layout is None for layout in self.mixed.layouts])
        wells = [
            self.lowest,
            *(self.wells[i] for i in np.flatnonzero(self.wells.upper[1:] <= energy)[: self.criterion.levels.stop] + 1),
        ]
        for index in np.flatnonzero(wanted):
            cores = [self._core(well, energy, index) for well in wells]
            self.mixed.with_elements(index, walls[index], cores)
        waves = carried_waves(operator, self.lowest.state.center, None) * operator.rings
        plan = Plan(np.where(wanted[:, None], walls, plan.edges), plan.wavenumbers + (0 if self.plan else waves))
        self.mixed, plan = self.mixed.fitted(plan, self._reach(plan, energy))
        return plan

    def _core(self, well: Well, energy: float, index: int) -> Core:
        core = self._plan_of(well, energy, _CORE_EFOLDS)
        waves = np.broadcast_to(carried_waves(self.operator, well.state.center, None), core.widths.shape)
        return Core(
            *core.edges[index], _FIRST_RADIANS / (core.wavenumbers + waves * bool(self.operator.coordinates))[index]
        )

    def _far_walls(self, plan: Plan, energy: float) -> np.ndarray:
        """The walls at which states of this energy have decayed, or else some way beyond those of the plan."""
        found, edges = np.zeros(plan.edges.shape, bool), _moved(plan, np.array(0.25))
        for factor in _WIDER_BOXES:
            wider = Plan(_moved(plan, np.array((factor - 1) / 2)), plan.wavenumbers).within(self.operator)
            snug = wider.fitted(self.operator, energy, self._exponent).edges
            is_new = ~found & ((snug != wider.edges) | (snug == self.operator.ends))
            found, edges = found | is_new, np.where(is_new, snug, edges)
            if found.all():
                break
        return Plan(edges, plan.wavenumbers).within(self.operator).edges

    def _confines(self, plan: Plan, energy: float) -> np.ndarray:
        """For each axis, whether the potential goes on rising on both sides of the well."""
        state, unit = self.lowest.state, np.eye(self.operator.dims)
        far = inside(self.operator, state.center + np.array([-8, 8])[:, None, None] * plan.widths * unit)
        return np.all(far > energy + _CONFINING * (energy - state.bottom), axis=0) & np.all(far < np.inf, axis=0)

    def _reach(self, plan: Plan, energy: float) -> np.ndarray:
        """The walls within which a blurred edge matters."""
        if not self.mixed.blurred:
            return plan.edges
        return plan.fitted(self.operator, energy, _BLURRED_EFOLDS).edges

    def _first_plan(self) -> tuple[Plan, float]:
        """The first plan and its accuracy. If the tolerance needs a large one, a smaller one tests the model first."""
        model, bottom = Oscillator.of(self.lowest.state), self.lowest.state.energy
        most, excitation = self._limit(_PILOT), model.excitation(self.criterion.levels.stop)
        alike = 1 + np.flatnonzero(self.wells.upper[1:] <= self.lowest.upper + excitation / 4)

        def plan_for(exponent: float) -> Plan:
            plan = model.plan(excitation, exponent).within(self.operator)
            for index in alike[: self.criterion.levels.stop]:
                both = plan.with_(self._plan_of(self.wells[index], bottom + excitation, exponent))
                plan = both if both.points < self._limit(_ORDINARY) else plan
            roomy = Plan(_moved(plan, np.array(_ROOM)), plan.wavenumbers).within(self.operator)
            return roomy.fitted(self.operator, bottom + (1 + 2 * _HEADROOM) * excitation, exponent, refined=True)

        plan, accuracy = plan_for(self._exponent), self._accuracy
        if (finer := plan._replace(wavenumbers=_GENEROUS * plan.wavenumbers)).points < _CHEAP:
            return finer, accuracy
        if plan.points > most:
            exponent = bisect(
                lambda one: plan_for(one).points > most, _PILOT_EFOLDS, max(self._exponent, _PILOT_EFOLDS), 4
            )
            plan, accuracy = plan_for(exponent), max(_PILOT_ACCURACY, accuracy)
        return self._coarsened(plan, min(4 * most, self._limit(_ORDINARY))), accuracy

    def _plan_of(self, well: Well, energy: float, exponent: float) -> Plan:
        return Oscillator.of(well.state).plan(energy - well.state.energy, exponent).within(self.operator)

    @staticmethod
    def _coarsened(plan: Plan, most: float) -> Plan:
        for _ in plan.sizes:  # an axis that is down to its least N leaves the rest to the others
            plan = plan._replace(wavenumbers=plan.wavenumbers * min(most / plan.points, 1) ** (1 / len(plan.sizes)))
        return plan

    def _solve_on(self, plan: Plan, accuracy: float) -> Solution:
        levels, operator = self.criterion.levels, self.operator
        thinness = min(plan.points * max(operator.channels, 1) / (4 * block_size(levels.stop, MOST_POINTS)), 1)
        plan = plan._replace(wavenumbers=plan.sizes * np.pi / plan.widths / thinness ** (1 / operator.dims))
        edges, sizes = plan.laid_out(operator, self.lowest.minimum, self.max_N)
        if self.is_weak:
            self.mixed = self.mixed.with_room(
                6 * block_size(levels.stop, MOST_POINTS) / max(operator.channels, 1), plan
            )
            grid = self.mixed.grid(edges, sizes)
        else:
            grid = Grid.of(operator, *map(even_axis, operator.geometries, edges, sizes), searched=True)
        grid = dataclasses.replace(grid, accuracy=accuracy)
        if levels.stop > grid.unknowns:
            raise ValueError(f"max_N = {self.max_N.tolist()} is too small for {levels.stop} levels: raise it.")
        if self.states is not None:
            grid = dataclasses.replace(
                grid, least_block=min(len(self.states.pairs.values), MOST_ENTRIES // grid.unknowns)
            )
        try:
            solution, self.diagnosis = self._examined(grid)
        except SolveError:  # a point may have hit a singular line
            solution, self.diagnosis = self._examined_aside(grid)
        assert isinstance(solution.states, ProductStates)
        # From the states of one well, the eigensolver may settle before it has noticed another.
        wells, top = self.diagnosis.wells, solution.energies[levels.stop - 1]
        self.states = None if np.any((wells.lower < top) & (self.diagnosis.missed < np.inf)) else solution.states
        return self.criterion.with_derivative_errors(solution)

    def _examined_aside(self, grid: Grid) -> tuple[Solution, Diagnosis]:
        shifts = np.arange(1, len(grid.axes) + 1)[:, None] / np.pi**2 * grid.h[:, None] * np.array([1, -0.3])
        edges = np.where(grid.walls == self.operator.ends, grid.walls, grid.walls + shifts)
        grid = grid.with_axes(
            axis.on(walls) if axis.kind == "uniform" else axis for axis, walls in zip(grid.axes, edges, strict=True)
        )
        x = lattice([axis.quadrature().x for axis in grid.axes] if self.is_weak else grid.x).reshape(-1, len(grid.axes))
        V = self.operator.curve(x).q
        if len(bad := np.flatnonzero(np.isnan(V) | (-np.inf == V))):
            nearest = bad[np.abs((x[bad] - self.lowest.state.center) / self.lowest.state.widths).sum(axis=1).argmin()]
            detail = f"At {shown(x[nearest])} the potential is {V[nearest]}. {self.operator.complaint}"
            raise SolveError(Status.NOT_FINITE, detail.strip())
        return self._examined(grid)

    def _examined(self, grid: Grid) -> tuple[Solution, Diagnosis]:
        return examined(grid, self.operator, self.criterion.levels, self.states, self.surveyed(grid))

    def surveyed(self, grid: Grid) -> Surveyed:
        valleys = [
            (valley.threshold(self.operator, grid), valley.lowest_kinetic_energy(self.operator, grid))
            for valley in self.valleys
        ]
        return Surveyed(self.wells, *min(valleys, default=()))

    def _next_plan(
        self, solution: Solution, now: refine.Errors, before: refine.Errors | None
    ) -> tuple[Plan | None, float]:
        """The next plan, or None if nothing is to be gained, and the accuracy to solve it to."""
        criterion, plan = self.criterion, now.plan
        if (wider := self._with_more_wells(solution, plan)) is not None:
            return wider, self._accuracy
        unsure = self._unsure(solution)
        within_tolerance = criterion.misses(solution).max() <= 1 and not unsure.any()
        if within_tolerance and (criterion.bound(solution).all() or now.mesh.max() < 1):
            return None, self._accuracy

        growth, algebraic = refine.needed_growth(now, before)
        if self.is_weak:
            return self._next_weak_plan(solution, now, growth, algebraic, unsure)
        if (other := self._handed_over(solution, now, growth, algebraic, unsure)) is not None:
            return other, max(_PILOT_ACCURACY, self._accuracy)
        hopeless = algebraic.any() and plan.points * growth.prod() > _OUT_OF_REACH * self._limit(_ORDINARY)
        if hopeless and broken_seam(criterion, solution, self.diagnosis) is not None:
            return None, self._accuracy
        slack = now.mesh.sum() / 100 if hopeless else 0.0
        pushed = refine.pushed_walls(criterion, solution, self.diagnosis, now, slack)
        moves = np.abs(pushed - plan.edges) / plan.widths[:, None]
        only_unsure = unsure.any() and not moves.any() and growth.max() == 1
        moves = np.maximum(moves, _UNBOUND_WALL_MOVE * unsure[:, None] * np.isinf(self.operator.ends))
        moves = np.where(moves > 0, np.maximum(moves, np.minimum(_HASTE * self.pushes, _UNBOUND_WALL_MOVE)), 0.0)
        self.pushes += moves > 0
        if growth.max() == 1 and not moves.any():
            return None, self._accuracy

        exponent, accuracy = self._exponent, self._accuracy
        if hopeless:
            decay = max(now.efolds.min(), 0) / 2
            exponent = min(exponent, decay + _HOPELESS_EFOLDS)
            accuracy = max(accuracy, min(_PILOT_ACCURACY, np.exp(-decay) / 1e3))
        top = solution.energies[criterion.levels[-1]] + solution.span * _HEADROOM
        snug = plan.fitted(self.operator, top, exponent).edges
        coarser = plan.wavenumbers * refine.coarsening(criterion, solution, now)
        start = Plan(np.where(self.pushes > 0, plan.edges, snug), coarser)
        start = start if self.needed is None else start.with_(self.needed)
        edges = np.where(moves > 0, _moved(plan, moves), start.edges)
        wanted = Plan(edges, start.wavenumbers * refine.capped(growth)).within(self.operator)
        most = self._limit(_HOPELESS) * (1 + only_unsure) if hopeless or only_unsure else self._limit(_ORDINARY)
        allowed = self._within_limits(start, wanted, most)
        changes = np.concatenate([allowed.widths / start.widths, allowed.wavenumbers / start.wavenumbers])
        is_limited = not np.allclose(allowed.sizes, wanted.sizes)
        return (None if is_limited and changes.max() < _PROGRESS else allowed), accuracy

    def _unsure(self, solution: Solution) -> np.ndarray:
        """For each axis, whether a longer box may bring a level down from the continuum."""
        rows, diagnosis = solution.rows(self.criterion.levels), self.diagnosis
        squeezed, is_open = diagnosis.squeezed[:, rows], np.isinf(self.operator.ends).any(axis=1)
        if not self.is_weak:
            return squeezed.any(axis=1)
        if diagnosis.landau_level:  # the states of the box approach it faster than any power
            heights = (solution.energies - solution.threshold)[rows]
            squeezed = (
                is_open[:, None]
                & (heights > _ON_THE_LEVEL * abs(solution.threshold - self.lowest.state.bottom))
                & self.has_wells
            )
        elif not self.criterion.bound(solution).all() and self._is_long_range(solution):
            squeezed = is_open[:, None]
        return squeezed.any(axis=1) & (self.pushes.max(axis=1) < _MOST_PUSHES)

    def _top(self, solution: Solution) -> float:
        return solution.energies[self.criterion.levels[-1]] + solution.span * _HEADROOM

    def _is_rough(self, solution: Solution) -> bool:
        rows = solution.rows(self.criterion.levels)
        rough, errors = self.diagnosis.rough[:, rows].sum(axis=0), solution.mesh_errors[:, rows].sum(axis=0)
        return bool(
            np.any((rough > _ROUGH_SHARE * errors) & (rough > self.criterion.tolerance.allowed(solution)[rows]))
        )

    def _long_tails(self, plan: Plan, moves: np.ndarray, growth: np.ndarray) -> np.ndarray:
        """Whether each axis would spend most of its evenly spaced points on tails."""
        stretch = (1 + moves.sum(axis=1)) * np.maximum(1, 1.2 ** self.pushes.max(axis=1))
        return (stretch > _STRETCHED) & (plan.sizes * (1 + moves.sum(axis=1)) * growth > _LONG_TAIL[len(moves)])

    def _handed_over(
        self, solution: Solution, now: refine.Errors, growth: np.ndarray, algebraic: np.ndarray, unsure: np.ndarray
    ) -> Plan | None:
        """A plan for the weak form, if the uniform mesh has met an edge, a pole or long tails."""
        moves = refine_elements.pushed_walls(self.criterion, solution, self.diagnosis, now, 0.0)
        moves = np.maximum(moves, _UNBOUND_WALL_MOVE * unsure[:, None] * np.isinf(self.operator.ends))
        tails = self._long_tails(now.plan, moves, growth) & (solution.threshold < np.inf)
        may_be_rough = self.mixed.surveyed is None and (self._is_rough(solution) or algebraic.any() or tails.any())
        is_due = (may_be_rough and self._finds_edges(now.plan)) or (tails.any() and not self.mixed.has_hidden_walls)
        if not is_due or now.plan.sizes.min() > self.max_N.min() / 2:
            return None
        whole = Plan(_moved(now.plan, moves), now.plan.wavenumbers).within(self.operator)
        return self._with_elements(now.plan, whole, min(self._top(solution), solution.threshold), tails)

    def _next_weak_plan(
        self, solution: Solution, now: refine.Errors, growth: np.ndarray, algebraic: np.ndarray, unsure: np.ndarray
    ) -> tuple[Plan | None, float]:
        criterion, operator, plan, mixed = self.criterion, self.operator, now.plan, self.mixed
        needs = refine_elements.Needs.of(criterion, solution, self.diagnosis, unsure.any())
        is_even, top = np.array([layout is None for layout in mixed.layouts]), self._top(solution)
        out_of_reach = refine_elements.points_needed(mixed, plan, needs) > _OUT_OF_REACH * self._limit(_ORDINARY)
        self.rough_rounds = (self.rough_rounds + 1) * self._is_rough(solution)
        hopeless = (
            out_of_reach or (mixed.has_hidden_curves and now.mesh.sum() > 100) or self.rough_rounds > _ROUGH_ROUNDS
        )
        slack = now.mesh.sum() / 3000 if hopeless else 0.0

        moves = refine_elements.pushed_walls(criterion, solution, self.diagnosis, now, slack)
        tails = is_even & self._long_tails(plan, moves, growth) & (solution.threshold < np.inf)
        if is_even[~operator.rings].any():
            pushed = refine.pushed_walls(criterion, solution, self.diagnosis, now, slack)
            moves = np.where((is_even & ~tails)[:, None], np.abs(pushed - plan.edges) / plan.widths[:, None], moves)
        unbound_move = np.where(is_even, _UNBOUND_WALL_MOVE, 1.0) * unsure
        moves = np.maximum(moves, unbound_move[:, None] * np.isinf(operator.ends))
        self.pushes += moves > 0
        wider = Plan(_moved(plan, moves), plan.wavenumbers).within(operator) if moves.any() else plan

        most = min(self._limit(_HOPELESS if hopeless else _ORDINARY), _WEAK_GROWTH * mixed.points(plan))
        given = needs, refine.capped(growth), self._reach(wider, top), most, self.max_N
        self.mixed, wanted = refine_elements.within_limits(mixed, wider, *given)
        if self.mixed.points(wanted) > 1.5 * self._limit(_ORDINARY) or np.any(
            self.mixed.sizes(wanted) > np.maximum(self.max_N, mixed.sizes(plan)) + 1
        ):
            self.mixed = mixed
            return None, self._accuracy
        surveyed = self.mixed.surveyed
        is_new_ground = surveyed is None or np.any(np.diff(wanted.edges) > _STRETCHED * np.diff(surveyed))
        has_news = (self.rough_rounds == 1 or (is_new_ground and bool(operator.switching))) and self._finds_edges(
            wanted
        )
        to_elements = tails | (is_even & ~operator.rings & (algebraic | np.any(wanted.edges == operator.ends, axis=1)))
        if has_news or to_elements.any():
            wanted = self._with_elements(wanted, wanted, min(top, solution.threshold), to_elements)
        elif not moves.any() and self.mixed.points(wanted) < (
            _PROGRESS**2 if self.mixed.points(wanted) > most / 1.5 else 1 + 1e-9
        ) * mixed.points(plan):
            self.mixed = mixed
            return None, self._accuracy
        reached = np.exp(-max(now.efolds.min(), 0) / 2) / (1e2 if unsure.any() else 1e3)
        return wanted, max(
            self._accuracy, min(_PILOT_ACCURACY, reached)
        ) if hopeless or unsure.any() else self._accuracy

    def _within_limits(self, start: Plan, wanted: Plan, most: float) -> Plan:
        """The plan as far from `start` towards `wanted` as the limits allow: first on each axis, and then on all."""
        zero, one = np.zeros(len(start.sizes)), np.ones(len(start.sizes))
        if np.any(over := wanted.sizes > self.max_N):
            share = bisect(lambda share: start.towards(wanted, share).sizes > self.max_N, zero, one, 8)
            wanted = start.towards(wanted, np.where(over, share, 1.0))
        if wanted.points > most:
            share = bisect(lambda share: start.towards(wanted, share * one).points > most, 0.0, 1.0, 8)
            wanted = start.towards(wanted, share * one)
        return wanted

    def _with_more_wells(self, solution: Solution, plan: Plan) -> Plan | None:
        """A plan that also holds the wells that may have a level below the highest wanted one, if this lacks any."""
        found, count = self.diagnosis.wells, self.criterion.levels.stop
        self.wells, energies = distinct(found), solution.energies[:count]
        lacking = (self.diagnosis.missed < energies[-1]) & ~self.diagnosis.held
        wells, wider = distinct(found[lacking]), plan
        top = min(np.sort(np.concatenate([energies, wells.upper]))[count - 1], solution.threshold)
        self.left_out = False
        if self.is_weak:
            return self._weak_with(wells[wells.lower <= top], plan, top)
        for index in np.flatnonzero(wells.lower <= top):
            least = self._plan_of(wells[index], top, _HOLDING_EFOLDS)
            both = wider.with_(least)
            coarser = self._coarsened(both, self._limit(_ORDINARY))
            reached = np.minimum(coarser.wavenumbers, np.pi * self.max_N / both.widths)
            if np.all(reached >= _COARSEST * least.wavenumbers):
                wider, least = coarser, least._replace(wavenumbers=np.minimum(least.wavenumbers, reached))
                self.needed = least if self.needed is None else self.needed.with_(least)
            else:
                self.left_out = True
        return None if np.allclose(wider.sizes, plan.sizes) else wider

    def _weak_with(self, wells: Well, plan: Plan, top: float) -> Plan | None:
        """The weak form's way to take in wells. An even axis that would grow too long gets elements."""
        start, before = self.mixed.points(plan), plan
        gauge = (
            None if self.states is None or isinstance(self.states.pencil, Tensor) else self.states.pencil.frame.gauge
        )
        for well in (wells[index] for index in range(len(wells))):
            least, center, widths = self._plan_of(well, top, _HOLDING_EFOLDS), well.state.center, well.state.widths
            waves = least.wavenumbers + carried_waves(self.operator, center, gauge)
            both = plan.with_(Plan(least.edges, waves))
            too_long = (both.sizes > 1.5 * _LONG_TAIL[len(center)]) & ~self.operator.rings
            kept = self.mixed.copy()
            both = self._with_elements(both, both, top, too_long) if too_long.any() else both
            cores = map(Core, center - HELD * widths / 2, center + HELD * widths / 2, _FIRST_RADIANS / waves)
            mixed, both = self.mixed.holding(both, list(cores))
            fits = mixed.points(both) <= self._limit(_ORDINARY) and np.all(mixed.sizes(both) <= self.max_N)
            self.mixed, plan, self.left_out = (mixed, both, self.left_out) if fits else (kept, plan, True)
        if self.mixed.points(plan) == start and np.array_equal(plan.edges, before.edges):
            return None
        return self._with_elements(plan, plan, top) if self._finds_edges(plan) else plan

    def solve_window(self, window: Window) -> tuple[Solution, range]:
        def checked(solution: Solution) -> Solution:
            if window.high >= solution.threshold > window.low and (
                solution.threshold == np.inf or self._is_long_range(solution)
            ):
                raise window.infinitely_many(has_continuum=solution.threshold < np.inf)
            return solution

        first = checked(self._solve_on(*self._first_step()))  # before much time is spent
        self.plan = Plan(first.grid.walls, np.pi / first.grid.h) if self.is_weak else None
        if window.high < first.threshold:
            _most_points(
                weyl_count(self.operator, first.grid.walls, window.high),
                ", which Weyl's law puts below the window's top,",
            )
        return window.solved_by(lambda levels: checked(self.solve(range(levels.stop))), range(DEFAULT_LEVELS // 2))

    def _is_long_range(self, solution: Solution) -> bool:
        """Whether, on the way out, the depth below the threshold outlasts the kinetic energy."""
        hamiltonian = solution.states.pencil
        scale, free = hamiltonian.scale, kinetic_units(hamiltonian.axes, self.lowest.state.stiffness)
        free = free[np.isinf(self.operator.ends).any(axis=1)] if self.is_weak else free
        depths = solution.threshold - np.array([threshold_of(self.operator, hamiltonian, one)[0] for one in _FAR_OUT])
        nearer, further = depths * (np.pi * _FAR_OUT) ** 2 / free.sum()
        rounding = 1e3 * eps() * (abs(solution.threshold) + scale.unit * hamiltonian.norm)
        return bool(further > max(HARDY, 0.9 * nearer) and depths[-1] > rounding)


def _most_points(levels: int, which: str = "") -> int:
    most = min(MOST_POINTS, MOST_ENTRIES // block_size(levels, MOST_POINTS))
    if _POINTS_A_LEVEL * levels > most:
        raise ValueError(
            f"{levels:,} levels{which} are too many for a problem with several axes. Ask for 1,700 or fewer."
        )
    return most


def _moved(plan: Plan, outwards: np.ndarray) -> np.ndarray:
    return plan.edges + outwards * np.array([-1, 1]) * plan.widths[:, None]

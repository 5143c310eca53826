"""The search for a product mesh that meets a tolerance. It runs on known values, never under `jit`.

The lowest well's harmonic model gives a first box and spacing. After each solve, the errors of each axis and each wall
say how those must grow, and any well that lies below the highest level is taken in.
"""

import dataclasses

import numpy as np

from lsfjax._adapt.criterion import Found, Request
from lsfjax._adapt.loop import adapt
from lsfjax._assemble.tensor import MOST_ENTRIES, MOST_N, MOST_POINTS, block_size
from lsfjax._axes import even_axis
from lsfjax._axes.lattice import lattice
from lsfjax._base import checks
from lsfjax._base.arrays import bisect, eps
from lsfjax._base.errors import SolveError, Status, warn
from lsfjax._estimate.tensor_walls import threshold
from lsfjax._mesh import Grid, Solution
from lsfjax._mesh.several_axes import Diagnosis, Surveyed, examined
from lsfjax._mesh.tolerance import default_rtol
from lsfjax._mesh.wanted import DEFAULT_LEVELS, Window
from lsfjax._states.product import ProductStates
from lsfjax._survey.asymptotes import HARDY
from lsfjax._survey.valleys import find_valleys
from lsfjax._survey.wells import distinct, find_wells, flat_well, refuse_falling
from lsfjax._wells.missed import holds
from lsfjax._wells.trial import Well

from . import refine
from .advice import advice, broken_seam, shown
from .plan import Oscillator, Plan, weyl_count

# Unknowns, by the number of axes: the most without max_N, the most for a tolerance that is out of reach, and the
# most for a first look.
_ORDINARY = {2: 2**18, 3: 2**19, 4: 2**20}
_HOPELESS = {2: 2**15, 3: 2**16, 4: 2**17}
_PILOT = {2: 2**12, 3: 2**13, 4: 2**15}
_ORDINARY_N = 1024  # Without max_N, one axis has at most this N, since its matrices are dense.
_OUT_OF_REACH = 8  # A tolerance is hopeless if it needs this many times the most points.
_POINTS_A_LEVEL = 16  # A mesh has at least this many points for each level.
_MOST_ROUNDS = 16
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
_FAR_OUT = np.array([30.0, 300.0])  # A long-range tail is probed at these widths of the box.


def find(request: Request) -> Found:
    run, levels = _Search(request), request.levels
    solution, wanted = (run.solve(levels), levels) if isinstance(levels, range) else run.solve_window(levels)
    return request.found(solution, wanted, advice(run.criterion, solution, run.diagnosis, run.left_out))


class _Search:
    def __init__(self, request: Request) -> None:
        known, max_N = request.criterion.operator, request.max_N
        self.operator, self.criterion = known, request.criterion
        self.is_capped = max_N is not None
        caps = checks.per_axis("max_N", _ORDINARY_N if max_N is None else max_N, known.dims)
        self.max_N = np.array([checks.integer("max_N", one, 2) for one in caps]).clip(max=MOST_N)

        refuse_falling(known)
        self.wells = find_wells(known, request.hint)
        if not self.wells:
            warn("No well was found wherever the potential was sampled. If it has a narrow one, pass `center` near it.")
        self.lowest = self.wells[0] if self.wells else flat_well(known)
        self.valleys = find_valleys(known, self.lowest)
        self.needed: Plan | None = None  # the least that holds the wells that have been taken in
        self.left_out = False  # whether a well was too far away for any mesh
        self.plan: Plan | None = None
        self.states: ProductStates | None = None
        self.diagnosis: Diagnosis  # of the last solve
        self.pushes = np.zeros((known.dims, 2), int)  # of each wall, so far

    def _limit(self, table: dict[int, int]) -> float:
        """The most points that a mesh may have."""
        levels = self.criterion.levels.stop
        most = _most_points(levels)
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

        first = self._first_plan() if self.plan is None else (self.plan, self._accuracy)
        return adapt(first, solve, finer, rounds=_MOST_ROUNDS)

    def _first_plan(self) -> tuple[Plan, float]:
        """The first plan and its accuracy. If the tolerance needs a large one, a smaller one tests the model first."""
        model, bottom = Oscillator.of(self.operator, self.lowest.state), self.lowest.state.energy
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
        return Oscillator.of(self.operator, well.state).plan(energy - well.state.energy, exponent).within(self.operator)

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
        edges = np.where(grid.edges == self.operator.ends, grid.edges, grid.edges + shifts)
        grid = grid.with_axes(axis.on(walls) for axis, walls in zip(grid.axes, edges, strict=True))
        x = lattice(grid.x).reshape(-1, len(grid.axes))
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
        unsure = self.diagnosis.squeezed[:, solution.rows(criterion.levels)].any(axis=1)
        within_tolerance = criterion.misses(solution).max() <= 1 and not unsure.any()
        if within_tolerance and (criterion.bound(solution).all() or now.mesh.max() < 1):
            return None, self._accuracy

        growth, algebraic = refine.needed_growth(now, before)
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
        lacking = (self.diagnosis.missed < energies[-1]) & ~holds(self.operator, *plan, found)
        wells, wider = distinct(found[lacking]), plan
        top = min(np.sort(np.concatenate([energies, wells.upper]))[count - 1], solution.threshold)
        self.left_out = False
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

    def solve_window(self, window: Window) -> tuple[Solution, range]:
        def checked(solution: Solution) -> Solution:
            if window.high >= solution.threshold > window.low and (
                solution.threshold == np.inf or self._is_long_range(solution)
            ):
                raise window.infinitely_many(has_continuum=solution.threshold < np.inf)
            return solution

        first = checked(self._solve_on(*self._first_plan()))  # before much time is spent
        if window.high < first.threshold:
            _most_points(
                weyl_count(self.operator, first.grid.edges, window.high),
                ", which Weyl's law puts below the window's top,",
            )
        return window.solved_by(lambda levels: checked(self.solve(range(levels.stop))), range(DEFAULT_LEVELS // 2))

    def _is_long_range(self, solution: Solution) -> bool:
        """Whether, on the way out, the depth below the threshold outlasts the kinetic energy."""
        hamiltonian = solution.states.pencil
        axes, scale = hamiltonian.axes, hamiltonian.scale
        depths = solution.threshold - np.array([threshold(self.operator, axes, one) for one in _FAR_OUT])
        nearer, further = depths * (np.pi * _FAR_OUT) ** 2 / scale.unit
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

"""The search for a product mesh that meets a tolerance. It runs on known values, never under `jit`.

The lowest well's harmonic model gives a first box and spacing. After each solve, the errors of each axis and each wall
say how those must grow, and any well that lies below the highest level is taken in. The paper's uniform meshes are
tried first. The weak form takes over for terms that they cannot hold, and at edges, poles and long tails.
"""

import dataclasses

import numpy as np

from lsfjax._adapt.criterion import Found, Request
from lsfjax._adapt.loop import adapt
from lsfjax._assemble.tensor import MOST_ENTRIES, MOST_POINTS, block_size
from lsfjax._axes.lattice import lattice
from lsfjax._base.errors import SolveError, Status, warn
from lsfjax._mesh import Grid, Solution
from lsfjax._mesh.several_axes import Diagnosis, Surveyed, examined
from lsfjax._mesh.wanted import DEFAULT_LEVELS, Window
from lsfjax._states.product import ProductStates

from .advice import advice, shown
from .plan import Plan, weyl_count
from .refine import Errors
from .scope import Round, Scope, Step, most_points
from .uniform import UniformMeshes
from .weak import WeakMeshes

_MOST_ROUNDS = 24
_NEGLIGIBLE = 0.01
_NO_WELL = "No well was found wherever the potential was sampled. If it has a narrow one, pass `center` near it."
_LANDAU = (
    "The continuum starts with a Landau level at {:.10g}, which is infinitely degenerate. Any number of states in a "
    "larger box would have that energy, so none counts as bound. Confine the states by a potential or a `domain`."
)


def find(request: Request) -> Found:
    scope, levels = Scope(request), request.levels
    if not (scope.has_wells or scope.operator.beyond_uniform):
        warn(_NO_WELL)
    run = _Search(scope)
    solution, wanted = (run.solve(levels), levels) if isinstance(levels, range) else run.solve_window(levels)
    bound = scope.criterion.bound(solution)
    reaches_the_continuum = not bound.all() if isinstance(levels, range) else levels.high >= solution.threshold
    if run.diagnosis.landau_level and reaches_the_continuum:
        warn(_LANDAU.format(solution.threshold))
    elif scope.operator.beyond_uniform and not (scope.has_wells or bound.any()):  # a field or an end may bind too
        warn(_NO_WELL)
    return request.found(solution, wanted, advice(scope.criterion, solution, run.diagnosis, scope.left_out))


class _Search:
    def __init__(self, scope: Scope) -> None:
        self.scope, self.operator = scope, scope.operator
        self.weak = WeakMeshes(scope)
        self.meshes: UniformMeshes | WeakMeshes = UniformMeshes(scope)
        self.plan: Plan | None = None
        self.states: ProductStates | None = None
        self.surveyed_walls = np.empty(0)  # around which other wells were last looked for
        self.diagnosis: Diagnosis  # of the last solve

    def solve(self, levels: range) -> Solution:
        scope = self.scope
        scope.criterion = dataclasses.replace(scope.criterion, levels=levels)
        history: list[Errors] = []

        def solve(step: Step) -> Solution:
            solution = self._solve_on(step)
            history.append(Errors.of(scope.criterion, solution, self.diagnosis))
            self.plan = history[-1].plan
            return solution

        def finer(step: Step, solution: Solution) -> Step | None:
            last = Round(solution, self.diagnosis, history[-1], history[-2] if len(history) > 1 else None)
            needs_accuracy = step.accuracy > scope.accuracy and self._is_limited_by_its_vectors(solution)
            return self._next_step(last) or (Step(last.errors.plan, scope.accuracy) if needs_accuracy else None)

        first = self._first_step() if self.plan is None else Step(self.plan, scope.accuracy)
        return adapt(first, solve, finer, rounds=_MOST_ROUNDS)

    def _is_limited_by_its_vectors(self, solution: Solution) -> bool:
        """Where the mesh misses the tolerance, the eigensolver need only do better than the mesh."""
        criterion = self.scope.criterion
        of_the_solver, of_all = (
            criterion.of_levels(solution, part) for part in (solution.mesh_errors[-1], solution.errors)
        )
        is_met = criterion.misses(solution).max() <= 1
        return bool(criterion.bound(solution).any() and (is_met or np.any(of_the_solver > _NEGLIGIBLE * of_all)))

    def _first_step(self) -> Step:
        uniform = self.scope.first_step()
        return self._taken_over(self.weak.instead_of_first(uniform)) or uniform

    def _taken_over(self, step: Step | None) -> Step | None:
        self.meshes = self.weak if step else self.meshes
        return step

    def _next_step(self, last: Round) -> Step | None:
        """It is None if nothing is to be gained."""
        scope, meshes, criterion = self.scope, self.meshes, self.scope.criterion
        may_bind = scope.wells.may_bind(last.solution.threshold).any() or criterion.bound(last.solution).any()
        if last.diagnosis.landau_level and not may_bind:
            return None
        if (wider := meshes.with_wells(last, *scope.lacking_wells(last))) is not None:
            return Step(wider, scope.accuracy)
        unsure = meshes.unsure(last)
        within_tolerance = criterion.misses(last.solution).max() <= 1 and not unsure.any()
        if within_tolerance and (criterion.bound(last.solution).all() or last.errors.mesh.max() < 1):
            return None
        if meshes is not self.weak and (step := self._taken_over(self.weak.instead_of_finer(last, unsure))):
            return step
        return meshes.finer(last, unsure)

    def _solve_on(self, step: Step) -> Solution:
        scope, plan, operator = self.scope, step.plan, self.operator
        thinness = min(plan.points * max(operator.channels, 1) / (4 * block_size(scope.count, MOST_POINTS)), 1)
        plan = plan._replace(wavenumbers=plan.sizes * np.pi / plan.widths / thinness ** (1 / operator.dims))
        grid = dataclasses.replace(self.meshes.grid(plan), accuracy=step.accuracy)
        if scope.count > grid.unknowns:
            raise ValueError(f"max_N = {scope.max_N.tolist()} is too small for {scope.count} levels: raise it.")
        if self.states is not None:
            least_block = min(len(self.states.pairs.values), MOST_ENTRIES // grid.unknowns)
            grid = dataclasses.replace(grid, least_block=least_block)
        try:
            solution, self.diagnosis = self._examined(grid)
        except SolveError:  # a point may have hit a singular line
            solution, self.diagnosis = self._examined_aside(grid)
        assert isinstance(solution.states, ProductStates)
        # From the states of one well, the eigensolver may settle before it has noticed another.
        wells, top = self.diagnosis.wells, solution.energies[scope.count - 1]
        self.states = None if np.any((wells.lower < top) & (self.diagnosis.missed < np.inf)) else solution.states
        return scope.criterion.with_derivative_errors(solution)

    def _examined_aside(self, grid: Grid) -> tuple[Solution, Diagnosis]:
        shifts = np.arange(1, len(grid.axes) + 1)[:, None] / np.pi**2 * grid.h[:, None] * np.array([1, -0.3])
        edges = np.where(grid.walls == self.operator.ends, grid.walls, grid.walls + shifts)
        moved = (
            axis.on(walls) if axis.kind == "uniform" else axis for axis, walls in zip(grid.axes, edges, strict=True)
        )
        grid, state = grid.with_axes(moved), self.scope.lowest.state
        x = lattice(grid.sampled_rows).reshape(-1, len(grid.axes))
        V = self.operator.curve(x).q
        if len(bad := np.flatnonzero(np.isnan(V) | (-np.inf == V))):
            nearest = bad[np.abs((x[bad] - state.center) / state.widths).sum(axis=1).argmin()]
            detail = f"At {shown(x[nearest])} the potential is {V[nearest]}. {self.operator.complaint}"
            raise SolveError(Status.NOT_FINITE, detail.strip())
        return self._examined(grid)

    def _examined(self, grid: Grid) -> tuple[Solution, Diagnosis]:
        operator, scope = self.operator, self.scope
        valleys = [(one.threshold(operator, grid), one.lowest_kinetic_energy(operator, grid)) for one in scope.valleys]
        has_looked = grid.features is not None and np.array_equal(grid.walls, self.surveyed_walls)
        surveyed = Surveyed(scope.wells, has_looked, *min(valleys, default=()))
        found = examined(grid, operator, scope.criterion.levels, self.states, surveyed)
        self.surveyed_walls = grid.walls
        return found

    def solve_window(self, window: Window) -> tuple[Solution, range]:
        def checked(solution: Solution) -> Solution:
            reaches_it = window.high >= solution.threshold > window.low
            if reaches_it and (solution.threshold == np.inf or self.scope.is_long_range(solution)):
                raise window.infinitely_many(has_continuum=solution.threshold < np.inf)
            return solution

        first = checked(self._solve_on(self._first_step()))  # before much time is spent
        self.plan = Plan(first.grid.walls, np.pi / first.grid.h) if self.meshes is self.weak else None
        self.surveyed_walls = np.empty(0)
        if window.high < first.threshold:
            count = weyl_count(self.operator, first.grid.walls, window.high)
            most_points(count, ", which Weyl's law puts below the window's top,")
        return window.solved_by(lambda levels: checked(self.solve(range(levels.stop))), range(DEFAULT_LEVELS // 2))

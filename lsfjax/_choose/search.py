"""The search for a mesh that meets a tolerance.

A survey gives an energy above the wanted levels and the walls that go with it. The uniform mesh is tried
where the problem is smooth, since it is the cheapest. Otherwise elements are laid out and then split wherever
the error estimate points. If the levels turn out to lie higher, all is done again for that energy.
"""

import contextlib
import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._backend import Array, eps, freeze, inside_jit, traced
from .._discrete import Solution, solve_on
from .._discrete.solution import Tolerance
from .._equation import Equation
from .._errors import SolveError, raise_if_known, warn
from .._mesh import Mesh, carried, element_mesh, uniform_mesh
from .._polynomials import DEGREE
from . import layout
from .fitted_box import fitted_box
from .placement import Placement
from .roughness import find_roughness
from .survey import Survey
from .symmetry import find_center

SIZES = [size * 2**power for power in range(4, 13) for size in (2, 3)][:-1]
"""The values of N that a search keeps to where code is compiled for them: 32, 48, 64, 96, ..., 8192."""

_NOT_TRACEABLE = (
    "The search for a mesh cannot run under jit or vmap. Pass N, or pass the mesh of a solve made outside, "
    "as in solve(problem, mesh=earlier.mesh). For many problems at once, use lsfjax.scan."
)
_MOST_LAYOUTS = 5
_PATIENCE = 3  # rounds of splitting that may pass without halving the error


class Found(NamedTuple):
    solution: Solution
    levels: int
    advice: str  # what to do if a level has missed the tolerance


def search(equation: Equation, levels: int | str, tolerance: Tolerance, center: Any, max_N: Any) -> Found:
    known = equation.known(otherwise=_NOT_TRACEABLE)
    if inside_jit() or traced(freeze((tolerance, center))):
        raise ValueError(_NOT_TRACEABLE)
    raise_if_known(known.status)
    hint = None if center is None else float(freeze(Placement.of(known.geometry, center).anchor))
    limit = None if max_N is None else _checks.integer("max_N", max_N, 2, _checks.MAX_N)
    with np.errstate(all="ignore"):
        survey = Survey(known, known.geometry, varying=known.varying, hint=hint)
        finder = _Search(known, survey, freeze(tolerance), limit, equation.differentiated)
        solution, count = (finder.run(levels), levels) if isinstance(levels, int) else finder.all_bound()
    advice = finder.advice(solution)
    if equation.differentiated:
        if len(finder.jumps):
            warn(
                f"A coefficient jumps at x = {', '.join(f'{x:.9g}' for x in finder.jumps)}. The levels allow for "
                "that, but their derivatives take it to stay in place. List it in `breakpoints`."
            )
        solution = solve_on(equation, carried(standard_size(solution.mesh), equation.geometry), max(count, 1))
    return Found(solution, count, advice)


def standard_size(mesh: Mesh, *, spare: bool = False) -> Mesh:
    """`mesh` refined to one of `SIZES`, so that compiled code is reused, and if asked with room to spare."""
    uniform, edges = mesh.kind == "uniform", freeze(mesh.edges)
    fitting = [
        size for size in SIZES if size >= mesh._size * (1.2 if spare else 1) and (uniform or size % (2 * DEGREE) == 0)
    ]
    size = fitting[0] if fitting else SIZES[-1]
    if spare:  # a wall moves out only where no end of the domain is near
        wider = edges[[0, -1]] + np.array([-0.1, 0.1]) * (np.ptp(edges) / 2 if uniform else np.diff(edges)[[0, -1]])
        clear = [
            not np.any(np.abs(mesh._knots - old) <= 2 * abs(new - old))
            for old, new in zip(edges[[0, -1]], wider, strict=True)
        ]
        edges = edges.copy()
        edges[[0, -1]] = np.where(clear, wider, edges[[0, -1]])
    return dataclasses.replace(mesh, edges=edges if uniform else layout.padded(edges, size // DEGREE), _size=size)


class _Search:
    def __init__(
        self, equation: Equation, survey: Survey, tolerance: Tolerance, limit: int | None, differentiated: bool
    ) -> None:
        self.equation, self.survey, self.tolerance = equation, survey, tolerance
        self.given_limit, self.differentiated = limit, differentiated
        self.jumps = np.empty(0)

    def all_bound(self) -> tuple[Solution, int]:
        survey = self.survey
        if survey.infinitely_many:
            cause = "has no continuum" if survey.threshold == np.inf else "has a long-range attractive tail"
            raise ValueError(f"This problem {cause}, so it has infinitely many bound levels. Pass a number.")
        count = 2 + (int(survey.count_below(survey.ceiling)) if survey.has_well else 0)
        while (solution := self.run(count, survey.ceiling if survey.has_well else None)).bound.all():
            count += 2 + count // 2
        if np.ptp(survey.U) == 0 and not survey.springs():
            warn("The potential was flat wherever it was sampled. If it has a narrow well, pass `center` near it.")
        return solution, int(solution.bound.sum())

    def run(self, levels: int, energy: float | None = None) -> Solution:
        self.levels = levels
        self.limit = self.given_limit or min(max(2048, 16 * levels), _checks.MAX_N)
        if levels >= self.limit:
            raise ValueError(f"levels must be below max_N = {self.limit}, got {levels}.")
        survey, guess = self.survey, self.survey.energy(levels)
        energy = guess if energy is None else energy
        # The energy's error is the square of the tail; the margin is for the wavefunctions.
        exponent = 6 - np.log(np.clip(self.tolerance.rtol, eps(), max(1e-10, 1000 * eps()))) / 2
        for _ in range(_MOST_LAYOUTS):
            solution = self._at(energy, exponent)
            top = min(solution.energies[levels - 1], survey.ceiling)
            if top > energy and survey.has_well:
                energy = min(top + 0.1 * (top - energy), (top + survey.ceiling) / 2)
            elif (
                self._excess(solution) > 1
                and self._excess(solution, solution.wall_errors) > 0.3
                and solution.mesh._size < self.limit
            ):
                exponent *= 1.5
            else:
                break
        return solution

    def _excess(self, solution: Solution, errors: np.ndarray | None = None) -> Array:
        """The worst ratio, over the wanted levels that are bound, of an error to what it may be."""
        errors = solution.errors - solution.rounding if errors is None else errors
        room = np.maximum(self.tolerance.allowed(solution) - solution.rounding, solution.rounding / 4)
        ratios = np.where(solution.bound, np.nan_to_num(errors / room, nan=np.inf), 0)
        return ratios[..., : self.levels].max(axis=-1)

    def _at(self, energy: float, exponent: float) -> Solution:
        """The best solution within the walls that suit this energy."""
        survey, knots, most = self.survey, self.survey.geometry.knots, self.limit // DEGREE
        rough = None
        for _ in range(2):  # again once the survey has seen what the rough points do to the states
            low, high = survey.window(energy, exponent)
            lengths = layout.element_lengths(survey, energy, exponent)
            stops = knots[(knots > low) & (knots < high)]
            edges = layout.lay_out(survey.x, lengths, np.union1d(stops, [low, high]), max(most, 64))
            if rough is None:
                rough = find_roughness(survey, edges, energy, exponent)
            if not len(rough.jumps):
                break
            survey.look_around(rough.jumps)
        assert rough is not None
        self.jumps = rough.jumps
        stops = np.union1d(stops, rough.points if len(stops) + len(rough.points) < most - 2 else [])
        stops = stops[(stops > low) & (stops < high)]
        center = find_center(survey, stops, energy, (low, high))
        if center is not None:
            reach = max(high - center, center - low)
            ends = np.isin([low, high], knots).any()
            low, high = knots[[0, -1]] if ends and all(survey.geometry.finite) else (center - reach, center + reach)

        elements_fit = most > len(stops) + 1 and DEGREE * most > self.levels + 2 * DEGREE
        solutions = []
        # Between the domain's own walls the uniform mesh converges only by luck, which a derivative may not share.
        lucky = self.differentiated and np.isin([low, high], knots).any()
        if not self.equation.beyond_uniform and ((rough.smooth and not lucky) or not elements_fit):
            solutions = self._uniform(low, high, energy, 1.5 * DEGREE * len(edges), required=not elements_fit)
        if elements_fit and not (solutions and self._enough(solutions[-1])):
            near_center = center is None or np.any(np.abs(stops - center) < 1e-9 * (high - low))
            if center is not None and near_center:
                center = stops[np.abs(stops - center).argmin()]
            stops = np.union1d(stops, [low, high] if near_center else [low, center, high])
            edges = layout.mirrored(layout.lay_out(survey.x, lengths, stops, most), center, stops)
            solutions.append(self._elements(edges, stops, center, energy))
        if not solutions:
            raise ValueError(f"max_N = {self.limit} is too small for this problem's elements: raise it.")
        return min(solutions, key=lambda solution: (-solution.bound[: self.levels].sum(), self._excess(solution)))

    def _enough(self, solution: Solution) -> bool:
        """Whether a uniform mesh ends the search. If rounding stops it, elements have less of that."""
        return bool((solution.bound & (solution.errors <= self.tolerance.allowed(solution)))[: self.levels].all())

    def _uniform(self, low: float, high: float, energy: float, worth: float, required: bool) -> list[Solution]:
        """Solutions on ever finer uniform meshes, for as long as they converge quickly and stay small."""
        survey, solutions, excess = self.survey, [], np.inf
        momentum = np.sqrt((energy - survey.U.min()) / survey.K[0])
        first = max(1.25 * momentum * (high - low) / np.pi + 24, self.levels + 2)
        for size in [size for size in SIZES if first <= size <= min(worth, self.limit)][:3]:
            mesh = uniform_mesh(self.equation.geometry, np.array([low, high]), size)
            with contextlib.suppress(SolveError):  # a point may hit a removable singularity
                solutions.append(solve_on(self.equation, mesh, self.levels))
            if not solutions or self._enough(solutions[-1]) or self._excess(solutions[-1]) > excess / 1e3:
                break
            excess = self._excess(solutions[-1])
            if (
                excess > (1e2 if np.isin([low, high], survey.anchors).any() else 1e6)
                or self._excess(solutions[-1], solutions[-1].wall_errors) > excess / 2
            ):
                break
        if required and not solutions:
            edges, status = fitted_box(self.equation, self.limit, self.levels, None)
            raise_if_known(status)
            solutions.append(
                solve_on(self.equation, uniform_mesh(self.equation.geometry, edges, self.limit), self.levels)
            )
        return solutions

    def _elements(self, edges: np.ndarray, stops: np.ndarray, center: float | None, energy: float) -> Solution:
        most, bottom = self.limit // DEGREE, self.survey.bottom
        while DEGREE * (len(edges) - 1) < self.levels + DEGREE:
            edges = layout.padded(edges, len(edges) + 1 + (len(edges) + 1) % 2)
        suspects = np.setdiff1d(stops, [stop for stop in stops[[0, -1]] if stop not in self.survey.anchors])
        visits = {(stop, side): 0 for stop in suspects for side in (-1, 1)}
        floor = np.array([bottom, (energy - bottom) / 2])
        best, least, waited = None, np.inf, 0
        while waited <= _PATIENCE:
            try:
                solution = solve_on(self.equation, element_mesh(self.equation.geometry, edges, floor), self.levels)
                raise_if_known(solution.status)
            except SolveError:
                if best is None:
                    raise
                break
            floor = np.array([solution.energies[0] - floor[1] / 2, floor[1]])
            shares = self._excess(solution, solution.mesh_errors)
            excess = self._excess(solution, solution.mesh_errors.sum(axis=0))
            # Rounding widens the room that `_excess` measures against, so the best is judged without it.
            miss = np.where(solution.bound, solution.errors / self.tolerance.allowed(solution), 0)[: self.levels].max()
            waited = 0 if miss < least / 2 else waited + 1
            if best is None or miss <= least:
                best, least = solution, miss
            if excess <= 0.5:
                break
            shares = shares if center is None else np.maximum(shares, shares[::-1])
            chosen = np.flatnonzero(shares > max(0.1 / len(shares), 1e-6 * shares.max()))
            finer = layout.split(edges, chosen[np.argsort(-shares[chosen], kind="stable")], visits, most)
            finer = layout.mirrored(finer, center, stops)
            if not len(edges) < len(finer) <= most + 1:
                break
            edges = finer
        assert best is not None
        return best

    def advice(self, solution: Solution) -> str:
        """The likely cause of a missed tolerance, and its remedy."""
        errors, mesh = solution.errors, solution.mesh
        with np.errstate(all="ignore"):
            worst = np.where(solution.bound, errors / self.tolerance.allowed(solution), 0)[: self.levels].argmax()
        if mesh._size > self.limit - (1 if mesh.kind == "uniform" else 2 * DEGREE):
            return f"The mesh has reached max_N = {self.limit}: raise it, and list any jump or kink in `breakpoints`."
        if solution.wall_errors[worst] > errors[worst] / 2:
            return "The state does not die out within reach. Check the potential far out, or set `domain`."
        widths = np.diff(mesh.edges)
        graded = widths.min() < 1e-6 * np.sqrt(self.survey.K.max() / np.ptp(solution.energies))
        if solution.rounding[worst] > errors[worst] / 2 and not graded:
            return "Rounding allows no better. Loosen rtol or atol, or use lsfjax.precise."
        element = widths.argmin() if graded else solution.mesh_errors[:, worst].argmax()
        return (
            f"The error gathers near x = {mesh.edges[element : element + 2].mean():.6g}. If a coefficient jumps or "
            "is singular there, list the point in `breakpoints`. If it is listed already, the singularity is too "
            "strong to resolve, and may be too strong for a lowest level to exist."
        )

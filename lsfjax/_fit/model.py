"""The residuals of a fit as a function of one vector, on meshes that follow the parameters."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lsfjax._base import checks
from lsfjax._base.arrays import Array, freeze, to_jax
from lsfjax._mesh.public import Mesh, grid_of
from lsfjax._mesh.tolerance import Tolerance
from lsfjax._problem.family import Operators
from lsfjax._problem.operator import Operator
from lsfjax._problem.problems import Problem
from lsfjax._solve import attempt, mesh_for_levels

from .observations import Observations
from .parameters import Parameters

# Far from the minimum, a mesh serves as long as its error is this small beside the residuals.
_GOOD_ENOUGH = 1e-3


class _Levels(NamedTuple):
    energies: Array
    error: Array  # the largest
    settled: Array
    converged: Array
    derivatives_resolved: Array


def _levels(problem: Problem | Operator, count: int, tolerance: Tolerance, mesh: Mesh) -> _Levels:
    result = attempt(problem, range(count), tolerance, mesh=mesh, of_states=False)
    spectrum, resolved = freeze(result.spectrum), result.derivatives_resolved.all()
    settled = result.settled & (spectrum.status == 0)
    return _Levels(result.spectrum.energies, spectrum.errors.max(), settled, spectrum.converged.all(), resolved)


def _with_slopes(function: Callable[[Array], _Levels], vector: np.ndarray, *, forward: bool) -> tuple[Array, _Levels]:
    """The Jacobian of the energies, and the levels. Unlike `jax.jacfwd` and `jax.jacrev`, this compiles nothing."""

    def energies(vector: Array) -> tuple[Array, _Levels]:
        levels = function(vector)
        return levels.energies, freeze(levels)

    at = to_jax(vector)
    if forward:
        push = jax.vmap(lambda direction: jax.jvp(energies, (at,), (direction,), has_aux=True)[1:], out_axes=(0, None))
        columns, levels = freeze(push(to_jax(np.eye(len(vector)))))
        return columns.T, levels
    values, pull_back, levels = jax.vjp(energies, at, has_aux=True)
    return freeze((jax.vmap(pull_back)(to_jax(np.eye(len(values))))[0], levels))


class Model:
    """Call it on a vector for the residuals there. `jacobian` and `levels_converged` are then of that point."""

    def __init__(self, family: Callable[[Any], Any], params: Any, tolerance: Tolerance, **observations: Any) -> None:
        self.family, self.tolerance = checks.function("family", family), tolerance
        self.parameters = Parameters(params)
        start = self.parameters.start
        problems, structure = self._problems(start)
        if not problems or not all(isinstance(problem, Problem) for problem in problems):
            raise TypeError(
                f"family must return a problem, or a list or dict of them, got {structure.unflatten(problems)!r}."
            )
        self._is_complex = any(Operator.of(problem).has_complex_levels for problem in problems)
        if self._is_complex and observations["observable"] is None:
            raise TypeError(
                "A complex potential has complex levels, so fit needs an `observable` that gives real numbers, such as "
                "lambda E: jnp.stack([E.real, -2 * E.imag])."
            )
        self.observations = Observations(structure, **observations, is_complex=self._is_complex)
        self.meshes: list[Any] = [None] * len(problems)
        self.effective = np.zeros(len(start), bool)  # the parameters that are known to move a level
        self._operators = [Operators(functools.partial(self._problem, index), start) for index in range(len(problems))]

    def _problems(self, vector: Array) -> tuple[list[Problem], Any]:
        return jax.tree.flatten(
            self.family(self.parameters.tree(vector)), is_leaf=lambda node: isinstance(node, Problem)
        )

    def _problem(self, index: int, vector: Array) -> Problem:
        return self._problems(vector)[0][index]

    def _solve(self, index: int, vector: np.ndarray, mesh: Mesh) -> tuple[np.ndarray, _Levels]:
        operators, count = self._operators[index], self.observations.levels[index]
        forward = (len(vector) <= 2 * count and not operators.reverse_only) or self._is_complex
        return _with_slopes(lambda at: _levels(operators(at), count, self.tolerance, mesh), vector, forward=forward)

    def _search(self, index: int, vector: np.ndarray) -> tuple[np.ndarray, _Levels]:
        """If the mesh for the levels does not resolve the Jacobian, the search runs again under differentiation."""

        def search(vector: Array) -> None:
            self.meshes[index] = mesh_for_levels(
                self._problem(index, vector), self.observations.levels[index], self.tolerance
            )

        search(vector)
        slopes, levels = self._solve(index, vector, self.meshes[index])
        if levels.derivatives_resolved:
            return slopes, levels
        jax.vjp(search, to_jax(vector))
        return self._solve(index, vector, self.meshes[index])

    def __call__(self, vector: np.ndarray, *, strict: bool = False) -> np.ndarray:
        """Searches anew for each mesh that the parameters have left behind; if `strict`, by the tolerance alone."""
        results = [
            self._search(i, vector) if mesh is None else self._solve(i, vector, mesh)
            for i, mesh in enumerate(self.meshes)
        ]
        rough = self.observations.residuals([levels.energies for _, levels in results])
        for i, (_, levels) in enumerate(results):
            if not (levels.settled if strict else self._serves(levels, rough)):
                results[i] = self._search(i, vector)
        self._slopes = [slopes for slopes, _ in results]
        self._energies = [levels.energies for _, levels in results]
        self.levels_converged = all(levels.converged for _, levels in results)
        return self.observations.residuals(self._energies)

    def _serves(self, levels: _Levels, residuals: Array) -> Array:
        good_enough = levels.error < _GOOD_ENOUGH * self.observations.sigma.min() * abs(residuals).max()
        return levels.settled | (good_enough & levels.derivatives_resolved)

    def jacobian(self) -> np.ndarray:
        return self.observations.jacobian(self._energies, self._slopes)

    def jittered_jacobian(self, vector: np.ndarray) -> np.ndarray:
        """On slightly different meshes, to show how much of the Jacobian is their noise."""
        pairs = enumerate(zip(map(grid_of, self.meshes), self._problems(vector)[0], strict=True))
        slopes = [self._solve(i, vector, Mesh(grid.jittered(Operator.of(problem))))[0] for i, (grid, problem) in pairs]
        return self.observations.jacobian(self._energies, slopes)

    def on(self, meshes: list[Mesh], vector: Array) -> tuple[Array, Array]:
        """The residuals on given meshes, traceably, and whether all those meshes still serve."""
        parts = zip(self._problems(vector)[0], self.observations.levels, meshes, strict=True)
        results = [_levels(problem, count, self.tolerance, mesh) for problem, count, mesh in parts]
        residuals = self.observations.residuals([levels.energies for levels in results])
        return residuals, jnp.stack([self._serves(levels, residuals) for levels in results]).all()

"""The uniform mesh."""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from lsfjax._base.arrays import Array, freeze, namespace, record, squared, staged, traced
from lsfjax._base.checks import MAX_N
from lsfjax._base.errors import first_failure, raise_if_known
from lsfjax._discrete.columns import summed
from lsfjax._discrete.derivative_errors import DerivativeErrors
from lsfjax._discrete.interface import Solution
from lsfjax._discrete.line import DENSE_COPIES, LineGrid
from lsfjax._discrete.ordering import passed_down
from lsfjax._discrete.states import LineStates
from lsfjax._discrete.walls import beyond_walls, tail_errors
from lsfjax._eigen import Eigenpairs
from lsfjax._problem.channels import hermitian_part, hermitian_status
from lsfjax._problem.operator import Operator
from lsfjax._problem.variations import Differentiated, variations_of

from . import collocation, estimate
from .between import CLOSE_LOOK, Sampled
from .points import size_status, uniform_points


@record
class UniformGrid(LineGrid):
    traced_N: Array | None  # as a float; arrays are then padded to `size`

    kind, description = "uniform", "a uniform mesh"
    batches_on_cpu = True

    @classmethod
    def of(cls, operator: Operator, edges: Array, size: int, traced_N: Array | None = None) -> Self:
        geometry = operator.geometry
        return cls(edges, geometry.knots, (), size, geometry.finite, False, operator.channels, traced_N)

    @property
    def N(self) -> Array:
        return self.size if self.traced_N is None else self.traced_N.astype(int)

    @property
    def x(self) -> Array:
        return uniform_points(self.edges, self.traced_N, size=self.size)

    def status(self, levels: int, earlier: Array) -> Array:
        return size_status(self.size, self.traced_N, math.ceil(levels / max(self.channels, 1)), earlier)

    def carried(self, operator: Operator) -> Self:
        operator.require_uniform("Solve this problem once without mesh, and reuse that result's mesh.")
        return super().carried(operator)

    def numbers_held(self, wanted: range, native: bool) -> int:
        return numbers_held(self.size, self.channels, wanted.stop, native)

    def _potential(self, operator: Operator, x: Array) -> Array:
        q = operator.coefficients(x).q
        return hermitian_part(q) if self.channels else q

    def _assembled(self, operator: Operator, q: Array, count: int) -> tuple[collocation.Uniform, Array]:
        frozen = freeze((self.edges, self.traced_N, q, operator.stiffness, self.open_walls(operator.geometry)))
        known, status = collocation.assemble(*frozen, size=self.size, levels=count)
        if self.channels:
            x = freeze(self.x)
            status = first_failure(
                status, hermitian_status(operator.without_derivatives().coefficients(x).q, x, known.scale.unit)
            )
        raise_if_known(status)
        return known, status

    def count_below(self, operator: Operator, energies: np.ndarray) -> np.ndarray:
        known = self._assembled(operator, self._potential(operator, self.x), self.unknowns)[0]
        return np.searchsorted(known.scale.floor + known.scale.unit * np.linalg.eigvalsh(known.dense()), energies)

    def solve(self, operator: Operator, wanted: range, *, surveyed: bool = False) -> Solution:
        if self.unknowns > MAX_N:
            raise ValueError(f"N times the {self.channels} channels must be at most {MAX_N}, got N = {self.size}.")
        count = min(wanted.stop + max(self.channels, 1), self.unknowns)  # as many levels as channels may tie
        q, stiffness = self._potential(operator, self.x), operator.stiffness
        known, status = self._assembled(operator, q, count)
        values, vectors = collocation.eigenpairs(known, count=count)
        matrices, energies = collocation.with_derivatives(known, values, vectors, self.edges, q, stiffness)

        frozen = operator.without_derivatives() if traced(operator) else operator
        potential = self._sampled(lambda x: self._potential(frozen, x), known.potential, closely=not surveyed)
        found = estimate.estimate(known, values, vectors, potential, freeze(energies))
        wall_errors, threshold = beyond_walls(operator, known.edges, freeze(energies), found.flux, surveyed=surveyed)
        if not surveyed:
            is_padding = np.arange(count) >= (freeze(self.N) - 1) * max(self.channels, 1)
            errors = namespace(found, wall_errors).where(is_padding, 0.0, found.errors + wall_errors)
            probability = summed(squared(known.columns(vectors)), self.channels)
            wall_errors = wall_errors + passed_down(errors, errors, freeze(energies), probability, threshold)
        states = LineStates(matrices, Eigenpairs(values, vectors, known.resolution), first=0)
        return Solution(
            self,
            states,
            energies,
            status,
            first=0,
            span=_span(freeze(energies), known.traced_N, channels=max(self.channels, 1)),
            threshold=threshold,
            mesh_errors=found.errors[None],
            wall_errors=wall_errors,
            rounding=found.rounding + tail_errors(operator, states),
        )

    def derivative_errors(self, operator: Operator, differentiated: Differentiated, states: Any) -> DerivativeErrors:
        variations = variations_of(operator, differentiated)
        if variations is None:
            return DerivativeErrors.zero(1, len(states.pairs.values))
        potential = self._sampled(lambda x: self._potential(operator, x), self._potential(operator, self.x))
        changes = self._sampled(lambda x: variations(x).q, variations(self.x).q)
        return estimate.derivative_errors(
            states.matrices,
            states.pairs.values,
            states.pairs.vectors,
            potential,
            changes,
            response=differentiated.of_states,
        )

    def _sampled(self, f: Callable[[Array], Array], at_points: Array, closely: bool = True) -> Sampled:
        edges, traced_N = freeze((self.edges, self.traced_N))
        middles = f(uniform_points(edges, traced_N, size=self.size, middles=True))
        if not closely or 2 * self.size > CLOSE_LOOK:
            return Sampled(at_points, middles, None)
        return Sampled(at_points, middles, f(uniform_points(edges, None, size=CLOSE_LOOK, middles=True)))


def numbers_held(N: int, channels: int, levels: int, native: bool) -> int:
    """Beside the matrix and the vectors there are the samples of the error estimate."""
    width = max(channels, 1)
    return (1 if native else 1 + DENSE_COPIES) * (N * width) ** 2 + 12 * N * width * levels + 2 * CLOSE_LOOK * width**2


@staged
def _span(energies: Array, traced_N: Array | None, *, channels: int) -> Array:
    """Levels of the padding do not count."""
    if traced_N is None:
        return energies[-1] - energies[0]
    return energies[namespace(energies).minimum((traced_N - 1) * channels, len(energies)).astype(int) - 1] - energies[0]

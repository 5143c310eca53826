"""The uniform mesh."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from lsfjax._base.arrays import Array, freeze, namespace, record, staged
from lsfjax._base.errors import raise_if_known
from lsfjax._discrete.derivative_errors import DerivativeErrors
from lsfjax._discrete.interface import Solution
from lsfjax._discrete.line import LineGrid
from lsfjax._discrete.states import LineStates
from lsfjax._discrete.walls import beyond_walls, tail_errors
from lsfjax._eigen import Eigenpairs
from lsfjax._problem.equation import Equation
from lsfjax._problem.geometry import Geometry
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
    def of(cls, geometry: Geometry, edges: Array, size: int, traced_N: Array | None = None) -> Self:
        return cls(edges, geometry.knots, (), size, geometry.finite, searched=False, traced_N=traced_N)

    @property
    def N(self) -> Array:
        return self.size if self.traced_N is None else self.traced_N.astype(int)

    @property
    def x(self) -> Array:
        return uniform_points(self.edges, self.traced_N, size=self.size)

    def status(self, levels: int, earlier: Array) -> Array:
        return size_status(self.size, self.traced_N, levels, earlier)

    def carried(self, equation: Equation) -> Self:
        equation.require_uniform("Solve this problem once without mesh, and reuse that result's mesh.")
        return super().carried(equation)

    def numbers_held(self, wanted: range) -> int:
        return numbers_held(self.size, wanted.stop)

    def _assembled(self, equation: Equation, q: Array, count: int) -> tuple[collocation.Uniform, Array]:
        frozen = freeze((self.edges, self.traced_N, q, equation.stiffness, self.open_walls(equation.geometry)))
        known, status = collocation.assemble(*frozen, size=self.size, levels=count)
        raise_if_known(status)
        return known, status

    def count_below(self, equation: Equation, energies: np.ndarray) -> np.ndarray:
        known = self._assembled(equation, equation(self.x).q, self.unknowns)[0]
        values = np.linalg.eigvalsh(known.kinetic() + np.diag(known.diagonal))
        return np.searchsorted(known.scale.floor + known.scale.unit * values, energies)

    def solve(self, equation: Equation, wanted: range, *, surveyed: bool = False) -> Solution:
        count = min(wanted.stop + 1, self.unknowns)
        q, stiffness = equation(self.x).q, equation.stiffness
        known, status = self._assembled(equation, q, count)
        values, vectors = collocation.eigenpairs(known, count=count)
        matrices, energies = collocation.with_derivatives(known, values, vectors, self.edges, q, stiffness)

        potential = self._sampled(lambda x: equation.frozen(x).q, known.potential, closely=not surveyed)
        found = estimate.estimate(known, values, vectors, potential, freeze(energies))
        wall_errors, threshold = beyond_walls(equation, known.edges, freeze(energies), found.flux, surveyed=surveyed)
        states = LineStates(matrices, Eigenpairs(values, vectors, known.resolution), first=0)
        return Solution(
            self,
            states,
            energies,
            status,
            first=0,
            span=_span(freeze(energies), known.traced_N),
            threshold=threshold,
            mesh_errors=found.errors[None],
            wall_errors=wall_errors,
            rounding=found.rounding + tail_errors(equation, states),
        )

    def derivative_errors(self, equation: Equation, differentiated: Differentiated, states: Any) -> DerivativeErrors:
        variations = variations_of(equation, differentiated)
        if variations is None:
            return DerivativeErrors.zero(1, len(states.pairs.values))
        potential = self._sampled(lambda x: equation.frozen(x).q, equation.frozen(self.x).q)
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


def numbers_held(N: int, levels: int) -> int:
    """Beside the matrix and the vectors there are the samples of the error estimate."""
    return N * N + 12 * N * levels + 2 * CLOSE_LOOK


@staged
def _span(energies: Array, traced_N: Array | None) -> Array:
    """Levels of the padding do not count."""
    top = -1 if traced_N is None else namespace(energies).minimum(traced_N - 1, len(energies)).astype(int) - 1
    return energies[top] - energies[0]

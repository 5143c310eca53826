"""The mesh of elements."""

import dataclasses
from typing import Any, Self

import numpy as np

from lsfjax._base.arrays import Array, freeze, namespace, record, staged
from lsfjax._base.errors import Status, flag, raise_if_known
from lsfjax._discrete.derivative_errors import DerivativeErrors
from lsfjax._discrete.interface import Solution
from lsfjax._discrete.line import LineGrid
from lsfjax._discrete.quadrature import tanh_sinh_points
from lsfjax._discrete.states import LineStates
from lsfjax._discrete.walls import beyond_walls, tail_errors
from lsfjax._eigen import Floor, differentiable_values
from lsfjax._problem.equation import Equation
from lsfjax._problem.frobenius import Factored, SingularEnd
from lsfjax._problem.geometry import Geometry
from lsfjax._problem.variations import Differentiated, variations_of

from .between import close_points
from .derivatives import derivative_errors
from .following import following_conditions, following_switches, switches_at
from .levels import lowest_levels
from .polynomials import DEGREE, NODES
from .sampling import sample
from .weak_form import assemble


@record
class ElementGrid(LineGrid):
    floor: Floor
    singular_ends: tuple[SingularEnd, ...]  # those at which the solutions' power is factored out

    kind = description = "elements"
    batches_on_cpu = False  # LAPACK gains nothing from a batch, and can deadlock on one: see the eigen kernel

    @classmethod
    def of(cls, geometry: Geometry, edges: Array, floor: Floor, singular_ends: tuple[SingularEnd, ...]) -> Self:
        size = DEGREE * (len(edges) - 1)
        return cls(edges, geometry.knots, (), size, geometry.finite, True, floor, singular_ends)

    @property
    def x(self) -> Array:
        return _points(self.edges)

    def status(self, levels: int, earlier: Array) -> Array:
        return earlier

    def standardized(self, *, spare: bool = False) -> Self:
        edges, size = self.standard_box(spare, multiple=2 * DEGREE)  # an even number of elements can be symmetric
        return dataclasses.replace(self, edges=padded(edges, size // DEGREE), size=size)

    def carried(self, equation: Equation) -> Self:
        grid = super().carried(equation)
        return dataclasses.replace(grid, edges=following_conditions(equation, following_switches(equation, grid.edges)))

    def pinned(self, equation: Equation) -> np.ndarray:
        on_switch = np.pad(np.any(switches_at(equation, self.edges), axis=1), 1) if equation.switching else False
        return super().pinned(equation) | on_switch

    def solve(self, equation: Equation, levels: int, *, surveyed: bool = False) -> Solution:
        factored = Factored.of(equation, self.singular_ends)
        samples, slivers, status = sample(factored, self.edges)
        raise_if_known(status)
        matrices = assemble(self.edges, samples, factored.geometry, self.floor, factored.factor)
        known = freeze(matrices)
        close = None if surveyed else factored.frozen(close_points(known.edges))
        if close is not None and not (equation.varying or self.singular_ends):
            close = close._replace(p=None, w=None)
        found = lowest_levels(known, slivers, close, count=min(levels + 1, self.unknowns))
        values = found.energies
        wall_errors, threshold = beyond_walls(equation, known.edges, values, found.flux)
        states = LineStates(matrices, values, found.vectors, found.rounding.max())
        return Solution(
            self,
            states,
            differentiable_values(matrices, values, found.vectors, states.resolution),
            flag(namespace(values).isfinite(values[0]), Status.ILL_CONDITIONED, status),
            span=values[-1] - values[0],
            threshold=threshold,
            mesh_errors=found.errors,
            wall_errors=wall_errors,
            rounding=found.rounding + tail_errors(equation, states),
        )

    def derivative_errors(self, equation: Equation, differentiated: Differentiated, states: Any) -> DerivativeErrors:
        variations = variations_of(equation, differentiated, self.singular_ends)
        if variations is None:
            return DerivativeErrors.zero(len(self.edges) - 1, len(states.values))
        changes, close = variations(tanh_sinh_points(self.edges)), variations(close_points(self.edges))
        moving_knots = equation.geometry.knots if differentiated.marks(equation).geometry.knots else None
        return derivative_errors(
            states.matrices,
            states.values,
            states.vectors,
            changes,
            close,
            moving_knots,
            response=differentiated.of_states,
        )


@staged
def _points(edges: Array) -> Array:
    half = (edges[..., 1:] - edges[..., :-1])[..., None] / 2
    points = edges[..., :-1, None] + half * (1 + NODES).reshape(*[1] * edges.ndim, -1)
    return points.reshape(*edges.shape[:-1], -1)[..., 1:]


def padded(edges: np.ndarray, count: int) -> np.ndarray:
    """`edges` with elements halved until there are `count`, an even number. Symmetry is kept."""
    while (missing := count + 1 - len(edges)) > 0:
        widths = np.diff(edges)
        pairs = np.argsort(-np.minimum(widths, widths[::-1])[: len(widths) // 2], kind="stable")[: missing // 2]
        chosen = np.array([len(widths) // 2]) if missing % 2 else np.concatenate([pairs, len(widths) - 1 - pairs])
        edges = np.sort(np.concatenate([edges, (edges[chosen] + edges[chosen + 1]) / 2]))
    return edges

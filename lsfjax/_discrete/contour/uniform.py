"""The paper's mesh, for a complex potential."""

import dataclasses
from typing import Any, Self

import numpy as np

from lsfjax._base.arrays import Array, eps, freeze, namespace, record, squared, staged
from lsfjax._base.errors import Status, flag, raise_if_known
from lsfjax._discrete.interface import Solution
from lsfjax._discrete.uniform import sines
from lsfjax._discrete.uniform.between import CLOSE_LOOK
from lsfjax._discrete.uniform.collocation import Scale, Uniform, kinetic_unit
from lsfjax._discrete.uniform.grid import UniformGrid
from lsfjax._discrete.uniform.points import uniform_points
from lsfjax._eigen import Blocks, Eigenpairs, differentiable_values
from lsfjax._problem.operator import Operator

from . import levels
from .estimate import SAFETY
from .states import ComplexStates

_CUT = 1e3  # times the top kinetic energy. A larger potential is a wall either way, and would cost the levels digits


@record
class ComplexUniformGrid(UniformGrid):
    batches_on_cpu = False

    @classmethod
    def like(cls, grid: UniformGrid) -> Self:
        """No search vouches for its derivatives."""
        fields: Any = {field.name: getattr(grid, field.name) for field in dataclasses.fields(grid)}
        return cls(**fields | {"searched": False, "tails": ()})

    def count_below(self, operator: Operator, energies: np.ndarray) -> np.ndarray:
        return np.zeros(len(energies))  # nothing counts complex levels, so a window is solved from the lowest one

    def solve(self, operator: Operator, wanted: range, *, surveyed: bool = False) -> Solution:
        levels.refuse_too_many(self.unknowns)
        count, frozen, edges = min(wanted.stop + 1, self.unknowns), operator.without_derivatives(), freeze(self.edges)
        V, open_walls = operator.coefficients(self.x).q, self.open_walls(operator.geometry)
        status = flag(~namespace(freeze(V)).isnan(abs(freeze(V))).any(), Status.NOT_FINITE)
        raise_if_known(status)
        functions, pencil = _assemble(self.edges, self.traced_N, V, operator.stiffness, open_walls, size=self.size)
        basis, known = freeze((functions, pencil))
        (floor, unit), beside_walls = basis.scale, frozen.coefficients(edges + np.array([1, -1]) * freeze(self.h) / 2).q

        def at_walls(values: Array, vectors: Array) -> levels.AtWalls:
            return _at_walls(basis, beside_walls, values, vectors)

        found = levels.lowest_levels(known, floor - (1 + 1j / np.pi) * unit * basis.N, unit * basis.N, count, at_walls)
        middles, close = (
            frozen.coefficients(uniform_points(edges, N, size=size, middles=True)).q
            for N, size in ((freeze(self.traced_N), self.size), (None, max(CLOSE_LOOK, 2 * self.size)))
        )
        walls = at_walls(found.values, found.vectors)
        mesh, kinetic = _mesh_errors(basis, freeze(V), middles, close, found.values, found.vectors)
        in_use = np.arange(count) < basis.N - 1
        span = levels.span_of(found.values, kinetic, ~walls.of_the_box & in_use)
        missed, threshold = levels.beyond_the_box(frozen, edges, found.values, span)
        parts = mesh, walls.errors.sum(axis=(0, 1)) + missed, found.rounding + found.change
        of_the_box = walls.of_the_box | ~in_use
        order = levels.in_order(found.values, sum(parts), of_the_box, span)
        xp = namespace(order, parts, found)
        values, vectors, of_the_box, mesh, through_walls, rounding = (
            xp.asarray(part)[..., order] for part in (found.values, found.vectors, of_the_box, *parts)
        )
        pairs = Eigenpairs(values, vectors, 16 * eps() * (unit * basis.N**2 + abs(values).min()))
        states = ComplexStates(functions, pairs, 0, pencil=pencil, absorption=freeze(V).imag)
        rounding = rounding + levels.after_a_lost_level(values, rounding, span)
        return Solution(
            self,
            states,
            levels.with_faint_absorption(pencil, differentiable_values(pencil, pairs), vectors, span),
            status,
            first=0,
            span=span,
            threshold=threshold,
            mesh_errors=mesh[None],
            wall_errors=through_walls,
            rounding=rounding,
            of_the_box=of_the_box,
        )


def _cut(V: Array, floor: Array, ceiling: Array) -> Array:
    xp, size = namespace(V, floor, ceiling), abs(freeze(V) - floor)
    return xp.where(size < ceiling, V, floor + ceiling)


@staged
def _assemble(
    edges: Array, traced_N: Array | None, V: Array, stiffness: Array, open_walls: Array, *, size: int
) -> tuple[Uniform, Blocks]:
    """The functions of the mesh, and the matrix in the user's units. Rows that a traced N leaves out lie far above."""
    xp, N, known = namespace(edges, traced_N, V, stiffness), size if traced_N is None else freeze(traced_N), freeze(V)
    unit, j = kinetic_unit(edges[1] - edges[0], stiffness), np.arange(1, size)
    finite = xp.isfinite(known)
    floor, ceiling = xp.where(finite, known.real, np.inf).min(), freeze(_CUT * unit * N**2)
    diagonal = xp.where(j < N, _cut(xp.where(finite, V, floor + ceiling), floor, ceiling), floor + ceiling * (1 + j))
    matrix = unit * sines.kinetic(xp, N, size) + xp.diag(diagonal)
    functions = Uniform(
        edges, traced_N, 0 * known.real, known.real, ceiling, Scale(floor, freeze(unit)), open_walls, size
    )
    return functions, Blocks(matrix[None], xp.eye(size - 1)[None] + 0j, xp.ones((1, size - 1)), 0, False)


@staged
def _at_walls(basis: Uniform, beside_walls: Array, values: Array, vectors: Array) -> levels.AtWalls:
    xp, length = namespace(basis, values, vectors), basis.edges[1] - basis.edges[0]
    slopes = sines.wall_slopes(xp, basis.N, basis.size) @ vectors
    flux = basis.open_walls[:, None] * basis.scale.unit * basis.N / length * squared(slopes)
    gaps = abs(values - _cut(beside_walls, basis.scale.floor, basis.ceiling)[:, None])
    return levels.AtWalls(
        flux[:, None], gaps[:, None], basis.scale.unit * (length / np.pi) ** 2 + 0 * gaps[:, None], length
    )


@staged
def _mesh_errors(
    basis: Uniform, V: Array, middles: Array, close: Array, values: Array, vectors: Array
) -> tuple[Array, Array]:
    """From the residual between the points, as for a real potential. And the kinetic energies."""
    xp, (floor, unit), N = namespace(basis, V, vectors), basis.scale, basis.N
    V, middles, close = (
        _cut(f, floor, abs(values - floor).max() + 4 * unit * N**2)[:, None] for f in (V, middles, close)
    )
    to_middles = sines.to_midpoints(xp, N, basis.size)
    state = to_middles @ vectors
    residual = middles * state - to_middles @ (V * vectors)
    x = uniform_points(basis.edges, None, size=len(close), middles=True)
    closely = (close * basis.evaluate(vectors, x)[:, 0] ** 2).mean(axis=0) * (basis.edges[1] - basis.edges[0])
    first_order = xp.maximum(abs((state * residual).sum(axis=0)), abs(closely - (V * vectors**2).sum(axis=0)))
    kinetic = unit * (vectors.conj() * (basis.kinetic() @ vectors)).real.sum(axis=0) / squared(vectors).sum(axis=0)
    return SAFETY * (first_order + squared(residual).sum(axis=0) / (unit * N**2)), kinetic

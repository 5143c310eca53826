"""The mesh of a set of resonances, which follows them from one problem to the next."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np

from lsfjax._base.arrays import Array, freeze, namespace, put, record, static
from lsfjax._discrete.interface import Solution
from lsfjax._eigen import differentiable_values, differentiable_vectors
from lsfjax._problem.operator import Operator

from . import estimate, widths
from .grid import ContourGrid, Examined

CLEANING = 14
"""Inverse iterations, after which a tail of 1e-150 holds no trace of other states."""
_SAME_STATE = 0.5  # the least overlap with the state that is followed
_FAR = 1e9  # lengths of the mesh


class Narrow(NamedTuple):
    """Half the widths of those poles that need their flux. Only `half` carries derivatives."""

    half: Array
    errors: widths.WidthErrors
    values: Array


def narrow_widths(grid: ContourGrid, operator: Operator, guesses: Array) -> Narrow:
    examined = grid.examined(operator, guesses, iterations=CLEANING)
    matrices, pairs = examined.matrices, examined.pairs
    live = differentiable_values(matrices.pencil, pairs), differentiable_vectors(matrices.pencil, pairs)
    errors = widths.errors_of(freeze(matrices), pairs.values, pairs.vectors, examined.defects, examined.walls)
    return Narrow(widths.half_widths(matrices, *live).sum(axis=0), errors, pairs.values)


@record
class PoleGrid(ContourGrid):
    vectors: Array  # of the poles, for the problem that it was made for
    far: ContourGrid | None  # with its bends beyond the barriers, for the widths of the narrow poles
    narrow: tuple[int, ...] = static()
    count: int = static()  # of the poles. Where there is none, one state stands in
    cutoff_errors: Array  # of the poles that depend on where a table ends

    @classmethod
    def around(
        cls, grid: ContourGrid, vectors: Array, far: ContourGrid | None, narrow: tuple[int, ...], count: int
    ) -> Self:
        return cls(
            **{field.name: getattr(grid, field.name) for field in dataclasses.fields(grid)},
            vectors=vectors,
            far=far,
            narrow=narrow,
            count=count,
            cutoff_errors=np.zeros(vectors.shape[1]),
        )

    def carried(self, operator: Operator) -> Self:
        if operator.channels != self.channels:
            raise ValueError("mesh must come from the resonances of a problem with as many channels as this one.")
        return dataclasses.replace(super().carried(operator), far=self.far and self.far.carried(operator))

    def solve(self, operator: Operator, wanted: range, *, surveyed: bool = False) -> Solution:
        start = freeze(self.vectors)
        examined = self.examined(operator, start[0], start)
        solution = self.solution(operator, examined)
        if not surveyed:
            xp = namespace(examined.found, freeze(examined.matrices))
            solution = dataclasses.replace(
                solution, wall_errors=xp.where(self._still_serves(operator, examined), solution.wall_errors, np.inf)
            )
        return self.with_widths(operator, solution, surveyed=surveyed)

    def _still_serves(self, operator: Operator, examined: Examined) -> Array:
        """Whether each pole is the same one, still leaks only along the rays, and no singularity has crossed those."""
        known, old, new = freeze(examined.matrices), freeze(self.vectors), examined.found.vectors
        local, inner = [known.pencil.local(one) for one in (old, new)], slice(*self.bends)
        weighted = [known.pencil.mass @ one for one in local]
        products = [abs((local[i].conj() * weighted[j])[inner].sum(axis=(0, 1))) for i, j in ((0, 1), (0, 0), (1, 1))]
        same = products[0] ** 2 > _SAME_STATE * products[1] * products[2]
        walled = ~np.array(self.contour.has_rays) & ~np.array(operator.geometry.finite)
        held_in = examined.found.values.real < self._threshold(operator, walled)
        return same & held_in & estimate.is_sound(known.contour, operator.without_derivatives().off_axis, known.samples)

    def with_widths(self, operator: Operator, solution: Solution, *, surveyed: bool) -> Solution:
        """Those of a real potential are never negative, and keep their digits however small they are."""
        values, errors = solution.energies, solution.errors
        solution = dataclasses.replace(solution, wall_errors=solution.wall_errors + self.cutoff_errors)
        if operator.has_complex_levels:
            return solution
        half_errors, rows = errors + 0, np.array(self.narrow, int)
        if self.far is not None:
            found = narrow_widths(self.far, operator, freeze(values)[rows])
            xp, direct = namespace(found, values), freeze(values)[rows]
            sound = abs(found.values - direct) < 10 * errors[rows] + 1e-6 * solution.span
            if not surveyed:
                known = freeze(self.far.assembled(operator.without_derivatives())[0])
                sound = sound & estimate.is_sound(known.contour, operator.without_derivatives().off_axis, known.samples)
            better = sound & (found.errors.total < errors[rows])
            values = put(values + 0, rows, xp.where(better, values[rows].real - 1j * found.half, values[rows]))
            half_errors = put(half_errors, rows, namespace(better).where(better, found.errors.total, errors[rows]))
        threshold = self._threshold(operator, np.array(self.contour.has_rays))
        values, unsure = widths.with_sure_widths(values, freeze(values), half_errors, errors, threshold)
        return dataclasses.replace(solution, energies=values, upper_limits=unsure)

    def _threshold(self, operator: Operator, at_ends: np.ndarray) -> Array:
        """The lowest of those ends."""
        sides, edges = np.flatnonzero(at_ends), freeze(self.edges)
        if not len(sides):
            return np.inf
        xp, ends = namespace(edges), edges[-sides]
        _, q, w = operator.frozen(xp.stack([ends + (2 * sides - 1) * _FAR * (edges[-1] - edges[0]), ends]))
        far, near = q / w
        return namespace(far).where(namespace(far).isnan(far), near, far).min()

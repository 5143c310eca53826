"""Follow a set of resonances from one problem to the next, and give the narrow ones their widths."""

import dataclasses

import numpy as np

from lsfjax._assemble import Galerkin
from lsfjax._base.arrays import Array, freeze, namespace, put
from lsfjax._eigen import Eigenpairs, differentiable_vectors
from lsfjax._estimate import widths
from lsfjax._problem.operator import Operator
from lsfjax._programs import staged

from .complex_levels import Examined, examined
from .grid import Grid
from .solution import Solution

_CLEANING = 14  # After this many inverse iterations, a tail of 1e-150 holds no trace of other states.
_SAME_STATE = 0.5  # A pole is still the same one if its state has this overlap with the earlier one.
_FAR = 1e9  # The potential's limit is read at this many lengths of the mesh.


def half_widths(grid: Grid, operator: Operator, guesses: Array) -> Solution:
    """A solution whose `energies` are half the widths of the poles near the guesses, from their flux."""
    levels = examined(grid, operator, guesses, iterations=_CLEANING)
    solution = levels.solution(absorbs=False)
    pencil, pairs = solution.states.pencil, solution.states.pairs
    half = _from_flux(pencil, solution.energies, pairs)
    mesh, walls, rounding = widths.errors_of(freeze(pencil), pairs.values, pairs.vectors, levels.inside, levels.walls)
    return dataclasses.replace(solution, energies=half, mesh_errors=mesh, wall_errors=walls, rounding=rounding)


@staged
def _from_flux(pencil: Galerkin, energies: Array, pairs: Eigenpairs) -> Array:
    return widths.half_widths(pencil, energies, differentiable_vectors(pencil, pairs)).sum(axis=0)


def followed(grid: Grid, operator: Operator, *, surveyed: bool) -> Solution:
    assert grid.poles is not None
    start = freeze(grid.poles.vectors)
    levels = examined(grid, operator, start[0], start)
    solution = levels.solution(absorbs=operator.has_complex_levels)
    if not surveyed:
        serves = _still_serves(levels, operator, start)
        solution = dataclasses.replace(
            solution, wall_errors=namespace(serves).where(serves, solution.wall_errors, np.inf)
        )
    return with_widths(solution, operator, surveyed=surveyed)


def with_widths(solution: Solution, operator: Operator, *, surveyed: bool) -> Solution:
    """The widths of a real potential's poles are never negative, and keep their digits however small they are."""
    poles, values, errors = solution.grid.poles, solution.energies, solution.errors
    assert poles is not None
    solution = dataclasses.replace(solution, wall_errors=solution.wall_errors + poles.cutoff_errors)
    if operator.has_complex_levels:
        return solution
    half_errors, rows = errors + 0, np.array(poles.narrow, int)
    if poles.far is not None:
        found = half_widths(poles.far, operator, freeze(values)[rows])
        direct = freeze(values)[rows]
        sound = abs(found.states.pairs.values - direct) < 10 * errors[rows] + 1e-6 * solution.span
        better = (
            sound & (surveyed or _is_analytic(freeze(found.states.pencil), operator)) & (found.errors < errors[rows])
        )
        values = _with_half_widths(values, rows, better, found.energies)
        half_errors = put(half_errors, rows, namespace(better).where(better, found.errors, errors[rows]))
    threshold = _threshold(solution.grid, operator, _has_rays(solution.grid))
    values, unsure = widths.with_sure_widths(values, freeze(values), half_errors, errors, threshold)
    return dataclasses.replace(solution, energies=values, upper_limits=unsure)


@staged
def _with_half_widths(values: Array, rows: Array, better: Array, half: Array) -> Array:
    xp = namespace(values, rows, better, half)
    old = xp.asarray(values)[rows]
    return put(values + 0, rows, xp.where(better, old.real - 1j * half, old))


def _still_serves(levels: Examined, operator: Operator, old: Array) -> Array:
    """Whether each pole is the same one, still leaks only along the rays, and no singularity has crossed those."""
    known = levels.assembled.known
    (matrices, old), (_, new) = known.on_real_axis(old), known.on_real_axis(levels.found.vectors)
    mixed, first, second = (
        abs((a.conj() * matrices.apply(b)[1]).sum(axis=0)) for a, b in ((old, new), (old, old), (new, new))
    )
    walled = ~_has_rays(levels.grid) & ~np.array(operator.geometry.finite)
    held_in = levels.energies.real < _threshold(levels.grid, operator, walled)
    return (mixed**2 > _SAME_STATE * first * second) & held_in & _is_analytic(known, operator)


def _is_analytic(known: Galerkin, operator: Operator) -> Array:
    if known.path is None:
        return np.True_
    return known.path.passes_no_singularity(known.edges, operator.without_derivatives().off_axis, known.samples)


def _has_rays(grid: Grid) -> np.ndarray:
    return grid.elements.path.has_rays if grid.elements.path else np.zeros(2, bool)


def _threshold(grid: Grid, operator: Operator, at_ends: np.ndarray) -> Array:
    """The lowest limit of the potential at these ends."""
    sides, edges = np.flatnonzero(at_ends), freeze(grid.edges)
    if not len(sides):
        return np.inf
    xp, ends = namespace(edges), edges[-sides]
    _, q, w = operator.frozen(xp.stack([ends + (2 * sides - 1) * _FAR * (edges[-1] - edges[0]), ends]))
    far, near = q / w
    return namespace(far).where(namespace(far).isnan(far), near, far).min()

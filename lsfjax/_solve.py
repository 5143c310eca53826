"""`solve`: check the arguments, choose a mesh, solve on it and report."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from lsfjax._adapt import search, search_either_symmetry
from lsfjax._base.arrays import Array, freeze, inside_jit, traced
from lsfjax._base.errors import failing_with, first_failure, raise_if_known, warn
from lsfjax._base.modes import standard_modes
from lsfjax._estimate import moving_edges
from lsfjax._estimate.derivatives import WHY_UNDEFINED, DerivativeErrors
from lsfjax._mesh import Grid, Solution, derivative_errors, solve_on, ties
from lsfjax._mesh.public import Mesh, grid_of, tolerance_on
from lsfjax._mesh.solve import status_of_size
from lsfjax._mesh.tolerance import Tolerance
from lsfjax._mesh.wanted import BOUND, DEFAULT_LEVELS, Window, wanted_levels, within
from lsfjax._pms import given_grid
from lsfjax._problem.channels import Symmetry
from lsfjax._problem.operator import Operator
from lsfjax._problem.problems import Problem
from lsfjax._problem.variations import Differentiated, when_differentiated
from lsfjax._spectrum import Spectrum, spectrum_of

_MAY_BE_BOUND = "A level that is too weakly bound to fit into the box may be missing."


def solve(
    problem: Problem,
    levels: int | range | Literal["bound"] | None = None,
    *,
    N: Array | None = None,
    L: Array | Literal["pms", "modified", "auto"] | None = None,
    center: Array | None = None,
    max_N: int | Sequence[int] | None = None,
    mesh: Mesh | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    window: tuple[float, float] | None = None,
) -> Spectrum:
    """The levels of `problem`, in its own units, with error estimates and wavefunctions.

    With neither `N` nor `mesh`, it searches for a mesh on which error <= atol + rtol |E|. That works under
    `jax.grad`. With `N` or `mesh` there is no search, and it works under `jit` and `vmap` too. For a
    `SchrodingerND`, each of `N`, `L`, `center` and `max_N` is one value, or one an axis.

    Args:
        levels: How many, from the lowest: ten by default. Or a `range` of indices, counted from 0, or "bound" for
            all below the continuum.
        window: In place of `levels`, the interval (low, high) of energy whose bound levels are wanted. There may be
            none.
        N: Use the paper's uniform mesh of N intervals.
        L: With `N`, half the length of the box: a number, "pms" (the default), "modified", or "auto", which
            fits the box to the wanted levels, in one dimension. On a finite domain the box defaults to the domain.
        center: With `N`, the middle of the box: by default 0, or on a half-line such that a wall is on the
            end. Without `N`, a place near which to look for a well that is narrow and far from 0.
        max_N: With a traced `N`, its largest value. Without `N`, the largest mesh to try.
        mesh: The mesh of an earlier result.
        rtol: 1e-10 by default (1.2e-4 in float32). A `mesh` that was found for a looser tolerance makes that the
            default.
        atol: By default rtol times the span from the lowest level to the one above the highest.

    Raises:
        SolveError: On a numerical failure. Under `jit` or `vmap` that gives NaN and a `status` instead.

    >>> oscillator = lsf.Schrodinger(lambda x: x**2, mass=0.5)
    >>> solve(oscillator, 3).energies.round(9)
    Array([1., 3., 5.], dtype=float64)
    """
    wanted, tolerance = wanted_levels(levels, window), tolerance_on(mesh, rtol, atol)
    result = attempt(problem, wanted, tolerance, N, L, center, max_N, mesh)
    if grid_of(result.spectrum.mesh).searched or rtol is not None or atol is not None:
        warn_if_missed(result)
    return result.spectrum


class Attempt(NamedTuple):
    spectrum: Spectrum
    settled: Array  # whether no better mesh is called for, even if a level is unbound or limited by rounding
    advice: str  # what to do if a level has missed the tolerance
    derivatives_resolved: Array  # for each level
    share_used: Array  # of the tolerance, by the worst level
    only_tied: Array  # for each level, whether it would have converged but for a tie that splits


@standard_modes()
def attempt(
    problem: Problem | Operator,
    levels: range | Window | None,
    tolerance: Tolerance,
    N: Any = None,
    L: Any = None,
    center: Any = None,
    max_N: Any = None,
    mesh: Mesh | None = None,
    of_states: bool = True,
    thrifty: bool = False,
) -> Attempt:
    """`solve` without its warning, for callers that try another mesh.

    `of_states` is as in `Differentiated`, and `thrifty` as in a search's `Request`.
    """
    operator = _operator_on(mesh, problem)
    several, status = operator.dims > 1, 0
    if N is None and mesh is None:
        if L is not None:
            raise ValueError(f"L needs N as well, got L={L!r} alone. To set walls, give the problem a domain.")
        asked = levels or range(DEFAULT_LEVELS), tolerance, center, max_N
        operator, (solution, wanted, advice) = search_either_symmetry(operator, *asked, thrifty=thrifty)
    else:
        if mesh is None:
            raise_if_known(operator.status)  # The PMS length would blame a bad mass on something else.
            grid, status = given_grid(operator, levels, N, L, center, max_N)
            advice = ("Raise N," if several else "Raise N, try L='auto',") + " or leave out N to search for a mesh."
        else:
            grid, operator = _reused(operator, mesh, N=N, L=L, center=center, max_N=max_N)
            advice = "The problem has left this mesh behind: solve without mesh to find a new one."
        wanted = within(levels, grid.unknowns, plain=not (several or operator.channels))
        status = status_of_size(grid, wanted.stop, first_failure(operator.status, status))
        raise_if_known(status)
        if isinstance(levels, Window):
            solution, wanted = _in_window(operator, grid, levels)
        else:
            solution = solve_on(grid, operator, wanted)
        if grid.searched:
            solution = with_derivative_errors(operator, solution, of_states)
    asks_for_all = isinstance(levels, Window) and solution.grid.searched and levels.high >= solution.threshold
    if asks_for_all and solution.may_be_bound:
        warn(_MAY_BE_BOUND + (" Raise max_N to allow a larger box." if mesh is None else " Solve without mesh."))
    return concluded(problem, operator, solution, wanted, tolerance, status, advice, center, of_states)


@standard_modes()
def again_on(mesh: Mesh, problem: Problem, levels: int, tolerance: Tolerance) -> Spectrum:
    """Solve a problem that differs only smoothly from the one whose mesh this is, and so needs no second survey."""
    grid, operator = _reused(_operator_on(mesh, problem), mesh)
    solution = solve_on(grid, operator, range(levels), surveyed=True)
    return concluded(problem, operator, solution, range(levels), tolerance, operator.status, "").spectrum


def concluded(
    problem: Problem | Operator,
    operator: Operator,
    solution: Solution,
    wanted: range,
    tolerance: Tolerance,
    status: Array,
    advice: str,
    center: Any = None,
    of_states: bool = True,
) -> Attempt:
    """`status` is that of the steps before the solution."""
    status = first_failure(status, solution.status)
    solution = _ready_for_derivatives(operator, solution, status, center)
    split, rows = ties.splitting(problem, operator, solution, wanted, of_states), solution.rows(wanted)
    if not traced(split) and split.of_energies.any():
        warn(ties.warning("second derivatives of their energies", wanted, split.of_energies[rows]))
    spectrum = spectrum_of(solution, wanted, tolerance, status, split.of_states)
    errors = solution.derivative_errors
    if errors is not None and not traced(errors) and errors.undefined[rows].any():
        advice = moving_edges.WHY_UNDEFINED if operator.dims > 1 else WHY_UNDEFINED
    shares, resolved = solution.errors / tolerance.allowed(solution), tolerance.resolves_derivatives(solution)
    settled, only_tied = tolerance.settled(solution, wanted), split.of_states & (shares <= 1) & resolved
    return Attempt(spectrum, settled, advice, resolved[rows], shares[rows].max(initial=0), only_tied[rows])


def _ready_for_derivatives(operator: Operator, solution: Solution, status: Array, center: Any) -> Solution:
    if not traced(center):  # a box that moves sideways keeps no symmetry
        solution = dataclasses.replace(solution, states=solution.states.varied_with(operator))
    if not traced(freeze(status)):
        return solution
    inputs = [leaf for leaf in jax.tree.leaves(operator) if traced(leaf)]
    return dataclasses.replace(solution, energies=failing_with(status, solution.energies, inputs))


def mesh_for_levels(problem: Problem, levels: int, tolerance: Tolerance) -> Mesh:
    """A mesh for a caller that computes only energies and their first derivatives, here and for nearby problems."""
    operator = Operator.of(problem)
    return Mesh(search(operator, range(levels), tolerance, mesh_only=True).solution.grid.for_neighbors(operator))


def _operator_on(mesh: Mesh | None, problem: Problem | Operator) -> Operator:
    return Operator.of(problem, Symmetry.HERMITIAN if mesh is None else grid_of(mesh).symmetry)


def _reused(operator: Operator, mesh: Mesh, **excluded: Any) -> tuple[Grid, Operator]:
    grid = grid_of(mesh)
    if given := [name for name, value in excluded.items() if value is not None]:
        raise ValueError(f"mesh already fixes {' and '.join(given)}: pass one or the other.")
    if grid.poles is not None:
        raise ValueError("mesh comes from resonances: pass it to resonances, not to solve.")
    if grid.symmetry.has_complex_levels and not operator.has_complex_levels:
        raise ValueError(
            "mesh comes from a complex potential, and this one is real. Add 0j to it, or solve without mesh."
        )
    operator = freeze(grid).continued(operator)
    return freeze(grid).carried(operator), operator


def with_derivative_errors(operator: Operator, solution: Solution, of_states: bool) -> Solution:
    """A mesh that was made for a tolerance answers for the derivatives too, should any be taken."""
    zero = DerivativeErrors.zero(*solution.mesh_errors.shape)
    errors = when_differentiated(
        functools.partial(_derivative_errors, of_states), operator, (solution.grid, solution.states), zero
    )
    return dataclasses.replace(solution, derivative_errors=freeze(errors))


def _derivative_errors(
    of_states: bool, differentiated: Differentiated, operator: Operator, solved: tuple
) -> DerivativeErrors:
    grid, states = solved
    return derivative_errors(grid, operator, differentiated._replace(of_states=of_states), states)


def _in_window(operator: Operator, grid: Grid, window: Window) -> tuple[Solution, range]:
    if inside_jit() or traced(freeze((operator, grid))):
        name = "levels='bound'" if window == BOUND else "window"
        raise ValueError(f"{name} fixes an array's shape, so under jit or vmap pass a number or a range instead.")

    def solve(levels: range) -> Solution:
        solution = solve_on(grid, operator, levels)
        raise_if_known(solution.status)
        if solution.threshold == window.high == np.inf:
            raise window.infinitely_many(has_continuum=False)
        return solution

    first = range(DEFAULT_LEVELS) if window == BOUND else window.counted_on(freeze(grid), operator)
    return window.solved_by(solve, first, grid.unknowns)


def warn_if_missed(result: Attempt, except_for: Array = False) -> None:
    spectrum, advice = result.spectrum, result.advice
    converged, bound, errors = freeze((spectrum.converged, spectrum.bound, spectrum.errors))
    if traced(converged) or (converged := converged | except_for | result.only_tied).all():
        return
    parts = []
    if (missed := bound & ~freeze(result.derivatives_resolved)).any():
        parts.append(
            f"The derivatives of {missed.sum()} of {len(missed)} levels are not resolved, the first being level "
            f"{spectrum.indices[missed.argmax()]}. {advice}"
        )
    elif (missed := bound & ~converged).any():
        parts.append(
            f"{missed.sum()} of {len(missed)} levels missed the tolerance, the first being level "
            f"{spectrum.indices[missed.argmax()]}, with errors up to {errors[missed].max():.1e}. {advice}"
        )
    if not (bound | converged).all():
        parts.append(
            f"Only {bound.sum()} of the {len(bound)} levels are bound; the rest belong to the box and are "
            "marked in `bound`. Ask for fewer, or for levels='bound'."
        )
    warn(" ".join(parts))

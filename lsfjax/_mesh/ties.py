"""Which levels tie, and part when the parameters that are being differentiated change.

Such levels have no derivatives of their own. Their mean slope serves as a first derivative, but a second derivative
lacks the spread of their slopes, and their states do not turn into those that the change selects.

The problem is solved again on the same mesh, a small step away in one parameter after another. That shows a splitting
of any order, and compiles nothing in an ordinary call.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import Array, eps, freeze, namespace, traced, while_loop
from lsfjax._base.errors import SolveError
from lsfjax._problem.family import Layout, Operators
from lsfjax._problem.functions import Traced
from lsfjax._problem.operator import Operator
from lsfjax._problem.problems import Problem
from lsfjax._problem.variations import Differentiated, directions_of, when_differentiated

from .solution import Solution
from .solve import solve_on

_EFFECT = 0.02  # A step should move the levels by this share of their mean spacing, give or take `_LEEWAY`.
_LEEWAY = 5
# These are shares of a parameter's size. The second also holds for a size of one.
_FIRST_STEP, _LONGEST_STEP = 0.02, 0.1
_STEP_POWER = 0.7  # This power lies between those that suit a linear and a quadratic effect.
_AFTER_A_FAILURE = 1e-4
_MOST_TRIES = 8  # Each parameter gets this many tries.
_KEPT = 1e-6  # A gap below this share of the effect is no splitting.


class Splitting(NamedTuple):
    """For each level of a solution, whether a derivative that is being taken is wrong because its tie splits."""

    of_states: Array
    of_energies: Array


def warning(what: str, levels: range, split: Array) -> str:
    first = levels[int(np.argmax(split))]
    return (
        f"{np.sum(split)} of {len(levels)} levels tie with another, the first being level {first}, and the change of a "
        f"parameter splits them. They share their mean slope, but the {what} are not defined. Differentiate a small "
        "step away, where the levels are further apart than their errors, or use finite differences."
    )


def splitting(
    problem: Problem | Operator, operator: Operator, solution: Solution, wanted: range, of_states: bool
) -> Splitting:
    """`operator` is that of `problem`. `of_states` is as in `Differentiated`."""
    nothing = Splitting(*np.zeros((2, len(solution.energies)), bool))
    if not (wanted and traced(operator)):
        return nothing
    known = freeze(dataclasses.replace(solution, derivative_errors=None))
    if not traced(known) and not _are_tied(known, wanted).any():
        return nothing
    # The equation may hold one of the user's numbers in several places, as it does a mass that all axes share.
    operators = Operators(lambda _: problem, None, operator.symmetry)
    measure = functools.partial(_measure, operators.layout, wanted, of_states)
    return freeze(when_differentiated(measure, operators.leaves, known, nothing))


def _partners(solution: Solution, slack: Array = 0.0) -> Array:
    """The number of levels that each one ties with, itself included. A searched mesh must tell them apart too."""
    energies, count = solution.energies, len(solution.energies)
    xp, tied = namespace(solution, slack), solution.states.pairs.tied[:count]
    blur = slack + (xp.nan_to_num(solution.errors, posinf=0) if solution.grid.searched else 0 * energies.real)
    close = abs(energies[:, None] - energies[None, :]) <= blur[:, None] + blur[None, :]
    return (tied[:, :count] | close).sum(axis=1) + tied[:, count:].sum(axis=1)


def _are_tied(solution: Solution, wanted: range) -> Array:
    is_wanted = np.isin(solution.first + np.arange(len(solution.energies)), wanted)
    return (_partners(solution) > 1) & solution.bound & is_wanted


class _Walk(NamedTuple):
    """Each step starts where the last one ended, so that two parameters can split what neither does alone."""

    parameters: list[Array]
    energies: Array
    direction: Array
    length: Array  # of the next step, in units of the direction
    tries: Array
    split: Array


def _measure(
    layout: Layout,
    wanted: range,
    of_states: bool,
    differentiated: Differentiated,
    leaves: Traced,
    solution: Solution,
) -> Splitting:
    tied, varied = _are_tied(solution, wanted), np.flatnonzero(differentiated.leaves)
    start = [leaves.parameters[index] for index in varied]
    if not (sum(map(np.size, start)) and (of_states or differentiated.order > 1)):
        return Splitting(tied & False, tied & False)
    (directions, count), partners = directions_of(start), _partners(solution)
    xp, aim = namespace(solution, leaves), _EFFECT * _spacing(solution)

    levels = range(solution.first, solution.first + len(solution.energies))  # a mesh may solve for more than these

    def solved(parameters: list[Array]) -> Solution:
        changed = dict(zip(varied, parameters, strict=True))
        moved = dataclasses.replace(leaves, parameters=[changed.get(i, one) for i, one in enumerate(leaves.parameters)])
        operator = solution.grid.continued(layout(moved(np.zeros(()))).unguarded())
        try:
            return freeze(solve_on(solution.grid.carried(operator), operator, levels, surveyed=True))
        except SolveError:
            return dataclasses.replace(solution, energies=np.nan * solution.energies)

    def step(walk: _Walk) -> _Walk:
        rows = [xp.asarray(one)[walk.direction] for one in directions]
        parameters = [one + walk.length * row for one, row in zip(walk.parameters, rows, strict=True)]
        there = solved(parameters)
        energies = there.energies[there.rows(levels)]
        effect = xp.where(there.status == 0, abs(energies - walk.energies).max(), np.nan)
        better = walk.length * xp.where(effect >= 0, (aim / (effect + eps() * aim)) ** _STEP_POWER, _AFTER_A_FAILURE)
        better = xp.minimum(better, _longest_step(start, rows))
        taken = (effect < _LEEWAY * aim) & ((effect > aim / _LEEWAY) | (better <= walk.length))
        done = taken | (walk.tries + 1 == _MOST_TRIES)
        left = _partners(there, _KEPT * effect + 2 * solution.rounding.max())[there.rows(levels)]
        # A parameter with no effect yet still leaves its start, where it may be the factor that silences another.
        moved = xp.where(taken, walk.length, xp.where(done & (effect < aim), _FIRST_STEP, 0))
        return _Walk(
            [(one + moved * row).astype(one.dtype) for one, row in zip(walk.parameters, rows, strict=True)],
            xp.where(taken, energies, walk.energies),
            walk.direction + done,
            xp.where(done, _FIRST_STEP, better),
            xp.where(done, 0, walk.tries + 1),
            walk.split | (taken & tied & (left < partners) & (left.sum() < partners.sum())),
        )

    first = _Walk(start, solution.energies, np.int32(0), np.float64(_FIRST_STEP), np.int32(0), tied & False)
    with np.errstate(all="ignore"):
        split = while_loop(lambda walk: (walk.direction < count) & (walk.split != tied).any(), step, first).split
    return Splitting(split, split & (differentiated.order > 1))


def _spacing(solution: Solution) -> Array:
    """If all the levels tie, their rounding is the only sign of the scale of the energies."""
    xp, span, count = namespace(solution), solution.span, len(solution.energies)
    return xp.where(_partners(solution).min() < count, span / count, _EFFECT * solution.rounding.max() / eps())


def _longest_step(parameters: list[Array], direction: list[Array]) -> Array:
    """A parameter that is zero may be in any units, so it sets no limit."""
    xp = namespace(parameters, direction)
    sizes = [xp.where(one == 0, np.inf, xp.maximum(abs(one), 1.0)) for one in parameters]
    room = [(size / abs(row)).min(initial=np.inf) for size, row in zip(sizes, direction, strict=True)]
    return _LONGEST_STEP * xp.stack(room).min()

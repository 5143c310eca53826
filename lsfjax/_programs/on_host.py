"""Run a listing on known values with NumPy, which needs no compiling and no dispatch.

A value that depends on x has the points as its first axis. A step that has no rule here goes to JAX.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from lsfjax._base.arrays import Array, eps, real_dtype
from lsfjax._base.members import PerMember, count_of, each_member, has_members, in_groups, known_array, with_member_axis
from lsfjax._base.turns import long_work

from .arranging import ARRANGING
from .elementwise import ELEMENTWISE, function_of
from .listing import Listing, Step, as_type
from .unrolled import all_turns

# JAX compiles a step once for each shape. So points go in blocks of just two sizes: a small one for a mesh, and for a
# survey one so large that dispatch does not dominate.
_SMALL, _LARGE = 1024, 8192
_IN_CACHE, _POINTS_IN_CACHE = 2**16, 2**17  # numbers in one problem's array, and points of a batch's
_MOST_REPEATED = 16
_MOST_TURNS = 4096  # A longer loop is compiled sooner than NumPy runs it.
_ANALYTIC = {"add", "sub", "mul", "div", "neg", "integer_pow", "square", "sqrt", "exp", "sin", "cos", "sinh", "cosh"}
_EXACT = {"abs", "neg", "sign", "ceil", "floor", "rem", "max", "min", "clamp", "select_n", "convert_element_type"}

Rule = Callable[..., Sequence[Array]]
"""A step as a function from its operands to its results."""


def run_on_host(
    listing: Listing, x: np.ndarray, parameters: Sequence[Array], dice: np.random.Generator | None = None
) -> list[np.ndarray]:
    """The program's outputs, with the axes of x in front. With `dice`, each step rounds up or down at random."""
    flat = x.astype(real_dtype(), copy=False).reshape(-1, *listing.point)
    shape, parameters = x.shape[: x.ndim - len(listing.point)], list(map(_typed, parameters))

    def at(points: np.ndarray, *parameters: Array) -> list[np.ndarray]:
        outputs = zip(listing.outputs, _run(listing, points, parameters, dice), strict=True)
        return [a if index in listing.varying else np.broadcast_to(a, (len(points), *a.shape)) for index, a in outputs]

    size, members = _plan(listing).points, count_of([flat, *parameters])
    parts = [flat[start : start + size] for start in range(0, max(len(flat), 1), size)]
    if members == 1 and len(parts) == 1:
        blocks = [at(flat, *parameters)]
    else:
        group = _POINTS_IN_CACHE // (len(parts[0]) + 1) * size // _LARGE + 1  # fewer where each point takes more
        with long_work(members * len(flat)):
            blocks = [in_groups(at, group, part, *parameters) for part in parts]
    joined = blocks[0] if len(blocks) == 1 else map(np.concatenate, zip(*blocks, strict=True))
    return [values.reshape(shape + values.shape[1:]) for values in joined]


def run_on_arrays(listing: Listing, *arguments: Array) -> list[np.ndarray]:
    """The outputs of a listing that has no x."""
    return _run(listing, None, list(map(_typed, arguments)), None)


def is_analytic(listing: Listing) -> bool:
    """Whether all that depends on x is done by scalar steps that NumPy continues to complex x."""
    return all(step.name in _ANALYTIC and not step.result.ndim for step in listing.steps if any(step.varying))


def run_off_axis(listing: Listing, z: np.ndarray, parameters: Sequence[Array]) -> list[np.ndarray]:
    """The outputs of an analytic program at complex points."""
    constants, tasks, _ = _plan(listing)
    values = [z, *map(_typed, parameters), *constants]
    for step, rule, *_ in tasks:
        operands, function = [values[index] for index in step.inputs], any(step.varying) and function_of(step)
        for index, value in zip(step.outputs, [function(*operands)] if function else rule(*operands), strict=True):
            values[index] = value
    return [values[index] for index in listing.outputs]


def _typed(value: Array) -> Array:
    """NumPy cannot hold a random key, and gets its bits instead."""
    value = known_array(jax.random.key_data(value) if _is_key(value) else value)
    return value.astype(jax.dtypes.canonicalize_dtype(value.dtype), copy=False)


def _is_key(value: Any) -> bool:
    return hasattr(value, "dtype") and not isinstance(value.dtype, np.dtype)


def _has_keys(step: Step) -> bool:
    return any(_is_key(variable.aval) for variable in (*step.equation.invars, *step.equation.outvars))


def _bound(step: Step, *operands: Array) -> list[Array]:
    """The step by JAX, with bits in place of any random keys."""
    given = map(as_type, operands, (variable.aval.dtype for variable in step.equation.invars))
    return [jax.random.key_data(result) if _is_key(result) else result for result in step.bind(*given)]


class _Task(NamedTuple):
    """What running a step needs to know of it, worked out once."""

    step: Step
    rule: Rule
    rounds: bool
    last_used: list[int]  # the values that no later step needs. Freed at once, their memory stays in the cache


class _Plan(NamedTuple):
    constants: list[Any]  # the values that follow the inputs, as far as they depend on none
    tasks: list[_Task]
    points: int  # that are taken at once


def _plan(listing: Listing) -> _Plan:
    if _plan not in listing.notes:
        listing.notes[_plan] = _folded(listing, _tasks(listing))
    return listing.notes[_plan]


def _tasks(listing: Listing) -> list[_Task]:
    tasks, needed = [], set(listing.outputs)
    for step in reversed(listing.steps):
        if any(step.varying) or step.equation.effects or not needed.isdisjoint(step.outputs):
            rounds = step.name in ELEMENTWISE and step.name not in _EXACT and step.result.dtype == real_dtype()
            rule, last_used = _rule_for(step) or functools.partial(_by_jax, step), set(step.inputs) - needed
            tasks.append(_Task(step, rule, rounds and any(step.varying), list(last_used)))
            needed.update(step.inputs)
    return tasks[::-1]


def _folded(listing: Listing, tasks: list[_Task]) -> _Plan:
    """Steps on small constants are done once and for all. No JAX array stays, since it would take its steps to JAX."""
    values = [
        _typed(value) if isinstance(value, jax.Array) else value
        for value in listing.start(None, [None] * listing.parameters)
    ]
    left = []
    for task in tasks:
        step, operands = task.step, [values[index] for index in task.step.inputs]
        is_simple = not any(step.varying) and (step.name in ELEMENTWISE or step.name in ARRANGING)
        if is_simple and step.result.size <= _IN_CACHE and not any(operand is None for operand in operands):
            for index, value in zip(step.outputs, task.rule(*operands), strict=True):
                values[index] = value
        else:
            left.append(task)
    return _Plan(values[1 + listing.parameters :], left, _points_at_once(left))


def _points_at_once(tasks: list[_Task]) -> int:
    """A formula with large arrays at each point takes only as many points as keep those in the cache."""
    tasks = [task for task in tasks if any(task.step.varying) and task.step.outputs]
    largest = max((task.step.result.size for task in tasks), default=1)
    by_jax = any(getattr(task.rule, "func", None) is _by_jax for task in tasks)
    return min(max(_IN_CACHE // max(largest, 1), _SMALL if by_jax else 8), _LARGE)


def _run(listing: Listing, x: Array, parameters: Sequence[Array], dice: np.random.Generator | None) -> list[np.ndarray]:
    constants, tasks, _ = _plan(listing)
    values = [x, *parameters, *constants]
    for step, rule, rounds, last_used in tasks:
        results = rule(*[values[index] for index in step.inputs])
        if dice is not None and rounds:
            results = [results[0] * (1 + _misroundings(dice, results[0]))]
        for index, value in zip(step.outputs, results, strict=True):
            values[index] = value
        for index in last_used:
            values[index] = None
    return [values[index] for index in listing.outputs]


def _misroundings(dice: np.random.Generator, like: np.ndarray) -> np.ndarray:
    """Minus, zero or plus the precision."""
    choices = np.array([-eps(), 0, eps()], like.dtype)
    return choices[dice.integers(0, 3, like.shape, np.int8)]


def _rule_for(step: Step) -> Rule | None:
    if not step.outputs or _has_keys(step):
        return None
    if function := function_of(step):
        return _elementwise(step, function)
    if step.name in ARRANGING:
        return functools.partial(_arranged, step)
    if step.name == "searchsorted" and not step.varying[0] and (side := _side_of(step)):
        return lambda table, sought: [np.searchsorted(table, sought, side).astype(step.result.dtype)]
    return None if any(step.varying) else _control_flow(step)


def _elementwise(step: Step, function: Callable[..., Array]) -> Rule:
    dtype, rank = step.result.dtype, 1 + step.result.ndim
    if rank == 1 or not any(step.varying):
        return lambda *operands: [known_array(function(*operands), dtype)]

    def aligned(operand: Array, varies: bool) -> Array:
        """An operand is one number a point, or has the result's rank."""
        return operand.reshape(operand.shape + (1,) * (rank - operand.ndim)) if varies else operand

    return lambda *operands: [known_array(function(*map(aligned, operands, step.varying)), dtype)]


def _arranged(step: Step, *operands: Array) -> list[Array]:
    """A step that does not depend on x has the rule's first axis free, and so takes any members along that."""
    if at_points := any(step.varying):
        given = [a if varies else known_array(a)[None] for a, varies in zip(operands, step.varying, strict=True)]
    else:
        given = list(map(with_member_axis, operands))
    found = ARRANGING[step.name](step.equation.params, *given)
    pairs = zip(found if step.equation.primitive.multiple_results else [found], step.equation.outvars, strict=True)
    results = [known_array(result, variable.aval.dtype) for result, variable in pairs]
    if at_points:
        return results
    return [PerMember(result) if PerMember in map(type, operands) else result[0, ...] for result in results]


def _side_of(lookup: Step) -> Any:
    """JAX keeps that argument of `searchsorted` only in its steps, so those are tried on a table of zeros."""
    types = [variable.aval for variable in lookup.equation.invars]
    if len(types) != 2 or types[0].ndim != 1 or types[1].shape != lookup.result.shape or not lookup.result.size:
        return None
    return _side_in(lookup.equation.params["jaxpr"])


@functools.lru_cache(maxsize=64)
def _side_in(closed: Any) -> Any:
    for setting in getattr(closed, "jaxpr", closed).eqns[-1].params.values():  # newer JAX has one step that names it
        if hasattr(setting, "side"):
            return setting.side
    zeros = (np.zeros(like.shape, like.dtype) for like in closed.in_avals)
    return "right" if run_on_arrays(Listing.of_arrays(closed), *zeros)[0].any() else "left"


def _control_flow(step: Step) -> Rule | None:
    settings = step.equation.params

    def runner(closed: Any) -> Rule:
        listing = functools.cache(lambda: Listing.of_arrays(closed))
        return lambda *arguments: _run(listing(), None, arguments, None)

    match step.name:
        case "searchsorted":
            return runner(settings["jaxpr"])
        case "cond":
            branches = list(map(runner, settings["branches"]))
            return lambda index, *operands: branches[int(index)](*operands)
        case "scan" if 0 < settings["length"] <= _MOST_TURNS:
            return functools.partial(all_turns, step.equation, runner(settings["jaxpr"]), np.stack)
        case "while" if not settings["cond_jaxpr"].out_avals[0].ndim:
            return functools.partial(_while, settings, runner(settings["cond_jaxpr"]), runner(settings["body_jaxpr"]))
        case "custom_linear_solve":
            solve, counts = runner(settings["jaxprs"].solve), settings["const_lengths"]
            start = counts.matvec + counts.vecmat
            return lambda *operands: solve(*operands[start : start + counts.solve], *operands[sum(counts) :])
    return None


def _while(settings: dict[str, Any], condition: Rule, body: Rule, *operands: Array) -> Sequence[Array]:
    first, second = settings["cond_nconsts"], settings["cond_nconsts"] + settings["body_nconsts"]
    state: Sequence[Array] = operands[second:]
    while condition(*operands[:first], *state)[0]:
        state = body(*operands[first:second], *state)
    return state


def _by_jax(step: Step, *operands: Array) -> list[Array]:
    # The values are known, even if some caller is being traced. Of the deferred ways, a listing holds that for a CPU.
    with jax.core.eval_context(), jax.default_device("cpu") if step.name == "ffi_call" else contextlib.nullcontext():
        if has_members(operands):
            return _by_jax_for_members(step, operands)
        return (
            _in_rows(step, operands, step.varying) if any(step.varying) else list(map(_typed, _bound(step, *operands)))
        )


def _in_rows(step: Step, operands: Sequence[Array], by_row: Sequence[bool]) -> list[Array]:
    """The step on each row of some of its operands."""
    count, blocks = len(operands[by_row.index(True)]), []
    size, mapped = (
        _SMALL if count <= _SMALL else _LARGE,
        jax.vmap(functools.partial(_bound, step), tuple(0 if one else None for one in by_row)),
    )
    for start in range(0, max(count, 1), size):
        rows = np.minimum(start + np.arange(size), count - 1)[: size if count else 0]
        blocks.append(
            list(map(_typed, mapped(*(a[rows] if one else a for a, one in zip(operands, by_row, strict=True)))))
        )
    return [(parts[0] if len(parts) == 1 else np.concatenate(parts))[:count] for parts in zip(*blocks, strict=True)]


def _by_jax_for_members(step: Step, operands: Sequence[Array]) -> list[Array]:
    """Each point of each member is a row, unless that would repeat a member's large array for every point."""
    own = [type(operand) is PerMember for operand in operands]
    kinds = list(zip(operands, own, step.varying, strict=True))
    repeated = [a.size for a, is_own, varies in kinds if is_own and not varies and any(step.varying)]
    if max(repeated, default=0) > _MOST_REPEATED or step.equation.effects:
        return each_member(functools.partial(_by_jax, step), *operands)
    members = max(len(a.values) for a, is_own, _ in kinds if is_own)
    points = max((len(a) for a, _, varies in kinds if varies), default=1)

    def as_rows(operand: Array, varies: bool) -> np.ndarray:
        values = with_member_axis(operand if varies else operand[None])
        return np.broadcast_to(values, (members, points, *values.shape[2:])).reshape(
            members * points, *values.shape[2:]
        )

    by_row = [is_own or varies for _, is_own, varies in kinds]
    results = _in_rows(step, [as_rows(a, varies) if is_own or varies else a for a, is_own, varies in kinds], by_row)
    return [PerMember(a.reshape(members, *[points] * any(step.varying), *a.shape[1:])) for a in results]

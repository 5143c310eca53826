"""A jaxpr, laid out as a flat list of JAX's primitive steps."""

import copy
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params, subjaxprs

from lsfjax._base.arrays import Array, inside_jit, per_device, real_dtype, traced

from .key import KEPT, RULES, Key, any_changed
from .unrolled import unrolled

T = TypeVar("T")

_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "checkpoint": "jaxpr", "remat2": "jaxpr", "deferred": "jaxpr"}
_CALLS_WITH_RULES = {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr", "custom_vmap_call": "call"}
_SWITCHING = {"lt", "le", "gt", "ge", "max", "min", "abs", "sign", "clamp", "floor", "ceil", "round", "rem"}
_FEW_ENTRIES = 64
_KEPT_WHOLE = {"searchsorted"}  # JAX implements it by a loop, which would hide what it compares


class Step(NamedTuple):
    """Values are named by their index in one list, which starts with the inputs."""

    name: str
    equation: Any  # of the jaxpr
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    varying: tuple[bool, ...]  # which of the inputs depend on x

    @property
    def result(self) -> Any:
        """The shape and type of the first output, for one point."""
        return self.equation.outvars[0].aval

    def bind(self, *operands: Array) -> list[Array]:
        primitive = self.equation.primitive
        result = primitive.bind(*operands, **primitive.get_bind_params(self.equation.params))
        return result if primitive.multiple_results else [result]


class Listing:
    """The steps of a jaxpr, with the calls in it written out. Its inputs are x and then the parameters.

    The parameters begin with the `constants` that are None. A `plain` listing also drops derivative rules. One that is
    `pointwise` is a function of one point x, and if it is plain, it unrolls the branches and loops that hold a switch.
    Any other has no x, and works on whole arrays.
    """

    def __init__(self, jaxpr: Any, constants: Sequence[Any], *, plain: bool, pointwise: bool = True) -> None:
        self.steps: list[Step] = []
        self.varying = {0}
        self.point: tuple[int, ...] = jaxpr.invars[0].aval.shape if pointwise else ()  # the shape of x
        self.notes: dict[Any, Any] = {}  # for what a way of running it works out once
        self._unrolls, self._calls = plain and pointwise, _CALLS | _CALLS_WITH_RULES if plain else _CALLS
        self.parameters = sum(constant is None for constant in constants) + len(jaxpr.invars) - pointwise
        self._values: list[Any] = [None] * (1 + self.parameters)
        parameters = iter(range(1, len(self._values)))
        closed_over = [next(parameters) if constant is None else self._new(constant) for constant in constants]
        self.outputs = self._write_out(jaxpr, closed_over, [*[0] * pointwise, *parameters])

    @classmethod
    def of_arrays(cls, closed: Any) -> "Listing":
        """The plain steps that a closed jaxpr needs for its outputs."""
        whole = cls(getattr(closed, "jaxpr", closed), closed.consts, plain=True, pointwise=False)
        return whole.leading_to(whole.outputs)

    def start(self, x: Array, parameters: Sequence[Array]) -> list[Any]:
        """The list of values before the first step."""
        return [x, *parameters, *self._values[1 + self.parameters :]]

    def leading_to(self, values: Sequence[int]) -> "Listing":
        """The program that computes only these values."""
        needed, steps = set(values), []
        for step in reversed(self.steps):
            if not needed.isdisjoint(step.outputs):
                steps.append(step)
                needed.update(step.inputs)
        shortened = copy.copy(self)
        shortened.steps, shortened.outputs, shortened.notes = steps[::-1], list(values), {}
        return shortened

    def _new(self, value: Any = None) -> int:
        self._values.append(value)
        return len(self._values) - 1

    def _write_out(self, jaxpr: Any, constants: Sequence[int], arguments: Sequence[int]) -> list[int]:
        places = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def place(variable: Any) -> int:
            if isinstance(variable, Literal):
                return self._new(np.asarray(variable.val, getattr(variable.aval, "dtype", None)))
            return places[variable]

        for equation in jaxpr.eqns:
            name, inputs = equation.primitive.name, tuple(map(place, equation.invars))
            if name == "jit" and equation.params["name"] in _KEPT_WHOLE:
                name = equation.params["name"]
            inner = equation.params.get(self._calls.get(name))
            if inner is None and self._unrolls and operations_inside(equation) & _SWITCHING:
                inner = unrolled(equation)
            if inner is not None:
                closed_over = [self._new(constant) for constant in getattr(inner, "consts", ())]
                outputs = self._write_out(getattr(inner, "jaxpr", inner), closed_over, inputs)
            else:
                outputs = [self._new() for _ in equation.outvars]
                varying = tuple(index in self.varying for index in inputs)
                self.steps.append(Step(name, equation, inputs, tuple(outputs), varying))
                self.varying.update(outputs if any(varying) else ())
            places.update(zip(equation.outvars, outputs, strict=True))
        return list(map(place, jaxpr.outvars))


class _Body(NamedTuple):
    """A jaxpr without the values that it closes over, which must not outlive their trace."""

    constvars: Any
    invars: Any
    outvars: Any
    eqns: Any


class Store:
    """What has been traced for some arguments, of which it keeps the latest."""

    def __init__(self, size: int = 64) -> None:
        self._cell: Callable[[Any], list[Any]] = functools.lru_cache(size)(lambda _: [])

    def get(self, key: Any, make: Callable[[], T]) -> T:
        cell = self._cell(key)
        if not cell:
            cell.append(make())
        return cell[0]


_OF_NO_PROGRAM = Store(512)


def once(make: Callable[[], T], key: Any, tree: Any) -> T:
    """`make()`, or what it gave for this key and for a tree of the same structure, shapes and types.

    It is stored with a program in the tree, if there is any, so that it does not outlive the user's function.
    """
    leaves, structure = jax.tree.flatten(tree)
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: hasattr(node, "program"))
    programs = sorted((node.program for node in nodes if hasattr(node, "program")), key=lambda one: one.is_shared)
    store = programs[0].store if programs else _OF_NO_PROGRAM
    return store.get((key, structure, real_dtype(), *map(type_of, leaves)), make)


def type_of(value: Array) -> jax.ShapeDtypeStruct:
    array = value if hasattr(value, "shape") else np.asarray(value)
    return _type(array.shape, jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True))


def example_of(value: Array) -> Any:
    """What to trace with in its place. Under `jit` that is the value itself, whose type may say more than its shape."""
    return value if isinstance(value, jax.core.Tracer) and inside_jit() else type_of(value)


def as_type(value: Array, dtype: Any) -> Array:
    """A value that has been on the host may have been widened, or be the bits of a random key."""
    if getattr(value, "dtype", None) == dtype:
        return value
    return (
        jax.numpy.asarray(value, dtype) if isinstance(dtype, np.dtype) else jax.random.wrap_key_data(value, dtype=dtype)
    )


_type = functools.lru_cache(1024)(jax.ShapeDtypeStruct)


@functools.lru_cache(KEPT)
def _kept_under(key: Key) -> dict[str, Any]:
    return {}


class Program:
    """What a function computes from x and its parameters. Those begin with the `lifted` values that it closes over."""

    def __init__(self, closed: Any, structure: Any, lifted: Sequence[bool]) -> None:
        self.structure = structure  # of the pytree that it returns
        self.compiling = inside_jit()
        jaxpr = getattr(closed, "jaxpr", closed)
        self._jaxpr = _Body(jaxpr.constvars, jaxpr.invars, jaxpr.outvars, jaxpr.eqns)
        self.point: tuple[int, ...] = jaxpr.invars[0].aval.shape
        self.results = [variable.aval for variable in jaxpr.outvars]  # their shapes and types, at one point
        self._constants = [None if is_lifted else one for one, is_lifted in zip(closed.consts, lifted, strict=True)]
        inputs = [*itertools.compress(jaxpr.constvars, lifted), *jaxpr.invars[1:]]
        self.parameter_types = [type_of(variable.aval) for variable in inputs]
        self.store = Store()
        self.is_shared = False  # whether it outlives its call

    @property
    def has_callbacks(self) -> bool:
        return any("callback" in name for name in self.operations)

    @property
    def reverse_only(self) -> bool:
        return "custom_vjp_call" in self.operations

    def shared(self, *, with_arrays: bool = True) -> "Program":
        """The program for use outside `jit`: an earlier one that computes the same, with all that is stored for it.

        One with a derivative rule or a callback is never shared, since nothing shows what those will do. Nor is
        one that holds arrays of the user's, unless it may be kept `with_arrays`.
        """
        if self.is_shared:
            return self
        own = copy.copy(self)
        own.compiling, own.store = False, Store()
        if self.operations & RULES or self.has_callbacks:
            return own
        key = Key()
        key.add([self.structure, self._constants])
        key.add_program(self._jaxpr)
        if not with_arrays and any(array.size > _FEW_ENTRIES for array, _ in key.arrays):
            return own
        kept = _kept_under(key)
        if not kept or any_changed(kept["arrays"]):
            own.is_shared = True
            kept.update(program=own, arrays=key.arrays)
        return kept["program"]

    @functools.cached_property
    def operations(self) -> set[str]:
        return operations_in(self._jaxpr)

    @functools.cached_property
    def with_rules(self) -> Listing:
        """Steps that keep any derivative rules of the user's."""
        return Listing(self._jaxpr, self._constants, plain=False)

    @functools.cached_property
    def plain(self) -> Listing:
        """Steps that give the same values, and show all that goes into them."""
        return Listing(self._jaxpr, self._constants, plain=True)


def operations_in(program: Any) -> set[str]:
    """The names of all the primitives of a jaxpr, however deeply they are nested."""
    jaxpr = getattr(program, "jaxpr", program)
    return {step.primitive.name for step in jaxpr.eqns}.union(*map(operations_in, subjaxprs(jaxpr)))


def operations_inside(step: Any) -> set[str]:
    return set().union(*map(operations_in, jaxprs_in_params(step.params)))


def trace(function: Callable[..., Any], *arguments: Array, point: tuple[int, ...] = ()) -> tuple[Program, list[Array]]:
    """The program of `function(x, *arguments)`, and its parameters, which end with the `arguments`.

    A function that is being differentiated is as a rule called again, in a loop. So all arrays that it closes over
    become parameters, and its program is shared with those later calls.
    """
    x = per_device(np.zeros(point, real_dtype()))
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(x, *arguments)
    recurs = traced(closed.consts) and not inside_jit()
    lifted = [traced(one) or (recurs and isinstance(getattr(one, "dtype", None), np.dtype)) for one in closed.consts]
    program = Program(closed, jax.tree.structure(shapes), lifted)
    parameters = [*itertools.compress(closed.consts, lifted), *arguments]
    return program.shared(with_arrays=False) if recurs else program, parameters


def run(listing: Listing, x: Array, parameters: Sequence[Array]) -> list[Array]:
    """Every value of the program at one point, computed by JAX."""
    values = listing.start(x, parameters)
    for step in listing.steps:
        for index, value in zip(step.outputs, step.bind(*(values[i] for i in step.inputs)), strict=True):
            values[index] = value
    return values


def directional(function: Callable[[Any], Any], at: Any, direction: Any, *, reverse_only: bool) -> Any:
    """The derivative along a direction. A `custom_vjp` has none in forward mode, but its pullback can be transposed."""
    if not reverse_only:
        return jax.jvp(function, (at,), (direction,))[1]
    value, pull_back = jax.vjp(function, at)
    return jax.vjp(pull_back, value)[1]((direction,))[0]

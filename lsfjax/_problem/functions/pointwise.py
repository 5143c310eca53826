"""A user's function as a pytree, which can be called on arrays of points of any shape.

It is never a static argument of `jit`. It is traced anew in every call, so a new lambda compiles nothing and a
global that has changed is never read stale.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from lsfjax._base.arrays import Array, freeze, inside_jit, namespace, per_device, real_dtype, record, static, traced
from lsfjax._base.members import known_array
from lsfjax._programs import differentiated_on_host
from lsfjax._programs.listing import Listing, Program, as_type, example_of, once, run, trace
from lsfjax._programs.on_host import is_analytic, run_off_axis, run_on_host

from . import joints, switches
from .continued import continued_output, without_continuation
from .degree import degree
from .guarded import guarded_values
from .kinds import REAL, Kinds, refuse_other_arguments, refuse_too_many_channels
from .opaque import TRACING_ERRORS, Opaque, rewrite_error


@record
class Traced:
    """A function that JAX can trace. With known points and parameters it gives NumPy arrays."""

    parameters: list[Array]
    program: Program = static()
    guarded: bool = static()  # whether derivatives are protected from overflow

    @classmethod
    def of(
        cls, function: Callable[..., Any], *arguments: Array, guarded: bool = False, point: tuple[int, ...] = ()
    ) -> Self:
        """`function(x, *arguments)` may return any pytree. The `arguments` become the last parameters.

        `point` is the shape of x. If that holds several coordinates, they are the last axis of any array of points.
        """
        program, parameters = trace(function, *arguments, point=point)
        return cls(parameters, program, guarded)

    @classmethod
    def of_tree(cls, function: Callable[..., Any], tree: Any, point: tuple[int, ...], *settings: Any) -> Self:
        """`function(tree, x, *settings)`, with the tree's leaves as its parameters, so that it is traced only once.

        The function must close over nothing, and the `settings` must be hashable.
        """
        leaves, structure = jax.tree.flatten(tree)

        def of_leaves(x: Array, *given: Array) -> Any:
            return function(jax.tree.unflatten(structure, given), x, *settings)

        key = function, point, settings, inside_jit()
        return cls(leaves, once(lambda: trace(of_leaves, *map(example_of, leaves), point=point)[0], key, tree), False)

    def __call__(self, x: Array) -> Any:
        if not (self.program.compiling or traced(x, self.parameters)):
            with np.errstate(all="ignore"):
                return freeze(self.program.structure.unflatten(self._on_host(x)))
        return differentiated_on_host(Traced._by_jax, self, x, values=Traced.__call__)

    def _by_jax(self, x: Array) -> Any:
        return self.program.structure.unflatten(_mapped(self._at_one_point(self.program.with_rules), x, self.point))

    @property
    def point(self) -> tuple[int, ...]:
        return self.program.point

    @property
    def shape(self) -> tuple[int, ...]:
        """That of its value at one point."""
        return self.program.results[0].shape

    @property
    def is_complex(self) -> bool:
        return self.program.results[0].dtype.kind == "c"

    def frozen(self, x: Array) -> Any:
        """The values without their derivatives: NumPy arrays, unless under `jit` or `vmap`."""
        return self.without_derivatives()(freeze(x))

    def without_derivatives(self) -> Self:
        return dataclasses.replace(self, parameters=freeze(self.parameters), guarded=False)

    def with_arguments(self, arguments: list[Array]) -> Self:
        return dataclasses.replace(
            self, parameters=[*self.parameters[: len(self.parameters) - len(arguments)], *arguments]
        )

    def _on_host(self, x: Array) -> list[np.ndarray]:
        return run_on_host(self.program.plain, known_array(x), self.parameters)

    def _at_one_point(self, listing: Listing) -> Callable[[Array], list[Array]]:
        def outputs(x: Array) -> list[Array]:
            values = (guarded_values if self.guarded else run)(listing, x, self._typed_parameters())
            return [values[index] for index in listing.outputs]

        return outputs

    def _typed_parameters(self) -> list[Array]:
        pairs = zip(self.parameters, self.program.parameter_types, strict=True)
        return [jnp.asarray(as_type(value, like.dtype)) for value, like in pairs]

    @property
    def is_analytic(self) -> bool:
        return not (self.program.compiling or self.shape) and is_analytic(self.program.with_rules)

    def off_axis(self, z: np.ndarray) -> np.ndarray:
        return run_off_axis(self.program.with_rules, z, self.parameters)[0]

    def continued(self, z: Array) -> Array:
        """The values at complex points. They are NaN where the formula has no continuation."""
        if not np.iscomplexobj(z):
            return self(z)
        listing, parts = self.program.plain, namespace(z).stack([z.real, z.imag], axis=-1)
        derived = self._derived("continued", lambda z, given: continued_output(listing, z[0] + 1j * z[1], given), (2,))
        return derived(parts)

    def _derived(self, name: str, function: Callable[[Array, Any], Array], point: tuple[int, ...]) -> Self:
        """Another function of one point and of the same parameters, which is traced only once."""

        def traced_anew() -> Program:
            pairs = zip(self.parameters, self.program.parameter_types, strict=True)
            examples = [value if traced(value) and inside_jit() else like for value, like in pairs]
            program = trace(lambda x, *parameters: function(x, parameters), *examples, point=point)[0]
            program.compiling, program.is_shared = self.program.compiling, self.program.is_shared
            return program

        return type(self)(self.parameters, self.program.store.get(name, traced_anew), False)

    @property
    def why_not_continued(self) -> str:
        names = ", ".join(sorted(without_continuation(self.program.plain)))
        return names and f"JAX has no form of `{names}` for complex numbers."

    def misrounded(self, x: np.ndarray, dice: np.random.Generator) -> np.ndarray:
        """The values at known points, with other rounding errors than they have by themselves."""
        return freeze(run_on_host(self.program.plain, x, self.parameters, dice)[0])

    def overflows(self, x: float) -> int:
        """How many steps on the way to the value at this known point pass the range of floats."""
        events: list[str] = []
        with np.errstate(all="ignore", over="call", call=lambda kind, _: events.append(kind)):
            self._on_host(x)
        return len(events)

    @property
    def reverse_only(self) -> bool:
        return self.program.reverse_only

    @property
    def has_slope(self) -> bool:
        """Whether autodiff is sure to give its derivative in x."""
        return not self.program.has_callbacks

    @property
    def degree(self) -> float:
        """A bound on its degree in x, and on that of its derivatives. It is infinite unless this is a polynomial."""
        return degree(self.program.with_rules)

    @property
    def has_switches(self) -> bool:
        return bool(switches.switching_steps(self.program.plain))

    @property
    def has_tables(self) -> bool:
        return bool(joints.lookups(self.program.plain))

    def joints(self, x: np.ndarray) -> np.ndarray:
        return joints.joints(self.program.plain, self.parameters, x)

    def switch_places(self, x: np.ndarray) -> np.ndarray:
        return joints.switch_places(self.program.plain, self.parameters, x)

    def indicators(self, x: Array) -> Array:
        """Values along a last axis, of which one changes sign wherever the formula changes its branch."""
        return self._derived("indicators", functools.partial(switches.indicators, self.program.plain), self.point)(x)


Pointwise = Traced | Opaque


def _mapped(function: Callable[[Array], Any], x: Array, point: tuple[int, ...]) -> Any:
    x = per_device(jnp.asarray(x, real_dtype()))
    shape = x.shape[: x.ndim - len(point)]
    if not shape:  # `vmap` would turn the steps into ones on arrays, which are slower to run with NumPy
        return jax.tree.map(jnp.asarray, function(x))
    return jax.tree.map(lambda value: value.reshape(shape + value.shape[1:]), jax.vmap(function)(x.reshape(-1, *point)))


class _Untraceable(Exception):
    """Any error that a function raises on a tracer."""


def pointwise(
    name: str, function: Callable[..., Any], args: Any = None, *, dims: int = 0, kinds: Kinds = REAL, near: Any = 1.0
) -> Pointwise:
    """The user's function of this `name`, which takes one x, or else `dims` coordinates.

    If JAX cannot trace it, its values around the point `near` show which of the `kinds` it gives.
    """

    def call(x: Any) -> Any:
        coordinates = [x[axis] for axis in range(dims)] if dims else [x]
        return function(*coordinates) if args is None else function(*coordinates, args)

    def call_on_tracer(x: Array) -> Array:
        try:
            value = call(x)
        except Exception as error:  # if it is a true mistake, it comes again on a number
            raise _Untraceable from error
        return kinds.checked(name, value)

    point = (dims,) if dims else ()
    try:
        found: Pointwise = Traced.of(call_on_tracer, guarded=True, point=point)
    except _Untraceable:
        refuse_other_arguments(name, function, max(dims, 1), args is not None)
        found = Opaque(name, call, point, kinds, near)
    refuse_too_many_channels(found.shape, max(dims, 1))
    return found


@contextlib.contextmanager
def explained(name: str) -> Iterator[None]:
    """Says what to do when the user's function of this name cannot be traced."""
    try:
        yield
    except TRACING_ERRORS as error:
        raise rewrite_error(name) from error


def checked(name: str, function: Callable[[Array], Any]) -> Callable[[Array], Array]:
    """`function`, with a clear error unless it gives one real number through JAX."""

    def call(x: Array) -> Array:
        with explained(name):
            return REAL.checked(name, function(x))

    return call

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

from lsfjax._base.arrays import Array, freeze, per_device, real_dtype, record, static, traced

from . import joints, switches
from .guarded import guarded_values
from .on_host import is_analytic, run_off_axis, run_on_host
from .opaque import TRACING_ERRORS, Opaque, rewrite_error
from .program import Listing, Program, run, trace


@record
class Traced:
    """A function that JAX can trace. With known points and parameters it gives NumPy arrays."""

    parameters: list[Array]
    program: Program = static()
    guarded: bool = static()  # whether derivatives are protected from overflow

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Array, guarded: bool = False) -> Self:
        """`function(x, *arguments)` may return any pytree. The `arguments` become the last parameters."""
        program, parameters = trace(function, *arguments)
        return cls(parameters, program, guarded)

    def __call__(self, x: Array) -> Any:
        if not (self.program.compiling or traced(x, self.parameters)):
            with np.errstate(all="ignore"):
                return freeze(self.program.structure.unflatten(self._on_host(x)))
        return self.program.structure.unflatten(_mapped(self._at_one_point(self.program.with_rules), x))

    def frozen(self, x: Array) -> Any:
        """The values without their derivatives: NumPy arrays, unless under `jit` or `vmap`."""
        return self.without_derivatives()(freeze(x))

    def without_derivatives(self) -> Self:
        return dataclasses.replace(self, parameters=freeze(self.parameters), guarded=False)

    def with_arguments(self, arguments: list[Array]) -> Self:
        return dataclasses.replace(self, parameters=[*self.parameters[: -len(arguments)], *arguments])

    def _on_host(self, x: Array) -> list[np.ndarray]:
        return run_on_host(self.program.plain, np.asarray(x), self.parameters)

    def _at_one_point(self, listing: Listing) -> Callable[[Array], list[Array]]:
        def outputs(x: Array) -> list[Array]:
            values = (guarded_values if self.guarded else run)(listing, x, self._typed_parameters())
            return [values[index] for index in listing.outputs]

        return outputs

    def _typed_parameters(self) -> list[Array]:
        return [value if traced(value) else jnp.asarray(value) for value in self.parameters]

    @property
    def is_analytic(self) -> bool:
        return not self.program.compiling and is_analytic(self.program.with_rules)

    def off_axis(self, z: np.ndarray) -> np.ndarray:
        return run_off_axis(self.program.with_rules, z, self.parameters)[0]

    def misrounded(self, x: np.ndarray, dice: np.random.Generator) -> np.ndarray:
        """The values at known points, with other rounding errors than they have by themselves."""
        return freeze(run_on_host(self.program.plain, x, self.parameters, dice)[0])

    def overflows(self, x: float) -> bool:
        """Whether any step on the way to the value at this known point passes the range of floats."""
        try:
            with np.errstate(all="ignore", over="raise"):
                self._on_host(x)
        except FloatingPointError:
            return True
        return False

    @property
    def reverse_only(self) -> bool:
        return "custom_vjp_call" in self.program.operations

    @property
    def has_slope(self) -> bool:
        """Whether autodiff is sure to give its derivative in x."""
        return not any("callback" in name for name in self.program.operations)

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
        listing, parameters = self.program.plain, self._typed_parameters()
        return _mapped(lambda point: switches.indicators(listing, point, parameters), x)


Pointwise = Traced | Opaque


def _mapped(function: Callable[[Array], Any], x: Array) -> Any:
    x = per_device(jnp.asarray(x, real_dtype()))
    if not x.ndim:  # `vmap` would turn the steps into ones on arrays, which are slower to run with NumPy
        return jax.tree.map(jnp.asarray, function(x))
    return jax.tree.map(lambda value: value.reshape(x.shape + value.shape[1:]), jax.vmap(function)(x.ravel()))


class _Untraceable(Exception):
    """Any error that a function raises on a tracer."""


def pointwise(name: str, function: Callable[..., Any], args: Any = None) -> Pointwise:
    """The user's function of this `name`, which must give one real number for one x."""

    def call(x: Any) -> Any:
        return function(x) if args is None else function(x, args)

    def call_on_tracer(x: Array) -> Array:
        try:
            value = call(x)
        except Exception as error:  # if it is a true mistake, it comes again on a number
            raise _Untraceable from error
        return _real_number(name, value)

    try:
        return Traced.of(call_on_tracer, guarded=True)
    except _Untraceable:
        return Opaque(name, call)


def is_complex(function: Callable[[Any], Any]) -> bool:
    """Whether a user's function gives a complex number. If it fails here, it will fail again where that matters."""
    for evaluate in (functools.partial(jax.eval_shape, lambda x: function(x)), function):
        with contextlib.suppress(Exception):
            return np.iscomplexobj(evaluate(np.ones((), real_dtype())[()]))
    return False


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
            return _real_number(name, function(x))

    return call


def _real_number(name: str, value: Any) -> Array:
    if traced(value) and getattr(value, "shape", None) == () and value.dtype == real_dtype():
        return value
    if not isinstance(value, jax.Array | np.ndarray | np.generic | int | float | complex):
        raise TypeError(f"{name} must return one real number, got {type(value).__name__}.")
    if np.shape(value) != ():
        raise ValueError(f"{name} must return one number for one x, got shape {np.shape(value)}.")
    if jnp.iscomplexobj(value):
        raise TypeError(f"{name} must return a real number, got a complex one.")
    return jnp.asarray(value, real_dtype())

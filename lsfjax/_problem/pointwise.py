"""Evaluate a user's function of one point on many points.

A user's function is never a static argument of `jit`. It is traced anew in every call, so a new lambda
compiles nothing and a global that has changed is never read stale.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lsfjax._base.arrays import Array, freeze, inside_jit, real_dtype, traced

# Outside jit, JAX compiles each operation once for each shape. Known points therefore go in blocks of just two
# sizes: a small one for a mesh, and for a survey one so large that dispatch does not dominate.
_SMALL, _LARGE = 1024, 8192

_NOT_TRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)


@contextlib.contextmanager
def explained(name: str) -> Iterator[None]:
    """Says what to do when the user's function of this name cannot be traced."""
    try:
        yield
    except _NOT_TRACEABLE as error:
        raise TypeError(
            f"{name} must be written with jax.numpy: use jax.numpy in place of numpy and math, and "
            "jax.numpy.where in place of `if`."
        ) from error


def checked(name: str, function: Callable[..., Any], args: Any = None) -> Callable[[Array], Array]:
    """`function` of x alone, with a clear error unless it gives one real number through JAX."""

    def call(x: Array) -> Array:
        with explained(name):
            value = function(x) if args is None else function(x, args)
        if not isinstance(value, jax.Array | np.ndarray | np.generic | int | float | complex):
            raise TypeError(f"{name} must return one real number, got {type(value).__name__}.")
        if np.shape(value) != ():
            raise ValueError(f"{name} must return one number for one x, got shape {np.shape(value)}.")
        if jnp.iscomplexobj(value):
            raise TypeError(f"{name} must return a real number, got a complex one.")
        return jnp.asarray(value, real_dtype())

    return call


class Pointwise:
    """`function`, which takes `arity` scalars, as a function of that many arrays of one shape."""

    def __init__(self, function: Callable[..., Any], arity: int = 1) -> None:
        self._mapped = jax.vmap(function)
        self._arity, self._compiling = arity, inside_jit()
        self._records: dict[int, tuple[Callable[..., Any], list[Array]]] = {}

    def _recorded(self, size: int) -> tuple[Callable[..., Any], list[Array]]:
        """The operations on one block, and the traced values that they close over."""
        if size not in self._records:
            blocks = [np.zeros(size, real_dtype())] * self._arity
            self._records[size] = jax.closure_convert(self._mapped, *blocks)
        return self._records[size]

    @property
    def closure(self) -> list[Array]:
        return self._recorded(next(iter(self._records), _SMALL))[1]

    def __call__(self, *points: Array) -> Any:
        if traced(points) or self._compiling or self.closure:
            return self._traced(points)
        return self.frozen(*points)

    def _traced(self, points: tuple[Array, ...]) -> Any:
        values = self._mapped(*(jnp.asarray(x.ravel(), real_dtype()) for x in points))
        return jax.tree.map(lambda value: value.reshape(points[0].shape), values)

    def frozen(self, *points: Array) -> Any:
        """The values without their derivatives: NumPy arrays, unless under `jit` or `vmap`."""
        if traced(points) or self._compiling or traced(freeze(self.closure)):
            return freeze(self._traced(points))
        shape, count = points[0].shape, points[0].size
        size = _SMALL if count <= 3 * _SMALL else _LARGE
        function, closure = self._recorded(size)
        closure = freeze(closure)
        with np.errstate(over="ignore"):
            padded = [np.resize(x.astype(real_dtype()), (-(-count // size), size)) for x in points]
        blocks = freeze([function(*block, *closure) for block in zip(*padded, strict=True)])
        join = jnp.concatenate if traced(blocks) else np.concatenate
        return jax.tree.map(lambda *parts: join(parts)[:count].reshape(shape), *blocks)

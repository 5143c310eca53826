"""What a user's function must take and may return, and what to say if it does not."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lsfjax._base.arrays import Array, real_dtype, traced

_MOST_CHANNELS = {1: 256, 2: 64, 3: 32, 4: 32}  # by the axes. The samples of more would take over 5 GB at a time
_NUMBERS = jax.Array | np.ndarray | np.generic | int | float | complex


class Kinds(NamedTuple):
    """The values that are allowed, besides a real number."""

    matrix: bool = False  # a square one, which may be complex
    complex: bool = False  # a complex number
    row: bool = False  # of real numbers

    def checked(self, name: str, value: Any) -> Array:
        """The value at one point, as a JAX array of the working precision."""
        if traced(value) and getattr(value, "shape", None) == () and value.dtype == real_dtype():
            return value
        is_listed = isinstance(value, list | tuple)
        if is_listed and (self.row or (self.matrix and all(isinstance(row, list | tuple) for row in value))):
            value = jnp.array(value)
        if not isinstance(value, _NUMBERS):
            raise TypeError(f"{name} must return one real number, got {type(value).__name__}.")
        self.require(name, np.shape(value), jnp.iscomplexobj(value))
        return jnp.asarray(value, jax.dtypes.canonicalize_dtype(complex if jnp.iscomplexobj(value) else float))

    def allows(self, shape: tuple[int, ...]) -> bool:
        """Whether an array of this shape is one of the kinds."""
        return min(shape, default=0) > 0 and (self.row if len(shape) == 1 else self.matrix and shape == shape[:1] * 2)

    def require(self, name: str, shape: tuple[int, ...], is_complex: bool) -> None:
        if shape and not self.allows(shape):
            also = ", a row or a square matrix" if self.row else ", or a square matrix of channels" * self.matrix
            raise ValueError(f"{name} must return one number for one x{also}, got shape {shape}.")
        if is_complex and not (len(shape) == 2 or self.complex):
            raise TypeError(f"{name} must return a real number, got a complex one.")


REAL = Kinds()


def refuse_too_many_channels(shape: tuple[int, ...], axes: int) -> None:
    """`shape` is that of the potential at one point."""
    if shape and shape[0] > _MOST_CHANNELS[axes]:
        raise ValueError(
            f"potential has {shape[0]:,} channels, and a problem of {axes} {'axes' if axes > 1 else 'axis'} may have "
            f"at most {_MOST_CHANNELS[axes]}. Keep the lowest ones, in a basis in which the rest matter little."
        )


def refuse_other_arguments(name: str, function: Callable[..., Any], coordinates: int, has_args: bool) -> None:
    """For a function that failed on its first call."""
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*range(coordinates + has_args))
    except TypeError:
        given = ("one x" if coordinates == 1 else f"{coordinates} coordinates") + " and then args" * has_args
        remedy = "Give it one argument an axis."
        if coordinates == 1:
            remedy = "For several coordinates, use lsfjax.SchrodingerND." if name == "potential" else ""
        if name != "f" and not has_args:
            remedy += " For parameters, pass `args`."
        raise TypeError(f"{name} is called with {given}, but it takes {signature}. {remedy.strip()}".strip()) from None

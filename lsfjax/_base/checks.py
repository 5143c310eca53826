"""Convert and check arguments. A value that is traced is checked for shape and type only."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .arrays import Array, freeze, traced

MAX_N = 8192
"""The largest mesh. One dense matrix of this size takes half a gigabyte, and a solve holds several."""
_FOR_MANY = "Use jax.vmap or lsfjax.scan for many."


def _scalar(name: str, value: Any, kinds: str, expected: str, for_many: str = _FOR_MANY) -> Array:
    if isinstance(value, list | tuple):
        raise TypeError(f"{name} must be {expected}, got {value!r}. {for_many}")
    array = value if traced(value) and hasattr(value, "dtype") else np.asarray(value)
    if array.dtype.kind not in kinds:
        raise TypeError(f"{name} must be {expected}, got {value!r}." + " It must be real." * (array.dtype.kind == "c"))
    if array.shape != ():
        raise ValueError(f"{name} must be {expected}, got shape {array.shape}. {for_many}")
    return array


def number(
    name: str,
    value: Any,
    expected: str = "a finite number",
    ok: Callable[[float], bool] = math.isfinite,
    *,
    several: str = "",
) -> Array:
    """`several` says what to do for one problem that seems to need several of it."""
    array = _scalar(
        name,
        value,
        "iuf",
        expected,
        f"{several} For many problems, use jax.vmap or lsfjax.scan." if several else _FOR_MANY,
    )
    known = freeze(array)
    if not traced(known) and not ok(float(known)):
        raise ValueError(f"{name} must be {expected}, got {float(known)!r}.")
    if not traced(array):
        return float(array)
    return array if array.dtype == jax.dtypes.canonicalize_dtype(float) else array.astype(float)


def positive(name: str, value: Any, *, several: str = "") -> Array:
    return number(name, value, "a positive, finite number", lambda v: 0 < v < math.inf, several=several)


def not_negative(name: str, value: Any) -> Array:
    return number(name, value, "a finite number, zero or more", lambda v: 0 <= v < math.inf)


def is_array(value: Any) -> bool:
    """Whether it holds several values."""
    return isinstance(value, list | tuple) or getattr(value, "shape", ()) != ()


def array(name: str, value: Any, kinds: str) -> Array:
    """An array of floats, or of complex numbers if those are among the `kinds`."""
    try:
        found = jax.numpy.asarray(value) if traced(value) else np.asarray(value)
    except (TypeError, ValueError):
        found = np.empty((), object)
    if found.dtype.kind not in kinds:
        raise TypeError(
            f"{name} must hold {'' if 'c' in kinds else 'real '}numbers in rows of one length, got {value!r}."
        )
    return found if found.dtype.kind in "fc" else found.astype(float)


def integer(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """A whole number that fixes a shape, so that it cannot be traced."""
    if traced(value):
        raise TypeError(f"{name} fixes an array's shape, so it must be a Python integer, got a traced value.")
    result = int(_scalar(name, value, "iu", "an integer"))
    if not least <= result <= most:
        expected = f"at least {least}" if most == math.inf else f"between {least} and {most}"
        raise ValueError(f"{name} must be {expected}, got {result}.")
    return result


def mesh_size(N: Any, max_N: Any = None) -> tuple[int, Array | None]:
    """The size to allocate, and the traced N, as a float, where arrays are padded to that size."""
    limit = MAX_N if max_N is None else integer("max_N", max_N, 2, MAX_N)
    if traced(N):
        if max_N is None:
            raise ValueError("A traced N needs a static max_N: pass the largest N as max_N.")
        return limit, _scalar("N", N, "iu", "an integer").astype(float)
    size = integer("N", N, 2, MAX_N)
    if size > limit:
        raise ValueError(f"N must be at most max_N = {limit}, got {size}.")
    return size, None


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}.")
    return value


def pair(name: str, value: Any) -> tuple[Any, Any]:
    try:
        first, second = value
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a pair, got {value!r}.") from None
    return first, second


def interval(domain: Any, *, finite: bool = True) -> tuple[Array, Array]:
    expected = "a pair of finite numbers" if finite else "a pair of numbers"
    ok = math.isfinite if finite else lambda end: not math.isnan(end)
    if isinstance(domain, list | tuple) and domain and all(isinstance(end, list | tuple) for end in domain):
        raise TypeError(f"domain must be {expected}, got {domain!r}. For several axes, use lsfjax.SchrodingerND.")
    low, high = (number("domain", end, expected, ok) for end in pair("domain", domain))
    a, b = freeze((low, high))
    if not traced(a, b) and not a < b:
        raise ValueError(f"domain must be (a, b) with a < b, got ({float(a)!r}, {float(b)!r}).")
    return low, high


def function(name: str, value: Any) -> Callable[..., Any]:
    if not callable(value):
        raise TypeError(f"{name} must be a function, got {value!r}.")
    return value


def optimizer(value: Any) -> Any:
    if not (hasattr(value, "init") and hasattr(value, "update")):
        raise TypeError(f"optimizer must be an optax optimizer, such as optax.adam(1e-2), got {value!r}.")
    return value


def points(x: Any) -> Array:
    """Positions of any shape, as floats."""
    array = jax.numpy.asarray(x) if traced(x) else np.asarray(x)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"x must hold real numbers, got dtype {array.dtype}.")
    return array.astype(float)


def per_axis(name: str, value: Any, dims: int) -> list[Any]:
    """One value for all axes, or one for each, as a list. The values themselves are not checked."""
    if not is_array(value):
        return [value] * dims
    if len(value) != dims:
        raise ValueError(f"{name} must be one value, or one for each of the {dims} axes, got {value!r}.")
    return list(value if traced(value) or isinstance(value, list | tuple) else np.asarray(value))

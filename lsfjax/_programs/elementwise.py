"""JAX's elementwise primitives in NumPy, with XLA's results where the two differ."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special
from jax import lax

from .listing import Step


def _multiply(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """A complex infinity stays one. NumPy can make both its parts NaN, and then no division brings it back to 0."""
    product = a * b
    if product.dtype.kind != "c" or np.isfinite(product).all():
        return product
    is_infinite = (np.isinf(a) & (np.abs(b) > 0)) | (np.isinf(b) & (np.abs(a) > 0))
    return np.where(is_infinite & ~np.isinf(product), np.inf, product)


def _divide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """A finite number over a complex infinity is 0, as in XLA."""
    ratio = np.divide(a, b)
    if ratio.dtype.kind != "c" or np.isfinite(ratio).all():
        return ratio
    return np.where(np.isinf(b) & np.isfinite(a), 0, ratio)


def _rsqrt(x: np.ndarray) -> np.ndarray:
    return _divide(np.ones(()), np.sqrt(x))


def _logistic(x: np.ndarray) -> np.ndarray:
    return _divide(np.ones(()), 1 + np.exp(-x)) if np.iscomplexobj(x) else scipy.special.expit(x)


def _complex(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """Multiplying by 1j would turn an infinite part into NaN."""
    z = np.empty(np.broadcast_shapes(np.shape(real), np.shape(imaginary)), complex)
    z.real, z.imag = real, imaginary
    return z


def _integer_power(x: np.ndarray, y: int) -> np.ndarray:
    """By squaring, as XLA does. NumPy's general power is twenty times slower."""
    if y < 0:
        return _divide(np.ones((), x.dtype), _integer_power(x, -y))
    if y < 2:
        return x if y else np.ones_like(x)
    even_part = _integer_power(_multiply(x, x), y // 2)
    return _multiply(even_part, x) if y % 2 else even_part


def _same(x: np.ndarray) -> np.ndarray:
    return x


def _selected(which: np.ndarray, first: np.ndarray, *others: np.ndarray) -> np.ndarray:
    for index, other in enumerate(others, 1):
        first = np.where(which if which.dtype == bool else which >= index, other, first)
    return first


def _sorts_before(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """NaN comes last. JAX has given all zeros and all NaNs one sign beforehand."""
    return (a < b) | (np.isnan(b) & ~np.isnan(a))


def _remainder(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    remainder = np.fmod(a, b)
    return np.where(b == 0, a, remainder) if remainder.dtype.kind in "iu" else remainder


def _whole_quotient(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """It rounds towards zero, where NumPy rounds down."""
    return np.where(b == 0, np.invert(np.zeros_like(a)), (a - np.fmod(a, b)) // b)


def _truncated(x: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """NaN becomes 0, and what lies out of range becomes the nearest whole number in it."""
    least, most, x = np.iinfo(dtype).min, np.iinfo(dtype).max, np.real(x)
    inside = np.where((x > least) & (x < most), x, 0).astype(dtype)
    return np.where(x >= most, dtype.type(most), np.where(x <= least, dtype.type(least), inside))


_SAME_NAME = (
    "abs add cbrt ceil conj cos cosh exp exp2 expm1 floor imag log log1p real sign sin sinh sqrt square tan tanh"
)
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    **{name: getattr(np, name) for name in ("acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh", "pow")},
    **{"add_any": np.add, "sub": np.subtract, "mul": _multiply, "div": _divide, "neg": np.negative},
    **{"rem": _remainder, "max": np.maximum, "min": np.minimum, "is_finite": np.isfinite},
    **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
    **{"eq": np.equal, "ne": np.not_equal, "and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert},
    **{"erf": scipy.special.erf, "erfc": scipy.special.erfc, "logistic": _logistic},
    **{"convert_element_type": _same, "copy": _same, "stop_gradient": _same},
    **{"xor": np.bitwise_xor, "nextafter": np.nextafter, "lgamma": scipy.special.gammaln},
    "lt_to": _sorts_before,
    "le_to": lambda a, b: ~_sorts_before(b, a),
    "complex": _complex,
    "rsqrt": _rsqrt,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "select_n": _selected,
    "integer_pow": _integer_power,
}


def function_of(step: Step) -> Callable[..., Any] | None:
    """The step as a function of its operands, which broadcast. Its result has yet to be cast to the step's type."""
    if step.name == "round":
        return np.rint if step.equation.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN else None
    if step.name not in ELEMENTWISE or not isinstance(step.result.dtype, np.dtype):
        return None
    if step.name == "integer_pow":
        return functools.partial(_integer_power, y=step.equation.params["y"])
    if step.result.dtype.kind in "iu" and step.name in ("div", "pow", "convert_element_type"):
        whole = step.equation.invars[0].aval.dtype.kind in "biu"
        to_whole = _same if whole else functools.partial(_truncated, dtype=step.result.dtype)
        return {"div": _whole_quotient, "pow": None, "convert_element_type": to_whole}[step.name]
    if step.name == "convert_element_type" and step.result.dtype.kind == "f":
        return np.real
    return ELEMENTWISE[step.name]

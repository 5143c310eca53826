"""A function that JAX cannot trace: one written with NumPy, SciPy or `math`, or with a Python `if`."""

import contextlib
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lsfjax._base.arrays import Array, freeze, real_dtype, traced

from .kinds import Kinds

TRACING_ERRORS = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)
_UNDEFINED = (ArithmeticError, ValueError)  # what `math` and SciPy raise where NumPy gives NaN or inf
_SPOT_CHECKS = 7  # points at which a call on a whole array is compared with a call on one number
_AGREEMENT = 1e-9
_PROBES = (1.0, 0.9, 1.1, -1.0, 10.0)  # times a point near which the function should be defined


def rewrite_error(name: str) -> TypeError:
    return TypeError(
        f"To be differentiated, batched, compiled or fitted, {name} must be written with jax.numpy: use jax.numpy "
        "in place of numpy and math, jax.scipy in place of scipy, and jax.numpy.where in place of `if`."
    )


@jax.tree_util.register_static
class Opaque:
    """It is called on whole arrays if that gives the same as one point at a time, which is a hundred times slower.

    A point at which it raises an arithmetic error is NaN. The solver treats that as it does an overflow in JAX:
    harmless where the states have died out or the tail has levelled off, and an error elsewhere.
    """

    reverse_only = has_slope = False
    degree = math.inf

    def __init__(
        self, name: str, function: Callable[[Any], Any], point: tuple[int, ...], kinds: Kinds, near: Any
    ) -> None:
        self.name, self.point, self._function, self._kinds = name, point, function, kinds
        self._takes_arrays = True
        self.complaint = ""  # the last error that it raised
        self.why_not_continued = ""
        example = self._example(freeze(near)) if any(kinds) and not traced(freeze(near)) else np.zeros(())
        self.shape = example.shape if (kinds.matrix and example.ndim == 2) or (kinds.row and example.size > 1) else ()
        self.is_complex = np.iscomplexobj(example)
        kinds.require(name, self.shape, self.is_complex)

    def _example(self, near: Any) -> np.ndarray:
        for factor in _PROBES:
            with contextlib.suppress(Exception), np.errstate(all="ignore"):  # a true mistake comes again later
                return np.asarray(self._call_on(factor * (near + np.zeros(self.point))[()]))
        return np.zeros(())

    def __call__(self, x: Array) -> np.ndarray:
        if traced(x):
            raise rewrite_error(self.name)
        flat = np.array(x, float).reshape(-1, *self.point)
        with np.errstate(all="ignore"):
            values = self._all_at_once(flat) if self._takes_arrays else None
            values = np.array([self._at(point) for point in flat]) if values is None else values
        values = values.astype(complex) if self.is_complex else values
        return values.reshape(np.shape(x)[: np.ndim(x) - len(self.point)] + self.shape)

    def continued(self, z: np.ndarray) -> np.ndarray:
        """What it gives for complex numbers, or NaN if it takes none. The caller must check that this is analytic."""
        on_axis = z.imag == 0
        values = np.full(z.shape + self.shape, np.nan, complex)
        values[on_axis] = self(z.real[on_axis]) if on_axis.any() else 0.0
        with contextlib.suppress(Exception), warnings.catch_warnings(action="error"), np.errstate(all="ignore"):
            try:
                values[~on_axis] = np.moveaxis(np.asarray(self._function(z[~on_axis])), -1, 0)
            except (TypeError, ValueError):
                values[~on_axis] = [self._function(point) for point in z[~on_axis]]
            return values
        self.why_not_continued = f"The code of {self.name} takes no complex numbers: write it with jax.numpy or NumPy."
        return values

    def frozen(self, x: Array) -> np.ndarray:
        return self(freeze(x))

    def without_derivatives(self) -> "Opaque":
        return self

    def misrounded(self, x: np.ndarray, dice: np.random.Generator) -> np.ndarray:
        """Its steps cannot be reached, so its rounding changes only with x."""
        return self(x)

    def overflows(self, x: float) -> int:
        events: list[str] = []
        try:
            with np.errstate(all="ignore", over="call", call=lambda kind, _: events.append(kind)):
                return self._may_hide_overflow(self._call_on(np.float64(x))) + len(events)
        except _UNDEFINED as error:
            return isinstance(error, OverflowError) + len(events)

    @staticmethod
    def _may_hide_overflow(value: Any) -> bool:
        """JAX's own functions give no sign of it."""
        return isinstance(value, jax.Array) and bool(np.isnan(value).any())

    def _all_at_once(self, x: np.ndarray) -> np.ndarray | None:
        try:
            values = np.asarray(self._function(x.T.copy()))
        except Exception:  # whatever it was, a call on one number will show it again if it matters
            return None
        if values.shape != (*self.shape, len(x)) or values.dtype.kind not in "biufc" or not len(x):
            return None
        values = np.moveaxis(values, -1, 0).astype(np.result_type(values, float))
        spots = np.linspace(0, len(x) - 1, _SPOT_CHECKS).astype(int)
        singly = np.array([self._at(point) for point in x[spots]])
        agreement = max(_AGREEMENT, 100 * float(np.finfo(real_dtype()).eps))
        self._takes_arrays = np.allclose(singly, values[spots], rtol=agreement, atol=0, equal_nan=True)
        return values if self._takes_arrays else None

    def _call_on(self, x: Any) -> Any:
        try:
            return self._function(x)
        except TRACING_ERRORS as error:
            raise rewrite_error(self.name) from error
        except (TypeError, IndexError) as error:  # it may be written for arrays only
            try:
                return self._function(np.array([x]).T)
            except (TypeError, IndexError):
                raise error from None

    def _at(self, x: Any) -> Any:
        try:
            value = self._call_on(x)
        except _UNDEFINED as error:
            self.complaint = f"{self.name} raised {error!r}."
            return np.full(self.shape, np.nan)
        return value if isinstance(value, float) and not self.shape else self._as_numbers(value)

    def _as_numbers(self, value: Any) -> Any:
        if traced(value):
            raise rewrite_error(self.name)
        array = np.asarray(value)
        if array.size != math.prod(self.shape):
            self._kinds.require(self.name, array.shape, False)
            raise ValueError(f"{self.name} must have the same shape everywhere, got {self.shape} and {array.shape}.")
        if np.iscomplexobj(array):
            self._kinds.require(self.name, self.shape, True)
        elif isinstance(array.flat[0], str) or not hasattr(array.flat[0], "__float__"):
            raise TypeError(f"{self.name} must return one real number, got {type(value).__name__}.")
        return array.astype(complex if np.iscomplexobj(array) else float).reshape(self.shape)

"""Run the solver's own arithmetic in JAX's standard modes, whatever the caller has switched on."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import TypeVar

import jax
import numpy as np

T = TypeVar("T")


@contextlib.contextmanager
def standard_modes() -> Iterator[None]:
    """A context, or when called, a decorator. The settings belong to one thread.

    The solver samples potentials far out, where NaN and overflow are expected, and judges them itself. Its steps
    tell traced from known values, which they could not do with `jit` disabled.
    """
    with (
        np.errstate(all="ignore"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.default_matmul_precision("highest"),  # a GPU would round float32 products to 10 bits
    ):
        yield


@contextlib.contextmanager
def setting(switch: contextvars.ContextVar[T], value: T) -> Iterator[None]:
    """Give one of the package's own switches this value, in this thread."""
    earlier = switch.set(value)
    try:
        yield
    finally:
        switch.reset(earlier)

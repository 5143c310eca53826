"""How a solve reports that it failed, or that it missed its tolerance."""

import contextlib
import contextvars
import enum
import functools
import importlib
import os
import sys
import warnings
from types import ModuleType

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from .arrays import Array, freeze, namespace, traced


class Status(enum.IntEnum):
    """Why a solve failed. `Status(int(spectrum.status)).message` names the remedy."""

    OK = 0
    INVALID_INPUT = 1
    NO_PMS_MINIMUM = 2
    NOT_FINITE = 3
    NO_WELL = 4
    UNBOUNDED = 5
    SINGULAR = 6
    ILL_CONDITIONED = 7

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "The solve succeeded.",
    Status.INVALID_INPUT: (
        "An input is out of range. Check that mass, hbar, L and p are positive and w is not negative, that the "
        "domain and its breakpoints are in order, that the box lies inside the domain, and that levels < N <= max_N."
    ),
    Status.NO_PMS_MINIMUM: (
        "The trace has no minimum in L, so there is no PMS length. That happens when the potential levels "
        "off or falls, or when the box meets the end of the domain first. Leave out N, pass L='auto' or a "
        "number, or take the length from a rising substitute made with lsfjax.taylor."
    ),
    Status.NOT_FINITE: (
        "The potential or another coefficient is NaN or infinite on the mesh. Set `domain` to the interval "
        "on which it is defined, and on one axis list singular points in `breakpoints`."
    ),
    Status.NO_WELL: (
        "No well was found to fit a box to. Pass `center` near the well, pass a number for L, or leave out N."
    ),
    Status.UNBOUNDED: (
        "The spectrum is not bounded below, so there is no lowest level. Check the signs in the potential, "
        "or set `domain` to leave out the region where it falls. In one dimension, lsfjax.resonances finds the states "
        "that leak into that region."
    ),
    Status.SINGULAR: (
        "The boundary-value problem is singular: the equation with f = 0 has a solution that vanishes at "
        "both ends. Change the coefficients or the domain."
    ),
    Status.ILL_CONDITIONED: (
        "Rounding swamps the matrix of an element: two breakpoints or deltas all but coincide, or the coefficients "
        "change by too many decades within it. Merge those points, solve without `mesh` or with a larger max_N, or "
        "set `domain` to leave out a singularity that the states avoid."
    ),
}


class SolveError(RuntimeError):
    """A numerical failure in an ordinary call. `status` says which."""

    def __init__(self, status: Status, detail: str = "") -> None:
        super().__init__(status, detail)
        self.status = status
        self.detail = detail

    def __str__(self) -> str:
        return f"{self.detail} {self.status.message}".lstrip()


class ConvergenceWarning(UserWarning):
    """A result was returned, but some of it is less certain than was asked for."""


def first_failure(earlier: Array, later: Array) -> Array:
    xp = namespace(earlier, later)
    return xp.where(earlier != 0, earlier, later).astype(xp.int32)


def flag(ok: Array, status: Status, earlier: Array = 0) -> Array:
    """The `earlier` status if it is a failure, else `status` unless `ok`."""
    return first_failure(earlier, namespace(ok).where(ok, 0, int(status)))


def raise_if_known(status: Array) -> None:
    status = freeze(status)
    if not traced(status) and status != 0:
        raise SolveError(Status(int(status)))


def nan_unless_ok(status: Array, value: Array) -> Array:
    """Raise for a known failure. A traced one turns `value` into NaN, and its derivative too."""
    raise_if_known(status)
    return value * namespace(status).where(status == 0, 1.0, float("nan")) if traced(status) else value


@jax.custom_jvp
def failing_with(status: Array, value: Array, inputs: list[Array]) -> Array:
    """`value`. On a failure its derivative in each of the `inputs` is NaN, even where no path leads there any more."""
    return value


@functools.partial(failing_with.defjvp, symbolic_zeros=True)
def _failing_with_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (status, value, _), (_, change, changes) = primals, tangents
    change = jnp.zeros_like(value) if isinstance(change, SymbolicZero) else change
    moving = sum(part.sum() for part in changes if not isinstance(part, SymbolicZero))
    return failing_with(*primals), change + jnp.where(status == 0, 0.0, jnp.nan) * moving


muted = contextvars.ContextVar("muted", default=False)
"""Whether `warn` keeps quiet, for a caller that sums up by itself."""


def warn(message: str) -> None:
    """Issue a `ConvergenceWarning` that points at the first caller outside this package."""
    if muted.get():
        return
    package, frame, level = os.path.dirname(os.path.dirname(__file__)) + os.sep, sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith((package, contextlib.__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ConvergenceWarning, stacklevel=level)


def import_extra(module: str, *requirements: str) -> ModuleType:
    """An optional module. `requirements` are what pip must install for the feature, if more than this module."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        command = " ".join(["pip install", *(requirements or [package])])
        raise ImportError(f"This needs {package}. Install it with `{command}`.") from error

"""Functions on an interval as sums of basis functions, and `interpolate`, which makes one from samples."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lsfjax import basis as _basis
from lsfjax._assemble.galerkin import Galerkin
from lsfjax._axes import sincs, sines
from lsfjax._base import checks
from lsfjax._base.arrays import Array, eps, freeze, in_blocks, namespace, record, static, to_jax
from lsfjax._base.errors import Status, flag, nan_unless_ok
from lsfjax._base.modes import standard_modes
from lsfjax._problem.functions import pointwise
from lsfjax._programs import staged


@record
class Cardinals:
    """N - 1 cardinal functions on an interval: little sinc ones, or conformal sinc ones with step h."""

    low: Array
    high: Array
    h: Array | None
    N: int = static()
    basis: str = static()

    @classmethod
    def of(cls, domain: Any, N: Any, basis: str, h: Any) -> "Cardinals":
        if checks.choice("basis", basis, ["lsf", "conformal"]) == "lsf" and h is not None:
            raise ValueError(f"h belongs to basis='conformal': the little sinc grid is fixed by N. Got h={h}.")
        h = None if h is None else checks.positive("h", h)
        return cls(*checks.interval(domain), h, checks.integer("N", N, 2, checks.MAX_N), basis)

    @property
    def x(self) -> Array:
        domain = self.low, self.high
        return _basis.grid(self.N, domain) if self.basis == "lsf" else _basis.conformal_grid(self.N, domain, self.h)

    def derivative(self, order: int) -> Array:
        if self.basis == "lsf":
            return _basis.little_sinc_matrix(self.N, (self.low, self.high), order)
        return _basis.conformal_matrix(self.N, (self.low, self.high), order, self.h)

    def evaluate(self, values: Array, x: Array) -> Array:
        xp, low, high = namespace(self, values, x), self.low, self.high
        coefficients = math.sqrt(2 / self.N) * sines.transform(xp, self.N, self.N) @ values

        def at(x: Array) -> Array:
            if self.basis == "lsf":
                return sines.series(xp, coefficients, np.pi * (x - low) / (high - low))
            return sincs.conformal(x, sincs.conformal_step(self.N, self.h), low, high, N=self.N).T @ values

        return in_blocks(at, x, 2**22 // self.N, xp)


@record
class Expansion:
    """A function on an interval: call it on points of any shape. Outside the interval it gives NaN.

    It is an immutable pytree, differentiable in x and in all that it was made from.
    """

    status: jax.Array
    """0, or the `Status` that says why it is NaN."""
    _space: Cardinals | Galerkin
    _coefficients: Array
    _domain: Array
    _ends: Array  # the basis functions vanish at the ends, so a straight line carries these values

    def __call__(self, x: Array) -> jax.Array:
        if np.ndim(self.status):
            return jax.vmap(lambda member: member(x))(self)
        return to_jax(_evaluate(self, checks.points(x)))

    def __repr__(self) -> str:
        return f"Expansion(domain={self._domain}, status={self.status})"


def unless_failed(expansion: Expansion, status: Array) -> Expansion:
    """Raise for a known failure. A traced one gives an expansion that is NaN everywhere."""
    return dataclasses.replace(expansion, status=status, _coefficients=nan_unless_ok(status, expansion._coefficients))


def line(domain: Array, ends: Array, x: Array) -> Array:
    return ends[0] + (ends[1] - ends[0]) * (x - domain[0]) / (domain[1] - domain[0])


@staged
def _evaluate(expansion: Expansion, x: Array) -> Array:
    xp, (low, high), flat = namespace(x), expansion._domain, x.ravel()
    slack = 4 * eps() * xp.abs(expansion._domain).max()
    values = expansion._space.evaluate(expansion._coefficients[:, None], flat).ravel()
    values = values + line(expansion._domain, expansion._ends, flat)
    return xp.where((flat < low - slack) | (flat > high + slack), np.nan, values).reshape(x.shape)


def as_vector(*numbers: Array) -> Array:
    return namespace(numbers).asarray(numbers, dtype=float)


@standard_modes()
def interpolate(
    f: Callable[[Array], Array], domain: tuple[Array, Array], N: int, *, basis: str = "lsf", h: Array | None = None
) -> Expansion:
    """The function that agrees with f at the N - 1 points of a grid and at the ends of `domain`.

    `basis` is "lsf", on the uniform grid, or "conformal", with step `h` (by default pi / sqrt(N)). An end at
    which f is NaN, as x log x is at 0, counts as zero.

    >>> float(interpolate(jnp.sin, (0.0, jnp.pi), 8)(jnp.pi / 6).round(12))
    0.5
    """
    grid, sample = Cardinals.of(domain, N, basis, h), pointwise("f", checks.function("f", f))
    limits, x = as_vector(grid.low, grid.high), grid.x
    # An undefined end is not evaluated, or its NaN would return through a derivative.
    at_ends = sample.frozen(freeze(limits))
    defined = ~namespace(at_ends).isnan(at_ends)
    ends = sample(namespace(limits, defined).where(defined, limits, limits.mean()))
    ends, values, status = _without_line(limits, ends, defined, x, sample(x))
    return to_jax(unless_failed(Expansion(status, grid, values, limits, ends), status))


@staged
def _without_line(domain: Array, ends: Array, defined: Array, x: Array, values: Array) -> tuple:
    xp = namespace(values)
    ends = xp.where(defined, ends, 0.0)
    values = values - line(domain, ends, x)
    return ends, values, flag(xp.all(xp.isfinite(values)), Status.NOT_FINITE)

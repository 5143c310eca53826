"""The trace of the Hamiltonian, and the length at which it is least sensitive."""

import copy
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from lsfjax._base.arrays import Array, eps, freeze, namespace, per_device, single_precision, staged, traced, while_loop
from lsfjax._base.errors import Status, flag
from lsfjax._discrete.uniform.points import fractions
from lsfjax._problem.equation import Equation

from .placement import Placement

# A minimum must stay the lowest over this many doublings of L. The trace of a shallow well may dip once,
# then rise and sink to its asymptote; that dip says nothing about the best box.
_LOOK_AHEAD = 10
_MOST_STEPS = 64
DIFFERENCE_STEP = 1e-2  # of a mesh spacing, for a potential that JAX cannot differentiate
_DIFFERENCE_PRECISION = 1e-9  # of the root, then


def mean_curvature(N: Array, basis: str) -> Array:
    """The mean diagonal entry of minus the second derivative, in units of 1 / L^2."""
    return np.pi**2 * N * (2 * N - 1) / 24 if basis == "lsf" else np.pi**2 * N * N / 12


def potential_weight(N: Array, modified: bool) -> Array:
    return 1 - (N - 2) / (2 * N) if modified else 1.0


def doublings() -> np.ndarray:
    """log L at every scale."""
    most = 40 if single_precision() else 80
    return math.log(2) * np.arange(-most, most + 1)


class Trace:
    """The trace for each channel, as a function of s = log L. It is a sum of one term a point, and needs no matrix."""

    def __init__(
        self, equation: Equation, place: Placement, size: int, traced_N: Array | None, modified: bool, basis: str
    ) -> None:
        N = size if traced_N is None else traced_N
        self._curvature, self._weight = mean_curvature(N, basis), potential_weight(N, modified)
        self.equation, self.place = equation.averaged(), place
        self._u, self.real = fractions(traced_N, size) + place.side, np.arange(1, size) < N

    def without_derivatives(self) -> "Trace":
        frozen = copy.copy(self)
        frozen.equation, frozen.place = self.equation.without_derivatives(), freeze(self.place)
        return frozen

    def _terms(self, s: Array) -> tuple[Array, Array, Array]:
        """L, the kinetic term, and the points' distances from the anchor, which lie along a new last axis."""
        L = namespace(s).exp(s)[..., None]
        offsets = L * self._u.reshape(*[1] * np.ndim(s), -1)
        return L, self.equation.stiffness * self._curvature / L / L, offsets

    def __call__(self, s: Array) -> Array:
        _, kinetic, offsets = self._terms(s)
        return _masked_sum(kinetic + self._weight * self.equation(self.place.anchor + offsets).q, self.real)

    def sweep(self, s: Array) -> Array:
        """The trace at many lengths. Compiled code takes one point at a time, which keeps a batch in the cache."""
        if not traced(self.equation, self.place, self._u, s):
            return self(s)
        L = jnp.exp(s)

        def add(total: Array, point: tuple[Array, Array]) -> tuple[Array, None]:
            u, real = point
            return total + jnp.where(real, self.equation(self.place.anchor + L * u).q, 0.0), None

        potential = lax.scan(add, per_device(jnp.zeros_like(L)), (self._u, self.real))[0]
        return self.real.sum() * self.equation.stiffness * self._curvature / L / L + self._weight * potential

    def slopes(self, s: Array) -> Array:
        """Each point's share of the slope."""
        L, kinetic, offsets = self._terms(s)
        force = self.equation.slopes(self.place.anchor + offsets, DIFFERENCE_STEP * L / len(self._u)).q
        return -2 * kinetic + self._weight * force * offsets

    def slope(self, s: Array) -> Array:
        """The PMS condition: the derivative of the trace in s, with that of the potential by autodiff."""
        return _masked_sum(self.slopes(s), self.real)


@staged
def _masked_sum(values: Array, mask: Array) -> Array:
    return namespace(values).where(mask.reshape(*[1] * (values.ndim - 1), -1), values, 0.0).sum(axis=-1)


def pms_length(trace: Trace) -> tuple[Array, Array]:
    """L and a status. L has the derivatives that the implicit function theorem gives it."""
    frozen = trace.without_derivatives()
    with np.errstate(all="ignore"):
        limit = namespace(frozen.place).log(frozen.place.longest)
        s = doublings()
        low, high, status = first_minimum(s, frozen.sweep(namespace(limit).minimum(s, limit)), limit)
        # A finer look first, so that the root is the deepest one where the potential oscillates.
        s = low + (high - low) * np.linspace(0, 1, 25)
        root, status = _newton(frozen, *_around_least(s, frozen.sweep(s)), limit, status)
    if traced(freeze(status)) or (status == 0 and traced(trace.equation, trace.place)):
        root = lax.custom_root(trace.slope, root, lambda _, found: found, lambda g, y: y / g(jnp.ones_like(y)))
    return namespace(root).exp(root), status


@staged
def first_minimum(s: Array, values: Array, limit: Array) -> tuple[Array, Array, Array]:
    """The `doublings` on each side of it, and a status."""
    xp, count = namespace(values), len(s) - _LOOK_AHEAD
    defined = ~xp.isnan(values)
    # The first length past the limit stands for the limit itself.
    values = xp.where(defined & (s < limit + (s[1] - s[0])), values, np.inf)
    later = xp.stack([values[step : step + count] for step in range(1, _LOOK_AHEAD + 1)]).min(axis=0)
    rises = later - values[:count] > 64 * eps() * xp.abs(values[:count])
    index = xp.argmax(rises)
    found = xp.any(rises) & (index > 0)
    status = flag(found, Status.NO_PMS_MINIMUM, flag(found | xp.all(defined[:count]), Status.NOT_FINITE))
    index = xp.where(found, index, count // 2)
    return s[index - 1], xp.minimum(s[index + 1], limit), status


@staged
def _around_least(s: Array, values: Array) -> tuple[Array, Array]:
    xp = namespace(values)
    index = xp.clip(xp.argmin(xp.where(xp.isnan(values), np.inf, values)), 1, len(s) - 2)
    return s[index - 1], s[index + 1]


class _Newton(NamedTuple):
    s: Array
    low: Array  # the root lies between these two
    high: Array
    error: Array  # about the square of a Newton step, or all of a bisection
    steps: Array


def _newton(trace: Trace, low: Array, high: Array, limit: Array, status: Array) -> tuple[Array, Array]:
    """Newton's method on the slope, falling back on bisection where it would leave the bracket."""
    nudge, precision = eps() ** 0.5, max(4 * eps(), _DIFFERENCE_PRECISION * (not trace.equation.has_slopes))

    def improve(state: _Newton) -> _Newton:
        return _newton_step(state, trace.slope(state.s - np.array([0, nudge])), nudge)

    def unfinished(state: _Newton) -> Array:
        return (state.error > precision * (1 + abs(state.s))) & (state.steps < _MOST_STEPS)

    root = while_loop(unfinished, improve, _Newton((low + high) / 2, low, high, high - low, 0 * low)).s
    after = namespace(root, limit).minimum(root + eps() ** 0.25, limit)
    return root, _verify(trace.slopes(after), trace.real, status)


@staged
def _verify(slopes: Array, real: Array, status: Array) -> Array:
    """Judge the root by each point's slope just after it."""
    xp = namespace(slopes)
    rise = _masked_sum(slopes, real)
    # Where the potential levels off, the trace also dips whenever a single inner point crosses the well.
    pull = xp.where(real, xp.abs(slopes - slopes[0]), 0.0)
    level = xp.abs(slopes[-1] - slopes[0]) + pull[xp.minimum(1, len(slopes) - 1)] < 1e-3 * pull.max()
    accident = level & ((pull > 0.1 * pull.max()).sum() <= 2)
    return flag((rise > 0) & ~accident, Status.NO_PMS_MINIMUM, flag(~xp.isnan(rise), Status.NOT_FINITE, status))


@staged
def _newton_step(state: _Newton, slopes: Array, nudge: Array) -> _Newton:
    xp, (s, low, high, _, steps) = namespace(slopes), state
    low, high = xp.where(slopes[0] < 0, s, low), xp.where(slopes[0] < 0, high, s)
    new = s - slopes[0] * nudge / (slopes[0] - slopes[1])
    bracketed = (new >= low) & (new <= high)
    new = xp.where(bracketed, new, (low + high) / 2)
    move = xp.abs(new - s)
    return _Newton(new, low, high, xp.where(bracketed, move * xp.minimum(10 * (move + nudge), 1.0), move), steps + 1)

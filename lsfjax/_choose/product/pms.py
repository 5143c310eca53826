"""The trace on a product mesh, which is still one term a point, and the lengths at which it is least sensitive."""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lsfjax._base.arrays import Array, eps, freeze, namespace, over_rows, traced, while_loop
from lsfjax._base.errors import Status, first_failure, flag
from lsfjax._choose.pms import DIFFERENCE_STEP, doublings, first_minimum, mean_curvature, potential_weight
from lsfjax._discrete.product.axis import Axis, lattice

from .boxes import Boxes

_SWEEP_POINTS = {2: 24, 3: 8, 4: 6}  # an axis, for the mean of the potential while the scale is sought
_CYCLES = 2  # of sweeps along each axis in turn
_LONGEST_STEP, _MOST_STEPS = 0.3, 60  # of Newton's method, in log L


class ProductTrace:
    """The mean diagonal entry of the Hamiltonian, as a function of s = log L, which has one entry an axis."""

    def __init__(self, boxes: Boxes, modified: bool, basis: str) -> None:
        equation, sizes, rings = boxes.equation, np.array(boxes.sizes), boxes.equation.rings
        anchors = [place.anchor for place in boxes.places]
        self.equation, self.anchors, self.longest = (
            equation,
            namespace(anchors).asarray(anchors, dtype=float),
            boxes.longest,
        )
        weights = np.where(rings, 1.0, potential_weight(sizes, modified))
        self._weight = weights[~rings].mean() if (~rings).any() else 1.0
        curvatures = [
            (np.pi / 2) ** 2 * Axis(axis.knots, axis.bloch_k, N, True).kinetic()[0, 0].real
            if axis.wrap
            else mean_curvature(N, basis)
            for axis, N in zip(equation.geometry, boxes.sizes, strict=True)
        ]
        # Each axis keeps the balance that the paper's modification gives it alone.
        self._kinetic = (
            equation.stiffness
            * namespace(curvatures).asarray(curvatures)
            * np.where(rings, 1.0, self._weight / weights)
        )
        self._sides = [place.side for place in boxes.places]
        self._u = [2 * np.arange(not ring, N) / N - 1 for N, ring in zip(sizes, rings, strict=True)]

    def without_derivatives(self) -> "ProductTrace":
        frozen = copy.copy(self)
        frozen.equation = self.equation.without_derivatives()
        frozen.anchors, frozen.longest, frozen._kinetic = freeze((self.anchors, self.longest, self._kinetic))
        return frozen

    def coarse(self) -> "ProductTrace":
        """With the potential's mean taken on a few points."""
        few, count = copy.copy(self), _SWEEP_POINTS[len(self._u)]
        few._u = [u if len(u) <= count else (2 * np.arange(count) + 1) / count - 1 for u in self._u]
        return few

    def _offsets(self, s: Array) -> Array:
        unit = lattice([u + side for u, side in zip(self._u, self._sides, strict=True)]).reshape(-1, len(self._u))
        return namespace(s).exp(s)[..., None, :] * unit

    def _kinetic_terms(self, s: Array) -> Array:
        L = namespace(s).exp(s)
        return self._kinetic / L / L

    def __call__(self, s: Array) -> Array:
        potential = self.equation.mean(self.anchors + self._offsets(s)).mean(axis=-1)
        return self._kinetic_terms(s).sum(axis=-1) + self._weight * potential

    def slope(self, s: Array) -> Array:
        """The PMS conditions, with the potential's gradient by autodiff. Each is relative to its kinetic term."""
        offsets, steps = self._offsets(s), DIFFERENCE_STEP * namespace(s).exp(s) / np.array([len(u) for u in self._u])
        virial = (self.equation.mean_slopes(self.anchors + offsets, steps) * offsets).mean(axis=0)
        return self._weight * virial / self._kinetic_terms(s) - 2

    @property
    def natural(self) -> Array:
        """Lengths that give each axis the same kinetic energy."""
        half_logs = namespace(self._kinetic).log(self._kinetic) / 2
        return half_logs - half_logs.mean()


def pms_lengths(trace: ProductTrace, given: list[Array | None]) -> tuple[Array, Array]:
    """The lengths and a status. Those that are `given` stay, and one that would cross the domain's end stops there."""
    limits = [trace.longest[index] if L is None else L for index, L in enumerate(given)]
    limit = namespace(limits).log(namespace(limits).asarray(limits, dtype=float))
    free = np.array([L is None for L in given]) & ~trace.equation.rings
    if not free.any():
        return namespace(limits).asarray(limits, dtype=float), 0
    frozen, known = trace.without_derivatives(), freeze(limit)
    with np.errstate(all="ignore"):
        start, status = _swept(frozen.coarse(), known, free)
        root, held, status = _newton(frozen, start, known, free, status)
    if traced(freeze(status)) or (status == 0 and traced(trace.equation, trace.anchors, limit)):
        bounded = jnp.where(held, limit, 0.0)

        def conditions(s: Array) -> Array:
            return jnp.where(held, s - bounded, trace.slope(s))

        root = lax.custom_root(conditions, root, lambda _, found: found, _solved_linear)
    return namespace(root).exp(root), status


def _swept(trace: ProductTrace, limit: Array, free: np.ndarray) -> tuple[Array, Array]:
    """A start within a factor of two: all lengths together at every scale, and then each alone."""
    ladder, xp = doublings(), namespace(trace.equation, trace.anchors, limit)

    def sweep(s: Array, moving: Array, end: Array) -> tuple[Array, Array]:
        def at(shift: Array) -> Array:
            return xp.where(free, xp.minimum(s + shift * moving, limit), limit)

        low, high, status = first_minimum(ladder, trace(at(ladder[:, None])), end)
        return at((low + high) / 2), status

    def one_axis(state: tuple) -> tuple:
        s, status, turn = state
        moving = xp.arange(len(free)) == xp.asarray(np.flatnonzero(free))[turn % free.sum()]
        s, failed = sweep(s, moving, xp.where(moving, limit - s, np.inf).min())
        return s, first_failure(status * (turn % free.sum() > 0), failed), turn + 1

    together = sweep(trace.natural, free, np.inf)[0]
    return while_loop(lambda state: state[2] < _CYCLES * free.sum(), one_axis, (together, np.int32(0), 0))[:2]


class _Newton(NamedTuple):
    s: Array
    held: Array  # the axes that are not free, or press against the end of the domain
    move: Array
    rising: Array  # whether each condition rises with its own length
    steps: Array


def _newton(trace: ProductTrace, s: Array, limit: Array, free: np.ndarray, status: Array) -> tuple[Array, Array, Array]:
    nudge, unit = eps() ** 0.4, np.eye(len(free))
    precision = eps() ** 0.8 if trace.equation.potential.has_slope else eps() ** 0.5

    def improve(state: _Newton) -> _Newton:
        slopes = over_rows(trace.slope, state.s - nudge * np.vstack([np.zeros(len(free)), unit]))
        xp, slope = namespace(slopes), slopes[0]
        held = ~free | ((state.s >= limit) & (slope < 0))
        # Far from the root, the logarithm of the virial is much more nearly linear in s.
        jacobian = xp.where(held[:, None], unit, (slope - slopes[1:]).T / nudge)
        residual = xp.where(held, 0.0, xp.where(slope > -2, (slope + 2) * xp.log1p(slope / 2), slope))
        rising = xp.all(xp.diag(jacobian) > 0)
        move = xp.where(
            rising, _inverse(jacobian) @ residual, _LONGEST_STEP * xp.sign(residual) / (1 + state.steps / 4)
        )
        move = move / xp.maximum(abs(move).max() / _LONGEST_STEP, 1.0)
        return _Newton(xp.minimum(state.s - move, limit), held, abs(move).max(), rising, state.steps + 1)

    def unfinished(state: _Newton) -> Array:
        return (state.move > precision * (1 + abs(state.s).max())) & (state.steps < _MOST_STEPS)

    found = while_loop(unfinished, improve, _Newton(s, ~free, np.float64(1), np.False_, 0))
    status = flag(~namespace(found).isnan(found.move), Status.NOT_FINITE, status)
    return found.s, found.held, flag(found.rising & (found.move < math.sqrt(precision)), Status.NO_PMS_MINIMUM, status)


def _solved_linear(linear: Callable[[Array], Array], right: Array) -> Array:
    return _inverse(jax.jacfwd(linear)(jnp.zeros(len(right)))) @ right


def _inverse(matrix: Array) -> Array:
    """By Gauss and Jordan's elimination, written out, since there are at most four rows."""
    identity = np.eye(len(matrix))
    rows = namespace(matrix).concatenate([matrix, identity], axis=1)
    for index, unit in enumerate(identity):
        rows = rows - (rows[:, index] - unit)[:, None] * (rows[index] / rows[index, index])[None]
    return rows[:, len(matrix) :]

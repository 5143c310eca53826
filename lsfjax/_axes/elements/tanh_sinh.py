"""The rule for elements whose coefficients are singular at their ends. It takes seven times the points of Gauss's.

The points are evenly spaced in a variable u, in which even a singular end is smooth. So a polynomial in u through
the nearest samples predicts the function between them, and oversampling shows what they have missed.
"""

import dataclasses
import math

import numpy as np

from lsfjax._axes import quadrature
from lsfjax._axes.quadrature import FROM_LEFT, HALVES, WEIGHTS
from lsfjax._base.arrays import Array, eps, namespace
from lsfjax._problem.coefficients import Coefficients
from lsfjax._programs import staged

from .rules import NARROWEST, NOISE, ElementRule, Unseen

_STENCIL = np.arange(-5, 7)  # These samples predict the cell from sample 0 to sample 1.
_CELLS = np.flatnonzero(np.diff(FROM_LEFT) / 2 > NARROWEST)  # These cells are wide enough to need oversampling.
_PARTS = math.ceil(np.diff(FROM_LEFT).max() / 2 / NARROWEST)
_WITHIN = (np.arange(_PARTS) + 0.5) / _PARTS
# The highest difference of a stencil, scaled to a hundred times the error of its prediction.
_UNCERTAINTY = np.array([(-1) ** k * math.comb(len(_STENCIL) - 1, k) for k in range(len(_STENCIL))]) / 32

# More elements are not oversampled, as their points lie far closer than a thousandth of the box.
_MOST_LOOKED_AT = 2**13
_MIDDLE = len(WEIGHTS) // 2
_POWER_PRECISION = 0.01  # Two measures of a pole's power must agree this well, and keep this far from 0 and -1.
_POWER_SAFETY = 30  # The power's error is taken as this many times the difference of those measures.
_UNEXPLAINED_SLIVER = 2.0  # Where no power law holds, this many times the gap before the first point is unknown.


def _lagrange(t: Array) -> Array:
    """The weights of `_STENCIL` at positions t, along a new last axis."""
    columns = [math.prod((t - other) / float(j - other) for other in _STENCIL.tolist() if other != j) for j in _STENCIL]
    return namespace(t).stack(columns, axis=-1)


_PREDICTION = _lagrange(_WITHIN).T


@dataclasses.dataclass(frozen=True)
class TanhSinh(ElementRule):
    from_left, weights, halves = FROM_LEFT, WEIGHTS, HALVES
    spare_degree = 32

    def corrections(self, edges: Array, x: Array, samples: Coefficients) -> tuple[Array, Array]:
        return _follow_poles(edges, x, samples)

    def oversampling_points(self, edges: Array, *, surveyed: bool = False) -> Array | None:
        return None if surveyed or len(edges) > _MOST_LOOKED_AT else _close_points(edges)

    def unseen(self, edges: Array, samples: Array, oversampled: Array, hard_walls: Array | None = None) -> Unseen:
        xp, stencils = namespace(samples, oversampled), samples[:, _CELLS[:, None] + _STENCIL[None, :]]
        departure = oversampled.reshape(len(oversampled), len(_CELLS), _PARTS) - stencils @ _PREDICTION
        # Whatever the samples themselves show is left to the rule's own check.
        uncertainty = xp.abs(stencils @ _UNCERTAINTY) + NOISE * eps() * xp.abs(stencils).max(axis=-1)
        departure = xp.where(xp.abs(departure) <= uncertainty[..., None], 0.0, departure)
        mean, deepest = xp.abs(departure).mean(axis=-1), xp.maximum(-departure, 0.0).max(axis=-1)
        return Unseen(_on_samples(mean), _on_samples(deepest))

    def interpolated(self, samples: Array, element: Array, from_left: Array, from_right: Array) -> Array:
        xp = namespace(samples, from_left)
        position = quadrature.position_of(from_left, from_right)
        cell = xp.clip(xp.floor(position), -_STENCIL[0], len(WEIGHTS) - 1 - _STENCIL[-1])
        stencils = xp.asarray(samples)[element[:, None], cell.astype(int)[:, None] + _STENCIL[None, :]]
        return (stencils * _lagrange(xp.clip(position - cell, 0.0, 1.0))).sum(axis=-1)


TANH_SINH = TanhSinh()


@staged
def _close_points(edges: Array) -> Array:
    from_left = quadrature.from_left_at(_CELLS[:, None] + _WITHIN[None, :]).ravel()
    return edges[:-1, None] + (edges[1:] - edges[:-1])[:, None] / 2 * from_left[None, :]


def _on_samples(by_cell: Array) -> Array:
    """Share each cell's value between its two samples, as a state may have a node at one."""
    padded = namespace(by_cell).pad(by_cell, ((0, 0), (_CELLS[0] + 1, len(WEIGHTS) - 1 - _CELLS[-1])))
    return (padded[:, 1:] + padded[:, :-1]) / 2


def _from_each_end(values: Array) -> Array:
    """The last axis as two: the element's end, and the points from that end inwards."""
    return namespace(values).stack([values[..., :_MIDDLE], values[..., :_MIDDLE:-1]], axis=-2)


def _power_law(distance: Array, f: Array) -> tuple[Array, Array]:
    """The power of the distance that f follows towards each end, and how far a second measure of it differs."""
    xp, inner = namespace(f), np.searchsorted(FROM_LEFT, [eps() ** 0.4, eps() ** 0.2])
    powers = xp.log(f[..., inner] / f[..., :1]) / xp.log(distance[..., inner] / distance[..., :1])[None]
    return powers[..., 0], xp.abs(powers[..., 0] - powers[..., 1])


@staged
def _follow_poles(edges: Array, x: Array, samples: Coefficients) -> tuple[Array, Array]:
    """Factors that undo the rounding of x beside an integrable pole, and the slivers that stay unaccounted for.

    Floats come no closer than 1e-16 to a pole at x = 1, which leaves out 1e-8 of the integral of a
    1 / sqrt(1 - x). So the power is measured on the samples, and carries them to where the points should be.
    Arrays have the axes (coefficient, element, end, point).
    """
    xp, half = namespace(x), (edges[1:] - edges[:-1])[:, None] / 2
    actual = xp.abs(_from_each_end(x) - xp.stack([edges[:-1], edges[1:]], axis=1)[:, :, None])
    intended = (half * FROM_LEFT[None, :_MIDDLE])[:, None, :]
    ratio = (intended / actual)[None]
    power, uncertainty = _power_law(actual, _from_each_end(xp.stack(samples)))
    diverges = power < -_POWER_PRECISION
    pole = diverges & (power > _POWER_PRECISION - 1) & (uncertainty < _POWER_PRECISION)

    factors = ratio ** xp.where(pole, power, 0.0)[..., None]
    left, right = factors[:, :, 0], factors[:, :, 1, ::-1]
    factors = xp.concatenate([left, xp.ones_like(left[..., :1]), right], axis=-1)

    # The power is uncertain, and the rule itself stops short of the end.
    left_out = (_POWER_SAFETY * uncertainty + ratio[..., 0] ** (1 + power)) / (1 + power) ** 2
    share = xp.where(pole, left_out * ratio[..., 0] ** -power, 0.0).max(axis=0)
    unexplained = xp.any(diverges & ~pole, axis=0) | ~xp.any(pole, axis=0)
    return factors, actual[..., 0] * xp.where(unexplained, _UNEXPLAINED_SLIVER, share)

"""What a function does between the quadrature points of an element.

The points are evenly spaced in a variable u, in which even a singular end is smooth. So a polynomial in u through
the nearest samples predicts the function between them, and a closer look shows what they have missed.
"""

import math
from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import Array, eps, namespace, staged
from lsfjax._discrete import quadrature
from lsfjax._discrete.quadrature import FROM_LEFT, WEIGHTS

_STENCIL = np.arange(-5, 7)  # the samples that predict the cell from sample 0 to sample 1
_NARROWEST = 1e-3  # of an element: no feature this wide slips through the closer look
_CELLS = np.flatnonzero(np.diff(FROM_LEFT) / 2 > _NARROWEST)  # those that need it
_PARTS = math.ceil(np.diff(FROM_LEFT).max() / 2 / _NARROWEST)
_WITHIN = (np.arange(_PARTS) + 0.5) / _PARTS
# The highest difference of a stencil, scaled to a hundred times the error of its prediction.
_UNCERTAINTY = np.array([(-1) ** k * math.comb(len(_STENCIL) - 1, k) for k in range(len(_STENCIL))]) / 32
_ROUNDINGS = 1e3


class Unseen(NamedTuple):
    """Departures from the prediction, put on the samples beside them."""

    mean: Array  # of the magnitude over the sample's cell
    deepest: Array  # below the prediction


def _lagrange(t: Array) -> Array:
    """The weights of `_STENCIL` at positions t, along a new last axis."""
    columns = [math.prod((t - other) / float(j - other) for other in _STENCIL.tolist() if other != j) for j in _STENCIL]
    return namespace(t).stack(columns, axis=-1)


_PREDICTION = _lagrange(_WITHIN).T


@staged
def close_points(edges: Array) -> Array:
    """With the axes (element, cell, point)."""
    from_left = quadrature.from_left_at(_CELLS[:, None] + _WITHIN[None, :])
    return edges[:-1, None, None] + (edges[1:] - edges[:-1])[:, None, None] / 2 * from_left[None]


def unseen(samples: Array, close: Array) -> Unseen:
    """`samples` has one row an element, and `close` is the function at `close_points`."""
    xp, stencils = namespace(samples, close), samples[:, _CELLS[:, None] + _STENCIL[None, :]]
    departure = close - stencils @ _PREDICTION
    # Whatever the samples themselves show is left to the rule's own check.
    uncertainty = xp.abs(stencils @ _UNCERTAINTY) + _ROUNDINGS * eps() * xp.abs(stencils).max(axis=-1)
    departure = xp.where(xp.abs(departure) <= uncertainty[..., None], 0.0, departure)
    return Unseen(_on_samples(xp.abs(departure).mean(axis=-1)), _on_samples(xp.maximum(-departure, 0.0).max(axis=-1)))


def _on_samples(by_cell: Array) -> Array:
    """Half on each side, as a state may have a node at one."""
    padded = namespace(by_cell).pad(by_cell, ((0, 0), (_CELLS[0] + 1, len(WEIGHTS) - 1 - _CELLS[-1])))
    return (padded[:, 1:] + padded[:, :-1]) / 2


def interpolated(samples: Array, element: Array, from_left: Array, from_right: Array) -> Array:
    """A function at points that are given by their element, and by 1 + t and 1 - t in it."""
    xp = namespace(samples, from_left)
    position = quadrature.position_of(from_left, from_right)
    cell = xp.clip(xp.floor(position), -_STENCIL[0], len(WEIGHTS) - 1 - _STENCIL[-1])
    stencils = xp.asarray(samples)[element[:, None], cell.astype(int)[:, None] + _STENCIL[None, :]]
    return (stencils * _lagrange(xp.clip(position - cell, 0.0, 1.0))).sum(axis=-1)

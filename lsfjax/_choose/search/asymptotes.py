"""What a potential does towards infinity and at its poles, read from a survey's samples."""

from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import eps
from lsfjax._base.errors import SolveError, Status
from lsfjax._problem.equation import Geometry, Samples

_FAR = np.geomspace(0.25, 0.999, 9)  # the last two doublings of the distance
_ROUNDINGS = 64  # a smaller change of U is noise
_STILL_GROWING = 0.7  # a change over the last doubling of this share of the one before does not add up to a limit
_OVERFLOWING = 1e25  # samples that end at such a value end by overflow
_CLEARLY_SEEN = 1e4  # roundings of the limit
_HARDY = 0.25  # an attraction stronger than this times K / x^2 binds infinitely many levels
_POLE_SAMPLES = 25  # about a decade of them
_HARDY_MARGIN = 1e-3
_STEADY = 0.97  # a pole that keeps this share of its strength over a decade is at least inverse-square


class Tail(NamedTuple):
    """One end of the domain. A finite end is a wall, with an infinite limit."""

    limit: float = np.inf  # of U
    long_range: bool = False  # whether it is approached slowly enough to bind infinitely many levels


def read_tail(x: np.ndarray, U: np.ndarray, K: np.ndarray, gaps: np.ndarray, geometry: Geometry, side: int) -> Tail:
    """The left end for `side` 0, and the right for 1. `gaps` are the points at which sampling failed."""
    if geometry.finite[side]:
        return Tail()
    outwards = 2 * side - 1
    x, U, K = x[::outwards], U[::outwards], K[::outwards]
    distance = outwards * (x - np.clip(0, geometry.low, geometry.high))
    far = U[np.searchsorted(distance, distance[-1] * _FAR).clip(max=len(x) - 1)]
    steps = np.where(np.abs(np.diff(far)) > _ROUNDINGS * eps() * np.abs(far[1:]), np.diff(far), 0)
    nearer, farther = np.split(steps, 2)
    diverges = farther.any() and abs(farther.sum()) > _STILL_GROWING * abs(nearer.sum())
    # Samples that stop early, other than by overflow, mean NaN. That matters only if the states get there.
    undefined = np.any(outwards * (gaps - x[-1]) > 0) and abs(U[-1]) < _OVERFLOWING
    if distance[-1] <= 0 or (undefined and diverges):
        return Tail()
    if steps.min() < 0 < steps.max():  # it oscillates, so the limit is put below any band
        return Tail(U[distance > distance[-1] / 1e6].min() - 1e-2 * np.ptp(far))
    if diverges and steps.sum() < 0:
        raise SolveError(Status.UNBOUNDED, f"The potential falls without limit as x goes to {outwards * np.inf}.")
    return Tail() if diverges else Tail(U[-1], _long_range(distance, U[-1] - U, K, abs(U[-1])))


def _long_range(distance: np.ndarray, depth: np.ndarray, K: np.ndarray, offset: float) -> bool:
    """Whether the depth below the limit outlasts K / 4x^2, as far out as rounding lets it be seen."""
    seen = np.flatnonzero((depth > _CLEARLY_SEEN * eps() * offset) & (distance > 0) & (distance < distance[-1] / 1e3))
    if not len(seen):
        return False
    last = seen[-1]
    nearer = np.searchsorted(distance, distance[last] / 4)
    strength = depth * distance**2 / K
    fades = depth[last + 1] > depth[last] / 2 and depth[last] < 0.99 * depth[nearer]  # unlike a square well's edge
    return bool(fades and strength[last] > _HARDY and strength[last] > 0.9 * strength[nearer])


def refuse_collapse(x: np.ndarray, samples: Samples, anchors: np.ndarray) -> None:
    """Raise if a pole attracts more strongly than Hardy's inequality allows: states then fall into it."""
    for anchor in anchors:
        for side in (-1, 1):
            near = np.flatnonzero(side * (x - anchor) > 100 * eps() * abs(anchor))[::side][:_POLE_SAMPLES]
            if len(near) < _POLE_SAMPLES:
                continue
            near = near[[0, -1]]
            distance, p = np.abs(x[near] - anchor), samples.p[near]
            inner, outer = -samples.q[near] * distance**2 / p
            power = np.log(p[1] / p[0]) / np.log(distance[1] / distance[0])
            if inner > _HARDY * (power - 1) ** 2 + _HARDY_MARGIN and inner > _STEADY * outer:
                raise SolveError(
                    Status.UNBOUNDED,
                    f"The singularity at x = {anchor:.6g} attracts more strongly than -hbar^2 / (8 mass x^2), "
                    "so states fall into it.",
                )

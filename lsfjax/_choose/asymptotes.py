"""What a potential does towards infinity and at its poles, read from a survey's samples."""

import numpy as np

from .._backend import eps
from .._equation import Geometry, Samples
from .._errors import SolveError, Status


class Tail:
    """One end of the domain: the `limit` of U there, and whether it is approached slowly enough to bind
    infinitely many levels. A finite end is a wall, with an infinite limit."""

    def __init__(
        self, x: np.ndarray, U: np.ndarray, K: np.ndarray, gaps: np.ndarray, geometry: Geometry, side: int
    ) -> None:
        self.limit, self.long_range = np.inf, False
        if geometry.finite[side]:
            return
        outwards = 2 * side - 1
        x, U, K = x[::outwards], U[::outwards], K[::outwards]
        distance = outwards * (x - np.clip(0, geometry.low, geometry.high))
        far = U[np.searchsorted(distance, distance[-1] * np.geomspace(0.25, 0.999, 9)).clip(max=len(x) - 1)]
        steps = np.where(np.abs(np.diff(far)) > 64 * eps() * np.abs(far[1:]), np.diff(far), 0)
        diverges = steps[4:].any() and abs(steps[4:].sum()) > 0.7 * abs(steps[:4].sum())
        # Samples that stop early, other than by overflow, mean NaN. That matters only if the states get there.
        undefined = np.any(outwards * (gaps - x[-1]) > 0) and abs(U[-1]) < 1e25
        if distance[-1] <= 0 or (undefined and diverges):
            return
        if steps.min() < 0 < steps.max():
            self.limit = U[distance > distance[-1] / 1e6].min() - 1e-2 * np.ptp(far)  # below any band
        elif diverges and steps.sum() < 0:
            raise SolveError(Status.UNBOUNDED, f"The potential falls without limit as x goes to {outwards * np.inf}.")
        elif not diverges:
            self.limit = U[-1]
            self.long_range = _long_range(distance, self.limit - U, K, abs(self.limit))


def _long_range(distance: np.ndarray, depth: np.ndarray, K: np.ndarray, offset: float) -> bool:
    """Whether the depth below the limit outlasts K / 4x^2, as far out as rounding lets it be seen."""
    seen = np.flatnonzero((depth > 1e4 * eps() * offset) & (distance > 0) & (distance < distance[-1] / 1e3))
    if not len(seen):
        return False
    last = seen[-1]
    nearer = np.searchsorted(distance, distance[last] / 4)
    strength = depth * distance**2 / K
    fades = depth[last + 1] > depth[last] / 2 and depth[last] < 0.99 * depth[nearer]
    return bool(fades and strength[last] > 0.25 and strength[last] > 0.9 * strength[nearer])


def refuse_collapse(x: np.ndarray, samples: Samples, anchors: np.ndarray) -> None:
    """Raise if a pole attracts more strongly than Hardy's inequality allows: states then fall into it."""
    for anchor in anchors:
        for side in (-1, 1):
            near = np.flatnonzero(side * (x - anchor) > 100 * eps() * abs(anchor))[::side][:25]
            if len(near) < 25:
                continue
            near = near[[0, -1]]
            distance, p = np.abs(x[near] - anchor), samples.p[near]
            strength = -samples.q[near] * distance**2 / p
            power = np.log(p[1] / p[0]) / np.log(distance[1] / distance[0])
            if strength[0] > (power - 1) ** 2 / 4 + 1e-3 and strength[0] > 0.97 * strength[1]:
                raise SolveError(
                    Status.UNBOUNDED,
                    f"The singularity at x = {anchor:.6g} attracts more strongly than -hbar^2 / (8 mass x^2), "
                    "so states fall into it.",
                )

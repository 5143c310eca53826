"""The shape of a curve: its minimum, its barriers, and how many levels it holds by WKB."""

from typing import NamedTuple, Self

import numpy as np
from scipy import optimize

from lsfjax._base.arrays import bisect

from ._diatomic import kinetic_constant
from ._pieces import Pieces, evaluate

_INSIDE, _OUTSIDE = 4000, 1000  # samples
_RIPPLE = 1e-4  # of the largest depth or range: a shallower dip is no well
_HALVINGS = 24
_LEAST_PHASE = 0.2  # a well with less holds no level
_NEAREST, _FURTHEST = 0.3, 1e4  # times the first and the last r of the table


class Point(NamedTuple):
    r: float
    V: float


class Wells(NamedTuple):
    tops: np.ndarray  # the r of the barrier that closes each
    brims: np.ndarray
    spacings: np.ndarray  # of its highest levels


class Profile(NamedTuple):
    """Dense samples of a curve, with the centrifugal term of one J."""

    r: np.ndarray
    V: np.ndarray
    kinetic: float

    @classmethod
    def of(cls, pieces: Pieces, mass: float, J: int = 0) -> Self:
        r, kinetic = _samples(pieces), kinetic_constant(mass)
        return cls(r, evaluate(r, pieces) + kinetic * J * (J + 1) / r**2, kinetic)

    def levels_below(self, energy: float) -> float:
        """Their number is about the whole part of this."""
        return float(self._phases(energy).sum() + 0.5)

    def _phases(self, energy: float | np.ndarray) -> np.ndarray:
        """Each sample's part of WKB's integral, over pi."""
        return np.sqrt(np.maximum(energy - self.V, 0) / self.kinetic) * np.gradient(self.r) / np.pi

    @property
    def brim(self) -> np.ndarray:
        """At each r, the energy up to which a level cannot get out."""
        return np.maximum.accumulate(self.V[::-1])[::-1]

    def held(self, below: float = np.inf) -> np.ndarray:
        """As `levels_below`, for each well, up to its brim or to an energy."""
        brim = self.brim
        return np.bincount(np.unique(brim, return_inverse=True)[1], self._phases(np.minimum(brim, below))) + 0.5

    def wells(self, above: float) -> "Wells":
        """Those whose brim lies `above` an energy, from the inside out."""
        brims, well = np.unique(self.brim, return_inverse=True)

        def phase(below_the_brim: np.ndarray) -> np.ndarray:
            return np.bincount(well, self._phases((brims - below_the_brim)[well]))

        full = phase(0 * brims)
        levels = np.minimum(full, 1.0)
        drop = bisect(lambda drop: phase(drop) <= full - levels, 0 * brims, brims - self.V.min(), _HALVINGS)
        chosen = np.flatnonzero((full > 0) & (brims > above))[::-1]
        tops = np.array([self.r[well == one].max() for one in chosen])
        return Wells(tops, brims[chosen], (drop / np.maximum(levels, _LEAST_PHASE))[chosen])


def _samples(pieces: Pieces) -> np.ndarray:
    knots = pieces.knots
    inside = np.interp(np.linspace(0, len(knots) - 1, _INSIDE), np.arange(len(knots)), knots)
    wall, tail = knots[0] * np.geomspace(_NEAREST, 1, _OUTSIDE), knots[-1] * np.geomspace(1, _FURTHEST, _OUTSIDE)
    return np.concatenate([wall[:-1], inside, tail[1:]])


def minimum(pieces: Pieces) -> Point:
    """The lowest point within the table. If that is at an end, the bottom of the deepest well."""
    r = _samples(pieces)[_OUTSIDE - 1 : 1 - _OUTSIDE]
    V = evaluate(r, pieces)
    depths = np.minimum(np.maximum.accumulate(V), np.maximum.accumulate(V[::-1])[::-1]) - V
    lowest = V.argmin()
    if depths[lowest] < _RIPPLE * depths.max() or lowest in (0, len(r) - 1):
        lowest = depths.argmax()
        if not depths[lowest] > _RIPPLE * np.ptp(V):
            raise ValueError(
                "The curve has no minimum inside its table. Check the columns, or add points around the well."
            )
    start, step = r[lowest], r[lowest + 1] - r[lowest]
    found = optimize.minimize_scalar(
        lambda offset: evaluate(np.array([start + offset]), pieces)[0],
        bounds=(r[lowest - 1] - start, step),
        options={"xatol": 1e-8 * step},
    )
    return Point(start + found.x, found.fun)

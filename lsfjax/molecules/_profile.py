"""The shape of a curve: its minimum, its barrier, and how many levels it holds by WKB."""

from typing import NamedTuple, Self

import numpy as np
from scipy import optimize

from ._diatomic import kinetic_constant
from ._pieces import Pieces, evaluate

_INSIDE, _OUTSIDE = 4000, 1000  # samples
_NEAREST, _FURTHEST = 0.3, 1e4  # times the first and the last r of the table


class Point(NamedTuple):
    r: float
    V: float


class Profile(NamedTuple):
    """Dense samples of a curve, with the centrifugal term of one J."""

    r: np.ndarray
    V: np.ndarray
    kinetic: float

    @classmethod
    def of(cls, pieces: Pieces, mass: float, J: int = 0) -> Self:
        r, kinetic = _samples(pieces), kinetic_constant(mass)
        return cls(r, evaluate(r, pieces) + kinetic * J * (J + 1) / r**2, kinetic)

    def levels_below(self, energy: float, within: float = np.inf) -> float:
        """The number of levels below an energy and within some r is about the whole part of this."""
        wavenumbers = np.sqrt(np.maximum(energy - self.V, 0) / self.kinetic) * (self.r < within)
        return float(np.trapezoid(wavenumbers, self.r) / np.pi + 0.5)

    def barrier(self) -> Point | None:
        """The highest point that has a well on its inner side."""
        behind_a_well = np.flatnonzero(np.minimum.accumulate(self.V) < self.V)
        top = behind_a_well[self.V[behind_a_well].argmax()] if len(behind_a_well) else len(self.r) - 1
        return Point(self.r[top], self.V[top]) if top < len(self.r) - 1 else None

    def bottom(self, within: float) -> float:
        return self.V[self.r < within].min()


def _samples(pieces: Pieces) -> np.ndarray:
    knots = pieces.knots
    inside = np.interp(np.linspace(0, len(knots) - 1, _INSIDE), np.arange(len(knots)), knots)
    wall, tail = knots[0] * np.geomspace(_NEAREST, 1, _OUTSIDE), knots[-1] * np.geomspace(1, _FURTHEST, _OUTSIDE)
    return np.concatenate([wall[:-1], inside, tail[1:]])


def minimum(pieces: Pieces) -> Point:
    """The lowest point within the table."""
    r = _samples(pieces)[_OUTSIDE - 1 : 1 - _OUTSIDE]
    lowest = evaluate(r, pieces).argmin()
    if lowest in (0, len(r) - 1):
        raise ValueError("The curve has no minimum inside its table. Check the columns, or add points around the well.")
    start, step = r[lowest], r[lowest + 1] - r[lowest]
    found = optimize.minimize_scalar(
        lambda offset: evaluate(np.array([start + offset]), pieces)[0],
        bounds=(r[lowest - 1] - start, step),
        options={"xatol": 1e-8 * step},
    )
    return Point(start + found.x, found.fun)

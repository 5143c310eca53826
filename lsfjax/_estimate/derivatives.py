"""How well a mesh resolves the change of the coefficients with a parameter, relative to that change.

A level's first derivative is the integral of the change over its state, and the quadrature must get that right. Its
second derivative, and the derivative of its state, need the state's response to the change, and the basis must
hold that. These are the two orders of the levels' own error estimate, applied to the change.
"""

from typing import NamedTuple, Self

import numpy as np

from lsfjax._assemble.columns import acting, summed
from lsfjax._base.arrays import Array, namespace
from lsfjax._base.shapes import ByPart, Errors

ROUNDING_NOISE = 1e-7  # What is left of changes that cancel lies far below this share of the energies.
OUT_OF_REACH = 1e-3  # A function that a state hardly reaches is judged by this share of its typical size.
_GROWING = 1.01

WHY_UNDEFINED = (
    "Either the formula does not show how a jump or a kink moves: list that place in `breakpoints`, or write it with "
    "`where` or `abs`. Or a delta lies on a jump or a kink: if the two move together, list that place too, and else "
    "part them. Or two bands all but touch, so that rounding swamps their curvature: step away from that point. "
    "Or the b of a Robin condition is zero, and the masses of the channels differ: step away from b = 0."
)


class DerivativeErrors(NamedTuple):
    mesh: ByPart
    walls: Errors  # the share of the change that lies where the box cuts the state off
    undefined: Errors  # infinite where no mesh would make the derivative right, and else 0

    @classmethod
    def zero(cls, parts: int, levels: int) -> Self:
        return cls(np.zeros((parts, levels)), np.zeros(levels), np.zeros(levels))

    @property
    def total(self) -> Errors:
        return self.mesh.sum(axis=0) + self.walls + self.undefined


class Sizes(NamedTuple):
    """What the errors are relative to, for each level."""

    first_order: Array
    typical: Array
    gap: Array

    @classmethod
    def of(cls, mean: Array, typical: Array, energies: Array, kinetic: Array) -> Self:
        """`mean` is that of the change's magnitude over the state's square, and `typical` over its own magnitude."""
        xp, span = namespace(mean, energies), abs(energies[-1] - energies[0])
        gap = xp.maximum(span / len(energies), kinetic / np.arange(1, len(energies) + 1))
        noise = ROUNDING_NOISE * (xp.abs(energies) + gap)
        return cls(mean + OUT_OF_REACH * typical + noise, xp.maximum(mean, typical) + noise, gap)

    @classmethod
    def over(cls, change: Array, columns: Array, channels: int, energies: Array, kinetic: Array) -> Self:
        """The sizes of a change of the potential at evenly spaced points, where the states have these values."""
        amplitude, acted = abs(columns), acting(abs(change), abs(columns))
        mean, whole, length = (summed(f, channels).sum(axis=0) for f in (amplitude * acted, acted, amplitude))
        return cls.of(mean, whole / length, energies, kinetic)

    def relative(self, first_order: Array, second_order: Array) -> Array:
        """The errors have the level as their last axis."""
        first, typical, gap = (size.reshape(*[1] * (first_order.ndim - 1), -1) for size in self)
        return first_order / first + second_order / typical * (gap / typical)


def worst(by_direction: DerivativeErrors) -> DerivativeErrors:
    xp = namespace(by_direction)
    return DerivativeErrors(*(xp.where(xp.isnan(part), np.inf, part).max(axis=0) for part in by_direction))


def cut_off(size: Array, probability: Array, fringe: Array, floor: Array) -> Array:
    """For each state, the share of the integral of `size` that lies in its fringe. Arrays have one row a point.

    A function that still grows there may hold any amount beyond. One that does not is judged against `floor` too.
    """
    xp, alive = namespace(size, probability), probability > 0
    outer, inner = (xp.where(alive & part, size, 0.0).max(axis=0) for part in (fringe, ~fringe))
    whole = (size * probability).sum(axis=0) + xp.where(outer > _GROWING * inner, 0.0, floor)
    return (size * probability * fringe).sum(axis=0) / xp.where(whole > 0, whole, 1.0)

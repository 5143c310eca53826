"""The phase that a vector potential gives to the states on one axis.

A shift s(x) of the wavenumber that all channels share goes away with psi = exp(-i theta) u, where theta' = s. So the
pencil is that of u, whose levels cannot depend on the gauge, and whose mesh need not follow the waves of that phase.
Only a ring keeps a trace of it: the flux, which is the change of theta around the ring, adds to Bloch's phase.
"""

from typing import Self

import numpy as np

from lsfjax._axes.elements import polynomials as poly
from lsfjax._axes.elements.rules import WEIGHTED_TERMS, ElementRule
from lsfjax._base.arrays import Array, freeze, namespace, record
from lsfjax._base.ordered import search_sorted

_TO_INTEGRAL = np.polynomial.legendre.legint(np.eye(WEIGHTED_TERMS), lbnd=-1).T


@record
class Phase:
    """theta, as a Legendre series on each element. It is zero at x = 0, or else at the wall that is nearer to that."""

    edges: Array
    samples: Array  # of s, with one row an element, at the points of the rule
    series: Array  # of s, likewise

    @classmethod
    def of(cls, edges: Array, samples: Array, rule: ElementRule) -> Self:
        return cls(edges, samples, samples @ rule.tables.projection.T)

    @property
    def steps(self) -> Array:
        """The change of theta across each element."""
        return (self.edges[1:] - self.edges[:-1]) * self.series[:, 0]

    def slope(self, x: Array) -> Array:
        return self._summed(self.series, x)[1]

    def factor(self, x: Array) -> Array:
        """exp(-i theta). The steps are added outwards, since they may be huge where the states have died out."""
        xp, half = namespace(self, x), (self.edges[1:] - self.edges[:-1]) / 2
        origin = xp.clip(xp.zeros(1), self.edges[0], self.edges[-1])
        element, within = self._summed(half[:, None] * (self.series @ _TO_INTEGRAL), xp.concatenate([origin, x]))
        is_left = xp.arange(len(half)) < element[0]
        leftwards, rightwards = xp.where(is_left, self.steps, 0.0), xp.where(is_left, 0.0, self.steps)
        at_edges = xp.pad(xp.cumsum(rightwards)[:-1], (1, 0)) - xp.cumsum(leftwards[::-1])[::-1]
        return xp.exp(-1j * (at_edges[element[1:]] + within[1:] - within[0]))

    def _summed(self, series: Array, x: Array) -> tuple[Array, Array]:
        """The element of each point, and the value there of one Legendre series an element."""
        xp = namespace(self, series, x)
        edges = xp.asarray(self.edges)
        element = xp.clip(search_sorted(freeze(edges), freeze(x), "right") - 1, 0, len(series) - 1)
        low, high = edges[element], edges[element + 1]
        legendre = poly.legendre(((x - low) - (high - x)) / (high - low), series.shape[1])
        return element, (xp.asarray(series)[element] * legendre).sum(axis=1)

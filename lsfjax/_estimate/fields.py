"""States and coefficients at the quadrature points, where energies and their errors are summed."""

from typing import NamedTuple, Self

import numpy as np

from lsfjax._assemble.columns import acting, for_each_channel, summed
from lsfjax._axes.elements.rules import ElementRule
from lsfjax._base.arrays import Array, namespace, real_product, squared
from lsfjax._base.hermitian import diagonal
from lsfjax._problem.coefficients import Coefficients

OCCUPIED = 1e-3
"""The probability above which a state lives in an element."""


class Fields(NamedTuple):
    """Every array has the axes (element, point, column), or length one in their place. See `columns.py`."""

    p: Array
    q: Array  # the real part of each channel's own
    w: Array
    couplings: Array | None  # the rest of the matrix of channels, at each point
    y: Array
    slope: Array  # dy / dx
    half: Array  # of the element's length
    weights: Array  # of the quadrature rule in x
    rule: ElementRule

    @classmethod
    def of(cls, rule: ElementRule, half: Array, samples: Coefficients, local: Array) -> Self:
        """`local` holds the states' coefficients on each element."""
        half = half[:, None, None]
        y, slope = rule.tables.values @ local, rule.tables.slopes @ local / half
        return cls(None, None, None, None, y, slope, half, half * rule.weights[None, :, None], rule).with_coefficients(
            samples
        )

    def with_coefficients(self, samples: Coefficients) -> Self:
        p, q, w = samples
        if q.ndim == p.ndim:
            return self._replace(p=p[:, :, None], q=q[:, :, None], w=w[:, :, None], couplings=None)
        own = namespace(q).repeat(diagonal(q), self.y.shape[2] // q.shape[2], axis=2)
        return self._replace(
            p=p[:, :, None], q=own, w=w[:, :, None], couplings=q - diagonal(q)[..., None] * np.eye(q.shape[2])
        )

    @property
    def channels(self) -> int:
        return 0 if self.couplings is None else self.couplings.shape[2]

    @property
    def y2(self) -> Array:
        return squared(self.y)

    @property
    def slope2(self) -> Array:
        return squared(self.slope)

    @property
    def from_other_channels(self) -> Array:
        """What they add to q y."""
        return 0.0 if self.couplings is None else acting(self.couplings, self.y)

    @property
    def coupling_energy(self) -> Array:
        return 0.0 if self.couplings is None else real_product(self.y, self.from_other_channels)

    def by_element(self, density: Array) -> Array:
        """The integral of a density over each element, with one column a level."""
        return summed((self.weights * density).sum(axis=1), self.channels)

    def integral(self, density: Array) -> Array:
        return self.by_element(density).sum(axis=0)

    def by_column(self, energies: Array) -> Array:
        return for_each_channel(energies, self.channels)[None, None, :]

    @property
    def density(self) -> Array:
        """The probability for each unit of length."""
        return abs(self.w) * self.y2

    def excess(self, energies: Array) -> Array:
        """q - E w: positive where a level is classically forbidden."""
        return self.q - self.by_column(energies) * self.w

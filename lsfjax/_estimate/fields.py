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

    p: Array  # each channel's own
    q: Array  # the real part of each channel's own
    w: Array
    couplings: Array | None  # the rest of the matrix of channels, at each point
    y: Array
    slope: Array  # dy / dx
    half: Array  # of the element's length
    weights: Array  # of the quadrature rule in x
    rule: ElementRule
    couples_slopes: bool  # whether the matrix acts on the slopes too

    @classmethod
    def of(
        cls, rule: ElementRule, half: Array, samples: Coefficients, local: Array, couples_slopes: bool = False
    ) -> Self:
        """`local` holds the states' coefficients on each element."""
        half = half[:, None, None]
        y, slope = rule.tables.values @ local, rule.tables.slopes @ local / half
        states = cls(None, None, None, None, y, slope, half, half * rule.weights[None, :, None], rule, couples_slopes)
        return states.with_coefficients(samples)

    def with_coefficients(self, samples: Coefficients) -> Self:
        p, q, w = samples
        if q.ndim == p.ndim:
            return self._replace(p=p[:, :, None], q=q[:, :, None], w=w[:, :, None], couplings=None)
        columns = self.y.shape[2]
        own = namespace(q).repeat(diagonal(q), columns * (1 + self.couples_slopes) // q.shape[2], axis=2)
        return self._replace(
            p=p[:, :, None] + own[:, :, columns:] if self.couples_slopes else p[:, :, None],
            q=own[:, :, :columns],
            w=w[:, :, None],
            couplings=q - diagonal(q)[..., None] * np.eye(q.shape[2])[None, None],
        )

    @property
    def channels(self) -> int:
        return 0 if self.couplings is None else self.couplings.shape[2] // (1 + self.couples_slopes)

    @property
    def y2(self) -> Array:
        return squared(self.y)

    @property
    def slope2(self) -> Array:
        return squared(self.slope)

    def acted_on(self, q: Array, y: Array, slope: Array) -> tuple[Array, Array]:
        """A number or a matrix like q, times these values and slopes. The results go with values, and with slopes."""
        if not self.couples_slopes:
            return acting(q, y), 0.0
        both = acting(q, namespace(y, slope).concatenate([y, slope], axis=2))
        return both[:, :, : y.shape[2]], both[:, :, y.shape[2] :]

    def at_most(self, sizes: Array) -> Array:
        """A bound on the energy density of a q whose entries have these sizes."""
        force, flux = self.acted_on(sizes, abs(self.y), abs(self.slope))
        return abs(self.y) * force + (abs(self.slope) * flux if self.couples_slopes else 0.0)

    @property
    def from_couplings(self) -> tuple[Array, Array]:
        """What they add to q y, and to the flux p y'."""
        return (0.0, 0.0) if self.couplings is None else self.acted_on(self.couplings, self.y, self.slope)

    @property
    def coupling_energy(self) -> Array:
        if self.couplings is None:
            return 0.0
        force, flux = self.from_couplings
        return real_product(self.y, force) + (real_product(self.slope, flux) if self.couples_slopes else 0.0)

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

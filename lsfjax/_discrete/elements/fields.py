"""States and coefficients at the quadrature points, where energies and their errors are summed."""

from typing import NamedTuple, Self

from lsfjax._base.arrays import Array, squared
from lsfjax._problem.samples import Samples

from .rules import ElementRule


class Fields(NamedTuple):
    """Every array has the axes (element, point, level), or length one in their place."""

    p: Array
    q: Array
    w: Array
    y: Array
    slope: Array  # dy / dx
    half: Array  # of the element's length
    weights: Array  # of the quadrature rule in x
    rule: ElementRule

    @classmethod
    def of(cls, rule: ElementRule, half: Array, samples: Samples, local: Array) -> Self:
        """`local` holds the states' coefficients on each element."""
        half, (p, q, w) = half[:, None, None], (values[:, :, None] for values in samples)
        y, slope = rule.tables.values @ local, rule.tables.slopes @ local / half
        return cls(p, q, w, y, slope, half, half * rule.weights[None, :, None], rule)

    @property
    def y2(self) -> Array:
        return squared(self.y)

    @property
    def slope2(self) -> Array:
        return squared(self.slope)

    def with_coefficients(self, samples: Samples) -> Self:
        return self._replace(**{name: values[:, :, None] for name, values in samples._asdict().items()})

    def by_element(self, density: Array) -> Array:
        return (self.weights * density).sum(axis=1)

    def integral(self, density: Array) -> Array:
        return (self.weights * density).sum(axis=(0, 1))

    def excess(self, energies: Array) -> Array:
        """q - E w: positive where a level is classically forbidden."""
        return self.q - energies[None, None, :] * self.w

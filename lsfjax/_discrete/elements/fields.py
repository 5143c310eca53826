"""States and coefficients at the quadrature points, where energies and their errors are summed."""

from typing import NamedTuple, Self

from lsfjax._base.arrays import Array
from lsfjax._discrete.quadrature import WEIGHTS
from lsfjax._problem.samples import Samples

from . import polynomials as poly
from .weak_form import Elements


class Fields(NamedTuple):
    """Every array has the axes (element, point, level), or length one in their place."""

    p: Array
    q: Array
    w: Array
    y: Array
    slope: Array  # dy / dx
    half: Array  # of the element's length
    weights: Array  # of the quadrature rule in x

    @classmethod
    def of(cls, matrices: Elements, vectors: Array) -> Self:
        half, local = matrices.half[:, None, None], matrices.local(vectors)
        coefficients = Samples(*(values[:, :, None] for values in matrices.samples))
        return cls(*coefficients, poly.VALUES @ local, poly.SLOPES @ local / half, half, half * WEIGHTS[None, :, None])

    def with_coefficients(self, samples: Samples) -> Self:
        return self._replace(**{name: values[:, :, None] for name, values in samples._asdict().items()})

    def by_element(self, density: Array) -> Array:
        return (self.weights * density).sum(axis=1)

    def integral(self, density: Array) -> Array:
        return (self.weights * density).sum(axis=(0, 1))

    def excess(self, energies: Array) -> Array:
        """q - E w: positive where a level is classically forbidden."""
        return self.q - energies[None, None, :] * self.w

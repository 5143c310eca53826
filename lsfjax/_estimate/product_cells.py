"""The terms of each state's energy at the points of a `Product`, and their sums over its elements."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lsfjax._assemble.product import Loads, Product, acting
from lsfjax._axes import Axis
from lsfjax._axes.lattice import along, others
from lsfjax._base.arrays import Array, real_product, squared


class Densities(NamedTuple):
    """The terms of each state's sums, with the axes (level, point, point, ...)."""

    probability: Array
    kinetic: Sequence[Array]  # one for each axis
    excess: Array  # of the potential over the level

    @classmethod
    def of(cls, pencil: Product, fields: Loads, values: Array) -> "Densities":
        probability = pencil.w * squared(fields.value).sum(axis=0)
        potential = real_product(fields.value, acting(pencil.q, fields.value)).sum(axis=0)
        kinetic = [real_product(*pair).sum(axis=0) for pair in zip(fields.slopes, pencil.fluxes(fields), strict=True)]
        return cls(probability, kinetic, potential - per_level(values, probability) * probability)

    @property
    def energy(self) -> Array:
        return sum(self.kinetic, self.excess)


def per_level(values: Array, like: Array) -> Array:
    return values.reshape(-1, *[1] * (like.ndim - 1))


def parts_of(axes: Sequence[Axis]) -> list[slice]:
    """The rows of each axis's elements among the parts of the mesh."""
    stops = np.cumsum([axis.edges.shape[-1] - 1 for axis in axes]).tolist()
    return [slice(start, stop) for start, stop in zip([0, *stops], stops, strict=False)]


def by_piece(pencil: Product, index: int) -> np.ndarray:
    """The matrix that sums the points of each element."""
    piece = pencil.axes[index].pieces(pencil.oversampling)[0]
    return 1.0 * (piece == np.arange(piece[-1] + 1)[:, None])


def by_cell(pencil: Product, density: Array, skipped: int | None = None) -> Array:
    """The sums over each product of elements, with the level first. The points of one axis may be `skipped`."""
    for index in range(len(pencil.axes)):
        density = density if index == skipped else along(by_piece(pencil, index), density, 1 + index)
    return density


def onto_axis(by_cells: Array, index: int) -> Array:
    """The sums over the other axes, with the axes (element, level)."""
    return by_cells.sum(axis=tuple(1 + other for other in others(index, by_cells.ndim - 1))).T


def outermost(pencil: Product, index: int) -> np.ndarray:
    """The indices of the first and the last point of each element."""
    stops = np.cumsum(by_piece(pencil, index).sum(axis=1).astype(int))
    return np.stack([np.append(0, stops[:-1]), stops - 1], axis=1)

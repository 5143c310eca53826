"""Arrays on a product of axes. They have one array axis for each coordinate, and then any others."""

import math
from collections.abc import Sequence
from typing import Any

from lsfjax._base.arrays import Array, namespace


def along(matrix: Array, array: Array, axis: int) -> Array:
    """The matrix, acting along one axis of the array."""
    shape = array.shape
    product = matrix @ array.reshape(math.prod(shape[:axis]), shape[axis], -1)
    return product.reshape(*shape[:axis], len(matrix), *shape[axis + 1 :])


def along_each(matrices: Sequence[Array], array: Array) -> Array:
    for axis, matrix in enumerate(matrices):
        array = along(matrix, array, axis)
    return array


def lattice(coordinates: Sequence[Array]) -> Array:
    """Every combination of the coordinates, with the axes (first, second, ..., coordinate)."""
    xp: Any = namespace(coordinates)
    rows = [xp.expand_dims(row, others(axis, len(coordinates))) for axis, row in enumerate(coordinates)]
    return xp.moveaxis(xp.stack(xp.broadcast_arrays(*rows)), 0, -1)


def others(axis: int, dims: int) -> tuple[int, ...]:
    return tuple(other for other in range(dims) if other != axis)


def outer_sum(rows: Sequence[Array]) -> Array:
    return sum(namespace(row).expand_dims(row, others(axis, len(rows))) for axis, row in enumerate(rows))

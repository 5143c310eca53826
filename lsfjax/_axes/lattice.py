"""Arrays on a product of axes. They have one array axis for each coordinate, and then any others."""

import math
from collections.abc import Sequence
from typing import Any

from lsfjax._base.arrays import Array, adjoint, namespace


def along(matrix: Array, array: Array, axis: int) -> Array:
    """The matrix, acting along one axis of the array."""
    shape = array.shape
    product = matrix @ array.reshape(math.prod(shape[:axis]), shape[axis], -1)
    return product.reshape(*shape[:axis], len(matrix), *shape[axis + 1 :])


def along_each(matrices: Sequence[Array], array: Array) -> Array:
    for axis, matrix in enumerate(matrices):
        array = along(matrix, array, axis)
    return array


def to_points(columns: Array, values: Sequence[Array], slopes: Sequence[Array] = ()) -> list[Array]:
    """Functions at a lattice of points, and then their slope along each axis. The results have the column first.

    Each table takes the first axis of the array and leaves its own as the last, which is one large matrix product.
    """
    parts = [columns]
    for index, table in enumerate(values):
        pairs = [(part, table) for part in parts] + ([(parts[0], slopes[index])] if slopes else [])
        parts = [(part.reshape(len(part), -1).T @ one.T).reshape(*part.shape[1:], len(one)) for part, one in pairs]
    return parts


def from_points(loads: Sequence[Array], values: Sequence[Array], slopes: Sequence[Array] = ()) -> Array:
    """The adjoint of `to_points`."""

    def tested(part: Array, table: Array) -> Array:
        return (adjoint(table) @ part.reshape(-1, len(table)).T).reshape(-1, *part.shape[:-1])

    for index in reversed(range(len(values))):
        parts = [tested(part, values[index]) for part in loads[: index + 1]]
        loads = [parts[0] + tested(loads[-1], slopes[index]), *parts[1:]] if slopes else parts
    return loads[0]


def outer_product(rows: Sequence[Array]) -> Array:
    return math.prod(namespace(row).expand_dims(row, others(axis, len(rows))) for axis, row in enumerate(rows))


def lattice(coordinates: Sequence[Array]) -> Array:
    """Every combination of the coordinates, with the axes (first, second, ..., coordinate)."""
    xp: Any = namespace(coordinates)
    rows = [xp.expand_dims(row, others(axis, len(coordinates))) for axis, row in enumerate(coordinates)]
    return xp.moveaxis(xp.stack(xp.broadcast_arrays(*rows)), 0, -1)


def others(axis: int, dims: int) -> tuple[int, ...]:
    return tuple(other for other in range(dims) if other != axis)


def outer_sum(rows: Sequence[Array]) -> Array:
    return sum(namespace(row).expand_dims(row, others(axis, len(rows))) for axis, row in enumerate(rows))

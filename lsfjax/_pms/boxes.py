"""A problem at a given N, with the place of its box on each axis, but not yet the lengths."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np

from lsfjax._assemble.tensor import MOST_N, refuse_too_large
from lsfjax._axes import EvenAxis, even_axis
from lsfjax._axes.points import size_status
from lsfjax._base import checks
from lsfjax._base.arrays import Array, eps, freeze, traced
from lsfjax._base.errors import first_failure
from lsfjax._problem.geometry import as_row
from lsfjax._problem.operator import Operator

from .placement import Placement


class Boxes(NamedTuple):
    """A ring's box is its cell, whatever the length and the center."""

    operator: Operator
    sizes: list[int]
    traced_N: Array | None  # on one axis N may be traced, and arrays are then padded to the size
    places: list[Placement]

    @classmethod
    def of(
        cls, operator: Operator, N: Any, center: Any, max_N: Any = None, remedy: str = "Use solve without N."
    ) -> Self:
        """`remedy` is the advice for a problem that the uniform mesh cannot take."""
        if not operator.point:
            size, traced_N = checks.mesh_size(N, max_N)
            operator.require_uniform(remedy)
            return cls(operator, [size], traced_N, Placement.of_axes(operator, center))
        if remedy:
            operator.require_uniform(remedy)
        if traced(N):
            raise ValueError(
                "A traced N takes one coordinate only. For several axes, N must be made of Python integers."
            )
        sizes = [checks.integer("N", one, 2, MOST_N) for one in checks.per_axis("N", N, operator.dims)]
        if max_N is not None and np.any(np.array(sizes) > checks.per_axis("max_N", max_N, operator.dims)):
            raise ValueError(f"N must be at most max_N = {max_N}, got {N}.")
        boxes = cls(operator, sizes, None, Placement.of_axes(operator, center))
        refuse_too_large(sizes, boxes.unknowns, 1)
        return boxes

    def per_axis(self, name: str, value: Any) -> list[Any]:
        """An argument as a list with one entry an axis."""
        return checks.per_axis(name, value, self.operator.dims) if self.operator.point else [value]

    def each(self, values: Iterable[Array]) -> Array:
        """One number an axis, in the shape that users see: a row for several axes, and a plain number for one."""
        listed = list(values)
        return as_row(listed if self.operator.point else listed[0])

    @property
    def intervals(self) -> list[Array]:
        """N for each axis."""
        return list(self.sizes) if self.traced_N is None else [self.traced_N]

    @property
    def unknowns(self) -> int:
        return int(np.prod(np.array(self.sizes) - ~self.operator.rings)) * max(self.operator.channels, 1)

    @property
    def longest(self) -> Array:
        return self.each(place.longest for place in self.places)

    @property
    def status(self) -> Array:
        """The checks of the problem and of a traced N."""
        return size_status(self.sizes[0], self.traced_N, 1, self.operator.status)

    def lengths(self, L: Any, name: str = "L") -> list[Array]:
        """The user's lengths, checked, with one entry an axis. None is left as it is."""
        lengths = [one if one is None else checks.positive(name, one) for one in self.per_axis(name, L)]
        for index in np.flatnonzero(self.operator.rings):
            given, half = freeze((lengths[index], self.places[index].longest))
            own = isinstance(L, list | tuple) or np.ndim(L)
            if own and given is not None and not traced(given, half) and abs(given - half) > eps() ** 0.5 * half:
                raise ValueError(
                    f"Axis {index} is a ring, so its L must be None or half its cell, {half}, got {given}."
                )
        return lengths

    def axes(self, edges: Array) -> tuple[EvenAxis, ...]:
        parts = zip(self.operator.geometries, edges, self.sizes, strict=True)
        return tuple(even_axis(geometry, walls, size, self.traced_N) for geometry, walls, size in parts)

    def edges(self, lengths: Any) -> tuple[list[Array], Array]:
        """The walls, for each axis, and a status."""
        rows, status = [], 0
        for axis, place, L in zip(self.operator.geometries, self.places, lengths, strict=True):
            if L is None and not axis.wrap:
                raise TypeError("L must be a number for each axis that is not a ring, got None.")
            row, failed = (axis.breakpoints, 0) if axis.wrap else place.edges(L)
            rows.append(row)
            status = first_failure(status, failed)
        return rows, status

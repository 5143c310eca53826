"""Where boxes of given lengths sit in a domain of several axes."""

from typing import Any, NamedTuple, Self

import numpy as np

from lsfjax._base import checks
from lsfjax._base.arrays import Array, eps, freeze, namespace, traced
from lsfjax._base.errors import first_failure
from lsfjax._choose.placement import Placement
from lsfjax._discrete.product.grid import MOST_N, refuse_too_large
from lsfjax._problem.several_axes import EquationND


class Boxes(NamedTuple):
    """A ring's box is its cell, whatever the length and the center."""

    equation: EquationND
    sizes: list[int]
    places: list[Placement]

    @classmethod
    def of(cls, equation: EquationND, N: Any, center: Any, max_N: Any = None) -> Self:
        if traced(N):
            raise ValueError(
                "A traced N takes one coordinate only. For several axes, N must be made of Python integers."
            )
        sizes = [checks.integer("N", one, 2, MOST_N) for one in checks.per_axis("N", N, equation.dims)]
        if max_N is not None and np.any(np.array(sizes) > checks.per_axis("max_N", max_N, equation.dims)):
            raise ValueError(f"N must be at most max_N = {max_N}, got {N}.")
        centers = zip(equation.geometry, checks.per_axis("center", center, equation.dims), strict=True)
        boxes = cls(equation, sizes, [Placement.of(axis, None if axis.wrap else one) for axis, one in centers])
        refuse_too_large(sizes, boxes.unknowns, 1)
        return boxes

    @property
    def unknowns(self) -> int:
        return int(np.prod(np.array(self.sizes) - ~self.equation.rings)) * max(self.equation.channels, 1)

    @property
    def longest(self) -> Array:
        lengths = [place.longest for place in self.places]
        return namespace(lengths).asarray(lengths, dtype=float)

    def lengths(self, L: Any) -> list[Array]:
        """The user's, checked. None is left as it is."""
        lengths = [
            one if one is None else checks.positive("L", one) for one in checks.per_axis("L", L, len(self.sizes))
        ]
        for index in np.flatnonzero(self.equation.rings):
            given, half = freeze((lengths[index], self.places[index].longest))
            own = isinstance(L, list | tuple) or np.ndim(L)
            if own and given is not None and not traced(given, half) and abs(given - half) > eps() ** 0.5 * half:
                raise ValueError(
                    f"Axis {index} is a ring, so its L must be None or half its cell, {half}, got {given}."
                )
        return lengths

    def edges(self, lengths: Any) -> tuple[Array, Array]:
        """The walls, with one row an axis, and a status."""
        rows, status = [], 0
        for axis, place, L in zip(self.equation.geometry, self.places, lengths, strict=True):
            if L is None and not axis.wrap:
                raise TypeError("L must be a number for each axis that is not a ring, got None.")
            row, failed = (axis.knots, 0) if axis.wrap else place.edges(L)
            rows.append(row)
            status = first_failure(status, failed)
        return namespace(rows).stack(rows), status

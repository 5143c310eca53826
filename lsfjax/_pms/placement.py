"""Where a box of a given length sits in the domain."""

from typing import Any

import numpy as np

from lsfjax._base import checks
from lsfjax._base.arrays import Array, eps, freeze, namespace, record, static, traced
from lsfjax._base.errors import Status, flag
from lsfjax._problem.geometry import Geometry
from lsfjax._problem.operator import Operator
from lsfjax._programs import staged


@record
class Placement:
    """A box centered on `anchor`, or with `side` 1 or -1, a box to the right or the left of it."""

    anchor: Array
    low: Array
    high: Array
    side: int = static()

    @classmethod
    def of(cls, geometry: Geometry, center: Any) -> "Placement":
        low, high = geometry.low, geometry.high
        if center is not None:
            placement = cls(checks.number("center", center), low, high, 0)
            known = freeze(placement)
            if not traced(known) and not known.low < known.anchor < known.high:
                raise ValueError(
                    f"center must lie inside the domain ({known.low}, {known.high}), got {known.anchor}. "
                    "With center=None the box is placed for you."
                )
            return placement
        match geometry.finite:
            case (True, True):
                return cls((low + high) / 2, low, high, 0)
            case (True, False):
                return cls(low, low, high, 1)
            case (False, True):
                return cls(high, low, high, -1)
        return cls(0.0, low, high, 0)

    @classmethod
    def of_axes(cls, operator: Operator, center: Any) -> list["Placement"]:
        """One placement for each axis. Among several, a ring ignores its center."""
        if not operator.point:
            return [cls.of(operator.geometry, center)]
        centers = zip(operator.geometries, checks.per_axis("center", center, operator.dims), strict=True)
        return [cls.of(axis, None if axis.wrap else one) for axis, one in centers]

    @property
    def longest(self) -> Array:
        """The largest L at which the box stays in the domain."""
        return np.inf if self.side else namespace(self).minimum(self.anchor - self.low, self.high - self.anchor)

    def edges(self, L: Array) -> tuple[Array, Array]:
        """The walls, and a status. A known box that crosses the domain's end is an error."""
        edges, status = _edges(self, L)
        known, length, failed = freeze((self, L, status))
        if not traced(failed) and failed and length > 0:
            middle = known.anchor + known.side * length
            raise ValueError(
                f"The box ({middle - length}, {middle + length}) crosses the end of the domain "
                f"({known.low}, {known.high}). L must be at most {known.longest}, got {length}."
            )
        return edges, status


@staged
def _edges(placement: Placement, L: Array) -> tuple[Array, Array]:
    xp, low, high = namespace(L), placement.low, placement.high
    edges = placement.anchor + np.array([placement.side - 1, placement.side + 1]) * L
    slack = 4 * eps() * (xp.abs(placement.anchor) + L)
    ok = (L > 0) & xp.isfinite(slack) & (edges[0] >= low - slack) & (edges[1] <= high + slack)
    # A wall within rounding of an end is put exactly on it, but keeps its own derivative.
    ends = freeze(xp.stack([low, high]))
    on_end = xp.abs(edges - ends) <= slack
    return xp.where(on_end, ends + (edges - freeze(edges)), edges), flag(ok, Status.INVALID_INPUT)

"""An axis that is cut into elements of any lengths, each of which carries the polynomials of `polynomials.py`."""

import dataclasses
from typing import Self

import numpy as np

from lsfjax._axes.interface import Axis
from lsfjax._base.arrays import Array, record, static
from lsfjax._eigen import Shift
from lsfjax._problem.frobenius import SingularEnd
from lsfjax._problem.geometry import Geometry
from lsfjax._problem.operator import Operator
from lsfjax._programs import staged

from .following import NO_SWITCHES, Switches, followed_edges, on_switches, unlisted_switches
from .path import Path
from .polynomials import DEGREE, NODES
from .rules import ElementRule

# The standard numbers of elements. A symmetric mesh takes an even one.
_COUNTS = [*range(2, 8), *(count * 2**power for power in range(1, 15) for count in (4, 5, 6, 7))]


@record
class Elements(Axis):
    rule: ElementRule = static()
    shift: Shift  # where the eigensolver starts to look for levels
    singular_ends: tuple[SingularEnd, ...] = ()  # the ends at which the solutions' power is factored out
    path: Path | None = None  # None if all elements lie on the real axis
    switches: Switches = NO_SWITCHES  # of the formula, which edges follow from one problem to the next

    kind = "elements"

    @property
    def N(self) -> int:
        return DEGREE * (self.edges.shape[-1] - 1)

    @property
    def count(self) -> int:
        return self.N - 1

    @property
    def points(self) -> Array:
        return _points(self.edges)

    @property
    def box(self) -> tuple[Array, Array]:
        return super().box if self.path is None else (self.path.radii[..., 0], self.path.radii[..., 1])

    def on(self, edges: Array) -> Self:
        return dataclasses.replace(self, edges=edges, path=self.path and self.path.moved_with(edges))

    def split_at(self, edges: np.ndarray) -> Self:
        """The axis with other elements, whose edges must include the path's scaling radii."""
        return dataclasses.replace(self, edges=edges, path=self.path and self.path.counted_on(edges))

    def standardized(self, least: float, most: int, *, alone: bool) -> Self:
        own = len(self.edges) - 1
        counts = _COUNTS if own % 2 else [count for count in _COUNTS if count % 2 == 0]
        return self.split_at(
            padded(self.edges, next((count for count in counts if least <= DEGREE * count <= most), own))
        )

    def following(self, operator: Operator, geometry: Geometry) -> Self:
        return self.on(followed_edges(operator, self.edges, self.switches))

    def for_batches(self, operator: Operator) -> Self:
        switches = unlisted_switches(operator.without_derivatives(), self.edges)
        return dataclasses.replace(self, rule=self.rule.for_batches(self.edges), switches=switches)

    def on_switches(self, operator: Operator) -> Array:
        return on_switches(operator, self.edges)


@staged
def _points(edges: Array) -> Array:
    half = (edges[..., 1:] - edges[..., :-1])[..., None] / 2
    points = edges[..., :-1, None] + half * (1 + NODES).reshape(*[1] * edges.ndim, -1)
    return points.reshape(*edges.shape[:-1], -1)[..., 1:]


def padded(edges: np.ndarray, count: int) -> np.ndarray:
    """The edges with elements halved until there are `count`. If that is even, symmetry is kept."""
    while (missing := count + 1 - len(edges)) > 0:
        widths = np.diff(edges)
        pairs = np.argsort(-np.minimum(widths, widths[::-1])[: len(widths) // 2], kind="stable")[: missing // 2]
        chosen = np.array([len(widths) // 2]) if missing % 2 else np.concatenate([pairs, len(widths) - 1 - pairs])
        edges = np.sort(np.concatenate([edges, (edges[chosen] + edges[chosen + 1]) / 2]))
    return edges

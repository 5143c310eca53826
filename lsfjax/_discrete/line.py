"""What the meshes of one coordinate share: a box with edges, which follow a domain that moves."""

import dataclasses
from typing import Self

import numpy as np

from lsfjax._base.arrays import Array, freeze, namespace, record, staged, static
from lsfjax._base.ordered import places_in, search_sorted
from lsfjax._problem.continuation import Continuation
from lsfjax._problem.geometry import Geometry
from lsfjax._problem.operator import Operator

SIZES = [size * 2**power for power in range(4, 13) for size in (2, 3)][:-1]
"""32, 48, 64, 96, ..., 8192: the standard N. They are few, so that code compiled for one mesh serves the next."""

# A mesh for nearby problems has this many times the points, and walls that are further out by this share of the
# outermost interval.
_SPARE_POINTS, _SPARE_LENGTH = 1.2, 0.05
DENSE_COPIES = 7  # of its matrix, that a member of a batch holds without the native kernels
_JITTER = 0.003  # of an interval: it changes the mesh's error entirely, but not its size


@record
class LineGrid:
    edges: Array  # the walls and, between them, the joints of any elements
    knots: Array  # the domain's finite ends and its breakpoints, when the mesh was made
    tails: tuple[Continuation, ...]
    size: int = static()  # N, or the largest value of a traced N
    finite: tuple[bool, bool] = static()
    searched: bool = static()
    channels: int = static()  # 0 where the potential is a plain number

    @property
    def N(self) -> Array:
        return self.size

    @property
    def L(self) -> Array:
        return (self.edges[..., -1] - self.edges[..., 0]) / 2

    @property
    def center(self) -> Array:
        return (self.edges[..., -1] + self.edges[..., 0]) / 2

    @property
    def h(self) -> Array:
        return 2 * self.L / self.N

    @property
    def unknowns(self) -> int:
        return (self.size - 1) * max(self.channels, 1)

    @property
    def is_batch(self) -> bool:
        return np.ndim(self.edges) != 1

    def carried(self, operator: Operator) -> Self:
        """Stretched so that the ends and joints stay on the domain's ends and breakpoints."""
        geometry = operator.geometry
        if self.finite != geometry.finite or self.knots.shape != geometry.knots.shape:
            raise ValueError(
                "mesh must come from one problem with the same finite ends and as many breakpoints and deltas as "
                "this one. Solve this problem once without mesh, and reuse that result's mesh."
            )
        edges = stretched(self.edges, self.knots, geometry.knots) if len(geometry.knots) else self.edges
        return dataclasses.replace(self, edges=edges, knots=geometry.knots, channels=operator.channels)

    def as_searched(self, operator: Operator) -> Self:
        return dataclasses.replace(self, searched=True, tails=operator.tails)

    def continued(self, operator: Operator) -> Operator:
        return operator.with_tails(self.tails) if self.tails else operator

    def open_walls(self, geometry: Geometry) -> Array:
        """Whether each wall lies inside the domain, so that it cuts the states off."""
        edges, low, high = freeze((self.edges, geometry.low, geometry.high))
        return namespace(edges, low, high).stack([edges[0] != low, edges[-1] != high])

    def jittered(self, operator: Operator) -> Self:
        widths = np.pad(np.diff(self.edges), 1, mode="edge")
        moves = _JITTER * np.minimum(widths[1:], widths[:-1])
        moves[-1] *= -2  # both walls go inwards, which keeps them in the domain
        return dataclasses.replace(self, edges=np.where(self.pinned(operator), self.edges, self.edges + moves))

    def pinned(self, operator: Operator) -> np.ndarray:
        """Which edges must stay where they are."""
        return np.isin(self.edges, self.knots)

    def standardized(self) -> Self:
        return self.with_standard_size(freeze(self.edges), self.size)

    def for_neighbors(self, operator: Operator, *, finer: bool = True) -> Self:
        edges = freeze(self.edges).copy()
        walls, moves = edges[[0, -1]], _SPARE_LENGTH * np.array([-1, 1]) * np.diff(edges)[[0, -1]]
        clear_of_knots = np.all(np.abs(self.knots[:, None] - walls) > 2 * np.abs(moves), axis=0)
        edges[[0, -1]] = walls + clear_of_knots * moves
        return self.with_standard_size(edges, self.size * (_SPARE_POINTS if finer else 1))

    def with_standard_size(self, edges: np.ndarray, least: float) -> Self:
        """A mesh like this one on these edges, with N at least `least`."""
        return dataclasses.replace(self, edges=edges, size=next((size for size in SIZES if size >= least), SIZES[-1]))


@staged
def stretched(edges: Array, old: Array, new: Array) -> Array:
    # Each edge moves with its nearest knot, so that the tiny elements beside a singular point keep their shape.
    xp = namespace(edges)
    nearest = places_in(old, edges)[0]
    strain = xp.pad(xp.diff(new) / xp.diff(old) - 1, 1)[search_sorted(old, edges)]
    offset = edges - old[nearest]
    return xp.where(offset == 0, new[nearest], edges + (new - old)[nearest] + offset * strain)

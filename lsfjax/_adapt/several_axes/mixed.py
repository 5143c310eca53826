"""The part of a search that belongs to the weak form: which axes have elements, and where the problem's edges are.

A `Plan` still holds the walls, and the spacing of any axis that keeps little sinc functions or plane waves.
"""

import copy
import dataclasses
import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from lsfjax._adapt.layout import SHORTEST
from lsfjax._assemble.curved import HIGHEST_DECAY, REACH, Blur
from lsfjax._assemble.frame import Features
from lsfjax._assemble.separable import Rooms
from lsfjax._axes import HpElements, ProductAxis, even_axis
from lsfjax._axes.elements.hp import Followed
from lsfjax._axes.lattice import along_each, lattice
from lsfjax._base.arrays import eps
from lsfjax._mesh import Grid
from lsfjax._problem.open_ends import ends_with_roots
from lsfjax._problem.operator import Operator
from lsfjax._survey.edges import Edge, find_edges, find_points
from lsfjax._wells.well import Well

from .layout import Core, Layout
from .plan import Plan

_SURVEYED = {2: 96, 3: 28, 4: 12}  # A survey has this many samples on each axis.
_EVEN_SAMPLES = 4  # They thin out beyond so many widths of the lowest state.
_OFF_CENTER = 0.4137  # They lie at this share of their cells, and so on no round number.
_SAME_PLACE = 1e-6  # Two places within this share of a well's width are one.
_BESIDE_A_POLE = 1e-3  # Within this share, a pole looks like a kink to the samples.
_FIRST_BLUR = 0.3  # The kernel starts with this share of the width of the lowest state.
_INTO_A_WALL = 6  # States enter a wall that has been cut down by this many widths of the kernel.
_MOST_WELLS = 12


class Mixed:
    """The axes of a search. Each has a `Layout` of elements, or None while it is even."""

    def __init__(self, operator: Operator, lowest: Well) -> None:
        self.operator, self.state = operator, lowest.state
        self.layouts: list[Layout | None] = [None] * operator.dims
        self.fixed = [geometry.breakpoints for geometry in operator.geometries]
        self.roots = ends_with_roots(operator)
        self.edges: list[Edge] = []
        self.blur_scale = 1.0  # the kernel's width over its first one
        self.surveyed: np.ndarray | None = None  # the walls within which the edges are known

    def survey(self, walls: np.ndarray, wells: Well) -> bool:
        """Look for edges and poles between these walls, and say whether any are new."""
        operator, count, unit = self.operator, _SURVEYED[self.operator.dims], float(self.state.kinetic)
        rows = [self._samples(index, walls[index], count, wells) for index in range(operator.dims)]
        before = sum(map(len, self.fixed)), self.blurred
        wells = wells[np.arange(min(len(wells), _MOST_WELLS))]
        edges = find_edges(operator, rows, unit)
        self._add([edge for edge in edges if edge.is_jump or edge.indicator >= 0], _SAME_PLACE)
        for point in find_points(operator, rows, wells.minimum, wells.state.widths, unit):
            for index, place in enumerate(point):
                self._fix(index, place, _SAME_PLACE)
        self._add(
            [edge for edge in edges if not edge.is_jump and edge.indicator < 0], max(_BESIDE_A_POLE, 100 * eps() ** 0.5)
        )
        self.surveyed = walls
        return (sum(map(len, self.fixed)), self.blurred) != before

    def _samples(self, index: int, walls: np.ndarray, count: int, wells: Well) -> np.ndarray:
        """They crowd where the elements do, or before there are any, around the lowest well. Each well gets one."""
        layout, shares = self.layouts[index], (np.arange(count) + _OFF_CENTER + 0.05 * index) / count
        center, scale = self.state.center[index], _EVEN_SAMPLES * self.state.widths[index]
        if layout is None:
            low, high = np.arcsinh((walls - center) / scale)
            edges = center + scale * np.sinh(np.linspace(low, high, count))
        else:
            edges = layout.reaching(walls).edges
        row = np.interp(shares, np.linspace(0, 1, len(edges)), edges)
        centers = (wells.state.center + 0.0137 * wells.state.widths)[:_MOST_WELLS, index]
        ends = walls + 1e-7 * np.array([1, -1]) * self.state.widths[index]
        return np.union1d(row, [*ends, *centers[(centers > walls[0]) & (centers < walls[1])]])

    def _add(self, edges: list[Edge], nearness: float) -> None:
        for edge in edges:
            if edge.axis < 0 or not edge.follows_an_axis or self._fix(edge.axis, edge.point[edge.axis], nearness):
                self.edges.append(edge)

    def _fix(self, index: int, place: float, nearness: float) -> bool:
        """Make a place a fixed one, unless one lies within this share of the lowest state's width. Say if it is new."""
        width, (low, high) = self.state.widths[index], self.operator.ends[index]
        if self.operator.rings[index] and not low <= place <= high:
            place = low + (place - low) % (high - low)
        if not low < place < high or np.any(
            abs(self.fixed[index] - place) <= nearness * width + SHORTEST * eps() * abs(place)
        ):
            return False
        self.fixed[index] = np.union1d(self.fixed[index], [0.0 if abs(place) < 1e-13 * width else place])
        return True

    @property
    def is_even(self) -> np.ndarray:
        return np.array([layout is None for layout in self.layouts])

    @property
    def has_fixed(self) -> np.ndarray:
        """Whether each axis has any fixed place besides its ends."""
        return np.array(list(map(len, self.fixed))) > np.isfinite(self.operator.ends).sum(axis=1)

    @property
    def _curved(self) -> list[Edge]:
        return [edge for edge in self.edges if not edge.follows_an_axis and edge.indicator >= 0]

    @property
    def has_hidden_curves(self) -> bool:
        """Whether a jump follows no axis, and no formula shows where it runs."""
        return any(not edge.follows_an_axis and edge.indicator < 0 for edge in self.edges)

    @property
    def has_hidden_walls(self) -> bool:
        """Whether such a curve is a hard wall, which elements could only follow as a staircase."""
        return any(not edge.follows_an_axis and edge.indicator < 0 and edge.height == np.inf for edge in self.edges)

    @property
    def blur_widths(self) -> np.ndarray:
        """They are alike in the lengths that make the kinetic energy the same in every direction."""
        units = self.state.stiffness**0.5
        return self.blur_scale * _FIRST_BLUR * units * (self.state.widths / units).min()

    @property
    def _has_high_walls(self) -> bool:
        ceiling = HIGHEST_DECAY**2 * (self.state.stiffness / self.blur_widths**2).min()
        return any(edge.height > ceiling for edge in self._curved)

    @property
    def _blurred_edges(self) -> list[Edge]:
        """Where a wall is cut down, every other jump feels that, and is spread too."""
        return (
            [edge for edge in self.edges if edge.is_jump and edge.indicator >= 0]
            if self._has_high_walls
            else self._curved
        )

    @property
    def blurred(self) -> tuple[int, ...]:
        return tuple(sorted({edge.indicator for edge in self._blurred_edges}))

    def copy(self) -> Self:
        other = copy.copy(self)
        other.layouts, other.fixed, other.edges = list(self.layouts), list(self.fixed), list(self.edges)
        return other

    def with_room(self, points: float, plan: Plan, most_degrees: int = 64) -> Self:
        """The axes with their degrees raised until there are so many points, but by no more than `most_degrees`."""
        other = self.copy()
        for _ in range(most_degrees):
            if math.prod(other.sizes(plan) - 1) >= points:
                break
            other.layouts = [layout and layout.raised() for layout in other.layouts]
        return other

    def with_room_for_a_blur(self, walls: np.ndarray) -> np.ndarray:
        """A hard wall that has been cut down lets the states in some way."""
        if not self._has_high_walls:
            return walls
        return np.clip(
            walls + np.array([-1, 1]) * _INTO_A_WALL * self.blur_widths[:, None], *self.operator.ends.T[..., None]
        )

    def holding(self, plan: Plan, cores: list[Core]) -> tuple[Self, Plan]:
        """The axes with elements as short as one core an axis needs."""
        other, plan = self.fitted(plan)
        other.layouts = [layout and layout.holding(core) for layout, core in zip(other.layouts, cores, strict=True)]
        return other, plan

    def with_elements(self, index: int, walls: np.ndarray, cores: list[Core]) -> None:
        self.layouts[index] = Layout.of(walls, cores, self.fixed[index])

    def fitted(self, plan: Plan, reach: np.ndarray | None = None) -> tuple[Self, Plan]:
        """A copy whose elements reach the plan's walls and end on all fixed places, and a plan that matches it.

        With a `reach`, the blurred edges within those walls get a mesh on which their kernel is resolved.
        """
        other, wavenumbers = self.copy(), plan.wavenumbers
        other.layouts = [
            layout and layout.with_fixed(fixed).reaching(walls)
            for layout, fixed, walls in zip(self.layouts, self.fixed, plan.edges, strict=True)
        ]
        if reach is not None and self.blurred:
            points, widths = np.array([edge.point for edge in self._blurred_edges]), self.blur_widths
            margin = (REACH - 1 + 2 * self._has_high_walls) * widths + 0.03 * np.ptp(points, axis=0)
            low, high = (np.clip(end, *reach.T) for end in (points.min(axis=0) - margin, points.max(axis=0) + margin))
            other.layouts = [
                one and one.across_a_blur(low[i], high[i], widths[i]) for i, one in enumerate(other.layouts)
            ]
            wavenumbers = np.maximum(wavenumbers, 0.75 * np.pi / widths)
        edges = np.array(
            [walls if one is None else one.edges[[0, -1]] for one, walls in zip(other.layouts, plan.edges, strict=True)]
        )
        return other, Plan(edges, wavenumbers)

    def sizes(self, plan: Plan) -> np.ndarray:
        return np.array([size if one is None else one.N for one, size in zip(self.layouts, plan.sizes, strict=True)])

    def points(self, plan: Plan) -> float:
        return math.prod(self.sizes(plan).tolist())

    def grid(self, walls: np.ndarray, sizes: np.ndarray) -> Grid:
        """`walls` and `sizes` are those of the even axes."""
        operator = self.operator
        axes = [
            even_axis(geometry, walls[index], sizes[index]) if self.layouts[index] is None else self._elements(index)
            for index, geometry in enumerate(operator.geometries)
        ]
        blur = Blur(self.blur_widths, self.blurred, self._has_high_walls) if self.blurred else None
        rooms = None if blur and blur.has_walls else _rooms(operator, axes)
        return dataclasses.replace(Grid.of(operator, *axes, searched=True), features=Features(blur, rooms))

    def _elements(self, index: int) -> HpElements:
        layout, geometry = self.layouts[index], self.operator.geometries[index]
        assert layout is not None
        own = [edge for edge in self.edges if edge.follows_an_axis and edge.axis == index and edge.indicator >= 0]
        own = [edge for edge in own if layout.edges[0] < edge.point[index] < layout.edges[-1]]
        followed = Followed(
            np.array([abs(layout.edges - edge.point[index]).argmin() for edge in own]),
            np.array([edge.indicator for edge in own]),
            np.array([edge.point for edge in own]),
            np.eye(self.operator.dims)[index],
        )
        degrees = tuple(layout.degrees.tolist())
        roots = tuple((self.roots[index] & (layout.edges[[0, -1]] == self.operator.ends[index])).tolist())
        return HpElements(
            layout.edges, degrees, bool(geometry.wrap), roots, geometry.bloch_k, followed if own else None
        )


def _rooms(operator: Operator, axes: Sequence[ProductAxis]) -> Rooms | None:
    pieces = [axis.pieces(1.0)[0] for axis in axes]
    is_wall = operator.curve(lattice([axis.quadrature().x for axis in axes])).q == np.inf
    if not is_wall.any():
        return None
    return Rooms.of(along_each([1.0 * (one == np.arange(one[-1] + 1)[:, None]) for one in pieces], 1.0 * is_wall) == 0)

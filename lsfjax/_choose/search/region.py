"""The stretch of the domain that the states up to some energy occupy, and what a mesh must respect in it."""

import numpy as np

from lsfjax._problem.variations import Variations

from . import layout
from .roughness import find_roughness
from .survey import Survey
from .symmetry import SAME_PLACE, find_center

_LEAST_ROWS = 64  # elements on which roughness is sought, however small max_N is
_APART = 1e-6  # of the shortest element: a feature closer to a stop than this is that stop


class Region:
    """`stops` are the walls and the points between them at which an element must end."""

    stops: np.ndarray

    def __init__(
        self, survey: Survey, energy: float, exponent: float, most_elements: int, variations: Variations | None
    ) -> None:
        self.survey, self.energy, knots = survey, energy, survey.geometry.knots
        self.center: float | None = None
        self._measure(exponent, knots)
        self.roughness = find_roughness(survey, self.edges(max(most_elements, _LEAST_ROWS)), energy, exponent)
        if len(self.roughness.jumps):  # the survey must see what a cliff does to the states
            survey.look_around(self.roughness.jumps)
        if len(self.roughness.points) and len(self.stops) + len(self.roughness.points) < most_elements:
            self._measure(exponent, np.union1d(knots, self.roughness.points))

        self.center = find_center(survey, self.stops[1:-1], energy, self.walls)
        if self.center is not None:
            self._symmetrize(self.center)
        self.smooth = self.roughness.smooth
        if variations is not None:
            found = find_roughness(survey, self.edges(max(most_elements, _LEAST_ROWS)), energy, exponent, variations)
            self.smooth &= found.smooth
            self._add_stops(found.points, most_elements)

    def _add_stops(self, points: np.ndarray, most_elements: int) -> None:
        """Those that are new, with their mirror images, so that the states keep their parity."""
        center, stops = self.center, self.stops
        size = np.diff(self.edges(most_elements)).min()
        for point in points:
            if stops[0] < point < stops[-1] and np.abs(stops - point).min() > _APART * size + SAME_PLACE * abs(point):
                stops = np.union1d(stops, [point] if center is None else [point, 2 * center - point])
        if len(stops) < most_elements:
            self.stops = stops

    def _measure(self, exponent: float, marks: np.ndarray) -> None:
        low, high = self.survey.window(self.energy, exponent)
        self.stops = np.union1d(marks[(marks > low) & (marks < high)], [low, high])
        self._demand = layout.thinned(self.survey.x, layout.element_lengths(self.survey, self.energy, exponent))

    def _symmetrize(self, center: float) -> None:
        (low, high), inner = self.walls, self.stops[1:-1]
        reach = max(high - center, center - low)
        walls = self.survey.geometry.knots[[0, -1]] if self.touches_an_end else [center - reach, center + reach]
        at_center = inner[np.abs(inner - center) < SAME_PLACE * reach]
        self.center = float(at_center[0]) if len(at_center) else center
        self.stops = np.union1d(inner, [*walls, self.center])

    @property
    def walls(self) -> tuple[float, float]:
        return self.stops[0], self.stops[-1]

    @property
    def touches_an_end(self) -> bool:
        return self.stops[0] == self.survey.geometry.low or self.stops[-1] == self.survey.geometry.high

    def edges(self, most: int) -> np.ndarray:
        """A first layout of at most `most` elements, but for one a stop."""
        return self.mirrored(layout.lay_out(*self._demand, self.stops, most))

    def mirrored(self, edges: np.ndarray) -> np.ndarray:
        """In a symmetric region, the right half of `edges` and its mirror image, with the stops exactly in place."""
        if self.center is None:
            return edges
        right = edges[edges > self.center]
        both = np.concatenate([(2 * self.center - right)[::-1], [self.center], right])
        both[np.abs(both[:, None] - self.stops[None, :]).argmin(axis=0)] = self.stops
        return np.unique(both)

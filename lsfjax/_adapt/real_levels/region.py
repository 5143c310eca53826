"""The stretch of the domain that the states up to some energy occupy, and what a mesh must respect in it."""

from collections.abc import Callable

import numpy as np

from lsfjax._adapt import layout
from lsfjax._axes.elements.polynomials import DEGREE
from lsfjax._base.arrays import eps
from lsfjax._base.ordered import places_in
from lsfjax._eigen import MOST_UNKNOWNS
from lsfjax._problem.variations import Variations
from lsfjax._survey.real_survey import Survey
from lsfjax._survey.roughness import Roughness, find_roughness, stands_out
from lsfjax._survey.symmetry import SAME_PLACE, find_center

_LEAST_ROWS = 64  # elements on which roughness is sought, however small max_N is
_LEAST_POINTS = 96  # of roughness that are located, likewise
_APART = 1e-6  # of the shortest element: a feature closer to a stop than this is that stop
_FEW_JOINTS = 128
_BESIDE = np.geomspace(1e-10, 0.05, 16)  # distances from a mark, in those to the next stop
_JOINT_LOOKS = 64  # on each element, for a table that a formula runs through many times
_SAME_JOINT = 5e4  # roundings of the pieces nearby: a shorter one stands for a jump, and gets no element
_ON_A_JOINT = 1e-3  # of the mean distance between joints


class Region:
    """`stops` are the walls and the points between them at which an element must end.

    The joints of a table are among them only if they are few, if the table is plainly rough, or `with_joints`.
    """

    stops: np.ndarray

    def __init__(
        self,
        survey: Survey,
        energy: float,
        exponent: float,
        max_N: Callable[[float], int],
        variations: Variations | None,
        *,
        with_joints: bool = False,
    ) -> None:
        """`max_N` gives the limit on N from the number of elements that a first layout has."""
        self.survey, self.energy, self._exponent, self._given = survey, energy, exponent, (max_N, variations)
        self.center: float | None = None
        self._marks = survey.geometry.knots
        self._measure(self._marks)
        elements = max(layout.demand(self._demand[0], self._demand[1], self.stops), survey.wells_between(*self.walls))
        joints = self._joints(min(elements, MOST_UNKNOWNS // DEGREE))
        self.max_N = max_N(elements + (len(joints) if DEGREE * (elements + len(joints)) < MOST_UNKNOWNS else 0))
        self._most_elements = self.max_N // DEGREE
        self.has_spare_joints = 0 < len(joints) < self._most_elements - len(self.stops)
        self.roughness = self._roughness_with(joints, with_joints)
        self._stop_at_roughness()
        self.center = find_center(survey, self.stops[1:-1], energy, self.walls)
        if self.center is not None:
            self._symmetrize(self.center)
        self.smooth = self.roughness.smooth
        if variations is not None:
            found = self._look_for_roughness(variations)
            self.smooth &= found.smooth
            self._add_stops(found.points)

    def with_joints(self) -> "Region":
        return Region(self.survey, self.energy, self._exponent, *self._given, with_joints=True)

    def _look_for_roughness(self, variations: Variations | None = None) -> Roughness:
        edges = self.edges(max(self._most_elements, _LEAST_ROWS))
        most_points = max(_LEAST_POINTS, 3 * self._most_elements // 4)
        return find_roughness(self.survey, edges, self._marks, most_points, self.energy, self._exponent, variations)

    def _roughness_with(self, joints: np.ndarray, wanted: bool) -> Roughness:
        """The joints become stops first, if they are `wanted` or turn out to be needed."""
        if not self.has_spare_joints:
            return self._look_for_roughness()
        if not (wanted or len(joints) <= _FEW_JOINTS or self._hides_a_spike(joints)):
            found = self._look_for_roughness()
            if not _any_near(found.points, joints):
                return found
        self._marks, self.has_spare_joints = np.union1d(self._marks, joints), False
        self._measure(self._marks)
        return self._look_for_roughness()._replace(smooth=False)

    def _stop_at_roughness(self) -> None:
        if len(beside := self._switches_beside_marks()):
            self.roughness = self.roughness._replace(smooth=False, points=np.union1d(self.roughness.points, beside))
        if len(self.roughness.jumps):  # the survey must see what a cliff does to the states
            self.survey.look_around(self.roughness.jumps)
        if 0 < len(self.roughness.points) < self._most_elements - len(self.stops):
            self._measure(np.union1d(self._marks, self.roughness.points))

    def _joints(self, elements: float) -> np.ndarray:
        """Those between the walls that are not stops already."""
        low, high = self.walls
        if self.survey.formula.joints is None:
            return np.empty(0)
        found = self.survey.formula.joints(np.linspace(low, high, _JOINT_LOOKS * int(elements + 1)))
        found = np.union1d(found, self.survey.joints)
        return _apart(found[(found > low) & (found < high)], self.stops)

    def _hides_a_spike(self, joints: np.ndarray) -> bool:
        """Whether a piece of the table stands out, though it may be too thin for the look at roughness to meet."""
        return stands_out(self.survey, (joints[1:] + joints[:-1]) / 2, self.walls, self.energy)

    def _switches_beside_marks(self) -> np.ndarray:
        """The look at roughness cannot tell a jump from a singular mark that lies close by. The formula can."""
        inside = np.isin(self.stops, self._marks)
        if self.survey.formula.switch_places is None or not inside.any():
            return np.empty(0)
        stops, widths = self.stops, np.diff(self.stops)
        rightwards = (stops[:-1, None] + widths[:, None] * _BESIDE)[inside[:-1]]
        leftwards = (stops[1:, None] - widths[:, None] * _BESIDE[::-1])[inside[1:]]
        found = self.survey.formula.switch_places(np.concatenate([rightwards, leftwards]))
        seen = self.roughness.points
        if len(seen):  # a kink is located only roughly
            found = found[np.abs(seen[places_in(seen, found)[0]] - found) > _APART * np.ptp(stops)]
        return _apart(found, stops)

    def _add_stops(self, points: np.ndarray) -> None:
        """Those that are new, with their mirror images, so that the states keep their parity."""
        center, stops = self.center, self.stops
        size = np.diff(self.edges(self._most_elements)).min()
        for point in points:
            if stops[0] < point < stops[-1] and np.abs(stops - point).min() > _APART * size + SAME_PLACE * abs(point):
                stops = np.union1d(stops, [point] if center is None else [point, 2 * center - point])
        if len(stops) < self._most_elements:
            self.stops = stops

    def _measure(self, marks: np.ndarray) -> None:
        low, high = self.survey.window(self.energy, self._exponent)
        self.stops = np.union1d(marks[(marks > low) & (marks < high)], [low, high])
        self._demand = layout.thinned(self.survey.x, layout.element_lengths(self.survey, self.energy, self._exponent))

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

    def edges(self, most: int, stretch: float = 1.0) -> np.ndarray:
        """A first layout of at most `most` elements, but for one a stop. They are `stretch` times their safe length."""
        x, lengths = self._demand
        return self.mirrored(layout.lay_out(x, stretch * lengths, self.stops, most))

    def mirrored(self, edges: np.ndarray) -> np.ndarray:
        """In a symmetric region, the right half of `edges` and its mirror image, with the stops exactly in place."""
        if self.center is None:
            return edges
        right = edges[edges > self.center]
        both = np.concatenate([(2 * self.center - right)[::-1], [self.center], right])
        both[places_in(both, self.stops)[0]] = self.stops
        return np.unique(both)


def _apart(new: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """Those of the `new` points that are not one of the `taken` ones, or of each other, but for rounding."""
    points = np.union1d(new, taken)
    gaps = np.diff(points)
    around = np.pad(gaps, 2, mode="edge")
    beside = np.maximum.reduce([around[:-4], around[1:-3], around[3:-1], around[4:]])
    same = gaps < _SAME_JOINT * eps() * (beside + np.abs(points[1:]) / 100)
    is_taken = np.isin(points, taken)
    return points[~(is_taken | np.append(False, same) | np.append(same & is_taken[1:], False))]


def _any_near(points: np.ndarray, joints: np.ndarray) -> bool:
    distance = np.abs(joints[places_in(joints, points)[0]] - points)
    return bool(np.any(distance <= _ON_A_JOINT * np.ptp(joints) / len(joints)))

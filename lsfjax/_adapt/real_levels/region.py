"""The stretch of the domain that the states up to some energy occupy, and what a mesh must respect in it."""

from collections.abc import Callable

import numpy as np

from lsfjax._adapt import layout
from lsfjax._axes.elements.polynomials import DEGREE
from lsfjax._base.arrays import eps
from lsfjax._base.ordered import places_in
from lsfjax._eigen import MOST_UNKNOWNS
from lsfjax._problem.variations import Variations
from lsfjax._survey.real_survey import RealSurvey
from lsfjax._survey.roughness import Roughness, find_roughness, stands_out
from lsfjax._survey.symmetry import SAME_PLACE, find_center

_LEAST_ROWS = 64  # Roughness is sought on at least this many elements, however small max_N is.
_LEAST_POINTS = 96  # At least this many rough points are located.
_APART = 1e-6  # A feature within this share of the shortest element of a fixed edge is that edge.
_FEW_JOINTS = 128
_BESIDE = np.geomspace(1e-10, 0.05, 16)  # Switches are sought this near a breakpoint, in distances to the next edge.
_JOINT_LOOKS = 64  # Each element gets this many samples, for a table that a formula runs through many times.
_SAME_JOINT = 5e4  # A piece within this many roundings of its neighbors is a jump, and gets no element.
_ON_A_JOINT = 1e-3  # A rough point lies on a joint if it is within this share of their mean distance.


class Region:
    """`fixed_edges` are the walls and the points between them at which an element must end.

    The joints of a table are among them only if they are few, if the table is plainly rough, or `with_joints`.
    """

    fixed_edges: np.ndarray

    def __init__(
        self,
        survey: RealSurvey,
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
        self._breakpoints = survey.geometry.breakpoints
        self._measure(self._breakpoints)
        elements = max(
            layout.demand(self._demand[0], self._demand[1], self.fixed_edges), survey.wells_between(*self.walls)
        )
        joints = self._joints(min(elements, MOST_UNKNOWNS // DEGREE))
        self.max_N = max_N(elements + (len(joints) if DEGREE * (elements + len(joints)) < MOST_UNKNOWNS else 0))
        self._most_elements = self.max_N // DEGREE
        self.has_spare_joints = 0 < len(joints) < self._most_elements - len(self.fixed_edges)
        self.roughness = self._roughness_with(joints, with_joints)
        self._fix_edges_at_roughness()
        self.center = find_center(survey, self.fixed_edges[1:-1], energy, self.walls)
        if self.center is not None:
            self._symmetrize(self.center)
        self.smooth = self.roughness.smooth
        if variations is not None:
            found = self._look_for_roughness(variations)
            self.smooth &= found.smooth
            self._add_fixed_edges(found.points)

    def with_joints(self) -> "Region":
        return Region(self.survey, self.energy, self._exponent, *self._given, with_joints=True)

    def _look_for_roughness(self, variations: Variations | None = None) -> Roughness:
        edges = self.edges(max(self._most_elements, _LEAST_ROWS))
        most_points = max(_LEAST_POINTS, 3 * self._most_elements // 4)
        return find_roughness(
            self.survey, edges, self._breakpoints, most_points, self.energy, self._exponent, variations
        )

    def _roughness_with(self, joints: np.ndarray, wanted: bool) -> Roughness:
        """The joints become fixed edges first, if they are `wanted` or turn out to be needed."""
        if not self.has_spare_joints:
            return self._look_for_roughness()
        if not (wanted or len(joints) <= _FEW_JOINTS or self._hides_a_spike(joints)):
            found = self._look_for_roughness()
            if not _any_near(found.points, joints):
                return found
        self._breakpoints, self.has_spare_joints = np.union1d(self._breakpoints, joints), False
        self._measure(self._breakpoints)
        return self._look_for_roughness()._replace(smooth=False)

    def _fix_edges_at_roughness(self) -> None:
        if len(beside := self._switches_beside_breakpoints()):
            self.roughness = self.roughness._replace(smooth=False, points=np.union1d(self.roughness.points, beside))
        if len(self.roughness.jumps):  # the survey must see what a cliff does to the states
            self.survey.look_around(self.roughness.jumps)
        if 0 < len(self.roughness.points) < self._most_elements - len(self.fixed_edges):
            self._measure(np.union1d(self._breakpoints, self.roughness.points))

    def _joints(self, elements: float) -> np.ndarray:
        """The joints of any table that lie between the walls and are not fixed edges already."""
        low, high = self.walls
        if self.survey.formula.joints is None:
            return np.empty(0)
        found = self.survey.formula.joints(np.linspace(low, high, _JOINT_LOOKS * int(elements + 1)))
        found = np.union1d(found, self.survey.joints)
        return _apart(found[(found > low) & (found < high)], self.fixed_edges)

    def _hides_a_spike(self, joints: np.ndarray) -> bool:
        """Whether a piece of the table stands out, though it may be too thin for the look at roughness to meet."""
        return stands_out(self.survey, (joints[1:] + joints[:-1]) / 2, self.walls, self.energy)

    def _switches_beside_breakpoints(self) -> np.ndarray:
        """The look at roughness cannot tell a jump from a singular mark that lies close by. The formula can."""
        inside = np.isin(self.fixed_edges, self._breakpoints)
        if self.survey.formula.switch_places is None or not inside.any():
            return np.empty(0)
        fixed_edges, widths = self.fixed_edges, np.diff(self.fixed_edges)
        rightwards = (fixed_edges[:-1, None] + widths[:, None] * _BESIDE)[inside[:-1]]
        leftwards = (fixed_edges[1:, None] - widths[:, None] * _BESIDE[::-1])[inside[1:]]
        found = self.survey.formula.switch_places(np.concatenate([rightwards, leftwards]))
        seen = self.roughness.points
        if len(seen):  # a kink is located only roughly
            found = found[np.abs(seen[places_in(seen, found)[0]] - found) > _APART * np.ptp(fixed_edges)]
        return _apart(found, fixed_edges)

    def _add_fixed_edges(self, points: np.ndarray) -> None:
        """Add the points that are new, with their mirror images, so that the states keep their parity."""
        center, fixed_edges = self.center, self.fixed_edges
        size = np.diff(self.edges(self._most_elements)).min()
        for point in points:
            if fixed_edges[0] < point < fixed_edges[-1] and np.abs(
                fixed_edges - point
            ).min() > _APART * size + SAME_PLACE * abs(point):
                fixed_edges = np.union1d(fixed_edges, [point] if center is None else [point, 2 * center - point])
        if len(fixed_edges) < self._most_elements:
            self.fixed_edges = fixed_edges

    def _measure(self, breakpoints: np.ndarray) -> None:
        low, high = self.survey.window(self.energy, self._exponent)
        self.fixed_edges = np.union1d(breakpoints[(breakpoints > low) & (breakpoints < high)], [low, high])
        self._demand = layout.thinned(self.survey.x, layout.element_lengths(self.survey, self.energy, self._exponent))

    def _symmetrize(self, center: float) -> None:
        (low, high), inner = self.walls, self.fixed_edges[1:-1]
        reach = max(high - center, center - low)
        walls = self.survey.geometry.breakpoints[[0, -1]] if self.touches_an_end else [center - reach, center + reach]
        at_center = inner[np.abs(inner - center) < SAME_PLACE * reach]
        self.center = float(at_center[0]) if len(at_center) else center
        self.fixed_edges = np.union1d(inner, [*walls, self.center])

    @property
    def walls(self) -> tuple[float, float]:
        return self.fixed_edges[0], self.fixed_edges[-1]

    @property
    def touches_an_end(self) -> bool:
        return self.fixed_edges[0] == self.survey.geometry.low or self.fixed_edges[-1] == self.survey.geometry.high

    def edges(self, most: int, stretch: float = 1.0) -> np.ndarray:
        """A first layout of at most `most` elements, or one a fixed edge. Each is `stretch` times its safe length."""
        x, lengths = self._demand
        return self.mirrored(layout.lay_out(x, stretch * lengths, self.fixed_edges, most))

    def mirrored(self, edges: np.ndarray) -> np.ndarray:
        """In a symmetric region, the right half of `edges` and its mirror image, with the fixed edges in place."""
        if self.center is None:
            return edges
        right = edges[edges > self.center]
        both = np.concatenate([(2 * self.center - right)[::-1], [self.center], right])
        both[places_in(both, self.fixed_edges)[0]] = self.fixed_edges
        return np.unique(both)


def _apart(new: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """The `new` points that differ by more than rounding from the `taken` ones and from each other."""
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

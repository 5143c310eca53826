"""Refine a mesh over a region until it meets the criterion: a uniform one by its N, and elements by splitting."""

import contextlib
import dataclasses

import numpy as np

from lsfjax._adapt.criterion import MESH_SHARE, Criterion
from lsfjax._adapt.loop import adapt
from lsfjax._adapt.splitting import Splitter, split_until_met
from lsfjax._assemble.columns import magnitude
from lsfjax._axes import Elements, Sines
from lsfjax._axes.elements.axis import padded
from lsfjax._axes.elements.gauss import GAUSS
from lsfjax._axes.elements.polynomials import DEGREE
from lsfjax._axes.elements.tanh_sinh import TANH_SINH
from lsfjax._axes.even import SIZES
from lsfjax._base.arrays import eps
from lsfjax._base.errors import SolveError, raise_if_known
from lsfjax._eigen import Floor
from lsfjax._mesh import Grid, solve_on
from lsfjax._mesh.solution import Solution
from lsfjax._pms.fitted_box import fitted_box
from lsfjax._problem.frobenius import SingularEnd

from .region import Region

# Ten digits need this many points for each half wavelength at the top level's largest momentum, and a fixed
# number more for the tail in momentum.
_POINTS_A_HALF_WAVE, _TAIL_POINTS = 1.25, 24
_UNIFORM_ADVANTAGE = 1.5  # a uniform mesh this many times as large as one of elements costs about the same
LARGEST_UNIFORM = 512  # beyond it elements, whose cost is linear, are far quicker
_LARGEST_COUPLED = 800  # the same for N times the number of channels
_UNIFORM_TRIES = 3
_EXPONENTIAL_GAIN = 1e3  # from one size to the next. Less means that the error falls only as a power of N
# The most that two larger sizes can be expected to gain. Against an end of the domain convergence is as a rule
# a power of N.
_WITHIN_REACH, _WITHIN_REACH_AT_AN_END = 1e6, 1e2

AMPLE = 0.05
"""Elements that use this share of the tolerance can take a wavelength a tenth shorter."""
_STRETCHES = 1.1 ** np.arange(1, 7)
_SMOOTH_GAIN = 30  # a round that gains less is held back by the joints of a table, if there are any
_WORTH_A_SECOND_TRY = 1024  # elements: where more miss the tolerance, the rule is not the likely cause
_POLE_LOOKS = np.array([0.75, 0.5, 0.25])  # distances from a stop, as powers of the precision
_POLE_GROWTH = 1.2  # from one of those to the next. A logarithm gains 1.5


@dataclasses.dataclass(frozen=True)
class Goal(Criterion):
    """The criterion for real levels, with what the survey has found that every mesh must respect."""

    singular_ends: tuple[SingularEnd, ...] = ()
    band_bottom: float = np.inf  # no level above this is bound, whatever the samples beyond the walls show
    thrifty: bool = False

    def solve(self, grid: Grid, *, smooth: bool = False) -> Solution:
        """Where the region is known to be `smooth`, no look between the points is needed."""
        solution = self.with_bands(solve_on(grid, self.operator, self.levels, surveyed=smooth))
        raise_if_known(solution.status)
        return self.with_derivative_errors(solution)

    def with_bands(self, solution: Solution) -> Solution:
        return dataclasses.replace(solution, threshold=min(solution.threshold, self.band_bottom))


def refine_uniform(goal: Goal, region: Region) -> Solution | None:
    """A uniform mesh that meets the goal, if one converges quickly and is not much larger than elements would be."""
    survey, (low, high) = region.survey, region.walls
    wavenumber = np.sqrt((region.energy - survey.U.min()) / survey.K[0])
    least = max(_POINTS_A_HALF_WAVE * wavenumber * (high - low) / np.pi + _TAIL_POINTS, goal.levels.stop + 2)
    largest = _LARGEST_COUPLED // goal.operator.channels if goal.operator.channels else LARGEST_UNIFORM
    most = min(_UNIFORM_ADVANTAGE * DEGREE * len(region.edges(goal.max_N // DEGREE)), goal.max_N, largest)
    within_reach = _WITHIN_REACH_AT_AN_END if region.touches_an_end else _WITHIN_REACH
    sizes, excesses = [size for size in SIZES if least <= size <= most], [np.inf]

    def solve(index: int) -> Solution:
        return goal.solve(Grid.of(goal.operator, Sines(np.array(region.walls), sizes[index])), smooth=True)

    def larger(index: int, solution: Solution) -> int | None:
        if goal.met(solution):
            return None
        excesses.append(goal.from_mesh(solution))
        of_levels = goal.by_part(solution)[0].max()  # a derivative may start far off, and still converge at once
        return (
            index + 1
            if MESH_SHARE < excesses[-1] < excesses[-2] / _EXPONENTIAL_GAIN and of_levels < within_reach
            else None
        )

    with contextlib.suppress(SolveError):  # a point may hit a removable singularity
        if sizes and goal.met(solution := adapt(0, solve, larger, rounds=min(len(sizes), _UNIFORM_TRIES))):
            return solution
    return None


def largest_uniform(goal: Goal) -> Solution:
    """The best that can be done where `max_N` is too small for elements."""
    edges, status = fitted_box(goal.operator, goal.max_N, goal.levels.stop, None)
    raise_if_known(status)
    return goal.solve(Grid.of(goal.operator, Sines(edges, goal.max_N)))


def first_elements(goal: Goal, region: Region) -> Grid:
    edges = padded(region.edges(region.max_N // DEGREE), 2 * (goal.levels.stop // (2 * DEGREE) + 1))
    floor = Floor(region.survey.bottom, (region.energy - region.survey.bottom) / 2)
    rule = TANH_SINH if goal.singular_ends or _has_poles(goal, region, edges) else GAUSS
    return Grid.of(goal.operator, Elements(edges, rule, floor, goal.singular_ends))


def _has_poles(goal: Goal, region: Region, edges: np.ndarray) -> bool:
    """Whether a coefficient diverges at a stop. For q at a hard wall that does not count, as y^2 cancels it."""
    stops, (low, high) = np.searchsorted(edges, region.stops), goal.operator.geometry.conditions[:, 1] == 0
    places, neighbors = (
        edges[np.concatenate([stops[:-1], stops[1:]])],
        edges[np.concatenate([stops[:-1] + 1, stops[1:] - 1])],
    )
    least = 4 * eps() * np.abs(places / (neighbors - places))
    p, q, w = goal.operator.coefficients(
        places + (neighbors - places) * np.maximum(eps() ** _POLE_LOOKS[:, None], least)
    )
    p, q, w = np.abs(p), magnitude(q, goal.operator.channels), np.abs(w)
    q[:, [0, -1]] *= [not low, not high]
    return any(np.any((f[0] > _POLE_GROWTH * f[1]) & (f[1] > _POLE_GROWTH * f[2])) for f in (p, q, w))


def refine_elements(goal: Goal, region: Region) -> Solution:
    """With the cheap rule of quadrature, and if that falls short, with the one for singular coefficients."""
    grid = first_elements(goal, region)
    if goal.thrifty and (sparse := _sparser(goal, region, grid)):
        return sparse
    solution = _split_until_met(goal, region, grid)
    if goal.from_mesh(solution) > MESH_SHARE and region.has_spare_joints:
        return refine_elements(goal, region.with_joints())
    missed = goal.misses(solution).max() > 1 and goal.from_walls(solution) < 1
    if missed and grid.elements.rule == GAUSS and len(solution.grid.edges) <= _WORTH_A_SECOND_TRY:
        return min(
            solution,
            _split_until_met(goal, region, grid.with_axes([dataclasses.replace(grid.elements, rule=TANH_SINH)])),
            key=goal.rank,
        )
    return solution


def _sparser(goal: Goal, region: Region, grid: Grid) -> Solution | None:
    """The first layout is made to be safe. One with longer elements is often ample too."""
    found, count = None, len(grid.edges)
    with contextlib.suppress(SolveError):
        for stretch in _STRETCHES:
            edges = region.edges(goal.max_N // DEGREE, stretch)
            if len(edges) < count and DEGREE * (len(edges) - 2) > goal.levels.stop:
                solution, count = goal.solve(grid.with_axes([grid.elements.split_at(edges)])), len(edges)
                if not (goal.met(solution) and goal.misses(solution).max() <= AMPLE):
                    break
                found = solution
    return found


def _split_until_met(goal: Goal, region: Region, grid: Grid) -> Solution:
    may_be_singular = [stop for stop in region.stops if stop not in region.walls or stop in region.survey.anchors]
    splitter, excesses = (
        Splitter(may_be_singular, mirrored=None if region.center is None else region.mirrored),
        [np.inf],
    )

    def needs_joints(solution: Solution) -> bool:
        excesses.append(goal.from_mesh(solution))
        return region.has_spare_joints and excesses[-1] > excesses[-2] / _SMOOTH_GAIN

    return split_until_met(goal, grid, lambda grid: goal.solve(grid, smooth=region.smooth), splitter, needs_joints)

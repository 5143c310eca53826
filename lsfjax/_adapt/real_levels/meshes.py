"""Refine a mesh over a region until it meets the criterion: a uniform one by its N, and elements by splitting."""

import contextlib
import dataclasses

import numpy as np

from lsfjax._adapt.criterion import MESH_SHARE, Criterion
from lsfjax._adapt.layout import has_poles
from lsfjax._adapt.loop import adapt
from lsfjax._adapt.splitting import Splitter, split_until_met
from lsfjax._axes import Elements, Sines
from lsfjax._axes.elements.axis import padded
from lsfjax._axes.elements.gauss import GAUSS
from lsfjax._axes.elements.polynomials import DEGREE
from lsfjax._axes.elements.tanh_sinh import TANH_SINH
from lsfjax._axes.even import SIZES
from lsfjax._base.errors import SolveError, raise_if_known
from lsfjax._eigen import Shift
from lsfjax._mesh import Grid, solve_on
from lsfjax._mesh.solution import Solution
from lsfjax._pms.fitted_box import fitted_box
from lsfjax._problem.frobenius import SingularEnd

from .region import Region

# Ten digits need this many points for each half wavelength at the top level's largest momentum, and a fixed
# number more for the tail in momentum.
_POINTS_A_HALF_WAVE, _TAIL_POINTS = 1.25, 24
_UNIFORM_ADVANTAGE = 1.5  # A uniform mesh may be this many times as large as one of elements, at the same cost.
LARGEST_UNIFORM = 512  # Beyond this N, elements are far quicker, since their cost is linear.
_LARGEST_COUPLED = 800  # With channels, this is the limit on N times their number.
_UNIFORM_TRIES = 3
_EXPONENTIAL_GAIN = 1e3  # An error that gains less from one size to the next falls only as a power of N.
# The most that two larger sizes can be expected to gain. Against an end of the domain convergence is as a rule
# a power of N.
_WITHIN_REACH, _WITHIN_REACH_AT_AN_END = 1e6, 1e2

AMPLE = 0.05
"""Elements that use this share of the tolerance can take a wavelength a tenth shorter."""
_STRETCHES = 1.1 ** np.arange(1, 7)
_SMOOTH_GAIN = 30  # A round that gains less is held back by the joints of a table, if there are any.
_WORTH_A_SECOND_TRY = 1024  # If more elements than this miss the tolerance, the rule is not the likely cause.


@dataclasses.dataclass(frozen=True)
class RealCriterion(Criterion):
    """The criterion for real levels, with what the survey has found that every mesh must respect."""

    singular_ends: tuple[SingularEnd, ...] = ()
    band_bottom: float = np.inf  # no level above this is bound, whatever the samples beyond the walls show
    thrifty: bool = False

    def solve(self, grid: Grid, *, smooth: bool = False) -> Solution:
        """The levels and their errors. Where the region is known to be `smooth`, it needs no oversampling."""
        solution = self.with_bands(solve_on(grid, self.operator, self.levels, surveyed=smooth))
        raise_if_known(solution.status)
        return self.with_derivative_errors(solution)

    def with_bands(self, solution: Solution) -> Solution:
        return dataclasses.replace(solution, threshold=min(solution.threshold, self.band_bottom))


def refine_uniform(criterion: RealCriterion, region: Region) -> Solution | None:
    """A uniform mesh that meets the criterion, if one converges quickly and costs no more than elements."""
    survey, (low, high) = region.survey, region.walls
    wavenumber = np.sqrt((region.energy - survey.U.min()) / survey.K[0])
    least = max(_POINTS_A_HALF_WAVE * wavenumber * (high - low) / np.pi + _TAIL_POINTS, criterion.levels.stop + 2)
    largest = _LARGEST_COUPLED // criterion.operator.channels if criterion.operator.channels else LARGEST_UNIFORM
    most = min(_UNIFORM_ADVANTAGE * DEGREE * len(region.edges(criterion.max_N // DEGREE)), criterion.max_N, largest)
    within_reach = _WITHIN_REACH_AT_AN_END if region.touches_an_end else _WITHIN_REACH
    sizes, excesses = [size for size in SIZES if least <= size <= most], [np.inf]

    def solve(index: int) -> Solution:
        return criterion.solve(Grid.of(criterion.operator, Sines(np.array(region.walls), sizes[index])), smooth=True)

    def larger(index: int, solution: Solution) -> int | None:
        if criterion.met(solution):
            return None
        excesses.append(criterion.from_mesh(solution))
        of_levels = criterion.by_part(solution)[0].max()  # a derivative may start far off, and still converge at once
        return (
            index + 1
            if MESH_SHARE < excesses[-1] < excesses[-2] / _EXPONENTIAL_GAIN and of_levels < within_reach
            else None
        )

    with contextlib.suppress(SolveError):  # a point may hit a removable singularity
        if sizes and criterion.met(solution := adapt(0, solve, larger, rounds=min(len(sizes), _UNIFORM_TRIES))):
            return solution
    return None


def largest_uniform(criterion: RealCriterion) -> Solution:
    """The best that can be done where `max_N` is too small for elements."""
    edges, status = fitted_box(criterion.operator, criterion.max_N, criterion.levels.stop, None)
    raise_if_known(status)
    return criterion.solve(Grid.of(criterion.operator, Sines(edges, criterion.max_N)))


def first_elements(criterion: RealCriterion, region: Region) -> Grid:
    edges = padded(region.edges(region.max_N // DEGREE), 2 * (criterion.levels.stop // (2 * DEGREE) + 1))
    shift = Shift(region.survey.bottom, (region.energy - region.survey.bottom) / 2)
    rule = TANH_SINH if criterion.singular_ends or has_poles(criterion.operator, edges, region.fixed_edges) else GAUSS
    return Grid.of(criterion.operator, Elements(edges, rule, shift, criterion.singular_ends))


def refine_elements(criterion: RealCriterion, region: Region) -> Solution:
    """Refine with the cheap rule of quadrature, and if that falls short, with the one for singular coefficients."""
    grid = first_elements(criterion, region)
    if criterion.thrifty and (sparse := _sparser(criterion, region, grid)):
        return sparse
    solution = _split_until_met(criterion, region, grid)
    if criterion.from_mesh(solution) > MESH_SHARE and region.has_spare_joints:
        return refine_elements(criterion, region.with_joints())
    missed = criterion.misses(solution).max() > 1 and criterion.from_walls(solution) < 1
    if missed and grid.elements.rule == GAUSS and len(solution.grid.edges) <= _WORTH_A_SECOND_TRY:
        return min(
            solution,
            _split_until_met(criterion, region, grid.with_axes([dataclasses.replace(grid.elements, rule=TANH_SINH)])),
            key=criterion.rank,
        )
    return solution


def _sparser(criterion: RealCriterion, region: Region, grid: Grid) -> Solution | None:
    """The first layout is made to be safe. One with longer elements is often ample too."""
    found, count = None, len(grid.edges)
    with contextlib.suppress(SolveError):
        for stretch in _STRETCHES:
            edges = region.edges(criterion.max_N // DEGREE, stretch)
            if len(edges) < count and DEGREE * (len(edges) - 2) > criterion.levels.stop:
                solution, count = criterion.solve(grid.with_axes([grid.elements.split_at(edges)])), len(edges)
                if not (criterion.met(solution) and criterion.misses(solution).max() <= AMPLE):
                    break
                found = solution
    return found


def _split_until_met(criterion: RealCriterion, region: Region, grid: Grid) -> Solution:
    may_be_singular = [
        stop for stop in region.fixed_edges if stop not in region.walls or stop in region.survey.singular_points
    ]
    splitter = Splitter(may_be_singular, mirrored=None if region.center is None else region.mirrored)
    excesses = [np.inf]

    def needs_joints(solution: Solution) -> bool:
        excesses.append(criterion.from_mesh(solution))
        return region.has_spare_joints and excesses[-1] > excesses[-2] / _SMOOTH_GAIN

    return split_until_met(
        criterion, grid, lambda grid: criterion.solve(grid, smooth=region.smooth), splitter, needs_joints
    )

"""From the errors on one mesh of the weak form to the next: its walls, its elements and the width of any blur."""

from typing import NamedTuple

import numpy as np

from lsfjax._adapt.criterion import MESH_SHARE, WALL_SHARE, Criterion
from lsfjax._base.arrays import bisect
from lsfjax._estimate.product import in_highest_degrees
from lsfjax._estimate.product_cells import parts_of
from lsfjax._mesh import Solution

from .layout import Demand
from .mixed import Mixed
from .plan import Plan
from .scope import Round

_AIM = 0.6  # The parts that are refined aim at this fraction of an even share.
_CAUTION = 4.5  # An estimate is about this many times the energy that the next degrees hold.
_NOISE = 3  # A wall's error below this many times that of its element is only the polynomial's ringing.
_SPARE_EFOLDS = 1.5
_MOST_PUSH = 1.0  # A wall of elements moves by at most this many boxes in one round.
_BLUR_POWER = 2.6  # The error falls about as this power of the kernel's width.
_BLUR_SHARE, _BLUR_AIM = 0.6, 0.8  # A blur may take this share of the mesh's error, and aims at this part of that.
_LEAST_BLUR_STEP = 0.33
_WHILE_UNSURE = 1e-4  # While the box still grows for an unbound level, this share of the span is error enough.


def pushed_walls(criterion: Criterion, last: Round, slack: float) -> np.ndarray:
    """How far each wall would move, in widths of the box, if its axis had elements. Those make a long tail cheap."""
    solution, diagnosis, now, _ = last
    share, rows = max(WALL_SHARE, slack) / len(now.mesh) / 2, solution.rows(criterion.levels)
    floor = share
    if diagnosis.elements is not None:
        parts = criterion.of_levels(solution, solution.mesh_errors)
        floor = np.maximum(share, _NOISE * np.array([parts[own][[0, -1]] for own in parts_of(solution.grid.axes)]))
    efolds = np.where(now.walls > floor, np.log(now.walls / share) / 2 + _SPARE_EFOLDS, 0.0)
    decay = np.maximum(diagnosis.tails.decay[..., rows], 1e-9)
    if (of_derivatives := criterion.of_derivatives(solution, "walls").max()) > WALL_SHARE:
        efolds = np.maximum(efolds, min(np.log(of_derivatives / WALL_SHARE) / 2 + _SPARE_EFOLDS, 10) * (now.walls > 0))
    return np.minimum((efolds / decay).max(axis=2), _MOST_PUSH) * (now.plan.edges != criterion.operator.ends)


class Needs(NamedTuple):
    """The e-folds by which the error of each part of the mesh must fall, with the blur as the last part.

    The other fields have one row an element, and are those of a `Demand`.
    """

    missing: np.ndarray
    rates: np.ndarray
    ends: np.ndarray
    errors: np.ndarray

    @classmethod
    def of(cls, criterion: Criterion, last: Round, is_unsure: bool) -> "Needs":
        solution, diagnosis, *_ = last
        assert diagnosis.elements is not None
        rows, ratios = solution.rows(criterion.levels), _ratios(criterion, solution, is_unsure)
        has_blur = solution.grid.features is not None and solution.grid.features.blur is not None
        of_elements = ratios[:-1].max(axis=1) / (MESH_SHARE * (1 - _BLUR_SHARE * has_blur))
        of_the_blur = ratios[-1].max() / (MESH_SHARE * _BLUR_SHARE)
        missing = np.append(
            _beyond_an_even_share(of_elements), np.log(of_the_blur / _BLUR_AIM) if of_the_blur > 1 else 0
        )

        # Each element is judged by the level that is worst on it.
        each, levels = np.arange(len(of_elements)), np.arange(len(solution.energies))[rows][ratios[:-1].argmax(axis=1)]
        pencil, states = solution.states.pencil, solution.states.pairs.vectors[:, : len(solution.energies)]
        highest = pencil.scale.unit * in_highest_degrees(pencil, states)[each, levels]
        rates = np.nan_to_num(np.log(_CAUTION * highest / solution.mesh_errors[each, levels]) / 2)
        errors = solution.mesh_errors[each][:, rows].max(axis=1)
        return cls(missing, rates, diagnosis.elements.ends[each, :, levels], errors)


def _ratios(criterion: Criterion, solution: Solution, is_unsure: bool) -> np.ndarray:
    """The errors over their tolerances, with the axes (part of the mesh, wanted level)."""
    rows = solution.rows(criterion.levels)
    errors, ratios = (
        solution.mesh_errors[:-1, rows],
        np.nan_to_num(criterion.by_part(solution)[:, :-1].max(axis=0), posinf=1e12),
    )
    if is_unsure:
        ratios = np.minimum(ratios, errors / (_WHILE_UNSURE * solution.span))
    # A level that is above the continuum by less than its error may be bound after all.
    heights, total = (solution.energies - solution.threshold)[rows], errors.sum(axis=0)
    may_be_bound = ~solution.bound[rows] & (heights < total) & (total > criterion.tolerance.allowed(solution)[rows])
    return np.where(may_be_bound, 10 * errors / total, ratios)


def _beyond_an_even_share(ratios: np.ndarray) -> np.ndarray:
    """The e-folds that bring the sum of the ratios below one, by cutting off the largest ones at a common height."""
    if ratios.sum() <= 1:
        return 0 * ratios
    height = bisect(lambda height: np.minimum(ratios, height).sum() > _AIM, 0.0, 1.0, 20)
    return np.log(np.maximum(ratios / height, 1.0))


def points_needed(mixed: Mixed, plan: Plan, needs: Needs) -> float:
    """As many as a blur alone would need to meet the tolerance."""
    return mixed.points(plan) * np.exp(needs.missing[-1] / _BLUR_POWER * len(plan.edges))


def refined(
    mixed: Mixed, plan: Plan, needs: Needs, growth: np.ndarray, reach: np.ndarray, less: float
) -> tuple[Mixed, Plan]:
    """The next mesh, if every error need fall by so many e-folds `less`. `growth` is that of the even axes."""
    other, missing, start = mixed.copy(), np.maximum(needs.missing - less, 0.0), 0
    step = max(np.exp(-missing[-1] / _BLUR_POWER), _LEAST_BLUR_STEP)
    other.blur_scale = mixed.blur_scale * step
    # A narrower blur brings new elements. Any others need gain no more than it does.
    missing = np.maximum(missing - (missing[-1] + _BLUR_POWER * np.log(step)), 0.0)
    wavenumbers = plan.wavenumbers.copy()
    for index, layout in enumerate(mixed.layouts):
        own = slice(start, start := start + (1 if layout is None else len(layout.degrees)))
        if layout is None:
            wavenumbers[index] *= growth[index] ** (missing[own][0] / max(needs.missing[own][0], 1e-9))
        else:
            other.layouts[index] = layout.refined(Demand(missing[own], *(part[own] for part in needs[1:])))
    return other.fitted(Plan(plan.edges, wavenumbers), reach if step < 1 else None)


def within_limits(
    mixed: Mixed, plan: Plan, needs: Needs, growth: np.ndarray, reach: np.ndarray, most: float, max_N: np.ndarray
) -> tuple[Mixed, Plan]:
    """The mesh that comes nearest to the `needs` with `most` points, and with `max_N` on each axis."""

    def fits(less: float) -> bool:
        other, its_plan = refined(mixed, plan, needs, growth, reach, less)
        sizes = other.sizes(its_plan)
        return other.points(its_plan) <= most and bool(np.all(sizes <= np.maximum(max_N, mixed.sizes(plan))))

    top = needs.missing.max()
    less = 0.0 if fits(0.0) else bisect(fits, 0.0, top, 7) + top / 128
    return refined(mixed, plan, needs, growth, reach, less)

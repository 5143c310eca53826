"""What a search on several axes knows, whichever kind of mesh it tries: wells, limits and a first plan."""

from typing import NamedTuple

import numpy as np

from lsfjax._adapt.criterion import Request
from lsfjax._assemble.tensor import MOST_ENTRIES, MOST_N, MOST_POINTS, block_size, kinetic_units
from lsfjax._axes.lattice import lattice
from lsfjax._base import checks
from lsfjax._base.arrays import bisect, eps
from lsfjax._mesh import Solution
from lsfjax._mesh.several_axes import Diagnosis, threshold_of
from lsfjax._mesh.tolerance import default_rtol
from lsfjax._survey.asymptotes import HARDY
from lsfjax._survey.valleys import find_valleys
from lsfjax._survey.wells import distinct, find_wells, flat_well, refuse_falling
from lsfjax._wells.well import Well

from .advice import warn_of_seams
from .plan import Oscillator, Plan
from .refine import Errors

ORDINARY = {2: 2**18, 3: 2**19, 4: 2**20}
"""The most unknowns of a mesh without max_N, by the number of axes."""
OUT_OF_REACH = 8
"""A tolerance is hopeless if it needs this many times the most points."""
PILOT_ACCURACY = 1e-4
"""The vectors of a mesh that is only a first look are iterated to this accuracy."""
HOLDING_EFOLDS = 6.0
"""A well's lowest state decays by this much on the least mesh that is taken for it."""
ROOM = 0.1
"""The model's box is widened by this share on each side, for a well that is softer there."""
UNBOUND_WALL_MOVE = 0.25
"""A wall moves by this share of the box for a level that may yet be bound."""
PROGRESS = 1.03
"""A plan that changes by less is the last."""

_PILOT = {2: 2**12, 3: 2**13, 4: 2**15}  # A first look has at most so many unknowns.
_ORDINARY_N = 1024  # Without max_N, one axis has at most this N, since its matrices are dense.
_POINTS_A_LEVEL = 16  # A mesh has at least this many points for each level.
_SAFETY_EFOLDS = 2.2  # These e-folds of decay pay for the estimate's safety, and for each part's share.
_PILOT_EFOLDS = 3.5
_ACCURACY_POWER = 0.8  # The vectors are iterated to this power of the tolerance.
_CHEAP, _GENEROUS = 1200, 1.2  # Below so many points, that much finer a mesh costs less than a second round.
_HEADROOM = 0.1  # The highest level may still rise by this share of the span.
_FAR_OUT = np.array([30.0, 300.0])  # A long-range tail is probed at these widths of the box.


class Step(NamedTuple):
    plan: Plan
    accuracy: float  # to which the eigensolver takes the vectors


class Round(NamedTuple):
    """What one solve has shown."""

    solution: Solution
    diagnosis: Diagnosis
    errors: Errors
    before: Errors | None  # those of the last round


class Scope:
    def __init__(self, request: Request) -> None:
        known, max_N = request.criterion.operator, request.max_N
        self.operator, self.criterion = known, request.criterion
        self.is_capped = max_N is not None
        caps = checks.per_axis("max_N", _ORDINARY_N if max_N is None else max_N, known.dims)
        self.max_N = np.array([checks.integer("max_N", one, 2) for one in caps]).clip(max=MOST_N)

        if known.has_terms:  # a bad mass would pass for a potential that is nowhere finite
            known.status_at(lattice([np.array([axis.inner_point]) for axis in known.geometries]))
        refuse_falling(known)
        self.wells = find_wells(known, request.hint)
        self.has_wells = bool(self.wells)
        self.lowest = _first_well(self.wells, request.hint) if self.wells else flat_well(known)
        if known.has_shifts:
            warn_of_seams(known, self.lowest.state)
        self.valleys = find_valleys(known, self.lowest)
        self.left_out = False  # whether a well was too far away for any mesh
        self.pushes = np.zeros((known.dims, 2), int)  # of each wall, so far

    @property
    def count(self) -> int:
        """The number of levels that are solved for."""
        return self.criterion.levels.stop

    @property
    def rtol(self) -> float:
        tolerance = self.criterion.tolerance
        from_atol = 0.0 if tolerance.atol is None else tolerance.atol / self.lowest.state.kinetic
        return float(np.clip(max(tolerance.rtol, min(from_atol, default_rtol() * 1e4)), 100 * eps(), 1e-3))

    @property
    def exponent(self) -> float:
        """The e-folds by which states must decay before a wall."""
        return _SAFETY_EFOLDS - np.log(self.rtol) / 2

    @property
    def accuracy(self) -> float:
        return min(self.rtol**_ACCURACY_POWER, self.rtol**0.5 / 100)

    @property
    def pilot_accuracy(self) -> float:
        return max(PILOT_ACCURACY, self.accuracy)

    def limit(self, unknowns: dict[int, int]) -> float:
        """The most points that a mesh may have, from the most `unknowns` by the number of axes."""
        most = most_points(self.count)
        if not self.is_capped or unknowns is _PILOT:
            most = min(most, max(unknowns[self.operator.dims], 4 * _POINTS_A_LEVEL * self.count))
        return 0.85 * most / max(self.operator.channels, 1)  # each N is yet to be rounded

    def top(self, solution: Solution) -> float:
        """An energy that the highest wanted level will stay below."""
        return solution.energies[self.criterion.levels[-1]] + solution.span * _HEADROOM

    def modelled_top(self, levels: int) -> float:
        """The same for so many levels, by the harmonic model of the lowest well."""
        return self.lowest.state.energy + (1 + 2 * _HEADROOM) * Oscillator.of(self.lowest.state).excitation(levels)

    def plan_of(self, well: Well, energy: float, exponent: float) -> Plan:
        return Oscillator.of(well.state).plan(energy - well.state.energy, exponent).within(self.operator)

    def other_wells(self, energy: float) -> list[Well]:
        """Those that surely have a level below this energy. In a field they wait until the threshold is known."""
        has_edges = bool(self.operator.switching or self.operator.beyond_uniform)
        is_sure = (self.wells.upper <= energy) & ~((self.wells.is_valley | self.wells.is_weak) & has_edges)
        chosen = 1 + np.flatnonzero(is_sure[1:])[: 0 if self.operator.has_shifts else self.count]
        return [self.wells[index] for index in chosen]

    def first_step(self) -> Step:
        """If the tolerance needs a large plan, a smaller one tests the model first."""
        model, bottom = Oscillator.of(self.lowest.state), self.lowest.state.energy
        most, excitation, top = self.limit(_PILOT), model.excitation(self.count), self.modelled_top(self.count)
        alike = self.other_wells(self.lowest.upper + excitation / 4)

        def plan_for(exponent: float) -> Plan:
            plan = model.plan(excitation, exponent).within(self.operator)
            for well in alike:
                both = plan.with_(self.plan_of(well, bottom + excitation, exponent))
                plan = both if both.points < self.limit(ORDINARY) else plan
            return plan.widened(ROOM).within(self.operator).fitted(self.operator, top, exponent, refined=True)

        plan, accuracy = plan_for(self.exponent), self.accuracy
        if (finer := plan._replace(wavenumbers=_GENEROUS * plan.wavenumbers)).points < _CHEAP:
            return Step(finer, accuracy)
        if plan.points > most:
            highest = max(self.exponent, _PILOT_EFOLDS)
            exponent = bisect(lambda one: plan_for(one).points > most, _PILOT_EFOLDS, highest, 4)
            plan, accuracy = plan_for(exponent), self.pilot_accuracy
        return Step(plan.coarsened(min(4 * most, self.limit(ORDINARY))), accuracy)

    def lacking_wells(self, last: Round) -> tuple[Well, float]:
        """The wells that the mesh lacks and that may hold a wanted level, and the energy of the highest such level."""
        found, energies = last.diagnosis.wells, last.solution.energies[: self.count]
        self.wells, self.left_out = distinct(found), False
        wells = distinct(found[(last.diagnosis.missed < energies[-1]) & ~last.diagnosis.held])
        top = min(np.sort(np.concatenate([energies, wells.upper]))[self.count - 1], last.solution.threshold)
        counts = wells.may_bind(last.solution.threshold) | (last.solution.grid.features is None)
        return wells[(wells.lower <= top) & counts], top

    def is_long_range(self, solution: Solution) -> bool:
        """Whether, on the way out, the depth below the threshold outlasts the kinetic energy."""
        pencil, is_endless = solution.states.pencil, np.isinf(self.operator.ends).any(axis=1)
        free = kinetic_units(pencil.axes, self.lowest.state.stiffness)[is_endless].sum()
        depths = solution.threshold - np.array([threshold_of(self.operator, pencil, one)[0] for one in _FAR_OUT])
        nearer, further = depths * (np.pi * _FAR_OUT) ** 2 / free
        rounding = 1e3 * eps() * (abs(solution.threshold) + pencil.scale.unit * pencil.norm)
        return bool(further > max(HARDY, 0.9 * nearer) and depths[-1] > rounding)


def _first_well(wells: Well, hint: np.ndarray | None) -> Well:
    """The lowest. Of places along a valley that may be as low, it is the one nearest to the hint or the origin."""
    is_alike = wells.is_valley & wells.is_valley[0] & (wells.state.energy <= wells.upper[0])
    distances = (((wells.state.center - (0.0 if hint is None else hint)) ** 2) / wells.state.stiffness).sum(axis=1)
    return wells[np.where(is_alike, distances, np.inf).argmin()]


def most_points(levels: int, which: str = "") -> int:
    most = min(MOST_POINTS, MOST_ENTRIES // block_size(levels, MOST_POINTS))
    if _POINTS_A_LEVEL * levels > most:
        raise ValueError(
            f"{levels:,} levels{which} are too many for a problem with several axes. Ask for 1,700 or fewer."
        )
    return most

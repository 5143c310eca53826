"""Find all eigenvalues in a rectangle of energies, roughly, and tell the levels from the discretized continuum.

Turning a contour turns the continuum with it, and leaves a level where it is (Aguilar and Combes, Commun. Math. Phys.
22, 269, 1971). That gives the method:

1. Each eigenvalue of a coarse contour is a candidate if, by WKB, a state of that energy dies out along it.
2. Each candidate is solved for again, on a finer contour at another angle. It is a level if it stays near its place
   there and its error estimate is small.
3. Any other candidate is judged by its error estimate on the first contour. If that blames the walls or the elements,
   it is a state of the continuum. If it does not, or if the level is ill conditioned, the user is warned.

A broad pole below all thresholds is not sought, and `resonances.py` says so where one may exist.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from lsfjax._assemble import assemble
from lsfjax._base.arrays import eps
from lsfjax._eigen import eigenvalues_in
from lsfjax._mesh import Grid
from lsfjax._mesh.complex_levels import examined
from lsfjax._survey.complex_survey import ComplexSurvey
from lsfjax._survey.complex_wkb import ComplexWKB
from lsfjax._survey.rays import Ray, best_ray, is_below_thresholds, shows_their_sheet

from .contour import MOST_ELEMENTS, Resolution, grid_for

Angles = Callable[[int, complex], Any]
"""It gives the angles to try on a side, for an energy that the ray must serve.

There are none if that side has no ray.
"""

_COARSE, _CHECKING = Resolution(7.0, 11.0, 1e-6), Resolution(11.0, 9.0, 1e-8)
_MOST_CONTOURS = 4
_CANDIDATE = 1.5  # A candidate decays by this many e-folds. The continuum does not decay at all.
NEAR_A_THRESHOLD = np.array([1e-2, 1e-4, 1e-6, 1e-8])  # An outline closes in by these shares of its rectangle.
_UNRELIABLE = 1e6  # With this many roundings of error, an eigenvalue's own state no longer shows what it is.
_OTHER_ANGLES, _OTHER_RADIUS = np.array([0.9, 1.1, 0.66]), 1.7
_RESOLVED, _NEAR = 1e-3, 0.05  # A level's error and its move stay below these shares of its distance to a threshold.
_MARGIN = 1e-3  # The rectangle is widened by this share.


class CoarseLevels(NamedTuple):
    levels: np.ndarray
    errors: np.ndarray
    uncertain: np.ndarray  # energies at which the two contours disagree, or that none could reach

    def with_(self, other: "CoarseLevels", scale: float) -> "CoarseLevels":
        """Levels that both have count once."""
        tolerance = 10 * (other.errors[:, None] + self.errors[None, :]) + eps() ** 0.5 * scale
        new = ~(np.abs(other.levels[:, None] - self.levels[None, :]) < tolerance).any(axis=1)
        return CoarseLevels(*map(np.append, self, (other.levels[new], other.errors[new], other.uncertain)))


NOTHING = CoarseLevels(np.empty(0, complex), np.empty(0), np.empty(0, complex))


class _Contour(NamedTuple):
    grid: Grid
    rays: list[Ray | None]
    served: np.ndarray  # the indices of the energies that it was made for
    scale: float


def _contours(
    survey: ComplexSurvey, energies: np.ndarray, angles: Angles, resolution: Resolution, offset: float = 1.0
) -> Iterator[_Contour]:
    """Contours that between them serve as many of the energies as can be served."""
    unserved = np.arange(len(energies))
    for _ in range(_MOST_CONTOURS):
        if not len(unserved):
            return
        wkb, rays, served = ComplexWKB(survey, energies[unserved]), [], np.ones(len(unserved), bool)
        for side in (0, 1):
            tried = angles(side, wkb.energies[0])
            rays.append(ray := best_ray(wkb, side, tried, resolution.efolds, offset=offset) if len(tried) else None)
            served &= ray.serves if ray else not len(tried)
        if not served.any():
            return
        yield _Contour(grid_for(wkb, rays, resolution, served), rays, unserved[served], wkb.scale)
        unserved = unserved[~served]


def coarse_levels(
    survey: ComplexSurvey, samples: np.ndarray, low: complex, high: complex, angles: Angles
) -> CoarseLevels:
    """`samples` are energies that outline the rectangle. Those that no contour serves are uncertain."""
    found, is_served = NOTHING, np.zeros(len(samples), bool)
    earlier: list[_Contour] = []
    for contour in _contours(survey, samples, angles, _COARSE):
        values, unsolved = _eigenvalues(survey, contour.grid, samples[contour.served], low, high)
        new = _sorted_out(survey, values, contour)
        uncertain = new.uncertain
        for other in earlier:  # which has had its say wherever a state would have died out on it
            uncertain = uncertain[_decay(survey, uncertain, other) < _COARSE.efolds]
        found = found.with_(new._replace(uncertain=np.append(uncertain, unsolved)), contour.scale)
        is_served[contour.served] = True
        earlier.append(contour)
    return found._replace(uncertain=np.append(samples[~is_served], found.uncertain))


def _eigenvalues(
    survey: ComplexSurvey, grid: Grid, served: np.ndarray, low: complex, high: complex
) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues in the rectangle, but not far below the `served` energies.

    The second result lists energies near which some may be missing.
    """
    if len(grid.edges) > MOST_ELEMENTS // 2:
        raise ValueError(
            "This problem needs too many elements for complex levels. Ask for a narrower range of energies."
        )
    margin = _MARGIN * (high - low) + 1j * _MARGIN**2 * (high - low).real
    crowded = bool(np.any(np.abs(survey.thresholds - (low + high) / 2) < abs(high - low)))
    if not survey.physical_sheet:
        low = complex(low.real, max(low.imag, 2 * min(served.imag.min(), 0) - margin.real))
    values, complete = eigenvalues_in(
        assemble(survey.operator, grid.axes, 1, grid.symmetry).known.blocks(),
        low - margin,
        high + margin,
        crowded=crowded,
    )
    return values, served[[] if complete else [served.imag.argmin()]]


def _sorted_out(survey: ComplexSurvey, values: np.ndarray, first: _Contour) -> CoarseLevels:
    decay = _decay(survey, values, first)
    candidates = values[np.argsort(-decay)[: np.sum(decay > _CANDIDATE)]]
    if not len(candidates):
        return NOTHING
    wkb, found = ComplexWKB(survey, candidates), NOTHING
    gaps = np.abs(candidates[:, None] - survey.thresholds).min(axis=1, initial=wkb.scale)
    small, is_level = max(_RESOLVED, 100 * eps() ** 0.5) * gaps, np.zeros(len(candidates), bool)

    def other_angles(side: int, _: complex) -> np.ndarray:
        ray = first.rays[side]
        return ray.angle * _OTHER_ANGLES if ray else _OTHER_ANGLES[:0]

    for grid, _, served, _ in _contours(survey, candidates, other_angles, _CHECKING, _OTHER_RADIUS):
        again = examined(grid, survey.operator, candidates[served])
        stays = (again.errors < small[served]) & (np.abs(again.energies - candidates[served]) < _NEAR * gaps[served])
        found = found.with_(CoarseLevels(again.energies[stays], again.errors[stays], values[:0]), wkb.scale)
        is_level[served] = stays

    rest = ~is_level & ~is_below_thresholds(wkb, candidates)
    if not rest.any():
        return found
    own = examined(first.grid, survey.operator, candidates[rest])
    is_resolved = ~own.in_continuum & (own.errors + np.abs(own.energies - candidates[rest]) < small[rest])
    is_ill_conditioned = own.found.rounding > min(_UNRELIABLE * eps(), 0.1) * wkb.scale
    return found._replace(uncertain=candidates[rest][is_resolved | is_ill_conditioned])


def _decay(survey: ComplexSurvey, values: np.ndarray, contour: _Contour) -> np.ndarray:
    """The e-folds by which states of these energies have fallen, by WKB, at the wall where that is least."""
    if not len(values):
        return values.real
    wkb, decay = ComplexWKB(survey, values), np.full(len(values), np.inf)
    rays, walls = contour.rays, contour.grid.edges[[0, -1]]
    for side, (ray, end) in enumerate(zip(rays, survey.ends, strict=True)):
        if ray and end:
            within = ray.t <= abs(walls[side] - ray.radius) * (1 + eps() ** 0.5)
            along = ray.decay(ray.wavenumbers(wkb, values))[within][-1].min(axis=0)
            along = along - wkb.growth(side, np.array([ray.radius]))[0]
            along = along * shows_their_sheet(wkb, end, ray.angle, values)
        elif walls[side] != (survey.geometry.low, survey.geometry.high)[side]:
            at_the_wall = min(np.searchsorted(wkb.x, walls[side]), len(wkb.x) - 1)
            along = wkb.decay([one and one.radius for one in rays])[at_the_wall]
        else:
            continue
        decay = np.minimum(decay, along)
    return decay

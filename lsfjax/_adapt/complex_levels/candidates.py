"""Find all eigenvalues in a rectangle of energies, roughly, and tell the levels from the discretized continuum.

Turning a contour turns the continuum with it, and leaves a level where it is (Aguilar and Combes, Commun. Math. Phys.
22, 269, 1971). That gives the method:

1. Each eigenvalue of a coarse contour is a candidate if, by WKB, a state of that energy dies out along it.
2. Each candidate is solved for again, on a finer contour at another angle. It is a level if it stays near its place
   there and its error estimate is small.
3. Any other candidate is judged by its error estimate on the first contour. If that blames the walls or the elements,
   it is a state of the continuum. Otherwise nothing explains the disagreement, and the user is warned.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from lsfjax._assemble import assemble
from lsfjax._base.arrays import eps
from lsfjax._eigen import eigenvalues_in
from lsfjax._mesh import Grid
from lsfjax._mesh.complex_levels import examined
from lsfjax._survey.complex_survey import Terrain
from lsfjax._survey.complex_wkb import Outlook
from lsfjax._survey.rays import Ray, best_ray, is_below_thresholds, shows_their_sheet

from .contour import MOST_ELEMENTS, Demand, grid_for

Angles = Callable[[int, complex], Any]
"""Those to try on a side, for an energy that the ray must serve. None where the contour stays on the real axis."""

_SCOUTING, _CHECKING = Demand(7.0, 11.0, 1e-6), Demand(11.0, 9.0, 1e-8)
_MOST_CONTOURS = 4
_CANDIDATE = 1.5  # e-folds of decay. The continuum has none
_ILL_CONDITIONED = 1e6  # times the rounding of an ordinary level
_OTHER_ANGLES, _OTHER_BEND = np.array([0.9, 1.1, 0.66]), 1.7
_RESOLVED, _NEAR = 1e-3, 0.05  # of the distance to a threshold, or of the scale: a small error, and a small move
_MARGIN = 1e-3  # of the rectangle


class Scouted(NamedTuple):
    levels: np.ndarray
    errors: np.ndarray
    doubtful: np.ndarray  # energies at which the two contours disagree, or that none could reach

    def with_(self, other: "Scouted", scale: float) -> "Scouted":
        """Levels that both have count once."""
        tolerance = 10 * (other.errors[:, None] + self.errors[None, :]) + eps() ** 0.5 * scale
        new = ~(np.abs(other.levels[:, None] - self.levels[None, :]) < tolerance).any(axis=1)
        return Scouted(*map(np.append, self, (other.levels[new], other.errors[new], other.doubtful)))


NOTHING = Scouted(np.empty(0, complex), np.empty(0), np.empty(0, complex))


class _Contour(NamedTuple):
    grid: Grid
    rays: list[Ray | None]
    served: np.ndarray  # the indices of the energies that it was made for
    scale: float


def _contours(
    terrain: Terrain, energies: np.ndarray, angles: Angles, demand: Demand, offset: float = 1.0
) -> Iterator[_Contour]:
    """Contours that between them serve as many of the energies as can be served."""
    left = np.arange(len(energies))
    for _ in range(_MOST_CONTOURS):
        if not len(left):
            return
        outlook, rays, served = Outlook(terrain, energies[left]), [], np.ones(len(left), bool)
        for side in (0, 1):
            tried = angles(side, outlook.energies[0])
            rays.append(ray := best_ray(outlook, side, tried, demand.efolds, offset=offset) if len(tried) else None)
            served &= ray.serves if ray else not len(tried)
        if not served.any():
            return
        yield _Contour(grid_for(outlook, rays, demand, served), rays, left[served], outlook.scale)
        left = left[~served]


def scouted(terrain: Terrain, samples: np.ndarray, low: complex, high: complex, angles: Angles) -> Scouted:
    """`samples` are energies that outline the rectangle. Those that no contour serves are doubtful."""
    found, is_served = NOTHING, np.zeros(len(samples), bool)
    earlier: list[_Contour] = []
    for contour in _contours(terrain, samples, angles, _SCOUTING):
        values, unsolved = _eigenvalues(terrain, contour.grid, samples[contour.served], low, high)
        new = _sorted_out(terrain, values, contour)
        doubtful = new.doubtful
        for other in earlier:  # which has had its say wherever a state would have died out on it
            doubtful = doubtful[_decay(terrain, doubtful, other) < _SCOUTING.efolds]
        found = found.with_(new._replace(doubtful=np.append(doubtful, unsolved)), contour.scale)
        is_served[contour.served] = True
        earlier.append(contour)
    return found._replace(doubtful=np.append(samples[~is_served], found.doubtful))


def _eigenvalues(
    terrain: Terrain, grid: Grid, served: np.ndarray, low: complex, high: complex
) -> tuple[np.ndarray, np.ndarray]:
    """In the rectangle, but not far below the energies that are `served`. And any near which some may be missing."""
    if len(grid.edges) > MOST_ELEMENTS // 2:
        raise ValueError(
            "This problem needs too many elements for complex levels. Ask for a narrower range of energies."
        )
    margin = _MARGIN * (high - low) + 1j * _MARGIN**2 * (high - low).real
    crowded = bool(np.any(np.abs(terrain.thresholds - (low + high) / 2) < abs(high - low)))
    if not terrain.physical_sheet:
        low = complex(low.real, max(low.imag, 2 * min(served.imag.min(), 0) - margin.real))
    values, complete = eigenvalues_in(
        assemble(terrain.operator, grid.axes, 1, grid.symmetry).known.blocks(),
        low - margin,
        high + margin,
        crowded=crowded,
    )
    return values, served[[] if complete else [served.imag.argmin()]]


def _sorted_out(terrain: Terrain, values: np.ndarray, first: _Contour) -> Scouted:
    decay = _decay(terrain, values, first)
    candidates = values[np.argsort(-decay)[: np.sum(decay > _CANDIDATE)]]
    if not len(candidates):
        return NOTHING
    outlook, found = Outlook(terrain, candidates), NOTHING
    gaps = np.abs(candidates[:, None] - terrain.thresholds).min(axis=1, initial=outlook.scale)
    small, is_level = max(_RESOLVED, 100 * eps() ** 0.5) * gaps, np.zeros(len(candidates), bool)

    def other_angles(side: int, _: complex) -> np.ndarray:
        ray = first.rays[side]
        return ray.angle * _OTHER_ANGLES if ray else _OTHER_ANGLES[:0]

    for grid, _, served, _ in _contours(terrain, candidates, other_angles, _CHECKING, _OTHER_BEND):
        again = examined(grid, terrain.operator, candidates[served])
        stays = (again.errors < small[served]) & (np.abs(again.energies - candidates[served]) < _NEAR * gaps[served])
        found, is_level[served] = (
            found.with_(Scouted(again.energies[stays], again.errors[stays], values[:0]), outlook.scale),
            stays,
        )

    rest = ~is_level & ~is_below_thresholds(outlook, candidates)
    if not rest.any():
        return found
    own = examined(first.grid, terrain.operator, candidates[rest])
    is_resolved = ~own.of_the_box & (own.errors + np.abs(own.energies - candidates[rest]) < small[rest])
    is_ill_conditioned = own.found.rounding > min(_ILL_CONDITIONED * eps(), 0.1) * outlook.scale
    return found._replace(doubtful=candidates[rest][is_resolved | is_ill_conditioned])


def _decay(terrain: Terrain, values: np.ndarray, contour: _Contour) -> np.ndarray:
    """The e-folds by which states of these energies have fallen, by WKB, at the wall where that is least."""
    if not len(values):
        return values.real
    outlook, decay = Outlook(terrain, values), np.full(len(values), np.inf)
    rays, walls = contour.rays, contour.grid.edges[[0, -1]]
    for side, (ray, end) in enumerate(zip(rays, terrain.ends, strict=True)):
        if ray and end:
            within = ray.t <= abs(walls[side] - ray.bend) * (1 + eps() ** 0.5)
            along = ray.decay(ray.wavenumbers(outlook, values))[within][-1].min(axis=0)
            along = along - outlook.growth(side, np.array([ray.bend]))[0]
            along = along * shows_their_sheet(outlook, end, ray.angle, values)
        elif walls[side] != (terrain.geometry.low, terrain.geometry.high)[side]:
            at_the_wall = min(np.searchsorted(outlook.x, walls[side]), len(outlook.x) - 1)
            along = outlook.decay([one and one.bend for one in rays])[at_the_wall]
        else:
            continue
        decay = np.minimum(decay, along)
    return decay

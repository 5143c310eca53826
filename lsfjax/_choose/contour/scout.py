"""Find all levels in a rectangle of energies, roughly, and confirm each on a second contour."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lsfjax._base.arrays import eps
from lsfjax._discrete.contour.grid import ContourGrid
from lsfjax._eigen import eigenvalues_in

from .layout import MOST_ELEMENTS, Demand, grid_for
from .outlook import Outlook
from .rays import Ray, best_ray, is_below_thresholds, shows_their_sheet
from .terrain import Terrain

Angles = Callable[[int, complex], Any]
"""Those to try on a side, for an energy that the ray must serve. None where the contour stays on the real axis."""

_SCOUTING, _CHECKING = Demand(7.0, 11.0, 1e-6), Demand(11.0, 9.0, 1e-8)
_MOST_SCOUTS = 4
_CANDIDATE = 1.5  # e-folds of decay. The continuum has none
_ILL_CONDITIONED = 1e6  # times the rounding of an ordinary level
_OTHER_ANGLES, _OTHER_BEND = np.array([0.9, 1.1, 0.66]), 1.7
_CONFIRMED, _RESCUED = 1e-3, 0.05  # of the distance to a threshold, or of the scale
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


def rays_for(
    outlook: Outlook, angles: Angles, efolds: float, offset: float = 1.0
) -> tuple[list[Ray | None], np.ndarray]:
    """And which energies they serve."""
    rays: list[Ray | None] = []
    served = np.ones(len(outlook.energies), bool)
    for side in (0, 1):
        tried = angles(side, outlook.energies[0])
        rays.append(best_ray(outlook, side, tried, efolds, offset=offset) if len(tried) else None)
        ray = rays[-1]
        served &= ray.serves if ray else not len(tried)
    return rays, served


def scouted(terrain: Terrain, samples: np.ndarray, low: complex, high: complex, angles: Angles) -> Scouted:
    """`samples` are energies that outline the rectangle. It takes as many contours as are needed to serve them all."""
    found = NOTHING
    earlier: list[tuple[list[Ray | None], np.ndarray]] = []
    for _ in range(_MOST_SCOUTS):
        outlook = Outlook(terrain, samples)
        rays, served = rays_for(outlook, angles, _SCOUTING.efolds)
        if not served.any():
            break
        grid = grid_for(outlook, rays, _SCOUTING, served)
        values, unsolved = _eigenvalues(terrain, grid, samples[served], low, high)
        new = _confirmed(terrain, values, rays, grid)
        for contour in earlier:  # which has had its say wherever a state would have died out on it
            if len(new.doubtful):
                new = new._replace(doubtful=new.doubtful[_decay(terrain, new.doubtful, *contour) < _SCOUTING.efolds])
        found, earlier = found.with_(new, outlook.scale), [*earlier, (rays, grid.edges[[0, -1]])]
        found, samples = found._replace(doubtful=np.append(found.doubtful, unsolved)), samples[~served]
        if not len(samples):
            break
    return found._replace(doubtful=np.append(samples, found.doubtful))


def _eigenvalues(
    terrain: Terrain, grid: ContourGrid, served: np.ndarray, low: complex, high: complex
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
        grid.assembled(terrain.operator)[0].pencil, low - margin, high + margin, crowded=crowded
    )
    return values, served[[] if complete else [served.imag.argmin()]]


def _confirmed(terrain: Terrain, values: np.ndarray, rays: list[Ray | None], grid: ContourGrid) -> Scouted:
    decay = _decay(terrain, values, rays, grid.edges[[0, -1]]) if len(values) else values.real
    values = values[np.argsort(-decay)[: np.sum(decay > _CANDIDATE)]]
    if not len(values):
        return Scouted(values, values.real, values)
    outlook = Outlook(terrain, values)

    def others(side: int, _: complex) -> np.ndarray:
        ray = rays[side]
        return ray.angle * _OTHER_ANGLES if ray else _OTHER_ANGLES[:0]

    again, served = rays_for(outlook, others, _CHECKING.efolds, _OTHER_BEND)
    errors, found = np.full(len(values), np.inf), values.copy()
    if served.any():
        examined = grid_for(outlook, again, _CHECKING, served).examined(terrain.operator, values[served])
        found[served], errors[served] = examined.found.values, examined.errors
    gaps = np.abs(values[:, None] - terrain.thresholds).min(axis=1, initial=outlook.scale)
    moves, close = np.abs(found - values), max(_CONFIRMED, 100 * eps() ** 0.5) * gaps
    sure = moves + errors < close
    scouted = Scouted(found[sure], (moves + errors)[sure], values[:0])
    # The first contour may have been too coarse for a level that the second resolves.
    rescued = ~sure & (errors < _CONFIRMED * close) & (moves < _RESCUED * gaps)
    for level, error in zip(found[rescued, None], errors[rescued, None], strict=True):
        scouted = scouted.with_(Scouted(level, error, values[:0]), outlook.scale)
    unsure = ~sure & ~rescued & ~is_below_thresholds(outlook, values)
    if unsure.any():  # most are states of the continuum, which a wall or a coarse element holds in
        own = grid.examined(terrain.operator, values[unsure])
        looks_right = ~own.walls.of_the_box & (own.errors + np.abs(own.found.values - values[unsure]) < close[unsure])
        unsure[unsure] = looks_right | (own.found.rounding > min(_ILL_CONDITIONED * eps(), 0.1) * outlook.scale)
    passed_over = unsure & ~served & served.any()  # for the sake of other candidates
    scouted = scouted._replace(doubtful=values[unsure & ~passed_over])
    if passed_over.any():
        return scouted.with_(_confirmed(terrain, values[passed_over], rays, grid), outlook.scale)
    return scouted


def _decay(terrain: Terrain, values: np.ndarray, rays: list[Ray | None], walls: np.ndarray) -> np.ndarray:
    """By WKB, of the states with these energies, at the wall where it is least."""
    outlook, decay = Outlook(terrain, values), np.full(len(values), np.inf)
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

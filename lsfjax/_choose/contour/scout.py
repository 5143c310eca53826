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
_OTHER_ANGLE, _OTHER_BEND = 0.9, 1.7
_CONFIRMED = 1e-3  # of the distance to a threshold, or of the scale
_MARGIN = 1e-3  # of the rectangle

NO_CONTINUATION = (
    "The potential has not died out where the waves leave, and it cannot be continued to complex x there. Write it "
    "with elementary functions of jax.numpy or NumPy, give it as a table, or set it to a constant beyond some radius."
)


class Scouted(NamedTuple):
    levels: np.ndarray
    errors: np.ndarray
    doubtful: np.ndarray  # energies at which the two contours disagree, or that none could reach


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
    levels, errors, doubtful, margin = np.empty(0, complex), np.empty(0), [], _MARGIN * (high - low)
    crowded = bool(np.any(np.abs(terrain.thresholds - (low + high) / 2) < abs(high - low)))
    for _ in range(_MOST_SCOUTS):
        outlook = Outlook(terrain, samples)
        rays, served = rays_for(outlook, angles, _SCOUTING.efolds)
        if not served.any():
            break
        grid = grid_for(outlook, rays, _SCOUTING, served)
        if len(grid.edges) > MOST_ELEMENTS // 2:
            raise ValueError(
                "This problem needs too many elements for complex levels. Ask for a narrower range of energies."
            )
        reached = samples[served].imag
        corners = (
            complex(low.real, max(low.imag, 2 * min(reached.min(), 0) - abs(margin.real)))
            if not terrain.physical_sheet
            else low,
            high,
        )
        values, complete = eigenvalues_in(
            grid.assembled(terrain.equation)[0].pencil,
            corners[0] - margin,
            corners[1] + margin + 1e-3j * margin.real,
            crowded=crowded,
        )
        doubtful += [] if complete else [samples[served][reached.argmin()]]
        new = _confirmed(terrain, values, rays, grid)
        tolerance = 10 * (new.errors[:, None] + errors[None, :]) + eps() ** 0.5 * outlook.scale
        unseen = ~(np.abs(new.levels[:, None] - levels[None, :]) < tolerance).any(axis=1)
        levels, errors, doubtful = (
            np.append(levels, new.levels[unseen]),
            np.append(errors, new.errors[unseen]),
            [*doubtful, *new.doubtful],
        )
        if not len(samples := samples[~served]):
            break
    return Scouted(levels, errors, np.append(samples, doubtful))


def _confirmed(terrain: Terrain, values: np.ndarray, rays: list[Ray | None], grid: ContourGrid) -> Scouted:
    decay = _decay(terrain, values, rays, grid.edges[[0, -1]]) if len(values) else values.real
    values, decay = values[decay > _CANDIDATE], decay[decay > _CANDIDATE]
    if not len(values):
        return Scouted(values, values.real, values)
    outlook = Outlook(terrain, values[order := np.argsort(-decay)])
    values = values[order]

    def others(side: int, _: complex) -> list[float]:
        ray = rays[side]
        return [factor * ray.angle for factor in (_OTHER_ANGLE, 2 - _OTHER_ANGLE, _OTHER_ANGLE**4)] if ray else []

    again, served = rays_for(outlook, others, _CHECKING.efolds, offset=_OTHER_BEND)
    errors, found = np.full(len(values), np.inf), values.copy()
    if served.any():
        examined = grid_for(outlook, again, _CHECKING, served).examined(terrain.equation, values[served])
        found[served], errors[served] = (
            examined.found.values,
            np.abs(examined.found.values - values[served]) + examined.errors,
        )
    gaps = np.abs(values[:, None] - terrain.thresholds).min(axis=1, initial=outlook.scale)
    sure = errors < max(_CONFIRMED, 100 * eps() ** 0.5) * gaps
    unsure = ~sure & ~is_below_thresholds(outlook, values)
    if unsure.any():  # most are states of the continuum, which a wall or a coarse element holds in
        own = grid.examined(terrain.equation, values[unsure])
        looks_right = (own.errors < _CONFIRMED * gaps[unsure]) & (
            np.abs(own.found.values - values[unsure]) < _CONFIRMED * gaps[unsure]
        )
        unsure[unsure] = ~own.walls.of_the_box & looks_right | (
            own.found.rounding > _ILL_CONDITIONED * eps() * outlook.scale
        )
    return Scouted(found[sure], errors[sure], values[unsure])


def _decay(terrain: Terrain, values: np.ndarray, rays: list[Ray | None], walls: np.ndarray) -> np.ndarray:
    """By WKB, of the states with these energies, at the wall where it is least."""
    outlook, decay = Outlook(terrain, values), np.full(len(values), np.inf)
    for side, (ray, end) in enumerate(zip(rays, terrain.ends, strict=True)):
        if ray and end:
            within = ray.t <= abs(walls[side] - ray.bend) * (1 + eps() ** 0.5)
            along = ray.decay(ray.wavenumbers(outlook, values))[within][-1].min(axis=0)
            along = (along - outlook.growth(side, np.array([ray.bend]))[0]) * shows_their_sheet(
                outlook, end, ray.angle, values
            )
        elif walls[side] != (terrain.geometry.low, terrain.geometry.high)[side]:
            along = outlook.decay([one and one.bend for one in rays])[
                min(np.searchsorted(outlook.x, walls[side]), len(outlook.x) - 1)
            ]
        else:
            continue
        decay = np.minimum(decay, along)
    return decay

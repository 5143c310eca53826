"""Lay out elements along a contour, for states with given energies."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from lsfjax._adapt import layout
from lsfjax._adapt.splitting import Splitter
from lsfjax._axes import Elements
from lsfjax._axes.elements.gauss import GAUSS
from lsfjax._axes.elements.path import Path
from lsfjax._eigen import Floor
from lsfjax._mesh import Grid
from lsfjax._problem.channels import Symmetry
from lsfjax._survey import resolution
from lsfjax._survey.complex_wkb import Outlook
from lsfjax._survey.rays import Ray

MOST_ELEMENTS = 4096
_SLACK = 0.4  # radians more on an element, for each e-fold by which the state has fallen there
_MOST_ROUNDS = 30
_REACH = 1e9  # of a box beyond the marks, in the outlook's length


class Demand(NamedTuple):
    efolds: float  # of decay before a wall
    radians: float  # of a wave on one element
    misfit: float  # of the functions on one element
    barriers: float = 0.0  # e-folds through which a state keeps its relative accuracy
    wavenumber: float = 0.0  # that all of the box must resolve
    most_elements: int = MOST_ELEMENTS


def grid_for(outlook: Outlook, rays: list[Ray | None], demand: Demand, served: np.ndarray | None = None) -> Grid:
    """For the outlook's energies, or those that are `served`."""
    terrain, served = outlook.terrain, np.ones(len(outlook.energies), bool) if served is None else served
    decay = outlook.decay([ray and ray.bend for ray in rays])[:, served]
    reach = min(
        _REACH * outlook.length, demand.most_elements / 3 * demand.radians / (demand.wavenumber or np.inf) or np.inf
    )
    bends = np.array(
        [ray.bend if ray else outlook.wall(side, decay, demand.efolds, reach) for side, ray in enumerate(rays)]
    )
    parts = [_on_axis(outlook, decay, served, bends, demand)]
    parts += [_on_ray(outlook, side, ray, served, demand) for side, ray in enumerate(rays) if ray]
    s, lengths, fallen = (np.concatenate(part) for part in zip(*parts, strict=True))
    s, first = np.unique(s, return_index=True)
    lengths, fallen = lengths[first], fallen[first]
    lengths = layout.with_limited_growth(s, np.minimum(lengths, s[-1] - s[0]))

    stops = np.union1d(terrain.stops[(terrain.stops > bends[0]) & (terrain.stops < bends[1])], [*bends, s[0], s[-1]])
    edges = layout.lay_out(s, lengths, stops, demand.most_elements)
    path = Path(bends, *np.array([(ray.angle, ray.hold) if ray else (0.0, 0.0) for ray in rays]).T)
    splitter = splitter_for(outlook, bends)
    for _ in range(_MOST_ROUNDS):
        errors = resolution.misfits(outlook, edges, (lambda s: path.at(s, held=True)) if any(rays) else lambda s: s)[0]
        least = np.minimum(np.interp(edges[:-1], s, fallen), np.interp(edges[1:], s, fallen))
        least = np.minimum(least, np.minimum.reduceat(fallen, np.searchsorted(s, edges[:-1])))
        chosen = np.flatnonzero(errors * np.exp(-2 * least) > demand.misfit)
        before, edges = len(edges), splitter(edges, chosen, demand.most_elements)
        if len(edges) == before:
            break
    floor = Floor(np.complex128(outlook.energies[served].mean()), np.float64(outlook.scale))
    axis = Elements(
        edges, GAUSS, floor, terrain.singular_ends(outlook.length), path.counted_on(edges) if any(rays) else None
    )
    return dataclasses.replace(Grid.of(terrain.operator, axis, searched=True), symmetry=Symmetry.COMPLEX_SYMMETRIC)


def splitter_for(outlook: Outlook, bends: np.ndarray) -> Splitter:
    return Splitter(outlook.terrain.landscape.anchors, functools.partial(resolution.jumps_in, outlook, bends))


def _lengths(k: np.ndarray, decay: np.ndarray, alive: np.ndarray, demand: Demand) -> np.ndarray:
    lengths = (demand.radians + _SLACK * decay.clip(0, demand.efolds)) / k
    return np.where(alive, lengths, np.inf).reshape(len(k), -1).min(axis=1)


def _on_axis(
    outlook: Outlook, decay: np.ndarray, served: np.ndarray, bends: np.ndarray, demand: Demand
) -> tuple[np.ndarray, ...]:
    """Places, the lengths of the elements there, and the e-folds by which the states have fallen."""
    inside = (outlook.x > bends[0]) & (outlook.x < bends[1])
    k, decay = outlook.k[inside][:, :, served], np.maximum(decay[inside] - demand.barriers, 0.0)[:, None]
    # Near an anchor, an inverse square makes a power of x, not a wave.
    inverse_square = (outlook.centrifugal / outlook.K)[inside, None, None]
    powers = np.where(np.abs(k.imag) > np.abs(k.real), layout.POWER_LAW, 0.25) * inverse_square
    k = np.sqrt(np.maximum(np.abs(k) ** 2 - powers, 0.0))
    lengths = np.minimum(
        _lengths(k, decay, decay < demand.efolds + 2, demand), demand.radians / np.float64(demand.wavenumber)
    )
    lengths, fallen = (
        np.pad(f, 1, mode="edge") if len(f) else np.full(2, spare)
        for f, spare in ((lengths, np.inf), (decay.min(axis=(1, 2)), 0.0))
    )
    x = np.concatenate([bends[:1], outlook.x[inside], bends[1:]])
    # A weakly bound state bends on the scale of its well, whatever its own wavelength.
    at_marks = np.searchsorted(x, outlook.terrain.marks).clip(max=len(x) - 1)
    lengths[at_marks] = np.minimum(lengths[at_marks], demand.radians * outlook.length)
    return x, lengths, fallen


def _on_ray(outlook: Outlook, side: int, ray: Ray, served: np.ndarray, demand: Demand) -> tuple[np.ndarray, ...]:
    k = ray.wavenumbers(outlook, outlook.energies[served])
    decay = ray.decay(k) - ray.growth[served]
    alive = np.maximum.accumulate(decay, axis=0) < demand.efolds
    last = min(alive.any(axis=(1, 2)).sum() + 1, len(k))
    alive[1:] |= alive[:-1].copy()
    lengths = _lengths(np.abs(k), decay, alive, demand)
    return ray.bend + (2 * side - 1) * ray.t[:last], lengths[:last], decay.min(axis=(1, 2)).clip(min=0)[:last]

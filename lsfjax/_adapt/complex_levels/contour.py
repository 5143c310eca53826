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
from lsfjax._axes.elements.tanh_sinh import TANH_SINH
from lsfjax._eigen import Shift
from lsfjax._mesh import Grid
from lsfjax._problem.channels import Symmetry
from lsfjax._survey import features
from lsfjax._survey.complex_wkb import ComplexWKB
from lsfjax._survey.rays import Ray

MOST_ELEMENTS = 4096
_SLACK = 0.4  # An element takes this many more radians for each e-fold by which the state has fallen there.
_MOST_ROUNDS = 30
_REACH = 1e9  # A box reaches at most this many times `wkb.length` beyond the structure.


class Resolution(NamedTuple):
    efolds: float  # of decay before a wall
    radians: float  # of a wave on one element
    misfit: float  # of the functions on one element
    barriers: float = 0.0  # e-folds through which a state keeps its relative accuracy
    wavenumber: float = 0.0  # that all of the box must resolve
    most_elements: int = MOST_ELEMENTS


def grid_for(wkb: ComplexWKB, rays: list[Ray | None], resolution: Resolution, served: np.ndarray | None = None) -> Grid:
    """A mesh on these rays for all the energies of `wkb`, or for those that are `served`."""
    survey, served = wkb.survey, np.ones(len(wkb.energies), bool) if served is None else served
    decay = wkb.decay([ray and ray.radius for ray in rays])[:, served]
    reach = min(
        _REACH * wkb.length,
        resolution.most_elements / 3 * resolution.radians / (resolution.wavenumber or np.inf) or np.inf,
    )
    radii = np.array(
        [ray.radius if ray else wkb.wall(side, decay, resolution.efolds, reach) for side, ray in enumerate(rays)]
    )
    parts = [_on_axis(wkb, decay, served, radii, resolution)]
    parts += [_on_ray(wkb, side, ray, served, resolution) for side, ray in enumerate(rays) if ray]
    s, lengths, fallen = (np.concatenate(part) for part in zip(*parts, strict=True))
    s, first = np.unique(s, return_index=True)
    lengths, fallen = lengths[first], fallen[first]
    lengths = layout.with_limited_growth(s, np.minimum(lengths, s[-1] - s[0]))

    fixed_edges = np.union1d(
        survey.fixed_edges[(survey.fixed_edges > radii[0]) & (survey.fixed_edges < radii[1])], [*radii, s[0], s[-1]]
    )
    edges = layout.lay_out(s, lengths, fixed_edges, resolution.most_elements)
    path = Path(radii, *np.array([(ray.angle, ray.hold) if ray else (0.0, 0.0) for ray in rays]).T)
    splitter = splitter_for(wkb, radii)
    for _ in range(_MOST_ROUNDS):
        errors = features.misfits(wkb, edges, (lambda s: path.at(s, held=True)) if any(rays) else lambda s: s)[0]
        least = np.minimum(np.interp(edges[:-1], s, fallen), np.interp(edges[1:], s, fallen))
        least = np.minimum(least, np.minimum.reduceat(fallen, np.searchsorted(s, edges[:-1])))
        chosen = np.flatnonzero(errors * np.exp(-2 * least) > resolution.misfit)
        before, edges = len(edges), splitter(edges, chosen, resolution.most_elements)
        if len(edges) == before:
            break
    shift = Shift(np.complex128(wkb.energies[served].mean()), np.float64(wkb.scale))
    # Gauss's rule would blame a pole at a free end on the levels, and they would pass for the continuum.
    rule = TANH_SINH if layout.has_poles(survey.operator, edges, edges[[0, -1]]) else GAUSS
    axis = Elements(edges, rule, shift, survey.singular_ends(wkb.length), path.counted_on(edges) if any(rays) else None)
    return dataclasses.replace(Grid.of(survey.operator, axis, searched=True), symmetry=Symmetry.COMPLEX_SYMMETRIC)


def splitter_for(wkb: ComplexWKB, radii: np.ndarray) -> Splitter:
    return Splitter(wkb.survey.sampled.singular_points, functools.partial(features.jumps_in, wkb, radii))


def _lengths(k: np.ndarray, decay: np.ndarray, alive: np.ndarray, resolution: Resolution) -> np.ndarray:
    lengths = (resolution.radians + _SLACK * decay.clip(0, resolution.efolds)) / k
    return np.where(alive, lengths, np.inf).reshape(len(k), -1).min(axis=1)


def _on_axis(
    wkb: ComplexWKB, decay: np.ndarray, served: np.ndarray, radii: np.ndarray, resolution: Resolution
) -> tuple[np.ndarray, ...]:
    """Places, the lengths of the elements there, and the e-folds by which the states have fallen."""
    inside = (wkb.x > radii[0]) & (wkb.x < radii[1])
    k, decay = wkb.k[inside][:, :, served], np.maximum(decay[inside] - resolution.barriers, 0.0)[:, None]
    # Near a singular point, an inverse square makes a power of x, not a wave.
    inverse_square = (wkb.centrifugal / wkb.K)[inside, None, None]
    powers = np.where(np.abs(k.imag) > np.abs(k.real), layout.POWER_LAW, 0.25) * inverse_square
    k = np.sqrt(np.maximum(np.abs(k) ** 2 - powers, 0.0))
    lengths = np.minimum(
        _lengths(k, decay, decay < resolution.efolds + 2, resolution),
        resolution.radians / np.float64(resolution.wavenumber),
    )
    lengths, fallen = (
        np.pad(f, 1, mode="edge") if len(f) else np.full(2, spare)
        for f, spare in ((lengths, np.inf), (decay.min(axis=(1, 2)), 0.0))
    )
    x = np.concatenate([radii[:1], wkb.x[inside], radii[1:]])
    # A weakly bound state bends on the scale of its well, whatever its own wavelength.
    at_structure = np.searchsorted(x, wkb.survey.structure).clip(max=len(x) - 1)
    lengths[at_structure] = np.minimum(lengths[at_structure], resolution.radians * wkb.length)
    return x, lengths, fallen


def _on_ray(wkb: ComplexWKB, side: int, ray: Ray, served: np.ndarray, resolution: Resolution) -> tuple[np.ndarray, ...]:
    k = ray.wavenumbers(wkb, wkb.energies[served])
    decay = ray.decay(k) - ray.growth[served]
    alive = np.maximum.accumulate(decay, axis=0) < resolution.efolds
    last = min(alive.any(axis=(1, 2)).sum() + 1, len(k))
    alive[1:] |= alive[:-1].copy()
    lengths = _lengths(np.abs(k), decay, alive, resolution)
    return ray.radius + (2 * side - 1) * ray.t[:last], lengths[:last], decay.min(axis=(1, 2)).clip(min=0)[:last]

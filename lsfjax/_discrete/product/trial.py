"""Gaussian trial states, whose energies show where a well can hold a state, with no mesh.

A potential below a level proves nothing in several dimensions: the valleys of x^2 y^2 are too narrow to enter.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.special

from lsfjax._base.arrays import Array, namespace
from lsfjax._problem.several_axes import EquationND

from .axis import lattice

CLEARANCE = 3.2
"""Widths between a trial state's center and a wall. Its kinetic energy is then above that of a box as wide."""
_SAMPLES, _LEAST_AN_ORTHANT = 96, 16


@functools.cache
def normal_points(dims: int) -> np.ndarray:
    """A sample of the unit normal distribution, with its symmetries and its variance. None is the center."""
    signs = lattice([np.array([-1.0, 1.0])] * dims).reshape(-1, 1, dims)
    count = max(_SAMPLES // len(signs), _LEAST_AN_ORTHANT)
    ranks = quasi_random(count, dims).argsort(axis=0).argsort(axis=0)
    points = scipy.special.ndtri(0.5 + (ranks + 0.5) / (2 * count))
    return (signs * points / np.sqrt(np.mean(points**2))).reshape(-1, dims)


@functools.lru_cache(maxsize=8)
def quasi_random(count: int, dims: int) -> np.ndarray:
    """Points that fill the unit cube evenly: the multiples of powers of a generalized golden ratio, modulo one."""
    ratio = max(np.roots([1, *[0] * (dims - 1), -1, -1]).real)
    return (0.5 + np.arange(1, count + 1)[:, None] * ratio ** -np.arange(1.0, dims + 1)) % 1


def inside(equation: EquationND, x: Array) -> Array:
    """The lowest surface of the potential, continued around any ring. It is infinite where no state can be."""
    xp, (low, high), rings = namespace(equation, x), equation.ends.T, equation.rings
    if not any(any(axis.finite) for axis in equation.geometry):
        values = equation.lowest(x)
        return xp.where(xp.isnan(values), np.inf, values)
    if rings.any():
        x = xp.where(rings, low + (x - low) % (high - low), x)
    allowed = ((x > low) & (x < high)) | rings
    values = equation.lowest(xp.where(allowed, x, xp.stack([axis.inner_point for axis in equation.geometry])))
    return xp.where(allowed.all(axis=-1) & ~xp.isnan(values), values, np.inf)


class Trial(NamedTuple):
    centers: Array  # moved clear of the walls
    kinetic: Array
    potential: Array  # its mean
    scatter: Array  # the error of that mean, were the samples random

    @property
    def energy(self) -> Array:
        return self.kinetic + self.potential


def trial(equation: EquationND, centers: Array, widths: Array) -> Trial:
    """For densities with these standard deviations. Both arrays have the coordinate as their last axis."""
    xp, (low, high), points = namespace(equation, centers, widths), equation.ends.T, normal_points(equation.dims)
    fits = xp.all(2 * CLEARANCE * widths <= high - low, axis=-1)
    centers = xp.where(equation.rings, centers, xp.clip(centers, low + CLEARANCE * widths, high - CLEARANCE * widths))
    rows = [centers[..., axis, None] + widths[..., axis, None] * points[:, axis] for axis in range(equation.dims)]
    V = inside(equation, xp.moveaxis(xp.stack(rows), 0, -1))
    mean = V.mean(axis=-1)
    scatter = xp.nan_to_num(abs(V - mean[..., None]).mean(axis=-1)) / len(points) ** 0.5
    kinetic = (equation.stiffness / 4 / widths / widths).sum(axis=-1)
    return Trial(centers, kinetic, xp.where(fits & xp.isfinite(mean), mean, np.inf), scatter)

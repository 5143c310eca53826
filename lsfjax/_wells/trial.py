"""Gaussian trial states, whose energies show with no mesh whether a well holds a level, and how low that lies.

A potential below a level proves nothing in several dimensions: the valleys of x^2 y^2 are too narrow to enter.

The Gaussian of least energy is that of the self-consistent harmonic approximation. Its center feels no mean force, and
it is the ground state of the mean curvature. Both means come from a quadratic fit to samples of the potential, so they
exist at a pole, an edge or a wall too.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
import scipy.special

from lsfjax._axes.lattice import lattice
from lsfjax._base.arrays import Array, namespace
from lsfjax._problem.open_ends import open_ends
from lsfjax._problem.operator import Operator

from .surface import sampled

_SAMPLES, _LEAST_AN_ORTHANT = 96, 16
_WIDTHS_IN_A_DOMAIN = 6.4  # A Gaussian with so many widths in the domain has the kinetic energy of an empty box.
_WALL = 30  # A potential of this many kinetic energies stands for a place where no state can be.
_CHANCE = 3  # The mean of a potential's samples may come out too low by this many standard errors.


@functools.cache
def normal_points(dims: int) -> np.ndarray:
    """A sample of the unit normal distribution, with its symmetries and its variance. None is the center."""
    signs = lattice([np.array([-1.0, 1.0])] * dims).reshape(-1, 1, dims)
    count = max(_SAMPLES // len(signs), _LEAST_AN_ORTHANT)
    ranks = quasi_random(count, dims).argsort(axis=0).argsort(axis=0)
    points = scipy.special.ndtri(0.5 + (ranks + 0.5) / (2 * count))
    return (signs * points / np.sqrt(np.mean(points**2))).reshape(-1, dims)


@functools.cache
def _to_quadratic(dims: int) -> np.ndarray:
    """The map from values at the normal points to the matrix of the quadratic form that fits them best."""
    z = normal_points(dims)
    products = (z[:, :, None] * z[:, None, :]).reshape(len(z), -1)
    return np.linalg.pinv(np.column_stack([products, np.ones(len(z))]), 1e-9)[:-1].T


@functools.lru_cache(maxsize=8)
def quasi_random(count: int, dims: int) -> np.ndarray:
    """Points that fill the unit cube evenly: the multiples of powers of a generalized golden ratio, modulo one."""
    ratio = max(np.roots([1, *[0] * (dims - 1), -1, -1]).real)
    return (0.5 + np.arange(1, count + 1)[:, None] * ratio ** -np.arange(1.0, dims + 1)) % 1


class Gaussian(NamedTuple):
    """A trial state with its energy. All fields may have the same batch axes in front.

    Its density is the distribution of center + shape @ z, for a unit normal z. The columns of `shape` are its principal
    axes, which are orthogonal once each coordinate is measured in the root of its stiffness.
    """

    center: Array
    shape: Array
    frequencies: Array  # of the oscillator whose ground state it is, along those axes
    stiffness: Array  # p / w along each axis, as a mean over the state
    potential: Array  # its mean, with any diamagnetic term
    surface: Array  # the mean of `inside`
    bottom: Array  # its lowest sample
    deviation: Array  # the root of the variance of H
    slope: Array  # the mean derivatives of the potential in z
    curvature: Array

    @property
    def kinetic(self) -> Array:
        return self.frequencies.sum(axis=-1) / 4

    @property
    def energy(self) -> Array:
        return self.kinetic + self.potential

    @property
    def widths(self) -> Array:
        """The standard deviation of each coordinate."""
        return (self.shape**2).sum(axis=-1) ** 0.5

    def inner_center(self, operator: Operator) -> Array:
        """The center, kept off the ends at which coordinates may be singular."""
        if not operator.coordinates:
            return self.center
        low, high = operator.ends.T
        return namespace(self, operator).clip(self.center, low + self.widths, high - self.widths)


def trial(operator: Operator, center: Array, shape: Array, is_open: Array | None = None) -> Gaussian:
    """A state is reflected at the ends that are open. With curvilinear coordinates its shape must follow the axes."""
    xp, z = namespace(operator, center, shape), normal_points(operator.dims)
    x = center[..., None, :] + z @ shape.mT if is_open is None else _reflected(operator, center, shape, is_open)
    surface, V, stiffness, field, volume = sampled(operator, x)
    allowed = xp.isfinite(V)
    weights = allowed * volume / (allowed * volume).sum(axis=-1, keepdims=True)
    stiffness = _mean_stiffness(operator, stiffness, weights)
    frequencies = 1 / (shape / stiffness[..., None] * shape).sum(axis=-2)
    kinetic, share = frequencies.sum(axis=-1, keepdims=True) / 4, allowed.mean(axis=-1, keepdims=True)
    spare = 0.0
    if is_open is not None:  # a state that fills an axis without walls has no kinetic energy along it
        is_free = is_open.all(axis=1) | operator.rings
        spare = (least_frequencies(operator, stiffness) * is_free).sum(axis=-1) / 4

    def scatter(values: Array) -> Array:
        if not operator.coordinates:
            return values.std(axis=-1, keepdims=True)
        return xp.sqrt(_mean((values - _mean(values, weights)) ** 2, weights))

    def averaged(values: Array) -> tuple[Array, Array]:
        """The mean that counts for the state, and the departures from the plain mean."""
        mean = _mean(values, weights)
        departures = xp.where(allowed, values - mean, _WALL * kinetic)
        # A potential that varies by far more than the kinetic energy is sampled by chance, as a wide lattice is.
        chance = xp.maximum(_CHANCE * scatter(departures) / len(z) ** 0.5 - kinetic, 0.0)
        found = (mean + chance + _WALL * kinetic * (1 - share) / share**3)[..., 0] - spare
        is_walled_in = share[..., 0] < 2.0 ** (-1 - operator.dims)  # more so than in a corner
        return xp.where(xp.isnan(found) | is_walled_in, np.inf, found), departures

    potential, V = averaged(V if field is None else V + _diamagnetic(field, stiffness, shape, z))
    return Gaussian(
        xp.broadcast_to(center, frequencies.shape),
        shape,
        frequencies,
        stiffness,
        potential,
        averaged(surface)[0] if operator.has_terms else potential,
        surface.min(axis=-1),
        scatter(V - frequencies @ (z**2).T / 4)[..., 0],
        V @ z / len(z),
        2 * (V @ _to_quadratic(operator.dims)).reshape(shape.shape),
    )


def _mean(values: Array, weights: Array) -> Array:
    return (weights * namespace(values, weights).where(weights > 0, values, 0.0)).sum(axis=-1, keepdims=True)


def _reflected(operator: Operator, center: Array, shape: Array, is_open: Array) -> Array:
    """The samples, folded back at open ends. Along an axis without walls, the widest state stands for a flat one."""
    xp, (low, high) = namespace(operator, center, shape, is_open), operator.ends.T
    filled = (shape**2).sum(axis=-1) * least_frequencies(operator, 1.0) * (is_open.all(axis=1) | operator.rings)
    shape = shape / xp.sqrt(xp.maximum(1 - filled, _WIDTHS_IN_A_DOMAIN**-2))[..., None]
    x = center[..., None, :] + normal_points(operator.dims) @ shape.mT
    x = xp.where(is_open.all(axis=1), low + (x - low) % (2 * (high - low)), x)
    x = xp.where(is_open[:, 0] & (x < low), 2 * low - x, x)
    return xp.where(is_open[:, 1] & (x > high), 2 * high - x, x)


def _mean_stiffness(operator: Operator, stiffness: Array, weights: Array) -> Array:
    """With coordinates, that which gives the state's true kinetic energy. Across a step in the mass, a typical one."""
    xp, weights = namespace(stiffness, weights), weights[..., None]
    if not operator.has_terms:
        return stiffness[..., 0, :]
    stiffness = abs(stiffness)  # a mass that is not positive is refused once a mesh reaches it
    if operator.coordinates:
        found = xp.where(weights > 0, weights * stiffness * normal_points(operator.dims) ** 2, 0.0).sum(axis=-2)
    else:
        found = xp.exp(xp.where(weights > 0, weights * xp.log(stiffness), 0.0).sum(axis=-2))
    return xp.where((weights > 0).any(axis=-2), found, stiffness[..., 0, :])


def _diamagnetic(field: Array, stiffness: Array, shape: Array, z: np.ndarray) -> Array:
    """p A^2 at each sample, for the local field in the gauge that suits the state's proportions best."""
    variances = (shape**2).sum(axis=-1) / stiffness
    shares = variances[..., None] / (variances[..., None] + variances[..., None, :])
    shifts = (field * shares[..., None, :, :] * (z @ shape.mT)[..., None, :]).sum(axis=-1)
    return (stiffness[..., None, :] * shifts**2).sum(axis=-1)


def least_frequencies(operator: Operator, stiffness: Array) -> Array:
    """The frequency along each axis at which a Gaussian still fits into the domain."""
    return stiffness * (_WIDTHS_IN_A_DOMAIN / (operator.ends[:, 1] - operator.ends[:, 0])) ** 2


def reflecting_ends(operator: Operator) -> Array | None:
    """The `is_open` of a `trial`."""
    return open_ends(operator) if operator.beyond_uniform else None


def chosen(condition: Array, one: Gaussian, other: Gaussian) -> Gaussian:
    def choose(a: Array, b: Array) -> Array:
        return namespace(condition, a, b).where(condition.reshape(-1, *[1] * (a.ndim - 1)), a, b)

    return jax.tree.map(choose, one, other)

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
from lsfjax._base.arrays import Array, eps, namespace, record, while_loop
from lsfjax._base.hermitian import diagonal, eigh
from lsfjax._problem.open_ends import open_ends
from lsfjax._problem.operator import Operator

_SAMPLES, _LEAST_AN_ORTHANT = 96, 16
_WIDTHS_IN_A_DOMAIN = 6.4  # A Gaussian with so many widths in the domain has the kinetic energy of an empty box.
_WALL = 30  # A potential of this many kinetic energies stands for a place where no state can be.
_CHANCE = 3  # The mean of a potential's samples may come out too low by this many standard errors.
_SCALES = 2.0 ** np.arange(-24, 25)
_FIELD_DIGITS = 2.0**24
_WEAKEST = 0.02  # A well counts if its depth times its width squared, over the stiffness, passes this.
_MOST_STEPS, _LONGEST_MOVE, _SETTLED = 16, 2.0, 0.03  # The last two are in widths.
_WORSE = 0.01  # A step is taken back if it raises the energy by this share of the kinetic energy.
_SPREAD, _STRETCHED = 100, 4  # A Gaussian that grows by the first factor is held by no well.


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


def inside(operator: Operator, x: Array) -> Array:
    """The lowest surface of the potential, continued around any ring. It is infinite where no state can be.

    In a magnetic field it includes the energy of the lowest Landau level.
    """
    return _sampled(operator, x).surface


class _Samples(NamedTuple):
    surface: Array
    potential: Array
    stiffness: Array
    field: Array | None


def _in_the_cell(operator: Operator, x: Array) -> Array:
    (low, high), rings = operator.ends.T, operator.rings
    return namespace(operator, x).where(rings, low + (x - low) % (high - low), x) if rings.any() else x


def _sampled(operator: Operator, x: Array) -> _Samples:
    xp, (low, high), rings, allowed = namespace(operator, x), operator.ends.T, operator.rings, True
    if any(any(axis.finite) for axis in operator.geometries):
        x = _in_the_cell(operator, x)
        within = ((x > low) & (x < high)) | rings
        x, allowed = (
            xp.where(within, x, xp.stack([axis.inner_point for axis in operator.geometries])),
            within.all(axis=-1),
        )
    stiffness, values, _ = operator.curve(x)
    values = xp.where(allowed & ~xp.isnan(values), values, np.inf)
    if not operator.has_shifts:
        return _Samples(values, values, stiffness, None)
    field = xp.nan_to_num(operator.field(x))
    landau = xp.sqrt((field**2 * stiffness[..., None] * stiffness[..., None, :]).sum(axis=(-2, -1)) / 2)
    # The rounding of a uniform field in an awkward gauge would pass for wells.
    digits, exponent = xp.frexp(xp.nan_to_num(landau))
    return _Samples(
        values + xp.ldexp(xp.round(digits * _FIELD_DIGITS) / _FIELD_DIGITS, exponent), values, stiffness, field
    )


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


def trial(operator: Operator, center: Array, shape: Array, is_open: Array | None = None) -> Gaussian:
    """A state is reflected at the ends that are open. With curvilinear coordinates its shape must follow the axes."""
    xp, z = namespace(operator, center, shape), normal_points(operator.dims)
    x = center[..., None, :] + z @ shape.mT if is_open is None else _reflected(operator, center, shape, is_open)
    surface, V, stiffness, field = _sampled(operator, x)
    allowed = xp.isfinite(V)
    weights = allowed * (xp.nan_to_num(abs(operator.coefficients(x).w), posinf=0.0) if operator.coordinates else 1.0)
    weights = weights / weights.sum(axis=-1, keepdims=True)

    def mean(values: Array) -> Array:
        return xp.where(weights > 0, weights * values, 0.0).sum(axis=-1, keepdims=True)

    stiffness = _mean_stiffness(operator, stiffness, weights)
    frequencies = 1 / (shape / stiffness[..., None] * shape).sum(axis=-2)
    kinetic, of_field = frequencies.sum(axis=-1, keepdims=True) / 4, 0.0
    if field is not None:
        diamagnetic = _diamagnetic(field, stiffness, shape, z)
        of_field, V = mean(surface - V - diamagnetic)[..., 0], V + diamagnetic
    share, center_of_V = allowed.mean(axis=-1, keepdims=True), mean(V)
    bottom, V = surface.min(axis=-1), xp.where(allowed, V - center_of_V, _WALL * kinetic)

    # A potential that varies by far more than the kinetic energy is sampled by chance, as a lattice is by a wide state.
    scatter = xp.sqrt(mean(V**2) * mean(weights)) if operator.coordinates else V.std(axis=-1, keepdims=True) / len(z) ** 0.5
    chance = xp.maximum(_CHANCE * scatter - kinetic, 0.0)
    potential = (center_of_V + chance + _WALL * kinetic * (1 - share) / share**2)[..., 0]
    if is_open is not None:  # a state that fills an axis without walls has no kinetic energy along it
        is_free = is_open.all(axis=1) | operator.rings
        potential = potential - (least_frequencies(operator, stiffness) * is_free).sum(axis=-1) / 4
    local_energies = V - frequencies @ (z**2).T / 4
    deviation = xp.sqrt(mean((local_energies - mean(local_energies)) ** 2))[..., 0] if operator.coordinates else local_energies.std(axis=-1)
    return Gaussian(
        xp.broadcast_to(center, frequencies.shape),
        shape,
        frequencies,
        stiffness,
        xp.where(xp.isnan(potential), np.inf, potential),
        xp.where(xp.isnan(potential), np.inf, potential + of_field),
        bottom,
        deviation,
        V @ z / len(z),
        2 * (V @ _to_quadratic(operator.dims)).reshape(shape.shape),
    )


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


@record
class Well:
    """A minimum with its trial state and bounds on its level. All fields may have the same batch axes in front."""

    minimum: Array  # of the potential, which may be a pole
    state: Gaussian
    lower: Array  # its lowest level lies between these two, as far as one Gaussian can tell
    upper: Array
    is_weak: Array  # whether it binds no Gaussian, though it may bind a wider state

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, index: Array) -> "Well":
        return jax.tree.map(lambda part: part[index], self)


def wells_at(operator: Operator, minima: Array, values: Array, widths: Array) -> Well:
    """The wells at rows of minima, from the potential and a rough width there.

    A place that is no well has infinite bounds.
    """
    xp = namespace(operator, minima, widths)
    minima = _in_the_cell(operator, minima)
    first, binds, is_well = best_sizes(operator, minima, widths)
    best = _relaxed_along_axes(operator, first) if operator.coordinates else _relaxed(operator, first)
    softest = best.frequencies.min(axis=-1)
    reaches_a_lower_well = best.bottom < values - _WORSE * softest
    spreads = first.frequencies.min(axis=-1) > softest * xp.where(reaches_a_lower_well, _STRETCHED, _SPREAD) ** 2
    if operator.coordinates:  # the first state may have had the wrong proportions
        spreads = spreads & ~(best.energy + _WORSE * softest < trial(operator, best.center, 4 * best.shape, _open_ends(operator)).energy)
    if operator.beyond_uniform:  # a start far out in a valley is spread already
        spreads = spreads | ((softest * _SPREAD**3 < best.frequencies.max(axis=-1)) & xp.isinf(operator.ends).any())
    state = _chosen(spreads, first, best)
    lower, upper = state.energy - _uncertainty(operator, state), state.energy + _uncertainty(operator, state)
    # A state that is bound and yet spreads runs along a valley, whose floor starts a continuum and holds no level.
    lower = xp.where(spreads & binds, best.energy + _uncertainty(operator, best), lower)
    lower = xp.maximum(lower, xp.minimum(values, state.bottom)) if operator.has_shifts else lower
    is_well = (is_well | (~spreads & (not operator.has_shifts))) & xp.isfinite(state.energy)
    lower, upper = xp.where(is_well, lower, np.inf), xp.where(is_well, upper, np.inf)
    return Well(minima, state, lower, upper, is_well & spreads & ~binds)


def _open_ends(operator: Operator) -> Array | None:
    return open_ends(operator) if operator.beyond_uniform else None


def _uncertainty(operator: Operator, state: Gaussian) -> Array:
    """By Weinstein's bound a level lies within the deviation of H. At a pole or a hard edge that says too little.

    There a Gaussian is off by less than half its kinetic energy, and by all that it has along a flat ring.
    """
    on_rings = (least_frequencies(operator, state.stiffness) * operator.rings).sum(axis=-1) / 4
    found = namespace(state).fmin(state.deviation, state.kinetic / 2 + on_rings)
    return found + state.kinetic * _obliqueness(operator, state.center) if operator.has_terms else found


def _obliqueness(operator: Operator, x: Array) -> Array:
    """The square of the largest mixed term of a mass tensor or a metric, which the trial state knows nothing of."""
    xp, p = namespace(operator, x), operator.form(x).p
    if p.ndim == x.ndim:
        return 0.0
    own = diagonal(p)
    return xp.nan_to_num(p**2 / (own[..., None] * own[..., None, :]) - np.eye(operator.dims)).max(axis=(-2, -1))


def least_frequencies(operator: Operator, stiffness: Array) -> Array:
    """The frequency along each axis at which a Gaussian still fits into the domain."""
    return stiffness * (_WIDTHS_IN_A_DOMAIN / (operator.ends[:, 1] - operator.ends[:, 0])) ** 2


def _chosen(condition: Array, one: Gaussian, other: Gaussian) -> Gaussian:
    def choose(a: Array, b: Array) -> Array:
        return namespace(condition, a, b).where(condition.reshape(-1, *[1] * (a.ndim - 1)), a, b)

    return jax.tree.map(choose, one, other)


def best_sizes(operator: Operator, centers: Array, widths: Array) -> tuple[Gaussian, Array, Array]:
    """The best Gaussians with these proportions, whether each is bound, and whether there is a well at all.

    A well that is too weak to bind a Gaussian gets one of its own size.
    """
    xp, widest = namespace(operator, centers, widths), least_frequencies(operator, 1.0) ** -0.5
    scales = _SCALES**2 if operator.coordinates else _SCALES  # where coordinates are singular, a width says little
    options = xp.minimum(xp.minimum(widths, widest)[:, None] * scales[:, None], widest)
    found = trial(operator, centers[:, None], options[..., None] * np.eye(operator.dims), _open_ends(operator))
    far, noise = found.surface[:, -1:], 4 / _FIELD_DIGITS if operator.has_shifts else 64 * eps()
    margin = noise * abs(far[:, 0]) if operator.has_shifts else 0.0
    binds = (found.surface + found.kinetic).min(axis=1) < far[:, 0] + found.kinetic[:, -1] * (1 - _WORSE) - margin
    depth = far - found.surface - noise * abs(far)
    strength = xp.nan_to_num(depth / found.frequencies.mean(axis=-1), nan=0, posinf=0)
    is_weak = ~binds & (strength.max(axis=1) > _WEAKEST)
    is_held = found.energy.min(axis=1) < found.energy[:, -1] / 2 if operator.has_shifts else False  # by a field
    best = xp.where(is_weak & ~xp.asarray(is_held), strength.argmax(axis=1), found.energy.argmin(axis=1))
    return jax.tree.map(lambda part: xp.asarray(part)[np.arange(len(centers)), best], found), binds, binds | is_weak


class _Relaxation(NamedTuple):
    state: Gaussian
    pace: Array  # the share of a full step that each takes
    change: Array  # the largest in the last step
    steps: Array


def _relaxed(operator: Operator, state: Gaussian) -> Gaussian:
    """The trial state after Newton's method, with steps that level off at a factor of about 1.6 in each width."""
    unit, is_open = np.eye(operator.dims), _open_ends(operator)

    def step(now: _Relaxation) -> _Relaxation:
        xp, (state, pace, *_) = namespace(operator, now), now
        roots, confinement = (
            state.stiffness[..., None] ** 0.5,
            least_frequencies(operator, state.stiffness)[..., None] ** 2 / 2,
        )
        axes, held_by = state.shape / roots, state.frequencies[:, None] / 2 * unit
        curvature = state.curvature + axes.mT @ (confinement * axes)
        stiffness = ((abs(curvature) + held_by) * unit).sum(axis=-1) / 2
        move = xp.nan_to_num(pace[:, None] * xp.clip(-state.slope / stiffness, -_LONGEST_MOVE, _LONGEST_MOVE))
        strain = (held_by - curvature) / (stiffness[:, None] + stiffness[:, :, None])
        strain = xp.nan_to_num(pace[:, None, None] * xp.clip(strain, -1, 1)) / 2
        axes = axes @ (unit + strain + strain @ strain / 2)
        shape = roots * (axes @ eigh(axes.mT @ axes / abs(axes).max(axis=(1, 2), keepdims=True) ** 2)[1])
        new = trial(operator, state.center + (state.shape @ move[..., None])[..., 0], shape, is_open)
        accepted = new.energy < state.energy + _WORSE * state.kinetic
        change = xp.maximum(abs(move).max(axis=1), abs(strain).max(axis=(1, 2))) * xp.isfinite(state.energy)
        pace = xp.where(accepted, xp.minimum(1.5 * pace, 1.0), pace / 2)
        return _Relaxation(_chosen(accepted, new, state), pace, change.max(), now.steps + 1)

    start = _Relaxation(state, np.ones(len(state.center)), np.float64(1), 0)
    return while_loop(lambda now: (now.change > _SETTLED) & (now.steps < _MOST_STEPS), step, start).state


def _relaxed_along_axes(operator: Operator, state: Gaussian) -> Gaussian:
    """The trial state after a compass search in its center and its widths, which needs no model of the metric."""
    dims, is_open = operator.dims, _open_ends(operator)
    directions, widest = np.concatenate([np.eye(2 * dims), -np.eye(2 * dims)]), least_frequencies(operator, 1.0) ** -0.5

    def moved(state: Gaussian, moves: Array) -> Gaussian:
        """`moves` has the axes (state, option, parameter), and is counted in widths."""
        xp, widths = namespace(operator, state, moves), state.widths[:, None]
        center = state.center[:, None] + moves[..., :dims] * widths
        center = xp.where(operator.rings, center, xp.clip(center, *operator.ends.T))
        return trial(operator, center, xp.minimum(widths * xp.exp(moves[..., dims:]), widest)[..., None] * np.eye(dims), is_open)

    def step(now: _Relaxation) -> _Relaxation:
        xp, (state, pace, *_) = namespace(operator, now), now
        gains = state.energy[:, None] - moved(state, directions * pace[:, None]).energy
        gains = xp.nan_to_num(gains, posinf=np.inf) - _SETTLED**2 * state.frequencies.min(axis=-1, keepdims=True)
        forwards, backwards = xp.split(gains, 2, axis=1)
        together = pace * xp.where(forwards > backwards, 1, -1) * (xp.maximum(forwards, backwards) > 0)
        alone = pace * xp.asarray(directions)[gains.argmax(axis=1)] * (together != 0)
        options = moved(state, xp.stack([alone, together], axis=1))
        best = jax.tree.map(lambda part: xp.asarray(part)[np.arange(len(pace)), options.energy.argmin(axis=1)], options)
        pace = xp.clip(xp.where(together != 0, 1.5 * pace, pace / 2), _SETTLED, _LONGEST_MOVE)
        return _Relaxation(best, pace, pace.max() / 4, now.steps + 1)

    own, alike = _distinct_rows(state)
    start = _Relaxation(_rows(state, own), np.ones((len(own), 2 * dims)), np.float64(1), 0)
    return _rows(while_loop(lambda now: (now.change > _SETTLED) & (now.steps < _MOST_STEPS), step, start).state, alike)


def _rows(state: Gaussian, index: Array) -> Gaussian:
    return jax.tree.map(lambda part: part[index], state)


def _distinct_rows(state: Gaussian) -> tuple[np.ndarray, np.ndarray]:
    """The states that are worth relaxing, and for each state the one of those that stands for it."""
    if namespace(state) is not np:
        return np.arange(len(state.center)), np.arange(len(state.center))
    order = np.argsort(state.energy, kind="stable")
    return np.unique(order[overlapping(state.center, state.widths)[:, order].argmax(axis=1)], return_inverse=True)


def overlapping(places: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """For each two places, whether they lie within the size of both."""
    near = np.all(np.abs(places[:, None] - places[None, :]) <= np.minimum(sizes[:, None], sizes[None, :]), axis=2)
    return near | np.eye(len(places), dtype=bool)

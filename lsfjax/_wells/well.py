"""Whether a minimum of the potential is a well, and how low its level can lie, from its trial state."""

import jax
import numpy as np

from lsfjax._base.arrays import Array, eps, namespace, record
from lsfjax._base.hermitian import diagonal
from lsfjax._problem.operator import Operator

from .relaxation import WORSE, relaxed
from .surface import FIELD_DIGITS, in_the_cell, inside
from .trial import Gaussian, chosen, least_frequencies, reflecting_ends, trial

_SCALES = 2.0 ** np.arange(-24, 25)
_FAR_OUT = 3.0 ** np.arange(-1, 16)  # A floor is followed to these multiples of a state's width.
_WEAKEST = 0.02  # A well counts if its depth times its width squared, over the stiffness, passes this.
_ON_THE_THRESHOLD = 1e-3  # A level within this share of its kinetic energy of a threshold belongs to that.
_SPREAD, _STRETCHED = 100, 4  # A Gaussian that grows by the first factor is held by no well.


@record
class Well:
    """A minimum with its trial state and bounds on its level. All fields may have the same batch axes in front."""

    minimum: Array  # of the potential, which may be a pole
    state: Gaussian
    lower: Array  # its lowest level lies between these two, as far as one Gaussian can tell
    upper: Array
    is_weak: Array  # whether it binds no Gaussian, though it may bind a wider state
    is_valley: Array  # whether it binds one that then runs off along its floor

    def may_bind(self, threshold: Array) -> Array:
        """Whether its level may lie below the continuum. A state that could be anywhere along a valley does not."""
        return self.lower < threshold - _ON_THE_THRESHOLD * self.state.kinetic * ~self.is_weak

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, index: Array) -> "Well":
        return jax.tree.map(lambda part: part[index], self)


def wells_at(operator: Operator, minima: Array, values: Array, widths: Array) -> Well:
    """The wells at rows of minima, from the potential and a rough width there.

    A place that is no well has infinite bounds.
    """
    xp = namespace(operator, minima, widths)
    minima = in_the_cell(operator, minima)
    first, binds, is_well = best_sizes(operator, minima, widths)
    best = relaxed(operator, first)
    is_level = _is_level(operator, minima, values, first.widths)
    spreads = _spreads(operator, first, best, values) | (is_level & binds)
    if operator.switching or operator.has_terms:
        first = chosen(binds, _shortened(operator, first), first)
    state = chosen(spreads, first, best)
    uncertainty = _uncertainty(operator, state)
    lower, upper = state.energy - uncertainty, state.energy + uncertainty
    # A state that is bound and yet spreads runs along a valley, whose floor starts a continuum and holds no level.
    lower = xp.where(spreads & binds, best.energy + _uncertainty(operator, best), lower)
    lower, upper = (xp.where(is_level & binds, state.energy + 2 * state.kinetic, bound) for bound in (lower, upper))
    lower = xp.maximum(lower, xp.minimum(values, state.bottom)) if operator.has_shifts else lower
    is_well = (is_well | (~spreads & (not operator.has_shifts))) & xp.isfinite(state.energy)
    lower, upper = xp.where(is_well, lower, np.inf), xp.where(is_well, upper, np.inf)
    return Well(minima, state, lower, upper, is_well & spreads & ~binds, is_well & spreads & binds)


def _spreads(operator: Operator, first: Gaussian, best: Gaussian, minima: Array) -> Array:
    """Whether a state has kept growing as it relaxed, so that no well holds it. `minima` are those of the potential."""
    xp, softest = namespace(operator, first, best), best.frequencies.min(axis=-1)
    reaches_a_lower_well = best.bottom < minima - WORSE * softest
    found = first.frequencies.min(axis=-1) > softest * xp.where(reaches_a_lower_well, _STRETCHED, _SPREAD) ** 2
    if not (operator.switching or operator.beyond_uniform):
        return found
    # Edges stall the relaxation, and curvilinear coordinates give it a poor start. So each endless axis is tried too.
    unit, is_endless = np.eye(operator.dims), np.array([not all(axis.finite) for axis in operator.geometries])
    factors = np.vstack([np.ones(operator.dims), 1 + (_STRETCHED - 1) * unit[is_endless]])
    shapes = (best.widths[:, None] * factors)[..., None] * unit
    energies = trial(operator, best.center[:, None], shapes, reflecting_ends(operator)).energy
    is_held = (energies[:, 1:] > energies[:, :1] + 64 * eps() * abs(energies[:, :1])).all(axis=1)
    is_held = is_held & (_SPREAD**2 * softest > best.frequencies.max(axis=-1) * is_endless.any())
    return ~is_held if operator.coordinates else found | ~is_held


def _is_level(operator: Operator, minima: Array, values: Array, widths: Array) -> Array:
    """Whether the floor between the edges of a formula stays as it is along some axis, all the way to infinity."""
    directions = [
        side * row
        for row, axis in zip(np.eye(operator.dims), operator.geometries, strict=True)
        for side, is_finite in zip((-1, 1), axis.finite, strict=True)
        if not is_finite
    ]
    if not (operator.switching and directions):
        return np.zeros(len(minima), bool)
    steps = np.array(directions)[:, None] * _FAR_OUT[:, None]
    found = inside(operator, minima[:, None, None] + widths[:, None, None] * steps[None])
    return (found == values[:, None, None]).all(axis=2).any(axis=1)


def _shortened(operator: Operator, state: Gaussian) -> Gaussian:
    """A state that follows the axes, cut down along a valley to a length that a mesh can afford."""
    xp, frequencies = namespace(operator, state), state.frequencies
    shares = xp.minimum(_STRETCHED**2 * frequencies / frequencies.max(axis=-1, keepdims=True), 1.0) ** 0.5
    return trial(operator, state.center, state.shape * shares[..., None, :], reflecting_ends(operator))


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


def best_sizes(operator: Operator, centers: Array, widths: Array) -> tuple[Gaussian, Array, Array]:
    """The best Gaussians with these proportions, whether each is bound, and whether there is a well at all.

    A well that is too weak to bind a Gaussian gets one of its own size.
    """
    xp, widest = namespace(operator, centers, widths), least_frequencies(operator, 1.0) ** -0.5
    scales = _SCALES**2 if operator.coordinates else _SCALES  # where coordinates are singular, a width says little
    options = xp.minimum(xp.minimum(widths, widest)[:, None] * scales[:, None], widest)
    found = trial(operator, centers[:, None], options[..., None] * np.eye(operator.dims), reflecting_ends(operator))
    far, noise = found.surface[:, -1:], 4 / FIELD_DIGITS if operator.has_shifts else 64 * eps()
    margin = noise * abs(far[:, 0]) if operator.beyond_uniform else 0.0
    binds = (found.surface + found.kinetic).min(axis=1) < far[:, 0] + found.kinetic[:, -1] * (1 - WORSE) - margin
    depth = far - found.surface - noise * abs(far)
    strength = xp.nan_to_num(depth / found.frequencies.mean(axis=-1), nan=0, posinf=0)
    is_weak = ~binds & (strength.max(axis=1) > _WEAKEST)
    if operator.coordinates:  # a wide state around a place on a plateau feels the wells at the origin
        is_weak = is_weak & (inside(operator, centers) < far[:, 0] - margin)
    is_held = found.energy.min(axis=1) < found.energy[:, -1] / 2 if operator.has_shifts else False  # by a field
    best = xp.where(is_weak & ~xp.asarray(is_held), strength.argmax(axis=1), found.energy.argmin(axis=1))
    return jax.tree.map(lambda part: xp.asarray(part)[np.arange(len(centers)), best], found), binds, binds | is_weak

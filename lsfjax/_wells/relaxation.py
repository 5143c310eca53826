"""From a first trial state to the one of least energy."""

from typing import NamedTuple

import jax
import numpy as np

from lsfjax._base.arrays import Array, namespace, while_loop
from lsfjax._base.hermitian import eigh
from lsfjax._problem.operator import Operator

from .trial import Gaussian, chosen, least_frequencies, reflecting_ends, trial

WORSE = 0.01
"""A step is taken back if it raises the energy by this share of the kinetic energy."""
_MOST_STEPS, _LONGEST_MOVE, _SETTLED = 16, 2.0, 0.03  # The last two are in widths.


def relaxed(operator: Operator, state: Gaussian) -> Gaussian:
    return _along_axes(operator, state) if operator.coordinates else _by_newton(operator, state)


class _Relaxation(NamedTuple):
    state: Gaussian
    pace: Array  # the share of a full step that each takes
    change: Array  # the largest in the last step
    steps: Array


def _by_newton(operator: Operator, state: Gaussian) -> Gaussian:
    """The trial state after Newton's method, with steps that level off at a factor of about 1.6 in each width."""
    unit, is_open = np.eye(operator.dims), reflecting_ends(operator)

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
        accepted = new.energy < state.energy + WORSE * state.kinetic
        change = xp.maximum(abs(move).max(axis=1), abs(strain).max(axis=(1, 2))) * xp.isfinite(state.energy)
        pace = xp.where(accepted, xp.minimum(1.5 * pace, 1.0), pace / 2)
        return _Relaxation(chosen(accepted, new, state), pace, change.max(), now.steps + 1)

    start = _Relaxation(state, np.ones(len(state.center)), np.float64(1), 0)
    return while_loop(lambda now: (now.change > _SETTLED) & (now.steps < _MOST_STEPS), step, start).state


def _along_axes(operator: Operator, state: Gaussian) -> Gaussian:
    """The trial state after a compass search in its center and its widths, which needs no model of the metric."""
    dims, is_open = operator.dims, reflecting_ends(operator)
    directions, widest = np.concatenate([np.eye(2 * dims), -np.eye(2 * dims)]), least_frequencies(operator, 1.0) ** -0.5

    def moved(state: Gaussian, moves: Array) -> Gaussian:
        """`moves` has the axes (state, option, parameter), and is counted in widths."""
        xp, widths = namespace(operator, state, moves), state.widths[:, None]
        center = state.center[:, None] + moves[..., :dims] * widths
        center = xp.where(operator.rings, center, xp.clip(center, *operator.ends.T))
        return trial(
            operator, center, xp.minimum(widths * xp.exp(moves[..., dims:]), widest)[..., None] * np.eye(dims), is_open
        )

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

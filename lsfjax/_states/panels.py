"""Adaptive Gauss quadrature of a function between states, which can be traced.

The panels with the largest errors are cut in four until the errors are small. Arrays have a fixed number of slots,
and one that is not in use holds a panel of no length.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lsfjax._assemble.interface import LinePencil, Rule
from lsfjax._axes.quadrature import gauss
from lsfjax._base.arrays import Array, eps, namespace, put, real_dtype, traced, while_loop
from lsfjax._programs import staged

_ORDER, _PARTS = 16, 4
_GUARD = 1e-9  # Samples this close to a panel's ends show a jump that lies outside its Gauss points.
_LOOKS_SMOOTH = 1e-3  # With no singularity, the last Legendre coefficients are below this share of the samples.
_SHORTEST = 2000  # A panel within this many roundings of x is not cut, so that no point falls on an end.
_ROUNDINGS = 30  # A sample and its x may be off by this many roundings.


class _Effort(NamedTuple):
    panels_a_round: int
    rounds: int


# A jump takes fifteen rounds, and a kink half as many. Compiled code pays for every slot, so it has room for
# about a dozen jumps.
_ORDINARY, _COMPILED = _Effort(256, 120), _Effort(4, 28)


class Panels(NamedTuple):
    ends: Array  # one row (low, high) a panel, in order
    errors: Array  # relative, with the axes (row of f, level)


class _State(NamedTuple):
    ends: Array
    errors: Array  # with the axes (panel, row of f, level)
    sizes: Array  # the integral of the magnitude, likewise
    used: Array
    rounds: Array


def aim() -> float:
    """The relative error at which refinement stops."""
    return max(1e-10, 100 * eps())


@functools.cache
def _legendre_tables() -> tuple[np.ndarray, np.ndarray]:
    """The matrices from samples to the last two Legendre coefficients, and to the values at the two guards."""
    t, weights = gauss(_ORDER)
    coefficients = (np.arange(_ORDER) + 0.5)[:, None] * np.polynomial.legendre.legvander(t, _ORDER - 1).T * weights
    return coefficients[-2:], np.polynomial.legendre.legvander(
        [2 * _GUARD - 1, 1 - 2 * _GUARD], _ORDER - 1
    ) @ coefficients


def refined(
    rows: Callable[[Array], Array],
    matrices: LinePencil,
    vectors: Array,
    units: Array | None,
    wanted: Array,
    elsewhere: Array,
    points: int,
) -> Panels:
    """Panels that resolve `rows(x)` on the `wanted` pieces of the mesh, from about this many `points` on each.

    `elsewhere` is the size of the integrals on the other pieces. With `units`, the integrals hold the slopes of
    the right states, in those units. Nothing here has derivatives.
    """
    compiled = traced(matrices, vectors, wanted, elsewhere)
    effort = _COMPILED if compiled else _ORDINARY

    def judged(ends: Array) -> tuple[Array, Array]:
        x = _points(ends)
        return _judge(matrices, vectors, units, ends, x, rows(x))

    ends = _first_panels(matrices.edges, wanted, count=max(points // _ORDER, matrices.order // 4))
    ends = ends if compiled else ends[ends[:, 0] < ends[:, 1]]
    state = _State(ends, *judged(ends), len(ends), 0)
    if compiled:
        state = _with_room(state, (_PARTS - 1) * effort.panels_a_round * effort.rounds)

    def removable(state: _State) -> Array:
        """The errors of the panels that rounding allows to be cut."""
        xp, (low, high) = namespace(state), state.ends.T
        long_enough = high - low > _SHORTEST * eps() * xp.maximum(xp.abs(low), xp.abs(high))
        return xp.where(long_enough[:, None, None], _relative(state, elsewhere), 0.0)

    def unfinished(state: _State) -> Array:
        return (state.rounds < effort.rounds) & (removable(state).sum(axis=0).max() > aim())

    def refine(state: _State) -> _State:
        # Each integral names its own worst panels, so that one which never converges does not starve the others.
        xp, errors = namespace(state), removable(state)
        shares = errors / xp.maximum(errors.sum(axis=0, keepdims=True), aim())
        chosen = xp.argsort(-shares.max(axis=(1, 2)))[: effort.panels_a_round]
        if not compiled:
            chosen = chosen[errors[chosen].max(axis=(1, 2)) > aim() / len(errors)]
            state = _with_room(state, (_PARTS - 1) * len(chosen))
        slots = xp.concatenate([chosen, state.used + xp.arange((_PARTS - 1) * len(chosen))])
        parts = _cut(state.ends[chosen])
        fields = (put(old, slots, new) for old, new in zip(state, (parts, *judged(parts)), strict=False))
        ends, errors, sizes = fields
        return _State(ends, errors, sizes, state.used + (_PARTS - 1) * len(chosen), state.rounds + 1)

    while not compiled and unfinished(state):
        state = refine(state)
    if compiled:
        state = while_loop(unfinished, refine, state)
    else:  # a few sizes only, since derivatives are traced for each
        state = _with_room(state, (1 << (len(state.ends) - 1).bit_length()) - len(state.ends))
    xp, (low, high) = namespace(state), state.ends.T
    return Panels(state.ends[xp.argsort(xp.where(low < high, low, np.inf))], _relative(state, elsewhere).sum(axis=0))


def _with_room(state: _State, slots: int) -> _State:
    xp = namespace(state)
    empty = xp.zeros((slots, *state.errors.shape[1:]), state.errors.dtype)
    ends = xp.concatenate([state.ends, xp.zeros((slots, 2), state.ends.dtype) + state.ends[0].mean()])
    return state._replace(
        ends=ends, errors=xp.concatenate([state.errors, empty]), sizes=xp.concatenate([state.sizes, empty])
    )


def _relative(state: _State, elsewhere: Array) -> Array:
    size = elsewhere + state.sizes.sum(axis=0)
    return state.errors / namespace(size).where(size > 0, size, 1.0)[None]


@staged
def _first_panels(edges: Array, wanted: Array, *, count: int) -> Array:
    xp = namespace(edges, wanted)
    low, high = edges[:-1, None], edges[1:, None]
    cuts = xp.concatenate([low + (high - low) * (np.arange(count) / count)[None, :], high], axis=1)
    cuts = xp.where(wanted[:, None], cuts, (low + high) / 2)
    return xp.stack([cuts[:, :-1].ravel(), cuts[:, 1:].ravel()], axis=1)


def _cut(ends: Array) -> Array:
    xp, (low, high) = namespace(ends), ends.T
    cuts = xp.stack([*(low + (high - low) * (part / _PARTS) for part in range(_PARTS)), high])
    return xp.stack([cuts[:-1].ravel(), cuts[1:].ravel()], axis=1)


def _gauss_points(ends: Array) -> Array:
    return ends[:, :1] + (ends[:, 1:] - ends[:, :1]) * ((1 + gauss(_ORDER)[0]) / 2)[None, :]


@staged
def _points(ends: Array) -> Array:
    """For each panel, its Gauss points and then its two guards."""
    xp, width = namespace(ends), ends[:, 1:] - ends[:, :1]
    margin = xp.minimum(xp.maximum(_GUARD * width, 4 * eps() * xp.abs(ends)), width / 4)
    return xp.concatenate([_gauss_points(ends), ends + np.array([[1, -1]]) * margin], axis=1)


@staged
def _judge(
    matrices: LinePencil, vectors: Array, units: Array | None, ends: Array, x: Array, f: Array
) -> tuple[Array, Array]:
    """The error and the size of each panel's integrals."""
    xp, width = namespace(matrices, ends, f), ends[:, 1] - ends[:, 0]
    rule = matrices.rule_at(vectors, x.ravel(), slopes=units is not None).in_units(units)
    f = xp.moveaxis(xp.where(xp.isfinite(f), f, 0.0) * rule.weights.reshape(1, *x.shape), 0, 1)[:, :, None, :]
    density = xp.moveaxis(rule.size.reshape(*x.shape, -1), 1, 2)[:, None]
    mean = gauss(_ORDER)[1] / 2
    grain = eps() * xp.abs(ends).max(axis=1) / xp.where(width > 0, width, 1.0)
    # f may be smooth beside states that are not, or cancel its pole against them.
    alone, product = _roughness(f, grain), _roughness(f * density, grain)
    mean_density = density[..., :_ORDER] @ mean
    errors = xp.fmin(alone.inside * mean_density, product.inside) + xp.nan_to_num(alone.outside * mean_density)
    sizes = xp.abs(f * density)[..., :_ORDER] @ mean
    return tuple(
        (width[:, None, None] * part).astype(real_dtype() if traced(part) else float) for part in (errors, sizes)
    )


class _Roughness(NamedTuple):
    """How far the mean over a panel may be from that of the polynomial through its Gauss points."""

    inside: Array  # by the last coefficients of that polynomial
    outside: Array  # by the guards, in a panel that looks smooth


def _roughness(samples: Array, grain: Array) -> _Roughness:
    xp, (to_tail, to_guards) = namespace(samples), _legendre_tables()
    inner, guards = samples[..., :_ORDER], samples[..., _ORDER:]
    tail, largest = xp.abs(inner @ to_tail.T).sum(axis=-1), xp.abs(inner).max(axis=-1)
    outside = (1 + gauss(_ORDER)[0][0]) / 2 * xp.abs(guards - inner @ to_guards.T).sum(axis=-1)
    spread = inner.max(axis=-1) - inner.min(axis=-1)
    noise = (
        _ROUNDINGS * eps() * largest
        + xp.minimum(grain[:, None, None], _LOOKS_SMOOTH / _ROUNDINGS) * _ROUNDINGS * spread
    )
    outside = xp.where(tail <= _LOOKS_SMOOTH * largest, outside, 0.0)
    return _Roughness(xp.maximum(tail - noise, 0.0), xp.maximum(outside - noise, 0.0))


@staged
def rule_on(matrices: LinePencil, vectors: Array, units: Array | None, ends: Array) -> Rule:
    x, half = _gauss_points(ends).ravel(), (ends[:, 1:] - ends[:, :1]) / 2
    rule = matrices.rule_at(vectors, x, slopes=units is not None).in_units(units)
    return rule._replace(weights=(half * gauss(_ORDER)[1][None, :]).ravel() * rule.weights)

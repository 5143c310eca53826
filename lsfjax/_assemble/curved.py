"""Jumps along curves, which no product mesh can follow. Each is spread over a few points, so that levels hardly move.

A step H(s) at the distance s from an edge becomes the integral of a kernel whose second moment vanishes. So it has the
same integral with any smooth function, and it moves smoothly with the shape. Across the edge 1 / p is spread in place
of p, as in the subpixel smoothing of Farjadpour and others (Opt. Lett. 31, 2972, 2006).

A wall that is too high for the mesh is cut down to a ceiling, and moved inwards until a state of zero energy has its
node in the same place as before. Distances here are in units of the kernel's width along each axis.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.polynomial import Polynomial

from lsfjax._base.arrays import Array, eps, freeze, namespace, record, static
from lsfjax._base.hermitian import diagonal
from lsfjax._problem.functions import switches
from lsfjax._problem.operator import Operator
from lsfjax._problem.terms import Form

REACH = 3.9  # The kernel ends at this many of its widths. It is then close to a Gaussian times (3 - s^2) / 2.
HIGHEST_DECAY = 0.9  # A state decays by at most this many e-folds in one width of a wall that has been cut down.
_KERNEL = Polynomial([1, 0, -1]) ** 6 * Polynomial([3, 0, -17])
_STEP = (_KERNEL.integ() / (2 * _KERNEL.integ()(1))).coef[::-2]
_SECANT_STEPS = 3
_LEAST_SHARE = 0.3  # The kernel overshoots, but never takes p below this share of its value on the softer side.
_FARTHEST = REACH + 2  # A wall that has been moved is felt up to here.


@record
class Blur:
    widths: Array  # of the kernel, along each axis
    indicators: tuple[int, ...] = static()  # of the edges that are spread
    has_walls: bool = static()  # whether some of those are too high for the mesh


def _step(s: Array) -> Array:
    t = namespace(s).clip(s / REACH, -1, 1)
    return 0.5 + t * functools.reduce(lambda total, term: total * (t * t) + term, _STEP)


def blurred_form(operator: Operator, x: Array, blur: Blur | None, ceiling: Array = np.inf) -> Form:
    """The coefficients with their curved jumps spread. `ceiling` is the potential to which walls are cut down."""
    form = operator.form(x)
    if blur is None or not operator.switching:
        return form
    with np.errstate(all="ignore"):
        return _blurred(operator, x, form, blur, ceiling)


def _blurred(operator: Operator, x: Array, form: Form, blur: Blur, ceiling: Array) -> Form:
    known, chosen, dims = operator.without_derivatives(), np.array(blur.indicators), x.shape[-1]
    if chosen.max() >= (values := operator.indicators(x)).shape[-1]:
        raise ValueError("mesh comes from a problem with other edges than this one. Solve it once without mesh.")

    def indicators(at: Array) -> Array:
        return known.indicators(freeze(at))[..., chosen]

    small = eps() ** 0.2
    beside = indicators(x[..., None, None, :] + small * np.array([[-1], [1]]) * (np.eye(dims) * blur.widths)[:, None])
    gradients = (beside[..., 1, :] - beside[..., 0, :]) / (2 * small)
    laplacians = (beside.sum(axis=-2) - 2 * freeze(values[..., None, chosen])).sum(axis=-2) / small**2
    form = _cut(form, ceiling) if blur.has_walls else form
    if "mass" in operator.functions and form.p.ndim == x.ndim:
        form = form._replace(p=form.p[..., None] * np.eye(dims))
    total = form
    for index, number in enumerate(blur.indicators):
        edge = functools.partial(_added_by_edge, operator, indicators, index, blur, ceiling)
        size = namespace(gradients).linalg.norm(gradients[..., index], axis=-1)
        is_near = freeze(abs(values[..., number]) < _FARTHEST * size) & (size < np.inf)
        given = x, form, values[..., number], gradients[..., index], laplacians[..., index]
        total = _added_where(is_near, edge, given, total)
    return total


def _added_where(is_near: Array, change: Callable[..., Form], given: tuple, total: Form) -> Form:
    """Known samples are changed only beside the edge. Traced ones must keep their shape."""
    xp = namespace(is_near, given, total)

    def per_point(like: Array) -> Array:
        return is_near.reshape(*is_near.shape, *[1] * (like.ndim - is_near.ndim))

    if xp is not np:
        x, form, value, gradient, laplacian = given
        safe = (
            xp.where(is_near, value, 0.0),
            xp.where(is_near[..., None], gradient, 1.0),
            xp.where(is_near, laplacian, 0.0),
        )
        return jax.tree.map(lambda old, new: old + xp.where(per_point(old), new, 0.0), total, change(x, form, *safe))

    def added(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        result = np.array(old)
        result[is_near] += new
        return result

    return (
        jax.tree.map(added, total, change(*jax.tree.map(lambda part: part[is_near], given))) if is_near.any() else total
    )


def _added_by_edge(
    operator: Operator,
    indicators: Callable[[Array], Array],
    index: int,
    blur: Blur,
    ceiling: Array,
    x: Array,
    form: Form,
    value: Array,
    gradient: Array,
    laplacian: Array,
) -> Form:
    """The coefficients are read on both sides of the nearest place on the edge. If it is no jump, it adds nothing."""
    xp, size = namespace(x, form, value, gradient), namespace(gradient).linalg.norm(gradient, axis=-1)
    s, normal, margin = value / size, gradient / size[..., None], eps() ** 0.17

    def at(distance: Array) -> Array:
        return freeze(x - distance[..., None] * normal * blur.widths)

    distance = _distance_to_zero(lambda t: indicators(at(t))[..., index] / size, freeze(s), margin)
    places = at(distance + margin), at(distance - margin)
    below, above = (operator.form(place) for place in places)
    # One edge may stand in several formulas, and each of its indicators then takes a share.
    copies = switches.crossed(*map(indicators, places))
    share = copies[..., index] / xp.maximum(copies.sum(axis=-1), 1)
    moved = s
    if blur.has_walls:
        ends = [indicators(at(0 * distance + side))[..., index] for side in (-0.1, 0.1)]
        bend = (laplacian - (ends[0] + ends[1] - 2 * freeze(value)) / 0.01) / size
        moved = s + _inward_move(below, above, normal / blur.widths, xp.clip(bend, -1, 1), ceiling)
        below, above = _cut(below, ceiling), _cut(above, ceiling)
    if below.p.ndim < form.p.ndim:
        below, above = (side._replace(p=side.p[..., None] * np.eye(x.shape[-1])) for side in (below, above))
    blend, on_the_edge = _step(moved), abs(freeze(s)) < margin / 2

    def each(number: Array, like: Array) -> Array:
        return number.reshape(*number.shape, *[1] * (like.ndim - number.ndim))

    def change(own: Array, first: Array, second: Array) -> Array:
        sharp = xp.where(each(on_the_edge, own), own, xp.where(each(freeze(s) > 0, own), second, first))
        found = each(share, own) * (first + each(blend, own) * (second - first) - sharp)
        return xp.where(xp.isfinite(found), found, 0.0)

    added = jax.tree.map(change, form, below, above)
    if "mass" not in operator.functions:
        return added
    return added._replace(p=added.p + each(share, added.p) * _across(below.p, above.p, blend, normal / blur.widths))


def _distance_to_zero(function: Callable[[Array], Array], start: Array, margin: float) -> Array:
    """The secant method, for a function that is `start` at 0 and falls with a slope of about one."""
    xp, before, last, distance = namespace(start), 0 * start, start, start
    for _ in range(_SECANT_STEPS):
        value = function(distance)
        slope = xp.where(abs(distance - before) > margin**2, (last - value) / (distance - before), 1.0)
        before, last = distance, value
        distance = xp.clip(distance + xp.nan_to_num(value / slope), -2 * _FARTHEST, 2 * _FARTHEST)
    return distance


def _across(below: Array, above: Array, blend: Array, normal: Array) -> Array:
    """What turns the blend of two tensors p into the blend of their inverses along the normal."""
    xp, mean = namespace(below, above, blend), below + blend[..., None, None] * (above - below)
    first, second, middle = (
        (p * normal[..., None] * normal[..., None, :]).sum(axis=(-2, -1)) for p in (below, above, mean)
    )
    softer, stiffer = xp.minimum(first, second), xp.maximum(first, second)
    lift = (xp.maximum(_LEAST_SHARE * softer - middle, 0.0) / softer)[..., None, None] * xp.where(
        (first < second)[..., None, None], below, above
    )
    middle, mean = xp.maximum(middle, _LEAST_SHARE * softer), mean + lift
    harmonic = 1 / xp.maximum((1 - blend) / first + blend / second, _LEAST_SHARE / stiffer)
    flux = (mean * normal[..., None, :]).sum(axis=-1) / middle[..., None]
    found = lift + (harmonic - middle)[..., None, None] * flux[..., None] * flux[..., None, :]
    return xp.where(xp.isfinite(found), found, 0.0)


def _height(form: Form) -> Array:
    return (diagonal(form.q).min(axis=-1) if form.q.ndim > form.w.ndim else form.q) / form.w


def _cut(form: Form, ceiling: Array) -> Form:
    xp, q, top, is_high = namespace(form, ceiling), form.q, ceiling * form.w, freeze(_height(form)) > ceiling
    if q.ndim > top.ndim:
        top, is_high = top[..., None, None] * np.eye(q.shape[-1]), is_high[..., None, None]
    return form._replace(q=xp.where(is_high, top, q))


def _inward_move(below: Form, above: Form, normal: Array, bend: Array, ceiling: Array) -> Array:
    """The change of s that makes up for the cut. `bend` is the divergence of the normal, which points to `above`."""
    xp, heights = namespace(below, above, normal), [_height(side) for side in (below, above)]
    side, p = xp.where(freeze(heights[1]) > freeze(heights[0]), 1.0, -1.0), below.p
    stiffness = ((diagonal(p) if p.ndim > normal.ndim else p) * normal**2).sum(axis=-1) / below.w
    low, high = xp.minimum(*heights), xp.maximum(*heights)
    is_cut = freeze(high > ceiling) & freeze(low < ceiling)
    is_hard = freeze(high == np.inf)
    rises = [xp.where(is_cut & ~hard, top - low, stiffness) for top, hard in ((high, is_hard), (ceiling, np.False_))]
    true, cut = (xp.sqrt(stiffness / rise) for rise in rises)
    true = xp.where(is_hard, 0.0, true)
    depths = [depth / (1 + side * bend * xp.minimum(depth, 1.5) / 2) for depth in (true, cut)]
    move = depths[1] - depths[0] + xp.interp(1 / cut, *_kernel_depths())
    return xp.where(is_cut, side * xp.minimum(move, _FARTHEST - REACH), 0.0)


@functools.cache
def _kernel_depths() -> tuple[np.ndarray, np.ndarray]:
    """Decay rates, and by how much further a state enters a spread step than a sharp one."""
    import scipy.integrate  # slow to import

    rates = np.linspace(0.01, 2 * HIGHEST_DECAY, 60)

    def riccati(s: float, depth: np.ndarray) -> Any:
        return rates**2 * _step(s) * depth**2 - 1

    depth = scipy.integrate.solve_ivp(riccati, (REACH, -REACH), 1 / rates, rtol=1e-9, atol=1e-9).y[:, -1]
    return rates, depth - REACH - 1 / rates

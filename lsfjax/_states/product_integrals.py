"""The matrix of a user's function between states of several coordinates, by products of Gauss rules.

Two rules of different orders check each other. An ordinary call raises the order until they agree. Across a step
the errors of the rules scatter, so two may agree by luck. Where f may have one, more rules have their say.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from lsfjax._assemble.collocation import FRINGE
from lsfjax._assemble.gauge import Gauge
from lsfjax._axes import EvenAxis, ProductAxis
from lsfjax._axes.lattice import along_each, lattice
from lsfjax._axes.quadrature import composite_gauss
from lsfjax._base.arrays import Array, freeze, inside_jit, namespace, over_rows, squared, to_jax, traced
from lsfjax._estimate.derivatives import OUT_OF_REACH
from lsfjax._estimate.moving_edges import reaching_a_step
from lsfjax._problem.functions import Pointwise, Traced
from lsfjax._problem.variations import Variations
from lsfjax._programs import differentiated_on_host

from . import panels
from .integrals import between, differentiated_in, flagged_in_derivatives, lost_beyond, reported, with_variations

_POINTS_A_WAVE = 0.8  # Each of two panels has this many points for each interval. Two states need pi / 4.
_SPARE_POINTS = 8
_LEAST_POINTS = {2: 192, 3: 32, 4: 0}  # A panel has at least this many, so that a narrow feature of f is seen.
_COARSER, _OTHER_ORDERS = 0.85, (0.93, 0.77, 0.66)
_MOST_POINTS = 2**23
_SLAB = 2**16  # This many points are held at a time.
_MOVING_STEP = (
    "A step of f may move with the parameter, and on several axes the derivative lacks that movement. Smooth it, as "
    "with tanh."
)


class Measure(NamedTuple):
    """What turns a state's coefficients into its values and its integrals."""

    axes: tuple[ProductAxis, ...]
    volume: Array | None  # the element of curvilinear coordinates, at the points of the axes' plain rules
    gauge: Gauge | None

    def volume_at(self, rows: Sequence[Array]) -> Array:
        if self.volume is None:
            return 1.0
        return along_each(
            [axis.interpolation_from_rule(row) for axis, row in zip(self.axes, rows, strict=True)], self.volume
        )


class _Rule(NamedTuple):
    """A quadrature rule along one axis."""

    x: Array
    weights: Array
    functions: Array  # the basis there
    fringe: Array
    slopes: Array  # of the basis, if a derivative is taken along this axis, and else its values again


class _Sums(NamedTuple):
    """Integrals of f's magnitude, with the axes (row of f, level)."""

    value: Array
    moment: Array
    size: Array
    typical: Array
    in_fringe: Array
    length: Array  # the integral of each state's magnitude, with one row
    fringe: Array  # its probability there, likewise


def matrix_of(f: Pointwise, measure: Measure, values: Array, open_walls: Array, derivative: tuple[int, ...]) -> Array:
    """`values` has the mesh's axes, and then (channel, level). `derivative` has the order along each axis."""
    (still, *known), rows, axes = freeze((measure, values, open_walls)), with_variations(f), measure.axes
    known = [still.axes, *known]
    orders = np.array([max(_POINTS_A_WAVE * axis.N + _SPARE_POINTS, _LEAST_POINTS[len(axes)]) for axis in axes])

    def sums(orders: np.ndarray) -> _Sums:
        rules = _rules(known[0], orders, known[2], (0,) * len(axes))
        return _summed_over(rules, still, known[1], lambda _, *slab: _sums(rows, known[0], *slab))

    coarse, fine = sums(orders), sums(orders := orders / _COARSER)
    compiled = inside_jit() or traced(fine)
    errors, smooth = _errors(coarse, fine), panels.aim() ** 0.7
    while not compiled and errors.max() > smooth and math.prod(4 * orders) <= _MOST_POINTS:
        coarse, fine = fine, sums(orders := 2 * orders)
        errors = _errors(coarse, fine)
    if (isinstance(f, Traced) and f.has_switches) if compiled else errors.max() > smooth / 1e3:
        for share in _OTHER_ORDERS:
            errors = namespace(errors).maximum(errors, _errors(sums(share * orders), fine))

    matrix = differentiated_on_host(
        _matrix, f, measure, values, open_walls, orders=tuple(orders.tolist()), derivative=derivative
    )
    if isinstance(f, Traced) and traced(f):
        is_wrong = _has_a_moving_step(f, known[0], known[1], fine.size.max())
        matrix = flagged_in_derivatives(matrix, f, is_wrong, _MOVING_STEP)
    return reported(matrix, errors, lost_beyond(fine.in_fringe / _scale(fine), fine.fringe), f)


def _matrix(
    f: Pointwise, measure: Measure, values: Array, open_walls: Array, *, orders: tuple, derivative: tuple
) -> Array:
    along = tuple(np.flatnonzero(derivative).tolist())

    def sandwich(slab: list[_Rule], x: Array, weights: Array, fringe: Array, states: Array) -> Array:
        def slopes(axes: tuple[int, ...]) -> Array:
            tables = [rule.slopes if index in axes else rule.functions for index, rule in enumerate(slab)]
            return along_each(tables, values).reshape(states.shape) if axes else states

        ket = slopes(along)
        if measure.gauge is not None:  # by Leibniz's rule
            for axes in (one for count in range(len(along)) for one in itertools.combinations(along, count)):
                rest = tuple(axis for axis in along if axis not in axes)
                ket = ket + measure.gauge.derivative_of_phase(x, rest)[:, None, None] * slopes(axes)
        return between(states * weights[:, None, None], f(x), ket)

    rules = _rules(measure.axes, np.array(orders), open_walls, derivative)
    return _summed_over(rules, measure, values, sandwich, traced(f))


def _has_a_moving_step(f: Traced, axes: tuple[ProductAxis, ...], values: Array, size: Array) -> Array:
    known, differentiated = f.without_derivatives(), differentiated_in(f)
    moves = Variations.of(Traced.indicators, known, differentiated) if differentiated and f.has_switches else None
    kinks = differentiated is not None and differentiated.order > 1
    return reaching_a_step(known, moves, axes, squared(values).sum(axis=-2), size, kinks).any()


def _rules(axes: tuple[ProductAxis, ...], orders: np.ndarray, open_walls: Array, derivative: tuple) -> list[_Rule]:
    rules = []
    for axis, order, (left, right), is_sloped in zip(axes, orders, open_walls, derivative, strict=True):
        xp, (low, high) = namespace(axis), axis.box
        if isinstance(axis, EvenAxis):
            # A step at zero or in the middle is the usual one, and a joint there makes it exact.
            joint = axis.at(np.array(0.5))
            joint = xp.where(abs(joint) < axis.width / 16, 0.0, joint)
            x, weights = composite_gauss(xp.stack([low, joint, high]), math.ceil(order * 9 / 8))
        else:
            x, weights, *_ = axis.quadrature(max(2 * order / len(axis.pieces(1.0)[0]), 1.0))
        reach = FRINGE * axis.spacing_at(xp.stack([low, high])) / (1 if isinstance(axis, EvenAxis) else np.pi)
        functions, fringe = axis.functions(x), (left & (x < low + reach[0])) | (right & (x > high - reach[1]))
        rules.append(_Rule(x, weights, functions, fringe, axis.functions(x, slopes=True) if is_sloped else functions))
    return rules


def _summed_over(
    rules: list[_Rule], measure: Measure, values: Array, terms: Callable[..., Any], compiled: bool = False
) -> Any:
    """The sum of `terms(rules, x, weights, fringe, states)` over slabs of the points, across the first axis."""
    xp, (first, *rest) = namespace(rules, measure, values), rules
    count, dims = len(first.x), len(rules)
    thickness = min(max(_SLAB // math.prod(len(rule.x) for rule in rest), 1), count)
    slabs = -(-count // thickness)
    index = np.arange(slabs * thickness).reshape(slabs, thickness)
    parts = _Rule(*(xp.asarray(part)[index.clip(max=count - 1)] for part in first))
    parts = parts._replace(weights=parts.weights * (index < count))

    def on_slab(part: _Rule) -> Array:
        slab = [part, *rest]
        states = along_each([rule.functions for rule in slab], values).reshape(-1, *values.shape[-2:])
        x, weights, fringe = (lattice([rule[field] for rule in slab]).reshape(-1, dims) for field in (0, 1, 3))
        weights = weights.prod(axis=1) * xp.ravel(xp.asarray(measure.volume_at([rule.x for rule in slab])))
        return terms(slab, x, weights, fringe.any(axis=1), states)

    if xp is np and not compiled:
        found = over_rows(on_slab, parts)
    else:
        found = over_rows(jax.checkpoint(on_slab), to_jax(parts), in_turn=True)
    return jax.tree.map(lambda part: part.sum(axis=0), found)


def _sums(
    rows: Callable[[Array], Array],
    axes: tuple[ProductAxis, ...],
    x: Array,
    weights: Array,
    fringe: Array,
    states: Array,
) -> _Sums:
    f, density = rows(x), squared(states).sum(axis=1)
    xp = namespace(f, density)
    f = xp.where(xp.isfinite(f), f, 0.0)
    probability, amplitude = weights[:, None] * density, weights[:, None] * density**0.5
    size, outer = abs(f), probability * fringe[:, None]
    slant = math.prod(0.5 + (x[:, index] - axis.edges[0]) / axis.width for index, axis in enumerate(axes))
    return _Sums(
        f @ probability,
        (f * slant) @ probability,
        size @ probability,
        size @ amplitude,
        size @ outer,
        amplitude.sum(axis=0)[None],
        outer.sum(axis=0)[None],
    )


def _scale(sums: _Sums) -> Array:
    scale = sums.size + OUT_OF_REACH * sums.typical / sums.length
    return namespace(scale).where(scale > 0, scale, 1.0)


def _errors(coarse: _Sums, fine: _Sums) -> Array:
    """An odd f has no mean in a symmetric state. So the check also takes its moment along a slanted line."""
    return (abs(fine.value - coarse.value) + abs(fine.moment - coarse.moment)) / _scale(fine)

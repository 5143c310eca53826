"""Derivatives that no product mesh makes right: those in which a jump moves between its points."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from lsfjax._axes import EvenAxis, ProductAxis
from lsfjax._axes.lattice import lattice
from lsfjax._base.arrays import Array, bisect, freeze, namespace
from lsfjax._problem.functions import Traced, switches
from lsfjax._problem.operator import Operator
from lsfjax._problem.variations import Differentiated, Variations

WHY_UNDEFINED = (
    "An edge moves with the parameter in a way that the mesh cannot follow. Write it with `where` or `abs`, and solve "
    "without N or mesh. If it follows an axis, list it in `breakpoints`. If it tilts or parts from another edge just "
    "there, or if a Robin condition's b is zero, differentiate a small step away."
)
_JUMP = 1e-4  # A jump counts from this share of the function's scale.
_HALVINGS = 24
_REACHED = 1e-12  # A state reaches a place if it has this share of its probability there.


def across_a_moving_edge(
    operator: Operator, differentiated: Differentiated, axes: tuple[EvenAxis, ...], probability: Array, span: Array
) -> Array:
    """For each level, infinity if an edge that it reaches moves, and else 0. A kink matters only in second order."""
    potential, moves = operator.functions["potential"], None
    if not isinstance(potential, Traced):
        return 0.0 * probability.sum(axis=tuple(range(len(axes))))
    if potential.has_switches:
        moves = Variations.of(_carried_indicators, operator, differentiated)
    is_varied = any(jax.tree.leaves(differentiated.mask(operator).functions))
    found = reaching_a_step(potential, moves, axes, probability, span, differentiated.order > 1, hidden=is_varied)
    return namespace(found).where(found, np.inf, 0.0)


def _carried_indicators(operator: Operator, x: Array) -> Array:
    return operator.indicators(operator.carried(x))


def reaching_a_step(
    f: Traced,
    moves: Callable[[Array], Array] | None,
    axes: tuple[ProductAxis, ...],
    probability: Array,
    scale: Array,
    kinks: bool = False,
    *,
    hidden: bool = True,
) -> Array:
    """Whether each state reaches a jump of f that may move.

    That is one whose indicator `moves`, or a `hidden` one with none. Along each axis, the likeliest two neighboring
    points are examined for each kind.
    """
    x, found = lattice([axis.points for axis in axes]), np.zeros(probability.shape[-1], bool)
    values = freeze(f(x)).reshape(*x.shape[:-1], -1)
    indicators = freeze(f.indicators(x)) if f.has_switches else values[..., :0]
    moving = freeze((moves(x) != 0).any(axis=0)) if moves else np.zeros(indicators.shape, bool)
    xp = namespace(values, indicators, moving, probability)
    for index in range(len(axes)):
        neighbors = functools.partial(_neighbors, index, len(axes))
        crossed, reached = switches.crossed(*neighbors(indicators)), xp.maximum(*neighbors(probability))
        steps = xp.nan_to_num(xp.diff(values, axis=index))
        likeliest = functools.partial(_likeliest, neighbors(x), reached.sum(axis=1), scale)
        if moves:
            shown = crossed & xp.logical_or(*neighbors(moving))
            pair, start, end = likeliest(shown.any(axis=1), steps)
            jump = _jump(f, start, end, functools.partial(_side_of_a_switch, f, xp.argmax(shown[pair])))
            found = found | ((shown.any(axis=1) @ reached > _REACHED) & ((jump > _JUMP * scale) | kinks))
        if hidden and steps.shape[index] > 2:
            before, after = xp.roll(steps, 1, index), xp.roll(steps, -1, index)
            trends = xp.where(abs(before) < abs(after), before, after)  # one of the two may hold the jump
            inner = np.indices(steps.shape[:-1])[index] % (steps.shape[index] - 1) > 0
            pair, start, end = likeliest(~crossed.any(axis=1) & inner.ravel(), steps - trends)
            trend = trends.reshape(len(reached), -1)[pair]
            jump = _jump(f, start, end, functools.partial(_side_by_value, f, start, end, trend))
            found = found | ((reached[pair] > _REACHED) & (jump > _JUMP * scale) & ~crossed[pair].any())
    return found


def _neighbors(index: int, dims: int, values: Array) -> list[Array]:
    """The values at the first and at the second of each two points that are neighbors along one axis."""
    xp, count = namespace(values), values.shape[index]
    pair = [xp.take(values, np.arange(first, count - 1 + first), index) for first in (0, 1)]
    return [part.reshape(np.prod(part.shape[:dims]), *part.shape[dims:]) for part in pair]


def _likeliest(x: list[Array], reached: Array, scale: Array, among: Array, steps: Array) -> tuple[Array, Array, Array]:
    xp = namespace(x, reached, among, steps)
    pair = xp.argmax(among * reached * xp.minimum(abs(steps).max(axis=-1).ravel(), scale))
    return pair, xp.asarray(x[0])[pair], xp.asarray(x[1])[pair]


def _side_of_a_switch(f: Traced, which: Array, x: Array) -> Array:
    return freeze(f.indicators(x))[which] > 0


def _side_by_value(f: Traced, start: Array, end: Array, trend: Array, x: Array) -> Array:
    """Whether f, less its trend, is nearer to its value at the end than to that at the start."""
    xp = namespace(start, end, x)
    share = abs(x - start).sum() / abs(end - start).sum()
    first, here, last = (
        freeze(f(xp.stack([start, x, end]))).reshape(3, -1)
        - xp.stack([0 * share, share, 1 + 0 * share])[:, None] * trend
    )
    return abs(here - first).sum() > abs(here - last).sum()


def _jump(f: Traced, start: Array, end: Array, side: Callable[[Array], Array]) -> Array:
    """The height of a jump, at the place between two points where the `side` changes."""
    first, along = side(start), end - start
    place = bisect(lambda share: side(start + share * along) != first, np.zeros(()), np.ones(()), _HALVINGS)
    values = freeze(f(start + (place + 2.0 ** (4 - _HALVINGS) * np.array([[-1], [1]])) * along[None]))
    return abs(values[1] - values[0]).max()

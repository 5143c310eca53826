"""Derivatives that no product mesh makes right: those in which a jump of the potential moves between its points."""

import numpy as np

from lsfjax._base.arrays import Array, bisect, freeze, namespace
from lsfjax._discrete.columns import magnitude
from lsfjax._problem.functions import Traced, hides_a_moving_jump, switches
from lsfjax._problem.several_axes import EquationND
from lsfjax._problem.variations import Differentiated, Variations

from .axis import Axis, lattice

WHY_UNDEFINED = (
    "An edge of the potential moves with the parameter, or a comparison in a long loop may make one, and a mesh of "
    "several axes cannot follow it. Smooth it, as with a tanh step."
)
_JUMP = 1e-4  # of the span of the levels
_HALVINGS = 24
_REACHED = 1e-12  # of a state's probability


def across_a_moving_edge(
    equation: EquationND, differentiated: Differentiated, axes: tuple[Axis, ...], probability: Array, span: Array
) -> Array:
    """For each level, infinity or 0. A kink that moves matters only in second order."""
    potential, found = equation.potential, np.zeros(probability.shape[-1], bool)
    if hides_a_moving_jump(potential, differentiated.marks(equation).potential):
        return np.inf + found
    if not (isinstance(potential, Traced) and potential.has_switches):
        return 0.0 * found
    variations = Variations.of(lambda tree, x: tree.potential.indicators(tree.carried(x)), equation, differentiated)
    if variations is None:
        return 0.0 * found
    x = lattice([axis.points for axis in axes])
    indicators, moves, V = freeze((potential.indicators(x), (variations(x) != 0).any(axis=0), equation(x)))
    xp = namespace(indicators, moves, probability)
    for index, axis in enumerate(axes):

        def neighbors(values: Array, index: int = index, count: int = axis.count) -> list[Array]:
            pair = (xp.take(values, np.arange(first, count - 1 + first), index) for first in (0, 1))
            return [part.reshape(-1, *part.shape[len(axes) :]) for part in pair]

        crossed = switches.crossed(*neighbors(indicators)) & xp.logical_or(*neighbors(moves))
        reached = crossed.any(axis=1)[:, None] * xp.maximum(*neighbors(probability))
        steps = xp.nan_to_num(magnitude(xp.subtract(*neighbors(V)), equation.channels))
        worst = xp.argmax(reached.sum(axis=1) * xp.minimum(steps, span))
        start, end = (places[worst] for places in neighbors(x))
        jump = _jump(equation, start, end, xp.argmax(crossed[worst]))
        found = found | ((reached.sum(axis=0) > _REACHED) & ((jump > _JUMP * span) | (differentiated.order > 1)))
    return xp.where(found, np.inf, 0.0)


def _jump(equation: EquationND, start: Array, end: Array, which: Array) -> Array:
    """Of the potential, where the indicator numbered `which` changes its sign between two points."""
    assert isinstance(equation.potential, Traced)
    indicate, along = equation.potential.indicators, end - start

    def side(share: Array) -> Array:
        return freeze(indicate(start + share * along))[which] > 0

    first = side(np.zeros(()))
    place = bisect(lambda share: side(share) != first, np.zeros(()), np.ones(()), _HALVINGS)
    V = equation(start + (place + 2.0 ** (4 - _HALVINGS) * np.array([[-1], [1]])) * along[None])
    return magnitude(V[1] - V[0], equation.channels)

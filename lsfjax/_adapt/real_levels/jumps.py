"""The warning for a derivative across a jump that the user did not list."""

import jax
import numpy as np

from lsfjax._base.arrays import eps
from lsfjax._base.errors import warn
from lsfjax._problem.functions import switches
from lsfjax._problem.operator import Operator
from lsfjax._problem.variations import Differentiated, Variations

_NAMED = 8
_LOCATED = 1e4  # A jump lies within this many roundings of x of where the search found it.


def warn_of_moving_jumps(operator: Operator, differentiated: Differentiated, jumps: np.ndarray) -> None:
    """The formula shows most jumps to stay in place. Any other is reported."""
    if not len(jumps) or not any(jax.tree.leaves(differentiated.mask(operator).functions)):
        return
    stays = np.zeros(len(jumps), bool)
    if operator.switching:
        near = _LOCATED * eps() * np.abs(jumps) + np.finfo(np.float32).tiny
        crossing = np.asarray(switches.crossed(*operator.indicators(np.stack([jumps - near, jumps + near]))))
        variations = Variations.of(Operator.indicators, operator, differentiated)
        assert variations is not None
        stays = crossing.any(axis=1) & ~np.any(crossing[None] & (variations(jumps) != 0), axis=(0, 2))
    if len(moving := jumps[~stays]):
        places = ", ".join(f"{x:.9g}" for x in moving[:_NAMED]) + ", ..." * (len(moving) > _NAMED)
        warn(
            f"A coefficient jumps at x = {places}. The levels allow for that, but their derivatives follow it only as "
            "far as the formula shows how it moves. List it in `breakpoints`."
        )

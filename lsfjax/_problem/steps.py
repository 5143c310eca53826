"""Tell a jump from a steep slope or a pole, by a function's values alone.

Autodiff misses the movement of a jump. Most formulas show it in a comparison, but arctan2(0, a - x) has none, and a
derivative across such a jump must be flagged.
"""

from collections.abc import Callable

import numpy as np

from lsfjax._base.arrays import Array, freeze, namespace

_WIDER = 8


def is_a_step(function: Callable[[Array], Array], places: Array, near: Array, least: Array) -> Array:
    """Whether a function changes by as much within `near` of each place as it does within eight times that.

    It gets points with the axes (sample, place), and gives any number of values for each. A step below `least` is none.
    """
    values = freeze(function(places + np.multiply.outer([-1, 1, -_WIDER, _WIDER], np.ones(np.shape(near))) * near))
    with np.errstate(all="ignore"):
        narrow, wide = abs(values[1] - values[0]), abs(values[3] - values[2])
        return namespace(values).any((narrow > least) & (abs(wide - narrow) < narrow / 4), axis=-1)

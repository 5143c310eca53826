"""The evenly spaced points of a box. `traced_N` is None where N is known, and N is then `size`."""

import numpy as np

from lsfjax._base.arrays import Array, namespace
from lsfjax._base.errors import Status, flag
from lsfjax._programs import staged


def fractions(traced_N: Array | None, size: int, *, middles: bool = False) -> Array:
    """The points on (-1, 1), or the middles of the intervals. Padding repeats the last."""
    j = np.arange(size) + 0.5 if middles else np.arange(1, size)
    if traced_N is None:
        return (2 * j - size) / size
    N = traced_N[..., None]
    return (2 * namespace(N).minimum(j.reshape(*[1] * traced_N.ndim, -1), N - j[0]) - N) / N


@staged
def uniform_points(edges: Array, traced_N: Array | None, *, size: int, middles: bool = False) -> Array:
    low, high, u = edges[..., :1], edges[..., 1:], fractions(traced_N, size, middles=middles)
    return (low + high) / 2 + (high - low) / 2 * u.reshape(*[1] * (edges.ndim - u.ndim), *u.shape)


def size_status(size: int, traced_N: Array | None, levels: int, earlier: Array) -> Array:
    """The check that a traced N holds `levels`, and fits in arrays of this `size`."""
    if traced_N is None:
        return earlier
    return flag((traced_N > levels) & (traced_N <= size), Status.INVALID_INPUT, earlier)

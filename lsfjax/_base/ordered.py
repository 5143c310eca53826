"""Look values up in a rising row, known or traced, in time that grows only as the logarithm of its length."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .arrays import Array, namespace, traced

_SHORT_ROW = 64


def places_in(ordered: Array, values: Array) -> tuple[Array, Array]:
    """For each value, the index of the nearest entry of `ordered`, and whether it is equal to that entry."""
    xp = namespace(ordered, values)
    ordered = xp.asarray(ordered)
    after = xp.clip(search_sorted(ordered, values), 0, len(ordered) - 1)
    before = xp.maximum(after - 1, 0)
    index = xp.where(values - ordered[before] <= ordered[after] - values, before, after)
    return index, ordered[index] == values


def among(values: Array, ordered: Array) -> Array:
    return places_in(ordered, values)[1] if len(ordered) else np.zeros(np.shape(values), bool)


def search_sorted(ordered: Array, values: Array, side: Any = "left") -> Array:
    """In compiled code a short row is compared whole, which needs no loop."""
    if not traced(ordered, values):
        return np.searchsorted(ordered, values, side)
    return jnp.searchsorted(ordered, values, side, method="compare_all" if len(ordered) <= _SHORT_ROW else "scan")

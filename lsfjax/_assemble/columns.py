"""States of several channels, as the columns of an array with one row a point.

All the levels of the first channel come first. So whatever acts on each channel alike, such as a derivative or an
interpolation, treats them as more states. `channels` is 0 where the potential is a plain number.
"""

from collections.abc import Callable

import numpy as np

from lsfjax._base.arrays import Array, namespace
from lsfjax._base.hermitian import cutter


def acting(f: Array, columns: Array) -> Array:
    """A number or a matrix at each point, times the states there."""
    if f.ndim <= columns.ndim:
        return (f if f.ndim == columns.ndim else f[..., None]) * columns
    return (f @ columns.reshape(*f.shape[:-1], -1)).reshape(columns.shape)


def summed(columns: Array, channels: int) -> Array:
    """The sum over the channels, which leaves one column a level."""
    return columns.reshape(*columns.shape[:-1], channels, -1).sum(axis=-2) if channels > 1 else columns


def by_channel(columns: Array, channels: int) -> Array:
    """The columns with the axes (..., channel, level). A plain potential has one channel."""
    return columns.reshape(*columns.shape[:-1], max(channels, 1), -1)


def for_each_channel(by_level: Array, channels: int) -> Array:
    return namespace(by_level).tile(by_level, channels) if channels > 1 else by_level


def magnitude(f: Array, channels: int) -> Array:
    """At each point, a bound on the size of a number or a matrix."""
    return abs(f).sum(axis=-1).max(axis=-1) if channels else abs(f)


def cutting(f: Array, ceiling: Array, channels: int) -> Callable[[Array], Array]:
    """The linear map that cuts a potential off at a positive `ceiling`, and scales a change of it down with it."""
    if channels:
        return cutter(f, ceiling)
    return lambda other: other / namespace(f, ceiling).maximum(_height(f) / ceiling, 1.0)


def cut(f: Array, ceiling: Array, channels: int) -> Array:
    return cutter(f, ceiling)(f) if channels else namespace(f, ceiling).where(_height(f) > ceiling, ceiling, f)


def _height(f: Array) -> Array:
    return abs(f) if np.iscomplexobj(f) else f


def less(f: Array, constant: Array, channels: int) -> Array:
    return f - constant * np.eye(channels) if channels else f - constant

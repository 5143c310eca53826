"""JAX's primitives that move, sum or multiply the entries of arrays, in NumPy.

A rule takes the primitive's settings and its operands. Each operand and each result has one more axis in front, for the
points at which a formula is wanted. Where an operand is the same at all points, that axis has length one.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from lsfjax._base.arrays import Array
from lsfjax._base.members import each_member, has_members

Settings = dict[str, Any]


def _behind(axes: Sequence[int]) -> tuple[int, ...]:
    """These axes of one point's array, as axes of the array for all points."""
    return tuple(1 + axis for axis in axes)


def _spread(*arrays: Array) -> list[Array]:
    """The arrays, each with as many points as the one that has most."""
    count = max(map(len, arrays))
    return [array if len(array) == count else np.broadcast_to(array, (count, *array.shape[1:])) for array in arrays]


def _broadcast_in_dim(settings: Settings, array: Array) -> Array:
    lengths = dict(zip(settings["broadcast_dimensions"], array.shape[1:], strict=True))
    array = array.reshape(len(array), *(lengths.get(axis, 1) for axis in range(len(settings["shape"]))))
    return array if array.shape[1:] == settings["shape"] else np.broadcast_to(array, (len(array), *settings["shape"]))


def _reshape(settings: Settings, array: Array) -> Array:
    if settings["dimensions"] is not None:
        array = array.transpose(0, *_behind(settings["dimensions"]))
    return array.reshape(len(array), *settings["new_sizes"])


def _squeeze(settings: Settings, array: Array) -> Array:
    return array[
        (slice(None), *(0 if axis in settings["dimensions"] else slice(None) for axis in range(array.ndim - 1)))
    ]


def _slice(settings: Settings, array: Array) -> Array:
    starts = settings["start_indices"]
    return array[(..., *map(slice, starts, settings["limit_indices"], settings["strides"] or [1] * len(starts)))]


def _reverse(settings: Settings, array: Array) -> Array:
    steps = (-1 if axis in settings["dimensions"] else 1 for axis in range(array.ndim - 1))
    return array[(..., *(slice(None, None, step) for step in steps))]


def _pad(settings: Settings, array: Array, value: Array) -> Array:
    """Padding may lie between the entries too, and a negative amount cuts entries off."""
    shape, places, kept = [], [], []
    for (before, after, between), length in zip(settings["padding_config"], array.shape[1:], strict=True):
        start, span = max(before, 0), max(length + (length - 1) * between, 0)
        shape.append(start + span + max(after, 0))
        places.append(slice(start, start + span, between + 1))
        kept.append(slice(start - before, shape[-1] + min(after, 0)))
    padded: Array = np.empty((max(len(array), len(value)), *shape), array.dtype)
    padded[...] = value.reshape(-1, *[1] * len(shape))
    padded[(..., *places)] = array
    return padded[(..., *kept)]


def _dot_general(settings: Settings, left: Array, right: Array) -> Array:
    def as_matrices(array: Array, summed: Sequence[int], batch: Sequence[int]) -> tuple[Array, list[int]]:
        free = [axis for axis in range(array.ndim - 1) if axis not in (*summed, *batch)]
        lengths = [[array.shape[1 + axis] for axis in axes] for axes in (batch, free, summed)]
        array = array.transpose(0, *_behind([*batch, *free, *summed]))
        return array.reshape(len(array), *lengths[0], *map(math.prod, lengths[1:])), lengths[1]

    (left, rows), (right, columns) = map(as_matrices, (left, right), *settings["dimension_numbers"])
    if (wanted := settings["preferred_element_type"]) is not None:
        left = left.astype(np.result_type(left.dtype, wanted), copy=False)
    product = left @ right.mT
    return product.reshape(*product.shape[:-2], *rows, *columns)


def _windows(shape: Sequence[int], starts: dict[int, Array], sizes: Sequence[int], rank: int) -> tuple[Array, Array]:
    """Where the entries of windows lie in an array of this shape once it is flat, and which windows fit into it.

    `starts` has an array of this `rank` for some of the axes. The axes of a window follow those of that array. A window
    that does not fit is moved until it does.
    """
    first, fits, within = np.zeros((1,) * rank, int), np.ones((1,) * rank, bool), np.zeros((), int)
    for axis, (length, size) in enumerate(zip(shape, sizes, strict=True)):
        stride = math.prod(shape[axis + 1 :])
        within = within[..., None] + stride * np.arange(size)
        if axis in starts:
            start = np.minimum(np.maximum(starts[axis].astype(int), 0), length - size)
            first, fits = first + stride * start, fits & (start == starts[axis])
    behind = (..., *[None] * len(shape))
    return first[behind] + within, fits[behind]


def _indexed(
    indices: Array, indexed: Sequence[int], batch: Sequence[int], of_indices: Sequence[int]
) -> dict[int, Array]:
    """The starts of the windows of a gather or a scatter."""
    counting = np.indices(indices.shape[1:-1], sparse=True)
    starts = {axis: indices[..., column] for column, axis in enumerate(indexed)}
    starts |= {axis: counting[own][None] for axis, own in zip(batch, of_indices, strict=True)}
    return {axis: np.broadcast_to(start, (len(start), *indices.shape[1:-1])) for axis, start in starts.items()}


def _laid_out(windows: Array, dropped: Sequence[int], rank: int, places: Sequence[int]) -> Array:
    """The last `rank` axes are a window's. Those that are not `dropped` move to these places."""
    windows = windows[(..., *(0 if axis in dropped else slice(None) for axis in range(rank)))]
    return np.moveaxis(windows, range(-len(places), 0), _behind(places))


def _taken(array: Array, places: Array) -> Array:
    taken = np.take_along_axis(array.reshape(len(array), -1), places.reshape(len(places), -1), axis=1)
    return taken.reshape(len(taken), *places.shape[1:])


def _dynamic_slice(settings: Settings, array: Array, *starts: Array) -> Array:
    return _taken(array, _windows(array.shape[1:], dict(enumerate(starts)), settings["slice_sizes"], 1)[0])


def _gather(settings: Settings, array: Array, indices: Array) -> Array:
    numbers = settings["dimension_numbers"]
    batch = numbers.operand_batching_dims
    starts = _indexed(indices, numbers.start_index_map, batch, numbers.start_indices_batching_dims)
    places, fits = _windows(array.shape[1:], starts, settings["slice_sizes"], indices.ndim - 1)
    windows = _taken(array, places)
    if settings["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        windows = np.where(fits, windows, np.array(settings["fill_value"], array.dtype))
    return _laid_out(windows, (*numbers.collapsed_slice_dims, *batch), array.ndim - 1, numbers.offset_dims)


def _updated(array: Array, places: Array, updates: Array, wanted: Array, how: np.ufunc | None) -> Array:
    array, places, updates = _spread(array, places, updates)
    result = np.array(array, order="C")
    places = places + result[0].size * np.arange(len(result)).reshape(-1, *[1] * (places.ndim - 1))
    wanted = np.broadcast_to(wanted, places.shape)
    (np.put if how is None else how.at)(result.reshape(-1), places[wanted], updates[wanted])
    return result


def _dynamic_update_slice(settings: Settings, array: Array, update: Array, *starts: Array) -> Array:
    return _updated(
        array, _windows(array.shape[1:], dict(enumerate(starts)), update.shape[1:], 1)[0], update, True, None
    )


def _scatter(how: np.ufunc | None, settings: Settings, array: Array, indices: Array, updates: Array) -> Array:
    numbers, rank = settings["dimension_numbers"], array.ndim - 1
    batch, own = numbers.operand_batching_dims, numbers.update_window_dims
    dropped, lengths = (*numbers.inserted_window_dims, *batch), (updates.shape[1 + axis] for axis in own)
    starts = _indexed(indices, numbers.scatter_dims_to_operand_dims, batch, numbers.scatter_indices_batching_dims)
    sizes = [1 if axis in dropped else next(lengths) for axis in range(rank)]
    places, fits = (
        _laid_out(f, dropped, rank, own) for f in _windows(array.shape[1:], starts, sizes, indices.ndim - 1)
    )
    return _updated(array, places, updates, fits | (settings["mode"] == lax.GatherScatterMode.CLIP), how)


def _in_place(rule: Callable[..., Array]) -> Callable[..., Array]:
    """A rule that writes into an array takes the members of a batch one by one."""

    def for_any(settings: Settings, *operands: Array) -> Array:
        for_one = functools.partial(rule, settings)
        return each_member(for_one, *operands) if has_members(operands) else for_one(*operands)

    return for_any


def _reduced(function: Callable[..., Array], settings: Settings, array: Array) -> Array:
    return function(array, axis=_behind(settings["axes"]))


def _accumulated(function: np.ufunc, settings: Settings, array: Array) -> Array:
    turned = {"dimensions": [settings["axis"]] * settings["reverse"]}
    return _reverse(turned, function.accumulate(_reverse(turned, array), axis=1 + settings["axis"]))


def _sort(settings: Settings, *arrays: Array) -> list[Array]:
    axis, rows = 1 + settings["dimension"], _spread(*arrays)
    for key in reversed(range(settings["num_keys"])):
        order = np.argsort(rows[key], axis=axis, stable=True)
        rows = [np.take_along_axis(row, order, axis=axis) for row in rows]
    return rows


def _eigh(settings: Settings, matrices: Array) -> list[Array]:
    """A matrix that is not finite gives NaN, where NumPy would raise an error."""
    sound = np.where(np.isfinite(matrices).all(axis=(-2, -1), keepdims=True), 1.0, np.nan)
    values, vectors = np.linalg.eigh(np.where(sound == 1, matrices, 0), UPLO="L" if settings["lower"] else "U")
    wanted = slice(*settings["subset_by_index"] or [None])
    return [(vectors * sound)[..., wanted], (values * sound[..., 0])[..., wanted]]


def _platform_index(settings: Settings) -> Array:
    return np.argmax([[names is None or "cpu" in names for names in settings["platforms"]]], axis=1)


_REDUCING: dict[str, Any] = {"sum": np.sum, "prod": np.prod, "max": np.max, "min": np.min}
_REDUCING |= {"and": np.bitwise_and.reduce, "or": np.bitwise_or.reduce}
_ACCUMULATING = {"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum}

ARRANGING: dict[str, Callable[..., Any]] = {
    "iota": lambda settings: np.indices(settings["shape"])[settings["dimension"]][None],
    "broadcast_in_dim": _broadcast_in_dim,
    "reshape": _reshape,
    "squeeze": _squeeze,
    "transpose": lambda settings, array: array.transpose(0, *_behind(settings["permutation"])),
    "tile": lambda settings, array: np.tile(array, (1, *settings["reps"])),
    "slice": _slice,
    "rev": _reverse,
    "pad": _in_place(_pad),
    "concatenate": lambda settings, *arrays: np.concatenate(_spread(*arrays), axis=1 + settings["dimension"]),
    "stack": lambda settings, *arrays: np.stack(_spread(*arrays), axis=1 + settings["axis"]),
    "unstack": lambda settings, array: list(np.moveaxis(array, 1 + settings["axis"], 0)),
    "split": lambda settings, array: np.split(array, np.cumsum(settings["sizes"])[:-1], axis=1 + settings["axis"]),
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _in_place(_dynamic_update_slice),
    "gather": _gather,
    "scatter": _in_place(functools.partial(_scatter, None)),
    "scatter-add": _in_place(functools.partial(_scatter, np.add)),
    "sort": _sort,
    "eigh": _eigh,
    "platform_index": _platform_index,
    "dot_general": _dot_general,
    "argmax": lambda settings, array: np.argmax(array, axis=1 + settings["axes"][0]),
    "argmin": lambda settings, array: np.argmin(array, axis=1 + settings["axes"][0]),
    **{f"reduce_{name}": functools.partial(_reduced, function) for name, function in _REDUCING.items()},
    **{f"cum{name}": functools.partial(_accumulated, function) for name, function in _ACCUMULATING.items()},
}

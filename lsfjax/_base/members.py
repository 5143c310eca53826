"""`vmap` for known values: run code that was written for one problem on many, with NumPy and with nothing compiled.

A `PerMember` holds one array for each member of a batch, along a leading axis that the code does not see. NumPy hands
each operation on it to this module, which has three ways to go on:

1. The common operations have a rule that does all members in one call.
2. Any other runs once for each member.
3. Where members disagree on a branch, a shape or a type, or an array is changed in place, the batch is split, and each
   part starts again.

So the result is that of a loop over the members, to rounding, and the rules only make it quicker. There are three
limits. An operator such as `+=` makes a new array, as in JAX. A split repeats any side effects. Batches do not nest.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

_ELEMENTWISE = {np.where, np.clip, np.nan_to_num, np.real, np.imag, np.angle, np.round, np.ones_like, np.zeros_like}
_REDUCING = {np.sum, np.prod, np.mean, np.median, np.max, np.min, np.ptp, np.any, np.all, np.argmax, np.argmin}
_ALONG_AN_AXIS = {np.cumsum: (1, None), np.sort: (1, -1), np.argsort: (1, -1), np.diff: (2, -1), np.repeat: (2, None)}
"""For each, the position of its argument `axis`, and the default of that."""
_ARITHMETIC = np.add, np.subtract, np.multiply, np.divide
_ON_STACKS = {np.linalg.eigh, np.linalg.eigvalsh}
_IN_PLACE = {np.copyto, np.fill_diagonal, np.place, np.put, np.put_along_axis, np.putmask}
_METHODS = {"all", "any", "argmax", "argmin", "argsort", "conj", "copy", "cumsum", "diagonal", "max", "mean", "min"}
_METHODS |= {"prod", "repeat", "round", "sum", "take", "trace"}
_ON_ONE_MEMBER = {np.shape, np.ndim, np.size, np.iscomplexobj, np.result_type}
_SHORT_ROW = 64  # A value is compared with all entries of a row this long, which is quicker than a search a member.
_BASIC = {slice, int, type(None), type(...)}  # the types of the indices that give a view
_WIDENED = [(slice(None), *[None] * count) for count in range(32)]  # Each adds so many axes after the member's.


class _Disagreement(BaseException):
    """The signal to split a batch, which no `except Exception` may stop. Members with equal labels stay together."""


def _apart() -> _Disagreement:
    """The signal to go on with each member alone."""
    return _Disagreement([])


def _require_agreement(marks: Iterable[Hashable]) -> None:
    """There is one mark a member."""
    kinds: dict[Hashable, int] = {}
    labels = [kinds.setdefault(mark, len(kinds)) for mark in marks]
    if len(kinds) > 1:
        raise _Disagreement(labels)


def _operator(ufunc: np.ufunc, *, reflected: bool = False) -> Callable[["PerMember", Any], "PerMember"]:
    """A shortcut past NumPy's dispatch, for the arithmetic that makes up most steps."""

    def method(self: "PerMember", other: Any) -> "PerMember":
        if type(other) is PerMember and other.values.ndim == self.values.ndim:
            operands = [self.values, other.values]
        else:
            operands = [self.values, other] if type(other) in (int, float) else _aligned((self, other))
        return PerMember(ufunc(*operands[:: -1 if reflected else 1]))

    return method


class PerMember(NDArrayOperatorsMixin):
    """`values` has the member as its first axis. If that has length one, all members share the array."""

    __slots__ = ("values",)

    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    shape = property(lambda self: self.values.shape[1:])
    ndim = property(lambda self: self.values.ndim - 1)
    size = property(lambda self: math.prod(self.shape))
    dtype = property(lambda self: self.values.dtype)
    real = property(lambda self: PerMember(self.values.real))
    imag = property(lambda self: PerMember(self.values.imag))
    mT = property(lambda self: self.transpose(*range(self.ndim - 2), self.ndim - 1, self.ndim - 2))
    T = property(lambda self: self.transpose(*range(self.ndim)[::-1]))

    __add__, __sub__, __mul__, __truediv__ = map(_operator, _ARITHMETIC)
    __radd__, __rsub__, __rmul__, __rtruediv__ = (_operator(ufunc, reflected=True) for ufunc in _ARITHMETIC)

    def __len__(self) -> int:
        return len(self.values[0])

    def __iter__(self) -> Iterator["PerMember"]:
        return (self[row] for row in range(len(self)))

    def __getattr__(self, name: str) -> Any:
        """The common methods of an array are NumPy's functions of the same name."""
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        if name not in _METHODS:
            raise _apart()
        return lambda *arguments, **options: getattr(np, name)(self, *arguments, **options)

    def astype(self, dtype: Any, copy: bool = True) -> "PerMember":
        return PerMember(self.values.astype(dtype, copy=copy))

    def clip(self, min: Any = None, max: Any = None) -> Any:
        return np.clip(self, min, max)

    def reshape(self, *shape: Any) -> "PerMember":
        lengths = shape[0] if len(shape) == 1 and isinstance(shape[0], tuple | list) else shape
        return PerMember(self.values.reshape(len(self.values), *lengths))

    def ravel(self) -> "PerMember":
        return self.reshape(-1)

    def transpose(self, *axes: int) -> "PerMember":
        return PerMember(self.values.transpose(0, *(axis + 1 for axis in axes)))

    def __getitem__(self, key: Any) -> Any:
        key = key if isinstance(key, tuple) else (key,)
        if _BASIC.issuperset(map(type, key)):
            return PerMember(self.values[(slice(None), *key)])
        if isinstance(key[0], PerMember) and key[0].dtype != bool and all(isinstance(k, slice) for k in key[1:]):
            members = np.arange(len(self.values)).reshape(-1, *[1] * key[0].ndim)
            return PerMember(self.values[(members, key[0].values, *key[1:])])
        if has_members(key):
            return each_member(lambda array, key: array[key], self, key)
        # NumPy may move the axes of index arrays to the front, but leaves a last axis where it is.
        key = (*key, slice(None)) if any(k is ... for k in key) else key
        return PerMember(np.moveaxis(np.moveaxis(self.values, 0, -1)[key], -1, 0))

    def __setitem__(self, key: Any, value: Any) -> None:
        raise _apart()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """The value on which all members agree."""
        _require_agreement(row.tobytes() for row in self.values)
        return np.array(self.values[0], dtype)

    def __bool__(self) -> bool:
        truths = self.values.reshape(len(self.values), -1) != 0
        if truths.shape[1] == 1 and truths.any() and not truths.all():
            raise _Disagreement(truths)
        return bool(truths[0])

    def __int__(self) -> int:
        return int(np.asarray(self.astype(int)))

    def __index__(self) -> int:
        return np.asarray(self).__index__()

    def __float__(self) -> float:
        return float(np.asarray(self))

    def __format__(self, style: str) -> str:
        return format(np.asarray(self), style)

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, out: Any = None, **options: Any) -> Any:
        if method == "at" or (out is not None and out[0] is not operands[0]) or "where" in options:
            raise _apart()
        if method == "__call__" and ufunc is np.matmul:
            return _matrix_product(*operands)
        if method == "__call__" and ufunc.signature is None:
            return _wrapped(ufunc(*_aligned(operands), **options))
        if method in ("accumulate", "reduce") and len(operands) == 1 and self.ndim:
            axis = _shifted(options.pop("axis", 0), self)
            return PerMember(getattr(ufunc, method)(self.values, axis=axis, **options))
        return each_member(getattr(ufunc, method), *operands, **options)

    def __array_function__(self, function: Any, types: Any, arguments: tuple, options: dict[str, Any]) -> Any:
        if function in _IN_PLACE or "out" in options:
            raise _apart()
        if function in _ON_ONE_MEMBER:
            return function(*(a.values[0] if isinstance(a, PerMember) else a for a in arguments), **options)
        result = None if any(map(_is_array, options.values())) else _by_a_rule(function, *arguments, **options)
        return each_member(function, *arguments, **options) if result is None else _wrapped(result)


class _NumPy:
    """NumPy, but its `asarray` gives arrays that a `PerMember` can index."""

    def __getattr__(self, name: str) -> Any:
        return vars(self).setdefault(name, getattr(np, name))

    @staticmethod
    def asarray(array: Any, dtype: Any = None) -> PerMember:
        if isinstance(array, list | tuple) and has_members(array):
            array = np.stack([NUMPY.asarray(part) for part in array])
        return PerMember(np.asarray(with_member_axis(array), dtype))


NUMPY = _NumPy()


def has_members(tree: Any) -> bool:
    return PerMember in map(type, jax.tree_util.tree_leaves(tree))


def with_member_axis(array: Any) -> np.ndarray:
    return array.values if isinstance(array, PerMember) else np.asarray(array)[None]


def known_array(array: Any, dtype: Any = None) -> Any:
    """`np.asarray`, which leaves the members apart."""
    return PerMember(np.asarray(array.values, dtype)) if type(array) is PerMember else np.asarray(array, dtype)


def each_member(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Call a function that cannot take a `PerMember` once for each member."""
    leaves, structure = jax.tree.flatten((arguments, options))
    results = []
    for member in range(max(len(leaf.values) for leaf in leaves if isinstance(leaf, PerMember))):
        own = (leaf.values[member % len(leaf.values)] if isinstance(leaf, PerMember) else leaf for leaf in leaves)
        own_arguments, own_options = jax.tree.unflatten(structure, own)
        try:
            results.append(function(*own_arguments, **own_options))
        except Exception:  # only the member that caused it may see it
            raise _apart() from None
    _require_agreement(map(_kind_of, results))
    return jax.tree.map(lambda *parts: PerMember(np.stack(parts)), *results)


def _kind_of(result: Any) -> Any:
    leaves, structure = jax.tree.flatten(result)
    return structure, *((array.shape, array.dtype) for array in map(np.asarray, leaves))


def turn_of(active: PerMember, body: Callable[[Any], Any], state: Any) -> Any:
    """One turn of a loop, which leaves the state of the members that are no longer `active` as it is."""
    if active.values.all():
        return body(state)
    return jax.tree.map(lambda new, old: np.where(active, new, old), body(state), state)


def in_groups(function: Callable[..., list[Any]], size: int, *arrays: Any) -> list[Any]:
    """`function(*arrays)` for so many members at a time, which keeps its work arrays in the cache."""
    count, results = count_of(arrays), list[Any]()
    if count <= size:
        return function(*arrays)
    for start in range(0, count, size):
        rows = slice(start, start + size)
        found = function(*(PerMember(a.values[rows]) if count_of([a]) > 1 else a for a in arrays))
        results = results or [PerMember(np.empty((count, *a.shape), a.dtype)) if has_members(a) else a for a in found]
        for whole, part in zip(results, found, strict=True):
            if type(whole) is PerMember:
                whole.values[rows] = part.values
    return results


def count_of(arrays: Any) -> int:
    """The number of members that some arrays have."""
    return max([len(array.values) for array in arrays if type(array) is PerMember], default=1)


def over_members(function: Callable[[Any], Any], members: Any) -> Any:
    """`jax.vmap(function)(members)` for a pytree of NumPy arrays. The function may branch on their values."""
    count = len(jax.tree.leaves(members)[0])
    try:
        result = function(jax.tree.map(PerMember if count > 1 else lambda leaf: leaf[0], members))
    except _Disagreement as disagreement:
        labels = np.ravel(disagreement.args[0]) if len(disagreement.args[0]) else np.arange(count)
    else:
        return jax.tree.map(lambda leaf: np.broadcast_to(with_member_axis(leaf), (count, *np.shape(leaf))), result)
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    parts = [over_members(function, jax.tree.map(lambda leaf, rows=rows: leaf[rows], members)) for rows in groups]
    order = np.argsort(np.concatenate(groups))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[order], *parts)


def _is_array(option: Any) -> bool:
    return isinstance(option, PerMember | np.ndarray | list)


def _aligned(operands: Any) -> list[Any]:
    """The operands, ready to broadcast against each other with the member as their first axis."""
    ranks = [
        a.values.ndim if type(a) is PerMember else 1 + (0 if type(a) in (int, float) else np.ndim(a)) for a in operands
    ]
    most = max(ranks)
    return [
        a.values[_WIDENED[most - rank]] if type(a) is PerMember else a for a, rank in zip(operands, ranks, strict=True)
    ]


def _wrapped(result: Any) -> Any:
    return PerMember(result) if type(result) is np.ndarray else jax.tree.map(PerMember, result)


def _shifted(axis: Any, array: Any = None) -> Any:
    """An axis of one member's array, or several, or None for all, as an axis of `values`."""
    if axis is None:
        return tuple(range(1, array.ndim + 1))
    return tuple(one + (one >= 0) for one in axis) if isinstance(axis, tuple | list | range) else axis + (axis >= 0)


def _matrix_product(left: Any, right: Any) -> PerMember:
    if left.ndim == 1:
        return _matrix_product(left[None], right)[(..., 0, *[slice(None)] * (right.ndim > 1))]
    if right.ndim == 1:
        return _matrix_product(left, right[:, None])[..., 0]
    if type(right) is not PerMember and right.ndim == 2:  # one large product is much quicker than many small ones
        rows = left.values.reshape(math.prod(left.values.shape[:-1]), len(right))
        return PerMember((rows @ right).reshape(*left.values.shape[:-1], right.shape[1]))
    return PerMember(np.matmul(*_aligned((left, right))))


def _by_a_rule(function: Any, first: Any, *rest: Any, **options: Any) -> Any:
    """The result with the member as its first axis, or None if there is no rule for this call."""
    if function in _ELEMENTWISE and not (function is np.where and not rest):
        return function(*_aligned((first, *rest)), **options)
    if function in (np.concatenate, np.stack):
        parts, axis = [with_member_axis(part) for part in first], rest[0] if rest else options.pop("axis", 0)
        count = max(map(len, parts))
        parts = [part if len(part) == count else np.broadcast_to(part, (count, *part.shape[1:])) for part in parts]
        return function(parts, _shifted(axis), **options)
    if function is np.take_along_axis:
        return function(with_member_axis(first), with_member_axis(rest[0]), _shifted([*rest, *options.values()][1]))
    if function is np.searchsorted and len(first) <= _SHORT_ROW and not options and np.size(rest[0]) <= _SHORT_ROW**2:
        row, sought = NUMPY.asarray(first), NUMPY.asarray(rest[0])[..., None]
        is_right = [*rest[1:], "left"][0] == "right"
        return (
            (np.isnan(sought) & (is_right | ~np.isnan(row)) | (row <= sought if is_right else row < sought))
            .sum(axis=-1)
            .values
        )
    if not isinstance(first, PerMember) or has_members(rest):
        return None

    if function in _REDUCING or function in _ALONG_AN_AXIS:
        position, default = _ALONG_AN_AXIS.get(function, (1, None))
        axis = rest[position - 1] if len(rest) >= position else options.pop("axis", default)
        if len(rest) > position or not (first.ndim or axis is None):
            return None
        if axis is None and not options.get("keepdims"):
            first, axis = first.ravel(), 0
        return function(first.values, *rest[: position - 1], axis=_shifted(axis, first), **options)
    if function in _ON_STACKS:
        return function(first.values, *rest, **options)
    if function is np.diagonal and not rest and options.keys() == {"axis1", "axis2"}:
        return np.diagonal(first.values, **{name: _shifted(axis) for name, axis in options.items()})
    if function is np.fft.rfft and not rest and options.keys() <= {"axis"}:
        return np.fft.rfft(first.values, axis=_shifted(options.get("axis", -1)))
    if function is np.pad:
        return np.pad(first.values, [(0, 0), *np.broadcast_to(rest[0], (first.ndim, 2))], *rest[1:], **options)
    if function in (np.moveaxis, np.expand_dims) and not options:
        return function(first.values, *(_shifted(axis, first) for axis in rest))
    if function is np.split:
        return np.split(first.values, rest[0], _shifted([*rest, *options.values(), 0][1], first))
    if function is np.broadcast_to and rest:
        shape = (rest[0],) if np.isscalar(rest[0]) else tuple(rest[0])
        values = first.values[_WIDENED[len(shape) - first.ndim]]
        return values if values.shape[1:] == shape else np.broadcast_to(values, (len(values), *shape))
    return None

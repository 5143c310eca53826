"""Solve batches of members in compiled code, on one device or many."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from lsfjax._base.arrays import Array, freeze
from lsfjax._native import surely_on_cpu

from .family import Family
from .rows import Rows, solved

_SPLIT, _WHOLE = PartitionSpec("members"), PartitionSpec()


def solver(
    family: Family,
    levels: range,
    fixed: dict[str, Any],
    shared: dict[str, Any],
    devices: jax.sharding.Mesh,
    size: int,
    side_by_side: int,
) -> Callable[[np.ndarray], tuple[Rows, Array]]:
    """The function that solves the members with given indices, of which there are up to `size`."""

    def place(tree: Any, spec: PartitionSpec) -> Any:
        def one(leaf: np.ndarray) -> jax.Array:
            leaf = leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype), copy=False)
            return jax.make_array_from_callback(leaf.shape, NamedSharding(devices, spec), leaf.__getitem__)

        return jax.tree.map(one, tree)

    def members(index: np.ndarray) -> Any:
        return place(family.members[np.resize(index, size)], _SPLIT)

    def solve(index: np.ndarray) -> tuple[Rows, Array]:
        return jax.tree.map(lambda field: np.asarray(field)[: len(index)], executable(members(index), shared))

    settings, shared = (devices, levels, tuple(fixed.items()), side_by_side), place(freeze(shared), _WHOLE)
    # Every host gets every result, so that all take the same decisions.
    gathered = NamedSharding(devices, _WHOLE if devices.is_multi_process else _SPLIT)
    executable = family.keyed.executable(
        _on_devices, settings, members(np.zeros(1, int)), shared, out_shardings=gathered
    )
    return solve


def solve_batch(
    family: Callable[[Any], Any],
    levels: range,
    fixed: dict[str, Any],
    side_by_side: int,
    params: Any,
    shared: dict[str, Any],
) -> tuple[Rows, Array]:
    """The scan's kernel: pure, and free of host callbacks. `fixed` and `shared` are options of `attempt`."""

    return _mapped(lambda one: solved(family(one), levels, fixed | shared), params, side_by_side)


def _mapped(member: Callable[[Any], Any], params: Any, side_by_side: int) -> Any:
    count = len(jax.tree.leaves(params)[0])
    if side_by_side == 1:
        return jax.lax.map(member, params)
    if side_by_side >= count or count % side_by_side:  # a remainder would be compiled on its own
        return jax.vmap(member)(params)
    return jax.lax.map(member, params, batch_size=side_by_side)


def _on_devices(
    family: Callable[[Any], Any],
    devices: jax.sharding.Mesh,
    levels: range,
    fixed: tuple,
    side_by_side: int,
    params: Any,
    shared: dict[str, Any],
) -> tuple[Rows, Array]:
    kernel = functools.partial(solve_batch, family, levels, dict(fixed), side_by_side)
    mapped = jax.shard_map(kernel, mesh=devices, in_specs=(_SPLIT, _WHOLE), out_specs=_SPLIT, check_vma=False)
    with surely_on_cpu(devices.local_devices[0].platform == "cpu"):
        return mapped(params, shared)

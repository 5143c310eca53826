"""Call a kernel on known arrays or on traced ones. Arrays share leading batch axes, as `job.h` describes."""

import ctypes
import enum
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lsfjax._base.arrays import Array, per_device, real_dtype, traced
from lsfjax._base.members import PerMember, has_members, with_member_axis
from lsfjax._base.turns import long_work, shares_the_cores
from lsfjax._programs import deferred

from . import library

Shapes = Sequence[tuple[int, ...]]


surely_on_cpu = jax.make_user_context(False)
"""Inside `with surely_on_cpu(True)`, the portable route is not traced, which saves its time."""


class Kernel(enum.IntEnum):
    """Numbered as in job.h."""

    EIGENPAIRS = 0
    LOCATE = 1
    ZOOM = 2
    BALANCE = 3
    SPACING_ERRORS = 4
    CHAIN_PAIRS = 5
    CHAIN_COUNT = 6
    CHAIN_SOLVE = 7
    SHARES = 8
    DEPARTURES = 9
    OUTSIDE = 10


class _Array(ctypes.Structure):
    _fields_ = (("data", ctypes.c_void_p), ("rank", ctypes.c_int64), ("shape", ctypes.POINTER(ctypes.c_int64)))


def native_or(
    native: Callable[..., Any], portable: Callable[..., Any], *arrays: Any, lean: Any = None, **settings: Any
) -> Any:
    """`native(*arrays, **settings)` on a CPU that has the kernels, and `portable` anywhere else.

    `lean` holds options for `deferred`.
    """
    native, portable = functools.partial(native, **settings), functools.partial(portable, **settings)
    if not traced(arrays):
        return (native if library.has_kernels() else portable)(*arrays)
    if library.load_for_xla().library is None:
        return portable(*arrays)
    if surely_on_cpu.value:
        return per_device(native(*arrays))
    return deferred(
        lambda *a: per_device(native(*a)), *arrays, off_the_cpu=lambda *a: per_device(portable(*a)), **lean or {}
    )


def call(
    kernel: Kernel,
    arrays: Sequence[Array],
    shapes: Shapes,
    settings: Sequence[int] = (),
    instruction_set: str = "avx512",
) -> list[Array]:
    """Results of these shapes. The kernel takes the best instruction set that there is, up to the one named."""
    numbers, level = np.array([*settings, 0], np.int64), library.INSTRUCTION_SETS.index(instruction_set)
    if has_members(arrays):
        arrays = [np.asarray(with_member_axis(array), float, order="C") for array in arrays]
        shapes = [(max(map(len, arrays)), *shape) for shape in shapes]
        return list(map(PerMember, _on_host(kernel, level, arrays, shapes, numbers)))
    if not traced(arrays):
        return _on_host(kernel, level, [np.asarray(array, float, order="C") for array in arrays], shapes, numbers)
    library.load_for_xla()
    results = [jax.ShapeDtypeStruct(shape, real_dtype()) for shape in shapes]
    handler = jax.ffi.ffi_call(library.TARGET, results, vmap_method="expand_dims")
    arrays = [jnp.asarray(array, real_dtype()) for array in arrays]
    return list(handler(*arrays, kernel=np.int64(kernel), instruction_set=np.int64(level), settings=numbers))


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.lru_cache(maxsize=256)
def _lengths(shape: tuple[int, ...]) -> Any:
    return (ctypes.c_int64 * len(shape))(*shape)


def _on_host(kernel: Kernel, level: int, arrays: list[np.ndarray], shapes: Shapes, settings: np.ndarray) -> list[Array]:
    results, loaded = [np.empty(shape) for shape in shapes], library.load().library
    assert loaded is not None
    lengths = [_lengths(array.shape) for array in (*arrays, *results)]  # held here while the kernel reads them
    described = [
        _Array(a.__array_interface__["data"][0], a.ndim, shape)
        for a, shape in zip((*arrays, *results), lengths, strict=True)
    ]
    arguments = (_Array * len(described))(*described), len(arrays), len(results), ctypes.c_void_p(settings.ctypes.data)
    if shares_the_cores():
        with long_work(sum(array.size for array in (*arrays, *results))):
            failed = loaded.lsfjax_run(int(kernel), level, *arguments, 1)
    else:
        failed = loaded.lsfjax_run(int(kernel), level, *arguments, cores())
    if failed:
        raise MemoryError("A kernel of lsfjax ran out of memory.")
    return results

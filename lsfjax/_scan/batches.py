"""Cut members into batches, choose whether those are compiled, and share them among the cores."""

import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from lsfjax._base.arrays import Array, real_dtype, single_precision
from lsfjax._base.modes import standard_modes
from lsfjax._base.turns import taking_turns, without_threads_in_blas
from lsfjax._mesh import costs
from lsfjax._mesh.public import Mesh, grid_of
from lsfjax._mesh.tolerance import Tolerance
from lsfjax._native import cores, has_kernels

from . import compiled, on_host
from .family import Family
from .rows import Rows

# On a CPU, compiling pays from this many solves. The first holds where NumPy takes a whole batch in each step, and the
# second where it takes some steps member by member.
WORTH_COMPILING = 80_000, 8_000
_CPU_BYTES = 2**26  # for the work arrays of one batch; more only spills the cache
_LONG_SCAN = 8_000  # solves. In NumPy its batches are twice as large, since Python's time then outweighs fresh memory
_CACHE_BYTES = 2**23  # for those of the members that compiled code solves side by side
_MOST_THREADS = 32  # each may call OpenBLAS, which aborts the process if more than 64 do
_MOST_TURNS = 8  # more threads than this only wait for their turn with Python
_VECTOR_LANES = 8
_BATCHES_A_CHUNK = 16  # at least, so that the work between batches is a small part of the time
_UNTRACED_CHUNK = 32  # members that are solved one by one take about a second to fill it

Size = int | tuple[int, ...]
"""An N: one value, or one an axis."""


class Batches:
    """Call it to solve any members. The scan will make about `solves` solves in all."""

    def __init__(self, family: Family, levels: range, tolerance: Tolerance, devices: Any, solves: int) -> None:
        self.family, self.levels, self.tolerance = family, levels, tolerance
        self.devices = jax.sharding.Mesh(np.array(_device_list(devices)), ("members",))
        self._first, outline = self.devices.local_devices[0], family.outline
        in_bulk = has_kernels() and not (outline.axes or outline.channels or outline.is_complex)
        self.compiles = self._first.platform != "cpu" or self.devices.size > 1 or solves >= WORTH_COMPILING[not in_bulk]
        self._room = _CPU_BYTES * (2 if solves >= _LONG_SCAN and not self.compiles else 1)

    def capacity(self, mesh: Size | Mesh) -> int:
        """How many members of this mesh, or of a uniform one with this N, make a batch: a power of two a device."""
        if not self.family.traceable:
            return _UNTRACED_CHUNK
        if self._first.platform == "cpu":
            return self.devices.size * self._fitting(self._room, mesh)
        limit = (self._first.memory_stats() or {}).get("bytes_limit")
        return self.devices.size * self._fitting(limit // 4 if limit else _CPU_BYTES, mesh)

    def chunk(self, mesh: Size | Mesh) -> int:
        """How many members to solve and save at a time."""
        many = self.family.traceable and self._first.platform == "cpu" and has_kernels()
        return self.capacity(mesh) * (max(_BATCHES_A_CHUNK, 2 * self.threads) if many else 1)

    def _fitting(self, room: int, mesh: Size | Mesh) -> int:
        native, (axes, channels, *_) = self._first.platform == "cpu" and has_kernels(), self.family.outline
        if isinstance(mesh, Mesh):
            numbers = costs.numbers_held(grid_of(mesh), self.levels, native)
        elif axes:
            unknowns = int(np.broadcast_to(mesh, axes).prod()) * max(channels, 1)
            numbers = costs.held_by_tensor(unknowns, self.levels.stop)
        else:
            numbers = costs.held_by_collocation(
                np.max(mesh), channels, self.levels.stop, native and not self.family.outline.is_complex
            )
        return 2 ** int(np.log2(max(room // (real_dtype().itemsize * numbers), 1)))

    def _in_turn(self, mesh: Size | Mesh) -> bool:
        """Whether a CPU gains nothing from solving members side by side."""
        outline = self.family.outline
        return bool(
            outline.axes or outline.is_complex or (isinstance(mesh, Mesh) and not costs.batches_on_cpu(grid_of(mesh)))
        )

    def _side_by_side(self, size: int, mesh: Size | Mesh) -> int:
        if self._first.platform != "cpu":
            return size
        if self._in_turn(mesh):
            return 1
        return min(size, max(self._fitting(_CACHE_BYTES, mesh), _VECTOR_LANES)) if has_kernels() else size

    @property
    def threads(self) -> int:
        """A batch keeps about one core busy, so several run at once. A callback may not bear that."""
        operators = self.family.operators
        most = _MOST_THREADS if self.compiles else _MOST_TURNS
        alone = operators is None or operators.has_callbacks or self.devices.is_multi_process
        return 1 if alone or self._first.platform != "cpu" else max(min(cores(), most) // self.devices.size, 1)

    def few(self, index: np.ndarray, **options: Any) -> tuple[Rows, Array]:
        """The same as a call, for so few members that they are never worth compiling."""
        return on_host.solver(self.family, self.levels, options | {"tolerance": self.tolerance})(index)

    def __call__(self, index: np.ndarray, size: int, *, fixed: dict[str, Any], **shared: Any) -> tuple[Rows, Array]:
        """The rows of the members at `index`, and whether each is settled.

        The rest are options of `attempt`. Code is compiled for those that are `fixed`, and for a batch of this `size`.
        """
        size, shared = size + -size % self.devices.size, shared | {"tolerance": self.tolerance}
        mesh = shared.get("mesh") or fixed.get("N") or fixed["max_N"]
        if self.compiles:
            side_by_side = self._side_by_side(size, mesh)
            solve = compiled.solver(self.family, self.levels, fixed, shared, self.devices, size, side_by_side)
        else:
            solve = on_host.solver(self.family, self.levels, fixed | shared)
            size = 1 if self._in_turn(mesh) or not has_kernels() else size
        batches, double = np.array_split(index, -(-len(index) // size)), not single_precision()

        turn = threading.Lock()

        def in_a_thread(batch: np.ndarray) -> tuple[Rows, Array]:
            with jax.enable_x64(double), standard_modes(), taking_turns(threading.Lock() if self.compiles else turn):
                return solve(batch)

        if self.threads > 1 and len(batches) > 1:
            with without_threads_in_blas(), ThreadPoolExecutor(self.threads) as pool:
                parts = list(pool.map(in_a_thread, batches))
        else:
            parts = list(map(solve, batches))
        return jax.tree.map(lambda *fields: np.concatenate(fields), *parts)


def _device_list(devices: Any) -> list[Any]:
    if devices is None:
        return list(jax.device_put(np.zeros(())).devices())
    if isinstance(devices, int) and not isinstance(devices, bool):
        if not 1 <= devices <= jax.device_count():
            raise ValueError(
                f"devices must be between 1 and the {jax.device_count()} that JAX has, got {devices}. "
                "For CPU cores, set JAX_NUM_CPU_DEVICES before JAX starts."
            )
        return jax.devices()[:devices]
    listed = list(devices) if isinstance(devices, Sequence | np.ndarray) else [devices]
    if not listed or not all(isinstance(device, jax.Device) for device in listed) or len(set(listed)) < len(listed):
        raise TypeError(f"devices must be a count or distinct devices, as from jax.devices(), got {devices!r}.")
    if len({device.process_index for device in listed}) not in (1, jax.process_count()) or not any(
        device.process_index == jax.process_index() for device in listed
    ):
        raise ValueError("devices must belong to this process alone, or include some of every process.")
    return listed

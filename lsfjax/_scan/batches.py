"""Solve batches of members in compiled code, on one device or many."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from lsfjax._base.arrays import Array, freeze, namespace, real_dtype
from lsfjax._base.errors import SolveError, Status
from lsfjax._base.members import over_members
from lsfjax._mesh import costs
from lsfjax._mesh.public import Mesh, grid_of
from lsfjax._mesh.tolerance import Tolerance
from lsfjax._native import cores, has_kernels, surely_on_cpu
from lsfjax._problem.family import Outline
from lsfjax._solve import Attempt, attempt

from .family import Family

_CPU_BYTES = 2**26  # for the work arrays of one batch; more only spills the cache
_CACHE_BYTES = 2**23  # for those of the members that are solved side by side
_MOST_THREADS = 32  # each may call OpenBLAS, which aborts the process if more than 64 do
_VECTOR_LANES = 8
_BATCHES_A_CHUNK = 16  # at least, so that the work between batches is a small part of the time
_UNTRACED_CHUNK = 32  # members that are solved one by one take about a second to fill it
_SPLIT, _WHOLE = PartitionSpec("members"), PartitionSpec()

Size = int | tuple[int, ...]
"""An N: one value, or one an axis."""


class Rows(NamedTuple):
    """Results, with one row a member."""

    energies: Array
    errors: Array
    converged: Array
    status: Array
    L: Array
    center: Array

    @classmethod
    def of(cls, result: Attempt | Status) -> "Rows":
        if isinstance(result, Status):
            return cls(np.nan, np.nan, False, int(result), np.nan, np.nan)
        spectrum = result.spectrum
        ok, mesh = namespace(spectrum).where(spectrum.status == 0, 1.0, np.nan), grid_of(spectrum.mesh)
        return cls(
            spectrum.energies, spectrum.errors, spectrum.converged, spectrum.status, ok * mesh.L, ok * mesh.center
        )

    @classmethod
    def blank(cls, shape: tuple[int, ...], levels: int, outline: Outline) -> "Rows":
        def nan(*extra: int) -> np.ndarray:
            return np.full((*shape, *extra), np.nan, real_dtype())

        return cls(
            nan(levels) * np.complex64(1) if outline.is_complex else nan(levels),
            nan(levels),
            np.zeros((*shape, levels), bool),
            np.zeros(shape, np.int32),
            nan(*outline.axes),
            nan(*outline.axes),
        )

    def take(self, index: Any) -> "Rows":
        return Rows(*(field[index] for field in self))

    def put(self, index: Any, rows: "Rows") -> None:
        for field, new in zip(self, rows, strict=True):
            field[index] = new


def solve_batch(
    family: Callable[[Any], Any],
    levels: range,
    fixed: dict[str, Any],
    side_by_side: int,
    params: Any,
    shared: dict[str, Any],
) -> tuple[Rows, Array]:
    """The scan's kernel: pure, and free of host callbacks. `fixed` and `shared` are options of `attempt`."""

    return _mapped(lambda one: _solved(family(one), levels, fixed | shared), params, side_by_side)


def _solved(problem: Any, levels: range, options: dict[str, Any]) -> tuple[Rows, Array]:
    """One member's row, and whether it is settled."""
    result = attempt(problem, levels, **options)
    result = result._replace(spectrum=freeze(result.spectrum))
    return Rows.of(result), result.settled & (result.spectrum.status == 0)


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


class Batches:
    """Runs `solve_batch` over any members, in batches of a fixed size so that it compiles once."""

    def __init__(self, family: Family, levels: range, tolerance: Tolerance, devices: Any) -> None:
        self.family, self.levels, self.tolerance = family, levels, tolerance
        self.devices = jax.sharding.Mesh(np.array(_device_list(devices)), ("members",))
        self._first = self.devices.local_devices[0]

    def capacity(self, mesh: Size | Mesh) -> int:
        """How many members of this mesh, or of a uniform one with this N, make a batch: a power of two a device."""
        if not self.family.traceable:
            return _UNTRACED_CHUNK
        if self._first.platform == "cpu":
            return self.devices.size * self._fitting(_CPU_BYTES, mesh)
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

    def _side_by_side(self, size: int, mesh: Size | Mesh) -> int:
        if self._first.platform != "cpu":
            return size
        if (
            self.family.outline.axes
            or self.family.outline.is_complex
            or (isinstance(mesh, Mesh) and not costs.batches_on_cpu(grid_of(mesh)))
        ):
            return 1
        return min(size, max(self._fitting(_CACHE_BYTES, mesh), _VECTOR_LANES)) if has_kernels() else size

    @property
    def threads(self) -> int:
        """XLA spreads little of a batch over the cores, so several run at once. A callback may not bear that."""
        operators = self.family.operators
        alone = (
            operators is None or any(one.has_callbacks for one in operators.programs) or self.devices.is_multi_process
        )
        return 1 if alone or self._first.platform != "cpu" else max(min(cores(), _MOST_THREADS) // self.devices.size, 1)

    def __call__(self, index: np.ndarray, size: int, *, fixed: dict[str, Any], **shared: Any) -> tuple[Rows, Array]:
        """The rows of the members at `index`, and whether each is settled."""
        if not self.compiles:
            return self._on_host(index, size, fixed | shared)
        size += -size % self.devices.size
        mesh = shared.get("mesh") or fixed.get("N") or fixed["max_N"]
        settings = self.devices, self.levels, tuple(fixed.items()), self._side_by_side(size, mesh)
        shared = self._place(freeze(shared | {"tolerance": self.tolerance}), _WHOLE)
        starts = range(0, len(index), size)
        batches = [self._place(self.family.members[np.resize(index[at : at + size], size)], _SPLIT) for at in starts]
        # Every host gets every result, so that all take the same decisions.
        gathered = NamedSharding(self.devices, _WHOLE if self.devices.is_multi_process else _SPLIT)
        executable = self.family.keyed.executable(_on_devices, settings, batches[0], shared, out_shardings=gathered)

        def run(params: Any) -> tuple[Rows, Array]:
            return jax.tree.map(np.asarray, executable(params, shared))

        with ThreadPoolExecutor(self.threads) as pool:
            parts = list(pool.map(run, batches) if self.threads > 1 and len(batches) > 1 else map(run, batches))
        return jax.tree.map(lambda *fields: np.concatenate(fields)[: len(index)], *parts)

    compiles = False

    def _on_host(self, index: np.ndarray, size: int, options: dict[str, Any]) -> tuple[Rows, Array]:
        import os

        size = int(os.environ.get("SIZE", size))
        operators, options = self.family.operators, options | {"tolerance": self.tolerance}
        assert operators is not None
        blank = Rows.blank((), len(self.levels), self.family.outline)

        def member(one: Any) -> tuple[Rows, Array]:
            try:
                return _solved(operators(one), self.levels, options)
            except SolveError as error:
                return blank._replace(status=np.int32(error.status)), np.False_

        parts = [over_members(member, self.family.members[index[at : at + size]]) for at in range(0, len(index), size)]
        return jax.tree.map(lambda *fields: np.concatenate(fields), *parts)

    def _place(self, tree: Any, spec: PartitionSpec) -> Any:
        def place(leaf: np.ndarray) -> jax.Array:
            leaf = leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype), copy=False)
            return jax.make_array_from_callback(leaf.shape, NamedSharding(self.devices, spec), leaf.__getitem__)

        return jax.tree.map(place, tree)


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

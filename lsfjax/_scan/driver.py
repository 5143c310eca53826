"""`scan`: check the arguments, walk through the chunks, and report."""

import collections
import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from lsfjax._adapt.real_levels.limits import refuse_too_high
from lsfjax._base import checks
from lsfjax._base.arrays import real_dtype
from lsfjax._base.errors import Status, warn
from lsfjax._base.modes import standard_modes
from lsfjax._base.progress import progress_bar
from lsfjax._eigen import MOST_UNKNOWNS
from lsfjax._mesh.tolerance import Tolerance
from lsfjax._mesh.wanted import Window, wanted_levels, within
from lsfjax._problem.problems import Problem

from . import version1
from .batches import Batches, Size
from .checkpoint import Checkpoint, another_potential
from .family import Family, Members
from .hosts import Hosts
from .plans import GivenSizes, ToTolerance
from .rows import Rows


@dataclasses.dataclass(frozen=True, eq=False)
class Scan:
    """NumPy arrays whose axes are the members, then N if a sequence was given, then the levels.

    For a `SchrodingerND`, `L` and `center` end with one entry an axis.
    """

    energies: np.ndarray
    errors: np.ndarray
    converged: np.ndarray
    status: np.ndarray
    L: np.ndarray
    center: np.ndarray


@standard_modes()
def scan(
    family: Callable[[Any], Problem],
    params: Any,
    levels: int | range | None = None,
    *,
    N: int | Sequence[Any] | None = None,
    L: float | Sequence[float | None] | str | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    chunk: int | None = None,
    devices: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Scan:
    """Solve `family(member)` for every member of `params`, a pytree of arrays with a leading batch axis.

    `levels`, `N`, `L`, `rtol` and `atol` are as in `solve`. `N` may be a sequence of sizes to solve at, so one N an
    axis is `N=[(20, 30)]`. Without `N`, every member is solved to the tolerance. A member that fails gets NaN and a
    status, and one warning at the end sums up.
    A family that JAX cannot trace, such as one written in NumPy, gets NumPy values and is solved member by member.

    Args:
        chunk: Members solved and saved at a time. By default it is sized to the device's memory.
        devices: The devices to spread over, such as `jax.devices()`, or how many. By default, one.
        checkpoint: A folder that keeps finished chunks. The same call resumes from it, with its chunk size.
        progress: Whether to show a bar. By default, for long work in a terminal or a notebook.

    >>> well = lambda k: lsf.Schrodinger(lambda x: k * x**2, mass=0.5)
    >>> scan(well, np.array([1.0, 4.0]), levels=2).energies.round(9)
    array([[1., 3.],
           [2., 6.]])
    """
    tolerance, members, asked = Tolerance.of(rtol, atol), Members(params), wanted_levels(levels)
    problems = Family(family, members)
    axes, channels = problems.outline.axes, max(problems.outline.channels, 1)
    sizes = _sizes(N, L, axes)
    if isinstance(asked, Window):
        raise ValueError(
            f"levels must be a number or a range in a scan, since all members get as many, got {levels!r}."
        )
    unknowns = (channels * int(np.prod(np.broadcast_to(size, axes) - (not axes))) for size in sizes)
    levels = within(asked, min(unknowns, default=MOST_UNKNOWNS - 1), plain=not axes and channels == 1)
    if not sizes:
        refuse_too_high(levels)
    batches, L = Batches(problems, levels, tolerance, devices, len(members) * max(len(sizes), 1)), _lengths(L, axes)
    plan = GivenSizes(batches, sizes, L) if sizes else ToTolerance(batches)
    wanted = plan.chunk if chunk is None else checks.integer("chunk", chunk, 1)
    chunk = size = min(wanted, 1 << (len(members) - 1).bit_length())

    hosts = Hosts(batches.devices)
    results = Rows.blank((len(members), max(len(sizes), 1)), len(levels), problems.outline)
    if hosts.several:
        hosts.require_same(members.digest())
    store: Any = None
    done = np.zeros(-(-len(members) // chunk), bool)
    with contextlib.ExitStack() as cleanup:
        if checkpoint is not None:
            settings = {
                "levels": _as_stored(levels),
                "N": [list(size) if isinstance(size, tuple) else size for size in sizes],
                "L": L,
                "rtol": tolerance.rtol,
                "atol": tolerance.atol,
            }
            settings["dtype"] = real_dtype().name
            store = hosts.on_first(lambda: Checkpoint(checkpoint, batches.family, settings, size, cleanup))
            chunk, done, unprobed = _resume(store, hosts, results)
            if (changed := version1.first_changed(plan, unprobed, results, chunk)) is not None:
                raise another_potential(checkpoint, changed)
            hosts.on_first(functools.partial(Checkpoint.begin, store))

        starts = chunk * np.flatnonzero(~done)
        left = int(np.minimum(chunk, len(members) - starts).sum())
        bar = cleanup.enter_context(
            progress_bar(
                progress if hosts.first else False, total=len(members), initial=len(members) - left, unit=" members"
            )
        )
        for start in starts.tolist():
            index = np.arange(start, min(start + chunk, len(members)))
            rows = plan(index, chunk)
            results.put(index, rows)
            if checkpoint is not None:
                hosts.on_first(functools.partial(Checkpoint.save, store, start, rows))
            bar.update(len(index))

    _summarize(results, wants_tolerance=not sizes or rtol is not None or atol is not None)
    return Scan(*(results if np.ndim(np.asarray(N)) else results.take((slice(None), 0))))


def _as_stored(levels: range) -> int | list[int]:
    return len(levels) if levels == range(len(levels)) else [levels.start, levels.stop, levels.step]


def _lengths(L: Any, axes: tuple[int, ...]) -> Any:
    if L is None or isinstance(L, str):
        return L
    if axes and np.ndim(L):
        return [one if one is None else checks.positive("L", one) for one in checks.per_axis("L", L, *axes)]
    return checks.positive("L", L)


def _sizes(N: Any, L: Any, axes: tuple[int, ...]) -> list[Size]:
    if N is None:
        if L is not None:
            raise ValueError(f"L needs N as well, got L={L!r} alone.")
        return []
    if axes and np.shape(N)[1:] == axes:
        return [tuple(checks.integer("N", size, 2, checks.MAX_N) for size in row) for row in N]
    if np.ndim(N) > 1 or np.size(N) == 0:
        raise ValueError(f"N must be an integer or a sequence of them, got {N!r}.")
    return [checks.integer("N", size, 2, checks.MAX_N) for size in np.ravel(N)]


def _resume(store: Checkpoint | None, hosts: Hosts, results: Rows) -> tuple[int, np.ndarray, np.ndarray]:
    """Fill `results` from the checkpoint. Returns its chunk size, which chunks it held, and their unprobed members."""
    chunk = int(hosts.share(np.int64(store.chunk if store else 0)))
    done = np.zeros(-(-len(results.status) // chunk), bool)
    unprobed = np.zeros(len(results.status), bool)

    def load() -> None:
        assert store is not None
        for found in store.finished(results):
            results.put(slice(found.start, found.start + chunk), found.rows)
            done[found.start // chunk] = unprobed[found.unprobed] = True

    hosts.on_first(load)
    done, unprobed = hosts.share((done, unprobed))
    for start in chunk * np.flatnonzero(done & hosts.several):
        results.put(slice(start, start + chunk), hosts.share(results.take(slice(start, start + chunk))))
    return chunk, done, np.flatnonzero(unprobed)


def _summarize(results: Rows, wants_tolerance: bool) -> None:
    failed = results.status != 0
    missed = ~results.converged.all(axis=-1) & ~failed
    parts = [
        f"{count} failed with {Status(status).name}, first member {np.argwhere(results.status == status)[0, 0]}. "
        + Status(status).message
        for status, count in collections.Counter(results.status[failed].tolist()).items()
    ]
    if wants_tolerance and missed.any():
        parts.append(
            f"{missed.sum()} have levels that missed the tolerance or are not bound, first member "
            f"{np.argwhere(missed)[0, 0]}: see `converged`, and solve that member alone for the cause."
        )
    if parts:
        warn(f"Of {failed.size} solves in the scan, {' '.join(parts)}")

"""The steps of `steps.py`, with the same arguments and results, by the kernels in fitted_box.h."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lsfjax._base.arrays import Array, eps, namespace
from lsfjax._base.errors import Status
from lsfjax._native import Kernel, call

from . import steps
from .steps import Domain, Located, TopLevel, Zoomed


def locate(domain: Domain, x: Array, V: Array, *, levels: int, finite: tuple[bool, bool], **options: Any) -> Located:
    found = _step(Kernel.LOCATE, domain, x, V, [0.0], 4, levels, finite, **options)
    return Located(window=found[:2], ceiling=found[2], status=found[3].astype(np.int32))


def zoom(domain: Domain, x: Array, V: Array, window: Array, ceiling: Array, *, levels: int, **options: Any) -> Zoomed:
    found = _step(Kernel.ZOOM, domain, x, V, [*window, ceiling], 9, levels, **options)
    return Zoomed(window=found[:2], top=TopLevel(*found[2:8]), again=found[8] > 0)


def balance(
    domain: Domain, x: Array, V: Array, top: TopLevel, N: Array, center: Array | None, **options: Any
) -> tuple[Array, Array]:
    found = _step(Kernel.BALANCE, domain, x, V, [*top, N, np.nan if center is None else center], 3, **options)
    return found[:2], found[2].astype(np.int32)


def _step(
    kernel: Kernel,
    domain: Domain,
    x: Array,
    V: Array,
    given: Sequence[Array],
    results: int,
    levels: int = 0,
    finite: tuple[bool, bool] = (False, False),
    **options: Any,
) -> Array:
    xp = namespace(domain, x, V, given)
    constants = [steps.BELOW_CONTINUUM, steps.POLE_KINETIC, steps.LOPSIDED, steps.HARD_WALL, steps.DIED_OUT]
    constants += [steps.SNAP_TO_END, eps(), Status.NOT_FINITE, Status.NO_WELL]
    arrays = x, V, xp.asarray(domain, float), np.array(constants), xp.asarray(given, float)
    return call(kernel, arrays, [(results,)], (levels, *finite, steps.ENERGY_BITS, steps.DECAY_BITS), **options)[0]

"""L="auto": the box that suits the wanted levels at a given N.

This is a heuristic, built to be traced and to cost far less than the eigenvalues. It takes three steps:

1. Locate the well on a ladder of points at every scale.
2. Zoom in until the highest wanted level, found by WKB, fills the window.
3. Put the walls where that state has decayed as far in x as it has in momentum at the mesh's limit pi / h.
"""

from typing import Any, NamedTuple

import numpy as np

from lsfjax._base.arrays import Array, freeze, namespace, single_precision, while_loop
from lsfjax._base.errors import Status, first_failure
from lsfjax._native import native_or
from lsfjax._problem.operator import Operator
from lsfjax._programs import staged

from . import native, steps
from .steps import Domain, Located, TopLevel, Zoomed

_MOST_LADDERS = 32
_GOLDEN = 0.618034  # shifts by this, modulo one, spread evenly however many there are

_POINTS = 64
_CELLS = (2 * np.arange(_POINTS) + 1 - _POINTS) / _POINTS
_MOST_ZOOMS = 14  # each can narrow the window sixteen times, so these exhaust a double
_TAIL = np.concatenate([[0], np.geomspace(0.02, 300, 31)])
"""Distances past a turning point, in widths of the classical region."""


class _Loop(NamedTuple):
    found: Any
    rounds: Array


def fitted_box(operator: Operator, N: Array, levels: int, center: Array | None) -> tuple[Array, Array]:
    """The walls, without derivatives, and a status. A `center` that is given stays the center."""
    operator, center = operator.without_derivatives(), freeze(center)
    geometry = operator.geometry
    domain = Domain(geometry.low, geometry.high, operator.stiffness)

    def locate(state: _Loop) -> _Loop:
        x = _ladder(domain, 0.0 if center is None else center, state.rounds)
        return _Loop(_locate(domain, x, operator.curve(x).q, levels=levels, finite=geometry.finite), state.rounds + 1)

    def no_well_yet(state: _Loop) -> Array:
        """A narrow well may lie between the rungs, so they are moved until one is seen."""
        return (state.found.status == int(Status.NO_WELL)) & (state.rounds < _MOST_LADDERS)

    well = while_loop(no_well_yet, locate, _Loop(Located(np.zeros(2), 0.0, np.int32(Status.NO_WELL)), 0.0)).found

    def zoom(state: _Loop) -> _Loop:
        x = _cells(state.found.window)
        return _Loop(
            _zoom(domain, x, operator.curve(x).q, state.found.window, well.ceiling, levels=levels), state.rounds + 1
        )

    start = _Loop(Zoomed(well.window, TopLevel(*np.zeros(len(TopLevel._fields))), True), 0)
    top = while_loop(lambda state: state.found.again & (state.rounds < _MOST_ZOOMS), zoom, start).found.top
    x = _tails(domain, top)
    edges, status = _balance(domain, x, operator.curve(x).q, top, freeze(N), center)
    return edges, first_failure(well.status, status)


@staged
def _locate(*arrays: Any, levels: int, finite: tuple[bool, bool]) -> Located:
    return native_or(native.locate, steps.locate, *arrays, levels=levels, finite=finite)


@staged
def _zoom(*arrays: Any, levels: int) -> Zoomed:
    return native_or(native.zoom, steps.zoom, *arrays, levels=levels)


@staged
def _balance(*arrays: Any) -> tuple[Array, Array]:
    return native_or(native.balance, steps.balance, *arrays)


@staged
def _ladder(domain: Domain, anchor: Array, attempt: Array) -> Array:
    """Points on both sides of the anchor: at every power of four, and of two at ordinary scales."""
    xp = namespace(domain)
    least, most = (-36, 36) if single_precision() else (-64, 48)
    powers = np.union1d(np.arange(least, most + 1, 2), np.arange(-8, 12))
    rungs = np.concatenate([-(2.0 ** powers[::-1]), 2.0**powers])
    anchor = xp.clip(anchor, domain.low, domain.high)
    return xp.clip(anchor + rungs * 4 ** (attempt * _GOLDEN % 1), domain.low, domain.high)


@staged
def _cells(window: Array) -> Array:
    return (window[0] + window[1]) / 2 + (window[1] - window[0]) / 2 * _CELLS


@staged
def _tails(domain: Domain, top: TopLevel) -> Array:
    """Points that lead outwards from the turning points, one row a side."""
    xp, width = namespace(top), top.last - top.first + top.spacing
    x = xp.stack([top.first, top.last])[:, None] + width * np.outer([-1, 1], _TAIL)
    return xp.clip(x, domain.low, domain.high)

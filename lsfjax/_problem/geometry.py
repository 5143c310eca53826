"""A problem's domain, what holds at its ends, and the points inside it at which a solution may kink."""

import dataclasses
from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import Array, namespace, record, static
from lsfjax._programs import differentiated_on_host

from .boundaries import Bloch, Robin
from .problems import LineProblem, finite_ends, inner_breakpoints, inner_point, unlisted_deltas

_CONDITIONS = {"dirichlet": (1.0, 0.0), "neumann": (0.0, 1.0)}


class Deltas(NamedTuple):
    places: Array
    strengths: Array
    unlisted: Array  # 1 for a delta whose place is not listed as an end or a breakpoint, else 0


NO_DELTAS = Deltas(np.empty(0), np.empty(0), np.empty(0))


@record
class Geometry:
    low: Array
    high: Array
    breakpoints: Array  # the finite ends, the breakpoints and the places of the deltas, in order
    conditions: Array  # one row (a, b) an end, for a y + b p y' = 0
    finite: tuple[bool, bool] = static()
    wrap: int = static()  # -1 if antiperiodic, 1 on any other ring, and else 0
    deltas: Deltas = NO_DELTAS
    bloch_k: Array | None = None
    robin: tuple[bool, ...] = dataclasses.field(default=(False, False), metadata={"static": True})

    @property
    def inner_point(self) -> Array:
        return inner_point(self.low, self.high, self.finite)

    @property
    def phase(self) -> Array | None:
        """On a ring, a solution's value at the right end over that at the left."""
        if self.bloch_k is None:
            return float(self.wrap) if self.wrap else None
        return namespace(self).exp(1j * self.bloch_k * (self.high - self.low))


def geometry_of(problem: LineProblem) -> Geometry:
    (low, high), boundary = finite_ends(problem), problem.boundary
    ends = boundary if isinstance(boundary, tuple) else ("neumann", "neumann")
    conditions = [(end.a, end.b) if isinstance(end, Robin) else _CONDITIONS[end] for end in ends]
    return Geometry(
        *problem.domain,
        breakpoints=differentiated_on_host(_in_order, low, inner_breakpoints(problem), high),
        conditions=as_row(conditions),
        finite=(low is not None, high is not None),
        wrap=0 if isinstance(boundary, tuple) else -1 if boundary == "antiperiodic" else 1,
        deltas=Deltas(
            as_row([x for x, _ in problem.deltas]),
            as_row([g for _, g in problem.deltas]),
            as_row(unlisted_deltas(problem)),
        ),
        bloch_k=boundary.k if isinstance(boundary, Bloch) else None,
        robin=tuple(isinstance(end, Robin) for end in ends),
    )


def with_radial_weight(geometry: Geometry, power: int) -> Geometry:
    """The geometry of a radial equation whose weight is r^power. At r = 0 the regular solution is taken."""
    xp, deltas = namespace(geometry), geometry.deltas
    radii = xp.stack([geometry.low, geometry.high if geometry.finite[1] else 1.0])
    a, b = geometry.conditions.T
    return dataclasses.replace(
        geometry,
        conditions=xp.stack([a * radii**power, xp.where(radii == 0, 1.0, b)], axis=1),
        deltas=deltas._replace(strengths=deltas.strengths * deltas.places**power),
    )


def with_bloch_phase(geometry: Geometry) -> Geometry:
    """The same geometry, with an antiperiodic ring written as Bloch's condition."""
    return dataclasses.replace(geometry, wrap=1, bloch_k=np.pi / (geometry.high - geometry.low))


def _in_order(low: Array | None, inner: tuple[Array, ...], high: Array | None) -> Array:
    parts = (
        as_row([] if low is None else [low]),
        namespace(inner).sort(as_row(inner)),
        as_row([] if high is None else [high]),
    )
    return namespace(parts).concatenate(parts)


def as_row(numbers: Array) -> Array:
    return differentiated_on_host(_as_row, numbers)


def _as_row(numbers: Array) -> Array:
    return namespace(numbers).asarray(numbers, dtype=float)

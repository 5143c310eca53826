"""The preconditioner of a `Product` of two axes: the exact inverse of finite differences on the same points.

Differences between Lobatto's points have the energy of the polynomials through them to within a small factor, at any
degree and on elements of any shape (Orszag, J. Comput. Phys. 37, 70, 1980). So this serves walls, poles and potentials
that are far from separable alike. Its matrix couples only neighboring lines of points, which are eliminated in turn.
Each channel is solved alone, and the wells of the potential are filled up to the pencil's floor.
"""

from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from lsfjax._axes import ProductAxis
from lsfjax._base.arrays import Array, namespace, record, scanned, static

if TYPE_CHECKING:
    from .product import Product

_SHIFT = 0.3  # The matrix is inverted this many kinetic energies below the floor.


class _Links(NamedTuple):
    """The intervals between the points of one axis. Link k leads from point k - 1 to point k.

    So there is one more link than points. The first and the last lead to the walls, or are one link around a ring.
    """

    lengths: Array  # infinite for a link that does not exist
    to_links: np.ndarray  # the share of each quadrature point's weight that each link takes
    to_points: np.ndarray  # and that each point takes

    @classmethod
    def of(cls, axis: ProductAxis, oversampling: float) -> Self:
        xp, (places, cuts), points = namespace(axis), axis.partition(oversampling), axis.points
        ends = (points[-1:] - axis.width, points[:1] + axis.width) if axis.ring else (axis.edges[:1], axis.edges[-1:])
        stops = np.concatenate([places[-1:] - cuts[-1] if axis.ring else [0.0], places, cuts[-1:]])
        middles = (stops[1:] + stops[:-1]) / 2
        to_links = _shares(stops, cuts, axis.ring)
        to_points = _shares(middles if axis.ring else np.concatenate([[0], middles[1:-1], cuts[-1:]]), cuts, axis.ring)
        lengths = xp.diff(xp.concatenate([ends[0], points, ends[1]]))
        return cls(xp.where(np.diff(stops) > 0, lengths, np.inf), to_links, to_points)


def _shares(stops: np.ndarray, cuts: np.ndarray, ring: bool) -> np.ndarray:
    """The share of each interval between the `cuts` that lies in each interval between the `stops`."""
    below = sum(np.clip((stops[:, None] + turn - cuts[:-1]) / np.diff(cuts), 0, 1) for turn in (0, cuts[-1])[: 1 + ring])
    return np.diff(below, axis=0)


@record
class Lines:
    """The arrays have the axes (line, channel, point, ...). A line runs along the inner axis."""

    inverses: Array  # of the pivots of the elimination
    couplings: Array  # of each line to the one before it
    scales: Array  # from a vector's entries to the values at the points
    is_turned: bool = static()  # whether the lines run along the first axis

    @classmethod
    def of(cls, pencil: "Product") -> Self:
        xp, links = namespace(pencil), [_Links.of(axis, pencil.oversampling) for axis in pencil.axes]
        potential = xp.maximum(pencil.own(pencil.q), 0.0) + _SHIFT * pencil.w
        diagonal = _lumped(potential, links[0].to_points, links[1].to_points)
        hops = []
        for index in range(2):
            on_points, hop = _along_links(pencil, links, index)
            diagonal, hops = diagonal + on_points, [*hops, hop]
        first, second = pencil.axes
        is_turned = first.ring or (not second.ring and first.count < second.count)
        order = (2, 0, 1) if is_turned else (1, 0, 2)
        free, scales = pencil.free[None], (first.cells[:, None] * second.cells)[None] ** 0.5
        hops = [hop * free * xp.roll(free, 1, 1 + index) for index, hop in enumerate(hops)]
        diagonal, across, within, scales = (
            part.transpose(order) for part in (xp.where(free > 0, diagonal, 1.0), *hops[:: -1 if is_turned else 1], scales * free)
        )
        across = across * (np.arange(len(across)) > 0)[:, None, None]
        return cls(_pivots(diagonal, within, across), across, scales, is_turned)

    def spread(self, values: Array) -> Array:
        return values[-1] - values[0] + 0.01

    def shifts(self, values: Array) -> Array:
        return namespace(values).asarray(values)

    def shifted(self, residuals: Array, shifts: Array) -> Array:
        return self(residuals, shifts)

    def __call__(self, residuals: Array, values: Array) -> Array:
        xp, (lines, channels, points) = namespace(self, residuals), self.couplings.shape
        order = (1, 2, 0, 3) if self.is_turned else (0, 2, 1, 3)
        shape = (points, lines) if self.is_turned else (lines, points)
        scales, couplings = self.scales[..., None], self.couplings[..., None]
        loads = residuals.reshape(*shape, channels, -1).transpose(order) * scales

        def forward(before: Array, row: tuple) -> Array:
            inverse, coupling, load = row
            return inverse @ (load - coupling * before)

        def backward(after: Array, row: tuple) -> Array:
            inverse, coupling, known = row
            return known - inverse @ (coupling * after)

        nothing = xp.zeros(loads.shape[1:], xp.result_type(loads, self.inverses))
        found = scanned(forward, nothing, (self.inverses, couplings, loads))
        found = scanned(backward, nothing, (self.inverses, xp.roll(couplings, -1, 0).conj(), found), reverse=True)
        return (found * scales).transpose(np.argsort(order).tolist()).reshape(residuals.shape)


def _lumped(weighted: Array, first: np.ndarray, second: np.ndarray) -> Array:
    return first @ weighted @ second.T


def _along_links(pencil: "Product", links: list[_Links], index: int) -> tuple[Array, Array]:
    """What p |u' + i s u|^2 along one axis adds to the diagonal, and between each point and the one before it."""
    xp, axis, p = namespace(pencil), pencil.axes[index], pencil.p[index][index][None]
    maps = [one.to_links if other == index else one.to_points for other, one in enumerate(links)]
    shift = pencil.own(pencil.shifts[index]) if pencil.shifts else 0.0
    wrap = 1.0
    if axis.ring and axis.bloch_k is not None:
        carried = axis.carried_wavenumber
        shift, wrap = shift + carried, xp.exp(1j * (carried - axis.bloch_k) * axis.width)
    lengths = xp.expand_dims(links[index].lengths, (0, 2 - index))
    stiffness = _lumped(p, *maps) / lengths**2
    on_links, hops = stiffness, -stiffness
    if pencil.shifts or axis.bloch_k is not None:
        on_links = on_links + _lumped(p * shift**2, *maps) / 2
        hops = hops + 1j * _lumped(p * shift, *maps) / lengths
    before, after = (xp.take(on_links, np.arange(axis.count) + side, 1 + index) for side in (0, 1))
    hops = xp.take(hops, np.arange(axis.count), 1 + index)
    closing = xp.where(np.arange(axis.count) == 0, wrap * axis.ring, 1.0)
    return (before + after) * xp.ones_like(pencil.own(pencil.q)[:, :1, :1]), hops * xp.expand_dims(closing, (0, 2 - index)) * xp.ones_like(pencil.own(pencil.q)[:, :1, :1])


def _pivots(diagonal: Array, within: Array, across: Array) -> Array:
    """The inverse of each line's matrix, once the lines before it have been eliminated."""
    xp, unit = namespace(diagonal, within, across), np.eye(diagonal.shape[-1])

    def eliminate(before: Array, row: tuple) -> Array:
        own, hops, coupling = (part[..., None] for part in row)
        lower = hops * np.roll(unit, -1, 1)
        return xp.linalg.inv(own * unit + lower + lower.conj().mT - coupling * before * coupling.conj().mT)

    nothing = xp.zeros((diagonal.shape[1], *unit.shape), xp.result_type(within, across))
    return scanned(eliminate, nothing, (diagonal, within, across))

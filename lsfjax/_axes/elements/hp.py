"""Elements that each have a degree of their own, as one of several axes.

A corner or a pole needs many short elements, and their number enters the size of a product mesh once for each axis.
They can have low degrees, which is the hp method of Babuška and Guo. The functions are Lagrange's polynomials on
Lobatto's points, so that a state is held as its values, as it is on an even axis.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.linalg
import scipy.special

from lsfjax._axes.interface import ProductAxis, Quadrature, stretched
from lsfjax._axes.quadrature import gauss
from lsfjax._base.arrays import Array, eps, freeze, namespace, record, static, traced
from lsfjax._base.ordered import search_sorted
from lsfjax._problem.functions import switches
from lsfjax._problem.geometry import Geometry
from lsfjax._problem.operator import Operator

from . import polynomials as poly

_SPARE_POINTS = 2  # The quadrature has this many points more than the degree.


class Followed(NamedTuple):
    """The edges that lie on a jump or a kink of a formula, the indicator of each, and one point on each."""

    edges: Array
    indicators: Array
    points: Array
    along: Array  # 1 for the coordinate of this axis, and else 0


@record
class HpElements(ProductAxis):
    """Both ends have a function. The pencil leaves out that of a hard wall."""

    degrees: tuple[int, ...] = static()
    ring: bool = static()
    # At an end with a root, the element's polynomials are in the square root of the distance from that end.
    roots: tuple[bool, ...] = static()
    bloch_k: Array | None = None
    followed: Followed | None = None

    kind = "elements"

    @property
    def N(self) -> int:
        return sum(self.degrees)

    @property
    def count(self) -> int:
        return self.N + (not self.ring)

    @property
    def _half(self) -> Array:
        return (self.edges[..., 1:] - self.edges[..., :-1]) / 2

    @property
    def points(self) -> Array:
        element, from_left, _ = _nodes(self.degrees, self.ring)
        return self.edges[..., element] + self._half[..., element] * self._placed(element, from_left)[0]

    def _rooted(self, element: Array) -> tuple[Array, Array]:
        return self.roots[0] & (element == 0), self.roots[1] & (element == len(self.degrees) - 1)

    def _placed(self, element: Array, from_left: Array) -> tuple[Array, Array]:
        """For 1 + t on an element, the distance from its left edge in half its length, and the slope of that."""
        if not any(self.roots):
            return from_left, 1 + 0 * from_left
        xp, (left, right), from_right = namespace(element, from_left), self._rooted(element), 2 - from_left
        distance = xp.where(left, from_left**2 / 2, xp.where(right, 2 - from_right**2 / 2, from_left))
        return distance, xp.where(left, from_left, xp.where(right, from_right, 1.0))

    def _located(self, x: Array) -> tuple[Array, Array, Array]:
        """The element of each place in the cell, and 1 + t and 1 - t there."""
        xp, element = namespace(self, x), self._element_of(x)
        edges, half = xp.asarray(self.edges), xp.asarray(self._half)[element]
        from_left, from_right = (x - edges[element]) / half, (edges[element + 1] - x) / half
        if any(self.roots):
            left, right = self._rooted(element)
            root = xp.sqrt(2 * xp.maximum(xp.where(left, from_left, from_right), eps() ** 2))
            from_left = xp.where(left, root, xp.where(right, 2 - root, from_left))
            from_right = xp.where(left, 2 - root, xp.where(right, root, from_right))
        return element, from_left, from_right

    @property
    def cells(self) -> Array:
        return self._half @ _nodes(self.degrees, self.ring)[2]

    @property
    def order(self) -> int:
        return max(self.degrees)

    def spacing_at(self, x: Array) -> Array:
        return namespace(self, x).asarray(np.pi * self._half / np.array(self.degrees))[self._element_of(x)]

    def nearest(self, x: Array) -> Array:
        xp, points = namespace(self, x), self.points
        return xp.asarray(search_sorted((points[1:] + points[:-1]) / 2, self._in_the_cell(x)[0]))

    def _element_of(self, x: Array) -> Array:
        return namespace(self, x).asarray(search_sorted(freeze(self.edges[1:-1]), freeze(self._in_the_cell(x)[0])))

    def _in_the_cell(self, x: Array) -> tuple[Array, Array]:
        """On a ring, the same place in the cell, and the number of cells that it lies beyond."""
        cells = freeze(namespace(self, x).floor((x - self.edges[0]) / self.width)) if self.ring else 0.0
        return x - cells * self.width, cells

    def _closed(self, table: Array) -> Array:
        """A table of the functions on an open chain of elements, closed to any ring and normalized."""
        if self.ring:
            phase = 1.0 if self.bloch_k is None else namespace(self).exp(1j * self.bloch_k * self.width)
            table = table[:, :-1] + phase * table[:, -1:] * (np.arange(self.count) == 0)
        return table / self.cells**0.5

    def functions(self, x: Array, *, slopes: bool = False) -> Array:
        xp, top, (x, cells) = namespace(self, x), max(*self.degrees, 2), self._in_the_cell(x)
        inside = self.ring | ((x >= self.edges[0]) & (x <= self.edges[-1]))
        element, from_left, from_right = self._located(xp.where(inside, x, self.edges[0]))
        if slopes:
            stretch = xp.asarray(self._half)[element] * self._placed(element, from_left)[1]
            shapes = poly.slopes(from_left - 1, top) / stretch[:, None]
        else:
            shapes = poly.shapes(from_left, from_right, top)
        spread = (element[:, None] == np.arange(len(self.degrees)))[:, :, None] * shapes[:, None, :]
        values = self._closed(spread.reshape(len(x), -1) @ _from_shapes(self.degrees)) * inside[:, None]
        return values if self.bloch_k is None else values * xp.exp(1j * self.bloch_k * self.width * cells)[:, None]

    def _orders(self, oversampling: float) -> tuple[int, ...]:
        return tuple(math.ceil(oversampling * (degree + _SPARE_POINTS)) for degree in self.degrees)

    def pieces(self, oversampling: float) -> tuple[np.ndarray, np.ndarray]:
        orders = self._orders(oversampling)
        return np.repeat(np.arange(len(orders)), orders), np.concatenate([gauss(order)[0] for order in orders])

    def quadrature(self, oversampling: float = 1.0) -> Quadrature:
        element, t = self.pieces(oversampling)
        weights, values, slopes = _tables(self.degrees, self._orders(oversampling))
        distance, stretch = (self._half[element] * part for part in self._placed(element, 1 + t))
        x = self.edges[element] + distance
        return Quadrature(x, stretch * weights, self._closed(values), self._closed(slopes) / stretch[:, None])

    def interpolation_from_rule(self, x: Array, oversampling: float = 1.0) -> Array:
        xp, orders, x = namespace(self, x), self._orders(oversampling), self._in_the_cell(x)[0]
        element, from_left, _ = self._located(x)
        t = xp.clip(from_left - 1, -1, 1)
        spread = (element[:, None] == np.arange(len(orders)))[:, :, None] * poly.legendre(t, max(orders))[:, None, :]
        rules = [(1 + t, 1 - t, weights, len(t)) for t, weights in map(gauss, orders)]
        blocks = [np.pad(poly.legendre_projection(*rule), ((0, max(orders) - rule[3]), (0, 0))) for rule in rules]
        return spread.reshape(len(x), -1) @ scipy.linalg.block_diag(*blocks)

    def richer(self) -> Self:
        return dataclasses.replace(self, degrees=tuple(degree + poly.SPARE for degree in self.degrees))

    def poorer(self) -> Self:
        """The axis without its two highest degrees, whose share of a state tells how fast that converges."""
        return dataclasses.replace(self, degrees=tuple(max(degree - 2, 1) for degree in self.degrees))

    def standardized(self, least: float, most: int, *, alone: bool) -> Self:
        more = math.ceil(max(least - self.N, 0) / len(self.degrees))
        return dataclasses.replace(self, degrees=tuple(degree + more for degree in self.degrees))

    def following(self, operator: Operator, geometry: Geometry) -> Self:
        moved = dataclasses.replace(self, bloch_k=geometry.bloch_k)
        if self.followed is None or not operator.switching:
            return moved
        return moved.on(_onto_switches(operator, self.edges, geometry.breakpoints, self.followed))

    def on_switches(self, operator: Operator) -> Array:
        return self.followed is not None and np.isin(np.arange(len(self.edges)), self.followed.edges)


def _onto_switches(operator: Operator, edges: Array, breakpoints: Array, followed: Followed) -> Array:
    """The edges, stretched onto this problem's switches unless those have changed their order."""
    xp, known = namespace(edges, followed), operator.without_derivatives()

    def indicators(of: Operator) -> Any:
        return lambda x: of.indicators(followed.points * (1 - followed.along) + x[:, None] * followed.along)

    places, widths = xp.asarray(edges)[followed.edges], freeze(xp.asarray(edges[1:] - edges[:-1])[followed.edges - 1])
    located = switches.located(indicators(known), freeze(places), followed.indicators, widths)
    located = namespace(located).where(abs(located) < np.inf, located, freeze(places))
    if traced(operator.switching):
        located = switches.following(indicators(operator), located, followed.indicators)
    xp = namespace(places, located, breakpoints)
    old, new = xp.concatenate([breakpoints, places]), xp.concatenate([breakpoints, located])
    order = xp.argsort(freeze(old))
    sound = xp.all(xp.diff(freeze(new)[order]) > 0)
    return stretched(edges, old[order], xp.where(sound, new, old)[order])


@functools.cache
def _lobatto(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points, their weights, and the matrix from the values there to the coefficients of `poly.shapes`."""
    t = np.concatenate([[-1.0], scipy.special.roots_jacobi(degree - 1, 1, 1)[0] if degree > 1 else [], [1.0]])
    weights = 2 / (degree * (degree + 1) * scipy.special.eval_legendre(degree, t) ** 2)
    return t, weights, np.linalg.inv(poly.shapes(1 + t, 1 - t, degree + 1)[:, :-1])


def _chained(blocks: list[np.ndarray]) -> np.ndarray:
    """One block an element, each of which shares its last column with the next one's first."""
    table, row, column = np.zeros((sum(map(len, blocks)), 1 + sum(block.shape[1] - 1 for block in blocks))), 0, 0
    for block in blocks:
        table[row : row + len(block), column : column + block.shape[1]] = block
        row, column = row + len(block), column + block.shape[1] - 1
    return table


@functools.lru_cache(maxsize=64)
def _nodes(degrees: tuple[int, ...], ring: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each point's element, 1 + t there, and its weights with one row an element."""
    element = np.append(np.repeat(np.arange(len(degrees)), degrees), len(degrees) - 1)
    from_left = np.concatenate([*(1 + _lobatto(degree)[0][:-1] for degree in degrees), [2.0]])
    weights = _chained([_lobatto(degree)[1][None] for degree in degrees])
    weights[:, 0] += ring * weights[:, -1]
    count = len(element) - ring
    return element[:count], from_left[:count], weights[:, :count]


@functools.lru_cache(maxsize=64)
def _from_shapes(degrees: tuple[int, ...]) -> np.ndarray:
    return _chained([np.pad(_lobatto(degree)[2], ((0, max(*degrees, 2) - degree), (0, 0))) for degree in degrees])


@functools.cache
def _element_tables(degree: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    t, to_shapes = gauss(order)[0], _lobatto(degree)[2]
    return poly.shapes(1 + t, 1 - t, degree) @ to_shapes, poly.slopes(t, degree) @ to_shapes


@functools.lru_cache(maxsize=32)
def _tables(degrees: tuple[int, ...], orders: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    values, slopes = zip(*map(_element_tables, degrees, orders), strict=True)
    return np.concatenate([gauss(order)[1] for order in orders]), _chained(list(values)), _chained(list(slopes))

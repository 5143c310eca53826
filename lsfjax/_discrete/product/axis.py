"""One axis of a product mesh: its points, and the matrices that act along it."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from lsfjax._base.arrays import Array, freeze, namespace, record, static
from lsfjax._discrete.uniform import sines
from lsfjax._discrete.uniform.between import WINDOWS

# h V' at a wall, from the three nearest points, and from the three nearest middles.
_POINT_SLOPE, _MIDDLE_SLOPE = np.array([-2.5, 4.0, -1.5]), np.array([-2.0, 3.0, -1.0])


@record
class Axis:
    """N intervals. Between walls their N - 1 inner points carry little sinc functions.

    On a ring N points carry plane waves. The values there are those of the periodic part of a Bloch state.
    """

    edges: Array
    bloch_k: Array | None
    N: int = static()
    ring: bool = static()

    @property
    def count(self) -> int:
        return self.N - (not self.ring)

    @property
    def width(self) -> Array:
        return self.edges[1] - self.edges[0]

    def at(self, fractions: np.ndarray) -> Array:
        """The places at these shares of the width. A box about zero keeps its symmetry to the last bit."""
        return (self.edges[0] + self.edges[1]) / 2 + self.width * (fractions - 0.5)

    @property
    def _fractions(self) -> np.ndarray:
        return np.arange(self.N - self.count, self.N) / self.N

    @property
    def points(self) -> Array:
        return self.at(self._fractions)

    def middles(self, cells: int | None = None) -> Array:
        """Those of its own intervals, or of this many equal ones."""
        return self.at(_middles(cells or self.N))

    @property
    def turns(self) -> Array:
        """Bloch's phase over the cell, in turns from -1/2 to 1/2."""
        turns = 0.0 if self.bloch_k is None else self.bloch_k * self.width / (2 * np.pi)
        return turns - freeze(namespace(turns).round(turns))

    def _harmonics(self) -> Array:
        """Those nearest to the wave at rest. Of an even number, one has no mirror image."""
        return np.arange(self.N) - (self.N - 1) // 2 - (self.N % 2 == 0) * (freeze(self.turns) > 0)

    def kinetic(self) -> Array:
        """Minus the second derivative, in units of (pi / width)^2."""
        xp = namespace(self)
        if not self.ring:
            return sines.kinetic(xp, self.N, self.N)
        j, harmonics = np.arange(self.N), self._harmonics()
        band = xp.exp(2j * np.pi / self.N * (j[:, None] * harmonics % self.N)) @ (2 * (harmonics + self.turns)) ** 2
        return self._real_if_periodic(band / self.N)[(xp.arange(self.N)[:, None] - xp.arange(self.N)) % self.N]

    def _real_if_periodic(self, values: Array) -> Array:
        return values.real if self.bloch_k is None else values

    def interpolation(self, fractions: Array) -> Array:
        """From the values at the points to those at these shares of the width, with one row each."""
        xp = namespace(self, fractions)
        if not self.ring:
            return math.sqrt(2 / self.N) * sines.series(xp, sines.transform(xp, self.N, self.N), np.pi * fractions)
        harmonics = 2j * np.pi * self._harmonics()
        waves = xp.exp(fractions[:, None] * harmonics) @ xp.exp(-harmonics[:, None] * self._fractions)
        return self._real_if_periodic(waves / self.N)

    def to_middles(self, cells: int | None = None) -> Array:
        if self.ring:
            return self.interpolation(_middles(cells or self.N))
        return _to_middles(self.N, cells or self.N)

    def functions(self, x: Array) -> Array:
        """The basis functions, normalized and with Bloch's phase, with one row a place. They are zero beyond a wall."""
        xp, fractions = namespace(self, x), (x - self.edges[0]) / self.width
        if not self.ring:
            fractions = xp.where((fractions < 0) | (fractions > 1), 0.0, fractions)
        return self.interpolation(fractions) * (xp.sqrt(self.N / self.width) * self.phases(x))[:, None]

    def phases(self, x: Array) -> Array:
        xp = namespace(self, x)
        return (
            xp.ones_like(x)
            if self.bloch_k is None
            else xp.exp(2j * np.pi * self.turns * (x - self.edges[0]) / self.width)
        )

    def windows(self) -> np.ndarray:
        """A few smooth functions at the middles, which keep errors in different places from cancelling."""
        orders, theta = np.arange(WINDOWS + self.ring)[:, None], np.pi * _middles(self.N)
        return np.cos((orders + 1) // 2 * 2 * theta - orders % 2 * np.pi / 2) if self.ring else np.cos(orders * theta)

    def wall_terms(self, count: int, middles: bool) -> np.ndarray:
        """Corrects a potential's samples, so that their sum over a state is right to two more powers of the spacing.

        A slope at a wall leaves an error of order h^4, which is Euler and Maclaurin's second term. The nearest sample
        takes it off. The samples are at the points, or at the `middles` of `count` cells.
        """
        return _wall_terms(count, middles, self.ring)

    def smoothing(self, looks: int) -> np.ndarray:
        """From a function at `looks` middles to those of its waves that two states can meet, at 2N middles."""
        return _smoothing(self.N, looks, self.ring)


def _middles(cells: int) -> np.ndarray:
    return (np.arange(cells) + 0.5) / cells


@functools.lru_cache(maxsize=32)
def _to_middles(N: int, cells: int) -> np.ndarray:
    return Axis(np.arange(2.0), None, N, ring=False).interpolation(_middles(cells))


@functools.lru_cache(maxsize=32)
def _wall_terms(count: int, middles: bool, ring: bool) -> np.ndarray:
    matrix = np.eye(count)
    if not ring and count >= 2 * len(_POINT_SLOPE):
        for end in (matrix[0], matrix[-1, ::-1]):
            end[: len(_POINT_SLOPE)] += 7 / 240 * _MIDDLE_SLOPE if middles else -_POINT_SLOPE / 120
    return matrix


@functools.lru_cache(maxsize=32)
def _smoothing(N: int, looks: int, ring: bool) -> np.ndarray:
    coarse, fine = np.pi * _middles(2 * N)[:, None], np.pi * _middles(looks)[:, None]
    orders = 2 * np.arange(1, N) if ring else np.arange(1, 2 * N)
    kernel: Any = sum(wave(coarse * orders) @ wave(fine * orders).T for wave in (np.cos, np.sin)[: 1 + ring])
    return (1 + 2 * kernel) / looks


def along(matrix: Array, array: Array, axis: int) -> Array:
    """The matrix, acting along one axis of the array."""
    shape = array.shape
    product = matrix @ array.reshape(math.prod(shape[:axis]), shape[axis], -1)
    return product.reshape(*shape[:axis], len(matrix), *shape[axis + 1 :])


def along_each(matrices: Sequence[Array], array: Array) -> Array:
    for axis, matrix in enumerate(matrices):
        array = along(matrix, array, axis)
    return array


def lattice(coordinates: Sequence[Array]) -> Array:
    """Every combination of the coordinates, with the axes (first, second, ..., coordinate)."""
    xp: Any = namespace(coordinates)
    rows = [xp.expand_dims(row, others(axis, len(coordinates))) for axis, row in enumerate(coordinates)]
    return xp.moveaxis(xp.stack(xp.broadcast_arrays(*rows)), 0, -1)


def others(axis: int, dims: int) -> tuple[int, ...]:
    return tuple(other for other in range(dims) if other != axis)


def outer_sum(rows: Sequence[Array]) -> Array:
    return sum(namespace(row).expand_dims(row, others(axis, len(rows))) for axis, row in enumerate(rows))

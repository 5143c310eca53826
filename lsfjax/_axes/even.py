"""Axes of evenly spaced points: little sinc functions between two walls, and plane waves on a ring.

A state is held as its values at the points, so the potential is diagonal and only the kinetic energy is a matrix.
"""

import abc
import dataclasses
import functools
import math
from typing import Any, Self

import numpy as np

from lsfjax._base.arrays import Array, freeze, namespace, record, static
from lsfjax._problem.geometry import Geometry
from lsfjax._problem.operator import Operator

from . import sines
from .interface import ProductAxis, Quadrature
from .points import uniform_points

SIZES = [size * 2**power for power in range(4, 13) for size in (2, 3)][:-1]
"""32, 48, 64, 96, ..., 8192: the standard N of a single axis."""
_SIZE_STEP = 4  # The standard N of one axis among several are this far apart.
_SPARE_CELLS = 1.125  # The weak form has this many quadrature points for each interval.

WINDOWS = 4
"""Smooth functions that weight a residual, which keeps its overlaps at two jumps of the potential from cancelling."""

# h V' at a wall, from the three nearest points, and from the three nearest middles.
_POINT_SLOPE, _MIDDLE_SLOPE = np.array([-2.5, 4.0, -1.5]), np.array([-2.0, 3.0, -1.0])


@record
class EvenAxis(ProductAxis):
    size: int = static()  # N, or the largest value of a traced N

    kind = "uniform"

    @abc.abstractmethod
    def kinetic(self) -> Array:
        """Minus the second derivative, in units of (pi / width)^2."""

    @abc.abstractmethod
    def interpolation(self, fractions: Array, *, slopes: bool = False) -> Array:
        """The matrix from the values at the points to those at these shares of the width, with one row each.

        The `slopes` are those of the state, with Bloch's wavenumber, in units of the width.
        """

    @abc.abstractmethod
    def windows(self) -> np.ndarray:
        """The `WINDOWS` at the middles of the intervals, with one row each."""

    @abc.abstractmethod
    def wall_terms(self, count: int, middles: bool) -> np.ndarray:
        """The matrix that corrects a potential's samples at the points, or at the `middles` of `count` cells.

        A slope at a wall leaves an error of order h^4 in their sum over a state, which is Euler and Maclaurin's second
        term. The nearest sample takes it off.
        """

    @property
    def N(self) -> Array:
        return self.size

    @property
    def count(self) -> int:
        return self.size - (not self.ring)

    @property
    def cells(self) -> Array:
        return self.width / self.size * np.ones(self.count)

    @property
    def order(self) -> int:
        return self.size

    def spacing_at(self, x: Array) -> Array:
        return self.width / self.size * namespace(self, x).ones_like(x)

    def nearest(self, x: Array) -> Array:
        xp = namespace(self, x)
        index = xp.round((x - self.edges[0]) / self.width * self.size)
        return (index % self.size if self.ring else xp.clip(index - 1, 0, self.count - 1)).astype(int)

    def pieces(self, oversampling: float) -> tuple[np.ndarray, np.ndarray]:
        cells = math.ceil(oversampling * (_SPARE_CELLS * self.size + 1))
        return np.zeros(cells, int), 2 * _middles(cells) - 1

    def quadrature(self, oversampling: float = 1.0) -> Quadrature:
        """The midpoint rule is exact for two states. The coefficients must be periodic, or unfelt at the walls."""
        x = self.middles(len(self.pieces(oversampling)[0]))
        return Quadrature(x, self.width / len(x) * np.ones(len(x)), self.functions(x), self.functions(x, slopes=True))

    def interpolation_from_rule(self, x: Array, oversampling: float = 1.0) -> Array:
        xp, own = namespace(self, x), (1 + self.pieces(oversampling)[1]) / 2
        orders = 2 * np.arange(1, (len(own) + 1) // 2) if self.ring else np.arange(1, len(own))
        angles = np.pi * (x[:, None] - self.edges[0]) / self.width * orders, np.pi * own[:, None] * orders
        kernel: Any = sum(wave(angles[0]) @ wave(angles[1]).T for wave in (xp.cos, xp.sin)[: 1 + self.ring])
        return (1 + 2 * kernel) / len(own)

    def richer(self) -> Self:
        return dataclasses.replace(self, size=self.size + 2 * (2 + self.size // 8))

    def standardized(self, least: float, most: int, *, alone: bool) -> Self:
        """A ring gets an odd number of points, whose plane waves are symmetric."""
        size = math.ceil(least)
        size = next((N for N in SIZES if size <= N), SIZES[-1]) if alone else size + (self.ring - size) % _SIZE_STEP
        return dataclasses.replace(self, size=size)

    def middles(self, cells: int | None = None) -> Array:
        """The middles of the intervals, or of this many equal cells."""
        return self.at(_middles(cells or self.size))

    def to_middles(self, cells: int | None = None) -> Array:
        return self.interpolation(_middles(cells or self.size))

    def functions(self, x: Array, *, slopes: bool = False) -> Array:
        xp, fractions = namespace(self, x), (x - self.edges[0]) / self.width
        inside = self.ring | ((fractions >= 0) & (fractions <= 1))
        values = self.interpolation(xp.where(inside, fractions, 0.0), slopes=slopes)
        factor = xp.sqrt(self.size / self.width) * self.phases(x)
        return values * (factor * inside / self.width if slopes else factor)[:, None]

    def smoothing(self, looks: int) -> np.ndarray:
        """The matrix from a function at `looks` middles to the waves in it that two states can meet, at 2N middles."""
        return _smoothing(self.size, looks, self.ring)


@record
class Sines(EvenAxis):
    """The paper's little sinc functions, one on each of the N - 1 inner points. They span the box's first sines."""

    traced_N: Array | None = None  # as a float. Arrays are then padded to `size`

    bloch_k = None

    @property
    def N(self) -> Array:
        return self.size if self.traced_N is None else self.traced_N.astype(int)

    @property
    def points(self) -> Array:
        return uniform_points(self.edges, self.traced_N, size=self.size)

    def following(self, operator: Operator, geometry: Geometry) -> Self:
        if not operator.point:
            operator.require_uniform("Solve this problem once without mesh, and reuse that result's mesh.")
        return self

    def kinetic(self) -> Array:
        return sines.kinetic(namespace(self), self.size, self.size)

    def interpolation(self, fractions: Array, *, slopes: bool = False) -> Array:
        xp = namespace(self, fractions)
        series = sines.series(xp, sines.transform(xp, self.size, self.size), np.pi * fractions, slopes=slopes)
        return math.sqrt(2 / self.size) * np.pi**slopes * series

    def to_middles(self, cells: int | None = None) -> Array:
        return _sines_to_middles(self.size, cells or self.size)

    def windows(self) -> np.ndarray:
        return np.cos(np.arange(WINDOWS)[:, None] * np.pi * _middles(self.size))

    def wall_terms(self, count: int, middles: bool) -> np.ndarray:
        return _wall_terms(count, middles)


@record
class Waves(EvenAxis):
    """N plane waves on a ring. The values at its N points are those of the periodic part of a Bloch state."""

    bloch_k: Array | None = None

    ring = True

    @property
    def points(self) -> Array:
        low, high = self.edges[..., :1], self.edges[..., 1:]
        return (low + high) / 2 + (high - low) * (np.arange(self.size) / self.size - 0.5).reshape(
            *[1] * (low.ndim - 1), -1
        )

    def following(self, operator: Operator, geometry: Geometry) -> Self:
        return dataclasses.replace(self, bloch_k=geometry.bloch_k)

    @property
    def _turns(self) -> Array:
        """Bloch's phase over the cell, in turns from -1/2 to 1/2."""
        turns = 0.0 if self.bloch_k is None else self.bloch_k * self.width / (2 * np.pi)
        return turns - freeze(namespace(turns).round(turns))

    def _harmonics(self) -> Array:
        """The N harmonics nearest to the wave at rest. Of an even number, one has no mirror image."""
        return np.arange(self.size) - (self.size - 1) // 2 - (self.size % 2 == 0) * (freeze(self._turns) > 0)

    def _real_if_periodic(self, values: Array) -> Array:
        return values.real if self.bloch_k is None else values

    def kinetic(self) -> Array:
        xp, N, harmonics = namespace(self), self.size, self._harmonics()
        band = xp.exp(2j * np.pi / N * (np.arange(N)[:, None] * harmonics % N)) @ (2 * (harmonics + self._turns)) ** 2
        return self._real_if_periodic(band / N)[(xp.arange(N)[:, None] - xp.arange(N)) % N]

    def interpolation(self, fractions: Array, *, slopes: bool = False) -> Array:
        xp, harmonics = namespace(self, fractions), 2j * np.pi * self._harmonics()
        waves = xp.exp(fractions[:, None] * harmonics) * (harmonics + 2j * np.pi * self._turns if slopes else 1)
        waves = waves @ xp.exp(-harmonics[:, None] * (np.arange(self.size) / self.size))
        return self._real_if_periodic(waves / self.size)

    def phases(self, x: Array) -> Array:
        if self.bloch_k is None:
            return super().phases(x)
        return namespace(self, x).exp(2j * np.pi * self._turns * (x - self.edges[0]) / self.width)

    def shortest_waves(self) -> Array:
        """The two rows that take the values at the points to the amplitudes of the outermost harmonics."""
        harmonics = self._harmonics()[np.array([0, -1])]
        return namespace(self).exp(-2j * np.pi * harmonics[:, None] * np.arange(self.size) / self.size) / self.size**0.5

    def windows(self) -> np.ndarray:
        orders = np.arange(WINDOWS + 1)[:, None]
        return np.cos((orders + 1) // 2 * 2 * np.pi * _middles(self.size) - orders % 2 * np.pi / 2)

    def wall_terms(self, count: int, middles: bool) -> np.ndarray:
        return np.eye(count)


def even_axis(geometry: Geometry, edges: Array, size: int, traced_N: Array | None = None) -> Sines | Waves:
    """The evenly spaced basis that suits the boundary conditions."""
    return Waves(edges, int(size), geometry.bloch_k) if geometry.wrap else Sines(edges, int(size), traced_N)


def _middles(cells: int) -> np.ndarray:
    return (np.arange(cells) + 0.5) / cells


@functools.lru_cache(maxsize=32)
def _sines_to_middles(N: int, cells: int) -> np.ndarray:
    return Sines(np.arange(2.0), N).interpolation(_middles(cells))


@functools.lru_cache(maxsize=32)
def _wall_terms(count: int, middles: bool) -> np.ndarray:
    matrix = np.eye(count)
    if count >= 2 * len(_POINT_SLOPE):
        for end in (matrix[0], matrix[-1, ::-1]):
            end[: len(_POINT_SLOPE)] += 7 / 240 * _MIDDLE_SLOPE if middles else -_POINT_SLOPE / 120
    return matrix


@functools.lru_cache(maxsize=32)
def _smoothing(N: int, looks: int, ring: bool) -> np.ndarray:
    coarse, fine = np.pi * _middles(2 * N)[:, None], np.pi * _middles(looks)[:, None]
    orders = 2 * np.arange(1, N) if ring else np.arange(1, 2 * N)
    kernel: Any = sum(wave(coarse * orders) @ wave(fine * orders).T for wave in (np.cos, np.sin)[: 1 + ring])
    return (1 + 2 * kernel) / looks

"""The elements of one axis among several: a first layout, and its refinement in both length and degree."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from lsfjax._adapt.layout import SHORTEST, lay_out, with_limited_growth
from lsfjax._base.arrays import eps

LEAST_DEGREE, _MOST_DEGREE = 2, 22
_FIRST_DEGREE, _TAIL_DEGREE = 5, 7
_TAIL_GROWTH = 2.5  # Each element that is added in a tail is up to this many times as long as the last.
_GRADING = 0.17  # Layers shrink by this factor towards a singular point.
_SINGULAR = 10.0  # A state is singular if its error falls more slowly than this power of the degree.
_TYPICAL_GAIN, _GAINS_A_LAYER = 3.2, (0.7, 5.0)  # A layer gains about so many e-folds of error, and between these.
_GAIN_IN_A_LAYER = 1.76  # A degree in a layer gains so many.
_SPARE_LAYERS = 0.25
_INHERITED = 0.6  # A layer has at least this share of the degree of the one around it.
_MOST_LAYERS = 12
_LOPSIDED = 14.0  # An error sits on one end if its slope's square is this many times that at the other.
_GAINS = 0.9, 3.5  # A degree is taken to gain between these e-folds of error.
_MOST_ELEMENTS = 4096
_LADDER = 1.3 ** np.arange(-4, 80)  # Lengths are set at these distances from a core, in its own length.
_BLURRED_DEGREE = 8
_POINTS_A_BLUR = 0.85  # Across a blurred edge the degrees add up to this for each width of the kernel.


class Demand(NamedTuple):
    """What one solve says of each element."""

    missing: np.ndarray  # the e-folds by which its error must fall
    rates: np.ndarray  # and those that each of its last two degrees has gained
    ends: np.ndarray  # the square of the error's slope at its two ends
    errors: np.ndarray


class Core(NamedTuple):
    """A stretch in which states oscillate, and the length of an element there."""

    low: float
    high: float
    length: float


@dataclasses.dataclass(frozen=True)
class Layout:
    edges: np.ndarray
    degrees: np.ndarray
    fixed: np.ndarray  # the places that must be edges wherever they lie in the box. A state may be singular there
    # For a fixed place and its side, the error of the last element there that got layers, and its length over degree^2.
    layered: dict[tuple[float, int], tuple[float, float]] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, walls: np.ndarray, cores: Sequence[Core], fixed: np.ndarray) -> Self:
        """Elements that grow away from the cores. Each has at most one end on a fixed place."""
        stops = np.union1d(walls, fixed[(fixed > walls[0]) & (fixed < walls[1])])
        edges = lay_out(*_lengths_around(cores, stops), stops, _MOST_ELEMENTS)
        is_fixed = np.isin(edges, fixed)
        spans = is_fixed[:-1] & is_fixed[1:] & (np.diff(edges) > min(core.length for core in cores) / 3)
        edges = np.union1d(edges, ((edges[:-1] + edges[1:]) / 2)[spans])
        return cls(edges, np.full(len(edges) - 1, _FIRST_DEGREE), fixed)

    @property
    def N(self) -> int:
        return int(self.degrees.sum())

    def raised(self) -> Self:
        """The layout with one more degree in each element."""
        return dataclasses.replace(self, degrees=self.degrees + 1)

    def _on(self, edges: np.ndarray) -> Self:
        """Other elements, each with the degree of the old one around its middle."""
        around = np.searchsorted(self.edges, (edges[:-1] + edges[1:]) / 2)
        degrees = np.pad(self.degrees, 1, constant_values=_TAIL_DEGREE)[around]
        return dataclasses.replace(self, edges=edges, degrees=degrees)

    def reaching(self, walls: np.ndarray) -> Self:
        """The layout out to walls that lie further away. A short way only stretches the outermost element."""
        layout = self
        for outwards, wall in zip((-1, 1), walls, strict=True):
            end, before = layout.edges[::-outwards][:2]
            last, distance = abs(end - before), outwards * (wall - end)
            if distance <= 0:
                continue
            if distance < 0.6 * last and end not in self.fixed:
                layout = dataclasses.replace(layout, edges=np.where(layout.edges == end, wall, layout.edges))
            else:
                count = int(np.ceil(np.log1p(distance / last * (1 - 1 / _TAIL_GROWTH)) / np.log(_TAIL_GROWTH)))
                steps = np.cumsum(_TAIL_GROWTH ** np.arange(count))
                layout = layout._on(np.union1d(layout.edges, [*(end + (wall - end) * steps[:-1] / steps[-1]), wall]))
        return layout.with_fixed(np.empty(0))

    def with_fixed(self, places: np.ndarray) -> Self:
        """The layout with an edge on each of these places too. An edge that is almost there gives way."""
        fixed = np.union1d(self.fixed, places)
        new = np.setdiff1d(fixed[(fixed > self.edges[0]) & (fixed < self.edges[-1])], self.edges)
        widths = np.pad(np.diff(self.edges), 1, constant_values=0.0)
        room = 0.25 * np.minimum(widths[:-1], widths[1:]) * ~np.isin(self.edges, fixed)
        kept = self.edges[np.all(abs(self.edges[:, None] - new) >= room[:, None], axis=1)]
        return dataclasses.replace(self._on(np.union1d(kept, new)), fixed=fixed)

    def holding(self, core: Core) -> Self:
        """The layout with elements split until they are as fine around the core as a first layout would be."""
        layout = self
        for _ in range(60):
            low, high = layout.edges[:-1], layout.edges[1:]
            distance = np.maximum(np.maximum(core.low - high, low - core.high), 0)
            too_long = (high - low) / layout.degrees * _FIRST_DEGREE > 1.3 * core.length + 8 * distance
            if not too_long.any():
                break
            layout = layout._on(np.union1d(layout.edges, (low + high)[too_long] / 2))
        return layout

    def across_a_blur(self, low: float, high: float, width: float) -> Self:
        """The layout with even elements from `low` to `high`, on which a kernel of this width is resolved."""
        low, high = np.clip([low, high], self.edges[0], self.edges[-1])
        inner = (self.edges > low) & (self.edges < high)
        stops = np.union1d([low, high], self.edges[inner & np.isin(self.edges, self.fixed)])
        length = _BLURRED_DEGREE * width / _POINTS_A_BLUR
        even = np.concatenate(
            [np.linspace(a, b, 1 + int(np.ceil((b - a) / length))) for a, b in itertools.pairwise(stops)] or [stops]
        )
        is_clear = (
            (self.edges < low - length / 2)
            | (self.edges > high + length / 2)
            | np.isin(self.edges, [*self.fixed, *self.edges[[0, -1]]])
        )
        layout = self._on(np.union1d(even, self.edges[is_clear]))
        middles, needed = (
            (layout.edges[:-1] + layout.edges[1:]) / 2,
            np.ceil(np.diff(layout.edges) / length * _BLURRED_DEGREE - 1e-9),
        )
        degrees = np.where((middles > low) & (middles < high), np.maximum(needed, LEAST_DEGREE), layout.degrees)
        return dataclasses.replace(layout, degrees=degrees.astype(int))

    def refined(self, demand: Demand) -> Self:
        other = dataclasses.replace(self, layered=dict(self.layered))
        parts = [other._refined(index, *row) for index, row in enumerate(zip(*demand, strict=True))]
        edges, degrees = (np.concatenate(part) for part in zip(*parts, strict=True))
        return dataclasses.replace(other, edges=np.append(edges, self.edges[-1]), degrees=degrees.astype(int))

    def _gain_of_a_layer(self, place: tuple[float, int], error: float, size: float) -> float:
        """Beside a singular point the error is a power of the length over degree^2, which two elements there show."""
        before, self.layered[place] = self.layered.get(place), (error, size)
        if before is None or not (0 < error < np.inf and before[1] > size):
            return _TYPICAL_GAIN
        return np.clip(np.log(_GRADING) * np.log(before[0] / error) / np.log(size / before[1]), *_GAINS_A_LAYER)

    def _refined(
        self, index: int, missing: float, rate: float, ends: np.ndarray, error: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The left edges and the degrees of the elements that replace one.

        An error that falls slowly and sits on a fixed place gets layers that close in on it. Any other gets a higher
        degree, at the `rate` at which it has converged so far, and two elements if that degree is too high.
        """
        (low, high), degree, side = self.edges[index : index + 2], self.degrees[index], int(ends[1] > ends[0])
        end, length, is_lopsided = (low, high)[side], high - low, ends[side] > _LOPSIDED * ends[1 - side]
        shortest = max(SHORTEST * eps() * abs(end), eps() ** 0.8 * np.ptp(self.edges))
        if missing <= 0:
            return np.array([low]), np.array([degree])
        if is_lopsided and end in self.fixed and rate * (degree + 1) < _SINGULAR and length * _GRADING > shortest:
            most = min(_MOST_LAYERS, int(np.log(shortest / length) / np.log(_GRADING)))
            gain = self._gain_of_a_layer((end, side), error, length / degree**2)
            shares, degrees = _layers(degree, missing, min(int(np.ceil(missing / gain + _SPARE_LAYERS)), most))
            if side:
                return np.append(low, high - length * shares[1:]), degrees
            return np.append(low, low + length * shares[:0:-1]), degrees[::-1]
        needed = degree + np.ceil(missing / np.clip(rate, *_GAINS))
        if length * _GRADING <= shortest:
            return np.array([low]), np.array([_MOST_DEGREE])
        if needed <= _MOST_DEGREE and rate > _GAINS[0] / 2:
            return np.array([low]), np.array([needed])
        cut = low + length * (0.35 + 0.3 * side if is_lopsided else 0.5)
        return np.array([low, cut]), np.full(2, np.clip(np.ceil(0.65 * needed), min(degree, 12), 14))


def _lengths_around(cores: Sequence[Core], stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points between the outer `stops` that crowd around the cores, and how long an element may be at each."""
    walls, rows = stops[[0, -1]], [stops]
    for low, high, length in cores:
        rows += [low - length * _LADDER, np.linspace(low, high, 17), high + length * _LADDER]
    x = np.unique(np.clip(np.concatenate(rows), *walls))
    lengths = np.full(len(x), np.inf)
    for low, high, length in cores:
        is_inside = (x >= np.clip(low, *walls)) & (x <= np.clip(high, *walls))
        lengths[is_inside] = np.minimum(lengths[is_inside], length)
    return x, with_limited_growth(x, lengths)


def _layers(degree: int, missing: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The outer radii of the layers around a singular point, as shares of their element, and their falling degrees."""
    layers = np.arange(count + 1)
    for_the_singular_part = LEAST_DEGREE + (missing + 1) / _GAIN_IN_A_LAYER * (1 - layers / (count + 0.5))
    for_the_smooth_part = degree * _INHERITED**layers
    return _GRADING**layers, np.minimum(np.ceil(np.maximum(for_the_singular_part, for_the_smooth_part)), _MOST_DEGREE)

"""What a quadrature rule must do for an element. `gauss.py` and `tanh_sinh.py` each hold one."""

import abc
import dataclasses
import functools
from typing import ClassVar, NamedTuple, Self

import numpy as np

from lsfjax._axes.quadrature import points_on
from lsfjax._base.arrays import Array
from lsfjax._problem.coefficients import Coefficients

from . import polynomials as poly

NARROWEST = 1e-3
"""Oversampling sees every feature that has this share of an element's width."""

NOISE = 1e3
"""Roundings of the samples: a smaller departure from them is none."""

# w times a state is expanded in this many Legendre polynomials, for overlaps with another mesh.
WEIGHTED_TERMS = 24


class Unseen(NamedTuple):
    """How a function departs from what its samples predict, put on the samples beside each place."""

    mean: Array  # of the magnitude over the sample's cell
    deepest: Array  # below the prediction


class Tables(NamedTuple):
    """The basis at the points of a rule, with one row a point."""

    values: np.ndarray
    slopes: np.ndarray
    spare_values: np.ndarray
    spare_slopes: np.ndarray
    value_products: np.ndarray  # of each pair, times the weight
    slope_products: np.ndarray
    mixed_products: np.ndarray  # of a slope and a value
    projection: np.ndarray  # from samples to Legendre coefficients, with one column a point


@dataclasses.dataclass(frozen=True)
class ElementRule(abc.ABC):
    """A rule on (-1, 1). Samples have one row an element."""

    from_left: ClassVar[np.ndarray]  # 1 + t at each point, to full relative precision
    weights: ClassVar[np.ndarray]
    halves: ClassVar[np.ndarray]  # times the weights, gives the rule's own estimate of its error
    spare_degree: ClassVar[int]  # that of a polynomial which it can take beside two states

    @property
    def from_right(self) -> np.ndarray:
        return self.from_left[::-1]

    @property
    def tables(self) -> Tables:
        return _tables(self)

    def points(self, edges: Array) -> Array:
        return points_on(edges, self.from_left, self.from_right)

    def for_batches(self, edges: np.ndarray) -> Self:
        """The rule with only as much oversampling as a thousandth of the box needs, if that saves time."""
        return self

    @abc.abstractmethod
    def corrections(self, edges: Array, x: Array, samples: Coefficients) -> tuple[Array, Array]:
        """Factors for p, q and w at the points x, and the length at each end that the rule does not account for."""

    @abc.abstractmethod
    def oversampling_points(self, edges: Array, *, surveyed: bool = False) -> Array | None:
        """The points at which to oversample, or None. Fewer will do where the caller has `surveyed` the problem."""

    @abc.abstractmethod
    def unseen(self, edges: Array, samples: Array, oversampled: Array, hard_walls: Array | None = None) -> Unseen:
        """What the `samples` miss. A function that multiplies y^2 may have a pole at the `hard_walls`."""

    @abc.abstractmethod
    def interpolated(self, samples: Array, element: Array, from_left: Array, from_right: Array) -> Array:
        """A function at points that are given by their element, and by 1 + t and 1 - t in it."""


@functools.cache
def _tables(rule: ElementRule) -> Tables:
    degree, t = poly.DEGREE + poly.SPARE, (rule.from_left - rule.from_right) / 2
    values, slopes = poly.shapes(rule.from_left, rule.from_right, degree), poly.slopes(t, degree)
    (values, spare_values), (slopes, spare_slopes) = (np.split(f, [poly.DEGREE + 1], axis=1) for f in (values, slopes))
    value_products, slope_products, mixed_products = (
        np.einsum("k,ki,kj->kij", rule.weights, left, right).reshape(len(t), -1)
        for left, right in ((values, values), (slopes, slopes), (slopes, values))
    )
    projection = poly.legendre_projection(rule.from_left, rule.from_right, rule.weights, WEIGHTED_TERMS)
    return Tables(
        values, slopes, spare_values, spare_slopes, value_products, slope_products, mixed_products, projection
    )

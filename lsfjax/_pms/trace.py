"""The trace of the Hamiltonian on the paper's mesh. It is a sum of one term a point, and needs no matrix.

The principle of minimal sensitivity takes the lengths at which the trace is stationary (Amore, Cervantes and
Fernández, J. Phys. A 40, 13047, 2007). With s = log L, the kinetic term of each axis falls as exp(-2 s), so the
condition is a virial theorem: twice the kinetic term equals the mean of x dV/dx over the points.
"""

import copy
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import lax

from lsfjax._axes import Waves
from lsfjax._axes.lattice import lattice
from lsfjax._axes.points import fractions
from lsfjax._base.arrays import Array, namespace, per_device, traced
from lsfjax._problem.geometry import as_row
from lsfjax._programs import staged

from .boxes import Boxes

_DIFFERENCE_STEP = 1e-2  # Differences take this share of a spacing if JAX cannot differentiate the potential.


class Trace:
    """The trace for each channel, as a function of s = log L. On several axes, s has a last axis for them."""

    def __init__(self, boxes: Boxes, modified: bool, basis: str) -> None:
        operator, rings, sizes = boxes.operator, boxes.operator.rings, boxes.intervals
        self.operator = operator.averaged()
        self.anchor, self.longest = boxes.each(place.anchor for place in boxes.places), boxes.longest
        curvatures = boxes.each(
            (np.pi / 2) ** 2 * Waves(axis.breakpoints, N, axis.bloch_k).kinetic()[0, 0].real
            if axis.wrap
            else _mean_curvature(N, basis)
            for axis, N in zip(operator.geometries, sizes, strict=True)
        )
        self._kinetic, self._weight = operator.stiffness * curvatures, 1.0
        if modified and not rings.all():
            # The paper's modification weights the potential. Each axis keeps the balance that it would have alone.
            weights = as_row([1 - (N - 2) / (2 * N) for N in sizes])
            self._weight = weights[~rings].mean()
            self._kinetic = self._kinetic * boxes.each(namespace(weights).where(rings, 1.0, self._weight / weights))
        self._sides = [place.side for place in boxes.places]
        self._place_points(
            [
                2 * np.arange(size) / size - 1 if ring else fractions(boxes.traced_N, size)
                for size, ring in zip(boxes.sizes, rings, strict=True)
            ]
        )
        if boxes.traced_N is not None:
            self.real = np.arange(1, boxes.sizes[0]) < boxes.traced_N

    def _place_points(self, rows: list[Array]) -> None:
        """Each row has the points of one axis, on (-1, 1)."""
        self._rows, shifted = rows, [row + side for row, side in zip(rows, self._sides, strict=True)]
        self._unit = lattice(shifted).reshape(-1, len(rows)) if self.operator.point else shifted[0]
        self.real = np.ones(len(self._unit), bool)  # false for the points that only pad a traced N

    def thinned(self, count: int) -> Self:
        """The trace on at most `count` points an axis, with the kinetic term of the whole mesh at each."""
        few = copy.copy(self)
        few._place_points([row if len(row) <= count else (2 * np.arange(count) + 1) / count - 1 for row in self._rows])
        return few

    def kinetic(self, s: Array) -> Array:
        """The mean kinetic energy along each axis."""
        L = namespace(s).exp(s)
        return self._kinetic / L / L

    def _terms(self, s: Array) -> tuple[Array, Array, Array]:
        """L, the kinetic terms and the points' offsets from the anchor, each with a new axis for the points."""
        L = namespace(s).expand_dims(namespace(s).exp(s), -self._unit.ndim)
        offsets = L * self._unit.reshape(*[1] * (L.ndim - self._unit.ndim), *self._unit.shape)
        return L, self._spread(self._kinetic, L) / L / L, offsets

    def _spread(self, values: Array, like: Array) -> Array:
        return values.reshape(*[1] * (like.ndim - 1), -1) if self.operator.point else values

    def _total(self, kinetic: Array, potential: Array) -> Array:
        kinetic = kinetic.sum(axis=-1) if self.operator.point else kinetic
        return masked_sum(kinetic + self._weight * potential, self.real)

    def __call__(self, s: Array) -> Array:
        """The real number that PMS makes stationary. A complex potential enters by the operator's `curve`."""
        _, kinetic, offsets = self._terms(s)
        return self._total(kinetic, self.operator.curve(self._spread(self.anchor, offsets) + offsets).q)

    def of_the_matrix(self, s: Array) -> Array:
        """The trace of the whole Hamiltonian, over all channels. It is complex if the levels are."""
        if not self.operator.has_complex_levels:
            return max(self.operator.channels, 1) * self(s)
        _, kinetic, offsets = self._terms(s)
        q = self.operator.coefficients(self.anchor + offsets).q
        if self.operator.channels:
            return self._total(self.operator.channels * kinetic, q.trace(axis1=-2, axis2=-1))
        return self._total(kinetic, q)

    def sweep(self, s: Array) -> Array:
        """The trace on one axis at many lengths. Compiled code takes a point at a time, to keep a batch in cache."""
        if not traced(self.operator, self.anchor, self._unit, s):
            return self(s)
        L = jnp.exp(s)

        def add(total: Array, point: tuple[Array, Array]) -> tuple[Array, None]:
            u, real = point
            return total + jnp.where(real, self.operator.curve(self.anchor + L * u).q, 0.0), None

        potential = lax.scan(add, per_device(jnp.zeros_like(L)), (self._unit, self.real))[0]
        return self.real.sum() * self._kinetic / L / L + self._weight * potential

    def slopes(self, s: Array) -> Array:
        """Each point's share of the trace's derivative in s. The potential's gradient comes from autodiff."""
        L, kinetic, offsets = self._terms(s)
        counts = np.array([len(row) for row in self._rows])
        steps = _DIFFERENCE_STEP * (L[0] / counts if self.operator.point else L / counts[0])
        force = self.operator.gradient(self._spread(self.anchor, offsets) + offsets, steps)
        return -2 * kinetic + self._weight * force * offsets


def _mean_curvature(N: Array, basis: str) -> Array:
    """The mean diagonal entry of minus the second derivative, in units of 1 / L^2."""
    return np.pi**2 * N * (2 * N - 1) / 24 if basis == "lsf" else np.pi**2 * N * N / 12


@staged
def masked_sum(values: Array, mask: Array) -> Array:
    return namespace(values).where(mask.reshape(*[1] * (values.ndim - 1), -1), values, 0.0).sum(axis=-1)

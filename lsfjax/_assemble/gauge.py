"""Take the smooth part of a gradient out of the vector potential, so that a mesh need not hold its waves.

A state is written as exp(i chi) u, which adds grad chi to the shift of the wavenumber. chi is the quadratic polynomial
that makes the shift least, in the sense of least squares over the mesh. Levels do not depend on it, so it needs no
derivatives. For a uniform field and a round well it gives the symmetric gauge about that well.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from lsfjax._axes import ProductAxis
from lsfjax._axes.lattice import lattice
from lsfjax._base.arrays import Array, eps, namespace
from lsfjax._base.hermitian import inverse_and_pivots
from lsfjax._problem.operator import Operator

_SAMPLED = np.linspace(0.12, 0.88, 6)  # The fit takes the points at these shares of each axis's count.


class Gauge(NamedTuple):
    """chi = linear . y + y . quadratic . y / 2, where y = x - center."""

    center: Array
    linear: Array
    quadratic: Array

    @classmethod
    def of(cls, operator: Operator, axes: Sequence[ProductAxis]) -> Self | None:
        """chi must be periodic on a ring, and regular where coordinates are singular. So it leaves those alone."""
        open_axes = [index for index, axis in enumerate(axes) if not axis.ring]
        if not (operator.has_shifts and open_axes) or operator.coordinates:
            return None
        rows = [axis.quadrature().x for axis in axes]
        x = lattice([row[(_SAMPLED * len(row)).astype(int)] for row in rows]).reshape(-1, len(axes))
        shifts, stiffness = operator.mean_shifts(x), operator.stiffness_at(x)
        xp, unit, center = namespace(x, shifts), np.eye(len(axes)), x.mean(axis=0)
        pairs = itertools.combinations_with_replacement(open_axes, 2)
        linear, quadratic = (
            unit[open_axes],
            np.array([np.outer(unit[i], unit[j]) + np.outer(unit[j], unit[i]) for i, j in pairs]),
        )
        gradients = xp.concatenate([linear[:, None] + 0 * x, (x - center) @ quadratic])
        weights = xp.nan_to_num(xp.sqrt(stiffness / xp.nan_to_num(stiffness).max()) * xp.isfinite(shifts))
        design = (gradients * weights).reshape(len(gradients), -1)
        sizes = xp.linalg.norm(design, axis=1) + np.finfo(np.float32).tiny
        design = design / sizes[:, None]
        normal = design @ design.T + eps() ** 0.75 * np.eye(len(design))
        best = -inverse_and_pivots(normal)[0] @ (design @ xp.nan_to_num(weights * shifts).ravel()) / sizes
        return cls(center, best[: len(linear)] @ linear, xp.tensordot(best[len(linear) :], quadratic, 1))

    def gradient(self, x: Array) -> Array:
        return self.linear + (x - self.center) @ self.quadratic

    def derivative_of_phase(self, x: Array, axes: tuple[int, ...]) -> Array:
        """The derivative of exp(i chi) along these distinct axes, over exp(i chi)."""
        if not axes:
            return 1.0
        first, rest = axes[0], axes[1:]
        total = self.gradient(x)[..., first] * self.derivative_of_phase(x, rest)
        for other in rest:
            total = total + self.quadratic[first, other] * self.derivative_of_phase(
                x, tuple(one for one in rest if one != other)
            )
        return 1j * total

    def phase(self, x: Sequence[Array]) -> Array:
        """exp(i chi), for one coordinate an axis. They are broadcast together."""
        y = [one - self.center[index] for index, one in enumerate(x)]
        pairs = itertools.product(range(len(y)), repeat=2)
        chi = sum(self.linear[i] * one for i, one in enumerate(y))
        return namespace(self, x).exp(1j * (chi + sum(self.quadratic[i, j] * y[i] * y[j] for i, j in pairs) / 2))

"""The errors that walls cause in complex levels, and which eigenvalues are only the discretized continuum."""

from typing import NamedTuple

import numpy as np

from lsfjax._assemble import LinePencil
from lsfjax._base.arrays import Array, freeze, namespace, real_dtype, squared
from lsfjax._base.hermitian import lowest_eigenvalue
from lsfjax._problem.operator import Operator
from lsfjax._programs import staged

_OF_THE_BOX = 0.3  # A state of the box has a share of one at each wall, and a level next to none.
# Samples lie at these distances from a wall, in lengths of the box.
_OUTSIDE = np.append(np.geomspace(1e-2, 1e3, 400), 1e9)
_DIP = 1e-3  # A well outside counts if it is deeper than this share of the span.


class AtWalls(NamedTuple):
    """Arrays have the axes (side, level)."""

    flux: Array  # the size of p y'^2, by which a level changes as the wall moves
    gaps: Array  # the size of E - V
    stiffness: Array
    length: Array  # of the box

    @property
    def errors(self) -> Array:
        """A state that decays at the rate kappa would reach 1 / (2 kappa) further. The factor 2 is for safety."""
        xp = namespace(self)
        return self.flux * xp.minimum(xp.sqrt(self.stiffness / self.gaps), 2 * self.length)

    @property
    def in_continuum(self) -> Array:
        """Such a state's energy above the potential at the wall goes as 1 / L^2."""
        return ~((self.flux * self.length / (2 * self.gaps)).sum(axis=0) < _OF_THE_BOX)


@staged
def at_walls(matrices: LinePencil, energies: Array, vectors: Array) -> AtWalls:
    """The states at the walls. With channels, E - V is taken in the direction in which the state meets the wall."""
    xp, ((p, q, w), slopes) = namespace(matrices, energies, vectors), matrices.at_walls(vectors)
    q = q if matrices.channels else q[:, None, None]
    excess, size = q @ slopes / w[:, None, None] - energies * slopes, squared(slopes).sum(axis=1)
    gaps = xp.where(size > 0, xp.sqrt(squared(excess).sum(axis=1) / size), abs(energies - (q[:, 0, 0] / w)[:, None]))
    flux = (abs(p) * matrices.open_walls)[:, None] * size
    return AtWalls(flux, gaps, abs(p / w)[:, None] + 0 * gaps, matrices.edges[-1] - matrices.edges[0])


def beyond_the_box(operator: Operator, edges: Array, values: Array, span: Array) -> tuple[Array, Array]:
    """The depth below each level of any well outside the box, and a threshold, finite if there is a continuum."""
    (low, high), geometry = (edges[0], edges[-1]), freeze(operator.geometry)
    xp = namespace(edges, operator, values)
    x = xp.stack([low - (high - low) * _OUTSIDE, high + (high - low) * _OUTSIDE])
    allowed = (x > geometry.low) & (x < geometry.high)
    _, q, w = operator.coefficients(xp.where(allowed, x, geometry.inner_point))
    if operator.channels:  # the lowest curve of the real part, and the channel that absorbs least
        q = lowest_eigenvalue(q.real) + 1j * abs(xp.diagonal(q, axis1=-2, axis2=-1).imag).min(axis=-1)
    U = xp.where(allowed & xp.isfinite(q / w), q / w, np.nan)
    rim = xp.fmin(U[:, :1].real, U[:, -1:].real) - _DIP * span
    reachable = abs(U.imag) < abs(values).max() + span
    bottom = xp.where((U.real < rim) & reachable, U.real, np.inf).min()
    near = xp.nan_to_num(abs(U[:, 0])) + abs(values).max() + span
    levels_off = (allowed[:, -1] & ~(abs(U[:, -1]) > 2 * near) & ~(abs(q / w)[:, -1] == np.inf)).any()
    return xp.maximum(values.real - bottom, 0.0), xp.where(levels_off, np.finfo(real_dtype()).max, np.inf)

"""What only several axes have: places and areas in their coordinates, and a magnetic field."""

import functools

import jax
import numpy as np

from lsfjax._base.arrays import Array, eps, freeze, namespace
from lsfjax._base.hermitian import diagonal
from lsfjax._base.shapes import Points
from lsfjax._problem.coordinates import metric, position
from lsfjax._problem.functions import Traced
from lsfjax._problem.geometry import as_row

from .curves import Curves


class Space(Curves):
    """Points have their coordinates along a last axis."""

    def position(self, x: Points) -> Array:
        """The Cartesian place of points on several axes. A revolved plane has (distance from the axis, z)."""
        table = self.functions["coordinates"](x) if "coordinates" in self.functions else None
        return position(self.coordinates, x, table)

    def area(self, x: Points, axis: int) -> Array:
        """The element of the surface on which one of several axes is constant."""
        if not self.coordinates:
            return namespace(x).ones(x.shape[:-1])
        table = self.functions["coordinates"](x) if "coordinates" in self.functions else None
        g = metric(self.coordinates, x, table, "m" in self.numbers)
        return g.volume * (g.upper[..., axis] if table is None else g.upper[..., axis, axis]) ** 0.5

    def carried(self, x: Array) -> Array:
        """One point on several axes, with the derivatives that it has in a mesh which stretches with the domain."""
        moves = []
        for index, axis in enumerate(self.geometries):
            ends, known = axis.breakpoints, freeze(axis.breakpoints)
            shares = (x[index] - known[::-1]) / (known - known[::-1]) if len(ends) == 2 else np.ones(len(ends))
            moves.append((shares * (ends - known)).sum())
        return x + as_row(moves)

    def stiffness_at(self, x: Points) -> Array:
        """The diagonal of p / w, at points on several axes."""
        return self.curve(x).p if self.has_terms else namespace(self, x).broadcast_to(self.stiffness, x.shape)

    def mean_shifts(self, x: Points) -> Array:
        """The shift of the wavenumber along each of several axes, as a mean over the channels."""
        return _own_shifts(self, x).mean(axis=-2)

    def field(self, x: Points) -> Array:
        """The curl d_j s_i - d_i s_j of the shifts, along two last axes. Of the channels, the weakest one counts."""
        if self.has_slopes:
            slopes = self._slopes_of_shifts(x)
        else:
            steps = eps() ** (1 / 3) * (abs(x) + abs(x).max(axis=-1, keepdims=True))
            right, left = (
                _own_shifts(self, x[..., None, :] + side * steps[..., None] * np.eye(self.dims)) for side in (1, -1)
            )
            slopes = np.moveaxis((right - left) / (2 * steps[..., None, None]), -3, -1)
        xp, curls = namespace(slopes), slopes - slopes.mT
        weakest = abs(curls).sum(axis=(-2, -1)).argmin(axis=-1)[..., None, None, None]
        return xp.take_along_axis(curls, weakest, -3)[..., 0, :, :]

    @functools.cached_property
    def _slopes_of_shifts(self) -> Traced:
        return Traced.of_tree(_slopes_of_shifts, self, self.point)


def _own_shifts(operator: Space, x: Array) -> Array:
    """Each channel's own shifts, with the axes (..., channel, axis)."""
    shifts = [diagonal(one) if operator.channels else one.real[..., None] for one in operator.form(x).shifts]
    return namespace(shifts).stack(shifts, axis=-1)


def _slopes_of_shifts(operator: Space, x: Array) -> Array:
    return (jax.jacrev if operator.reverse_only else jax.jacfwd)(functools.partial(_own_shifts, operator))(x)

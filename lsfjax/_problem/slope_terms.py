"""The terms on one axis that -(p y')' + q y cannot hold, since they act on the slopes of the channels.

Where there are such terms, the weak form is

    p phi'^H psi'  +  phi^H V psi  +  phi'^H M psi  +  phi^H M^H psi'  +  phi'^H D psi',

and q is the Hermitian matrix [[V, M^H], [M, D]] over the channels' values and then their slopes. M holds the terms
with one derivative. D is the part of hbar^2 / 2 mass that differs between the channels, so the whole of that is the
stiffness P = p + D. The flux P psi' + M psi is what is continuous at a jump, and what a boundary condition means.
"""

from typing import NamedTuple, Self

import numpy as np

from lsfjax._base.arrays import Array, adjoint, namespace

from .channels import on_all
from .coefficients import Coefficients


class Blocks(NamedTuple):
    """V, M and D, each a matrix of channels at every point."""

    values: Array
    mixed: Array
    slopes: Array

    @classmethod
    def of(cls, q: Array) -> Self:
        channels = q.shape[-1] // 2
        return cls(q[..., :channels, :channels], q[..., channels:, :channels], q[..., channels:, channels:])

    def joined(self) -> Array:
        xp, rows = namespace(self), ([self.values, adjoint(self.mixed)], [self.mixed, self.slopes])
        return xp.concatenate([xp.concatenate(row, axis=-1) for row in rows], axis=-2)


def on_values(q: Array, couples_slopes: bool) -> Array:
    """The part of any q that acts on the values alone."""
    return Blocks.of(q).values if couples_slopes else q


def stiffness_of(samples: Coefficients) -> Array:
    """P, at each point."""
    slopes = Blocks.of(samples.q).slopes
    return slopes + on_all(samples.p, slopes)


def at_wavenumber(q: Array, k: Array) -> Array:
    """q with each slope counted as k times a value, so that all of its entries have the units of V."""
    xp, is_slope = namespace(q, k), np.arange(q.shape[-1]) >= q.shape[-1] // 2
    factors = xp.where(is_slope.reshape(*[1] * np.ndim(k), -1), xp.asarray(k)[..., None], 1.0)
    factors = factors.reshape(*[1] * (q.ndim - 1 - factors.ndim), *factors.shape)
    return q * factors[..., :, None] * factors[..., None, :]

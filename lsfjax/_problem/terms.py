"""From masses, fields, couplings and a metric to the coefficients of the weak form.

With P = -i hbar grad - A, the Hamiltonian is P (1 / 2m) P + (B . P + P . B^H) / 2 + V. Completing the square turns it
into (k + s)^H p (k + s) + q, where k = -i grad and p = hbar^2 / 2m. The wavenumber is shifted by

    s = S - A / hbar,   where S = p^-1 hbar B^H / 2,   and   q = V - S^H p S.

So every term with one derivative is part of s, and no state can go where q does not let it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lsfjax._base.arrays import Array, adjoint, namespace
from lsfjax._base.hermitian import diagonal, inverse_and_pivots

from .channels import on_all
from .coefficients import Coefficients
from .coordinates import RADIAL_POWERS, Metric, metric

FIELD, COUPLING = "vector_potential", "momentum_coupling"


class Form(NamedTuple):
    """The coefficients on several axes. All but the shifts include the volume element, which is w."""

    p: Array  # with one last axis for its diagonal, or two for a whole tensor
    q: Array
    w: Array
    shifts: tuple[Array, ...] = ()  # s, for each axis. With channels each is a matrix


def component(name: str, index: int) -> str:
    return f"{name}[{index}]"


class _Algebra(NamedTuple):
    """Arithmetic on a number at each point, or where there are `channels`, on their matrix."""

    rank: int  # of the array of points
    channels: int

    def full(self, value: Array) -> Array:
        if not self.channels or np.ndim(value) == self.rank + 2:
            return value
        if np.ndim(value) == self.rank + 1:
            return value[..., None] * np.eye(self.channels)
        return on_all(value, np.eye(self.channels))

    def scaled(self, number: Array, value: Array) -> Array:
        return (number[..., None, None] if self.channels else number) * value

    def adjoint(self, value: Array) -> Array:
        return adjoint(value) if self.channels else value.conj()

    def product(self, left: Array, right: Array) -> Array:
        """left^H right."""
        if not self.channels:
            return left.conj() * right
        return sum(left[..., row, :, None].conj() * right[..., row, None, :] for row in range(self.channels))

    def contracted(self, tensor: Array, vector: Sequence[Array]) -> list[Array]:
        """A tensor of axes, or its diagonal, times one value an axis."""
        if tensor.ndim == self.rank + 1:
            return [self.scaled(tensor[..., i], one) for i, one in enumerate(vector)]
        return [sum(self.scaled(tensor[..., i, j], one) for j, one in enumerate(vector)) for i in range(len(vector))]

    def components(self, parts: dict[str, Any], name: str, count: int) -> list[Array]:
        return [self.full(parts[component(name, i)]) for i in range(count)] if component(name, 0) in parts else []


def on_several_axes(x: Array, parts: dict[str, Any], *, coordinates: str, channels: int) -> Form:
    """`parts` holds each of the problem's functions and numbers at every point."""
    xp, dims, hbar, mass = namespace(x, parts), x.shape[-1], parts["hbar"], parts["mass"]
    algebra, revolved = _Algebra(x.ndim - 1, channels), "m" in parts
    mass = mass[..., None] * np.ones(dims) if mass.ndim < x.ndim else mass
    unit = (hbar * hbar / 2).reshape(*hbar.shape, *[1] * (mass.ndim - hbar.ndim))
    p, compliance = unit / mass if mass.ndim == x.ndim else unit * inverse_and_pivots(mass)[0], mass / unit
    A, B = (algebra.components(parts, name, dims + revolved) for name in (FIELD, COUPLING))
    q, w = algebra.full(parts["potential"]), xp.ones(x.shape[:-1])
    A, B = [algebra.scaled(-1 / hbar, one) for one in A], [algebra.scaled(hbar / 2, algebra.adjoint(one)) for one in B]
    if coordinates:
        g, stiffness = metric(coordinates, x, parts.get("coordinates"), revolved), p[..., 0]
        if g.radius is not None:
            around = [algebra.full(parts["m"] / g.radius), *A[dims:]], B[dims:]
            q, A, B = q + _of_revolution(algebra, stiffness, *around), A[:dims], B[:dims]
        stiffness = stiffness.reshape(*stiffness.shape, *[1] * (g.upper.ndim - stiffness.ndim))
        p, compliance, w = stiffness * g.upper, g.lower / stiffness, g.volume
        A, B = algebra.contracted(g.lower, _per_length(algebra, g, A)), _per_length(algebra, g, B)
    S = algebra.contracted(compliance, B)
    q = q - sum(algebra.product(one, other) for one, other in zip(B, S, strict=True))
    shifts = [a + s for a, s in zip(A, S, strict=True)] if A and S else A or S
    p = p * w.reshape(*w.shape, *[1] * (p.ndim - w.ndim))
    return Form(p, algebra.scaled(w, q if channels else q.real), w, tuple(shifts))


def _per_length(algebra: _Algebra, g: Metric, vector: list[Array]) -> list[Array]:
    """The contravariant components of a vector that is given along the axes' unit vectors."""
    return [algebra.scaled(1 / g.lengths[..., i], one) for i, one in enumerate(vector)]


def _of_revolution(algebra: _Algebra, stiffness: Array, wavenumber: list[Array], coupling: list[Array]) -> Array:
    """The energy of the motion along a phi that is left out. Its wavenumber is the sum of m / rho and -A / hbar."""
    k = sum(wavenumber)
    linear = sum(algebra.product(one, k) + algebra.product(k, one) for one in coupling)
    return algebra.scaled(stiffness, algebra.product(k, k)) + linear


def on_one_axis(x: Array, parts: dict[str, Any], *, coordinates: str, channels: int, slopes: bool) -> Coefficients:
    """With `slopes`, q is a matrix over the channels' values and then their slopes, which holds all that p cannot."""
    xp, algebra, hbar, mass = namespace(x, parts), _Algebra(x.ndim, channels), parts["hbar"], parts["mass"]
    stiffness = algebra.scaled(hbar * hbar / 2, algebra.full(1 / mass if mass.ndim <= x.ndim + 1 else _inverse(mass)))
    p = diagonal(stiffness).mean(axis=-1) if channels else stiffness
    q, w = algebra.full(parts["potential"]), x ** RADIAL_POWERS.get(coordinates, 0)
    if "ell" in parts:
        ell = algebra.full(parts["ell"] * (parts["ell"] + (coordinates != "polar")))
        barrier = (algebra.product(ell, stiffness) + algebra.product(stiffness, ell)) / 2
        q = q + algebra.scaled(1 / x / x, barrier)
    if slopes:
        shift = algebra.scaled(-1 / hbar, algebra.full(parts.get(FIELD, 0 * x)))
        half = algebra.scaled(hbar / 2, adjoint(algebra.full(parts.get(COUPLING, 0 * x))))
        mixed = algebra.product(stiffness, shift) + half  # p s
        q = q + algebra.product(shift, mixed) + algebra.product(half, shift)
        mixed = 1j * mixed if parts.keys() & {FIELD, COUPLING} else mixed
        rows = [q, adjoint(mixed)], [mixed, stiffness - algebra.full(p)]
        q = xp.concatenate([xp.concatenate(row, axis=-1) for row in rows], axis=-2)
    return Coefficients(p * w, algebra.scaled(w, q), w)


def _inverse(matrices: Array) -> Array:
    return inverse_and_pivots(matrices)[0]

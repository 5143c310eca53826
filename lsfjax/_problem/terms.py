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

from .channels import hermitian_part, on_all
from .coefficients import Coefficients
from .coordinates import RADIAL_POWERS, Metric, metric
from .slope_terms import Blocks

FIELD, COUPLING = "vector_potential", "momentum_coupling"
_FEW_CHANNELS = 4  # Up to this many, a product of matrices is quicker when it is written out.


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

    def mean(self, value: Array) -> Array:
        """The real part of the mean over the channels."""
        return diagonal(value).mean(axis=-1) if np.ndim(value) > self.rank else value.real

    def adjoint(self, value: Array) -> Array:
        return adjoint(value) if self.channels else value.conj()

    def product(self, left: Array, right: Array) -> Array:
        """left^H right."""
        if not self.channels:
            return left.conj() * right
        if self.channels > _FEW_CHANNELS:
            return adjoint(left) @ right
        return sum(left[..., row, :, None].conj() * right[..., row, None, :] for row in range(self.channels))

    def contracted(self, tensor: Array, vector: Sequence[Array]) -> list[Array]:
        """A tensor of axes, or its diagonal, times one value an axis."""
        if tensor.ndim == self.rank + 1:
            return [self.scaled(tensor[..., i], one) for i, one in enumerate(vector)]
        return [sum(self.scaled(tensor[..., i, j], one) for j, one in enumerate(vector)) for i in range(len(vector))]

    def components(self, parts: dict[str, Any], name: str, indices: range) -> list[Array]:
        return [self.full(parts[component(name, i)]) for i in indices if component(name, i) in parts]


def on_several_axes(x: Array, parts: dict[str, Any], *, coordinates: str, channels: int) -> Form:
    """`parts` holds each of the problem's functions and numbers at every point."""
    xp, dims, hbar, mass = namespace(x, parts), x.shape[-1], parts["hbar"], parts["mass"]
    algebra, revolved = _Algebra(x.ndim - 1, channels), "m" in parts
    mass = mass[..., None] * np.ones(dims) if mass.ndim < x.ndim else mass
    unit = (hbar * hbar / 2).reshape(*hbar.shape, *[1] * (mass.ndim - hbar.ndim))
    p, compliance = unit / mass if mass.ndim == x.ndim else unit * inverse_and_pivots(mass)[0], mass / unit
    q, w = algebra.full(parts["potential"]), xp.ones(x.shape[:-1])

    def vectors(indices: range) -> tuple[list[Array], list[Array]]:
        """These components of -A / hbar and of hbar B^H / 2."""
        A, B = (algebra.components(parts, name, indices) for name in (FIELD, COUPLING))
        return [algebra.scaled(-1 / hbar, a) for a in A], [algebra.scaled(hbar / 2, algebra.adjoint(b)) for b in B]

    A, B = vectors(range(dims))
    if coordinates:
        g, stiffness = metric(coordinates, x, parts.get("coordinates"), revolved), p[..., 0]
        if g.radius is not None:
            field, coupling = vectors(range(dims, dims + 1))
            q = q + _of_revolution(algebra, stiffness, [algebra.full(parts["m"] / g.radius), *field], coupling)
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
    """The coefficients in the gauge that has no `common_shift`. With `slopes`, q is as in slope_terms.py."""
    algebra = _Algebra(x.ndim, channels)
    stiffness, w = _stiffness(algebra, parts), x ** RADIAL_POWERS.get(coordinates, 0)
    # The harmonic mean is close to the least entry, so a heavy channel's stiffness is no difference of large numbers.
    p = 1 / (1 / diagonal(stiffness)).mean(axis=-1) if stiffness.ndim > x.ndim else stiffness
    q = algebra.full(parts["potential"])
    if "ell" in parts:
        q = q + algebra.scaled(1 / x / x, _centrifugal(algebra, stiffness, parts["ell"], coordinates))
    if slopes:
        q = _with_slope_terms(algebra, q, p, algebra.full(stiffness), parts)
    elif COUPLING in parts:
        q = q - algebra.full((parts["hbar"] * parts[COUPLING] / 2) ** 2 / stiffness)
    return Coefficients(p * w, algebra.scaled(w, q), w)


def common_shift(x: Array, parts: dict[str, Any], *, channels: int) -> Array:
    """The real number in s that all channels share. On one axis it only turns the phase of the states."""
    algebra, shift = _Algebra(x.ndim, channels), 0 * x
    if FIELD in parts:
        shift = shift - algebra.mean(parts[FIELD]) / parts["hbar"]
    return shift + _shift_by_coupling(algebra, parts) if COUPLING in parts else shift


def _stiffness(algebra: _Algebra, parts: dict[str, Any]) -> Array:
    """hbar^2 / 2 mass. It is a matrix only if the mass differs between the channels."""
    unit, mass = parts["hbar"] * parts["hbar"] / 2, parts["mass"]
    if mass.ndim == algebra.rank:
        return unit / mass
    if mass.ndim == algebra.rank + 1:
        return algebra.scaled(unit, algebra.full(1 / mass))
    return algebra.scaled(unit, hermitian_part(inverse_and_pivots(mass)[0]))


def _centrifugal(algebra: _Algebra, stiffness: Array, ell: Array, coordinates: str) -> Array:
    """The coefficient of 1 / r^2. Between two channels it has the mean of their angular momenta squared."""
    squares = ell * (ell + (coordinates != "polar"))
    if ell.ndim == algebra.rank:
        return algebra.scaled(squares, algebra.full(stiffness))
    return (squares[..., :, None] + squares[..., None, :]) / 2 * algebra.full(stiffness)


def _shift_by_coupling(algebra: _Algebra, parts: dict[str, Any]) -> Array:
    """The mean of S over the channels."""
    return algebra.mean(algebra.product(algebra.full(parts[COUPLING]), algebra.full(parts["mass"]))) / parts["hbar"]


def _with_slope_terms(algebra: _Algebra, V: Array, p: Array, stiffness: Array, parts: dict[str, Any]) -> Array:
    """The form is (k + a)^H P (k + a) + (k + a)^H b + b^H (k + a) + V, where a is -A / hbar less the common shift."""
    hbar, a, b = parts["hbar"], 0 * stiffness, 0 * stiffness
    if not parts.keys() & {FIELD, COUPLING}:
        return Blocks(V, a, stiffness - algebra.full(p)).joined()
    if FIELD in parts:
        a = algebra.scaled(-1 / hbar, algebra.full(parts[FIELD]) - algebra.full(algebra.mean(parts[FIELD])))
    if COUPLING in parts:
        a = a - algebra.full(_shift_by_coupling(algebra, parts))
        b = algebra.scaled(hbar / 2, adjoint(algebra.full(parts[COUPLING])))
    flux = algebra.product(stiffness, a) + b
    V = V + hermitian_part(algebra.product(a, flux) + algebra.product(b, a))
    return Blocks(V, 1j * flux, stiffness - algebra.full(p)).joined()

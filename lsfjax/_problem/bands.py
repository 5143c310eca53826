"""The least energy that a plane wave of several channels can have at a point. A spin-orbit term moves it off k = 0."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import Array, adjoint, freeze, namespace, while_loop
from lsfjax._base.hermitian import diagonal, lowest_eigenvalue

from .channels import on_all
from .coefficients import Coefficients
from .slope_terms import Blocks, stiffness_of

_FIRST_LOOKS = np.linspace(-1, 1, 9)
_PARABOLAS, _NARROWING = 4, 6


def lowest_over_k(energy: Callable[[Array], Array], middle: Array, reach: Array) -> tuple[Array, Array]:
    """The best k within `reach` of the `middle`, and its energy. `energy` gets wavenumbers along a new first axis."""
    xp = namespace(middle, reach)

    def best(k: Array) -> tuple[Array, Array, Array]:
        values = energy(k)
        return xp.take_along_axis(k, values.argmin(axis=0)[None], 0)[0], values.min(axis=0), values

    def to_the_vertex(state: tuple) -> tuple:
        k, lowest, step, rounds = state
        left, right = energy(xp.stack([k - step, k + step]))
        bend = left + right - 2 * lowest
        move = xp.where(bend > 0, (left - right) / 2 / xp.where(bend > 0, bend, 1.0), xp.sign(left - right))
        trial = k + step * xp.clip(move, -_NARROWING / 2, _NARROWING / 2)
        value = energy(trial[None])[0]
        return xp.where(value < lowest, trial, k), xp.fmin(value, lowest), step / _NARROWING, rounds + 1

    k, lowest, _ = best(middle[None] + reach[None] * _FIRST_LOOKS.reshape(-1, *[1] * np.ndim(reach)))
    start = k, lowest, reach / len(_FIRST_LOOKS), 0
    return while_loop(lambda state: state[3] < _PARABOLAS, to_the_vertex, start)[:2]


def band_bottom(q: Array, stiffness: Array) -> Array:
    """On one axis, for a q as in slope_terms.py. It is stationary in k, so k needs no derivative."""
    values, linear = Blocks.of(q).values, _linear(Blocks.of(q).mixed)
    if not np.iscomplexobj(q):  # there is no term with one derivative
        return lowest_eigenvalue(values)
    k = _best_wavenumber(*freeze((values, linear, stiffness)))
    return _energy(values, linear, stiffness, k[None])[0]


def _linear(mixed: Array) -> Array:
    """The coefficient of k in the energy of a plane wave."""
    return 1j * (adjoint(mixed) - mixed)


def _energy(values: Array, linear: Array, stiffness: Array, k: Array) -> Array:
    """The lowest band, at wavenumbers that have further axes in front."""
    k, in_front = k[..., None, None], (None,) * (k.ndim + 2 - values.ndim)
    return lowest_eigenvalue(values[in_front] + k * (linear[in_front] + k * stiffness[in_front]))


def _best_wavenumber(values: Array, linear: Array, stiffness: Array) -> Array:
    """A spin-orbit term makes a valley on each side of k = 0, and the two may be all but equally deep."""
    xp, reach = namespace(values, linear, stiffness), _size(_in_units_of(stiffness, linear)) / 2
    if values.shape[-1] == 1:
        return -diagonal(linear)[..., 0] / diagonal(stiffness)[..., 0] / 2
    middles = xp.stack([-reach, reach]) / 2
    k, lowest = lowest_over_k(functools.partial(_energy, values, linear, stiffness), middles, abs(middles))
    return xp.where(lowest[0] <= lowest[1], k[0], k[1])


def per_stiffness(samples: Coefficients) -> Array:
    """The band bottom of q / P, which sets the power that states follow beside a pole."""
    stiffness, (values, mixed, _) = stiffness_of(samples), Blocks.of(samples.q)
    q = Blocks(_in_units_of(stiffness, values), _in_units_of(stiffness, mixed), 0 * stiffness).joined()
    return band_bottom(q, on_all(1 + 0 * samples.p, stiffness))


class Waves(NamedTuple):
    """Bounds on the plane waves of one energy. Their wavenumbers are at most `shift` + sqrt(`squared`) in size."""

    shift: Array
    squared: Array  # Where it is negative, every wave decays at least as fast as the root of its size says.

    @property
    def largest(self) -> Array:
        return self.shift + namespace(self).maximum(self.squared, 0.0) ** 0.5


def waves_at(samples: Coefficients, energies: Array) -> Waves:
    """In units of P the equation is (k + s)^2 = (E w - V) / P + s^2. `energies` have one more axis than the points."""
    stiffness, (values, mixed, _) = stiffness_of(samples), Blocks.of(samples.q)
    shift = _in_units_of(stiffness, _linear(mixed)) / 2 if np.iscomplexobj(mixed) else 0 * mixed
    rest, weight = _in_units_of(stiffness, values) - shift @ shift, _in_units_of(stiffness, on_all(samples.w, values))
    excess = rest[..., None, :, :] - energies[..., None, None] * weight[..., None, :, :]
    return Waves(_size(shift)[..., None], -lowest_eigenvalue(excess))


def _size(matrices: Array) -> Array:
    """A bound on the size of the eigenvalues."""
    return abs(matrices).sum(axis=-1).max(axis=-1)


def _in_units_of(stiffness: Array, matrices: Array) -> Array:
    """C^-1 matrices C^-H, where C is the Cholesky factor of the stiffness."""
    xp, index = namespace(stiffness, matrices), np.arange(stiffness.shape[-1])
    scale, index = diagonal(stiffness) ** -0.5, index.reshape(*[1] * (stiffness.ndim - 2), -1, 1)
    stiffness, matrices = (f * scale[..., :, None] * scale[..., None, :] for f in (stiffness, matrices))
    if xp is np and not np.any(np.nan_to_num(stiffness)[..., ~np.eye(index.size, dtype=bool)]):
        return matrices
    for row in range(index.size):
        pivot = stiffness[..., row : row + 1, row : row + 1].real
        multiples = xp.where(index > row, stiffness[..., row : row + 1] / pivot, (index == row) * (1 - pivot**-0.5))
        for _ in range(2):  # on the rows, and then on the columns
            stiffness, matrices = (adjoint(f - multiples * f[..., row : row + 1, :]) for f in (stiffness, matrices))
    return matrices

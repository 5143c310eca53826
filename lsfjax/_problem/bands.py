"""The plane waves of several channels at a point: their least energy, and their wavenumbers at a given one.

A spin-orbit term moves the least energy off k = 0. On one axis, q is the matrix of slope_terms.py.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import Array, adjoint, eps, freeze, namespace, while_loop
from lsfjax._base.hermitian import diagonal, inverse_and_pivots, lowest_eigenvalue

from .channels import hermitian_part, on_all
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
    k = _once_for_each_run(*freeze((values, linear, stiffness)))
    return _energy(values, linear, stiffness, k[None])[0]


def _linear(mixed: Array) -> Array:
    """The coefficient of k in the energy of a plane wave."""
    return 1j * (adjoint(mixed) - mixed)


def _energy(values: Array, linear: Array, stiffness: Array, k: Array) -> Array:
    """The lowest band, at wavenumbers that have further axes in front."""
    k, in_front = k[..., None, None], (None,) * (k.ndim + 2 - values.ndim)
    return lowest_eigenvalue(values[in_front] + k * (linear[in_front] + k * stiffness[in_front]))


def _once_for_each_run(*matrices: Array) -> Array:
    """`_best_wavenumber`. Neighbors whose matrices agree to half their digits, but for a constant, can share it."""
    if namespace(matrices) is not np:
        return _best_wavenumber(*matrices)
    shape, (values, linear, stiffness) = matrices[0].shape, (f.reshape(-1, *f.shape[-2:]) for f in matrices)
    is_new = np.arange(len(values)) == 0
    for f in (values - on_all(diagonal(values).min(axis=1), values), linear, stiffness):
        digits, exponents = np.frexp(np.hstack([f.real, f.imag]))
        for part in (np.round(digits / eps() ** 0.5), exponents):
            is_new[1:] |= (part[1:] != part[:-1]).any(axis=(1, 2))
    found = _best_wavenumber(values[is_new], linear[is_new], stiffness[is_new])
    return found[np.cumsum(is_new) - 1].reshape(shape[:-2])


def _best_wavenumber(values: Array, linear: Array, stiffness: Array) -> Array:
    """A spin-orbit term makes a valley on each side of k = 0, and the two may be all but equally deep."""
    xp, reach = namespace(values, linear, stiffness), _size(_in_units_of(stiffness, linear)) / 2
    if values.shape[-1] == 1:
        return -diagonal(linear)[..., 0] / diagonal(stiffness)[..., 0] / 2
    middles = xp.stack([-reach, reach]) / 2
    k, lowest = lowest_over_k(functools.partial(_energy, values, linear, stiffness), middles, abs(middles))
    return xp.where(lowest[0] <= lowest[1], k[0], k[1])


def _completed_square(samples: Coefficients) -> tuple[Array, Array]:
    """In units of P, a plane wave has the energy (k + s)^2 + rest. These are s and the rest."""
    stiffness, (values, mixed, _) = stiffness_of(samples), Blocks.of(samples.q)
    shift = _in_units_of(stiffness, _linear(mixed)) / 2 if np.iscomplexobj(mixed) else 0 * mixed
    return shift, _in_units_of(stiffness, values) - shift @ shift


def per_stiffness(samples: Coefficients) -> Array:
    """The least of q / P, which sets the power that states follow beside a pole."""
    return lowest_eigenvalue(hermitian_part(_completed_square(samples)[1]))


def least_energy(samples: Coefficients) -> Array:
    """What is left of q / w when the square is completed. Unlike the band bottom, it is a bound in any gauge."""
    values, mixed, _ = Blocks.of(samples.q)
    rest = values - adjoint(mixed) @ inverse_and_pivots(stiffness_of(samples))[0] @ mixed
    return lowest_eigenvalue(hermitian_part(rest)) / samples.w


def hidden_attraction(x: np.ndarray, samples: Coefficients) -> np.ndarray:
    """By parts, the Hermitian part of M is a potential: minus its slope. No plane wave feels that.

    This is its depth at rising points, by differences.
    """
    mixed, depths = Blocks.of(samples.q).mixed, np.zeros(len(x) + 1)
    steps = np.diff(hermitian_part(mixed), axis=0)
    changes = np.flatnonzero(_size(steps) > eps() ** 0.5 * _size(mixed[1:]))
    depths[1 + changes] = np.fmax(-lowest_eigenvalue(-steps[changes]), 0.0) / np.diff(x)[changes]
    return np.maximum(depths[1:], depths[:-1]) / samples.w


class Waves(NamedTuple):
    """Bounds on the plane waves of one energy. Their wavenumbers are at most `shift` + sqrt(`squared`) in size."""

    shift: Array
    squared: Array  # Where it is negative, every wave decays at least as fast as the root of its size says.

    @property
    def largest(self) -> Array:
        return self.shift + namespace(self).maximum(self.squared, 0.0) ** 0.5


def waves_at(samples: Coefficients, energies: Array) -> Waves:
    """`energies` have one more axis than the points."""
    (shift, rest), stiffness = _completed_square(samples), stiffness_of(samples)
    weight = _in_units_of(stiffness, on_all(samples.w, stiffness))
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

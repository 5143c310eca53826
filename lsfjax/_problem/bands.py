"""The least energy that a plane wave of several channels can have at a point. A spin-orbit term moves it off k = 0."""

from collections.abc import Callable

import numpy as np

from lsfjax._base.arrays import Array, adjoint, namespace, while_loop
from lsfjax._base.hermitian import diagonal, lowest_eigenvalue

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

    k, lowest, _ = best(middle + reach * _FIRST_LOOKS.reshape(-1, *[1] * np.ndim(reach)))
    start = k, lowest, reach / len(_FIRST_LOOKS), 0
    return while_loop(lambda state: state[3] < _PARABOLAS, to_the_vertex, start)[:2]


def band_bottom(p: Array, q: Array) -> Array:
    """For one axis, where q is a matrix over the channels' values and then their slopes."""
    xp, channels = namespace(p, q), q.shape[-1] // 2
    values, slopes = slice(channels), slice(channels, None)
    stiffness = q[..., slopes, slopes] + p[..., None, None] * np.eye(channels)
    linear = 1j * (adjoint(q[..., slopes, values]) - q[..., slopes, values])
    if not np.iscomplexobj(q):
        return lowest_eigenvalue(q[..., values, values])

    def energy(k: Array) -> Array:
        k = k[..., None, None]
        return lowest_eigenvalue(q[..., values, values] + k * linear + k * k * stiffness)

    middle = -diagonal(linear).sum(axis=-1) / 2 / diagonal(stiffness).sum(axis=-1)
    rest = linear + 2 * middle[..., None, None] * stiffness
    reach = abs(rest).sum(axis=-1).max(axis=-1) / 2 / xp.maximum(lowest_eigenvalue(stiffness), 0)
    return energy(middle[None])[0] if channels == 1 else lowest_over_k(energy, middle, reach)[1]

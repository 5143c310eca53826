"""What a function does between the points of a uniform mesh, as far as it matters to the states."""

from typing import NamedTuple

import numpy as np

from lsfjax._assemble.columns import acting, summed
from lsfjax._axes import sines
from lsfjax._axes.even import WINDOWS
from lsfjax._base.arrays import Array, namespace, squared
from lsfjax._base.hermitian import diagonal
from lsfjax._problem.channels import Symmetry
from lsfjax._problem.coefficients import at_each_entry

OVERSAMPLES = 1024
"""Evenly spaced samples of the box: no feature of a thousandth of its width slips between them."""

UNRESOLVED_DIP = 0.05  # A dip is unresolved if its depth times h^2 passes this. A resolved well has a tenth of it.


class Sampled(NamedTuple):
    """A function of x. Its `oversampled` samples may be left out where the mesh is that fine itself."""

    points: Array
    middles: Array
    oversampled: Array | None

    @property
    def channels(self) -> int:
        return self.points.shape[-1] if self.points.ndim > 1 else 0


class Residuals(NamedTuple):
    """What collocation misses of a term in the Hamiltonian, for each state, in the units of the matrix."""

    first_order: Array
    second_order: Array


def residuals(f: Sampled, columns: Array, N: Array, at_middles: Array, symmetry: Symmetry) -> Residuals:
    """`at_middles` is the function there as the states feel it: one value a point, or one column a state."""
    xp, size = namespace(f, columns), len(columns) + 1
    between = sines.to_midpoints(xp, N, size)
    state = between @ columns
    residual = acting(at_middles, state) - between @ acting(f.points, columns)
    first_order = summed(windows(N, np.arange(size) + 0.5) @ symmetry.product(state, residual), f.channels)
    return Residuals(xp.abs(first_order).max(axis=0), summed(squared(residual).sum(axis=0), f.channels) / N / N)


def unseen(f: Sampled, columns: Array, N: Array, symmetry: Symmetry) -> Array:
    """For each state, the part of the integral of f that both the points and the middles miss.

    A state's square has no waves shorter than the spacing. So its integral with f needs only the longer waves of f,
    and the points and middles together integrate those exactly. They differ from f where something lies between.
    """
    xp, size = namespace(f, columns), len(columns) + 1
    if f.oversampled is None:
        return summed(xp.zeros(columns.shape[1]), f.channels)
    waves = _cosine_coefficients(f.oversampled, 2 * size)
    smoothed = (sines.cosines(xp, N, size) @ waves.reshape(len(waves), -1)).reshape(-1, *waves.shape[1:])
    state = sines.to_midpoints(xp, N, size) @ columns
    at_points = windows(N, np.arange(1, size)) @ symmetry.product(columns, acting(smoothed[1::2] - f.points, columns))
    at_middles = windows(N, np.arange(size) + 0.5) @ symmetry.product(state, acting(smoothed[::2] - f.middles, state))
    return xp.abs(summed(at_points + at_middles, f.channels)).max(axis=0) / 2


def lowest_hidden_level(V: Sampled, N: Array) -> Array:
    """The lowest energy at which a narrow well between two points may bind a state that the mesh knows nothing of."""
    xp = namespace(V)
    if V.oversampled is None:
        return xp.asarray(np.inf)
    V = Sampled(
        *(
            diagonal(samples).min(axis=1) if V.channels else samples.real
            for samples in (V.points, V.middles, V.oversampled)
        )
    )
    assert V.oversampled is not None
    h, size = np.pi / N, len(V.points) + 1
    beside = xp.concatenate(
        [V.oversampled[:1], xp.where(np.arange(1, size) < N, V.points, V.oversampled[-1]), V.oversampled[-1:]]
    )
    cell = xp.asarray((np.arange(OVERSAMPLES) + 0.5) * N / OVERSAMPLES).astype(int)
    rim = xp.minimum(beside[:-1], beside[1:])[cell]
    depth = rim - V.oversampled
    binding = xp.minimum(depth, (depth * h) ** 2 / 4)  # that of a delta function, were the well a whole cell wide
    return xp.where(depth * h * h > UNRESOLVED_DIP, rim - binding, np.inf).min()


def windows(N: Array, j: np.ndarray) -> Array:
    return namespace(N).cos(np.pi / N * np.outer(np.arange(WINDOWS), j))


def _cosine_coefficients(oversampled: Array, count: int) -> Array:
    if np.iscomplexobj(oversampled):
        return _cosine_coefficients(oversampled.real, count) + 1j * _cosine_coefficients(oversampled.imag, count)
    xp = namespace(oversampled)
    waves = xp.fft.rfft(xp.concatenate([oversampled, oversampled[::-1]]), axis=0)[:count]
    return (waves * at_each_entry(np.exp(-0.5j * np.pi / OVERSAMPLES * np.arange(count)), waves)).real / OVERSAMPLES

"""The lowest eigenvalues of the paper's matrix in multiprecision, by refining float64 eigenvectors.

Each step computes the residual of the wanted subspace exactly and removes it with the float64 eigenvectors,
which gains some twelve digits for one product of an N x N and an N x levels matrix. Levels that float64 cannot
split need no care, since the whole subspace is refined and only its small matrix is diagonalized.
"""

from collections.abc import Sequence

import mpmath
import numpy as np
from flint import acb_mat, arb, arb_mat

from lsfjax._axes import sines
from lsfjax._base.errors import SolveError, Status

_WALL = 1e6  # times the top kinetic energy; float64 sees the potential no higher than this


def _kinetic_rows(N: int) -> list[list[arb]]:
    """`sines.kinetic` at flint's working precision."""
    band = [arb(2 * N * N + 1) / 6]
    band += [((-1) ** d / (2 * (arb(d) / (2 * N)).sin_pi() ** 2)).mid() for d in range(1, 2 * N - 1)]
    return [[band[abs(i - j)] - band[i + j] for j in range(1, N)] for i in range(1, N)]


def lowest(diagonal: Sequence[mpmath.mpf], count: int, digits: int) -> list[mpmath.mpf]:
    """The lowest eigenvalues of the kinetic matrix plus a `diagonal` that is nowhere negative.

    It works at the precision that `working_digits` has set.
    """
    N = len(diagonal) + 1
    diagonal = [min(value, mpmath.mpf(10) ** 250) for value in diagonal]
    heights = np.array([float(value) for value in diagonal])
    wall = _WALL * (N * N + np.sort(heights)[count - 1])
    share = (wall / np.maximum(heights, wall))[:, None]  # how much less a state enters the true wall
    values, vectors = np.linalg.eigh(sines.kinetic(np, N, N) + np.diag(np.minimum(heights, wall)))
    # The subspace ends at a wide gap, on which the speed of convergence depends.
    gaps = np.diff(values, append=np.inf)[count - 1 :]
    size = count + int(np.argmax(gaps >= 0.05 * np.max(gaps[:16], where=gaps[:16] < np.inf, initial=0)))
    rest, distances = share * vectors[:, size:], values[size:, None] - values[None, :size]

    rows = _kinetic_rows(N)
    for j, value in enumerate(diagonal):
        rows[j][j] += arb(value)
    H, V = arb_mat(rows).mid(), arb_mat((share * vectors[:, :size]).tolist())
    # An eigenvalue's error is the square of its vector's.
    for _ in range(10 + digits):
        HV, transposed = (H * V).mid(), V.transpose()
        small = (transposed * V).mid().solve((transposed * HV).mid(), algorithm="approx")
        residual = np.array([float(entry) for entry in (HV - V * small).entries()]).reshape(N - 1, size)
        step = rest @ (rest.T @ residual / distances) + (1 - share) * residual / np.maximum(heights, wall)[:, None]
        if np.abs(step * np.sqrt(N * N + heights)[:, None]).max() < 10.0 ** (-digits / 2 - 1):
            found = acb_mat(small.mid()).eig(algorithm="approx")
            return sorted(mpmath.mpf(value.real.mid()) for value in found)[:count]
        V = (V - arb_mat(step.tolist())).mid()
    raise SolveError(Status.INVALID_INPUT, "The refinement stalled, as the box is far too wide: pass a smaller L.")

"""(A - E M)^-1 at a level's own energy, from all the modes of a dense problem."""

from collections.abc import Callable

from lsfjax._base.arrays import Array, adjoint, namespace

TIE = 32
"""Levels that are within this many times their rounding of each other count as one."""


def dense_resolvent(matrix: Array, count: int, resolution: Array) -> Callable[[Array], Array]:
    """The resolvent at the lowest `count` levels of a Hermitian matrix.

    Modes that tie with a column's level are left out.
    """
    xp = namespace(matrix)
    values, modes = xp.linalg.eigh(matrix)
    gaps = values[:, None] - values[None, :count]
    tied = xp.abs(gaps) <= TIE * resolution
    gains = xp.where(tied, 0.0, 1 / xp.where(tied, 1.0, gaps))
    return lambda right: modes @ (gains * (adjoint(modes) @ right))

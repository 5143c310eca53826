"""(A - E M)^-1 at a level's own energy, from all the modes of a dense problem."""

from collections.abc import Callable

from lsfjax._base.arrays import Array, adjoint, namespace

TIE = 32
"""Levels that are within this many times their rounding of each other count as one."""


def by_modes(U: Array, a: Array, m: Array, values: Array, resolution: Array) -> Callable[[Array], Array]:
    """With U^H A U = diag(a) and U^H M U = diag(m). Modes that tie with a column's level are left out."""
    xp, gaps = namespace(U, values), a[:, None] - m[:, None] * values[None, :]
    tied = xp.abs(gaps) <= TIE * resolution * m[:, None]
    gains = xp.where(tied, 0.0, 1 / xp.where(tied, 1.0, gaps))
    return lambda right: U @ (gains * (adjoint(U) @ right))


def dense_resolvent(matrix: Array, count: int, resolution: Array) -> Callable[[Array], Array]:
    """At the lowest `count` levels of a plain symmetric matrix."""
    xp = namespace(matrix)
    values, vectors = xp.linalg.eigh(matrix)
    return by_modes(vectors, values, xp.ones_like(values), values[:count], resolution)

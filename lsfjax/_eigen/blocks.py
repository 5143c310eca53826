"""A v = E M v for complex symmetric matrices that are made of overlapping blocks, one an element."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from lsfjax._base.arrays import Array, namespace, record, static, traced

from . import banded
from .derivatives import Eigenpairs

_BESIDE = 16  # A shift keeps this many roundings away from its level.


class _Layout(NamedTuple):
    places: np.ndarray  # of each block's functions among the unknowns
    sources: np.ndarray  # for each unknown, the one or two of all blocks' functions that are it. One past them is none
    ranks: np.ndarray  # of the unknowns, in the order that makes the matrices banded
    side: int  # entries on each side of the diagonal, in that order


@functools.lru_cache(maxsize=64)
def _layout(blocks: int, size: int, shared: int, ring: bool) -> _Layout:
    """The unknowns are in the order of a `Chain`. In the band a ring is folded, so that its ends lie side by side."""
    inner, block = size - 2 * shared, np.arange(blocks)[:, None]
    left, right = (shared * joint + np.arange(shared) for joint in (block, (block + 1) % (blocks + (not ring))))
    places = np.hstack([left, right, shared * (blocks + 1) + inner * block + np.arange(inner)])
    along = np.append(np.repeat(np.arange(blocks + 1), shared), np.repeat(block + 0.5, inner))
    ranks = np.argsort(np.argsort(np.minimum(along, blocks - along) if ring else along, kind="stable"))
    order, counts = np.argsort(places.ravel(), kind="stable"), np.bincount(places.ravel(), minlength=len(ranks))
    last = np.cumsum(counts) - 1
    sources = np.stack([np.where(counts > skipped, order[last - skipped], places.size) for skipped in (0, 1)], axis=1)
    return _Layout(places, sources, ranks, int(np.ptp(ranks[places], axis=1).max()))


@record
class Blocks:
    """A block's first `shared` functions belong to its left neighbor too, and the next as many to its right one."""

    stiffness: Array
    mass: Array
    factors: Array  # on each block's functions: 0 at a hard wall, -1 where a ring is antiperiodic, and else 1
    shared: int = static()
    ring: bool = static()

    is_standard = False

    @property
    def _layout(self) -> _Layout:
        return _layout(*self.factors.shape, self.shared, self.ring)

    @property
    def rows(self) -> int:
        return len(self._layout.sources)

    def local(self, vectors: Array) -> Array:
        """The vectors with the axes (block, function, column)."""
        return self.factors[:, :, None] * vectors[self._layout.places]

    def _gathered(self, local: Array) -> Array:
        rows = (self.factors[:, :, None] * local).reshape(-1, local.shape[2])
        rows, sources = namespace(rows).concatenate([rows, 0 * rows[:1]]), self._layout.sources
        return rows[sources[:, 0]] + rows[sources[:, 1]]

    def apply(self, vectors: Array) -> tuple[Array, Array]:
        local = self.local(vectors)
        return self._gathered(self.stiffness @ local), self._gathered(self.mass @ local)

    def weighted(self, vectors: Array) -> Array:
        """M V."""
        return self._gathered(self.mass @ self.local(vectors))

    def terms(self, values: Array, vectors: Array) -> Array:
        """The sum of the sizes of all terms in v (A - E M) v, with the axes (block, column)."""
        local = abs(self.local(vectors))
        return (local * (abs(self.stiffness) @ local + abs(self.mass) @ local * abs(values))).sum(axis=1)

    def _band(self, blocks: Array) -> Array:
        places, side = self._layout.ranks[self._layout.places], self._layout.side
        index = (places[:, :, None] * 2 * side + places[:, None, :] + side).ravel()
        entries = (self.factors[:, :, None] * blocks * self.factors[:, None, :]).ravel()
        size = self.rows * (2 * side + 1)
        if traced(entries):
            return jnp.zeros(size, entries.dtype).at[index].add(entries).reshape(self.rows, -1)
        return (np.bincount(index, entries.real, size) + 1j * np.bincount(index, entries.imag, size)).reshape(
            self.rows, -1
        )

    def shifted(self, energies: Array) -> Callable[[Array], Array]:
        """(A - E M)^-1 on each column, with its own E."""
        xp, side = namespace(self, energies), self._layout.side
        A, M = self._band(self.stiffness), self._band(self.mass)
        sizes = abs(A[:, side]) + abs(energies).max() * abs(M[:, side])
        unused = sizes == 0
        scale = xp.where(unused, 1.0, sizes) ** -0.5
        both = scale[:, None] * xp.pad(scale, side)[np.arange(self.rows)[:, None] + np.arange(2 * side + 1)]
        A = A * both + unused[:, None] * (np.arange(2 * side + 1) == side)
        solve = banded.solver(A[None] - energies[:, None, None] * (M * both)[None])
        ranks = self._layout.ranks
        return lambda right: (solve(right[np.argsort(ranks)].T * scale) * scale).T[ranks]

    def dense_inverse(self, shift: Array) -> Array:
        """(A - shift M)^-1 M, whose eigenvalues are largest for the levels nearest to `shift`."""
        xp = namespace(self, shift)
        A, M = self.apply(xp.eye(self.rows))
        sizes = abs(xp.diagonal(A)) + abs(shift * xp.diagonal(M))
        scale = xp.where(sizes == 0, 1.0, sizes)[:, None] ** -0.5
        return scale * xp.linalg.solve(scale * (A - shift * M) * scale.T + xp.diag(1.0 * (sizes == 0)), scale * M)

    def resolvent(self, pairs: Eigenpairs) -> Callable[[Array], Array]:
        solve = self.shifted(pairs.values - _BESIDE * pairs.resolution)

        def refined(right: Array) -> Array:
            first = solve(right)
            A, M = self.apply(first)
            return first + solve(right - A + M * (pairs.values - _BESIDE * pairs.resolution))

        return refined

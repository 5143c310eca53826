"""Cyclic reduction of a chain whose links each couple a block of unknowns at their left end to one at their right.

Neighbors are merged in pairs, by eliminating the joint between them, until one link is left. That takes time in
proportion to the length of the chain, in a number of steps that grows only as its logarithm. Arrays have the axes
(system, link, ...), so that many energies are served at once.
"""

from typing import NamedTuple, Self

import numpy as np

from lsfjax._base.arrays import Array, adjoint, eps, namespace, while_loop

_UNROLLED = 4  # Blocks with up to this many rows are written out. Compiled code loops over more.


class _Merge(NamedTuple):
    inverse: Array  # of the block at each joint that is eliminated
    response: Array  # that joint's values are minus this times those at the merged link's two ends


class Reduction(NamedTuple):
    merges: list[_Merge]
    closure: Array  # from the unknowns at the chain's two ends to the values there
    inverse: Array  # of what is left for those unknowns
    negatives: Array  # the number of negative eigenvalues of each system, by Sylvester's law of inertia

    @classmethod
    def of(cls, links: Array, closure: Array) -> Self:
        """An unknown that `closure` does not use gets a row of the unit matrix."""
        xp, size, merges, negatives = namespace(links, closure), links.shape[-1] // 2, [], 0
        near, far = slice(size), slice(size, None)
        while links.shape[1] > 1:
            left, right, odd = _paired(links)
            inverse, count = _inverted(left[..., far, far] + right[..., near, near], left)
            coupling = xp.concatenate([left[..., far, near], right[..., near, far]], axis=-1)
            merges.append(_Merge(inverse, inverse @ coupling))
            apart = xp.where(np.arange(2 * size)[:, None] < size, left, right) * np.kron(
                np.eye(2), np.ones((size, size))
            )
            links = xp.concatenate([apart - adjoint(coupling) @ merges[-1].response, odd], axis=1)
            negatives = negatives + count.sum(axis=1)
        unused = xp.diag(1.0 * xp.all(closure == 0, axis=0))
        inverse, count = _inverted(adjoint(closure) @ links[:, 0] @ closure + unused, links[:, 0])
        return cls(merges, closure, inverse, negatives + count)

    def solve(self, loads: Array, at_ends: Array) -> tuple[Array, Array]:
        """The values at both ends of each link, and the unknowns at the chain's ends. All vectors are columns.

        A joint's load is the sum of its two links' `loads`. Those `at_ends` act on the unknowns there.
        """
        xp, size, own = namespace(self, loads), loads.shape[-2] // 2, []
        near, far = np.s_[..., :size, :], np.s_[..., size:, :]
        for merge in self.merges:
            left, right, odd = _paired(loads)
            load = left[far] + right[near]
            own.append(merge.inverse @ load)
            passed_on = xp.concatenate([left[near], right[far]], axis=-2) - adjoint(merge.response) @ load
            loads = xp.concatenate([passed_on, odd], axis=1)
        unknowns = self.inverse @ (adjoint(self.closure) @ loads[:, 0] + at_ends)

        values = (self.closure @ unknowns)[:, None]
        for merge, joints in zip(self.merges[::-1], own[::-1], strict=True):
            merged, odd = values[:, : joints.shape[1]], values[:, joints.shape[1] :]
            joints = joints - merge.response @ merged
            parted = xp.concatenate([merged[near], joints, joints, merged[far]], axis=-2)
            values = xp.concatenate([parted.reshape(len(values), -1, 2 * size, loads.shape[-1]), odd], axis=1)
        return values, unknowns


def _paired(links: Array) -> tuple[Array, Array, Array]:
    even = links.shape[1] // 2 * 2
    return links[:, :even:2], links[:, 1:even:2], links[:, even:]


class _Sweep(NamedTuple):
    matrices: Array
    negatives: Array
    row: Array


def _inverted(matrices: Array, like: Array) -> tuple[Array, Array]:
    """The inverses and the numbers of negative pivots, by Gauss and Jordan. It needs no LAPACK, so it batches.

    A pivot that is zero becomes one rounding of the matrices that these are `like`.
    """
    xp, size = namespace(matrices), matrices.shape[-1]
    tiny = eps() * abs(like).max(axis=(-2, -1), keepdims=True)

    def sweep(state: _Sweep) -> _Sweep:
        block, here = state.matrices, xp.arange(size) == state.row
        row, column = block[..., state.row, :][..., None, :], block[..., state.row][..., None]
        pivot = row[..., state.row][..., None]
        pivot = xp.where(pivot == 0, tiny, pivot)
        row = xp.where(here, 1.0, row) / pivot
        block = xp.where(here[:, None], row, xp.where(here, 0.0, block) - column * row)
        return _Sweep(block, state.negatives + (pivot[..., 0, 0].real < 0), state.row + 1)

    state = _Sweep(matrices, xp.zeros(matrices.shape[:-2], int), 0)
    if size > _UNROLLED:
        return while_loop(lambda state: state.row < size, sweep, state)[:2]
    for _ in range(size):
        state = sweep(state)
    return state[:2]

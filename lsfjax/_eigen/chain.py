"""A v = E M v for a chain of elements, each of which meets its neighbors in one unknown a channel.

Time and memory grow in proportion to the length of the chain. The native kernels take one channel on a CPU, and
`condensation.py` takes any number on any platform. `many_channels.py` is a quicker way to the lowest levels of many.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from lsfjax._base.arrays import Array, namespace, record
from lsfjax._native import Kernel, call, native_or

from .blocks import Blocks
from .condensation import counted_portably, eigenpairs_portably, solved_portably
from .generalized import Shift
from .many_channels import lowest_pairs

INNER = 15
"""The functions of an element that vanish at both its ends. The same number is in condensation.h."""

MOST_UNKNOWNS = 2**20
_ITERATION_COST = 4  # Iteration is quicker than normal modes up to channels^2 levels over this.
_MOST_ENTRIES = 2**28  # The vectors may have this many entries, which take two gigabytes.
_MOST_IN_BLOCKS = 2**26  # The elements' blocks may have this many entries. A solve holds several copies.


def most_elements(channels: int) -> int:
    return min(_MOST_IN_BLOCKS // ((INNER + 2) * channels) ** 2, MOST_UNKNOWNS // (INNER + 1) // channels)


def refuse_too_many(unknowns: int, levels: int) -> None:
    if unknowns * levels > _MOST_ENTRIES:
        raise ValueError(
            f"{levels} states of some {unknowns} unknowns each would take {8e-9 * unknowns * levels:.0f} GB. "
            f"Ask for {_MOST_ENTRIES // unknowns - 2} or fewer at a time, by a range of levels or a narrower window."
        )


@record
class Chain:
    """A vector holds the values at the joints, and then each element's inner functions, each for every channel in turn.

    A joint whose value is fixed keeps its place, cut off from the rest. So does the last joint of a ring.
    """

    stiffness: Array  # one block of A an element: its left joint, its right joint, and its inner functions
    mass: Array  # and of M
    free: Array  # 1 at an end whose value is unknown, else 0
    phase: Array | None  # on a ring, the last joint's value over the first one's. If it is complex, so are the vectors
    shift: Shift
    coupling: Array | None = None  # with channels, one block of their potential an element. `stiffness` then lacks it

    @property
    def channels(self) -> int:
        return 1 if self.coupling is None else self.coupling.shape[1] // (INNER + 2)

    @property
    def joints(self) -> int:
        return len(self.stiffness) + 1

    @property
    def rows(self) -> int:
        """The number of rows of one channel."""
        return self.joints + INNER * len(self.stiffness)

    @property
    def is_complex(self) -> bool:
        return self.phase is not None and np.iscomplexobj(self.phase)

    @property
    def closure(self) -> Array:
        """The matrix from the unknowns at the chain's two ends to the values there."""
        xp, (start, end) = namespace(self), self.free
        rows = [[start, 0.0], [0.0, end] if self.phase is None else [self.phase * start, 0.0]]
        return xp.kron(xp.asarray(rows), np.eye(self.channels))

    def local(self, vectors: Array, elements: Any = slice(None)) -> Array:
        """Coefficients with the axes (element, function, column). Each channel has columns of its own."""
        xp, last, vectors = namespace(self, vectors), self.joints - 1, vectors.reshape(self.rows, -1)
        start = self.free[0] * vectors[:1]
        end = self.free[1] * vectors[last : last + 1] if self.phase is None else self.phase * start
        joints = xp.concatenate([start, vectors[1:last], end])[:, None]
        parts = joints[:-1], joints[1:], vectors[self.joints :].reshape(last, INNER, -1)
        return xp.concatenate([part[elements] for part in parts], axis=1)

    def gather(self, local: Array) -> Array:
        """The adjoint of `local`."""
        xp, start, end = namespace(self, local), local[:1, 0], local[-1:, 1]
        if self.phase is not None:
            start, end = start + xp.conj(self.phase) * end, 0 * end
        inner = local[:, 2:].reshape(-1, local.shape[2])
        return xp.concatenate([self.free[0] * start, local[1:, 0] + local[:-1, 1], self.free[1] * end, inner])

    def apply(self, vectors: Array) -> tuple[Array, Array]:
        xp, local = namespace(self, vectors), self.local(vectors)
        row = xp.arange(self.rows)
        unused = (row == 0) * (1 - self.free[0]) + (row == self.joints - 1) * (1 - self.free[1] * (self.phase is None))
        force = self.stiffness @ local
        if self.coupling is not None:
            force = force + (self.coupling @ local.reshape(len(local), -1, vectors.shape[1])).reshape(local.shape)
        A = self.gather(force) + unused[:, None] * vectors.reshape(self.rows, -1)
        return A.reshape(vectors.shape), self.gather(self.mass @ local).reshape(vectors.shape)

    def weighted(self, vectors: Array) -> Array:
        """M V."""
        return self.gather(self.mass @ self.local(vectors)).reshape(vectors.shape)

    def dense(self) -> tuple[Array, Array]:
        return self.apply(namespace(self).eye(self.rows * self.channels))

    def blocks(self) -> Blocks:
        """The same matrices, for the solver that takes complex symmetric ones. A ring's phase must be 1 or -1."""
        xp, unit, count = namespace(self), np.eye(self.channels)[None] + 0j, len(self.stiffness)
        stiffness = xp.kron(self.stiffness, unit) + (0.0 if self.coupling is None else self.coupling)
        first, last = (
            np.outer(np.arange(count) == end, np.arange(INNER + 2) == side) for side, end in enumerate([0, count - 1])
        )
        factors = 1 + (self.free[0] - 1) * first + ((self.free[1] if self.phase is None else self.phase) - 1) * last
        factors = xp.repeat(factors, self.channels, axis=1)
        return Blocks(stiffness, xp.kron(self.mass, unit), factors, self.channels, self.phase is not None)

    def resolvent(self, values: Array, resolution: Array) -> Callable[[Array], Array]:
        return functools.partial(self._by_either_route, solved_natively, solved_portably, values, resolution)

    def eigenpairs(self, first: int, count: int) -> tuple[Array, Array]:
        """The levels from index `first` on, and their M-orthonormal vectors. NaN if there is no lowest level."""
        refuse_too_many(self.rows * self.channels**2, count)
        are_few = _ITERATION_COST * (first + count) <= self.channels**2
        if are_few and namespace(self) is np and (found := lowest_pairs(self, first + count)):
            return found[0][first:], found[1][:, first:]
        return self._by_either_route(eigenpairs_natively, eigenpairs_portably, first=first, count=count)

    def count_below(self, energies: Array) -> Array:
        """The number of levels below each energy, as a float."""
        return self._by_either_route(counted_natively, counted_portably, energies)

    def _by_either_route(self, native: Callable, portable: Callable, *arrays: Array, **settings: int) -> Any:
        if self.coupling is None:
            return native_or(native, portable, self, *arrays, **settings)
        return portable(self, *arrays, **settings)


def eigenpairs_natively(chain: Chain, *, first: int, count: int, **options: Any) -> tuple[Array, Array]:
    shapes = [(count,), (chain.rows, (1 + chain.is_complex) * count)]
    values, vectors = _call(Kernel.CHAIN_PAIRS, chain, [], shapes, first, **options)
    return values, _joined(chain, vectors)


def counted_natively(chain: Chain, energies: Array, **options: Any) -> Array:
    return _call(Kernel.CHAIN_COUNT, chain, [energies], [energies.shape], **options)[0]


def solved_natively(chain: Chain, values: Array, resolution: Array, right: Array, **options: Any) -> Array:
    """Solve just beside each level, which keeps down what rounding puts into a tied level that was not solved for."""
    parts = namespace(right).concatenate([right.real, right.imag], axis=1) if chain.is_complex else right
    solution = _call(Kernel.CHAIN_SOLVE, chain, [values - resolution, parts], [(parts.size,)], **options)[0]
    return _joined(chain, solution.reshape(parts.shape))


def _call(kernel: Kernel, chain: Chain, more: list[Array], shapes: list, first: int = 0, **options: Any) -> list[Array]:
    xp, phase = namespace(chain), 1.0 if chain.phase is None else chain.phase
    given = xp.asarray([*chain.shift, *chain.free, xp.real(phase), xp.imag(phase)], float)
    settings = chain.phase is not None, 1 + chain.is_complex, first
    return call(kernel, (chain.stiffness, chain.mass, given, *more), shapes, settings, **options)


def _joined(chain: Chain, parts: Array) -> Array:
    """The kernels keep the imaginary parts of all columns after their real parts."""
    count = parts.shape[1] // 2
    return parts[:, :count] + 1j * parts[:, count:] if chain.is_complex else parts

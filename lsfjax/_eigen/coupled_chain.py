"""A v = E M v for a chain of elements with several channels, in time and memory that are linear in its length.

Each element's inner functions are turned into normal modes once. At any energy they are then eliminated, and the
joints by cyclic reduction. The negative pivots count the levels below that energy, which brackets each level by its
index. Beside a mode's own level such an elimination loses digits, so it only serves to correct residuals.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import (
    Array,
    adjoint,
    eps,
    in_blocks,
    namespace,
    over_rows,
    real_product,
    record,
    scrambled,
    while_loop,
)
from lsfjax._base.hermitian import diagonal

from .chain import INNER, Chain, refuse_too_many
from .generalized import Floor, diagonalize_pair
from .reduction import Reduction
from .subspace import rayleigh_ritz

_MOST_ENTRIES = 2**26  # of the elements' blocks, of which a solve holds several copies
_WORK_ENTRIES = 2**21
_LADDER = 1.0137 * np.concatenate(
    [-(4.0 ** np.arange(20, -1, -1)), [0.0], 4.0 ** np.arange(-1, 30)]
)  # in steps of the floor
_ISOLATED = 1e-5  # of the gap to its neighbors: each correction then gains five digits of a level's vector
_MOST_SWEEPS, _CORRECTIONS = 160, 3
_SMALL = 1e-2  # a larger correction of a vector is only rounding, divided by a gap
_BESIDE = 64  # roundings, by which a shift keeps away from its level


def most_elements(channels: int) -> int:
    return _MOST_ENTRIES // ((INNER + 2) * channels) ** 2


@record
class CoupledChain:
    """A vector holds each unknown of `chain` for every channel in turn."""

    chain: Chain  # what all channels have alike
    potential: Array  # one block an element

    @property
    def channels(self) -> int:
        return self.potential.shape[1] // (INNER + 2)

    def apply(self, vectors: Array) -> tuple[Array, Array]:
        columns = vectors.reshape(self.chain.rows, -1)
        (A, M), local = self.chain.apply(columns), self.chain.local(columns)
        coupled = self.potential @ local.reshape(len(local), -1, vectors.shape[1])
        return (A + self.chain.gather(coupled.reshape(local.shape))).reshape(vectors.shape), M.reshape(vectors.shape)

    def count_below(self, energies: Array) -> Array:
        return _Modes.of(self).count_below(energies)

    def resolvent(self, values: Array, resolution: Array) -> Callable[[Array], Array]:
        shifted, energies = _Modes.of(self).at(values - resolution), values - resolution

        def solve(right: Array) -> Array:
            first = shifted.solve(right)
            A, M = self.apply(first)
            return first + shifted.solve(right - A + M * energies)

        return solve

    def eigenpairs(self, first: int, count: int) -> tuple[Array, Array]:
        """The levels from index `first` on, and their M-orthonormal vectors. NaN if there is no lowest level."""
        rows, floor = self.chain.rows * self.channels, self.chain.floor
        refuse_too_many(rows * self.channels, count)
        xp, modes = namespace(self), _Modes.of(self)
        indices = np.clip(np.arange(first - 1, first + count + 1), 0, rows - 2 * self.channels - 1)
        low, high = (end[1:-1] for end in _brackets(modes.count_below, indices, floor))
        shifted = modes.at(low - xp.maximum(high - low, _BESIDE * _grain(low, floor)))

        sizes = xp.sqrt(abs(self.chain.gather(diagonal(self.chain.mass)[:, :, None])))
        start = shifted.solve(xp.repeat(sizes, self.channels, axis=0) * scrambled(xp, rows, count))

        def corrected(state: _Ritz) -> _Ritz:
            """The first round is plain inverse iteration. Among levels that tie to rounding, only that is stable."""
            is_first = state.rounds == 0
            change = shifted.solve(xp.where(is_first, state.weighted, state.residuals))
            outside = change - state.vectors @ (adjoint(state.weighted) @ change)
            small = real_product(outside, self.apply(outside)[1]).sum(axis=0) < _SMALL**2
            return self._ritz(xp.where(is_first, change, state.vectors - small * outside), state.rounds + 1)

        found = while_loop(lambda state: state.rounds < _CORRECTIONS, corrected, self._ritz(start, 0))
        return xp.clip(found.values, low, high), found.vectors

    def _ritz(self, vectors: Array, rounds: Array) -> "_Ritz":
        vectors = vectors / abs(vectors).max(axis=0)
        A, M = self.apply(vectors)
        _, rotation = rayleigh_ritz(vectors, A, M, eps())
        vectors, A, M = vectors @ rotation, A @ rotation, M @ rotation
        values = real_product(vectors, A).sum(axis=0) / real_product(vectors, M).sum(axis=0)
        return _Ritz(values, vectors, M, A - M * values, rounds)


class _Ritz(NamedTuple):
    values: Array
    vectors: Array
    weighted: Array  # M V
    residuals: Array
    rounds: Array


class _Pair(NamedTuple):
    """The same part of A and of M."""

    A: Array
    M: Array

    def at(self, energies: Array) -> Array:
        """A - E M, with the energy as a new first axis."""
        return self.A - energies.reshape(-1, *[1] * self.A.ndim) * self.M


class _Modes(NamedTuple):
    """Arrays have the element as their first axis."""

    shapes: Array  # one column a mode
    inner: _Pair  # each mode with itself
    coupling: _Pair  # each mode with the joints
    joints: _Pair
    closure: Array

    @classmethod
    def of(cls, coupled: CoupledChain) -> "_Modes":
        xp, chain, unit = namespace(coupled), coupled.chain, np.eye(coupled.channels)
        A, M = (xp.kron(blocks, unit[None]) for blocks in (chain.stiffness, chain.mass))
        blocks = _Pair(A + coupled.potential, M.astype(coupled.potential.dtype))
        ends, inner = slice(2 * len(unit)), slice(2 * len(unit), None)
        diagonalize = functools.partial(diagonalize_pair, floor=chain.floor)
        shapes, a, m = over_rows(lambda pair: diagonalize(*pair), [f[:, inner, inner] for f in blocks], in_turn=True)
        start, end = chain.free
        closure = [[start, 0.0], [0.0, end] if chain.phase is None else [chain.phase * start, 0.0]]
        return cls(
            shapes,
            _Pair(a, m),
            _Pair(*(adjoint(shapes) @ f[:, inner, ends] for f in blocks)),
            _Pair(*(f[:, ends, ends] for f in blocks)),
            xp.kron(xp.asarray(closure), unit),
        )

    def _gaps(self, energies: Array) -> Array:
        gaps = self.inner.at(energies)
        return namespace(gaps).where(gaps == 0, eps(), gaps)

    def _links(self, energies: Array) -> Array:
        coupling = self.coupling.at(energies)
        return self.joints.at(energies) - adjoint(coupling) @ (coupling / self._gaps(energies)[..., None])

    def at(self, energies: Array) -> "_Shifted":
        links = in_blocks(
            self._links, energies, max(_WORK_ENTRIES // self.coupling.A.size, 1), namespace(self, energies)
        )
        return _Shifted(self, energies, self._gaps(energies), Reduction.of(links, self.closure))

    def count_below(self, energies: Array) -> Array:
        shifted = self.at(energies)
        return 1.0 * (shifted.reduction.negatives + (shifted.gaps < 0).sum(axis=(1, 2)))


class _Shifted(NamedTuple):
    """A - E M for several energies."""

    modes: _Modes
    energies: Array
    gaps: Array
    reduction: Reduction

    def solve(self, right: Array) -> Array:
        """Each column with its own energy."""
        xp, modes, E = namespace(self, right), self.modes, self.energies
        elements, size, count = len(modes.shapes), len(modes.closure) // 2, len(E)
        at_joints = right[: (elements + 1) * size].reshape(-1, size, count)
        gaps = xp.moveaxis(self.gaps, 0, -1)
        alone = adjoint(modes.shapes) @ right[(elements + 1) * size :].reshape(elements, -1, count) / gaps

        loads = xp.pad(at_joints[1:-1], ((1, 0), (0, size), (0, 0)))
        loads = loads - adjoint(modes.coupling.A) @ alone + adjoint(modes.coupling.M) @ alone * E
        at_ends = xp.concatenate([at_joints[0], at_joints[-1]])
        found = self.reduction.solve(*(xp.moveaxis(part, -1, 0)[..., None] for part in (loads, at_ends)))
        values, unknowns = (xp.moveaxis(part[..., 0], 0, -1) for part in found)

        inner = modes.shapes @ (alone - (modes.coupling.A @ values - modes.coupling.M @ values * E) / gaps)
        parts = unknowns[:size], values[1:, :size], unknowns[size:], inner
        return xp.concatenate([part.reshape(-1, count) for part in parts])


class _Brackets(NamedTuple):
    low: Array
    high: Array
    sweeps: Array


def _grain(energies: Array, floor: Floor) -> Array:
    return eps() * (abs(energies) + abs(energies - floor.shift) + floor.step / 8)


def _brackets(count_below: Callable[[Array], Array], indices: np.ndarray, floor: Floor) -> tuple[Array, Array]:
    """Around the levels with these indices. Every count narrows every bracket that it falls into."""
    xp = namespace(floor)

    def narrowed(state: _Brackets, probes: Array) -> _Brackets:
        above = count_below(probes)[None, :] > indices[:, None]
        xp = namespace(state, above)
        high = xp.minimum(state.high, xp.where(above & (probes > state.low[:, None]), probes, np.inf).min(axis=1))
        low = xp.maximum(state.low, xp.where(~above & (probes < high[:, None]), probes, -np.inf).max(axis=1))
        return _Brackets(low, high, state.sweeps + 1)

    def unfinished(state: _Brackets) -> Array:
        xp, (low, high, sweeps) = namespace(state), state
        gaps = xp.where(np.diff(indices) == 0, np.inf, low[1:] - high[:-1])
        enough = xp.maximum(_ISOLATED * xp.minimum(gaps[1:], gaps[:-1]), 4 * _grain(low[1:-1], floor))
        return (sweeps < _MOST_SWEEPS) & xp.any((high - low)[1:-1] > enough) & xp.all(xp.isfinite(high - low))

    def sweep(state: _Brackets) -> _Brackets:
        """Levels that share a bracket part it evenly."""
        xp, shared = namespace(state), state.low[:, None] == state.low[None, :]
        share = xp.tril(shared).sum(axis=1) / (1 + shared.sum(axis=1))
        return narrowed(state, state.low + share * (state.high - state.low))

    everything = _Brackets(xp.full(len(indices), -np.inf), xp.full(len(indices), np.inf), 0)
    return while_loop(unfinished, sweep, narrowed(everything, floor.shift + floor.step * _LADDER))[:2]

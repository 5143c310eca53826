"""The levels of a `Chain` by static condensation, on any platform and for any number of channels.

Each element's inner functions are turned into normal modes once. At any energy they are then eliminated, and the
joints by cyclic reduction. The negative pivots count the levels below that energy, which brackets each level by its
index. Beside a mode's own level such an elimination loses digits, so it only serves to correct residuals.

On a ring that is the rule, since a double level is also a level of the cell between hard walls. An energy at a
distance d from it then sees rounding errors of eps / d. So shifts keep as far from the levels as they can afford to.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lsfjax._base.arrays import (
    Array,
    adjoint,
    eps,
    in_blocks,
    namespace,
    over_rows,
    real_dtype,
    real_product,
    scrambled,
    while_loop,
)
from lsfjax._base.hermitian import diagonal
from lsfjax._programs import staged

from .generalized import Shift, diagonalize_pair
from .reduction import Reduction
from .resolvent import TIE
from .subspace import rayleigh_ritz

if TYPE_CHECKING:
    from .chain import Chain

_WORK_ENTRIES = 2**21
_LADDER = 1.0137 * np.concatenate(
    [-(4.0 ** np.arange(20, -1, -1)), [0.0], 4.0 ** np.arange(-1, 30)]
)  # The first counts are taken at these multiples of the shift's step.
_COINCIDENT = 1e-2  # Two energies within this share of the safe distance count as one.
_GAIN = 1e-3  # The shift of a linear solve may be off by this share of the gap to the next level.
# A bracket narrows to this share of the gap to the other levels. Each correction then gains five digits.
_ISOLATED = 1e-5
_MOST_SWEEPS, _CORRECTIONS = 160, 3
_SMALL = 1e-2  # A larger correction of a vector is only rounding, divided by a gap.
_BESIDE = 64  # A shift keeps this many roundings away from its level.


@staged
def counted_portably(chain: "Chain", energies: Array) -> Array:
    return Modes.of(chain).count_below(energies)


@staged
def solved_portably(chain: "Chain", values: Array, resolution: Array, right: Array) -> Array:
    xp, energies = namespace(chain, values), values - resolution
    away, gaps = safe_distance(values, chain.shift), abs(values[:, None] - values)
    tied = gaps <= TIE * resolution + (chain.phase is not None) * _COINCIDENT * away
    shifted = Modes.of(chain).at(energies - xp.minimum(away, _GAIN * xp.where(tied, np.inf, gaps).min(axis=0)))

    def corrected(state: tuple[Array, Array]) -> tuple[Array, Array]:
        A, M = chain.apply(state[0])
        return state[0] + shifted.solve(right - A + M * energies), state[1] + 1

    return while_loop(lambda state: state[1] <= _CORRECTIONS, corrected, (xp.zeros_like(right), 0))[0]


@staged
def eigenpairs_portably(chain: "Chain", *, first: int, count: int) -> tuple[Array, Array]:
    if chain.phase is None:
        return _eigenpairs(chain, first, count)
    # With their neighbors, the wanted levels include both partners of each double one.
    start, stop = max(first - chain.channels, 0), first + count + chain.channels
    values, vectors = _eigenpairs(chain, start, max(min(stop, _levels_in(chain)), first + count) - start)
    return values[first - start :][:count], vectors[:, first - start :][:, :count]


def _levels_in(chain: "Chain") -> int:
    return (chain.rows - 2) * chain.channels


def _eigenpairs(chain: "Chain", first: int, count: int) -> tuple[Array, Array]:
    xp, modes, rows = namespace(chain), Modes.of(chain), chain.rows * chain.channels
    indices = np.clip(np.arange(first - 1, first + count + 1), 0, _levels_in(chain) - 1)
    brackets = _brackets(modes.count_below, indices, chain.shift)
    low, high, room = brackets.low[1:-1], brackets.high[1:-1], _room(brackets, indices)
    distance = xp.maximum(xp.maximum(high - low, room), _BESIDE * grain(low, chain.shift))
    shifted = modes.at(low - distance)

    sizes = xp.sqrt(abs(chain.gather(diagonal(chain.mass)[:, :, None])))
    start = shifted.solve(xp.repeat(sizes, chain.channels, axis=0) * scrambled(xp, rows, count))
    # A random vector may hold very little of its own level. One step more keeps each column beside its shift.
    start = shifted.solve(chain.apply(start / abs(start).max(axis=0))[1])

    def corrected(state: _Ritz) -> _Ritz:
        """The first round is plain inverse iteration. Among levels that tie to rounding, only that is stable."""
        is_first = state.rounds == 0
        change = shifted.solve(xp.where(is_first, state.weighted, state.residuals))
        outside = change - state.vectors @ (adjoint(state.weighted) @ change)
        small = real_product(outside, chain.apply(outside)[1]).sum(axis=0) < _SMALL**2
        return _ritz(chain, xp.where(is_first, change, state.vectors - small * outside), state.rounds + 1)

    found = while_loop(lambda state: state.rounds < _CORRECTIONS, corrected, _ritz(chain, start, 0))
    return xp.clip(found.values, low - distance, high + distance), found.vectors


def _ritz(chain: "Chain", vectors: Array, rounds: Array) -> "_Ritz":
    vectors = vectors / abs(vectors).max(axis=0)
    A, M = chain.apply(vectors)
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


class Pair(NamedTuple):
    """The same part of A and of M. M is None where A is shifted already, to the one energy that is wanted."""

    A: Array
    M: Array

    def at(self, energies: Array) -> Array:
        """A - E M, with the energy as a new first axis."""
        return self.A[None] if self.M is None else self.A - energies.reshape(-1, *[1] * self.A.ndim) * self.M


class Modes(NamedTuple):
    """Arrays have the element as their first axis."""

    shapes: Array  # one column a mode
    inner: Pair  # each mode with itself
    coupling: Pair  # each mode with the joints
    joints: Pair
    closure: Array
    shift: Shift

    @classmethod
    def of(cls, chain: "Chain") -> "Modes":
        xp, unit = namespace(chain), np.eye(chain.channels)
        A, M = (xp.kron(blocks, unit[None]) for blocks in (chain.stiffness, chain.mass))
        blocks = Pair(A, M) if chain.coupling is None else Pair(A + chain.coupling, M.astype(chain.coupling.dtype))
        ends, inner = slice(2 * len(unit)), slice(2 * len(unit), None)
        diagonalize = functools.partial(diagonalize_pair, guess=chain.shift)
        shapes, a, m = over_rows(lambda pair: diagonalize(*pair), [f[:, inner, inner] for f in blocks], in_turn=True)
        return cls(
            shapes,
            Pair(a, m),
            Pair(*(adjoint(shapes) @ f[:, inner, ends] for f in blocks)),
            Pair(*(f[:, ends, ends] for f in blocks)),
            chain.closure,
            chain.shift,
        )

    def _gaps(self, energies: Array) -> Array:
        gaps = self.inner.at(energies)
        return namespace(gaps).where(gaps == 0, eps(), gaps)

    def _links(self, energies: Array) -> Array:
        coupling = self.coupling.at(energies)
        return self.joints.at(energies) - adjoint(coupling) @ (coupling / self._gaps(energies)[..., None])

    def at(self, energies: Array) -> "Shifted":
        links = in_blocks(
            self._links, energies, max(_WORK_ENTRIES // self.coupling.A.size, 1), namespace(self, energies)
        )
        return Shifted(self, energies, self._gaps(energies), Reduction.of(links, self.closure))

    def count_below(self, energies: Array) -> Array:
        """An energy that all but meets a mode steps aside, since rounding would swamp the pivots there."""
        away = safe_distance(energies, self.shift)
        meets_a_mode = (abs(self.inner.at(energies)) < _COINCIDENT * away[:, None, None] * self.inner.M).any(
            axis=(1, 2)
        )
        return self.at(energies - meets_a_mode * away).levels_below


class Shifted(NamedTuple):
    """A - E M for several energies."""

    modes: Modes
    energies: Array
    gaps: Array
    reduction: Reduction

    @property
    def levels_below(self) -> Array:
        return 1.0 * (self.reduction.negatives + (self.gaps < 0).sum(axis=(1, 2)))

    def solve(self, right: Array) -> Array:
        """Solve each column with its own energy, or all with the same one."""
        xp, modes, E = namespace(self, right), self.modes, self.energies
        elements, size, count = len(modes.shapes), len(modes.closure) // 2, right.shape[1]
        at_joints = right[: (elements + 1) * size].reshape(-1, size, count)
        gaps = xp.moveaxis(self.gaps, 0, -1)
        alone = adjoint(modes.shapes) @ right[(elements + 1) * size :].reshape(elements, -1, count) / gaps

        loads = xp.pad(at_joints[1:-1], ((1, 0), (0, size), (0, 0)))
        loads = loads - adjoint(modes.coupling.A) @ alone
        loads = loads if modes.coupling.M is None else loads + adjoint(modes.coupling.M) @ alone * E
        at_ends = xp.concatenate([at_joints[0], at_joints[-1]])
        by_energy = (xp.moveaxis(part.reshape(*part.shape[:-1], len(E), -1), -2, 0) for part in (loads, at_ends))
        found = (xp.moveaxis(part, 0, -2) for part in self.reduction.solve(*by_energy))
        values, unknowns = (part.reshape(*part.shape[:-2], count) for part in found)

        force = modes.coupling.A @ values - (0.0 if modes.coupling.M is None else modes.coupling.M @ values * E)
        inner = modes.shapes @ (alone - force / gaps)
        parts = unknowns[:size], values[1:, :size], unknowns[size:], inner
        return xp.concatenate([part.reshape(-1, count) for part in parts])


class _Brackets(NamedTuple):
    low: Array
    high: Array
    sweeps: Array


def safe_distance(energies: Array, shift: Shift) -> Array:
    """The d that is as large as the rounding errors eps / d."""
    return eps() ** 0.5 * (abs(energies - shift.energy) + shift.step)


def grain(energies: Array, shift: Shift) -> Array:
    return eps() * (abs(energies) + abs(energies - shift.energy) + shift.step / 8)


def _room(brackets: _Brackets, indices: np.ndarray) -> Array:
    """How far a shift may lie from each level but the first and the last, which are not solved for."""
    xp, (low, high, _) = namespace(brackets), brackets
    below = low[1:-1] - high[0] if indices[0] < indices[1] else np.inf
    above = low[-1] - high[1:-1] if indices[-2] < indices[-1] else np.inf
    return _ISOLATED * xp.minimum(xp.minimum(below, above), (low[-1] - high[0]) / len(indices))


def _brackets(count_below: Callable[[Array], Array], indices: np.ndarray, shift: Shift) -> _Brackets:
    """Brackets around the levels with these indices. Every count narrows every bracket that it falls into."""
    xp = namespace(shift)

    def narrowed(state: _Brackets, probes: Array) -> _Brackets:
        above = count_below(probes)[None, :] > indices[:, None]
        xp = namespace(state, above)
        high = xp.minimum(state.high, xp.where(above & (probes > state.low[:, None]), probes, np.inf).min(axis=1))
        low = xp.maximum(state.low, xp.where(~above & (probes < high[:, None]), probes, -np.inf).max(axis=1))
        return _Brackets(low, high, state.sweeps + 1)

    def too_wide(state: _Brackets) -> Array:
        xp = namespace(state)
        enough = xp.maximum(xp.pad(_room(state, indices), 1, mode="edge"), 4 * grain(state.low, shift))
        return state.high - state.low > enough

    def unfinished(state: _Brackets) -> Array:
        is_bracketed = namespace(state).isfinite(state.high - state.low).all()
        return (state.sweeps < _MOST_SWEEPS) & too_wide(state)[1:-1].any() & is_bracketed

    def sweep(state: _Brackets) -> _Brackets:
        """Levels that share a bracket part it evenly. A narrow one rests: very near a level, a count may be off."""
        xp, shared = namespace(state), state.low[:, None] == state.low[None, :]
        share = too_wide(state) * xp.tril(shared).sum(axis=1) / (1 + shared.sum(axis=1))
        return narrowed(state, state.low + share * (state.high - state.low))

    everything = _Brackets(xp.full(len(indices), -np.inf), xp.full(len(indices), np.inf), 0)
    return while_loop(unfinished, sweep, narrowed(everything, shift.energy + shift.step * _LADDER.astype(real_dtype())))

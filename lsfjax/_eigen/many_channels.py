"""The lowest levels of a known `Chain` with many channels, by Davidson's method with shifts and inverses.

An element's normal modes serve every energy, but cost some fifteen times as much as its factor at one energy. So a few
such factors are made instead, each beside the lowest levels that have yet to converge. Each factor turns residuals into
corrections, and the levels are the Ritz values of all corrections so far. A last factor counts the levels below an
energy beside the highest, by Sylvester's law of inertia, which proves that none is missing.
"""

from typing import TYPE_CHECKING

import jax
import numpy as np
from scipy.linalg import get_lapack_funcs

from lsfjax._base.arrays import Array, adjoint, eps, real_product, scrambled
from lsfjax._base.hermitian import diagonal
from lsfjax._base.turns import long_work, without_threads_in_blas

from .condensation import Modes, Pair, Shifted, grain, safe_distance
from .subspace import whitening

if TYPE_CHECKING:
    from .chain import Chain

_SPARE = 4  # This many Ritz vectors beyond the wanted ones are improved too.
_WINDOW = 12  # So many vectors are corrected in one step.
_STEPS_A_FACTOR = 7  # A factor costs about as much as this many steps.
_MOST_STEPS = 20  # for each level
_PATIENCE = (
    2 * _STEPS_A_FACTOR
)  # Once a level has stood still for so many steps, rounding is taken to be what holds it back.
_ROUNDINGS = 16  # A Ritz value may be off by this many.
_MOST_LOWERINGS = 12
_OFF_THE_LEVELS = 0.381966  # A shift lies at this share of a gap, which no symmetry of the spectrum favors.


def lowest_pairs(chain: "Chain", count: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The values and their M-orthonormal vectors, or None if rounding or a lack of room prevents it."""
    has_room = 4 * (count + _WINDOW) <= chain.rows * chain.channels
    if not (has_room and all(np.isfinite(part).all() for part in jax.tree.leaves(chain))):
        return None
    with without_threads_in_blas(), long_work(chain.rows * chain.channels**2):
        return _Search(chain, count).result()


def _factored(chain: "Chain", energy: float, shapes: np.ndarray) -> Shifted:
    """A - E M. Its "modes" are any inner functions in which it is diagonal at this one energy. They fill `shapes`."""
    assert chain.coupling is not None
    size, functions, each, parts = chain.channels, chain.stiffness.shape[1], np.arange(chain.channels), []
    ends, inner = slice(2 * size), slice(2 * size, None)
    for coupling, alone, own_shapes in zip(chain.coupling, chain.stiffness - energy * chain.mass, shapes, strict=True):
        block = coupling.copy()
        block.reshape(functions, size, functions, size)[:, each, :, each] += alone
        pivots = _diagonalize(block[inner, inner], size, own_shapes)
        parts.append((pivots, adjoint(own_shapes) @ block[inner, ends], block[ends, ends]))
    own, with_joints, joints = (Pair(part, None) for part in map(np.stack, zip(*parts, strict=True)))
    return Modes(shapes, own, with_joints, joints, chain.closure, chain.shift).at(np.zeros(1))


def _diagonalize(block: np.ndarray, channels: int, shapes: np.ndarray) -> np.ndarray:
    """Fill `shapes` with a W for which W^H block W is diagonal, and return that diagonal.

    The polynomials of high degree have so much kinetic energy that their part has a Cholesky factor. Only what is left
    of the others needs its eigenvectors.
    """
    cholesky, inverse = get_lapack_funcs(("potrf", "trtri"), [block])
    block, shapes, split = block[::-1, ::-1], shapes[::-1], len(block)
    # LAPACK reads by columns. So it gets the transpose, and its lower factor is the transpose of the upper one.
    factor, failed_at = cholesky(block.T, lower=True)
    while failed_at:  # the rows just before a failure may be nearly singular
        split = max(failed_at - 1 - channels, 0)
        factor, failed_at = cholesky(block[:split, :split].T, lower=True) if split else (block[:0, :0], 0)
    first = inverse(factor, lower=True, overwrite_c=True)[0].T if split else factor
    coupling = adjoint(first) @ block[:split, split:]
    rest = block[split:, split:] - adjoint(coupling) @ coupling
    scale = 1 / np.sqrt(abs(diagonal(block[split:, split:])) + abs(rest).max(axis=1, initial=0))
    pivots, vectors = np.linalg.eigh(rest * scale * scale[:, None])
    vectors = scale[:, None] * vectors
    shapes[:split, :split], shapes[:split, split:] = first, -first @ (coupling @ vectors)
    shapes[split:, :split], shapes[split:, split:] = 0, vectors
    return np.concatenate([np.ones(split), pivots])


class _Subspace:
    """M-orthonormal vectors V, with A V and M V, and the Ritz values and rotation of V^H A V."""

    def __init__(self, chain: "Chain") -> None:
        self.chain, self._drawn = chain, 0
        self.V = self.AV = self.MV = np.zeros((chain.rows * chain.channels, 0))
        self._projected = self.rotation = np.zeros((0, 0))
        self.values = np.zeros(0)

    def add(self, new: np.ndarray) -> None:
        """Directions that are only rounding are dropped."""
        for least in (eps() ** 0.75, eps() ** 0.25):
            new = new - self.V @ (adjoint(self.MV) @ new)
            gram = adjoint(new) @ self.chain.weighted(new)
            scale = 1 / np.sqrt(np.where(diagonal(gram) > 0, diagonal(gram), 1.0))
            rotation, lengths = whitening(gram * scale * scale[:, None], least)
            new = new @ (scale[:, None] * rotation)[:, lengths > least]
        A, M = self.chain.apply(new)
        self.V, self.AV, self.MV = (np.hstack(pair) for pair in ((self.V, new), (self.AV, A), (self.MV, M)))
        self._projected = np.hstack([np.pad(self._projected, ((0, new.shape[1]), (0, 0))), adjoint(self.V) @ A])
        self.values, self.rotation = np.linalg.eigh(self._projected, UPLO="U")

    def add_random(self, count: int, shifted: Shifted) -> None:
        """Vectors that hold mostly the levels near the shift."""
        chain, self._drawn = self.chain, self._drawn + count
        sizes = np.repeat(np.sqrt(abs(chain.gather(diagonal(chain.mass)[:, :, None]))), chain.channels, axis=0)
        start = shifted.solve(sizes * scrambled(np, self._drawn, len(sizes))[-count:].T)
        self.add(shifted.solve(chain.weighted(start / abs(start).max(axis=0))))

    def keep(self, count: int) -> None:
        """Only the lowest Ritz vectors."""
        self.V, self.AV, self.MV = (part @ self.rotation[:, :count] for part in (self.V, self.AV, self.MV))
        self._projected = adjoint(self.V) @ self.AV
        self.values, self.rotation = np.linalg.eigh(self._projected, UPLO="U")

    def corrections(self, columns: slice, held: int, shifted: Shifted) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For some Ritz vectors, the corrections outside the lowest `held`, with their lengths and their energies."""
        own, lowest = self.rotation[:, columns], self.rotation[:, :held]
        residuals = self.AV @ own - self.MV @ (own * self.values[columns])
        new = shifted.solve(residuals)
        new = new - self.V @ (lowest @ (adjoint(lowest) @ (adjoint(self.MV) @ new)))
        squares, gains = (abs(real_product(new, other).sum(axis=0)) for other in (self.chain.weighted(new), residuals))
        return new, np.sqrt(squares), gains


class _Search:
    def __init__(self, chain: "Chain", count: int) -> None:
        self.chain, self.count, self.space = chain, count, _Subspace(chain)
        self.accuracy = eps() ** 0.75  # of the vectors
        assert chain.coupling is not None
        self._shapes = np.empty_like(chain.coupling[:, 2 * chain.channels :, 2 * chain.channels :])
        self._shift_to(chain.shift.energy)

    def _shift_to(self, energy: float) -> None:
        self.energy, self.shifted, self._steps = energy, _factored(self.chain, energy, self._shapes), 0

    def _beside(self, level: Array) -> Array:
        """How near a shift may come. On a ring a double level is also one of the cell between hard walls."""
        shift = self.chain.shift
        return 4 * _ROUNDINGS * grain(level, shift) if self.chain.phase is None else safe_distance(level, shift)

    def result(self) -> tuple[np.ndarray, np.ndarray] | None:
        for lowering in range(_MOST_LOWERINGS):
            if self.shifted.levels_below[0]:
                self._shift_to(self.energy - 4**lowering * self.chain.shift.step)
        if self.shifted.levels_below[0]:
            return None
        missing = self.count + _SPARE
        for _ in range(_PATIENCE):
            self.space.add_random(missing, self.shifted)
            if len(self.space.values) <= self.count or not self._converge():
                return None
            # The count is taken just below the highest level, since any number of others may tie with that.
            values = self.space.values[: self.count]
            gap, beside = values[-1] - values[-2:][0], self._beside(values[-1])
            self._shift_to(
                values[-1] - max(min(_OFF_THE_LEVELS * gap, safe_distance(values[-1], self.chain.shift)), 2 * beside)
            )
            missing = min(int(self.shifted.levels_below[0]) - int(np.sum(values < self.energy + beside)), self.count)
            if missing <= 0:
                return values, self.space.V @ self.space.rotation[:, : self.count]
        return None

    def _converged_among(self, columns: slice) -> tuple[int, np.ndarray]:
        """How many of these vectors have converged, from the first on, and the corrections of those that have not.

        A correction understates the error along a level that lies nearer to its own level than to the shift. And no
        vector is surer than the rounding of its level over the gap.
        """
        held = min(self.count + _SPARE, len(self.space.values))
        corrections, lengths, gains = self.space.corrections(columns, held, self.shifted)
        values, top = self.space.values[columns], self.space.values[held - 1]
        rounding = grain(values, self.chain.shift)
        gaps = np.maximum(top - values, 0) + rounding
        errors = lengths * np.clip((top - self.energy) / gaps, 1, eps() ** -0.125)
        is_done = errors < self.accuracy + (gains < rounding) * _ROUNDINGS * rounding / gaps
        return int(np.cumprod(is_done).sum()), corrections[:, ~is_done]

    def _converge(self) -> bool:
        """Improve the vectors from the lowest up. Where rounding is larger than the accuracy, that is relaxed."""
        waited, size, settled = 0, self.count + _SPARE, np.zeros(0)
        for _ in range(_MOST_STEPS * size):
            values = self.space.values
            # A level that comes to light below others moves them up by one place.
            moves = abs(values[: len(settled)] - settled) - _ROUNDINGS * eps() * abs(values).max()
            done = int(np.cumprod(moves < self._beside(settled)).sum())
            more, corrections = self._converged_among(slice(done, min(done + _WINDOW, size)))
            done, settled = done + more, values[: done + more]
            if done >= self.count:
                return True
            if len(self.space.values) > 2 * size + 4 * _WINDOW:
                self.space.keep(size + _WINDOW)
            if corrections.size:
                self.space.add(corrections)
            low, high = self.space.values[done : done + _SPARE][[0, -1]]
            waited = 0 if more or values[done] - low > eps() ** 0.5 * (high - low) + self._beside(low) else waited + 1
            self.accuracy *= 4 if waited > _PATIENCE else 1
            if self.accuracy > eps() ** 0.4:
                break
            self._steps += 1
            if self._steps >= _STEPS_A_FACTOR:
                self._shift_to(low - max(_OFF_THE_LEVELS**2 * (high - low), self._beside(low)))
        return False

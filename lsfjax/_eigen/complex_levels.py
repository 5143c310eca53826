"""Eigenpairs of complex symmetric matrices: all of them, those in a rectangle, or those nearest to given guesses.

Vectors are normalized so that v M v = 1, with nothing conjugated. Their size is then a level's condition number.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from lsfjax._base.arrays import Array, eps, namespace, scrambled, traced, while_loop

from .blocks import Blocks

MOST_DENSE = 4096
"""Rows of a matrix whose eigenvectors are all computed."""
_QUICKER_DENSE = 500  # Up to this many rows, a dense solve is quicker than Arnoldi's method.
_MOST_STEPS = 10
# Levels within this share of their scale are kept orthogonal, so that they do not fall onto one vector.
_CLUSTER = 1e-7
_GRAM_SCHMIDT_PASSES = 3
_ROUNDINGS = 4
_ARNOLDI_LEVELS, _MOST_HALVINGS = (24, 48, 96), 7


class Followed(NamedTuple):
    values: Array
    vectors: Array
    rounding: Array  # of the values
    change: Array  # of the values in the last step, beyond their rounding


def all_eigenpairs(pencil: Blocks, shift: Array) -> tuple[Array, Array]:
    """All eigenpairs. Those nearest to `shift` are the most accurate, and any that rounding swamps are infinite."""
    xp, inverse = namespace(pencil, shift), pencil.dense_inverse(shift)
    inverses, vectors = xp.linalg.eig(xp.where(xp.isfinite(inverse), inverse, 0.0))
    sound = abs(inverses) > eps() ** 0.7 * abs(inverses).max()
    values = xp.where(sound, shift + 1 / xp.where(sound, inverses, 1.0), np.inf)
    return values, vectors / xp.sqrt(xp.where(sound, (vectors * pencil.weighted(vectors)).sum(axis=0), 1.0))


def eigenvalues_in(pencil: Blocks, low: complex, high: complex, *, crowded: bool) -> tuple[np.ndarray, bool]:
    """The eigenvalues of known matrices in the rectangle with these corners, and whether they are surely all.

    They are `crowded` where it holds the start of a continuum, and Arnoldi's method then converges very slowly.
    """
    if pencil.rows > (MOST_DENSE if crowded else _QUICKER_DENSE):
        return _by_arnoldi(pencil, low, high, _MOST_HALVINGS)
    shift = (low + high) / 2 + 1j * (high - low).imag / np.pi + (high - low).real / np.pi**4
    return _inside(shift + 1 / np.linalg.eigvals(pencil.dense_inverse(shift)), low, high), True


def _inside(values: np.ndarray, low: complex, high: complex) -> np.ndarray:
    return values[
        (values.real >= low.real) & (values.real < high.real) & (values.imag >= low.imag) & (values.imag < high.imag)
    ]


def _by_arnoldi(pencil: Blocks, low: complex, high: complex, halvings: int) -> tuple[np.ndarray, bool]:
    """The levels nearest to the middle, until they reach past the corners. A rectangle with too many is halved."""
    middle, size = (low + high) / 2, high - low
    solve, shape = pencil.shifted(np.array([middle])), (pencil.rows,) * 2
    inverse = LinearOperator(shape, lambda v: solve(pencil.weighted(v.reshape(-1, 1))), dtype=complex)
    start = inverse @ scrambled(np, pencil.rows).astype(complex)
    for count in _ARNOLDI_LEVELS[: 2 if halvings else None]:
        try:
            found = middle + 1 / eigs(inverse, count, v0=start, tol=1e-10, maxiter=30, return_eigenvectors=False)
        except ArpackNoConvergence as error:
            found = middle + 1 / error.eigenvalues
            continue
        if abs(found - middle).max() > abs(size) / 2:
            return _inside(found, low, high), True
    if not halvings:
        return _inside(found, low, high), False
    longer = size.real if size.real > size.imag else 1j * size.imag
    step = 0.5003 * longer  # off the middle, where symmetry may put a level
    rest = longer - step
    halves = [_by_arnoldi(pencil, *corners, halvings - 1) for corners in ((low, high - rest), (low + step, high))]
    return np.concatenate([half[0] for half in halves]), all(half[1] for half in halves)


def followed(pencil: Blocks, guesses: Array, start: Array | None, scale: Array, iterations: int = 2) -> Followed:
    """The eigenpairs nearest to the guesses, by Rayleigh quotient iteration.

    It takes so many inverse `iterations` at each shift, and `scale` is an energy.
    """
    xp, count = namespace(pencil, guesses, start), len(guesses)
    start = scrambled(xp, pencil.rows, count) + 0j if start is None else start

    def step(state: tuple[Followed, Array]) -> tuple[Followed, Array]:
        (shifts, vectors, *_), steps = state
        solve = pencil.shifted(shifts + _ROUNDINGS * eps() * (abs(shifts) + scale))
        together = np.triu(np.ones((count, count), bool), 1) & (
            abs(shifts[:, None] - shifts[None, :]) < _CLUSTER * scale
        )

        def iterate(inner: tuple[Array, Array]) -> tuple[Array, Array]:
            new = solve(pencil.weighted(inner[0]))
            return _orthogonal(pencil, new / abs(new).max(axis=0), together), inner[1] + 1

        vectors = while_loop(lambda inner: inner[1] < iterations, iterate, (vectors, 0))[0]
        xp, (A, M) = namespace(vectors), pencil.apply(vectors)
        norms = (vectors * M).sum(axis=0)
        norms = xp.where(norms == 0, eps() ** 2, norms)
        quotients, vectors = (vectors * A).sum(axis=0) / norms, vectors / xp.sqrt(norms)
        rounding = _ROUNDINGS * eps() * pencil.terms(shifts, vectors).sum(axis=0)
        change = xp.maximum(abs(quotients - shifts) - rounding, 0.0)
        # The quotient of an ill conditioned level is mostly rounding, and would wander off to a neighbor.
        stays = (change == 0) & (rounding > eps() ** 0.5 * scale)
        return Followed(xp.where(stays, shifts, quotients), vectors, rounding, change), steps + 1

    def unfinished(state: tuple[Followed, Array]) -> Array:
        return (state[0].change > 10 * state[0].rounding).any() & (state[1] < _MOST_STEPS)

    return while_loop(unfinished, step, (Followed(guesses + 0j, start, np.zeros(count), np.ones(count)), 0))[0]


def _orthogonal(pencil: Blocks, vectors: Array, together: Array) -> Array:
    xp = namespace(pencil, vectors, together)
    for _ in range(_GRAM_SCHMIDT_PASSES if traced(pencil, vectors, together) or together.any() else 0):
        overlaps = vectors.T @ pencil.weighted(vectors)
        vectors = vectors - vectors @ xp.where(together, overlaps / xp.diagonal(overlaps)[:, None], 0.0)
    return vectors

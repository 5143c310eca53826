"""A v = E M v for dense matrices, where M may be singular and A may have entries of wildly different sizes.

With a shift s below the spectrum, A - s M has a Cholesky factor C, and the wanted levels are the largest
eigenvalues 1 / (E - s) of C^-1 M C^-H. Rounding is then relative to those levels, not to the largest entry.
"""

from typing import Any, NamedTuple

import jax.scipy.linalg
import numpy as np
import scipy.linalg

from lsfjax._base.arrays import Array, adjoint, namespace, traced, while_loop
from lsfjax._base.hermitian import eigh

_MOST_TRIES = 40  # Each quadruples the step, so this covers 24 orders of magnitude.


class Shift(NamedTuple):
    """A guess at a shift below the lowest level, and the step by which to lower it if it is not."""

    energy: Array
    step: Array


class _Descent(NamedTuple):
    shift: Array
    step: Array
    tries: Array


def _cholesky(matrix: Array) -> Array:
    """The lower factor, or NaN if there is none."""
    if traced(matrix):
        return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    factor, failure = scipy.linalg.get_lapack_funcs("potrf", [matrix])(matrix, lower=True)
    return factor * np.nan if failure else factor


def _solve(factor: Array, right: Array, trans: str = "N") -> Array:
    linalg: Any = jax.scipy.linalg if traced(factor) else scipy.linalg
    return linalg.solve_triangular(factor, right, trans=trans, lower=True, check_finite=False)


def _reduce(A: Array, M: Array, guess: Shift) -> tuple[Array, Array, Array]:
    """The shift, the factor and the reduced matrix."""
    xp = namespace(A)

    def too_high(state: _Descent) -> Array:
        return (state.tries < _MOST_TRIES) & xp.isnan(_cholesky(A - state.shift * M)[-1, -1])

    def lower(state: _Descent) -> _Descent:
        return _Descent(state.shift - state.step, 4 * state.step, state.tries + 1)

    shift, step, _ = while_loop(too_high, lower, _Descent(*guess, xp.zeros_like(guess.energy)))
    shift = shift - step  # a shift that only just works would cost the other levels their digits
    factor = _cholesky(A - shift * M)
    return shift, factor, _solve(factor, adjoint(_solve(factor, M)))


def diagonalize_pair(A: Array, M: Array, guess: Shift) -> tuple[Array, Array, Array]:
    """(U, a, m) with U^H A U = diag(a) and U^H M U = diag(m), from the lowest level up."""
    shift, factor, reduced = _reduce(A, M, guess)
    values, vectors = eigh(-reduced)
    return _solve(factor, vectors, trans="C"), 1 - shift * values, -values

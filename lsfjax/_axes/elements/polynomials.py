"""The polynomial basis of one element, on (-1, 1).

Functions 0 and 1 are the hats that are one at the left and at the right end. The rest are integrals of
Legendre polynomials. They vanish at both ends and have orthonormal derivatives, so the matrices stay well
conditioned and a higher degree only adds functions.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from lsfjax._base.arrays import Array, namespace, traced
from lsfjax._eigen import INNER

DEGREE = INNER + 1
"""An element of this degree, 16, carries about ten radians of a wave to twelve digits in the energy."""

SPARE = 4
"""Functions beyond `DEGREE` that are left out of the solve and measure its error."""


def legendre(t: Array, count: int, order: float = 0.5) -> Array:
    """The first `count` Legendre polynomials, along a last axis. With `order` 3/2, the derivatives of the next ones.

    Both are Gegenbauer's polynomials. Compiled code loops over their recurrence, which written out takes seconds.
    """

    def raised(last_two: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], Array]:
        before, last = last_two
        return (last, (2 * (n + order) * t * last - (n + 2 * order - 1) * before) / (n + 1)), last

    state, rows = (0 * t, 1 + 0 * t), []
    if traced(t):
        return jnp.moveaxis(lax.scan(raised, state, jnp.arange(count, dtype=t.dtype))[1], 0, -1)
    for n in range(count):
        state, row = raised(state, n)
        rows.append(row)
    return np.stack(rows, axis=-1)


def shapes(from_left: Array, from_right: Array, degree: int = DEGREE) -> Array:
    """The functions, with one row a point. Points come as 1 + t and 1 - t, which keeps zeros exact."""
    k, hats = np.arange(1, degree), [from_right[:, None] / 2, from_left[:, None] / 2]
    inner = -((k + 0.5) ** 0.5) / (k * (k + 1)) * legendre((from_left - from_right) / 2, degree - 1, 1.5)
    return namespace(from_left, from_right).concatenate([*hats, (from_left * from_right)[:, None] * inner], axis=1)


def slopes(t: Array, degree: int = DEGREE) -> Array:
    """Their derivatives."""
    P = legendre(t, degree)
    return namespace(t).hstack([-P[:, :1] / 2, P[:, :1] / 2, (np.arange(1, degree) + 0.5) ** 0.5 * P[:, 1:]])


def legendre_projection(from_left: np.ndarray, from_right: np.ndarray, weights: np.ndarray, terms: int) -> np.ndarray:
    """The matrix from samples at a rule's points to the coefficients of a Legendre series."""
    values = legendre((from_left - from_right) / 2, terms).T
    return (np.arange(terms) + 0.5)[:, None] * values * weights


END_SLOPES = slopes(np.array([-1.0, 1.0]))

NODES = -np.cos(np.pi * np.arange(DEGREE) / DEGREE)
"""One point for each unknown of an element, from its left end on."""
NODE_VALUES = shapes(1 + NODES, 1 - NODES)
INNER_PARITY = (-1.0) ** np.arange(INNER)

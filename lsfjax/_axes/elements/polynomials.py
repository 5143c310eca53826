"""The polynomial basis of one element, on (-1, 1).

Functions 0 and 1 are the hats that are one at the left and at the right end. The rest are integrals of
Legendre polynomials. They vanish at both ends and have orthonormal derivatives, so the matrices stay well
conditioned and a higher degree only adds functions.
"""

import numpy as np

from lsfjax._base.arrays import Array, namespace
from lsfjax._eigen import INNER

DEGREE = INNER + 1
"""An element of this degree, 16, carries about ten radians of a wave to twelve digits in the energy."""

SPARE = 4
"""Functions beyond `DEGREE` that are left out of the solve and measure its error."""


def legendre(t: Array, count: int) -> tuple[list[Array], list[Array]]:
    """The first `count` Legendre polynomials and their derivatives."""
    values, slopes = [1 + 0 * t, t], [0 * t, 1 + 0 * t]
    for n in range(1, count - 1):
        values.append(((2 * n + 1) * t * values[n] - n * values[n - 1]) / (n + 1))
        slopes.append(slopes[n - 1] + (2 * n + 1) * values[n])
    return values, slopes


def shapes(from_left: Array, from_right: Array, degree: int = DEGREE) -> tuple[Array, Array]:
    """Values and derivatives, one row a point. Points come as 1 + t and 1 - t, which keeps zeros exact."""
    xp, n = namespace(from_left, from_right), range(1, degree)
    P, dP = legendre((from_left - from_right) / 2, degree)
    inner = [-((k + 0.5) ** 0.5) / (k * (k + 1)) * from_left * from_right * dP[k] for k in n]
    values = [from_right / 2, from_left / 2, *inner]
    slopes = [-P[0] / 2, P[0] / 2, *((k + 0.5) ** 0.5 * P[k] for k in n)]
    return xp.stack(values, axis=-1), xp.stack(slopes, axis=-1)


def legendre_projection(from_left: np.ndarray, from_right: np.ndarray, weights: np.ndarray, terms: int) -> np.ndarray:
    """The matrix from samples at a rule's points to the coefficients of a Legendre series."""
    values = np.stack(legendre((from_left - from_right) / 2, terms)[0])
    return (np.arange(terms) + 0.5)[:, None] * values * weights


END_SLOPES = shapes(np.array([0.0, 2.0]), np.array([2.0, 0.0]))[1]

NODES = -np.cos(np.pi * np.arange(DEGREE) / DEGREE)
"""One point for each unknown of an element, from its left end on."""
NODE_VALUES = shapes(1 + NODES, 1 - NODES)[0]
INNER_PARITY = (-1.0) ** np.arange(INNER)

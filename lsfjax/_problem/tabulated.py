"""A table of values as a function that JAX can trace and differentiate."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax

from lsfjax._base import checks
from lsfjax._base.arrays import Array, freeze, namespace, real_dtype, record, to_jax, traced
from lsfjax._base.modes import standard_modes
from lsfjax._programs import staged

HIGHEST_DEGREE = 9


@record
class Table:
    """A piecewise polynomial, with a constant piece at each end. Call it on points of any shape."""

    _joints: Array
    _coefficients: Array  # one row a piece, in rising powers of the distance from the joint on its left

    def __call__(self, x: Array) -> Array:
        return to_jax(_evaluate(self._joints, self._coefficients, checks.points(x)))

    def __repr__(self) -> str:
        return f"tabulated({np.shape(self._joints)[-1] - 1} pieces of degree {np.shape(self._coefficients)[-1] - 1})"


@staged
def _evaluate(joints: Array, coefficients: Array, x: Array) -> Array:
    # The solver finds the joints by this call of `searchsorted`, as it does those of `jax.numpy.interp`.
    xp = namespace(joints, coefficients, x)
    piece = xp.searchsorted(joints, x, side="right")
    inside = (piece > 0) & (piece < len(joints))
    distance = xp.where(inside | xp.isnan(x), x - joints[xp.maximum(piece - 1, 0)], 0.0)
    value = 0 * distance
    for power in reversed(range(coefficients.shape[1])):
        value = value * distance + coefficients[:, power][piece]
    return value


@standard_modes()
def tabulated(x: Any, y: Any, degree: int = 5) -> Table:
    """The function of one x that passes through a table, and holds the table's end values outside it.

    Use it as a potential or any other coefficient, alone or inside a formula. The solver finds its joints by itself.
    It is differentiable in `y` and in `x`.

    Args:
        x: Points that rise.
        degree: Of the spline, which has no knot near its ends. 1 gives straight lines. 0 gives layers, in which
            `y[i]` holds from `x[i]` to `x[i + 1]`; `y` may then be one shorter than `x`. A table with too few
            points for the degree gets the one polynomial through them.

    >>> float(tabulated([0.0, 1.0, 2.0], [0.0, 1.0, 4.0])(1.5))
    2.25
    """
    degree = checks.integer("degree", degree, 0, HIGHEST_DEGREE)
    x, y = _checked_row("x", x), _checked_row("y", y)
    if len(x) < 2 or len(y) not in (len(x), len(x) - (degree == 0)):
        raise ValueError(f"x and y must have the same length, of at least 2, got {len(x)} and {len(y)}.")
    known = freeze(x)
    if not traced(known) and not np.all(np.diff(known) > 0):
        at = int(np.argmin(np.diff(known) > 0))
        raise ValueError(f"x must rise, got x[{at}] = {known[at]} and x[{at + 1}] = {known[at + 1]}. Sort the table.")
    return Table(*_pieces(x, _basis(x, degree=min(degree, len(x) - 1)) if degree else None, y))


def _checked_row(name: str, values: Any) -> Array:
    row = values if isinstance(values, jax.core.Tracer) else namespace(values).asarray(values)
    if row.dtype.kind not in "iuf":
        raise TypeError(f"{name} must hold real numbers, got dtype {row.dtype}.")
    if row.ndim != 1:
        raise ValueError(f"{name} must be one row of numbers, got shape {row.shape}.")
    known = freeze(row)
    if not traced(known) and not np.isfinite(known).all():
        at = int(np.argmin(np.isfinite(known)))
        raise ValueError(f"{name} must be finite, got {name}[{at}] = {known[at]}.")
    return row if row.dtype == real_dtype() and traced(row) else row.astype(float)


class _Basis(NamedTuple):
    """What the "not-a-knot" spline needs of its points alone, by way of B-splines (de Boor, 1978)."""

    joints: Array
    at_points: Array  # the B-splines that do not vanish there
    at_joints: list[Array]  # the same for each derivative, whose degree is lower
    widths: list[Array]  # of the B-splines of each derivative


@staged
def _basis(x: Array, *, degree: int) -> _Basis:
    xp, skipped = namespace(x), (degree + 1) // 2
    candidates = x if degree % 2 else (x[1:] + x[:-1]) / 2
    joints = xp.concatenate([x[:1], candidates[skipped : len(candidates) - skipped], x[-1:]])
    knots = {rest: xp.pad(joints, rest, mode="edge") for rest in range(degree, -1, -1)}
    return _Basis(
        joints,
        _b_splines(knots[degree], degree, _piece_of_each_point(len(x), degree), x),
        [_b_splines(row, rest, np.arange(len(joints) - 1), joints[:-1]) for rest, row in knots.items()],
        [(knots[rest - 1][rest:] - knots[rest - 1][:-rest]) / rest for rest in range(degree, 0, -1)],
    )


def _piece_of_each_point(count: int, degree: int) -> np.ndarray:
    return np.clip(np.arange(count) - degree // 2, 0, count - degree - 1)


@staged
def _pieces(x: Array, basis: _Basis | None, y: Array) -> tuple[Array, Array]:
    """The joints and the coefficients. With no `basis`, the pieces are layers."""
    xp = namespace(x, y)
    joints, inner = (x, y[: len(x) - 1, None]) if basis is None else (basis.joints, _spline(basis, y))
    first, last = (xp.pad(end[None, None], ((0, 0), (0, inner.shape[1] - 1))) for end in (y[0], y[-1]))
    return joints, xp.concatenate([first, inner, last]) * xp.where(xp.all(xp.diff(x) > 0), 1.0, np.nan)


def _spline(basis: _Basis, y: Array) -> Array:
    xp, columns = namespace(basis, y), []
    weights = _solve_collocation(basis.at_points, _piece_of_each_point(len(y), len(basis.widths)), y)
    for order, values in enumerate(basis.at_joints):
        weights = xp.diff(weights) / basis.widths[order - 1] if order else weights
        rows, terms = np.indices(values.shape, sparse=True)
        columns.append((values * weights[rows + terms]).sum(axis=1) / math.factorial(order))
    return xp.stack(columns, axis=1)


def _b_splines(knots: Array, degree: int, piece: np.ndarray, x: Array) -> Array:
    """At each x, the B-splines that do not vanish on its piece, by the recurrence of Cox and de Boor."""
    xp, left = namespace(knots, x), piece + degree
    values = [xp.ones_like(x)]
    for order in range(1, degree + 1):
        raised = [0.0] * (order + 1)
        for j, value in enumerate(values):
            start, end = knots[left + 1 + j - order], knots[left + 1 + j]
            raised[j] += value * (end - x) / (end - start)
            raised[j + 1] += value * (x - start) / (end - start)
        values = raised
    return xp.stack(values, axis=1)


def _solve_collocation(rows: Array, first_column: np.ndarray, y: Array) -> Array:
    """Row i of the matrix holds `rows[i]` from `first_column[i]` on."""
    count, reach = len(y), rows.shape[1] - 1
    row, column = np.arange(count)[:, None], first_column[:, None] + np.arange(reach + 1)
    if not traced(rows, y):
        diagonals = np.zeros((2 * reach + 1, count))
        diagonals[reach + row - column, column] = rows
        return scipy.linalg.solve_banded((reach, reach), diagonals, y)

    # The matrix is totally positive, so Gaussian elimination needs no pivoting. The right side is a last column.
    bands = jnp.zeros((count, 2 * reach + 2)).at[row, reach + column - row].set(rows).at[:, -1].set(y)

    def eliminate(above: Array, band: Array) -> tuple[Array, Array]:
        for j in range(reach):
            band = band - band[j] * jnp.concatenate([np.zeros(j), above[j, :-1], np.zeros(reach - j), above[j, -1:]])
        band = band[reach:] / band[reach]
        return jnp.concatenate([above[1:], band[None]]), band

    def substitute(later: Array, band: Array) -> tuple[Array, Array]:
        weight = band[-1] - band[1:-1] @ later
        return jnp.concatenate([weight[None], later[:-1]]), weight

    upper = lax.scan(eliminate, jnp.zeros_like(bands[:reach, reach:]), bands)[1]
    return lax.scan(substitute, jnp.zeros_like(y[:reach]), upper, reverse=True)[1]

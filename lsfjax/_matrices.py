"""The paper's building blocks: the Hamiltonian matrix, its trace and the PMS length."""

import math
from typing import Any

import jax
import numpy as np

from lsfjax import basis as _basis
from lsfjax._axes.lattice import lattice
from lsfjax._base import checks
from lsfjax._base.arrays import Array, freeze, namespace, to_jax, traced
from lsfjax._base.errors import Status, first_failure, flag, nan_unless_ok
from lsfjax._base.modes import standard_modes
from lsfjax._pms import Boxes, Trace, pms_lengths
from lsfjax._problem.channels import Symmetry, symmetry_status
from lsfjax._problem.operator import Operator
from lsfjax._problem.problems import Problem

_MATRICES = {"lsf": _basis.little_sinc_matrix, "sinc": _basis.sinc_matrix}


def _boxes(problem: Problem, N: Any, center: Any, basis: str, max_N: Any = None) -> Boxes:
    checks.choice("basis", basis, list(_MATRICES))
    return Boxes.of(Operator.of(problem), N, center, max_N)


def _dense(kinetic: list[Array], potential: Array, x: Array, symmetry: Symmetry, status: Array) -> jax.Array:
    """The matrix from one kinetic matrix an axis.

    The rows run over the channels, and within each over the points in C order.
    """
    xp, sizes = namespace(kinetic, potential), [len(matrix) for matrix in kinetic]
    total = sum(
        xp.kron(xp.kron(np.eye(math.prod(sizes[:axis])), matrix), np.eye(math.prod(sizes[axis + 1 :])))
        for axis, matrix in enumerate(kinetic)
    )
    if potential.ndim == len(kinetic):
        return _finite(total + xp.diag(potential.ravel()), status)
    status = first_failure(status, symmetry_status(symmetry, potential, x, abs(kinetic[0][0, 0])))
    channels, points = potential.shape[-1], math.prod(sizes)
    blocks = xp.einsum("jab,jk->ajbk", symmetry.part_of(potential).reshape(points, channels, channels), np.eye(points))
    return _finite(xp.kron(np.eye(channels), total) + blocks.reshape(channels * points, -1), status)


def _refuse_too_large(rows: int) -> None:
    if rows > checks.MAX_N:
        raise ValueError(
            f"This matrix would have {rows:,} rows, and a dense one may have {checks.MAX_N:,}. Lower N, or use solve, "
            "which holds no matrix for several axes."
        )


def _finite(value: Array, status: Array) -> jax.Array:
    known = freeze(value)
    xp = namespace(known)
    return to_jax(nan_unless_ok(flag(xp.all(xp.isfinite(known)), Status.NOT_FINITE, status), value))


@standard_modes()
def hamiltonian(problem: Problem, N: Array, L: Array, *, center: Array | None = 0.0, basis: str = "lsf") -> jax.Array:
    """H = -(hbar^2 / 2 mass) D2 + diag(V), on the N - 1 points `center - L + 2 L j / N`.

    `basis` is "lsf" or "sinc". With `center=None` the box is placed as `solve` places it. For several axes the rows
    run over the points in C order, and with channels there is one block of such rows for each.

    >>> hamiltonian(lsf.Schrodinger(lambda x: x**2), N=10, L=4.0).shape
    (9, 9)
    """
    boxes = _boxes(problem, checks.integer("N", N, 2, checks.MAX_N) if traced(N) else N, center, basis)
    _refuse_too_large(boxes.unknowns)
    operator, (edges, status) = boxes.operator, boxes.edges(boxes.lengths(L))
    kinetic, points = [], []
    for axis, p in zip(boxes.axes(edges), boxes.per_axis("mass", operator.stiffness), strict=True):
        curvature = (np.pi / 2) ** 2 * axis.kinetic() if axis.ring else -freeze(_MATRICES[basis](axis.size))
        kinetic.append(p * (2 / axis.width) * (2 / axis.width) * curvature)
        points.append(axis.points)
    x = lattice(points) if operator.point else points[0]
    return _dense(kinetic, operator.coefficients(x).q, x, operator.symmetry, first_failure(operator.status, status))


@standard_modes()
def trace(
    problem: Problem,
    N: Array,
    L: Array,
    *,
    center: Array | None = 0.0,
    modified: bool = False,
    basis: str = "lsf",
    max_N: int | None = None,
) -> jax.Array:
    """The trace of `hamiltonian`, in O(N) and without the matrix.

    `modified` takes off (N - 2) / 2N of the potential's part, as the paper does. A traced `N` needs `max_N`.
    """
    boxes = _boxes(problem, N, center, basis, max_N)
    lengths = boxes.lengths(L)
    status = first_failure(boxes.status, boxes.edges(lengths)[1])
    parts = zip(boxes.operator.rings, boxes.places, lengths, strict=True)
    L = boxes.each(place.longest if ring else given for ring, place, given in parts)
    return _finite(Trace(boxes, modified, basis).of_the_matrix(namespace(L).log(L)), status)


@standard_modes()
def pms_length(
    problem: Problem,
    N: Array,
    *,
    center: Array | None = 0.0,
    modified: bool = False,
    basis: str = "lsf",
    max_N: int | None = None,
) -> jax.Array:
    """The L at which the autodiff derivative of `trace` vanishes: the principle of minimal sensitivity.

    It is found at any scale from 1e-24 to 1e21, and is differentiable. Where the trace has no minimum, an
    ordinary call raises `SolveError`, and one under `jit` or `vmap` gives NaN. For several axes there is one
    length each: that of a ring is half its cell, and none passes the end of its domain.

    >>> round(float(pms_length(lsf.Schrodinger(lambda x: x**2, mass=0.5), 50)), 2)
    8.93
    """
    boxes = _boxes(problem, N, center, basis, max_N)
    L, status = pms_lengths(boxes, modified, basis)
    return to_jax(nan_unless_ok(first_failure(boxes.status, status), L))

"""The paper's building blocks: the Hamiltonian matrix, its trace and the PMS length."""

import math
from typing import Any

import jax
import numpy as np

from lsfjax import basis as _basis
from lsfjax._base import checks
from lsfjax._base.arrays import Array, freeze, namespace, to_jax
from lsfjax._base.errors import Status, first_failure, flag, nan_unless_ok
from lsfjax._base.modes import standard_modes
from lsfjax._choose import pms, product
from lsfjax._choose.placement import Placement
from lsfjax._discrete.product.axis import lattice
from lsfjax._discrete.product.grid import ProductGrid
from lsfjax._discrete.uniform.points import size_status, uniform_points
from lsfjax._problem.channels import hermitian_part, hermitian_status
from lsfjax._problem.equation import Equation
from lsfjax._problem.problems import Problem
from lsfjax._problem.several_axes import EquationND, SchrodingerND

_MATRICES = {"lsf": _basis.little_sinc_matrix, "sinc": _basis.sinc_matrix}


def _prepare(problem: Problem, center: Any, basis: str) -> tuple[Equation, Placement]:
    checks.choice("basis", basis, list(_MATRICES))
    equation = Equation.of(problem)
    equation.require_uniform("Use solve without N.")
    return equation, Placement.of(equation.geometry, center)


def _boxes(problem: SchrodingerND, N: Any, center: Any, basis: str, max_N: Any = None) -> product.Boxes:
    checks.choice("basis", basis, list(_MATRICES))
    return product.Boxes.of(EquationND.of(problem), N, center, max_N)


def _dense(kinetic: list[Array], potential: Array, x: Array, status: Array) -> jax.Array:
    """From one kinetic matrix an axis. The rows run over the channels, and within each over the points in C order."""
    xp, sizes = namespace(kinetic, potential), [len(matrix) for matrix in kinetic]
    total = sum(
        xp.kron(xp.kron(np.eye(math.prod(sizes[:axis])), matrix), np.eye(math.prod(sizes[axis + 1 :])))
        for axis, matrix in enumerate(kinetic)
    )
    if potential.ndim == len(kinetic):
        return _finite(total + xp.diag(potential.ravel()), status)
    status = first_failure(status, hermitian_status(potential, x, abs(kinetic[0][0, 0])))
    channels, points = potential.shape[-1], math.prod(sizes)
    blocks = xp.einsum("jab,jk->ajbk", hermitian_part(potential).reshape(points, channels, channels), np.eye(points))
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
    if isinstance(problem, SchrodingerND):
        return _on_several_axes(_boxes(problem, N, center, basis), L, basis)
    equation, place = _prepare(problem, center, basis)
    N, L = checks.integer("N", N, 2, checks.MAX_N), checks.positive("L", L)
    _refuse_too_large((N - 1) * max(equation.channels, 1))
    edges, status = place.edges(L)
    x, kinetic = uniform_points(edges, None, size=N), -equation.stiffness / L / L * freeze(_MATRICES[basis](N))
    return _dense([kinetic], equation.coupled(x).q, x, first_failure(equation.status, status))


def _on_several_axes(boxes: product.Boxes, L: Any, basis: str) -> jax.Array:
    _refuse_too_large(boxes.unknowns)
    equation, (edges, status) = boxes.equation, boxes.edges(boxes.lengths(L))
    axes = ProductGrid.of(equation, edges, boxes.sizes).axes(equation)
    curvatures = [
        (np.pi / 2) ** 2 * axis.kinetic() if axis.ring else -freeze(_MATRICES[basis](axis.N)) for axis in axes
    ]
    kinetic = [equation.stiffness[i] * (2 / axis.width) ** 2 * curvatures[i] for i, axis in enumerate(axes)]
    x = lattice([axis.points for axis in axes])
    return _dense(kinetic, equation(x), x, first_failure(equation.status, status))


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
    if isinstance(problem, SchrodingerND):
        boxes = _boxes(problem, N, center, basis, max_N)
        edges, status = boxes.edges(boxes.lengths(L))
        mean = product.ProductTrace(boxes, modified, basis)(namespace(edges).log((edges[:, 1] - edges[:, 0]) / 2))
        return _finite(boxes.unknowns * mean, first_failure(boxes.equation.status, status))
    equation, place = _prepare(problem, center, basis)
    (size, traced_N), L = checks.mesh_size(N, max_N), checks.positive("L", L)
    status = size_status(size, traced_N, 1, first_failure(equation.status, place.edges(L)[1]))
    if equation.is_complex:
        return _finite(_complex_trace(equation, place.edges(L)[0], size, traced_N, modified, basis), status)
    each = pms.Trace(equation, place, size, traced_N, modified, basis)(namespace(L).log(L))
    return _finite(max(equation.channels, 1) * each, status)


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
    if isinstance(problem, SchrodingerND):
        boxes = _boxes(problem, N, center, basis, max_N)
        L, status = product.pms_lengths(product.ProductTrace(boxes, modified, basis), [None] * problem.dims)
        return to_jax(nan_unless_ok(first_failure(boxes.equation.status, status), L))
    equation, place = _prepare(problem, center, basis)
    size, traced_N = checks.mesh_size(N, max_N)
    L, status = pms.pms_length(pms.Trace(equation, place, size, traced_N, modified, basis))
    earlier = size_status(size, traced_N, 1, equation.status)
    return to_jax(nan_unless_ok(first_failure(earlier, status), L))


def _complex_trace(equation: Equation, edges: Array, size: int, traced_N: Array, modified: bool, basis: str) -> Array:
    N = size if traced_N is None else traced_N
    V, kinetic = (
        equation.coupled(uniform_points(edges, traced_N, size=size)).q,
        equation.stiffness * pms.mean_curvature(N, basis),
    )
    terms = kinetic * (2 / (edges[1] - edges[0])) ** 2 + pms.potential_weight(N, modified) * V
    return namespace(terms, N).where(np.arange(1, size) < N, terms, 0.0).sum()

"""The paper's building blocks: the Hamiltonian matrix, its trace and the PMS length."""

from typing import Any

import jax

from lsfjax import basis as _basis
from lsfjax._base import checks
from lsfjax._base.arrays import Array, freeze, namespace, to_jax
from lsfjax._base.errors import Status, first_failure, flag, nan_unless_ok
from lsfjax._base.modes import standard_modes
from lsfjax._choose import pms
from lsfjax._choose.placement import Placement
from lsfjax._discrete.uniform.points import size_status, uniform_points
from lsfjax._problem.equation import Equation
from lsfjax._problem.problems import Problem

_MATRICES = {"lsf": _basis.little_sinc_matrix, "sinc": _basis.sinc_matrix}


def _prepare(problem: Problem, center: Any, basis: str) -> tuple[Equation, Placement]:
    checks.choice("basis", basis, list(_MATRICES))
    equation = Equation.of(problem)
    equation.require_uniform("Use solve without N.")
    return equation, Placement.of(equation.geometry, center)


def _finite(value: Array, status: Array) -> jax.Array:
    known = freeze(value)
    xp = namespace(known)
    return to_jax(nan_unless_ok(flag(xp.all(xp.isfinite(known)), Status.NOT_FINITE, status), value))


@standard_modes()
def hamiltonian(problem: Problem, N: int, L: Array, *, center: Array | None = 0.0, basis: str = "lsf") -> jax.Array:
    """H = -(hbar^2 / 2 mass) D2 + diag(V), on the N - 1 points `center - L + 2 L j / N`.

    `basis` is "lsf" or "sinc". With `center=None` the box is placed as `solve` places it.

    >>> hamiltonian(lsf.Schrodinger(lambda x: x**2), N=10, L=4.0).shape
    (9, 9)
    """
    equation, place = _prepare(problem, center, basis)
    N, L = checks.integer("N", N, 2, checks.MAX_N), checks.positive("L", L)
    edges, status = place.edges(L)
    potential = equation(uniform_points(edges, None, size=N)).q
    kinetic = -equation.stiffness / L / L * freeze(_MATRICES[basis](N))
    status = first_failure(equation.status, status)
    return _finite(kinetic + namespace(potential).diag(potential), status)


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
    equation, place = _prepare(problem, center, basis)
    (size, traced_N), L = checks.mesh_size(N, max_N), checks.positive("L", L)
    status = size_status(size, traced_N, 1, first_failure(equation.status, place.edges(L)[1]))
    return _finite(pms.Trace(equation, place, size, traced_N, modified, basis)(namespace(L).log(L)), status)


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
    ordinary call raises `SolveError`, and one under `jit` or `vmap` gives NaN.

    >>> round(float(pms_length(lsf.Schrodinger(lambda x: x**2, mass=0.5), 50)), 2)
    8.93
    """
    equation, place = _prepare(problem, center, basis)
    size, traced_N = checks.mesh_size(N, max_N)
    L, status = pms.pms_length(pms.Trace(equation, place, size, traced_N, modified, basis))
    earlier = size_status(size, traced_N, 1, equation.status)
    return to_jax(nan_unless_ok(first_failure(earlier, status), L))

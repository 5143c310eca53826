"""Linear two-point boundary-value problems: d2 u'' + d1 u' + d0 u = f."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lsfjax._adapt.splitting import Splitter
from lsfjax._assemble.galerkin import weak_form
from lsfjax._axes.elements import polynomials as poly
from lsfjax._axes.elements.tanh_sinh import TANH_SINH
from lsfjax._axes.quadrature import WEIGHTS, negligible_points
from lsfjax._base import checks
from lsfjax._base.arrays import Array, eps, freeze, namespace, to_jax, traced
from lsfjax._base.errors import Status, first_failure, flag, raise_if_known, warn
from lsfjax._base.modes import standard_modes
from lsfjax._eigen import Shift
from lsfjax._mesh.tolerance import default_rtol
from lsfjax._problem.coefficients import Coefficients
from lsfjax._problem.functions import pointwise
from lsfjax._problem.geometry import Geometry
from lsfjax._programs import staged

from .expansion import Cardinals, Expansion, as_vector, line, unless_failed

Coefficient = Array | Callable[[Array], Array]

_MOST_ELEMENTS = 80
_PATIENCE = 5  # rounds of splitting that may pass without halving the error


class _Attempt(NamedTuple):
    u: Expansion
    gain: Array  # how strongly the equation amplifies a smooth f; it is at most 1/8 for u'' = f
    inner: Array = None  # on elements, the coefficients of each one's inner functions


@standard_modes()
def solve_bvp(
    f: Coefficient,
    domain: tuple[Array, Array],
    *,
    d2: Coefficient,
    d1: Coefficient = 0.0,
    d0: Coefficient = 0.0,
    values: tuple[Array, Array] = (0.0, 0.0),
    N: int | None = None,
    basis: str = "lsf",
    h: Array | None = None,
    rtol: float | None = None,
) -> Expansion:
    """Solve d2 u'' + d1 u' + d0 u = f on `domain`, with u equal to `values` at its two ends.

    `f` and the coefficients are numbers, or functions of one x, as for `Schrodinger`.

    Without `N`, the mesh is refined until the error is below `rtol` (1e-10) times the largest |u|; that works
    under `jax.grad`. With `N` it is the paper's collocation in `basis`, as for `interpolate`, which also works
    under `jit` and `vmap`, and warns only if `rtol` was given and missed.

    Raises:
        SolveError: If the problem is singular. Under `jit` or `vmap` the result is NaN, with a `status`.

    >>> u = solve_bvp(2.0, (0.0, 1.0), d2=1.0, values=(0.0, 1.0))
    >>> float(u(0.5).round(12))
    0.25
    """
    parts = {"f": f, "d2": d2, "d1": d1, "d0": d0}
    numbers = {name: checks.number(name, part) for name, part in parts.items() if not callable(part)}
    functions = {name: pointwise(name, part) for name, part in parts.items() if callable(part)}
    ends = as_vector(*(checks.number("Each of values", value) for value in checks.pair("values", values)))
    limits = as_vector(*checks.interval(domain))
    tolerance = default_rtol() if rtol is None else float(checks.positive("rtol", rtol))

    def sample(x: Array) -> dict[str, Array]:
        return numbers | {name: function(x) for name, function in functions.items()}

    def frozen(x: Array) -> dict[str, Array]:
        return freeze(numbers) | {name: function.frozen(x) for name, function in functions.items()}

    if N is None:
        if basis != "lsf" or h is not None:
            raise ValueError(f"basis and h need N as well, got basis={basis!r} and h={h} without it.")
        if traced(freeze((limits, ends)), frozen(np.ones(1))):
            raise ValueError("The search for a mesh cannot run under jit or vmap: pass N.")
        edges, rough, error = _search(frozen, freeze(limits), freeze(ends), tolerance)
        low, high = freeze(limits)
        moved = line(as_vector(low, high), limits - np.array([low, high]), edges)  # zero, but for its derivative
        fine, advice = (_galerkin(sample, edges + moved, ends), "Check f and the coefficients for singularities.")
    else:
        grid, advice = Cardinals.of(domain, N, basis, h), "Raise N, or leave it out to refine the mesh as needed."
        fine = _collocate(sample, grid, ends)
        other = dataclasses.replace(freeze(grid), N=grid.N // 2 if grid.N >= 8 else 2 * grid.N)
        rough = _collocate(frozen, other, freeze(ends))
        error = 0.0 if rtol is None else _difference(freeze(fine.u), rough.u, freeze(grid.x))

    status = first_failure(fine.u.status, _regularity(freeze(fine.gain), rough.gain))
    u = unless_failed(fine.u, status)
    if not traced(error) and not error <= tolerance:
        warn(f"The solution missed rtol = {tolerance:g}, with an error near {error:.1e} of its size. {advice}")
    return to_jax(u)


@staged
def _regularity(gain: Array, rough_gain: Array) -> Array:
    """A mesh turns a zero eigenvalue into a small one, so a singular problem's gain is huge or never settles."""
    xp = namespace(gain)
    unsettled = (gain > 10) & ~(xp.abs(gain - rough_gain) < gain / 2)
    return flag((gain < 1e-4 / eps()) & ~unsettled, Status.SINGULAR)


def _difference(fine: Expansion, rough: Expansion, x: Array) -> Array:
    u, v = freeze((fine(x), rough(x)))
    xp = namespace(u, v)
    return xp.abs(u - v).max() / xp.maximum(xp.abs(u).max(), np.finfo(np.float32).tiny)


def _reduced(parts: dict[str, Array], x: Array, domain: Array, ends: Array) -> tuple[Array, Array, Array]:
    """b, c and three columns g of v'' + b v' + c v = g, where v is u less the line through its end values.

    The first column is the problem's. The others, one even and one odd, measure the gain.
    """
    xp, width = namespace(x), domain[1] - domain[0]
    b, c, g = (xp.broadcast_to(parts[name] / parts["d2"], x.shape) for name in ("d1", "d0", "f"))
    g = g - b * (ends[1] - ends[0]) / width - c * line(domain, ends, x)
    ramp = line(domain, np.array([0.0, 1.0]), x)
    return b, c, xp.stack([g, xp.exp(ramp - 1) / width**2, (2 * ramp - 1) / width**2], axis=-1)


def _solve(matrix: Array, right: Array) -> Array:
    """The solution of a linear system, or NaN if there is none."""
    xp = namespace(matrix, right)
    scale = freeze(xp.abs(matrix).max(axis=1, keepdims=True))
    try:
        return xp.linalg.solve(matrix / scale, right / scale)
    except np.linalg.LinAlgError:
        return np.nan * right


def _collocate(sample: Callable[[Array], Any], grid: Cardinals, ends: Array) -> _Attempt:
    x = grid.x
    return _collocated(grid, x, sample(x), grid.derivative(1), grid.derivative(2), ends)


@staged
def _collocated(grid: Cardinals, x: Array, parts: dict, first: Array, second: Array, ends: Array) -> _Attempt:
    xp, domain = namespace(x), as_vector(grid.low, grid.high)
    b, c, g = _reduced(parts, x, domain, ends)
    status = flag(xp.all(xp.isfinite(b + c + g[:, 0])), Status.NOT_FINITE)
    status = flag(domain[0] < domain[1], Status.INVALID_INPUT, status)
    solution = _solve(second + b[:, None] * first + xp.diag(c), g)
    return _Attempt(Expansion(status, grid, solution[:, 0], domain, ends), xp.abs(solution[:, 1:]).max())


def _galerkin(sample: Callable[[Array], Any], edges: Array, ends: Array) -> _Attempt:
    x = TANH_SINH.points(edges)
    return _projected(edges, x, sample(x), ends)


@staged
def _projected(edges: Array, x: Array, parts: dict, ends: Array) -> _Attempt:
    xp, domain = namespace(x), as_vector(edges[0], edges[-1])
    b, c, g = _reduced(parts, x, domain, ends)
    finite = xp.isfinite(b + c + g[..., 0])
    status = flag(xp.all(finite | negligible_points()[None, :]), Status.NOT_FINITE)
    b, c, g = xp.where(finite, b, 0.0), xp.where(finite, c, 0.0), xp.where(finite[..., None], g, 0.0)

    walls = Geometry(
        domain[0], domain[1], breakpoints=domain, conditions=np.array([[1.0, 0.0]] * 2), finite=(True, True), wrap=0
    )
    one = xp.ones_like(x)
    space = weak_form(edges, Coefficients(one, -c, one), walls, Shift(0.0, 0.0), rule=TANH_SINH)
    tables = TANH_SINH.tables
    drift = (b * WEIGHTS[None, :])[:, None, :] * tables.values.T[None] @ tables.slopes
    chain = dataclasses.replace(space.chain, stiffness=space.chain.stiffness - drift)
    load = chain.gather(tables.values.T @ (space.half[:, None, None] * WEIGHTS[None, :, None] * g))
    solution = _solve(chain.dense()[0], -load)
    gain = xp.abs(poly.NODE_VALUES @ space.local(solution[:, 1:])).max()
    return _Attempt(Expansion(status, space, solution[:, 0], domain, ends), gain, space.local(solution)[:, 2:, 0])


def _search(sample: Callable[[Array], Any], limits: Array, ends: Array, rtol: float) -> tuple[Array, _Attempt, float]:
    """Edges that meet the tolerance, the attempt on half as many elements, and how far the two differ."""
    edges, split = np.linspace(limits[0], limits[1], 5), Splitter(limits)
    best, least, waited = None, np.inf, 0
    while True:
        halved = np.sort(np.concatenate([edges, (edges[1:] + edges[:-1]) / 2]))
        rough, fine = _galerkin(sample, edges, ends), _galerkin(sample, halved, ends)
        raise_if_known(fine.u.status)
        x = edges[:-1, None] + np.diff(edges)[:, None] / 2 * (1 + poly.NODES)[None, :]
        error = float(_difference(fine.u, rough.u, x))
        waited = 0 if error < least / 2 else waited + 1
        if best is None or error < least:
            best, least = (halved, rough, error), error
        if not error > rtol / 2 or waited > _PATIENCE:
            return best
        # An element's error spreads far, but its cause shows in the last functions of that element.
        tails = np.abs(rough.inner[:, -4:]).max(axis=1)
        chosen = np.argsort(-tails)[: np.count_nonzero(tails > tails.max() / 30)]
        finer = split(edges, chosen, _MOST_ELEMENTS)
        if len(finer) == len(edges):
            return best
        edges = finer

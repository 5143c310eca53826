"""Levels on a mesh of elements, with each element's share of their error."""

import numpy as np

from .. import _polynomials as poly
from .._backend import Array, eps, freeze, namespace, staged, traced
from .._eigen import differentiable_values, lowest_of_pair
from .._equation import Equation, Samples
from .._errors import Status, flag, raise_if_known
from .._mesh import Mesh
from .._quadrature import FROM_LEFT, FROM_RIGHT, HALVES, WEIGHTS, margins, tanh_sinh_points
from .solution import Solution, States
from .walls import beyond_walls
from .weak_form import Elements, assemble

# The spare functions see nearly all of a smooth state's error, but only a tenth of it beside a singularity
# as strong as x^0.6.
_SAFETY = 10


def solve_elements(equation: Equation, mesh: Mesh, count: int) -> Solution:
    samples, status = _sample(equation, mesh.edges)
    raise_if_known(status)
    matrices = assemble(mesh.edges, samples, equation.geometry, mesh._floor)
    known = freeze(matrices)
    values, vectors, errors, flux, rounding = _levels(known, count=count)
    status = flag(namespace(values).isfinite(values[0]), Status.UNBOUNDED, status)
    walls, threshold = beyond_walls(equation, known.edges, values, flux)
    states = States(matrices, values, vectors, rounding.max())
    energies = differentiable_values(matrices, values, vectors)
    return Solution(mesh, states, energies, status, threshold, errors, walls, rounding)


def _sample(equation: Equation, edges: Array) -> tuple[Samples, Array]:
    """The coefficients at the quadrature points, and a status.

    The rule comes within 1e-22 of an end, where a formula such as 1 / (1 - exp(-x)) breaks down. Such points
    weigh nothing and are dropped; they are also moved, or their NaN would return through a derivative.
    """
    x = _points(edges)
    samples = equation(x)
    keep, status = _screen(freeze(samples))
    if traced(samples):
        samples = equation(_moved(x, keep))
    return _kept(samples, keep), status


_points = staged(tanh_sinh_points)


@staged
def _screen(samples: Samples) -> tuple[Array, Array]:
    xp, (p, q, w) = namespace(samples), samples
    finite, positive = xp.isfinite(p + q + w), (p >= 0) & (w >= 0)
    negligible = (np.minimum(FROM_LEFT, FROM_RIGHT) < eps() ** 0.5)[None, :]
    status = flag(xp.all(finite | negligible), Status.NOT_FINITE)
    present = xp.all(xp.any(p > 0, axis=1) & xp.any(w > 0, axis=1))
    return finite & positive, flag(xp.all(positive | negligible) & present, Status.INVALID_INPUT, status)


@staged
def _moved(x: Array, keep: Array) -> Array:
    return namespace(x).where(keep, x, x[:, x.shape[1] // 2, None])


@staged
def _kept(samples: Samples, keep: Array) -> Samples:
    return Samples(*(namespace(keep).where(keep, values, 0.0) for values in samples))


@staged
def _levels(matrices: Elements, *, count: int) -> tuple[Array, Array, Array, Array, Array]:
    """Energies, vectors, errors by element, p y'^2 at the walls, and rounding."""
    xp, half = namespace(matrices), matrices.half[:, None, None]
    rough, vectors = lowest_of_pair(*matrices.dense(), matrices.floor, count)
    p, q, w = (values[:, :, None] for values in matrices.samples)
    weights = half * WEIGHTS[None, :, None]

    def integral(density: Array) -> Array:
        return (weights * density).sum(axis=(0, 1))

    vectors = vectors / xp.sqrt(integral(w * (poly.VALUES @ matrices.local(vectors)) ** 2))[None, :]
    local = matrices.local(vectors)
    y, slope = poly.VALUES @ local, poly.SLOPES @ local / half
    # Summed point by point, the Rayleigh quotient keeps the digits that tiny elements take from the matrix.
    ends = xp.stack([local[0, 0], local[-1, 1]]) ** 2
    energies = integral(p * slope**2 + q * y**2) + matrices.springs @ ends
    magnitude = integral(p * slope**2 + xp.abs(q) * y**2) + xp.abs(matrices.springs) @ ends
    # What rounding did to the eigenvalue in first order, it does to the quotient in second order.
    slip, gaps = xp.abs(energies - rough), xp.pad(xp.abs(xp.diff(energies)), 1, constant_values=np.inf)
    second_order = slip**2 / xp.maximum(xp.minimum(gaps[1:], gaps[:-1]), slip)
    rounding = 8 * eps() * magnitude + 4 * xp.where(slip > 0, second_order, 0.0)

    # How far each spare function would lower the level, by second-order perturbation theory.
    force = q - energies[None, None, :] * w
    residual = poly.SPARE_SLOPES.T @ (weights * p * slope / half) + poly.SPARE_VALUES.T @ (weights * force * y)
    cost = (poly.SPARE_SLOPES**2).T @ (weights * p / half**2)
    cost = cost + (poly.SPARE_VALUES**2).T @ (weights * xp.maximum(force, 0.0))
    # The quadrature's own error, and the slivers at each end that it cannot reach.
    density = p * slope**2 + force * y**2
    quadrature = xp.abs(HALVES @ (weights * density))
    margin = margins(matrices.edges)
    slivers = margin[:, :1] * xp.abs(density[:, 0]) + margin[:, 1:] * xp.abs(density[:, -1])
    errors = _SAFETY * (residual * (residual / cost)).sum(axis=1) + 3 * quadrature

    at_walls = xp.stack([poly.END_SLOPES[0] @ local[0] / half[0, 0], poly.END_SLOPES[1] @ local[-1] / half[-1, 0]])
    flux = xp.stack([p[0, 0], p[-1, -1]]) * at_walls**2
    return xp.sort(energies), vectors, errors, flux, rounding + slivers.sum(axis=0)

"""Levels on a mesh of elements, with each element's share of their error."""

import numpy as np

from .. import _polynomials as poly
from .._backend import Array, eps, freeze, namespace, staged, traced
from .._eigen import differentiable_values, lowest_of_pair
from .._equation import Equation, Samples
from .._errors import Status, flag, raise_if_known
from .._mesh import Mesh
from .._quadrature import FROM_LEFT, HALVES, WEIGHTS, negligible_points, tanh_sinh_points
from .solution import Solution, States
from .walls import beyond_walls
from .weak_form import Elements, assemble

# The spare functions see nearly all of a smooth state's error, but only a tenth of it beside a singularity
# as strong as x^0.6.
_SAFETY = 10


def solve_elements(equation: Equation, mesh: Mesh, count: int) -> Solution:
    samples, doubt, status = _sample(equation, mesh.edges)
    raise_if_known(status)
    matrices = assemble(mesh.edges, samples, equation.geometry, mesh._floor)
    known = freeze(matrices)
    values, vectors, errors, flux, rounding = _levels(known, doubt, count=count)
    status = flag(namespace(values).isfinite(values[0]), Status.UNBOUNDED, status)
    walls, threshold = beyond_walls(equation, known.edges, values, flux)
    states = States(matrices, values, vectors, rounding.max())
    energies = differentiable_values(matrices, values, vectors, states.resolution)
    return Solution(mesh, states, energies, status, threshold, errors, walls, rounding)


def _sample(equation: Equation, edges: Array) -> tuple[Samples, Array, Array]:
    """The coefficients at the quadrature points, the length in doubt at each end of each element, and a status.

    The rule comes within 1e-22 of an end, where a formula such as 1 / (1 - exp(-x)) breaks down. Such points
    weigh nothing and are dropped; they are also moved, or their NaN would return through a derivative.
    """
    x = tanh_sinh_points(edges)
    samples = equation(x)
    keep, status = _screen(freeze(samples))
    factors, doubt = _follow_poles(*freeze((edges, x, samples)))
    if traced(samples):
        samples = equation(_moved(x, keep))
    return _kept(samples, factors, keep), doubt, status


@staged
def _screen(samples: Samples) -> tuple[Array, Array]:
    xp, (p, q, w) = namespace(samples), samples
    finite, positive = xp.isfinite(p + q + w), (p >= 0) & (w >= 0)
    negligible = negligible_points()[None, :]
    status = flag(xp.all(finite | negligible), Status.NOT_FINITE)
    present = xp.all(xp.any(p > 0, axis=1) & xp.any(w > 0, axis=1))
    return finite & positive, flag(xp.all(positive | negligible) & present, Status.INVALID_INPUT, status)


@staged
def _moved(x: Array, keep: Array) -> Array:
    return namespace(x).where(keep, x, x[:, x.shape[1] // 2, None])


@staged
def _follow_poles(edges: Array, x: Array, samples: Samples) -> tuple[Array, Array]:
    """Factors that undo the rounding of x beside an integrable pole, and the length that stays in doubt.

    Floats come no closer than 1e-16 to a pole at x = 1, which leaves out 1e-8 of the integral of a
    1 / sqrt(1 - x). So the power is measured on the samples, and carries them to where the points should be.
    """
    xp, middle, half = namespace(x), len(WEIGHTS) // 2, (edges[1:] - edges[:-1])[:, None] / 2

    def by_end(values: Array) -> Array:
        return xp.stack([values[..., :middle], values[..., :middle:-1]], axis=-2)

    actual = xp.abs(by_end(x) - xp.stack([edges[:-1], edges[1:]], axis=1)[:, :, None])
    f, inner = by_end(xp.stack(samples)), np.searchsorted(FROM_LEFT, [eps() ** 0.4, eps() ** 0.2])
    powers = xp.log(f[..., inner] / f[..., :1]) / xp.log(actual[..., inner] / actual[..., :1])[None]
    power, spread = powers[..., 0], xp.abs(powers[..., 0] - powers[..., 1])
    pole = (power > -0.99) & (power < -0.01) & (spread < 0.01)
    ratio = (half * FROM_LEFT[None, :middle])[:, None, :] / actual
    factors = ratio[None] ** xp.where(pole, power, 0.0)[..., None]
    factors = xp.concatenate([factors[:, :, 0], xp.ones_like(f[:, :, 0, :1]), factors[:, :, 1, ::-1]], axis=-1)
    # The power is uncertain, and the rule itself stops short of the end.
    left_out = (30 * spread + ratio[None, ..., 0] ** (1 + power)) / (1 + power) ** 2
    unexplained = xp.any(~pole & (power < -0.01), axis=0) | ~xp.any(pole, axis=0)
    share = xp.where(pole, left_out * ratio[None, ..., 0] ** -power, 0.0).max(axis=0)
    return factors, actual[..., 0] * xp.where(unexplained, 2.0, share)


@staged
def _kept(samples: Samples, factors: Array, keep: Array) -> Samples:
    return Samples(*(namespace(keep).where(keep, f * factor, 0.0) for f, factor in zip(samples, factors, strict=True)))


@staged
def _levels(matrices: Elements, doubt: Array, *, count: int) -> tuple[Array, Array, Array, Array, Array]:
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
    rounding = eps() * (16 * magnitude + energies[-1] - energies[0]) + 4 * xp.where(slip > 0, second_order, 0.0)

    # How far each spare function would lower the level, by second-order perturbation theory.
    force = q - energies[None, None, :] * w
    residual = poly.SPARE_SLOPES.T @ (weights * p * slope / half) + poly.SPARE_VALUES.T @ (weights * force * y)
    cost = (poly.SPARE_SLOPES**2).T @ (weights * p / half**2)
    cost = cost + (poly.SPARE_VALUES**2).T @ (weights * xp.maximum(force, 0.0))
    # The quadrature's own error, and the slivers at each end that it cannot reach.
    density = p * slope**2 + force * y**2
    quadrature = xp.abs(HALVES @ (weights * density))
    slivers = doubt[:, :1] * xp.abs(density[:, 0]) + doubt[:, 1:] * xp.abs(density[:, -1])
    errors = _SAFETY * (residual * (residual / cost)).sum(axis=1) + 3 * quadrature

    # An element far too long for a well inside it hides that well's states, and they may lie below these.
    inner = ((FROM_LEFT > 1e-3) & (FROM_LEFT[::-1] > 1e-3))[None, :, None]  # the tip of a pole is no well
    wavenumber = xp.sqrt(xp.where(inner & (p > 0), xp.maximum(-force, 0.0) / p, 0.0))
    phase = (weights * wavenumber).sum(axis=1)
    typical = phase / ((weights * (wavenumber > 0)).sum(axis=1) + eps() * half[:, 0])
    depth = typical**2 * (weights * p).sum(axis=1) / (weights * w).sum(axis=1)
    errors = errors + xp.where((phase > 1) & (typical * half[:, 0] > 0.75 * poly.DEGREE), depth, 0.0)

    at_walls = xp.stack([poly.END_SLOPES[0] @ local[0] / half[0, 0], poly.END_SLOPES[1] @ local[-1] / half[-1, 0]])
    flux = xp.stack([p[0, 0], p[-1, -1]]) * at_walls**2
    return xp.sort(energies), vectors, errors, flux, rounding + slivers.sum(axis=0)

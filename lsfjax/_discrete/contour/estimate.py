"""The errors of complex levels on a contour.

Each is a small term between two states that are normalized with nothing conjugated. So each includes the level's
condition number.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import Array, eps, namespace, over_rows, squared, staged
from lsfjax._discrete.derivative_errors import DerivativeErrors, Sizes, worst
from lsfjax._discrete.elements import polynomials as poly
from lsfjax._problem.coefficients import Coefficients
from lsfjax._problem.frobenius import Factor

from .levels import AtWalls
from .path import as_rows, is_analytic
from .weak_form import SIZE, Assembled, Contour, table

SAFETY = 3
ENDS = np.array([0, -1])
CLOSE = 4  # Gauss rules on each element, for the close look


class Defects(NamedTuple):
    """Of a term in the equation, with the axes (element, level)."""

    first_order: Array  # what the quadrature misses, or the holding of a function that has not died out
    second_order: Array  # how far more degrees would move the level
    size: Array  # the integral of its magnitude


class Look(NamedTuple):
    """Coefficients at the points of the close look."""

    on_path: Coefficients
    drift: Array  # how far they differ, on the real axis, from the values at which they are held. One an element


def close_look(
    contour: Contour,
    on_axis: Callable[[Array], Coefficients],
    off_axis: Callable[[Array, Array], Coefficients],
    factor: Factor,
) -> Look:
    on_path = contour.sampled(table(CLOSE), on_axis, off_axis, factor)
    xp, path = namespace(on_path, contour), contour.path
    if not any(contour.has_rays):
        return Look(on_path, 0 * abs(on_path.p[..., 0]))
    s = contour.points(table(1))[contour.on_rays]
    z, is_held = path.at(s), path.is_held(s)
    held = path.at(s, held=True)
    (p, q, _), (_, real_q, _) = off_axis(z, held), off_axis(z, xp.where(is_held, s, held))
    weight = factor(xp.clip(s, *path.bends)) ** 2
    drift = (xp.nan_to_num(abs(q - real_q)).reshape(*p.shape, -1).max(axis=-1) * weight * is_held).max(axis=-1)
    # The state grows along the real axis, so what lies further out counts from the start of the hold.
    left, right = xp.split(drift, [contour.bends[0]], axis=-1)
    left, right = (part.max(axis=-1, keepdims=True, initial=0.0) + 0 * part for part in (left, right))
    between = xp.zeros((*drift.shape[:-1], contour.bends[1] - contour.bends[0]))
    ever_held = contour.path.is_held(contour.points(table(1))).any(axis=1)
    return Look(on_path, xp.concatenate([left, between, right], axis=-1) * ever_held)


@staged
def defects(matrices: Assembled, own: Coefficients, look: Look, values: Array, vectors: Array) -> Defects:
    xp, half = namespace(matrices, own, look, values), matrices.contour.half[:, None]

    def form(panels: int, samples: Coefficients) -> tuple[Array, Array, Array, Array]:
        rule, (p, q, w) = table(panels), samples
        (state, slope), dz = matrices.at(rule, vectors), (half * rule.weights)[:, :, None, None]
        pull = p[:, :, None, None] * slope * dz
        force = (q @ state - w[:, :, None, None] * state * values) * dz
        spare = xp.einsum("ps,epcl->escl", rule.slopes[:, SIZE:], pull) / half[:, :, None, None] + xp.einsum(
            "ps,epcl->escl", rule.values[:, SIZE:], force
        )
        size = abs(slope * pull) + abs(state * force)
        return tuple(
            part.sum(axis=(1, 2))
            for part in (slope * pull + state * force, squared(spare), size, squared(state) * abs(dz))
        )

    closely, residuals, size, density = form(CLOSE, look.on_path)
    stiffness = abs(matrices.samples.p @ table(1).weights / 2)[:, None] / abs(half)
    missed = xp.maximum(abs(closely - form(1, own)[0]) - 8 * eps() * size, 0.0)
    return Defects(missed + look.drift[:, None] * density, residuals / stiffness, size)


@staged
def at_walls(matrices: Assembled, values: Array, vectors: Array) -> AtWalls:
    xp, local, (p, q, w) = namespace(matrices, values, vectors), matrices.local(vectors), matrices.samples
    parts = []
    for side in (0, -1):
        slopes = xp.tensordot(poly.END_SLOPES[side], local[side], 1) / matrices.contour.half[side]
        gaps = abs(values - xp.diagonal(q[side, side])[:, None] / w[side, side])
        parts.append(
            (
                abs(p[side, side]) * squared(slopes) * matrices.open_walls[side],
                gaps,
                abs(p[side, side] / w[side, side]) + 0 * gaps,
            )
        )
    edges = matrices.contour.edges
    flux, gaps, stiffness = map(xp.stack, zip(*parts, strict=True))
    return AtWalls(flux, gaps, stiffness, edges[-1] - edges[0])


@staged
def kinetic_energies(matrices: Assembled, vectors: Array) -> Array:
    """Between the bends."""
    rule, inner = table(1), slice(*matrices.contour.bends)
    (state, slope), (p, _, w), dx = (
        matrices.at(rule, vectors),
        matrices.samples,
        matrices.contour.half[:, None] * rule.weights,
    )
    kinetic, norm = (
        (abs(f * dx)[:, :, None, None] * squared(y))[inner].sum(axis=(0, 1, 2)) for f, y in ((p, slope), (w, state))
    )
    return kinetic / norm


def is_sound(contour: Contour, off_axis: Callable[[Array, Array], Coefficients], own: Coefficients) -> Array:
    """Whether the rays pass no singularity of the functions. `own` are their samples on the contour."""
    xp, path, sound = namespace(contour, own), contour.path, np.True_
    inner = as_rows(own, own.p.shape[-2:])[:, slice(*contour.bends)]
    sizes = xp.median(abs(inner).reshape(len(inner), -1), axis=1) + abs(
        inner[:, ENDS, ENDS] * np.array(contour.has_rays)
    ).sum(axis=1)
    for side in np.flatnonzero(contour.has_rays):
        edges = contour.edges[: contour.bends[0] + 1] if side == 0 else contour.edges[contour.bends[1] :]
        s = xp.clip(edges, path.bends[0] - path.holds[0], path.bends[1] + path.holds[1])
        sound = sound & is_analytic(lambda z: as_rows(off_axis(1 + 0 * z, z), z.shape), path, s, sizes)
    return sound


@staged
def derivative_errors(
    matrices: Assembled, own: Coefficients, look: Look, values: Array, vectors: Array
) -> DerivativeErrors:
    """`own` and `look` hold the changes of the coefficients, with the direction as a first axis."""
    xp, kinetic = namespace(matrices, own, look, values), kinetic_energies(matrices, vectors)
    noise = eps() ** 0.5 * (abs(values) + kinetic)

    def errors(change: tuple[Coefficients, Look]) -> DerivativeErrors:
        found = defects(matrices, *change, values, vectors)
        size = found.size.sum(axis=0) + noise
        mesh = SAFETY * Sizes(size, size, kinetic / np.arange(1, len(values) + 1)).relative(
            found.first_order, found.second_order
        )
        # A change that still matters in an outermost element may matter beyond it.
        reach = abs(change[1].on_path.q[ENDS, ENDS]).max(axis=(1, 2)) / abs(matrices.samples.w[ENDS, ENDS])
        walls = at_walls(matrices, values, vectors)
        lost = (reach[:, None, None] * walls.errors / (walls.gaps + noise)).sum(axis=(0, 1)) / size
        return DerivativeErrors(mesh, lost, xp.zeros_like(lost))

    return worst(over_rows(errors, (own, look)))

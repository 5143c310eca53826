"""What the scaled exterior changes in the values and integrals of resonances. Without rays it changes nothing."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from lsfjax._assemble import LinePencil
from lsfjax._base.arrays import Array, freeze, namespace, traced
from lsfjax._base.errors import warn
from lsfjax._problem.coefficients import Coefficients
from lsfjax._problem.frobenius import NO_FACTOR
from lsfjax._problem.functions import Pointwise

from .integrals import between

_ACCEPTABLE = 1e-5  # An integral may lack this share of itself.

Solved = tuple[Any, Array]
"""A pencil and its vectors."""


def nan_on_rays(pencil: LinePencil, x: Array, values: Array) -> Array:
    """The states at real x are unknown beyond a scaling radius."""
    if pencil.path is None:
        return values
    (low, high), (left, right) = freeze(pencil.path.radii), pencil.path.has_rays
    beyond = (left & (freeze(x) < low)) | (right & (freeze(x) > high))
    if not traced(beyond) and np.any(beyond):
        warn(
            f"These resonances are known on the real axis from x = {low:.6g} to {high:.6g}, and are NaN beyond. "
            "That stretch is longer without the broadest ones: lower max_width."
        )
    return namespace(values, beyond).where(beyond, np.nan, values)


def with_rays(matrix: Array, f: Pointwise, pencil: Any, vectors: Array, slopes: bool) -> Array:
    """The `matrix` of f on the real axis, plus its integrals along the rays. With `slopes`, it is that of f d/dx."""
    if pencil.path is None:
        return matrix
    known, (edges, path) = f.without_derivatives(), freeze((pencil.edges, pencil.path))
    path = dataclasses.replace(path, holds=np.full(2, np.inf))

    def samples(*places: Array) -> Coefficients:
        return Coefficients(0 * places[-1].real, known.continued(places[-1]), 0 * places[-1].real)

    sound = path.passes_no_singularity(
        edges, samples, path.sampled(samples, samples, NO_FACTOR, pencil.rule.points(edges))
    )
    if not (traced(sound) or sound):
        warn(
            "A resonance's integrals run off the real axis beyond the mesh's center +- L, where f is not analytic. "
            "They are NaN. Write f with jax.numpy, and keep its steps and poles inside that stretch."
        )
    matrix = matrix + _along_rays((pencil, vectors), (pencil, vectors), f.continued, slopes)
    return matrix * namespace(sound).where(sound, 1.0, np.nan)


def overlaps_with_rays(matrix: Array, bra: Solved, ket: Solved) -> Array:
    """The overlaps on the real axis, plus those along the rays if both sets of states have the same ones."""
    scaled, same = [freeze(pencil) for pencil, _ in (bra, ket) if pencil.path is not None], np.False_
    if not scaled:
        return matrix
    if len(scaled) == 2 and len({(one.path.elements, len(one.edges)) for one in scaled}) == 1:
        same = (scaled[0].edges == scaled[1].edges).all() & (scaled[0].path.angles == scaled[1].path.angles).all()
        matrix = matrix + same * _along_rays(bra, ket, lambda z: 1 + 0 * z)
    radii = namespace(scaled).concatenate([one.path.radii[one.path.has_rays] for one in scaled])
    on_axis = [pencil.on_real_axis(vectors) for pencil, vectors in freeze((bra, ket))]
    left, right = (abs(matrices.evaluate(vectors, radii)) for matrices, vectors in on_axis)
    length = on_axis[0][0].edges[-1] - on_axis[0][0].edges[0]
    sound = same | (between(left, 0 * radii + length, right) < _ACCEPTABLE)
    if not (traced(sound) or sound.all()):
        warn(
            "Some of these states overlap where a resonance has left the real axis, so those entries are NaN. "
            "Solve both on one `mesh`."
        )
    return matrix * namespace(sound).where(sound, 1.0, np.nan)


def _along_rays(bra: Solved, ket: Solved, f: Callable[[Array], Array], slopes: bool = False) -> Array:
    pencil, left, right = bra[0], bra[0].quadrature(bra[1]), ket[0].quadrature(ket[1], slopes=slopes)
    on_rays = np.repeat(pencil.path.sides(len(pencil.half)) != 0, len(pencil.rule.weights))
    weighted = (left.values * left.weights[:, None, None])[on_rays]
    return between(weighted.conj(), f(pencil.path.at(left.x[on_rays])), right.kets[on_rays])

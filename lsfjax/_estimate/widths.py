"""The widths of a real potential's resonances.

A narrow one lies far below the rounding of its level. But the imaginary part of v* (A - E M) v = 0 says that the width
is the flux through the scaling radii over the probability between them. Beyond a barrier that flux keeps its digits.
"""

import numpy as np

from lsfjax._assemble import Galerkin
from lsfjax._base.arrays import Array, eps, namespace, real_dtype
from lsfjax._programs import staged

from .complex_walls import AtWalls
from .inside import ComplexLevels

_ENOUGH = 1e-2  # A width is only an upper limit if its error passes this share of it.
_NEAR_THE_AXIS = 10  # A level below all thresholds is bound if it is real to within this many times its error.


@staged
def half_widths(matrices: Galerkin, values: Array, vectors: Array) -> Array:
    """The share of each ray, with the axes (side, level)."""
    assert matrices.path is not None
    pencil, sides = matrices.blocks(), matrices.path.sides(len(matrices.half))
    local = pencil.local(vectors)
    weighted = pencil.mass @ local
    forms = (local.conj() * (pencil.stiffness @ local - weighted * values)).sum(axis=1)
    inside = (local.conj() * weighted)[sides == 0].real.sum(axis=(0, 1))
    return -namespace(forms).stack([forms[sides == side].imag.sum(axis=0) for side in (-1, 1)]) / inside


@staged
def errors_of(matrices: Galerkin, values: Array, vectors: Array, levels: ComplexLevels, walls: AtWalls) -> tuple:
    """The errors of half the widths: those of each element, those of the walls, and rounding.

    On a ray an error counts in full. On the way there from the well, it counts as a share of what passes.
    """
    assert matrices.path is not None
    xp, path, errors, size = namespace(matrices, values, levels), matrices.path, levels.mesh, levels.magnitude
    left, right = abs(half_widths(matrices, values, vectors))
    passing = xp.where(np.arange(len(size))[:, None] < size.argmax(axis=0), left, right)
    on_rays, shares = path.sides(len(size))[:, None] != 0, xp.minimum(errors / xp.where(size > 0, size, 1.0), 1.0)
    rounding = 4 * eps() * (on_rays * matrices.blocks().terms(values, vectors)).sum(axis=0)
    underflow = np.finfo(real_dtype()).tiny / eps() * (1 + size.sum(axis=0))
    through_walls = (path.has_rays[:, None] * walls.errors).sum(axis=0)
    return xp.where(on_rays, errors, shares * passing), through_walls, rounding + underflow


@staged
def with_sure_widths(
    values: Array, known: Array, half_errors: Array, errors: Array, threshold: Array
) -> tuple[Array, Array]:
    """The levels, and whether each width is unsure. A bound state gets no width, and an unsure one an upper limit."""
    xp = namespace(values, half_errors, threshold)
    is_bound = (known.real < threshold) & (abs(known.imag) <= _NEAR_THE_AXIS * errors)
    unsure = ~is_bound & ~(half_errors <= -_ENOUGH * known.imag)
    half = xp.where(is_bound, 0.0, xp.where(unsure, abs(known.imag) + half_errors, -values.imag))
    return values.real - 1j * half, unsure

"""The widths of a real potential's resonances.

A narrow one lies far below the rounding of its level. But the imaginary part of v* (A - E M) v = 0 says that the width
is the flux through the bends over the probability between them, and beyond a barrier that flux keeps its digits.
"""

from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import Array, eps, namespace, real_dtype, staged

from .estimate import SAFETY, Defects
from .levels import AtWalls
from .weak_form import Assembled

_ENOUGH = 1e-2  # of a width: one with a larger error is only an upper limit
_NEAR_THE_AXIS = 10  # times its error: a level below all thresholds that is this nearly real is a bound state


class WidthErrors(NamedTuple):
    """Those of half the width."""

    by_element: Array
    walls: Array
    rounding: Array

    @property
    def total(self) -> Array:
        return self.by_element.sum(axis=0) + self.walls + self.rounding


@staged
def half_widths(matrices: Assembled, values: Array, vectors: Array) -> Array:
    """With the axes (side, level)."""
    pencil, contour = matrices.pencil, matrices.contour
    local = pencil.local(vectors)
    weighted = pencil.mass @ local
    forms = (local.conj() * (pencil.stiffness @ local - weighted * values)).sum(axis=1)
    inside = (local.conj() * weighted)[slice(*contour.bends)].real.sum(axis=(0, 1))
    return -namespace(forms).stack([forms[ray].imag.sum(axis=0) for ray in contour.rays]) / inside


@staged
def errors_of(matrices: Assembled, values: Array, vectors: Array, defects: Defects, walls: AtWalls) -> WidthErrors:
    """On a ray an error counts in full. On the way there from the well, it counts as a share of what passes."""
    xp, contour = namespace(matrices, values, defects), matrices.contour
    errors, elements = SAFETY * (defects.first_order + defects.second_order), np.arange(len(defects.size))[:, None]
    left, right = abs(half_widths(matrices, values, vectors))
    passing = xp.where(elements < defects.size.argmax(axis=0), left, right)
    on_rays = np.isin(elements, contour.on_rays)
    shares = xp.minimum(errors / xp.where(defects.size > 0, defects.size, 1.0), 1.0)
    rounding = 4 * eps() * (on_rays * matrices.pencil.terms(values, vectors)).sum(axis=0)
    underflow = np.finfo(real_dtype()).tiny / eps() * (1 + defects.size.sum(axis=0))
    through_walls = (np.array(contour.has_rays)[:, None] * walls.errors.sum(axis=1)).sum(axis=0)
    return WidthErrors(xp.where(on_rays, errors, shares * passing), through_walls, rounding + underflow)


def with_sure_widths(
    values: Array, known: Array, half_errors: Array, errors: Array, threshold: Array
) -> tuple[Array, Array]:
    """The levels, with no width for a bound state and an upper limit for an unsure one. And which are unsure."""
    xp = namespace(values, half_errors, threshold)
    is_bound = (known.real < threshold) & (abs(known.imag) <= _NEAR_THE_AXIS * errors)
    unsure = ~is_bound & ~(half_errors <= -_ENOUGH * known.imag)
    half = xp.where(is_bound, 0.0, xp.where(unsure, abs(known.imag) + half_errors, -values.imag))
    return values.real - 1j * half, unsure

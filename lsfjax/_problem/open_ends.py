"""The ends of several axes at which a state need not vanish."""

import numpy as np

from lsfjax._base.arrays import Array, eps, namespace

from .coordinates import MAP
from .operator import Operator

_BESIDE = np.array([0.1, 100.0])  # The volume element is compared this far from the end, in the root of the precision.
_VANISHING = 0.1  # It vanishes at the end if it falls by this factor from one to the other.


def open_ends(operator: Operator) -> Array:
    """An end is open if its condition has a slope in it, or if the volume element or the end's own area vanishes.

    The result has the axes (axis, side).
    """
    xp, geometries = namespace(operator), operator.geometries
    found = xp.stack([axis.conditions[:, 1] != 0 for axis in geometries]) & _is_an_end(operator)
    if not (operator.coordinates and _is_an_end(operator).any()):
        return found
    x = _beside_ends(operator)
    areas = xp.stack([operator.area(x[index], index) for index in range(operator.dims)])
    for size in (operator.form(x).w, areas):
        found = found | (_is_an_end(operator) & ~(size[..., 0] >= _VANISHING * size[..., 1]))
    return found


def ends_with_roots(operator: Operator) -> np.ndarray:
    """The ends at which a known problem's states go as a half-odd power of the coordinate.

    A state of a revolved plane goes as the distance from the axis to the power |m|. In spheroidal and in parabolic
    coordinates, that distance is a square root.
    """
    if operator.coordinates != MAP or not operator.numbers.get("m", 0) % 2:
        return np.zeros((operator.dims, 2), bool)
    near, far = np.moveaxis(operator.position(_beside_ends(operator))[..., 0], -1, 0)
    return _is_an_end(operator) & np.isclose(near / far, (_BESIDE[0] / _BESIDE[1]) ** 0.5, rtol=0.3)


def _is_an_end(operator: Operator) -> Array:
    return np.array([axis.finite for axis in operator.geometries]) & ~operator.rings[:, None]


def _beside_ends(operator: Operator) -> Array:
    """Points with the axes (axis, side, distance, coordinate). An infinite end gets points inside the domain."""
    xp, is_an_end = namespace(operator), _is_an_end(operator)
    ends, inner = xp.where(is_an_end, operator.ends, 0.0), xp.stack([axis.inner_point for axis in operator.geometries])
    lengths = xp.where(is_an_end.all(axis=1)[:, None], ends[:, 1:] - ends[:, :1], abs(ends) + (ends == 0))
    places = ends[..., None] + (np.array([1, -1]) * lengths)[..., None] * (_BESIDE * eps() ** 0.5)[None, None]
    on_its_axis = np.eye(operator.dims, dtype=bool)[:, None, None] & is_an_end[..., None, None]
    return xp.where(on_its_axis, places[..., None], inner[None, None, None])

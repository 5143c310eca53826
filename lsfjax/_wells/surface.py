"""The surface on which wells are looked for: the lowest energy that a state at rest can have at each point."""

from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import Array, namespace
from lsfjax._problem.operator import Operator

FIELD_DIGITS = 2.0**24
"""The energy of a Landau level is rounded to one part in this."""


def inside(operator: Operator, x: Array) -> Array:
    """The lowest surface of the potential, continued around any ring. It is infinite where no state can be.

    It includes the zero-point energies that vary from place to place: that of a Landau level, and that between walls.
    """
    return sampled(operator, x).surface


class Samples(NamedTuple):
    surface: Array
    potential: Array
    stiffness: Array
    field: Array | None
    volume: Array


def in_the_cell(operator: Operator, x: Array) -> Array:
    (low, high), rings = operator.ends.T, operator.rings
    return namespace(operator, x).where(rings, low + (x - low) % (high - low), x) if rings.any() else x


def _between_walls(operator: Operator, stiffness: Array) -> Array:
    """The zero-point energy along the axes that have two hard walls. Where the mass is larger, that makes a well."""
    if operator.coordinates or not any(all(axis.finite) for axis in operator.geometries):
        return 0.0
    xp, (low, high) = namespace(operator, stiffness), operator.ends.T
    has_walls = xp.stack([(axis.conditions[:, 1] == 0).all() for axis in operator.geometries]) & ~operator.rings
    return xp.nan_to_num(stiffness * has_walls * (np.pi / (high - low)) ** 2).sum(axis=-1)


def sampled(operator: Operator, x: Array) -> Samples:
    xp, (low, high), rings, allowed = namespace(operator, x), operator.ends.T, operator.rings, True
    if any(any(axis.finite) for axis in operator.geometries):
        x = in_the_cell(operator, x)
        within = ((x > low) & (x < high)) | rings
        x, allowed = (
            xp.where(within, x, xp.stack([axis.inner_point for axis in operator.geometries])),
            within.all(axis=-1),
        )
    if operator.coordinates:
        samples = operator.coefficients(x)
        (stiffness, values, _), volume = operator.on_curve(samples), xp.nan_to_num(abs(samples.w), posinf=0.0)
    else:
        (stiffness, values, _), volume = operator.curve(x), 1.0
    values = xp.where(allowed & ~xp.isnan(values), values, np.inf)
    surface = values + _between_walls(operator, stiffness) if "mass" in operator.functions else values
    if not operator.has_shifts:
        return Samples(surface, values, stiffness, None, volume)
    field = xp.nan_to_num(operator.field(x))
    landau = xp.sqrt((field**2 * stiffness[..., None] * stiffness[..., None, :]).sum(axis=(-2, -1)) / 2)
    # The rounding of a uniform field in an awkward gauge would pass for wells.
    digits, exponent = xp.frexp(xp.nan_to_num(landau))
    landau = xp.ldexp(xp.round(digits * FIELD_DIGITS) / FIELD_DIGITS, exponent)
    return Samples(surface + landau, values, stiffness, field, volume)

"""The surface on which wells are looked for: the lowest energy that a state at rest can have at each point."""

from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import Array, namespace
from lsfjax._problem.operator import Operator

FIELD_DIGITS = 2.0**24
"""The energy of a Landau level is rounded to one part in this."""


def inside(operator: Operator, x: Array) -> Array:
    """The lowest surface of the potential, continued around any ring. It is infinite where no state can be.

    In a magnetic field it includes the energy of the lowest Landau level.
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
    if not operator.has_shifts:
        return Samples(values, values, stiffness, None, volume)
    field = xp.nan_to_num(operator.field(x))
    landau = xp.sqrt((field**2 * stiffness[..., None] * stiffness[..., None, :]).sum(axis=(-2, -1)) / 2)
    # The rounding of a uniform field in an awkward gauge would pass for wells.
    digits, exponent = xp.frexp(xp.nan_to_num(landau))
    landau = xp.ldexp(xp.round(digits * FIELD_DIGITS) / FIELD_DIGITS, exponent)
    return Samples(values + landau, values, stiffness, field, volume)

"""Curvilinear coordinates: their default domains, and their metric.

A map X(x) to Cartesian space has the metric g_ij = d_i X . d_j X. Lengths along the axes are then h_i = sqrt(g_ii), and
the volume element is sqrt(det g). If the map's plane is revolved about an axis, that gains the factor 2 pi rho.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lsfjax._base import checks
from lsfjax._base.arrays import Array, freeze, namespace, real_dtype, traced
from lsfjax._base.hermitian import diagonal

from .functions import Traced, refuse_other_arguments

MAP = "map"
"""The kind of coordinates that a function gives."""
AXES: dict[str, dict[int, tuple[str, ...]]] = {
    "polar": {2: ("r", "phi")},
    "cylindrical": {2: ("r", "z"), 3: ("r", "phi", "z")},
    "spherical": {2: ("r", "theta"), 3: ("r", "theta", "phi")},
}
RANGES = {"r": (0.0, math.inf), "phi": (0.0, 2 * math.pi), "theta": (0.0, math.pi), "z": (-math.inf, math.inf)}
RADIAL_POWERS = {"polar": 1, "spherical": 2}
"""The power of r in the weight of a radial equation."""
_ROUNDED = 1e-6  # An angle may pass its range by this much, as pi does in single precision.


def axis_names(coordinates: Any, dims: int) -> tuple[str, ...]:
    """The name of each axis. Those of Cartesian coordinates and of a map are empty."""
    if coordinates is None or callable(coordinates):
        return ("",) * dims
    options = AXES[checks.choice("coordinates, if not a function,", coordinates, list(AXES))]
    if dims not in options:
        listed = " or ".join(f"({', '.join(names)})" for names in options.values())
        raise ValueError(f"coordinates={coordinates!r} has the axes {listed}, got {dims} axes.")
    return options[dims]


def require_in_range(name: str, ends: tuple[Array, Array]) -> None:
    low, high = freeze(ends)
    if name not in RANGES or traced(low, high):
        return
    least, most = RANGES[name]
    if name == "phi" and not high - low <= most + _ROUNDED:
        raise ValueError(f"domain must span at most 2 pi in phi, got ({low}, {high}).")
    if name != "phi" and (low < least or high > most + _ROUNDED):
        raise ValueError(f"domain must have {name} within ({least:g}, {most:g}), got ({low}, {high}).")


def spans_the_circle(ends: tuple[Array, Array]) -> bool:
    low, high = freeze(ends)
    return not traced(low, high) and abs(high - low - 2 * math.pi) <= _ROUNDED


def with_jacobian(function: Callable[..., Any], args: Any, dims: int, revolved: bool) -> Traced:
    """A user's map, as a function that gives one row a Cartesian component: the position, and then its derivatives."""
    refuse_other_arguments("coordinates", function, dims, args is not None)

    def position(x: Array) -> Array:
        parts = jnp.asarray(function(*(x[axis] for axis in range(dims)), *([] if args is None else [args])))
        if parts.ndim != 1 or len(parts) < dims or (revolved and len(parts) != 2):
            expected = "two numbers, the distance from the axis and z" if revolved else f"{dims} numbers or more"
            raise ValueError(f"coordinates must return {expected}, got shape {parts.shape}.")
        if jnp.iscomplexobj(parts):
            raise TypeError("coordinates must return real numbers, got complex ones.")
        return parts.astype(real_dtype())

    def table(x: Array) -> Array:
        value, linear = jax.linearize(position, x)
        return jnp.stack([value, *map(linear, np.eye(dims, dtype=real_dtype()))], axis=1)

    try:
        return Traced.of(table, point=(dims,))
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "coordinates must be written with jax.numpy, since the metric comes from its derivatives: use jax.numpy in "
            "place of numpy and math, and jax.numpy.where in place of `if`."
        ) from error


class Metric(NamedTuple):
    """For orthogonal coordinates, the two tensors hold only their diagonals."""

    lower: Array  # g_ij
    upper: Array  # its inverse
    lengths: Array  # h_i
    volume: Array
    radius: Array | None  # the distance from the axis of revolution, if there is one


def metric(kind: str, x: Array, table: Array | None, revolved: bool) -> Metric:
    """`table` holds the values of `with_jacobian`, if the `kind` is a map."""
    xp = namespace(x, table)
    if table is None:
        lengths = xp.stack(_scale_factors(kind, x), axis=-1)
        lower, upper, volume = lengths**2, lengths**-2.0, math.prod(lengths[..., i] for i in range(x.shape[-1]))
    else:
        lower, upper, pivots = _induced(table[..., 1:])
        lengths, volume = xp.sqrt(diagonal(lower)), xp.sqrt(math.prod(pivots))
    radius = position(kind, x, table)[..., 0] if revolved else None
    return Metric(lower, upper, lengths, volume if radius is None else 2 * np.pi * radius * volume, radius)


def _induced(jacobian: Array) -> tuple[Array, Array, list[Array]]:
    """The metric, its inverse and its pivots. Each entry is an array of its own, which NumPy works on much faster."""
    xp, (components, dims) = namespace(jacobian), jacobian.shape[-2:]
    tangents = [[jacobian[..., a, i] for a in range(components)] for i in range(dims)]
    lower = [[sum(map(operator.mul, first, second)) for second in tangents] for first in tangents]
    upper, pivots = [list(row) for row in lower], []
    for k in range(dims):  # Gauss and Jordan's elimination
        pivots.append(upper[k][k])
        row = [(1.0 if j == k else entry) / pivots[-1] for j, entry in enumerate(upper[k])]
        upper = [
            row if i == k else [(0.0 if j == k else own[j]) - own[k] * row[j] for j in range(dims)]
            for i, own in enumerate(upper)
        ]
    g, inverse = (xp.moveaxis(xp.stack([xp.stack(row) for row in rows]), (0, 1), (-2, -1)) for rows in (lower, upper))
    return g, inverse, pivots


def _scale_factors(kind: str, x: Array) -> list[Array]:
    r, one = x[..., 0], 1 + 0 * x[..., 0]
    if kind == "spherical":
        return [one, r, r * namespace(x).sin(x[..., 1])][: x.shape[-1]]
    return [one, r] if kind == "polar" else [one, r, one] if x.shape[-1] == 3 else [one, one]


def position(kind: str, x: Array, table: Array | None) -> Array:
    """The Cartesian components along a last axis. A revolved plane has (distance from the axis, z)."""
    if table is not None:
        return table[..., 0]
    xp, r, angle = namespace(x), x[..., 0], x[..., 1]
    if kind == "spherical":
        rho, z = r * xp.sin(angle), r * xp.cos(angle)
        return xp.stack(
            [rho, z] if x.shape[-1] == 2 else [rho * xp.cos(x[..., 2]), rho * xp.sin(x[..., 2]), z], axis=-1
        )
    if kind == "polar" or (kind == "cylindrical" and x.shape[-1] == 3):
        return xp.concatenate([xp.stack([r * xp.cos(angle), r * xp.sin(angle)], axis=-1), x[..., 2:]], axis=-1)
    return x

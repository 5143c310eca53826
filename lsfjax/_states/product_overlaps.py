"""The overlaps between states of several coordinates on two meshes, each of which may have a gauge of its own."""

import math
from collections.abc import Sequence

import numpy as np

from lsfjax._assemble.gauge import Gauge
from lsfjax._axes.lattice import along, along_each, lattice
from lsfjax._axes.quadrature import composite_gauss
from lsfjax._base.arrays import Array, adjoint, freeze, namespace, traced
from lsfjax._base.errors import warn
from lsfjax._programs import staged

from .product_integrals import Measure

_OVERSAMPLING = 1.5  # A weighted state is known on a rule with this many times the points.
_ROOM = 0.4  # That rule holds a phase with this share of the mesh's top wavenumber besides.
_MOST_POINTS = 2**21


def overlaps(left: Measure, bra: Array, right: Measure, ket: Array) -> Array:
    """The rule is made finer for the phase between the two gauges. Where it cannot be, the result is NaN."""
    if left.gauge is None and right.gauge is None:
        return _overlaps(left, bra, right, ket, 1.0, oversampling=_OVERSAMPLING)
    waves = _waves_between(*freeze((left, right)))
    if traced(waves):
        factor = namespace(waves).where(waves <= _ROOM, 1.0, np.nan)
        return _overlaps(left, bra, right, ket, factor, oversampling=_OVERSAMPLING)
    oversampling = _OVERSAMPLING + math.ceil(max(waves - _ROOM, 0.0))
    if math.prod(oversampling * axis.count for axis in left.axes) <= _MOST_POINTS:
        return _overlaps(left, bra, right, ket, 1.0, oversampling=oversampling)
    warn("The two vector potentials differ too much for the overlaps to be resolved. Put both in one gauge.")
    return _overlaps(left, bra, right, ket, np.nan, oversampling=_OVERSAMPLING)


def _waves_between(left: Measure, right: Measure) -> Array:
    """The largest wavenumber of the phase between the two gauges, over the top one that the left mesh holds there."""
    xp, rows = namespace(left, right), [axis.points for axis in left.axes]
    x = lattice(rows)
    first, second = (0.0 if one.gauge is None else one.gauge.gradient(x) for one in (left, right))
    spacings = lattice([axis.spacing_at(row) for axis, row in zip(left.axes, rows, strict=True)])
    return xp.max(abs(first - second) * spacings) / np.pi


def turn(left: Gauge | None, right: Gauge | None, x: Sequence[Array]) -> Array:
    """The factor that takes a state from the right gauge to the left one."""
    return (1.0 if left is None else left.phase(x).conj()) * (1.0 if right is None else right.phase(x))


@staged
def _overlaps(left: Measure, bra: Array, right: Measure, ket: Array, factor: Array, *, oversampling: float) -> Array:
    """A weight or a gauge does not separate, so the left states take it on at the points of a rule."""
    xp, is_plain = namespace(left, right), left.volume is None and left.gauge is None and right.gauge is None
    if not is_plain:
        rules = [axis.quadrature(oversampling) for axis in left.axes]
        weight = turn(right.gauge, left.gauge, xp.ix_(*(rule.x for rule in rules))) * left.volume_at(
            [rule.x for rule in rules]
        )
        periodic = [rule.values / axis.phases(rule.x)[:, None] for axis, rule in zip(left.axes, rules, strict=True)]
        bra = along_each(periodic, bra) * xp.asarray(weight)[..., None, None]
    for index, (one, two) in enumerate(zip(left.axes, right.axes, strict=True)):
        edges = xp.concatenate([one.edges, xp.clip(two.edges, one.edges[0], one.edges[-1])])
        x, weights = composite_gauss(xp.sort(edges), math.ceil(oversampling * one.order) + two.order + 16)
        own = one.functions(x) if is_plain else one.interpolation_from_rule(x, oversampling) * one.phases(x)[:, None]
        ket = along(adjoint(own) @ (weights[:, None] * two.functions(x)), ket, index)
    return factor * (adjoint(bra.reshape(-1, bra.shape[-1])) @ ket.reshape(-1, ket.shape[-1]))

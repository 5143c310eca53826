"""What a `Product` chooses once for its mesh: its units, its gauge, and the ends at which states need not vanish."""

import math
from collections.abc import Sequence

import numpy as np

from lsfjax._axes import ProductAxis
from lsfjax._axes.interface import Quadrature
from lsfjax._axes.lattice import lattice, outer_product
from lsfjax._base.arrays import Array, namespace, record
from lsfjax._base.hermitian import diagonal
from lsfjax._problem.coordinates import MAP
from lsfjax._problem.open_ends import open_ends
from lsfjax._problem.operator import Operator
from lsfjax._problem.terms import Form
from lsfjax._programs import staged

from .curved import HIGHEST_DECAY, Blur
from .gauge import Gauge
from .interface import Scale
from .separable import Rooms
from .tensor import block_size

_WEYL_SAMPLES = 2**15
_DRAWN_POINTS = 97


@record
class Features:
    """What a search has found of a problem's edges, and cannot put on the axes."""

    blur: Blur | None = None
    rooms: Rooms | None = None


@record
class Frame:
    """The choices that a pencil makes once, without derivatives."""

    scale: Scale
    gauge: Gauge | None
    open_ends: Array  # whether a state need not vanish there, with the axes (axis, side)
    gaps: Array  # from each wall to the end of the domain, in widths of the box
    features: Features
    places: Array | None  # for a map of two axes, the Cartesian position at the `drawn_points`
    ceiling: Array  # to which a blurred wall is cut down
    m: Array | None  # of a phi that is left out


def frame_of(
    operator: Operator,
    axes: tuple[ProductAxis, ...],
    rules: tuple[Quadrature, ...],
    form: Form,
    levels: int,
    features: Features,
) -> tuple[Frame, Array]:
    """The frame for the `form` at the points of the `rules`, and whether those samples are sound."""
    xp = namespace(operator, axes)
    walls = xp.stack([xp.stack(axis.box) for axis in axes])
    gaps = (operator.ends - walls) * np.array([-1, 1]) / (walls[:, 1:] - walls[:, :1])
    scale, finite = _scale(form, rules, count=block_size(levels, len(axes) * form.w.size))
    places = operator.position(lattice(drawn_points(axes))) if operator.coordinates == MAP and len(axes) == 2 else None
    is_open, ceiling = open_ends(operator) & (gaps == 0), _ceiling(form, scale, features.blur)
    return Frame(
        scale, Gauge.of(operator, axes), is_open, gaps, features, places, ceiling, operator.numbers.get("m")
    ), finite


def drawn_points(axes: Sequence[ProductAxis]) -> list[Array]:
    """Points that keep just inside the walls, where a map may be undefined."""
    shares = np.linspace(1e-9, 1 - 1e-9, _DRAWN_POINTS)
    return [namespace(axis).interp(shares, np.linspace(0, 1, len(axis.edges)), axis.edges) for axis in axes]


def _ceiling(form: Form, scale: Scale, blur: Blur | None) -> Array:
    if blur is None:
        return np.float64(np.inf)
    p = diagonal(form.p) if form.p.ndim > form.w.ndim + 1 else form.p
    return scale.floor + HIGHEST_DECAY**2 * _typical(p / form.w[..., None] / blur.widths**2)


def _typical(values: Array) -> Array:
    """The geometric mean of those that are positive and finite."""
    xp, counts = namespace(values), (values > 0) & (values < np.inf)
    return xp.exp(xp.log(xp.where(counts, values, 1.0)).sum() / counts.sum())


@staged
def _scale(form: Form, rules: tuple[Quadrature, ...], *, count: int) -> tuple[Scale, Array]:
    """The floor and the kinetic energy of a flat well that holds `count` levels, and whether the samples are sound.

    By Weyl's law, the region below any height U holds those levels within a kinetic energy that its volume gives. The
    height with the least sum is taken. That is no pole's tip, and it needs nothing but the samples. If the lowest level
    lies further below that floor, as it does below a continuum, that distance is the unit.
    """
    xp, (p, q, w, shifts), dims = namespace(form, rules), form, len(rules)
    own = diagonal(q).min(axis=-1) if q.ndim > w.ndim else q
    height, stiffness = own / w, (diagonal(p) if p.ndim > w.ndim + 1 else p) / w[..., None]
    sums = [part.reshape(*w.shape, -1).sum(axis=-1) for part in (p, q, *shifts)]
    finite = xp.all(xp.isfinite(sum(sums) + w) | (height == np.inf)) & xp.isfinite(height.min())
    ball = np.pi ** (dims / 2) / math.gamma(1 + dims / 2) / (2 * np.pi) ** dims
    reference = _typical(stiffness)  # Products of several raw ones could underflow.
    volume = outer_product([rule.weights / reference**0.5 for rule in rules]) / xp.sqrt(
        (stiffness / reference).prod(-1)
    )
    stride = 1 + height.size // _WEYL_SAMPLES // 2 * 2
    height, volume = xp.nan_to_num(height.ravel()[::stride], nan=np.inf, posinf=np.inf), volume.ravel()[::stride]
    order = xp.argsort(height)
    height, for_one = height[order], (ball * stride * xp.cumsum(xp.nan_to_num(volume)[order])) ** (-2 / dims)
    kinetic = for_one * count ** (2 / dims)
    best = xp.argmin(height + kinetic)
    unit = xp.maximum(kinetic[best], height[best] - (height + for_one / 2).min())
    return Scale(xp.where(finite, height[best], 0.0), xp.where(finite, unit, 1.0)), finite

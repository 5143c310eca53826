"""States of several coordinates: their values, their integrals and their picture."""

import math
from typing import Any, Self

import numpy as np

from lsfjax._assemble.columns import by_channel
from lsfjax._assemble.frame import drawn_points
from lsfjax._assemble.gauge import Gauge
from lsfjax._assemble.product import Product
from lsfjax._assemble.tensor import Tensor
from lsfjax._axes import ProductAxis, Waves
from lsfjax._axes.lattice import along, along_each, lattice, others, outer_product
from lsfjax._axes.quadrature import composite_gauss
from lsfjax._base.arrays import Array, adjoint, freeze, in_blocks, namespace, real_product, record, squared, traced
from lsfjax._eigen import differentiable_vectors
from lsfjax._plot import StateMaps
from lsfjax._problem.channels import lowest_curve
from lsfjax._problem.coordinates import MAP, position
from lsfjax._problem.functions import Pointwise
from lsfjax._programs import part_of, staged

from . import signs
from .interface import States
from .product_integrals import Measure, matrix_of
from .product_overlaps import overlaps, turn

_WORK_ENTRIES = 2**22
_VISIBLE = 1e-4  # A state is visible where its density passes this share of its peak.
_DRAWN_POINTS = 120
_WALL = 1e3  # A hard wall is drawn this many kinetic energies high.
_SAME_MAP = 1e-3  # Overlaps must agree this well, whichever spectrum's volume element is taken.
_OTHER_COORDINATES = "other must be the spectrum of a problem with the same coordinates as this one."


@record
class ProductStates(States):
    pencil: Tensor | Product

    @property
    def axes(self) -> tuple[ProductAxis, ...]:
        return self.pencil.axes

    @property
    def edges(self) -> list[Array]:
        return [axis.edges for axis in self.axes]

    @property
    def measure(self) -> Measure:
        pencil = self.pencil
        if isinstance(pencil, Tensor):
            return Measure(self.axes, None, None)
        return Measure(self.axes, _volume(pencil) if pencil.coordinates else None, pencil.frame.gauge)

    def _values(self) -> Array:
        """The states with one axis for each of the mesh's, and then (channel, level). Their phases are fixed."""
        vectors = part_of(differentiable_vectors(self.pencil, self.pairs), slice(None), self.columns)
        return _with_fixed_phases(self.pencil, vectors)

    def values_at(self, x: tuple[Array, ...]) -> Array:
        return _in_the_users_gauge(self.axes, self._values(), x, self.measure.gauge)

    def matrix_of(self, f: Pointwise, derivative: tuple[int, ...]) -> Array:
        return matrix_of(f, self.measure, self._values(), freeze(self.pencil.gaps) > 0, derivative)

    def overlaps_with(self, other: Self) -> Array:
        (kind, m), (other_kind, other_m) = self._coordinates, other._coordinates
        if kind != other_kind or (m is None) != (other_m is None):
            raise ValueError(_OTHER_COORDINATES)
        left, right = (self.measure, self._values()), (other.measure, other._values())
        found = overlaps(*left, *right)
        if kind == MAP:  # two maps are told apart by their volume elements
            own, reverse = freeze(found), overlaps(*freeze((*right, *left)))
            is_same = ~(abs(own - adjoint(reverse)).max() > _SAME_MAP)
            if not (traced(is_same) or is_same):
                raise ValueError(_OTHER_COORDINATES)
            found = _scaled(found, namespace(is_same).where(is_same, 1.0, np.nan))
        return found if m is None else _scaled(found, 1.0 * (m == other_m))

    @property
    def _coordinates(self) -> tuple[str, Array | None]:
        """Their kind, and the m of a phi that is left out."""
        pencil = self.pencil
        return ("", None) if isinstance(pencil, Tensor) else (pencil.coordinates, freeze(pencil.frame.m))

    def weights(self) -> Array:
        return _weights(self.pencil, self._values())

    def moved_to(self, pencil: Tensor | Product) -> np.ndarray:
        """The whole block as vectors on another mesh of the same problem."""
        matrices = [old.carried_to(new) for old, new in zip(self.axes, pencil.axes, strict=True)]
        columns = along_each(matrices, self.pencil.columns(self.pairs.vectors))
        if isinstance(pencil, Product):
            x = np.ix_(*(axis.points for axis in pencil.axes))
            columns = columns * (pencil.free * turn(pencil.frame.gauge, self.measure.gauge, x))[..., None]
        return columns.reshape(-1, len(self.pairs.values))

    def picture(self, energies: Array, bound: Array) -> StateMaps:
        values, dims, measure = self._values(), len(self.axes), self.measure
        drawn = [_extent(self.axes[index], index, values, bound) for index in range(2)]
        on_map = along_each([axis.functions(x) for axis, x in zip(self.axes, drawn, strict=False)], values)
        signed = dims == 2 and on_map.shape[2] == 1 and not np.iscomplexobj(on_map)
        maps = on_map[:, :, 0] if signed else np.sqrt(squared(on_map).sum(axis=tuple(range(2, dims + 1))))
        rows, potential = _drawn_potential(self.pencil)
        potential = potential.min(axis=tuple(range(2, dims)))
        for index, x in enumerate(drawn):
            potential = _resampled(rows[index], potential, x, index)
        potential = self.pencil.scale.floor + self.pencil.scale.unit * potential
        maps = np.moveaxis(maps, -1, 0)[: len(energies)]
        places, labels = lattice(drawn), ("x", "y")
        if measure.volume is not None:
            places, labels = _in_cartesian_space(self.pencil, places)
        return StateMaps(
            places[..., 0], places[..., 1], potential, maps, signed, energies, bound, labels, measure.volume is not None
        )


def _drawn_potential(pencil: Tensor | Product) -> tuple[list[np.ndarray], np.ndarray]:
    """Rows of points, and the lowest surface there in the pencil's units."""
    if isinstance(pencil, Tensor):
        return [axis.points for axis in pencil.axes], lowest_curve(
            pencil.potential
        ) if pencil.channels else pencil.potential
    q = lowest_curve(np.moveaxis(pencil.q, (0, 1), (-2, -1))) if pencil.channels else pencil.q
    return [rule.x for rule in pencil.rules], np.where(pencil.w > 0, q, _WALL) / np.where(pencil.w > 0, pencil.w, 1.0)


def _in_cartesian_space(pencil: Any, x: np.ndarray) -> tuple[np.ndarray, tuple[str, str]]:
    """The places of points on the first two axes, and their names. A surface in space keeps its own axes."""
    from scipy.interpolate import RegularGridInterpolator

    kind, places = pencil.coordinates, pencil.frame.places
    if kind != MAP:
        is_a_plane = kind == "polar" or (kind == "cylindrical" and len(pencil.axes) == 3)
        return position("polar" if is_a_plane else kind, x, None), ("x", "y") if is_a_plane else (
            "distance from the axis",
            "z",
        )
    if places is None or places.shape[-1] > 2:
        return x, ("first axis", "second axis")
    return RegularGridInterpolator(drawn_points(pencil.axes), places, bounds_error=False, fill_value=None)(x), (
        "x",
        "y",
    )


@staged
def _volume(pencil: Product) -> Array:
    return pencil.w / pencil.weights


@staged
def _weights(pencil: Tensor | Product, values: Array) -> Array:
    flat = values.reshape(-1, values.shape[-1])
    return real_product(flat, pencil.weighted(flat)).reshape(-1, *values.shape[-2:]).sum(axis=0).T


@staged
def _with_fixed_phases(pencil: Tensor | Product, vectors: Array) -> Array:
    """With Bloch's phase a state's square is not periodic, so along such an axis its integral takes a Gauss rule."""
    axes, values = pencil.axes, by_channel(pencil.columns(vectors), pencil.channels)
    gauge = pencil.frame.gauge if isinstance(pencil, Product) else None
    xp, at_points, at_rule, rows, lengths = namespace(axes, values), values, values, [], []
    for index, axis in enumerate(axes):
        factors = xp.expand_dims(axis.phases(axis.points) / axis.cells**0.5, others(index, values.ndim))
        at_points, x, own = at_points * factors, axis.points, axis.cells
        if isinstance(axis, Waves) and axis.bloch_k is not None:
            x, own = composite_gauss(axis.edges, 2 * axis.N + 16)
            at_rule = along(axis.functions(x), at_rule, index)
        else:
            at_rule = at_rule * factors
        rows.append(x)
        lengths.append(own)
    if gauge is not None:
        at_rule = at_rule * gauge.phase(xp.ix_(*rows))[..., None, None]
        at_points = at_points * gauge.phase(xp.ix_(*(axis.points for axis in axes)))[..., None, None]
    at_points, at_rule = (part.reshape(-1, *values.shape[-2:]) for part in (at_points, at_rule))
    weights = outer_product(lengths).ravel()
    norms = xp.sqrt(weights @ squared(at_rule).sum(axis=1))
    return values * signs.fixing(at_rule / norms, weights, at_points)


@staged
def _in_the_users_gauge(
    axes: tuple[ProductAxis, ...], values: Array, x: tuple[Array, ...], gauge: Gauge | None
) -> Array:
    found = _evaluate(axes, values, x)
    return found if gauge is None else found * gauge.phase(x)


def _evaluate(axes: tuple[ProductAxis, ...], values: Array, x: tuple[Array, ...]) -> Array:
    """The states' values, with the axes (level, channel, ...).

    Coordinates that vary along different axes are taken one by one.
    """
    xp, dims, shape = namespace(axes, values, x), len(axes), np.broadcast_shapes(*map(np.shape, x))
    x = tuple(one.reshape((1,) * (len(shape) - one.ndim) + one.shape) for one in x)
    if math.prod(one.size for one in x) == math.prod(shape) > 0:
        found = along_each([axis.functions(one.ravel()) for axis, one in zip(axes, x, strict=True)], values)
        owners = [(index, place) for index, one in enumerate(x) for place in range(len(shape)) if one.shape[place] > 1]
        found = found.reshape(*(shape[place] for _, place in owners), *values.shape[-2:])
        found = found.transpose(-1, -2, *np.argsort([place for _, place in owners]).tolist())
        return found.reshape(*found.shape[:2], *shape)

    def at(points: Array) -> Array:
        found = axes[0].functions(points[:, 0]) @ values.reshape(len(values), -1)
        for index in range(1, dims):
            rest = found.reshape(len(points), axes[index].count, math.prod(values.shape[index + 1 :]))
            found = (axes[index].functions(points[:, index])[:, None] @ rest)[:, 0]
        return found

    points = xp.stack([xp.broadcast_to(one, shape).ravel() for one in x], axis=1)
    found = in_blocks(at, points, max(_WORK_ENTRIES * len(values) // values.size, 1), xp)
    return found.reshape(len(points), *values.shape[-2:]).T.reshape(*values.shape[:-3:-1], *shape)


@staged
def _scaled(matrix: Array, factor: Array) -> Array:
    return matrix * factor


def _extent(axis: ProductAxis, index: int, values: np.ndarray, bound: np.ndarray) -> np.ndarray:
    """Points across the part of the axis where the bound states can be seen."""
    density = squared(values[..., bound if bound.any() else slice(None)]).sum(axis=others(index, values.ndim - 1))
    density = density / axis.cells[:, None]
    visible = axis.points[(density >= _VISIBLE * density.max(axis=0)).any(axis=1)][[0, -1]]
    low, high = np.clip(visible + np.array([-1, 1]) * axis.spacing_at(visible), *axis.box)
    low, high = axis.box if axis.ring else (low, high)
    return np.linspace(low, high, _DRAWN_POINTS)


def _resampled(points: np.ndarray, values: np.ndarray, x: np.ndarray, axis: int) -> np.ndarray:
    from scipy.interpolate import PchipInterpolator

    return PchipInterpolator(points, values, axis)(x) if len(points) > 1 else np.repeat(values, len(x), axis)

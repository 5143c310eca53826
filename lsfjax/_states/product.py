"""States of several coordinates: their values, their integrals and their picture."""

import math
from typing import Self

import numpy as np

from lsfjax._assemble.columns import by_channel
from lsfjax._assemble.tensor import Tensor
from lsfjax._axes import EvenAxis, Waves
from lsfjax._axes.lattice import along, along_each, lattice, others
from lsfjax._axes.quadrature import composite_gauss
from lsfjax._base.arrays import Array, adjoint, freeze, in_blocks, namespace, record, squared
from lsfjax._eigen import differentiable_vectors
from lsfjax._plot import StateMaps
from lsfjax._problem.channels import lowest_curve
from lsfjax._problem.functions import Pointwise
from lsfjax._programs import part_of, staged

from . import signs
from .interface import States
from .product_integrals import matrix_of

_WORK_ENTRIES = 2**22
_VISIBLE = 1e-4  # A state is visible where its density passes this share of its peak.
_DRAWN_POINTS = 120


@record
class ProductStates(States):
    pencil: Tensor

    @property
    def axes(self) -> tuple[EvenAxis, ...]:
        return self.pencil.axes

    @property
    def edges(self) -> list[Array]:
        return [axis.edges for axis in self.axes]

    def _values(self) -> Array:
        """The states with one axis for each of the mesh's, and then (channel, level). Their phases are fixed."""
        vectors = part_of(differentiable_vectors(self.pencil, self.pairs), slice(None), self.columns)
        return _with_fixed_phases(self.pencil, vectors)

    def values_at(self, x: tuple[Array, ...]) -> Array:
        return _evaluate(self.axes, self._values(), x)

    def matrix_of(self, f: Pointwise) -> Array:
        return matrix_of(f, self.axes, self._values(), freeze(self.pencil.gaps) > 0)

    def overlaps_with(self, other: Self) -> Array:
        return _overlaps(self.axes, self._values(), other.axes, other._values())

    def weights(self) -> Array:
        return squared(self._values()).sum(axis=tuple(range(len(self.axes)))).T

    def moved_to(self, axes: tuple[EvenAxis, ...]) -> np.ndarray:
        """The whole block as vectors on another mesh of the same problem."""
        matrices = [
            old.functions(new.points) * (np.sqrt(new.width / new.N) / new.phases(new.points))[:, None]
            for old, new in zip(self.axes, axes, strict=True)
        ]
        return along_each(matrices, self.pencil.columns(self.pairs.vectors)).reshape(-1, len(self.pairs.values))

    def picture(self, energies: Array, bound: Array) -> StateMaps:
        values, dims, potential = self._values(), len(self.axes), self.pencil.potential
        drawn = [_extent(self.axes[index], index, values, bound) for index in range(2)]
        on_map = along_each([axis.functions(x) for axis, x in zip(self.axes, drawn, strict=False)], values)
        signed = dims == 2 and on_map.shape[2] == 1 and not np.iscomplexobj(on_map)
        maps = on_map[:, :, 0] if signed else np.sqrt(squared(on_map).sum(axis=tuple(range(2, dims + 1))))
        potential = (lowest_curve(potential) if self.pencil.channels else potential).min(axis=tuple(range(2, dims)))
        for index, x in enumerate(drawn):
            potential = _resampled(self.axes[index].points, potential, x, index)
        potential = self.pencil.scale.floor + self.pencil.scale.unit * potential
        maps = np.moveaxis(maps, -1, 0)[: len(energies)]
        return StateMaps(drawn[0], drawn[1], potential, maps, signed, energies, bound)


@staged
def _with_fixed_phases(pencil: Tensor, vectors: Array) -> Array:
    """With Bloch's phase a state's square is not periodic, so along such an axis its integral takes a Gauss rule."""
    axes, values = pencil.axes, by_channel(pencil.columns(vectors), pencil.channels)
    xp, at_points, at_rule, weights = namespace(axes, values), values, values, []
    for index, axis in enumerate(axes):
        weights.append(np.ones(axis.count))
        if isinstance(axis, Waves) and axis.bloch_k is not None:
            at_points = at_points * xp.expand_dims(axis.phases(axis.points), others(index, values.ndim))
            x, weights[-1] = composite_gauss(axis.edges, 2 * axis.N + 16)
            at_rule = along(axis.functions(x), at_rule, index)
    at_points, at_rule = (part.reshape(-1, *values.shape[-2:]) for part in (at_points, at_rule))
    return values * signs.fixing(at_rule, lattice(weights).prod(axis=-1).ravel(), at_points)


@staged
def _evaluate(axes: tuple[EvenAxis, ...], values: Array, x: tuple[Array, ...]) -> Array:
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
def _overlaps(left: tuple[EvenAxis, ...], bra: Array, right: tuple[EvenAxis, ...], ket: Array) -> Array:
    xp = namespace(left, right)
    for index, (one, two) in enumerate(zip(left, right, strict=True)):
        low, high = one.edges if two.ring else xp.clip(two.edges, one.edges[0], one.edges[1])
        x, weights = composite_gauss(xp.stack([low, high]), one.N + two.N + 16)
        ket = along(adjoint(one.functions(x)) @ (weights[:, None] * two.functions(x)), ket, index)
    return adjoint(bra.reshape(-1, bra.shape[-1])) @ ket.reshape(-1, ket.shape[-1])


def _extent(axis: EvenAxis, index: int, values: np.ndarray, bound: np.ndarray) -> np.ndarray:
    """Points across the part of the axis where the bound states can be seen."""
    density = squared(values[..., bound if bound.any() else slice(None)]).sum(axis=others(index, values.ndim - 1))
    visible = axis.points[(density >= _VISIBLE * density.max(axis=0)).any(axis=1)]
    low, high = np.clip(visible[[0, -1]] + np.array([-1, 1]) * axis.width / axis.N, *axis.edges)
    low, high = axis.edges if axis.ring else (low, high)
    return np.linspace(low, high, _DRAWN_POINTS)


def _resampled(points: np.ndarray, values: np.ndarray, x: np.ndarray, axis: int) -> np.ndarray:
    from scipy.interpolate import PchipInterpolator

    return PchipInterpolator(points, values, axis)(x) if len(points) > 1 else np.repeat(values, len(x), axis)

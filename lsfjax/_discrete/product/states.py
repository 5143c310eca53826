"""States of several coordinates: their values, their integrals and their picture."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from lsfjax._base.arrays import Array, adjoint, freeze, in_blocks, namespace, record, squared, staged, static
from lsfjax._base.errors import nan_unless_ok
from lsfjax._discrete import signs
from lsfjax._discrete.columns import by_channel
from lsfjax._discrete.integrals import observable
from lsfjax._discrete.interface import UNLIKE, rows_of
from lsfjax._discrete.quadrature import composite_gauss
from lsfjax._discrete.uniform.collocation import Scale
from lsfjax._eigen import Eigenpairs, differentiable_vectors
from lsfjax._plot import StateMaps
from lsfjax._problem.channels import lowest_curve

from .axis import Axis, along, along_each, lattice, others
from .hamiltonian import Hamiltonian
from .integrals import matrix_of

_WORK_ENTRIES = 2**22
_VISIBLE = 1e-4  # of a state's peak density
_DRAWN_POINTS = 120


@record
class ProductStates:
    """A block of eigenpairs of `hamiltonian`, in its units. Those that are not shown still help to settle ties."""

    hamiltonian: Hamiltonian
    axes: tuple[Axis, ...]
    scale: Scale
    open_walls: Array  # with the axes (axis, side)
    pairs: Eigenpairs
    shown: range = static()

    def varied_with(self, operator: Any) -> Self:
        return self

    def only(self, wanted: range) -> Self:
        return dataclasses.replace(self, shown=wanted)

    def unless_failed(self, status: Array) -> Self:
        return dataclasses.replace(self, pairs=self.pairs._replace(vectors=nan_unless_ok(status, self.pairs.vectors)))

    def _values(self) -> Array:
        """With one axis for each of the mesh's, and then (channel, level). Their phases are fixed."""
        vectors = differentiable_vectors(self.hamiltonian, self.pairs)[:, rows_of(self.shown, 0)]
        return _with_fixed_phases(self.axes, by_channel(self.hamiltonian.columns(vectors), self.hamiltonian.channels))

    def at(self, *x: Array) -> Array:
        if len(x) != len(self.axes):
            raise TypeError(f"wavefunctions takes one array for each of the {len(self.axes)} axes, got {len(x)}.")
        values = _evaluate(self.axes, self._values(), x)
        return values if self.hamiltonian.channels else values[:, 0]

    def matrix_elements(self, f: Callable[..., Array]) -> Array:
        middle = freeze(namespace(self.axes).stack([axis.edges.mean() for axis in self.axes]))
        function = observable(f, self.hamiltonian.channels, dims=len(self.axes), near=middle)
        return matrix_of(function, self.axes, self._values(), self.open_walls)

    def overlaps(self, other: Any) -> Array:
        if not isinstance(other, ProductStates) or _kind(self) != _kind(other):
            raise ValueError(UNLIKE)
        return _overlaps(self.axes, self._values(), other.axes, other._values())

    def weights(self) -> Array:
        return squared(self._values()).sum(axis=tuple(range(len(self.axes)))).T

    def moved_to(self, axes: tuple[Axis, ...]) -> np.ndarray:
        """The whole block as vectors on another mesh of the same problem."""
        matrices = [
            old.functions(new.points) * (np.sqrt(new.width / new.N) / new.phases(new.points))[:, None]
            for old, new in zip(self.axes, axes, strict=True)
        ]
        return along_each(matrices, self.hamiltonian.columns(self.pairs.vectors)).reshape(-1, len(self.pairs.values))

    def picture(self, energies: Array, bound: Array) -> StateMaps:
        values, dims, potential = self._values(), len(self.axes), self.hamiltonian.potential
        drawn = [_extent(self.axes[index], index, values, bound) for index in range(2)]
        on_map = along_each([axis.functions(x) for axis, x in zip(self.axes, drawn, strict=False)], values)
        signed = dims == 2 and on_map.shape[2] == 1 and not np.iscomplexobj(on_map)
        maps = on_map[:, :, 0] if signed else np.sqrt(squared(on_map).sum(axis=tuple(range(2, dims + 1))))
        potential = (lowest_curve(potential) if self.hamiltonian.channels else potential).min(
            axis=tuple(range(2, dims))
        )
        for index, x in enumerate(drawn):
            potential = _resampled(self.axes[index].points, potential, x, index)
        potential = self.scale.floor + self.scale.unit * potential
        maps = np.moveaxis(maps, -1, 0)[: len(energies)]
        return StateMaps(drawn[0], drawn[1], potential, maps, signed, energies, bound)


def _kind(states: ProductStates) -> tuple[int, int]:
    return len(states.axes), max(states.hamiltonian.channels, 1)


@staged
def _with_fixed_phases(axes: tuple[Axis, ...], values: Array) -> Array:
    """With Bloch's phase a state's square is not periodic, so along such an axis its integral takes a Gauss rule."""
    xp, at_points, at_rule, weights = namespace(axes, values), values, values, []
    for index, axis in enumerate(axes):
        weights.append(np.ones(axis.count))
        if axis.bloch_k is not None:
            at_points = at_points * xp.expand_dims(axis.phases(axis.points), others(index, values.ndim))
            x, weights[-1] = composite_gauss(axis.edges, 2 * axis.N + 16)
            at_rule = along(axis.functions(x), at_rule, index)
    at_points, at_rule = (part.reshape(-1, *values.shape[-2:]) for part in (at_points, at_rule))
    return values * signs.fixing(at_rule, lattice(weights).prod(axis=-1).ravel(), at_points)


@staged
def _evaluate(axes: tuple[Axis, ...], values: Array, x: tuple[Array, ...]) -> Array:
    """With the axes (level, channel, ...). Coordinates that vary along different axes are taken one by one."""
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
def _overlaps(left: tuple[Axis, ...], bra: Array, right: tuple[Axis, ...], ket: Array) -> Array:
    xp = namespace(left, right)
    for index, (one, two) in enumerate(zip(left, right, strict=True)):
        low, high = one.edges if two.ring else xp.clip(two.edges, one.edges[0], one.edges[1])
        x, weights = composite_gauss(xp.stack([low, high]), one.N + two.N + 16)
        ket = along(adjoint(one.functions(x)) @ (weights[:, None] * two.functions(x)), ket, index)
    return adjoint(bra.reshape(-1, bra.shape[-1])) @ ket.reshape(-1, ket.shape[-1])


def _extent(axis: Axis, index: int, values: np.ndarray, bound: np.ndarray) -> np.ndarray:
    """Points across the part of the axis where the bound states can be seen."""
    density = squared(values[..., bound if bound.any() else slice(None)]).sum(axis=others(index, values.ndim - 1))
    visible = axis.points[(density >= _VISIBLE * density.max(axis=0)).any(axis=1)]
    low, high = np.clip(visible[[0, -1]] + np.array([-1, 1]) * axis.width / axis.N, *axis.edges)
    low, high = axis.edges if axis.ring else (low, high)
    return np.linspace(low, high, _DRAWN_POINTS)


def _resampled(points: np.ndarray, values: np.ndarray, x: np.ndarray, axis: int) -> np.ndarray:
    from scipy.interpolate import PchipInterpolator

    return PchipInterpolator(points, values, axis)(x) if len(points) > 1 else np.repeat(values, len(x), axis)

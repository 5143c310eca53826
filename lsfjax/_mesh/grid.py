"""The mesh inside a public `Mesh`: one axis for each coordinate, and how they move to a nearby problem."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Self

import numpy as np

from lsfjax._assemble import Assembled, Features, assemble
from lsfjax._assemble.tensor import MOST_POINTS
from lsfjax._axes import Axis, Elements, EvenAxis, ProductAxis
from lsfjax._axes.elements.polynomials import DEGREE
from lsfjax._axes.interface import stretched
from lsfjax._base.arrays import Array, freeze, namespace, record, static
from lsfjax._eigen import most_elements
from lsfjax._problem.channels import Symmetry
from lsfjax._problem.continuation import Continuation
from lsfjax._problem.operator import Operator
from lsfjax._programs import differentiated_on_host

# A mesh for nearby problems has its walls further out by this share of the outermost interval. One axis alone gets
# the first of these times as many points. Each of several gets a spacing that is finer by the second.
_SPARE_LENGTH, _SPARE_POINTS = 0.05, (1.2, 1.12)
_JITTER = 0.003  # Moving an edge by this share of an interval changes the mesh's error entirely, but not its size.
_MOST_PROBED = 2**22  # This many entries of matrices may be sampled to check their symmetry.


def largest_N(channels: int) -> int:
    """The largest N of one axis of elements."""
    return DEGREE * most_elements(max(channels, 1))


@record
class Poles:
    """What the mesh of a set of resonances must remember, in order to follow them from one problem to the next."""

    vectors: Array  # for the problem that the mesh was made for. Where there is no pole, one state stands in
    count: int = static()
    narrow: tuple[int, ...] = static()  # the poles whose widths come from their flux
    far: "Grid | None"  # the mesh for those, whose scaling radii lie beyond the barriers
    cutoff_errors: Array  # of the poles that depend on where a table ends


@record
class Grid:
    """A mesh. On several axes, `N`, `L`, `center` and `h` have one entry an axis, and `x` is one array an axis."""

    axes: tuple[Axis, ...]
    breakpoints: tuple[Array, ...]  # each axis's finite ends and breakpoints, when the mesh was made
    finite: tuple[tuple[bool, bool], ...] = static()
    channels: int = static()
    symmetry: Symmetry = static()
    searched: bool = static()  # whether it was made to meet a tolerance
    tails: tuple[Continuation, ...] = ()
    accuracy: Array | None = None  # to which an iterative eigensolver takes the vectors
    least_block: int = dataclasses.field(default=0, metadata={"static": True})  # of those, where levels crowd
    poles: Poles | None = None
    features: Features | None = None  # on several axes, if the mesh was made for the weak form

    @classmethod
    def of(cls, operator: Operator, *axes: Axis, searched: bool = False) -> Self:
        breakpoints, finite = zip(*((axis.breakpoints, axis.finite) for axis in operator.geometries), strict=True)
        return cls(axes, breakpoints, finite, operator.channels, operator.symmetry, searched, operator.tails)

    def with_axes(self, axes: Iterable[Axis]) -> Self:
        return dataclasses.replace(self, axes=tuple(axes))

    @property
    def elements(self) -> Elements:
        """The axis of a mesh that has only elements."""
        (axis,) = self.axes
        assert isinstance(axis, Elements)
        return axis

    def _each(self, values: Iterable[Array], axis: int = -1) -> Array:
        listed = list(values)
        return listed[0] if len(listed) == 1 else namespace(listed).stack(listed, axis=axis)

    @property
    def kind(self) -> str:
        return " and ".join(sorted({axis.kind for axis in self.axes}))

    @property
    def description(self) -> str:
        if self.kind != "uniform":
            return (
                self.kind
                if len(self.axes) == 1
                else f"a product of {' and '.join(axis.kind for axis in self.axes)} axes"
            )
        return "a uniform mesh" if len(self.axes) == 1 else "a product of uniform meshes"

    @property
    def edges(self) -> Array:
        if len(self.axes) > 1 and self.kind != "uniform":
            return tuple(axis.edges for axis in self.axes)
        return self._each((axis.edges for axis in self.axes), axis=-2)

    @property
    def walls(self) -> Array:
        """The ends of the box, with one row an axis."""
        return namespace(self.axes).array([axis.box for axis in self.axes])

    @property
    def N(self) -> Array:
        return self._each(axis.N for axis in self.axes)

    @property
    def L(self) -> Array:
        return self._each((axis.box[1] - axis.box[0]) / 2 for axis in self.axes)

    @property
    def center(self) -> Array:
        return self._each((axis.box[1] + axis.box[0]) / 2 for axis in self.axes)

    @property
    def h(self) -> Array:
        return self._each((axis.box[1] - axis.box[0]) / axis.N for axis in self.axes)

    @property
    def x(self) -> Array:
        return self.axes[0].points if len(self.axes) == 1 else tuple(axis.points for axis in self.axes)

    @property
    def sampled_rows(self) -> list[Array]:
        """The places along each of several axes at which the coefficients are read."""
        axes = [axis for axis in self.axes if isinstance(axis, ProductAxis)]
        return [axis.points if self.features is None else axis.quadrature().x for axis in axes]

    @property
    def unknowns(self) -> int:
        """The number of basis functions that arrays have room for, and so the most levels that the mesh can give."""
        return math.prod(axis.count for axis in self.axes) * max(self.channels, 1)

    @property
    def is_batch(self) -> bool:
        """Whether it holds many meshes, as one that comes out of `vmap` does."""
        return np.ndim(self.axes[0].edges) != 1

    def assembled(self, operator: Operator, levels: int) -> Assembled:
        return assemble(operator, self.axes, levels, self.symmetry, searched=self.searched, features=self.features)

    def probes(self, count: int) -> Array:
        """About so many points on the one axis, and no more than memory allows, evenly spaced between its edges."""
        edges = freeze(self.axes[0].edges)
        each = max(min(count, _MOST_PROBED // self.channels**2) // (len(edges) - 1), 1)
        return (edges[:-1, None] + (edges[1:] - edges[:-1])[:, None] * ((np.arange(each) + 0.5) / each)[None]).ravel()

    def continued(self, operator: Operator) -> Operator:
        """The operator, with its tails continued as they were for the problem that this mesh was made for."""
        return operator.with_tails(self.tails) if self.tails else operator

    def carried(self, operator: Operator) -> Self:
        """The mesh stretched onto another problem, so that its edges stay on the domain's ends and breakpoints."""
        return differentiated_on_host(Grid._carried, self, operator)

    def _carried(self, operator: Operator) -> Self:
        like = self.of(operator, *self.axes)
        rings = operator.point and [axis.ring for axis in self.axes] != operator.rings.tolist()
        if (
            rings
            or like.finite != self.finite
            or list(map(np.shape, like.breakpoints)) != list(map(np.shape, self.breakpoints))
        ):
            raise ValueError(
                "mesh must come from a problem with as many axes as this one, the same finite ends and rings, and as "
                "many breakpoints and deltas. Solve this problem once without mesh, and reuse that result's mesh."
            )
        axes = (
            (axis.on(stretched(axis.edges, old, geometry.breakpoints)) if len(old) else axis).following(
                operator, geometry
            )
            for axis, old, geometry in zip(self.axes, self.breakpoints, operator.geometries, strict=True)
        )
        symmetry = self.symmetry if self.symmetry.has_complex_levels else operator.symmetry
        moved = dataclasses.replace(
            self, breakpoints=like.breakpoints, channels=like.channels, symmetry=symmetry
        ).with_axes(axes)
        if self.poles is None:
            return moved
        if operator.channels != self.channels:
            raise ValueError("mesh must come from the resonances of a problem with as many channels as this one.")
        far = self.poles.far and self.poles.far.carried(operator)
        return dataclasses.replace(moved, poles=dataclasses.replace(self.poles, far=far))

    def standardized(self, least: list[float] | None = None) -> Self:
        """The mesh refined to one of a few sizes, so that compiled code is reused."""
        sizes, most, alone = least or [axis.N for axis in self.axes], largest_N(self.channels), len(self.axes) == 1
        return self.with_axes(
            axis.standardized(N, most, alone=alone) for axis, N in zip(freeze(self.axes), sizes, strict=True)
        )

    def for_neighbors(self, operator: Operator, *, finer: bool = True) -> Self:
        """A standard mesh with room for problems near this one. It is wider and, unless it is ample, `finer`."""
        axes, least, several = [], [], len(self.axes) > 1
        for axis, breakpoints in zip(*freeze((self.axes, self.breakpoints)), strict=True):
            edges = axis.edges.copy()
            walls, moves = edges[[0, -1]], _SPARE_LENGTH * np.array([-1, 1]) * np.diff(edges)[[0, -1]]
            edges[[0, -1]] += moves * np.all(np.abs(breakpoints[:, None] - walls) > 2 * np.abs(moves), axis=0)
            axes.append(axis.on(edges))
            least.append(axis.N * _SPARE_POINTS[several] ** finer * (np.ptp(edges) / np.ptp(walls)) ** several)
        grid = self.with_axes(axes).standardized(least)
        return (
            grid.with_axes(axis.for_batches(operator) for axis in grid.axes) if grid.unknowns <= MOST_POINTS else self
        )

    def jittered(self, operator: Operator) -> Self:
        """A slightly different mesh that is just as good, to show which digits of a result are the mesh's own."""
        axes = []
        for axis, breakpoints in zip(self.axes, self.breakpoints, strict=True):
            widths = np.pad(np.diff(axis.edges), 1, mode="edge")
            moves = _JITTER * np.minimum(widths[1:], widths[:-1])
            moves[-1] *= -2  # both walls go inwards, which keeps them in the domain
            pinned = np.isin(axis.edges, breakpoints) | axis.on_switches(operator)
            moved = axis.on(np.where(pinned, axis.edges, axis.edges + moves))
            has_no_room = isinstance(axis, EvenAxis) and pinned.all() and len(self.axes) > 1
            axes.append(dataclasses.replace(moved, size=axis.N + 2) if has_no_room else moved)  # type: ignore[call-arg]
        return self.with_axes(axes)

"""Where a problem is sampled, and how a mesh follows a domain that moves."""

import dataclasses

import numpy as np

from ._backend import Array, namespace, record, staged, static, to_jax
from ._equation import Geometry
from ._polynomials import DEGREE, NODES


@record
class Mesh:
    """The mesh of a result. Pass it to `solve(..., mesh=...)` to solve a nearby problem without a search.

    `kind` is "uniform" for the paper's little sinc functions, and "elements" for polynomials on intervals of
    any length. Either has N - 1 points `x` inside the box from `center - L` to `center + L`.
    """

    edges: Array
    """The walls of the box and, between them, the joints of the elements."""
    _knots: Array  # the domain's finite ends and its breakpoints, when the mesh was made
    _count: Array | None  # a traced N; arrays are then padded to _size
    _floor: Array | None  # for elements: an energy below the lowest level, and a step to lower it by
    kind: str = static()
    _size: int = static()
    _finite: tuple[bool, bool] = static()
    _searched: bool = static()  # whether it was made to meet a tolerance

    @property
    def N(self) -> Array:
        return self._size if self._count is None else self._count.astype(int)

    @property
    def L(self) -> Array:
        return (self.edges[..., -1] - self.edges[..., 0]) / 2

    @property
    def center(self) -> Array:
        return (self.edges[..., -1] + self.edges[..., 0]) / 2

    @property
    def h(self) -> Array:
        """The spacing 2L / N; for elements, its mean."""
        return 2 * self.L / self.N

    @property
    def x(self) -> Array:
        """The points. With a traced N there are `max_N - 1`, and the last real one is repeated."""
        if self.kind == "uniform":
            return to_jax(uniform_points(self.edges, self._count, size=self._size))
        return to_jax(_element_points(self.edges))

    def __repr__(self) -> str:
        return f"Mesh(kind={self.kind!r}, N={self.N}, L={self.L}, center={self.center})"


def uniform_mesh(geometry: Geometry, edges: Array, size: int, count: Array | None = None) -> Mesh:
    return Mesh(edges, geometry.knots, count, None, "uniform", size, geometry.finite, False)


def element_mesh(geometry: Geometry, edges: Array, floor: Array) -> Mesh:
    return Mesh(edges, geometry.knots, None, floor, "elements", DEGREE * (len(edges) - 1), geometry.finite, True)


def fractions(count: Array | None, size: int, *, middles: bool = False) -> Array:
    """The points of a uniform mesh on (-1, 1), or the middles of its intervals. Padding repeats the last."""
    j = np.arange(size) + 0.5 if middles else np.arange(1, size)
    if count is None:
        return (2 * j - size) / size
    N = count[..., None]
    return (2 * namespace(count).minimum(j.reshape(*[1] * count.ndim, -1), N - j[0]) - N) / N


@staged
def uniform_points(edges: Array, count: Array | None, *, size: int, middles: bool = False) -> Array:
    low, high, u = edges[..., :1], edges[..., 1:], fractions(count, size, middles=middles)
    return (low + high) / 2 + (high - low) / 2 * u.reshape(*[1] * (edges.ndim - u.ndim), *u.shape)


@staged
def _element_points(edges: Array) -> Array:
    half = (edges[..., 1:] - edges[..., :-1])[..., None] / 2
    points = edges[..., :-1, None] + half * (1 + NODES).reshape(*[1] * edges.ndim, -1)
    return points.reshape(*edges.shape[:-1], -1)[..., 1:]


def carried(mesh: Mesh, geometry: Geometry) -> Mesh:
    """`mesh` stretched so that its ends and joints stay on the domain's ends and breakpoints."""
    if mesh._finite != geometry.finite or mesh._knots.shape != geometry.knots.shape:
        raise ValueError(
            "mesh must come from one problem with the same finite ends and as many breakpoints as this one. "
            "Solve this problem once without mesh, and reuse that result's mesh."
        )
    if not len(geometry.knots):
        return mesh
    return dataclasses.replace(mesh, edges=_stretch(mesh.edges, mesh._knots, geometry.knots), _knots=geometry.knots)


@staged
def _stretch(edges: Array, old: Array, new: Array) -> Array:
    # Each edge moves with its nearest knot, so that the tiny elements beside a singular point keep their shape.
    xp = namespace(edges)
    nearest = xp.argmin(xp.abs(edges[:, None] - old[None, :]), axis=1)
    strain = xp.pad(xp.diff(new) / xp.diff(old) - 1, 1)[(edges[:, None] > old[None, :]).sum(axis=1)]
    offset = edges - old[nearest]
    return xp.where(offset == 0, new[nearest], edges + (new - old)[nearest] + offset * strain)

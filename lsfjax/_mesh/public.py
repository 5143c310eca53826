"""The public face of a mesh."""

from typing import Any

from lsfjax._base.arrays import Array, record, to_jax

from .grid import Grid
from .tolerance import Tolerance


@record
class Mesh:
    """The mesh of a result. Pass it to `solve(..., mesh=...)` to solve a nearby problem without a search.

    `kind` is "uniform" for the paper's little sinc functions, and "elements" for polynomials on intervals of
    any length. Either has N - 1 points `x` inside the box from `center - L` to `center + L`. On several axes,
    `kind` may also be "elements and uniform", and every other field has one entry an axis. A ring then has N points,
    and an axis of elements has one on each end too.
    """

    _grid: Grid
    _tolerance: Tolerance | None = None  # the default on a searched mesh

    @property
    def kind(self) -> str:
        return self._grid.kind

    @property
    def edges(self) -> Array:
        """The walls of the box and, between them, the joints of the elements."""
        return to_jax(self._grid.edges)

    @property
    def N(self) -> Array:
        return self._grid.N

    @property
    def L(self) -> Array:
        return to_jax(self._grid.L)

    @property
    def center(self) -> Array:
        return to_jax(self._grid.center)

    @property
    def h(self) -> Array:
        """The spacing 2L / N; for elements, its mean."""
        return to_jax(self._grid.h)

    @property
    def x(self) -> Array:
        """The points. With a traced N there are `max_N - 1`, and the last real one is repeated."""
        return to_jax(self._grid.x)

    def __repr__(self) -> str:
        return f"Mesh(kind={self.kind!r}, N={self.N}, L={self.L}, center={self.center})"


def tolerance_on(mesh: Any, rtol: Any, atol: Any) -> Tolerance:
    """The one that was given, or else that of the search which made `mesh`."""
    remembered = mesh._tolerance if isinstance(mesh, Mesh) and rtol is None and atol is None else None
    return remembered or Tolerance.of(rtol, atol)


def grid_of(mesh: Any) -> Grid:
    """The grid inside a single mesh."""
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be the `mesh` of an earlier Spectrum, got {type(mesh).__name__}.")
    if mesh._grid.is_batch:
        raise ValueError("mesh must be a single mesh, got a batch. Map over it with jax.vmap.")
    return mesh._grid

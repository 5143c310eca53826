"""What a solve on either kind of mesh gives, and how it is judged against a tolerance."""

from typing import Any, Protocol

from .. import _checks
from .._backend import Array, eps, freeze, namespace, record, staged, traced
from .._eigen import Pencil
from .._mesh import Mesh


class Discretization(Pencil, Protocol):
    """A problem's matrices on a mesh, and the way back from eigenvectors, as columns, to functions."""

    @property
    def edges(self) -> Array: ...

    @property
    def order(self) -> int:
        """Gauss points between two edges that integrate the product of two states."""

    @property
    def periodic(self) -> bool: ...

    def evaluate(self, vectors: Array, x: Array, *, weighted: bool = False) -> Array:
        """The states, times w if `weighted`, with one row a point."""

    def at_nodes(self, vectors: Array) -> Array:
        """The states at the mesh's points, in order, up to a positive factor for each point."""

    def quadrature(self, vectors: Array) -> tuple[Array, Array, Array]:
        """Points, weights that include w, and the states at those points."""

    def reflection(self, vectors: Array) -> tuple[Array, Array]:
        """Whether the problem is symmetric about the center, and the overlaps with the mirrored states."""

    def curve(self) -> tuple[Array, Array]:
        """x and q / w, for a plot."""


@record
class States:
    """Eigenpairs of `matrices`, in its units and without derivatives."""

    matrices: Discretization
    values: Array
    vectors: Array
    resolution: Array  # values closer than this cannot be told apart


@record
class Solution:
    mesh: Mesh
    states: States
    energies: Array
    status: Array
    threshold: Array  # where the continuum starts
    mesh_errors: Array  # one row an element, or a single row; falls as the mesh is refined
    wall_errors: Array  # falls as the box grows
    rounding: Array

    @property
    def errors(self) -> Array:
        return self.mesh_errors.sum(axis=0) + self.wall_errors + self.rounding

    @property
    def bound(self) -> Array:
        return freeze(self.energies) + self.rounding < self.threshold


@record
class Tolerance:
    rtol: Array
    atol: Array | None

    @classmethod
    def of(cls, rtol: Any, atol: Any) -> "Tolerance":
        rtol = max(1e-10, 1000 * eps()) if rtol is None else _checks.not_negative("rtol", rtol)
        atol = None if atol is None else _checks.not_negative("atol", atol)
        if not traced(rtol, atol) and not rtol and not atol:
            raise ValueError("rtol or atol must be positive, got zero for both.")
        return cls(rtol, atol)

    def allowed(self, solution: Solution) -> Array:
        """The error that each level may have."""
        return _allowed(freeze(self), freeze(solution.energies), solution.mesh._count)

    def settled(self, solution: Solution, levels: int) -> Array:
        """Whether the lowest `levels` are within the tolerance, or as close to it as rounding lets them be."""
        return _settled(solution.errors, self.allowed(solution), freeze(solution.energies), levels=levels)


@staged
def _settled(errors: Array, allowed: Array, energies: Array, *, levels: int) -> Array:
    xp = namespace(errors)
    attainable = 1000 * eps() * (xp.abs(energies) + energies[-1] - energies[0])
    return xp.all((errors <= xp.maximum(allowed, attainable))[:levels])


@staged
def _allowed(tolerance: Tolerance, energies: Array, count: Array | None) -> Array:
    xp = namespace(energies)
    top = energies[-1] if count is None else energies[xp.minimum(count - 1, len(energies)).astype(int) - 1]
    atol = tolerance.rtol * (top - energies[0]) if tolerance.atol is None else tolerance.atol
    return atol + tolerance.rtol * xp.abs(energies)

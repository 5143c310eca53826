"""The Hamiltonian on a product mesh: one small matrix an axis, and the potential at the points.

It is never held as a matrix, unless it is tiny. A vector holds the points in C order, with any channels last.
As on one axis, energies are counted from the lowest sample, in units of the box's lowest kinetic energy.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from lsfjax._axes import EvenAxis
from lsfjax._axes.lattice import along, along_each, lattice, others, outer_sum
from lsfjax._base.arrays import Array, adjoint, eps, freeze, namespace, real_product, record, scrambled, static
from lsfjax._base.errors import Status, first_failure, flag, raise_if_known
from lsfjax._base.hermitian import diagonal, eigh
from lsfjax._eigen import Block, Eigenpairs, differentiable_values, iterative_resolvent, lowest, lowest_iteratively
from lsfjax._eigen.iterative import Action
from lsfjax._eigen.subspace import rayleigh_ritz
from lsfjax._problem.channels import Symmetry, hermitian_part, symmetry_status
from lsfjax._problem.operator import Operator
from lsfjax._programs import staged

from .collocation import CUT, kinetic_unit
from .columns import acting, by_channel, cut, less
from .interface import Assembled, Scale

MOST_POINTS = 2**22
"""A mesh may have this many points times channels."""
MOST_ENTRIES = 2**26
"""The block of states may have this many entries. A solve then holds about five gigabytes."""
MOST_N = 4096
COPIES = 12
"""A solve holds this many copies of the block of states."""

_LEAST_SPARE = 5  # The block has at least this many states beyond the wanted ones.
_ALWAYS_DENSE, _DENSE_BLOCKS = 200, 6  # A matrix is dense up to 200 unknowns, or 6 for each vector of the block.
_START_FILTER = 4  # A product state's share of the start falls as this power of its energy.
_START_NOISE = 1e-3  # This much noise joins an earlier mesh's states, so that any which it lacked can grow.


def block_size(levels: int, rows: int) -> int:
    return min(levels + max(_LEAST_SPARE, levels // 3), rows)


def refuse_too_large(sizes: Sequence[int], rows: int, block: int) -> None:
    if rows > MOST_POINTS:
        raise ValueError(
            f"N = {tuple(sizes)} makes {rows:,} unknowns, and a mesh of several axes may have at most {MOST_POINTS:,}."
        )
    if rows * block > MOST_ENTRIES:
        raise ValueError(
            f"{block} states, with the spare ones, of {rows:,} unknowns each would take "
            f"{8e-9 * COPIES * rows * block:.0f} GB. "
            f"The product may be at most {MOST_ENTRIES:,}: ask for fewer levels, or lower N."
        )


@record
class Tensor:
    axes: tuple[EvenAxis, ...]
    scale: Scale
    gaps: Array  # from each wall to the end of the domain, in widths of the box, with the axes (axis, side)
    kinetic: tuple[Array, ...]
    potential: Array  # with one axis for each of the mesh's, and then any channels
    top_kinetic: Array  # for each axis
    wanted: int = static()  # levels
    wall_terms: bool = static()  # whether the potential has been corrected by them
    samples: Array | None = None  # the potential in the user's units, before it was cut or corrected

    is_standard = True

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(matrix) for matrix in self.kinetic)

    @property
    def channels(self) -> int:
        return self.potential.shape[-1] if self.potential.ndim > len(self.kinetic) else 0

    @property
    def rows(self) -> int:
        return math.prod(self.shape) * max(self.channels, 1)

    @property
    def norm(self) -> Array:
        return self.top_kinetic.sum()

    def columns(self, vectors: Array) -> Array:
        """The vectors with one axis for each of the mesh's, and then the columns of `columns.py`."""
        return vectors.reshape(*self.shape, -1)

    def times_potential(self, columns: Array) -> Array:
        return acting(self.potential, columns)

    def apply(self, vectors: Array) -> tuple[Array, Array]:
        columns = self.columns(vectors)
        product = self.times_potential(columns)
        for axis, matrix in enumerate(self.kinetic):
            product = product + along(matrix, columns, axis)
        return product.reshape(vectors.shape), vectors

    def weighted(self, vectors: Array) -> Array:
        return vectors

    def resolvent(self, pairs: Eigenpairs) -> Callable[[Array], Array]:
        return iterative_resolvent(self, Separable.of(self), pairs, self.wanted)


def with_wall_terms(potential: Array, axes: Sequence[EvenAxis], *, middles: Sequence[int] = ()) -> Array:
    """The potential, corrected beside each wall. Along the axes in `middles` its samples lie between the points."""
    return along_each([axis.wall_terms(potential.shape[i], i in middles) for i, axis in enumerate(axes)], potential)


def kinetic_units(axes: Sequence[EvenAxis], stiffness: Array) -> Array:
    return kinetic_unit(namespace(axes).stack([axis.width for axis in axes]), stiffness)


def assemble(operator: Operator, axes: tuple[EvenAxis, ...], levels: int, *, wall_terms: bool) -> Assembled:
    pencil, status = pencil_of(operator, axes, levels, wall_terms=wall_terms)
    raise_if_known(status)
    known, pencil = freeze(pencil), dataclasses.replace(pencil, samples=None)
    floor, unit = known.scale
    return Assembled(known, status, lambda pairs: (pencil, floor + unit * differentiable_values(pencil, pairs)))


def pencil_of(operator: Operator, axes: tuple[EvenAxis, ...], levels: int, *, wall_terms: bool) -> tuple[Tensor, Array]:
    rows = math.prod(axis.count for axis in axes) * max(operator.channels, 1)
    refuse_too_large([axis.size for axis in axes], rows, block_size(levels, rows))
    x = lattice([axis.points for axis in axes])
    V = operator.coefficients(x).q
    given = axes, hermitian_part(V) if operator.channels else V, operator.stiffness, freeze(operator.ends)
    pencil, status = _matrices(*given, wanted=levels, wall_terms=wall_terms)
    if operator.channels:
        status = first_failure(freeze(status), symmetry_status(Symmetry.HERMITIAN, V, x, pencil.scale.unit))
    return dataclasses.replace(pencil, samples=V), freeze(status)


@staged
def _matrices(
    axes: tuple[EvenAxis, ...], V: Array, stiffness: Array, ends: Array, *, wanted: int, wall_terms: bool
) -> tuple[Tensor, Array]:
    """The pencil and a status. A potential that is infinite somewhere is a wall there."""
    xp = namespace(axes, V, stiffness)
    channels = V.shape[-1] * (V.ndim > len(axes))
    units = kinetic_units(axes, stiffness)
    known = freeze(V)
    finite = xp.all(xp.isfinite(known)) if channels else xp.isfinite(known.min())
    scale = Scale(xp.where(finite, (diagonal(known) if channels else known).min(), 0.0), freeze(units).sum())
    top_kinetic = freeze(units) / scale.unit * np.array([axis.N**2 for axis in axes])
    potential = xp.where(finite, less(V, scale.floor, channels) / scale.unit, 0.0)
    potential = cut(potential, CUT * top_kinetic.sum(), channels)
    kinetic = tuple(unit / scale.unit * axis.kinetic() for unit, axis in zip(units, axes, strict=True))
    potential = with_wall_terms(potential, axes) if wall_terms else potential
    edges = freeze(xp.stack([axis.edges for axis in axes]))
    gaps = (ends - edges) * np.array([-1, 1]) / (edges[:, 1:] - edges[:, :1])
    return Tensor(axes, scale, gaps, kinetic, potential, top_kinetic, wanted, wall_terms), flag(
        finite, Status.NOT_FINITE
    )


@record
class Separable:
    """The preconditioner: the inverse of a separable Hamiltonian, damped where the true potential lies far above it.

    Along each axis it has the lowest potential over the other coordinates. So it is exact where the problem separates.
    """

    modes: tuple[Array, ...]  # of each axis, as columns
    excitations: Array  # the energies of their products, above the lowest
    lowest_level: Array
    remainder: Array  # of the potential, at each point and for each channel

    @classmethod
    def of(cls, hamiltonian: Tensor) -> Self:
        xp, dims, V = namespace(hamiltonian), len(hamiltonian.shape), hamiltonian.potential
        V = diagonal(V) if hamiltonian.channels else V[..., None]
        bottom = V.min()
        profiles = [(V - bottom).min(axis=(*others(axis, dims), dims)) for axis in range(dims)]
        levels, modes = zip(
            *(eigh(T + xp.diag(v)) for T, v in zip(hamiltonian.kinetic, profiles, strict=True)), strict=True
        )
        remainder = xp.maximum(V - bottom - outer_sum(profiles)[..., None], 0.0)
        return cls(
            modes, outer_sum([row - row[0] for row in levels]), bottom + sum(row[0] for row in levels), remainder
        )

    def spread(self, values: Array) -> Array:
        return values[-1] - values[0] + abs(values[0] - self.lowest_level) + eps() ** 0.5 * (1 + abs(values[0]))

    def _damped(self, columns: Array, spread: Array, power: float = -0.5) -> Array:
        damping = (1 + self.remainder / spread) ** power
        return (by_channel(columns, damping.shape[-1]) * damping[..., None]).reshape(columns.shape)

    def __call__(self, residuals: Array, values: Array) -> Array:
        spread = self.spread(values)
        columns = self._damped(residuals.reshape(*self.excitations.shape, -1), spread)
        columns = (
            along_each([adjoint(modes) for modes in self.modes], columns) * (1 / (self.excitations + spread))[..., None]
        )
        return self._damped(along_each(self.modes, columns), spread).reshape(residuals.shape)

    def start(self, count: int) -> Array:
        """Random vectors, made mostly of the lowest product states."""
        xp, channels = namespace(self), self.remainder.shape[-1]
        reach = xp.sort(self.excitations.ravel())[min(count, self.excitations.size - 1)] / 2 + eps() ** 0.5
        shares = 1 / (1 + (self.excitations / reach) ** _START_FILTER)
        columns = along_each(self.modes, shares[..., None] * scrambled(xp, *shares.shape, channels * count))
        return self._damped(columns, reach, -1.0).reshape(-1, count)


def is_dense(rows: int, block: int) -> bool:
    return rows <= max(_ALWAYS_DENSE, _DENSE_BLOCKS * block)


@staged
def lowest_block(
    hamiltonian: Tensor, earlier: Array | None, accuracy: Array | None, ceiling: Array, *, size: int
) -> Block:
    """`earlier` holds a block of states from another mesh, to start from."""
    xp = namespace(hamiltonian)
    if is_dense(hamiltonian.rows, size):
        vectors = lowest(hamiltonian.apply(xp.eye(hamiltonian.rows))[0], np.zeros(hamiltonian.rows), size)[1]
        # The Rayleigh quotients keep the digits that a steep wall takes from the eigenvalues.
        values, rotation = rayleigh_ritz(vectors, *hamiltonian.apply(vectors), eps())
        return Block(values, vectors @ rotation, 0 * values, np.True_, 0)
    separable, accuracy = Separable.of(hamiltonian), eps() ** 0.6 if accuracy is None else accuracy
    start = separable.start(2 * size).astype(xp.result_type(hamiltonian.potential, *hamiltonian.kinetic))
    start = with_earlier(hamiltonian, start, earlier)
    return lowest_iteratively(hamiltonian, separable, start, hamiltonian.wanted, accuracy, ceiling)


def with_earlier(pencil: Action, start: Array, earlier: Array | None) -> Array:
    """The start, whose first half leans on any earlier states."""
    if earlier is not None:
        start /= np.sqrt(real_product(start, pencil.weighted(start)).sum(axis=0))
        count = min(earlier.shape[1], start.shape[1] // 2)
        start[:, :count] = earlier[:, :count] + _START_NOISE * start[:, :count]
    return start

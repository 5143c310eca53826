"""The product mesh."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from lsfjax._base.arrays import Array, eps, freeze, namespace, record, squared, staged, static, traced
from lsfjax._base.errors import first_failure, raise_if_known, warn
from lsfjax._discrete.columns import summed
from lsfjax._discrete.derivative_errors import DerivativeErrors
from lsfjax._discrete.interface import Solution
from lsfjax._discrete.line import stretched
from lsfjax._discrete.ordering import passed_down, passed_up
from lsfjax._eigen import Block, Eigenpairs, differentiable_values
from lsfjax._problem.channels import hermitian_part, hermitian_status, lowest_curve
from lsfjax._problem.operator import Operator
from lsfjax._problem.variations import Differentiated, variations_of

from . import estimate, outside, wells
from .axis import Axis, lattice, outer_sum
from .hamiltonian import Hamiltonian, assemble, kinetic_units, lowest_block
from .states import ProductStates
from .trial import Well
from .undefined import across_a_moving_edge

MOST_POINTS = 2**22
"""Times the number of channels."""
MOST_ENTRIES = 2**26
"""Of the block of states. A solve holds about ten times as many numbers, which is five gigabytes."""
MOST_N = 4096

STALLED = (
    "The eigensolver did not converge, as may happen where many levels crowd just above the wanted ones, or in a "
    "stiff valley that does not follow an axis. Ask for enough levels to end at a gap, or turn the axes."
)
_LEAST_SPARE = 5
_COPIES = 12  # of the block
_TIED = 1e-6  # of the span: no mesh error, however large, ties levels that lie further apart
_CROWDED = 1e-3  # of the span: a block that ends this close above the wanted levels is too small
_SPARE_LENGTH, _SPARE_POINTS = 0.04, 1.12  # of a mesh for nearby problems
_SIZE_STEP = 4  # between the standard N
_FADING = 12  # the power of a sine
_JITTER = 0.003  # of the box


def block_size(levels: int, rows: int) -> int:
    return min(levels + max(_LEAST_SPARE, levels // 3), rows)


def numbers_held(rows: int, block: int) -> int:
    return _COPIES * rows * block


def refuse_too_large(sizes: Sequence[int], rows: int, block: int) -> None:
    if rows > MOST_POINTS:
        raise ValueError(
            f"N = {tuple(sizes)} makes {rows:,} unknowns, and a mesh of several axes may have at most {MOST_POINTS:,}."
        )
    if rows * block > MOST_ENTRIES:
        raise ValueError(
            f"{block} states, with the spare ones, of {rows:,} unknowns each would take "
            f"{8e-9 * numbers_held(rows, block):.0f} GB. "
            f"The product may be at most {MOST_ENTRIES:,}: ask for fewer levels, or lower N."
        )


class Diagnosis(NamedTuple):
    """What a search needs to know besides the solution. Lengths are in widths of the box."""

    tails: outside.Tails
    wall_errors: Array  # with the axes (axis, side, level)
    rough: Array  # the part of the mesh's errors that jumps, kinks and poles cause
    roughest: Array  # for each axis, the index of the point that adds most to that
    wells: Well  # those that were known, and any others that were found where the states are not
    missed: Array  # for each of those, the energy above which a level may have the wrong index
    squeezed: Array  # with the axes (axis, level): whether a longer box may bring that level below the continuum
    converged: Array  # whether the eigensolver did


class Surveyed(NamedTuple):
    """What a search has found out about a problem."""

    wells: Well | None = None
    valley_threshold: float = np.inf  # the lowest of the valleys that follow no axis
    valley_kinetic: float = np.inf  # the lowest kinetic energy along that valley, within the box


_NOT_SURVEYED = Surveyed()


@record
class ProductGrid:
    edges: Array  # one row an axis
    knots: tuple[Array, ...]  # the finite ends of each axis, when the mesh was made
    accuracy: Array  # to which the eigenvectors are iterated
    sizes: tuple[int, ...] = static()
    finite: tuple[tuple[bool, bool], ...] = static()
    rings: tuple[bool, ...] = static()
    channels: int = static()
    searched: bool = static()
    least_block: int = static()  # where the search found levels to crowd

    kind, description = "uniform", "a product of uniform meshes"
    batches_on_cpu = False  # one member fills the vector lanes, and LAPACK must not see a batch

    @classmethod
    def of(cls, operator: Operator, edges: Array, sizes: Sequence[int], accuracy: float | None = None) -> Self:
        """With an `accuracy`, it is a search's."""
        knots, finite = zip(*((axis.knots, axis.finite) for axis in operator.geometries), strict=True)
        rings, searched = tuple(operator.rings.tolist()), accuracy is not None
        return cls(
            edges,
            knots,
            accuracy or eps() ** 0.6,
            tuple(map(int, sizes)),
            finite,
            rings,
            operator.channels,
            searched,
            0,
        )

    @property
    def N(self) -> np.ndarray:
        return np.array(self.sizes)

    @property
    def L(self) -> Array:
        return (self.edges[..., 1] - self.edges[..., 0]) / 2

    @property
    def center(self) -> Array:
        return (self.edges[..., 1] + self.edges[..., 0]) / 2

    @property
    def h(self) -> Array:
        return 2 * self.L / np.broadcast_to(self.N, self.L.shape)

    @property
    def x(self) -> tuple[Array, ...]:
        def points(index: int, N: int, ring: bool) -> Array:
            offsets = (2 * np.arange(not ring, N) / N - 1).reshape(*[1] * (self.edges.ndim - 2), -1)
            return self.center[..., index, None] + self.L[..., index, None] * offsets

        return tuple(map(points, range(len(self.sizes)), self.sizes, self.rings))

    @property
    def unknowns(self) -> int:
        return math.prod(N - (not ring) for N, ring in zip(self.sizes, self.rings, strict=True)) * max(self.channels, 1)

    @property
    def is_batch(self) -> bool:
        return np.ndim(self.edges) != 2

    def status(self, levels: int, earlier: Array) -> Array:
        return earlier

    def _block_size(self, levels: int) -> int:
        return min(max(block_size(levels, self.unknowns), self.least_block), self.unknowns)

    def numbers_held(self, wanted: range, native: bool) -> int:
        return numbers_held(self.unknowns, self._block_size(wanted.stop))

    def axes(self, operator: Operator) -> tuple[Axis, ...]:
        parts = zip(operator.geometries, self.sizes, self.rings, strict=True)
        return tuple(Axis(self.edges[index], one.bloch_k, N, ring) for index, (one, N, ring) in enumerate(parts))

    def count_below(self, operator: Operator, energies: np.ndarray) -> np.ndarray:
        levels = 8
        while True:
            found = self.solve(operator, range(levels := min(2 * levels, self.unknowns))).energies[:levels]
            if found[-1] >= energies.max() or levels == self.unknowns:
                return np.searchsorted(found, energies)

    def solve(self, operator: Operator, wanted: range, *, surveyed: bool = False) -> Solution:
        solution, diagnosis = self.examined(operator, wanted)
        if not (traced(diagnosis.converged) or diagnosis.converged or surveyed):
            warn(STALLED)
        return solution

    def assembled(self, operator: Operator, levels: int) -> tuple[Hamiltonian, Any, Array, Array]:
        """The Hamiltonian, its scale, the potential at the points, and a status."""
        refuse_too_large(self.sizes, self.unknowns, self._block_size(levels))
        axes = self.axes(operator)
        x = lattice([axis.points for axis in axes])
        V = operator.coefficients(x).q
        hamiltonian, scale, status = assemble(
            axes, hermitian_part(V) if self.channels else V, operator.stiffness, wanted=levels, wall_terms=self.searched
        )
        scale, status = freeze((scale, status))
        if self.channels:
            status = first_failure(status, hermitian_status(V, x, scale.unit))
        return hamiltonian, scale, freeze(V), status

    def examined(
        self,
        operator: Operator,
        wanted: range,
        earlier: ProductStates | None = None,
        surveyed: Surveyed = _NOT_SURVEYED,
    ) -> tuple[Solution, Diagnosis]:
        """`earlier` are the states of the same problem on another mesh."""
        hamiltonian, scale, V, status = self.assembled(operator, wanted.stop)
        raise_if_known(status)
        known, axes, frozen = freeze(hamiltonian), freeze(self.axes(operator)), operator.without_derivatives()
        threshold = outside.threshold(frozen, axes).clip(max=surveyed.valley_threshold)
        ceiling = (threshold - scale.floor) / scale.unit if self.searched else np.inf
        grid, block = self._lowest(known, None if earlier is None else earlier.moved_to(axes), ceiling)

        count = min(wanted.stop + 1, len(block.values))
        values, vectors = block.values[:count], block.vectors[:, :count]
        potential = estimate.sampled(lambda x: frozen.coefficients(x).q, axes, V)
        defects = estimate.spacing_defects(known, axes, scale, values, vectors, potential, wall_terms=self.searched)
        gaps = self._gaps(frozen)
        tails = outside.tails(known, axes, values, vectors, (surveyed.valley_threshold - scale.floor) / scale.unit)
        tails = tails._replace(flux=scale.unit * tails.flux * (gaps > 0)[..., None])
        probability = summed(squared(known.columns(vectors)), self.channels)
        occupied = wells.Occupied(axes, probability[..., : wanted.stop].sum(axis=-1))
        nearby = wells.joined(*filter(None, [surveyed.wells]), _wells_elsewhere(frozen, occupied, potential))
        missed = wells.missed_levels(frozen, nearby, occupied)
        found = _summary(
            block,
            defects,
            known.norm,
            scale,
            outside.wall_errors(tails, gaps),
            missed.min(initial=np.inf),
            probability.reshape(-1, count),
            threshold,
            searched=self.searched,
        )
        heights, free = scale.floor + scale.unit * values - threshold, kinetic_units(axes, frozen.stiffness)
        squeezed = outside.squeezed(tails, heights, free, surveyed.valley_kinetic)

        pairs = Eigenpairs(block.values, block.vectors, found.resolution, found.blur)
        states = ProductStates(hamiltonian, self.axes(operator), scale, gaps > 0, pairs, range(count))
        energies = scale.floor + scale.unit * differentiable_values(hamiltonian, pairs)[:count]
        solution = Solution(
            grid,
            states,
            energies,
            status,
            first=0,
            span=found.span,
            threshold=threshold,
            mesh_errors=found.mesh,
            wall_errors=found.walls,
            rounding=found.rounding,
            may_be_bound=squeezed[:, : wanted.stop].any() | wells.any_below(frozen, nearby, occupied, threshold),
        )
        rough = estimate.SAFETY * scale.unit * defects.rough
        return solution, Diagnosis(
            tails, found.by_wall, rough, defects.roughest, nearby, missed, squeezed, block.converged
        )

    def _lowest(self, hamiltonian: Hamiltonian, start: Array | None, ceiling: Array) -> tuple[Self, Block]:
        """Where the values are known, the block grows until it ends above the highest wanted level's partners."""
        grid, levels = self, hamiltonian.wanted
        while True:
            size = grid._block_size(levels)
            block = lowest_block(hamiltonian, start, freeze(self.accuracy), ceiling, size=size)
            larger = min(size + size - levels, self.unknowns)
            if (
                traced(block)
                or larger == size
                or larger * self.unknowns > MOST_ENTRIES
                or larger > 8 * block_size(levels, larger)
            ):
                return grid, block
            values = block.values
            gap = max(_CROWDED * (values[-1] - values[0]), eps() ** 0.75 * (hamiltonian.norm + abs(values[0])))
            if values[levels - 1] > ceiling or (block.converged and values[-2] - values[levels - 1] > gap):
                return grid, block
            grid, start = dataclasses.replace(grid, least_block=larger), block.vectors

    def _gaps(self, operator: Operator) -> Array:
        """From each wall to the end of the domain, in widths of the box."""
        edges = freeze(self.edges)
        return (operator.ends - edges) * np.array([-1, 1]) / (edges[:, 1:] - edges[:, :1])

    def derivative_errors(self, operator: Operator, differentiated: Differentiated, states: Any) -> DerivativeErrors:
        count, variations = len(states.shown), variations_of(operator, differentiated)
        if variations is None:
            return DerivativeErrors.zero(len(self.sizes) + 1, count)
        beside = [
            1.0 * (np.arange(axis.count) == 0) * left + (np.arange(axis.count) == axis.count - 1) * right
            for axis, (left, right) in zip(states.axes, states.open_walls, strict=True)
        ]
        marks = differentiated.marks(operator)
        # A cell and its potential may change together. Neither change alone is then periodic, so its ends are faded.
        faded = [
            index
            for index, ring in enumerate(self.rings)
            if ring and marks.geometries[index].knots and any(jax.tree.leaves(marks.functions))
        ]

        def changes(x: Array) -> Array:
            values = variations(x)
            for index in faded:
                axis = states.axes[index]
                fading = namespace(x, axis).sin(np.pi * (x[..., index] - axis.edges[0]) / axis.width) ** _FADING
                values = values * fading.reshape(1, *fading.shape, *[1, 1] * bool(self.channels))
            return values

        errors = estimate.derivative_errors(
            states.hamiltonian,
            states.axes,
            states.scale,
            states.pairs.values[:count],
            states.pairs.vectors[:, :count],
            estimate.sampled(lambda x: operator.coefficients(x).q, states.axes),
            estimate.sampled(changes, states.axes),
            outer_sum(beside) > 0,
            response=differentiated.of_states,
        )
        probability = summed(squared(states.hamiltonian.columns(states.pairs.vectors[:, :count])), self.channels)
        span = states.scale.unit * (states.pairs.values[-1] - states.pairs.values[0])
        return errors._replace(undefined=across_a_moving_edge(operator, differentiated, states.axes, probability, span))

    def continued(self, operator: Operator) -> Operator:
        return operator

    def carried(self, operator: Operator) -> Self:
        """Stretched so that its walls stay on the domain's ends."""
        like = self.of(operator, self.edges, self.sizes)
        if (like.finite, like.rings) != (self.finite, self.rings):
            raise ValueError(
                "mesh must come from a problem with as many axes as this one, and the same finite ends and rings. "
                "Solve this problem once without mesh, and reuse that result's mesh."
            )
        rows = [
            stretched(*axis) if len(axis[1]) else axis[0]
            for axis in zip(self.edges, self.knots, like.knots, strict=True)
        ]
        return dataclasses.replace(self, edges=namespace(rows).stack(rows), knots=like.knots, channels=like.channels)

    def as_searched(self, operator: Operator) -> Self:
        return self

    def standardized(self) -> Self:
        """A ring gets an odd number of points, whose plane waves are symmetric."""
        sizes = (N + (ring - N) % _SIZE_STEP for N, ring in zip(self.sizes, self.rings, strict=True))
        return dataclasses.replace(self, sizes=tuple(sizes))

    def for_neighbors(self, operator: Operator, *, finer: bool = True) -> Self:
        edges, ends = freeze((self.edges, operator.ends))
        wider = np.clip(edges + _SPARE_LENGTH * np.array([-1, 1]) * np.diff(edges), ends[:, :1], ends[:, 1:])
        sizes = np.ceil(self.N * (_SPARE_POINTS if finer else 1) * (np.diff(wider) / np.diff(edges))[:, 0])
        grid = dataclasses.replace(self, edges=wider, sizes=tuple(map(int, sizes))).standardized()
        return grid if grid.unknowns <= MOST_POINTS else self

    def jittered(self, operator: Operator) -> Self:
        """The open walls go inwards, and an axis that has none gets other points."""
        edges, ends = freeze((self.edges, operator.ends))
        moves = (edges != ends) * _JITTER * np.array([1, -2]) * np.diff(edges)
        sizes = self.N + 2 * (moves == 0).all(axis=1)
        return dataclasses.replace(self, edges=edges + moves, sizes=tuple(map(int, sizes)))


def _wells_elsewhere(operator: Operator, occupied: wells.Occupied, potential: estimate.Sampled) -> Well:
    """Around the box, and in it on the closest samples that there are."""
    axes, V = occupied.axes, potential.points if potential.close is None else potential.close
    rows = [a.points if potential.close is None else a.middles(n) for a, n in zip(axes, V.shape, strict=False)]
    widths = namespace(axes).stack([axis.width for axis in axes])
    return wells.wells_below(
        operator,
        wells.dips_within(rows, lowest_curve(V) if operator.channels else V, occupied),
        wells.dips_around(operator, occupied.peak, widths, occupied),
    )


class _Summary(NamedTuple):
    """The last two are in the units of the Hamiltonian."""

    span: Array
    mesh: Array  # one row an axis, and a last one for the eigensolver
    by_wall: Array  # with the axes (axis, side, level)
    walls: Array  # their sum, and the depth of any level that is missing
    rounding: Array
    resolution: Array
    blur: Array


@staged
def _summary(
    block: Block,
    defects: estimate.Defects,
    norm: Array,
    scale: Any,
    by_wall: Array,
    missed: Array,
    probability: Array,
    threshold: Array,
    *,
    searched: bool,
) -> _Summary:
    xp, count = namespace(block, defects, by_wall, missed), by_wall.shape[-1]
    values, resolution = (
        block.values[:count],
        eps() * (4 * norm + (4 + len(block.vectors) ** 0.5 / 4) * abs(block.values).max()),
    )
    energies = scale.floor + scale.unit * values
    mesh = estimate.SAFETY * (defects.first_order + defects.second_order + defects.rough)
    mesh = xp.where(xp.isnan(mesh), np.inf, mesh)
    total = mesh.sum(axis=0)
    mesh = scale.unit * (mesh + xp.nan_to_num(passed_up(total, values) - total, nan=0.0) / len(mesh))
    span = xp.maximum(values[-1] - values[0], (block.values[-1] - values[0]) / len(block.values))
    errors = scale.unit * total + by_wall.sum(axis=(0, 1))
    mesh, by_wall = (part + passed_down(part, errors, energies, probability, threshold) for part in (mesh, by_wall))

    # Only a mesh that was made for a tolerance may call levels tied that its own error parts.
    blur = xp.minimum(errors / scale.unit, _TIED * span) * searched
    blur = xp.concatenate([blur, xp.full(len(block.values) - count, blur[-1])]) + xp.minimum(block.errors, _TIED * span)
    walls = by_wall.sum(axis=(0, 1)) + xp.maximum(energies - missed, 0.0)
    rounding = scale.unit * resolution + 2 * eps() * abs(energies)
    mesh = xp.concatenate([mesh, scale.unit * block.errors[None, :count]])
    return _Summary(scale.unit * span, mesh, by_wall, walls, rounding, resolution, blur)

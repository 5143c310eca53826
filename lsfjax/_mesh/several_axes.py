"""The lowest levels on several axes, where a look at the potential's wells must show that none is missing."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from lsfjax._assemble import Product, Tensor, product, tensor
from lsfjax._assemble.columns import summed
from lsfjax._assemble.tensor import MOST_ENTRIES, block_size, kinetic_units
from lsfjax._axes.lattice import lattice, outer_product
from lsfjax._base.arrays import Array, eps, freeze, namespace, real_product, squared, traced
from lsfjax._base.errors import warn
from lsfjax._eigen import Block, Eigenpairs
from lsfjax._estimate import product as weak_estimate
from lsfjax._estimate import tensor as estimate
from lsfjax._estimate import tensor_walls as outside
from lsfjax._estimate.continuum import Continuum, continuum
from lsfjax._estimate.inside import SAFETY
from lsfjax._estimate.ordering import passed_down, passed_up
from lsfjax._problem.channels import lowest_curve
from lsfjax._problem.operator import Operator
from lsfjax._programs import part_of, staged
from lsfjax._states import states_on
from lsfjax._wells import missed as wells
from lsfjax._wells.surface import inside
from lsfjax._wells.well import Well

from .grid import Grid
from .solution import Solution

STALLED = (
    "The eigensolver did not converge, as may happen where many levels crowd just above the wanted ones, or in a "
    "stiff valley that does not follow an axis. Ask for enough levels to end at a gap, or turn the axes."
)
_TIED = 1e-6  # No mesh error, however large, ties levels that lie further apart than this share of the span.
_CROWDED = 1e-3  # A block is too small if it ends within this share of the span above the wanted levels.


class Diagnosis(NamedTuple):
    """What a search needs to know besides the solution. Lengths are in widths of the box."""

    tails: outside.Tails
    wall_errors: Array  # with the axes (axis, side, level)
    rough: Array  # for each part of the mesh, the share of its errors that jumps, kinks and poles cause
    roughest: Array  # for each axis, the index of the point that adds most to that
    wells: Well  # those that were known, and any others that were found where the states are not
    missed: Array  # for each of those, the energy above which a level may have the wrong index
    held: Array  # for each, whether the mesh has room for its state
    squeezed: Array  # with the axes (axis, level): whether a longer box may bring that level below the continuum
    converged: Array  # whether the eigensolver did
    landau_level: Array  # whether the threshold is one
    elements: weak_estimate.Inspection | None  # of the weak form


class Surveyed(NamedTuple):
    """What a search has found out about a problem."""

    wells: Well | None = None
    has_looked_around: bool = False  # whether they include those around this very box
    valley_threshold: float = np.inf  # the lowest of the valleys that follow no axis
    valley_kinetic: float = np.inf  # the lowest kinetic energy along that valley, within the box


_NOT_SURVEYED = Surveyed()


def lowest(grid: Grid, operator: Operator, wanted: range, *, surveyed: bool) -> Solution:
    solution, diagnosis = examined(grid, operator, wanted)
    if not (traced(diagnosis.converged) or diagnosis.converged or surveyed):
        warn(STALLED)
    return solution


def count_below(grid: Grid, operator: Operator, energies: np.ndarray) -> np.ndarray:
    levels = 8
    while True:
        levels = min(2 * levels, grid.unknowns)
        found = lowest(grid, operator, range(levels), surveyed=False).energies[:levels]
        if found[-1] >= energies.max() or levels == grid.unknowns:
            return np.searchsorted(found, energies)


def examined(
    grid: Grid, operator: Operator, wanted: range, earlier: Any = None, surveyed: Surveyed = _NOT_SURVEYED
) -> tuple[Solution, Diagnosis]:
    """`earlier` are the states of the same problem on another mesh, from which the eigensolver starts."""
    known, status, with_derivatives = grid.assembled(operator, wanted.stop)
    axes, scale, frozen = known.axes, known.scale, operator.without_derivatives()
    threshold, landau_level = threshold_of(frozen, known)
    threshold = threshold.clip(max=surveyed.valley_threshold)
    ceiling = (threshold - scale.floor) / scale.unit if grid.searched else np.inf
    if surveyed.wells is not None and landau_level and not surveyed.wells.may_bind(threshold).any():
        ceiling = ceiling - _CROWDED * abs(ceiling)  # the states of the box come ever closer to that level
    grid, block = _lowest_block(grid, known, None if earlier is None else earlier.moved_to(known), ceiling)
    count = min(wanted.stop + 1, len(block.values))
    values, vectors = block.values[:count], block.vectors[:, :count]
    valley = (surveyed.valley_threshold - scale.floor) / scale.unit
    residuals, tails, elements, samples = _inspected(frozen, known, values, vectors, valley)
    tails = tails._replace(flux=scale.unit * tails.flux * (known.gaps > 0)[..., None])
    probability = summed(real_product(known.columns(vectors), known.columns(known.weighted(vectors))), grid.channels)
    occupied = _occupied(known, vectors[:, : wanted.stop], probability[..., : wanted.stop])
    nearby = wells.joined(
        *filter(None, [surveyed.wells]), _wells_elsewhere(frozen, occupied, surveyed, threshold, *samples)
    )
    missed = wells.missed_levels(frozen, nearby, occupied)
    found = _summary(
        block,
        residuals,
        known.norm,
        scale,
        outside.wall_errors(tails, known.gaps),
        missed.min(initial=np.inf),
        probability.reshape(-1, count),
        threshold,
        searched=grid.searched,
    )
    heights, free = (
        scale.floor + scale.unit * values - threshold,
        kinetic_units(axes, frozen.stiffness_at(occupied.peak)),
    )
    squeezed = outside.squeezed(tails, heights, free, surveyed.valley_kinetic)

    pairs = Eigenpairs(block.values, block.vectors, found.resolution, found.blur)
    pencil, energies = with_derivatives(pairs)
    solution = Solution(
        grid,
        states_on(pencil, pairs),
        part_of(energies, slice(count)),
        status,
        first=0,
        span=found.span,
        threshold=threshold,
        mesh_errors=found.mesh,
        wall_errors=found.walls,
        rounding=found.rounding,
        may_be_bound=squeezed[:, : wanted.stop].any() | wells.any_below(frozen, nearby, occupied, threshold),
    )
    rough = SAFETY * scale.unit * residuals.rough
    return solution, Diagnosis(
        tails,
        found.by_wall,
        rough,
        residuals.roughest,
        nearby,
        missed,
        occupied.holds(frozen, nearby),
        squeezed,
        block.converged,
        landau_level,
        elements,
    )


def threshold_of(operator: Operator, pencil: Tensor | Product, distance: float | None = None) -> Continuum:
    """With a `distance`, the coordinates that leave are only that many widths of the box away."""
    if isinstance(pencil, Product):
        return continuum(operator, pencil, distance)
    return Continuum(outside.threshold(operator, pencil.axes, distance), np.False_)


def _inspected(operator: Operator, pencil: Tensor | Product, values: Array, vectors: Array, valley: Array) -> tuple:
    """The residuals, the tails, what elements show besides, and the potential's densest samples with their rows."""
    if isinstance(pencil, Product):
        found = weak_estimate.inspected(operator, pencil, values, vectors, valley)
        rows = [rule.x for rule in pencil.rules]
        return found.residuals, found.tails, found, (rows, inside(operator, lattice(rows)))
    potential = estimate.sampled(lambda x: operator.coefficients(x).q, pencil.axes, pencil.samples)
    V = potential.points if potential.oversampled is None else potential.oversampled
    rows = [
        a.points if potential.oversampled is None else a.middles(n) for a, n in zip(pencil.axes, V.shape, strict=False)
    ]
    residuals = estimate.spacing_residuals(pencil, values, vectors, potential)
    return (
        residuals,
        outside.tails(pencil, values, vectors, valley),
        None,
        (rows, lowest_curve(V) if operator.channels else V),
    )


def _lowest_block(grid: Grid, hamiltonian: Tensor | Product, start: Array | None, ceiling: Array) -> tuple[Grid, Block]:
    """Where the values are known, the block grows until it ends above the highest wanted level's partners."""
    levels, rows = hamiltonian.wanted, grid.unknowns
    lowest_block: Any = (product if isinstance(hamiltonian, Product) else tensor).lowest_block
    rows = rows if isinstance(hamiltonian, Tensor) else rows // 4
    while True:
        size = min(max(block_size(levels, rows), grid.least_block), rows)
        block = lowest_block(hamiltonian, start, freeze(grid.accuracy), ceiling, size=size)
        larger = min(size + size - levels, rows)
        if traced(block) or larger == size or larger * rows > MOST_ENTRIES or larger > 8 * block_size(levels, larger):
            return grid, block
        values = block.values
        gap = max(_CROWDED * (values[-1] - values[0]), eps() ** 0.75 * (hamiltonian.norm + abs(values[0])))
        if values[levels - 1] > ceiling or (block.converged and values[-2] - values[levels - 1] > gap):
            return grid, block
        grid, start = dataclasses.replace(grid, least_block=larger), block.vectors


def _occupied(pencil: Tensor | Product, vectors: Array, probability: Array) -> wells.Occupied:
    """With coordinates, a place counts by its share of the probability too. A state may be infinite on an axis."""
    xp, cells = namespace(pencil, vectors), outer_product([axis.cells for axis in pencil.axes])
    density = squared(pencil.columns(vectors)).sum(axis=-1) / cells
    if isinstance(pencil, Tensor):
        return wells.Occupied(pencil.axes, density, None)
    if pencil.coordinates:
        shares = probability.sum(axis=-1) / cells
        density = xp.maximum(density / density.max(), shares / shares.max())
    return wells.Occupied(pencil.axes, density, pencil.frame.gauge)


def _wells_elsewhere(
    operator: Operator, occupied: wells.Occupied, surveyed: Surveyed, threshold: Array, rows: list[Array], V: Array
) -> Well:
    """The wells that the states do not occupy, around the box and on the samples `V` in it."""
    widths = namespace(occupied).stack([axis.width for axis in occupied.axes])
    around = [] if surveyed.has_looked_around else [wells.dips_around(operator, occupied.peak, widths, occupied)]
    return wells.wells_below(operator, wells.dips_within(rows, V, occupied), *around, threshold=threshold)


class _Summary(NamedTuple):
    """The last two are in the units of the Hamiltonian."""

    span: Array
    mesh: Array  # one row a part of the mesh, and a last one for the eigensolver
    by_wall: Array  # with the axes (axis, side, level)
    walls: Array  # their sum, and the depth of any level that is missing
    rounding: Array
    resolution: Array
    blur: Array


@staged
def _summary(
    block: Block,
    residuals: estimate.Residuals,
    norm: Array,
    scale: Any,
    by_wall: Array,
    missed: Array,
    probability: Array,
    threshold: Array,
    *,
    searched: bool,
) -> _Summary:
    xp, count = namespace(block, residuals, by_wall, missed), by_wall.shape[-1]
    values = block.values[:count]
    resolution = eps() * (4 * norm + (4 + len(block.vectors) ** 0.5 / 4) * abs(block.values).max())
    energies = scale.floor + scale.unit * values
    mesh = SAFETY * (residuals.first_order + residuals.second_order + residuals.rough)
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

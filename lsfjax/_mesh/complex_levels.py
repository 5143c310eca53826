"""The complex levels of a complex symmetric pencil on one axis: those of a complex potential, or resonances."""

import dataclasses
from typing import NamedTuple, Self

import jax
import numpy as np

from lsfjax._assemble import Assembled, LinePencil, assemble
from lsfjax._base.arrays import Array, eps, freeze, namespace
from lsfjax._base.errors import Status, flag
from lsfjax._eigen import MOST_DENSE, Eigenpairs, Followed, all_eigenpairs, followed
from lsfjax._estimate import residuals_of
from lsfjax._estimate.complex_walls import AtWalls, at_walls, beyond_the_box
from lsfjax._estimate.inside import ComplexLevels
from lsfjax._estimate.ordering import after_a_lost_level, in_order
from lsfjax._problem.operator import Operator
from lsfjax._states import states_on

from .grid import Grid
from .solution import Solution

_STRAYED = 10  # A level that its first iteration moved far gets this many times that move as its error.
_FAINT = 1e-7  # An imaginary part below this share of the span has lost half its digits in the eigenvalue.


class Examined(NamedTuple):
    """Levels with the parts of their errors, in no particular order."""

    grid: Grid
    assembled: Assembled
    found: Followed  # in the pencil's units
    inside: ComplexLevels
    walls: AtWalls
    in_continuum: Array

    @property
    def energies(self) -> Array:
        floor, unit = self.assembled.known.scale
        return floor + unit * self.found.values

    @property
    def span(self) -> Array:
        """The energy that tolerances are relative to."""
        E, counted = self.energies, ~self.in_continuum
        xp = namespace(E, self.inside, counted)
        spread = abs(E[:, None] - E[None, :]) * counted[:, None] * counted[None, :]
        return xp.maximum(spread.max(), xp.nan_to_num(self.inside.kinetic).min()) + eps() * abs(E).min()

    @property
    def pairs(self) -> Eigenpairs:
        values, unit = self.found.values, self.assembled.known.scale.unit
        size = namespace(values, self.in_continuum).where(
            self.assembled.known.in_padding(self.found.vectors), 0, abs(values)
        )
        return Eigenpairs(values, self.found.vectors, 16 * eps() * (self.span / unit + size.max() + self.inside.norm))

    @property
    def rounding(self) -> Array:
        return self.assembled.known.scale.unit * (self.found.rounding + self.found.change) + self.inside.rounding

    @property
    def errors(self) -> Array:
        return self.inside.mesh.sum(axis=0) + self.walls.errors.sum(axis=0) + self.rounding

    def taken(self, order: Array) -> Self:
        found, inside, walls, in_continuum = jax.tree.map(
            lambda part: namespace(part, order).asarray(part)[..., order] if np.ndim(part) else part,
            (self.found, self.inside, self.walls, self.in_continuum),
        )
        return self._replace(found=found, inside=inside, walls=walls, in_continuum=in_continuum)

    def solution(self, *, absorbs: bool) -> Solution:
        """The operator `absorbs` if the imaginary parts of its levels come from its potential."""
        known, pairs = self.assembled.known, self.pairs
        if absorbs and known.path is None:
            pairs = _with_faint_absorption(known, pairs, self.span)
        pencil, energies = self.assembled.with_derivatives(pairs)
        return Solution(
            self.grid,
            states_on(pencil, pairs),
            energies,
            flag(namespace(pairs).isfinite(pairs.values).all(), Status.ILL_CONDITIONED, self.assembled.status),
            first=0,
            span=self.span,
            threshold=np.inf,
            mesh_errors=self.inside.mesh,
            wall_errors=self.walls.errors.sum(axis=0),
            rounding=self.rounding,
        )


def lowest(grid: Grid, operator: Operator, wanted: range, *, surveyed: bool) -> Solution:
    count = min(wanted.stop + max(grid.channels, 1), grid.unknowns)
    return in_order_of_real_parts(examined(grid, operator, count, surveyed=surveyed), operator, surveyed=surveyed)


def examined(
    grid: Grid,
    operator: Operator,
    guesses: Array | int,
    start: Array | None = None,
    *,
    iterations: int = 2,
    surveyed: bool = True,
) -> Examined:
    """The levels nearest to the `guesses`, or so many of the lowest. Vectors to `start` from overrule the guesses."""
    if isinstance(guesses, int) and grid.unknowns > MOST_DENSE:
        raise ValueError(
            f"A given mesh for a complex potential may have {MOST_DENSE:,} unknowns, and this one has "
            f"{grid.unknowns:,}. Solve without N or mesh, or ask for fewer levels."
        )
    assembled = assemble(operator, grid.axes, guesses if isinstance(guesses, int) else len(guesses), grid.symmetry)
    known = assembled.known
    (floor, unit), blocks = known.scale, known.blocks()
    if isinstance(guesses, int):
        found = _lowest_by_real_part(known, guesses)
    else:
        values = (guesses - floor) / unit
        if start is not None:
            A, M = blocks.apply(start)
            values = (start * A).sum(axis=0) / (start * M).sum(axis=0)
        found = followed(blocks, values, start, known.start[1], iterations)
    given = operator.without_derivatives(), freeze(grid.axes[0]), known, found.values, found.vectors, surveyed
    walls = at_walls(known, floor + unit * found.values, found.vectors)
    in_continuum = walls.in_continuum | known.in_padding(found.vectors)
    return Examined(grid, assembled, found, residuals_of(known).complex_levels(*given), walls, in_continuum)


def in_order_of_real_parts(levels: Examined, operator: Operator, *, surveyed: bool) -> Solution:
    """The solution for a complex potential. The discretized continuum comes only after all levels."""
    levels = levels.taken(in_order(levels.energies, levels.errors, levels.in_continuum, levels.span))
    solution, E, span = levels.solution(absorbs=True), levels.energies, levels.span
    missed, threshold = beyond_the_box(operator.without_derivatives(), levels.assembled.known.edges, E, span)
    # On the paper's mesh the errors of the higher levels are large by design.
    in_doubt = levels.rounding if surveyed or not levels.grid.searched else levels.errors
    return dataclasses.replace(
        solution,
        threshold=threshold,
        in_continuum=levels.in_continuum,
        wall_errors=solution.wall_errors + (0.0 if surveyed else missed),
        rounding=solution.rounding + after_a_lost_level(E, in_doubt, span),
    )


def _lowest_by_real_part(pencil: LinePencil, count: int) -> Followed:
    blocks, (shift, scale), (floor, unit) = pencil.blocks(), pencil.start, pencil.scale
    values, vectors = all_eigenpairs(blocks, shift)
    xp = namespace(values, vectors)
    is_spurious = ~xp.isfinite(values) | pencil.in_padding(vectors)
    chosen = xp.lexsort((values.real, at_walls(pencil, floor + unit * values, vectors).in_continuum + 2 * is_spurious))[
        :count
    ]
    guesses = xp.where(xp.isfinite(values), values, shift)[chosen]
    found = followed(blocks, guesses, vectors[:, chosen], scale)
    # An eigenvalue that was only rounding falls onto a true level, which would then count twice.
    moves = abs(found.values - guesses)
    return found._replace(change=found.change + moves * (moves > eps() ** 0.25 * scale) * _STRAYED)


def _with_faint_absorption(pencil: LinePencil, pairs: Eigenpairs, span: Array) -> Eigenpairs:
    """On the real axis Im E is the mean of Im V, which keeps its sign and its digits where the eigenvalue does not."""
    blocks, values = pencil.blocks(), pairs.values
    local = blocks.local(pairs.vectors)
    absorbed, norm = ((local.conj() * (M @ local)).real.sum(axis=(0, 1)) for M in (blocks.stiffness.imag, blocks.mass))
    is_faint = pencil.scale.unit * abs(values.imag) < _FAINT * span
    return pairs._replace(values=namespace(values, local).where(is_faint, values.real + 1j * absorbed / norm, values))

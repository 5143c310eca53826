"""The real levels of a Hermitian operator on one axis."""

from lsfjax._assemble import assemble
from lsfjax._base.arrays import freeze, namespace, traced
from lsfjax._base.errors import Status, first_failure, flag
from lsfjax._eigen.resolvent import TIE
from lsfjax._estimate import residuals_of
from lsfjax._estimate.between import OVERSAMPLES
from lsfjax._estimate.ordering import passed_down
from lsfjax._estimate.walls import beyond_walls
from lsfjax._problem.operator import Operator
from lsfjax._states import states_on

from .grid import Grid
from .solution import Solution

_FEW_MORE = 4
_APART = 2 * TIE  # Levels that lie this many times their errors apart do not tie.


def lowest(grid: Grid, operator: Operator, wanted: range, *, surveyed: bool) -> Solution:
    """As many levels may tie as there are channels. So that many more are solved for, or a few if those show a gap."""
    if grid.channels > _FEW_MORE and not traced(freeze((grid, operator))):
        found = _with_more(_FEW_MORE, grid, operator, wanted, surveyed)
        known, top = freeze(found), wanted.stop - 1 - found.first
        gap = known.energies[-1] - known.energies[top]
        if gap > _APART * (known.errors[-1] + known.errors[top] + known.rounding.max()):
            return found
    return _with_more(max(grid.channels, 1), grid, operator, wanted, surveyed)


def _with_more(more: int, grid: Grid, operator: Operator, wanted: range, surveyed: bool) -> Solution:
    solved = range(wanted.start, min(wanted.stop + more, grid.unknowns))
    known, status, with_derivatives = assemble(operator, grid.axes, solved.stop, grid.symmetry)
    first, values, vectors = known.eigenpairs(solved)

    frozen = operator.without_derivatives() if traced(operator) else operator
    levels = residuals_of(known).real_levels(frozen, freeze(grid.axes[0]), known, first, values, vectors, surveyed)
    wall_errors, threshold = beyond_walls(frozen, known.edges, levels.energies, levels.flux, surveyed=surveyed)
    xp = namespace(levels, wall_errors)
    if not surveyed:
        errors = xp.where(levels.is_padding, 0.0, levels.mesh.sum(axis=0) + wall_errors)
        wall_errors = wall_errors + passed_down(errors, errors, levels.energies, levels.probability, threshold)

    if operator.may_hide_absorption and not surveyed:
        status = first_failure(status, frozen.symmetry_status(grid.probes(2 * OVERSAMPLES), levels.span))

    pencil, energies = with_derivatives(levels.pairs)
    return Solution(
        grid,
        states_on(pencil, levels.pairs, first),
        energies,
        flag(xp.isfinite(levels.energies[0]), Status.ILL_CONDITIONED, status),
        first,
        span=levels.span,
        threshold=threshold,
        mesh_errors=levels.mesh,
        wall_errors=wall_errors,
        rounding=levels.rounding,
    )

"""What to tell the user when a product mesh has missed its tolerance."""

import numpy as np

from lsfjax._adapt.criterion import OF_ROUNDING, Criterion
from lsfjax._assemble.tensor import MOST_POINTS
from lsfjax._axes.lattice import lattice
from lsfjax._base.errors import warn
from lsfjax._estimate.product_cells import parts_of
from lsfjax._mesh.several_axes import STALLED, Diagnosis
from lsfjax._mesh.solution import Solution
from lsfjax._problem.operator import Operator
from lsfjax._wells.trial import Gaussian

_AT_THE_SEAM = 1e-5  # The two sides of a cell are compared at this share of a spacing from its ends.
_GRADED = 1e-4  # An element below this share of the box is a layer around a singular point.
_ON_EDGES = (
    "Write an edge with jax.numpy's `where`, so that its curve is known, or choose `coordinates` in which it follows "
    "an axis. List a pole in `breakpoints`."
)


def advice(criterion: Criterion, solution: Solution, diagnosis: Diagnosis, left_out: bool) -> str:
    """The likely cause of a missed tolerance, and its remedy. A well is `left_out` if no mesh had room for it."""
    grid = solution.grid
    ratios = criterion.ratios(solution, solution.errors, criterion.tolerance.allowed(solution))
    worst = criterion.levels[ratios.argmax()]
    may_grow = grid.unknowns < MOST_POINTS / 2
    more = f"pass a max_N above N = {tuple(grid.N.tolist())}" if may_grow else "ask for fewer digits"
    half_error = solution.errors[worst] / 2
    if ratios.max() <= 1:
        return (
            "The potential's change with a parameter is too rough for the mesh, or grows faster than the states "
            f"decay. Make it smooth, loosen rtol, or {more}."
        )
    if diagnosis.missed.min(initial=np.inf) < solution.energies[worst] - half_error:
        place = shown(diagnosis.wells.minimum[diagnosis.missed.argmin()])
        if left_out:
            return (
                f"Another well lies near {place}, too far away or too narrow for one mesh to hold both. Solve each "
                "in a `domain` of its own. For a lattice, solve one cell with a Bloch boundary."
            )
        return (
            f"A lower state may lie near {place}, where the mesh has none. Solve that well in a `domain` of its own, "
            "or if the potential has a pole there, check that states do not fall into it."
        )
    if not diagnosis.converged and solution.mesh_errors[-1, worst] > half_error:
        return STALLED
    if solution.rounding[worst] > half_error:
        return OF_ROUNDING
    if solution.wall_errors[worst] > half_error:
        return (
            "The state does not die out within the largest box: it is weakly bound, or leaks along a valley. "
            f"Loosen rtol, set `domain`, or {more}."
        )
    if diagnosis.elements is not None:
        return _of_the_weak_form(solution, diagnosis, worst, more)
    if (axis := broken_seam(criterion, solution, diagnosis)) is not None:
        low, high = grid.edges[axis]
        return (
            f"The potential is not periodic along axis {axis}: it or its slope differs between the cell's two sides, "
            f"at {low:.6g} and {high:.6g}. Make the cell a whole period, and sum the wells of its neighbors too. If "
            "that step is meant, loosen rtol."
        )
    if diagnosis.rough[:, worst].sum() > half_error / 2:
        axis = diagnosis.rough[:, worst].argmax()
        place = lattice(grid.x).reshape(-1, len(grid.N))[diagnosis.roughest[axis]]
        return (
            f"The potential has an edge, a kink or a pole near {shown(place)}, so the levels converge only as a "
            f"low power of N. {_ON_EDGES} Otherwise loosen rtol, or {more}."
        )
    return f"The mesh has reached its limit. Loosen rtol, or {more}."


def _of_the_weak_form(solution: Solution, diagnosis: Diagnosis, worst: int, more: str) -> str:
    errors, axes = solution.mesh_errors[:, worst], solution.grid.axes
    if solution.grid.features is not None and solution.grid.features.blur is not None:
        return (
            "An edge is curved, so the levels converge only as a low power of N. For more digits, choose "
            f"`coordinates` in which it follows an axis. Otherwise loosen rtol, or {more}."
        )
    if diagnosis.rough[:, worst].sum() < errors.sum() / 8:
        return f"The mesh has reached its limit. Loosen rtol, or {more}."
    elements = [diagnosis.rough[own, worst].argmax() for own in parts_of(axes)]
    place = np.array([axis.edges[index : index + 2].mean() for axis, index in zip(axes, elements, strict=True)])
    lengths = [np.diff(axis.edges) / np.ptp(axis.edges) for axis in axes]
    if all(row.min() < _GRADED for row in lengths):
        around = (np.pad(row, 1) for row in lengths)  # the point lies between the two shortest layers, or on an end
        place = np.array([axis.edges[(row[1:] + row[:-1]).argmin()] for axis, row in zip(axes, around, strict=True)])
        return (
            f"The mesh has reached its limit in closing in on {shown(place)}. Choose `coordinates` whose origin lies "
            f"there. Otherwise loosen rtol, or {more}."
        )
    return (
        f"A coefficient has an edge, a kink or a pole near {shown(place)} that the mesh cannot follow. {_ON_EDGES} "
        f"Otherwise loosen rtol, or {more}."
    )


def broken_seam(criterion: Criterion, solution: Solution, diagnosis: Diagnosis) -> int | None:
    """The periodic axis, if any, at whose ends the potential does not join, so that most of the error arises there."""
    rows, grid, operator = solution.rows(criterion.levels), solution.grid, criterion.operator
    rough = diagnosis.rough[:, rows].max(axis=1)
    axis = int(rough.argmax())
    if not (operator.rings[axis] and rough[axis] > solution.errors[rows].max() / 4):
        return None
    place, step = lattice(grid.x).reshape(-1, len(grid.N))[diagnosis.roughest[axis]], _AT_THE_SEAM * grid.h[axis]
    x = np.tile(place, (2, 2, 1))
    x[..., axis] = grid.edges[axis][:, None] + step * np.array([[1, 2], [-1, -2]])
    (first, second), (last, before) = operator.coefficients(x).q
    jump, kink = 2 * first - second - (2 * last - before), (second - first + before - last) / _AT_THE_SEAM
    is_near = np.abs(place[axis] - grid.edges[axis]).min() < 3 * grid.h[axis]
    return axis if is_near and np.max(np.abs(jump) + np.abs(kink)) > rough[axis] / 10 else None


def warn_of_seams(operator: Operator, state: Gaussian) -> None:
    """A component of A across a ring that differs between the cell's two sides is a sheet of flux there."""
    for axis in np.flatnonzero(operator.rings).tolist():
        x = np.tile(state.inner_center(operator), (2, 1))
        x[:, axis] = operator.ends[axis] + _AT_THE_SEAM**2 * np.array([1, -1]) * np.ptp(operator.ends[axis])
        first, last = np.delete(operator.mean_shifts(x) * state.widths, axis, 1)
        if np.any(abs(first - last) > _AT_THE_SEAM * (1 + abs(first))):
            warn(
                f"The vector potential is not periodic along axis {axis}, which puts a sheet of flux on the cell's "
                "side. Choose a gauge that is. A net field through a cell of two rings has none, and is not supported."
            )


def shown(point: np.ndarray) -> str:
    return f"({', '.join(f'{x:.4g}' for x in point)})"

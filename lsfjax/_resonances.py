"""`resonances`: check the arguments, find or follow the poles, and report."""

from typing import Any

import numpy as np

from lsfjax._adapt.complex_levels.resonances import search_resonances
from lsfjax._assemble import refuse_unless_symmetric
from lsfjax._base import checks
from lsfjax._base.arrays import Array, freeze, traced
from lsfjax._base.errors import warn
from lsfjax._base.modes import standard_modes
from lsfjax._mesh import solve_on
from lsfjax._mesh.public import Mesh, grid_of, tolerance_on
from lsfjax._mesh.tolerance import Tolerance
from lsfjax._mesh.wanted import Window
from lsfjax._problem.channels import Symmetry
from lsfjax._problem.operator import Operator
from lsfjax._problem.problems import Problem
from lsfjax._solve import concluded, warn_if_missed, with_derivative_errors
from lsfjax._spectrum import Spectrum
from lsfjax._survey.complex_survey import PoleWindow

_LEFT_BEHIND = "The problem has left this mesh behind: call resonances without mesh to find a new one."


@standard_modes()
def resonances(
    problem: Problem,
    window: Any,
    *,
    max_width: float | None = None,
    rtol: Array | None = None,
    atol: Array | None = None,
    mesh: Mesh | None = None,
) -> Spectrum:
    """The poles E - i width / 2 whose states have only outgoing waves, at each infinite end that does not confine.

    A channel is open where Re E lies above its threshold. Bound states in the window count, with no width.

    Args:
        window: The lowest and the highest Re E.
        max_width: By default, the window's own length.
        rtol: With `atol`, as in `solve`. The `errors` are those of the complex energies. A narrow width has some six
            digits however small it is, or else it is an upper limit, with a warning and `converged` false.
        mesh: That of an earlier result. Its poles are then followed, in their order, wherever they move: `window` and
            `max_width` play no part. This runs under `jit` and `vmap`.

    >>> barrier = lsf.Schrodinger(lambda x: 10 / jnp.cosh(x) ** 2, mass=0.5)
    >>> resonances(barrier, (5, 12), max_width=8).energies.round(6)
    Array([9.5-3.122499j], dtype=complex128)
    """
    operator, tolerance = Operator.of(problem, Symmetry.COMPLEX_SYMMETRIC), tolerance_on(mesh, rtol, atol)
    if operator.dims > 1:
        raise TypeError("resonances takes a problem of one coordinate, got a SchrodingerND.")
    if all(operator.geometry.finite):
        raise ValueError(
            "resonances needs a domain with an infinite end, for waves to leave by. For a finite one, use solve."
        )
    refuse_unless_symmetric(operator, "resonances")
    status = operator.status
    if mesh is None:
        (solution, wanted, advice), missing = search_resonances(operator, _pole_window(window, max_width), tolerance)
        if missing:
            warn(missing)
    else:
        grid = grid_of(mesh)
        if grid.poles is None:
            raise ValueError("mesh must be that of an earlier result of resonances, got one from solve.")
        wanted, advice = range(grid.poles.count), _LEFT_BEHIND
        solution = with_derivative_errors(operator, solve_on(freeze(grid).carried(operator), operator, wanted), True)
    result = concluded(problem, operator, solution, wanted, tolerance, status, advice)
    limits, cut_off = freeze(solution.upper_limits), _warn_of_cutoffs(result.spectrum)
    if not traced(limits) and np.any(limits := (limits & np.isfinite(solution.errors))[: len(wanted)]):
        cause = (
            advice if mesh else "It is lost in the rounding of the other channels, or lies below the range of floats."
        )
        warn(
            f"The widths of {limits.sum()} of {len(limits)} poles are only upper limits, the first being that of pole "
            f"{limits.argmax()}. {cause}"
        )
    warn_if_missed(result, except_for=limits | cut_off | _warn_of_lost_poles(result.spectrum))
    return result.spectrum


def _warn_of_lost_poles(spectrum: Spectrum) -> Array:
    """Returns which poles it has named."""
    lost = ~freeze(spectrum.bound)
    if not traced(lost) and lost.any():
        warn(f"{lost.sum()} of {len(lost)} poles are lost, the first being pole {lost.argmax()}. {_LEFT_BEHIND}")
    return lost


def _warn_of_cutoffs(spectrum: Spectrum) -> Array:
    """Returns which poles it has named."""
    poles, converged = grid_of(spectrum.mesh).poles, freeze(spectrum.converged)
    assert poles is not None
    if traced(converged) or not np.any(cut_off := (poles.cutoff_errors[: poles.count] > 0) & ~converged):
        return False
    warn(
        f"{cut_off.sum()} of {len(cut_off)} poles depend on where the potential's table ends, the first being pole "
        f"{cut_off.argmax()}. Those with an infinite error are only echoes from that end. Continue the table with a "
        "formula for its tail, or lower max_width. If the potential does end there, list that point in `breakpoints`."
    )
    return cut_off


@standard_modes()
def poles_in(window: PoleWindow, problem: Problem, tolerance: Tolerance) -> tuple[Spectrum, bool]:
    """The result of `resonances` without its checks and warnings, and whether the search surely missed no pole."""
    operator = Operator.of(problem, Symmetry.COMPLEX_SYMMETRIC)
    (solution, wanted, advice), missing = search_resonances(operator, window, tolerance)
    return concluded(problem, operator, solution, wanted, tolerance, operator.status, advice).spectrum, not missing


def _pole_window(window: Any, max_width: Any) -> PoleWindow:
    low, high = Window.of(window)
    if not np.isfinite(high - low):
        raise ValueError(f"window must have two finite ends, got ({low}, {high}).")
    return PoleWindow(
        low, high, high - low if max_width is None else float(freeze(checks.positive("max_width", max_width)))
    )

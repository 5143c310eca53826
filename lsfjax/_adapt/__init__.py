"""The search for a mesh that meets a tolerance. It runs on known values, never under `jit`.

Every search starts from a survey of the coefficients and then runs `loop.adapt`. They differ in what the survey can
tell, which depends on whether the levels are real, are complex, or belong to several axes.
"""

from typing import Any

import numpy as np

from lsfjax._base.arrays import freeze, reuse_freed_memory
from lsfjax._mesh.tolerance import Tolerance
from lsfjax._mesh.wanted import Window
from lsfjax._pms import Placement
from lsfjax._problem.channels import AsymmetryError
from lsfjax._problem.operator import Operator

from .complex_levels import search as complex_levels
from .criterion import Criterion, Found, Request, require_known
from .real_levels import search as real_levels
from .several_axes import search as several_axes

__all__ = ["search", "search_either_symmetry"]

_PROBES = 2**14  # The symmetry of a matrix is checked at this many points of the box.


def search(
    operator: Operator,
    levels: range | Window,
    tolerance: Tolerance,
    center: Any = None,
    max_N: Any = None,
    *,
    thrifty: bool = False,
    mesh_only: bool = False,
) -> Found:
    """The levels on the mesh that it finds, with derivatives if the operator has any. See `Request` for the options."""
    criterion = Criterion.of(operator, tolerance, of_states=not mesh_only)
    request = Request(operator, criterion, levels, _hint(criterion.operator, freeze(center)), max_N, thrifty, mesh_only)
    if operator.channels or operator.point:
        reuse_freed_memory()
    route = several_axes if operator.point else complex_levels if operator.has_complex_levels else real_levels
    return route.find(request)


def search_either_symmetry(operator: Operator, *arguments: Any, **options: Any) -> tuple[Operator, Found]:
    """`search`, and the operator as it turned out to be. A matrix may absorb only in a place that the search finds."""
    if not operator.may_hide_absorption:
        return operator, search(operator, *arguments, **options)
    try:
        found = search(operator, *arguments, **options)
    except AsymmetryError as error:
        seen = operator.seen_at(error.places)
        if not seen.has_complex_levels:
            raise
    else:
        x = found.solution.grid.probes(_PROBES)
        seen = operator.seen_at(x)
        if not seen.has_complex_levels:
            operator.symmetry_status(x, freeze(found.solution.span))
            return operator, found
    return seen, search(seen, *arguments, **options)


def _hint(operator: Operator, center: Any) -> Any:
    require_known(center)
    if center is None:
        return None
    places = [place.anchor for place in Placement.of_axes(operator, center)]
    return np.array(places) if operator.point else float(places[0])

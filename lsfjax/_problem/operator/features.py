"""The names by which the uniform mesh refuses what it cannot take."""

from lsfjax._base.arrays import traced
from lsfjax._problem.boundaries import Bloch, Robin
from lsfjax._problem.inputs import Inputs
from lsfjax._problem.problems import LineProblem
from lsfjax._problem.terms import COUPLING, FIELD


def named_term(given: Inputs, shapes: dict[str, tuple[int, ...]]) -> str:
    """The first term, if any, that is beyond a potential and one mass an axis."""
    several = len(given.axes) > 1
    for name in (FIELD, COUPLING):
        if any(one.startswith(name) for one in given.functions):
            return f"a {name}"
    if given.coordinates:
        return "coordinates"
    if several and "mass" in given.functions:
        return "a mass that depends on position"
    if len(shapes.get("mass", ())) > several:
        return "a mass tensor" if several else "a mass that differs between channels"
    return ""


def beyond_uniform(given: Inputs) -> str:
    """The feature, if any, that little sinc functions on a uniform mesh would have to ignore."""
    if "potential" not in given.functions:
        return "a SturmLiouville problem"
    if "mass" in given.functions:
        return "a mass that depends on position"
    return next(filter(None, (_beyond_even_axis(axis, len(given.axes) > 1) for axis in given.axes)), "")


def _beyond_even_axis(axis: LineProblem, may_be_a_ring: bool) -> str:
    if axis.breakpoints:
        return "breakpoints"
    if axis.deltas:
        return "deltas"
    if not isinstance(axis.boundary, tuple):
        return (
            ""
            if may_be_a_ring
            else "a Bloch boundary"
            if isinstance(axis.boundary, Bloch)
            else f"boundary={axis.boundary!r}"
        )
    walls = all(
        end == "dirichlet" or (isinstance(end, Robin) and not traced(end) and end.b == 0) for end in axis.boundary
    )
    return "" if walls else f"boundary={axis.boundary!r}"

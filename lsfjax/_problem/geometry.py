"""A problem's domain, and what holds at its ends."""

from lsfjax._base.arrays import Array, namespace, record, static

from .problems import Problem, Robin, finite_ends

_CONDITIONS = {"dirichlet": (1.0, 0.0), "neumann": (0.0, 1.0)}
_WRAPS = {"periodic": 1, "antiperiodic": -1}


@record
class Geometry:
    low: Array
    high: Array
    knots: Array  # the finite ends and the breakpoints, in order
    conditions: Array  # one row (a, b) an end, for a y + b p y' = 0
    finite: tuple[bool, bool] = static()
    wrap: int = static()  # 1 if periodic, -1 if antiperiodic, else 0


def geometry_of(problem: Problem) -> Geometry:
    low, high = finite_ends(problem)
    ends = ("neumann", "neumann") if isinstance(problem.boundary, str) else problem.boundary
    conditions = [(end.a, end.b) if isinstance(end, Robin) else _CONDITIONS[end] for end in ends]
    inner = namespace(problem.breakpoints).asarray(problem.breakpoints, dtype=float)
    xp = namespace(low, high, inner)
    outer = [xp.asarray([] if end is None else [end], dtype=float) for end in (low, high)]
    return Geometry(
        *problem.domain,
        knots=xp.concatenate([outer[0], namespace(inner).sort(inner), outer[1]]),
        conditions=namespace(conditions).asarray(conditions, dtype=float),
        finite=(low is not None, high is not None),
        wrap=_WRAPS[problem.boundary] if isinstance(problem.boundary, str) else 0,
    )

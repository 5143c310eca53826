"""The problems that can be solved. They hold what the user gave, checked, and compute nothing."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from lsfjax._base import checks
from lsfjax._base.arrays import Array, eps, freeze, traced

from .boundaries import Bloch, Boundary, Condition, checked_boundary
from .immutable import Immutable

Function = Callable[..., Array]

_SAME_PLACE = 64  # Places within this many roundings are the same.

_ELLS = "For one ell a channel, add each channel's centrifugal term to the diagonal of the potential."
_MASSES = (
    "For one mass an axis, use lsfjax.SchrodingerND. For a mass that varies, pass a function of x. All channels "
    "have the same mass."
)


class Problem(Immutable):
    """Anything that `solve` takes."""

    args: Any

    @property
    def domain(self) -> Any:
        raise NotImplementedError

    def __repr__(self) -> str:
        shown = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        fields = ", ".join(f"{name}={value!r}" for name, value in {**shown, "domain": self.domain}.items())
        return f"{type(self).__name__}({fields})"


class LineProblem(Problem):
    """What the problems of one coordinate share: a domain, its breakpoints and the conditions at its ends."""

    breakpoints: tuple[Array, ...]
    boundary: str | Bloch | tuple[Condition, Condition]
    deltas: tuple[tuple[Array, Array], ...]
    _ends: tuple[Array | None, Array | None]  # None is an infinite end, which so stays known under jit
    _new_breakpoints: tuple[
        str, ...
    ]  # for each delta, "new" unless it lies on an end, a breakpoint or an earlier delta

    def __init__(self, args: Any, domain: Any, breakpoints: Any, boundary: Boundary, deltas: Any) -> None:
        ends = checks.interval(domain, finite=False)
        vars(self).update(args=args, _ends=tuple(None if _infinite(end) else end for end in ends))
        vars(self).update(
            breakpoints=_checked_breakpoints(breakpoints, ends), boundary=checked_boundary(boundary, self._ends)
        )
        deltas = _checked_deltas(deltas, ends)
        places, new = _merged([place for place, _ in deltas], [*ends, *self.breakpoints])
        vars(self).update(deltas=tuple(zip(places, (g for _, g in deltas), strict=True)), _new_breakpoints=new)

    @property
    def domain(self) -> tuple[Array, Array]:
        low, high = self._ends
        return -math.inf if low is None else low, math.inf if high is None else high


class Schrodinger(LineProblem):
    """-(hbar^2 / 2) (psi' / mass)' + (potential + hbar^2 ell (ell + 1) / (2 mass x^2)) psi = E psi.

    Any consistent units will do. `potential`, and `mass` if it is a function, take one x and return one
    number; with `args` they are called as `f(x, args)`. To be differentiated, batched or fitted they must be
    written with `jax.numpy`. An ordinary call also takes NumPy, SciPy, `math` and Python's `if`.

    A `potential` that returns a Hermitian or a complex symmetric matrix makes coupled channels. All else applies to
    each of them alike.

    Args:
        ell: Angular momentum. If it is not a plain 0, x is a radius and the default domain is (0, inf).
        domain: The interval (a, b). Either end may be infinite, and solutions decay there.
        breakpoints: The points inside the domain at which a coefficient jumps, kinks or is singular.
        boundary: "periodic", "antiperiodic", a `Bloch`, one condition for every finite end, or a pair. A condition
            is "dirichlet", "neumann" or a `Robin`.
        deltas: Pairs (place, strength), each of which adds strength * delta(x - place) to the potential.

    >>> Schrodinger(lambda r: -1 / r, ell=1).domain
    (0.0, inf)
    """

    potential: Function
    mass: Array | Function
    hbar: Array
    _ell: Array | None  # None is a plain 0, which so stays known under jit

    def __init__(
        self,
        potential: Function,
        args: Any = None,
        *,
        mass: Array | Function = 1.0,
        hbar: Array = 1.0,
        ell: Array = 0,
        domain: tuple[Array, Array] = (-math.inf, math.inf),
        breakpoints: Sequence[Array] = (),
        boundary: Boundary = "dirichlet",
        deltas: Sequence[tuple[Array, Array]] = (),
    ) -> None:
        computed = isinstance(ell, jax.Array)  # it may be traced in one call and known in the next
        ell = checks.number("ell", ell, "a finite number, -1/2 or more", lambda v: -0.5 <= v < math.inf, several=_ELLS)
        low, high = checks.interval(domain, finite=False)
        radial = computed or ell != 0
        if radial and _infinite(low) and _infinite(high):
            low = 0.0
        elif not traced(ell, low, high) and ell != 0 and low < 0 < high:
            raise ValueError(f"With ell, x is a radius, so domain must not include 0, got {(low, high)}.")
        vars(self).update(
            potential=checks.function("potential", potential),
            mass=mass if callable(mass) else checks.positive("mass", mass, several=_MASSES),
            hbar=checks.positive("hbar", hbar),
            _ell=ell if radial else None,
        )
        super().__init__(args, (low, high), breakpoints, boundary, deltas)

    @property
    def ell(self) -> Array:
        return 0 if self._ell is None else self._ell


class SturmLiouville(LineProblem):
    """-(p y')' + q y = E w y, with p positive inside the domain, and w positive or in places zero.

    `p`, `q` and `w` are functions of one x, as for `Schrodinger`, or plain numbers. At an end where p
    vanishes, "neumann" selects the bounded solution. `deltas` are added to q.

    >>> legendre = SturmLiouville(lambda x: 1 - x**2, 0, 1, domain=(-1, 1), boundary="neumann")
    """

    p: Array | Function
    q: Array | Function
    w: Array | Function

    def __init__(
        self,
        p: Array | Function,
        q: Array | Function,
        w: Array | Function,
        args: Any = None,
        *,
        domain: tuple[Array, Array],
        breakpoints: Sequence[Array] = (),
        boundary: Boundary = "dirichlet",
        deltas: Sequence[tuple[Array, Array]] = (),
    ) -> None:
        vars(self).update(
            p=p if callable(p) else checks.positive("p", p),
            q=q if callable(q) else checks.number("q", q),
            w=w if callable(w) else checks.positive("w", w),
        )
        super().__init__(args, domain, breakpoints, boundary, deltas)


def finite_ends(problem: LineProblem) -> tuple[Array | None, Array | None]:
    """The ends of the domain, with None for an infinite one."""
    return problem._ends


def inner_breakpoints(problem: LineProblem) -> tuple[Array, ...]:
    """The points inside the domain at which elements must end, in no order."""
    return problem.breakpoints + tuple(
        x for (x, _), new in zip(problem.deltas, problem._new_breakpoints, strict=True) if new
    )


def unlisted_deltas(problem: LineProblem) -> list[bool]:
    return [bool(new) for new in problem._new_breakpoints]


def coefficients_of(problem: Any) -> dict[str, Any]:
    """The functions and numbers that make up the equation, by name. `ell` is None where it is a plain 0."""
    if isinstance(problem, Schrodinger):
        return {"potential": problem.potential, "mass": problem.mass, "hbar": problem.hbar, "ell": problem._ell}
    if isinstance(problem, SturmLiouville):
        return {"p": problem.p, "q": problem.q, "w": problem.w}
    raise TypeError(
        f"problem must be a Schrodinger, a SchrodingerND or a SturmLiouville, got {problem!r}. "
        "Wrap a potential as lsfjax.Schrodinger(potential)."
    )


def _infinite(end: Array) -> bool:
    end = freeze(end)
    return not traced(end) and math.isinf(end)


def _checked_breakpoints(breakpoints: Any, ends: tuple[Array, Array]) -> tuple[Array, ...]:
    try:
        listed = list(breakpoints)
    except TypeError:
        raise TypeError(f"breakpoints must be a sequence of numbers, got {breakpoints!r}.") from None
    checked = tuple(checks.number("Each of breakpoints", point) for point in listed)
    (low, high), known = freeze((ends, checked))
    if not traced(low, high, known) and not np.all(np.diff([low, *sorted(known), high]) > 0):
        raise ValueError(
            f"breakpoints must be distinct and lie inside the domain ({low}, {high}), "
            f"got {[float(point) for point in known]}."
        )
    return checked


def _checked_deltas(deltas: Any, ends: tuple[Array, Array]) -> tuple[tuple[Array, Array], ...]:
    try:
        listed = [(place, strength) for place, strength in deltas]
    except (TypeError, ValueError):
        raise TypeError(f"deltas must be a sequence of pairs (place, strength), got {deltas!r}.") from None
    checked = tuple((checks.number("A delta's place", x), checks.number("A delta's strength", g)) for x, g in listed)
    (low, high), places = freeze((ends, [place for place, _ in checked]))
    for place in places:
        if not traced(low, high, place) and not low <= place <= high:
            raise ValueError(f"deltas must lie in the domain ({low}, {high}), got one at {place}.")
    return checked


def _merged(places: list[Array], taken: list[Array]) -> tuple[list[Array], tuple[str, ...]]:
    """Each place, or the earlier point that it equals but for rounding.

    The second result marks the new ones, in strings, which stay known.

    A point that two things share must move with both or with neither.
    """
    points = [*taken, *places] if places else []
    values = [math.nan if traced(known) else float(known) for known in freeze(points)]
    owners = list(range(len(points)))
    order = [index for index in np.argsort(values, kind="stable").tolist() if math.isfinite(values[index])]
    for before, index in itertools.pairwise(order):
        if values[index] - values[before] <= _SAME_PLACE * eps() * abs(values[index]):
            owners[index] = owners[before]
    first_of: dict[Any, int] = {}
    for index, point in enumerate(points):
        owners[index] = first_of.setdefault(
            ("traced", id(point)) if math.isnan(values[index]) else owners[index], index
        )
    for index in range(len(taken), len(points)):
        if points[owners[index]] is not points[index] and traced(points[owners[index]], points[index]):
            raise ValueError(
                f"The delta at x = {values[index]} lies on an end, a breakpoint or another delta, and the two are "
                "differentiated apart. Use one variable for both, or part them. On a ring, start the cell elsewhere."
            )
    own = range(len(taken), len(points))
    return [points[owners[index]] for index in own], tuple("new" if owners[index] == index else "" for index in own)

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
from .coordinates import RADIAL_POWERS, require_in_range
from .immutable import Immutable
from .validity import is_no_mass

Function = Callable[..., Array]

_SAME_PLACE = 64  # Places within this many roundings are the same.

_OFF_CENTER = 0.618


class _NotGiven(int):
    """A default of 0, which can be told from a 0 that was passed."""


_NO_ELL = _NotGiven(0)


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

    A `potential` that returns a Hermitian or a complex symmetric matrix makes coupled channels. `mass` and `ell` may
    then have one value a channel, and `mass` may be a positive Hermitian matrix. All else applies to each alike.

    A Neumann or Robin condition holds for the flux: p psi' stands for i hbar (P / mass + B^H) psi / 2, in any gauge.

    Args:
        ell: Angular momentum. If it is not a plain 0, x is a radius and the default domain is (0, inf).
        domain: The interval (a, b). Either end may be infinite, and solutions decay there.
        breakpoints: The points inside the domain at which a coefficient jumps, kinks or is singular.
        boundary: "periodic", "antiperiodic", a `Bloch`, one condition for every finite end, or a pair. A condition
            is "dirichlet", "neumann" or a `Robin`.
        deltas: Pairs (place, strength), each of which adds strength * delta(x - place) to the potential.
        vector_potential: A function A(x), with the charge in it. The momentum becomes P = -i hbar d/dx - A. It gives
            a real number or a Hermitian matrix of channels.
        momentum_coupling: A function B(x), which adds (B P + P B^H) / 2. It gives a number or a matrix of channels.
        coordinates: "polar" or "spherical", for the radial equation in a plane or in space. `ell` is then |m| or l,
            and the states are R(r), with the weight r or r^2. This is the right equation for a mass that varies.

    >>> Schrodinger(lambda r: -1 / r, ell=1).domain
    (0.0, inf)
    """

    potential: Function
    mass: Array | Function
    hbar: Array
    vector_potential: Function | None = None
    momentum_coupling: Function | None = None
    coordinates: str | None = None
    _ell: Array | None  # None is a plain 0, which so stays known under jit
    _radial: str = ""  # It is not empty if `ell` was given.

    def __init__(
        self,
        potential: Function,
        args: Any = None,
        *,
        mass: Array | Function = 1.0,
        hbar: Array = 1.0,
        ell: Array = _NO_ELL,
        domain: tuple[Array, Array] = (-math.inf, math.inf),
        breakpoints: Sequence[Array] = (),
        boundary: Boundary = "dirichlet",
        deltas: Sequence[tuple[Array, Array]] = (),
        vector_potential: Function | None = None,
        momentum_coupling: Function | None = None,
        coordinates: str | None = None,
    ) -> None:
        computed, given = isinstance(ell, jax.Array), ell is not _NO_ELL  # it may be traced in one call only
        ell, (low, high) = (
            _checked_ell(ell, 0.0 if coordinates == "polar" else -0.5),
            checks.interval(domain, finite=False),
        )
        has_ell = computed or traced(ell) or bool(np.any(ell != 0))
        if (has_ell or coordinates is not None) and _infinite(low) and _infinite(high):
            low = 0.0
        elif not traced(ell, low, high) and np.any(ell != 0) and low < 0 < high:
            raise ValueError(f"With ell, x is a radius, so domain must not include 0, got {(low, high)}.")
        vars(self).update(
            potential=checks.function("potential", potential),
            mass=checked_mass(mass),
            hbar=checks.positive("hbar", hbar),
            _ell=ell if has_ell or np.ndim(ell) else None,
            **optional_functions(vector_potential=vector_potential, momentum_coupling=momentum_coupling),
        )
        if given and callable(mass) and not _infinite(low):
            vars(self).update(_radial="radial")
        super().__init__(args, (low, high), breakpoints, boundary, deltas)
        if coordinates is not None:
            vars(self).update(coordinates=checks.choice("coordinates", coordinates, list(RADIAL_POWERS)))
            require_in_range("r", (low, high))
            if not isinstance(self.boundary, tuple):
                raise ValueError(f"With coordinates, x is a radius, so boundary cannot be {boundary!r}.")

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


def optional_functions(**functions: Any) -> dict[str, Function]:
    """Those that are given, checked."""
    return {name: checks.function(name, f) for name, f in functions.items() if f is not None}


def checked_mass(mass: Any) -> Any:
    """A function, a positive number, a row of those, or a positive Hermitian matrix."""
    if callable(mass) or not checks.is_array(mass):
        return mass if callable(mass) else checks.positive("mass", mass)
    mass = checks.array("mass", mass, "iufc")
    if not mass.size or mass.shape not in (mass.shape[:1], mass.shape[:1] * 2):
        raise ValueError(f"mass must be a number, a row or a square matrix, got shape {mass.shape}.")
    known = freeze(mass)
    if mass.ndim == 1 and np.iscomplexobj(mass):
        raise TypeError(f"mass must be real, got {known!r}.")
    if not traced(known) and (not np.isfinite(known).all() or is_no_mass(known, mass.ndim)):
        raise ValueError(f"mass must be positive and finite, and as a matrix also Hermitian, got {known.tolist()}.")
    return mass


def _checked_ell(ell: Any, least: float) -> Array:
    expected = f"a finite number, {'-1/2' if least else 'zero'} or more"
    if not checks.is_array(ell):
        return checks.number("ell", ell, expected, lambda v: least <= v < math.inf)
    ell = checks.array("ell", ell, "iuf")
    known = freeze(ell)
    if ell.ndim != 1 or not ell.size or not (traced(known) or np.all((known >= least) & (known < math.inf))):
        raise ValueError(f"ell must be {expected}, or one such number a channel, got {known!r}.")
    return ell


def is_not_the_radial_equation(problem: Schrodinger) -> bool:
    return bool(problem._radial) and not problem.coordinates


def inner_point(low: Array, high: Array, finite: Sequence[bool]) -> Array:
    """A point at which a formula is likely to be defined."""
    low, high = freeze((low, high))
    if all(finite):
        return low + _OFF_CENTER * (high - low)
    return low + _OFF_CENTER if finite[0] else high - _OFF_CENTER if finite[1] else _OFF_CENTER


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
        given = {"potential": problem.potential, "mass": problem.mass, "hbar": problem.hbar, "ell": problem._ell}
        return given | optional_functions(
            vector_potential=problem.vector_potential, momentum_coupling=problem.momentum_coupling
        )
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

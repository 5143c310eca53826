"""The problems that can be solved. They hold what the user gave, checked, and compute nothing."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import numpy as np

from lsfjax._base import checks
from lsfjax._base.arrays import Array, freeze, traced

Function = Callable[..., Array]


class _Immutable:
    """A pytree of its attributes, in which plain functions and strings are structure and the rest is data."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def __setattr__(self, name: str, value: Any) -> None:
        raise dataclasses.FrozenInstanceError(f"{type(self).__name__} is immutable: make a new one.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def _flatten(self) -> tuple[list[Any], Any]:
        leaves, structure = jax.tree.flatten(vars(self))
        fixed = tuple(leaf if isinstance(leaf, str) or callable(leaf) else None for leaf in leaves)
        return [leaf for leaf, part in zip(leaves, fixed, strict=True) if part is None], (structure, fixed)

    @classmethod
    def _unflatten(cls, layout: Any, data: Any) -> Self:
        (structure, fixed), rest, new = layout, iter(data), object.__new__(cls)
        vars(new).update(structure.unflatten([next(rest) if part is None else part for part in fixed]))
        return new


class Robin(_Immutable):
    """The boundary condition a y + b p y' = 0. The derivative is along x at either end, not outwards."""

    a: Array
    b: Array

    def __init__(self, a: Array, b: Array) -> None:
        vars(self).update(a=checks.number("Robin's a", a), b=checks.number("Robin's b", b))
        if not traced(self) and self.a == self.b == 0:
            raise ValueError("Robin needs a or b to be non-zero, got a = b = 0.")

    def __repr__(self) -> str:
        return f"Robin({self.a}, {self.b})"


class Bloch(_Immutable):
    """The condition psi(x + T) = exp(i k T) psi(x), where the domain is one cell of length T.

    >>> free = Schrodinger(lambda x: 0.0, mass=0.5, domain=(0, 1), boundary=Bloch(0.5))
    >>> float(lsf.solve(free, 1).energies[0].round(10))
    0.25
    """

    k: Array

    def __init__(self, k: Array) -> None:
        vars(self).update(k=checks.number("Bloch's k", k))

    def __repr__(self) -> str:
        return f"Bloch({self.k})"


Condition = str | Robin
Boundary = Condition | Bloch | Sequence[Condition]


class Problem(_Immutable):
    """What the two kinds of problem share: a domain, its breakpoints and the conditions at its ends."""

    args: Any
    breakpoints: tuple[Array, ...]
    boundary: str | Bloch | tuple[Condition, Condition]
    deltas: tuple[tuple[Array, Array], ...]
    _ends: tuple[Array | None, Array | None]  # None is an infinite end, which so stays known under jit
    _new_knots: tuple[str, ...]  # for each delta, "new" unless it lies on an end, a breakpoint or an earlier delta

    def __init__(self, args: Any, domain: Any, breakpoints: Any, boundary: Boundary, deltas: Any) -> None:
        ends = checks.interval(domain, finite=False)
        vars(self).update(args=args, _ends=tuple(None if _infinite(end) else end for end in ends))
        vars(self).update(
            breakpoints=_checked_breakpoints(breakpoints, ends),
            boundary=_checked_boundary(boundary, self._ends),
            deltas=_checked_deltas(deltas, ends),
        )
        vars(self).update(_new_knots=_new_places([place for place, _ in self.deltas], [*ends, *self.breakpoints]))

    @property
    def domain(self) -> tuple[Array, Array]:
        low, high = self._ends
        return -math.inf if low is None else low, math.inf if high is None else high

    def __repr__(self) -> str:
        shown = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        fields = ", ".join(f"{name}={value!r}" for name, value in {**shown, "domain": self.domain}.items())
        return f"{type(self).__name__}({fields})"


class Schrodinger(Problem):
    """-(hbar^2 / 2) (psi' / mass)' + (potential + hbar^2 ell (ell + 1) / (2 mass x^2)) psi = E psi.

    Any consistent units will do. `potential`, and `mass` if it is a function, take one x and return one
    number; with `args` they are called as `f(x, args)`. To be differentiated, batched or fitted they must be
    written with `jax.numpy`. An ordinary call also takes NumPy, SciPy, `math` and Python's `if`.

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
        ell = checks.number("ell", ell, "a finite number, -1/2 or more", lambda v: -0.5 <= v < math.inf)
        low, high = checks.interval(domain, finite=False)
        radial = computed or ell != 0
        if radial and _infinite(low) and _infinite(high):
            low = 0.0
        elif not traced(ell, low, high) and ell != 0 and low < 0 < high:
            raise ValueError(f"With ell, x is a radius, so domain must not include 0, got {(low, high)}.")
        vars(self).update(
            potential=checks.function("potential", potential),
            mass=mass if callable(mass) else checks.positive("mass", mass),
            hbar=checks.positive("hbar", hbar),
            _ell=ell if radial else None,
        )
        super().__init__(args, (low, high), breakpoints, boundary, deltas)

    @property
    def ell(self) -> Array:
        return 0 if self._ell is None else self._ell


class SturmLiouville(Problem):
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


def finite_ends(problem: Problem) -> tuple[Array | None, Array | None]:
    """The ends of the domain, with None for an infinite one."""
    return problem._ends


def inner_knots(problem: Problem) -> tuple[Array, ...]:
    """The points inside the domain at which elements must end, in no order."""
    return problem.breakpoints + tuple(x for (x, _), new in zip(problem.deltas, problem._new_knots, strict=True) if new)


def coefficients_of(problem: Any) -> dict[str, Any]:
    """The functions and numbers that make up the equation, by name. `ell` is None where it is a plain 0."""
    if isinstance(problem, Schrodinger):
        return {"potential": problem.potential, "mass": problem.mass, "hbar": problem.hbar, "ell": problem._ell}
    if isinstance(problem, SturmLiouville):
        return {"p": problem.p, "q": problem.q, "w": problem.w}
    raise TypeError(
        f"problem must be a Schrodinger or a SturmLiouville, got {problem!r}. "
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


def _new_places(places: list[Array], taken: list[Array]) -> tuple[str, ...]:
    """Which are not `taken` or repeated, in strings, which stay known under jit.

    A point that two things share must move with both or with neither.
    """

    def name(place: Array) -> Any:
        known = freeze(place)
        return ("traced", id(place)) if traced(known) else float(known)

    owners, new = {name(point): point for point in taken} if places else {}, []
    for place in places:
        new.append("" if name(place) in owners else "new")
        owner = owners.setdefault(name(place), place)
        if owner is not place and traced(owner, place):
            raise ValueError(
                f"The delta at x = {name(place)} lies on an end, a breakpoint or another delta, and the two are "
                "differentiated apart. Use one variable for both, or leave the breakpoint out: a delta makes its own."
            )
    return tuple(new)


def _checked_boundary(boundary: Any, ends: tuple[Array | None, ...]) -> str | Bloch | tuple[Condition, ...]:
    finite = [end is not None for end in ends]
    if isinstance(boundary, Bloch) or (isinstance(boundary, str) and boundary in ("periodic", "antiperiodic")):
        if not all(finite):
            raise ValueError(f"boundary={boundary!r} needs a finite domain, got an infinite end.")
        return boundary
    single = isinstance(boundary, str | Robin)
    conditions = (boundary, boundary) if single else checks.pair("boundary", boundary)
    for condition, is_finite in zip(conditions, finite, strict=True):
        if not isinstance(condition, Robin) and condition not in ("dirichlet", "neumann"):
            raise ValueError(
                "boundary must be 'periodic', 'antiperiodic', a Bloch, or 'dirichlet', 'neumann' or a Robin for "
                f"both ends or for each, got {boundary!r}."
            )
        if condition != "dirichlet" and not (is_finite or (single and any(finite))):
            raise ValueError(
                f"Solutions decay at an infinite end, so boundary must be 'dirichlet' there, got {boundary!r}."
            )
    return tuple(c if is_finite else "dirichlet" for c, is_finite in zip(conditions, finite, strict=True))

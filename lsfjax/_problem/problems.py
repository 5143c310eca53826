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


Condition = str | Robin
Boundary = Condition | Sequence[Condition]


class Problem(_Immutable):
    """What the two kinds of problem share: a domain, its breakpoints and the conditions at its ends."""

    args: Any
    breakpoints: tuple[Array, ...]
    boundary: str | tuple[Condition, Condition]
    _ends: tuple[Array | None, Array | None]  # None is an infinite end, which so stays known under jit

    def __init__(self, args: Any, domain: Any, breakpoints: Any, boundary: Boundary) -> None:
        ends = checks.interval(domain, finite=False)
        vars(self).update(args=args, _ends=tuple(None if _infinite(end) else end for end in ends))
        vars(self).update(
            breakpoints=_checked_breakpoints(breakpoints, ends), boundary=_checked_boundary(boundary, self._ends)
        )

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
        boundary: "periodic", "antiperiodic", one condition for every finite end, or a pair. A condition is
            "dirichlet", "neumann" or a `Robin`.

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
        super().__init__(args, (low, high), breakpoints, boundary)

    @property
    def ell(self) -> Array:
        return 0 if self._ell is None else self._ell


class SturmLiouville(Problem):
    """-(p y')' + q y = E w y, with p positive inside the domain, and w positive or in places zero.

    `p`, `q` and `w` are functions of one x, as for `Schrodinger`, or plain numbers. At an end where p
    vanishes, "neumann" selects the bounded solution.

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
    ) -> None:
        vars(self).update(
            p=p if callable(p) else checks.positive("p", p),
            q=q if callable(q) else checks.number("q", q),
            w=w if callable(w) else checks.positive("w", w),
        )
        super().__init__(args, domain, breakpoints, boundary)


def finite_ends(problem: Problem) -> tuple[Array | None, Array | None]:
    """The ends of the domain, with None for an infinite one."""
    return problem._ends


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


def _checked_boundary(boundary: Any, ends: tuple[Array | None, ...]) -> str | tuple[Condition, ...]:
    finite = [end is not None for end in ends]
    if isinstance(boundary, str) and boundary in ("periodic", "antiperiodic"):
        if not all(finite):
            raise ValueError(f"boundary={boundary!r} needs a finite domain, got an infinite end.")
        return boundary
    single = isinstance(boundary, str | Robin)
    conditions = (boundary, boundary) if single else checks.pair("boundary", boundary)
    for condition, is_finite in zip(conditions, finite, strict=True):
        if not isinstance(condition, Robin) and condition not in ("dirichlet", "neumann"):
            raise ValueError(
                "boundary must be 'periodic', 'antiperiodic', or 'dirichlet', 'neumann' or a Robin for both "
                f"ends or for each, got {boundary!r}."
            )
        if condition != "dirichlet" and not (is_finite or (single and any(finite))):
            raise ValueError(
                f"Solutions decay at an infinite end, so boundary must be 'dirichlet' there, got {boundary!r}."
            )
    return tuple(c if is_finite else "dirichlet" for c, is_finite in zip(conditions, finite, strict=True))

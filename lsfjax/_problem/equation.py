"""Any problem in the one form that the solver works with: -(p y')' + q y = E w y."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lsfjax._base.arrays import Array, eps, freeze, namespace, record, staged, static, traced
from lsfjax._base.errors import Status, flag

from .pointwise import Pointwise, checked
from .problems import Problem, Robin, Schrodinger, coefficients_of, finite_ends

_CONDITIONS = {"dirichlet": (1.0, 0.0), "neumann": (0.0, 1.0)}
_WRAPS = {"periodic": 1, "antiperiodic": -1}


class Samples(NamedTuple):
    p: Array
    q: Array
    w: Array


@record
class Geometry:
    """The domain and what holds at its ends."""

    low: Array
    high: Array
    knots: Array  # the finite ends and the breakpoints, in order
    conditions: Array  # one row (a, b) an end, for a y + b p y' = 0
    finite: tuple[bool, bool] = static()
    wrap: int = static()  # 1 if periodic, -1 if antiperiodic, else 0


class Equation:
    """A problem made ready for one call: its geometry, and its coefficients at any points."""

    def __init__(self, problem: Problem) -> None:
        parts = coefficients_of(problem)
        functions = {name: checked(name, f, problem.args) for name, f in parts.items() if callable(f)}
        self._numbers = {name: part for name, part in parts.items() if not callable(part)}
        self._functions: Callable[[Array], dict[str, Array]] = lambda x: {
            name: function(x) for name, function in functions.items()
        }
        self._pointwise = Pointwise(self._functions)
        self._evaluate: Callable[[Array], dict[str, Array]] = self._pointwise
        self.geometry = _geometry(problem)
        self.varying = bool(functions.keys() & {"mass", "p", "w"})
        self.beyond_uniform = _beyond_uniform(problem)
        self.status = _status(freeze(self._numbers), freeze(self.geometry))

    def __call__(self, x: Array) -> Samples:
        return _samples(x, self._numbers | self._evaluate(x))

    def frozen(self, x: Array) -> Samples:
        """The coefficients without their derivatives."""
        return _samples(x, freeze(self._numbers) | self._pointwise.frozen(x))

    @property
    def differentiated(self) -> bool:
        return traced(self._numbers, self.geometry, self._pointwise.closure)

    def known(self, otherwise: str) -> "Equation":
        """This equation without derivatives. Under `jit` or `vmap` its values are unknown, which is an error."""

        def require(values: Any) -> Any:
            if traced(values):
                raise ValueError(otherwise)
            return values

        known = copy.copy(self)
        known._numbers, known.geometry = require(freeze((self._numbers, self.geometry)))
        known._evaluate = lambda x: require(self._pointwise.frozen(x))
        return known

    def potential_at(self, x: Array) -> Array:
        """q at one traced point."""
        return _coefficients(x, self._numbers | self._functions(x))[1]

    @property
    def stiffness(self) -> Array:
        """p, for a problem that the uniform mesh can take."""
        return _stiffness(self._numbers)

    def require_uniform(self, remedy: str) -> None:
        if self.beyond_uniform:
            raise ValueError(f"The uniform mesh cannot take {self.beyond_uniform}. {remedy}")


def _stiffness(parts: dict[str, Any]) -> Array:
    return parts["hbar"] / parts["mass"] * parts["hbar"] / 2


def _coefficients(x: Array, parts: dict[str, Any]) -> tuple[Array, Array, Array]:
    if "potential" not in parts:
        return parts["p"], parts["q"], parts["w"]
    p, q, ell = _stiffness(parts), parts["potential"], parts["ell"]
    return p, q if ell is None else q + p * ell * (ell + 1) / x / x, 1.0


@staged
def _samples(x: Array, parts: dict[str, Any]) -> Samples:
    return Samples(*(namespace(x).broadcast_to(value, x.shape) for value in _coefficients(x, parts)))


def _geometry(problem: Problem) -> Geometry:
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


@staged
def _status(numbers: dict[str, Any], geometry: Geometry) -> Array:
    """The checks that a problem's constructor cannot make on traced numbers."""
    xp = namespace(geometry)
    ok = xp.all(xp.diff(geometry.knots) > 0) & xp.all(xp.isfinite(geometry.knots))
    ok &= xp.all(xp.abs(geometry.conditions).sum(axis=1) > 0)
    for name in ("mass", "hbar", "p", "w"):
        if name in numbers:
            ok &= (numbers[name] > 0) & xp.isfinite(numbers[name])
    if numbers.get("ell") is not None:
        ok &= numbers["ell"] >= -0.5
    return flag(ok, Status.INVALID_INPUT)


def _beyond_uniform(problem: Problem) -> str:
    """The feature, if any, that little sinc functions on a uniform mesh would have to ignore."""
    if not isinstance(problem, Schrodinger):
        return "a SturmLiouville problem"
    if callable(problem.mass):
        return "a mass that depends on position"
    if problem.breakpoints:
        return "breakpoints"
    walls = isinstance(problem.boundary, tuple) and all(
        end == "dirichlet" or (isinstance(end, Robin) and not traced(end) and end.b == 0) for end in problem.boundary
    )
    return "" if walls else f"boundary={problem.boundary!r}"


def liouville_barrier(x: Array, samples: Samples) -> Array:
    """The repulsive part of what the Liouville transformation adds to q / w, along the last axis.

    That is m''/m with m = (p w)^(1/4), in the variable that makes p = w. It is what confines the solutions of
    Hermite's or Laguerre's equation, whose q is zero. Differences on the given points are good enough for
    that; those that rounding swamps count as zero.
    """
    xp = namespace(x, samples)
    log_m, speed = (xp.log(samples.p) + xp.log(samples.w)) / 4, xp.sqrt(samples.p / samples.w)
    rise, run = xp.diff(log_m), xp.diff(x) * 2 / (speed[..., 1:] + speed[..., :-1])
    slope = xp.where(xp.abs(rise) > eps() ** 0.5, rise / run, 0.0)
    before, after = slope[..., :-1], slope[..., 1:]
    inner = 2 * (after - before) / (run[..., 1:] + run[..., :-1]) + before * after
    inner = xp.where(before * after <= 0, 0.0, xp.maximum(inner, 0.0))
    return xp.concatenate([inner[..., :1], inner, inner[..., -1:]], axis=-1)


def usable(samples: Samples) -> Array:
    """Where the coefficients are finite, with p and w positive."""
    xp, (p, q, w) = namespace(samples), samples
    return xp.isfinite(q) & (p > 0) & (p < np.inf) & (w > 0) & (w < np.inf)

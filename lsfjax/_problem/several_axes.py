"""The Schrödinger equation in several dimensions, as the user states it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from lsfjax._base import checks
from lsfjax._base.arrays import Array, freeze, traced

from .boundaries import Bloch, Boundary, Robin
from .coordinates import RANGES, axis_names, require_in_range, spans_the_circle
from .geometry import as_row
from .problems import Function, LineProblem, Problem, checked_mass, optional_functions

_FEWEST_AXES, _MOST_AXES = 2, 4


class SchrodingerND(Problem):
    """P (1 / 2 mass) P + (B . P + P . B^H) / 2 + potential, with P = -i hbar grad - A, on two to four axes.

    Each function is called as `f(x, y, ...)` with one number an axis, and then `args` if there are any. `potential`
    returns a number, or a Hermitian matrix of channels. Where it is +inf, it is a hard wall.

    Args:
        dims: The number of axes, for all of space.
        domain: In place of `dims`, one interval an axis. An end may be infinite, and solutions decay there.
        mass: One number, one an axis, or a symmetric matrix of axes. A function may give any of those.
        boundary: Anything that `Schrodinger` takes: one for all axes, or one for each.
        breakpoints: For each axis, the places at which a coefficient jumps, kinks or has a pole. The search finds
            most of those by itself.
        vector_potential: A function that gives A, with the charge in it: one component an axis, each a real number or
            a Hermitian matrix of channels.
        momentum_coupling: A function that gives B: one component an axis, each a number or a matrix of channels.
        coordinates: "polar" for (r, phi), "cylindrical" for (r, z) or (r, phi, z), "spherical" for (r, theta) or
            (r, theta, phi), or a function from the axes to a Cartesian position. The mass is then one number at each
            point, and the components of A and B lie along the axes' unit vectors.
        m: Where phi is left out, the state has the factor exp(i m phi), and A and B have a last component along phi.
            With `m`, a function for `coordinates` gives (distance from the axis, z), and its plane is revolved.

    >>> dot = SchrodingerND(lambda x, y: x**2 + 4 * y**2, dims=2, mass=0.5)
    >>> lsf.solve(dot, 4).energies.round(8)
    Array([3., 5., 7., 7.], dtype=float64)
    """

    potential: Function
    mass: Any
    hbar: Array
    vector_potential: Function | None = None
    momentum_coupling: Function | None = None
    coordinates: str | Function | None = None
    m: Array | None = None
    _axes: tuple[LineProblem, ...]

    def __init__(
        self,
        potential: Function,
        args: Any = None,
        *,
        dims: int | None = None,
        domain: Sequence[tuple[Array, Array]] | None = None,
        mass: Array | Sequence[Array] | Function = 1.0,
        hbar: Array = 1.0,
        boundary: Boundary | Sequence[Boundary] = "dirichlet",
        breakpoints: Sequence[Sequence[Array]] | None = None,
        vector_potential: Function | None = None,
        momentum_coupling: Function | None = None,
        coordinates: str | Function | None = None,
        m: Array | None = None,
    ) -> None:
        intervals = _checked_domain(dims, domain)
        names = axis_names(coordinates, len(intervals))
        if domain is None:
            intervals = [RANGES.get(name, ends) for name, ends in zip(names, intervals, strict=True)]
        places, conditions = _checked_breakpoints(breakpoints, len(names)), _conditions(boundary, names, intervals)
        vars(self).update(
            potential=checks.function("potential", potential),
            args=args,
            mass=_checked_mass(mass, len(names), coordinates is not None),
            hbar=checks.positive("hbar", hbar),
            _axes=tuple(LineProblem(None, *axis, ()) for axis in zip(intervals, places, conditions, strict=True)),
            **optional_functions(vector_potential=vector_potential, momentum_coupling=momentum_coupling),
        )
        if coordinates is not None:
            vars(self).update(coordinates=coordinates)
        leaves_out_phi = len(names) == 2 and "phi" not in names and coordinates is not None
        if m is not None and not leaves_out_phi:
            raise ValueError(
                "m needs coordinates that leave out phi: 'cylindrical' or 'spherical' with two axes, or a function "
                "from two axes to (distance from the axis, z)."
            )
        if leaves_out_phi and (m is not None or not callable(coordinates)):
            vars(self).update(m=checks.number("m", 0 if m is None else m))

    @property
    def dims(self) -> int:
        return len(self._axes)

    @property
    def domain(self) -> tuple[tuple[Array, Array], ...]:
        return tuple(axis.domain for axis in self._axes)

    @property
    def boundary(self) -> tuple[Any, ...]:
        """For each axis its condition, or the pair if its ends differ."""
        conditions = (axis.boundary for axis in self._axes)
        return tuple(one[0] if isinstance(one, tuple) and one[0] == one[1] else one for one in conditions)

    @property
    def breakpoints(self) -> tuple[tuple[Array, ...], ...]:
        return tuple(axis.breakpoints for axis in self._axes)


def _checked_mass(mass: Any, dims: int, has_coordinates: bool) -> Any:
    """A function, or a tuple with one entry an axis, or a matrix."""
    if callable(mass):
        return mass
    if has_coordinates and checks.is_array(mass):
        raise ValueError(f"With coordinates, mass must be one number at each point, got {mass!r}.")
    rows = checks.per_axis("mass", mass, dims)
    if not any(map(checks.is_array, rows)):
        return tuple(one if callable(one) else checks.positive("mass", one) for one in rows)
    return checked_mass(checks.array("mass", mass, "iuf"))


def _checked_breakpoints(breakpoints: Any, dims: int) -> list[Any]:
    if breakpoints is None:
        return [()] * dims
    rows = list(breakpoints) if checks.is_array(breakpoints) else []
    if len(rows) != dims or not all(row is None or checks.is_array(row) for row in rows):
        raise ValueError(
            f"breakpoints must be one sequence for each of the {dims} axes, which may be empty, got {breakpoints!r}."
        )
    return [() if row is None else row for row in rows]


def _conditions(boundary: Any, names: tuple[str, ...], intervals: list[Any]) -> list[Any]:
    """One condition for all axes leaves out those that have no end, and a phi that closes on itself."""
    conditions = checks.per_axis("boundary", boundary, len(names))
    for index, (name, ends, one) in enumerate(zip(names, intervals, conditions, strict=True)):
        ends = checks.interval(ends, finite=False)
        require_in_range(name, ends)
        is_ring = isinstance(one, Bloch) or (isinstance(one, str) and one in ("periodic", "antiperiodic"))
        if is_ring and name in ("r", "theta"):
            raise ValueError(f"boundary cannot be {one!r} along {name}. Give each axis its own.")
        if name == "phi" and spans_the_circle(ends) and not is_ring:
            conditions[index] = "periodic"
        elif _is_endless(ends) and (isinstance(boundary, Robin) or (isinstance(boundary, str) and one == "neumann")):
            conditions[index] = one if all(map(_is_endless, intervals)) else "dirichlet"
    return conditions


def _is_endless(ends: Any) -> bool:
    return not traced(freeze(tuple(ends))) and bool(np.isinf(freeze(tuple(ends))).all())


def _checked_domain(dims: Any, domain: Any) -> list[Any]:
    if dims is None and domain is None:
        raise TypeError("SchrodingerND needs dims, for all of space, or a domain with one interval an axis.")
    if dims is not None:
        if isinstance(dims, int) and dims == 1:
            raise ValueError("dims must be between 2 and 4, got 1. For one coordinate, use lsfjax.Schrodinger.")
        dims = checks.integer("dims", dims, _FEWEST_AXES, _MOST_AXES)
    if domain is None:
        return [(-math.inf, math.inf)] * dims
    try:
        intervals = [(low, high) for low, high in domain]
    except (TypeError, ValueError):
        raise TypeError(f"domain must be one interval an axis, such as [(0, 1), (0, 2)], got {domain!r}.") from None
    if not _FEWEST_AXES <= len(intervals) <= _MOST_AXES or dims not in (None, len(intervals)):
        raise ValueError(f"domain must have {dims or 'two to four'} intervals, one an axis, got {len(intervals)}.")
    return intervals


def inputs_of(problem: SchrodingerND) -> dict[str, Any]:
    """The mass, as a function or an array, and the problem's numbers."""
    mass = masses = problem.mass
    if isinstance(masses, tuple) and any(map(callable, masses)):

        def mass(*arguments: Any) -> list[Array]:
            return [one(*arguments) if callable(one) else one for one in masses]

    elif isinstance(masses, tuple):
        mass = as_row(masses)
    return {"mass": mass, "hbar": problem.hbar, "ell": None} | ({} if problem.m is None else {"m": problem.m})


def axes_of(problem: SchrodingerND) -> tuple[LineProblem, ...]:
    """The domain and the boundary of each axis."""
    return problem._axes

"""The Schrödinger equation in several dimensions: as the user states it, and as the solver works with it."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np

from lsfjax._base import checks
from lsfjax._base.arrays import Array, freeze, inside_jit, namespace, record, staged, traced
from lsfjax._base.errors import Status, flag

from .boundaries import Bloch
from .channels import lowest_curve, mean_curve
from .equation import CENTRAL_DIFFERENCE, Equation
from .functions import Kinds, Opaque, Pointwise, Traced, pointwise, rewrite_error
from .geometry import Geometry, as_row, geometry_of
from .problems import Function, LineProblem, Problem

_FEWEST_AXES, _MOST_AXES = 2, 4


class SchrodingerND(Problem):
    """-sum_i (hbar^2 / 2 mass_i) d^2 psi / dx_i^2 + potential psi = E psi, in two to four dimensions.

    `potential` is called as `V(x, y, ...)` with one number an axis, and then `args` if there are any. It returns a
    number, or a Hermitian matrix of channels.

    Args:
        dims: The number of axes, for all of space.
        domain: In place of `dims`, one interval an axis. An end may be infinite, and solutions decay there.
        mass: One number, or one an axis.
        boundary: "dirichlet", "periodic" or a `Bloch`: one for all axes, or one for each.

    >>> dot = SchrodingerND(lambda x, y: x**2 + 4 * y**2, dims=2, mass=0.5)
    >>> lsf.solve(dot, 4).energies.round(8)
    Array([3., 5., 7., 7.], dtype=float64)
    """

    potential: Function
    mass: tuple[Array, ...]
    hbar: Array
    _axes: tuple[LineProblem, ...]

    def __init__(
        self,
        potential: Function,
        args: Any = None,
        *,
        dims: int | None = None,
        domain: Sequence[tuple[Array, Array]] | None = None,
        mass: Array | Sequence[Array] = 1.0,
        hbar: Array = 1.0,
        boundary: str | Bloch | Sequence[str | Bloch] = "dirichlet",
    ) -> None:
        intervals = _checked_domain(dims, domain)
        masses = checks.per_axis("mass", mass, len(intervals))
        conditions = checks.per_axis("boundary", boundary, len(intervals))
        if any(map(callable, masses)):
            raise TypeError(
                "mass must be a number or one an axis: only Schrodinger takes one that depends on position."
            )
        if not all(isinstance(one, Bloch) or one in ("dirichlet", "periodic") for one in conditions):
            raise ValueError(f"boundary must be 'dirichlet', 'periodic' or a Bloch for each axis, got {boundary!r}.")
        vars(self).update(
            potential=checks.function("potential", potential),
            args=args,
            mass=tuple(checks.positive("mass", one) for one in masses),
            hbar=checks.positive("hbar", hbar),
            _axes=tuple(LineProblem(None, ends, (), one, ()) for ends, one in zip(intervals, conditions, strict=True)),
        )

    @property
    def dims(self) -> int:
        return len(self._axes)

    @property
    def domain(self) -> tuple[tuple[Array, Array], ...]:
        return tuple(axis.domain for axis in self._axes)

    @property
    def boundary(self) -> tuple[str | Bloch, ...]:
        return tuple("dirichlet" if isinstance(axis.boundary, tuple) else axis.boundary for axis in self._axes)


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


@record
class EquationND:
    """A `SchrodingerND` made ready for one call. Points have their coordinates along a last axis."""

    potential: Pointwise
    stiffness: Array  # hbar^2 / 2 mass, for each axis
    geometry: tuple[Geometry, ...]

    @classmethod
    def of(cls, problem: SchrodingerND) -> Self:
        geometry, masses = tuple(map(geometry_of, problem._axes)), as_row(problem.mass)
        near = as_row([axis.inner_point for axis in geometry])
        potential = pointwise(
            "potential", problem.potential, problem.args, dims=problem.dims, kinds=Kinds(matrix=True), near=near
        )
        equation = cls(potential, problem.hbar / masses * abs(problem.hbar) / 2, geometry)
        if isinstance(potential, Opaque) and (traced(equation) or inside_jit()):
            raise rewrite_error("potential")
        return equation

    @property
    def dims(self) -> int:
        return len(self.geometry)

    is_complex = False

    @property
    def point(self) -> tuple[int]:
        return (self.dims,)

    @property
    def channels(self) -> int:
        return self.potential.shape[0] if self.potential.shape else 0

    @property
    def ends(self) -> Array:
        """Those of the domain, with one row an axis."""
        return as_row([(axis.low, axis.high) for axis in self.geometry])

    @property
    def rings(self) -> np.ndarray:
        return np.array([bool(axis.wrap) for axis in self.geometry])

    def __call__(self, x: Array) -> Array:
        """The potential. A matrix of channels is not yet checked to be Hermitian."""
        return self.potential(x)

    def carried(self, x: Array) -> Array:
        """The same point, with the derivatives of a mesh's point, which moves with the finite ends of its axis."""
        moves = []
        for index, axis in enumerate(self.geometry):
            ends, known = axis.knots, freeze(axis.knots)
            shares = (x[index] - known[::-1]) / (known - known[::-1]) if len(ends) == 2 else np.ones(len(ends))
            moves.append((shares * (ends - known)).sum())
        return x + as_row(moves)

    def lowest(self, x: Array) -> Array:
        """The potential, or the lowest adiabatic surface of its channels."""
        return lowest_curve(self(x)) if self.channels else self(x)

    def mean(self, x: Array) -> Array:
        return mean_curve(self(x)) if self.channels else self(x)

    def mean_slopes(self, x: Array, steps: Array) -> Array:
        """The gradient of `mean` by autodiff. Where JAX cannot give that, by differences with these `steps`."""
        if self.potential.has_slope:
            return self._gradient(x)
        terms = [w * self.mean(x[..., None, :] + shift * np.diag(steps)) for shift, w in CENTRAL_DIFFERENCE.items()]
        return sum(terms) / steps

    @functools.cached_property
    def _gradient(self) -> Traced:
        return Traced.of((jax.grad if self.reverse_only else jax.jacfwd)(self.mean), point=self.point)

    @functools.cached_property
    def cache(self) -> dict[Any, Any]:
        """For what is traced from this equation, and needed again in the same call."""
        return {}

    def without_derivatives(self) -> Self:
        return type(self)(self.potential.without_derivatives(), *freeze((self.stiffness, self.geometry)))

    def unguarded(self) -> Self:
        return dataclasses.replace(self, potential=dataclasses.replace(self.potential, guarded=False))  # type: ignore[type-var]

    @property
    def reverse_only(self) -> bool:
        return self.potential.reverse_only

    @property
    def complaint(self) -> str:
        return self.potential.complaint if isinstance(self.potential, Opaque) else ""

    @property
    def status(self) -> Array:
        return _status(*freeze((self.stiffness, self.geometry)))

    @property
    def structure(self) -> list[Any]:
        return [(axis.finite, axis.wrap, axis.bloch_k is None) for axis in self.geometry]

    def numbers_near(self, x: Array) -> Any:
        return self(x[:, None] * np.arange(1, self.dims + 1)), self.stiffness, self.geometry


AnyEquation = Equation | EquationND


def equation_of(problem: Problem) -> AnyEquation:
    return EquationND.of(problem) if isinstance(problem, SchrodingerND) else Equation.of(problem)


@staged
def _status(stiffness: Array, geometry: tuple[Geometry, ...]) -> Array:
    xp = namespace(stiffness, geometry)
    ok = xp.all((stiffness > 0) & xp.isfinite(stiffness))
    for axis in geometry:
        ok &= (axis.low < axis.high) & xp.all(xp.isfinite(axis.knots))
        ok &= True if axis.bloch_k is None else xp.isfinite(axis.bloch_k)
    return flag(ok, Status.INVALID_INPUT)

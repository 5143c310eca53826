"""What an operator is made of, and what can be said of it without taking it at any point."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from lsfjax._base.arrays import Array, freeze, namespace, record, static
from lsfjax._base.errors import Status, flag
from lsfjax._problem.channels import (
    Symmetry,
    lowest_curve,
    mean_curve,
)
from lsfjax._problem.continuation import Continuation
from lsfjax._problem.detection import symmetry_of
from lsfjax._problem.functions import Pointwise
from lsfjax._problem.geometry import Geometry, as_row
from lsfjax._problem.inputs import shapes_of
from lsfjax._problem.terms import COUPLING, FIELD, component
from lsfjax._problem.validity import is_no_mass
from lsfjax._programs import staged

from .plain import stiffness_from


@record
class Parts:
    """The user's functions and numbers, and the domain."""

    functions: dict[str, Pointwise]
    numbers: dict[str, Array]
    geometries: tuple[Geometry, ...]  # one for each axis
    tails: tuple[Continuation, ...]
    symmetry: Symmetry = static()
    beyond_uniform: str = static()  # the feature, if any, that the uniform mesh cannot take
    coordinates: str = static()  # their name, or "map". It is empty for Cartesian ones
    channels: int = static()  # the size of the potential's matrix, or 0 if all terms are plain numbers
    has_terms: bool = static()  # whether it has any that only terms.py can turn into coefficients
    curve_of: Callable[[Array], Array] = dataclasses.field(default=lowest_curve, metadata={"static": True})

    @property
    def dims(self) -> int:
        return len(self.geometries)

    @property
    def point(self) -> tuple[int, ...]:
        """The shape of one point x. It is empty on one axis, so it also tells whether there are several."""
        return (self.dims,) if self.dims > 1 else ()

    @property
    def geometry(self) -> Geometry:
        """The geometry of a problem that has one axis."""
        (geometry,) = self.geometries
        return geometry

    @property
    def ends(self) -> Array:
        """The ends of the domain, with one row an axis."""
        return as_row([(axis.low, axis.high) for axis in self.geometries])

    @property
    def rings(self) -> np.ndarray:
        """Whether each axis closes on itself."""
        return np.array([bool(axis.wrap) for axis in self.geometries])

    @property
    def couples_slopes(self) -> bool:
        """Whether, on one axis, q is a matrix over the channels' values and then their slopes. See slope_terms.py."""
        if not self.has_terms or self.point:
            return False
        shapes = shapes_of(self.functions, self.numbers)
        has_complex_coupling = COUPLING in self.functions and self.functions[COUPLING].is_complex
        return has_complex_coupling or any(shapes.get(name) for name in ("mass", FIELD, COUPLING))

    @property
    def masses_differ(self) -> bool:
        """Whether, on one axis, the mass is a row or a matrix of channels."""
        return self.couples_slopes and bool(shapes_of(self.functions, self.numbers)["mass"])

    @property
    def has_shifts(self) -> bool:
        """Whether a vector potential or a momentum coupling shifts the wavenumber along an axis."""
        return any(name in self.functions or component(name, 0) in self.functions for name in (FIELD, COUPLING))

    @property
    def is_scalar(self) -> bool:
        """Whether the user's states have no channels, though the solver may give them one."""
        return not self.channels or (self.couples_slopes and not any(shapes_of(self.functions, self.numbers).values()))

    @property
    def has_complex_levels(self) -> bool:
        return self.symmetry.has_complex_levels

    @property
    def may_hide_absorption(self) -> bool:
        """Whether it is taken for Hermitian, though its matrix on one axis has a complex type."""
        is_matrix = self.channels > 0 and not self.point and self.functions["potential"].shape
        return bool(is_matrix) and self.functions["potential"].is_complex and not self.has_complex_levels

    @property
    def varying(self) -> bool:
        """Whether p or w is a function."""
        return bool(self.functions.keys() & {"mass", "p", "w"} or self.coordinates or self.couples_slopes)

    @property
    def structure(self) -> list[Any]:
        """What compiled code depends on, besides the steps that give `numbers_near`."""
        axes = [(axis.finite, axis.wrap, axis.bloch_k is None, axis.robin) for axis in self.geometries]
        return [self.beyond_uniform, self.coordinates, axes, self.varying, self.symmetry.name]

    @property
    def status(self) -> Array:
        return _status(*freeze((self.numbers, self.geometries)))

    @property
    def stiffness(self) -> Array:
        """The constant p of a problem that the uniform mesh can take. On several axes it has one entry an axis."""
        return stiffness_from(self.numbers)

    def require_uniform(self, remedy: str) -> None:
        if self.beyond_uniform:
            raise ValueError(f"The uniform mesh cannot take {self.beyond_uniform}. {remedy}")

    def seen_at(self, x: np.ndarray) -> Self:
        """The operator with the symmetry that its matrix shows at these points."""
        found = symmetry_of(self.functions["potential"], self.geometry, self.symmetry, x)
        return dataclasses.replace(self, symmetry=found)

    def averaged(self) -> Self:
        """The operator with the mean of the channels as its curve, which is all that a trace needs."""
        return dataclasses.replace(self, curve_of=mean_curve) if self.channels else self

    def without_derivatives(self) -> Self:
        functions = {name: function.without_derivatives() for name, function in self.functions.items()}
        numbers, geometries, tails = freeze((self.numbers, self.geometries, self.tails))
        return dataclasses.replace(self, functions=functions, numbers=numbers, geometries=geometries, tails=tails)

    def without_shifts(self) -> Self:
        """The operator with no vector potential and no momentum coupling."""
        functions = {name: f for name, f in self.functions.items() if not name.startswith((FIELD, COUPLING))}
        return dataclasses.replace(self, functions=functions)

    def with_tails(self, tails: tuple[Continuation, ...]) -> Self:
        return dataclasses.replace(self, tails=tails)


@staged
def _status(numbers: dict[str, Any], geometries: tuple[Geometry, ...]) -> Array:
    """The checks that a problem's constructor cannot make on traced numbers."""
    xp, ok = namespace(numbers, geometries), True
    for axis in geometries:
        ok &= xp.all(xp.diff(axis.breakpoints) > 0) & xp.all(xp.isfinite(axis.breakpoints))
        ok &= xp.all(xp.abs(axis.conditions).sum(axis=1) > 0)
        if len(axis.deltas.places):
            ok &= xp.all(xp.isfinite(axis.deltas.strengths))
            ok &= xp.all((axis.deltas.places >= axis.low) & (axis.deltas.places <= axis.high))
        if axis.bloch_k is not None:
            ok &= xp.isfinite(axis.bloch_k)
    for name in ("mass", "hbar", "p", "w"):
        if name in numbers:
            value = xp.asarray(numbers[name])
            ok &= ~is_no_mass(value, value.ndim) & xp.all(xp.isfinite(value))
    if numbers.get("ell") is not None:
        ok &= xp.all(numbers["ell"] >= -0.5)
    return flag(ok, Status.INVALID_INPUT)

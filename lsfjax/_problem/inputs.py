"""A problem's functions and numbers by name, with each function made ready to be called on many points."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from lsfjax._base.arrays import Array, freeze, real_dtype, traced
from lsfjax._base.errors import warn

from .coordinates import MAP, with_jacobian
from .functions import Kinds, Pointwise, pointwise, refuse_other_arguments
from .geometry import as_row
from .problems import LineProblem, Schrodinger, coefficients_of, finite_ends, inner_point, is_not_the_radial_equation
from .several_axes import SchrodingerND, axes_of, inputs_of
from .terms import COUPLING, FIELD, component

_NOT_RADIAL = (
    "With a mass that varies, `ell` alone does not give the radial equation of a round well: that has a further term "
    "in the slope of the mass. Pass coordinates='spherical', or 'polar' in a plane. If this equation is meant, write "
    "its centrifugal term into the potential."
)
_OTHER_MEANINGS = {
    "mass": "For one mass an axis, use lsfjax.SchrodingerND. For one problem a mass, use lsfjax.scan.",
    "ell": "For one problem an ell, use lsfjax.scan.",
}


class Inputs(NamedTuple):
    functions: dict[str, Pointwise]
    numbers: dict[str, Any]
    axes: tuple[LineProblem, ...]
    coordinates: str  # their name, or MAP. It is empty for Cartesian ones


def inputs(problem: Any) -> Inputs:
    if isinstance(problem, SchrodingerND):
        return _on_several_axes(problem)
    given = coefficients_of(problem)
    if isinstance(problem, Schrodinger) and is_not_the_radial_equation(problem):
        warn(_NOT_RADIAL)
    of_channels, near = Kinds(matrix=True, complex=True), _inner_point(problem)
    kinds = {"potential": of_channels, "q": Kinds(complex=True), "mass": Kinds(matrix=True, row=True)}
    kinds |= {FIELD: Kinds(matrix=True), COUPLING: of_channels}
    functions = {
        name: pointwise(name, f, problem.args, kinds=kinds.get(name, Kinds()), near=near)
        for name, f in given.items()
        if callable(f)
    }
    numbers = {name: part for name, part in given.items() if not callable(part)}
    _refuse_rows_without_channels(shapes_of(functions, numbers))
    return Inputs(functions, numbers, (problem,), getattr(problem, "coordinates", None) or "")


def shapes_of(functions: dict[str, Pointwise], numbers: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    """The shape of each input's value at one point."""
    return {name: getattr(part, "shape", ()) for name, part in (numbers | functions).items()}


def _refuse_rows_without_channels(shapes: dict[str, tuple[int, ...]]) -> None:
    """Several masses or values of ell with nothing that couples them are most likely meant as something else."""
    for name, shape in shapes.items():
        if len(shape) == 1 and max(map(len, shapes.values())) == 1:
            raise ValueError(
                f"{name} has shape {shape}, which means one {name} a channel, but the potential is a plain number. "
                f"For channels, let it return a {shape[0]} by {shape[0]} matrix. {_OTHER_MEANINGS[name]}"
            )


def _inner_point(axis: LineProblem) -> Array:
    return inner_point(*axis.domain, [end is not None for end in finite_ends(axis)])


def _on_several_axes(problem: SchrodingerND) -> Inputs:
    given, axes, dims = inputs_of(problem), axes_of(problem), problem.dims
    near, coordinates = as_row(list(map(_inner_point, axes))), problem.coordinates or ""

    def ready(name: str, function: Callable[..., Any], kinds: Kinds) -> Pointwise:
        return pointwise(name, function, problem.args, dims=dims, kinds=kinds, near=near)

    functions = {"potential": ready("potential", problem.potential, Kinds(matrix=True))}
    if callable(given["mass"]):
        functions["mass"] = mass = ready("mass", given["mass"], Kinds(matrix=True, row=True))
        _require_a_mass(mass, dims, bool(coordinates))
    for name in (FIELD, COUPLING):
        for index, one in _components(name, getattr(problem, name), problem, near, dims + ("m" in given)).items():
            functions[component(name, index)] = ready(component(name, index), one, Kinds(matrix=True, complex=True))
    if callable(coordinates):
        functions["coordinates"], coordinates = with_jacobian(coordinates, problem.args, dims, "m" in given), MAP
    return Inputs(functions, {name: part for name, part in given.items() if not callable(part)}, axes, coordinates)


def _require_a_mass(mass: Pointwise, dims: int, has_coordinates: bool) -> None:
    if mass.is_complex:
        raise TypeError("mass must return real numbers, got complex ones.")
    if mass.shape and (has_coordinates or mass.shape[0] != dims):
        expected = (
            "one number, since the problem has coordinates" if has_coordinates else f"one number, {dims} or a matrix"
        )
        raise ValueError(f"mass must return {expected}, got shape {mass.shape}.")


def _components(
    name: str, function: Any, problem: SchrodingerND, near: Array, count: int
) -> dict[int, Callable[..., Any]]:
    """One function for each component of a vector. One that points along a left-out phi alone gets only that."""
    if function is None:
        return {}
    refuse_other_arguments(name, function, problem.dims, problem.args is not None)
    found: list[Any] = []

    def note(x: Array) -> None:
        value = function(*(x[axis] for axis in range(problem.dims)), *([] if problem.args is None else [problem.args]))
        found.append(list(value) if isinstance(value, list | tuple) or np.ndim(value) else [value])

    with contextlib.suppress(Exception), np.errstate(all="ignore"):  # a true mistake comes again later
        jax.eval_shape(note, np.zeros(problem.dims, real_dtype()))
    is_along_phi = bool(found) and all(type(one) in (int, float) and one == 0 for one in found[0][: problem.dims])
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        if not found and not traced(freeze(near)):
            note(freeze(near))
    if found and len(found[0]) != count:
        along_phi = ", and a last one along phi" if count > problem.dims else ""
        raise ValueError(f"{name} must return {count} components, one an axis{along_phi}, got {len(found[0])}.")
    kept = range(problem.dims if is_along_phi and count > problem.dims else 0, count)
    return {index: lambda *arguments, index=index: function(*arguments)[index] for index in kept}


def channels_of(shapes: dict[str, tuple[int, ...]]) -> int:
    """The number of channels that values of these shapes have in common, or 0 if all are plain numbers."""
    sizes = {name: shape[0] for name, shape in shapes.items() if shape}
    if len(set(sizes.values())) > 1:
        listed = ", ".join(f"{name} has {size}" for name, size in sizes.items())
        raise ValueError(f"All terms must have the same number of channels, but {listed}.")
    return max(sizes.values(), default=0)

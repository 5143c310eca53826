"""Any problem in the one form that the solver works with, on any number of axes.

A level E and its state psi satisfy, for every trial function phi that obeys the boundary conditions,

    integral of (sum over axes i of p_i d_i phi^H d_i psi + phi^H q psi)  =  E integral of phi^H w psi,

with one more term at each delta function or Robin condition. phi^H is the adjoint of phi for a Hermitian operator, and
its transpose for a complex symmetric one. On one axis this is -(p y')' + q y = E w y. Schrödinger's equation has
p = hbar^2 / 2 mass, q = V and w = 1.

A new term must keep one of those two symmetries, and takes these steps:

1. The problem's constructor takes it, and `coefficients_of` in problems.py or `_inputs` lists it. `Kinds` says whether
   it may be complex or a matrix, and `_status` checks its traced numbers.
2. `_coefficients` adds it to p, q or w. If p or w then varies, `varying` and `_beyond_uniform` must name it. A constant
   part of p belongs in `_stiffness`. The uniform mesh needs w = 1.
3. A term of another form, such as a first derivative, needs a field of `Coefficients`. Each pencil in `_assemble` must
   integrate that field, and its module in `_estimate` must add it to the residual, away from the native twins. A
   complex `Path`, `Factored`, the survey and the tests of parity read the coefficients too. `_beyond_uniform` keeps it
   from the paper's matrix and trace.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from lsfjax._base.arrays import Array, freeze, inside_jit, namespace, record, static, traced
from lsfjax._base.errors import Status, flag
from lsfjax._base.hermitian import eigh
from lsfjax._base.members import PerMember
from lsfjax._base.shapes import Points, Samples
from lsfjax._programs import staged

from .boundaries import Bloch, Robin
from .channels import Symmetry, hermitian_part, lowest_curve, mean_curve, on_all, row_sums, symmetry_status
from .coefficients import Coefficients
from .continuation import Continuation, continued
from .detection import symmetry_of
from .functions import Kinds, Opaque, Pointwise, Traced, directional, pointwise, rewrite_error
from .geometry import Geometry, as_row, geometry_of
from .problems import LineProblem, Schrodinger, coefficients_of
from .several_axes import SchrodingerND, axes_of

T = TypeVar("T")

_MOST_ENTRIES = 2**18
_POTENTIALS = ("potential", "q")
_IMAGINARY_STEP = 2.0**-40  # The imaginary step is this share of a step for differences.
CENTRAL_DIFFERENCE = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}


@record
class Operator:
    """A problem made ready for one call, which gives its `coefficients` at points of any shape.

    On several axes, a point has its coordinates along a last axis. Meshes are chosen by the operator's `curve`, in
    which one real number a point stands for a potential that is complex or is a matrix of channels.
    """

    functions: dict[str, Pointwise]
    numbers: dict[str, Array]
    geometries: tuple[Geometry, ...]  # one for each axis
    tails: tuple[Continuation, ...]
    symmetry: Symmetry = static()
    beyond_uniform: str = static()  # the feature, if any, that the uniform mesh cannot take
    curve_of: Callable[[Array], Array] = dataclasses.field(default=lowest_curve, metadata={"static": True})

    @classmethod
    def of(cls, problem: Any, if_real: Symmetry = Symmetry.HERMITIAN) -> Self:
        """`if_real` is the symmetry of a matrix of channels whose type is complex, but whose values are not."""
        if isinstance(problem, cls):
            return problem
        inputs, axes = _inputs(problem)
        geometries = tuple(map(geometry_of, axes))
        inner, several = [axis.inner_point for axis in geometries], len(axes) > 1
        functions = {
            name: pointwise(
                name,
                f,
                problem.args,
                dims=len(axes) if several else 0,
                kinds=Kinds(name == "potential", name in _POTENTIALS and not several),
                near=as_row(inner) if several else inner[0],
            )
            for name, f in inputs.items()
            if callable(f)
        }
        numbers = {name: part for name, part in inputs.items() if not callable(part)}
        operator = cls(functions, numbers, geometries, (), Symmetry.HERMITIAN, _beyond_uniform(problem))
        for function in functions.values():
            if isinstance(function, Opaque) and (traced(operator) or inside_jit()):
                raise rewrite_error(function.name)
        if several or not any(function.is_complex for function in functions.values()):
            return operator
        found = (
            symmetry_of(functions["potential"], geometries[0], if_real)
            if operator.channels
            else Symmetry.COMPLEX_SYMMETRIC
        )
        return dataclasses.replace(operator, symmetry=found)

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
    def channels(self) -> int:
        """The size of the potential's matrix, or 0 if the potential is a plain number."""
        shape = self.functions["potential"].shape if "potential" in self.functions else ()
        return shape[0] if shape else 0

    @property
    def has_complex_levels(self) -> bool:
        return self.symmetry.has_complex_levels

    @property
    def may_hide_absorption(self) -> bool:
        """Whether it is taken for Hermitian, though its matrix on one axis has a complex type."""
        is_matrix = self.channels > 0 and not self.point
        return is_matrix and self.functions["potential"].is_complex and not self.has_complex_levels

    def seen_at(self, x: np.ndarray) -> Self:
        """The operator with the symmetry that its matrix shows at these points."""
        found = symmetry_of(self.functions["potential"], self.geometry, self.symmetry, x)
        return dataclasses.replace(self, symmetry=found)

    def symmetry_status(self, x: Points, energy: Array) -> Array:
        """Whether the matrix has the operator's symmetry at these points. `energy` is a scale of the problem."""
        return symmetry_status(self.symmetry, self.without_derivatives().coefficients(x).q, x, energy)

    def coefficients(self, x: Points) -> Coefficients:
        """The coefficients at x.

        With channels, q is their matrix, which is not yet checked to have the operator's symmetry.
        """
        return continued(self._by_formula, self.tails, x)

    def curve(self, x: Points) -> Coefficients:
        """The coefficients, with one real number a point for q."""
        return self.in_blocks(lambda part: self.on_curve(self.coefficients(part)), x)

    def in_blocks(self, function: Callable[[Array], T], x: Points) -> T:
        """`function(x)`, which keeps little of each point's matrix of channels. Few of those are held at a time."""
        size = _MOST_ENTRIES // max(self.channels, 1) ** 2 + 1
        if not self.channels or np.size(x) <= size or namespace(self, x) is not np:
            return function(x)
        shape, points = x.shape[: x.ndim - len(self.point)], x.reshape(-1, *self.point)
        parts = [function(points[start : start + size]) for start in range(0, len(points), size)]
        return jax.tree.map(lambda *rows: np.concatenate(rows).reshape(shape + rows[0].shape[1:]), *parts)

    def by_row(self, x: Points) -> Coefficients:
        """The coefficients, with the `row_sums` of any matrix of channels along a last axis."""

        def summed(part: Array) -> Coefficients:
            samples = self.coefficients(part)
            return samples._replace(q=row_sums(samples.q)) if self.channels else samples

        return self.in_blocks(summed, x)

    def adiabatic_gaps(self, x: np.ndarray) -> np.ndarray:
        """How far each adiabatic curve lies above the lowest, along a last axis."""
        curves = eigh(hermitian_part(self.coefficients(x).q))[0]
        return curves - curves[..., :1]

    def on_curve(self, samples: Coefficients) -> Coefficients:
        """A complex q gives Re q + |Im q|, and a matrix of channels then gives its lowest adiabatic curve."""
        if not (self.channels or self.has_complex_levels):
            return samples
        q = samples.q
        with np.errstate(all="ignore"):
            if self.has_complex_levels:
                q = q.real + (_gershgorin(abs(q.imag)) if self.channels else abs(q.imag))
            return samples._replace(q=self.curve_of(q) if self.channels else q)

    def carried(self, x: Array) -> Array:
        """One point on several axes, with the derivatives that it has in a mesh which stretches with the domain."""
        moves = []
        for index, axis in enumerate(self.geometries):
            ends, known = axis.breakpoints, freeze(axis.breakpoints)
            shares = (x[index] - known[::-1]) / (known - known[::-1]) if len(ends) == 2 else np.ones(len(ends))
            moves.append((shares * (ends - known)).sum())
        return x + as_row(moves)

    def off_axis(self, z: Samples, held: Samples) -> Coefficients:
        """The coefficients, with the centrifugal term at the complex z and the functions at `held`."""
        return self._from_values(z, {name: function.continued(held) for name, function in self.functions.items()})

    def _by_formula(self, x: Array) -> Coefficients:
        return self._from_values(x, {name: function(x) for name, function in self.functions.items()})

    def _from_values(self, x: Array, values: dict[str, Array]) -> Coefficients:
        if not self.channels:
            return _samples(x, self.numbers | values, several=self.dims > 1)
        matrices = values["potential"]
        samples = _samples(x, self.numbers | values | {"potential": 0.0}, several=self.dims > 1)
        adds_nothing = not traced(samples.q) and not samples.q.any()
        return samples._replace(q=matrices if adds_nothing else matrices + on_all(samples.q, matrices))

    def averaged(self) -> Self:
        """The operator with the mean of the channels as its curve, which is all that a trace needs."""
        return dataclasses.replace(self, curve_of=mean_curve) if self.channels else self

    @property
    def structure(self) -> list[Any]:
        """What compiled code depends on, besides the steps that give `numbers_near`."""
        axes = [(axis.finite, axis.wrap, axis.bloch_k is None) for axis in self.geometries]
        return [self.beyond_uniform, axes, self.varying, self.symmetry.name]

    def numbers_near(self, x: Array) -> Any:
        """All that makes up the problem, with its functions taken at a row of points."""
        return self.coefficients(x[:, None] * np.arange(1, self.dims + 1) if self.point else x), self.geometries

    def frozen(self, x: Array) -> Coefficients:
        """The `curve` without its derivatives."""
        return self.without_derivatives().curve(freeze(x)) if traced(self, x) else self.curve(x)

    def without_derivatives(self) -> Self:
        functions = {name: function.without_derivatives() for name, function in self.functions.items()}
        numbers, geometries, tails = freeze((self.numbers, self.geometries, self.tails))
        return type(self)(functions, numbers, geometries, tails, self.symmetry, self.beyond_uniform, self.curve_of)

    @property
    def formulas(self) -> dict[str, Traced]:
        """The functions that JAX can trace."""
        return {name: f for name, f in self.functions.items() if isinstance(f, Traced)}

    def unguarded(self) -> Self:
        """The operator with its formulas as they are written, which are much quicker to trace."""
        functions = {name: dataclasses.replace(f, guarded=False) for name, f in self.formulas.items()}
        return dataclasses.replace(self, functions=self.functions | functions)

    def with_tails(self, tails: tuple[Continuation, ...]) -> Self:
        return dataclasses.replace(self, tails=tails)

    def slopes(self, x: Array, step: Array) -> Coefficients:
        """The derivatives of the `curve` on one axis, by autodiff, or else by differences with this `step`."""
        analytic = {name: f for name, f in self.functions.items() if isinstance(f, Traced) and f.is_analytic}
        if len(analytic) == len(self.functions) and not (self.tails or self.has_complex_levels or traced(self, x)):
            # A tiny imaginary step is forward-mode autodiff to rounding, and spares a second trace of the function.
            z = x + 1j * _IMAGINARY_STEP * step
            samples = _samples(z, self.numbers | {name: f.off_axis(z) for name, f in analytic.items()})
            return Coefficients(*(f.imag / z.imag for f in samples))
        if self.has_slopes:
            return self._slopes(x)
        shifted = [(weight / step, self.curve(x + shift * step)) for shift, weight in CENTRAL_DIFFERENCE.items()]
        return Coefficients(*(sum(weight * samples[i] for weight, samples in shifted) for i in range(3)))

    def gradient(self, x: Array, steps: Array) -> Array:
        """The gradient of the `curve`'s q along a last axis, by autodiff, or else by differences with these `steps`."""
        if not self.point:
            return self.slopes(x, steps).q
        if self.has_slopes:
            return self._gradient(x)
        shifts = np.diag(steps)
        return (
            sum(w * self.curve(x[..., None, :] + shift * shifts).q for shift, w in CENTRAL_DIFFERENCE.items()) / steps
        )

    @functools.cached_property
    def _slopes(self) -> Traced:
        return Traced.of_tree(_slopes, self, ())

    @functools.cached_property
    def _gradient(self) -> Traced:
        return Traced.of_tree(_gradient, self, self.point)

    def misrounded(self, x: np.ndarray, dice: np.random.Generator) -> Coefficients:
        """The coefficients at known points, with other rounding errors than they have by themselves."""

        def by_formula(x: np.ndarray) -> Coefficients:
            return self._from_values(x, {name: f.misrounded(x, dice) for name, f in self.functions.items()})

        return continued(by_formula, self.tails, x)

    def rounding(self, x: np.ndarray) -> np.ndarray:
        """One draw of the size of q's rounding errors at each known point, which shows where its terms cancel."""
        dice = np.random.default_rng(0)

        def at(part: np.ndarray) -> np.ndarray:
            errors = np.abs(self.misrounded(part, dice).q - self.coefficients(part).q)
            return errors.max(axis=(-2, -1)) if self.channels else errors

        return np.nan_to_num(self.in_blocks(at, x), nan=0.0, posinf=0.0)

    def overflows(self, x: float) -> int:
        return sum(function.overflows(x) for function in self.functions.values())

    @property
    def switching(self) -> list[Traced]:
        """The functions whose formulas have several branches."""
        return [f for f in self.functions.values() if isinstance(f, Traced) and f.has_switches]

    def indicators(self, x: Array) -> Array:
        """Values along a last axis, of which one changes sign wherever a formula changes its branch."""
        rows = [function.indicators(x) for function in self.switching]
        return namespace(rows).concatenate(rows, axis=-1)

    @property
    def has_tables(self) -> bool:
        return any(function.has_tables for function in self.switching)

    def joints(self, x: np.ndarray) -> np.ndarray:
        """The joints of any tables in the formulas, between these rising points."""
        found = [function.joints(x) for function in self.switching if function.has_tables]
        return np.unique(np.concatenate(found))

    def switch_places(self, x: np.ndarray) -> np.ndarray:
        """The places at which a formula changes its branch, within any row of rising points."""
        return np.unique(np.concatenate([np.empty(0), *(function.switch_places(x) for function in self.switching)]))

    @property
    def complaint(self) -> str:
        """The last error that a function raised, if any."""
        return " ".join(f.complaint for f in self.functions.values() if isinstance(f, Opaque) and f.complaint)

    @property
    def has_slopes(self) -> bool:
        return all(function.has_slope for function in self.functions.values())

    @property
    def reverse_only(self) -> bool:
        return any(function.reverse_only for function in self.functions.values())

    @property
    def varying(self) -> bool:
        """Whether p or w is a function."""
        return bool(self.functions.keys() & {"mass", "p", "w"})

    @property
    def status(self) -> Array:
        return _status(*freeze((self.numbers, self.geometries)))

    @property
    def stiffness(self) -> Array:
        """The constant p of a problem that the uniform mesh can take. On several axes it has one entry an axis."""
        return _stiffness(self.numbers)

    def require_uniform(self, remedy: str) -> None:
        if self.beyond_uniform:
            raise ValueError(f"The uniform mesh cannot take {self.beyond_uniform}. {remedy}")


def _inputs(problem: Any) -> tuple[dict[str, Any], tuple[LineProblem, ...]]:
    """The functions and numbers that the user gave, by name, and the problem's axes."""
    if isinstance(problem, SchrodingerND):
        inputs = {"potential": problem.potential, "mass": as_row(problem.mass), "hbar": problem.hbar, "ell": None}
        return inputs, axes_of(problem)
    inputs = coefficients_of(problem)
    assert isinstance(problem, LineProblem)
    return inputs, (problem,)


def _slopes(operator: Operator, x: Array) -> Coefficients:
    return directional(operator.curve, x, jnp.ones_like(x), reverse_only=operator.reverse_only)


def _gradient(operator: Operator, x: Array) -> Array:
    return (jax.grad if operator.reverse_only else jax.jacfwd)(lambda at: operator.curve(at).q)(x)


def _gershgorin(matrices: Array) -> Array:
    """The diagonal matrices that bound these, by Gershgorin's theorem."""
    return on_all(1 + 0 * matrices[..., 0, 0], matrices) * matrices.sum(axis=-1, keepdims=True)


def _stiffness(parts: dict[str, Any]) -> Array:
    return parts["hbar"] / parts["mass"] * parts["hbar"] / 2


def _coefficients(x: Array, parts: dict[str, Any]) -> tuple[Array, Array, Array]:
    if "potential" not in parts:
        return parts["p"], parts["q"], parts["w"]
    p, q, ell = _stiffness(parts), parts["potential"], parts["ell"]
    return p, q if ell is None else q + p * ell * (ell + 1) / x / x, 1.0


def _samples(x: Array, parts: dict[str, Any], several: bool = False) -> Coefficients:
    """The coefficients, each spread over all the points. On `several` axes, p has one entry an axis as x does."""
    if traced(x, parts):
        return _traced_samples(x, parts, several=several)
    with np.errstate(all="ignore"):
        p, q, w = _coefficients(*freeze((x, parts)))
    shape = np.shape(x)[:-1] if several else np.shape(x)
    return Coefficients(
        np.broadcast_to(p, x.shape) if several else _spread(p, shape), _spread(q, shape), _spread(w, shape)
    )


@staged
def _traced_samples(x: Array, parts: dict[str, Any], *, several: bool) -> Coefficients:
    (p, q, w), shape = _coefficients(x, parts), x.shape[:-1] if several else x.shape
    return Coefficients(jnp.broadcast_to(p, x.shape), jnp.broadcast_to(q, shape), jnp.broadcast_to(w, shape))


def _spread(value: Array, shape: tuple[int, ...]) -> np.ndarray:
    """`np.broadcast_to` for a number or a whole array, in a fifth of its time. A solve calls this a hundred times."""
    if isinstance(value, PerMember):
        return np.broadcast_to(value, shape)
    value = np.asarray(value)
    return value if value.shape == shape else np.ndarray(shape, value.dtype, value, strides=(0,) * len(shape))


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
            ok &= xp.all((numbers[name] > 0) & xp.isfinite(numbers[name]))
    if numbers.get("ell") is not None:
        ok &= numbers["ell"] >= -0.5
    return flag(ok, Status.INVALID_INPUT)


def _beyond_uniform(problem: Any) -> str:
    """The feature, if any, that little sinc functions on a uniform mesh would have to ignore."""
    if isinstance(problem, SchrodingerND):
        return ""
    if not isinstance(problem, Schrodinger):
        return "a SturmLiouville problem"
    if callable(problem.mass):
        return "a mass that depends on position"
    if problem.breakpoints:
        return "breakpoints"
    if problem.deltas:
        return "deltas"
    if isinstance(problem.boundary, Bloch):
        return "a Bloch boundary"
    walls = isinstance(problem.boundary, tuple) and all(
        end == "dirichlet" or (isinstance(end, Robin) and not traced(end) and end.b == 0) for end in problem.boundary
    )
    return "" if walls else f"boundary={problem.boundary!r}"

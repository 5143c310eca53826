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

from lsfjax._base.arrays import Array, adjoint, eps, freeze, inside_jit, namespace, record, static, traced
from lsfjax._base.errors import Status, flag
from lsfjax._base.hermitian import diagonal, eigh
from lsfjax._base.members import PerMember
from lsfjax._base.shapes import Points, Samples
from lsfjax._programs import differentiated_on_host, staged

from . import terms
from .bands import band_bottom, hidden_attraction, least_energy, per_stiffness, waves_at
from .boundaries import Bloch, Robin
from .channels import Symmetry, hermitian_part, lowest_curve, mean_curve, on_all, row_sums, symmetry_status
from .coefficients import Coefficients, at_each_entry
from .continuation import Continuation, continued
from .coordinates import RADIAL_POWERS, metric, position
from .detection import symmetry_of
from .functions import Opaque, Pointwise, Traced, directional, rewrite_error
from .geometry import Geometry, as_row, geometry_of, with_bloch_phase, with_radial_weight
from .inputs import Inputs, channels_of, inputs, shapes_of
from .problems import LineProblem
from .slope_terms import Blocks, on_values, stiffness_of
from .terms import COUPLING, FIELD, Form
from .validity import is_no_mass, status_of_values

T = TypeVar("T")

_MOST_ENTRIES = 2**18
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
    coordinates: str = static()  # their name, or "map". It is empty for Cartesian ones
    channels: int = static()  # the size of the potential's matrix, or 0 if all terms are plain numbers
    has_terms: bool = static()  # whether it has any that only terms.py can turn into coefficients
    curve_of: Callable[[Array], Array] = dataclasses.field(default=lowest_curve, metadata={"static": True})

    @classmethod
    def of(cls, problem: Any, if_real: Symmetry = Symmetry.HERMITIAN) -> Self:
        """`if_real` is the symmetry of a matrix of channels whose type is complex, but whose values are not."""
        if isinstance(problem, cls):
            return problem
        functions, numbers, axes, coordinates = given = inputs(problem)
        geometries, shapes = tuple(map(geometry_of, axes)), shapes_of(functions, numbers)
        if len(axes) > 1:
            geometries = tuple(with_bloch_phase(axis) if axis.wrap < 0 else axis for axis in geometries)
        elif coordinates:
            geometries = (differentiated_on_host(with_radial_weight, geometries[0], power=RADIAL_POWERS[coordinates]),)
        term, of_axes = _named_term(given, shapes), ("mass", "coordinates") if len(axes) > 1 else ()
        channels = channels_of({name: shape for name, shape in shapes.items() if name not in of_axes})
        has_terms = bool(term or (len(axes) == 1 and shapes.get("ell")))
        settings = Symmetry.HERMITIAN, term or _beyond_uniform(given), coordinates, channels, has_terms
        operator = cls(functions, numbers, geometries, (), *settings)
        for function in functions.values():
            if isinstance(function, Opaque) and (traced(operator) or inside_jit()):
                raise rewrite_error(function.name)
        potential = functions.get("potential") or functions.get("q")
        if len(axes) == 1 and potential and potential.is_complex:
            found = symmetry_of(potential, geometries[0], if_real) if potential.shape else Symmetry.COMPLEX_SYMMETRIC
            operator = dataclasses.replace(operator, symmetry=found)
        return dataclasses.replace(operator, channels=max(channels, 1)) if operator.couples_slopes else operator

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
        """Whether a vector potential or a momentum coupling shifts the wavenumber."""
        return any(name.startswith((FIELD, COUPLING)) for name in self.functions)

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

    def seen_at(self, x: np.ndarray) -> Self:
        """The operator with the symmetry that its matrix shows at these points."""
        found = symmetry_of(self.functions["potential"], self.geometry, self.symmetry, x)
        return dataclasses.replace(self, symmetry=found)

    def symmetry_status(self, x: Points, energy: Array) -> Array:
        """Whether the matrix has the operator's symmetry at these points. `energy` is a scale of the problem."""
        return symmetry_status(self.symmetry, self.without_derivatives().on_values(x).q, x, energy)

    def coefficients(self, x: Points) -> Coefficients:
        """The coefficients at x.

        With channels, q is their matrix, which is not yet checked to have the operator's symmetry.
        """
        return continued(self._by_formula, self.tails, x)

    def on_values(self, x: Points) -> Coefficients:
        """The coefficients, without the parts of q that act on slopes."""
        samples = self.coefficients(x)
        return samples._replace(q=on_values(samples.q, self.couples_slopes))

    def common_shift(self, x: Points) -> Array:
        """On one axis, the shift of the wavenumber that the `coefficients` leave out. It is a phase of the states."""
        values = {name: function(x) for name, function in self.functions.items() if name != "potential"}
        numbers = {name: value for name, value in self.numbers.items() if name != "ell"}
        return _common_shift(x, values, numbers, channels=self.channels)

    def beside_poles(self, x: Points) -> Coefficients:
        """The `curve` of the channel that a pole repels least, for its mass."""
        if not self.couples_slopes:
            return self.curve(x)
        samples = self.coefficients(x)
        with np.errstate(all="ignore"):
            return samples._replace(q=samples.p * per_stiffness(samples))

    def largest_wavenumbers(self, x: np.ndarray, energy: float) -> np.ndarray:
        """Where q `couples_slopes`, a bound on the wavenumbers of all channels at this energy."""
        return self.in_blocks(lambda part: waves_at(self.coefficients(part), np.array([[energy]])).largest[:, 0], x)

    def least_energies(self, x: np.ndarray) -> np.ndarray:
        """Where q `couples_slopes`, a bound below which no state can go at each point."""
        return self.in_blocks(lambda part: least_energy(self.coefficients(part)), x)

    def hidden_attractions(self, x: np.ndarray) -> np.ndarray:
        """Where q `couples_slopes`, how far its change with x may lower the `curve`, at rising points."""
        return self.in_blocks(lambda part: hidden_attraction(part, self.coefficients(part)), x)

    def mass_ratios(self, x: np.ndarray) -> np.ndarray:
        """Where `masses_differ`, the mass on each adiabatic curve over that of the `curve`, along a last axis."""
        samples = self.coefficients(x)
        vectors = eigh(hermitian_part(Blocks.of(samples.q).values))[1]
        return self.on_curve(samples).p[:, None] / diagonal(adjoint(vectors) @ stiffness_of(samples) @ vectors)

    def slope_rows(self, x: np.ndarray) -> tuple[np.ndarray, ...]:
        """Where q `couples_slopes`, the `row_sums` of its terms with one derivative, and of those with two."""
        return self.in_blocks(lambda part: tuple(map(row_sums, Blocks.of(self.coefficients(part).q)[1:])), x)

    def form(self, x: Points) -> Form:
        """All coefficients of a problem of several axes."""
        return self._by_terms(x, {name: function(x) for name, function in self.functions.items()})

    def status_at(self, x: Points) -> Array:
        """Whether masses, vector potentials and a map are what they must be, on a lattice of points."""
        checked = {name: f for name, f in self.functions.items() if name.startswith(("mass", FIELD, "coordinates"))}
        values = {name: function.frozen(x) for name, function in checked.items()}
        return status_of_values(freeze(x), values, np.ndim(x) - len(self.point), "m" in self.numbers)

    def position(self, x: Points) -> Array:
        """The Cartesian place of points on several axes. A revolved plane has (distance from the axis, z)."""
        table = self.functions["coordinates"](x) if "coordinates" in self.functions else None
        return position(self.coordinates, x, table)

    def area(self, x: Points, axis: int) -> Array:
        """The element of the surface on which one of several axes is constant."""
        if not self.coordinates:
            return namespace(x).ones(x.shape[:-1])
        table = self.functions["coordinates"](x) if "coordinates" in self.functions else None
        g = metric(self.coordinates, x, table, "m" in self.numbers)
        return g.volume * (g.upper[..., axis] if table is None else g.upper[..., axis, axis]) ** 0.5

    def mean_shifts(self, x: Points) -> Array:
        """The shift of the wavenumber along each of several axes, as a mean over the channels."""
        return _own_shifts(self, x).mean(axis=-2)

    def field(self, x: Points) -> Array:
        """The curl d_j s_i - d_i s_j of the shifts, along two last axes. Of the channels, the weakest one counts."""
        if self.has_slopes:
            slopes = self._slopes_of_shifts(x)
        else:
            steps = eps() ** (1 / 3) * (abs(x) + abs(x).max(axis=-1, keepdims=True))
            right, left = (
                _own_shifts(self, x[..., None, :] + side * steps[..., None] * np.eye(self.dims)) for side in (1, -1)
            )
            slopes = np.moveaxis((right - left) / (2 * steps[..., None, None]), -3, -1)
        xp, curls = namespace(slopes), slopes - slopes.mT
        weakest = abs(curls).sum(axis=(-2, -1)).argmin(axis=-1)[..., None, None, None]
        return xp.take_along_axis(curls, weakest, -3)[..., 0, :, :]

    @functools.cached_property
    def _slopes_of_shifts(self) -> Traced:
        return Traced.of_tree(_slopes_of_shifts, self, self.point)

    def curve(self, x: Points) -> Coefficients:
        """The coefficients, with one real number a point for q. On several axes, p and q are divided by w."""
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
            samples = self.on_values(part)
            return samples._replace(q=row_sums(samples.q)) if self.channels else samples

        return self.in_blocks(summed, x)

    def adiabatic_gaps(self, x: np.ndarray) -> np.ndarray:
        """How far each adiabatic curve lies above the lowest, along a last axis."""
        curves = eigh(hermitian_part(self.on_values(x).q))[0]
        return curves - curves[..., :1]

    def on_curve(self, samples: Coefficients) -> Coefficients:
        """A complex q gives Re q + |Im q|, and a matrix of channels then gives its lowest adiabatic curve."""
        if self.has_terms and (self.point or self.couples_slopes):
            with np.errstate(all="ignore"):
                return _per_volume(samples, self.curve_of) if self.point else _without_slopes(samples)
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

    def _by_terms(self, x: Array, values: dict[str, Array]) -> Any:
        numbers = {name: value for name, value in self.numbers.items() if value is not None}
        settings = self.coordinates, self.channels, bool(self.point), self.couples_slopes
        return _from_terms(x, values, numbers, settings=settings)

    def _from_values(self, x: Array, values: dict[str, Array]) -> Coefficients:
        if self.has_terms:
            return Coefficients(*self._by_terms(x, values)[:3])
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
        axes = [(axis.finite, axis.wrap, axis.bloch_k is None, axis.robin) for axis in self.geometries]
        return [self.beyond_uniform, self.coordinates, axes, self.varying, self.symmetry.name]

    def numbers_near(self, x: Array) -> Any:
        """All that makes up the problem, with its functions taken at a row of points."""
        x = x[:, None] * np.arange(1, self.dims + 1) if self.point else x
        if self.has_shifts and not self.point:
            return self.coefficients(x), self.common_shift(x), self.geometries
        return self.form(x) if self.point and self.has_terms else self.coefficients(x), self.geometries

    def frozen(self, x: Array) -> Coefficients:
        """The `curve` without its derivatives."""
        return self.without_derivatives().curve(freeze(x)) if traced(self, x) else self.curve(x)

    def without_derivatives(self) -> Self:
        functions = {name: function.without_derivatives() for name, function in self.functions.items()}
        numbers, geometries, tails = freeze((self.numbers, self.geometries, self.tails))
        return dataclasses.replace(self, functions=functions, numbers=numbers, geometries=geometries, tails=tails)

    @property
    def formulas(self) -> dict[str, Traced]:
        """The functions that JAX can trace."""
        return {name: f for name, f in self.functions.items() if isinstance(f, Traced)}

    def unguarded(self) -> Self:
        """The operator with its formulas as they are written, which are much quicker to trace."""
        functions = {name: dataclasses.replace(f, guarded=False) for name, f in self.formulas.items()}
        return dataclasses.replace(self, functions=self.functions | functions)

    def without_shifts(self) -> Self:
        """The operator with no vector potential and no momentum coupling."""
        functions = {name: f for name, f in self.functions.items() if not name.startswith((FIELD, COUPLING))}
        return dataclasses.replace(self, functions=functions)

    def with_tails(self, tails: tuple[Continuation, ...]) -> Self:
        return dataclasses.replace(self, tails=tails)

    def slopes(self, x: Array, step: Array) -> Coefficients:
        """The derivatives of the `curve` on one axis, by autodiff, or else by differences with this `step`.

        Where q `couples_slopes`, they are those of the `coefficients` themselves.
        """
        analytic = {name: f for name, f in self.functions.items() if isinstance(f, Traced) and f.is_analytic}
        is_plain = not (self.tails or self.has_complex_levels or self.has_terms)
        if len(analytic) == len(self.functions) and is_plain and not traced(self, x):
            # A tiny imaginary step is forward-mode autodiff to rounding, and spares a second trace of the function.
            z = x + 1j * _IMAGINARY_STEP * step
            samples = _samples(z, self.numbers | {name: f.off_axis(z) for name, f in analytic.items()})
            return Coefficients(*(f.imag / z.imag for f in samples))
        if self.has_slopes:
            return self._slopes(x)
        function = self.coefficients if self.couples_slopes else self.curve
        shifted = [(weight / step + 0 * x, function(x + shift * step)) for shift, weight in CENTRAL_DIFFERENCE.items()]
        return Coefficients(*(sum(at_each_entry(weight, f[i]) * f[i] for weight, f in shifted) for i in range(3)))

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
            errors = on_values(np.abs(self.misrounded(part, dice).q - self.coefficients(part).q), self.couples_slopes)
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
        return bool(self.functions.keys() & {"mass", "p", "w"} or self.coordinates or self.couples_slopes)

    @property
    def status(self) -> Array:
        return _status(*freeze((self.numbers, self.geometries)))

    @property
    def stiffness(self) -> Array:
        """The constant p of a problem that the uniform mesh can take. On several axes it has one entry an axis."""
        return _stiffness(self.numbers)

    def stiffness_at(self, x: Points) -> Array:
        """The diagonal of p / w, at points on several axes."""
        return self.curve(x).p if self.has_terms else namespace(self, x).broadcast_to(self.stiffness, x.shape)

    def require_uniform(self, remedy: str) -> None:
        if self.beyond_uniform:
            raise ValueError(f"The uniform mesh cannot take {self.beyond_uniform}. {remedy}")


@staged
def _from_terms(x: Array, values: dict[str, Array], numbers: dict[str, Array], *, settings: tuple) -> Any:
    (coordinates, channels, several, slopes), xp = settings, namespace(x, values, numbers)
    x = xp.asarray(x)
    shape = x.shape[:-1] if several else x.shape
    parts = _at_each_point(xp, shape, numbers) | values
    if several:
        return terms.on_several_axes(x, parts, coordinates=coordinates, channels=channels)
    return terms.on_one_axis(x, parts, coordinates=coordinates, channels=channels, slopes=slopes)


@staged
def _common_shift(x: Array, values: dict[str, Array], numbers: dict[str, Array], *, channels: int) -> Array:
    xp = namespace(x, values, numbers)
    return terms.common_shift(xp.asarray(x), _at_each_point(xp, np.shape(x), numbers) | values, channels=channels)


def _at_each_point(xp: Any, shape: tuple[int, ...], numbers: dict[str, Array]) -> dict[str, Array]:
    return {name: xp.broadcast_to(number, shape + np.shape(number)) for name, number in numbers.items()}


def _per_volume(samples: Coefficients, curve_of: Callable[[Array], Array]) -> Coefficients:
    p, q, w = samples
    p = diagonal(p) if p.ndim > w.ndim + 1 else p
    return Coefficients(p / w[..., None], (curve_of(q) if q.ndim > w.ndim else q) / w, 1 + 0 * w)


def _without_slopes(samples: Coefficients) -> Coefficients:
    """The lightest channel sets how far states reach, so its p stands for all. It is negative for a bad mass."""
    stiffness = stiffness_of(samples)
    lightest = abs(stiffness).sum(axis=-1).max(axis=-1) * (1 - 2 * is_no_mass(stiffness, 2))
    return Coefficients(lightest, band_bottom(hermitian_part(samples.q), stiffness), samples.w)


def _slopes(operator: Operator, x: Array) -> Coefficients:
    function = operator.coefficients if operator.couples_slopes else operator.curve
    return directional(function, x, jnp.ones_like(x), reverse_only=operator.reverse_only)


def _gradient(operator: Operator, x: Array) -> Array:
    return (jax.grad if operator.reverse_only else jax.jacfwd)(lambda at: operator.curve(at).q)(x)


def _own_shifts(operator: Operator, x: Array) -> Array:
    """Each channel's own shifts, with the axes (..., channel, axis)."""
    shifts = [diagonal(one) if operator.channels else one.real[..., None] for one in operator.form(x).shifts]
    return namespace(shifts).stack(shifts, axis=-1)


def _slopes_of_shifts(operator: Operator, x: Array) -> Array:
    return (jax.jacrev if operator.reverse_only else jax.jacfwd)(functools.partial(_own_shifts, operator))(x)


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
            value = xp.asarray(numbers[name])
            ok &= ~is_no_mass(value, value.ndim) & xp.all(xp.isfinite(value))
    if numbers.get("ell") is not None:
        ok &= xp.all(numbers["ell"] >= -0.5)
    return flag(ok, Status.INVALID_INPUT)


def _named_term(given: Inputs, shapes: dict[str, tuple[int, ...]]) -> str:
    """The first term, if any, that is beyond a potential and one mass an axis."""
    several = len(given.axes) > 1
    for name in (FIELD, COUPLING):
        if any(one.startswith(name) for one in given.functions):
            return f"a {name}"
    if given.coordinates:
        return "coordinates"
    if several and "mass" in given.functions:
        return "a mass that depends on position"
    if len(shapes.get("mass", ())) > several:
        return "a mass tensor" if several else "a mass that differs between channels"
    return ""


def _beyond_uniform(given: Inputs) -> str:
    """The feature, if any, that little sinc functions on a uniform mesh would have to ignore."""
    if "potential" not in given.functions:
        return "a SturmLiouville problem"
    if "mass" in given.functions:
        return "a mass that depends on position"
    return next(filter(None, (_beyond_even_axis(axis, len(given.axes) > 1) for axis in given.axes)), "")


def _beyond_even_axis(axis: LineProblem, may_be_a_ring: bool) -> str:
    if axis.breakpoints:
        return "breakpoints"
    if axis.deltas:
        return "deltas"
    if not isinstance(axis.boundary, tuple):
        return (
            ""
            if may_be_a_ring
            else "a Bloch boundary"
            if isinstance(axis.boundary, Bloch)
            else f"boundary={axis.boundary!r}"
        )
    walls = all(
        end == "dirichlet" or (isinstance(end, Robin) and not traced(end) and end.b == 0) for end in axis.boundary
    )
    return "" if walls else f"boundary={axis.boundary!r}"

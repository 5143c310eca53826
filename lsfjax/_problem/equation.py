"""Any problem in the one form that the solver works with: -(p y')' + q y = E w y."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from lsfjax._base.arrays import Array, freeze, inside_jit, namespace, record, staged, static, traced
from lsfjax._base.errors import Status, flag

from .boundaries import Bloch, Robin
from .channels import lowest_curve, mean_curve, on_all
from .continuation import Continuation, continued
from .functions import Kinds, Opaque, Pointwise, Traced, directional, pointwise, rewrite_error
from .geometry import Geometry, geometry_of
from .problems import LineProblem, Problem, Schrodinger, coefficients_of
from .samples import Samples

_POTENTIALS = ("potential", "q")
_IMAGINARY_STEP = 2.0**-40  # of a step for differences
CENTRAL_DIFFERENCE = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}


@record
class Equation:
    """A problem made ready for one call. Call it on points of any shape for its coefficients there.

    With channels, that gives one `curve` for q, by which meshes are chosen. Their matrix comes from `coupled`.
    So does a complex q, whose curve is its real part plus the size of its imaginary part.
    """

    functions: dict[str, Pointwise]
    numbers: dict[str, Array]
    geometry: Geometry
    tails: tuple[Continuation, ...]
    beyond_uniform: str = static()  # the feature, if any, that the uniform mesh cannot take
    curve: Callable[[Array], Array] = dataclasses.field(default=lowest_curve, metadata={"static": True})

    point = ()  # the shape of one x

    @classmethod
    def of(cls, problem: Problem) -> Self:
        parts = coefficients_of(problem)
        assert isinstance(problem, LineProblem)
        geometry = geometry_of(problem)
        functions = {
            name: pointwise(
                name, f, problem.args, kinds=Kinds(name == "potential", name in _POTENTIALS), near=geometry.inner_point
            )
            for name, f in parts.items()
            if callable(f)
        }
        numbers = {name: part for name, part in parts.items() if not callable(part)}
        equation = cls(functions, numbers, geometry, (), _beyond_uniform(problem))
        for function in functions.values():
            if isinstance(function, Opaque) and (traced(equation) or inside_jit()):
                raise rewrite_error(function.name)
        return equation

    @property
    def channels(self) -> int:
        """0 if the potential is a plain number."""
        shape = self.functions["potential"].shape if "potential" in self.functions else ()
        return shape[0] if shape else 0

    @property
    def is_complex(self) -> bool:
        """Whether the potential is a complex number. A Hermitian matrix does not count."""
        return not self.channels and any(function.is_complex for function in self.functions.values())

    def __call__(self, x: Array) -> Samples:
        return self.on_curve(self.coupled(x))

    def coupled(self, x: Array) -> Samples:
        """With the matrix of the channels for q, if there are any. It is not yet checked to be Hermitian."""
        return continued(self._by_formula, self.tails, x)

    def on_curve(self, samples: Samples) -> Samples:
        if self.is_complex:
            return samples._replace(q=samples.q.real + abs(samples.q.imag))
        if not self.channels:
            return samples
        with np.errstate(all="ignore"):
            return samples._replace(q=self.curve(samples.q))

    def off_axis(self, z: Array, held: Array) -> Samples:
        """The `coupled` coefficients, with the centrifugal term at the complex z and the functions at `held`."""
        return self._from_values(z, {name: function.continued(held) for name, function in self.functions.items()})

    def _by_formula(self, x: Array) -> Samples:
        return self._from_values(x, {name: function(x) for name, function in self.functions.items()})

    def _from_values(self, x: Array, values: dict[str, Array]) -> Samples:
        if not self.channels:
            return _samples(x, self.numbers | values)
        matrices, samples = values["potential"], _samples(x, self.numbers | values | {"potential": 0.0})
        return samples._replace(q=matrices if self.numbers["ell"] is None else matrices + on_all(samples.q, matrices))

    def averaged(self) -> Self:
        """With the mean of the channels as its curve, which is all that a trace needs."""
        return dataclasses.replace(self, curve=mean_curve) if self.channels else self

    @property
    def structure(self) -> list[Any]:
        """What compiled code depends on, besides the steps that give `numbers_near`."""
        return [self.beyond_uniform, self.geometry.finite, self.geometry.wrap, self.varying, self.is_complex]

    def numbers_near(self, x: Array) -> Any:
        """All that makes up the problem, with its functions taken at a row of points."""
        return self.coupled(x), self.geometry

    def frozen(self, x: Array) -> Samples:
        """The coefficients without their derivatives."""
        return self.without_derivatives()(freeze(x)) if traced(self, x) else self(x)

    def without_derivatives(self) -> Self:
        functions = {name: function.without_derivatives() for name, function in self.functions.items()}
        numbers, geometry, tails = freeze((self.numbers, self.geometry, self.tails))
        return type(self)(functions, numbers, geometry, tails, self.beyond_uniform, self.curve)

    def unguarded(self) -> Self:
        """With the formulas as they are written, which are much quicker to trace."""
        functions = {
            name: dataclasses.replace(f, guarded=False) for name, f in self.functions.items() if isinstance(f, Traced)
        }
        return dataclasses.replace(self, functions=self.functions | functions)

    def with_tails(self, tails: tuple[Continuation, ...]) -> Self:
        return dataclasses.replace(self, tails=tails)

    def slopes(self, x: Array, step: Array) -> Samples:
        """The derivatives in x, by autodiff. Where JAX cannot give those, by differences with this `step`."""
        analytic = {name: f for name, f in self.functions.items() if isinstance(f, Traced) and f.is_analytic}
        if len(analytic) == len(self.functions) and not (self.tails or self.is_complex or traced(self, x)):
            # A tiny imaginary step is forward-mode autodiff to rounding, and spares a second trace of the function.
            z = x + 1j * _IMAGINARY_STEP * step
            samples = _samples(z, self.numbers | {name: f.off_axis(z) for name, f in analytic.items()})
            return Samples(*(f.imag / z.imag for f in samples))
        if self.has_slopes:
            return self._slopes(x)
        terms = [[weight / step * f for f in self(x + shift * step)] for shift, weight in CENTRAL_DIFFERENCE.items()]
        return Samples(*map(sum, zip(*terms, strict=True)))

    @functools.cached_property
    def _slopes(self) -> Traced:
        return Traced.of(lambda x: directional(self, x, jnp.ones_like(x), reverse_only=self.reverse_only))

    @functools.cached_property
    def cache(self) -> dict[Any, Any]:
        """For what is traced from this equation, and needed again in the same call."""
        return {}

    def misrounded(self, x: np.ndarray, dice: np.random.Generator) -> Samples:
        """The `coupled` coefficients at known points, with other rounding errors than they have by themselves."""

        def by_formula(x: np.ndarray) -> Samples:
            return self._from_values(x, {name: f.misrounded(x, dice) for name, f in self.functions.items()})

        return continued(by_formula, self.tails, x)

    def rounding(self, x: np.ndarray) -> np.ndarray:
        """One draw of the size of q's rounding errors at each known point, which shows where its terms cancel."""
        errors = np.abs(self.misrounded(x, np.random.default_rng(0)).q - self.coupled(x).q)
        return np.nan_to_num(errors.max(axis=(-2, -1)) if self.channels else errors, nan=0.0, posinf=0.0)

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
        """Those of any tables in the formulas, between these rising points."""
        found = [function.joints(x) for function in self.switching if function.has_tables]
        return np.unique(np.concatenate(found))

    def switch_places(self, x: np.ndarray) -> np.ndarray:
        """Those at which a formula changes its branch, within any row of rising points."""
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
        return _status(*freeze((self.numbers, self.geometry)))

    @property
    def stiffness(self) -> Array:
        """p, for a problem that the uniform mesh can take."""
        return _stiffness(self.numbers)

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


def _samples(x: Array, parts: dict[str, Any]) -> Samples:
    if traced(x, parts):
        return _traced_samples(x, parts)
    with np.errstate(all="ignore"):
        return Samples(*(_spread(value, np.shape(x)) for value in _coefficients(*freeze((x, parts)))))


@staged
def _traced_samples(x: Array, parts: dict[str, Any]) -> Samples:
    return Samples(*(jnp.broadcast_to(value, x.shape) for value in _coefficients(x, parts)))


def _spread(value: Array, shape: tuple[int, ...]) -> np.ndarray:
    """`np.broadcast_to` for a number or a whole array, in a fifth of its time. A solve calls this a hundred times."""
    value = np.asarray(value)
    return value if value.shape == shape else np.ndarray(shape, value.dtype, value, strides=(0,) * len(shape))


@staged
def _status(numbers: dict[str, Any], geometry: Geometry) -> Array:
    """The checks that a problem's constructor cannot make on traced numbers."""
    xp = namespace(geometry)
    ok = xp.all(xp.diff(geometry.knots) > 0) & xp.all(xp.isfinite(geometry.knots))
    ok &= xp.all(xp.abs(geometry.conditions).sum(axis=1) > 0)
    if len(geometry.deltas.places):
        ok &= xp.all(xp.isfinite(geometry.deltas.strengths))
        ok &= xp.all((geometry.deltas.places >= geometry.low) & (geometry.deltas.places <= geometry.high))
    if geometry.bloch_k is not None:
        ok &= xp.isfinite(geometry.bloch_k)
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
    if problem.deltas:
        return "deltas"
    if isinstance(problem.boundary, Bloch):
        return "a Bloch boundary"
    walls = isinstance(problem.boundary, tuple) and all(
        end == "dirichlet" or (isinstance(end, Robin) and not traced(end) and end.b == 0) for end in problem.boundary
    )
    return "" if walls else f"boundary={problem.boundary!r}"

"""The real numbers that stand for a complex potential or a matrix of channels, by which meshes are chosen."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from lsfjax._base.arrays import Array, adjoint, freeze, traced
from lsfjax._base.hermitian import diagonal, eigh
from lsfjax._base.shapes import Points
from lsfjax._problem.bands import band_bottom, hidden_attraction, least_energy, per_stiffness, waves_at
from lsfjax._problem.channels import (
    hermitian_part,
    on_all,
    row_sums,
)
from lsfjax._problem.coefficients import Coefficients, at_each_entry
from lsfjax._problem.functions import Traced, directional
from lsfjax._problem.slope_terms import Blocks, stiffness_of
from lsfjax._problem.validity import is_no_mass

from .plain import samples_of
from .sampling import Sampling

_IMAGINARY_STEP = 2.0**-40  # The imaginary step is this share of a step for differences.
CENTRAL_DIFFERENCE = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}


class Curves(Sampling):
    """The `curve` with its slopes, and what else a survey needs to know of the channels."""

    def curve(self, x: Points) -> Coefficients:
        """The coefficients, with one real number a point for q. On several axes, p and q are divided by w."""
        return self.in_blocks(lambda part: self.on_curve(self.coefficients(part)), x)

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

    def frozen(self, x: Array) -> Coefficients:
        """The `curve` without its derivatives."""
        return self.without_derivatives().curve(freeze(x)) if traced(self, x) else self.curve(x)

    def beside_poles(self, x: Points) -> Coefficients:
        """The `curve` of the channel that a pole repels least, for its mass."""
        if not self.couples_slopes:
            return self.curve(x)
        samples = self.coefficients(x)
        with np.errstate(all="ignore"):
            return samples._replace(q=samples.p * per_stiffness(samples))

    def slopes(self, x: Array, step: Array) -> Coefficients:
        """The derivatives of the `curve` on one axis, by autodiff, or else by differences with this `step`.

        Where q `couples_slopes`, they are those of the `coefficients` themselves.
        """
        analytic = {name: f for name, f in self.functions.items() if isinstance(f, Traced) and f.is_analytic}
        is_plain = not (self.tails or self.has_complex_levels or self.has_terms)
        if len(analytic) == len(self.functions) and is_plain and not traced(self, x):
            # A tiny imaginary step is forward-mode autodiff to rounding, and spares a second trace of the function.
            z = x + 1j * _IMAGINARY_STEP * step
            samples = samples_of(z, self.numbers | {name: f.off_axis(z) for name, f in analytic.items()})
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

    def mass_ratios(self, x: np.ndarray) -> np.ndarray:
        """Where `masses_differ`, the mass on each adiabatic curve over that of the `curve`, along a last axis."""
        samples = self.coefficients(x)
        vectors = eigh(hermitian_part(Blocks.of(samples.q).values))[1]
        return self.on_curve(samples).p[:, None] / diagonal(adjoint(vectors) @ stiffness_of(samples) @ vectors)

    def slope_rows(self, x: np.ndarray) -> tuple[np.ndarray, ...]:
        """Where q `couples_slopes`, the `row_sums` of its terms with one derivative, and of those with two."""
        return self.in_blocks(lambda part: tuple(map(row_sums, Blocks.of(self.coefficients(part).q)[1:])), x)

    def largest_wavenumbers(self, x: np.ndarray, energy: float) -> np.ndarray:
        """Where q `couples_slopes`, a bound on the wavenumbers of all channels at this energy."""
        return self.in_blocks(lambda part: waves_at(self.coefficients(part), np.array([[energy]])).largest[:, 0], x)

    def least_energies(self, x: np.ndarray) -> np.ndarray:
        """Where q `couples_slopes`, a bound below which no state can go at each point."""
        return self.in_blocks(lambda part: least_energy(self.coefficients(part)), x)

    def hidden_attractions(self, x: np.ndarray) -> np.ndarray:
        """Where q `couples_slopes`, how far its change with x may lower the `curve`, at rising points."""
        return self.in_blocks(lambda part: hidden_attraction(part, self.coefficients(part)), x)


def _per_volume(samples: Coefficients, curve_of: Callable[[Array], Array]) -> Coefficients:
    p, q, w = samples
    p = diagonal(p) if p.ndim > w.ndim + 1 else p
    return Coefficients(p / w[..., None], (curve_of(q) if q.ndim > w.ndim else q) / w, 1 + 0 * w)


def _without_slopes(samples: Coefficients) -> Coefficients:
    """The lightest channel sets how far states reach, so its p stands for all. It is negative for a bad mass."""
    stiffness = stiffness_of(samples)
    lightest = abs(stiffness).sum(axis=-1).max(axis=-1) * (1 - 2 * is_no_mass(stiffness, 2))
    return Coefficients(lightest, band_bottom(hermitian_part(samples.q), stiffness), samples.w)


def _gershgorin(matrices: Array) -> Array:
    """The diagonal matrices that bound these, by Gershgorin's theorem."""
    return on_all(1 + 0 * matrices[..., 0, 0], matrices) * matrices.sum(axis=-1, keepdims=True)


def _slopes(operator: Curves, x: Array) -> Coefficients:
    function = operator.coefficients if operator.couples_slopes else operator.curve
    return directional(function, x, jnp.ones_like(x), reverse_only=operator.reverse_only)


def _gradient(operator: Curves, x: Array) -> Array:
    return (jax.grad if operator.reverse_only else jax.jacfwd)(lambda at: operator.curve(at).q)(x)

"""The coefficients of the weak form at any points, and the checks of their values."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from lsfjax._base.arrays import Array, freeze, namespace, traced
from lsfjax._base.shapes import Points, Samples
from lsfjax._problem import terms
from lsfjax._problem.channels import on_all, symmetry_status
from lsfjax._problem.coefficients import Coefficients
from lsfjax._problem.continuation import continued
from lsfjax._problem.slope_terms import on_values
from lsfjax._problem.terms import FIELD, Form
from lsfjax._problem.validity import status_of_values
from lsfjax._programs import staged

from .formulas import Formulas
from .plain import samples_of

T = TypeVar("T")

_MOST_ENTRIES = 2**18


class Sampling(Formulas):
    """On several axes, a point has its coordinates along a last axis."""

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

    def form(self, x: Points) -> Form:
        """All coefficients of a problem of several axes."""
        return self._by_terms(x, {name: function(x) for name, function in self.functions.items()})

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
            return samples_of(x, self.numbers | values, several=self.dims > 1)
        matrices = values["potential"]
        samples = samples_of(x, self.numbers | values | {"potential": 0.0}, several=self.dims > 1)
        adds_nothing = not traced(samples.q) and not samples.q.any()
        return samples._replace(q=matrices if adds_nothing else matrices + on_all(samples.q, matrices))

    def in_blocks(self, function: Callable[[Array], T], x: Points) -> T:
        """`function(x)`, which keeps little of each point's matrix of channels. Few of those are held at a time."""
        size = _MOST_ENTRIES // max(self.channels, 1) ** 2 + 1
        if not self.channels or np.size(x) <= size or namespace(self, x) is not np:
            return function(x)
        shape, points = x.shape[: x.ndim - len(self.point)], x.reshape(-1, *self.point)
        parts = [function(points[start : start + size]) for start in range(0, len(points), size)]
        return jax.tree.map(lambda *rows: np.concatenate(rows).reshape(shape + rows[0].shape[1:]), *parts)

    def numbers_near(self, x: Array) -> Any:
        """All that makes up the problem, with its functions taken at a row of points."""
        x = x[:, None] * np.arange(1, self.dims + 1) if self.point else x
        if self.has_shifts and not self.point:
            return self.coefficients(x), self.common_shift(x), self.geometries
        return self.form(x) if self.point and self.has_terms else self.coefficients(x), self.geometries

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

    def status_at(self, x: Points) -> Array:
        """Whether masses, vector potentials and a map are what they must be, on a lattice of points."""
        checked = {name: f for name, f in self.functions.items() if name.startswith(("mass", FIELD, "coordinates"))}
        values = {name: function.frozen(x) for name, function in checked.items()}
        return status_of_values(freeze(x), values, np.ndim(x) - len(self.point), "m" in self.numbers)

    def symmetry_status(self, x: Points, energy: Array) -> Array:
        """Whether the matrix has the operator's symmetry at these points. `energy` is a scale of the problem."""
        return symmetry_status(self.symmetry, self.without_derivatives().on_values(x).q, x, energy)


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

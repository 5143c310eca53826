"""Factor out the power that solutions follow at a regular singular end.

At a distance s from such an end, p goes as s^alpha and q as c p / s^2. Frobenius's solutions are then s^nu times a
series, where nu (nu - 1 + alpha) = c. Elements that close in on the end converge as their length to the power of
the gap between the two roots, which is hopeless where the roots meet, as they do for ell = -1/2.

With y = g u and g = s^nu for the larger root, u is smooth, and solves an equation of the same form:

    -(p g^2 u')' + g^2 (q - (p g')' / g) u = E w g^2 u

Its natural boundary condition is the right one, and the inverse square has cancelled out of its q.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import Array, adjoint, eps, freeze, namespace, record, static

from .bands import per_stiffness
from .channels import on_all
from .coefficients import Coefficients, at_each_entry
from .geometry import Geometry
from .operator import Operator
from .slope_terms import Blocks, stiffness_of

_DISTANCES = np.arange(1.0, 5.0)
_TO_ZERO = np.array([4.0, -6.0, 4.0, -1.0])  # These weights extrapolate a cubic from those distances.
_ROUNDINGS = 100  # A c within this many roundings of the critical value is taken to be that value.
_STEP = 1e-3  # Differences of p take this share of the distance from the end.
# The two sides of an edge are sampled at this share of the shorter element, and at least this many roundings away.
_BESIDE, _BESIDE_ROUNDINGS = 1e-7, 1e3


@record
class SingularEnd:
    length: Array  # within which the power law holds
    side: int = static()  # 0 for the left end, and 1 for the right
    analytic: bool = static()  # whether s^2 q / p is a power series. If not, the end must be at x = 0

    @property
    def inwards(self) -> int:
        return 1 - 2 * self.side

    def place(self, geometry: Geometry) -> Array:
        return (geometry.low, geometry.high)[self.side]

    def _distance(self, geometry: Geometry, least: float, root: int) -> Array:
        """A distance that balances the rounding of x against the series' terms of this order."""
        place, length = freeze((self.place(geometry), self.length))
        rounding = eps() * abs(place) / length
        return length * namespace(rounding).maximum(eps() ** (least if self.analytic else 2), rounding ** (1 / root))

    def spacing(self, geometry: Geometry) -> Array:
        """The spacing of the points at which alpha and c are measured."""
        return self._distance(geometry, 0.3, 4)

    def nearest(self, geometry: Geometry) -> Array:
        """How close to the end the inverse squares still cancel. Closer in, what remains is scaled as p / s."""
        return self._distance(geometry, 0.45, 3)


class Indicial(NamedTuple):
    """The indicial equation at one end."""

    alpha: Array
    c: Array
    discriminant: Array  # the square of half the gap between the roots
    uncertainty: Array  # of that


def indicial(operator: Operator, end: SingularEnd) -> Indicial:
    place, spacing = end.place(operator.geometry), end.spacing(operator.geometry)
    x = place + end.inwards * spacing * _DISTANCES
    s, (p, q, _) = x - place, operator.beside_poles(x)
    alpha, c = (s * _p_slope(operator, x, s) / p) @ _TO_ZERO, (s * s * q / p) @ _TO_ZERO
    precision = eps() * (1 + abs(freeze(place)) / spacing)
    if operator.varying and not operator.has_slopes:
        precision = precision / _STEP + _STEP**4
    return Indicial(alpha, c, (1 - alpha) ** 2 / 4 + c, _ROUNDINGS * precision)


def _p_slope(operator: Operator, x: Array, s: Array) -> Array:
    return operator.slopes(x, _STEP * s).p if operator.varying else 0.0


def _larger_root(operator: Operator, end: SingularEnd) -> Array:
    alpha, _, discriminant, uncertainty = indicial(operator, end)
    xp, ell = namespace(discriminant, operator), operator.numbers.get("ell")
    offset = 0.0 if operator.coordinates == "polar" else 0.5
    # The square root would halve the digits of a discriminant near zero, so the part of it that ell gives is exact.
    from_ell = 0.0 if ell is None else xp.where(end.place(operator.geometry) == 0, xp.min(ell) + offset, 0.0)
    rest = discriminant - from_ell**2
    rest = xp.where(abs(rest) < uncertainty, rest - freeze(rest), rest)
    critical = (rest == 0) & (from_ell < eps() ** 0.25)
    # At the critical strength the slope in that strength is infinite. It comes out as merely huge.
    at_critical = from_ell + rest / (2 * eps() ** 0.25)
    return (1 - alpha) / 2 + xp.where(critical, at_critical, xp.sqrt(xp.where(critical, 1.0, from_ell**2 + rest)))


@record
class Factor:
    """g, the product over the singular ends of |x - place|^power."""

    places: tuple[Array, ...]
    powers: tuple[Array, ...]

    def __call__(self, x: Array) -> Array:
        xp, g = namespace(self, x), 1.0
        for place, power in zip(self.places, self.powers, strict=True):
            at_end = x == place
            g = g * xp.where(at_end, 0.0 ** freeze(power), xp.where(at_end, 1.0, abs(x - place)) ** power)
        return g

    def log_slopes(self, x: Array) -> tuple[Array, Array]:
        """g' / g and g'' / g."""
        first = sum(power / (x - place) for place, power in zip(self.places, self.powers, strict=True))
        change = sum(power / (x - place) ** 2 for place, power in zip(self.places, self.powers, strict=True))
        return first, first**2 - change


NO_FACTOR = Factor((), ())


@record
class Factored:
    """The equation for u. With no singular ends it is the equation for y."""

    original: Operator
    ends: tuple[SingularEnd, ...]
    factor: Factor

    @classmethod
    def of(cls, operator: Operator, ends: tuple[SingularEnd, ...]) -> "Factored":
        places = tuple(end.place(operator.geometry) for end in ends)
        return cls(operator, ends, Factor(places, tuple(_larger_root(operator, end) for end in ends)))

    def __call__(self, x: Array) -> Coefficients:
        """The coefficients for the smooth remainder. With channels, the power is that of the least repulsive one."""
        p, q, w = self.original.coefficients(x)
        if not self.ends:
            return Coefficients(p, q, w)
        g2, remainder = self.factor(x) ** 2, self._remainder(x, p)
        if self.original.couples_slopes:
            remainder = self._with_slope_terms(x, Coefficients(p, q, w), remainder)
        elif self.original.channels:
            remainder = q + on_all(remainder - self.original.curve(x).q, q)
        elif self.original.has_complex_levels:
            remainder = q + (remainder - self.original.curve(x).q)
        return Coefficients(p * g2, remainder * at_each_entry(g2, q), w * g2)

    @property
    def varying(self) -> bool:
        return self.original.varying or bool(self.ends)

    def without_derivatives(self) -> "Factored":
        return Factored(self.original.without_derivatives(), *freeze((self.ends, self.factor)))

    def _remainder(self, x: Array, p: Array) -> Array:
        """q - (p g')' / g."""
        xp, geometry, held, scale, distance = namespace(self, x), self.original.geometry, x, 1.0, np.inf
        for end in self.ends:
            place, nearest = end.place(geometry), end.nearest(geometry)
            held = xp.where(abs(x - place) < nearest, place + end.inwards * nearest, held)
            scale = scale * xp.where(abs(x - place) < nearest, (held - place) / (x - place), 1.0)
            distance = xp.minimum(distance, abs(held - place))
        there, (first, second) = self.original.beside_poles(held), self.factor.log_slopes(held)
        remainder = there.q - _p_slope(self.original, held, distance) * first - there.p * second
        return remainder * scale * (p / there.p)

    def _with_slope_terms(self, x: Array, samples: Coefficients, remainder: Array) -> Array:
        """For a q as in slope_terms.py, V becomes V - (P g')' / g + (M + M^H) g' / g.

        The `remainder` of the least repulsive channel has all of the second term, but for the slope of P / p.
        """
        xp, (values, mixed, slopes) = namespace(self, x), Blocks.of(samples.q)
        distance = functools.reduce(xp.minimum, [abs(x - place) for place in self.factor.places])
        change = self.original.slopes(x, _STEP * distance)
        of_ratio = Blocks.of(change.q).slopes - at_each_entry(change.p / samples.p, slopes) * slopes
        cancelling = at_each_entry(remainder / samples.p - per_stiffness(samples), values) * stiffness_of(samples)
        crossing = at_each_entry(self.factor.log_slopes(x)[0], values) * (mixed + adjoint(mixed) - of_ratio)
        return Blocks(values + cancelling + crossing, mixed, slopes).joined()

    def kinks(self, edges: Array, on_axis: np.ndarray) -> tuple[Array, Array | None]:
        """Where p jumps, (p g')' holds a delta function. These are their strengths on the edges, for p and for D.

        `on_axis` says which elements lie on the real axis. At a regular end, `geometry` has the term of p.
        """
        if not (self.ends and self.original.varying):
            return 0.0, None
        # These say, for the left and the right side of each edge, whether it counts.
        for_p = np.stack([np.pad(on_axis[1:] & on_axis[:-1], 1)] * 2)
        for_D = for_p.copy()
        for side in {0, 1} - {end.side for end in self.ends}:
            for_D[1 - side, -side] = self.original.geometry.finite[side]
        x, steps = _beside(edges, for_D, int(on_axis.argmax()))
        p, q, _ = self.original.coefficients(x)
        weight = self.factor(x[0]) ** 2 * self.factor.log_slopes(x[0])[0]
        of_p = _jump(p[1:], weight, x[0], steps, for_p)
        return of_p, _jump(Blocks.of(q[1:]).slopes, weight, x[0], steps, for_D) if self.original.masses_differ else None

    @property
    def geometry(self) -> Geometry:
        """A singular end is natural for u. At any other, a y + b p y' = 0 becomes a condition on u."""
        geometry, singular = self.original.geometry, {end.side for end in self.ends}
        if not singular:
            return geometry
        xp, conditions = namespace(self), []
        for side, place in enumerate((geometry.low, geometry.high)):
            a, b = (0.0, 1.0) if side in singular else geometry.conditions[side]
            if side not in singular and geometry.finite[side]:
                x = xp.asarray(place, dtype=float)
                p = self.original.coefficients(x).p
                p = xp.where(xp.isfinite(p), p, 0.0)
                a = (a + b * p * self.factor.log_slopes(x)[0]) * self.factor(x) ** 2
            conditions.append(xp.stack([xp.asarray(a, dtype=float), xp.asarray(b, dtype=float)]))
        return dataclasses.replace(geometry, conditions=xp.stack(conditions))


def _beside(edges: Array, counted: np.ndarray, spare: int) -> tuple[Array, Array]:
    """Points with the axes (no, one or two steps; side; edge), and the steps.

    A side that is not `counted` gets the middle of the `spare` element, where the coefficients are sure to be finite.
    """
    xp, known = namespace(edges), freeze(edges)
    widths = xp.pad(known[1:] - known[:-1], 1, mode="edge")
    shorter = xp.minimum(widths[1:], widths[:-1])
    steps = xp.minimum(xp.maximum(_BESIDE * shorter, _BESIDE_ROUNDINGS * eps() * abs(known)), shorter / 4)
    x = edges[None, None, :] + np.outer([0, 1, 2], [-1, 1])[:, :, None] * steps[None, None, :]
    return xp.where(counted[None], x, (known[spare] + known[spare + 1]) / 2), steps


def _jump(samples: Array, weight: Array, x: Array, steps: Array, counted: np.ndarray) -> Array:
    """The `weight` times the limit from the left, less that from the right. One within rounding is none."""
    xp, (near, far) = namespace(samples, weight), samples
    weight, grain = (at_each_entry(f, near) for f in (counted * weight, abs(x) / steps[None, :]))
    left, right = weight * (2 * near - far)
    noise = _ROUNDINGS * eps() * (abs(weight) * (abs(near) + grain * abs(far - near))).max(axis=0)
    return xp.where(abs(left - right) > noise, left - right, left - right - freeze(left - right))

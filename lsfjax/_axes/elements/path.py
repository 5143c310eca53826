"""A path that follows the real axis between two scaling radii, and leaves it beyond each along a straight ray.

An outgoing wave dies out along such a ray, so a resonance becomes an ordinary eigenvalue: this is Simon's exterior
complex scaling (Phys. Lett. A 71, 211, 1979). A real s names each place z(s) on the path. As a change of coordinate
with the Jacobian J = dz/ds, it only turns the coefficients p, q and w into p / J, q J and w J.
"""

import dataclasses
from collections.abc import Callable
from typing import Self

import numpy as np

from lsfjax._axes.quadrature import gauss
from lsfjax._base.arrays import Array, eps, namespace, record
from lsfjax._problem.coefficients import Coefficients
from lsfjax._programs import staged

OUTWARDS = np.array([-1.0, 1.0])
_POINTS_A_SIDE = 48

OnAxis = Callable[[Array], Coefficients]
OffAxis = Callable[[Array, Array], Coefficients]
"""It gives the coefficients at complex z, with the user's functions taken at a second, held place."""


@record
class Path:
    """Each field has an entry for the left and for the right. A side with no ray has its wall for a radius."""

    radii: Array
    angles: Array
    holds: Array  # distances along the rays, beyond which the user's functions have died out and are held constant
    elements: tuple[int, int] = dataclasses.field(default=(0, 0), metadata={"static": True})  # on each ray

    def moved_with(self, edges: Array) -> Self:
        return dataclasses.replace(self, radii=edges[np.array([self.elements[0], -1 - self.elements[1]])])

    def counted_on(self, edges: np.ndarray) -> Self:
        return dataclasses.replace(
            self, elements=(int(np.sum(edges < self.radii[0])), int(np.sum(edges > self.radii[1])))
        )

    @property
    def has_rays(self) -> np.ndarray:
        return np.array(self.elements) > 0

    @property
    def inner(self) -> slice:
        """The elements on the real axis."""
        return slice(self.elements[0], -self.elements[1] or None)

    def sides(self, count: int) -> np.ndarray:
        """For each of so many elements, -1 on the left ray, 1 on the right one, and else 0."""
        return np.repeat([-1, 0, 1], [self.elements[0], count - sum(self.elements), self.elements[1]])

    def _beyond(self, s: Array) -> tuple[Array, Array]:
        xp = namespace(self, s)
        return xp.maximum(self.radii[0] - s, 0.0), xp.maximum(s - self.radii[1], 0.0)

    def at(self, s: Array, *, held: bool = False) -> Array:
        xp, beyond = namespace(self, s), self._beyond(s)
        left, right = (xp.minimum(beyond[side], self.holds[side]) for side in (0, 1)) if held else beyond
        turns = xp.exp(1j * self.angles)
        return xp.clip(s, self.radii[0], self.radii[1]) - turns[0] * left + turns[1] * right

    def is_held(self, s: Array) -> Array:
        left, right = self._beyond(s)
        return (left > self.holds[0]) | (right > self.holds[1])

    def sampled(self, on_axis: OnAxis, off_axis: OffAxis, factor: Callable[[Array], Array], s: Array) -> Coefficients:
        """The coefficients in s, at points with one row an element. The functions may add an axis in front.

        `factor` is the power that is taken out of the states. Along a ray it keeps its value at the scaling radius.
        """
        sides = self.sides(len(s))
        xp, outer = namespace(self, s), s[sides != 0]
        jacobian = xp.exp(1j * self.angles)[(sides[sides != 0] + 1) // 2, None]
        weight = factor(xp.clip(outer, self.radii[0], self.radii[1])) ** 2 + 0 * outer
        scaled = off_axis(self.at(outer), self.at(outer, held=True))
        return _joined(on_axis(s[self.inner]), scaled, weight, jacobian, first=self.elements[0])

    def passes_no_singularity(self, edges: Array, off_axis: OffAxis, samples: Coefficients) -> Array:
        """Whether the functions are analytic between the real axis and both rays. `samples` give their sizes."""
        xp, sound = namespace(self, edges, samples), np.True_
        inner, ends = as_rows(samples, samples.p.shape[-2:])[:, self.inner], np.array([0, -1])
        sizes = xp.median(abs(inner).reshape(len(inner), -1), axis=1)
        sizes = sizes + abs(inner[:, ends, ends] * self.has_rays).sum(axis=1)
        for side in np.flatnonzero(self.has_rays):
            on_ray = edges[: self.elements[0] + 1] if side == 0 else edges[-1 - self.elements[1] :]
            s = xp.clip(on_ray, self.radii[0] - self.holds[0], self.radii[1] + self.holds[1])
            sound = sound & is_analytic(lambda z: as_rows(off_axis(1 + 0 * z, z), z.shape), self, s, sizes)
        return sound


@staged
def _joined(real: Coefficients, scaled: Coefficients, weight: Array, jacobian: Array, *, first: int) -> Coefficients:
    xp, axis = namespace(real, scaled), real.p.ndim - 2

    def join(inner: Array, outer: Array, factor: Array) -> Array:
        factor = factor.reshape(*[1] * axis, *factor.shape, *[1] * (outer.ndim - real.p.ndim))
        left, right = xp.split(outer * factor, [first], axis)
        return xp.concatenate([left, inner, right], axis)

    return Coefficients(*map(join, real, scaled, (weight / jacobian, weight * jacobian, weight * jacobian)))


def as_rows(samples: Coefficients, shape: tuple[int, ...]) -> Array:
    """The functions in `samples`, along a first axis.

    Their points have this shape, and they may have one more axis in front.
    """
    xp, lead = namespace(samples), samples.p.ndim - len(shape)
    rows = [xp.moveaxis(f.reshape(*f.shape[:lead], *shape, -1), -1, lead).reshape(-1, *shape) for f in samples]
    return xp.concatenate([rows[1], rows[0], rows[2]])


def is_analytic(rows: Callable[[Array], Array], path: Path, s: Array, sizes: Array) -> Array:
    """Whether some functions have no singularity between the real axis and the path, from one s to the last.

    By Cauchy's theorem, their integrals around each cell then vanish. `sizes` are their typical ones.
    """
    xp, (t, weights) = namespace(path, s), gauss(_POINTS_A_SIDE)
    z = path.at(s)
    corners = xp.stack([s[:-1] + 0j, s[1:] + 0j, z[1:], z[:-1]], axis=1)
    sides = (xp.roll(corners, -1, axis=1) - corners)[..., None] / 2
    points = corners[..., None] + sides * (1 + t)
    perimeter = 2 * abs(sides).sum(axis=1, keepdims=True)
    # With this factor a pole of any order leaves a residue.
    dz = sides * weights * xp.exp(4 * (points - corners[:, :1, None]) / xp.where(perimeter > 0, perimeter, 1.0))
    f = rows(points)
    noise = (eps() ** 0.5 * abs(f) + eps() ** 0.7 * sizes[:, None, None, None]) * abs(dz)
    return (abs((f * dz).sum(axis=(2, 3))) <= noise.sum(axis=(2, 3))).all()

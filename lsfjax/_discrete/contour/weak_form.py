"""The weak form on elements along a path. It is that of the real axis, with complex lengths on the rays."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from lsfjax._base.arrays import Array, namespace, record, staged, static
from lsfjax._discrete.elements import polynomials as poly
from lsfjax._discrete.elements import weak_form
from lsfjax._discrete.elements.gauss import GAUSS
from lsfjax._discrete.quadrature import composite_gauss, points_on
from lsfjax._eigen import Blocks, Floor
from lsfjax._problem.coefficients import Coefficients
from lsfjax._problem.frobenius import Factor
from lsfjax._problem.geometry import Geometry

from .path import OUTWARDS, Path

SIZE = poly.DEGREE + 1


class Table(NamedTuple):
    """A rule on (-1, 1), and there the functions of an element with the spare ones."""

    t: np.ndarray
    weights: np.ndarray
    values: np.ndarray
    slopes: np.ndarray


@functools.cache
def table(panels: int) -> Table:
    t, weights = composite_gauss(np.linspace(-1, 1, panels + 1), len(GAUSS.weights))
    return Table(t, weights, *poly.shapes(1 + t, 1 - t, poly.DEGREE + poly.SPARE))


@record
class Contour:
    edges: Array  # in s
    angles: Array
    holds: Array
    bends: tuple[int, int] = static()  # the edges at which the rays start. A side with no ray has its last one

    @property
    def path(self) -> Path:
        return Path(self.edges[np.array(self.bends)], self.angles, self.holds)

    @property
    def rays(self) -> tuple[slice, slice]:
        """Their elements."""
        return slice(self.bends[0]), slice(self.bends[1], len(self.edges) - 1)

    @property
    def has_rays(self) -> tuple[bool, bool]:
        return self.bends[0] > 0, self.bends[1] < len(self.edges) - 1

    @property
    def on_rays(self) -> np.ndarray:
        elements = np.arange(len(self.edges) - 1)
        return np.flatnonzero((elements < self.bends[0]) | (elements >= self.bends[1]))

    @property
    def half(self) -> Array:
        xp, elements = namespace(self), np.arange(len(self.edges) - 1)
        angles = self.angles[0] * (elements < self.bends[0]) + self.angles[1] * (elements >= self.bends[1])
        return xp.diff(self.edges) / 2 * xp.exp(1j * angles)

    def points(self, rule: Table) -> Array:
        return points_on(self.edges, 1 + rule.t, 1 - rule.t)

    def sampled(
        self,
        rule: Table,
        on_axis: Callable[[Array], Coefficients],
        off_axis: Callable[[Array, Array], Coefficients],
        factor: Factor,
    ) -> Coefficients:
        """With the axes (element, point), and for q two more for channels. The functions may add an axis in front.

        Along a ray, the power that is factored out of the states keeps its value at the bend.
        """
        s, (first, last) = self.points(rule), self.bends
        real = _with_channels(on_axis(s[first:last]))
        if not any(self.has_rays):
            return real
        s, path = s[self.on_rays], self.path
        turned = _with_channels(off_axis(path.at(s), path.at(s, held=True)))
        return _joined(real, turned, factor(namespace(s, path).clip(s, *path.bends)) ** 2 + 0 * s, first=first)


def _with_channels(samples: Coefficients) -> Coefficients:
    return samples if samples.q.ndim > samples.p.ndim else samples._replace(q=samples.q[..., None, None])


@staged
def _joined(real: Coefficients, turned: Coefficients, weight: Array, *, first: int) -> Coefficients:
    xp, axis = namespace(real, turned), real.p.ndim - 2

    def join(inner: Array, outer: Array, weight: Array) -> Array:
        left, right = xp.split(outer * weight, [first], axis)
        return xp.concatenate([left, inner, right], axis)

    return Coefficients(*map(join, real, turned, (weight, weight[..., None, None], weight)))


@record
class Assembled:
    contour: Contour
    samples: Coefficients
    pencil: Blocks
    on_axis: weak_form.Elements  # the real part of the problem between the bends, whose functions the states share
    open_walls: Array

    def local(self, vectors: Array) -> Array:
        """With the axes (element, function, channel, level)."""
        return self.pencil.local(vectors).reshape(len(self.samples.p), SIZE, self.pencil.shared, -1)

    def at(self, rule: Table, vectors: Array) -> tuple[Array, Array]:
        """The states and their slopes, with the axes (element, point, channel, level)."""
        local = self.local(vectors)
        flat, shape = local.reshape(len(local), SIZE, -1), (len(local), len(rule.t), *local.shape[2:])
        values, slopes = ((matrix[:, :SIZE] @ flat).reshape(shape) for matrix in (rule.values, rule.slopes))
        return values, slopes / self.contour.half[:, None, None, None]

    def times(self, f: Callable[[Array], Array], vectors: Array) -> Array:
        """The matrix of f w on each column, for an analytic f and a problem with no channels."""
        rule, contour = table(1), self.contour
        weights = contour.half[:, None] * rule.weights * self.samples.w * f(contour.path.at(contour.points(rule)))
        shapes = rule.values[:, :SIZE]
        return dataclasses.replace(self.pencil, mass=shapes.T @ (weights[:, :, None] * shapes)).weighted(vectors)

    def between_bends(self, vectors: Array) -> Array:
        """The vectors as `on_axis` holds them."""
        local = self.local(vectors)[slice(*self.contour.bends)]
        parts = local[:, 0], local[-1, 1] * (not self.pencil.ring), local[:, 2:]
        return namespace(local).concatenate([part.reshape(-1, local.shape[3]) for part in parts])


@staged
def assemble(
    contour: Contour, samples: Coefficients, geometry: Geometry, factor: Factor, *, channels: int
) -> Assembled:
    xp, rule, (p, q, w), (first, last) = namespace(contour, samples, geometry, factor), table(1), samples, contour.bends
    real = jax.tree.map(lambda f: f[first:last].real, samples._replace(q=q if channels else q[..., 0, 0]))
    on_axis = weak_form.assemble(contour.edges[first : last + 1], real, geometry, Floor(0.0, 1.0), factor, rule=GAUSS)
    has_rays, elements, width = np.array(contour.has_rays), len(p), q.shape[-1]
    terms = on_axis.point_terms
    if factor.places:  # its slope ends at a bend
        bends = contour.path.bends
        bends = xp.where(has_rays, bends, bends.mean())
        ends = xp.stack(
            [
                (poly.legendre_at_ends(rule.t, rule.weights)[side] * p[element].real).sum()
                for side, element in enumerate((first, last - 1))
            ]
        )
        at_bends = has_rays * OUTWARDS * ends * factor.log_slopes(bends)[0]
        terms = terms + xp.concatenate([at_bends[:1], xp.zeros(len(terms) - 2), at_bends[1:]])
    terms = xp.pad(terms, (first, elements - last))
    corners = xp.stack([terms[:-1], xp.pad(terms[-1:], (elements - 1, 0))], axis=1)

    def integrals(f: Array, functions: np.ndarray) -> Array:
        products = (functions[:, :SIZE, None] * functions[:, None, :SIZE]).reshape(len(functions), -1)
        return (xp.moveaxis(f, 1, -1) * rule.weights @ products).reshape(elements, *f.shape[2:], SIZE, SIZE)

    half, unit = contour.half[:, None], np.eye(width)[None]
    kinetic = integrals(p / half, rule.slopes) + xp.pad(corners, ((0, 0), (0, SIZE - 2)))[:, :, None] * np.eye(SIZE)
    potential = integrals((q + q.mT) / 2 * half[..., None, None], rule.values).transpose(0, 3, 1, 4, 2)
    stiffness = xp.kron(kinetic, unit) + potential.reshape(elements, SIZE * width, -1)
    free = on_axis.chain.free * ~has_rays
    factors = 1 + sum(
        (value - 1) * np.outer(np.arange(elements) == element, np.arange(SIZE) == side)
        for side, (element, value) in enumerate([(0, free[0]), (elements - 1, geometry.wrap or free[1])])
    )
    pencil = Blocks(
        stiffness,
        xp.kron(integrals(w * half, rule.values), unit),
        xp.repeat(factors, width, axis=1),
        width,
        bool(geometry.wrap),
    )
    unwalled = dataclasses.replace(
        on_axis, chain=dataclasses.replace(on_axis.chain, free=xp.ones(2)), open_walls=on_axis.open_walls & ~has_rays
    )
    return Assembled(contour, samples, pencil, unwalled, on_axis.open_walls | has_rays)

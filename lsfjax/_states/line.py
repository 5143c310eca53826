"""States of one coordinate, on any kind of axis: their values and their integrals.

The states of complex levels are normalized with nothing conjugated, and so are their integrals.
"""

import dataclasses
from typing import Any, Self

import numpy as np

from lsfjax._assemble.interface import LinePencil
from lsfjax._axes.quadrature import composite_gauss
from lsfjax._base.arrays import Array, eps, freeze, namespace, record, squared, traced
from lsfjax._base.errors import warn
from lsfjax._eigen import Eigenpairs, differentiable_vectors
from lsfjax._plot import LevelDiagram
from lsfjax._problem.functions import Pointwise
from lsfjax._problem.operator import Operator
from lsfjax._programs import part_of, staged

from . import exterior, panels, signs
from .integrals import between, matrix_of
from .interface import States
from .parity import keeps_parity

_VISIBLE = 0.005  # A state is visible where it passes this share of its peak.
_DRAWN_POINTS = 1500
_MOST_PARTS, _COMPILED_PARTS = 256, 4  # For overlaps, each piece of two meshes is cut into up to so many parts.
_TILT = np.exp(-0.3j)  # A lobe that is purely imaginary counts by the sign of that part.


@record
class LineStates(States):
    pencil: LinePencil
    keeps_parity: Array = 0.0

    @property
    def edges(self) -> list[Array]:
        return [self.pencil.edges]

    @property
    def channels(self) -> int:
        return 0 if self.pencil.is_scalar else self.pencil.channels

    @property
    def _is_complex(self) -> bool:
        return self.pencil.symmetry.has_complex_levels

    def varied_with(self, operator: Operator) -> Self:
        if self._is_complex:
            return self
        return dataclasses.replace(self, keeps_parity=keeps_parity(operator, self.pencil, self.pairs))

    def vectors(self) -> Array:
        """The eigenvectors with their signs and ties settled, and with derivatives."""
        if self._is_complex:
            return _with_complex_signs(self.pencil, self._shown(self.pairs))
        if self.pencil.phase is not None or self.pencil.channels:
            return _with_fixed_phases(self.pencil, self._shown(self.pairs))
        vectors, parities = _settle(*freeze((self.pencil, self.pairs)), first=self.first)
        settled = self.pairs._replace(vectors=vectors, parities=self.keeps_parity * parities)
        return self._shown(settled)

    def _shown(self, pairs: Eigenpairs) -> Array:
        return part_of(differentiable_vectors(self.pencil, pairs), slice(None), self.columns)

    def values_at(self, x: tuple[Array, ...]) -> Array:
        return exterior.nan_on_rays(self.pencil, x[0], _evaluate(*self.pencil.on_real_axis(self.vectors()), *x))

    def matrix_of(self, f: Pointwise, derivative: tuple[int, ...]) -> Array:
        whole, slopes = self.vectors(), bool(derivative[0])
        matrices, vectors = self.pencil.on_real_axis(whole)
        if not self._is_complex:
            return matrix_of(f, matrices, vectors, slopes)
        count, both = vectors.shape[1], namespace(vectors).concatenate([vectors.conj(), vectors], axis=1)
        return exterior.with_rays(matrix_of(f, matrices, both, slopes)[:count, count:], f, self.pencil, whole, slopes)

    def overlaps_with(self, other: Self) -> Array:
        if other._is_complex and not self._is_complex:
            return other.overlaps_with(self).T
        mine, theirs = (self.pencil, self.vectors()), (other.pencil, other.vectors())
        (left, bra), (right, ket) = (pencil.on_real_axis(vectors) for pencil, vectors in (mine, theirs))
        integrate = _overlaps if left.gauge is None and right.gauge is None else _overlaps_across_gauges
        return exterior.overlaps_with_rays(
            integrate(left, bra.conj() if self._is_complex else bra, right, ket), mine, theirs
        )

    def weights(self) -> Array:
        return _weights(self.pencil, self.vectors())

    def density(self) -> tuple[Array, Array]:
        """The points of a quadrature rule, and the probability of each state at each, without derivatives."""
        matrices, vectors = freeze(self.pencil).on_real_axis(self.pairs.vectors[:, self.columns])
        rule = matrices.quadrature(vectors)
        return rule.x, (rule.weights[:, None] * rule.density).T

    def picture(self, energies: Array, bound: Array) -> LevelDiagram:
        matrices, vectors = self.pencil.on_real_axis(self.vectors())
        x, (points, potential) = (
            np.linspace(*_extent(matrices, vectors, bound), _DRAWN_POINTS),
            matrices.drawn_potential(),
        )
        states = _evaluate(matrices, vectors, x)[: len(energies)]
        absorption = potential.imag if self._is_complex and potential.imag.any() else None
        return LevelDiagram(
            points, potential.real, x, states if self._is_complex else states.real, energies, bound, absorption
        )


def _extent(matrices: LinePencil, vectors: np.ndarray, bound: np.ndarray) -> tuple[float, float]:
    """The stretch in which the bound states can be seen, which may be a tiny part of the box."""
    (low, high), points = matrices.edges[[0, -1]], matrices.points
    if not len(bound):
        return low, high
    size = np.abs(_evaluate(matrices, vectors, points)).max(axis=1)[: len(bound)][bound if bound.any() else slice(None)]
    visible = points[(size >= _VISIBLE * size.max(axis=1, keepdims=True)).any(axis=0)]
    margin = 0.1 * np.ptp(visible) or (high - low) / (len(points) + 1)
    return max(visible[0] - margin, low), min(visible[-1] + margin, high)


@staged
def _with_complex_signs(matrices: LinePencil, vectors: Array) -> Array:
    """The signs make the first sizable lobe of the leading channel positive."""
    inner, known = freeze(matrices.on_real_axis(vectors))
    xp, at_nodes = namespace(inner, known), inner.at_nodes(known)
    sizes = squared(at_nodes).sum(axis=0)
    leads = np.arange(len(sizes))[:, None] == signs.leading_channel(sizes / (sizes.sum(axis=0) + eps() ** 2))
    return vectors * signs.first_lobe_signs(xp.nan_to_num((_TILT * (leads * at_nodes).sum(axis=1)).real))


@staged
def _settle(matrices: LinePencil, pairs: Eigenpairs, *, first: int) -> tuple[Array, Array]:
    """The vectors, and their parities, which are 0 unless the problem is symmetric."""
    xp = namespace(matrices, pairs)
    failed = ~xp.all(xp.isfinite(pairs.vectors))
    vectors = xp.where(failed, 0.0, pairs.vectors)
    symmetric, mirrored = matrices.reflection(vectors)
    rotation = signs.parity_rotation(pairs.values, pairs.resolution, symmetric, mirrored, first)
    parities = xp.diag(rotation.T @ mirrored @ rotation)
    parities = xp.where(symmetric & (xp.abs(parities) > 1 - eps() ** 0.5), parities, 0.0)  # a partner may be unsolved
    # Where a state has died out it stays zero, and takes no rounding from the states that go on.
    reached = (1.0 * (vectors != 0)) @ (1.0 * (xp.abs(rotation) > eps() ** 0.4)) > 0
    vectors = xp.where(reached, vectors @ rotation, 0.0)
    at_nodes = xp.nan_to_num(matrices.at_nodes(vectors)[:, 0])
    sign = signs.first_lobe_signs(at_nodes) if first or matrices.periodic else signs.leftmost_signs(at_nodes)
    return xp.where(failed, np.nan, vectors * sign[None, :]), parities


@staged
def _with_fixed_phases(matrices: LinePencil, vectors: Array) -> Array:
    rule = matrices.quadrature(vectors)
    return vectors * signs.fixing(rule.values, rule.weights, matrices.at_nodes(vectors))


@staged
def _weights(matrices: LinePencil, vectors: Array) -> Array:
    rule = matrices.quadrature(vectors)
    return (rule.weights[:, None, None] * matrices.symmetry.product(rule.values, rule.values)).sum(axis=0).T


@staged
def _evaluate(matrices: LinePencil, vectors: Array, x: Array) -> Array:
    xp, (low, high), flat, factor = namespace(matrices, x), (matrices.edges[0], matrices.edges[-1]), x.ravel(), 1.0
    if matrices.bloch_factor is not None:
        cell = freeze(xp.floor((flat - low) / (high - low)))
        flat, factor = flat - cell * (high - low), xp.exp(1j * cell * xp.angle(matrices.bloch_factor))[:, None, None]
        flat = flat + freeze(xp.clip(flat, low, high) - flat)  # rounding may have left it outside
    return (factor * matrices.evaluate(vectors, flat)).T.reshape(vectors.shape[1], max(matrices.channels, 1), *x.shape)


@staged
def _overlaps(
    left: LinePencil, left_vectors: Array, right: LinePencil, right_vectors: Array, *, parts: int = 1
) -> Array:
    # Both sets of states are smooth between the points of the two meshes taken together.
    xp = namespace(left)
    edges = xp.sort(xp.concatenate([left.smooth_between, right.smooth_between]))
    if parts > 1:
        cuts = edges[:-1, None] + (edges[1:] - edges[:-1])[:, None] * (np.arange(parts) / parts)[None, :]
        edges = xp.concatenate([cuts.ravel(), edges[-1:]])
    x, weights = composite_gauss(edges, max(left.order, right.order))
    return between(left.evaluate(left_vectors, x, weighted=True), weights, right.evaluate(right_vectors, x))


def _overlaps_across_gauges(*solved: Any) -> Array:
    """Neither mesh follows the waves of the two phases' difference. So the rule is refined until the result stays."""
    known = freeze(solved)
    if traced(known):
        coarse, fine = _overlaps(*known, parts=_COMPILED_PARTS // 2), _overlaps(*solved, parts=_COMPILED_PARTS)
        return fine * namespace(fine).where(abs(freeze(fine) - coarse) <= panels.aim() ** 0.5, 1.0, np.nan)
    parts, change, coarse = 1, np.inf, _overlaps(*known)
    while change > panels.aim() and parts < _MOST_PARTS:
        parts *= 2
        fine = _overlaps(*known, parts=parts)
        change, coarse = abs(fine - coarse).max(), fine
    if change > panels.aim() ** 0.5:
        warn(f"The two vector potentials differ too much to integrate, so the overlaps may be off by {change:.0e}.")
    return _overlaps(*solved, parts=parts)

"""States of complex levels. They are normalized with nothing conjugated, and so are their integrals."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from lsfjax._base.arrays import Array, eps, freeze, namespace, record, staged, traced
from lsfjax._base.errors import warn
from lsfjax._discrete import signs
from lsfjax._discrete.integrals import between, matrix_of, observable
from lsfjax._discrete.interface import UNLIKE
from lsfjax._discrete.matrices import Matrices
from lsfjax._discrete.states import LineStates, overlaps_between
from lsfjax._eigen import Blocks, differentiable_vectors
from lsfjax._plot import LevelDiagram
from lsfjax._problem.coefficients import Coefficients
from lsfjax._problem.frobenius import NO_FACTOR

from . import estimate
from .weak_form import Assembled, table

_TILT = np.exp(-0.3j)  # a lobe that is purely imaginary counts by the sign of that part
_ACCEPTABLE = 1e-5  # of an integral


@record
class ComplexStates(LineStates):
    """`matrices` gives the functions on the real axis, and `pairs` belong to `pencil`."""

    pencil: Any = None
    assembled: Assembled | None = None  # on a contour
    absorption: Array | None = None  # the potential's imaginary part at the points of `matrices`

    def varied_with(self, operator: Any) -> "ComplexStates":
        return self

    @property
    def _has_rays(self) -> bool:
        return self.assembled is not None and any(self.assembled.contour.has_rays)

    def on_axis(self, vectors: Array) -> Array:
        return vectors if self.assembled is None else self.assembled.between_bends(vectors)

    def _vectors(self) -> Array:
        pencil: Blocks = self.pencil if self.assembled is None else self.assembled.pencil
        vectors = differentiable_vectors(pencil, self.pairs)[:, self.columns]
        return vectors * _signs(*freeze((self.matrices, self.on_axis(vectors))))

    def settled_vectors(self) -> Array:
        return self.on_axis(self._vectors())

    def at(self, *x: Array) -> Array:
        values = super().at(*x)
        if not self._has_rays:
            return values
        assert self.assembled is not None
        (low, high), (left, right) = freeze(self.assembled.contour.path.bends), self.assembled.contour.has_rays
        beyond = (left & (freeze(x[0]) < low)) | (right & (freeze(x[0]) > high))
        if not traced(beyond) and np.any(beyond):
            warn(
                f"These resonances are known on the real axis from x = {low:.6g} to {high:.6g}, and are NaN beyond. "
                "That stretch is longer without the broadest ones: lower max_width."
            )
        return namespace(values, beyond).where(beyond, np.nan, values)

    def _along_rays(self, other: "ComplexStates", f: Callable[[Array], Array]) -> Array:
        assert self.assembled is not None and other.assembled is not None
        contour, rule = self.assembled.contour, table(1)
        rays = contour.on_rays
        dz = (contour.half[:, None] * rule.weights * self.assembled.samples.w)[rays].ravel()
        bra, ket = (one.assembled.at(rule, one._vectors())[0][rays] for one in (self, other))  # type: ignore[union-attr]
        bra, ket = (part.reshape(len(dz), *part.shape[2:]) for part in (bra, ket))
        return between((bra * dz[:, None, None]).conj(), f(contour.path.at(contour.points(rule)[rays].ravel())), ket)

    def matrix_elements(self, f: Callable[..., Array]) -> Array:
        function = observable(f, self.matrices.channels, near=freeze(self.matrices.edges.mean()))
        vectors = self.settled_vectors()
        count = vectors.shape[1]
        both = namespace(vectors).concatenate([vectors.conj(), vectors], axis=1)
        matrix = matrix_of(function, self.matrices, both)[:count, count:]
        if not self._has_rays:
            return matrix
        assert self.assembled is not None
        known, contour = function.without_derivatives(), freeze(self.assembled.contour)
        contour = dataclasses.replace(contour, holds=np.full(2, np.inf))

        def samples(*places: Array) -> Coefficients:
            values = known.continued(places[-1])
            return Coefficients(0 * places[-1].real, values, 0 * places[-1].real)

        sound = estimate.is_sound(contour, samples, contour.sampled(table(1), samples, samples, NO_FACTOR))
        if not (traced(sound) or sound):
            warn(
                "A resonance's integrals run off the real axis beyond the mesh's center +- L, where f is not analytic. "
                "They are NaN. Write f with jax.numpy, and keep its steps and poles inside that stretch."
            )
        return (matrix + self._along_rays(self, function.continued)) * namespace(sound).where(sound, 1.0, np.nan)

    def overlaps(self, other: Any) -> Array:
        if not isinstance(other, LineStates) or max(self.matrices.channels, 1) != max(other.matrices.channels, 1):
            raise ValueError(UNLIKE)
        mine, theirs = self.settled_vectors(), other.settled_vectors()
        matrix, same = overlaps_between(self.matrices, mine.conj(), other.matrices, theirs), np.False_
        turned = [one for one in (self, other) if isinstance(one, ComplexStates) and one._has_rays]
        if not turned:
            return matrix
        contours = [freeze(one.assembled.contour) for one in turned]  # type: ignore[union-attr]
        if (
            len(turned) == 2
            and contours[0].bends == contours[1].bends
            and len(contours[0].edges) == len(contours[1].edges)
        ):
            same = (contours[0].edges == contours[1].edges).all() & (contours[0].angles == contours[1].angles).all()
            matrix = matrix + same * self._along_rays(turned[1], lambda z: 1 + 0 * z)
        xp = namespace(contours)
        bends = xp.concatenate([one.path.bends[np.flatnonzero(one.has_rays)] for one in contours])
        left, right = (
            abs(matrices.evaluate(vectors, bends))
            for matrices, vectors in freeze(((self.matrices, mine), (other.matrices, theirs)))
        )
        cut_off = between(left, 0 * bends + freeze(self.matrices.edges[-1] - self.matrices.edges[0]), right)
        sound = same | (cut_off < _ACCEPTABLE)
        if not (traced(sound) or sound.all()):
            warn(
                "Some of these states overlap where a resonance has left the real axis, so those entries are NaN. "
                "Solve both on one `mesh`."
            )
        return matrix * namespace(sound).where(sound, 1.0, np.nan)

    def weights(self) -> Array:
        if self.assembled is None:
            return (self._vectors() ** 2).sum(axis=0)[:, None]
        rule = table(1)
        dz = self.assembled.contour.half[:, None] * rule.weights * self.assembled.samples.w
        return (dz[:, :, None, None] * self.assembled.at(rule, self._vectors())[0] ** 2).sum(axis=(0, 1)).T

    def picture(self, energies: Array, bound: Array) -> LevelDiagram:
        diagram = super().picture(energies, bound)
        diagram = diagram._replace(states=self.drawn(diagram.x)[: len(energies)])
        if self.absorption is None:
            return diagram
        return diagram._replace(absorption=np.interp(diagram.points, self.matrices.points, self.absorption.ravel()))


@staged
def _signs(matrices: Matrices, vectors: Array) -> Array:
    """The first sizable lobe of the channel that leads is made positive."""
    xp, at_nodes = namespace(matrices, vectors), matrices.at_nodes(vectors)
    leads = np.arange(at_nodes.shape[1])[:, None] == signs.leading_channel(_shares(at_nodes))
    return signs.first_lobe_signs(xp.nan_to_num((_TILT * (leads * at_nodes).sum(axis=1)).real))


def _shares(at_nodes: Array) -> Array:
    sizes = (abs(at_nodes) ** 2).sum(axis=0)
    return sizes / (sizes.sum(axis=0) + eps() ** 2)

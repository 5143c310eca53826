"""What the coefficients do between the quadrature points of the elements, which a look at many more points shows."""

import jax
import numpy as np

from lsfjax._assemble.galerkin import Galerkin
from lsfjax._axes.elements.path import OffAxis, OnAxis
from lsfjax._axes.elements.rules import Unseen
from lsfjax._base.arrays import Array, namespace, over_rows
from lsfjax._problem.channels import entries
from lsfjax._problem.coefficients import Coefficients, at_each_entry
from lsfjax._problem.slope_terms import on_values


def oversampled_on(matrices: Galerkin, f: OnAxis, *, surveyed: bool = False) -> Coefficients:
    """The function at the rule's close points, or None for each coefficient if the rule takes no such look."""
    x = matrices.rule.oversampling_points(matrices.edges, surveyed=surveyed)
    return Coefficients(None, None, None) if x is None else f(x)


def held_drift(matrices: Galerkin, off_axis: OffAxis) -> Array | None:
    """For each element, how far q strays on the real axis from the value at which the path holds it.

    A resonance grows along the real axis, so whatever lies further out counts from the start of the hold.
    """
    path, s = matrices.path, matrices.rule.points(matrices.edges)
    if path is None:
        return None
    xp, sides = namespace(matrices), path.sides(len(s))
    is_held, s = path.is_held(s).any(axis=1), s[sides != 0]
    z, held = path.at(s), path.at(s, held=True)
    (p, q, _), (_, real_q, _) = off_axis(z, held), off_axis(z, xp.where(path.is_held(s), s, held))
    xp = namespace(matrices, q)
    weight = matrices.factor(xp.clip(s, *path.radii)) ** 2 * path.is_held(s)
    drift = xp.nan_to_num(abs(q - real_q)).reshape(*p.shape, -1).max(axis=-1) * weight.reshape(
        *[1] * (p.ndim - 2), *s.shape
    )
    on_rays = (part.max(axis=(-2, -1), initial=0.0) for part in xp.split(drift, [path.elements[0]], axis=-2))
    return xp.stack(list(on_rays), axis=-1) @ (is_held * (sides == np.array([[-1], [1]])))


def unseen(
    matrices: Galerkin, samples: Coefficients, oversampled: Coefficients, drift: Array | None
) -> tuple[Coefficients, Array | None]:
    """The mean departure of each coefficient from what its samples predict, and the deepest dips of q."""
    walls = Coefficients(None, matrices.hard_walls, None)
    p, q, w = (
        None if closely is None else _unseen(matrices, seen, closely, at)
        for seen, closely, at in zip(samples, oversampled, walls, strict=True)
    )
    if q is not None and drift is not None:
        q = q._replace(mean=q.mean + at_each_entry(drift[:, None], q.mean))
    return Coefficients(*(found and found.mean for found in (p, q, w))), q and q.deepest


def _unseen(matrices: Galerkin, samples: Array, oversampled: Array, walls: Array | None) -> Unseen:
    if matrices.symmetry.has_complex_levels and np.iscomplexobj(samples):
        parts = (
            _unseen(matrices, part(samples), part(oversampled), walls) for part in (lambda f: f.real, lambda f: f.imag)
        )
        return jax.tree.map(lambda real, imaginary: real + imaginary, *parts)
    if samples.ndim == 2:
        return matrices.rule.unseen(matrices.edges, samples, oversampled, walls)

    # With channels the mean departures make a matrix, and the deepest dip is that of any entry.
    xp, channels = namespace(samples, oversampled), samples.shape[-1]
    found = over_rows(lambda pair: _unseen(matrices, pair[0], pair[1], walls), (entries(samples), entries(oversampled)))
    rows, columns = np.triu_indices(channels)
    pairs = np.eye(channels)[rows, :, None] * np.eye(channels)[columns, None, :]
    places = np.maximum(pairs, pairs.mT)
    places = np.concatenate([places, places[rows != columns]])[: len(found.mean)]  # any imaginary parts come last
    is_potential = on_values(places, matrices.couples_slopes).any(axis=(1, 2))
    return Unseen(xp.tensordot(found.mean, places, (0, 0)), found.deepest[np.flatnonzero(is_potential)].max(axis=0))

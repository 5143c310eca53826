"""A path that follows the real axis between two bends, and leaves it beyond each along a ray.

An outgoing wave dies out along such a ray, so a resonance becomes an ordinary eigenvalue: this is Simon's exterior
complex scaling. Places on the path are named by a real s, which is x between the bends.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import Array, eps, namespace
from lsfjax._discrete.quadrature import gauss
from lsfjax._problem.coefficients import Coefficients

OUTWARDS = np.array([-1.0, 1.0])
_POINTS_A_SIDE = 48


class Path(NamedTuple):
    """Each field has an entry for the left and for the right."""

    bends: Array
    angles: Array
    holds: Array  # distances along the rays, beyond which the user's functions have died out and are held

    def _beyond(self, s: Array) -> tuple[Array, Array]:
        xp = namespace(self, s)
        return xp.maximum(self.bends[0] - s, 0.0), xp.maximum(s - self.bends[1], 0.0)

    def at(self, s: Array, *, held: bool = False) -> Array:
        xp, beyond = namespace(self, s), self._beyond(s)
        left, right = (xp.minimum(beyond[side], self.holds[side]) for side in (0, 1)) if held else beyond
        turns = xp.exp(1j * self.angles)
        return xp.clip(s, self.bends[0], self.bends[1]) - turns[0] * left + turns[1] * right

    def is_held(self, s: Array) -> Array:
        left, right = self._beyond(s)
        return (left > self.holds[0]) | (right > self.holds[1])


def as_rows(samples: Coefficients, shape: tuple[int, ...]) -> Array:
    """All the functions in samples at points of this shape, along a first axis. The samples may have one in front."""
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

"""Valleys that run out to infinity along no axis, such as that of two particles that leave as a bound pair.

Each starts a continuum at its lowest level across. Lengths here are in the root of each axis's stiffness, which makes
the kinetic energy the same in every direction. This runs on known values, and only with constant masses.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from lsfjax._assemble.collocation import kinetic_unit
from lsfjax._axes import ProductAxis, Sines
from lsfjax._axes.lattice import lattice
from lsfjax._base.arrays import eps
from lsfjax._estimate.tensor_walls import ground_state
from lsfjax._mesh import Grid
from lsfjax._problem.operator import Operator
from lsfjax._wells.surface import inside
from lsfjax._wells.trial import quasi_random
from lsfjax._wells.well import Well

_DIRECTIONS, _PATCH = 2048, 64  # This many directions are sampled, and this many points around each valley.
_FIRST = 16.0  # A valley is first looked for at this many widths of the well.
_PATCH_SIZES = (8.0, 1.0, 0.125)  # Its floor is sought within these multiples of that width.
_TOO_HIGH = 1e3  # A valley is dropped if it lies this many kinetic energies above the well's level.
_ALONG_AN_AXIS = 1e-3
_MOST_N = {2: 512, 3: 128, 4: 48}
_FELT = 1e-2  # It is also dropped if its depth is below this share of that kinetic energy.


class Valley(NamedTuple):
    place: np.ndarray  # on its floor, far out
    start: np.ndarray  # the well from which it leads
    direction: np.ndarray  # a unit vector, in the lengths of this module

    def threshold(self, operator: Operator, grid: Grid) -> float:
        """The lowest level of a cross section that is as wide and as fine as the mesh."""
        units, dims = np.sqrt(operator.stiffness), operator.dims
        half = (grid.L / units).max()
        axes = [axis for axis in grid.axes if isinstance(axis, ProductAxis)]
        finest = np.array([axis.spacing_at(place) for axis, place in zip(axes, self.start, strict=True)]) / units
        half = min(half, finest.min() * _MOST_N[dims] / 2) if grid.features else half
        N = min(int(2 * half / finest.min() * dims**0.5), _MOST_N[dims])
        axis = Sines(np.array([-half, half]), N)
        unit = kinetic_unit(axis.width, 1.0)
        across = lattice([axis.points] * (dims - 1)) @ scipy.linalg.null_space(self.direction[None]).T
        V = inside(operator, self.place + units * across)
        return float(ground_state([unit * axis.kinetic()] * (dims - 1), unit * N**2 * dims, V))

    def lowest_kinetic_energy(self, operator: Operator, grid: Grid) -> float:
        """The lowest kinetic energy of motion along the valley, from wall to wall."""
        return float((kinetic_unit(2 * grid.L, operator.stiffness) * self.direction**2).max())


def find_valleys(operator: Operator, well: Well) -> list[Valley]:
    """The lowest point in each sector around the well is followed outwards, to twice the distance at each step."""
    is_open, units = np.isinf(operator.ends).any(axis=1), np.sqrt(well.state.stiffness)
    if is_open.sum() < 2 or operator.has_terms:
        return []
    state = well.state
    width = (state.widths / units).max()

    def potential(offsets: np.ndarray) -> np.ndarray:
        return inside(operator, state.center + width * units * offsets)

    directions = _unit((2 * quasi_random(_DIRECTIONS, operator.dims) - 1) * is_open)
    directions = directions[np.argsort(potential(_FIRST * directions), kind="stable")]
    sectors = np.round(directions / np.abs(directions).max(axis=1, keepdims=True)) @ 3.0 ** np.arange(operator.dims)
    here = _FIRST * directions[np.unique(sectors, return_index=True)[1]]
    before = 0 * here
    while len(here) and np.abs(here).max() < eps() ** -0.35:
        heading = _unit((here - before) * is_open)
        before, (here, floor, depth) = here, _lowest_across(potential, here + _lengths(here) * heading, heading)
        kept = (floor < state.energy + _TOO_HIGH * state.kinetic) & (depth > _FELT * state.kinetic)
        before, here = before[kept], here[kept]
    headings = _unit((here - before) * is_open)
    oblique = np.flatnonzero(np.sort(np.abs(headings), axis=1)[:, -2] > _ALONG_AN_AXIS)
    distinct = oblique[np.unique(headings[oblique].round(2) + 0.0, axis=0, return_index=True)[1]]
    return [Valley(state.center + width * units * here[index], state.center, headings[index]) for index in distinct]


def _lowest_across(
    potential: Callable[[np.ndarray], np.ndarray], here: np.ndarray, heading: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lowest points nearby, the potential there, and how far it rises around them."""
    patch = np.concatenate([0 * here[:1], 2 * quasi_random(_PATCH, here.shape[1]) - 1])[None]
    patch = patch - (patch * heading[:, None]).sum(axis=2, keepdims=True) * heading[:, None]
    highest = np.full(len(here), -np.inf)
    for size in _PATCH_SIZES:
        V = potential(here[:, None] + size * patch)
        here, highest = here + size * patch[np.arange(len(here)), V.argmin(axis=1)], np.maximum(highest, V.max(axis=1))
    return here, V.min(axis=1), highest - V.min(axis=1)


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=1, keepdims=True)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / _lengths(vectors)

"""What a product mesh leaves out: the tails beyond its walls, and the continuum."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lsfjax._assemble.columns import acting, summed
from lsfjax._assemble.tensor import Tensor, kinetic_units
from lsfjax._axes import EvenAxis, ProductAxis, sines
from lsfjax._axes.lattice import along, along_each, lattice, others
from lsfjax._base.arrays import Array, namespace, over_rows, real_product, single_precision, squared, traced
from lsfjax._base.hermitian import eigh
from lsfjax._problem.operator import Operator
from lsfjax._programs import staged

FARTHEST = 30  # A formula that breaks down at "infinity" is read at this many widths of the box.
_ESCAPING = 0.1  # A state spreads along an axis if that has this share of its level's fall.
_FREE = 1e-7  # A level this close to a free particle's, relatively, is one.
_NEARLY_FREE = 1.5
_CUT_CORNERS = 1.5  # A valley that meets the walls at a slant is a little shorter than it seems.
_SQUEEZED = 1.3
_UNRESOLVED = 0.1  # A valley is narrower than the mesh if its zero-point energy has this share of the top one.
CONFINING = 1e6  # A potential confines if it reaches this many times the top kinetic energy.
_OFF_DIAGONAL = np.array([1.0, 0.83, 1.21, 0.67])


class Tails(NamedTuple):
    """The states at the walls, with the axes (axis, side, level).

    Energies are in the pencil's units, and lengths in widths.
    """

    flux: Array  # how fast a level falls as that wall moves out
    decay: Array  # the rate at which the state would die out there, or 0


@staged
def tails(hamiltonian: Tensor, values: Array, vectors: Array, valley: Array) -> Tails:
    """The potential at a wall may lie below a level, and yet stop it, by the kinetic energy of motion along it.

    A `valley` that meets the wall at a slant lets a state out as slowly as its threshold allows.
    """
    xp, dims, channels = namespace(hamiltonian, vectors), len(hamiltonian.axes), hamiltonian.channels
    columns, everywhere, found = hamiltonian.columns(vectors), tuple(range(dims)), []
    for index, axis in enumerate(hamiltonian.axes):
        if axis.ring:
            found.append(Tails(*xp.zeros((2, 2, len(values)))))
            continue
        unit = hamiltonian.top_kinetic[index] / axis.N**2

        def total(density: Array, index: int = index) -> Array:
            return summed(density.sum(axis=others(index, dims)), channels)

        flux = unit * axis.N * total(squared(along(sines.wall_slopes(xp, axis.N, axis.N), columns, index)))
        layers, potential = (xp.take(f, np.array([0, axis.count - 1]), index) for f in (columns, hamiltonian.potential))
        acted = acting(potential, layers) + sum(
            along(hamiltonian.kinetic[i], layers, i) for i in everywhere if i != index
        )
        norm = total(squared(layers))
        height = xp.minimum(total(real_product(layers, acted)) / xp.where(norm > 0, norm, 1.0), valley) - values
        found.append(Tails(flux, np.pi * xp.sqrt(xp.maximum(height, 0.0) / unit)))
    return Tails(*map(xp.stack, zip(*found, strict=True)))


@staged
def wall_errors(found: Tails, gaps: Array) -> Array:
    """`gaps` are the distances from the walls to the domain's ends. A decaying state reaches 1 / (2 kappa) further."""
    xp = namespace(found, gaps)
    return 2 * found.flux * xp.minimum(xp.minimum(gaps, 1.0)[..., None], 0.5 / found.decay)


def squeezed(found: Tails, heights: Array, free: Array, valley: Array) -> Array:
    """Whether a longer box along each axis may bring each level down from the continuum.

    `heights` are the levels' distances above the threshold. `free` is the lowest kinetic energy along each axis, and
    `valley` that along any valley that follows none. `found` must have no flux at the domain's own walls.

    As the box grows, L^2 times the height of a state of the continuum tends to a value for a free particle. One that
    lies below the lowest such value and still falls is on its way to the threshold: its wave at zero energy has a node
    outside the box. So is one that falls much faster than 1 / L^2. Along a single axis, a well lifts that lowest value
    fourfold unless it all but binds another level, so there a state that is nearly as low counts too.
    """
    xp, by_axis = namespace(found, heights, free, valley), found.flux.sum(axis=1) / 4
    fall = by_axis.sum(axis=0)  # -L dE / 2 dL, which for a free particle is its height
    escapes = by_axis > _ESCAPING * fall
    lowest_free = xp.minimum((free[:, None] * escapes).sum(axis=0), _CUT_CORNERS * valley)
    highest = xp.where(escapes.sum(axis=0) == 1, _NEARLY_FREE, 1) * lowest_free
    below_free = (heights < highest) & (abs(heights - lowest_free) > _FREE * lowest_free) & (fall > heights)
    return escapes & (heights > 0) & (below_free | (fall > _SQUEEZED * heights))


def threshold(operator: Operator, axes: tuple[EvenAxis, ...], distance: float | None = None) -> Array:
    """Where the continuum starts: the lowest energy with some coordinates at infinity, and the others at rest.

    With a `distance`, they are only that many widths of the box away.
    """
    distance = distance or (1e5 if single_precision() else 1e12)
    xp, units = namespace(operator, axes), kinetic_units(axes, operator.stiffness)
    top = (units * np.array([axis.N**2 for axis in axes])).sum()
    open_axes = [index for index, one in enumerate(operator.geometries) if not all(one.finite)]
    found = [xp.asarray(np.inf)]
    bottom = operator.curve(xp.stack([axis.at(np.array(0.5 + 1 / np.pi**3)) for axis in axes])).q
    for count in range(1, len(open_axes) + 1):
        for leaving in itertools.combinations(open_axes, count):
            staying = [index for index in range(len(axes)) if index not in leaving]
            V = _far_slices(operator, axes, leaving, distance).reshape(-1, *(axes[index].count for index in staying))
            if not traced(V, bottom, top) and V.min() - bottom > CONFINING * top:
                continue
            kinetic = [units[index] * axes[index].kinetic() for index in staying]
            energies = over_rows(functools.partial(ground_state, kinetic, top), V, in_turn=True)
            found.append(xp.where(energies - bottom > CONFINING * top, np.inf, energies).min())
    return xp.stack(found).min()


def far_coordinates(
    operator: Operator, axes: Sequence[ProductAxis], rows: Sequence[Array], leaving: tuple[int, ...], distance: float
) -> list[Array]:
    """The `rows` of points, but on each `leaving` axis one place at this distance for each end that it lacks."""
    outwards = [np.array([-1, 1])[~np.array(one.finite)] * distance for one in operator.geometries]
    return [axis.at(outwards[i] * _OFF_DIAGONAL[i]) if i in leaving else rows[i] for i, axis in enumerate(axes)]


def _far_slices(operator: Operator, axes: tuple[EvenAxis, ...], leaving: tuple[int, ...], distance: float) -> Array:
    """The potential far out, with the `leaving` axes first.

    A formula that breaks down at "infinity" is read closer in.
    """
    xp = namespace(operator, axes)

    def at(distance: float) -> Array:
        coordinates = far_coordinates(operator, axes, [axis.points for axis in axes], leaving, distance)
        return xp.moveaxis(operator.curve(lattice(coordinates)).q, leaving, range(len(leaving)))

    far = at(distance)
    if traced(far) or np.isnan(far).any():
        far = xp.where(xp.isnan(far), at(FARTHEST), far)
    return xp.where(xp.isnan(far), np.inf, far)


def ground_state(kinetic: list[Array], top: Array, V: Array) -> Array:
    """The lowest energy of a product of one state an axis. That is exact for one axis, and else a little high."""
    if not kinetic:
        return V
    xp, bottom, dims = namespace(kinetic, V), V.min(), len(kinetic)
    V = xp.minimum(xp.nan_to_num(V - bottom, posinf=np.inf) / top, CONFINING**0.5)
    states = [eigh(T / top + xp.diag(V.min(axis=others(i, dims))))[1][:, 0] for i, T in enumerate(kinetic)]
    energy = along_each([squared(state)[None] for state in states], V).sum()
    energy = energy + sum(real_product(state, T @ state).sum() / top for state, T in zip(states, kinetic, strict=True))
    return xp.where(energy > _UNRESOLVED / (dims + 1), np.inf, bottom + top * energy)

"""What a product mesh leaves out: the tails beyond its walls, wells that it lacks, and the continuum."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import Array, namespace, over_rows, real_product, single_precision, squared, staged
from lsfjax._base.hermitian import eigh
from lsfjax._discrete.columns import acting, summed
from lsfjax._discrete.uniform import sines
from lsfjax._problem.channels import lowest_curve
from lsfjax._problem.several_axes import EquationND

from .axis import Axis, along, along_each, lattice, others
from .hamiltonian import Hamiltonian, kinetic_units
from .trial import inside, quasi_random, trial

_OUTSIDE_POINTS = 8192
_FARTHEST = 30  # half widths of the box. The points crowd towards it as the cube of a uniform number does towards 0
_CANDIDATES = 6  # the lowest points, which get trial states
_WIDTHS = 2.0 ** np.arange(-4.0, 4)  # of those, in spacings
_FLUKE = 3  # times its scatter, by which the mean of an oscillating potential may come out too low
_EMPTY = 1e-7  # of the peak of the states' summed density
_UNRESOLVED = 0.1  # of the top kinetic energy: a valley with this much zero-point energy is narrower than the mesh
_CONFINING = 1e6  # times the top kinetic energy
_OFF_DIAGONAL = np.array([1.0, 0.83, 1.21, 0.67])


class Tails(NamedTuple):
    """At the walls, with the axes (axis, side, level), and in the units of the Hamiltonian. Lengths are in widths."""

    flux: Array  # how fast a level falls as that wall moves out
    decay: Array  # the rate at which the state would die out there, or 0


@staged
def tails(hamiltonian: Hamiltonian, axes: tuple[Axis, ...], values: Array, vectors: Array, valley: Array) -> Tails:
    """The potential at a wall may lie below a level, and yet stop it, by the kinetic energy of motion along it.

    A `valley` that meets the wall at a slant lets a state out as slowly as its threshold allows.
    """
    xp, dims, channels = namespace(hamiltonian, vectors), len(axes), hamiltonian.channels
    columns, everywhere, found = hamiltonian.columns(vectors), tuple(range(dims)), []
    for index, axis in enumerate(axes):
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


class Lead(NamedTuple):
    """The lowest trial state that was found where the mesh has none."""

    energy: Array
    center: Array


@functools.cache
def _around_a_box(dims: int) -> np.ndarray:
    """Points outside the cube of half width one."""
    uniform = quasi_random(_OUTSIDE_POINTS, dims + 1)
    directions = 2 * uniform[:, 1:] - 1
    return directions / np.abs(directions).max(axis=1, keepdims=True) * _FARTHEST ** (uniform[:, :1] ** 3)


def missed_state(equation: EquationND, axes: tuple[Axis, ...], density: Array, close: Array | None) -> Lead:
    """Outside the box, or in a narrow well between its points. `close` is the potential on the close look."""
    xp, dims = namespace(equation, axes, density), len(axes)
    edges = xp.stack([axis.edges for axis in axes])
    middle, half = edges.mean(axis=1), (edges[:, 1] - edges[:, 0]) / 2
    x = middle + half * xp.where(equation.rings, 2 * quasi_random(_OUTSIDE_POINTS, dims) - 1, _around_a_box(dims))
    beyond = xp.any(abs(x - middle) > half, axis=1)
    centers = x[_lowest_few(xp.where(beyond, inside(equation, x), np.inf))]
    if close is not None:
        centers = xp.concatenate(
            [centers, _in_empty_places(axes, density, lowest_curve(close) if equation.channels else close)]
        )
    spacing = 2 * half / np.array([axis.N for axis in axes])
    found = trial(equation, centers[:, None], _WIDTHS[:, None] * spacing)
    centers = found.centers.reshape(-1, dims)
    energies = xp.where(
        _is_empty(axes, density, list(centers.T)), (found.energy + _FLUKE * found.scatter).ravel(), np.inf
    )
    best = xp.argmin(energies)
    return Lead(energies[best], centers[best])


def _is_empty(axes: tuple[Axis, ...], density: Array, x: list[Array]) -> Array:
    """Whether the states leave these places alone. There is one coordinate an axis, and they broadcast."""
    xp, nearest, beyond = namespace(axes, density, x), [], False
    for axis, coordinate in zip(axes, x, strict=True):
        index = xp.round((coordinate - axis.edges[0]) / axis.width * axis.N)
        beyond = beyond | (not axis.ring) & ((index < 0) | (index > axis.N))
        nearest.append((index % axis.N if axis.ring else xp.clip(index - 1, 0, axis.count - 1)).astype(int))
    return beyond | xp.asarray(density <= _EMPTY * density.max())[tuple(nearest)]


def _lowest_few(values: Array) -> Array:
    """The lowest in each of a few equal parts of the row."""
    parts = values[: len(values) // _CANDIDATES * _CANDIDATES].reshape(_CANDIDATES, -1)
    return namespace(values).argmin(parts, axis=1) + parts.shape[1] * np.arange(_CANDIDATES)


def _in_empty_places(axes: tuple[Axis, ...], density: Array, close: Array) -> Array:
    xp = namespace(axes, density, close)
    rows = [xp.asarray(axis.middles(looks)) for axis, looks in zip(axes, close.shape, strict=True)]
    empty = _is_empty(axes, density, [xp.expand_dims(row, others(index, len(axes))) for index, row in enumerate(rows)])
    places = xp.unravel_index(_lowest_few(xp.where(empty & ~xp.isnan(close), close, np.inf).ravel()), close.shape)
    return xp.stack([row[place] for row, place in zip(rows, places, strict=True)], axis=1)


def threshold(equation: EquationND, axes: tuple[Axis, ...], distance: float | None = None) -> Array:
    """Where the continuum starts: the lowest energy with some coordinates at infinity, and the others at rest.

    With a `distance`, they are only that many widths of the box away.
    """
    distance = distance or (1e5 if single_precision() else 1e12)
    xp, units = namespace(equation, axes), kinetic_units(axes, equation.stiffness)
    top = (units * np.array([axis.N**2 for axis in axes])).sum()
    exits = [[side for side in (0, 1) if not one.finite[side]] for one in equation.geometry]
    open_axes, found = [index for index, sides in enumerate(exits) if sides], [xp.asarray(np.inf)]
    bottom = equation.lowest(xp.stack([axis.at(np.array(0.5 + 1 / np.pi**3)) for axis in axes]))
    for count in range(1, len(open_axes) + 1):
        for leaving in itertools.combinations(open_axes, count):
            staying = [index for index in range(len(axes)) if index not in leaving]
            V = _far_slices(equation, axes, exits, leaving, distance).reshape(
                -1, *(axes[index].count for index in staying)
            )
            if xp is np and V.min() - bottom > _CONFINING * top:
                continue
            kinetic = [units[index] * axes[index].kinetic() for index in staying]
            energies = over_rows(functools.partial(ground_state, kinetic, top), V, in_turn=True)
            found.append(xp.where(energies - bottom > _CONFINING * top, np.inf, energies).min())
    return xp.stack(found).min()


def _far_slices(
    equation: EquationND, axes: tuple[Axis, ...], exits: list[list[int]], leaving: tuple[int, ...], distance: float
) -> Array:
    """With the axes that are `leaving` first. A formula that breaks down at "infinity" is read closer in."""
    xp = namespace(equation, axes)

    def at(distance: float) -> Array:
        outwards = [distance * _OFF_DIAGONAL[index] * (2 * np.array(sides) - 1) for index, sides in enumerate(exits)]
        coordinates = [axis.at(outwards[i]) if i in leaving else axis.points for i, axis in enumerate(axes)]
        return xp.moveaxis(equation.lowest(lattice(coordinates)), leaving, range(len(leaving)))

    far = at(distance)
    if xp is not np or np.isnan(far).any():
        far = xp.where(xp.isnan(far), at(_FARTHEST), far)
    return xp.where(xp.isnan(far), np.inf, far)


def ground_state(kinetic: list[Array], top: Array, V: Array) -> Array:
    """By a product of one state an axis. That is exact for one axis, and else a little high."""
    if not kinetic:
        return V
    xp, bottom, dims = namespace(kinetic, V), V.min(), len(kinetic)
    V = xp.minimum(xp.nan_to_num(V - bottom, posinf=np.inf) / top, _CONFINING**0.5)
    states = [eigh(T / top + xp.diag(V.min(axis=others(i, dims))))[1][:, 0] for i, T in enumerate(kinetic)]
    energy = along_each([squared(state)[None] for state in states], V).sum()
    energy = energy + sum(real_product(state, T @ state).sum() / top for state, T in zip(states, kinetic, strict=True))
    return xp.where(energy > _UNRESOLVED / (dims + 1), np.inf, bottom + top * energy)

"""From the errors on one product mesh to the plan for the next."""

from typing import NamedTuple, Self

import numpy as np

from lsfjax._adapt.criterion import MESH_SHARE, WALL_SHARE, Criterion
from lsfjax._assemble.columns import summed
from lsfjax._assemble.tensor import Tensor
from lsfjax._axes.lattice import along, others
from lsfjax._base.arrays import adjoint, squared
from lsfjax._estimate.product_cells import parts_of
from lsfjax._mesh.several_axes import Diagnosis
from lsfjax._mesh.solution import Solution
from lsfjax._states.product import ProductStates

from .plan import Plan

_AIM = 0.2  # A part that is refined aims at this fraction of its share.
_TYPICAL_POWER = 0.75  # The wavenumber grows as this power of the digits: 1/2 for an oscillator, and 1 beside a pole.
_LEAST_EFOLDS = 4.0
_ALGEBRAIC = 0.6  # An error is algebraic in N if its power is below this share of the e-folds reached.
_MEASURABLE = 1.2  # A smaller growth of the wavenumber says nothing about the rate of convergence.
_LEAST_GROWTH = 1.06
_MOST_GROWTH = {2: 2.0, 3: 1.6, 4: 1.5}  # A wavenumber grows by at most this factor in one round.
_RINGING = 3e-4  # A wall's error below this times the mesh's may be only the interpolant's ringing.
_FROM_WALLS = 0.3  # The kink that a wall makes in a state shows this share of its error as the mesh's.
# An axis with this share of the tolerance is coarsened, if by that factor or more.
_AMPLE, _WORTH_COARSENING = 1e-3, 0.85


class Errors(NamedTuple):
    """The errors of one round for the worst level, each divided by its tolerance."""

    plan: Plan  # as it was laid out
    mesh: np.ndarray  # for each axis
    walls: np.ndarray  # with the axes (axis, side, level)
    efolds: np.ndarray  # by which each axis's error lies below the span of the levels

    @classmethod
    def of(cls, criterion: Criterion, solution: Solution, diagnosis: Diagnosis) -> Self:
        grid, rows = solution.grid, solution.rows(criterion.levels)
        walls = criterion.of_levels(solution, diagnosis.wall_errors)
        parts = np.stack([criterion.by_part(solution)[:, own].sum(axis=1) for own in parts_of(grid.axes)], axis=1)
        errors = np.stack([solution.mesh_errors[own].sum(axis=0) for own in parts_of(grid.axes)])
        mesh = np.maximum(parts - _FROM_WALLS * walls.sum(axis=1), 0.0).max(axis=(0, 2))
        # A level that is above the continuum by less than its error may be bound after all.
        unsure = ~solution.bound & (solution.energies - solution.threshold < errors)
        mesh = np.maximum(mesh, 10.0 * unsure[:, rows].any(axis=1))
        relative = mesh * criterion.tolerance.allowed(solution)[rows].min() / solution.span
        efolds = -np.log(relative + 1e-300)
        return cls(Plan(grid.walls, np.pi / grid.h), mesh, walls, efolds)


def needed_growth(now: Errors, before: Errors | None) -> tuple[np.ndarray, np.ndarray]:
    """The factor by which each wavenumber must grow, and whether its error falls only as a power of it."""
    share = MESH_SHARE / len(now.mesh)
    missing = np.log(np.clip(now.mesh / (_AIM * share), 1, 1e30))
    efolds = np.maximum(now.efolds, _LEAST_EFOLDS)
    growth, algebraic = (1 + missing / efolds) ** _TYPICAL_POWER, np.zeros(len(missing), bool)
    if before is not None:
        ratio, gained = now.plan.wavenumbers / before.plan.wavenumbers, np.log(before.mesh / now.mesh)
        measured = (ratio > _MEASURABLE) & np.isfinite(gained)
        power = np.maximum(gained / np.log(ratio), 1.0)
        algebraic = measured & (power < _ALGEBRAIC * efolds)
        exponential = 1 + missing / gained * (1 - 1 / ratio)
        growth = np.where(algebraic, np.exp(missing / power), np.where(measured, exponential, growth))
    return np.where(now.mesh > share, np.maximum(growth, _LEAST_GROWTH), 1.0), algebraic & (now.mesh > share)


def capped(growth: np.ndarray) -> np.ndarray:
    return np.minimum(growth, _MOST_GROWTH[len(growth)])


def pushed_walls(
    criterion: Criterion, solution: Solution, diagnosis: Diagnosis, now: Errors, slack: float
) -> np.ndarray:
    """`slack` is the error that the mesh will keep anyway, in what it may be."""
    share = max(WALL_SHARE, slack) / len(now.mesh) / 2
    decay = diagnosis.tails.decay[..., solution.rows(criterion.levels)]
    ringing = _RINGING * now.mesh[:, None, None] * (decay > 0)
    efolds = np.where(now.walls > np.maximum(share, ringing), np.log(now.walls / (_AIM * share)) / 2, 0.0)
    slowest = np.argmax(np.nan_to_num(efolds / decay), axis=2)[..., None]
    efolds, decay = (np.take_along_axis(part, slowest, 2)[..., 0] for part in (efolds, decay))
    if (of_derivatives := criterion.of_derivatives(solution, "walls").max()) > WALL_SHARE:
        efolds = np.maximum(efolds, np.log(of_derivatives / (_AIM * WALL_SHARE)) / 2)
    return now.plan.pushed(
        criterion.operator, efolds * (now.plan.edges != criterion.operator.ends), decay / now.plan.widths[:, None]
    )


def coarsening(criterion: Criterion, solution: Solution, now: Errors) -> np.ndarray:
    """The factor by which each wavenumber could fall, if the states have next to nothing at the shortest waves."""
    states, factors = solution.states, np.ones(len(now.mesh))
    assert isinstance(states, ProductStates) and isinstance(states.pencil, Tensor)
    rows, hamiltonian = solution.rows(criterion.levels), states.pencil
    room = criterion.tolerance.allowed(solution)[rows] * _AMPLE
    for index in np.flatnonzero(now.mesh < _AMPLE).tolist():
        kinetic, waves = np.linalg.eigh(hamiltonian.kinetic[index])
        spectrum = squared(along(adjoint(waves), hamiltonian.columns(states.pairs.vectors[:, rows]), index))
        costs = summed(spectrum.sum(axis=others(index, len(factors))), hamiltonian.channels) * kinetic[:, None]
        factors[index] = 1 - np.all(np.cumsum(hamiltonian.scale.unit * costs[::-1], axis=0) < room, axis=1).mean()
    return np.where((factors < _WORTH_COARSENING) & (criterion.differentiated is None), np.maximum(factors, 0.3), 1.0)

"""What masses, vector potentials and maps must obey at every point of a mesh."""

from typing import Any

import numpy as np

from lsfjax._base.arrays import Array, eps, namespace, traced
from lsfjax._base.errors import Status, flag
from lsfjax._base.hermitian import inverse_and_pivots

from .channels import Symmetry, violations
from .terms import FIELD


def status_of_values(x: Array, values: dict[str, Array], rank: int, revolved: bool) -> Array:
    """`values` are those of the user's functions on a lattice of points x, which has this `rank`.

    Known values that break a rule raise an error.
    """
    faults: dict[str, Array] = {}
    for name, value in values.items():
        if name == "mass" and (rank == x.ndim - 1 or value.ndim > rank):
            faults["mass must be positive, and as a matrix also Hermitian"] = is_no_mass(value, value.ndim - rank)
        if name.startswith(FIELD):
            matrices = value if value.ndim > rank else value[..., None, None]
            wrong = violations(Symmetry.HERMITIAN, matrices, 0.0).any(axis=(-2, -1))
            faults[f"{name} must be real, or a Hermitian matrix of channels"] = wrong
    if "coordinates" in values:
        table = values["coordinates"]
        faults["coordinates must map the domain one to one, without a fold or a collapse"] = _folds(table[..., 1:])
        faults["The distance from the axis that coordinates returns must not be negative"] = (
            table[..., 0, 0] < 0
        ) & revolved
    ok: Any = True
    for rule, wrong in faults.items():
        if not traced(wrong, x) and wrong.any():
            place = np.array2string(np.asarray(x[np.unravel_index(wrong.argmax(), wrong.shape)]), precision=6)
            raise ValueError(f"{rule}, but that fails at x = {place}.")
        ok = ok & ~wrong.any()
    return flag(ok, Status.INVALID_INPUT)


def is_no_mass(mass: Array, rank: int) -> Array:
    """Whether a number, a row or a matrix, by its `rank`, fails to be positive. NaN is left to other checks."""
    if rank < 2:
        return (mass <= 0).any(axis=-1) if rank else mass <= 0
    with np.errstate(all="ignore"):
        pivots = namespace(mass).stack(inverse_and_pivots(mass)[1], axis=-1)
    return (pivots.real <= 0).any(axis=-1) | violations(Symmetry.HERMITIAN, mass, 0.0).any(axis=(-2, -1))


def _folds(jacobian: Array) -> Array:
    """Whether the map has lost a direction at each point, or turns over between there and the next point.

    A surface has no sign to its volume element. But two frames with a fold between them have a negative overlap.
    """
    xp, dims = namespace(jacobian), jacobian.shape[-1]
    frames = jacobian / xp.linalg.norm(jacobian, axis=-2, keepdims=True)
    found = ~(_determinant(frames.mT @ frames) > 16 * eps()) & xp.isfinite(jacobian).all(axis=(-2, -1))
    for axis in range(jacobian.ndim - 2):
        following = xp.take(frames, np.minimum(np.arange(frames.shape[axis]) + 1, frames.shape[axis] - 1), axis)
        found = found | (_determinant(frames.mT @ following) < (0 if jacobian.shape[-2] == dims else -0.5))
    return found


def _determinant(matrices: Array) -> Array:
    """Laplace's expansion, which suits up to four rows and needs no LAPACK."""
    size = matrices.shape[-1]
    if size == 1:
        return matrices[..., 0, 0]
    minors = (matrices[..., 1:, np.delete(np.arange(size), column)] for column in range(size))
    return sum((-1) ** column * matrices[..., 0, column] * _determinant(minor) for column, minor in enumerate(minors))

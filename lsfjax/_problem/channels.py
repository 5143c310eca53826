"""A potential that is a matrix of channels. The matrix is always the last two axes of its samples."""

import numpy as np

from lsfjax._base.arrays import Array, adjoint, eps, freeze, namespace, traced
from lsfjax._base.errors import Status, flag
from lsfjax._base.hermitian import diagonal, lowest_eigenvalue

_ASYMMETRY = 1e5  # roundings, of the matrix and the kinetic energy: a formula that rotates its channels makes a few


def hermitian_part(matrices: Array) -> Array:
    return matrices / 2 + adjoint(matrices) / 2


def hermitian_status(matrices: Array, x: Array, energy: Array) -> Array:
    """`energy` is a scale of the problem. Known samples that are not Hermitian raise an error."""
    matrices, x, energy = freeze((matrices, x, energy))
    asymmetry = abs(matrices - adjoint(matrices))
    wrong = asymmetry > min(_ASYMMETRY * eps(), eps() ** 0.5) * (
        abs(matrices).max(axis=(-2, -1), keepdims=True) + energy
    )
    if not traced(wrong, x) and wrong.any():
        *point, row, column = np.unravel_index(np.where(wrong, asymmetry, 0).argmax(), wrong.shape)
        matrix, place = matrices[tuple(point)], np.array2string(np.asarray(x[tuple(point)]), precision=6)
        mirror = "" if row == column else f" and entry [{column}, {row}] is {matrix[column, row]:.6g}"
        raise ValueError(
            f"potential must return a Hermitian matrix, but at x = {place} "
            f"entry [{row}, {column}] is {matrix[row, column]:.6g}{mirror}."
        )
    return flag(~wrong.any(), Status.INVALID_INPUT)


def mean_curve(matrices: Array) -> Array:
    return diagonal(matrices).mean(axis=-1)


def lowest_curve(matrices: Array) -> Array:
    """The lowest adiabatic curve. No state can go where this one does not let it."""
    return lowest_eigenvalue(hermitian_part(matrices))


def on_all(values: Array, like: Array) -> Array:
    """A number at each point, as a multiple of the unit matrix that is the size of those in `like`."""
    xp = namespace(values, like)
    return xp.where(np.eye(like.shape[-1], dtype=bool), xp.asarray(values)[..., None, None], 0.0)


def entries(matrices: Array) -> Array:
    """The real numbers that make up Hermitian matrices, along a new first axis."""
    xp, (rows, columns) = namespace(matrices), np.triu_indices(matrices.shape[-1])
    upper = xp.moveaxis(matrices[..., rows, columns], -1, 0)
    return xp.concatenate([upper.real, upper[rows != columns].imag]) if np.iscomplexobj(upper) else upper

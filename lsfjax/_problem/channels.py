"""A potential that is a matrix of channels. The matrix is always the last two axes of its samples."""

import enum

import numpy as np

from lsfjax._base.arrays import Array, adjoint, eps, freeze, namespace, real_product, traced
from lsfjax._base.errors import Status, flag
from lsfjax._base.hermitian import diagonal, lowest_eigenvalue

_ASYMMETRY = 1e5  # Symmetry must hold to this many roundings. A formula that rotates its channels makes a few.


class Symmetry(enum.Enum):
    """A Hermitian operator has real levels. A complex symmetric one equals its transpose, and absorbs or emits."""

    HERMITIAN = enum.auto()
    COMPLEX_SYMMETRIC = enum.auto()

    @property
    def has_complex_levels(self) -> bool:
        return self is Symmetry.COMPLEX_SYMMETRIC

    def mirror(self, matrices: Array) -> Array:
        return matrices.mT if self.has_complex_levels else adjoint(matrices)

    def part_of(self, matrices: Array) -> Array:
        """The part of each matrix that has this symmetry."""
        return matrices / 2 + self.mirror(matrices) / 2

    def product(self, left: Array, right: Array) -> Array:
        """The terms of the inner product in which states are orthogonal, as far as they add to a level."""
        return left * right if self.has_complex_levels else real_product(left, right)


class AsymmetryError(ValueError):
    """Its `places` are those of the samples that lack the symmetry."""

    places: np.ndarray


def hermitian_part(matrices: Array) -> Array:
    return Symmetry.HERMITIAN.part_of(matrices)


def violations(symmetry: Symmetry, matrices: Array, energy: Array) -> Array:
    """Whether each entry breaks the symmetry by more than rounding. `energy` is a scale of the problem."""
    size = abs(matrices).max(axis=(-2, -1), keepdims=True) + energy
    return abs(matrices - symmetry.mirror(matrices)) > min(_ASYMMETRY * eps(), eps() ** 0.5) * size


def symmetry_status(symmetry: Symmetry, matrices: Array, x: Array, energy: Array) -> Array:
    """Known samples that lack the symmetry raise an error."""
    matrices, x, energy = freeze((matrices, x, energy))
    wrong = violations(symmetry, matrices, energy)
    if not traced(wrong, x) and wrong.any():
        asymmetry = abs(matrices - symmetry.mirror(matrices))
        *point, row, column = np.unravel_index(np.where(wrong, asymmetry, 0).argmax(), wrong.shape)
        matrix, place = matrices[tuple(point)], np.array2string(np.asarray(x[tuple(point)]), precision=6)
        mirror = "" if row == column else f" and entry [{column}, {row}] is {matrix[column, row]:.6g}"
        unlike = abs(matrix - matrix.T)
        i, j = np.unravel_index(unlike.argmax(), unlike.shape)
        nor_symmetric = (
            f", but entries [{i}, {j}] and [{j}, {i}] differ" if unlike.any() else ", if it is so at every x"
        )
        error = AsymmetryError(
            f"potential must return a Hermitian matrix, but at x = {place} "
            f"entry [{row}, {column}] is {matrix[row, column]:.6g}{mirror}. On one axis it may instead be complex "
            f"symmetric{nor_symmetric}."
        )
        error.places = x[wrong.any(axis=(-2, -1))]
        raise error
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

"""A potential that is a matrix of channels. The matrix is always the last two axes of its samples."""

import enum

import numpy as np

from lsfjax._base.arrays import Array, adjoint, eps, freeze, namespace, real_product, scrambled, traced
from lsfjax._base.errors import Status, flag
from lsfjax._base.hermitian import diagonal, eigh, lowest_eigenvalue
from lsfjax._native import Kernel, call, has_kernels

_SIDE_BY_SIDE = 8  # From this many channels on, their lowest curve comes from its vector.
_FAR_ABOVE = 1e5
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
        half = matrices * 0.5
        return half + self.mirror(half)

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
    matrices = hermitian_part(matrices)
    is_large = type(matrices) is np.ndarray and matrices.ndim > 2 and matrices.shape[-1] >= _SIDE_BY_SIDE
    if not is_large or np.iscomplexobj(matrices):
        return lowest_eigenvalue(matrices)
    values, is_sure = _lowest_of_scaled(matrices)
    values[~is_sure] = lowest_eigenvalue(matrices[~is_sure])
    return values


def _lowest_of_scaled(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lowest eigenvalues, and whether each has all its digits.

    An eigensolver's rounding is that of the largest entry. So channels far above the lowest are scaled down, which
    hardly changes their effect on it, and the Rayleigh quotient then restores the rest.
    """
    own, sizes, count = diagonal(matrices), abs(matrices), matrices.shape[-1]
    bounds = abs(own.min(axis=-1)) + abs((own + abs(own) - sizes @ np.ones(count)).min(axis=-1))
    ceiling = _FAR_ABOVE * bounds[..., None] + np.finfo(float).tiny ** 0.5
    scale = np.sqrt(ceiling / np.maximum(own, ceiling))
    vectors = scale * _lowest_vectors(matrices * (scale[..., None] * scale[..., None, :]))
    vectors /= np.linalg.norm(vectors, axis=-1, keepdims=True)
    values, terms = (
        (v[..., None, :] @ f @ v[..., None])[..., 0, 0] for f, v in ((matrices, vectors), (sizes, abs(vectors)))
    )
    return values, (bounds <= _FAR_ABOVE * terms) & np.isfinite(values)


def _lowest_vectors(matrices: np.ndarray) -> np.ndarray:
    """The kernel is ten times as quick as LAPACK."""
    if not has_kernels():
        return eigh(matrices)[1][..., 0]
    *stack, count = rows = matrices.shape[:-1]
    arrays = matrices, np.zeros(rows), np.full(stack, count)
    return call(Kernel.EIGENPAIRS, arrays, [(*stack, 1), (*rows, 1)], [True])[1][..., 0]


def on_all(values: Array, like: Array) -> Array:
    """A number at each point, as a multiple of the unit matrix that is the size of those in `like`."""
    xp = namespace(values, like)
    return xp.where(np.eye(like.shape[-1], dtype=bool), xp.asarray(values)[..., None, None], 0.0)


def row_sums(matrices: Array) -> Array:
    """Each row's sum, as real numbers. Its weights are irregular, so that no entry's feature cancels another's."""
    weights = 0.75 + scrambled(np, matrices.shape[-1]) / 4
    sums = (matrices.reshape(-1, len(weights)) @ weights).reshape(matrices.shape[:-1])
    return np.concatenate([sums.real, sums.imag], axis=-1) if np.iscomplexobj(sums) else sums


def entries(matrices: Array) -> Array:
    """The real numbers that make up Hermitian matrices, along a new first axis."""
    xp, (rows, columns) = namespace(matrices), np.triu_indices(matrices.shape[-1])
    upper = xp.moveaxis(matrices[..., rows, columns], -1, 0)
    return xp.concatenate([upper.real, upper[rows != columns].imag]) if np.iscomplexobj(upper) else upper

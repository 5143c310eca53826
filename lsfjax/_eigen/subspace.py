"""The best approximations to eigenpairs that a few vectors hold."""

from lsfjax._base.arrays import Array, adjoint, namespace
from lsfjax._base.hermitian import diagonal, eigh


def whitening(gram: Array, least: float) -> tuple[Array, Array]:
    """T with T^H gram T = 1, and the eigenvalues of `gram`, which fall. One below `least` counts as `least`."""
    values, vectors = eigh(-gram)
    return vectors / namespace(gram).sqrt(namespace(gram).maximum(-values, least)), -values


def orthonormalizing(gram: Array, least: float) -> Array:
    """`whitening` for vectors of any lengths, by Stathopoulos and Wu's SVQB."""
    xp, squares = namespace(gram), diagonal(gram)
    scale = 1 / xp.sqrt(xp.where(squares > 0, squares, 1.0))
    return scale[:, None] * whitening(gram * scale * scale[:, None], least)[0]


def rayleigh_ritz(vectors: Array, A: Array, M: Array, least: float) -> tuple[Array, Array]:
    """The rising Ritz values from V, A V and M V, and the combinations of V that are their vectors."""
    basis = orthonormalizing(adjoint(vectors) @ M, least)
    projected = adjoint(basis) @ (adjoint(vectors) @ A) @ basis
    values, rotation = eigh(projected / 2 + adjoint(projected) / 2)
    return values, basis @ rotation

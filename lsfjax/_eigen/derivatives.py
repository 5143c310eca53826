"""Derivatives of any order for a few eigenpairs that were computed without them.

The first derivative of a level needs only its own vector (Hellmann and Feynman). That of a vector needs a
linear solve, so it costs nothing until a second derivative or a wavefunction asks for it.

Levels that tie to rounding have no preferred vectors. So they do not rotate into one another, which keeps every
derivative finite, and they share their mean derivative. That is exact for a change that preserves the tie, such
as one that keeps a double well symmetric. For one that splits a pair, it is what a central difference gives.
Such vectors go on spanning the right space, but A v = E M v then gains terms between them, their `_couplings`.

Complex values mean complex symmetric matrices. The same rules then hold with nothing conjugated.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax

from lsfjax._base.arrays import Array, traced
from lsfjax._base.modes import standard_modes
from lsfjax._base.shapes import Levels, Vectors
from lsfjax._programs import staged

from .resolvent import TIE


class Pencil(Protocol):
    """A v = E M v with Hermitian or complex symmetric matrices, as a pytree."""

    @property
    def is_standard(self) -> bool:
        """Whether M is the unit matrix."""

    def apply(self, vectors: Array) -> tuple[Array, Array]:
        """A V and M V."""

    def resolvent(self, pairs: "Eigenpairs") -> Callable[[Array], Array]:
        """(A - E M)^-1 on each column, with its own E. Along the levels that tie with that E it need only be finite."""


class Eigenpairs(NamedTuple):
    """Eigenvalues and eigenvectors, without derivatives."""

    values: Levels
    vectors: Vectors  # M-orthonormal columns
    resolution: Array  # the rounding of the values
    blur: Array = 0.0  # of each value, where a mesh's error could open a gap that the problem does not have
    parities: Array = 0.0  # 1 or -1 for each vector, if the problem is symmetric and stays so

    @property
    def tied(self) -> Array:
        blur = self.blur + 0 * self.values.real
        gaps = abs(self.values[:, None] - self.values[None, :])
        return ~(gaps > TIE * self.resolution + blur[:, None] + blur[None, :])

    def conjugated(self, X: Array) -> Array:
        """The vectors as the left factor of an inner product."""
        return X if jnp.iscomplexobj(self.values) else X.conj()


def differentiable_values(pencil: Pencil, pairs: Eigenpairs) -> Array:
    """The values, as a function of `pencil`."""
    return _tied_values(pencil, pairs) if traced(pencil) else pairs.values


@staged
def differentiable_vectors(pencil: Pencil, pairs: Eigenpairs) -> Array:
    """The vectors, as a function of `pencil`. A complex one keeps its phase, to first order."""
    return _vectors(pencil, pairs) if traced(pencil) else pairs.vectors


@jax.custom_jvp
def _values(pencil: Pencil, pairs: Eigenpairs) -> Array:
    return pairs.values


@jax.custom_jvp
def _vectors(pencil: Pencil, pairs: Eigenpairs) -> Array:
    return pairs.vectors


@jax.custom_jvp
def _couplings(pencil: Pencil, pairs: Eigenpairs) -> Array:
    """The part of V^H A V that lies off its diagonal."""
    return jnp.zeros(pairs.tied.shape, pairs.vectors.dtype)


@jax.jit
def _shared_in_ties(pencil: Pencil, pairs: Eigenpairs) -> Array:
    change, tied = _values(pencil, pairs) - pairs.values, pairs.tied
    return pairs.values + (tied * change[None, :]).sum(axis=1) / tied.sum(axis=1)


@jax.custom_jvp
def _tied_values(pencil: Pencil, pairs: Eigenpairs) -> Array:
    """`_shared_in_ties`, with nothing to compile unless it is differentiated."""
    return pairs.values


@_tied_values.defjvp
@standard_modes()
def _tied_values_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _tied_values(*primals), jax.jvp(_shared_in_ties, primals, tangents)[1]


def _perturb(primals: tuple, tangents: tuple) -> tuple[Array, Array, Array, Array]:
    """E, V, (dA - E dM) V and dM V."""
    E, V = _values(*primals), _vectors(*primals)
    dA, dM = jax.jvp(lambda pencil: pencil.apply(V), primals[:1], tangents[:1])[1]
    return E, V, dA if primals[0].is_standard else dA - dM * E[None, :] - dM @ _couplings(*primals), dM


@_values.defjvp
@standard_modes()
def _values_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    E, V, force, _ = _perturb(primals, tangents)
    change = (primals[1].conjugated(V) * force).sum(axis=0)
    return E, change if jnp.iscomplexobj(E) else change.real


@_couplings.defjvp
@standard_modes()
def _couplings_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    E, V, force, _ = _perturb(primals, tangents)
    pairs = primals[1]
    change = (pairs.tied & ~jnp.eye(len(E), dtype=bool)) * (pairs.conjugated(V).T @ force)
    return _couplings(*primals), (change + pairs.conjugated(change).T) / 2


@_vectors.defjvp
@standard_modes()
def _vectors_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    pencil, pairs = primals
    (E, V, force, dM), couplings = _perturb(primals, tangents), _couplings(*primals)
    MV, parities = pencil.apply(V)[1], pairs.parities + 0 * pairs.values.real
    cluster = pairs.tied | (parities[:, None] * parities[None, :] < 0)  # the levels that do not turn into each other
    lift = pairs.resolution / jnp.finfo(E.dtype).eps

    def along(left: Array, right: Array, X: Array) -> Array:
        """The part of each column that lies in its own level's cluster."""
        return left @ (cluster * (pairs.conjugated(right).T @ X))

    def shifted(X: Array) -> Array:
        """A - E M on each column, made regular by lifting that level's own cluster."""
        AX, MX = pencil.apply(X)
        return AX - MX * E[None, :] - MX @ couplings + lift * along(MV, MV, X)

    resolvent = lax.stop_gradient(pencil).resolvent(pairs)
    fixed_V, fixed_MV = lax.stop_gradient((V, MV))

    def solve(_: object, right: Array) -> Array:
        outside = resolvent(right - along(fixed_MV, fixed_V, right))
        return outside - along(fixed_V, fixed_MV, outside) + along(fixed_V, fixed_V, right) / lift

    moved = lax.custom_linear_solve(
        shifted,
        force - along(MV, V, force),
        solve,
        lambda _, right: pairs.conjugated(solve(_, pairs.conjugated(right))),
    )
    # Only rounding puts any of a level's own vector into this, but a close neighbor's small gap amplifies it.
    return V, along(V, MV, moved) - moved - along(V, V, dM) / 2

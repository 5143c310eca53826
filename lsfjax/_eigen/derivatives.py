"""Derivatives of any order for a few eigenpairs that were computed without them.

The first derivative of a level needs only its own vector (Hellmann and Feynman). That of a vector needs a
linear solve, so it costs nothing until a second derivative or a wavefunction asks for it.

Levels that tie to rounding have no preferred vectors. So they do not rotate into one another, which keeps every
derivative finite, and they share their mean derivative. That is exact for a change that preserves the tie, such
as one that keeps a double well symmetric. For one that splits a pair, it is what a central difference gives.
"""

from typing import Protocol

import jax
import jax.numpy as jnp
from jax import lax

from lsfjax._base.arrays import Array, eps, traced
from lsfjax._base.modes import standard_modes

_TIE = 64  # roundings of the matrix's norm


class Pencil(Protocol):
    """A v = E M v, as a pytree of floats."""

    def apply(self, vectors: Array) -> tuple[Array, Array]:
        """A V and M V."""

    def diagonalize(self) -> tuple[Array, Array, Array]:
        """(U, a, m) with U^T A U = diag(a) and U^T M U = diag(m), from the lowest level up."""


def differentiable_values(pencil: Pencil, values: Array, vectors: Array, resolution: Array) -> Array:
    """`values`, as a function of `pencil`. The vectors must be M-orthonormal, and `resolution` is their rounding."""
    return _tied_values(pencil, values, vectors, resolution) if traced(pencil) else values


def differentiable_vectors(pencil: Pencil, values: Array, vectors: Array) -> Array:
    """`vectors`, as a function of `pencil`."""
    return _compiled_vectors(pencil, values, vectors) if traced(pencil) else vectors


@jax.custom_jvp
def _values(pencil: Pencil, values: Array, vectors: Array) -> Array:
    return values


@jax.custom_jvp
def _vectors(pencil: Pencil, values: Array, vectors: Array) -> Array:
    return vectors


_compiled_vectors = jax.jit(_vectors)


@jax.jit
def _shared_in_ties(pencil: Pencil, values: Array, vectors: Array, resolution: Array) -> Array:
    change = _values(pencil, values, vectors) - values
    tied = (jnp.abs(values[:, None] - values[None, :]) <= _TIE / 2 * resolution) | jnp.eye(len(values), dtype=bool)
    return values + (tied * change[None, :]).sum(axis=1) / tied.sum(axis=1)


@jax.custom_jvp
def _tied_values(pencil: Pencil, values: Array, vectors: Array, resolution: Array) -> Array:
    """`_shared_in_ties`, with nothing to compile unless it is differentiated."""
    return values


@_tied_values.defjvp
@standard_modes()
def _tied_values_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _tied_values(*primals), jax.jvp(_shared_in_ties, primals, tangents)[1]


def _perturb(primals: tuple, tangents: tuple) -> tuple[Array, Array, Array, Array]:
    """E, V, (dA - E dM) V and dM V."""
    E, V = _values(*primals), _vectors(*primals)
    dA, dM = jax.jvp(lambda pencil: pencil.apply(V), primals[:1], tangents[:1])[1]
    return E, V, dA - dM * E[None, :], dM


@_values.defjvp
@standard_modes()
def _values_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    E, V, force, _ = _perturb(primals, tangents)
    return E, (V * force).sum(axis=0)


@_vectors.defjvp
@standard_modes()
def _vectors_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    pencil = primals[0]
    E, V, force, dM = _perturb(primals, tangents)
    MV, count = pencil.apply(V)[1], len(E)

    U, a, m = lax.stop_gradient(pencil).diagonalize()
    gaps = a[:, None] - m[:, None] * (a / m)[None, :count]
    norm = jnp.abs(a).max() / m[0] + jnp.abs(a / m)[:count].max()
    tied = jnp.abs(gaps) <= _TIE * eps() * norm * m[0]
    gaps, cluster = jnp.where(tied, norm * m[:, None], gaps), tied[:count]

    def shifted(X: Array) -> Array:
        """A - E M on each column, made regular by lifting that level's own cluster."""
        AX, MX = pencil.apply(X)
        return AX - MX * E[None, :] + norm * MV @ (cluster * (MV.T @ X))

    outside_cluster = force - MV @ (cluster * (V.T @ force))
    moved = lax.custom_linear_solve(
        shifted, outside_cluster, lambda _, right: U @ ((U.T @ right) / gaps), symmetric=True
    )
    # Only rounding puts any of a level's own vector into this, but a close neighbor's small gap amplifies it.
    moved = moved - V @ (cluster * (MV.T @ moved))
    return V, -moved - V @ (cluster * (V.T @ dM)) / 2

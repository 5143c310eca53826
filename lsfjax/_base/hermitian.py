"""Stacks of small Hermitian matrices, such as a potential's at each point of a mesh."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from .arrays import Array, adjoint, freeze, namespace, traced

_GPU_BLOCK = 1024  # A GPU takes this many matrices at a time, since its eigh can need megabytes for each.


@functools.cache
def eigh_for_stacks(count: int, on_call: Callable[[int], None] | None = None) -> Callable[[Array], tuple[Array, Array]]:
    """The lowest `count` eigenpairs of traced matrices. Each `vmap` only lengthens the stack, as `on_call` is told."""

    def one(matrix: Array) -> tuple[Array, Array]:
        values, vectors = jnp.linalg.eigh(matrix, symmetrize_input=False)
        return values[:count], vectors[:, :count]

    @custom_vmap
    def solve(matrices: Array) -> tuple[Array, Array]:
        if on_call:
            on_call(len(matrices))
        if len(matrices) == 1:
            return jax.tree.map(lambda part: part[None], one(matrices[0]))
        # LAPACK never sees a batch: inside `shard_map` that deadlocks jax 0.10.2 if every core is a device.
        in_blocks = functools.partial(lax.map, one, batch_size=_GPU_BLOCK)
        return lax.platform_dependent(matrices, cpu=functools.partial(lax.map, one), default=in_blocks)

    @solve.def_vmap
    def lengthen(extra: int, batched: list[bool], matrices: Array) -> tuple:
        results = solve(matrices.reshape(extra * matrices.shape[1], *matrices.shape[2:]))
        return tuple(part.reshape(*matrices.shape[:2], *part.shape[1:]) for part in results), (True, True)

    return solve


def eigh(matrices: Array) -> tuple[Array, Array]:
    """The eigenpairs, without derivatives. A matrix that is not finite gets NaN for its values."""
    xp, size = namespace(matrices), matrices.shape[-1]
    finite = xp.isfinite(matrices).all(axis=(-2, -1))[..., None]
    safe = xp.where(finite[..., None], matrices, 0.0)
    values, vectors = np.linalg.eigh(safe) if xp is not jnp else eigh_for_stacks(size)(safe.reshape(-1, size, size))
    return xp.where(finite, values.reshape(matrices.shape[:-1]), np.nan), vectors.reshape(matrices.shape)


def inverse_and_pivots(matrices: Array) -> tuple[Array, list[Array]]:
    """The inverses of small matrices, by Gauss and Jordan. The pivots are all positive if a matrix is.

    It needs no LAPACK, so it can be batched and differentiated anywhere.
    """
    xp, pivots = namespace(matrices), []
    for index, here in enumerate(np.eye(matrices.shape[-1], dtype=bool)):
        pivots.append(matrices[..., index, index])
        row = xp.where(here, 1.0, matrices[..., index : index + 1, :]) / pivots[-1][..., None, None]
        matrices = xp.where(here[:, None], row, xp.where(here, 0.0, matrices) - matrices[..., index : index + 1] * row)
    return matrices, pivots


def diagonal(matrices: Array) -> Array:
    return namespace(matrices).diagonal(matrices, axis1=-2, axis2=-1).real


def lowest_eigenvalue(matrices: Array) -> Array:
    """It keeps its digits beside diagonal entries that are far larger. Only its first derivative is exact."""
    return _with_slope(matrices) if traced(matrices) else _lowest(matrices)


def _lowest(matrices: Array) -> Array:
    xp, entries = namespace(matrices), diagonal(matrices)
    if matrices.shape[-1] == 1:
        return entries[..., 0]
    if matrices.shape[-1] == 2:
        half_gap, coupling = abs(entries[..., 0] - entries[..., 1]) / 2, abs(matrices[..., 0, 1])
        shift = coupling * (coupling / xp.where(coupling > 0, half_gap + xp.hypot(half_gap, coupling), 1.0))
        return xp.where(xp.isfinite(half_gap), xp.minimum(entries[..., 0], entries[..., 1]) - shift, np.nan)
    # LAPACK keeps the small eigenvalues of a graded matrix if the large entries come first.
    order = xp.argsort(-abs(entries), axis=-1)
    graded = xp.take_along_axis(xp.take_along_axis(matrices, order[..., None], -2), order[..., None, :], -1)
    if xp is jnp:
        return eigh(graded)[0][..., 0]
    finite = np.isfinite(graded).all(axis=(-2, -1))
    return np.where(finite, np.linalg.eigvalsh(np.where(finite[..., None, None], graded, 0.0))[..., 0], np.nan)


_with_slope = jax.custom_jvp(_lowest)


@_with_slope.defjvp
def _hellmann_feynman(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    vector = eigh(freeze(primals[0]))[1][..., :1]
    return _with_slope(*primals), (adjoint(vector) @ tangents[0] @ vector)[..., 0, 0].real


def cutter(matrices: Array, ceiling: Array) -> Callable[[Array], Array]:
    """The linear map that cuts these matrices' eigenvalues off at a positive `ceiling`.

    It scales down the directions that lie above it, so that it also carries a change of the matrices along.
    """
    xp, known = namespace(freeze((matrices, ceiling))), freeze(matrices)
    steep = abs(known).sum(axis=-1).max(axis=-1) > ceiling
    if xp is not jnp and not steep.any():
        return lambda same: same
    values, vectors = eigh(known)
    scale = (vectors * xp.sqrt(1 / xp.maximum(values / ceiling, 1.0))[..., None, :]) @ adjoint(vectors)
    return lambda other: namespace(other, scale).where(steep[..., None, None], scale @ other @ scale, other)

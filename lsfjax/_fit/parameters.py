"""Which leaves of `params` are fitted, and how they make one vector."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lsfjax._base.arrays import Array, namespace, to_jax, traced


def _is_module(node: Any) -> bool:
    """Whether this is an Equinox module. Equinox is no dependency, so it is known by its name."""
    return any(
        (base.__module__.partition(".")[0], base.__name__) == ("equinox", "Module") for base in type(node).__mro__
    )


def _fitted_in(node: Any) -> list[bool]:
    """For each leaf of a module, whether it is fitted. Any leaf outside a module is."""
    if not _is_module(node):
        return [True]
    leaves = jax.tree.leaves(node)
    arrays = [hasattr(leaf, "shape") and jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves]
    if not any(arrays):
        return [type(leaf) in (int, float) for leaf in leaves]
    # A module of nothing but real numbers is a pytree like any other. In the rest, a Python number is a setting.
    plain = all(is_array or type(leaf) is float for leaf, is_array in zip(leaves, arrays, strict=True))
    return [True] * len(leaves) if plain else arrays


class Parameters:
    """The fitted leaves of a pytree as one vector, in the order of `jax.flatten_util.ravel_pytree`."""

    def __init__(self, params: Any) -> None:
        if traced(params):
            raise ValueError("fit cannot run under jit, vmap or grad, since it searches for meshes as it goes.")
        named, self._structure = jax.tree.flatten_with_path(params)
        is_fitted = [flag for node in jax.tree.leaves(params, is_leaf=_is_module) for flag in _fitted_in(node)]
        self._kept = [None if flag else leaf for (_, leaf), flag in zip(named, is_fitted, strict=True)]
        fitted = [(path, np.asarray(leaf)) for (path, leaf), flag in zip(named, is_fitted, strict=True) if flag]
        leaves = [leaf for _, leaf in fitted]
        if not leaves or not all(map(_finite_and_real, leaves)):
            raise ValueError(
                f"params must be a pytree of finite real numbers, or an Equinox module that has some, got {params!r}."
            )
        self._shapes, self._stops = [leaf.shape for leaf in leaves], np.cumsum([leaf.size for leaf in leaves])
        self.start = np.concatenate([leaf.ravel().astype(float) for leaf in leaves])
        self.names = [
            f"params{jax.tree_util.keystr(path)}{list(index) or ''}"
            for path, leaf in fitted
            for index in np.ndindex(leaf.shape)
        ]

    def _arrays(self, vector: Array) -> list[Array]:
        parts = namespace(vector).split(vector, self._stops[:-1])
        return to_jax([part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)])

    def tree(self, vector: Array) -> Any:
        """`params` with these values."""
        arrays = iter(self._arrays(vector))
        return jax.tree.unflatten(self._structure, [next(arrays) if leaf is None else leaf for leaf in self._kept])

    def fitted_tree(self, vector: Array) -> Any:
        """The same with None for each leaf that is not fitted, as optax and `jit` need it."""
        arrays = iter(self._arrays(vector))
        return jax.tree.unflatten(self._structure, [next(arrays) if leaf is None else None for leaf in self._kept])


def _finite_and_real(leaf: np.ndarray) -> bool:
    return (leaf.dtype.kind in "iu" or jnp.issubdtype(leaf.dtype, jnp.floating)) and bool(np.isfinite(leaf).all())

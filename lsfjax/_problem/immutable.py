"""The base of what users make and pass in: problems and their boundary conditions."""

import dataclasses
from typing import Any, Self

import jax


class Immutable:
    """A pytree of its attributes, in which plain functions and strings are structure and the rest is data."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def __setattr__(self, name: str, value: Any) -> None:
        raise dataclasses.FrozenInstanceError(f"{type(self).__name__} is immutable: make a new one.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def _flatten(self) -> tuple[list[Any], Any]:
        leaves, structure = jax.tree.flatten(vars(self))
        fixed = tuple(leaf if isinstance(leaf, str) or callable(leaf) else None for leaf in leaves)
        return [leaf for leaf, part in zip(leaves, fixed, strict=True) if part is None], (structure, fixed)

    @classmethod
    def _unflatten(cls, layout: Any, data: Any) -> Self:
        (structure, fixed), rest, new = layout, iter(data), object.__new__(cls)
        vars(new).update(structure.unflatten([next(rest) if part is None else part for part in fixed]))
        return new

"""A family of problems with its parameters."""

import hashlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lsfjax._base import checks
from lsfjax._base.arrays import freeze, to_jax, traced
from lsfjax._problem.equation import Equation
from lsfjax._problem.keyed import Keyed
from lsfjax._problem.problems import Problem


class Members:
    """Parameters with a leading batch axis, kept on the host."""

    def __init__(self, params: Any) -> None:
        if traced(params):
            raise ValueError("scan cannot run under jit, vmap or grad. Use jax.vmap over solve with N or mesh.")
        # A plain list of numbers is one array, not a pytree of scalars.
        leaves, self.structure = jax.tree.flatten(
            params, is_leaf=lambda node: isinstance(node, list) and all(np.isscalar(item) for item in node)
        )
        self.leaves = [np.asarray(leaf) for leaf in leaves]
        shapes = [leaf.shape for leaf in self.leaves]
        if not shapes or () in shapes or len({shape[0] for shape in shapes}) > 1 or not shapes[0][0]:
            raise ValueError(f"params must be arrays that share a leading axis of members, got shapes {shapes}.")
        if any(leaf.dtype.kind not in "biufc" for leaf in self.leaves):
            raise TypeError(f"params must hold numbers, got dtypes {[str(leaf.dtype) for leaf in self.leaves]}.")

    def __len__(self) -> int:
        return len(self.leaves[0])

    def __getitem__(self, index: Any) -> Any:
        return jax.tree.unflatten(self.structure, [leaf[index] for leaf in self.leaves])

    def digest(self) -> str:
        """SHA-256 of each array's shape and of its values as little-endian doubles, in the pytree's order."""
        digest = hashlib.sha256()
        for leaf in self.leaves:
            digest.update(repr(leaf.shape).encode())
            for start in range(0, len(leaf), 2**16):
                part = leaf[start : start + 2**16]
                digest.update(part.astype("<c16" if part.dtype.kind == "c" else "<f8").tobytes())
        return digest.hexdigest()


class Family(Keyed):
    def __init__(self, function: Callable[[Any], Problem], members: Members) -> None:
        super().__init__(checks.function("family", function), to_jax(members[0]))
        self.members = members

    def problem(self, index: int) -> Problem:
        return self.function(to_jax(self.members[index]))

    def probe(self, index: int, x: np.ndarray) -> np.ndarray:
        """A member's coefficients at x, then its knots and end conditions. NaN alone if it is invalid."""
        try:
            equation = Equation.of(self.problem(index))
        except ValueError:
            return np.full(1, np.nan)
        geometry = freeze(equation.geometry)
        return np.concatenate([*equation(x), geometry.knots, geometry.conditions.ravel(), [geometry.wrap]])

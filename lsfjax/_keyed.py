"""Let `jit` cache on what a user's function computes.

Its identity would not do: a new lambda would compile again, and a changed global would be read stale.
"""

import hashlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ._backend import real_dtype
from ._equation import Equation
from ._pointwise import explained
from ._problems import Problem


class Keyed:
    """A function that makes a problem. It is equal to any other that makes the same one from like arguments."""

    def __init__(self, function: Callable[..., Problem], *example: Any) -> None:
        self.function = function
        facts: list[Any] = []

        def describe(x: Any, *arguments: Any) -> Any:
            equation = Equation(function(*arguments))
            facts.extend([equation.beyond_uniform, equation.geometry.finite, equation.geometry.wrap, equation.varying])
            return equation(x), equation.geometry, equation.status

        with explained("family"):
            program = jax.jit(describe, keep_unused=True).lower(np.ones(1, real_dtype()), *example).as_text()
        self.uniform = not facts[0]
        self._key = hashlib.sha256(f"{facts}{program}".encode()).digest()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Keyed) and self._key == other._key

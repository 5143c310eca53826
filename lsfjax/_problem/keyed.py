"""Let `jit` cache on what a user's function computes.

Its identity would not do: a new lambda would compile again, and a changed global would be read stale.
"""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from lsfjax._base.arrays import real_dtype

from .equation import Equation
from .functions import explained
from .problems import Problem


def _constants(jaxpr: Any) -> Iterator[Any]:
    """Every array and number that a program, or one nested in it, closes over."""
    yield from getattr(jaxpr, "consts", ())
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    operands = [*jaxpr.outvars, *(operand for step in jaxpr.eqns for operand in step.invars)]
    yield from (operand.val for operand in operands if isinstance(operand, Literal))
    for step in jaxpr.eqns:
        for inner in jax.tree.leaves(list(step.params.values())):
            if hasattr(inner, "eqns"):
                yield from _constants(inner)


class Keyed:
    """A function that makes a problem. It is equal to any other that makes the same one from like arguments."""

    def __init__(self, function: Callable[..., Problem], *example: Any) -> None:
        self.function = function
        facts: list[Any] = []

        def describe(x: Any, *arguments: Any) -> Any:
            equation = Equation.of(function(*arguments))
            facts.extend([equation.beyond_uniform, equation.geometry.finite, equation.geometry.wrap, equation.varying])
            return equation(x), equation.geometry, equation.status

        with explained("family"):
            program = jax.jit(describe, keep_unused=True).trace(np.ones(1, real_dtype()), *example)
        self.uniform = not facts[0]
        digest = hashlib.sha256(f"{facts}{program.lower().as_text()}".encode())
        for constant in _constants(program.jaxpr):  # newer JAX leaves their values out of the text
            is_key = jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
            digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
        self._key = digest.digest()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Keyed) and self._key == other._key

"""Know a traced program by what it computes.

A function's identity would not do: a new lambda would be traced and compiled again, and a changed global read stale.

Newer JAX does not copy a large NumPy array into a program, but reads it from the user's memory in every call. So a key
also holds a digest of each array, and what is kept under it must be dropped once one of them has changed.
"""

import hashlib
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

KEPT = 16
"""What was worked out for this many functions is kept after their call, with the arrays that they close over."""
RULES = {"custom_jvp_call", "custom_vjp_call"}


def any_changed(arrays: Iterable[tuple[Any, bytes]]) -> bool:
    return any(digest_of(array) != digest for array, digest in arrays)


def digest_of(array: Any) -> bytes:
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    return hashlib.sha256(np.asarray(jax.random.key_data(array) if is_key else array).tobytes()).digest()


class Key:
    """Programs, operation by operation. Two keys are equal if their programs compute the same."""

    def __init__(self) -> None:
        self.operations: set[str] = set()
        self.arrays: list[tuple[Any, bytes]] = []  # each with its digest
        self._digest = hashlib.sha256()
        self._objects: list[Any] = []  # what has no content to digest, such as a callback, is compared as it is

    def add(self, item: Any) -> None:
        if isinstance(item, ClosedJaxpr | Jaxpr):
            self.add_program(item)
        elif isinstance(item, tuple | list):
            self._write(f"{type(item).__name__} of {len(item)}")
            for part in item:
                self.add(part)
        elif item is None or isinstance(item, str | int | float | complex):
            self._write(repr(item))
        elif isinstance(item, jax.core.Tracer):
            self._write("parameter")
        elif hasattr(item, "__array__") and not isinstance(item, type):
            self.arrays.append((item, digest_of(item)))
            self._write(f"{item.dtype}{item.shape}")
            self._digest.update(self.arrays[-1][1])
        else:
            self._write("object")
            self._objects.append(item)

    def _write(self, text: str) -> None:
        self._digest.update(f"{text};".encode())

    def add_program(self, program: Any) -> None:
        self.add(list(getattr(program, "consts", ())))
        jaxpr = getattr(program, "jaxpr", program)
        numbers: dict[Any, int] = {}

        def add_variables(variables: Sequence[Any]) -> None:
            self._write(str([variable.aval for variable in variables]))
            self.add([[v.val] if isinstance(v, Literal) else numbers.setdefault(v, len(numbers)) for v in variables])

        add_variables([*jaxpr.constvars, *jaxpr.invars])
        for step in jaxpr.eqns:
            self.operations.add(step.primitive.name)
            # A derivative rule is a new object in every trace. It is known by the derivative's program instead.
            has_rule = step.primitive.name in RULES
            settings = ["call_jaxpr"] if has_rule else sorted(step.params.keys() - {"name"})
            self.add([step.primitive, *((name, step.params[name]) for name in settings)])
            add_variables([*step.invars, *step.outvars])
        add_variables(jaxpr.outvars)

    def __hash__(self) -> int:
        return hash(self._digest.digest())

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Key)
            and self._digest.digest() == other._digest.digest()
            and self._objects == other._objects
        )

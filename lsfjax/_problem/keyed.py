"""Keep compiled code under a key made from what a user's function computes, derivatives included.

Its identity would not do: a new lambda would compile again, and a changed global would be read stale.

Newer JAX does not copy a large NumPy array into the code, but reads it from the user's memory in every call. So kept
code also holds a digest of each such array, and is dropped once one of them has changed.
"""

import contextlib
import functools
import hashlib
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from lsfjax._base.arrays import Array, real_dtype

from .functions import explained
from .operator import Operator
from .problems import Problem

_KEPT = 16  # The code of this many families is kept after their call, with the arrays that they close over.
_FORWARD_RULE, _REVERSE_RULE = "custom_jvp_call", "custom_vjp_call"


class Outline(NamedTuple):
    """What all the problems of a family have in common."""

    axes: tuple[int, ...] = ()  # the shape of N, L and the center
    channels: int = 0
    breakpoints: int = 0
    uniform: bool = False  # whether the uniform mesh of one axis can take them
    is_complex: bool = False

    @classmethod
    def of(cls, operator: Operator) -> Self:
        if operator.dims > 1:
            return cls(operator.point, operator.channels)
        return cls(
            (),
            operator.channels,
            len(operator.geometry.breakpoints),
            not operator.beyond_uniform,
            operator.has_complex_levels,
        )


def _digest_of(array: Any) -> bytes:
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    return hashlib.sha256(np.asarray(jax.random.key_data(array) if is_key else array).tobytes()).digest()


class _Key:
    """Programs, operation by operation. Two keys are equal if their programs compute the same."""

    def __init__(self) -> None:
        self.operations: set[str] = set()
        self.arrays: list[tuple[Any, bytes]] = []  # each with its digest
        self._digest = hashlib.sha256()
        self._objects: list[Any] = []  # what has no content to digest, such as a callback, is compared as it is

    def add(self, item: Any) -> None:
        if isinstance(item, ClosedJaxpr | Jaxpr):
            self._add_program(item)
        elif isinstance(item, tuple | list):
            self._write(f"{type(item).__name__} of {len(item)}")
            for part in item:
                self.add(part)
        elif item is None or isinstance(item, str | int | float | complex):
            self._write(repr(item))
        elif hasattr(item, "__array__") and not isinstance(item, type):
            self.arrays.append((item, _digest_of(item)))
            self._write(f"{item.dtype}{item.shape}")
            self._digest.update(self.arrays[-1][1])
        else:
            self._write("object")
            self._objects.append(item)

    def _write(self, text: str) -> None:
        self._digest.update(f"{text};".encode())

    def _add_program(self, program: Any) -> None:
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
            has_rule = step.primitive.name in (_FORWARD_RULE, _REVERSE_RULE)
            settings = ["call_jaxpr"] if has_rule else sorted(step.params.keys() - {"name"})
            self.add([step.primitive, *((name, step.params[name]) for name in settings)])
            add_variables([*step.invars, *step.outvars])
        add_variables(jaxpr.outvars)

    def __hash__(self) -> int:
        return hash(self._digest.digest())

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, _Key)
            and self._digest.digest() == other._digest.digest()
            and self._objects == other._objects
        )


class Keyed:
    """A function that makes a problem. It shares compiled code with any other that makes the same one.

    "The same" covers first derivatives in x, and in the arguments whose positions are in `differentiated`.
    """

    def __init__(self, function: Callable[..., Problem], *example: Any, differentiated: Sequence[int] = ()) -> None:
        self.function = function
        self.key = _Key()
        self._kernels: dict[Any, Callable[..., Any]] = {}
        inputs = (np.ones(1, real_dtype()), *example)

        def describe(x: Array, *arguments: Any) -> Any:
            operator = Operator.of(function(*arguments))
            self.outline = Outline.of(operator)
            self.key.add(operator.structure)
            return operator.unguarded().numbers_near(x), operator.status

        with explained("family"):
            self.key.add(jax.make_jaxpr(describe)(*inputs))
        self.reverse_only = _REVERSE_RULE in self.key.operations
        self.has_callbacks = any("callback" in name for name in self.key.operations)
        if self.key.operations & {_FORWARD_RULE, _REVERSE_RULE}:
            for position in (0, *(1 + position for position in differentiated)):
                self.key.add(_derivative_program(function, inputs, position))

    def compiled(self, kernel: Callable[..., Any], settings: tuple, *arrays: Any) -> Any:
        """`kernel(function, *settings, *arrays)`, compiled for these `settings`, which must be hashable."""
        return self._jitted(kernel, None)(_Loan(self), settings, *arrays)

    def executable(self, kernel: Callable[..., Any], settings: tuple, *like: Any, out_shardings: Any = None) -> Any:
        """The compiled function of arrays `like` these, which any thread may call, whatever JAX's settings in it."""
        key = kernel, settings, out_shardings, jax.tree.structure(like), *map(jax.typeof, jax.tree.leaves(like))
        if key not in self._kernels:
            self._kernels[key] = self._jitted(kernel, out_shardings).lower(_Loan(self), settings, *like).compile()
        return self._kernels[key]

    def _jitted(self, kernel: Callable[..., Any], out_shardings: Any) -> Any:
        if (kernel, out_shardings) not in self._kernels:  # so that a call never loses code that it is using
            self._kernels[kernel, out_shardings] = _kept_under(self.key).jitted(kernel, out_shardings)
        return self._kernels[kernel, out_shardings]


def _derivative_program(function: Callable[..., Problem], inputs: tuple, position: int) -> ClosedJaxpr | None:
    """The derivative of the problem in one of `inputs`, which are x and the arguments. None if it has none."""

    def derivative(reverse: bool, *inputs: Any) -> Any:
        def numbers(varied: Any) -> Any:
            x, *arguments = [varied if i == position else value for i, value in enumerate(inputs)]
            return Operator.of(function(*arguments)).numbers_near(x)

        if not reverse:
            return jax.jvp(numbers, (inputs[position],), (inputs[position],))
        values, pull_back = jax.vjp(numbers, inputs[position])
        return pull_back(values)

    # Only reverse mode shows a custom_vjp's rule, and only forward mode gets through a while_loop. A kernel that
    # needs a derivative which neither can take raises the error itself.
    for reverse in (True, False):
        with contextlib.suppress(Exception):
            return jax.make_jaxpr(functools.partial(derivative, reverse))(*inputs)
    return None


class _Loan:
    """Hands a function to `jit` for one call. All loans are equal, and the one that `jit` keeps holds nothing."""

    def __init__(self, keyed: Keyed) -> None:
        self.keyed = weakref.proxy(keyed)

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Loan)


class _Kept:
    """The code of one family, and the arrays that it was traced with."""

    def __init__(self) -> None:
        self._kernels: dict[Any, Callable[..., Any]] = {}
        self._arrays: dict[int, tuple[Any, bytes]] = {}

    def jitted(self, kernel: Callable[..., Any], out_shardings: Any) -> Callable[..., Any]:
        """A `jit` of its own, whose code is freed with it."""
        if any(_digest_of(array) != digest for array, digest in self._arrays.values()):
            self._kernels, self._arrays = {}, {}
        arrays = self._arrays

        def run(loan: _Loan, settings: tuple, *arguments: Any) -> Any:
            arrays.update({id(array): (array, digest) for array, digest in loan.keyed.key.arrays if array.ndim})
            return kernel(loan.keyed.function, *settings, *arguments)

        fresh = jax.jit(run, static_argnums=(0, 1), out_shardings=out_shardings)
        return self._kernels.setdefault((kernel, out_shardings), fresh)


@functools.lru_cache(maxsize=_KEPT)
def _kept_under(key: _Key) -> _Kept:
    return _Kept()

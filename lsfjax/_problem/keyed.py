"""Keep a family's compiled code under a key made from what it computes, its derivative in x included."""

import contextlib
import functools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from lsfjax._base.arrays import Array, real_dtype
from lsfjax._programs.key import KEPT, RULES, Key, any_changed

from .operator import Operator
from .problems import Problem


class Keyed:
    """A function that makes a problem. It shares compiled code with any other that makes the same one."""

    def __init__(self, function: Callable[[Any], Problem], example: Any) -> None:
        self.function = function
        self.key = Key()
        self._kernels: dict[Any, Callable[..., Any]] = {}
        x = np.ones(1, real_dtype())

        def describe(x: Array, member: Any) -> Any:
            operator = Operator.of(function(member))
            self.key.add(operator.structure)
            return operator.unguarded().numbers_near(x), operator.status

        self.key.add(jax.make_jaxpr(describe)(x, example))
        if self.key.operations & RULES:
            self.key.add(_slope_program(function, x, example))

    def executable(self, kernel: Callable[..., Any], settings: tuple, *like: Any, out_shardings: Any = None) -> Any:
        """`kernel(function, *settings, *arrays)`, compiled for arrays `like` these. Any thread may call it."""
        key = kernel, settings, out_shardings, jax.tree.structure(like), *map(jax.typeof, jax.tree.leaves(like))
        if key not in self._kernels:
            self._kernels[key] = self._jitted(kernel, out_shardings).lower(_Loan(self), settings, *like).compile()
        return self._kernels[key]

    def _jitted(self, kernel: Callable[..., Any], out_shardings: Any) -> Any:
        if (kernel, out_shardings) not in self._kernels:  # so that a call never loses code that it is using
            self._kernels[kernel, out_shardings] = _kept_under(self.key).jitted(kernel, out_shardings)
        return self._kernels[kernel, out_shardings]


def _slope_program(function: Callable[[Any], Problem], x: Array, example: Any) -> ClosedJaxpr | None:
    """The derivative of the problem in x, or None if it has none."""

    def derivative(reverse: bool, x: Array, member: Any) -> Any:
        numbers = Operator.of(function(member)).numbers_near
        if not reverse:
            return jax.jvp(numbers, (x,), (x,))
        values, pull_back = jax.vjp(numbers, x)
        return pull_back(values)

    # Only reverse mode shows a custom_vjp's rule, and only forward mode gets through a while_loop. A kernel that
    # needs a derivative which neither can take raises the error itself.
    for reverse in (True, False):
        with contextlib.suppress(Exception):
            return jax.make_jaxpr(functools.partial(derivative, reverse))(x, example)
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
        if any_changed(self._arrays.values()):
            self._kernels, self._arrays = {}, {}
        arrays = self._arrays

        def run(loan: _Loan, settings: tuple, *arguments: Any) -> Any:
            arrays.update({id(array): (array, digest) for array, digest in loan.keyed.key.arrays if array.ndim})
            return kernel(loan.keyed.function, *settings, *arguments)

        fresh = jax.jit(run, static_argnums=(0, 1), out_shardings=out_shardings)
        return self._kernels.setdefault((kernel, out_shardings), fresh)


@functools.lru_cache(maxsize=KEPT)
def _kept_under(key: Key) -> _Kept:
    return _Kept()

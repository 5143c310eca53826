"""Solve batches of members with NumPy and the native kernels, so that nothing is compiled."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lsfjax._base.arrays import Array, reuse_freed_memory, to_jax
from lsfjax._base.errors import SolveError, Status, muted
from lsfjax._base.members import over_members
from lsfjax._base.modes import setting

from .family import BAD_NUMBERS, Family
from .rows import Rows, solved


def solver(family: Family, levels: range, options: dict[str, Any]) -> Callable[[np.ndarray], tuple[Rows, Array]]:
    """The function that solves the members with given indices."""
    operators, blank = family.operators, Rows.blank((), len(levels), family.outline)
    assert operators is not None
    reuse_freed_memory()

    @functools.cache
    def require_sound() -> None:
        """Raise an error that does not depend on the members' numbers: it is a mistake in the call."""
        jax.eval_shape(lambda one: solved(family.function(one), levels, options), to_jax(family.members[0]))

    def member(parameters: Any) -> tuple[Rows, Array]:
        try:
            return solved(operators(parameters), levels, options)
        except SolveError as error:
            status = error.status
        except BAD_NUMBERS:
            require_sound()
            status = Status.INVALID_INPUT
        return blank._replace(status=np.int32(status)), np.False_

    def solve(index: np.ndarray) -> tuple[Rows, Array]:
        with setting(muted, True):
            return over_members(member, family.members[index])

    return solve

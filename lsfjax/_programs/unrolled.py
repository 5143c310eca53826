"""Branches and short loops as straight programs, so that the comparisons inside them show."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxpr_as_fun

from lsfjax._base.arrays import Array

_MOST_TURNS = 64


def unrolled(equation: Any) -> Any:
    """A jaxpr that gives the same values as this step of another, or None."""
    name, options = equation.primitive.name, equation.params
    if name == "cond":
        straight = functools.partial(_all_branches, options["branches"])
    elif name == "scan" and 0 < options["length"] <= _MOST_TURNS:
        straight = functools.partial(all_turns, equation, jaxpr_as_fun(options["jaxpr"]), jnp.stack)
    else:
        return None
    return None if equation.effects else jax.make_jaxpr(straight)(*(variable.aval for variable in equation.invars))


def _all_branches(branches: Any, index: Array, *operands: Array) -> list[Array]:
    results = [jaxpr_as_fun(branch)(*operands) for branch in branches]
    return [lax.select_n(index, *options) for options in zip(*results, strict=True)]


def all_turns(equation: Any, run: Callable[..., Any], stack: Callable[..., Array], *operands: Array) -> list[Array]:
    """A `scan`, whose body is `run`. What it runs over and collects has one more axis outside it than inside."""
    body, turns = equation.params["jaxpr"], range(equation.params["length"])
    whole = sum(outer.aval.ndim == inner.ndim for outer, inner in zip(equation.invars, body.in_avals, strict=True))
    carried = sum(outer.aval.ndim == inner.ndim for outer, inner in zip(equation.outvars, body.out_avals, strict=True))
    constants, carry, collected = operands[: whole - carried], operands[whole - carried : whole], {}
    for turn in turns[:: -1 if equation.params["reverse"] else 1]:
        results = run(*constants, *carry, *(row[turn] for row in operands[whole:]))
        carry, collected[turn] = results[:carried], results[carried:]
    return [*carry, *map(stack, zip(*(collected[turn] for turn in turns), strict=True))]

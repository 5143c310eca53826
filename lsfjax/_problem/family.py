"""A function from parameters to a problem, traced once, so that each member's operator costs next to nothing."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from lsfjax._base.arrays import Array
from lsfjax._programs.listing import trace, type_of

from .channels import Symmetry
from .functions import Traced, explained
from .operator import Operator
from .problems import Problem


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
        breakpoints = operator.geometry.breakpoints.shape[0]
        return cls((), operator.channels, breakpoints, not operator.beyond_uniform, operator.has_complex_levels)


class Operators:
    """Call it on parameters like the `example` for their operator. They may be known, batched or differentiated."""

    def __init__(
        self, function: Callable[[Any], Problem], example: Any, if_real: Symmetry = Symmetry.HERMITIAN
    ) -> None:
        given, layout = jax.tree.flatten(example)
        formulas: list[Traced] = []

        def leaves_of(_: Array, *parameters: Array) -> list[Array]:
            operator = Operator.of(function(jax.tree.unflatten(layout, parameters)), if_real)
            shared = {name: dataclasses.replace(f, program=f.program.shared()) for name, f in operator.formulas.items()}
            leaves, self._structure = jax.tree.flatten(dataclasses.replace(operator, functions=dict(shared)))
            self.outline = Outline.of(operator)
            formulas.extend(shared.values())
            return leaves

        with explained("family"):
            program = trace(leaves_of, *map(type_of, given))[0].shared()
        self._leaves = Traced(given, program, False)
        self.reverse_only = any(f.reverse_only for f in (*formulas, self._leaves))
        self.has_callbacks = any(f.program.has_callbacks for f in (*formulas, self._leaves))

    def __call__(self, parameters: Any) -> Operator:
        leaves = self._leaves.with_arguments(jax.tree.leaves(parameters))(np.zeros(()))
        return jax.tree.unflatten(self._structure, leaves)

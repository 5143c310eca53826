"""A function from parameters to a problem, traced once, so that each member's operator costs next to nothing."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from lsfjax._base.arrays import Array, inside_jit
from lsfjax._programs.listing import Program, type_of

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


class Layout(NamedTuple):
    """Call it on the distinct numbers of an operator for that operator."""

    structure: Any
    places: tuple[int, ...]

    def __call__(self, numbers: list[Array]) -> Operator:
        return jax.tree.unflatten(self.structure, [numbers[place] for place in self.places])


class Operators:
    """Call it on parameters like the `example` for their operator. They may be known, batched or differentiated.

    `leaves` gives the operator's numbers from its own parameters: what the function closes over, and then the example.
    """

    def __init__(
        self, function: Callable[[Any], Problem | Operator], example: Any, if_real: Symmetry = Symmetry.HERMITIAN
    ) -> None:
        (given, layout), compiling = jax.tree.flatten(example), inside_jit()
        programs: list[Program] = []

        def lasting(formula: Traced) -> Traced:
            return formula if compiling else dataclasses.replace(formula, program=formula.program.shared())

        def leaves_of(_: Array, *parameters: Array) -> list[Array]:
            operator = Operator.of(function(jax.tree.unflatten(layout, parameters)), if_real)
            formulas: dict[str, Any] = {name: lasting(formula) for name, formula in operator.formulas.items()}
            programs.extend(formula.program for formula in formulas.values())
            leaves, structure = jax.tree.flatten(dataclasses.replace(operator, functions=formulas))
            self.outline = Outline.of(operator)
            # A number that stands in several places stays one, so that edges are known to move together.
            distinct = {id(leaf): leaf for leaf in leaves}
            self.layout = Layout(structure, tuple(list(distinct).index(id(leaf)) for leaf in leaves))
            return list(distinct.values())

        with explained("family"):
            self.leaves = lasting(Traced.of(leaves_of, *map(type_of, given))).with_arguments(given)
        programs.append(self.leaves.program)
        self.reverse_only = any(program.reverse_only for program in programs)
        self.has_callbacks = any(program.has_callbacks for program in programs)

    def __call__(self, parameters: Any) -> Operator:
        return self.layout(self.leaves.with_arguments(jax.tree.leaves(parameters))(np.zeros(())))

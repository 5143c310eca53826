"""A problem at a given N, whose box is yet to be chosen. Lengths and centers have one entry an axis, if several."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from lsfjax._base import checks
from lsfjax._base.arrays import Array, freeze, namespace, traced
from lsfjax._base.errors import SolveError, Status
from lsfjax._choose import pms, product
from lsfjax._choose.fitted_box import fitted_box
from lsfjax._choose.placement import Placement
from lsfjax._discrete.product.grid import ProductGrid
from lsfjax._discrete.uniform.collocation import kinetic_unit
from lsfjax._discrete.wanted import DEFAULT_LEVELS
from lsfjax._problem.equation import Equation
from lsfjax._problem.problems import Problem
from lsfjax._problem.several_axes import EquationND, SchrodingerND

from . import ritz

_NO_START = "optimize_length needs a start: pass L0."


class OneAxis(NamedTuple):
    equation: Equation
    N: int
    place: Placement

    @classmethod
    def of(cls, problem: Problem, N: Any, center: Any) -> Self:
        equation = Equation.of(problem)
        equation.require_uniform("Use solve without N.")
        if equation.is_complex:
            raise TypeError("optimize_length cannot take a complex potential. Use pms_length, or solve without N.")
        return cls(equation, checks.integer("N", N, 2, checks.MAX_N), Placement.of(equation.geometry, center))

    @property
    def places(self) -> Sequence[Placement]:
        return [self.place]

    @property
    def rings(self) -> np.ndarray:
        return np.zeros(1, bool)

    @property
    def unknowns(self) -> int:
        return (self.N - 1) * max(self.equation.channels, 1)

    @property
    def default_levels(self) -> int:
        return self.unknowns

    def start(self, L0: Any) -> tuple[Array, Array]:
        """A length and a status."""
        if L0 is not None:
            start = freeze(checks.positive("L0", L0))
            return start, self.place.edges(start)[1]
        start, status = freeze(pms.pms_length(pms.Trace(self.equation, self.place, self.N, None, False, "lsf")))
        # A trace that is still falling when the box fills the domain is least there.
        xp, longest = namespace(start, status), freeze(self.place).longest
        filled = (status == int(Status.NO_PMS_MINIMUM)) & (longest < np.inf)
        return _required(xp.where(filled, longest, start), xp.where(filled, 0, status))

    def finer(self, from_pms: bool) -> dict[str, Any]:
        """How `solve` makes the default reference."""
        as_paper = from_pms and not any(self.equation.geometry.finite)
        return {"N": 3 * self.N} | ({"center": self.place.anchor} if as_paper else {"L": "auto"})

    def other_centers(self, levels: int) -> Array:
        """About the middle of the well, with one row each."""
        edges, failed = fitted_box(self.equation, self.N, min(levels, self.N - 1), None)
        others = edges.mean() + (edges[1] - edges[0]) * np.linspace(-0.1, 0.1, 5)
        return namespace(edges, self.place).where(failed == 0, others, freeze(self.place.anchor))[:, None]

    def top_kinetic(self, L: Array) -> Array:
        return self.N**2 * kinetic_unit(2 * L, self.equation.stiffness)

    def upper_bounds(self, L: Array, center: Array, levels: int) -> Array:
        return ritz.on_one_axis(self.equation, self.N, L, center, levels)


class SeveralAxes(NamedTuple):
    boxes: product.Boxes

    @property
    def equation(self) -> EquationND:
        return self.boxes.equation

    @property
    def N(self) -> tuple[int, ...]:
        return tuple(self.boxes.sizes)

    @property
    def places(self) -> Sequence[Placement]:
        return self.boxes.places

    @property
    def rings(self) -> np.ndarray:
        return self.equation.rings

    @property
    def unknowns(self) -> int:
        return self.boxes.unknowns

    @property
    def default_levels(self) -> int:
        return min(DEFAULT_LEVELS, self.unknowns)

    def start(self, L0: Any) -> tuple[Array, Array]:
        given = self.boxes.lengths(L0)
        given = [None if ring else L for L, ring in zip(given, self.rings, strict=True)]
        start, status = _required(*freeze(product.pms_lengths(product.ProductTrace(self.boxes, False, "lsf"), given)))
        return start, status if L0 is None else status + (status == 0) * self.boxes.edges(start)[1]

    def finer(self, from_pms: bool) -> dict[str, Any]:
        centers = [None if place.side else place.anchor for place in self.places]
        return {"N": [2 * N for N in self.N], "center": centers} if from_pms else {}

    def other_centers(self, levels: int) -> Array:
        return np.zeros((0, len(self.N)))

    def top_kinetic(self, L: Array) -> Array:
        return (np.square(self.N) * kinetic_unit(2 * L, self.equation.stiffness)).sum()

    def upper_bounds(self, L: Array, center: Array, levels: int) -> Array:
        edges = product.Boxes.of(self.equation, self.N, center).edges(L)[0]
        return ritz.on_several_axes(self.equation, ProductGrid.of(self.equation, edges, self.N), levels)


Setting = OneAxis | SeveralAxes


def setting_of(problem: Problem, N: Any, center: Any) -> Setting:
    if isinstance(problem, SchrodingerND):
        return SeveralAxes(product.Boxes.of(EquationND.of(problem), N, center))
    return OneAxis.of(problem, N, center)


def _required(start: Array, status: Array) -> tuple[Array, Array]:
    if not traced(status) and status == Status.NO_PMS_MINIMUM:
        raise SolveError(Status.NO_PMS_MINIMUM, _NO_START)
    return start, status

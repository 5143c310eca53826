"""A problem at a given N, whose box is yet to be chosen. Lengths and centers have one entry an axis, if several."""

from typing import Any, NamedTuple, Self

import numpy as np

from lsfjax._assemble.collocation import kinetic_unit
from lsfjax._base import checks
from lsfjax._base.arrays import Array, freeze, namespace, traced
from lsfjax._base.errors import SolveError, Status, first_failure
from lsfjax._mesh.wanted import DEFAULT_LEVELS
from lsfjax._pms import Boxes, fitted_box, pms_lengths
from lsfjax._problem.operator import Operator
from lsfjax._problem.problems import Problem

from . import ritz

_NO_START = "optimize_length needs a start: pass L0."


class Setting(NamedTuple):
    boxes: Boxes

    @classmethod
    def of(cls, problem: Problem, N: Any, center: Any) -> Self:
        boxes = Boxes.of(Operator.of(problem), checks.integer("N", N, 2) if traced(N) else N, center)
        if boxes.operator.has_complex_levels:
            raise TypeError("optimize_length cannot take a complex potential. Use pms_length, or solve without N.")
        return cls(boxes)

    @property
    def operator(self) -> Operator:
        return self.boxes.operator

    @property
    def N(self) -> Any:
        return tuple(self.boxes.sizes) if self.operator.point else self.boxes.sizes[0]

    @property
    def default_levels(self) -> int:
        return min(DEFAULT_LEVELS, self.boxes.unknowns) if self.operator.point else self.boxes.unknowns

    def start(self, L0: Any) -> tuple[Array, Array]:
        """The lengths to start from, and a status. An axis that `L0` leaves open gets its PMS length."""
        boxes = self.boxes
        given = [None if ring else L for L, ring in zip(boxes.lengths(L0, "L0"), self.operator.rings, strict=True)]
        if any(L is None for L in given):
            start, status = freeze(pms_lengths(boxes, given=given))
        else:
            start, status = freeze(boxes.each(given)), 0
        if not self.operator.point:
            # A trace that is still falling when the box fills the domain is least there.
            xp, longest = namespace(start, status), freeze(boxes.longest)
            filled = (status == int(Status.NO_PMS_MINIMUM)) & (longest < np.inf)
            start, status = xp.where(filled, longest, start), xp.where(filled, 0, status)
        if not traced(status) and status == Status.NO_PMS_MINIMUM:
            raise SolveError(Status.NO_PMS_MINIMUM, _NO_START)
        return start, status if L0 is None else first_failure(status, boxes.edges(boxes.per_axis("L0", start))[1])

    def finer(self, from_pms: bool) -> dict[str, Any]:
        """The arguments with which `solve` makes the default reference."""
        if self.operator.point:
            centers = [None if place.side else place.anchor for place in self.boxes.places]
            return {"N": [2 * N for N in self.N], "center": centers} if from_pms else {}
        as_paper = from_pms and not any(self.operator.geometry.finite)
        return {"N": 3 * self.N} | ({"center": self.boxes.places[0].anchor} if as_paper else {"L": "auto"})

    def other_centers(self, levels: int) -> Array:
        """Centers about the middle of the well, with one row each. Several axes try none."""
        if self.operator.point:
            return np.zeros((0, self.operator.dims))
        edges, failed = fitted_box(self.operator, self.N, min(levels, self.N - 1), None)
        others, anchor = edges.mean() + (edges[1] - edges[0]) * np.linspace(-0.1, 0.1, 5), self.boxes.places[0].anchor
        return namespace(edges, anchor).where(failed == 0, others, freeze(anchor))[:, None]

    def top_kinetic(self, L: Array) -> Array:
        return (np.square(self.N) * kinetic_unit(2 * L, self.operator.stiffness)).sum()

    def upper_bounds(self, L: Array, center: Array, levels: int) -> Array:
        if not self.operator.point:
            return ritz.on_one_axis(self.operator, self.N, L, center, levels)
        edges = Boxes.of(self.operator, self.N, center).edges(L)[0]
        return ritz.on_several_axes(self.operator, self.boxes.axes(edges), levels)

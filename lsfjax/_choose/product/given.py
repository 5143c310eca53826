"""The paper's mesh in several dimensions, at the user's N."""

from typing import Any

from lsfjax._base import checks
from lsfjax._base.arrays import Array
from lsfjax._base.errors import first_failure, raise_if_known
from lsfjax._discrete.product.grid import ProductGrid
from lsfjax._problem.several_axes import EquationND

from .boxes import Boxes
from .pms import ProductTrace, pms_lengths


def given_grid(equation: EquationND, N: Any, L: Any, center: Any, max_N: Any) -> tuple[ProductGrid, Array]:
    """And a status. An axis that is given neither a length nor a center fills a finite domain, and else gets PMS's."""
    boxes, status = Boxes.of(equation, N, center, max_N), 0
    if isinstance(L, str):
        if checks.choice("L, if not a number,", L, ["pms", "modified", "auto"]) == "auto":
            raise ValueError(
                "L='auto' takes one coordinate only. For several axes, use 'pms' or numbers, or leave out N."
            )
        lengths = [None] * equation.dims
    else:
        parts = zip(
            boxes.lengths(L),
            checks.per_axis("center", center, equation.dims),
            boxes.places,
            equation.geometry,
            strict=True,
        )
        lengths = [
            place.longest if one is None and at is None and all(axis.finite) else one for one, at, place, axis in parts
        ]
    if any(one is None for one in lengths):
        lengths, status = pms_lengths(ProductTrace(boxes, isinstance(L, str) and L == "modified", "lsf"), lengths)
        raise_if_known(status)
    edges, failed = boxes.edges(lengths)
    return ProductGrid.of(equation, edges, boxes.sizes), first_failure(status, failed)

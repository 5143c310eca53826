"""The states of a solution: their values, their integrals and their picture."""

from typing import Any

from lsfjax._assemble import Product, Tensor
from lsfjax._eigen import Eigenpairs

from .interface import States, rows_of
from .line import LineStates
from .product import ProductStates

__all__ = ["LineStates", "States", "rows_of", "states_on"]


def states_on(pencil: Any, pairs: Eigenpairs, first: int = 0) -> States:
    """Integrals over one axis are adaptive in a way that those over several cannot be, so each has its subclass."""
    return (ProductStates if isinstance(pencil, Tensor | Product) else LineStates)(pencil, pairs, first)

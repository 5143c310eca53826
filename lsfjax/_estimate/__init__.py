"""The errors of levels and of their derivatives. docs/method.md states the formulas.

A level's error has three parts. The mesh's part comes from the state's residual in a richer basis, the walls' part
from the state's slope there, and the rest is rounding. The residual of a change of the operator gives the errors of
the derivatives. A missed state counts with the part that would find it.

Each kind of pencil has one module that measures its residuals. On one axis, `collocation` and `galerkin` each define
`real_levels`, `complex_levels` and `derivative_errors`. On several axes, `tensor` and `product_derivatives` define
the last, and `_mesh/several_axes.py` calls the rest of `tensor` and of `product` directly.
"""

from typing import Any

from lsfjax._assemble import Collocation, Galerkin, Product, Tensor

from . import collocation, galerkin, product_derivatives, tensor

__all__ = ["residuals_of"]


def residuals_of(pencil: Any) -> Any:
    """The module for this pencil."""
    return {Collocation: collocation, Galerkin: galerkin, Tensor: tensor, Product: product_derivatives}[type(pencil)]

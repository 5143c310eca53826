"""From an operator and its axes to the pencil of matrices in A v = E M v.

This is the one place that chooses among the four kinds of pencil:

- `Collocation` is the paper's dense matrix, on one axis of little sinc functions.
- `Galerkin` is the weak form on one axis of elements, which is a chain of small blocks.
- `Tensor` is collocation on several axes, which is applied axis by axis and is a matrix only if it is tiny.
- `Product` is the weak form on several axes of any kinds, which is applied in the same way.
"""

from typing import Any

from lsfjax._axes import Axis, Elements, EvenAxis, ProductAxis, Sines
from lsfjax._base.arrays import freeze, under_grad_alone
from lsfjax._base.shapes import Levels
from lsfjax._eigen import Eigenpairs
from lsfjax._problem.channels import Symmetry
from lsfjax._problem.operator import Operator
from lsfjax._programs import differentiated_on_host

from . import collocation, galerkin, product, tensor
from .collocation import Collocation
from .frame import Features
from .galerkin import Galerkin
from .interface import Assembled, LinePencil
from .product import Product
from .tensor import Tensor

__all__ = [
    "Assembled",
    "Collocation",
    "Features",
    "Galerkin",
    "LinePencil",
    "Product",
    "Tensor",
    "assemble",
    "refuse_unless_symmetric",
]


def assemble(
    operator: Operator,
    axes: tuple[Axis, ...],
    levels: int,
    symmetry: Symmetry,
    *,
    searched: bool = False,
    features: Features | None = None,
) -> Assembled:
    """The pencil for the lowest `levels`. A Hermitian operator gives a complex symmetric one for its resonances.

    On a mesh that was `searched`, the pencil need not be the paper's matrix, and may be corrected to converge faster.
    """
    if symmetry.has_complex_levels:
        refuse_unless_symmetric(operator, "A complex potential")
    several = tuple(axis for axis in axes if isinstance(axis, ProductAxis))
    if operator.point and (features is not None or operator.beyond_uniform):
        return product.assemble(operator, several, levels, features or Features())
    if not under_grad_alone(operator, axes):
        return _assembled(operator, axes, levels, symmetry, searched)
    known, settings = (
        _assembled(freeze(operator), freeze(axes), levels, symmetry, searched),
        (levels, symmetry, searched),
    )

    def with_derivatives(pairs: Eigenpairs) -> tuple[Any, Levels]:
        found = known.with_derivatives(pairs)
        return differentiated_on_host(
            _with_derivatives, operator, axes, pairs, values=lambda *_, **__: found, settings=settings
        )

    return known._replace(with_derivatives=with_derivatives)


def _with_derivatives(
    operator: Operator, axes: tuple[Axis, ...], pairs: Eigenpairs, *, settings: tuple
) -> tuple[Any, Levels]:
    return _assembled(operator, axes, *settings).with_derivatives(pairs)


def _assembled(
    operator: Operator, axes: tuple[Axis, ...], levels: int, symmetry: Symmetry, searched: bool
) -> Assembled:
    match axes:
        case (Elements() as axis,):
            return galerkin.assemble(operator, axis, symmetry)
        case (Sines() as axis,):
            return collocation.assemble(operator, axis, levels, symmetry)
    even = tuple(axis for axis in axes if isinstance(axis, EvenAxis))
    if len(even) == len(axes) > 1:
        return tensor.assemble(operator, even, levels, wall_terms=searched)
    raise TypeError(f"No pencil takes the axes {[type(axis).__name__ for axis in axes]}.")


def refuse_unless_symmetric(operator: Operator, what: str) -> None:
    """Complex levels need matrices that equal their transposes."""
    if operator.geometry.bloch_k is not None:
        raise ValueError(
            f'{what} cannot take a Bloch boundary. For the edges of the bands, use "periodic" and "antiperiodic".'
        )
    if operator.couples_slopes or operator.has_shifts:
        raise ValueError(f"{what} cannot take {operator.beyond_uniform}. Only `solve` does, for a Hermitian potential.")
    if operator.channels and operator.functions["potential"].is_complex and not operator.has_complex_levels:
        raise ValueError(
            f"{what} cannot take complex couplings between channels in a Hermitian matrix: it must be symmetric."
        )

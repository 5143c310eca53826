"""The eigen kernel. It knows matrices only."""

from .derivatives import Pencil, differentiable_values, differentiable_vectors
from .generalized import Floor, diagonalize_pair, lowest_of_pair
from .symmetric import lowest

__all__ = [
    "Floor",
    "Pencil",
    "diagonalize_pair",
    "differentiable_values",
    "differentiable_vectors",
    "lowest",
    "lowest_of_pair",
]

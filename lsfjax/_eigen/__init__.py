"""The eigen kernel. It knows matrices only."""

from .chain import INNER, MOST_UNKNOWNS, NEEDS_KERNELS, Chain, count_below, most_unknowns, refuse_too_many
from .derivatives import Eigenpairs, Pencil, differentiable_values, differentiable_vectors
from .generalized import Floor
from .resolvent import TIE, dense_resolvent
from .symmetric import lowest

__all__ = [
    "INNER",
    "MOST_UNKNOWNS",
    "NEEDS_KERNELS",
    "TIE",
    "Chain",
    "Eigenpairs",
    "Floor",
    "Pencil",
    "count_below",
    "dense_resolvent",
    "differentiable_values",
    "differentiable_vectors",
    "lowest",
    "most_unknowns",
    "refuse_too_many",
]

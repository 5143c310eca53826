"""The eigen kernels. They know matrices only."""

from .blocks import Blocks
from .chain import INNER, MOST_UNKNOWNS, Chain, most_elements, refuse_too_many
from .complex_levels import MOST_DENSE, Followed, all_eigenpairs, eigenvalues_in, followed
from .derivatives import Eigenpairs, Pencil, differentiable_values, differentiable_vectors
from .generalized import Shift
from .iterative import Block, iterative_resolvent, lowest_iteratively
from .resolvent import dense_resolvent
from .symmetric import lowest

__all__ = [
    "INNER",
    "MOST_DENSE",
    "MOST_UNKNOWNS",
    "Block",
    "Blocks",
    "Chain",
    "Eigenpairs",
    "Followed",
    "Pencil",
    "Shift",
    "all_eigenpairs",
    "dense_resolvent",
    "differentiable_values",
    "differentiable_vectors",
    "eigenvalues_in",
    "followed",
    "iterative_resolvent",
    "lowest",
    "lowest_iteratively",
    "most_elements",
    "refuse_too_many",
]

"""The eigen kernels. They know matrices only."""

from .chain import INNER, MOST_UNKNOWNS, NEEDS_KERNELS, Chain, most_unknowns, refuse_too_many
from .coupled_chain import CoupledChain, most_elements
from .derivatives import Eigenpairs, Pencil, differentiable_values, differentiable_vectors
from .generalized import Floor
from .iterative import Block, iterative_resolvent, lowest_iteratively
from .resolvent import dense_resolvent
from .symmetric import lowest

__all__ = [
    "INNER",
    "MOST_UNKNOWNS",
    "NEEDS_KERNELS",
    "Block",
    "Chain",
    "CoupledChain",
    "Eigenpairs",
    "Floor",
    "Pencil",
    "dense_resolvent",
    "differentiable_values",
    "differentiable_vectors",
    "iterative_resolvent",
    "lowest",
    "lowest_iteratively",
    "most_elements",
    "most_unknowns",
    "refuse_too_many",
]

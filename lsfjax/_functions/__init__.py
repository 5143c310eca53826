"""The paper's tools that return a function of x: `interpolate`, `solve_bvp` and `taylor`."""

from .bvp import solve_bvp
from .expansion import Expansion, interpolate
from .taylor import taylor

__all__ = ["Expansion", "interpolate", "solve_bvp", "taylor"]

"""From a problem and a mesh to levels, their errors and their states. Everything here can be traced."""

from .._equation import Equation
from .._mesh import Mesh
from .elements import solve_elements
from .solution import Solution
from .uniform import solve_uniform

__all__ = ["Solution", "solve_on"]


def solve_on(equation: Equation, mesh: Mesh, levels: int) -> Solution:
    """The lowest `levels` and, where the mesh has room, one more, which sets the scale of the tolerance."""
    solver = solve_uniform if mesh.kind == "uniform" else solve_elements
    return solver(equation, mesh, min(levels + 1, mesh._size - 1))

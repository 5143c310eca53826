"""A mesh, and the levels on it: assemble the pencil, find its eigenpairs and estimate their errors."""

from .grid import Grid
from .solution import Solution
from .solve import count_below, derivative_errors, solve_on, with_derivatives

__all__ = ["Grid", "Solution", "count_below", "derivative_errors", "solve_on", "with_derivatives"]

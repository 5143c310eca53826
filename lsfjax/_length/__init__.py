"""`optimize_length`: the box that minimizes an objective."""

from .optimize import OptimizedLength, optimize_length

__all__ = ["OptimizedLength", "optimize_length"]

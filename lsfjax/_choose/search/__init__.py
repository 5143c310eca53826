"""The search for a mesh that meets a tolerance. It runs on known values, never under `jit`."""

from .driver import search, search_mesh
from .limits import refuse_too_high
from .refine import AMPLE, LARGEST_UNIFORM

__all__ = ["AMPLE", "LARGEST_UNIFORM", "refuse_too_high", "search", "search_mesh"]

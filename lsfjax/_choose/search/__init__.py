"""The search for a mesh that meets a tolerance. It runs on known values, never under `jit`."""

from .driver import search, search_mesh
from .limits import refuse_too_high
from .refine import AMPLE

__all__ = ["AMPLE", "refuse_too_high", "search", "search_mesh"]

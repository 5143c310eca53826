"""The search for a mesh that meets a tolerance. It runs on known values, never under `jit`."""

from .driver import search, search_mesh

__all__ = ["search", "search_mesh"]

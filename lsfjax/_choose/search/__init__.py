"""The search for a mesh that meets a tolerance. It runs on known values, never under `jit`."""

from .driver import search

__all__ = ["search"]

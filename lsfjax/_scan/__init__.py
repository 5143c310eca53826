"""`scan`: the levels of a whole family of problems."""

from .driver import Scan, scan

__all__ = ["Scan", "scan"]

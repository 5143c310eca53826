"""`taylor`: Taylor polynomials, by arithmetic on power series."""

from .polynomial import taylor

__all__ = ["taylor"]

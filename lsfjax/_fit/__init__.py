"""`fit`: a family's parameters from observed levels."""

from .driver import Fit, fit

__all__ = ["Fit", "fit"]

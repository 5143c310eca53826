"""The box that suits the wanted levels at a given N."""

from .driver import fitted_box

__all__ = ["fitted_box"]

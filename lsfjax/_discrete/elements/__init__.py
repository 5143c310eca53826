"""Polynomial elements, for all that the uniform mesh cannot take."""

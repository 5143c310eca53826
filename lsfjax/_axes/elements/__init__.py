"""Polynomial elements: their functions, their rules of quadrature, and the path that they lie on."""

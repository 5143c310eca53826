"""Choosing a mesh: the PMS length, a box fitted to the wanted levels, or a search to a tolerance."""

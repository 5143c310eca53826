"""Choose a product mesh: from the user's N, by PMS, or by a search to a tolerance."""

from .search import search, search_mesh

__all__ = ["search", "search_mesh"]

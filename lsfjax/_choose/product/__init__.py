"""Choose a product mesh: from the user's N, by PMS, or by a search to a tolerance."""

from .boxes import Boxes
from .given import given_grid
from .pms import ProductTrace, pms_lengths
from .search import search, search_mesh

__all__ = ["Boxes", "ProductTrace", "given_grid", "pms_lengths", "search", "search_mesh"]

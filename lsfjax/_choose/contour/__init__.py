"""The searches for complex levels. They run on known values, never under `jit`.

Nothing counts complex levels as Sturm's theorem counts real ones. So coarse contours first scout a region of the
plane of energies, a second contour confirms what they found, and a last one is made for just those levels.
"""

from .complex_levels import search, search_mesh
from .resonances import Region, search_resonances

__all__ = ["Region", "search", "search_mesh", "search_resonances"]

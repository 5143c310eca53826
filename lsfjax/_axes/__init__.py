"""The bases along one coordinate: little sinc functions, plane waves, and elements on a real or a complex path.

A new kind of axis takes these steps:

1. Subclass `Axis`. If its points are evenly spaced, subclass `EvenAxis`, and `Tensor` will take it as one of several.
2. Have `assemble` choose a pencil for it. A new pencil on one axis implements `LinePencil`, which is all that the
   states need, and gets a module in `_estimate` for its residuals.
3. Build it where meshes are chosen: in `_pms/boxes.py` for a given N, or in `_adapt` for a search.
"""

from .elements.axis import Elements
from .even import EvenAxis, Sines, Waves, even_axis
from .interface import Axis

__all__ = ["Axis", "Elements", "EvenAxis", "Sines", "Waves", "even_axis"]

"""The bases along one coordinate: little sinc functions, plane waves, and elements on a real or a complex path.

A new kind of axis takes these steps:

1. Subclass `Axis`, whose `edges` hold two finite walls. To be one of several, subclass `ProductAxis`: the weak form of
   several axes then takes it as it is. The paper's tools take only an `EvenAxis`, which `even_axis` chooses.
2. Have `assemble` choose a pencil for it. A new pencil on one axis implements `LinePencil`, which is all that bound
   states need. Resonances also need the parts of a `Galerkin`.
3. Give a new pencil a module in `_estimate`, listed in `residuals_of`, and a size in `_mesh/costs.py` for scans.
4. Build the axis where meshes are chosen: in `_pms/boxes.py` for a given N, or in `_adapt` for a search.
"""

from .elements.axis import Elements
from .elements.hp import HpElements
from .even import EvenAxis, Sines, Waves, even_axis
from .interface import Axis, ProductAxis

__all__ = ["Axis", "Elements", "EvenAxis", "HpElements", "ProductAxis", "Sines", "Waves", "even_axis"]

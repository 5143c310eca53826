"""The bases along one coordinate: little sinc functions, plane waves, and elements on a real or a complex path.

A new kind of axis is a subclass of `Axis`. `_assemble` then needs to know which pencil integrates it.
"""

from .elements.axis import Elements
from .even import EvenAxis, Sines, Waves, even_axis
from .interface import Axis

__all__ = ["Axis", "Elements", "EvenAxis", "Sines", "Waves", "even_axis"]

"""A user's function of one point, evaluated on many."""

from . import switches
from .opaque import Opaque, rewrite_error
from .pointwise import Pointwise, Traced, checked, explained, is_complex, pointwise
from .program import directional

__all__ = [
    "Opaque",
    "Pointwise",
    "Traced",
    "checked",
    "directional",
    "explained",
    "is_complex",
    "pointwise",
    "rewrite_error",
    "switches",
]

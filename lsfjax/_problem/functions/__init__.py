"""A user's function of one point, evaluated on many."""

from lsfjax._programs.listing import directional

from . import switches
from .kinds import Kinds, refuse_other_arguments
from .opaque import Opaque, rewrite_error
from .pointwise import Pointwise, Traced, checked, explained, pointwise

__all__ = [
    "Kinds",
    "Opaque",
    "Pointwise",
    "Traced",
    "checked",
    "directional",
    "explained",
    "pointwise",
    "refuse_other_arguments",
    "rewrite_error",
    "switches",
]

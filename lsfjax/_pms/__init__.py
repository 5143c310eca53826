"""The paper's mesh at a given N, in a box that the principle of minimal sensitivity (PMS) chooses."""

from .boxes import Boxes
from .fitted_box import fitted_box
from .given import given_grid, pms_lengths
from .placement import Placement
from .trace import Trace

__all__ = ["Boxes", "Placement", "Trace", "fitted_box", "given_grid", "pms_lengths"]

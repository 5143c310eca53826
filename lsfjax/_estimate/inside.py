"""What the residuals of the states on one axis show. Every array has the level as its last axis."""

from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import Array
from lsfjax._base.shapes import ByPart, Errors, Levels
from lsfjax._eigen import Eigenpairs

SAFETY = 3
"""The factor on an error that is known to leading order."""


class RealLevels(NamedTuple):
    pairs: Eigenpairs  # in the pencil's units
    energies: Levels
    span: Array  # from the problem's lowest energy, or about, to the highest one here
    mesh: ByPart  # the errors, with one row for each part of the mesh that can be refined alone
    rounding: Errors  # the error that no refinement removes
    flux: ByPart  # p y'^2, with one row a wall
    probability: ByPart  # with one row for each part of space
    is_padding: Array = np.False_  # whether a level only fills the arrays of a traced N


class ComplexLevels(NamedTuple):
    """The states are normalized with nothing conjugated, so each error includes the level's condition number."""

    mesh: ByPart
    rounding: Array  # beyond the eigensolver's own
    kinetic: Array  # the kinetic energy on the real axis
    magnitude: ByPart  # of the terms of the energy, with one row for each part of the mesh
    norm: Array = 0.0  # of a dense pencil, in its own units

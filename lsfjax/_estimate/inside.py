"""What the residuals of the states on one axis show. Every array has the level as its last axis."""

from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import Array
from lsfjax._eigen import Eigenpairs

SAFETY = 3
"""The factor on an error that is known to leading order."""


class RealLevels(NamedTuple):
    pairs: Eigenpairs  # in the pencil's units
    energies: Array
    span: Array  # from the problem's lowest energy, or about, to the highest one here
    mesh: Array  # the errors, with one row for each part of the mesh that can be refined alone
    rounding: Array  # the error that no refinement removes
    flux: Array  # p y'^2, with one row a wall
    probability: Array  # with one row for each part of space
    is_padding: Array = np.False_  # whether a level only fills the arrays of a traced N


class ComplexLevels(NamedTuple):
    """The states are normalized with nothing conjugated, so each error includes the level's condition number."""

    mesh: Array
    rounding: Array  # beyond the eigensolver's own
    kinetic: Array  # the kinetic energy on the real axis
    magnitude: Array  # of the terms of the energy, with one row for each part of the mesh
    norm: Array = 0.0  # of a dense pencil, in its own units

"""The types of the arrays that pass between the solver's pieces. Each names its kind of number and its axes.

At run time such an array may belong to NumPy or to JAX. The code uses only what the two share, so a checker is told
that it is NumPy's. Inside a piece, `Array` stands for any array or number.
"""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

Edges = Annotated[NDArray[np.float64], "edge"]
Points = Annotated[NDArray[np.float64], "..."]
"""Places of any shape. On several axes, the coordinates lie along a last axis."""
Samples = Annotated[NDArray[np.inexact], "..."]
"""A function at some `Points`. With channels, a matrix adds two last axes."""

Levels = Annotated[NDArray[np.inexact], "level"]
Vectors = Annotated[NDArray[np.inexact], "unknown level"]
Wavefunctions = Annotated[NDArray[np.inexact], "point channel level"]
Matrix = Annotated[NDArray[np.inexact], "level level"]

Errors = Annotated[NDArray[np.float64], "level"]
ByPart = Annotated[NDArray[np.float64], "part level"]
"""A part is an element, one of several axes, or a wall."""
Flags = Annotated[NDArray[np.bool_], "level"]

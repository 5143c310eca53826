"""A table of r and a dipole moment as a function."""

from typing import Any, NamedTuple

import jax
import numpy as np

from lsfjax._base import checks
from lsfjax._base.arrays import Array, freeze
from lsfjax._problem.tabulated import HIGHEST_DEGREE, tabulated

from . import _units
from ._pieces import other_degree, sorted_table


class Dipole:
    """A dipole or transition moment in debye, as a function of r in angstrom.

    It is a spline inside the table, and holds the table's end values outside it.

    Args:
        r, moment: The table, in any order.
        units: Its units of length and of the moment, such as ("angstrom", "debye") or ("bohr", "au").
        degree: Of the spline. A table with too few points for it gets the one polynomial through them.

    Attributes:
        r, moment: The table, sorted, in angstrom and debye.
    """

    def __init__(self, r: Any, moment: Any, units: Any, *, degree: int = 5) -> None:
        self.r, self.moment, _ = sorted_table(r, moment, units, _units.DIPOLE, least=2)
        self.degree = checks.integer("degree", degree, 1, HIGHEST_DEGREE)
        self._spline = tabulated(self.r, self.moment, self.degree)
        in_use = min(self.degree, len(self.r) - 1)
        self._other = tabulated(self.r, self.moment, other_degree(in_use, len(self.r), HIGHEST_DEGREE))

    def __call__(self, r: Array) -> jax.Array:
        return self._spline(r)

    def __repr__(self) -> str:
        return f"Dipole({len(self.r)} points from {self.r[0]:.4g} to {self.r[-1]:.4g} angstrom, degree {self.degree})"


class Doubts(NamedTuple):
    """What a dipole might just as well be, less what it is taken to be."""

    inside: np.ndarray  # the table, by a spline of another degree
    outside: np.ndarray  # by a straight line


def doubts(dipole: Dipole, r: np.ndarray) -> Doubts:
    slopes, beyond = np.diff(dipole.moment) / np.diff(dipole.r), r - np.clip(r, dipole.r[0], dipole.r[-1])
    return Doubts(freeze(dipole._other(r)) - freeze(dipole(r)), beyond * np.where(beyond < 0, slopes[0], slopes[-1]))

"""What the user's formulas tell beyond their values: their branches, their tables and their failures."""

import dataclasses
from typing import Self

import numpy as np

from lsfjax._base.arrays import Array, namespace
from lsfjax._problem.functions import Opaque, Traced

from .parts import Parts


class Formulas(Parts):
    """Each method gathers what the single functions say."""

    @property
    def formulas(self) -> dict[str, Traced]:
        """The functions that JAX can trace."""
        return {name: f for name, f in self.functions.items() if isinstance(f, Traced)}

    def unguarded(self) -> Self:
        """The operator with its formulas as they are written, which are much quicker to trace."""
        functions = {name: dataclasses.replace(f, guarded=False) for name, f in self.formulas.items()}
        return dataclasses.replace(self, functions=self.functions | functions)

    @property
    def switching(self) -> list[Traced]:
        """The functions whose formulas have several branches."""
        return [f for f in self.functions.values() if isinstance(f, Traced) and f.has_switches]

    def indicators(self, x: Array) -> Array:
        """Values along a last axis, of which one changes sign wherever a formula changes its branch."""
        rows = [function.indicators(x) for function in self.switching]
        return namespace(rows).concatenate(rows, axis=-1)

    @property
    def has_tables(self) -> bool:
        return any(function.has_tables for function in self.switching)

    def joints(self, x: np.ndarray) -> np.ndarray:
        """The joints of any tables in the formulas, between these rising points."""
        found = [function.joints(x) for function in self.switching if function.has_tables]
        return np.unique(np.concatenate(found))

    def switch_places(self, x: np.ndarray) -> np.ndarray:
        """The places at which a formula changes its branch, within any row of rising points."""
        return np.unique(np.concatenate([np.empty(0), *(function.switch_places(x) for function in self.switching)]))

    def overflows(self, x: float) -> int:
        return sum(function.overflows(x) for function in self.functions.values())

    @property
    def complaint(self) -> str:
        """The last error that a function raised, if any."""
        return " ".join(f.complaint for f in self.functions.values() if isinstance(f, Opaque) and f.complaint)

    @property
    def has_slopes(self) -> bool:
        return all(function.has_slope for function in self.functions.values())

    @property
    def reverse_only(self) -> bool:
        return any(function.reverse_only for function in self.functions.values())

"""The points of a table, sorted and in the package's units."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from lsfjax._base.errors import warn

from . import _units
from ._outliers import outliers
from ._roughness import differences, scatter
from ._splines import last_places

_MOST_NAMED = 5  # outliers


class Points(NamedTuple):
    r: np.ndarray
    values: np.ndarray
    noise: np.ndarray  # the standard deviation of each value, from its last digit or from the table's scatter
    last_place: float  # of a typical value
    order: np.ndarray  # in which the given rows were taken
    given_r: np.ndarray
    quantity: _units.Quantity

    @classmethod
    def of(cls, r: Any, values: Any, units: Any, quantity: _units.Quantity, least: int) -> Self:
        length, unit = _units.unit_names(units, quantity)
        r, values = np.asarray(r, float), np.asarray(values, float)
        if r.ndim != 1 or r.shape != values.shape or not np.isfinite(r + values).all():
            raise ValueError(
                f"r and the {quantity.name} must be finite rows of one length, got shapes {r.shape} and {values.shape}."
            )
        if len(r) < least:
            raise ValueError(f"a table needs at least {least} points, got {len(r)}. Add more, or check its columns.")
        order = np.argsort(r)
        if r.min() <= 0 or np.any(np.diff(r[order]) == 0):
            raise ValueError("r must be positive, with no value twice.")
        r, values, size = r[order], values[order], quantity.sizes[unit]
        places = last_places(values)
        # Round numbers may be exact, and then they lie on a smooth curve.
        rounding = np.minimum(places / 12**0.5, np.abs(differences(r, values - values.min())).max(initial=0.0))
        noise = np.maximum(rounding, scatter(r, values - values.min()))
        return cls(
            r * _units.LENGTHS[length], values * size, noise * size, np.median(places) * size, order, r, quantity
        )

    def warn_of_outliers(self, scale: float, source: "Source | None") -> None:
        """`scale` is the size of the table's features."""
        found = outliers(
            self.r, self.values - self.values.min(), scale, self.last_place, next(iter(self.quantity.sizes))
        )
        for count, (rows, text) in enumerate(found[:_MOST_NAMED], 1):
            places = self.given_r[list(rows)]
            digits = 6 if len({f"{r:.6g}" for r in places}) == len(rows) else 12
            text = text.format(*(f"r = {r:.{digits}g}" for r in places))
            if count == _MOST_NAMED < len(found):
                text += f" There are {len(found) - count} more such places."
            if source is None:
                warn(text[0].upper() + text[1:])
            else:
                lines = " and ".join(f"line {source.lines[self.order[row]]}" for row in rows)
                warn(f"{', '.join(filter(None, [source.path, lines]))}: {text}")


class Source(NamedTuple):
    """Where the rows of a table came from."""

    path: str
    lines: Sequence[int]

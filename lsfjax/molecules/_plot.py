"""The figures that the command saves."""

from typing import TYPE_CHECKING, Any

import numpy as np

from lsfjax._base.errors import import_extra
from lsfjax._plot import Picture

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _new_axes() -> "Axes":
    """Axes that need no display, for a picture that goes to a file."""
    return import_extra("matplotlib.figure").Figure(layout="constrained").subplots()


def plot_levels(picture: Picture, zero: float) -> Any:
    """The figure of a molecule's levels, which were solved with `zero` taken off the energy."""
    ax = picture.draw(_new_axes(), zero)
    ax.set(xlabel="r / Å", ylabel="energy / cm$^{-1}$")
    return ax.figure


def plot_factors(factors: np.ndarray) -> Any:
    ax = _new_axes()
    if factors.size:
        ax.figure.colorbar(ax.imshow(factors, origin="lower", vmin=0, cmap="magma_r"), label="Franck-Condon factor")
    ax.set(xlabel="lower v", ylabel="upper v")
    return ax.figure

"""The figures that the command saves."""

from typing import TYPE_CHECKING

import numpy as np

from lsfjax._base.errors import import_extra
from lsfjax._plot import LevelDiagram
from lsfjax._spectrum import picture_of

from ._curve import Curve
from ._diatomic import kinetic_constant
from ._levels import Levels, rungs_of, shift_of
from ._transitions import Lines

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DPI = 150
_DECADES = 8  # of A, below the strongest line


def _new_axes() -> "Axes":
    """Axes that need no display, for a picture that goes to a file."""
    return import_extra("matplotlib.figure").Figure(layout="constrained").subplots()


def _save(path: str, ax: "Axes") -> None:
    ax.figure.savefig(path, dpi=_DPI)  # type: ignore[union-attr]


def save_levels(path: str, curve: Curve, mass: float, found: Levels, J: int) -> None:
    """Those of one J, and the table's points. Quasibound levels are dotted."""
    rungs, mine = [rung for rung in rungs_of(found) if rung.J == J], found.J == J
    picture = picture_of(rungs[-1].spectrum if len(rungs[-1].v) else rungs[0].spectrum)
    assert isinstance(picture, LevelDiagram)
    states = np.concatenate([rung.wavefunctions(picture.x) for rung in rungs])[:, None]
    energies, bound = found.energies[mine] - shift_of(found), found.energies[mine] < found.asymptote
    picture = picture._replace(states=np.nan_to_num(states), energies=energies, bound=bound, absorption=None)
    ax = picture.draw(_new_axes(), shift_of(found))
    V = curve.V - curve.asymptote + found.asymptote + kinetic_constant(mass) * J * (J + 1) / curve.r**2
    ax.plot(curve.r, V, "k.", markersize=3, scalex=False, scaley=False)
    ax.plot(ax.get_xlim(), [found.asymptote] * 2, "--", color="0.5", linewidth=0.8)
    ax.set(xlabel="r / Å", ylabel="energy / cm$^{-1}$")
    _save(path, ax)


def save_factors(path: str, factors: np.ndarray) -> None:
    ax = _new_axes()
    if factors.size:
        ax.figure.colorbar(ax.imshow(factors, origin="lower", vmin=0, cmap="magma_r"), label="Franck-Condon factor")
    ax.locator_params(integer=True, min_n_ticks=1)
    ax.set(xlabel="lower v", ylabel="upper v")
    _save(path, ax)


def save_lines(path: str, found: Lines) -> None:
    ax = _new_axes()
    if np.any(found.A > 0):
        floor = max(found.A.max() / 10**_DECADES, found.A[found.A > 0].min() / 3)
        for step, name, color in ((-1, "P", "C0"), (1, "R", "C3")):
            shown = (found.upper_J - found.lower_J == step) & (floor < found.A)
            ax.vlines(found.wavenumbers[shown], floor, found.A[shown], color=color, linewidth=0.8, label=name)
        ax.set(yscale="log", ylim=(floor, 3 * found.A.max()))
        ax.legend(loc="upper right", ncols=2)
    ax.set(xlabel="wavenumber / cm$^{-1}$", ylabel="Einstein A / s$^{-1}$")
    _save(path, ax)

"""Pictures of spectra. Matplotlib loads on first use."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.interpolate import Akima1DInterpolator

from ._backend import freeze
from ._errors import import_extra, raise_if_known
from ._spectrum import Spectrum

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_spectrum(spectrum: Spectrum, ax: "Axes | None", zero: float = 0.0) -> "Axes":
    """The potential, with each state drawn at its energy."""
    if np.ndim(spectrum.status):
        raise ValueError("plot draws one spectrum: pick it with jax.tree.map(lambda a: a[i], batch).")
    raise_if_known(spectrum.status)
    if ax is None:
        ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    spectrum = freeze(spectrum)
    energies, (points, potential) = np.asarray(spectrum.energies), spectrum._matrices.curve()
    energies, potential = energies + zero, potential + zero
    ax.plot(*_smoothed(points, potential, spectrum.mesh.kind), color="black", linewidth=1.2)
    ax.set(xlabel="x", ylabel="energy")
    if not len(energies):
        return ax

    x = np.linspace(*_extent(spectrum, points), 1500)
    span = np.ptp(energies) or max(energies[0] - potential.min(), abs(energies[0])) or 1.0
    height = 0.45 * span / (1 + int(np.sum(np.diff(energies) > 0.1 * span / len(energies))))
    for energy, state, bound in zip(energies, np.asarray(spectrum.wavefunctions(x)), spectrum.bound, strict=True):
        curve = energy + height * state / (np.abs(state).max() or 1.0)
        (line,) = ax.plot(x, curve, linewidth=1, linestyle="-" if bound else ":")
        ax.fill_between(x, energy, curve, color=line.get_color(), alpha=0.2, linewidth=0)
    bottom = min(max(potential.min(), energies[0] - span / 2), energies[0] - height)
    ax.set(xlim=(x[0], x[-1]), ylim=(bottom - 0.05 * span, energies[-1] + height + 0.1 * span))
    return ax


def _smoothed(points: np.ndarray, potential: np.ndarray, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """A uniform mesh has too few points to draw with straight lines. Akima's curve does not ring at a jump."""
    points, first = np.unique(points, return_index=True)
    if kind != "uniform" or len(points) < 3:
        return points, potential[first]
    x = np.linspace(points[0], points[-1], 8 * len(points))
    return x, Akima1DInterpolator(points, potential[first], method="makima")(x)


def _extent(spectrum: Spectrum, points: np.ndarray) -> tuple[float, float]:
    """Where the bound states can be seen, which may be a tiny part of the box."""
    size = np.abs(spectrum.wavefunctions(points))[spectrum.bound if spectrum.bound.any() else slice(None)]
    visible = points[(size >= 0.005 * size.max(axis=1, keepdims=True)).any(axis=0)]
    margin, edges = 0.1 * np.ptp(visible) or spectrum.mesh.h, spectrum.mesh.edges
    return max(visible[0] - margin, edges[0]), min(visible[-1] + margin, edges[-1])


def _new_axes() -> "Axes":
    """Axes that need no display, for a picture that goes to a file."""
    return import_extra("matplotlib.figure", "plot").Figure(layout="constrained").subplots()


def plot_levels(spectrum: Spectrum, zero: float) -> Any:
    """The figure of a molecule's levels, which were solved with `zero` taken off the energy."""
    ax = plot_spectrum(spectrum, _new_axes(), zero)
    ax.set(xlabel="r / Å", ylabel="energy / cm$^{-1}$")
    return ax.figure


def plot_factors(factors: np.ndarray) -> Any:
    ax = _new_axes()
    if factors.size:
        ax.figure.colorbar(ax.imshow(factors, origin="lower", vmin=0, cmap="magma_r"), label="Franck-Condon factor")
    ax.set(xlabel="lower v", ylabel="upper v")
    return ax.figure

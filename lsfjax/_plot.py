"""Pictures of levels and states, from plain arrays. Matplotlib loads on first use."""

from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from lsfjax._base.errors import import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_IN_A_LEGEND = 6
_ROUNDING = 1e-10  # of the span of a complex potential's levels: a smaller imaginary part gets no label
_LABEL = {"va": "bottom", "fontsize": "x-small", "bbox": {"color": "white", "alpha": 0.7, "pad": 0}}
_MAPS_A_ROW, _MAP_INCHES = 5, 2.3


class Picture(Protocol):
    def draw(self, ax: Any, zero: float = 0.0) -> Any:
        """Draw on `ax`, or in a new figure, with `zero` added to every energy."""


class LevelDiagram(NamedTuple):
    """A potential, with each state drawn at its energy. A complex state shows its real part within its size."""

    points: np.ndarray
    potential: np.ndarray  # at `points`, with a column for each channel if there are any
    x: np.ndarray
    states: np.ndarray  # with the axes (level, channel, x)
    energies: np.ndarray
    bound: np.ndarray
    absorption: np.ndarray | None = None  # the potential's imaginary part, at `points`

    def draw(self, ax: "Axes | None", zero: float = 0.0) -> "Axes":
        if ax is None:
            ax = import_extra("matplotlib.pyplot").subplots(layout="constrained")[1]
        x, energies, potential = self.x, self.energies.real + zero, self.potential + zero
        coupled = potential.ndim > 1
        if coupled:
            for channel, curve in enumerate(potential.T):
                ax.plot(self.points, curve, color=f"C{channel}", linewidth=2, label=f"channel {channel}")
            if potential.shape[1] <= _MOST_IN_A_LEGEND:
                ax.legend(loc="upper right", fontsize="small")
        else:
            ax.plot(self.points, potential, color="black", linewidth=1.2)
        if self.absorption is not None:
            ax.lines[-1].set_label("Re V")
            ax.plot(self.points, self.absorption, "--", color="0.4", linewidth=1.2)[0].set_label("Im V")
            ax.legend(loc="upper center", ncols=2, fontsize="small")
        ax.set(xlabel="x", ylabel="energy")
        if not len(energies):
            return ax

        span = np.ptp(energies) or max(energies[0] - potential.min(), abs(energies[0])) or 1.0
        distinct = 1 + int(np.sum(np.diff(energies) > 0.1 * span / len(energies)))
        height = 0.45 * span / distinct
        for energy, level, state, bound in zip(energies, self.energies, self.states, self.bound, strict=True):
            for channel, curve in enumerate(height * state / (np.abs(state).max() or 1.0)):
                style = {
                    "linewidth": 1,
                    "linestyle": "-" if bound else ":",
                    "color": f"C{channel}" if coupled else None,
                }
                (line,) = ax.plot(x, energy + curve.real, **style)  # type: ignore[arg-type]
                shaded = (-abs(curve), abs(curve)) if np.iscomplexobj(curve) else (0, curve)
                ax.fill_between(
                    x, energy + shaded[0], energy + shaded[1], color=line.get_color(), alpha=0.2, linewidth=0
                )
            if abs(level.imag) > (0 if self.absorption is None else _ROUNDING * span):
                side = "left" if level.imag > 0 and np.any(self.energies.imag < 0) else "right"
                place = {"xy": (0.99 if side == "right" else 0.01, energy), "xycoords": ("axes fraction", "data")}
                ax.annotate(f"Im E = {level.imag:.2g}", ha=side, **_LABEL, **place)  # type: ignore[arg-type]
        bottom = min(max(potential.min(), energies[0] - span / 2), energies[0] - height)
        ax.set(xlim=(x[0], x[-1]), ylim=(bottom - 0.05 * span, energies[-1] + height + 0.1 * span))
        return ax


class StateMaps(NamedTuple):
    """States over two coordinates, one map each, with the classical turning line."""

    x: np.ndarray  # at each point of a lattice, which may be curved
    y: np.ndarray
    potential: np.ndarray  # at its lowest over any other coordinates
    maps: np.ndarray  # with the level as a first axis
    signed: bool  # whether those are the states themselves. If not, they are the root of the density
    energies: np.ndarray
    bound: np.ndarray
    labels: tuple[str, str]
    is_curvilinear: bool  # whether shapes must be kept

    def draw(self, ax: Any, zero: float = 0.0) -> np.ndarray:
        count = len(self.energies)
        axes = self._new_axes(count) if ax is None else np.asarray(ax, dtype=object)
        if axes.size < count:
            raise ValueError(f"ax must be an array of {count} axes, one a state, got {axes.size}.")
        for panel, values, energy, bound in zip(axes.flat, self.maps, self.energies, self.bound, strict=False):
            peak = np.abs(values).max()
            colors = {"cmap": "RdBu_r", "vmin": -peak} if self.signed else {"cmap": "Purples", "vmin": 0}
            panel.pcolormesh(self.x, self.y, values, vmax=peak, shading="gouraud", rasterized=True, **colors)
            if np.nanmin(self.potential) < energy < np.nanmax(self.potential):
                panel.contour(self.x, self.y, self.potential, [energy], colors="0.3", linewidths=0.6, linestyles="-")
            if self.is_curvilinear:
                panel.set_aspect("equal")
            panel.set_title(f"E = {energy + zero:.6g}" + ", not bound" * (not bound), fontsize="medium")
        return axes

    def _new_axes(self, count: int) -> np.ndarray:
        rows = max(-(-count // _MAPS_A_ROW), 1)
        columns = max(-(-count // rows), 1)
        size = _MAP_INCHES * columns + 0.5, _MAP_INCHES * rows + 0.5
        figure, axes = import_extra("matplotlib.pyplot").subplots(
            rows, columns, figsize=size, sharex=True, sharey=True, squeeze=False, layout="constrained"
        )
        figure.supxlabel(self.labels[0], fontsize="medium")
        figure.supylabel(self.labels[1], fontsize="medium")
        for unused in axes.flat[max(count, 1) :]:
            unused.set_visible(False)
        return axes

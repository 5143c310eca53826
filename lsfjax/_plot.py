"""Pictures of levels and states, from plain arrays. Matplotlib loads on first use."""

from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from lsfjax._base.errors import import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Picture(Protocol):
    def draw(self, ax: "Axes | None", zero: float = 0.0) -> "Axes":
        """Draw on `ax`, or in a new figure, with `zero` added to every energy."""


class LevelDiagram(NamedTuple):
    """A potential, with each state drawn at its energy."""

    points: np.ndarray
    potential: np.ndarray  # at `points`
    x: np.ndarray
    states: np.ndarray  # one row a level, at `x`
    energies: np.ndarray
    bound: np.ndarray

    def draw(self, ax: "Axes | None", zero: float = 0.0) -> "Axes":
        if ax is None:
            ax = import_extra("matplotlib.pyplot").subplots(layout="constrained")[1]
        x, energies, potential = self.x, self.energies + zero, self.potential + zero
        ax.plot(self.points, potential, color="black", linewidth=1.2)
        ax.set(xlabel="x", ylabel="energy")
        if not len(energies):
            return ax

        span = np.ptp(energies) or max(energies[0] - potential.min(), abs(energies[0])) or 1.0
        distinct = 1 + int(np.sum(np.diff(energies) > 0.1 * span / len(energies)))
        height = 0.45 * span / distinct
        for energy, state, bound in zip(energies, self.states, self.bound, strict=True):
            curve = energy + height * state / (np.abs(state).max() or 1.0)
            (line,) = ax.plot(x, curve, linewidth=1, linestyle="-" if bound else ":")
            ax.fill_between(x, energy, curve, color=line.get_color(), alpha=0.2, linewidth=0)
        bottom = min(max(potential.min(), energies[0] - span / 2), energies[0] - height)
        ax.set(xlim=(x[0], x[-1]), ylim=(bottom - 0.05 * span, energies[-1] + height + 0.1 * span))
        return ax

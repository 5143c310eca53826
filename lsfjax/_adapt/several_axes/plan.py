"""A box and a spacing for each axis: first from a harmonic model of a well, and then grown where the errors are."""

import math
from typing import NamedTuple, Self

import numpy as np

from lsfjax._axes.lattice import lattice, others
from lsfjax._problem.operator import Operator
from lsfjax._wells.surface import inside
from lsfjax._wells.trial import Gaussian

_LEAST_N = 7
_NEAR_AN_END = 0.04  # A wall within this share of the box of the domain's end goes there.
_PROFILE = {2: 97, 3: 33, 4: 17}  # A profile has this many samples on each axis.
_MOST_PUSH, _PUSH_STEPS, _LEAST_PUSH = 0.35, 64, 3  # A wall moves by at most 0.35 boxes a round, in 3 to 64 steps.
_STEEPEST = 2.5
_OCTAVES = 12  # Weyl's law is applied in this many ever wider boxes.
_BEYOND_TURNING = np.geomspace(1 + 1e-4, 1e3, 400)
_DECAY = (_BEYOND_TURNING * np.sqrt(_BEYOND_TURNING**2 - 1) - np.arccosh(_BEYOND_TURNING)) / 4
"""An oscillator's WKB exponent at those multiples of its turning point t, in units of t^2 over its variance."""


class Plan(NamedTuple):
    edges: np.ndarray  # one row an axis
    wavenumbers: np.ndarray  # pi over the spacing

    @property
    def widths(self) -> np.ndarray:
        return self.edges[:, 1] - self.edges[:, 0]

    @property
    def sizes(self) -> np.ndarray:
        return np.maximum(self.widths * self.wavenumbers / np.pi, _LEAST_N)

    @property
    def points(self) -> float:
        return math.prod(self.sizes.tolist())

    def within(self, operator: Operator) -> Self:
        ends = operator.ends
        gaps = (ends - self.edges) * np.array([-1, 1])
        return self._replace(
            edges=np.where((gaps < _NEAR_AN_END * self.widths[:, None]) | operator.rings[:, None], ends, self.edges)
        )

    def widened(self, shares: np.ndarray | float) -> Self:
        """The plan with each wall further out by this share of the box."""
        return self._replace(edges=self.edges + shares * np.array([-1, 1]) * self.widths[:, None])

    def coarsened(self, most: float) -> Self:
        """The plan with at most so many points."""
        plan = self
        for _ in self.sizes:  # an axis that is down to its least N leaves the rest to the others
            plan = plan._replace(wavenumbers=plan.wavenumbers * min(most / plan.points, 1) ** (1 / len(plan.sizes)))
        return plan

    def fitted(self, operator: Operator, energy: float, exponent: float, *, refined: bool = False) -> "Plan":
        """The plan with its walls brought in to where a state of this energy has surely fallen by exp(-exponent).

        That is WKB along each axis, in the lowest potential over the other coordinates (Agmon's bound). If `refined`,
        the wavenumbers allow for walls that are steeper than an oscillator's.
        """
        edges, wavenumbers, (rows, profiles) = self.edges.copy(), self.wavenumbers.copy(), self._profiles(operator)
        stiffness = self._stiffness(operator)
        for axis in np.flatnonzero(~operator.rings):
            x, profile = rows[axis], profiles[axis]
            allowed = np.flatnonzero(profile <= max(energy, profile.min()))
            rates, heights = np.sqrt(np.maximum(profile - energy, 0) / stiffness[axis]), []
            for side, path in enumerate((np.arange(allowed[0], -1, -1), np.arange(allowed[-1], len(x)))):
                steps = np.minimum((rates[path][1:] + rates[path][:-1]) / 2, 2 * rates[path][:-1] + 1 / (x[1] - x[0]))
                decay = np.concatenate([[0], np.cumsum(steps) * (x[1] - x[0])])
                if decay[-1] > exponent:
                    edges[axis, side] = np.interp(exponent, decay, x[path])
                    heights.append(np.interp(exponent, decay, profile[path]) - profile.min())
            if refined and heights:
                at_wall = np.sqrt(min(heights) / stiffness[axis])
                wavenumbers[axis] *= np.clip(at_wall / wavenumbers[axis], 1, _STEEPEST) ** 0.5
        return Plan(edges, wavenumbers).within(operator)

    def _stiffness(self, operator: Operator) -> np.ndarray:
        """The largest along each axis in the box, which lets states reach furthest."""
        if not operator.has_terms:
            return operator.stiffness
        rows = self.edges[:, :1] + self.widths[:, None] * np.array([0.0513, 0.4871, 0.9437])
        return np.fmax.reduce(abs(operator.stiffness_at(lattice(list(rows)))).reshape(-1, operator.dims))

    def _profiles(self, operator: Operator) -> tuple[np.ndarray, list[np.ndarray]]:
        """Points along each axis, and at each the lowest potential over the other coordinates."""
        dims = operator.dims
        rows = self.edges[:, :1] + self.widths[:, None] * (np.arange(_PROFILE[dims]) + 0.5) / _PROFILE[dims]
        V = inside(operator, lattice(list(rows)))
        return rows, [V.min(axis=others(axis, dims)) for axis in range(dims)]

    def pushed(self, operator: Operator, efolds: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """Walls at which states have fallen by so many more `efolds`, if they now decay at these `rates`."""
        outwards, edges = np.array([-1, 1]), self.edges.copy()
        widest = np.clip(
            edges + _MOST_PUSH * outwards * self.widths[:, None] * (efolds > 0), *operator.ends.T[..., None]
        )
        rows, profiles = self._replace(edges=widest)._profiles(operator) if efolds.any() else (edges, [])
        for axis, side in np.argwhere(efolds > 0):
            x = np.linspace(edges[axis, side], widest[axis, side], _PUSH_STEPS)
            rise = np.nan_to_num(np.interp(x, rows[axis], profiles[axis]))
            squares = rates[axis, side] ** 2 + (rise - rise[0]) / self._stiffness(operator)[axis]
            decay = np.cumsum(np.sqrt(np.maximum(squares, 0))) * abs(x[1] - x[0])
            edges[axis, side] = x[np.clip(1 + np.searchsorted(decay, efolds[axis, side]), _LEAST_PUSH, len(x) - 1)]
        return edges

    def with_(self, other: "Plan") -> "Plan":
        """The least that covers both."""
        edges = np.stack([np.minimum(self.edges, other.edges)[:, 0], np.maximum(self.edges, other.edges)[:, 1]], axis=1)
        return Plan(edges, np.maximum(self.wavenumbers, other.wavenumbers))

    def towards(self, other: "Plan", share: np.ndarray) -> "Plan":
        wavenumbers = self.wavenumbers * (other.wavenumbers / self.wavenumbers) ** share
        return Plan(
            np.where(share[:, None] < 1, self.edges + share[:, None] * (other.edges - self.edges), other.edges),
            wavenumbers,
        )

    def laid_out(self, operator: Operator, minimum: np.ndarray, most: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Walls and N. Where both walls are free, `minimum` lies halfway between two points, in case it is a pole."""
        sizes = np.minimum(np.ceil(self.sizes - 0.25) // 2 * 2 + 1, most).astype(int)
        spacing = self.widths / np.minimum(self.sizes, most)
        cells = np.round((self.edges - minimum[:, None]) / spacing[:, None] * np.array([-1, 1]) - 0.4)
        edges = minimum[:, None] + (cells + 0.5) * spacing[:, None] * np.array([-1, 1])
        count = cells.sum(axis=1).astype(int) + 1
        free = np.all((edges - operator.ends) * np.array([-1, 1]) < 0, axis=1) & np.all(
            self.edges != operator.ends, axis=1
        )
        free &= (count <= most) & (cells.min(axis=1) > 0)
        return np.where(free[:, None], edges, self.edges), np.where(free, count, sizes)


def weyl_count(operator: Operator, edges: np.ndarray, energy: float) -> int:
    """The number of levels below an energy by Weyl's law, from the phase space of this box or of any wider one."""
    dims, counts = operator.dims, []
    ball = np.pi ** (dims / 2) / math.gamma(1 + dims / 2) / (2 * np.pi) ** dims
    for octave in range(_OCTAVES):
        wider = edges + (2**octave - 1) * np.array([-1, 1]) * np.diff(edges) / 2
        low, high = np.clip(wider, operator.ends[:, :1], operator.ends[:, 1:]).T
        x = lattice(list(np.linspace(low, high, 2 * _PROFILE[dims] + 1)[1::2].T))
        kinetic = np.maximum(energy - inside(operator, x), 0)
        if np.sum(kinetic > 0) >= _LEAST_N**dims:  # or else the samples are too coarse for the well
            waves = (high - low) * np.sqrt(kinetic[..., None] / operator.stiffness_at(x))
            counts.append(ball * np.mean(np.nan_to_num(waves.prod(axis=-1))))
    return int(min(max(counts, default=0), 1e18))


class Oscillator(NamedTuple):
    """A well's harmonic model, whose ground state is its trial state."""

    center: np.ndarray
    units: np.ndarray  # of each coordinate: the root of twice its stiffness
    frequencies: np.ndarray
    modes: np.ndarray  # as columns

    @classmethod
    def of(cls, state: Gaussian) -> Self:
        modes = state.shape * np.sqrt(state.frequencies / state.stiffness[:, None])
        return cls(state.center, np.sqrt(2 * state.stiffness), state.frequencies, modes)

    def excitation(self, levels: int) -> float:
        """The excitation energy of the highest of so many levels."""
        found = np.zeros(1)
        for frequency in self.frequencies:
            found = np.sort((found[:, None] + frequency * np.arange(levels)).ravel())[:levels]
        return float(found[-1])

    def plan(self, excitation: float, exponent: float) -> Plan:
        """A plan on which states up to that energy fall by exp(-exponent), in position and in momentum alike."""
        omega, shares = self.frequencies, self.modes**2
        excited = 2 * max(excitation, 0.0) * (omega <= 1.001 * excitation)

        def reach(ground: np.ndarray, classical: np.ndarray) -> np.ndarray:
            variance = shares @ ground
            turning = 2 * variance + shares @ (excited * classical)
            return np.sqrt(turning) * np.interp(exponent * variance / turning, _DECAY, _BEYOND_TURNING)

        half = self.units * reach(0.5 / omega, omega**-2.0)
        return Plan(
            self.center[:, None] + half[:, None] * np.array([-1, 1]), reach(omega / 2, 1 + 0 * omega) / self.units
        )

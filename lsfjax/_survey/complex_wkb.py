"""WKB for complex energies: how far their states reach along the real axis, and how fast they grow there."""

import functools

import numpy as np

from lsfjax._base.arrays import eps

from . import wkb
from .complex_survey import ComplexSurvey, curves

_NEAREST, _FARTHEST = 1e-4, 1e10  # Only these distances from a singular point matter, in the shortest wavelength.
_MOST_SAMPLES = 800  # This many are kept within the structure, and as many beyond it.
_BESIDE = np.geomspace(0.05, 1e4, 200)  # Samples are added at these distances from the structure, in that wavelength.


def wavenumbers(
    U: np.ndarray, K: np.ndarray, energies: np.ndarray, cuts: np.ndarray | float = -np.pi / 2
) -> np.ndarray:
    """The local wavenumbers, with the axes (point, channel, energy).

    The root is cut where E - U has the angle `cuts`.
    """
    turn = np.exp(1j * (cuts + np.pi))
    return np.sqrt(turn + 0j) * np.sqrt((energies - U[:, :, None]) / K[:, None, None] / turn)


class ComplexWKB:
    """The estimate for states with some `energies`. `scale` is their top kinetic energy, and `length` its 1 / k."""

    def __init__(self, survey: ComplexSurvey, energies: np.ndarray) -> None:
        self.survey, self.energies = survey, energies
        top, in_core = energies.real.max(), survey.U[survey.core, 0]
        floor = min(survey.bottom(survey.core), survey.thresholds.real.min(initial=np.inf))
        from_potential = np.abs(energies - in_core[:: 1 + len(in_core) // 100, None]).min(axis=0).max()
        self.scale = float(max(top - floor, np.ptp(energies.real), np.ptp(energies.imag), from_potential)) or 1.0
        self.length = float(np.sqrt(np.median(survey.K[survey.core]) / self.scale))
        distance = survey.sampled.distance_to_singular(survey.x) / self.length
        kept = np.flatnonzero(
            (distance > _NEAREST * min(1.0, distance.max()))
            & (distance < _FARTHEST + np.abs(survey.structure).max() / self.length * 10)
        )
        parts = kept[survey.core[kept]], kept[~survey.core[kept]]
        kept = np.concatenate([part[:: 1 + len(part) // _MOST_SAMPLES] for part in parts] + [kept[[0, -1]]])
        beside = np.array(survey.structure)[:, None] + np.array([[-1], [1]]) * self.length * _BESIDE
        beside = beside[(beside > survey.x[0]) & (beside < survey.x[-1])]
        x = np.unique(np.concatenate([survey.x[kept], survey.x[survey.sampled.minima()], beside]))
        samples = survey.operator.coefficients(
            x := x[survey.sampled.distance_to_singular(x) >= distance[kept].min() * self.length]
        )
        U = curves(samples)
        K = samples.p / samples.w
        self.x, self.U, self.K = (f[np.abs(U).max(axis=1) < K * np.finfo(float).max ** 0.5] for f in (x, U, K))
        self.centrifugal = self.K / survey.sampled.distance_to_singular(self.x) ** 2

    @functools.cached_property
    def k(self) -> np.ndarray:
        return wavenumbers(self.U, self.K, self.energies)

    @functools.cached_property
    def sources(self) -> np.ndarray:
        """Whether a state of each energy may live at each sample, in any channel.

        In a tail that levels off, it must still feel the potential.
        """
        survey, E, U = self.survey, self.energies, self.U[:, :1]
        low, high = np.searchsorted(self.x, survey.structure)
        index = np.arange(len(self.x))[:, None]
        permitted = np.ones((len(self.x), len(E)), bool)
        for end, beyond in zip(survey.ends, (index < low - 1, index > high), strict=True):
            if end and len(end.thresholds):
                permitted &= ~beyond | (np.abs(U - end.thresholds[0]) >= np.abs(E - end.thresholds[0]) / 2)
        kinetic, each = E - self.U[:, :, None], np.arange(len(E))
        nearest = np.where(permitted, np.abs(kinetic).min(axis=1), np.inf).argmin(axis=0)
        least = np.abs(kinetic[nearest, :, each].imag).min(axis=1)
        allowed = permitted & ((np.abs(kinetic.imag) <= np.maximum(kinetic.real, least)) & (kinetic.real >= 0)).any(
            axis=1
        )
        on_surfaces = np.searchsorted(self.x, survey.x[survey.sampled.surface_states.samples]).clip(max=len(self.x) - 1)
        return allowed | (index == nearest) | np.isin(index, on_surfaces)

    @functools.cached_property
    def action(self) -> np.ndarray:
        """The exponent of the slowest decay, from the first sample on."""
        return wkb.accumulated(np.abs(self.k.imag).min(axis=1), self.x)

    def decay(self, radii: list[float | None]) -> np.ndarray:
        """The e-folds by which each state has fallen at each sample. All beyond a scaling radius counts as a source."""
        sources = self.sources.copy()
        for side, radius in enumerate(radii):
            if radius is not None:
                at = min(int(np.searchsorted(self.x, radius)), len(self.x) - 1)
                sources[slice(at, None) if side else slice(at + 1)] = True
        return wkb.decay(self.action, sources)

    def wall(self, side: int, decay: np.ndarray, efolds: float, reach: float) -> float:
        """The place where all states have fallen by so many e-folds, or the domain ends.

        It lies at most `reach` beyond the structure.
        """
        geometry, least, outwards = self.survey.geometry, decay.min(axis=1), 2 * side - 1
        is_mild = abs(self.U[-side, 0] - self.energies[0]) < wkb.MILD_BARRIER * self.centrifugal[-side]
        wall = wkb.wall(self.x, least, efolds, side, geometry, is_mild)[0]
        structure = np.max(outwards * np.array([self.survey.structure[side], self.x[least <= 0][-side]]))
        return wall if geometry.finite[side] else float(outwards * min(outwards * wall, structure + reach))

    def growth(self, side: int, radii: np.ndarray) -> np.ndarray:
        """The e-folds by which outgoing waves grow on their way to each radius, with the axes (radius, energy)."""
        total = self._growth
        start = np.mean(self.survey.structure) if all(self.survey.ends) else self.survey.structure[1 - side]
        at = np.searchsorted(self.x, np.append(radii, start)).clip(max=len(self.x) - 1)
        return np.abs(total[at[:-1]] - total[at[-1]])

    @functools.cached_property
    def _growth(self) -> np.ndarray:
        waves = np.abs(self.k.real) > np.abs(self.k.imag) / 2
        return wkb.accumulated((waves * np.abs(self.k.imag)).max(axis=1), self.x)

    def turning_point(self, side: int) -> float:
        """The outermost place at which a state is still inside a barrier, or else the last mark."""
        outwards, edge = 2 * side - 1, self.survey.structure[side]
        inside = self.x[self.U[:, 0].real > self.energies.real.min()]
        return float(outwards * max(outwards * edge, (outwards * inside).max(initial=-np.inf)))

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """The typical size of each of the survey's `rows`. For the potential, that of the kinetic energy."""
        low, high = self.survey.structure
        near = self.x[(self.x > low - 10 * self.length) & (self.x < high + 10 * self.length)]
        near = near[:: 1 + len(near) // 200] if len(near) else self.x[:1]
        sizes = np.nan_to_num(np.abs(self.survey.rows(near)) * self.damping(near), posinf=0.0).max(axis=1)
        entries = max(self.survey.operator.channels, 1) ** 2
        sizes[:entries] = self.scale * sizes[entries + 1]
        return np.where(sizes > 0, sizes, eps())

    @functools.cached_property
    def varying_rows(self) -> np.ndarray:
        """The indices of the survey's `rows` that are not plainly constant."""
        rows = self.survey.rows(self.x[:: 1 + len(self.x) // 100])
        varying = (rows != rows[:, :1]).any(axis=1)
        varying[: max(self.survey.operator.channels, 1) ** 2] = True
        return np.flatnonzero(varying | (np.arange(len(rows)) >= len(rows) * (self.survey.differentiated is None)))

    def damping(self, s: np.ndarray) -> np.ndarray:
        """Beside a finite end a state vanishes, or its power is factored out, so a pole there is harmless."""
        geometry, factor = self.survey.geometry, np.ones(s.shape)
        for end in np.array([geometry.low, geometry.high])[np.array(geometry.finite) & (not geometry.wrap)]:
            factor = factor * (s - end) ** 2 / ((s - end) ** 2 + (8 * self.length) ** 2)
        return factor

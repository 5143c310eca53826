"""Find the wells of a potential in several dimensions, with no scale to go by. This runs on known values.

A cloud of points at every scale finds some wells. The lowest one then sets the scale for a closer look around it.
"""

import functools

import numpy as np

from lsfjax._base.arrays import single_precision
from lsfjax._base.errors import SolveError, Status
from lsfjax._problem.operator import Operator
from lsfjax._wells.descent import descended
from lsfjax._wells.missed import HELD, dips_around, joined, wells_below
from lsfjax._wells.relaxation import overlapping
from lsfjax._wells.surface import inside, sampled
from lsfjax._wells.trial import quasi_random, trial
from lsfjax._wells.well import Well, best_sizes, wells_at

_CLOUD, _DENSE_CLOUD = {2: 2**14, 3: 2**16, 4: 2**16}, 2**20
_ORDINARY_DECADES, _OWN_DECADES = (-1.5, 3.0), (-5.0, 6.0)  # Distances span these decades. See `_offsets`.
_MOST_STARTS, _LOWEST_STARTS = 40, 4
_MOST_LOOKS = 3  # The search starts again this often, each time around a lower well.
_RUNAWAY = 1e3  # A minimum may be none if it lies this many times its width, or the cloud's reach, away.
_FURTHER = np.array([1.0, 8.0, 64.0])
_FAR_DIRECTIONS = 256
_FALLING = 10  # A potential falls for ever if it drops by this many times its spread closer in.
_NOWHERE_FINITE = (
    "The potential is not finite at any point that was tried. If it is so in a small region, pass `center`."
)


def find_wells(operator: Operator, hint: np.ndarray | None) -> Well:
    """The lowest first. There are none if the potential is flat out to infinity."""
    origin = _origin(operator)
    for count in (_CLOUD[operator.dims], _DENSE_CLOUD):
        starts = np.concatenate(
            [_starts(operator, one, count) for one in ([origin] if hint is None else [hint, origin])]
        )
        if not len(starts) and count == _DENSE_CLOUD:
            detail = f"{_NOWHERE_FINITE} {operator.complaint}"
            raise SolveError(Status.NOT_FINITE, detail.strip())
        if len(starts) and (wells := _wells_from(operator, starts, origin)):
            break
    for _ in range(_MOST_LOOKS if wells else 0):
        lowest = wells[0]
        nearby = wells_below(operator, dips_around(operator, lowest.minimum, HELD * lowest.state.widths))
        wells = distinct(joined(wells, nearby))
        if np.all(abs(wells[0].state.center - lowest.state.center) <= HELD * lowest.state.widths):
            break
    return wells


def distinct(wells: Well) -> Well:
    """The true wells, each of them once, with the lowest first."""
    order = np.argsort(wells.state.energy, kind="stable")
    wells = wells[order[np.isfinite(wells.lower[order])]]
    return wells[_unlike(wells.state.center, wells.state.widths)]


def _unlike(places: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Whether each place lies beyond the size of all earlier ones."""
    return np.tril(overlapping(places, sizes), -1).sum(axis=1) == 0


def _origin(operator: Operator) -> np.ndarray:
    (low, high), finite = operator.ends.T, np.isfinite(operator.ends).all(axis=1)
    return np.where(finite & ~((low < 0) & (high > 0)), (low + high) / 2, np.clip(0.0, low, high))


def flat_well(operator: Operator) -> Well:
    """A stand-in for a potential with no well. Any box will do to show that nothing is bound."""
    (low, high), widths = operator.ends.T, np.minimum(np.diff(operator.ends)[:, 0] / (2 * HELD), 1.0)
    center = np.clip(_origin(operator), low + HELD * widths, high - HELD * widths)
    there = sampled(operator, center)
    if there.field is not None and there.surface > there.potential:  # the lowest Landau orbit sets a size
        widths = np.minimum((high - low) / (2 * HELD), np.sqrt(there.stiffness / (there.surface - there.potential)))
        center = np.clip(_origin(operator), low + HELD * widths, high - HELD * widths)
    state = trial(operator, center, np.diag(widths))
    return Well(state.center, state, state.energy, state.energy, np.True_, np.False_)


def _decades() -> tuple[float, float]:
    """The range of the distances in the cloud, as powers of ten."""
    return (-12.0, 8.0) if single_precision() else (-16.0, 10.0)


@functools.lru_cache(maxsize=4)
def _offsets(count: int, dims: int, decades: tuple[float, float]) -> np.ndarray:
    """The cloud's points.

    Half lie at ordinary distances, a quarter at any, and a quarter have a scale of their own on each axis.
    """
    uniform, kind = quasi_random(count, dims + 1), 4 * np.arange(count)[:, None] // count
    signed = 2 * uniform[:, 1:] - 1
    exponents = np.where(kind < 2, *(np.interp(uniform[:, :1], (0, 1), one) for one in (_ORDINARY_DECADES, decades)))
    apart = np.sign(signed) * 10 ** np.interp(np.abs(signed), (0, 1), _OWN_DECADES)
    return np.where(kind < 3, signed / np.linalg.norm(signed, axis=1, keepdims=True) * 10**exponents, apart)


def _cloud(operator: Operator, origin: np.ndarray, count: int) -> np.ndarray:
    x = origin + _offsets(count, operator.dims, _decades())
    for axis, (low, high) in enumerate(operator.ends):
        if np.isfinite(high - low):
            spread = (x[:, axis] <= low) | (x[:, axis] >= high) | (np.arange(count) % 3 == 0)
            x[spread, axis] = low + (high - low) * quasi_random(count, operator.dims)[spread, axis]
        elif np.isfinite(end := low if low > -np.inf else high):
            x[:, axis] = end + np.abs(x[:, axis] - end) * (1 if end == low else -1)
    return x


def _starts(operator: Operator, origin: np.ndarray, count: int) -> np.ndarray:
    """The lowest point in each orthant and octave of distance, if the octaves on both sides have none as low."""
    x = np.concatenate([origin[None], _cloud(operator, origin, count)])
    V, offsets = inside(operator, x), x - origin
    if not np.isfinite(V).any():
        return x[:0]
    V = np.where(np.isfinite(V), V, np.inf)
    octaves = np.frexp(np.einsum("ij,ij->i", offsets, offsets))[1] // 2
    bins = octaves - octaves.min() + 1, (offsets > 0) @ 2 ** np.arange(operator.dims)
    least = np.full((bins[0].max() + 2, 2**operator.dims), np.inf)
    np.minimum.at(least, bins, V)
    beside = np.minimum(least[bins[0] - 1, bins[1]], least[bins[0] + 1, bins[1]])
    dips = np.flatnonzero((least[bins] == V) & (beside > V))
    lowest = np.argpartition(V, _LOWEST_STARTS)[:_LOWEST_STARTS]
    return x[np.concatenate([[0], lowest, dips[np.argsort(V[dips], kind="stable")[:_MOST_STARTS]]])]


def _wells_from(operator: Operator, starts: np.ndarray, origin: np.ndarray) -> Well:
    distances = np.abs(starts - origin)
    minima, values, scales, *_ = descended(operator, starts, np.where(distances > 0, distances, 1.0))
    _refuse_falling_valley(operator, origin, minima[values.argmin()], scales[values.argmin()])
    # Along a flat valley or floor every start stays where it is. The first, at the origin, is the likeliest.
    kept = _unlike(minima, scales) & (np.abs(minima - origin).max(axis=1) < _RUNAWAY * 10 ** _decades()[1])
    kept[0] = True
    return distinct(wells_at(operator, minima[kept], values[kept], scales[kept]))


def _refuse_falling_valley(operator: Operator, origin: np.ndarray, lowest: np.ndarray, scales: np.ndarray) -> None:
    """A valley that falls for ever leaves no lowest level, unless it narrows so fast that no state can follow it."""
    if np.all(np.abs(lowest - origin) < _RUNAWAY * scales):
        return
    floor = descended(operator, origin + (lowest - origin) * _FURTHER[:, None], np.tile(scales, (3, 1)))
    states = best_sizes(operator, floor.x, floor.scales)[0]
    near, middle, far = states.energy
    if middle - far > near - middle > states.kinetic[0]:
        raise _falling(lowest - origin)


def _falling(direction: np.ndarray) -> SolveError:
    direction = direction / np.abs(direction).max()
    shown = ", ".join(f"{part:.2g}" for part in (direction / np.linalg.norm(direction)).round(2) + 0.0)
    return SolveError(Status.UNBOUNDED, f"The potential falls without limit in about the direction ({shown}).")


def _far_values(operator: Operator, well: Well, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points in many directions, at these multiples of the well's widths on the infinite axes, and the potential."""
    directions = 2 * quasi_random(_FAR_DIRECTIONS, operator.dims) - 1
    directions /= np.abs(directions).max(axis=1, keepdims=True)
    endless = np.isinf(np.where(directions < 0, *operator.ends.T))
    x = well.state.center + well.state.widths * directions * np.where(endless, distances[:, None, None], 1.0)
    return x, inside(operator, x)


def refuse_falling(operator: Operator) -> None:
    """Raise if the potential falls without limit in any direction that is not a narrow valley."""
    if np.isfinite(operator.ends).all():
        return
    origin = flat_well(operator)
    x, values = _far_values(operator, origin, np.array([1e6, 1e9, 1e12] if single_precision() else [1e8, 1e14, 1e20]))
    (near, middle, far), spread = values.min(axis=1), np.sort(values[0])[_FAR_DIRECTIONS // 8] - values[0].min()
    if far == -np.inf or (near - middle > _FALLING * spread and middle - far > _FALLING * (near - middle)):
        raise _falling(x[-1, values[-1].argmin()] - origin.state.center)

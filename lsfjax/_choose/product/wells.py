"""Find the wells of a potential in several dimensions, at any scale and far from the origin.

A cloud of points at every scale gives many starts. Each descends to a minimum, and there a Gaussian trial state is
fitted, which tells a well that holds a level from a valley that is too narrow for one. This runs on known values.
"""

import functools
from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import eps, single_precision
from lsfjax._base.errors import SolveError, Status
from lsfjax._discrete.product.axis import lattice
from lsfjax._discrete.product.trial import CLEARANCE, inside, quasi_random, trial
from lsfjax._problem.several_axes import EquationND

_CLOUD, _DENSE_CLOUD = {2: 2**14, 3: 2**16, 4: 2**16}, 2**20
_ORDINARY_DECADES, _OWN_DECADES = (-1.5, 3.0), (-5.0, 6.0)  # of distances; the second is for each axis apart
_MOST_STARTS, _LOWEST_STARTS, _MOST_WELLS = 40, 4, 24
_FELT = 1e-2  # a change of the potential times the distance squared, over the stiffness, that can bend a state
_STEPS = 2.0 ** np.arange(-12, 7)  # in a start's scale on one axis
_ALONG_NEWTON = 2.0 ** np.array([-6.0, -4, -3, -2, -1, 0, 1, 2, 4])
_MOST_ROUNDS = 14
_SETTLED = 0.02  # of the local zero-point energy
_ALL_SCALES, _NEARBY_SCALES = (
    2.0 ** np.arange(-24, 25),
    2.0 ** np.array([-8, -5, -3, -2, -1, -0.5, 0, 0.5, 1, 2, 3, 5, 8]),
)
_SHIFTS = np.array([0, -0.5, 0.5, -1.5, 1.5, -4, 4])  # of a trial state's center, in its widths
_SWEEPS = 2
_WEAKEST = 0.02  # depth times width squared, over the stiffness
_RUNAWAY = 1e3  # times its own width, or the reach of the cloud: a minimum so far away may be none
_FURTHER = np.array([1.0, 8.0, 64.0])
_FAR_DIRECTIONS = 256
_FALLING = 10  # times the spread of the potential closer in


class Well(NamedTuple):
    """With the best Gaussian state in it."""

    center: np.ndarray
    widths: np.ndarray
    energy: float
    kinetic: float
    minimum: np.ndarray  # of the potential, which may be a pole


def find_wells(equation: EquationND, hint: np.ndarray | None) -> list[Well]:
    """The lowest first. There are none if the potential is flat out to infinity."""
    origin = _origin(equation)
    for count in (_CLOUD[equation.dims], _DENSE_CLOUD):
        starts = [_starts(equation, one, count) for one in ([origin] if hint is None else [hint, origin])]
        if wells := wells_near(equation, np.concatenate(starts), origin):
            return wells
    return []


def _origin(equation: EquationND) -> np.ndarray:
    (low, high), finite = equation.ends.T, np.isfinite(equation.ends).all(axis=1)
    return np.where(finite & ~((low < 0) & (high > 0)), (low + high) / 2, np.clip(0.0, low, high))


def flat_well(equation: EquationND) -> Well:
    """Any box will do to show that nothing is bound."""
    origin, widths = _origin(equation), np.minimum(np.diff(equation.ends)[:, 0] / 7, 1.0)
    found = trial(equation, origin, widths)
    return Well(found.centers, widths, found.energy, found.kinetic, found.centers)


def _decades() -> tuple[float, float]:
    """Of the distances in the cloud."""
    return (-12.0, 8.0) if single_precision() else (-16.0, 10.0)


@functools.lru_cache(maxsize=4)
def _offsets(count: int, dims: int, decades: tuple[float, float]) -> np.ndarray:
    """Half at ordinary distances, a quarter at any, and a quarter with a scale of its own on each axis."""
    uniform, kind = quasi_random(count, dims + 1), 4 * np.arange(count)[:, None] // count
    signed = 2 * uniform[:, 1:] - 1
    exponents = np.where(kind < 2, *(np.interp(uniform[:, :1], (0, 1), one) for one in (_ORDINARY_DECADES, decades)))
    apart = np.sign(signed) * 10 ** np.interp(np.abs(signed), (0, 1), _OWN_DECADES)
    return np.where(kind < 3, signed / np.linalg.norm(signed, axis=1, keepdims=True) * 10**exponents, apart)


def _cloud(equation: EquationND, origin: np.ndarray, count: int) -> np.ndarray:
    x = origin + _offsets(count, equation.dims, _decades())
    for axis, (low, high) in enumerate(equation.ends):
        if np.isfinite(high - low):
            spread = (x[:, axis] <= low) | (x[:, axis] >= high) | (np.arange(count) % 3 == 0)
            x[spread, axis] = low + (high - low) * quasi_random(count, equation.dims)[spread, axis]
        elif np.isfinite(end := low if low > -np.inf else high):
            x[:, axis] = end + np.abs(x[:, axis] - end) * (1 if end == low else -1)
    return x


def _starts(equation: EquationND, origin: np.ndarray, count: int) -> np.ndarray:
    """The lowest point in each orthant and octave of distance, where the potential differs from that at `origin`."""
    x = np.concatenate([origin[None], _cloud(equation, origin, count)])
    V, offsets = inside(equation, x), x - origin
    if not np.isfinite(V).any():
        detail = f"The potential is not finite at any point that was tried. {equation.complaint}"
        raise SolveError(Status.NOT_FINITE, detail.strip())
    squares = np.einsum("ij,ij->i", offsets, offsets)
    felt = np.isfinite(V) & ~(np.abs(V - V[0]) * squares < _FELT * equation.stiffness.min())
    bins = (np.frexp(squares)[1] // 2 + 512) * 2**equation.dims + (offsets > 0) @ 2 ** np.arange(equation.dims)
    least = np.full(bins.max() + 1, np.inf)
    np.minimum.at(least, bins[felt], V[felt])
    best = np.flatnonzero(felt & (least[bins] == V))
    best = best[np.unique(bins[best], return_index=True)[1]]
    lowest = np.argpartition(np.where(np.isfinite(V), V, np.inf), _LOWEST_STARTS)[:_LOWEST_STARTS]
    return x[np.concatenate([[0], lowest, best[np.argsort(V[best], kind="stable")[:_MOST_STARTS]]])]


def wells_near(equation: EquationND, starts: np.ndarray, origin: np.ndarray) -> list[Well]:
    distances = np.abs(starts - origin)
    minima, values, scales = _descended(equation, starts, np.where(distances > 0, distances, 1.0))
    _refuse_falling_valley(equation, origin, minima[values.argmin()], scales[values.argmin()])
    values = np.where(np.abs(minima - origin).max(axis=1) > _RUNAWAY * 10 ** _decades()[1], np.inf, values)
    kept = _distinct(minima, scales, np.argsort(values, kind="stable"))
    # Along a flat valley or floor every start stays where it is. Those nearest to the origin are the likeliest.
    kept = np.union1d(kept[:_MOST_WELLS], [0])
    wells = _fitted(equation, minima[kept], scales[kept])
    centers, widths = (np.array([well[field] for well in wells]) for field in (0, 1))
    return [wells[index] for index in _distinct(centers, widths, np.argsort([well.energy for well in wells]))]


def _refuse_falling_valley(equation: EquationND, origin: np.ndarray, lowest: np.ndarray, scales: np.ndarray) -> None:
    """A valley that falls for ever leaves no lowest level, unless it narrows so fast that no state can follow it."""
    if np.all(np.abs(lowest - origin) < _RUNAWAY * scales):
        return
    places, _, scales = _descended(equation, origin + (lowest - origin) * _FURTHER[:, None], np.tile(scales, (3, 1)))
    found = trial(equation, places[:, None], scales[:, None] * _NEARBY_SCALES[:, None])
    near, middle, far = found.energy.min(axis=1)
    if middle - far > near - middle > found.kinetic[0, found.energy[0].argmin()]:
        raise _falling(lowest - origin)


def _falling(direction: np.ndarray) -> SolveError:
    direction = direction / np.abs(direction).max()
    shown = ", ".join(f"{part:.2g}" for part in (direction / np.linalg.norm(direction)).round(2) + 0.0)
    return SolveError(Status.UNBOUNDED, f"The potential falls without limit in about the direction ({shown}).")


def _distinct(places: np.ndarray, sizes: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Those that are not within the size of one that comes earlier in this order."""
    if not len(order):
        return order
    places, sizes = places[order], sizes[order]
    same = np.all(np.abs(places[:, None] - places[None, :]) <= np.minimum(sizes[:, None], sizes[None, :]), axis=2)
    return order[~np.tril(same, -1).any(axis=1)]


def _descended(equation: EquationND, x: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The minima, their values, and the distances on each axis over which the potential bends a state there."""
    x, scales, values, moving = x.copy(), scales.copy(), inside(equation, x), np.arange(len(x))
    for _ in range(_MOST_ROUNDS):
        before, earlier_scales = values[moving], scales[moving]
        x[moving], values[moving], scales[moving], bends = _step_down(equation, x[moving], before, earlier_scales)
        zero_point = (equation.stiffness / scales[moving] ** 2).min(axis=1)
        gain, rescaled = before - values[moving], np.abs(np.log2(scales[moving] / earlier_scales)).max(axis=1) > 5
        moving = moving[(gain > _SETTLED * zero_point * bends) | rescaled]
        moving = moving[_distinct(x[moving], scales[moving] * bends.all(), np.argsort(values[moving], kind="stable"))]
        if not len(moving):
            break
    return x, values, scales


def _step_down(equation: EquationND, x: np.ndarray, V: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, ...]:
    """To the lowest point on ladders along the axes and along Newton's direction. Last: whether a scale was found."""
    unit, each = np.eye(equation.dims), np.arange(len(x))
    steps = scales[:, :, None] * _STEPS  # with the axes (start, axis, rung)
    ladders = x[:, None, None, None] + steps[..., None, None] * np.array([[-1], [1]]) * unit[:, None, None]
    values = inside(equation, ladders)
    rises = values - V[:, None, None, None]
    beside_a_wall = (rises == np.inf) & (rises[..., ::-1] < np.inf)  # a state has room on the other side
    bend = np.abs(np.where(beside_a_wall, 0.0, rises).sum(axis=3))
    bent = bend > np.maximum(equation.stiffness[:, None] / steps**2, 1e5 * eps() * np.abs(V)[:, None, None])
    too_short = bend[..., -1] > 2 * bend[..., -2] + 1e5 * eps() * np.abs(V)[:, None]  # the ladder, for a soft well
    rung = np.where(bent.any(axis=2), bent.argmax(axis=2), np.where(too_short, -1, np.searchsorted(_STEPS, 1)))[
        ..., None
    ]
    scales, beside = np.take_along_axis(steps, rung, 2)[..., 0], np.take_along_axis(values, rung[..., None], 2)[:, :, 0]

    shifts = scales[:, :, None] * unit
    corners = inside(
        equation, x[:, None, None, None] + np.array([[-1], [1]]) * (shifts[:, :, None] + shifts[:, None])[:, :, :, None]
    )
    second = beside.sum(axis=2) - 2 * V[:, None]
    mixed = (corners.sum(axis=3) - 2 * V[:, None, None] - second[:, :, None] - second[:, None, :]) / 2
    curvatures, modes = np.linalg.eigh(np.nan_to_num(np.where(unit > 0, second[:, :, None], mixed), posinf=0, neginf=0))
    gradient = np.einsum("sij,si->sj", modes, (beside[..., 1] - beside[..., 0]) / 2)
    newton = scales * np.einsum(
        "sij,sj->si", modes, gradient / np.maximum(abs(curvatures), 1e-9 * abs(curvatures).max(axis=1, keepdims=True))
    )

    values = np.moveaxis(_before_a_rise(np.moveaxis(values, 2, -1), V[:, None, None, None]), -1, 2)
    on_axes = ladders.reshape(*x.shape, -1, len(unit))[
        each[:, None], np.arange(len(unit)), values.reshape(*x.shape, -1).argmin(axis=2)
    ]
    on_axes = np.where(np.isinf(values).all(axis=(2, 3))[..., None], x[:, None], on_axes)
    along = x[:, None] - np.nan_to_num(newton, posinf=0, neginf=0)[:, None] * _ALONG_NEWTON[:, None]
    options = np.concatenate([x[:, None], on_axes, np.diagonal(on_axes, axis1=1, axis2=2)[:, None], along], axis=1)
    found = inside(equation, options)
    found[:, -len(_ALONG_NEWTON) :] = _before_a_rise(found[:, -len(_ALONG_NEWTON) :], V[:, None])
    best = np.where(found == -np.inf, np.inf, found).argmin(axis=1)
    return options[each, best], found[each, best], scales, bent.any(axis=2).all(axis=1)


def _before_a_rise(values: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Along the last axis, and infinite from there on: a step over a barrier would lose this well to a deeper one."""
    lowest = np.minimum.accumulate(np.minimum(values, start), axis=-1)
    return np.where(np.logical_or.accumulate(values > lowest + 64 * eps() * np.abs(lowest), axis=-1), np.inf, values)


def _fitted(equation: EquationND, minima: np.ndarray, widths: np.ndarray) -> list[Well]:
    """Trial states of the least energy, in those places that are wells at all."""
    unit, each = np.eye(equation.dims), np.arange(len(minima))
    widths = np.minimum(widths, np.diff(equation.ends)[:, 0] / 8)
    centers, widths = _clear_of_walls(equation, minima, widths)
    widths, is_well = _best_widths(equation, centers, widths[:, None] * _ALL_SCALES[:, None], widths)
    for axis in np.tile(unit, (_SWEEPS, 1)):
        found = trial(equation, centers[:, None] + widths[:, None] * _SHIFTS[:, None] * axis, widths[:, None])
        centers = found.centers[each, _clearly_least(found.energy, found.kinetic)]
        widths = _best_widths(equation, centers, widths[:, None] * _NEARBY_SCALES[:, None] ** axis, widths)[0]
    found = trial(equation, centers, widths)
    chosen = np.flatnonzero(is_well & np.isfinite(found.energy))
    return [Well(found.centers[i], widths[i], found.energy[i], found.kinetic[i], minima[i]) for i in chosen]


def _clear_of_walls(equation: EquationND, minima: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the lowest minima lie beside a region that is infinite or undefined, their trial states step back."""
    centers, widths = minima.copy(), widths.copy()
    steps = CLEARANCE * lattice([np.arange(-1.0, 2)] * equation.dims).reshape(-1, 1, equation.dims)
    for index in np.flatnonzero(np.isinf(trial(equation, minima, widths).energy))[:_LOWEST_STARTS]:
        options = widths[index] * _ALL_SCALES[::2, None]
        found = trial(equation, minima[index] + steps * options, options)
        step, option = np.unravel_index(found.energy.argmin(), found.energy.shape)
        centers[index], widths[index] = found.centers[step, option], options[option]
    return centers, widths


def _clearly_least(energies: np.ndarray, kinetic: np.ndarray) -> np.ndarray:
    """The first option stays unless another is better by more than rounding."""
    return np.argmin(energies + (np.arange(energies.shape[1]) > 0) * 1e-6 * kinetic, axis=1)


def _best_widths(
    equation: EquationND, centers: np.ndarray, options: np.ndarray, otherwise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of rising `options`. A well that binds no Gaussian gets its own size. And whether there is a well at all."""
    found, each = trial(equation, centers[:, None], options), np.arange(len(centers))
    far = found.potential[:, -1:]
    binds = found.energy.min(axis=1) < np.minimum(found.energy[:, -1], far[:, 0] + found.kinetic[:, -1] / 2)
    depth = far - found.potential - 64 * eps() * np.abs(far)
    strength = np.nan_to_num(depth / (4 * found.kinetic / equation.dims), nan=0, posinf=0)
    shallow = strength.max(axis=1) > _WEAKEST
    widths = options[each, np.where(binds, found.energy.argmin(axis=1), strength.argmax(axis=1))]
    return np.where((binds | shallow)[:, None], widths, otherwise), binds | shallow


def _far_values(equation: EquationND, well: Well, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points in many directions, at these multiples of the well's widths on the infinite axes, and the potential."""
    directions = 2 * quasi_random(_FAR_DIRECTIONS, equation.dims) - 1
    directions /= np.abs(directions).max(axis=1, keepdims=True)
    endless = np.isinf(np.where(directions < 0, *equation.ends.T))
    x = well.center + well.widths * directions * np.where(endless, distances[:, None, None], 1.0)
    return x, inside(equation, x)


def refuse_falling(equation: EquationND) -> None:
    """Raise if the potential falls without limit in any direction that is not a narrow valley."""
    if np.isfinite(equation.ends).all():
        return
    origin = flat_well(equation)
    x, values = _far_values(equation, origin, np.array([1e6, 1e9, 1e12] if single_precision() else [1e8, 1e14, 1e20]))
    (near, middle, far), spread = values.min(axis=1), np.sort(values[0])[_FAR_DIRECTIONS // 8] - values[0].min()
    if far == -np.inf or (near - middle > _FALLING * spread and middle - far > _FALLING * (near - middle)):
        raise _falling(x[-1, values[-1].argmin()] - origin.center)

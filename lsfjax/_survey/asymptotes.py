"""What a potential does towards infinity and at its poles, read from a survey's samples."""

from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import eps
from lsfjax._base.errors import SolveError, Status
from lsfjax._problem.coefficients import Coefficients
from lsfjax._problem.geometry import Geometry

_FAR = np.geomspace(0.25, 0.999, 9)  # These shares of the farthest distance cover its last two doublings.
_ROUNDINGS = 64  # A smaller change of U is noise.
_STILL_GROWING = 0.7  # A change over the last doubling of this share of the one before does not add up to a limit.
OVERFLOWING = 1e25  # Samples that end at such a value end by overflow.
_CLEARLY_SEEN = 1e4  # A value counts if it exceeds this many roundings of the limit.
_LATTICE_DECADES, _TURNS_A_DECADE = 5, 2
_FEW_PERIODS = 4
_BELOW_BANDS = 1e-2  # Samples miss an oscillation's very bottom, by up to this share of its height.
_IF_RADIAL = " If x is a radius, pass domain=(0, inf)."
HARDY = 0.25  # An attraction stronger than this times K / x^2 binds infinitely many levels.
_POLE_SAMPLES = 25  # This many samples cover about a decade.
_HARDY_MARGIN = 1e-3
_STEADY = 0.97  # A pole that keeps this share of its strength over a decade is at least inverse-square.


class Tail(NamedTuple):
    """What the potential does at one end of the domain. A finite end is a wall, with an infinite limit."""

    limit: float = np.inf  # of U
    long_range: bool = False  # whether it is approached slowly enough to bind infinitely many levels
    noise: float = 0.0  # of the limit
    few_periods: float = np.inf  # the distance that holds a few, if U keeps oscillating as a lattice does

    @property
    def oscillates(self) -> bool:
        return self.few_periods < np.inf


class Profile(NamedTuple):
    x: np.ndarray
    U: np.ndarray
    K: np.ndarray
    noise: np.ndarray  # of U, as far as it has been measured
    bare: np.ndarray  # q / w, without what a changing p or w adds to U


def read_tail(profile: Profile, gaps: np.ndarray, geometry: Geometry, side: int) -> Tail:
    """Read an infinite end: the left for `side` 0, and the right for 1. Sampling failed at the `gaps`."""
    outwards = 2 * side - 1
    x, U, K, noise, bare = (values[::outwards] for values in profile)
    noise = noise + eps() * np.abs(U)
    distance = outwards * (x - np.clip(0, geometry.low, geometry.high))
    index = np.searchsorted(distance, distance[-1] * _FAR).clip(max=len(x) - 1)
    far, steps = U[index], _steps(U[index], noise[index])
    nearer, farther = np.split(steps, 2)
    diverges = farther.any() and abs(farther.sum()) > _STILL_GROWING * abs(nearer.sum())
    # Samples that stop early, other than by overflow, mean NaN. That matters only if the states get there.
    undefined = np.any(outwards * (gaps - x[-1]) > 0) and abs(U[-1]) < OVERFLOWING
    monotone = not steps.min() < 0 < steps.max()
    if distance[-1] <= 0 or (undefined and diverges):
        return Tail()
    if not (diverges and monotone and steps.all()) and (lattice := _lattice(distance, bare, noise)):
        return lattice
    clear = np.flatnonzero(np.abs(U) > _CLEARLY_SEEN * noise)
    if len(clear) and noise[-1] > max(abs(U[-1]), abs(U[clear[-1]])):  # the noise outgrows all that was seen
        raise SolveError(
            Status.NOT_FINITE,
            f"Beyond x = {x[clear[-1]]:.3g} the potential loses its digits to terms that cancel, so what it does far "
            "out is unknown. Rewrite it without them, or set `domain` to end there.",
        )
    if not monotone:  # the limit is put below any band
        return Tail(U[distance > distance[-1] / 1e6].min() - _BELOW_BANDS * np.ptp(far))
    if diverges and steps.sum() < 0:
        detail = f"The potential falls without limit as x goes to {outwards * np.inf}."
        raise SolveError(Status.UNBOUNDED, detail + (_IF_RADIAL if side == 0 else ""))
    return (
        Tail() if diverges else Tail(U[-1], _long_range(distance, U[-1] - U, K, noise + eps() * abs(U[-1])), noise[-1])
    )


def with_turning_channels(tail: Tail, x: np.ndarray, rows: np.ndarray, geometry: Geometry, side: int) -> Tail:
    """Channels whose curves level off may still keep turning into each other, as spins do in a helical field."""
    outwards = 2 * side - 1
    distance = outwards * (x - np.clip(0, geometry.low, geometry.high))[::outwards]
    noise = eps() * np.abs(rows).max(axis=0)[::outwards]
    lattice = next(filter(None, (_lattice(distance, row[::outwards], noise) for row in rows)), None)
    return tail if lattice is None else Tail(tail.limit, few_periods=lattice.few_periods)


def _steps(U: np.ndarray, noise: np.ndarray) -> np.ndarray:
    return np.where(np.abs(np.diff(U)) > _ROUNDINGS * noise[1:], np.diff(U), 0)


def _lattice(distance: np.ndarray, U: np.ndarray, noise: np.ndarray) -> Tail | None:
    """The tail of a lattice, if U goes up and down by about as much in many decades of distance, or else None."""
    steps = _steps(U, noise) * (distance[:-1] > 0)
    moving = np.flatnonzero(steps)
    turns = moving[1:][steps[moving[1:]] * steps[moving[:-1]] < 0]
    decades, counts = np.unique(np.floor(np.log10(distance[turns])), return_counts=True)
    decades = decades[counts >= _TURNS_A_DECADE]
    if len(decades) < _LATTICE_DECADES:
        return None
    within = [U[(distance >= 10**decade) & (distance < 10 ** (decade + 1))] for decade in decades[-_LATTICE_DECADES:]]
    heights = [np.ptp(values) for values in within]
    if min(heights) < max(heights) / 2:
        return None
    limit = min(values.min() for values in within) - _BELOW_BANDS * max(heights)
    return Tail(limit, few_periods=distance[turns[2 * _FEW_PERIODS - 1 : 2 * _FEW_PERIODS + 1]].mean())


def _long_range(distance: np.ndarray, depth: np.ndarray, K: np.ndarray, noise: np.ndarray) -> bool:
    """Whether the depth below the limit outlasts K / 4x^2, as far out as rounding lets it be seen."""
    seen = np.flatnonzero((depth > _CLEARLY_SEEN * noise) & (distance > 0) & (distance < distance[-1] / 1e3))
    if not len(seen):
        return False
    last = seen[-1]
    nearer = np.searchsorted(distance, distance[last] / 4)
    strength = depth * distance**2 / K
    fades = depth[last + 1] > depth[last] / 2 and depth[last] < 0.99 * depth[nearer]  # unlike a square well's edge
    return bool(fades and strength[last] > HARDY * (1 + _HARDY_MARGIN) and strength[last] > 0.9 * strength[nearer])


def collapse(place: float, geometry: Geometry) -> SolveError:
    detail = f"The singularity at x = {place:.6g} attracts more strongly than -hbar^2 / (8 mass x^2), "
    detail += "so states fall into it."
    return SolveError(
        Status.UNBOUNDED, detail + (_IF_RADIAL if place == 0 and geometry.low < 0 < geometry.high else "")
    )


def with_advice_on_poles(error: SolveError, x: np.ndarray, samples: Coefficients, geometry: Geometry) -> SolveError:
    """A pole at 0 that no state can cross is, as a rule, that of a radial problem that was given no domain."""
    near = np.flatnonzero(x > 0)[:_POLE_SAMPLES]
    if not geometry.low < 0 < geometry.high or len(near) < _POLE_SAMPLES:
        return error
    inner, outer = (samples.q * x**2 / samples.p)[near[[0, -1]]]
    if inner > 1 and inner > _STEADY * outer and x[near[-1]] > 2 * x[near[0]]:
        return SolveError(error.status, f"No state can cross the pole at x = 0.{_IF_RADIAL} {error.detail}".strip())
    return error


def refuse_collapse(x: np.ndarray, samples: Coefficients, singular_points: np.ndarray, geometry: Geometry) -> None:
    """Raise if a pole attracts more strongly than Hardy's inequality allows: states then fall into it."""
    clear = 100 * eps() * np.abs(singular_points)
    for side, nearest in (
        (-1, np.searchsorted(x, singular_points - clear) - 1),
        (1, np.searchsorted(x, singular_points + clear, "right")),
    ):
        near = np.stack([nearest, nearest + side * (_POLE_SAMPLES - 1)])
        sampled = np.all((near >= 0) & (near < len(x)), axis=0)
        # A suspect point beyond the last sample lies where the formula has overflowed.
        sampled &= np.isin(singular_points, geometry.breakpoints) | (
            singular_points.clip(*x[[0, -1]]) == singular_points
        )
        near, places = near[:, sampled], singular_points[sampled]
        distance, p = np.abs(x[near] - places), samples.p[near]
        inner, outer = -samples.q[near] * distance**2 / p
        power = np.log(p[1] / p[0]) / np.log(distance[1] / distance[0])
        falls = (inner > HARDY * (power - 1) ** 2 + _HARDY_MARGIN) & (inner > _STEADY * outer)
        if falls.any():
            raise collapse(places[falls.argmax()], geometry)

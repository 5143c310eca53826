"""The places at which a formula changes its branch, or passes from one entry of a table to the next."""

from collections.abc import Callable, Sequence

import numpy as np

from lsfjax._base.arrays import Array
from lsfjax._programs.listing import Listing, Step
from lsfjax._programs.on_host import run_on_host

from .switches import CHANGES_SIGN, switching_steps

_MOST_JOINTS = 2**17
_MOST_HALVINGS = 80


def lookups(listing: Listing) -> list[Step]:
    """The steps that look up one number, which depends on x, in a row that does not."""
    return [
        step
        for step in listing.steps
        if step.name == "searchsorted" and step.varying == (False, True) and not step.result.ndim
    ]


def joints(listing: Listing, parameters: Sequence[Array], x: np.ndarray) -> np.ndarray:
    """Those between the rising points x. A lookup that turns back between two of them hides some of its joints."""
    return np.unique(np.concatenate([_joints_of(listing, step, parameters, x) for step in lookups(listing)]))


def switch_places(listing: Listing, parameters: Sequence[Array], x: np.ndarray) -> np.ndarray:
    """Those of all other switches, between neighbors in each row of rising points x."""
    found = [np.empty(0)]
    for step in switching_steps(listing):
        if step.name in CHANGES_SIGN.keys() - {"searchsorted"} and not step.result.ndim:
            found.append(_places_of(listing, step, parameters, x))
    return np.unique(np.concatenate(found))


def _places_of(listing: Listing, step: Step, parameters: Sequence[Array], x: np.ndarray) -> np.ndarray:
    operands = listing.leading_to(step.inputs)

    def signs(at: np.ndarray) -> np.ndarray:
        return np.sign(CHANGES_SIGN[step.name](*run_on_host(operands, at, parameters)))

    sampled = signs(x)
    row, column = np.nonzero((sampled[:, :-1] != 0) & (sampled[:, :-1] * sampled[:, 1:] <= 0))
    return bisected(lambda at: signs(at) != sampled[row, column], x[row, column], x[row, column + 1])


def _joints_of(listing: Listing, step: Step, parameters: Sequence[Array], x: np.ndarray) -> np.ndarray:
    table = run_on_host(listing.leading_to(step.inputs[:1]), x[:1], parameters)[0][0]
    program = listing.leading_to(step.inputs[1:])
    (sought,) = run_on_host(program, x, parameters)
    x, entry = x[~np.isnan(sought)], np.searchsorted(table, sought[~np.isnan(sought)], side="right")
    passed = np.abs(np.diff(entry))
    if passed.sum() > _MOST_JOINTS:
        return np.empty(0)

    interval = np.repeat(np.arange(len(passed)), passed)
    rank = np.arange(len(interval)) - np.repeat(np.cumsum(passed) - passed, passed)
    targets = table[np.minimum(entry[:-1], entry[1:])[interval] + rank]
    if step.inputs[1] == 0:  # x itself is looked up
        return targets.astype(float)
    rising = entry[interval + 1] > entry[interval]
    below, above = np.where(rising, x[interval], x[interval + 1]), np.where(rising, x[interval + 1], x[interval])
    return bisected(lambda at: run_on_host(program, at, parameters)[0] >= targets, below, above)


def bisected(reached: Callable[[np.ndarray], np.ndarray], before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The first floats at which something is `reached`, on the way from `before` to `after`."""
    for _ in range(_MOST_HALVINGS):
        middle = (before + after) / 2
        if np.all((middle == before) | (middle == after)):
            break
        there = reached(middle)
        before, after = np.where(there, before, middle), np.where(there, middle, after)
    return after

"""Where a formula passes from one entry of a table to the next: the joints of `tabulated` and of `jnp.interp`."""

import copy
from collections.abc import Sequence

import numpy as np

from lsfjax._base.arrays import Array

from .on_host import run_on_host
from .program import Listing, Step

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


def _joints_of(listing: Listing, step: Step, parameters: Sequence[Array], x: np.ndarray) -> np.ndarray:
    table = run_on_host(_leading_to(listing, step.inputs[0]), x[:1], parameters)[0][0]
    program = _leading_to(listing, step.inputs[1])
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
    for _ in range(_MOST_HALVINGS):
        middle = (below + above) / 2
        if np.all((middle == below) | (middle == above)):
            break
        reached = run_on_host(program, middle, parameters)[0] >= targets
        below, above = np.where(reached, below, middle), np.where(reached, middle, above)
    return above


def _leading_to(listing: Listing, value: int) -> Listing:
    """The program that computes only this value."""
    needed, steps = {value}, []
    for step in reversed(listing.steps):
        if needed.intersection(step.outputs):
            steps.append(step)
            needed.update(step.inputs)
    shortened = copy.copy(listing)
    shortened.steps, shortened.outputs, shortened.notes = steps[::-1], [value], {}
    return shortened

"""Lay out elements for a given energy, and split those that carry too much error."""

import numpy as np

from .._backend import eps
from .survey import Survey

_RADIANS, _EFOLDS = 8.5, 11.0  # what one element is given of an oscillation, and of a decay
_GROWTH = 1.3  # an element is at most exp(this) times as long as its neighbor
_GRADING = 0.2  # between the lengths of elements that close in on a singular point


def element_lengths(survey: Survey, energy: float, exponent: float) -> np.ndarray:
    """How long an element may be at each of the survey's samples."""
    x, excess = survey.x, energy - survey.U
    # Near an anchor, an inverse-square term makes a power of x, not a wave: refinement deals with that.
    wave, decay = excess - survey.centrifugal / 4, -excess - 30 * survey.centrifugal
    excess = np.where(excess > 0, wave / _RADIANS**2, decay / _EFOLDS**2)
    length = np.where((excess > 0) & (survey.decay(energy) <= exponent), np.sqrt(survey.K / excess), np.inf)
    for index, rate in survey.springs():
        length[index] = min(length[index], _EFOLDS / 2 / rate)
    for index in survey.minima():  # a shallow well is narrower than any wavelength
        depth = energy - survey.U[index]
        above = x[energy - depth / 2 < survey.U]
        beside = np.searchsorted(above, x[index])
        if depth > 0 and 0 < beside < len(above):
            width = above[beside] - above[beside - 1]
            if depth * width**2 > 1e-12 * survey.K[index]:  # less is the tip of a pole
                length[index] = min(length[index], 3 * width)
    if np.isinf(length).all():
        length[(survey.U + 1e-3 * survey.centrifugal).argmin()] = np.sqrt(survey.K.min() / (energy - survey.bottom))
    # Two running minima limit the growth. They are taken about the shortest element, which keeps its digits.
    ramp = _GROWTH * (x - x[length.argmin()])
    rightwards = np.minimum.accumulate(length - ramp) + ramp
    leftwards = np.minimum.accumulate((length + ramp)[::-1])[::-1] - ramp
    return np.maximum(np.minimum(rightwards, leftwards), np.maximum(length.min(), 1e3 * eps() * np.abs(x)))


def lay_out(x: np.ndarray, lengths: np.ndarray, stops: np.ndarray, most: int) -> np.ndarray:
    """Edges that include `stops` and follow `lengths`, stretched if need be to `most` elements."""
    inside = (x > stops[0]) & (x < stops[-1])
    grid = np.union1d(x[inside], stops)
    local = np.interp(grid, x, lengths)
    total = np.concatenate([[0], np.cumsum(np.diff(grid) * 2 / (local[1:] + local[:-1]))])
    marks = total[np.searchsorted(grid, stops)]
    shares = np.diff(marks) * max(1, 2 / total[-1])
    counts = np.maximum(np.ceil(shares - 0.1), 1)
    if counts.sum() > most:
        counts = 1 + np.floor(shares / shares.sum() * max(most - len(shares), 0))
    inner = [np.linspace(a, b, int(n) + 1)[1:-1] for a, b, n in zip(marks[:-1], marks[1:], counts, strict=True)]
    return np.union1d(stops, np.interp(np.concatenate(inner), total, grid))


def split(edges: np.ndarray, chosen: np.ndarray, visits: dict[tuple[float, int], int], most: int) -> np.ndarray:
    """Halve the `chosen` elements, in that order, while there is room.

    `visits` counts the splits on each side of each possibly singular point. Where halving did not help, the
    error sits on the point itself, and ever more layers are graded towards it.
    """
    cuts: list[float] = []
    for index in chosen:
        low, high = edges[index : index + 2]
        new = [(low + high) / 2]
        for end, side in ((low, 1), (high, -1)):
            if (end, side) in visits:
                layers = np.arange(1, min(2 * visits[end, side], 8) + 1)
                new += list(end + side * (high - low) / 2 * _GRADING**layers)
                visits[end, side] += 1
        shortest = max(1e3 * eps() * max(abs(low), abs(high)), eps() ** 3 * (edges[-1] - edges[0]))
        cuts += [cut for cut in new if min(cut - low, high - cut) > shortest]
    return np.union1d(edges, cuts[: max(most + 1 - len(edges), 0)])


def padded(edges: np.ndarray, count: int) -> np.ndarray:
    """`edges` with elements halved until there are `count`, an even number. Symmetry is kept."""
    while (missing := count + 1 - len(edges)) > 0:
        widths = np.diff(edges)
        pairs = np.argsort(-np.minimum(widths, widths[::-1])[: len(widths) // 2], kind="stable")[: missing // 2]
        chosen = np.array([len(widths) // 2]) if missing % 2 else np.concatenate([pairs, len(widths) - 1 - pairs])
        edges = np.sort(np.concatenate([edges, (edges[chosen] + edges[chosen + 1]) / 2]))
    return edges

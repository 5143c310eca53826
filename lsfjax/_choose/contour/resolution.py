"""Whether elements resolve the user's functions, and where to cut those that do not."""

from collections.abc import Callable

import numpy as np

from lsfjax._base.arrays import eps
from lsfjax._choose.search.layout import GRADING, SHORTEST
from lsfjax._discrete.contour.weak_form import table
from lsfjax._discrete.elements import polynomials as poly

from .outlook import Outlook

_TAIL = slice(24, None)  # of the Legendre coefficients
_LOOKS = (np.arange(96) + 0.5) / 48 - 1  # on each element, besides the terrain's own samples
_ROUNDINGS = 3e4  # of a sample, that a series through all of them may be off by
_FEATURE = 0.7  # as a power of the precision
_ZOOM, _ZOOMS = np.linspace(0, 1, 33), 11
_LAYERS = 4


def misfits(
    outlook: Outlook, edges: np.ndarray, at: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """For each element, the integral of what a polynomial misses of the functions, and where it misses most.

    The integral is relative to their size times the outlook's length. `at` gives the points that places stand for.
    """
    rule, terrain, half = table(1), outlook.terrain, np.diff(edges) / 2

    def functions(s: np.ndarray) -> np.ndarray:
        rows = terrain.rows(at(s))[outlook.varying_rows]
        sizes = outlook.sizes[outlook.varying_rows].reshape(-1, *[1] * s.ndim)
        return np.nan_to_num(rows * outlook.damping(s), nan=0.0, posinf=0.0, neginf=0.0) / sizes

    own = functions(edges[:-1, None] + half[:, None] * (1 + rule.t))
    coefficients = own @ poly.legendre_projection(1 + rule.t, 1 - rule.t, rule.weights, len(rule.t)).T
    noise = _ROUNDINGS * eps() * np.abs(own).max(axis=2) * (1 + np.abs(edges[1:]) / half)
    known = terrain.x[(terrain.x > edges[0]) & (terrain.x < edges[-1])]
    known = known[terrain.landscape.from_anchors(known) > 1e-5 * outlook.length]
    s = np.sort(np.concatenate([known, (edges[:-1, None] + half[:, None] * (1 + _LOOKS)).ravel()]))
    element = np.searchsorted(edges, s).clip(1, len(half)) - 1
    from_an_edge = np.minimum(s - edges[element], edges[element + 1] - s)
    clear = from_an_edge > eps() ** 0.5 * half[element]  # of a jump on that edge
    s, element = s[clear], element[clear]
    series = np.polynomial.legendre.legvander((s - edges[element]) / half[element] - 1, len(rule.t) - 1)
    fitted = np.einsum("pk,rpk->rp", series, coefficients[:, element])
    missed = np.maximum(np.abs(functions(s) - fitted) - noise[:, element], 0.0).max(axis=0)
    tails = np.maximum(np.abs(coefficients[..., _TAIL]).max(axis=2) - noise, 0.0).max(axis=0)
    worst = np.lexsort((missed, element))[np.searchsorted(element, np.arange(len(half)), "right") - 1]
    return (np.bincount(element, missed * np.gradient(s), len(half)) + 1e-3 * tails * half) / outlook.length, s[worst]


def outermost_feature(outlook: Outlook, side: int) -> float:
    """Beyond it the functions are smooth on the scale of the distance, so no singularity lies close to the axis."""
    terrain, outwards = outlook.terrain, 2 * side - 1
    if side not in terrain.features:
        start, end = terrain.marks[side], terrain.ends[side]
        assert end is not None
        distances = np.append(0.0, outlook.length * 2.0 ** np.arange(-2, 24))
        edges = np.sort(start + outwards * distances[distances < abs(end.x - start)])
        errors, places = misfits(outlook, edges, lambda s: s) if len(edges) > 1 else (edges[:0], edges[:0])
        # Right beside a mark, a singularity shows in Cauchy's test.
        far = (errors > eps() ** _FEATURE) & (np.abs(places - start) > 4 * outlook.length)
        terrain.features[side] = float(outwards * (outwards * places[far]).max(initial=outwards * start))
    return terrain.features[side]


def split(outlook: Outlook, edges: np.ndarray, chosen: np.ndarray, bends: np.ndarray) -> np.ndarray:
    """On a joint of a table or on a jump. Failing those, in the middle, and in layers towards a singular point."""
    terrain, cuts = outlook.terrain, []
    for low, high in zip(edges[chosen], edges[chosen + 1], strict=True):
        middle, shortest = (low + high) / 2, SHORTEST * eps() * max(abs(low), abs(high)) + eps() ** 3 * outlook.length
        joints = terrain.joints[(terrain.joints > low + shortest) & (terrain.joints < high - shortest)]
        new = [joints[np.abs(joints - middle).argmin()]] if len(joints) else [middle]
        if not len(joints) and bends[0] <= low and high <= bends[1]:
            new = _jump(outlook, low, high) or new
            for end, other in ((low, high), (high, low)):
                if end in terrain.landscape.anchors and high - low < outlook.length / 4:
                    new += list(end + (other - end) / 2 * GRADING ** np.arange(1, _LAYERS))
        cuts += [cut for cut in new if min(cut - low, high - cut) > shortest]
    return np.union1d(edges, cuts)


def _jump(outlook: Outlook, low: float, high: float) -> list[float]:
    """The formula shows those of a function that JAX can trace."""
    terrain, margin = outlook.terrain, 1e-9 * (high - low)
    heights: list[float] = []
    if terrain.operator.has_slopes:
        return []
    low, high = low + margin, high - margin
    for _ in range(_ZOOMS):
        x = low + (high - low) * _ZOOM
        steps = np.nan_to_num(np.abs(np.diff(terrain.rows(x), axis=1)) / outlook.sizes[:, None]).max(axis=0)
        place = np.abs(steps - np.median(steps)).argmax()
        (low, high), heights = x[place : place + 2], [*heights, steps[place]]
        if len(heights) > 1 and heights[-1] < heights[-2] / 4:
            return []
    return [high]

"""Whether elements resolve the user's functions, and where to cut those that do not."""

from collections.abc import Callable

import numpy as np

from lsfjax._axes.elements import polynomials as poly
from lsfjax._axes.elements.gauss import GAUSS
from lsfjax._base.arrays import eps
from lsfjax._base.ordered import places_in

from .complex_wkb import Outlook
from .reflection import FEATURE, HIGH_DEGREES
from .roughness import sharpest_places

_LOOKS = (np.arange(96) + 0.5) / 48 - 1  # on each element, besides the terrain's own samples
_ROUNDINGS = 3e4  # of a sample, that a series through all of them may be off by


def misfits(
    outlook: Outlook, edges: np.ndarray, at: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """For each element, the integral of what a polynomial misses of the functions, and where it misses most.

    The integral is relative to their size times the outlook's length. `at` gives the points that places stand for.
    """
    rule, terrain, half = GAUSS, outlook.terrain, np.diff(edges) / 2

    def functions(s: np.ndarray) -> np.ndarray:
        rows = terrain.rows(at(s))[outlook.varying_rows]
        sizes = outlook.sizes[outlook.varying_rows].reshape(-1, *[1] * s.ndim)
        return np.nan_to_num(rows * outlook.damping(s), nan=0.0, posinf=0.0, neginf=0.0) / sizes

    own = functions(edges[:-1, None] + half[:, None] * rule.from_left)
    coefficients = own @ poly.legendre_projection(rule.from_left, rule.from_right, rule.weights, len(rule.weights)).T
    noise = _ROUNDINGS * eps() * np.abs(own).max(axis=2) * (1 + np.abs(edges[1:]) / half)
    known = terrain.x[(terrain.x > edges[0]) & (terrain.x < edges[-1])]
    known = known[terrain.landscape.from_anchors(known) > 1e-5 * outlook.length]
    s = np.sort(np.concatenate([known, (edges[:-1, None] + half[:, None] * (1 + _LOOKS)).ravel()]))
    element = np.searchsorted(edges, s).clip(1, len(half)) - 1
    from_an_edge = np.minimum(s - edges[element], edges[element + 1] - s)
    clear = from_an_edge > eps() ** 0.5 * half[element]  # of a jump on that edge
    s, element = s[clear], element[clear]
    series = np.polynomial.legendre.legvander((s - edges[element]) / half[element] - 1, len(rule.weights) - 1)
    fitted = np.einsum("pk,rpk->rp", series, coefficients[:, element])
    missed = np.maximum(np.abs(functions(s) - fitted) - noise[:, element], 0.0).max(axis=0)
    tails = np.maximum(np.abs(coefficients[..., HIGH_DEGREES]).max(axis=2) - noise, 0.0).max(axis=0)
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
        far = (errors > eps() ** FEATURE) & (np.abs(places - start) > 4 * outlook.length)
        within = np.minimum(outwards * places[far], outwards * terrain.felt[side])
        terrain.features[side] = float(outwards * within.max(initial=outwards * start))
    return terrain.features[side]


def jumps_in(outlook: Outlook, radii: np.ndarray, lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
    """For each element, the joint of a table nearest to its middle, or else a jump that no formula shows, or NaN."""
    terrain, places = outlook.terrain, np.full(len(lows), np.nan)
    if len(terrain.joints):
        return terrain.joints[places_in(terrain.joints, (lows + highs) / 2)[0]]
    on_axis = (lows >= radii[0]) & (highs <= radii[1])
    if on_axis.any() and not terrain.operator.has_slopes:
        sizes = outlook.sizes[:, None, None]
        places[on_axis] = sharpest_places(
            lows[on_axis], highs[on_axis], lambda x: np.nan_to_num(terrain.rows(x)) / sizes
        )
    return places

"""Whether elements resolve the user's functions, and where to cut those that do not."""

from collections.abc import Callable

import numpy as np

from lsfjax._axes.elements.gauss import GAUSS, TO_LEGENDRE
from lsfjax._base.arrays import eps
from lsfjax._base.ordered import places_in

from .complex_wkb import ComplexWKB
from .reflection import FEATURE, HIGH_DEGREES
from .roughness import sharpest_places

_LOOKS = (np.arange(96) + 0.5) / 48 - 1  # Each element is checked at these places, and at the survey's own samples.
_ROUNDINGS = 3e4  # A series through all samples may be off by this many of their roundings.


def misfits(
    wkb: ComplexWKB, edges: np.ndarray, at: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """For each element, the integral of what a polynomial misses of the functions, and where it misses most.

    The integral is relative to their size times `wkb.length`. `at` gives the points that places stand for.
    """
    rule, survey, half = GAUSS, wkb.survey, np.diff(edges) / 2

    def functions(s: np.ndarray) -> np.ndarray:
        rows = survey.rows(at(s))[wkb.varying_rows]
        sizes = wkb.sizes[wkb.varying_rows].reshape(-1, *[1] * s.ndim)
        return np.nan_to_num(rows * wkb.damping(s), nan=0.0, posinf=0.0, neginf=0.0) / sizes

    own = functions(edges[:-1, None] + half[:, None] * rule.from_left)
    coefficients = own @ TO_LEGENDRE.T
    noise = _ROUNDINGS * eps() * np.abs(own).max(axis=2) * (1 + np.abs(edges[1:]) / half)
    known = survey.x[(survey.x > edges[0]) & (survey.x < edges[-1])]
    known = known[survey.sampled.distance_to_singular(known) > 1e-5 * wkb.length]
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
    return (np.bincount(element, missed * np.gradient(s), len(half)) + 1e-3 * tails * half) / wkb.length, s[worst]


def outermost_feature(wkb: ComplexWKB, side: int) -> float:
    """The place beyond which the functions are smooth on the scale of the distance.

    No singularity lies close to the axis there.
    """
    survey, outwards = wkb.survey, 2 * side - 1
    if side not in survey.features:
        start, end = survey.structure[side], survey.ends[side]
        assert end is not None
        distances = np.append(0.0, wkb.length * 2.0 ** np.arange(-2, 24))
        edges = np.sort(start + outwards * distances[distances < abs(end.x - start)])
        errors, places = misfits(wkb, edges, lambda s: s) if len(edges) > 1 else (edges[:0], edges[:0])
        # Right beside the structure, a singularity shows in Cauchy's test.
        far = (errors > eps() ** FEATURE) & (np.abs(places - start) > 4 * wkb.length)
        within = outwards * survey.felt(side, places[far])
        survey.features[side] = float(outwards * within.max(initial=outwards * start))
    return survey.features[side]


def jumps_in(wkb: ComplexWKB, radii: np.ndarray, lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
    """For each element, the joint of a table nearest to its middle, or else a jump that no formula shows, or NaN."""
    survey, places = wkb.survey, np.full(len(lows), np.nan)
    if len(survey.joints):
        return survey.joints[places_in(survey.joints, (lows + highs) / 2)[0]]
    on_axis = (lows >= radii[0]) & (highs <= radii[1])
    if on_axis.any() and not survey.operator.has_slopes:
        sizes = wkb.sizes[:, None, None]
        places[on_axis] = sharpest_places(
            lows[on_axis], highs[on_axis], lambda x: np.nan_to_num(survey.rows(x)) / sizes
        )
    return places

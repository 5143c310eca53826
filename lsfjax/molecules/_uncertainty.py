"""What a table leaves open: the errors that it gives to levels, and warnings about its ends."""

from typing import NamedTuple

import numpy as np

from lsfjax._base.errors import warn

from ._curve import Curve, interpolant_of
from ._pieces import evaluate
from ._splines import SAFETY, spread, with_neighbors
from ._tail import highest_behind_a_well, noise_at_the_end

NOTICEABLE = 0.01  # cm^-1: a level that owes more than this to the extrapolation is flagged
NOTICEABLE_SHARE = 1e-3  # and so is one with this much of its weight outside the table
_ABOVE_NOISE = 10  # times: a smaller fall at the table's end is no barrier
_SLOWER, _SLOWEST = 2, 6  # times the bridge's own rest of the rise; and the power of a dispersion tail
_FAR_OFF = 10  # times the rise that the table suggests: a given limit beyond this is suspect


class TableErrors(NamedTuple):
    """First-order shifts of each level."""

    interpolation: np.ndarray  # on taking a spline of another degree, and from the table's noise
    extrapolation: np.ndarray  # on holding the curve level outside the table and in its gaps
    weight_outside: np.ndarray


def table_errors(curve: Curve, r: np.ndarray, density: np.ndarray) -> TableErrors:
    interpolant = interpolant_of(curve)
    pieces = interpolant.pieces
    V, inside = evaluate(r, pieces), (r >= curve.r[0]) & (r <= curve.r[-1])
    in_a_gap = np.any((r > pieces.gaps[:, :1]) & (r < pieces.gaps[:, 1:]), axis=0)
    tabulated, on_spline = inside & ~in_a_gap, inside & (r <= pieces.monotone_from)
    other = evaluate(r, interpolant.other_degree) - V
    interpolation = SAFETY * with_neighbors(np.abs(density @ np.where(on_spline, other, 0)))
    interpolation += SAFETY * np.abs(density @ np.where(tabulated & ~on_spline, other, 0))
    interpolation += spread((density[:, on_spline] @ interpolant.noise(r[on_spline])).T)
    # Both splines share the monotone cubics, so there the whole rise of an interval counts as unknown.
    at_rows, row = curve.V - interpolant.zero, (np.searchsorted(curve.r, r) - 1).clip(0)
    rises = np.abs(np.diff(at_rows, append=0))[row]
    interpolation += density @ np.where(tabulated & ~on_spline, rises, 0)
    risen = np.abs(V - at_rows[row])
    # Far into a gap, no more is unknown than the slowest likely tail has left to rise.
    left = _SLOWER * np.abs(rises - risen) + rises * (curve.r[row] / r) ** min(pieces.tail.power, _SLOWEST)
    unknown = np.where(in_a_gap, np.minimum(risen, left), risen)
    return TableErrors(interpolation, density @ np.where(tabulated, 0, unknown), density @ ~inside)


def gap_that_matters(curve: Curve, least: float) -> str:
    """The first one across which the curve changes by more than `least`, in words. It is empty if there is none."""
    pieces = interpolant_of(curve).pieces
    for ends in pieces.gaps:
        if np.ptp(evaluate(np.geomspace(*ends), pieces)) > least:
            return f"the gap from {ends[0]:.4g} to {ends[1]:.4g} angstrom"
    return ""


def error_of_the_asymptote(curve: Curve) -> float:
    """How far the table is from having levelled off, unless the asymptote was given."""
    if interpolant_of(curve).guessed_limit is not None:
        return 0.0
    V, limit = curve.V, curve.asymptote
    return float(V[V.argmin() :].max() - limit if _breaks_down(curve) else abs(limit - V[-1]))


def _breaks_down(curve: Curve) -> bool:
    """Whether the table ends in a fall that does not level out."""
    interpolant = interpolant_of(curve)
    tail = interpolant.pieces.tail
    return bool(interpolant.guessed_limit is None and tail.limit == tail.value and curve.V[-1] < curve.V[-2])


def is_on_a_guess(curve: Curve) -> bool:
    return error_of_the_asymptote(curve) > _noticeable(curve)


def warn_if_on_a_guess(curve: Curve, what: str) -> None:
    if is_on_a_guess(curve):
        warn(
            f"{what} rest on an extrapolated asymptote, as the table has not levelled off. Extend it, or give the "
            "asymptote with limit= or --limit."
        )


def _noticeable(curve: Curve) -> float:
    return max(NOTICEABLE, NOTICEABLE_SHARE * abs(curve.asymptote - curve.V.min()))


def warn_of_ends(curve: Curve, *, quasibound: bool, cut_short: bool, said: bool) -> None:
    """Of whatever may change the number of levels. A warning about the extrapolation may have been `said` already."""
    V, limit, guessed, noticeable = curve.V, curve.asymptote, interpolant_of(curve).guessed_limit, _noticeable(curve)
    top = highest_behind_a_well(V)
    least_fall = np.clip(_ABOVE_NOISE * noise_at_the_end(curve.r, V - V.min()), NOTICEABLE, noticeable)
    if 0 < top < len(V) - 1 and V[top] - limit > least_fall:
        turn = f"The curve turns over at r = {curve.r[top]:.4g} angstrom, {V[top] - limit:.5g} cm-1 above its asymptote"
        if _breaks_down(curve):
            warn(
                f"{turn}, and does not level out, so its last point is taken as the asymptote. If the fall is an "
                "artifact, leave those rows out. Set the asymptote with limit= or --limit."
            )
        elif not (quasibound or cut_short):
            warn(
                f"{turn}. Levels behind that barrier are not bound: list them with quasibound=True or --quasibound, "
                "or set a higher asymptote with limit= or --limit."
            )
    if guessed is not None:
        given_rise, own_rise = limit - V[-1], guessed - V[-1]
        if abs(given_rise) > _FAR_OFF * abs(own_rise) + noticeable or given_rise < -noticeable < noticeable < own_rise:
            warn(
                f"The limit, {limit:.8g} cm-1, is far from the {guessed:.8g} cm-1 that the table heads for. Check "
                "that limit= or --limit is in the table's unit, and on its zero."
            )
    if said or cut_short:
        return
    if guessed is None and limit - V[-1] > noticeable:
        warn(
            "The table ends below the extrapolated asymptote, so the number of levels depends on the extrapolation. "
            "Extend the table, or give its asymptote with limit= or --limit."
        )
    if gap := gap_that_matters(curve, noticeable):
        warn(f"The number of levels may depend on the curve in {gap}. Add points there.")
    if V[0] < limit:
        warn("The table starts below the asymptote, so the highest levels depend on the wall. Add points at short r.")

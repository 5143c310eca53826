"""What a table leaves open: the errors that it gives to levels, and warnings about its ends."""

from typing import NamedTuple

import numpy as np

from lsfjax._base.errors import warn

from ._curve import Curve, Interpolant, interpolant_of
from ._pieces import evaluate
from ._tail import highest_behind_a_well

NOTICEABLE = 0.01  # cm^-1: a level that owes more than this to the extrapolation is flagged
NOTICEABLE_SHARE = 1e-3  # and so is one with this much of its weight outside the table
_FAR_OFF = 10  # times the rise that the table suggests: a given limit beyond this is suspect


class TableErrors(NamedTuple):
    """First-order shifts of each level."""

    interpolation: np.ndarray  # on taking a spline of another degree
    extrapolation: np.ndarray  # on holding the curve level outside the table
    weight_outside: np.ndarray


def table_errors(interpolant: Interpolant, r: np.ndarray, density: np.ndarray) -> TableErrors:
    pieces, knots = interpolant.pieces, interpolant.pieces.knots
    V, inside = evaluate(r, pieces), (r >= knots[0]) & (r <= knots[-1])
    interpolation = np.abs(density @ np.where(inside, evaluate(r, interpolant.other_degree) - V, 0))
    # Both splines share the monotone cubics, so there the whole rise of an interval counts as unknown.
    rises = np.abs(np.diff(evaluate(knots, pieces)))[np.searchsorted(knots[1:-1], r)]
    interpolation += density @ np.where(inside & (r > pieces.monotone_from), rises, 0)
    held_level = evaluate(np.clip(r, knots[0], knots[-1]), pieces)
    return TableErrors(interpolation, density @ np.abs(V - held_level), density @ ~inside)


def warn_of_ends(curve: Curve, *, quasibound: bool, cut_short: bool, said: bool) -> None:
    """Of whatever may change the number of levels. A warning about the extrapolation may have been `said` already."""
    zero, pieces, _, guessed = interpolant_of(curve)
    V, limit = curve.V, curve.asymptote
    noticeable = max(NOTICEABLE, NOTICEABLE_SHARE * abs(limit - zero))
    top = highest_behind_a_well(V)
    if 0 < top < len(V) - 1 and V[top] - limit > noticeable:
        turn = f"The curve turns over at r = {curve.r[top]:.4g} angstrom, {V[top] - limit:.5g} cm-1 above its asymptote"
        if guessed is None and pieces.tail.limit == pieces.tail.value and V[-1] < V[-2]:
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
    if V[0] < limit:
        warn("The table starts below the asymptote, so the highest levels depend on the wall. Add points at short r.")

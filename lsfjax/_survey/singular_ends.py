"""Find the ends at which elements alone would converge too slowly, so that the solutions' power is factored out."""

from collections.abc import Callable

import numpy as np

from lsfjax._base.errors import warn
from lsfjax._problem.frobenius import Indicial, SingularEnd, indicial
from lsfjax._problem.operator import Operator

from .asymptotes import collapse
from .sampled import SampledPotential

# Between the two Frobenius powers. Elements get no shorter than 1e-13 of x, and converge as their length to this power.
_NARROW_GAP = 0.9
_LENGTHS = 10.0 ** -np.arange(4)  # These shares of the first guess are tried until the power law holds.
_NO_POWER = 1e-6
_POWER_SAMPLES = 8  # Over this many of the survey's samples, a power of the distance changes plainly.
_LOGARITHMIC = 1.3  # Where p vanishes as a power from 1 to this, y = 0 can be mistaken for a condition.


def singular_ends(
    operator: Operator, survey: SampledPotential, state_size: Callable[[], float]
) -> tuple[SingularEnd, ...]:
    found = (_singular_end(operator, survey, side, state_size) for side in (0, 1) if operator.geometry.finite[side])
    return () if operator.geometry.wrap else tuple(end for end in found if end is not None)


def _singular_end(
    operator: Operator, survey: SampledPotential, side: int, state_size: Callable[[], float]
) -> SingularEnd | None:
    a, b = operator.geometry.conditions[side]
    measured = None if a != 0 and b != 0 else _measured(operator, survey, side, state_size)
    if measured is None:
        return None
    end, (alpha, c, discriminant, uncertainty) = measured
    place, p_vanishes = end.place(operator.geometry), alpha > 1 - _NO_POWER
    if discriminant < -uncertainty:
        raise collapse(place, operator.geometry)
    # Where the integral of 1 / p diverges, only the larger power has finite energy, and both conditions select it.
    if b != 0 and (not p_vanishes or abs(c) <= uncertainty):
        return None
    if p_vanishes and alpha < _LOGARITHMIC and abs(c) <= uncertainty:
        warn(
            f"p vanishes at x = {place:.6g}, so y = 0 cannot be imposed there. These are the levels of the solutions "
            f'that stay bounded: pass "neumann" as the boundary condition at that end to say so.'
        )
    return end


def _measured(
    operator: Operator, survey: SampledPotential, side: int, state_size: Callable[[], float]
) -> tuple[SingularEnd, Indicial] | None:
    """The end and its indicial equation, if that can be measured and has its roots close together."""
    if _is_plainly_regular(survey, side):
        return None
    first = np.fmin(state_size(), np.diff(survey.geometry.breakpoints).min(initial=np.inf) / 4)
    trials = [SingularEnd(length, side, analytic=True) for length in first * _LENGTHS]
    if trials[0].place(operator.geometry) == 0:
        trials.append(SingularEnd(trials[0].length, side, analytic=False))
    for end in trials:
        found = indicial(operator, end)
        if not found.discriminant < (_NARROW_GAP / 2) ** 2:
            return None
        again = indicial(operator, SingularEnd(end.length / 2, side, end.analytic))
        if abs(found.discriminant - again.discriminant) + abs(found.alpha - again.alpha) <= again.uncertainty:
            return end, found
    return None


def _is_plainly_regular(survey: SampledPotential, side: int) -> bool:
    """Whether the survey's outermost samples show neither a power in p nor an inverse square in q."""
    x = survey.x[[0, _POWER_SAMPLES] if side == 0 else [-1, -1 - _POWER_SAMPLES]]
    p, q, _ = survey.sample(x)
    s = x[0] - (survey.geometry.low, survey.geometry.high)[side]
    return bool(abs(p[1] / p[0] - 1) < _NO_POWER and abs(s * s * q[0] / p[0]) < _NO_POWER)

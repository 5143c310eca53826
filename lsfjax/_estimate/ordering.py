"""Levels are known by their indices, so the error of one level can put those of its neighbors in doubt."""

import numpy as np

from lsfjax._base.arrays import Array, if_any, namespace, running_max
from lsfjax._programs import staged

_NEIGHBORS = 4  # This many levels above a level may overtake it.
_APART = 0.3  # States whose amplitudes overlap by less live in different wells.
_SAME_REAL_PART = 1e-6  # Real parts that differ by more than this share of the span never tie.
_LOST = 3e-3  # A complex level may not be one if its error passes this share of the gap to its neighbor.


def passed_up(errors: Array, values: Array) -> Array:
    """A level that may be off by more than its distance to a higher one puts that one's index in doubt."""
    xp = namespace(errors, values)

    def with_reach() -> Array:
        reach = errors[None, :] - (values[:, None] - values[None, :])
        return xp.where(np.tri(len(values), dtype=bool), reach, 0.0).max(axis=1)

    return if_any(~(errors[:-1] <= values[1:] - values[:-1]), with_reach, errors)


@staged
def passed_down(parts: Array, errors: Array, energies: Array, probability: Array, threshold: Array) -> Array:
    """What the `parts` of the `errors` of higher levels add to those of lower ones. The level is each last axis.

    A mesh that is too small or too coarse for one well raises its level, which may truly lie below that of another
    well. Levels of one well keep their order. `probability` has one row for each part of space.
    """
    xp, count = namespace(parts, errors, energies, probability, threshold), len(energies)

    def from_other_wells() -> Array:
        """Arrays have one row for each lower level, and one column for each of its neighbors above."""
        higher = np.minimum(np.arange(count)[:, None] + np.arange(1, _NEIGHBORS + 1), count - 1)
        amplitude, share = xp.sqrt(abs(probability)), 1 - (energies[higher] - energies[:, None]) / errors[higher]
        overlaps = (amplitude.T @ amplitude)[np.arange(count)[:, None], higher]
        may_pass = (
            (overlaps < _APART) & (share > 0) & (energies[higher] < threshold) & (higher > np.arange(count)[:, None])
        )
        return xp.where(may_pass, share * parts[..., higher], 0.0).max(axis=-1)

    return if_any(errors[1:] > energies[1:] - energies[:-1], from_other_wells, xp.zeros_like(parts))


def in_order(values: Array, errors: Array, in_continuum: Array, span: Array) -> Array:
    """The order of the levels by their real parts, and where those tie within their errors, by the imaginary ones."""
    xp, gaps = namespace(values, errors, in_continuum), values[:, None] - values[None, :]
    ties = abs(gaps.real) <= xp.minimum(errors[:, None] + errors[None, :], _SAME_REAL_PART * span)
    return xp.argsort(
        xp.where(ties, gaps.imag > 0, gaps.real > 0).sum(axis=1) + len(values) * in_continuum, stable=True
    )


def after_a_lost_level(values: Array, errors: Array, span: Array) -> Array:
    """What must be added to the errors of levels in order. Their indices are no surer than those below."""
    xp = namespace(values, errors)
    gaps = xp.where(np.eye(len(values), dtype=bool), span, abs(values[:, None] - values[None, :])).min(axis=1)
    return span * running_max(1.0 * ~(errors < _LOST * (gaps + _LOST * span)))

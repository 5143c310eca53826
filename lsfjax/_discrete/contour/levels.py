"""Tell complex levels from the states of their box, and put them in order."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lsfjax._base.arrays import Array, eps, freeze, namespace, real_dtype, running_max
from lsfjax._eigen import MOST_DENSE, Blocks, Followed, all_eigenpairs, followed
from lsfjax._problem.operator import Operator

_OF_THE_BOX = 0.3  # a state of the box has a share of one at each wall, and a level next to none
_SAME_REAL_PART = 1e-6  # of the span, at most
_LOST = 3e-3  # of the gap to its neighbor: a level with a larger error may not be one
_OUTSIDE = np.append(np.geomspace(1e-2, 1e3, 400), 1e9)  # distances from a wall, in lengths of the box
_STRAYED = 10  # times its move, for the error of such a level
_FAINT = 1e-7  # of the span
_DIP = 1e-3  # of the span


class AtWalls(NamedTuple):
    """Arrays have the axes (side, channel, level)."""

    flux: Array  # the size of p y'^2, by which a level changes as the wall moves
    gaps: Array  # the size of E - V
    stiffness: Array
    length: Array  # of the box

    @property
    def errors(self) -> Array:
        """A state that decays at the rate kappa would reach 1 / (2 kappa) further. The factor 2 is for safety."""
        xp = namespace(self)
        return self.flux * xp.minimum(xp.sqrt(self.stiffness / self.gaps), 2 * self.length)

    @property
    def of_the_box(self) -> Array:
        """Such a state's energy above the potential at the wall goes as 1 / L^2."""
        return ~((self.flux * self.length / (2 * self.gaps)).sum(axis=(0, 1)) < _OF_THE_BOX)


def refuse_too_many(unknowns: int) -> None:
    if unknowns > MOST_DENSE:
        raise ValueError(
            f"A given mesh for a complex potential may have {MOST_DENSE:,} unknowns, and this one has {unknowns:,}. "
            "Solve without N or mesh, or ask for fewer levels."
        )


def lowest_levels(
    pencil: Blocks, shift: Array, scale: Array, count: int, at_walls: Callable[[Array, Array], AtWalls]
) -> Followed:
    """By their real parts. States of the box come only after all levels."""
    refuse_too_many(pencil.rows)
    values, vectors = all_eigenpairs(pencil, shift)
    xp = namespace(values, vectors)
    last = at_walls(values, vectors).of_the_box * 1 + 2 * ~xp.isfinite(values)
    chosen = xp.lexsort((values.real, last))[:count]
    guesses = xp.where(xp.isfinite(values), values, shift)[chosen]
    found = followed(pencil, guesses, vectors[:, chosen], scale)
    # An eigenvalue that was only rounding falls onto a true level, which would then count twice.
    moves = abs(found.values - guesses)
    return found._replace(change=found.change + moves * (moves > eps() ** 0.25 * scale) * _STRAYED)


def with_faint_absorption(pencil: Blocks, values: Array, vectors: Array, span: Array) -> Array:
    """On the real axis Im E is the mean of Im V, which keeps its sign and its digits where the eigenvalue does not."""
    known, blocks = freeze((values, pencil))
    local = blocks.local(vectors)
    absorbed, norm = ((local.conj() * (M @ local)).real.sum(axis=(0, 1)) for M in (blocks.stiffness.imag, blocks.mass))
    xp = namespace(values, local)
    faint = values.real + 1j * (values.imag - known.imag + absorbed / norm)
    return xp.where(abs(known.imag) < _FAINT * span, faint, values)


def in_order(values: Array, errors: Array, of_the_box: Array, span: Array) -> Array:
    """By the real part, and where those tie within their errors, by the imaginary part."""
    xp, gaps = namespace(values, errors, of_the_box), values[:, None] - values[None, :]
    ties = abs(gaps.real) <= xp.minimum(errors[:, None] + errors[None, :], _SAME_REAL_PART * span)
    return xp.argsort(xp.where(ties, gaps.imag > 0, gaps.real > 0).sum(axis=1) + len(values) * of_the_box, stable=True)


def after_a_lost_level(values: Array, errors: Array, span: Array) -> Array:
    """What must be added to the errors of levels in order. Their indices are no surer than those below."""
    xp = namespace(values, errors)
    gaps = xp.where(np.eye(len(values), dtype=bool), span, abs(values[:, None] - values[None, :])).min(axis=1)
    return span * running_max(1.0 * ~(errors < _LOST * (gaps + _LOST * span)))


def beyond_the_box(operator: Operator, edges: Array, values: Array, span: Array) -> tuple[Array, Array]:
    """The depth below each level of any well outside the box. And a threshold, finite if there is a continuum."""
    (low, high), geometry = (edges[0], edges[-1]), freeze(operator.geometry)
    xp = namespace(edges, operator, values)
    x = xp.stack([low - (high - low) * _OUTSIDE, high + (high - low) * _OUTSIDE])
    allowed = (x > geometry.low) & (x < geometry.high)
    _, q, w = operator.coefficients(xp.where(allowed, x, geometry.inner_point))
    U = xp.where(allowed & xp.isfinite(q / w), q / w, np.nan)
    rim = xp.fmin(U[:, :1].real, U[:, -1:].real) - _DIP * span
    reachable = abs(U.imag) < abs(values).max() + span
    bottom = xp.where((U.real < rim) & reachable, U.real, np.inf).min()
    near = xp.nan_to_num(abs(U[:, 0])) + abs(values).max() + span
    levels_off = (allowed[:, -1] & ~(abs(U[:, -1]) > 2 * near) & ~(abs(q / w)[:, -1] == np.inf)).any()
    return xp.maximum(values.real - bottom, 0.0), xp.where(levels_off, np.finfo(real_dtype()).max, np.inf)


def span_of(values: Array, kinetic: Array, counted: Array) -> Array:
    """The energy that tolerances are relative to."""
    xp = namespace(values, kinetic, counted)
    spread = abs(values[:, None] - values[None, :]) * counted[:, None] * counted[None, :]
    return xp.maximum(spread.max(), xp.nan_to_num(kinetic).min()) + eps() * abs(values).min()

"""The accuracy that was asked for, and how a solution is judged against it."""

from typing import Any

import numpy as np

from lsfjax._base import checks
from lsfjax._base.arrays import Array, eps, freeze, namespace, record, traced
from lsfjax._programs import staged

from .solution import Solution

_ATTAINABLE = 1000  # No mesh is asked for an error below this many roundings.


def default_rtol() -> float:
    return max(1e-10, _ATTAINABLE * eps())


@record
class Tolerance:
    rtol: Array
    atol: Array | None

    @classmethod
    def of(cls, rtol: Any, atol: Any) -> "Tolerance":
        rtol = default_rtol() if rtol is None else checks.not_negative("rtol", rtol)
        atol = None if atol is None else checks.not_negative("atol", atol)
        if not traced(rtol, atol) and not rtol and not atol:
            raise ValueError("rtol or atol must be positive, got zero for both.")
        return cls(rtol, atol)

    def allowed(self, solution: Solution) -> Array:
        """The error that each level may have."""
        return _allowed(freeze(self), freeze(solution.energies), solution.span)

    def for_reuse(self, span: Array) -> "Tolerance":
        """It is never tighter than the default, since a mesh is often made finer to leave room for other problems."""
        (rtol, atol), xp = freeze((self.rtol, self.atol)), namespace(freeze(self), span)
        return Tolerance(xp.fmax(rtol, default_rtol()), None if atol is None else xp.fmax(atol, default_rtol() * span))

    def settled(self, solution: Solution, wanted: range) -> Array:
        """Whether the `wanted` levels are within the tolerance, or as close to it as rounding lets them be."""
        known = solution.errors, self.allowed(solution), freeze(solution.energies), self.resolves_derivatives(solution)
        return _settled(*known, solution.span)[solution.rows(wanted)].all()

    @property
    def derivative_rtol(self) -> Array:
        """A derivative is an integral over a state, whose error is the square root of that of its energy."""
        rtol = freeze(self.rtol)
        return namespace(rtol).where(rtol > 0, rtol + eps(), default_rtol()) ** 0.5

    def resolves_derivatives(self, solution: Solution) -> Array:
        errors = solution.derivative_errors
        return np.ones(len(solution.energies), bool) if errors is None else errors.total <= self.derivative_rtol


@staged
def _allowed(tolerance: Tolerance, energies: Array, span: Array) -> Array:
    atol = tolerance.rtol * span if tolerance.atol is None else tolerance.atol
    return atol + tolerance.rtol * abs(energies)


@staged
def _settled(errors: Array, allowed: Array, energies: Array, derivatives: Array, span: Array) -> Array:
    xp = namespace(errors)
    return (errors <= xp.maximum(allowed, _ATTAINABLE * eps() * (xp.abs(energies) + span))) & derivatives

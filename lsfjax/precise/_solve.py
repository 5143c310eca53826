"""`precise.solve`: check the arguments, choose N and L, and estimate the error."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import mpmath
import numpy as np
import scipy.optimize

from lsfjax._base import checks
from lsfjax._base.errors import SolveError, Status, warn
from lsfjax._problem.coefficients import Coefficients
from lsfjax._problem.geometry import Geometry
from lsfjax._survey.real_survey import RealSurvey

from ._precision import require_digits, working_digits
from ._refine import lowest

MAX_DIGITS = 500
_MAX_N = 2048
_GUARD_DIGITS = 15
_WHOLE_LINE = Geometry(-np.inf, np.inf, np.empty(0), np.array([[1.0, 0.0]] * 2), (False, False), 0)
_BINARY = (
    "Use mpmath's functions, not math, numpy or jax.numpy, and write constants as mpmath.mpf('0.1') inside "
    "the function: the literal 0.1 is a binary fraction, which differs from 1/10 in the 17th digit."
)


@dataclasses.dataclass(frozen=True)
class PreciseLevels:
    """Levels and estimates of their distance from the exact ones, as mpmath numbers, with their mesh."""

    energies: list[mpmath.mpf]
    errors: list[mpmath.mpf]
    N: int
    L: mpmath.mpf
    center: mpmath.mpf


def solve(
    potential: Callable[[mpmath.mpf], mpmath.mpf],
    levels: int,
    *,
    digits: int = 30,
    N: int | None = None,
    L: Any = None,
    center: Any = 0,
    mass: Any = 1,
    hbar: Any = 1,
) -> PreciseLevels:
    """The lowest levels of -(hbar^2 / 2 mass) psi'' + potential psi = E psi on the whole line.

    `potential` takes and returns mpmath numbers, and must be analytic where the states live. Other numbers may
    be decimal strings; a float is read as the decimal that it prints as. `digits` is at most 500.

    Without `N` the mesh is refined until each error is below 10^-digits times |E|, or times a hundredth of the
    levels' span if that is more.
    Without `L` too, the box is fitted to the levels. With `N` alone, L is the PMS length about `center`.

    mpmath has one precision for the whole process, so calls from several threads take turns.

    >>> print(mpmath.nstr(solve(lambda x: x**4, 1, mass="0.5").energies[0], 30))
    1.06036209048418289964704601669
    """
    digits = checks.integer("digits", digits, 1, MAX_DIGITS)
    size = None if N is None else checks.integer("N", N, 2, _MAX_N)
    levels = checks.integer("levels", levels, 1, size - 1 if size else _MAX_N // 4)
    with working_digits(digits + _GUARD_DIGITS), np.errstate(all="ignore"):
        stiffness = _number("hbar", hbar) ** 2 / (2 * _number("mass", mass))
        well = _Well(checks.function("potential", potential), stiffness, levels, digits)
        middle = _number("center", center, positive=False)
        length = None if L is None else _number("L", L)
        if size is not None:
            return well.levels(size, well.pms_length(size, middle) if length is None else length, middle)
        return well.converged(length, middle)


def _number(name: str, value: Any, positive: bool = True) -> mpmath.mpf:
    try:
        number = mpmath.mpf(
            str(value.item()) if hasattr(value, "item") else str(value) if isinstance(value, float) else value
        )
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a real number or a decimal string, got {value!r}.") from None
    if not mpmath.isfinite(number) or (positive and number <= 0):
        raise ValueError(f"{name} must be a {'positive, ' * positive}finite number, got {value!r}.")
    return number


@dataclasses.dataclass
class _Well:
    function: Callable[[mpmath.mpf], Any]
    stiffness: mpmath.mpf
    count: int
    digits: int

    def potential(self, x: mpmath.mpf) -> mpmath.mpf:
        """NaN wherever it is undefined or complex."""
        try:
            value = self.function(x)
        except ZeroDivisionError:
            return mpmath.nan
        except (TypeError, OverflowError) as error:
            raise TypeError(f"potential must work on mpmath numbers, but raised {error!r}. {_BINARY}") from error
        require_digits(self.digits + _GUARD_DIGITS)
        if not isinstance(value, mpmath.mpf | mpmath.mpc | int):
            raise TypeError(f"potential must return an mpmath number, got {type(value).__name__}. {_BINARY}")
        return mpmath.nan if value.imag else mpmath.mpf(value.real)

    def energies(self, N: int, L: mpmath.mpf, center: mpmath.mpf) -> list[mpmath.mpf]:
        """The wanted levels and, if the mesh has it, the next."""
        x = [center + L * (2 * j - N) / N for j in range(1, N)]
        samples = [self.potential(point) for point in x]
        for point, value in zip(x, samples, strict=True):
            if not mpmath.isfinite(value):
                raise SolveError(Status.NOT_FINITE, f"At x = {mpmath.nstr(point)} the potential is not a real number.")
        floor, unit = min(samples), self.stiffness * (mpmath.pi / (2 * L)) ** 2
        values = lowest([(value - floor) / unit for value in samples], min(self.count + 1, N - 1), self.digits + 6)
        require_digits(self.digits + _GUARD_DIGITS)
        return [floor + unit * value for value in values]

    def levels(self, N: int, L: mpmath.mpf, center: mpmath.mpf) -> PreciseLevels:
        """The error is judged on a mesh that is both wider and finer."""
        energies, better = self.energies(N, L, center), self.energies(N + N // 4 + 7, L * 11 / 10, center)
        self.span = better[-1] - better[0]
        rounding = [(abs(energy) + self.span) / mpmath.mpf(10) ** (self.digits + 4) for energy in energies]
        errors = [3 * abs(a - b) + floor for a, b, floor in zip(energies, better, rounding, strict=False)]
        return PreciseLevels(energies[: self.count], errors[: self.count], N, L, center)

    def converged(self, length: mpmath.mpf | None, center: mpmath.mpf) -> PreciseLevels:
        survey = RealSurvey(self._sample, _WHOLE_LINE, hint=float(center), per_decade=16)
        N, *box = self._box(survey, self._top_level(survey), (self.digits + 3) * math.log(10) / 2)
        length, center = box if length is None else (length, center)

        # The digits grow in proportion to N for an analytic potential, which predicts the N that is needed.
        last_N, last_digits = 0, 0.0
        while True:
            result = self.levels(N, length, center)
            worst = max(
                10 * error / (abs(E) + self.span / 100) for E, error in zip(result.energies, result.errors, strict=True)
            )
            reached = -float(mpmath.log10(worst))
            if reached >= self.digits:
                return result
            rate = (reached - last_digits) / (N - last_N)
            needed = N + 1.15 * (self.digits - reached) / rate + 4 if rate > 0 else math.inf
            if N >= _MAX_N or (last_N and needed > 1.5 * _MAX_N):
                warn(
                    f"Only {reached:.0f} of {self.digits} digits were reached at N = {N}, and N is limited to "
                    f"{_MAX_N}. The potential must be analytic, and the box wide enough. {_BINARY}"
                )
                return result
            last_N, last_digits, N = N, reached, int(min(max(needed, 1.15 * N), 2 * N, _MAX_N))

    def _box(self, survey: RealSurvey, energy: float, exponent: float) -> tuple[int, mpmath.mpf, mpmath.mpf]:
        """A first N, and the L and center at which a state of this energy has decayed by exp(-exponent)."""
        low, high = survey.window(energy, exponent)
        momentum = math.sqrt((energy - survey.U.min()) / float(self.stiffness))
        N = min(max((high - low) * momentum / math.pi + 1.5 * exponent, self.count + 8), _MAX_N / 2)
        return int(N), _number("L", (high - low) / 2), _number("center", (high + low) / 2, positive=False)

    def _top_level(self, survey: RealSurvey) -> float:
        """Roughly the highest wanted level. Near a continuum WKB is too rough, and boxes grow until it shows."""
        energy = survey.energy(self.count)
        if survey.threshold == np.inf:
            return energy
        for share in 10.0 ** -np.arange(1, 5 * survey.has_well):
            trial = min(energy, survey.threshold - share * (survey.threshold - survey.bottom))
            N, L, center = self._box(survey, trial, 6)
            top = float(
                dataclasses.replace(self, digits=6).energies(min(3 * N // 2, _MAX_N // 4), L, center)[self.count - 1]
            )
            if top < (trial + survey.threshold) / 2:
                return top + 0.05 * (survey.threshold - top)
        raise ValueError(f"levels must be bound, but the potential seems to bind fewer than {self.count}.")

    def _sample(self, x: np.ndarray) -> Coefficients:
        """Float samples for the survey. Far out, past an overflow, mpmath could take for ever."""
        q = np.full(x.shape, np.inf)
        for side in (np.flatnonzero(x >= 0), np.flatnonzero(x < 0)[::-1]):
            finite_so_far = False
            for index in side:
                q[index] = float(self.potential(mpmath.mpf(float(x[index]))))
                if np.isinf(q[index]) and finite_so_far and abs(x[index]) > 1:
                    break
                finite_so_far = bool(np.isfinite(q[index]))
        return Coefficients(np.full(x.shape, float(self.stiffness)), q, np.ones(x.shape))

    def pms_length(self, N: int, center: mpmath.mpf) -> mpmath.mpf:
        """The PMS length, to the accuracy of a float search, which is ample at a stationary point."""

        def trace(s: float) -> mpmath.mpf:
            L = mpmath.exp(s)
            kinetic = self.stiffness * (mpmath.pi / (2 * L)) ** 2 * (N - 1) * N * (2 * N - 1) / 6
            return kinetic + mpmath.fsum(self.potential(center + L * (2 * j - N) / N) for j in range(1, N))

        steps = math.log(2) * np.arange(-60, 61)
        values = [trace(steps[0])]
        for s in steps[1:]:
            values.append(trace(s))
            if len(values) > 4 and values[-4] < min(values[-3:]):
                low, least, unit = s - 4 * math.log(2), values[-4], values[-5] - values[-4]
                found = scipy.optimize.minimize_scalar(
                    lambda t: float(min((trace(low + t) - least) / unit, 1e6)),  # noqa: B023
                    bounds=(0, 2 * math.log(2)),
                    options={"xatol": 1e-10},
                )
                return _number("L", math.exp(low + found.x))
        raise SolveError(Status.NO_PMS_MINIMUM)

"""A few numbers by which a checkpoint knows each member's equation. docs/scans.md specifies them.

A hash would change with the last bit of any sample. These are sums of many samples with fixed random weights, so
rounding moves them little, and a change to a single sample still shows. Every constant here but the tolerance is
part of the stored format.
"""

import functools
import hashlib
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from lsfjax._base.arrays import Array, freeze, namespace, real_dtype, single_precision
from lsfjax._base.hermitian import diagonal
from lsfjax._base.members import over_members
from lsfjax._problem.channels import entries
from lsfjax._problem.coefficients import at_each_entry
from lsfjax._problem.geometry import Geometry
from lsfjax._problem.operator import Operator
from lsfjax._problem.slope_terms import at_wavenumber

from .family import BAD_NUMBERS, Family
from .rows import Rows

_SUMS = 3  # of the samples in the box. A change can cancel by chance in one, but not in all
_SHELLS = 2  # sums of the samples outside it
WIDTH = _SUMS + _SHELLS


def _short(values: Array) -> Array:
    """Rounded to float32. The product of two such numbers is exact, so every machine finds the same points."""
    return values.astype(np.float32).astype(real_dtype())


def _both_signs(octaves: np.ndarray) -> np.ndarray:
    return np.concatenate([-(2.0**octaves), 2.0**octaves])


_SHIFT = 0.381966  # of a step: it keeps the points off round numbers, at which potentials jump or are singular
_EVEN = (np.arange(2048) + _SHIFT) / 1024 - 1  # in L, about the center: two points in each thousandth of the box
_CLOSE = _both_signs((np.arange(96) + _SHIFT) / 5 - 5)  # in wavelengths, about 0: a box may be far wider than its well
_NEAR = _both_signs((np.arange(64) + _SHIFT) / 32)  # in L, about the center: up to 4
_FAR = _both_signs((np.arange(32) + _SHIFT) / 4 + 2)  # and on to 1024

_CUBE_POINTS, _SHELL_POINTS = 16384, 512  # in a box of several axes, and in each of two larger ones

_UNDEFINED = 2.0  # stands for a sample that is not a number
_FAILED_LENGTH = 32.0  # of the box of a member that failed, unless its domain is finite
_KNOT_GAIN = 100.0  # a knot is one number with one rounding, so it can be compared more closely than a sum
_SHELL_GAIN = 1e-3  # far samples round worse, and matter less
_SAMPLES_AT_ONCE = 2**17  # over all the members that are sampled together, so that they stay in the cache


class _Result(NamedTuple):
    """A member's widest box, and the largest of its levels there. NaN if the member failed."""

    L: Array
    center: Array
    energy: Array

    @classmethod
    def of(cls, rows: Rows) -> "_Result":
        widest = rows.take(
            (
                np.arange(len(rows.L)),
                np.nan_to_num(rows.L, nan=0).reshape(*rows.status.shape, -1).prod(axis=2).argmax(axis=1),
            )
        )
        return cls(widest.L, widest.center, np.abs(widest.energies).max(axis=1))


class _Frame(NamedTuple):
    """Where a member is sampled, and what its samples are measured in."""

    L: Array
    center: Array
    middle: Array  # a point beside the center
    wavelength: Array
    energy: Array
    p: Array  # at the middle, like w
    w: Array


def fingerprints(family: Family, start: int, rows: Rows) -> np.ndarray:
    """One row for each member from `start` on, whose results are `rows`."""
    results, count = _Result.of(rows), len(rows.status)
    if family.operators is None:
        return np.stack([_alone(family, start + i, _Result(*(field[i] for field in results))) for i in range(count)])
    operators, parts = family.operators, []

    def of_member(given: tuple[Any, _Result]) -> Array:
        operator = operators(given[0])
        return _fingerprint(operator, _frame(operator, given[1]))

    size = max(
        _SAMPLES_AT_ONCE
        // (_CUBE_POINTS if family.outline.axes else len(_EVEN))
        // max(family.outline.channels, 1) ** 2,
        1,
    )
    for first in range(0, count, size):
        batch = np.arange(first, min(first + size, count))
        known = freeze(_Result(*(field[batch] for field in results)))
        parts.append(over_members(of_member, (family.members[start + batch], known)))
    return np.concatenate(parts)


def differing(new: np.ndarray, stored: np.ndarray) -> np.ndarray:
    """Which members differ by more than rounding."""
    tolerance = 5e-4 if single_precision() else 2e-11  # in float64, some 3,000 roundings in every sample
    # Far out, one way to write a potential overflows where another does not. So a shell that is NaN says nothing.
    return (np.isnan(new[:, 0]) != np.isnan(stored[:, 0])) | (np.abs(new - stored) > tolerance).any(axis=1)


def _alone(family: Family, member: int, result: _Result) -> np.ndarray:
    try:
        with np.errstate(all="ignore"):
            operator = Operator.of(family.problem(member))
            return _fingerprint(operator, _frame(operator, freeze(result)))
    except BAD_NUMBERS:
        return np.full(WIDTH, np.nan)


def _box(geometry: Geometry, L: Array, center: Array) -> tuple[Array, Array]:
    """A member that failed has no box, and gets one on its domain."""
    xp, (has_low, has_high) = namespace(L), geometry.finite
    low = geometry.low if has_low else geometry.high - _FAILED_LENGTH if has_high else -_FAILED_LENGTH / 2
    high = geometry.high if has_high else low + _FAILED_LENGTH
    failed = xp.isnan(L)
    # Only the digits of L are cut short, since its size may be beyond float32.
    digits, exponent = xp.frexp(xp.where(failed, (high - low) / 2, L))
    return xp.ldexp(_short(digits), exponent), xp.where(failed, (high + low) / 2, center)


def _frame(operator: Operator, result: _Result) -> _Frame:
    xp = namespace(result)
    energy = xp.where(result.energy > 0, result.energy, 1.0)
    if operator.dims > 1:
        L, center = map(xp.stack, zip(*map(_box, freeze(operator.geometries), result.L, result.center), strict=True))
        return _Frame(L, center, center, L, energy, 1.0 if operator.has_terms else freeze(operator.stiffness), 1.0)
    L, center = _box(freeze(operator.geometry), result.L, result.center)
    middle = center + L * _short(_EVEN)[len(_EVEN) // 2]
    p, _, w = (value[0] for value in operator.frozen(xp.reshape(middle, 1)))
    # A power of two, so that rounding in p and w does not move the points.
    octave = xp.nan_to_num(xp.floor(xp.log2(p / w / energy) / 2 + _SHIFT), posinf=0, neginf=0)
    return _Frame(L, center, middle, xp.ldexp(xp.ones_like(octave), octave.astype(np.int32)), energy, p, w)


def _squeezed(values: Array, energy: Array, channels: int) -> Array:
    """Into [-1, 1]. A matrix of channels counts as a weighted sum of its entries."""
    xp, largest = namespace(values, energy), np.finfo(real_dtype()).max / 2
    if np.iscomplexobj(values) and not channels:
        return _squeezed(values.real, energy, 0) + _SHIFT * _squeezed(values.imag, energy, 0)
    numbers = xp.clip(entries(values) if channels else values, -largest, largest)
    numbers = numbers / (energy + xp.abs(numbers))
    if not channels:
        return numbers
    total = (numbers * _weights("entries", len(numbers), 1).astype(real_dtype())).sum(axis=0)
    if np.iscomplexobj(values):  # the diagonal of a complex symmetric matrix absorbs, and a Hermitian one's is real
        absorption = _squeezed(xp.diagonal(values, axis1=-2, axis2=-1).imag, energy, 0)
        total = total + absorption @ _weights("absorption", values.shape[-1], 1)[:, 0].astype(real_dtype())
    return total


def _summed(terms: dict[str, Array], near: Array, far: Array, status: Array) -> Array:
    xp = namespace(terms, near, status)
    sums = sum(_weighted(name, xp.where(xp.isfinite(part), part, _UNDEFINED), _SUMS) for name, part in terms.items())
    shells = _SHELL_GAIN * _weighted("near", near, 1), _SHELL_GAIN * _weighted("far", far, 1)
    return xp.where(status == 0, xp.concatenate([sums, *shells]), np.nan)


def _of_several_axes(operator: Operator, frame: _Frame) -> Array:
    xp, operator = namespace(frame), operator.without_derivatives()
    cube = _weights("cube", _CUBE_POINTS, operator.dims)
    cube, (low, high) = 2 * cube - np.sign(cube), operator.ends.T

    def potential(offsets: np.ndarray) -> Array:
        x = frame.center + frame.L * _short(offsets)
        wanted = xp.all((x > low) & (x < high), axis=1)
        x = xp.where(wanted[:, None], x, frame.center)
        if operator.has_terms:
            return wanted * _of_the_form(operator, frame, x)
        return wanted * _squeezed(operator.coefficients(x).q, frame.energy, operator.channels)

    terms = {"even": potential(cube), "middle": xp.log(xp.reshape(frame.p, -1))}
    if "m" in operator.numbers:
        terms["m"] = _KNOT_GAIN * xp.arcsinh(xp.reshape(operator.numbers["m"], 1))
    terms["kind"] = xp.asarray([[*axis.finite, axis.wrap] for axis in operator.geometries], real_dtype()).ravel()
    for index, axis in enumerate(operator.geometries):
        marks = xp.concatenate(
            [
                axis.breakpoints / frame.L[index],
                xp.reshape(frame.L[index] * (0 if axis.bloch_k is None else axis.bloch_k), 1),
            ]
        )
        terms[f"axis {index}"] = _KNOT_GAIN * xp.arcsinh(marks)
        terms[f"ends {index}"] = _beyond_hard_walls(axis)
    return _summed(terms, potential(4 * cube[:_SHELL_POINTS]), potential(256 * cube[:_SHELL_POINTS]), operator.status)


def _beyond_hard_walls(axis: Geometry) -> Array:
    """The number of inner breakpoints, and the conditions at the ends. All are 0 for plain walls and rings."""
    xp, (a, b) = namespace(axis), axis.conditions.T
    is_soft = (b != 0) & (not axis.wrap)
    ratios = xp.where(is_soft, a / xp.where(is_soft, b, 1.0), 0.0)
    inner = np.array([len(axis.breakpoints) - sum(axis.finite)], float)
    return xp.concatenate([inner, 1.0 * is_soft, xp.sign(ratios), xp.log(xp.where(ratios == 0, 1.0, abs(ratios)))])


def _of_the_form(operator: Operator, frame: _Frame, x: Array) -> Array:
    """One number a point, for all the coefficients of several axes and for the place that their coordinates name."""
    xp, (p, q, w, shifts) = namespace(frame, x), operator.form(x)
    own = diagonal(p) if p.ndim > x.ndim else p
    parts = [_squeezed(q / at_each_entry(w, q), frame.energy, operator.channels), xp.log(w), *xp.log(own).T]
    for i, j in itertools.combinations(range(operator.dims), 2) if p.ndim > x.ndim else ():
        parts.append(p[:, i, j] / xp.sqrt(own[:, i]) / xp.sqrt(own[:, j]))
    mixed = _mixed("form", parts)
    if shifts:
        scales = xp.sqrt(frame.energy * w[:, None] / own).T
        scaled = [shift / at_each_entry(scale, shift) for shift, scale in zip(shifts, scales, strict=True)]
        mixed = mixed + _mixed("shifts", [row for shift in scaled for row in xp.arcsinh(_real_numbers(shift))])
    if operator.coordinates:
        place = operator.position(x)
        mixed = mixed + _mixed("place", list(xp.arcsinh(place / abs(place).mean()).T))
    return mixed


def _real_numbers(values: Array) -> Array:
    """Those in a number or any matrix at each point, along a first axis. A real type counts as a complex one does."""
    rows = values.reshape(len(values), -1).T
    return namespace(rows).concatenate([rows.real, rows.imag])


def _mixed(name: str, parts: list[Array]) -> Array:
    """One number a point, which changes with each of the `parts`."""
    weights = _weights(name, len(parts), 1)[:, 0].astype(real_dtype())
    return sum(weight * part for weight, part in zip(weights, parts, strict=True))


def _fingerprint(operator: Operator, frame: _Frame) -> Array:
    if operator.dims > 1:
        return _of_several_axes(operator, frame)
    xp, geometry = namespace(frame), freeze(operator.geometry)

    def points(offsets: np.ndarray) -> Array:
        return frame.center + frame.L * _short(offsets)

    def in_domain(x: Array) -> Array:
        return (x > geometry.low) & (x < geometry.high) if any(geometry.finite) else True

    def potential(x: Array, wanted: Array = True) -> Array:
        """q / w, squeezed into [-1, 1], and any shift. It is 0 outside the domain, and where it is not wanted."""
        wanted &= in_domain(x)
        x, known = xp.where(wanted, x, frame.middle), operator.without_derivatives()
        _, q, w = known.coefficients(x)
        value = q / w if operator.varying and not operator.channels else q
        if operator.has_terms and operator.channels:
            value = (at_wavenumber(q, 1 / frame.wavelength) if operator.couples_slopes else q) / w[:, None, None]
        value = _squeezed(value, frame.energy, operator.channels)
        if operator.has_shifts:
            value = value + _SHIFT * xp.arcsinh(known.common_shift(x) * frame.wavelength)
        return xp.where(wanted, value, 0.0)

    even, close, ends = points(_EVEN), frame.wavelength * _short(_CLOSE), geometry.conditions.ravel()
    terms = {
        "even": potential(even),
        "close": potential(close, wanted=xp.abs(close - frame.center) < frame.L),
        "middle": xp.log(xp.stack([frame.p, frame.w])),
        "knots": _KNOT_GAIN * xp.arcsinh(geometry.breakpoints / frame.L),
        "ends": xp.concatenate([xp.sign(ends), xp.log(xp.where(ends == 0, 1.0, xp.abs(ends)))]),
        "kind": xp.asarray([*geometry.finite, geometry.wrap, len(geometry.breakpoints)], real_dtype()),
    }
    if len(geometry.deltas.places):
        places, strengths, _ = geometry.deltas
        size = xp.sqrt(frame.p) * xp.sqrt(frame.w * frame.energy)
        terms["deltas"] = _KNOT_GAIN * xp.arcsinh(xp.concatenate([places / frame.L, strengths / size]))
    if geometry.bloch_k is not None:
        terms["bloch"] = _KNOT_GAIN * xp.stack([xp.ones_like(frame.L), xp.arcsinh(geometry.bloch_k * frame.L)])
    if operator.varying:  # these terms are 0 otherwise
        samples = operator.frozen(xp.where(in_domain(even), even, frame.middle))
        terms |= {"p": xp.log(samples.p / frame.p), "w": xp.log(samples.w / frame.w)}
    return _summed(terms, potential(points(_NEAR)), potential(points(_FAR)), operator.status)


def _weighted(name: str, terms: Array, sums: int) -> Array:
    with jax.default_matmul_precision("highest"):
        return terms @ _weights(name, len(terms), sums).astype(real_dtype())


@functools.lru_cache(maxsize=32)
def _weights(name: str, terms: int, sums: int) -> np.ndarray:
    """Between 1/2 and 1 in size, and of either sign. Unlike a random generator's, a hash's output never changes."""
    integers = np.frombuffer(hashlib.shake_256(name.encode()).digest(2 * terms * sums), "<i2").reshape(terms, sums)
    return integers / 2**16 + np.where(integers < 0, -0.5, 0.5)

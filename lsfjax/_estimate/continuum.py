"""Where the continuum starts, for an operator with any terms on any axes.

Some coordinates go to infinity, and the others get the best product of one state an axis. That is exact for one such
axis with no field, and else a little high. A threshold that is too high is safe, since a level of the box that lies
below it never meets the tolerance.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from lsfjax._assemble.product import Product
from lsfjax._assemble.separable import Part, modes_of
from lsfjax._axes.lattice import lattice, others, outer_product
from lsfjax._base.arrays import Array, adjoint, namespace, over_rows, single_precision, squared, traced
from lsfjax._base.hermitian import diagonal, lowest_eigenvalue
from lsfjax._problem.bands import lowest_over_k
from lsfjax._problem.channels import hermitian_part
from lsfjax._problem.operator import Operator
from lsfjax._problem.terms import Form

from .tensor_walls import CONFINING, FARTHEST, far_coordinates

_LANDAU_LEVELS = 24  # A spin-orbit term mixes so many.


class Continuum(NamedTuple):
    threshold: Array
    is_landau_level: Array  # whether it is one level of infinite degeneracy, and no band


class _Slice(NamedTuple):
    """The problem far out, on the quadrature points of the axes that stay."""

    height: Array
    stiffness: Array  # p / w, with one entry for each of all axes
    w: Array
    x: Array
    field: Array | None
    shifts: Array | None


def continuum(operator: Operator, pencil: Product, distance: float | None = None) -> Continuum:
    """With a `distance`, the coordinates that leave are only that many widths of the box away."""
    xp, (floor, unit) = namespace(operator, pencil), pencil.scale
    open_axes = [index for index, one in enumerate(operator.geometries) if not all(one.finite)]
    best, is_landau = xp.asarray(np.inf), np.False_
    for count in range(len(open_axes), 0, -1):
        for leaving in itertools.combinations(open_axes, count):
            slices = _slices(operator, pencil, leaving, distance or (1e5 if single_precision() else 1e12))
            if not traced(slices, best) and slices.height.min() >= min(best, floor + CONFINING * unit):
                continue
            energies, in_field = over_rows(functools.partial(_lowest, operator, pencil, leaving), slices, in_turn=True)
            lowest = xp.where(energies < floor + CONFINING * unit, energies, np.inf).min()
            is_flat = (count + operator.rings.sum() == 2) & (in_field[energies.argmin()] > 1e-6 * unit)
            best, is_landau = xp.minimum(best, lowest), xp.where(lowest < best - 1e-6 * unit, is_flat, is_landau)
    return Continuum(best, is_landau)


def _slices(operator: Operator, pencil: Product, leaving: tuple[int, ...], distance: float) -> _Slice:
    """One slice for each way out. A formula that breaks down at "infinity" is read closer in, and so is a field."""
    xp, rows = namespace(operator, pencil), [rule.x for rule in pencil.rules]

    def points(distance: float) -> Array:
        x = xp.moveaxis(
            lattice(far_coordinates(operator, pencil.axes, rows, leaving, distance)), leaving, range(len(leaving))
        )
        return x.reshape(-1, *x.shape[len(leaving) :])

    def sampled(x: Array) -> tuple[Array, Array, Array]:
        form, axes = operator.form(x), tuple(range(1, x.ndim - 1))
        stiffness = (diagonal(form.p) if form.p.ndim > x.ndim else form.p) / form.w[..., None]
        return _band_bottom(form, operator.channels), stiffness, form.w / form.w.max(axis=axes, keepdims=True)

    x = points(min(distance, FARTHEST))
    with np.errstate(all="ignore"):
        far, near = sampled(points(distance)), sampled(x)
    broken = xp.isnan(far[0] + far[1].sum(axis=-1) + far[2])
    height, stiffness, w = (
        xp.where(broken.reshape(*broken.shape, *[1] * (a.ndim - broken.ndim)), b, a)
        for a, b in zip(far, near, strict=True)
    )
    height = xp.where(xp.isnan(height), np.inf, height)
    if not operator.has_shifts:
        return _Slice(height, stiffness, w, x, None, None)
    # The field goes with the metric of the place at which it was read.
    ratios = xp.sqrt(near[1] / stiffness)
    field = xp.nan_to_num(operator.field(x) * ratios[..., None] * ratios[..., None, :])
    if operator.channels > 1 and len(leaving) == len(rows) == 2:
        height = height + _gained_by_mixing(operator.form(x), operator.field(x)[..., 0, 1], near[0])
    return _Slice(height, stiffness, w, x, field, xp.nan_to_num(operator.mean_shifts(x)))


def _band_bottom(form: Form, channels: int) -> Array:
    """The least energy of a plane wave at each point. The wavenumber is sought along one axis after another."""
    p, q, w = form[:3]
    shifts = list(form.shifts)
    if not form.shifts:
        return (lowest_eigenvalue(hermitian_part(q)) if channels else q) / w
    unit, dims = np.eye(max(channels, 1)), len(shifts)
    q, *shifts = (one if channels else one[..., None, None] for one in (q, *shifts))
    shifts = list(map(_without_trace, shifts))
    p = p if p.ndim > w.ndim + 1 else p[..., None] * np.eye(dims)

    def energy(index: int, k: Array) -> Array:
        total = [one + k[..., None, None] * unit if axis == index else one for axis, one in enumerate(shifts)]
        pairs = itertools.product(range(dims), repeat=2)
        return lowest_eigenvalue(
            hermitian_part(q + sum(p[..., i, j, None, None] * (total[i].conj().mT @ total[j]) for i, j in pairs))
        )

    lowest = energy(0, 0 * w)
    for index in range(dims) if channels > 1 else ():
        k, lowest = lowest_over_k(functools.partial(energy, index), 0 * w, abs(shifts[index]).sum(axis=-1).max(axis=-1))
        shifts[index] = shifts[index] + k[..., None, None] * unit
    return lowest / w


def _gained_by_mixing(form: Form, field: Array, band_bottom: Array) -> Array:
    """How far a spin-orbit term in a plane puts the lowest Landau level below the band's bottom plus the zero point.

    The two kinetic momenta are an oscillator's position and momentum, whose lowest states are the basis.
    """
    xp, channels = namespace(form, field), form.q.shape[-1]
    p = (form.p if form.p.ndim > form.w.ndim + 1 else form.p[..., None] * np.eye(2)) / form.w[..., None, None]
    lowering = np.diag(np.sqrt(np.arange(1, _LANDAU_LEVELS + 1) / 2), 1)
    same, position, momentum = (
        matrix[:, :-1] for matrix in (np.eye(len(lowering)), lowering.T + lowering, 1j * (lowering.T - lowering))
    )
    aspect = (p[..., 1, 1] / p[..., 0, 0]) ** 0.25
    sizes = abs(field) ** 0.5 * aspect, xp.sign(field) * abs(field) ** 0.5 / aspect

    def joined(of_orbits: np.ndarray, of_channels: Array) -> Array:
        product = of_orbits[:, None, :, None] * of_channels[..., None, :, None, :]
        return product.reshape(*field.shape, -1, _LANDAU_LEVELS * channels)

    momenta = [
        joined(orbits, size[..., None, None] * np.eye(channels)) + joined(same, _without_trace(shift))
        for orbits, size, shift in zip((position, momentum), sizes, form.shifts, strict=True)
    ]
    kinetic = sum(p[..., i, j, None, None] * (adjoint(momenta[i]) @ momenta[j]) for i, j in np.ndindex(2, 2))
    lowest = lowest_eigenvalue(hermitian_part(kinetic + joined(same[:-1], form.q / form.w[..., None, None])))
    gain = lowest - band_bottom - abs(field) * xp.sqrt(p[..., 0, 0] * p[..., 1, 1])
    return xp.where(gain < 0, gain, 0.0)


def _without_trace(matrices: Array) -> Array:
    return matrices - diagonal(matrices).mean(axis=-1)[..., None, None] * np.eye(matrices.shape[-1])


def _lowest(operator: Operator, pencil: Product, leaving: tuple[int, ...], section: _Slice) -> tuple[Array, Array]:
    """The lowest energy of one slice, and the part of it that is the zero-point energy of a Landau level."""
    xp, (floor, unit) = namespace(pencil, section), pencil.scale
    staying = [index for index in range(len(pencil.axes)) if index not in leaving]
    landau, diamagnetic = _of_the_field(pencil, leaving, staying, section)
    height = section.height + landau + diamagnetic
    bottom = xp.minimum(height.min(), floor + 2 * CONFINING * unit)
    if not staying:
        return height, landau
    height, weights, kinetic, squares = (height - bottom) / unit, [], [], []
    for place, index in enumerate(staying):
        across, rule = others(place, len(staying)), pencil.rules[index]
        profile, stiffness = height.min(axis=across, keepdims=True), section.stiffness[..., index] / unit
        line = (height <= profile) / (height <= profile).sum(axis=across, keepdims=True)
        a, m, profile = (
            (line * stiffness * section.w).sum(axis=across),
            (line * section.w).sum(axis=across),
            profile.ravel(),
        )
        if pencil.axes[index].ring and section.shifts is not None:
            turn, shift = 2 * np.pi / pencil.axes[index].width, section.shifts[..., index].mean()
            rule = rule._replace(slopes=rule.slopes + 1j * (shift - turn * xp.round(shift / turn)) * rule.values)
        is_wall = profile > CONFINING**3
        functions = (pencil.free.max(axis=others(index, len(pencil.axes))) > 0) & (is_wall @ abs(rule.values) == 0)
        ends = _at_the_ends(operator, pencil, index, a, m)
        v = m * (xp.where(is_wall, 0.0, profile) + 1)
        modes, energies, masses, _ = modes_of(Part(rule, np.ones(len(a), bool), functions), a, v, m, ends)
        state = xp.asarray(modes)[:, xp.argmin(xp.where(masses > 0, energies / masses, np.inf))]
        squares.append(rule.weights * squared(rule.values @ state))
        kinetic.append(rule.weights * squared(rule.slopes @ state))
        weights.append(ends @ squared(state) / (m @ squares[-1]))
    density = outer_product(squares) * section.w
    energy = xp.where(density > 0, density * height, 0.0).sum()
    for place, index in enumerate(staying):
        slopes = outer_product([*squares[:place], kinetic[place], *squares[place + 1 :]])
        energy = energy + (slopes * section.w * section.stiffness[..., index]).sum() / unit
    energy = bottom + unit * (energy / density.sum() + sum(weights))
    return xp.where(xp.isnan(energy), np.inf, energy), (density * landau).sum() / density.sum()


def _at_the_ends(operator: Operator, pencil: Product, index: int, a: Array, m: Array) -> Array:
    """What Robin's conditions add to the diagonal of one axis's matrix. A straight end is taken."""
    xp, axis, (first, second) = namespace(pencil, a), pencil.axes[index], operator.geometries[index].conditions.T
    counts, ends = pencil.frame.open_ends[index] & (second != 0), np.array([0, -1])
    strengths = xp.where(counts, np.array([-1, 1]) * first / xp.where(counts, second, 1.0), 0.0) / pencil.scale.unit
    return (strengths * m[ends]) @ np.eye(axis.count)[ends] / axis.cells


def _of_the_field(
    pencil: Product, leaving: tuple[int, ...], staying: list[int], section: _Slice
) -> tuple[Array, Array]:
    """The zero-point energy of circling in the planes that are endless, and the diamagnetic term of the others.

    The latter is that of a uniform field about the slice's lowest place, in Landau's gauge or the symmetric one.
    """
    xp, (height, stiffness, _, x, field, _) = namespace(section), section
    if field is None:
        return 0 * section.w, 0 * section.w
    is_endless = np.array([index in leaving or axis.ring for index, axis in enumerate(pencil.axes)])
    energies = field**2 * stiffness[..., None] * stiffness[..., None, :]
    landau = xp.sqrt((energies * np.outer(is_endless, is_endless)).sum(axis=(-2, -1)) / 2)
    lowest = (height + landau <= (height + landau).min() + 1e-6 * pencil.scale.unit) * (
        outer_product([pencil.rules[index].weights for index in staying]) if staying else 1.0
    )
    center = (lowest[..., None] * x).reshape(-1, x.shape[-1]).sum(axis=0) / lowest.sum()
    shifts = (field * ((x - center) * ~is_endless)[..., None, :]).sum(axis=-1) * np.where(is_endless, 1.0, 0.5)
    return landau, (stiffness * shifts**2).sum(axis=-1)

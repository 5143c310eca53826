"""What the quadrature of a `Product` misses, for each element of each axis.

Two rules can agree by luck across a jump. So jumps and kinks are also looked for inside the elements, and in the
slivers between an element's edge and its outermost point.
"""

import functools
from collections.abc import Sequence

import numpy as np

from lsfjax._assemble.product import Product
from lsfjax._axes import EvenAxis, HpElements
from lsfjax._axes.lattice import along, lattice
from lsfjax._axes.quadrature import gauss
from lsfjax._base.arrays import Array, eps, namespace, squared
from lsfjax._base.hermitian import diagonal
from lsfjax._problem.operator import Operator
from lsfjax._problem.terms import Form

from .product_cells import Densities, by_cell, by_piece, onto_axis, outermost

_SUM_ROUNDINGS = 32
_SLOW_DECAY = 4  # A spectrum that falls by less than this factor over its upper half is that of a jump or a kink.
_BESIDE = np.array([1e-9, 1e-3, 2e-3])  # An edge is looked at from these shares of its element.
_ON_A_LINE = 8192  # A thin layer is looked for at so many points of each axis.
_SAME_ENERGY = 0.5  # The energy for each e-fold is the same at two points if it falls by less than this factor.
_SLIVER = 0.4  # The outermost point of a Gauss rule lies this share of its weight from the edge.


def quadrature_errors(pencil: Product, richer: Product, own: Array, finer: Array, size: Array) -> tuple[Array, Array]:
    """The errors in the integral of a density whose terms have this `size`: those seen, and those of rough places.

    Both have one row a part. A cell's error is shared among the axes as the density's shortest waves are.
    """
    xp, dims = namespace(own, finer), len(pencil.axes)
    noise = _SUM_ROUNDINGS * eps() * by_cell(pencil, size)
    seen = xp.maximum(abs(by_cell(richer, finer) - by_cell(pencil, own)) - noise, 0.0)
    tails, rough = [], []
    for index, axis in enumerate(richer.axes):
        rows = _ripples(
            isinstance(axis, EvenAxis), axis.ring, tuple(by_piece(richer, index).sum(axis=1).astype(int).tolist())
        )
        waves = xp.moveaxis(along(rows, finer, 1 + index), 1 + index, 0)
        waves = xp.sqrt(squared(waves.reshape(2, 2, -1, *waves.shape[1:])).sum(axis=1))
        top, middle = (by_cell(richer, xp.moveaxis(part, 0, 1 + index), index) for part in waves)
        tails.append(top + eps() * noise)
        rough.append(xp.maximum(top - noise, 0.0) * xp.fmin(_SLOW_DECAY * top / (middle + tails[-1]), 1.0) ** 2)
    shares = [xp.nan_to_num(tail / sum(tails), nan=1 / dims) for tail in tails]
    return (
        xp.concatenate([onto_axis(seen * share, index) for index, share in enumerate(shares)]),
        xp.concatenate([onto_axis(part, index) for index, part in enumerate(rough)]),
    )


@functools.lru_cache(maxsize=32)
def _ripples(is_even: bool, ring: bool, orders: tuple[int, ...]) -> np.ndarray:
    """Rows that pick two of the shortest waves on each element, and two of twice their length.

    On an element they fade towards its ends, where a pole or a corner is in its place.
    """
    rows, start = np.zeros((4, len(orders), sum(orders))), 0
    for element, order in enumerate(orders):
        degrees = np.array([order - 1, order - 2, order // 2, order // 2 - 1])
        if is_even:
            angles = np.pi * (np.arange(order) + 0.5) / order
            waves = np.cos(
                np.outer(degrees[[1, 1, 3, 3]] // 2 * 2, angles) - np.pi / 2 * np.array([[0], [1], [0], [1]])
            )
            waves = waves if ring else np.cos(np.outer(degrees, angles))
        else:
            t, weights = gauss(order)
            root = np.sqrt(weights) * (1 - t * t)
            waves = (
                np.linalg.qr(root[:, None] * np.polynomial.legendre.legvander(t, order - 1))[0].T[degrees]
                * root
                / weights
            )
            waves /= abs(waves).max(axis=1, keepdims=True)
        rows[:, element, start : start + order], start = waves, start + order
    return rows.reshape(-1, start)


def beside_edges(pencil: Product, index: int) -> Array:
    """Points inside each element's two ends, with the axes (share, element and side, other points..., coordinate)."""
    xp, edges = namespace(pencil), pencil.axes[index].edges
    ends, widths = xp.stack([edges[:-1], edges[1:]], axis=1), (edges[1:] - edges[:-1])[:, None]
    rounding = xp.minimum(16 * eps() * abs(ends), widths * _BESIDE[1] / 8)
    row = ends + np.array([1, -1]) * xp.maximum(_BESIDE[:, None, None] * widths, rounding)
    x = xp.moveaxis(
        lattice([row.ravel() if axis == index else rule.x for axis, rule in enumerate(pencil.rules)]), index, 0
    )
    return x.reshape(len(_BESIDE), -1, *x.shape[1:])


def measures(form: Form, rank: int) -> list[Array]:
    """The logarithm of p, the potential and the shifts, each with its numbers along a last axis."""
    xp, shape = namespace(form), form.w.shape
    p = diagonal(form.p) if form.p.ndim > rank + 1 else form.p
    shifts = [
        (one * xp.sqrt(p[..., i] / form.w).reshape(*shape, *[1] * (one.ndim - rank)))
        for i, one in enumerate(form.shifts)
    ]
    shifts = xp.concatenate([one.reshape(*shape, -1) for one in shifts], axis=-1) if shifts else 0 * p
    return [xp.log(p), form.q.reshape(*shape, -1) / form.w[..., None], shifts]


def slivers(operator: Operator, richer: Product) -> list[Array | None]:
    """For each axis of elements, the jumps of the `measures` between its edges and the nearest quadrature points."""

    def jumps(index: int) -> Array:
        x, axis, unit = beside_edges(richer, index), richer.axes[index], richer.scale.unit
        xp, found = namespace(x, operator), []
        for values, scale in zip(
            measures(richer.form_at(operator, x), x.ndim - 1), (1.0, unit, unit**0.5), strict=True
        ):
            step, trend = (xp.nan_to_num(abs(values[i] - values[i + 1]), posinf=np.inf).max(axis=-1) for i in (0, 1))
            noise = 64 * eps() * xp.nan_to_num(abs(values[1]), posinf=0.0).max(axis=-1)
            found.append(xp.where(step > 4 * trend + noise, step / scale, 0.0))
        is_inner = (np.arange(x.shape[1]) % (x.shape[1] - 1) > 0) | axis.ring
        return xp.where(is_inner.reshape(-1, *[1] * (x.ndim - 3)), xp.stack(found), 0.0)

    with np.errstate(all="ignore"):
        return [jumps(index) if isinstance(axis, HpElements) else None for index, axis in enumerate(richer.axes)]


def in_slivers(richer: Product, finer: Densities, jumps: list[Array | None]) -> Array:
    xp, rows = namespace(richer, finer), []
    for index, steps in enumerate(jumps):
        if steps is None:
            rows.append(xp.zeros((1, len(finer.probability))))
            continue
        chosen = outermost(richer, index).ravel()
        probability = xp.moveaxis(xp.take(finer.probability, chosen, 1 + index), 1 + index, 1)
        kinetic = abs(xp.moveaxis(sum(xp.take(one, chosen, 1 + index) for one in finer.kinetic), 1 + index, 1))
        finite = xp.where(steps == np.inf, 0.0, steps)
        terms = finite[0] * kinetic + finite[1] * probability + 2 * finite[2] * xp.sqrt(kinetic * probability)
        terms = _SLIVER * terms.reshape(len(terms), len(chosen) // 2, -1).sum(axis=2).T
        rows.append(terms + (steps == np.inf).any(axis=0).reshape(len(terms), -1).any(axis=1, keepdims=True))
    return xp.concatenate(rows)


def crosses_a_wall(richer: Product) -> Array:
    """Whether each part has a cell that lies partly in a hard wall. The states are then kept out of all of it."""
    xp, is_wall = namespace(richer), 1.0 * (richer.w == 0)[None]
    is_cut = (by_cell(richer, is_wall) > 0) & (by_cell(richer, 1 - is_wall) > 0)
    return xp.concatenate([onto_axis(1.0 * is_cut, index) > 0 for index in range(len(richer.axes))])


def hidden_layers(operator: Operator, richer: Product, peak: Sequence[Array]) -> list[Array]:
    """For each axis, how far the `measures` leave the range of each element's samples, as a mean over the element.

    They are sampled densely on the lines through the `peak` of the states, which cross any thin layer that matters.
    """

    def on_the_line(index: int, row: Array) -> list[Array]:
        x = lattice([row if axis == index else place[None] for axis, place in enumerate(peak)]).reshape(len(row), -1)
        return [abs(one) if np.iscomplexobj(one) else one for one in measures(richer.form_at(operator, x), 1)]

    def along_axis(index: int) -> Array:
        xp, x, outer = namespace(operator, richer, peak), richer.rules[index].x, outermost(richer, index)
        shares = np.linspace(0, 1, max(_ON_A_LINE // len(outer), 2))
        dense = x[outer[:, :1]] + (x[outer[:, 1:]] - x[outer[:, :1]]) * shares[None]
        own, found = by_piece(richer, index)[..., None] > 0, []
        for seen, values in zip(on_the_line(index, x), on_the_line(index, dense.ravel()), strict=True):
            low, high = xp.where(own, seen, np.inf).min(axis=1), xp.where(own, seen, -np.inf).max(axis=1)
            margin = (high - low) + 64 * eps() * abs(high)
            beyond = abs(values.reshape(*dense.shape, -1) - (high + low)[:, None] / 2) - 2 * margin[:, None]
            found.append(xp.nan_to_num(xp.maximum(beyond, 0.0), posinf=1e30))
        return xp.stack([part.max(axis=-1).mean(axis=1) for part in (xp.expm1(found[0].clip(max=30)), *found[1:])])

    with np.errstate(all="ignore"):
        units = namespace(richer).stack([1.0, richer.scale.unit, richer.scale.unit**0.5])[:, None]
        return [along_axis(index) / units for index in range(len(richer.axes))]


def in_hidden_layers(richer: Product, finer: Densities, layers: list[Array]) -> Array:
    xp, rows = namespace(richer, finer), []
    for index, (stiffness, potential, shifts) in enumerate(layers):
        probability, kinetic = (
            by_piece(richer, index) @ abs(onto_axis(one, index)) for one in (finer.probability, sum(finer.kinetic))
        )
        of_shifts = 2 * shifts[:, None] * xp.sqrt(kinetic * probability)
        rows.append(stiffness[:, None] * kinetic + potential[:, None] * probability + of_shifts)
    return xp.concatenate(rows)


def at_singular_ends(richer: Product, finer: Densities, value: Array) -> Array:
    """The energy that a state lacks if it should vanish at an end as a small power, as it does at a faint flux line.

    Such a state has the same energy Q in each e-fold of the distance, and a richer basis shows little of the sum. For
    psi = r^a that is a K, where K is p psi^2 / r on the end, and Q = 2 a^2 K.
    """
    xp, rows, size = namespace(richer, finer), [], sum(map(abs, finer.kinetic), abs(finer.excess))
    for index, (axis, rule) in enumerate(zip(richer.axes, richer.rules, strict=True)):
        chosen, count = np.array([[0, 1], [-1, -2]]), len(axis.edges) - 1
        distances, weights = abs(rule.x[chosen] - axis.edges[chosen[:, :1]])[..., None], rule.weights[chosen][..., None]
        Q = onto_axis(size, index)[chosen] * distances / weights
        K = onto_axis(richer.p[index][index] * squared(value).sum(axis=0), index)[chosen] / distances / weights
        is_faint = richer.frame.open_ends[index][:, None] & (Q[:, 0] > _SAME_ENERGY * Q[:, 1])
        rows.append(np.eye(count)[:, [0, -1]] @ xp.where(is_faint, xp.sqrt(K[:, 0] * Q[:, 0] / 2), 0.0))
    return xp.concatenate(rows)

"""The matrix of a user's function between states, to the accuracy of the states.

The mesh was made for the potential, and knows nothing of this function. So each piece of the mesh takes a close
look at it. Where it is a polynomial of modest degree, the mesh's own rule serves. The other pieces get `panels`.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lsfjax._assemble.interface import LinePencil, Rule
from lsfjax._base.arrays import Array, adjoint, eps, freeze, if_any, namespace, over_rows, real_dtype, squared, traced
from lsfjax._base.errors import failing_with, warn
from lsfjax._base.ordered import search_sorted
from lsfjax._estimate.derivatives import OUT_OF_REACH, cut_off
from lsfjax._problem.functions import Kinds, Pointwise, Traced, pointwise, switches
from lsfjax._problem.steps import is_a_step
from lsfjax._problem.variations import Differentiated, Variations, how_differentiated
from lsfjax._programs import staged

from . import panels

# Chebyshev points on each piece: no feature of a thousandth of its length slips through. An ordinary call looks
# more closely still.
_OVERSAMPLES, _OVERSAMPLES_IN_ALL = 2048, 65536
_SHORTEST_PANELS = 64
_JUMP = 1e-5  # A jump is higher than this share of f, and narrower than this share of the box.
_HIDDEN_STEP = (
    "f has a jump or a kink, and its formula does not show how that moves with the parameter, so the derivative lacks "
    "that movement. Write it with `where` or `abs`."
)
_DIED_OUT = 1e-10  # The fringe holds less probability than this, unless the box is too small on purpose.
_SHARE_OF_FRINGE = 0.1  # The fringe holds about this much of what the box cuts off or blurs.


def observable(f: Callable[..., Any], channels: int, *, dims: int = 0, near: Array) -> Pointwise:
    """A user's function, for the states of a problem with so many channels."""
    function = pointwise("f", f, dims=dims, kinds=Kinds(matrix=channels > 0, complex=True), near=near)
    if function.shape not in ((), (channels, channels)):
        raise ValueError(f"f must return a number or a {channels} by {channels} matrix, got shape {function.shape}.")
    return function


def matrix_of(f: Pointwise, matrices: LinePencil, vectors: Array, slopes: bool = False) -> Array:
    """The matrix of f, or with `slopes` that of f d/dx.

    It warns if an integral is not resolved. Under `jit` or `vmap` the entries of that level are then NaN.
    """
    if not slopes:
        return _matrix_of(f, matrices, vectors, None)
    units = _typical_wavenumbers(*freeze((matrices, vectors)))
    return _in_columns(_matrix_of(f, matrices, vectors, units), units)


@staged
def _typical_wavenumbers(matrices: LinePencil, vectors: Array) -> Array:
    rule = matrices.quadrature(vectors, slopes=True)
    sizes = (rule.density * squared(rule.kets).sum(axis=1)) ** 0.5
    return abs(rule.weights) @ sizes / (abs(rule.weights) @ rule.density) + 1 / (matrices.edges[-1] - matrices.edges[0])


@staged
def _in_columns(matrix: Array, factors: Array) -> Array:
    return matrix * factors[None, :]


def _matrix_of(f: Pointwise, matrices: LinePencil, vectors: Array, units: Array | None) -> Array:
    """With `units`, each right state is replaced by its slope in those units, which is about as large as it is."""
    (fixed, fixed_vectors), rows = freeze((matrices, vectors)), with_variations(f)
    own = _own_rule(fixed, fixed_vectors, units)
    at_own = rows(own.x)
    sizes, rule = _sizes(own, at_own, own), _own_rule(matrices, vectors, units)
    lost = _cut_off(fixed, fixed_vectors, own, at_own, sizes)
    if f.degree <= fixed.spare_degree:
        return reported(_sandwich(rule, f(rule.x)), np.zeros(sizes.shape), lost, f)

    compiled = traced(own, at_own)
    look = _OVERSAMPLES if compiled else max(_OVERSAMPLES, _OVERSAMPLES_IN_ALL // (len(fixed.edges) - 1))
    oversampled = rows(_chebyshev_points(fixed.edges, count=max(look, 2 * fixed.spare_degree)))
    switches_may_move = isinstance(f, Traced) and f.has_switches and traced(f, matrices.edges)
    resolved = _resolved(own, oversampled, sizes, degree=fixed.spare_degree) & (not switches_may_move)
    matrix = _sandwich(_on_pieces(rule, resolved), f(rule.x))

    def with_panels() -> tuple[Array, Array, Array]:
        elsewhere = _sizes(_on_pieces(own, resolved), at_own, own)
        found = panels.refined(rows, fixed, fixed_vectors, units, ~resolved, elsewhere, points=look)
        rule = panels.rule_on(matrices, vectors, units, _following(f, matrices.edges, found.ends, switches_may_move))
        hidden = _hides_a_step(f, rows, found.ends, sizes) if traced(f) else np.False_
        return matrix + _sandwich(rule, f(rule.x)), found.errors.astype(real_dtype()), hidden

    without = matrix, np.zeros(sizes.shape, real_dtype()), np.False_
    whole, errors, hides_a_step = with_panels() if switches_may_move else if_any(~resolved, with_panels, without)
    if traced(f):
        whole = flagged_in_derivatives(whole, f, hides_a_step, _HIDDEN_STEP)
    return reported(whole, errors, lost, f)


def _hides_a_step(f: Any, rows: Callable[[Array], Array], ends: Array, sizes: Array) -> Array:
    """Whether one of the shortest panels holds a jump that no comparison makes. In second order a kink counts too."""
    xp, (low, high) = namespace(ends), ends.T
    shortest = xp.argsort(xp.where(low < high, high - low, np.inf))[:_SHORTEST_PANELS]
    places, near = (low + high)[shortest] / 2, 2 * (high - low)[shortest]
    differentiated = differentiated_in(f)
    count = None if differentiated and differentiated.order > 1 else math.prod(f.shape) * (1 + f.is_complex)
    steps = is_a_step(lambda x: xp.moveaxis(rows(x)[:count], 0, -1), places, near, _JUMP * sizes.max(axis=1)[:count])
    if f.has_switches:
        sides = freeze(f.without_derivatives().indicators(xp.stack([places - 2 * near, places + 2 * near])))
        steps = steps & ~switches.crossed(*sides).any(axis=1)
    return (steps & (near < _JUMP * (high.max() - low.min()))).any()


def flagged_in_derivatives(matrix: Array, f: Pointwise, is_wrong: Array, message: str) -> Array:
    """The matrix, with a warning if its derivative in the parameters of f is wrong.

    Under `jit` and `vmap` that becomes NaN.
    """
    if traced(freeze(is_wrong)):
        return failing_with(1 * is_wrong, matrix, [leaf for leaf in jax.tree.leaves(f) if traced(leaf)])
    if is_wrong:
        warn(message)
    return matrix


def differentiated_in(f: Pointwise) -> Differentiated | None:
    """Under `jit` or `vmap` any of its traced parameters may be."""
    if not traced(f):
        return None
    leaves = jax.tree.leaves(freeze(f))
    floats = tuple(leaf.dtype.kind == "f" for leaf in leaves if isinstance(leaf.dtype, np.dtype))
    differentiated = Differentiated(floats, 1) if traced(leaves) else how_differentiated(f)
    return differentiated if differentiated is not None and len(differentiated.leaves) == len(leaves) else None


def with_variations(f: Pointwise) -> Callable[[Array], Array]:
    """The real numbers in f and in its derivatives in its traced parameters, along a first axis, and frozen."""
    differentiated = differentiated_in(f)
    variations = differentiated and Variations.of(Traced.__call__, freeze(f), differentiated)

    def rows(x: Array) -> Array:
        parts = [f.frozen(x)[None], *([] if variations is None else [variations(x)])]
        xp, values = namespace(parts), namespace(parts).concatenate(parts)
        values = xp.stack([values.real, values.imag], axis=-1) if np.iscomplexobj(values) else values
        shape = x.shape[: x.ndim - len(f.point)]
        return xp.moveaxis(values.reshape(len(values), *shape, -1), -1, 1).reshape(-1, *shape)

    return rows


@staged
def _own_rule(matrices: LinePencil, vectors: Array, units: Array | None) -> Rule:
    return matrices.quadrature(vectors, slopes=units is not None).in_units(units)


@staged
def _on_pieces(rule: Rule, wanted: Array) -> Rule:
    return rule._replace(weights=(rule.weights.reshape(len(wanted), -1) * wanted[:, None]).ravel())


@staged
def _chebyshev_points(edges: Array, *, count: int) -> Array:
    from_left = np.sin(np.pi / (2 * count) * (np.arange(count) + 0.5)) ** 2
    return edges[:-1, None] + (edges[1:] - edges[:-1])[:, None] * from_left[None, :]


def _finite(values: Array) -> Array:
    xp = namespace(values)
    return xp.where(xp.isfinite(values), values, 0.0)


@staged
def _sizes(rule: Rule, f: Array, whole: Rule) -> Array:
    """What the errors are relative to, with the axes (row of f, level). `rule` may be a part of `whole`."""
    xp = namespace(rule, f)
    size = xp.abs(_finite(f)) * rule.weights[None, :]
    typical = size @ xp.sqrt(rule.size) / (whole.weights @ xp.sqrt(whole.size))[None, :]
    return size @ rule.size + OUT_OF_REACH * typical


@staged
def _resolved(own: Rule, oversampled: Array, sizes: Array, *, degree: int) -> Array:
    """For each piece, whether the Chebyshev coefficients beyond `degree` are too small to matter to any state."""
    xp, count = namespace(own, oversampled), oversampled.shape[-1]
    waves = xp.fft.rfft(xp.concatenate([oversampled, oversampled[..., ::-1]], axis=-1))
    tail = xp.abs(waves[..., degree:]).max(axis=-1) / count
    probability = (own.weights[:, None] * own.size).reshape(oversampled.shape[1], -1, sizes.shape[1]).sum(axis=1)
    harmless = tail[:, :, None] * probability[None] <= panels.aim() / 100 * sizes[:, None, :]
    rounding = tail <= eps() * xp.abs(oversampled).max(axis=-1)
    return xp.all(xp.all(harmless, axis=2) | (rounding & xp.isfinite(tail)), axis=0) | xp.all(probability == 0, axis=1)


@staged
def _moved_with(edges: Array, x: Array) -> Array:
    """The same points, with the derivatives that keep their places between the edges."""
    xp, known = namespace(edges, x), freeze(edges)
    piece = xp.clip(search_sorted(known, x) - 1, 0, len(known) - 2)
    share, moves = (x - known[piece]) / (known[piece + 1] - known[piece]), edges - known
    return x + moves[piece] + share * (moves[piece + 1] - moves[piece])


def _following(f: Pointwise, edges: Array, ends: Array, switches_may_move: bool) -> Array:
    """The panels' ends, with derivatives: they move with the mesh, but those beside a switch of f move with that."""
    moved = _moved_with(edges, ends) if traced(edges) else ends
    if not switches_may_move:
        return moved
    assert isinstance(f, Traced)
    indicators = freeze(f.without_derivatives().indicators(ends))
    xp = namespace(indicators)
    crossing = switches.crossed(indicators[:, 0], indicators[:, 1])
    # The panels are in order, and share their ends. The walls stay with the mesh.
    at_joints = xp.pad(crossing, ((1, 0), (0, 0))) | xp.pad(crossing, ((0, 1), (0, 0)))
    low, high = freeze(edges[0]), freeze(edges[-1])
    inside = (ends > low) & (ends < high) & (ends[:, :1] < ends[:, 1:])
    beside = xp.stack([at_joints[:-1], at_joints[1:]], axis=1) & inside[:, :, None]
    followed = switches.following(f.indicators, ends.ravel(), beside.argmax(axis=2).ravel())
    return jnp.where(beside.any(axis=2), followed.reshape(ends.shape), moved)


def between(bra: Array, f: Array, ket: Array) -> Array:
    """The sum over points of a number or a matrix, between states with the axes (point, channel, level)."""
    ket = f @ ket if f.ndim > 1 else f[:, None, None] * ket
    return adjoint(bra.reshape(-1, bra.shape[-1])) @ ket.reshape(-1, ket.shape[-1])


@staged
def _sandwich(rule: Rule, f: Array) -> Array:
    """A sample that is not finite spoils only the states that are there."""
    xp = namespace(rule, f)
    finite = xp.isfinite(f).reshape(len(f), -1).all(axis=1)
    present = freeze(rule.weights[:, None] * rule.density > eps()) & ~finite[:, None]
    spoiled = (1.0 * present).T @ (1.0 * present) > 0
    matrix = between(rule.values * rule.weights[:, None, None], _finite(f), rule.kets)
    return matrix * xp.where(spoiled, np.nan, 1.0)


@staged
def _cut_off(matrices: LinePencil, vectors: Array, own: Rule, f: Array, sizes: Array) -> Array:
    """The share of each integral that lies where the state is lost to the walls or to rounding."""
    fringe, probability = matrices.fringe(vectors, own.x), own.weights[:, None] * own.size
    share = over_rows(lambda row: cut_off(abs(row[0])[:, None], probability, fringe, row[1]), (_finite(f), sizes))
    return lost_beyond(share, (fringe * own.weights[:, None] * own.density).sum(axis=0)[None, :])


def lost_beyond(share: Array, probability: Array) -> Array:
    """The share of an integral that the box cuts off, from that in the fringe and the state's probability there."""
    return namespace(share, probability).where(probability < _DIED_OUT, share / _SHARE_OF_FRINGE, 0.0)


def reported(matrix: Array, errors: Array, lost: Array, f: Pointwise) -> Array:
    """`errors` and `lost` are relative, with the axes (row of `with_variations`, level)."""
    acceptable, own = panels.aim() ** 0.5, math.prod(f.shape) * (1 + f.is_complex)
    if traced(freeze((matrix, errors, lost))):
        sound = jnp.where((errors + lost)[:own].max(axis=0) <= acceptable, 1.0, np.nan)
        return matrix * sound[:, None] * sound[None, :]
    errors, lost = freeze((errors, lost))
    if not np.isfinite(freeze(matrix)).all():
        warn("f is NaN or infinite where the states live, so some of its matrix elements are NaN.")
    elif not np.all(errors <= acceptable):
        what = "The derivative of f" if np.all(errors[:own] <= acceptable) else "f"
        warn(
            f"{what} is too singular or too rough to integrate over the state in row {errors.max(axis=0).argmax()}: "
            f"the relative error may be {np.nan_to_num(errors, nan=np.inf).max():.0e}. If f has a pole, it may diverge."
        )
    elif np.any(lost > acceptable):
        warn(
            f"f matters where the state in row {lost.max(axis=0).argmax()} has all but died out, so its integral "
            f"may be off by {lost.max():.0e} of itself or diverge. More levels, or a smaller rtol, widen the box."
        )
    return matrix

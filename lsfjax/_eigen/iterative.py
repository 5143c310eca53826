"""The lowest eigenpairs of a Hermitian operator that is too large to hold, and its resolvent at their energies.

The method is Knyazev's LOBPCG, with an orthonormal basis as Hetmaniuk and Lehoucq keep it. A whole block of vectors
starts at random, so no partner of a degenerate level is lost, as it can be from a single Krylov sequence.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from lsfjax._base.arrays import (
    Array,
    adjoint,
    eps,
    freeze,
    inside_jit,
    namespace,
    real_product,
    to_jax,
    traced,
    while_loop,
)
from lsfjax._base.progress import progress_bar
from lsfjax._base.turns import long_work

from .derivatives import Eigenpairs
from .subspace import orthonormalizing, rayleigh_ritz, whitening
from .symmetric import lowest

MOST_STEPS = 1000
_SAFETY = 10  # The preconditioner understates the operator's inverse by up to about this.
_ROUNDINGS = 30  # No residual falls below this many roundings of the operator's norm.
_CLUSTER = 1e-4  # A spare level within this share of the spread of a wanted one must converge with it.
_LOOSE = 1e-4  # The first level that is not wanted converges only to this share of the spread.
_WORTH_AN_ACCELERATOR = 2**19  # A block with fewer numbers is solved sooner than one step compiles.


class Action(Protocol):
    """A pytree."""

    @property
    def norm(self) -> Array:
        """The norm of the part that acts where the low states are."""

    def apply(self, vectors: Array) -> tuple[Array, Array]:
        """A V and M V."""

    def weighted(self, vectors: Array) -> Array:
        """M V."""


class Preconditioner(Protocol):
    """A pytree."""

    def spread(self, values: Array) -> Array:
        """A positive scale for the distances among these lowest levels."""

    def __call__(self, residuals: Array, values: Array) -> Array:
        """Apply a positive definite approximation of (A - E M)^-1, with an E somewhat below each column's level."""


class Block(NamedTuple):
    values: Array
    vectors: Array
    errors: Array  # of the values
    converged: Array
    steps: Array


class _Aim(NamedTuple):
    accuracy: Array  # of the vectors
    ceiling: Array  # a level above this need only be shown to stay there
    wanted: Array  # for each column


class _State(NamedTuple):
    basis: Array  # M-orthonormal: the Ritz vectors, and then the directions in which they last moved
    projected: Array  # the operator in that basis
    values: Array
    corrections: Array
    errors: Array
    miss: Array  # the worst error, in what it may be
    steps: Array


def lowest_iteratively(
    action: Action, preconditioner: Preconditioner, start: Array, wanted: int, accuracy: Array, ceiling: Array
) -> Block:
    """`start` has two columns for each of the block. Those beyond the lowest `wanted` are spare, and may be rough."""
    size = start.shape[1] // 2
    given = action, preconditioner, _Aim(accuracy, ceiling, np.arange(size) < wanted)
    state = _first_state(*given, start)
    del start
    if traced(state) or inside_jit():
        state = while_loop(_unfinished, lambda state: _step(*given, state), state)
    else:
        state = _with_progress(given, state)
    vectors = state.basis[:, :size] + 0
    values, rotation = rayleigh_ritz(vectors, *action.apply(vectors), eps())  # free of the rounding of all the steps
    return Block(values, vectors @ rotation, state.errors, state.miss <= 1, state.steps)


def _unfinished(state: _State) -> Array:
    return (state.miss > 1) & (state.steps < MOST_STEPS)


def _with_progress(given: Any, state: _State) -> _State:
    """The loop of an ordinary call. Its steps run on the host, unless they are large and there is an accelerator."""
    step: Callable[..., _State] = _step
    digits = np.log10(max(state.miss, 10))
    if _has_accelerator() and state.corrections.size >= _WORTH_AN_ACCELERATOR:
        step, (given, state) = _compiled_step, to_jax((given, state))
    label: Any = {"desc": f"{len(state.basis):,} unknowns", "bar_format": "{l_bar}{bar}| {elapsed}", "leave": False}
    with progress_bar(total=1.0, **label) as bar:
        while _unfinished(state):
            with long_work(state.corrections.size):
                state = step(*given, state)
            bar.update(max(1 - np.log10(max(float(state.miss), 1)) / digits - bar.n, 0))
    return freeze(state)


def _has_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def _first_state(action: Action, preconditioner: Preconditioner, aim: _Aim, start: Array) -> _State:
    for _ in range(2):
        start = start @ orthonormalizing(adjoint(start) @ action.weighted(start), eps())
    values, rotation = rayleigh_ritz(start, *action.apply(start), eps())
    return _judged(action, preconditioner, aim, start @ rotation, namespace(values).diag(values).astype(start.dtype), 0)


def _judged(
    action: Action, preconditioner: Preconditioner, aim: _Aim, basis: Array, projected: Array, steps: Array
) -> _State:
    xp = namespace(basis)
    vectors = basis[:, : len(aim.wanted)] + 0  # a copy, which NumPy reads faster
    product, weighted = action.apply(vectors)
    values = _dots(vectors, product)
    residuals, spread = product - weighted * values, preconditioner.spread(values)
    corrections = preconditioner(residuals, values)

    # The error is of first order in the residual, or of second if the block reaches well above the level.
    first_order = xp.sqrt(_SAFETY * spread * abs(_dots(residuals, corrections)))
    errors = first_order * (first_order / xp.maximum(values[-1] - values, first_order + eps() ** 2 * spread))
    top, turn = xp.where(aim.wanted, values, -np.inf).max(), xp.arange(len(values)) - aim.wanted.sum()
    allowed = xp.where(turn == 0, _LOOSE * spread, np.inf)
    allowed = xp.where(values < top + _CLUSTER * spread, _SAFETY**2 * aim.accuracy**2 * spread, allowed)
    allowed = xp.maximum(allowed, xp.minimum(values - aim.ceiling, spread) * _LOOSE**0.5 / _SAFETY)
    rounding = _ROUNDINGS * eps() * (action.norm + abs(values))
    miss = xp.minimum(errors / allowed, (first_order / rounding) ** 2).max()
    return _State(basis, projected, values, corrections, errors, miss, steps)


def _dots(left: Array, right: Array) -> Array:
    if np.iscomplexobj(left) or np.iscomplexobj(right):
        return real_product(left, right).sum(axis=0)
    return namespace(left, right).einsum("ij,ij->j", left, right)


def _step(action: Action, preconditioner: Preconditioner, aim: _Aim, state: _State) -> _State:
    xp, (basis, old, _, new, *_), size = namespace(state), state, len(aim.wanted)
    new = new - basis @ (adjoint(basis) @ action.weighted(new))
    new = new @ orthonormalizing(adjoint(new) @ action.weighted(new), eps() ** 0.75)
    product, weighted = action.apply(new)

    # A second pass of orthogonalization acts on the small matrices alone. It drops directions that are only rounding.
    overlap, coupling = adjoint(basis) @ weighted, adjoint(basis) @ product
    scale, lengths = whitening(adjoint(new) @ weighted - adjoint(overlap) @ overlap, eps() ** 0.25)
    kept = xp.concatenate([xp.ones(2 * size, bool), lengths > eps() ** 0.25])
    scale = scale * kept[2 * size :]
    own = adjoint(new) @ product - adjoint(overlap) @ coupling - adjoint(coupling - old @ overlap) @ overlap
    coupling, own = (coupling - old @ overlap) @ scale, adjoint(scale) @ own @ scale
    projected = xp.concatenate([xp.concatenate(row, axis=1) for row in ([old, coupling], [adjoint(coupling), own])])
    projected = xp.nan_to_num(projected / 2 + adjoint(projected) / 2)

    ritz = lowest(projected, ~kept * 2 * abs(projected).sum(axis=1).max(), size)[1] * kept[:, None]
    moves = ritz * (np.arange(3 * size) >= size)[:, None]
    chosen = xp.linalg.qr(xp.concatenate([ritz, moves], axis=1))[0]
    from_new = scale @ chosen[2 * size :]
    basis = basis @ (chosen[: 2 * size] - overlap @ from_new) + new @ from_new
    return _judged(action, preconditioner, aim, basis, adjoint(chosen) @ projected @ chosen, state.steps + 1)


_compiled_step = jax.jit(_step)


class _Descent(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    size: Array  # the square of each residual, as the preconditioner measures it
    steps: Array


def iterative_resolvent(
    action: Action, preconditioner: Preconditioner, pairs: Eigenpairs, wanted: int
) -> Callable[[Array], Array]:
    """The resolvent at the lowest `wanted` of a block's levels and their partners.

    A column that does not converge is NaN.

    The block's own part is solved exactly. What is left lies above the levels, so conjugate gradients apply.
    """
    xp, V, E, tied = namespace(action, pairs), pairs.vectors, pairs.values, pairs.tied
    needed, (AV, MV) = tied[:wanted].any(axis=0), action.apply(V)
    gains = xp.where(tied, 0.0, 1 / xp.where(tied, 1.0, E[:, None] - E[None, :]))

    def outside(X: Array) -> Array:
        return X - MV @ (adjoint(V) @ X)

    rough = outside(AV)  # the spare vectors have not converged

    def reduced(X: Array) -> Array:
        AX, MX = action.apply(X)
        return outside(AX - MX * E) - rough @ (gains * (adjoint(rough) @ X))

    def downhill(X: Array) -> Array:
        X = preconditioner(X, E)
        return X - V @ (adjoint(MV) @ X)

    def solve(right: Array) -> Array:
        lengths = abs(right).max(axis=0)
        right = right * (needed / namespace(right).where(lengths > 0, lengths, 1.0))
        inside = gains * (adjoint(V) @ right)
        enough = max(eps() ** 0.6, 100 * eps()) ** 2 * _dots(right, preconditioner(right, E))
        rest = _conjugate_gradients(reduced, downhill, outside(right) - rough @ inside, enough)
        return (rest + V @ (inside - gains * (adjoint(rough) @ rest))) * lengths

    return solve


def _conjugate_gradients(apply: Any, precondition: Any, right: Array, enough: Array) -> Array:
    def unfinished(state: _Descent) -> Array:
        return (state.size > enough).any() & (state.steps < MOST_STEPS)

    def step(state: _Descent) -> _Descent:
        xp, product, active = namespace(state), apply(state.direction), state.size > enough
        length = active * state.size / xp.where(active, _dots(state.direction, product), 1.0)
        residual = state.residual - product * length
        downhill = precondition(residual)
        size = _dots(residual, downhill)
        direction = downhill + state.direction * (active * size / xp.where(active, state.size, 1.0))
        return _Descent(state.solution + state.direction * length, residual, direction, size, state.steps + 1)

    downhill = precondition(right)
    found = while_loop(unfinished, step, _Descent(0 * downhill, right, downhill, _dots(right, downhill), 0))
    return namespace(found).where(found.size <= enough, found.solution, np.nan)

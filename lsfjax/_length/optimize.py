"""`optimize_length`: choose the box by minimizing an objective.

The objectives have kinks and many minima. So a coarse sweep around the start finds the promising valleys, an
optax optimizer descends the best few, and the lowest point seen is returned.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lsfjax._base import checks
from lsfjax._base.arrays import Array, eps, freeze, namespace, record, traced
from lsfjax._base.errors import SolveError, Status, first_failure, flag, nan_unless_ok, raise_if_known
from lsfjax._base.modes import standard_modes
from lsfjax._choose import pms
from lsfjax._choose.fitted_box import fitted_box
from lsfjax._choose.placement import Placement
from lsfjax._problem.equation import Equation
from lsfjax._problem.problems import Problem

from .objectives import Objective, objective_of

_SWEEP = np.linspace(-1.4, 1.4, 281)  # in log L: a factor of four each way, in steps of 1%
_VALLEYS = 4


@record
class History:
    """The path of `optimize_length`, with `max_steps + 2` entries.

    Entry 0 is the start, entry 1 the sweep's choice, and entry `steps + 1` the last step, which the rest repeat.
    """

    L: jax.Array
    center: jax.Array
    value: jax.Array


@record
class OptimizedLength:
    """The best box seen. `L` and `center` carry no derivative; that of `value` is taken in this box."""

    L: jax.Array
    center: jax.Array
    value: jax.Array
    steps: jax.Array
    converged: jax.Array
    """Whether the optimizer reached a local minimum within `max_steps`."""
    history: History


@standard_modes()
def optimize_length(
    problem: Problem,
    N: int,
    objective: str | Callable[..., Array] = "global",
    *,
    levels: int | None = None,
    level: int = 0,
    reference: Array | None = None,
    center: Array = 0.0,
    optimize_center: bool = False,
    L0: Array | None = None,
    optimizer: Any = None,
    max_steps: int = 300,
) -> OptimizedLength:
    """The L, and optionally the center, that minimize `objective` at a given N. Runs under `jit` and `vmap`.

    Args:
        objective: "global", the summed error of the lowest `levels` (all by default); "eigenvalue", the error
            of one `level`; "energy", the Rayleigh-Ritz upper bound on `level`, or its sum over `levels`; or a
            function `(problem, N, L)` that JAX can differentiate, which gets `center` too if it names one.
        reference: The exact levels, from the lowest, or the one that is wanted. By default the solver's at 3N.
        L0: Where to start: by default the PMS length. The result is never worse than the start.
        optimizer: Any optax optimizer. It moves log L and center / L0, and sees the objective scaled to a
            curvature near one. The default halves its step whenever the slope turns, which suits kinks.

    >>> well = lsf.Schrodinger(lambda x: x**4 / 4, mass=0.5)
    >>> round(float(optimize_length(well, N=20).L), 4)
    3.9254
    """
    equation = Equation.of(problem)
    equation.require_uniform("Use solve without N.")
    N, max_steps = checks.integer("N", N, 2, checks.MAX_N), checks.integer("max_steps", max_steps, 0)
    place = Placement.of(equation.geometry, checks.number("center", center))
    optimizer = None if optimizer is None else checks.optimizer(optimizer)
    start, status = _start(equation, place, N, L0)
    as_paper = L0 is None and not any(equation.geometry.finite)
    fine = {"center": place.anchor} if as_paper else {"L": "auto"}
    function, count = objective_of(objective, problem, N, levels, level, reference, fine, optimize_center)

    centers = freeze(place.anchor) + np.zeros(1)
    if optimize_center:  # sweep about the middle of the well too
        edges, failed = fitted_box(equation, N, count, None)
        xp = namespace(edges, centers)
        others = edges.mean() + (edges[1] - edges[0]) * np.linspace(-0.1, 0.1, 5)
        centers = xp.concatenate([centers, xp.where(failed == 0, others, centers)])

    @jax.jit
    def run() -> OptimizedLength:
        landscape = _Landscape(function, freeze(place), start)
        offsets = (centers - centers[0]) / start
        return _minimize(landscape, offsets, optimizer, optimize_center, max_steps)

    result = run()
    status = flag(namespace(freeze(result.value)).isfinite(freeze(result.value)), Status.NOT_FINITE, status)
    L, center, value = (nan_unless_ok(status, part) for part in (result.L, result.center, result.value))
    return OptimizedLength(L, center, value, result.steps, result.converged & (status == 0), result.history)


def _start(equation: Equation, place: Placement, N: int, L0: Any) -> tuple[Array, Array]:
    if L0 is not None:
        start = freeze(checks.positive("L0", L0))
        status = place.edges(start)[1]
    else:
        start, status = freeze(pms.pms_length(pms.Trace(equation, place, N, None, False, "lsf")))
        # A trace that is still falling when the box fills the domain is least there.
        xp, longest = namespace(start, status), freeze(place).longest
        filled = (status == int(Status.NO_PMS_MINIMUM)) & (longest < np.inf)
        start, status = xp.where(filled, longest, start), xp.where(filled, 0, status)
        if not traced(status) and status == Status.NO_PMS_MINIMUM:
            raise SolveError(Status.NO_PMS_MINIMUM, "optimize_length needs a start: pass L0.")
    status = freeze(first_failure(equation.status, status))
    raise_if_known(status)
    return start, status


class _Landscape(NamedTuple):
    """The objective over z = (log(L / start), (center - first center) / start), kept inside the domain."""

    function: Objective
    place: Placement
    start: Array

    def box(self, z: Array) -> tuple[Array, Array]:
        center = self.place.anchor + self.start * z[1]
        longest, L = (jnp.minimum(center - self.place.low, self.place.high - center), self.start * jnp.exp(z[0]))
        return jnp.where(longest < L, longest, L), center

    def __call__(self, z: Array) -> Array:
        value = self.function(*self.box(z))
        return jnp.where(jnp.isfinite(value), value, jnp.inf)


def _minimize(landscape: _Landscape, offsets: Array, optimizer: Any, moves: bool, max_steps: int) -> OptimizedLength:
    grid = jnp.stack(jnp.broadcast_arrays(_SWEEP.round(12)[None, :], offsets[:, None]), axis=-1)
    values = freeze(lax.map(landscape, grid.reshape(-1, 2))).reshape(grid.shape[:2])
    beside = jnp.pad(values, ((0, 0), (10, 10)), mode="edge")
    valleys = jnp.where((values <= beside[:, 9:-11]) & (values <= beside[:, 11:-9]), values, jnp.inf)
    chosen = lax.top_k(-valleys.ravel(), _VALLEYS)[1]
    chosen = jnp.where(jnp.isfinite(valleys.ravel()[chosen]), chosen, chosen[0])
    # The rise over a tenth in log L stands for the curvature.
    rise = (jnp.maximum(beside[:, :-20], beside[:, 20:]) - values).ravel()[chosen]
    scales = jnp.where((rise > 0) & jnp.isfinite(rise), 100 * rise, 1.0)

    free = np.array([1.0, float(moves)])
    descents = jax.vmap(lambda z, scale: _descend(landscape, z, scale, optimizer, free, max_steps))
    paths, steps, converged = freeze(descents(grid.reshape(-1, 2)[chosen], scales))
    winner = paths[:, :, 2].min(axis=1).argmin()
    first = jnp.array([[0.0, 0.0, values[0, len(_SWEEP) // 2]]])
    path = jnp.concatenate([first, paths[winner]])
    L, center = jax.vmap(landscape.box)(path[:, :2])
    best = path[:, 2].argmin()
    value = _with_derivative(path[best, 2], lambda: landscape.function(L[best], center[best]))
    return OptimizedLength(
        L[best], center[best], value, steps[winner], converged[winner], History(L, center, path[:, 2])
    )


def _with_derivative(value: Array, again: Callable[[], Array]) -> Array:
    live = again()
    return value + (live - freeze(live))


def _descend(landscape: _Landscape, z: Array, scale: Array, optimizer: Any, free: Array, max_steps: int) -> tuple:
    """Rows (z, value) of one descent, its number of steps, and whether it reached a minimum."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer or _halving_steps())
    axes = np.eye(2)[free > 0]
    stencil = np.concatenate([np.zeros((1, 2)), -axes, axes])

    def scaled(z: Array) -> Array:
        return landscape(z) / scale

    def step(state: tuple) -> tuple:
        count, _, z, memory, width, path = state
        values, slopes = freeze(jax.vmap(jax.value_and_grad(landscape.__call__))(z[None, :] + width * stencil))
        slopes = jnp.where(jnp.isfinite(slopes), slopes, 0.0) * free[None, :]
        # A minimum, smooth or kinked, is bracketed once the slope turns within `width` along every axis.
        before, after = (slopes[1:] * stencil[1:]).sum(axis=1).reshape(2, -1)
        negligible = 100 * eps() * jnp.abs(values[0]) + eps() * scale
        done = jnp.all(jnp.minimum(before, after) >= -negligible) & jnp.isfinite(values[0])
        # At a kink near zero, the bracket must be narrow for the value to be close too.
        enough = jnp.clip(1e-6 * jnp.abs(values[0]) / (jnp.abs(slopes).max() + negligible), eps() ** 0.6, eps() ** 0.33)
        done &= (width <= 2 * enough) | (jnp.abs(slopes).max() <= negligible)
        path = jnp.where((jnp.arange(len(path)) >= count)[:, None], jnp.append(z, values[0])[None, :], path)
        slope = slopes[0] / scale
        move, memory = optimizer.update(slope, memory, z, value=values[0] / scale, grad=slope, value_fn=scaled)
        return count + 1, done, *freeze((z + free * move, memory)), enough, path

    start = (0, False, z, optimizer.init(z), eps() ** 0.6, jnp.zeros((max_steps + 1, 3)))
    count, done, *_, path = lax.while_loop(lambda state: (state[0] <= max_steps) & ~state[1], step, start)
    # An optimizer that flew off may have come to rest somewhere worse.
    return path, count - 1, done & (path[-1, 2] - path[:, 2].min() <= 1e-4 * abs(path[-1, 2]) + eps() ** 0.5 * scale)


def _halving_steps() -> Any:
    """Rprop: only the slope's sign counts. optax.rprop moves a step late, which makes it circle a kink."""
    import optax

    def init(z: Array) -> tuple[Array, Array]:
        return jnp.full_like(z, (_SWEEP[1] - _SWEEP[0]) / 2), jnp.zeros_like(z)

    def update(slope: Array, state: tuple[Array, Array], params: Any = None) -> tuple[Array, tuple[Array, Array]]:
        (size, previous), sign = state, jnp.sign(slope)
        size = jnp.where(sign * previous < 0, size / 2, jnp.minimum(1.2 * size, 0.1))
        return -sign * size, (size, sign)

    return optax.GradientTransformation(init, update)

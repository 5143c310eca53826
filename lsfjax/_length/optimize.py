"""`optimize_length`: choose the box by minimizing an objective.

The objectives have kinks and many minima. So a coarse sweep around the start finds the promising valleys, an
optax optimizer descends the best few, and the lowest point seen is returned.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lsfjax._base import checks
from lsfjax._base.arrays import Array, eps, freeze, namespace, record
from lsfjax._base.errors import Status, first_failure, flag, nan_unless_ok, raise_if_known
from lsfjax._base.modes import standard_modes
from lsfjax._problem.problems import Problem

from .objectives import Objective, objective_of
from .settings import Setting

_REACH = 1.4  # of the sweep in log L: a factor of four each way
_FIRST_STEP = 0.005  # of a descent
_TENTH = 0.1  # in log L. The rise over it stands for the curvature


class _Effort(NamedTuple):
    step: float  # of the sweep
    valleys: int


_ON_ONE_AXIS, _ON_SEVERAL = _Effort(0.01, 4), _Effort(0.05, 2)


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
    N: int | Sequence[int],
    objective: str | Callable[..., Array] = "global",
    *,
    levels: int | None = None,
    level: int = 0,
    reference: Array | None = None,
    center: Array | None = 0.0,
    optimize_center: bool = False,
    L0: Array | None = None,
    optimizer: Any = None,
    max_steps: int = 300,
) -> OptimizedLength:
    """The L, and optionally the center, that minimize `objective` at a given N. Runs under `jit` and `vmap`.

    For a `SchrodingerND`, `N`, `center` and `L0` are one value or one an axis, and each axis gets its own L.

    Args:
        objective: "global", the summed error of the lowest `levels` (by default all, or ten for several axes);
            "eigenvalue", the error of one `level`; "energy", the Rayleigh-Ritz upper bound on `level`, or its sum over
            `levels`; or a function `(problem, N, L)` that JAX can differentiate, which gets `center` too if it names
            one.
        reference: The exact levels, from the lowest, or the one that is wanted. By default the solver's at 3N. For
            several axes it is the solver's at 2N, or with `L0`, that of its search.
        center: None places the box as `solve` does.
        L0: Where to start: by default the PMS length. The result is never worse than the start.
        optimizer: Any optax optimizer. It moves log L and center / L0, and sees the objective scaled to a
            curvature near one. The default halves its step whenever the slope turns, which suits kinks.

    >>> well = lsf.Schrodinger(lambda x: x**4 / 4, mass=0.5)
    >>> round(float(optimize_length(well, N=20).L), 4)
    3.9254
    """
    setting, max_steps = Setting.of(problem, N, center), checks.integer("max_steps", max_steps, 0)
    optimizer = None if optimizer is None else checks.optimizer(optimizer)
    start, status = setting.start(L0)
    status = freeze(first_failure(setting.operator.status, status))
    raise_if_known(status)
    function, count = objective_of(objective, problem, setting, levels, level, reference, L0 is None, optimize_center)
    landscape = _Landscape.of(function, setting, start)
    effort = _ON_SEVERAL if setting.operator.point else _ON_ONE_AXIS
    free = np.concatenate([~setting.operator.rings, ~setting.operator.rings & (landscape.side == 0) & optimize_center])
    others = setting.other_centers(count) if free[-1] else np.zeros((0, len(setting.operator.rings)))

    @jax.jit
    def run() -> OptimizedLength:
        offsets = jnp.pad((others - landscape.anchor) / start, ((1, 0), (0, 0)))
        return _minimize(landscape, offsets, optimizer, free, max_steps, effort)

    result = run()
    status = flag(namespace(freeze(result.value)).isfinite(freeze(result.value)), Status.NOT_FINITE, status)
    L, center, value = (nan_unless_ok(status, part) for part in (result.L, result.center, result.value))
    return OptimizedLength(L, center, value, result.steps, result.converged & (status == 0), result.history)


class _Landscape(NamedTuple):
    """The objective over z, kept inside the domain. z holds each log(L / start), then each shift / start."""

    function: Objective
    start: Array
    anchor: Array  # this and the rest are those of each axis's `Placement`
    low: Array
    high: Array
    side: np.ndarray

    @classmethod
    def of(cls, function: Objective, setting: Setting, start: Array) -> Self:
        rows = [(place.anchor, place.low, place.high) for place in freeze(list(setting.boxes.places))]
        anchor, low, high = namespace(rows).asarray(rows, dtype=float).T
        return cls(function, start, anchor, low, high, np.array([place.side for place in setting.boxes.places]))

    def box(self, z: Array) -> tuple[Array, Array]:
        logs, shifts = z.reshape(2, -1)
        L = self.start * jnp.exp(logs)
        center = self.anchor + self.start * shifts + self.side * L
        longest = jnp.minimum(center - self.low, self.high - center)
        L = jnp.where((longest < L) & (self.side == 0), longest, L)
        return L.reshape(np.shape(self.start)), center.reshape(np.shape(self.start))

    def __call__(self, z: Array) -> Array:
        value = self.function(*self.box(z))
        return jnp.where(jnp.isfinite(value), value, jnp.inf)


def _minimize(
    landscape: _Landscape, offsets: Array, optimizer: Any, free: np.ndarray, max_steps: int, effort: _Effort
) -> OptimizedLength:
    """The sweep scales all free lengths together, about each of the centers' `offsets`."""
    half, tenth = round(_REACH / effort.step), round(_TENTH / effort.step)
    logs = (effort.step * np.arange(-half, half + 1)).round(12)[:, None] * free[: len(free) // 2]
    grid = jnp.concatenate(jnp.broadcast_arrays(logs[None], offsets[:, None]), axis=-1).reshape(-1, len(free))
    values = freeze(lax.map(landscape, grid)).reshape(len(offsets), -1)
    beside = jnp.pad(values, ((0, 0), (tenth, tenth)), mode="edge")
    lowest = (values <= beside[:, tenth - 1 : -tenth - 1]) & (values <= beside[:, tenth + 1 : 1 - tenth])
    valleys = jnp.where(lowest, values, jnp.inf).ravel()
    chosen = lax.top_k(-valleys, effort.valleys)[1]
    chosen = jnp.where(jnp.isfinite(valleys[chosen]), chosen, chosen[0])
    rise = (jnp.maximum(beside[:, : -2 * tenth], beside[:, 2 * tenth :]) - values).ravel()[chosen]
    scales = jnp.where((rise > 0) & jnp.isfinite(rise), rise / _TENTH**2, 1.0)

    descents = jax.vmap(lambda z, scale: _descend(landscape, z, scale, optimizer, free, max_steps))
    paths, steps, converged = freeze(descents(grid[chosen], scales))
    winner = paths[:, :, -1].min(axis=1).argmin()
    path = jnp.concatenate([jnp.append(jnp.zeros(len(free)), values[0, half])[None], paths[winner]])
    L, center = jax.vmap(landscape.box)(path[:, :-1])
    best = path[:, -1].argmin()
    value = _with_derivative(path[best, -1], lambda: landscape.function(L[best], center[best]))
    return OptimizedLength(
        L[best], center[best], value, steps[winner], converged[winner], History(L, center, path[:, -1])
    )


def _with_derivative(value: Array, again: Callable[[], Array]) -> Array:
    live = again()
    return value + (live - freeze(live))


def _descend(landscape: _Landscape, z: Array, scale: Array, optimizer: Any, free: Array, max_steps: int) -> tuple:
    """Rows (z, value) of one descent, its number of steps, and whether it reached a minimum."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer or _halving_steps())
    axes = np.eye(len(free))[free]
    stencil = np.concatenate([np.zeros((1, len(free))), -axes, axes])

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

    start = (0, False, z, optimizer.init(z), eps() ** 0.6, jnp.zeros((max_steps + 1, len(z) + 1)))
    count, done, *_, path = lax.while_loop(lambda state: (state[0] <= max_steps) & ~state[1], step, start)
    # An optimizer that flew off may have come to rest somewhere worse.
    return path, count - 1, done & (path[-1, -1] - path[:, -1].min() <= 1e-4 * abs(path[-1, -1]) + eps() ** 0.5 * scale)


def _halving_steps() -> Any:
    """Rprop: only the slope's sign counts. optax.rprop moves a step late, which makes it circle a kink."""
    import optax

    def init(z: Array) -> tuple[Array, Array]:
        return jnp.full_like(z, _FIRST_STEP), jnp.zeros_like(z)

    def update(slope: Array, state: tuple[Array, Array], params: Any = None) -> tuple[Array, tuple[Array, Array]]:
        (size, previous), sign = state, jnp.sign(slope)
        size = jnp.where(sign * previous < 0, size / 2, jnp.minimum(1.2 * size, 0.1))
        return -sign * size, (size, sign)

    return optax.GradientTransformation(init, update)

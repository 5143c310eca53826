"""`fit`: minimize the residuals, then say how well the data determine the result."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lsfjax._base import checks
from lsfjax._base.arrays import Array, eps, freeze, to_jax
from lsfjax._base.errors import SolveError, warn
from lsfjax._base.modes import standard_modes
from lsfjax._mesh.tolerance import Tolerance

from .model import Model

_CHECK_EVERY = 50  # steps of an optax optimizer between tests for convergence


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    params: Any
    covariance: jax.Array
    """Of the fitted leaves, in the order of `jax.flatten_util.ravel_pytree`. An undetermined variance is infinite."""
    residuals: Any
    """Observed minus calculated, shaped like `observed`."""
    converged: bool
    """Whether a minimum was reached, with every level bound and within the solver's tolerance."""
    undetermined: tuple[str, ...]
    """The parameters that the data do not fix, such as "params['r_e']"."""


@standard_modes()
def fit(
    family: Callable[[Any], Any],
    params: Any,
    observed: Any,
    *,
    sigma: Any = None,
    optimizer: Any = None,
    observable: Callable[[Any], Any] | None = None,
    levels: int | None = None,
    max_steps: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
) -> Fit:
    """Minimize the sum of ((calculated - observed) / sigma)^2 over `params`, with exact Jacobians.

    Args:
        family: Maps parameters to a problem, or to a list or dict of them (J values, isotopes).
        params: Where to start: a pytree of numbers and arrays. Of an Equinox module, the floating arrays are
            fitted, or its Python numbers if it has no such array. Its other leaves stay as they are.
        observed: For each problem its levels from the lowest, with NaN or None where one is missing.
        sigma: The uncertainties: a number, or shaped like `observed`. Without it, the covariance is scaled by
            the scatter of the residuals.
        optimizer: An optax optimizer, in place of the default trust-region Gauss-Newton method.
        observable: Maps the energies, arranged as the problems are, to what was observed: `jnp.diff` for
            spacings, or any lines between levels. `levels` then says how many each problem needs.
        max_steps: By default 200, or 5,000 with an `optimizer`.
        rtol: The solver's tolerance, with `atol`, as in `solve`.

    >>> well = lambda k: lsf.Schrodinger(lambda x: k * x**2, mass=0.5)
    >>> float(fit(well, 3.0, [2.0, None, 10.0]).params.round(8))
    4.0
    """
    model = Model(
        family, params, Tolerance.of(rtol, atol), observed=observed, sigma=sigma, observable=observable, levels=levels
    )
    parameters = model.parameters
    steps = (200 if optimizer is None else 5000) if max_steps is None else checks.integer("max_steps", max_steps, 1)
    if optimizer is None:
        vector, arrived = _trust_region(model, steps)
    else:
        vector, arrived = _with_optax(model, checks.optimizer(optimizer), steps)

    residuals = model(vector, strict=True)
    linear = _linearize(model, vector, always_check=True)
    covariance, loose = _covariance(linear, residuals, rescale=sigma is None)
    undetermined = tuple(name for name, is_loose in zip(parameters.names, loose, strict=True) if is_loose)
    complaints = {
        f"The fit stopped short of a minimum: raise max_steps from {steps}, or start closer.": not arrived,
        "Some fitted levels are not bound, or they or their derivatives are not resolved.": not model.levels_converged,
        f"The data do not determine {', '.join(undetermined)}: fix some of these, or add observations. If one started "
        "where the levels are stationary in it, as at zero coupling, start it elsewhere.": undetermined,
    }
    if any(complaints.values()):
        warn(" ".join(text for text, applies in complaints.items() if applies))
    converged = bool(arrived and model.levels_converged)
    return Fit(
        parameters.tree(vector),
        to_jax(covariance),
        model.observations.observed_minus_calculated(residuals),
        converged,
        undetermined,
    )


class _Linear(NamedTuple):
    """The Jacobian as U diag(s) Vt diag(norms), without the directions that only the meshes' noise gives."""

    U: np.ndarray
    s: np.ndarray
    Vt: np.ndarray
    norms: np.ndarray

    @property
    def jacobian(self) -> np.ndarray:
        return (self.U * self.s) @ self.Vt * self.norms


def _linearize(model: Model, vector: np.ndarray, always_check: bool = False) -> _Linear:
    """At `vector`, where the model was last called."""
    jacobian, noise = model.jacobian(), 0.0
    if not np.isfinite(jacobian).all():
        raise ValueError(f"family has no finite derivative at params = {model.parameters.tree(vector)}.")
    norms = np.linalg.norm(jacobian, axis=0)
    # A parameter without effect, such as a shift of the whole well, still gets a column: the slope of the mesh's
    # error. Its size depends on the parameter's unit, so it is known by changing with the mesh.
    effect = norms * np.where(vector == 0, 1, np.abs(vector))
    if always_check or np.any((effect < 1e-5 * model.observations.size) & ~model.effective):
        change = np.linalg.norm(model.jittered_jacobian(vector) - jacobian, axis=0)
        real = model.effective = change < 0.01 * norms
        jacobian, noise = jacobian * real, float(np.linalg.norm(change[real] / norms[real]))
    norms = np.where(norms > 0, norms, 1)
    U, s, Vt = np.linalg.svd(jacobian / norms, full_matrices=False)
    rank = np.count_nonzero(s > 10 * noise + 1e3 * eps())
    return _Linear(U[:, :rank], s[:rank], Vt[:rank], norms)


def _covariance(linear: _Linear, residuals: np.ndarray, rescale: bool) -> tuple[np.ndarray, np.ndarray]:
    """The covariance, and which parameters have a part in a direction that the data do not see."""
    root = linear.Vt / linear.s[:, None] / linear.norms
    covariance, freedom = root.T @ root, len(residuals) - len(linear.s)
    if rescale:
        covariance = covariance * (residuals @ residuals / freedom if freedom else np.nan)
    loose = 1 - (linear.Vt**2).sum(axis=0) > eps() ** 0.5
    covariance[loose, :] = covariance[:, loose] = np.nan
    covariance[loose, loose] = np.inf
    return covariance, loose


def _trust_region(model: Model, steps: int) -> tuple[np.ndarray, bool]:
    import scipy.optimize  # slow to import, like optax

    start = model.parameters.start
    unit = np.linalg.norm(first := model(start)) or 1.0  # SciPy's tests are then free of the user's units
    scale = np.where(start == 0, 1, np.abs(start))
    last = {start.tobytes(): first}

    def residuals(z: np.ndarray) -> np.ndarray:
        vector = start + scale * (z - 1)
        if vector.tobytes() not in last:
            try:
                result = model(vector)
            except (SolveError, ValueError):  # a step into nonsense, such as a negative mass, is taken back
                return np.full(len(first), np.inf)
            last.clear()
            last[vector.tobytes()] = result
        return last[vector.tobytes()] / unit

    def jacobian(z: np.ndarray) -> np.ndarray:
        residuals(z)
        return _linearize(model, start + scale * (z - 1)).jacobian * scale / unit

    small = max(1e-10, 10 * eps())
    with np.errstate(all="ignore"):
        found = scipy.optimize.least_squares(
            residuals,
            np.ones(len(start)),
            jacobian,
            x_scale="jac",
            ftol=small,
            xtol=small,
            gtol=max(1e-13, eps()),
            max_nfev=steps + 1,
        )
    return start + scale * (found.x - 1), found.status > 0


def _with_optax(model: Model, optimizer: Any, steps: int) -> tuple[np.ndarray, bool]:
    import optax

    optimizer, parameters = optax.with_extra_args_support(optimizer), model.parameters

    def flat(tree: Any) -> Array:
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])

    @jax.jit
    def step(tree: Any, state: Any, meshes: Any) -> tuple:
        def loss(tree: Any) -> tuple[Array, Array]:
            residuals, settled = model.on(meshes, flat(tree))
            return residuals @ residuals / 2, settled

        (value, settled), grad = jax.value_and_grad(loss, has_aux=True)(tree)
        updates, state = optimizer.update(grad, state, tree, value=value, grad=grad, value_fn=lambda t: loss(t)[0])
        return optax.apply_updates(tree, updates), state, value, settled, flat(tree)

    tree = parameters.fitted_tree(best := parameters.start)
    state, least = optimizer.init(tree), np.inf
    model(best)
    for count in range(1, steps + 1):
        new_tree, new_state, value, settled, vector = step(tree, state, model.meshes)
        if not settled:
            try:
                model(freeze(vector))
            except (SolveError, ValueError):
                break
            new_tree, new_state, value, *_ = step(tree, state, model.meshes)
        tree, state = new_tree, new_state
        if value < least:
            best, least = freeze(vector), float(value)
        if count % _CHECK_EVERY == 0 and _at_minimum(model, best):
            return best, True
    return best, _at_minimum(model, best)


def _at_minimum(model: Model, vector: np.ndarray) -> bool:
    """Whether a Gauss-Newton step would remove next to nothing of the residuals, or of the data's size."""
    residuals = model(vector)
    removable = np.linalg.norm(_linearize(model, vector).U.T @ residuals)
    return bool(removable <= 1e-3 * np.linalg.norm(residuals) + max(1e-8, 100 * eps()) * model.observations.size)

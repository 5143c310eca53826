"""The weighted residuals of a fit as a function of one vector, on meshes that follow the parameters."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import _checks
from .._backend import Array, freeze, namespace, to_jax, traced
from .._choose.search import standard_size
from .._discrete.solution import Tolerance
from .._mesh import Mesh
from .._problems import Problem
from .._solve import Attempt, attempt


class Parameters:
    """A pytree of numbers as one vector, in the order of `jax.flatten_util.ravel_pytree`."""

    def __init__(self, params: Any) -> None:
        if traced(params):
            raise ValueError("fit cannot run under jit, vmap or grad, since it searches for meshes as it goes.")
        named, self._structure = jax.tree.flatten_with_path(params)
        leaves = [np.asarray(leaf) for _, leaf in named]
        if not leaves or any(leaf.dtype.kind not in "iuf" or not np.isfinite(leaf).all() for leaf in leaves):
            raise ValueError(f"params must be a pytree of finite real numbers, got {params!r}.")
        self._shapes, self._stops = [leaf.shape for leaf in leaves], np.cumsum([leaf.size for leaf in leaves])
        self.start = np.concatenate([leaf.ravel() for leaf in leaves]).astype(float)
        self.names = [
            f"params{jax.tree_util.keystr(path)}{list(index) or ''}"
            for (path, _), shape in zip(named, self._shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    def tree(self, vector: Array) -> Any:
        parts = namespace(vector).split(vector, self._stops[:-1])
        return to_jax(self._structure.unflatten([part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)]))


def _problems(tree: Any) -> tuple[list[Problem], Any]:
    return jax.tree.flatten(tree, is_leaf=lambda node: isinstance(node, Problem))


def _like(name: str, value: Any, structure: Any) -> list[np.ndarray]:
    """`value` as one array for each leaf of `structure`. The rows of a table may stand for a list."""
    try:
        children = structure.node_data()
        if children is not None and children[0] in (list, tuple):
            value = children[0](value)
        return [np.asarray(part, dtype=float) for part in structure.flatten_up_to(value)]
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold one array of numbers for each leaf of {structure}, got {value!r}.") from None


class Model:
    def __init__(
        self,
        family: Callable[[Any], Any],
        parameters: Parameters,
        observed: Any,
        sigma: Any,
        observable: Callable[[Any], Any] | None,
        levels: int | None,
        tolerance: Tolerance,
    ) -> None:
        self.family, self.parameters, self.tolerance = _checks.function("family", family), parameters, tolerance
        problems, self._structure = _problems(family(parameters.tree(parameters.start)))
        if observable is None:
            if levels is not None:
                raise ValueError("levels goes with observable. Without one, the length of observed sets it.")
            self._layout, self._observable = self._structure, lambda energies: energies
            self._observed = _like("observed", observed, self._layout)
            if any(row.ndim != 1 for row in self._observed):
                raise ValueError(f"observed must be one row of levels for each problem, got {observed!r}.")
            self.levels = [1 + int(np.flatnonzero(~np.isnan(row)).max(initial=0)) for row in self._observed]
        else:
            if levels is None:
                raise ValueError("observable needs levels: how many of each problem's lowest levels it reads.")
            self.levels, self._observable = [_checks.integer("levels", levels, 1)] * len(problems), observable
            shapes, self._layout = jax.tree.flatten(jax.eval_shape(self._predict, [jnp.zeros(n) for n in self.levels]))
            self._observed = _like("observed", observed, self._layout)
            if [row.shape for row in self._observed] != [shape.shape for shape in shapes]:
                raise ValueError(f"observed must have the shapes that observable gives, {[s.shape for s in shapes]}.")
        self._table = hasattr(observed, "shape") and not jax.tree_util.treedef_is_leaf(self._layout)
        self._present = [np.flatnonzero(~np.isnan(row)) for row in self._observed]
        self.data = self._pick(self._observed)
        if not len(self.data) or not np.isfinite(self.data).all():
            raise ValueError(f"observed must hold finite values, with NaN for those that are missing, got {observed!r}.")
        self.sigma = self._checked_sigma(sigma)
        self.meshes: list[Any] = [None] * len(problems)

    def _checked_sigma(self, sigma: Any) -> np.ndarray:
        if sigma is None or np.isscalar(sigma) or getattr(sigma, "shape", None) == ():
            return np.full(len(self.data), 1.0 if sigma is None else _checks.positive("sigma", sigma))
        rows = _like("sigma", sigma, self._layout)
        if any(row.shape not in ((), like.shape) for row, like in zip(rows, self._observed, strict=True)):
            raise ValueError(f"sigma must be a number or have the shape of observed, got {sigma!r}.")
        picked = self._pick([np.broadcast_to(row, like.shape) for row, like in zip(rows, self._observed, strict=True)])
        if not np.all((picked > 0) & np.isfinite(picked)):
            raise ValueError(f"sigma must be positive and finite for every observation, got {sigma!r}.")
        return picked

    def _pick(self, rows: list[Array]) -> Array:
        return namespace(rows).concatenate([row.ravel()[index] for row, index in zip(rows, self._present, strict=True)])

    def _predict(self, energies: list[Array]) -> Any:
        return self._observable(self._structure.unflatten(energies))

    def _weighted(self, results: list[Attempt]) -> Array:
        predicted = jax.tree.leaves(self._predict([result.spectrum.energies for result in results]))
        return (self._pick(predicted if traced(predicted) else freeze(predicted)) - self.data) / self.sigma

    def on(self, meshes: list[Mesh], vector: Array) -> tuple[Array, Array]:
        """The residuals on given meshes, traceably, and whether all those meshes still serve."""
        problems = _problems(self.family(self.parameters.tree(vector)))[0]
        results = [
            attempt(problem, count, self.tolerance, mesh=mesh)
            for problem, count, mesh in zip(problems, self.levels, meshes, strict=True)
        ]
        settled = [result.settled for result in results]
        return self._weighted(results), namespace(settled).asarray(settled).all()

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        """The residuals, after a new search for each mesh that the parameters have left behind."""
        results = []
        for problem, count, mesh in zip(_problems(self.family(self.parameters.tree(vector)))[0], self.levels, self.meshes, strict=True):
            result = None if mesh is None else attempt(problem, count, self.tolerance, mesh=mesh)
            results.append(result if result and result.settled else attempt(problem, count, self.tolerance))
        self.meshes = [standard_size(freeze(result.spectrum.mesh)) for result in results]
        self.levels_converged = all(np.all(freeze(result.spectrum.converged)) for result in results)
        return self._weighted(results)

    def jacobian(self, vector: np.ndarray, *, jittered: bool = False) -> np.ndarray:
        """On the current meshes or, to see how much of it is the meshes' noise, on slightly different ones."""
        meshes = [_jittered(mesh) for mesh in self.meshes] if jittered else self.meshes
        return freeze(jax.jacfwd(lambda v: self.on(meshes, v)[0])(to_jax(vector)))

    def observed_minus_calculated(self, weighted: np.ndarray) -> Any:
        rows, start = [np.full(row.shape, np.nan) for row in self._observed], 0
        for row, index in zip(rows, self._present, strict=True):
            row.flat[index] = -(weighted * self.sigma)[start : start + len(index)]
            start += len(index)
        return to_jax(np.stack(rows) if self._table else self._layout.unflatten(rows))


def _jittered(mesh: Mesh) -> Mesh:
    widths = np.pad(np.diff(mesh.edges), 1, mode="edge")
    moves = 0.003 * np.minimum(widths[1:], widths[:-1])
    moves[-1] *= -2  # both walls go inwards, which keeps them in the domain
    return dataclasses.replace(mesh, edges=np.where(np.isin(mesh.edges, mesh._knots), mesh.edges, mesh.edges + moves))

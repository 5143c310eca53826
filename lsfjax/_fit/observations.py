"""What was observed, and how it is calculated from the levels of a fit's problems."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lsfjax._base import checks
from lsfjax._base.arrays import Array, freeze, namespace, to_jax, traced


def _like(name: str, value: Any, structure: Any) -> list[np.ndarray]:
    """`value` as one array for each leaf of `structure`. The rows of a table may stand for a list."""
    try:
        children = structure.node_data()
        if children is not None and children[0] in (list, tuple):
            value = children[0](value)
        return [np.asarray(part, dtype=float) for part in structure.flatten_up_to(value)]
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must hold one array of numbers for each leaf of {structure}, got {value!r}."
        ) from None


class Observations:
    """`data` and `sigma` hold the observations that are present, and `levels` how many each problem needs."""

    def __init__(
        self,
        structure: Any,
        observed: Any,
        sigma: Any,
        observable: Callable[[Any], Any] | None,
        levels: Any,
        is_complex: bool,
    ) -> None:
        self._structure, self._observable = structure, observable
        if observable is None:
            if levels is not None:
                raise ValueError("levels goes with observable. Without one, the length of observed sets it.")
            self._layout = structure
            self._observed = _like("observed", observed, self._layout)
            if any(row.ndim != 1 for row in self._observed):
                raise ValueError(f"observed must be one row of levels for each problem, got {observed!r}.")
            self.levels = [1 + int(np.flatnonzero(~np.isnan(row)).max(initial=0)) for row in self._observed]
        else:
            if levels is None:
                raise ValueError("observable needs levels: how many of each problem's lowest levels it reads.")
            self.levels = [checks.integer("levels", levels, 1)] * structure.num_leaves
            shapes, self._layout = jax.tree.flatten(
                jax.eval_shape(self._predict, [jnp.zeros(n, complex if is_complex else float) for n in self.levels])
            )
            if any(shape.dtype.kind == "c" for shape in shapes):
                raise TypeError("observable must give real numbers, such as the levels' real parts and their widths.")
            self._observed = _like("observed", observed, self._layout)
            if [row.shape for row in self._observed] != [shape.shape for shape in shapes]:
                raise ValueError(f"observed must have the shapes that observable gives, {[s.shape for s in shapes]}.")
        self._table = hasattr(observed, "shape") and not jax.tree_util.treedef_is_leaf(self._layout)
        self._present = [np.flatnonzero(~np.isnan(row)) for row in self._observed]
        self.data = self._pick(self._observed)
        if not len(self.data) or not np.isfinite(self.data).all():
            raise ValueError(
                f"observed must hold finite values, with NaN for those that are missing, got {observed!r}."
            )
        self.sigma = self._checked_sigma(sigma)

    def _checked_sigma(self, sigma: Any) -> np.ndarray:
        if sigma is None or np.isscalar(sigma) or getattr(sigma, "shape", None) == ():
            return np.full(len(self.data), 1.0 if sigma is None else checks.positive("sigma", sigma))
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
        return energies if self._observable is None else self._observable(self._structure.unflatten(to_jax(energies)))

    def residuals(self, energies: list[Array]) -> Array:
        """(calculated - observed) / sigma."""
        predicted = jax.tree.leaves(self._predict(energies))
        return (self._pick(predicted if traced(predicted) else freeze(predicted)) - self.data) / self.sigma

    def jacobian(self, energies: list[np.ndarray], slopes: list[np.ndarray]) -> np.ndarray:
        """That of the residuals, from those of the energies."""
        if self._observable is None:
            return (
                np.concatenate([slope[index] for slope, index in zip(slopes, self._present, strict=True)])
                / self.sigma[:, None]
            )
        push = jax.vmap(lambda slope: jax.jvp(self.residuals, (to_jax(energies),), (slope,))[1], 1, 1)
        return freeze(push(to_jax(slopes)))

    @property
    def size(self) -> float:
        return float(np.linalg.norm(self.data / self.sigma))

    def observed_minus_calculated(self, weighted: np.ndarray) -> Any:
        rows, start = [np.full(row.shape, np.nan) for row in self._observed], 0
        for row, index in zip(rows, self._present, strict=True):
            row.flat[index] = -(weighted * self.sigma)[start : start + len(index)]
            start += len(index)
        return to_jax(np.stack(rows) if self._table else self._layout.unflatten(rows))

"""Tell a complex symmetric matrix of channels from a Hermitian one.

The answer fixes the type of the levels, so it is needed even under `jit`, where the parameters are unknown. The formula
is therefore tried at places of every scale, with random numbers in place of its traced parameters. A narrow
absorber may lie between those places. So a search looks again where it has found the states, and each mesh checks the
matrix between its points.
"""

import dataclasses

import jax
import numpy as np

from lsfjax._base.arrays import Array, eps, freeze, traced

from .channels import Symmetry, violations
from .functions import Pointwise, Traced
from .geometry import Geometry

_DISTANCES = np.geomspace(1.1e-9, 1e9, 720)
_BETWEEN_BREAKPOINTS = (np.arange(64) + 0.5) / 64
_ROUNDINGS = 16  # An imaginary part within this many roundings may be left over from terms that cancel.


def symmetry_of(potential: Pointwise, geometry: Geometry, otherwise: Symmetry, x: np.ndarray | None = None) -> Symmetry:
    """A matrix that is real at the points x has both symmetries, in spite of its complex type, and gets `otherwise`."""
    x, trials = _places(freeze(geometry)) if x is None else x, [potential.without_derivatives()]
    if isinstance(potential, Traced) and traced(potential):
        dice = np.random.default_rng(0)
        generic = dataclasses.replace(trials[0], parameters=[_stand_in(one, dice) for one in potential.parameters])  # type: ignore[type-var]
        trials = [generic, *trials[: not traced(trials)]]
    with jax.core.eval_context(), np.errstate(all="ignore"):
        samples = [np.asarray(trial(x)) for trial in trials]
        for matrices in (np.concatenate(samples), samples[-1]):  # a matrix of parameters shows it only by its values
            if (found := _shown_by(matrices[np.isfinite(matrices).all(axis=(1, 2))], otherwise)) is not None:
                return found
    return otherwise


def _shown_by(matrices: np.ndarray, otherwise: Symmetry) -> Symmetry | None:
    if violations(Symmetry.COMPLEX_SYMMETRIC, matrices, 0.0).any():
        return None if violations(Symmetry.HERMITIAN, matrices, 0.0).any() else Symmetry.HERMITIAN
    matrices = Symmetry.COMPLEX_SYMMETRIC.part_of(matrices)
    own = np.sqrt(np.abs(np.diagonal(matrices, axis1=1, axis2=2)))
    absorbs = np.abs(matrices.imag) > _ROUNDINGS * eps() * (np.abs(matrices) + own[:, :, None] * own[:, None, :])
    return Symmetry.COMPLEX_SYMMETRIC if absorbs.any() else otherwise


def _places(geometry: Geometry) -> np.ndarray:
    around_zero = np.concatenate([-_DISTANCES, _DISTANCES])
    if traced(geometry):
        return around_zero
    breakpoints = geometry.breakpoints
    between = breakpoints[:-1, None] + np.diff(breakpoints)[:, None] * _BETWEEN_BREAKPOINTS
    x = np.concatenate([np.clip(0.0, geometry.low, geometry.high) + around_zero, between.ravel()])
    return x[(x > geometry.low) & (x < geometry.high)]


def _stand_in(parameter: Array, dice: np.random.Generator) -> Array:
    if not traced(parameter):
        return parameter
    real, imaginary = dice.uniform(0.5, 1.5, (2, *parameter.shape))
    return np.asarray(real + 1j * imaginary if parameter.dtype.kind == "c" else real).astype(parameter.dtype)

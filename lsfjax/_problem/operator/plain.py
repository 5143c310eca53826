"""The coefficients of a potential with plain masses, or of a Sturm-Liouville problem. A solve takes them very often."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from lsfjax._base.arrays import Array, freeze, traced
from lsfjax._base.members import PerMember
from lsfjax._problem.coefficients import Coefficients
from lsfjax._programs import staged


def stiffness_from(parts: dict[str, Any]) -> Array:
    return parts["hbar"] / parts["mass"] * parts["hbar"] / 2


def _coefficients(x: Array, parts: dict[str, Any]) -> tuple[Array, Array, Array]:
    if "potential" not in parts:
        return parts["p"], parts["q"], parts["w"]
    p, q, ell = stiffness_from(parts), parts["potential"], parts["ell"]
    return p, q if ell is None else q + p * ell * (ell + 1) / x / x, 1.0


def samples_of(x: Array, parts: dict[str, Any], several: bool = False) -> Coefficients:
    """The coefficients, each spread over all the points. On `several` axes, p has one entry an axis as x does."""
    if traced(x, parts):
        return _traced_samples(x, parts, several=several)
    with np.errstate(all="ignore"):
        p, q, w = _coefficients(*freeze((x, parts)))
    shape = np.shape(x)[:-1] if several else np.shape(x)
    return Coefficients(
        np.broadcast_to(p, x.shape) if several else _spread(p, shape), _spread(q, shape), _spread(w, shape)
    )


@staged
def _traced_samples(x: Array, parts: dict[str, Any], *, several: bool) -> Coefficients:
    (p, q, w), shape = _coefficients(x, parts), x.shape[:-1] if several else x.shape
    return Coefficients(jnp.broadcast_to(p, x.shape), jnp.broadcast_to(q, shape), jnp.broadcast_to(w, shape))


def _spread(value: Array, shape: tuple[int, ...]) -> np.ndarray:
    """`np.broadcast_to` for a number or a whole array, in a fifth of its time. A solve calls this a hundred times."""
    if isinstance(value, PerMember):
        return np.broadcast_to(value, shape)
    value = np.asarray(value)
    return value if value.shape == shape else np.ndarray(shape, value.dtype, value, strides=(0,) * len(shape))

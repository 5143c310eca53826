"""Taylor polynomials, the paper's substitute for a potential that levels off."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lsfjax._base import checks
from lsfjax._base.arrays import Array, eps, freeze, namespace, real_dtype, single_precision, to_jax, traced
from lsfjax._problem.functions import checked
from lsfjax._programs import staged

from .operands import Series
from .propagate import Propagation

_SPARE_ORDERS = 2  # they show the scale on which a last coefficient is 0
_MAGNIFIED = 1e4  # roundings of trial noise. A few would too often cancel exactly, and hide an unstable formula


def taylor(f: Callable[[Array], Array], about: Array, order: int) -> Callable[[Array], jax.Array]:
    """The Taylor polynomial of f about a point, up to and including `order`, by autodiff.

    The trace of a potential that levels off has no minimum. The paper takes the PMS length from a polynomial
    that follows the well and then rises, and diagonalizes the true Hamiltonian in that box.

    Raises:
        ValueError: If f is not smooth at the point, or if rounding spoils a coefficient's sixth digit (in float32,
            its second). Under `jit` or `vmap` the polynomial may be NaN instead.

    >>> float(taylor(jnp.exp, 0.0, 2)(1.0).round(12))
    2.5
    """
    f = checked("f", checks.function("f", f))
    about = checks.number("about", about)
    order = checks.integer("order", order, 0, 30 if real_dtype() == np.float32 else 100)
    program = jax.make_jaxpr(f)(np.zeros((), real_dtype()))
    propagation = functools.partial(Propagation, rules={})
    count, right = order + _SPARE_ORDERS, propagation(side=1)
    with np.errstate(all="ignore"):
        coefficients = _expanded(right, program, about, count)
        known = freeze(coefficients)
        noisy = freeze(_expanded(propagation(side=1, noise=_MAGNIFIED * eps()), program, about, count))
        left = freeze(_expanded(propagation(side=-1), program, about, count)) if right.branched else known
        doubt = abs(left - known) + abs(noisy - known) / _MAGNIFIED
    sound = _sound(known, doubt, 1e-2 if single_precision() else 1e-6)[: order + 1]
    if traced(sound):
        coefficients = coefficients * jnp.where(sound.all(), 1.0, np.nan)
    elif not sound.all():
        first = int(sound.argmin())
        if np.isfinite(doubt[first]):
            cause = "it is not smooth there, or its formula cancels so much that rounding takes over"
        else:
            cause = right.obstacle or "its derivatives there are not finite, or its formula is 0 / 0"
        raise ValueError(f"f cannot be expanded to order {order} about {freeze(about)}: at order {first}, {cause}.")
    return jax.tree_util.Partial(_polynomial, *to_jax((coefficients[: order + 1], about)))


def _expanded(propagation: Propagation, program: Any, about: Array, order: int) -> Array:
    unit = np.eye(order + 1)
    (result,) = propagation.run(program, [Series(about * unit[0] + unit[1])])
    return result.terms if isinstance(result, Series) else result * unit[0]


@staged
def _sound(coefficients: Array, doubt: Array, tolerance: Array) -> Array:
    """Whether the doubt in each coefficient is small, on its own scale or on that of those around it."""
    xp, k = namespace(coefficients, doubt), np.arange(len(coefficients))
    size = xp.abs(coefficients)
    resolved = doubt < tolerance * size
    # One that vanishes is only rounding. Its scale lies between those of its resolved neighbors, geometrically.
    below = xp.where(resolved[None, :] & (k[None, :] <= k[:, None]), k[None, :], -1).max(axis=1)
    above = xp.where(resolved[None, :] & (k[None, :] >= k[:, None]), k[None, :], len(k)).min(axis=1)
    low, high = xp.where(below < 0, above, below) % len(k), xp.where(above == len(k), below, above) % len(k)
    share = xp.where(high > low, (k - low) / xp.maximum(high - low, 1), 0)
    scale = xp.where(resolved.any(), size[low] ** (1 - share) * size[high] ** share, tolerance)
    # Past the last resolved one, the scale goes on falling as it has. It never rises, as lost digits do.
    first = xp.argmax(resolved)
    fall = xp.where(low > first, (size[low] / size[first]) ** (1 / xp.maximum(low - first, 1)), 1)
    scale = xp.where(above == len(k), scale * xp.minimum(fall, 1) ** xp.maximum(k - low, 0), scale)
    return (doubt <= tolerance * scale) & (size <= np.finfo(real_dtype()).max)


def _polynomial(coefficients: Array, about: Array, x: Array) -> jax.Array:
    return jnp.polyval(coefficients[::-1], jnp.asarray(x) - about)

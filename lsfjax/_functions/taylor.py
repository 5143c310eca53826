"""Taylor polynomials, the paper's substitute for a potential that levels off."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import jet

from lsfjax._base import checks
from lsfjax._base.arrays import Array, freeze, real_dtype, traced
from lsfjax._problem.functions import checked

_NESTED_UP_TO = 6  # nested derivatives work on any function, but double in cost with each order


def taylor(f: Callable[[Array], Array], about: Array, order: int) -> Callable[[Array], jax.Array]:
    """The Taylor polynomial of f about a point, up to and including `order`, by autodiff.

    The trace of a potential that levels off has no minimum. The paper takes the PMS length from a polynomial
    that follows the well and then rises, and diagonalizes the true Hamiltonian in that box.

    >>> float(taylor(jnp.exp, 0.0, 2)(1.0).round(12))
    2.5
    """
    f = checked("f", checks.function("f", f))
    about = jnp.asarray(checks.number("about", about), real_dtype())
    order = checks.integer("order", order, 0, 30 if real_dtype() == np.float32 else 100)
    derivatives, problem = [f(about)], "its derivatives there are not finite"
    if order:
        try:
            derivatives += jet.jet(f, (about,), ([about**0, *[0 * about] * (order - 1)],))[1]
        except (KeyError, NotImplementedError) as error:
            derivatives, problem = ([], f"JAX has no Taylor rule for {error}, which limits order to {_NESTED_UP_TO}")
    if not _usable(derivatives) and order <= _NESTED_UP_TO:
        derivatives = jax.jit(lambda x: _nested(f, x, order))(about)
    if not _usable(derivatives):
        raise ValueError(f"f cannot be expanded to order {order} about {freeze(about)}: {problem}.")
    factorials = np.array([float(math.factorial(n)) for n in range(order + 1)])
    return jax.tree_util.Partial(_polynomial, jnp.stack(derivatives) / factorials, about)


def _nested(f: Callable[[Array], Array], x: Array, order: int) -> list[Array]:
    return [f(x), *(_nested(jax.jacfwd(f), x, order - 1) if order else [])]


def _usable(derivatives: list[Array]) -> bool:
    known = freeze(derivatives)
    return bool(known) and (traced(known) or bool(np.isfinite(known).all()))


def _polynomial(coefficients: Array, about: Array, x: Array) -> jax.Array:
    return jnp.polyval(coefficients[::-1], jnp.asarray(x) - about)

"""Arithmetic on truncated power series in t.

A series is an array whose first axis holds the coefficients of 1, t, t^2, ... Two operands have one shape. No
coefficient depends on a later one, so a NaN spoils only its own order and those above.
"""

import math

import numpy as np
from jax import lax

from lsfjax._base.arrays import Array, namespace, traced
from lsfjax._programs import staged

_NODES = 256  # of the integrals below, which are then exact to rounding in the ranges that they state


def orders(u: Array) -> np.ndarray:
    """0, 1, 2, ..., shaped to multiply u."""
    return np.arange(len(u), dtype=float).reshape(-1, *[1] * (u.ndim - 1))


def starting_at(value: Array, u: Array) -> Array:
    """u with another constant term."""
    return namespace(value, u).where(orders(u) == 0, value[None], u)


def constant(value: Array, like: Array) -> Array:
    return starting_at(value, np.zeros(like.shape))


def derivative(u: Array) -> Array:
    """It is one term shorter."""
    return (orders(u) * u)[1:]


def integral(value: Array, slope: Array) -> Array:
    """It is one term longer, and starts at `value`."""
    return namespace(value, slope).concatenate([value[None], slope / (orders(slope) + 1)])


def _lagged(u: Array) -> tuple[Array, np.ndarray, np.ndarray]:
    """The matrix of u[k - j], with k and j shaped to match. Only j <= k has a meaning."""
    k, j = orders(u)[:, None], orders(u)[None, :]
    return u[np.maximum(k - j, 0).reshape(len(u), len(u)).astype(int)], k, j


@staged
def product(a: Array, b: Array) -> Array:
    lagged, k, j = _lagged(a)
    return namespace(a, b).where(j <= k, lagged * b[None], 0).sum(axis=1)


def _recurrence(matrix: Array, source: Array) -> Array:
    """The y for which y[k] = source[k] + the sum of matrix[k, j] y[j] over j < k."""
    xp, order = namespace(matrix, source), orders(source)

    def add_term(k: Array, y: Array) -> Array:
        return y + xp.where(order == k, xp.where(order < k, matrix[k] * y, 0).sum(axis=0, keepdims=True), 0)

    y = source.astype(xp.result_type(matrix, source))
    if traced(matrix, source):
        matrix = xp.asarray(matrix)
        return lax.fori_loop(1, len(y), add_term, y)
    for k in range(1, len(y)):
        y = add_term(k, y)
    return y


@staged
def quotient(a: Array, b: Array) -> Array:
    return _recurrence(-_lagged(b)[0] / b[None, :1], a / b[:1])


@staged
def exp(u: Array) -> Array:
    """From y' = u' y."""
    lagged, k, j = _lagged(u)
    return _recurrence(lagged * ((k - j) / np.maximum(k, 1)), constant(namespace(u).exp(u[0]), u))


def log(u: Array, value: Array) -> Array:
    """`value` is log u at t = 0, which the caller may know more closely than u does."""
    return integral(value, quotient(derivative(u), u[:-1]))


@staged
def power(u: Array, exponent: Array, value: Array) -> Array:
    """From u y' = exponent u' y, with y = `value` at t = 0. Where u is 0, only the orders below `exponent` exist."""
    xp, (lagged, k, j) = namespace(u, exponent), _lagged(u)
    exponent, vanishes = xp.broadcast_to(exponent, u.shape[1:])[None], u[:1] == 0
    matrix = lagged / xp.where(vanishes, 1, u[:1])[None] * (exponent[None] * (k - j) - j) / np.maximum(k, 1)
    missing = vanishes & (orders(u) >= exponent.real) & (orders(u) > 0)
    return xp.where(missing, np.nan, _recurrence(matrix, constant(value, u)))


def whole_power(u: Array, exponent: int) -> Array:
    """By repeated squaring, which holds where u is 0 too."""
    if exponent <= 0:
        one = constant(np.ones(u.shape[1:]), u)
        return whole_power(quotient(one, u), -exponent) if exponent else one
    if exponent == 1:
        return u
    half = whole_power(product(u, u), exponent // 2)
    return product(half, u) if exponent % 2 else half


def cosh_and_sinh(u: Array) -> tuple[Array, Array]:
    xp, rising, falling = namespace(u), exp(u), exp(-u)
    return (rising + falling) / 2, starting_at(xp.sinh(u[0]), (rising - falling) / 2)


def cos_and_sin(u: Array) -> tuple[Array, Array]:
    if np.iscomplexobj(u):
        cosh, sinh = cosh_and_sinh(1j * u)
        return cosh, -1j * sinh
    wave = exp(1j * u)
    return wave.real, wave.imag


def logistic(u: Array) -> Array:
    """Expanded on the side where it is small. On the other, its later terms would be differences of ones."""
    xp = namespace(u)
    upper = u[:1].real > 0
    small = exp(xp.where(upper, -u, u))
    lower = quotient(small, starting_at(1 + small[0], small))
    return xp.where(upper, starting_at(1 - lower[0], -lower), lower)


def _composed(derivatives: Array, u: Array) -> Array:
    """g(u), from the derivatives of g at u's constant term."""
    step, y = starting_at(np.zeros(u.shape[1:]), u), np.zeros(u.shape)
    for k in reversed(range(len(u))):
        y = starting_at(derivatives[k] / float(math.factorial(k)), product(y, step))
    return y


@staged
def sinc(u: Array) -> Array:
    """Near 0 as the mean of cos(pi u s) over s from 0 to 1, since the quotient cancels there."""
    xp, k = namespace(u), orders(u)[..., None]
    nodes, weights = (part.reshape(*[1] * u.ndim, -1) for part in np.polynomial.legendre.leggauss(_NODES))
    rate = np.pi * (nodes + 1) / 2
    phase = rate * u[:1, ..., None]
    turned = xp.where(k % 2 == 0, xp.cos(phase), -xp.sin(phase)) * (-1) ** (k // 2)
    near = xp.abs(u[:1]) < _NODES / 4
    angle = np.pi * xp.where(near, 1, u)
    by_integral = _composed((weights / 2 * rate**k * turned).sum(axis=-1), u)
    return xp.where(near, by_integral, quotient(cos_and_sin(angle)[1], angle))


@staged
def scaled_bessel(u: Array, *, n: int) -> Array:
    """exp(-u) I_n(u) for u >= 0, as the mean of exp(u (cos a - 1)) cos(n a) over a from 0 to pi."""
    xp = namespace(u)
    angle = (np.pi * (np.arange(_NODES) + 0.5) / _NODES).reshape(*[1] * u.ndim, -1)
    rate = -2 * np.sin(angle / 2) ** 2
    derivatives = (rate ** orders(u)[..., None] * xp.exp(rate * u[:1, ..., None]) * np.cos(n * angle)).mean(axis=-1)
    return xp.where(u[:1] < 4 * _NODES, _composed(derivatives, u), np.nan)


@staged
def sign(u: Array, side: Array) -> Array:
    """The sign of u for a small t whose own sign is `side`: that of the first term which is not 0."""
    xp = namespace(u)
    first = xp.argmax(u != 0, axis=0)[None]
    return xp.sign(xp.take_along_axis(u, first, axis=0) * xp.where(first % 2 == 1, side, 1))[0]
